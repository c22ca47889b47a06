"""What more data would do to an interval, and which data to collect next."""

import heapq
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real

import pandas as pd
import torch
from scipy import optimize

from ..errors import InputError, unknown
from ..kriging.surface import Surface
from ..limits import MAX_OBSERVATIONS, whole_number
from ..report.description import Settling
from ..report.sentences import settling_overload
from ..report.text import Section, Summarised, number, percent, with_units
from ..results.boundary import Boundary
from ..results.family import FamilyUncertainty
from .experiment import Experiment
from .resample import BootstrapMoments
from .tails import Tails, endpoints, tails_for_sizes


@dataclass(frozen=True)
class Forecast:
    """An analysis as it would be after further observations that leave the fits unchanged.

    Each method takes those observations as `extra`, a number for each of some inputs.

    Attributes
    ----------
    surface : Surface
        The surface over the moments.
    boundary : Boundary or None
        Where overload begins, if any resample is overloaded.
    current_width : float
        The interval's width now.
    simulation_share : float
        The share of the interval's variance that comes from simulation.
    """

    experiment: Experiment
    surface: Surface
    boundary: Boundary | None
    current_width: float
    simulation_share: float
    family_uncertainty: FamilyUncertainty | None

    def sizes(self, extra: Mapping[str, int]) -> dict[str, int]:
        """The number of observations that each input would have."""
        return {name: fit.size + extra.get(name, 0) for name, fit in self.experiment.inputs.items()}

    def resamples(self, extra: Mapping[str, int]) -> BootstrapMoments:
        """The resamples, with each input's moments shrunk towards its fit as 1/√(sample size)."""
        experiment, sizes = self.experiment, self.sizes(extra)
        resamples, scale = experiment.main.resamples.thinned(), experiment.region.scale
        shrinkage = [
            math.sqrt(fit.size / sizes[name])
            for name, fit in experiment.inputs.items()
            for _ in fit.moments
        ]
        centre = scale.warp(experiment.main.fitted)
        departures = scale.warp(resamples.moments) - centre
        moments = scale.unwarp(centre + departures * centre.new_tensor(shrinkage))
        if self.boundary is None or not any(extra.values()):
            return replace(resamples, moments=moments)
        unstable = torch.from_numpy(self.boundary.beyond(moments)).to(moments.device)
        overload = resamples.overload
        typical = overload.bounds[resamples.unstable].median(0).values
        bounds = torch.where(resamples.unstable[:, None], overload.bounds, typical)
        overload = replace(overload, unstable=unstable, bounds=bounds)
        return BootstrapMoments(moments, unstable, resamples.schemes, overload)

    def width_after(self, extra: Mapping[str, int]) -> float:
        """The width that the reported interval would have after the `extra` observations."""
        width, noise = self.current_width, self.simulation_share
        before, after = self._width_from_data({}), self._width_from_data(extra)
        if not before > 0:
            return width
        if not math.isfinite(width + before):
            return after
        # More data do nothing about the part of the width that is simulation error.
        factor = math.sqrt((1 - noise) * (after / before) ** 2 + noise)
        if self.family_uncertainty is None:
            return width * factor
        return self.family_uncertainty.width_after(factor)

    def settles_overload(self, extra: Mapping[str, int]) -> bool:
        """Whether all but a tail of the resamples would agree on whether there is overload."""
        if self.boundary is None:
            return True
        resamples, tail = self.resamples(extra), min(self._tails(extra))
        unstable = resamples.unstable.double()
        chances = [float(unstable[rows].mean()) for rows in resamples.slices.values()]
        return max(chances) < tail or min(chances) > 1 - tail

    def overload_variances(self) -> dict[str, float]:
        """Each input's part in the uncertainty about overload; empty if there is none."""
        if self.boundary is None:
            return {}
        moments = self.experiment.main.resamples.thinned().moments
        points, normals = self.boundary.coordinates(moments), self.boundary.normals
        normals = normals / (points @ normals).std(0)
        chances = (self.boundary.scores(moments) > 0).mean(0)
        columns = zip(self.experiment.inputs, self.experiment.moment_columns, strict=True)
        return {
            name: float((points[:, own] @ normals[own]).var(0) @ (chances * (1 - chances)))
            for name, own in columns
        }

    def _width_from_data(self, extra: Mapping[str, int]) -> float:
        """The width without simulation error, from the surface at the shrunken resamples."""
        resamples = self.resamples(extra)
        ends = endpoints(resamples, self.surface.mean_at(resamples.moments), self._tails(extra))
        return float(ends.diff()) if ends.isfinite().all() else math.inf

    def _tails(self, extra: Mapping[str, int]) -> Tails:
        return tails_for_sizes(self.experiment, self.surface, list(self.sizes(extra).values()))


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
        In a comparison of scenarios, the scenario or the difference that the widths are for.
    to_settle_overload : dict of int or None
        By input, about how many more observations would keep overload from setting an end of the
        interval, if new data look like the old. It is None if that is so already, or if the fitted
        system is too near its capacity for any number to do.
    """

    observations: dict[str, int]
    current_width: float
    expected_width: float
    current_overload: float = 0.0
    expected_overload: float = 0.0
    to_settle_overload: dict[str, int] | None = None
    _overload_is_open: bool = False
    units: dict[str, str] = field(default_factory=dict)
    subject: str = ""

    def to_frame(self) -> pd.DataFrame:
        """A row for each input."""
        return pd.Series(self.observations, name="observations").rename_axis("input").to_frame()

    def sections(self) -> list[Section]:
        """The summary: the widths, any effect on overload, and a row for each input."""
        paragraphs = [self._widths()]
        if self.subject:
            lead = f"The decision turns most on the interval for {self.subject}."
            paragraphs = [f"{lead} {paragraphs[0]}"]
        if self.current_overload:
            then = percent(self.expected_overload) if self.expected_overload else "under 1%"
            paragraphs.append(
                f"The chance of overload is {percent(self.current_overload)} now, and should be "
                f"{then} after them if new data look like the old."
            )
            if self._overload_is_open:
                paragraphs.append(settling_overload(self._settling()))
        rows = [
            [name, with_units(n, self.units.get(name, "observations"))]
            for name, n in self.observations.items()
        ]
        return [Section("Data to collect next", paragraphs, [["Input", "Observations"], *rows])]

    def _settling(self) -> Settling:
        return Settling(self._overload_is_open, self.to_settle_overload, self.units)

    def _widths(self) -> str:
        now, then = number(self.current_width), number(self.expected_width)
        if math.isinf(self.expected_width):
            return "With these the interval should still lack an end, because of overload."
        if not math.isfinite(self.current_width):
            return f"With these the interval should have both ends, and a width of about {then}."
        return f"With these the interval's width should go from {now} to about {then}."


def plan(
    forecast: Forecast,
    variances: Mapping[str, float],
    total: float,
    costs: Mapping[str, float] | None,
) -> DataPlan:
    """Share `total` observations (or cost) among the inputs, to most reduce their `variances`."""
    total = whole_number("n", total, 1) if costs is None else total
    experiment, width = forecast.experiment, forecast.current_width
    if not math.isfinite(width) or not any(variances.values()):  # only overload matters
        variances = forecast.overload_variances() or variances
    extra = allocate(variances, forecast.sizes({}), total, costs)
    is_open = not forecast.settles_overload({})
    return DataPlan(
        extra,
        width,
        forecast.width_after(extra),
        current_overload=experiment.main.resamples.first_scheme().overload.chance,
        expected_overload=forecast.resamples(extra).first_scheme().overload.chance,
        to_settle_overload=_enough_to_settle(forecast, costs) if is_open else None,
        _overload_is_open=is_open,
        units={name: fit.units for name, fit in experiment.inputs.items()},
    )


def allocate(
    variances: Mapping[str, float],
    sizes: Mapping[str, int],
    total: float,
    costs: Mapping[str, float] | None,
) -> dict[str, int]:
    """The further observations n that minimise Σ V·m/(m + n), at a cost of at most `total`.

    V is each input's variance, and m its number of observations so far.
    """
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
    """The cheapest further data (within 2%) to rule overload in or out; None if too many."""
    variances = forecast.overload_variances()

    def spend(total: float) -> dict[str, int]:
        return allocate(variances, forecast.sizes({}), total, costs)

    prices = [1.0, *(costs or {}).values()]
    low, high = min(prices) / 2, MAX_OBSERVATIONS * max(prices)
    if not forecast.settles_overload(spend(high)):
        return None
    while high > 1.02 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if forecast.settles_overload(spend(middle)) else (middle, high)
    return spend(high)


def _require_positive(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number; got {value!r}.")
