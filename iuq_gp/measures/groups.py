"""Statistics of replications that are grouped by the inputs at which they ran."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..kriging.noise import PointStatistics, sum_by_point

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
        """Each group's mean of `n` values, and that mean's variance (NaN for a group of one)."""
        counts, means, variances = PointStatistics.of(values, self.index_of, self.k)
        return means, (variances / counts).masked_fill(counts < 2, math.nan)

    def smoothed(self, values: Tensor, variance: Tensor | None = None) -> Tensor:
        """For each of `n` values, the mean of its group after smoothing across the groups.

        `variance` is the variance of one value, if that is the same in every group.
        """
        statistics = PointStatistics.of(values, self.index_of, self.k)
        means = statistics.means
        if self.smooth is not None and statistics.variances.any():
            variances = statistics.steadied() if variance is None else variance
            means = self.smooth(means, variances / statistics.counts)
        return means[self.index_of]

    def sizes(self, counts: Tensor) -> Tensor:
        """Each replication's smoothed mean denominator, or the overall mean where that nears 0."""
        sizes = self.smoothed(counts)
        overall = counts.mean()
        return torch.where(sizes / overall > 1e-3, sizes, overall)

    def ratios(self, numerators: Tensor, denominators: Tensor) -> Tensor:
        """Each group's ratio of sums, or the overall ratio where its denominators sum to 0."""
        top, bottom = self.sums(numerators), self.sums(denominators)
        return torch.where(bottom != 0, top / bottom, top.sum() / bottom.sum())

    def smoothed_ratio(self, numerators: Tensor, denominators: Tensor, sizes: Tensor) -> Tensor:
        """Each replication's smoothed ratio of means, given the denominators' `sizes`."""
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
