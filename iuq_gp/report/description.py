"""The plain records in which a result describes itself to its summary, plots and page."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import TYPE_CHECKING, Any, NamedTuple

from ..errors import IUQWarning
from ..inputs.fitted import FittedInput
from ..intervals import Interval
from ..measures.measure import Measure
from ..variance import Contribution, VarianceSplit
from .text import Section, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawing = Callable[["Axes"], None]
Units = str | Mapping[Any, str] | None
Names = str | list[str] | tuple[str, ...] | None


class Settling(NamedTuple):
    """Whether overload is still undecided, and the further data by input that would decide it."""

    is_open: bool
    observations: dict[str, int] | None
    units: dict[str, str]


class Forecasts(NamedTuple):
    """Functions for the width after more observations, and for the data to decide overload."""

    width_after: Callable[[Mapping[str, int]], float]
    settling: Callable[[], Settling]


@dataclass(frozen=True, eq=False, kw_only=True)
class Description:
    """One result. Fields that `Result` also has mean the same here.

    Attributes
    ----------
    measure : Measure
        The measure whose units apply. For a difference, it is the one that is compared.
    heading : str
        What the interval is for, as at the start of a line.
    level, interval_name : str
        As in "95%" and "confidence interval".
    usual_interval : Interval or None
        The interval that counts simulation error only, if the method has one.
    family_interval : Interval or None
        The interval if the `uncertain_families` are right, where that is noticeably narrower.
    outputs : list of str
        The simulator's outputs, as far as they are known.
    comparison : list of str
        For a difference between two systems, sentences on which is which.
    others : list of Description
        The results for the other outputs that were asked for.
    sections, diagnostics : callable
        They give the printed summary, and the plots for an analyst by their captions.
    """

    measure: Measure
    heading: str
    is_difference: bool
    method: str
    estimate: float
    interval: Interval
    level: str
    interval_name: str
    usual_interval: Interval | None
    family_interval: Interval | None
    uncertain_families: Sequence[str]
    overload_probability: float
    overloaded_at_fit: bool
    inputs: Mapping[str, FittedInput]
    outputs: Sequence[str]
    variance_split: VarianceSplit | None
    contributions: Mapping[str, Contribution]
    forecasts: Forecasts | None
    warnings: Sequence[IUQWarning]
    notes: Sequence[IUQWarning]
    comparison: Sequence[str]
    others: Sequence["Description"]
    sections: Callable[[], list[Section]]
    diagnostics: Callable[[], Mapping[str, Drawing]]


class Standing(Enum):
    """A scenario's part in a decision. The value is its label in a table or a legend."""

    CHOICE = "Choice"
    INCONCLUSIVE = "Inconclusive"
    MEETS = "Meets it"
    FAILS = "Fails it"
    RULED_OUT = "Ruled out"
    NONE = ""


class Style(NamedTuple):
    """The measure's name in a sentence, and how to write a value, target, loss and error."""

    quantity: str
    value: Callable[[float], str] = number
    target: Callable[[float], str] = "{:,.12g}".format
    loss: Callable[[float], str] = lambda size: f"{float(f'{size:.2g}'):,g}"
    error: Callable[[float], str] = "{:.2f}".format


class Sentences(NamedTuple):
    """A comparison's paragraphs: its decision, what would make it surer, and what it rests on.

    The `overload` and the `caveats` bear on the decision, and the `notes` cannot change it.
    """

    decision: list[str]
    remedies: list[str]
    overload: list[str]
    caveats: list[str]
    notes: list[str]


class ScenarioChart(NamedTuple):
    """What the plot of a comparison shows.

    Attributes
    ----------
    figures : list
        Each scenario's estimate and interval.
    axis : str
        What follows the measure's name in the axis's label.
    line : tuple or None
        The place and the label of a reference line.
    shows_differences : bool
        Whether the figures are differences between scenarios.
    """

    figures: list[tuple[float, Interval]]
    axis: str
    caption: str
    line: tuple[float, str] | None = None
    shows_differences: bool = False


class ScenarioRow(NamedTuple):
    """One scenario's line in that plot. Its `chance` is empty if there is no goal."""

    name: str
    estimate: float
    interval: Interval
    standing: Standing
    chance: str


@dataclass(frozen=True, eq=False, kw_only=True)
class ComparisonDescription:
    """A comparison of scenarios. The lists have an entry for each scenario.

    Attributes
    ----------
    choice : int or None
        The position of the chosen scenario.
    chances : sequence of str
        As they are shown. Empty if there is no goal.
    shares : dict of float
        Each input's contribution to the uncertainty in the decision.
    closest : Description or None
        The result on which the closest open question turns.
    """

    names: Sequence[str]
    results: Sequence[Description]
    choice: int | None
    chances: Sequence[str]
    chance_heading: str
    standings: Sequence[Standing]
    chart: ScenarioChart
    shares: Mapping[str, float]
    closest: Description | None
    warnings: Sequence[IUQWarning]
    notes: Sequence[IUQWarning]
    sentences: Callable[[Style], Sentences]
    sections: Callable[[], list[Section]]

    def rows(self) -> list[ScenarioRow]:
        """The lines of the chart."""
        chances = self.chances or [""] * len(self.names)
        columns = zip(self.names, self.chart.figures, self.standings, chances, strict=True)
        return [ScenarioRow(name, *pair, standing, p) for name, pair, standing, p in columns]
