"""The answer of `compare_scenarios`."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from .. import stored
from ..atomic import PathLike
from ..errors import InputError, IUQWarning, unknown, warn
from ..inputs.fitted import FittedInput
from ..intervals import Interval, percentile_interval
from ..kriging.surface import small_algebra
from ..measures.measure import Measure
from ..metamodel.adaptive import Adaptive
from ..metamodel.analysis import analyse
from ..metamodel.planning import DataPlan, plan
from ..metamodel.response import respond
from ..metamodel.result import MetamodelResult
from ..report.plots import panels
from ..report.text import Section, Summarised
from ..results.result import Names, Result, Units
from .gap import Gap
from .goal import Best, Goal, Target, Verdict
from .panel import corrected
from .plots import Row, draw_scenarios, height
from .stakes import Stakes
from .trial import Trial
from .unfitted import unfitted_result
from .words import Words, as_chance, names, titles

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ScenarioResult(Summarised):
    """A decision between scenarios, and an interval for each.

    Attributes
    ----------
    labels : tuple
        In the order given.
    warnings : tuple of IUQWarning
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
    _trial: Trial
    _means: tuple[Tensor, ...]  # each world's, as in a `Panel`
    _data_warnings: tuple[IUQWarning, ...]
    _stakes: Stakes | None = None

    @property
    def results(self) -> dict[Any, Result]:
        """Each scenario's metamodel result; a plain one if it is nearly always overloaded."""
        return dict(zip(self.labels, self._results, strict=True))

    @property
    def probabilities(self) -> dict[Any, float]:
        """The share of resamples under which each is best, or meets the target. Ties are split."""
        return dict(zip(self.labels, self._verdict.probabilities, strict=False))

    @property
    def choice(self) -> Any:
        """The best on average; or the first to meet the target at the confidence level; or None."""
        return None if self._verdict.choice is None else self.labels[self._verdict.choice]

    @property
    def contenders(self) -> list[Any]:
        """Those that cannot be ruled out as the best, or for which the target is left open."""
        return [self.labels[index] for index in self._verdict.contenders]

    @property
    def expected_regret(self) -> float | None:
        """With `best`, the choice's mean loss against each resample's best."""
        return self._verdict.expected_regret

    @property
    def n_replications(self) -> int:
        """Those of all scenarios."""
        return self._trial.n_replications

    @property
    def measure(self) -> Measure:
        """What the decision is about."""
        return self._results[0].measure

    @property
    def measures(self) -> list[Measure]:
        """All that were asked for."""
        return self._results[0].measures

    @property
    def confidence_level(self) -> float:
        return self._trial.shared.confidence_level

    @property
    def inputs(self) -> dict[str, FittedInput]:
        return self._results[0].inputs

    @property
    def seed(self) -> int:
        """Passed as `rng`, it repeats the comparison."""
        return self._trial.shared.seed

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
        for warning in result.warnings[len(self._data_warnings) :]:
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
        if (stakes := self._stakes) is None:  # overload has decided, so only an interval is left
            fitted = [each for each in self._results if isinstance(each, MetamodelResult)]
            return fitted[0].plan_data(n, costs)
        each = titles(self.labels)
        subject = each[stakes.scenario]
        if isinstance(self._goal, Best):
            subject = f"{each[self._verdict.choice or 0]} minus {subject}"
        return replace(plan(stakes.result._forecast, stakes.shares, n, costs), subject=subject)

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
        """The scenarios' intervals against any target; with `best`, from the best other one.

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
        figure, (panel,) = panels(1, height=height(len(self.labels)))
        draw_scenarios(panel, *self._plotted(self.measure.heading))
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
        from ..report import of_scenarios, write  # it draws on every kind of result

        return write(of_scenarios(self, title, units, names), path)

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
        return Words(self).sections()

    @property
    def _distributions(self) -> Tensor:
        """Each scenario's measure at the ordinary bootstrap's resamples."""
        return self._means[0][:, 1 : 1 + self._trial.shared.cloud.parts[0]]

    def _plotted(self, heading: str) -> tuple[list[Row], str, str, tuple[float, str] | None]:
        """The arguments of `draw_scenarios`, for a measure of this name."""
        goal, verdict, words = self._goal, self._verdict, Words(self)
        figures = [(result.estimate, result.confidence_interval) for result in self._results]
        axis = f"{heading}, with its {100 * self.confidence_level:g}% interval"
        notes, line = "", None
        if isinstance(goal, Target):
            notes, line = "Chance of meeting the target", (goal.limit, "Target")
        elif isinstance(goal, Best):
            figures = self._leads(goal)
            axis = f"{heading} minus the best other scenario's, with its interval"
            notes, line = "Chance of being best", (0.0, "Level with the best other")
        chances = list(map(as_chance, verdict.probabilities)) or [""] * len(figures)
        rows = [
            Row(name, *figures[index], words.standing(index), chances[index])
            for index, name in enumerate(names(self.labels))
        ]
        return rows, axis, notes, line

    def _position(self, label: Hashable) -> int:
        if label not in self.labels:
            raise unknown("scenario", label, map(repr, self.labels))
        return self.labels.index(label)

    @small_algebra
    def _difference(self, a: int, b: int) -> Result:
        trial, measure = self._trial, Gap.between(self.measure)
        experiment = trial.paired((a, b), self.measure, self._means)
        gaps, pair = [means[a] - means[b] for means in self._means], titles(self.labels)
        if experiment is None:
            result = unfitted_result(trial.shared, measure, gaps[0], self._data_warnings)
            n_replications = sum(trial.scenarios[i].n_replications for i in {a, b})
            return replace(
                result, systems_compared=(pair[a], pair[b]), n_replications=n_replications
            )
        experiment = replace(experiment, systems_compared=(pair[a], pair[b]))
        response = corrected(respond(experiment, measure, self.recipe), gaps)
        fields = analyse(experiment, response, self.recipe, self._data_warnings, quiet=True)
        return MetamodelResult(**fields)

    def _leads(self, goal: Best) -> list[tuple[float, Interval]]:
        """Each scenario minus the best of the others: at the fit, and over the resamples."""
        losses, leads = goal.losses(self._means[0]), []
        least, second = losses.topk(2, dim=0, largest=False).values
        for own in losses:
            gaps = (own - torch.where(own == least, second, least)).nan_to_num(
                0, math.inf, -math.inf
            )
            gaps = gaps if goal.direction == "min" else -gaps
            resampled = gaps[1 : 1 + self._distributions.shape[1]]
            leads.append((float(gaps[0]), percentile_interval(resampled, self.confidence_level)))
        return leads
