"""The answer of `compare_scenarios`."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from torch import Tensor

from .. import stored
from ..atomic import PathLike
from ..errors import InputError, IUQWarning, notes_among, unknown, warn, without_notes
from ..inputs.fitted import FittedInput
from ..kriging.surface import small_algebra
from ..measures.measure import MEASURES, Mean, Measure
from ..metamodel.experiment import Experiment
from ..metamodel.planning import DataPlan, plan
from ..metamodel.recipes import Adaptive
from ..metamodel.result import METHOD, MetamodelResult, result_of
from ..metamodel.saved import EXPERIMENT, RECIPE
from ..metamodel.surfaces import fit_metamodel
from ..report import comparison_page, plots, write
from ..report.description import ComparisonDescription, Names, Units
from ..report.sentences import as_chance, scenario_names, scenario_titles
from ..report.text import Section, Summarised
from ..results.overload import Overload
from ..results.result import Result
from ..stored import DOCUMENTS
from ..stored.layouts import (
    ARRAY,
    LABEL,
    NUMBER,
    TEXT,
    WARNING,
    WHOLE,
    by_name,
    fields,
    record,
    sequence,
)
from .goal import GOALS, Goal, Verdict
from .information import ClosestQuestion
from .joint_design import JointDesign
from .reconcile import corrected
from .summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@MEASURES.register("gap", name=TEXT, of=MEASURES.layout)
@dataclass(frozen=True)
class Gap(Mean):
    """The mean paired difference between two scenarios in the measure `of`."""

    of: Measure

    @property
    def heading(self) -> str:
        return self.of.heading

    @property
    def underlying(self) -> Measure:
        return self.of


_VERDICT = record(
    Verdict,
    **fields(sequence(NUMBER), "probabilities errors least most"),
    **fields(NUMBER, "expected_regret needed"),
    choice=WHOLE,
    contenders=sequence(WHOLE),
)
_JOINT_DESIGN = record(
    JointDesign, shared=EXPERIMENT, members=sequence(ARRAY), scenarios=sequence(EXPERIMENT)
)
_CLOSEST_QUESTION = record(
    ClosestQuestion,
    scenario=WHOLE,
    chance=NUMBER,
    result=DOCUMENTS.layout,
    shares=by_name(NUMBER),
    to_settle=by_name(WHOLE),
)


@DOCUMENTS.register(
    "scenarios",
    labels=sequence(LABEL),
    warnings=sequence(WARNING),
    notes=sequence(WARNING),
    recipe=RECIPE,
    data_warnings=("_data_warnings", sequence(WARNING)),
    results=("_results", sequence(DOCUMENTS.layout)),
    means=("_means", sequence(ARRAY)),
    goal=("_goal", GOALS.layout),
    verdict=("_verdict", _VERDICT),
    trial=("_design", _JOINT_DESIGN),
    stakes=("_closest", _CLOSEST_QUESTION),
)
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ScenarioResult(Summarised):
    """A decision between scenarios, and an interval for each.

    Attributes
    ----------
    labels : tuple
        The scenarios' labels, in the order given.
    warnings, notes : tuple of IUQWarning
        The reasons why the answer may be wrong, and the findings that cannot change it.
    recipe : Adaptive

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
    >>> teams = {n: lambda draw, n=n: draw["x"](50).mean(1) / n for n in (1, 2)}
    >>> answer = iuq.compare_scenarios(teams, inputs, at_most=3, budget=600, rng=1)
    >>> answer.choice, answer.contenders
    (2, [])
    """

    labels: tuple[Hashable, ...]
    warnings: tuple[IUQWarning, ...]
    recipe: Adaptive
    _results: tuple[Result, ...]
    _goal: Goal
    _verdict: Verdict
    _design: JointDesign
    _means: tuple[Tensor, ...]  # by stratum, as in `Reconciled`
    _data_warnings: tuple[IUQWarning, ...]
    _closest: ClosestQuestion | None = None
    notes: tuple[IUQWarning, ...] = ()

    def __post_init__(self) -> None:
        # Checks report warnings and notes alike, and they are told apart here.
        object.__setattr__(self, "notes", notes_among((*self.notes, *self.warnings)))
        object.__setattr__(self, "warnings", without_notes(self.warnings))

    @property
    def results(self) -> dict[Any, Result]:
        """Each scenario's metamodel result, or a plain one if it is nearly always overloaded."""
        return dict(zip(self.labels, self._results, strict=True))

    @property
    def probabilities(self) -> dict[Any, float]:
        """Each scenario's chance of being best, with ties split, or of meeting the target.

        A scenario whose chance reaches the confidence level is never called inconclusive.
        """
        return dict(zip(self.labels, self._verdict.probabilities, strict=False))

    @property
    def choice(self) -> Any:
        """The label of the best scenario on average, or of the first that surely meets the target.

        It is None if none surely meets it, or if there is no goal.
        """
        return None if self._verdict.choice is None else self.labels[self._verdict.choice]

    @property
    def contenders(self) -> list[Any]:
        """The scenarios that may be the best, or that neither surely meet nor surely fail."""
        return [self.labels[index] for index in self._verdict.contenders]

    @property
    def expected_regret(self) -> float | None:
        """With `best`, the choice's mean loss against each resample's best."""
        return self._verdict.expected_regret

    @property
    def n_replications(self) -> int:
        """The number of replications of all scenarios together."""
        return self._design.n_replications

    @property
    def measure(self) -> Measure:
        """The measure that the decision is about."""
        return self._results[0].measure

    @property
    def measures(self) -> list[Measure]:
        """All the measures that were asked for."""
        return self._results[0].measures

    @property
    def confidence_level(self) -> float:
        """The level of the intervals, and of the claims about scenarios."""
        return self._design.shared.confidence_level

    @property
    def inputs(self) -> dict[str, FittedInput]:
        """Each input's family, number of observations and fitted moments."""
        return self._results[0].inputs

    @property
    def seed(self) -> int:
        """The seed, which repeats the comparison when it is passed as `rng`."""
        return self._design.shared.seed

    def difference(self, a: Hashable, b: Hashable) -> Result:
        """The result for scenario `a` minus scenario `b`, from the draws that they shared.

        Returns
        -------
        MetamodelResult
            Or a plain `Result`, if overload leaves the two almost no resample in common.

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
        >>> teams = {n: lambda draw, n=n: draw["x"](50).mean(1) / n for n in (1, 2)}
        >>> answer = iuq.compare_scenarios(teams, inputs, at_most=3, budget=600, rng=1)
        >>> round(answer.difference(1, 2).estimate, 1)
        2.5
        """
        first, second = self._position(a), self._position(b)
        if first == second:
            raise InputError(f"difference takes two different scenarios; got {a!r} twice.")
        result = self._difference(first, second)
        for warning in result.warnings:
            if warning not in self._data_warnings:
                warn(warning)
        return result

    @small_algebra
    def plan_data(self, n: float, costs: Mapping[str, float] | None = None) -> DataPlan:
        """How to spend `n` more observations so as to make the decision surest.

        With `costs`, the price of one observation of each input (1 if left out), `n` is the amount
        to spend.

        Returns
        -------
        DataPlan
            Its widths are those of the interval on which the closest question turns.

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
        >>> teams = {n: lambda draw, n=n: draw["x"](50).mean(1) / n for n in (1, 2)}
        >>> answer = iuq.compare_scenarios(teams, inputs, at_most=3, budget=600, rng=1)
        >>> answer.plan_data(100).observations
        {'x': 100}
        """
        if (closest := self._closest) is None:  # overload has decided, so only an interval is left
            fitted = [each for each in self._results if isinstance(each, MetamodelResult)]
            return fitted[0].plan_data(n, costs)
        subject = closest.result.systems_compared or [
            scenario_titles(self.labels)[closest.scenario]
        ]
        data_plan = plan(closest.result._forecast, closest.shares, n, costs)
        return replace(data_plan, subject=" minus ".join(subject))

    def to_frame(self) -> pd.DataFrame:
        """A row for each scenario, with its interval and its part in the decision.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
        >>> teams = {n: lambda draw, n=n: draw["x"](50).mean(1) / n for n in (1, 2)}
        >>> answer = iuq.compare_scenarios(teams, inputs, at_most=3, budget=600, rng=1)
        >>> answer.to_frame().choice.tolist()
        [False, True]
        """
        rows, verdict = [], self._verdict
        for index, (label, result) in enumerate(self.results.items()):
            low, high = result.confidence_interval
            row = {"scenario": label, "output": result.output, "estimate": result.estimate}
            row |= {"low": low, "high": high, "confidence_level": self.confidence_level}
            if verdict.probabilities:
                row["probability"] = verdict.probabilities[index]
                row |= {"choice": index == verdict.choice, "contender": index in verdict.contenders}
            rows.append(row | {"n_replications": result.n_replications})
        return pd.DataFrame(rows)

    def table(self) -> pd.DataFrame:
        """A row for each scenario and each output that was asked for.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
        >>> teams = {n: lambda draw, n=n: draw["x"](50).mean(1) / n for n in (1, 2)}
        >>> answer = iuq.compare_scenarios(teams, inputs, at_most=3, budget=600, rng=1)
        >>> answer.table().scenario.tolist()
        [1, 2]
        """
        tables = [result.table() for result in self._results]
        for label, table in zip(self.labels, tables, strict=True):
            table.insert(0, "scenario", pd.Series([label] * len(table)))
        return pd.concat(tables, ignore_index=True)

    def plot(self) -> "Figure":
        """Plot the scenarios' intervals; with `best`, those of each minus the best of the others.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
        >>> teams = {n: lambda draw, n=n: draw["x"](50).mean(1) / n for n in (1, 2)}
        >>> answer = iuq.compare_scenarios(teams, inputs, at_most=3, budget=600, rng=1)
        >>> answer.plot().savefig("teams.png")
        """
        described = self._description()
        figure, (panel,) = plots.panels(1, height=plots.scenarios_height(len(self.labels)))
        axis = self.measure.heading + described.chart.axis
        plots.draw_scenarios(
            panel, described.rows(), axis, described.chance_heading, described.chart.line
        )
        return figure

    def report(
        self, path: PathLike, title: str | None = None, *, units: Units = None, names: Names = None
    ) -> Path:
        """Write one HTML page for a client, with the decision first. See `Result.report`.

        Returns
        -------
        pathlib.Path
            The page's path.

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
        >>> teams = {n: lambda draw, n=n: draw["x"](50).mean(1) / n for n in (1, 2)}
        >>> answer = iuq.compare_scenarios(teams, inputs, at_most=3, budget=600, rng=1)
        >>> answer.report("teams.html", "How many teams?", units="days").name
        'teams.html'
        """
        return write(comparison_page(self._description(), title, units, names), path)

    def save(self, path: PathLike) -> None:
        """Write the whole answer to one file, which `iuq.load` opens.

        Labels that are not numbers, text, None or tuples of these come back as their text.

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
        >>> teams = {n: lambda draw, n=n: draw["x"](50).mean(1) / n for n in (1, 2)}
        >>> answer = iuq.compare_scenarios(teams, inputs, at_most=3, budget=600, rng=1)
        >>> answer.save("teams.iuq")
        >>> iuq.load("teams.iuq").choice
        2
        """
        stored.save(self, path)

    def sections(self) -> list[Section]:
        """The summary: the decision, a table, and why it may be wrong."""
        return self._summary().sections(self.warnings, self.notes, self.n_replications)

    @property
    def _bootstrap_means(self) -> Tensor:
        """Each scenario's measure at the fit, and then at the ordinary bootstrap's resamples."""
        return self._means[0][:, : 1 + self._design.shared.main.resamples.n_first]

    def _summary(self) -> Summary:
        return Summary(
            self.labels,
            self._results,
            self._goal,
            self._verdict,
            self._closest,
            distribution=self._bootstrap_means[:, 1:],
            from_data=[means[:, 1:] for means in self._means[1:]],
            uncertain_families=self._design.shared.uncertain_families,
        )

    def _description(self) -> ComparisonDescription:
        goal, verdict, closest = self._goal, self._verdict, self._closest
        figures = [(result.estimate, result.confidence_interval) for result in self._results]
        return ComparisonDescription(
            names=scenario_names(self.labels),
            results=[result._description() for result in self._results],
            choice=verdict.choice,
            chances=[as_chance(chance, self.confidence_level) for chance in verdict.probabilities],
            chance_heading=goal.chance_heading,
            standings=[goal.standing(verdict, i) for i in range(len(self.labels))],
            chart=goal.chart(figures, self._bootstrap_means, self.confidence_level),
            shares=closest.shares if closest else {},
            closest=closest.result._description() if closest else None,
            warnings=self.warnings,
            notes=self.notes,
            sentences=self._summary().sentences,
            sections=self.sections,
        )

    def _position(self, label: Hashable) -> int:
        if label not in self.labels:
            raise unknown("scenario", label, map(repr, self.labels))
        return self.labels.index(label)

    @small_algebra
    def _difference(self, a: int, b: int) -> Result:
        """The result for the scenario at position `a` minus that at `b`. It issues no warning."""
        design, measure = self._design, Gap(self.measure.label, self.measure)
        titles = scenario_titles(self.labels)
        pair, gaps = (titles[a], titles[b]), [means[a] - means[b] for means in self._means]
        experiment = design.paired((a, b), self.measure, self._means)
        if experiment is None:
            result = unfitted_result(design.shared, measure, gaps[0], self._data_warnings)
            n_replications = sum(design.scenarios[i].n_replications for i in (a, b))
            return replace(result, systems_compared=pair, n_replications=n_replications)
        experiment = replace(experiment, systems_compared=pair)
        metamodel = corrected(fit_metamodel(experiment, measure, self.recipe._fit), gaps)
        return result_of(metamodel, self.recipe, self._data_warnings)


def unfitted_result(
    experiment: Experiment, measure: Measure, means: Tensor, warnings: tuple[IUQWarning, ...]
) -> Result:
    """The result for a scenario or a difference that is too often overloaded to be fitted.

    `means` has its value at the fitted inputs and then at each resample, with NaN where unknown.
    """
    resamples, level = experiment.main.resamples.first_scheme(), experiment.confidence_level
    values = means[1 : 1 + resamples.n_first]
    limits = (0, 1) if measure.is_share() else (-math.inf, math.inf)
    ends = values[:, None].where(~values.isnan()[:, None], values.new_tensor(limits))
    basis = "unseen" if values.isnan().all() else "stated"
    at_fit = None if means[0].isfinite() else float(means[0])
    overload = Overload(resamples.unstable | ~values.isfinite(), ends, basis, at_fit)
    interval = overload.interval(values, level)
    return Result(
        method=METHOD,
        output=measure.label,
        estimate=float(means[0]),
        confidence_interval=interval,
        confidence_level=level,
        bootstrap_distribution=values,
        n_replications=experiment.n_replications,
        inputs=experiment.inputs,
        seed=experiment.seed,
        warnings=(*warnings, *overload.warnings(measure.label, interval)),
        _overload=overload if overload.chance else None,
        _measure=measure,
    )
