"""Which data to collect next."""

import heapq
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real

import pandas as pd
from scipy import optimize

from ..errors import InputError, unknown
from ..limits import MAX_OBSERVATIONS, whole_number
from ..report.text import Section, Summarised, number, percent, with_units
from .forecast import Forecast


@dataclass(frozen=True, repr=False)
class DataPlan(Summarised):
    """Further observations to collect, and the interval's width now and after them.

    Attributes
    ----------
    observations : dict of int
        By input.
    units : dict of str
        What those count: the unit that is resampled, such as days, rows or groups.
    current_width, expected_width : float
    current_overload, expected_overload : float
        The chance that the system is overloaded.
    subject : str
        In a comparison of scenarios, the one or the difference that the widths are for.
    to_settle_overload : dict of int or None
        By input, about how many more observations would leave too little doubt about overload
        to reach an end of the interval, if the fits stay as they are. None if there is no such
        doubt now, or if the fitted system is too near its capacity for any number to do.
    """

    observations: dict[str, int]
    current_width: float
    expected_width: float
    current_overload: float = 0.0
    expected_overload: float = 0.0
    to_settle_overload: dict[str, int] | None = None
    _in_doubt: bool = False
    units: dict[str, str] = field(default_factory=dict)
    subject: str = ""

    def to_frame(self) -> pd.DataFrame:
        """A row for each input."""
        return pd.Series(self.observations, name="observations").rename_axis("input").to_frame()

    def sections(self) -> list[Section]:
        rows = [[name, self._counted(name, n)] for name, n in self.observations.items()]
        lead = [f"The decision turns most on the interval for {self.subject}."] * bool(self.subject)
        paragraphs = [" ".join([*lead, self._widths()]), *self._overload()]
        return [Section("Data to collect next", paragraphs, [["Input", "Observations"], *rows])]

    def _counted(self, name: str, count: int) -> str:
        return with_units(count, self.units.get(name, "observations"))

    def _widths(self) -> str:
        now, then = number(self.current_width), number(self.expected_width)
        if math.isinf(self.expected_width):
            return "With these the interval should still lack an end, because of overload."
        if not math.isfinite(self.current_width):
            return f"With these the interval should have both ends, and a width of about {then}."
        return f"With these the interval's width should go from {now} to about {then}."

    def _overload(self) -> list[str]:
        if not self.current_overload:
            return []
        then = percent(self.expected_overload) if self.expected_overload else "under 1%"
        lines = [
            f"The chance of overload is {percent(self.current_overload)} now, and should be "
            f"{then} after them if the fits stay as they are."
        ]
        if needed := self.to_settle_overload:
            each = ", ".join(
                f"{self._counted(name, n)} of {name}" for name, n in needed.items() if n
            )
            total = sum(needed.values())
            lines.append(f"About {total:,} more observations than now would settle it: {each}.")
        elif self._in_doubt:
            lines.append("The fitted system is too near its capacity for more data to settle it.")
        return lines


def plan(
    forecast: Forecast,
    variances: Mapping[str, float],
    total: float,
    costs: Mapping[str, float] | None,
) -> DataPlan:
    """Spend `total` so as to reduce these variances, which fall as one over the observations."""
    total = whole_number("n", total, 1) if costs is None else total
    experiment, width = forecast.experiment, forecast.now.width
    if not math.isfinite(width) or not any(variances.values()):  # only overload matters
        variances = forecast.overload_variances() or variances
    extra = allocate(variances, forecast.sizes({}), total, costs)
    in_doubt = not forecast.settles({})
    return DataPlan(
        extra,
        width,
        forecast.width_after(extra),
        current_overload=experiment.cloud.first(1).overload.chance,
        expected_overload=forecast.cloud(extra).first(1).overload.chance,
        to_settle_overload=_enough_to_settle(forecast, costs) if in_doubt else None,
        _in_doubt=in_doubt,
        units={name: fit.units for name, fit in experiment.inputs.items()},
    )


def allocate(
    variances: Mapping[str, float],
    sizes: Mapping[str, int],
    total: float,
    costs: Mapping[str, float] | None,
) -> dict[str, int]:
    """The extra observations n that minimise Σ V·m/(m + n) at a cost of at most `total`."""
    prices = dict.fromkeys(sizes, 1.0) | dict(costs or {})
    for name, price in prices.items():
        if name not in sizes:
            raise unknown("input", name, sizes)
        _require_positive(f"The cost of {name!r}", price)
    _require_positive("n", total)
    # At the optimum, the size of every input that grows is proportional to its weight.
    weights = {name: math.sqrt(variances[name] * sizes[name] / prices[name]) for name in sizes}
    weights = {name: weight / max(weights.values()) for name, weight in weights.items() if weight}
    extra = dict.fromkeys(sizes, 0)
    if not weights:
        return extra

    def overspend(level: float) -> float:
        return sum(prices[i] * max(level * w - sizes[i], 0) for i, w in weights.items()) - total

    level = optimize.brentq(overspend, 0, 2 * (max(sizes.values()) + total / min(prices.values())))
    extra |= {name: int(max(level * weight - sizes[name], 0)) for name, weight in weights.items()}
    left = total - sum(prices[name] * count for name, count in extra.items())

    def loss(name: str) -> tuple[float, str]:
        size = sizes[name] + extra[name]
        return -(weights[name] ** 2) / (size * (size + 1)), name

    queue = sorted(map(loss, weights))
    while queue:  # spend what rounding down left over
        _, name = heapq.heappop(queue)
        if prices[name] <= left + 1e-9:
            extra[name], left = extra[name] + 1, left - prices[name]
            heapq.heappush(queue, loss(name))
    return extra


def _enough_to_settle(
    forecast: Forecast, costs: Mapping[str, float] | None
) -> dict[str, int] | None:
    """The cheapest observations that settle overload, to within 2%; None if too many."""
    variances = forecast.overload_variances()

    def spend(total: float) -> dict[str, int]:
        return allocate(variances, forecast.sizes({}), total, costs)

    prices = [1.0, *(costs or {}).values()]
    low, high = min(prices) / 2, MAX_OBSERVATIONS * max(prices)
    if not forecast.settles(spend(high)):
        return None
    while high > 1.02 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if forecast.settles(spend(middle)) else (middle, high)
    return spend(high)


def _require_positive(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number; got {value!r}.")
