"""From the last fits to an answer: each scenario's result, the verdict, and the warnings."""

import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import torch

from ..errors import InadequateBudgetWarning, IUQWarning, PoorFitWarning, warn
from ..measures.measure import Measure
from ..metamodel.adaptive import Adaptive
from ..metamodel.adequacy import further_share, how_to_add
from ..metamodel.analysis import analyse
from ..metamodel.intervals import choose_tails
from ..metamodel.response import Response, respond
from ..metamodel.result import MetamodelResult
from ..results.result import Result
from ..running.run import Run
from .fits import Fits
from .goal import Best, Goal, Verdict
from .panel import corrected, stated_value
from .result import ScenarioResult
from .stakes import stakes_of
from .trial import Trial
from .unfitted import unfitted_result
from .words import LARGE_ERROR, is_noise, quoted, scenarios_named


def conclude(
    labels: tuple[Hashable, ...], trial: Trial, fits: Fits, goal: Goal, recipe: Adaptive, run: Run
) -> ScenarioResult:
    """The answer. It issues the warnings that are its own."""
    measures, data_warnings = run.question.measures, tuple(run.warnings)
    means = tuple(panel.means for panel in fits.panels)
    own_recipe = replace(recipe, tolerance=None) if goal.decides else recipe

    def result(index: int, measure: Measure, level: Response | None) -> Result:
        experiment = trial.scenarios[index]
        if level is None:
            values = torch.full_like(means[0][0], stated_value(experiment, measure))
            return unfitted_result(experiment, measure, values, data_warnings)
        if measure == measures[0]:
            level = corrected(level, [each[index] for each in means])
        else:
            level = respond(experiment, measure, own_recipe)
        flags = {"one_of_several": len(measures) > 1, "quiet": True}
        return MetamodelResult(**analyse(experiment, level, own_recipe, data_warnings, **flags))

    results = []
    for index, level in enumerate(fits.responses):
        first, *others = (result(index, measure, level) for measure in measures)
        results.append(first.beside(others))
    verdict = goal.verdict(fits.panels, _doubt(fits))
    answer = ScenarioResult(
        labels=labels,
        warnings=data_warnings,
        recipe=own_recipe,
        _results=tuple(results),
        _goal=goal,
        _verdict=verdict,
        _trial=trial,
        _means=means,
        _data_warnings=data_warnings,
    )
    stakes, each = stakes_of(answer), quoted(labels)
    doubts = [
        *_inadequacy(verdict, trial.n_replications, recipe.tolerance),
        *_merged(each, results, data_warnings),
        *([] if goal.decides else _noisy_intervals(each, results)),
        *(_of_the_difference(stakes.result) if stakes and isinstance(goal, Best) else []),
    ]
    for warning in doubts:
        warn(warning)
    return replace(answer, warnings=(*data_warnings, *doubts), _stakes=stakes)


def _doubt(fits: Fits) -> float:
    """The chance of a wrong one-sided claim that is allowed, corrected for small samples."""
    surfaces = [*filter(None, fits.levels), *fits.differences.values()]
    responses = [surface.response for surface in surfaces[:: -(-len(surfaces) // 12)]]
    tails = [choose_tails(each.views[0].given, each.named.model, rough=True) for each in responses]
    return min(map(sum, tails))


def _inadequacy(verdict: Verdict, n: int, tolerance: float | None) -> Iterator[IUQWarning]:
    error, limit = max(verdict.errors, default=0), tolerance or LARGE_ERROR
    if error > limit:
        yield InadequateBudgetWarning(
            f"{n:,} replications were not enough: simulation leaves an error of {error:.2f} in a "
            f"scenario's chance, above the limit of {limit:g}. The contenders allow for that. "
            f"Unless the scenarios are tied, about {_remedy(n, error / limit)}"
        )


def _remedy(n: int, excess: float) -> str:
    return how_to_add(n, further_share(min(excess, 10)), "answer")


def _merged(
    labels: Sequence[str], results: Sequence[Result], known: Sequence[IUQWarning]
) -> Iterator[IUQWarning]:
    """The scenarios' own warnings, with those that differ only in their figures as one."""
    groups: dict[str, list[tuple[str, IUQWarning]]] = {}
    for label, result in zip(labels, results, strict=True):
        for warning in (w for w in result.warnings if w not in known and not is_noise(w)):
            groups.setdefault(re.sub(r"[\d.,]+", "", str(warning)), []).append((label, warning))
    for (label, warning), *others in groups.values():
        alike = f" Likewise for {scenarios_named([name for name, _ in others])}." if others else ""
        yield type(warning)(f"For scenario {label}: {warning}{alike}")


def _of_the_difference(result: MetamodelResult) -> Iterator[IUQWarning]:
    """The doubts about the surface on which a ranking turns most."""
    subject = " minus ".join(result.systems_compared or ())
    for warning in result.warnings[len(result._data_warnings) :]:
        if isinstance(warning, InadequateBudgetWarning | PoorFitWarning) and not is_noise(warning):
            yield type(warning)(f"For {subject}: {warning}")


def _noisy_intervals(labels: Sequence[str], results: Sequence[Result]) -> Iterator[IUQWarning]:
    """One warning for all the intervals that simulation error widens."""
    pairs = zip(labels, results, strict=True)
    noisy = {label: result for label, result in pairs if any(map(is_noise, result.warnings))}
    each = [result.for_output(m) for result in noisy.values() for m in result.measures]
    tests = [result.adequacy for result in each if isinstance(result, MetamodelResult)]
    if tests:
        n = sum(result.n_replications for result in results)
        excess = max(test.endpoint_error / test.tolerance for test in tests)
        yield InadequateBudgetWarning(
            f"{n:,} replications were not enough for sharp intervals for "
            f"{scenarios_named(list(noisy))}, which were widened to cover this. "
            f"About {_remedy(n, excess)}"
        )
