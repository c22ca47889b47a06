"""From a comparison's final fits to its answer: the results, the verdict and the warnings."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch

from ..errors import InadequateBudgetWarning, IUQWarning, PoorFitWarning, amended, as_note, warn
from ..measures.measure import Measure
from ..metamodel.adequacy import TOO_FEW, further_share, how_to_resume
from ..metamodel.recipes import Adaptive
from ..metamodel.result import MetamodelResult, combined, result_of, with_own_families
from ..metamodel.surfaces import fit_metamodel
from ..report.sentences import quoted_names, scenario_names, scenarios_named
from ..report.text import roughly
from ..results.result import Result
from .fits import Fits
from .goal import Goal, OpenQuestion
from .information import closest_question
from .joint_design import JointDesign
from .reconcile import corrected, stated_value
from .result import ScenarioResult, unfitted_result
from .summary import is_noisy

_LARGE_ERROR_IN_CHANCE = 0.1
_MOST_SURFACES_FOR_ALPHA = 12


def conclude(
    labels: tuple[Hashable, ...],
    design: JointDesign,
    fits: Fits,
    goal: Goal,
    recipe: Adaptive,
    measures: Sequence[Measure],
    data_warnings: tuple[IUQWarning, ...],
    scenario_warnings: Sequence[Sequence[IUQWarning]],
) -> ScenarioResult:
    """Build the comparison's result and issue its warnings, except the earlier `data_warnings`.

    `scenario_warnings` has the warnings about each scenario's simulator. Like any other finding
    about one scenario, they become notes if the decision does not depend on that scenario.
    """
    data_warnings = with_own_families(design.shared, data_warnings)
    means = tuple(stratum.means for stratum in fits.reconciled)
    # With a decision, the tolerance is for the chances and not for each interval.
    own_recipe = replace(recipe, tolerance=None) if goal.decides else recipe

    def result(scenario: int, measure: Measure) -> Result:
        experiment, level = design.scenarios[scenario], fits.metamodels[scenario]
        known = (*data_warnings, *scenario_warnings[scenario])
        if level is None:
            values = torch.full_like(means[0][0], stated_value(experiment, measure))
            return unfitted_result(experiment, measure, values, known)
        if measure == measures[0]:
            metamodel = corrected(level, [each[scenario] for each in means])
        else:
            metamodel = fit_metamodel(experiment, measure, own_recipe._fit)
        return result_of(metamodel, own_recipe, known)

    results = [combined([result(i, measure) for measure in measures]) for i in range(len(labels))]
    verdict = goal.verdict(fits.reconciled, _alpha(fits), design.shared.confidence_level)
    answer = ScenarioResult(
        labels=labels,
        warnings=data_warnings,
        recipe=own_recipe,
        _results=tuple(results),
        _goal=goal,
        _verdict=verdict,
        _design=design,
        _means=means,
        _data_warnings=data_warnings,
    )

    def result_for(question: OpenQuestion) -> Result:
        if question.versus is None:
            return results[question.scenario]
        return answer._difference(question.versus, question.scenario)

    questions = goal.open_questions(verdict, fits.reconciled[0].distribution)
    closest = closest_question(goal, verdict, questions, result_for)
    in_question = partial(goal.in_question, verdict)
    warnings = [*goal.warnings(results), *_merged(labels, results, data_warnings, in_question)]
    if not goal.decides:
        warnings += _noisy_intervals(quoted_names(labels), results)
    if goal.could_become_choice(verdict):
        error = goal.largest_error(verdict)
        warnings += _uncertain_chances(error, design.n_replications, recipe.tolerance)
    if closest and goal.ranks:
        found = _of_the_difference(closest.result)
        warnings += found if in_question(closest.scenario) else map(as_note, found)
    for warning in warnings:
        warn(warning)
    return replace(answer, warnings=(*data_warnings, *warnings), _closest=closest)


def _alpha(fits: Fits) -> float:
    """The significance level α for one-sided claims, corrected for small samples."""
    surfaces = [*filter(None, fits.levels), *fits.differences.values()]
    sample = surfaces[:: math.ceil(len(surfaces) / _MOST_SURFACES_FOR_ALPHA)]
    return min(sum(each.metamodel.tails(rough=True)) for each in sample)


def _uncertain_chances(error: float, n: int, tolerance: float | None) -> Iterator[IUQWarning]:
    limit = tolerance or _LARGE_ERROR_IN_CHANCE
    if error > limit:
        more = _further_replications(n, error / limit)
        yield InadequateBudgetWarning(
            f"{n:,} replications were not enough: simulation leaves an error of {error:.2f} in a "
            f"scenario's chance, above the limit of {limit:g}. The contenders allow for that. "
            f"Unless the scenarios are tied, about {more:,} more are needed.",
            code="uncertain-chances",
            remedy=how_to_resume(n + more, "answer"),
        )


def _noisy_intervals(names: Sequence[str], results: Sequence[Result]) -> Iterator[IUQWarning]:
    """One warning for all the intervals that simulation error widens."""
    noisy = {name: result for name, result in zip(names, results, strict=True) if is_noisy(result)}
    each = [result.for_output(m) for result in noisy.values() for m in result.measures]
    if checks := [result.adequacy for result in each if isinstance(result, MetamodelResult)]:
        n = sum(result.n_replications for result in results)
        more = _further_replications(n, max(c.endpoint_error / c.tolerance for c in checks))
        yield InadequateBudgetWarning(
            f"{n:,} replications were not enough for sharp intervals for "
            f"{scenarios_named(list(noisy))}, which were widened to cover this. About {more:,} "
            "more are needed.",
            code=TOO_FEW,
            remedy=how_to_resume(n + more, "answer"),
        )


def _further_replications(n: int, excess: float) -> int:
    return roughly(n * further_share(min(excess, 10)))


def _merged(
    labels: Sequence[Hashable],
    results: Sequence[Result],
    known: Sequence[IUQWarning],
    in_question: Callable[[int], bool],
) -> Iterator[IUQWarning]:
    """The scenarios' warnings and notes, merging those with the same code, subject and measure.

    A merged warning's subject is its input, if it is about one, and otherwise its first scenario.
    A warning about a scenario that cannot affect the decision becomes a note.
    """
    groups: dict[tuple[Measure, type, str, str | None], list[tuple[int, IUQWarning]]] = {}
    for scenario, result in enumerate(results):
        seen = set(known)
        # The first measure's result also holds the others' warnings, so it is looked at last.
        for measure in reversed(result.measures):
            own = result.for_output(measure)
            for warning in (*own.warnings, *own.notes):
                if warning not in seen and warning.code != TOO_FEW:
                    seen.add(warning)
                    found = warning if in_question(scenario) else as_note(warning)
                    key = (measure, type(found), found.code, found.subject)
                    groups.setdefault(key, []).append((scenario, found))
    names = quoted_names(labels)
    for (measure, *_), ((scenario, warning), *others) in groups.items():
        finding, subject = f"For scenario {names[scenario]}: {warning.finding}", warning.subject
        if rest := dict.fromkeys(names[i] for i, _ in others if i != scenario):
            finding += f" Likewise for {scenarios_named(list(rest))}."
        if subject in (None, measure.label):
            subject = scenario_names(labels)[scenario]
        yield amended(warning, finding=finding, subject=subject)


def _of_the_difference(result: MetamodelResult) -> Iterator[IUQWarning]:
    """The warnings about the surface of the difference on which a ranking turns most."""
    difference = " minus ".join(result.systems_compared or ())
    for warning in result._own_warnings:
        if (
            isinstance(warning, InadequateBudgetWarning | PoorFitWarning)
            and warning.code != TOO_FEW
        ):
            yield amended(warning, finding=f"For {difference}: {warning.finding}")
