"""How a measure's numbers are written: with its unit, and only the digits that mean something."""

import math
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import singledispatchmethod
from statistics import median

from ..decisions.gap import Gap
from ..errors import InputError, IUQWarning, unknown, warn
from ..intervals import Interval
from ..measures.measure import Mean, Measure, Ratio, Share
from ..results.result import Names, Result, Units
from .text import number

_SHARE = "share"


@dataclass(frozen=True)
class Notation:
    """A quantity's `name`, as at the start of a line, and its unit. A `share` is in hundredths."""

    name: str
    unit: str = ""
    share: bool = False
    typical_doubt: float = math.nan
    wording: str = ""  # the user's own name, whose capitals must stay

    @property
    def factor(self) -> int:
        """From a value to the number that is shown."""
        return 100 if self.share else 1

    @property
    def phrase(self) -> str:
        """The name, inside a sentence."""
        return f"the {self.wording or self.name[0].lower() + self.name[1:]}"

    @property
    def axis(self) -> str:
        """The name with its unit."""
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def value(self, value: float, doubt: float = math.nan, *, unit: bool = True) -> str:
        """`value` to two digits of its `doubt`, or else to three of its own."""
        if not math.isfinite(value):
            return "unknown" if math.isnan(value) else "unlimited"
        digits = _digits(value * self.factor, doubt * self.factor, self.share)
        return self.labelled(digits, unit=unit)

    def labelled(self, digits: str, *, unit: bool = True) -> str:
        """A number that is already written. Only a sign such as £ or % stays without `unit`."""
        digits = digits.replace("-", "−")
        if self.unit == "%":
            return f"{digits}%"
        sign, _, rest = self.unit.partition(" ")
        if len(sign) != 1 or unicodedata.category(sign) != "Sc":
            return f"{digits} {self.unit}" if unit and self.unit else digits
        money = f"−{sign}{digits[1:]}" if digits.startswith("−") else sign + digits
        return f"{money} {rest}" if unit and rest else money

    def span(self, interval: Interval, doubt: float = math.nan) -> str:
        """As in "1.2 to 4.8 minutes", or "at least 1.2 minutes"."""
        low, high = interval
        doubt = interval.width / 2 if math.isnan(doubt) else doubt
        if math.isfinite(low) and math.isfinite(high):
            start = f"{self.value(low, doubt, unit=False)} to "
            return start * (self.value(low, doubt) != (end := self.value(high, doubt))) + end
        if math.isfinite(low) or math.isfinite(high):
            side, limit = ("least", low) if math.isfinite(low) else ("most", high)
            return f"at {side} {self.value(limit, doubt)}"
        return "unlimited" if low == high else "any value"

    def gap(self, size: float) -> str:
        """A width, or another distance between two values."""
        return self.of_differences().value(size, size)

    def exactly(self, limit: float) -> str:
        """A figure that the user gave."""
        return self.labelled(f"{limit * self.factor:,.12g}")

    def of_differences(self) -> "Notation":
        """For one value minus another."""
        return replace(self, unit="points") if self.unit == "%" else self

    def among(self, results: Iterable[Result]) -> "Notation":
        """With one number of decimals for these results, unless one is on another scale."""
        doubts = [doubt for doubt in map(_doubt_of, results) if 0 < doubt < math.inf]
        return replace(self, typical_doubt=median(doubts)) if doubts else self

    def doubt(self, result: Result) -> float:
        """The size of error that a result's digits should show."""
        own, typical = _doubt_of(result), self.typical_doubt
        return typical if own / 20 < typical < 4 * own else own

    def estimate(self, result: Result) -> str:
        """That of a result."""
        return self.value(result.estimate, self.doubt(result))

    def interval(self, result: Result) -> str:
        """That of a result."""
        return self.span(result.confidence_interval, self.doubt(result))

    def usual(self, result: Result) -> str:
        """The usual interval, with the digits of the result's own if those tell its ends apart."""
        if (usual := result._usual_interval) is None:
            return "none"
        doubt = self.doubt(result)
        return self.span(usual, doubt if 3 * usual.width > doubt else doubt / 10)


def _doubt_of(result: Result) -> float:
    """The size of the error in an estimate: about the shorter arm of its interval."""
    interval = result.confidence_interval
    arms = [arm for end in interval if 0 < (arm := abs(end - result.estimate)) < math.inf]
    return max(min(arms), max(arms) / 20) if arms else interval.width


def _digits(value: float, doubt: float, percentage: bool = False) -> str:
    if not value:
        return "0"
    size = doubt if 0 < doubt < math.inf else abs(value) / 10
    places = 1 - math.floor(math.log10(size))
    # Rounding must not turn a small value into none, or nearly all into all.
    for distance in (abs(value), abs(100 - value) * percentage):
        if 0 < distance < 0.5 * 10.0**-places:
            places = -math.floor(math.log10(distance))
    if places > 7 or abs(value) >= 1e13:
        return number(value, 10 * size)
    # Whole numbers keep three digits, since 120 for 117 would pass for an exact figure.
    places = max(places, min(2 - math.floor(math.log10(abs(value))), 0))
    return f"{round(value, places):,.{max(places, 0)}f}"


class Notations:
    """The user's `units` and `names` for `results`, of which the first is the main one."""

    def __init__(self, units: Units, names: Names, results: Iterable[Result]) -> None:
        first, *_ = results = list(results)
        self._called = _by_measure(names, [first, *first._others])
        if isinstance(units, str):
            measure = _compared(first.measure)
            name = measure.outputs[0] if len(measure.outputs) == 1 else measure.label
            units = {} if measure.is_share() and units in ("%", _SHARE) else {name: units}
        units = {} if units is None else units
        if not isinstance(units, Mapping) or not all(isinstance(u, str) for u in units.values()):
            raise InputError(
                "units must be text, or a dict of text such as {'wait': 'minutes'}; got "
                f"{units!r:.80}."
            )
        self._units = {k.label if isinstance(k, Measure) else k: u for k, u in units.items()}
        known = dict.fromkeys(name for result in results for name in _names(result))
        for name in [name for name in self._units if name not in known]:
            # A warning, since the command line would otherwise lose a finished run's report.
            warn(IUQWarning(f"A unit was left out of the report. {unknown('name', name, known)}"))

    def of(self, result: Result) -> Notation:
        """For the measure of a result."""
        notation = self._of(_compared(result.measure), result._quantity)
        if name := self._called.get(result.measure.label):
            heading = name[0].upper() + name[1:] if name.split()[0].islower() else name
            notation = replace(notation, name=heading, wording=name)
        is_difference = result.systems_compared and isinstance(result.measure, Mean)
        return notation.of_differences() if is_difference else notation

    def of_input(self, name: str, part: str | None = None) -> Notation:
        """For an input, or for one of its columns."""
        return self._named(part or name, f"{name}.{part}" if part else name)

    def _named(self, name: str, *keys: str) -> Notation:
        unit = next((self._units[key] for key in keys if key in self._units), "")
        return Notation(name, "%", share=True) if unit == _SHARE else Notation(name, unit)

    @singledispatchmethod
    def _of(self, measure: Measure, name: str) -> Notation:
        return self._named(name, measure.label, *measure.outputs)

    @_of.register
    def _(self, measure: Share, name: str) -> Notation:
        output, (start, _, limit) = self._named(name, measure.name), name.rpartition(" ")
        return Notation(f"{start} {output.exactly(float(limit))}", "%", share=True)

    @_of.register
    def _(self, measure: Ratio, name: str) -> Notation:
        if measure.label in self._units:
            return self._named(name, measure.label)
        above, below = (self._named(output, output) for output in measure.outputs)
        return Notation(name, f"{above.unit or above.name} per {below.unit or below.name}")


def _by_measure(names: Names, results: list[Result]) -> dict[str, str]:
    names = [] if names is None else [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"names must be text, or a list of text in the outputs' order; got {names!r:.80}."
        )
    for name in names[len(results) :]:
        warn(IUQWarning(f"The name {name!r} was left out of the report: it has no output."))
    return {one.measure.label: name.strip() for one, name in zip(results, names, strict=False)}


def _compared(measure: Measure) -> Measure:
    return measure.of if isinstance(measure, Gap) else measure


def _names(result: Result) -> Iterable[str]:
    """All that a unit can belong to."""
    yield from result._outputs
    for measure in map(_compared, result.measures):
        yield from (*measure.outputs, measure.label)
    for name, fit in result.inputs.items():
        yield name
        yield from (f"{name}.{sketch.part}" for sketch in fit.sketches if sketch.part)
