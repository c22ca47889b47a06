"""The result of any method."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd
from torch import Tensor

from .. import stored
from ..atomic import PathLike
from ..errors import InputError, IUQWarning, notes_among, without_notes
from ..inputs.fitted import INPUTS, FittedInput
from ..intervals import INTERVAL, Interval
from ..measures.measure import MEASURES, Mean, Measure
from ..report import plots, result_page, sentences, write
from ..report.description import Description, Drawing, Forecasts, Names, Units
from ..report.text import Section, Summarised, bounds, number, percent, with_units
from ..stored import DOCUMENTS
from ..stored.layouts import (
    ARRAY,
    NUMBER,
    TEXT,
    WARNING,
    WHOLE,
    by_name,
    fields,
    record,
    sequence,
)
from ..variance import Contribution, VarianceSplit
from .family import FamilyUncertainty
from .overload import OVERLOAD, Overload

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

RESULT_KEYS: dict[str, Any] = {
    **fields(TEXT, "method output"),
    **fields(NUMBER, "estimate confidence_level"),
    **fields(WHOLE, "n_replications seed"),
    "confidence_interval": INTERVAL,
    "bootstrap_distribution": ARRAY,
    "inputs": INPUTS,
    **fields(sequence(WARNING), "warnings notes"),
    "variance_split": record(
        VarianceSplit, data=NUMBER, simulation=NUMBER, data_share=("_data_share", NUMBER)
    ),
    "contributions": by_name(
        record(
            Contribution,
            **fields(NUMBER, "variance share standard_error sensitivity"),
            share_error=("_share_error", NUMBER),
        )
    ),
    "systems_compared": sequence(TEXT),
    "overload": ("_overload", OVERLOAD),
    "measure": ("_measure", MEASURES.layout),
    "usual_interval": ("_usual", INTERVAL),
    "others": ("_others", sequence(DOCUMENTS.layout)),
    "family_doubt": (
        "_family_uncertainty",
        record(
            FamilyUncertainty,
            inputs=sequence(TEXT),
            **fields(NUMBER, "family_estimate data_estimate"),
            **fields(INTERVAL, "family_interval data_interval"),
        ),
    ),
}


@DOCUMENTS.register("result", **RESULT_KEYS)
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(Summarised):
    """An interval for a measure of a simulation that counts the error in its fitted inputs.

    Attributes
    ----------
    method, output : str
        The names of the method and of the measure.
    estimate : float
        The measure at the inputs fitted to all of the data.
    confidence_interval : Interval
    confidence_level : float
    bootstrap_distribution : Tensor, B
        The measure at each resample. At an overloaded one it may be infinite, or NaN if it is
        unknown.
    n_replications : int
    inputs : dict of FittedInput
    seed : int
        The seed, which repeats the analysis when it is passed as `rng`.
    warnings : tuple of IUQWarning
        The reasons why the interval may be wrong.
    notes : tuple of IUQWarning
        Findings in the same form that call for no action, such as one that the interval covers.
    variance_split : VarianceSplit or None
        The variance that comes from limited data, and from limited simulation.
    contributions : dict of Contribution
        By input; empty for a method that does not measure them.
    systems_compared : tuple of str or None
        For a `difference`, the names of the system and of the one subtracted from it.

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
    >>> result = iuq.metamodel_bootstrap(lambda draw: draw["x"](50).mean(1), inputs, rng=1)
    >>> round(result.estimate), result.confidence_level, result.warnings
    (5, 0.95, ())
    """

    method: str
    output: str
    estimate: float
    confidence_interval: Interval
    confidence_level: float
    bootstrap_distribution: Tensor
    n_replications: int
    inputs: dict[str, FittedInput]
    seed: int
    warnings: tuple[IUQWarning, ...] = ()
    notes: tuple[IUQWarning, ...] = ()
    variance_split: VarianceSplit | None = None
    contributions: dict[str, Contribution] = field(default_factory=dict)
    systems_compared: tuple[str, str] | None = None
    _overload: Overload | None = None  # its first rows are the resamples
    _family_uncertainty: FamilyUncertainty | None = None
    _measure: Measure | None = None
    _others: tuple["Result", ...] = ()  # the results for the rest of a list of outputs
    _usual: Interval | None = None
    _draws: ClassVar = "Resamples of the data"
    _interval_name: ClassVar = "confidence interval"

    def __post_init__(self) -> None:
        # Checks report warnings and notes alike, and they are told apart here.
        object.__setattr__(self, "notes", notes_among((*self.notes, *self.warnings)))
        object.__setattr__(self, "warnings", without_notes(self.warnings))

    @property
    def measure(self) -> Measure:
        """The measure that the interval is for."""
        return self._measure or Mean(self.output)

    @property
    def measures(self) -> list[Measure]:
        """All the measures that were asked for."""
        return [result.measure for result in (self, *self._others)]

    def for_output(self, name: str | Measure) -> "Result":
        """The result for another of the outputs that were asked for.

        Returns
        -------
        Result

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
        >>> def model(draw):
        ...     return {"mean": draw["x"].mean, "spread": draw["x"].std}
        >>> both = iuq.direct_bootstrap(model, inputs, output=["mean", "spread"], rng=1)
        >>> round(both.for_output("spread").estimate, 1)
        2.0
        """
        known = {result.measure: result for result in (self, *self._others)}
        if (measure := Mean(name) if isinstance(name, str) else name) not in known:
            raise InputError(
                f"The {self.method} keeps only what was asked for, and that is not {name!r}. List "
                "it in output=, or use metamodel_bootstrap."
            )
        return known[measure]

    def table(self) -> pd.DataFrame:
        """A row like that of `to_frame` for each output that was asked for, in that order.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
        >>> result = iuq.metamodel_bootstrap(lambda draw: draw["x"](50).mean(1), inputs, rng=1)
        >>> result.table().output.tolist()
        ['output']
        """
        return pd.concat([each.to_frame() for each in (self, *self._others)], ignore_index=True)

    @property
    def n_unstable(self) -> int:
        """The number of resamples at which the system is overloaded."""
        return int(self._overloaded.unstable[: len(self.bootstrap_distribution)].sum())

    @property
    def overload_probability(self) -> float:
        """The chance that the system is overloaded, as far as the data can tell."""
        return self._overloaded.chance

    def _beside(self, others: Sequence["Result"]) -> Self:
        """This result, holding those of the other outputs and the warnings of them all."""
        results: list[Result] = [self, *others]
        found = dict.fromkeys(w for each in results for w in (*each.warnings, *each.notes))
        return replace(self, _others=tuple(others), warnings=tuple(found))

    def to_frame(self) -> pd.DataFrame:
        """The headline figures as one row, so that the frames of several results concatenate.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
        >>> result = iuq.metamodel_bootstrap(lambda draw: draw["x"](50).mean(1), inputs, rng=1)
        >>> round(float(result.to_frame().estimate[0]), 1)
        5.0
        """
        low, high = self.confidence_interval
        row: dict[str, Any] = {"method": self.method, "output": self.output}
        row |= {"estimate": self.estimate, "low": low, "high": high}
        row |= {"confidence_level": self.confidence_level, "n_replications": self.n_replications}
        if self.variance_split is not None:
            row["data_share"] = self.variance_split.data_share
        row |= {f"{name}.share": part.share for name, part in self.contributions.items()}
        return pd.DataFrame([row])

    def plot(self) -> "Figure":
        """Plot the measure over the resamples, with the interval.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
        >>> result = iuq.direct_bootstrap(lambda draw: draw["x"](500).mean(1), inputs, rng=1)
        >>> result.plot().savefig("interval.png")
        """
        figure, (panel,) = plots.panels(1)
        self._draw_distribution(panel)
        return figure

    def plot_contributions(self) -> "Figure":
        """Plot each input's share of the variance from data, with two standard errors.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
        >>> result = iuq.metamodel_bootstrap(lambda draw: draw["x"](50).mean(1), inputs, rng=1)
        >>> result.plot_contributions().savefig("contributions.png")
        """
        if not self.contributions:
            raise InputError(
                f"The {self.method} measures no contributions; metamodel_bootstrap does."
            )
        figure, (panel,) = plots.panels(1, height=plots.contributions_height(self.contributions))
        plots.draw_contributions(panel, self.contributions)
        return figure

    def report(
        self, path: PathLike, title: str | None = None, *, units: Units = None, names: Names = None
    ) -> Path:
        """Write one HTML page for a reader who knows no statistics. It needs no other file.

        Parameters
        ----------
        path : str or path
        title : str, optional
            By default, what was measured.
        units : str or dict, optional
            A string is the unit of the first output. A dict gives units by the name of an output
            or of an input, or by measure. They are labels, and change no number, except that the
            unit "share" shows a fraction as a percentage.
        names : str or list of str, optional
            What to call the outputs, in their order and after "the", as in "service level".

        Returns
        -------
        pathlib.Path
            The page's path.

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
        >>> result = iuq.metamodel_bootstrap(lambda draw: draw["x"](50).mean(1), inputs, rng=1)
        >>> result.report("stay.html", "Length of stay", units="days").name
        'stay.html'
        """
        return write(result_page(self._description(), title, units, names), path)

    def save(self, path: PathLike) -> None:
        """Write the whole result to one file, which `iuq.load` opens.

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
        >>> result = iuq.metamodel_bootstrap(lambda draw: draw["x"](50).mean(1), inputs, rng=1)
        >>> result.save("result.iuq")
        >>> iuq.load("result.iuq").estimate == result.estimate
        True
        """
        stored.save(self, path)

    def sections(self) -> list[Section]:
        """The summary: the answer, where its uncertainty comes from, and any warnings."""
        sources = [sentences.variance_sources(self.variance_split), *self._sources()]
        if self._family_uncertainty:
            sources.append(self._family_uncertainty.describe(self.confidence_interval))
        sections = [
            Section(self._quantity, [*self._answer(), *self._comparison()]),
            self._all_outputs(),
            Section("Where the uncertainty comes from", list(filter(None, sources))),
            self._inputs(),
            Section("Reasons for caution", self._warning_lines() or ["None found."]),
            Section("Notes", list(map(str, self.notes))),
            Section(
                "Method",
                [*self._method(), sentences.unseen_events(self.n_replications, self.inputs)],
            ),
        ]
        return [section for section in sections if section.paragraphs or section.table]

    def _description(self) -> Description:
        """The result in the plain form that a report is made from."""
        family = self._family_uncertainty
        if family and not family.widens(self.confidence_interval):
            family = None
        return Description(
            measure=self.measure.underlying,
            heading=self._quantity,
            is_difference=self._is_difference,
            method=self.method,
            estimate=self.estimate,
            interval=self.confidence_interval,
            level=self._level,
            interval_name=self._interval_name,
            usual_interval=self._usual_interval,
            family_interval=family.family_interval if family else None,
            uncertain_families=family.inputs if family else (),
            overload_probability=self.overload_probability,
            overloaded_at_fit=self._overloaded.at_fit is not None,
            inputs=self.inputs,
            outputs=self._outputs,
            variance_split=self.variance_split,
            contributions=self.contributions,
            forecasts=self._forecasts,
            warnings=self.warnings,
            notes=self.notes,
            comparison=self._comparison(),
            others=[other._description() for other in self._others],
            sections=self.sections,
            diagnostics=self._diagnostics,
        )

    @property
    def _level(self) -> str:
        return f"{100 * self.confidence_level:g}%"

    @property
    def _overloaded(self) -> Overload:
        return self._overload or Overload.infinite(self.bootstrap_distribution.isinf())

    @property
    def _is_difference(self) -> bool:
        """Whether the result is one system's measure minus another's.

        A share or a quantile of the differences between two systems' outputs is not.
        """
        return self.systems_compared is not None and self.measure.is_linear

    @property
    def _quantity(self) -> str:
        heading = self.measure.heading
        if self._is_difference:
            return f"Difference in the {heading[0].lower()}{heading[1:]}"
        return heading

    @property
    def _forecasts(self) -> Forecasts | None:
        """What more data would do, if the method can say."""
        return None

    @property
    def _outputs(self) -> list[str]:
        """The names of all the simulator's outputs, if the method keeps them; otherwise empty."""
        return []

    @property
    def _usual_interval(self) -> Interval | None:
        """The interval that takes the fitted inputs as exact, if the method has one."""
        return self._usual

    def _diagnostics(self) -> dict[str, Drawing]:
        """The plots for an analyst, by caption."""
        return {"The answer under each plausible set of inputs.": self._draw_distribution}

    def _draw_distribution(self, panel: "Axes") -> None:
        intervals = {f"{self._level} interval": self.confidence_interval}
        if usual := self._usual_interval:
            intervals["Ignoring input error"] = usual
        if self._family_uncertainty and self._family_uncertainty.widens(self.confidence_interval):
            intervals["If the families are right"] = self._family_uncertainty.family_interval
        values = self.bootstrap_distribution
        plots.draw_distribution(
            panel, values, self.estimate, intervals, self._quantity, self._draws
        )

    def _answer(self) -> list[str]:
        interval = self.confidence_interval
        estimate = number(self.estimate, interval.width)
        lines = [f"Estimate {estimate}, {self._level} {self._interval_name} {bounds(interval)}."]
        if usual := self._usual_interval:
            exact = "which takes the fitted inputs as exact"
            lines.append(f"The usual interval, {exact}, is {bounds(usual)}.")
        return lines

    def _all_outputs(self) -> Section:
        table = [["Output", "Estimate", f"{self._level} interval"]]
        for each in (self, *self._others):
            ends = each.confidence_interval
            table.append([each._quantity, number(each.estimate, ends.width), bounds(ends)])
        return Section("All outputs", table=table if self._others else ())

    def _comparison(self) -> list[str]:
        if self.systems_compared is None:
            return []
        first, second = self.systems_compared
        if not self._is_difference:
            return [f"Each replication gave the first system, {first}, minus the second, {second}."]
        low, high = self.confidence_interval
        verdict = "holds 0, so the data do not show which system has the higher mean"
        if low > 0 or high < 0:
            higher = "first" if low > 0 else "second"
            verdict = f"rules out 0: the {higher} system has the higher mean"
        return [
            f"This is the first system, {first}, minus the second, {second}.",
            f"The interval {verdict}.",
        ]

    def _sources(self) -> list[str]:
        """A method's own sentences on where the uncertainty comes from."""
        return []

    def _inputs(self) -> Section:
        shares = {name: part.share for name, part in self.contributions.items()}
        names = sorted(self.inputs, key=lambda name: -shares.get(name, 0))
        table = [["Input", *(["Share"] if shares else []), "Observations", "Family", "Fitted"]]
        for name in names:
            fit = self.inputs[name]
            moments = [f"{key} {number(value)}" for key, value in fit.moments.items()]
            fitted = ", ".join(moments if len(moments) <= 3 else [*moments[:2], "..."])
            share = [percent(shares[name])] if shares else []
            table.append([name, *share, with_units(fit.size, fit.units), fit.description, fitted])
        lead = sentences.which_input_matters(self.contributions)
        return Section("Inputs", [lead] if lead else [], table)

    def _warning_lines(self) -> list[str]:
        lines = [f"{type(warning).__name__}: {warning}" for warning in self.warnings]
        if self.overload_probability:
            n = len(self.bootstrap_distribution)
            return [*self._overloaded.describe(n, self.confidence_interval), *lines]
        return lines

    def _method(self) -> list[str]:
        """The sentences on how the result was made, to which a method may add its own."""
        return [
            f"{self.method[0].upper()}{self.method[1:]}: {self.n_replications:,} replications, "
            f"{len(self.bootstrap_distribution):,} resamples, rng={self.seed}."
        ]


def load(path: PathLike) -> Any:
    """The result or comparison that `save(path)` wrote, with its tensors on the CPU.

    Returns
    -------
    Result or ScenarioResult
        Of the kind that was saved.

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
    >>> result = iuq.metamodel_bootstrap(lambda draw: draw["x"](50).mean(1), inputs, rng=1)
    >>> result.save("result.iuq")
    >>> iuq.load("result.iuq").confidence_interval == result.confidence_interval
    True
    """
    value = stored.read(path)
    if not isinstance(value, Summarised):
        raise InputError(
            f"{path} holds no result. An online state opens with OnlineQuantifier.load, since it "
            "needs its simulator."
        )
    return value
