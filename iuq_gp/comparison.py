"""The methods side by side, on one problem at one budget."""

import math
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from .baselines.direct import direct_bootstrap
from .baselines.likelihood_ratio import likelihood_ratio_bootstrap
from .baselines.regression import regression_contributions
from .baselines.screening import screening_bootstrap
from .errors import InputError, IUQWarning, warn
from .inputs.model import InputModel
from .limits import whole_number
from .metamodel import metamodel_bootstrap
from .report import plots
from .report.text import Section, Summarised, bounds, number, percent
from .results.result import Result
from .running.checkpoint import CheckpointError
from .running.runner import Runner
from .running.series import series
from .seeds import Rng
from .simulators import Simulator

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

METHODS: dict[str, Callable[..., Result]] = {
    "metamodel": metamodel_bootstrap,
    "direct": direct_bootstrap,
    "direct, shrunk": partial(direct_bootstrap, shrink=True),
    "screening": screening_bootstrap,
    "likelihood ratio": likelihood_ratio_bootstrap,
    "regression": regression_contributions,
}
"""Every batch method, by its label in a comparison. Study files find theirs here too."""


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Summarised):
    """The result of each method on the same problem, at the same budget.

    Attributes
    ----------
    results : dict of Result
        By method, for those that ran.
    refusals : dict of str
        By method, why it does not apply.
    seconds : dict of float
        By method, the time that it took, simulation included.
    """

    results: dict[str, Result]
    refusals: dict[str, str]
    seconds: dict[str, float]
    budget: int

    def to_frame(self) -> pd.DataFrame:
        """A row for each method. `note` holds its warnings, or why it does not apply.

        Returns
        -------
        pandas.DataFrame
        """
        rows = []
        for method, seconds in self.seconds.items():
            if result := self.results.get(method):
                interval, note = result.confidence_interval, " ".join(map(str, result.warnings))
                figures = [result.estimate, *interval, interval.width, result.n_replications]
            else:
                figures, note = [math.nan] * 4 + [0], self.refusals[method]
            rows.append([method, *figures, seconds, note])
        names = ["estimate", "low", "high", "width", "n_replications", "seconds"]
        return pd.DataFrame(rows, columns=["method", *names, "note"])

    def plot(self) -> "Figure":
        """Plot each method's estimate and interval, on one axis.

        Returns
        -------
        matplotlib.figure.Figure
        """
        figure, (panel,) = plots.panels(1, height=1.5 + 0.4 * len(self.seconds))
        marks = [x for r in self.results.values() for x in (r.estimate, *r.confidence_interval)]
        finite = [x for x in marks if math.isfinite(x)] or [0.0]
        margin = 0.1 * (max(finite) - min(finite)) or 0.1 * abs(finite[0]) or 0.5
        panel.set(xlim=(min(finite) - margin, max(finite) + margin))
        for row, method in enumerate(self.seconds):
            if method in self.results:
                _draw_interval(panel, row, self.results[method], bool(self._own_warnings(method)))
            else:
                across = panel.get_yaxis_transform()
                panel.text(0.02, row, "does not apply", transform=across, va="center", alpha=0.6)
        panel.set_yticks(range(len(self.seconds)), list(self.seconds))
        panel.set(ylim=(len(self.seconds) - 0.5, -0.5), title=self._title)
        panel.set(xlabel=plots.plain(self._first._quantity))
        handles, labels = panel.get_legend_handles_labels()
        kinds = dict(zip(labels, handles, strict=True))
        figure.legend(kinds.values(), kinds, loc="outside lower center", ncols=2, frameon=False)
        return figure

    @property
    def _first(self) -> Result:
        return next(iter(self.results.values()))

    @property
    def _title(self) -> str:
        level = 100 * self._first.confidence_level
        return f"{level:g}% intervals at a budget of {self.budget:,} replications"

    def _shared_warnings(self) -> list[IUQWarning]:
        """The warnings that every method gave, which are about the data or the simulator."""
        each = [result.warnings for result in self.results.values()]
        return [warning for warning in each[0] if all(warning in given for given in each)]

    def _own_warnings(self, method: str) -> list[str]:
        """The messages of the warnings that one method gave and not all of the others."""
        shared = self._shared_warnings() if len(self.results) > 1 else []
        return [str(warning) for warning in self.results[method].warnings if warning not in shared]

    def sections(self) -> list[Section]:
        """The summary: a row for each method, and notes."""
        table = [["Method", "Estimate", "Interval", "Width", "Replications", "Seconds", "Note"]]
        notes: list[str] = []
        for method, seconds in self.seconds.items():
            result = self.results.get(method)
            if result is None:
                notes.append(f"[{len(notes) + 1}] {self.refusals[method]}")
                table.append([method, "", "does not apply", "", "", "", f"[{len(notes)}]"])
                continue
            mark, interval = "", result.confidence_interval
            if own := self._own_warnings(method):
                mark = f"[{len(notes) + 1}]"
                notes.append(" ".join([mark, *own]))
            figures = [number(result.estimate, interval.width), bounds(interval)]
            figures += [number(interval.width, interval.width), f"{result.n_replications:,}"]
            table.append([method, *figures, f"{seconds:.2f}", mark])
        first = self._first
        if first.overload_probability:
            chance = percent(first.overload_probability)
            notes.append(f"The chance that the system is overloaded is about {chance}.")
        notes += first._comparison()[:1]
        if len(self.results) > 1:
            notes += [f"For every method: {warning}" for warning in self._shared_warnings()]
        heading = f"{self._first._quantity}: {self._title}, rng={self._first.seed}"
        return [Section(heading, table=table), *([Section("Notes", notes)] if notes else [])]


def compare(
    simulator: Simulator,
    inputs: Mapping[str, InputModel],
    *,
    output: str | None = None,
    budget: int,
    confidence_level: float = 0.95,
    rng: Rng = None,
    runner: Runner | None = None,
) -> Comparison:
    """Run every batch method with its default options, the same seed and the same budget.

    A method that cannot take the problem, or the budget, gets a row that says why. Each method's
    own warnings go in the table; only those that all of them give are issued.

    Parameters
    ----------
    simulator, inputs, output, rng, runner
        As for `metamodel_bootstrap`.
    budget : int
        The replications for each method, so the six together use up to six times as many.

    Returns
    -------
    Comparison
        Each method's result, or why it does not apply.

    Raises
    ------
    InputError
        If no method applies.

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
    >>> comparison = iuq.compare(lambda draw: draw["x"](20).mean(1), inputs, budget=2000, rng=1)
    >>> round(comparison.results["metamodel"].estimate)
    5
    """
    budget = whole_number("budget", budget, 1)
    results, refusals, seconds = {}, {}, {}
    with series(runner, rng) as (shared_runner, seed), warnings.catch_warnings():
        warnings.simplefilter("ignore", IUQWarning)  # kept on the results
        for name, method in METHODS.items():
            start = time.perf_counter()
            try:
                results[name] = method(
                    simulator,
                    inputs,
                    output=output,
                    budget=budget,
                    confidence_level=confidence_level,
                    rng=seed,
                    runner=shared_runner,
                )
            except CheckpointError:
                raise  # a fault of the call, which says nothing about the method
            except InputError as error:
                refusals[name] = str(error)
            seconds[name] = time.perf_counter() - start
    if not results:
        raise InputError(_no_method(refusals))
    comparison = Comparison(results, refusals, seconds, budget)
    for warning in comparison._shared_warnings():
        warn(warning)
    return comparison


def _no_method(refusals: dict[str, str]) -> str:
    if len(reasons := set(refusals.values())) == 1:
        return reasons.pop()
    return "\n".join(["No method applies.", *(f"{name}: {why}" for name, why in refusals.items())])


def _draw_interval(panel: "Axes", row: int, result: Result, warned: bool) -> None:
    colour, label = (plots.ORANGE, "with a warning") if warned else (plots.BLUE, "no warning")
    left, right = panel.get_xlim()
    ends = [min(max(end, left), right) for end in result.confidence_interval]
    panel.plot(ends, [row, row], "--" if warned else "-", color=colour, linewidth=2.5, label=label)
    for end, place in zip(result.confidence_interval, ends, strict=True):
        panel.plot(place, row, plots.end_marker(end), color=colour, ms=10, mew=2, clip_on=False)
    panel.plot(result.estimate, row, "o", color="black", markersize=5)
