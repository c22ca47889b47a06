"""Statistics of replications that are grouped by the inputs at which they ran."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..kriging.noise import PointStatistics, sum_by_point
from ..magnitude import magnitude_of

_GROUPS_AT_A_LIMIT = 3
_FEW_NONZERO = 10  # denominators; a group with fewer has too rough a ratio of its own


class Groups(NamedTuple):
    """The division of `n` replications among the `k` design points or resamples where they ran.

    Attributes
    ----------
    index_of : Tensor, n
        Each replication's group, from 0.
    smooth : callable, optional
        Given the `k` groups' estimates and their variances, it returns `k` smoothed estimates.
    """

    index_of: Tensor
    k: int
    smooth: Callable[[Tensor, Tensor], Tensor] | None = None

    def sums(self, values: Tensor) -> Tensor:
        """Sum `n × ...` values within each group, giving `k × ...`."""
        return sum_by_point(values, self.index_of, self.k)

    def means(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Each group's mean of `n` values, and its standard error (NaN for a group of one)."""
        magnitude = magnitude_of(values)
        counts, means, variances = PointStatistics.of(values / magnitude, self.index_of, self.k)
        errors = (variances / counts).sqrt().masked_fill(counts < 2, math.nan)
        return means * magnitude, errors * magnitude

    def extremes(self, lows: Tensor, highs: Tensor) -> tuple[Tensor, Tensor]:
        """Each group's least of `n` lows and greatest of `n` highs; ∞ and −∞ for an empty one."""
        infinite = lows.new_full((self.k,), math.inf)
        least = infinite.scatter_reduce(0, self.index_of, lows, "amin")
        return least, (-infinite).scatter_reduce(0, self.index_of, highs, "amax")

    def limits(
        self, lows: Tensor, highs: Tensor, otherwise: tuple[float, float]
    ) -> tuple[float, float]:
        """An output's lower and upper bounds, from `n` replications' least and greatest values.

        An observed extreme is a bound if several groups reach it, or half come within their noise
        of it. If not, other inputs may go further, and the bound in `otherwise` is returned.
        """
        lows, highs = self.extremes(lows, highs)
        lows, highs = lows[lows.isfinite()], highs[highs.isfinite()]
        if len(lows) < _GROUPS_AT_A_LIMIT:
            return otherwise
        noise = (highs - lows).mean()

        def limit(ends: Tensor, extreme: Tensor, default: float) -> float:
            gaps = (ends - extreme).abs()
            is_limit = (gaps == 0).sum() >= _GROUPS_AT_A_LIMIT or gaps.median() <= noise
            return float(extreme) if is_limit else default

        return limit(lows, lows.min(), otherwise[0]), limit(highs, highs.max(), otherwise[1])

    def smoothed(self, values: Tensor, variance: Tensor | None = None) -> Tensor:
        """For each of `n` values, the mean of its group after smoothing across the groups.

        `variance` is the variance of one value, if that is the same in every group.
        """
        magnitude = magnitude_of(values) if variance is None else 1.0
        statistics = PointStatistics.of(values / magnitude, self.index_of, self.k)
        means = statistics.means
        if self.smooth is not None and statistics.variances.any():
            variances = statistics.steadied() if variance is None else variance
            means = self.smooth(means, variances / statistics.counts)
        return means[self.index_of] * magnitude

    def sizes(self, counts: Tensor) -> Tensor:
        """Each replication's smoothed group mean of `counts`, or the overall mean if near 0."""
        sizes = self.smoothed(counts)
        overall = counts.mean()
        return torch.where(sizes / overall > 1e-3, sizes, overall)

    def ratios(self, numerators: Tensor, denominators: Tensor) -> Tensor:
        """Each group's ratio of sums, or the overall ratio where its denominators sum to 0."""
        top, bottom = self.sums(numerators), self.sums(denominators)
        return torch.where(bottom != 0, top / bottom, top.sum() / bottom.sum())

    def smoothed_ratio(self, numerators: Tensor, denominators: Tensor, sizes: Tensor) -> Tensor:
        """For each replication, its group's smoothed ratio. `sizes` are the mean denominators."""
        own = self.ratios(numerators, denominators)
        zero = self.sums((denominators == 0).to(numerators))
        nonzero = self.sums((denominators != 0).to(numerators))
        # Linearised about its own ratio, a group with mostly zero denominators would show no noise.
        sparse = (zero > 0) & (nonzero < _FEW_NONZERO)
        start = torch.where(sparse, own.median(), own)[self.index_of]
        return self.smoothed(start + (numerators - start * denominators) / sizes)

    def variance(self, values: Tensor) -> Tensor:
        """The variance of one value about its group's mean, pooled over the groups."""
        counts, _, variances = PointStatistics.of(values, self.index_of, self.k)
        return variances @ (counts - 1) / max(len(values) - self.k, 1)
