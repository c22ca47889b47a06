"""How a measure's numbers are written: with its unit, and only the digits that mean something."""

import math
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import median

from ..errors import InputError, IUQWarning, unknown, warn
from ..intervals import Interval
from ..measures.measure import Measure
from .description import Description, Names, Units
from .text import number

_SHARE = "share"


@dataclass(frozen=True)
class Notation:
    """How one quantity is written.

    Attributes
    ----------
    name : str
        Its name, as at the start of a line.
    share : bool
        Whether it is a fraction that is shown as a percentage.
    typical_error : float
        Among several results, the error that sets the digits of all.
    wording : str
        The user's own name for it, whose capitals must stay.
    """

    name: str
    unit: str = ""
    share: bool = False
    typical_error: float = math.nan
    wording: str = ""

    @property
    def factor(self) -> int:
        """The factor from a value to the number that is shown."""
        return 100 if self.share else 1

    @property
    def phrase(self) -> str:
        """The name with "the", for use inside a sentence."""
        return f"the {self.wording or self.name[0].lower() + self.name[1:]}"

    @property
    def axis(self) -> str:
        """The name with its unit, for the label of an axis."""
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def value(self, value: float, error: float = math.nan, *, unit: bool = True) -> str:
        """`value`, rounded to two digits of its `error`, or else to three digits of its own."""
        if not math.isfinite(value):
            return "unknown" if math.isnan(value) else "unlimited"
        digits = _digits(value * self.factor, error * self.factor, self.share)
        return self.labelled(digits, unit=unit)

    def labelled(self, digits: str, *, unit: bool = True) -> str:
        """A written number with its unit. Without `unit`, only a sign such as £ or % is added."""
        digits = digits.replace("-", "−")
        if self.unit == "%":
            return f"{digits}%"
        sign, _, rest = self.unit.partition(" ")
        if len(sign) != 1 or unicodedata.category(sign) != "Sc":
            return f"{digits} {self.unit}" if unit and self.unit else digits
        money = f"−{sign}{digits[1:]}" if digits.startswith("−") else sign + digits
        return f"{money} {rest}" if unit and rest else money

    def span(self, interval: Interval, error: float = math.nan) -> str:
        """An interval in words, as in "1.2 to 4.8 minutes" or "at least 1.2 minutes"."""
        low, high = interval
        error = interval.width / 2 if math.isnan(error) else error
        if math.isfinite(low) and math.isfinite(high):
            end = self.value(high, error)
            if self.value(low, error) == end:
                return end
            return f"{self.value(low, error, unit=False)} to {end}"
        if math.isfinite(low) or math.isfinite(high):
            side, limit = ("least", low) if math.isfinite(low) else ("most", high)
            return f"at {side} {self.value(limit, error)}"
        return "unlimited" if low == high else "any value"

    def gap(self, size: float) -> str:
        """Write a width, or another distance between two values, with its unit."""
        return self.of_differences().value(size, size)

    def exactly(self, limit: float) -> str:
        """Write a figure that the user gave, with all its digits and its unit."""
        return self.labelled(f"{limit * self.factor:,.12g}")

    def of_differences(self) -> "Notation":
        """The notation for one value minus another, in which percentages become points."""
        return replace(self, unit="points") if self.unit == "%" else self

    def among(self, results: Iterable[Description]) -> "Notation":
        """The notation that gives these results the same decimals, unless one is far off scale."""
        errors = [error for error in map(_error_of, results) if 0 < error < math.inf]
        return replace(self, typical_error=median(errors)) if errors else self

    def error(self, result: Description) -> float:
        """The size of error that a result's digits should show."""
        own, typical = _error_of(result), self.typical_error
        return typical if own / 20 < typical < 4 * own else own

    def estimate(self, result: Description) -> str:
        """Write a result's estimate, rounded to suit its error."""
        return self.value(result.estimate, self.error(result))

    def interval(self, result: Description) -> str:
        """Write a result's interval, rounded to suit its error."""
        return self.span(result.interval, self.error(result))

    def usual(self, result: Description) -> str:
        """Write the interval for simulation error only, with more digits if it is narrow."""
        if (usual := result.usual_interval) is None:
            return "none"
        error = self.error(result)
        return self.span(usual, error if 3 * usual.width > error else error / 10)


def _error_of(result: Description) -> float:
    """The size of the error in an estimate: about the shorter arm of its interval."""
    interval = result.interval
    arms = [arm for end in interval if 0 < (arm := abs(end - result.estimate)) < math.inf]
    return max(min(arms), max(arms) / 20) if arms else interval.width


def _digits(value: float, error: float, percentage: bool = False) -> str:
    if not value:
        return "0"
    size = error if 0 < error < math.inf else abs(value) / 10
    places = 1 - math.floor(math.log10(size))
    # Rounding must not turn a small value into none, or nearly all into all.
    for distance in (abs(value), abs(100 - value) if percentage else 0):
        if 0 < distance < 0.5 * 10.0**-places:
            places = -math.floor(math.log10(distance))
    if places > 7 or abs(value) >= 1e13:
        return number(value, 10 * size)
    # Whole numbers keep three digits, since 120 for 117 would pass for an exact figure.
    places = max(places, min(2 - math.floor(math.log10(abs(value))), 0))
    return f"{round(value, places):,.{max(places, 0)}f}"


class Notations:
    """Gives each measure and input its `Notation`, from the user's `units` and `names`."""

    def __init__(self, units: Units, names: Names, results: Sequence[Description]) -> None:
        first = results[0]
        self._called = _by_measure(names, [first, *first.others])
        if isinstance(units, str):
            measure = first.measure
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
            finding = f"The unit for {name!r} was left out of the report."
            remedy = str(unknown("name", name, known))
            warn(IUQWarning(finding, code="unused-unit", subject=str(name), remedy=remedy))

    def of(self, result: Description) -> Notation:
        """The notation for a result's measure."""
        notation = self._of(result.measure, result.heading)
        if name := self._called.get(result.measure.label):
            heading = name[0].upper() + name[1:] if name.split()[0].islower() else name
            notation = replace(notation, name=heading, wording=name)
        return notation.of_differences() if result.is_difference else notation

    def of_input(self, name: str, part: str | None = None) -> Notation:
        """The notation for an input, or for one of its columns."""
        return self._named(part or name, f"{name}.{part}" if part else name)

    def _named(self, name: str, *keys: str) -> Notation:
        unit = next((self._units[key] for key in keys if key in self._units), "")
        return Notation(name, "%", share=True) if unit == _SHARE else Notation(name, unit)

    def _of(self, measure: Measure, heading: str) -> Notation:
        outputs = [self._named(name, name) for name in measure.outputs]
        if measure.is_share():
            for limit in measure.focus.limits:  # it ends the heading, and has the output's unit
                heading = heading.removesuffix(f"{limit:.12g}") + outputs[0].exactly(limit)
            return Notation(heading, "%", share=True)
        unit = measure.unit_from([output.unit or output.name for output in outputs])
        if unit is None or measure.label in self._units:
            return self._named(heading, measure.label, *measure.outputs)
        return Notation(heading, unit)


def _by_measure(names: Names, results: list[Description]) -> dict[str, str]:
    names = [] if names is None else [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"names must be text, or a list of text in the outputs' order; got {names!r:.80}."
        )
    for name in names[len(results) :]:
        finding = f"The name {name!r} was left out of the report: it has no output."
        warn(IUQWarning(finding, code="unused-name", remedy="Give one name for each output."))
    return {one.measure.label: name.strip() for one, name in zip(results, names, strict=False)}


def _names(result: Description) -> Iterable[str]:
    """Every name that a unit can be given for."""
    yield from result.outputs
    for each in (result, *result.others):
        yield from (*each.measure.outputs, each.measure.label)
    for name, fit in result.inputs.items():
        yield name
        yield from (f"{name}.{sketch.part}" for sketch in fit.sketches if sketch.part)
