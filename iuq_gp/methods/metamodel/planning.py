"""Which data to collect next."""

import heapq
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real

import pandas as pd
from scipy import optimize

from ...errors import InputError, unknown
from ...kriging.surface import Surface
from ...results.summary import Section, as_html, as_text, number
from .experiment import Experiment
from .intervals import endpoints, tails_for_sizes


@dataclass(frozen=True, repr=False)
class DataPlan:
    """Further observations to collect, and the interval's width now and after them.

    Attributes
    ----------
    observations : dict of int
        By input.
    current_width, expected_width : float
    """

    observations: dict[str, int]
    current_width: float
    expected_width: float

    def to_frame(self) -> pd.DataFrame:
        """A row for each input."""
        return pd.Series(self.observations, name="observations").rename_axis("input").to_frame()

    def _sections(self) -> list[Section]:
        rows = [[name, f"{count:,}"] for name, count in self.observations.items()]
        forecast = (
            f"With these the interval's width should go from {number(self.current_width)} to "
            f"about {number(self.expected_width)}."
        )
        return [Section("Data to collect next", [forecast], [["Input", "Observations"], *rows])]

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())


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


def data_width(experiment: Experiment, surface: Surface, extra: Mapping[str, int]) -> float:
    """The width that the data alone would give after `extra` observations.

    Each input's resamples close in on its fit as 1/√size, and go through the surface again, so
    the forecast follows a response that is far from linear.
    """
    cloud, scale = experiment.cloud.thinned(), experiment.design.scale
    sizes = {name: fit.size + extra.get(name, 0) for name, fit in experiment.inputs.items()}
    shrinkage = [
        math.sqrt(fit.size / sizes[name])
        for name, fit in experiment.inputs.items()
        for _ in fit.moments
    ]
    centre = scale.warp(experiment.fitted)
    moments = scale.unwarp(
        centre + (scale.warp(cloud.moments) - centre) * centre.new_tensor(shrinkage)
    )
    tails = tails_for_sizes(experiment, surface, list(sizes.values()))
    low, high = endpoints(replace(cloud, moments=moments), surface(moments), tails).tolist()
    return float(high - low) if math.isfinite(high) else math.inf


def _require_positive(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number; got {value!r}.")
