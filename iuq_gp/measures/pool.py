"""Order statistics of each group's values, pooled over its replications.

A *pile* is a value that many individuals share, such as a wait of 0. The *sparsity* is the slope of
the quantile function, 1 / density. A *bandwidth* is a half-width in probability.
"""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from .groups import Groups
from .measure import counts_of, require_individuals
from .tallies import Tallies

_BISECTIONS = 48
_TIE_TOLERANCE = 2.0**-44  # of the largest value; a little more than the bisection's own error
_BAND = 4.0  # the half-width, in standard errors, of the confidence band for a quantile
_FEW_BEYOND = 5  # with more values beyond a quantile, the bandwidth narrows
_PILE_SHARE = 0.02  # a value that recurs in more than this share of all values is a pile
_SAMPLED_FOR_PILES = 20_000


def as_tallies(column: Tensor | Tallies) -> Tallies:
    """An output's column as tallies, with a plain output taken as tallies of one value each."""
    return Tallies.of(column[:, None]) if isinstance(column, Tensor) else column


def bisect(enough: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, n: int) -> Tensor:
    """The least values from `low` to `high` for which `enough` holds, after `n` bisections."""
    high = torch.where(enough(low), low, high)
    for _ in range(n):
        middle = (low + high) / 2
        passed = enough(middle)
        low, high = torch.where(passed, low, middle), torch.where(passed, middle, high)
    return high


class Pool:
    """One output's values, pooled within each of `k` groups of `n` replications in all.

    Attributes
    ----------
    counts, totals : Tensor, n and k
        The number of values in each replication, and in each group.
    least, most, step : float
        The extremes of all values, and the spacing of which they are all multiples, or else 0.
    """

    def __init__(self, column: Tensor | Tallies, name: str, groups: Groups) -> None:
        self.tallies, self._groups = as_tallies(column), groups
        self.counts = counts_of(column)
        require_individuals(self.counts, name)
        self.totals = groups.sums(self.counts)
        self._lows, self._highs = self.tallies.extremes()
        self.least, self.most = float(self._lows.min()), float(self._highs.max())
        self.step = self.tallies.step()
        self._ends = groups.extremes(self._lows, self._highs)

    def varies(self) -> bool:
        """Whether any group holds two different values."""
        return bool((self._ends[0] < self._ends[1]).any())

    def outer_piles(self) -> tuple[float, float]:
        """The least and the greatest value if they recur, as limits do; otherwise −∞ and ∞."""
        floor = self.least if (self._lows == self.least).sum() > 2 else -math.inf
        ceiling = self.most if (self._highs == self.most).sum() > 2 else math.inf
        return floor, ceiling

    def limits(self) -> tuple[float, float]:
        """The least and the greatest value that a quantile may take at any inputs."""
        floor, ceiling = self.outer_piles()
        if self.least >= 0:
            floor = max(floor, 0)
        return self._groups.limits(self._lows, self._highs, (floor, ceiling))

    def clamped(self, limits: Tensor) -> Tensor:
        """Clamp `limits` to the range of the values, widened by half a step."""
        return limits.clamp(self.least - self.step / 2, self.most + self.step / 2)

    def stopped_at_piles(self, limits: Tensor, targets: Tensor) -> Tensor:
        """Move each value in `limits` to its target, stopping at the first pile on the way."""
        for pile in self._inner_piles:
            targets = torch.where((limits - pile).sign() * (targets - pile) < 0, pile, targets)
        return targets

    @cached_property
    def _inner_piles(self) -> Tensor:
        kept = [block.values.flatten() for block in self.tallies.blocks]
        stride = 1 + 2 * (sum(map(len, kept)) // _SAMPLED_FOR_PILES)
        seen = torch.cat([values[::stride] for values in kept])
        values, times = seen[seen.isfinite()].unique(return_counts=True)
        common = (times > _PILE_SHARE * times.sum()) & (times > 2) & (self.step == 0)
        piles: Tensor = values[common & (values > self.least) & (values < self.most)]
        return piles

    def rank_range(self, limits: Tensor) -> Tensor:
        """Each replication's counts of values < and ≤ its entry in `limits`: `n × 2`."""
        slack = self.step / 2 or _TIE_TOLERANCE * max(self.most, -self.least)
        return self.tallies.at_most(limits[:, None] + limits.new_tensor([-slack, slack]))

    def below(self, limits: Tensor) -> Tensor:
        """Count the values ≤ each of `n × r` limits, as if each were spread over one `step`."""
        if not self.step:
            return self.tallies.at_most(limits)
        edges = ((limits / self.step).round() - 0.5) * self.step
        under, over = (self.tallies.at_most(edges + shift) for shift in (0, self.step))
        return under.lerp(over, (limits - edges) / self.step)

    def deficits(self, limits: Tensor, p: float) -> Tensor:
        """For each replication, `p` times its number of values, minus the number below its limit.

        Values tied with the limit count as far as their group needs them to make up `p`. At the
        least value they all count, and at the greatest none do, so that a Newton step from there
        points outwards if the quantile lies in that pile.
        """
        if self.step:
            return p * self.counts - self.below(limits[:, None])[:, 0]
        groups = self._groups
        ties = self.rank_range(limits)
        under, up_to = groups.sums(ties).T
        part = ((p * self.totals - under) / (up_to - under)).nan_to_num(0).clamp(0, 1)
        part = part[groups.index_of].masked_fill(limits <= self.least, 1)
        return p * self.counts - ties[:, 0].lerp(
            ties[:, 1], part.masked_fill(limits >= self.most, 0)
        )

    def window(self, limits: Tensor, sparsity: Tensor, bandwidth: float) -> tuple[Tensor, Tensor]:
        """The observed and expected counts within `bandwidth` of each replication's limit."""
        half = (sparsity * bandwidth).clamp_min(self.step / 2)
        ends = self.clamped(torch.stack([limits - half, limits + half], dim=1))
        below = self.below(ends)
        if not self.step:  # leave out a pile at the top, as one at the bottom already is
            below[:, 1] = torch.where(
                ends[:, 1] < self.most, below[:, 1], self.rank_range(ends[:, 1])[:, 0]
            )
        return below.diff()[:, 0].clamp_min(0), ends.diff()[:, 0] / sparsity * self.counts

    def within_confidence_band(self, limits: Tensor, p: float, noise: Tensor) -> Tensor:
        """Clamp `n` guesses at the `p` quantile to their groups' confidence intervals for it.

        `noise` is the variance of one replication's share of values below the quantile.
        """
        groups = self._groups
        n = self.totals[:, None]
        # The band is on the arcsine scale, for the equivalent number of independent values.
        independent = (groups.sums(torch.ones_like(limits)) * p * (1 - p) / noise)[:, None]
        band = limits.new_tensor([-_BAND, _BAND]) / 2 / independent.minimum(n).sqrt()
        shares = (math.asin(p**0.5) + band).clamp(0, math.pi / 2).sin() ** 2
        ranks = (shares * n).floor() + limits.new_tensor([0, 2])
        limits = self.clamped(limits)
        under, up_to = groups.sums(self.rank_range(limits)).T
        wrong = (up_to < ranks[:, 0]) | (under >= ranks[:, 1])
        if not wrong.any():
            return limits
        low, high = self._ranked(ranks)[groups.index_of].T
        return torch.where(wrong[groups.index_of], limits.clamp(low, high), limits)

    def quantiles(self, p: float) -> tuple[Tensor, Tensor]:
        """Each group's own sample quantile at `p`, and its sparsity there."""
        n = self.totals[:, None]
        tail = min(p, 1 - p)
        bandwidth = tail / 2 * (_FEW_BEYOND / (tail * n)).clamp_max(1) ** 0.2
        rank = (p * (n + 1)).clamp_min(1).minimum(n)
        low = (rank - (bandwidth * n).clamp_min(1)).floor().clamp_min(1)
        high = (rank + (bandwidth * n).clamp_min(1)).ceil().minimum(n)
        ranks = [rank.round()] * 2 if self.step else [rank.floor(), rank.ceil()]
        lower, upper, first, last = self._ranked(torch.cat([*ranks, low, high], 1)).T
        values = lower.lerp(upper, rank.frac()[:, 0])
        seen = self.totals > 0
        apart = (high - low)[:, 0].clamp_min(1)
        # This divisor makes the sparsity's square unbiased, which is what a variance needs.
        sparsity = (last - first) * (self.totals + 1) / (apart * (apart + 1)).sqrt()
        values, sparsity = (torch.where(seen, x, x[seen].median()) for x in (values, sparsity))
        return values, sparsity

    def _ranked(self, ranks: Tensor) -> Tensor:
        """Each group's order statistics at these `k × r` ranks, counted from 1."""
        groups, own = self._groups, self._groups.index_of

        def enough(limits: Tensor) -> Tensor:
            return groups.sums(self.tallies.at_most(limits[own])) >= ranks

        low, high = (x.clamp(self.least, self.most)[:, None].expand_as(ranks) for x in self._ends)
        found = bisect(enough, low, high, _BISECTIONS)
        # Bisection ends just above a value, and equal values must come out equal.
        nearest = self.tallies.last_at_most(found[own])
        nearest = low.scatter_reduce(0, own[:, None].expand_as(nearest), nearest, "amax")
        return torch.where(enough(nearest), nearest, found)
