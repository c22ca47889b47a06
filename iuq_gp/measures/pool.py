"""The order statistics of groups of replications."""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from .measure import Groups, counts_of, require_individuals
from .tallies import Tallies

_BISECTIONS = 48
_SAME = 2.0**-44  # of the range: what bisection leaves in doubt, with room to spare
_BAND = 4.0  # standard errors
_FEW_BEYOND = 5  # with more values beyond a quantile, its slope is measured closer to it
_PILE, _LOOKED_AT = 0.02, 20_000  # a share of the values, and a number of them


def as_tallies(column: Tensor | Tallies) -> Tallies:
    """A plain output counts as a tally of one value."""
    return Tallies.of(column[:, None]) if isinstance(column, Tensor) else column


def least_with(enough: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, n: int) -> Tensor:
    """The least values from `low` to `high` that are `enough`, after `n` bisections."""
    high = torch.where(enough(low), low, high)
    for _ in range(n):
        middle = (low + high) / 2
        passed = enough(middle)
        low, high = torch.where(passed, low, middle), torch.where(passed, middle, high)
    return high


class Pool:
    """The values of each of `k` groups of `n` replications together.

    Attributes
    ----------
    counts : Tensor, n
    totals : Tensor, k
        The number of values in each group.
    least, most, step : float
        The extremes, and the spacing if all values are multiples of one.
    """

    def __init__(self, column: Tensor | Tallies, name: str, groups: Groups) -> None:
        self.tallies, self._groups = as_tallies(column), groups
        self.counts = counts_of(column)
        require_individuals(self.counts, name)
        self.totals, (self._lows, self._highs) = groups.sums(self.counts), self.tallies.extremes()
        self.least, self.most = float(self._lows.min()), float(self._highs.max())
        self.step = self.tallies.step()
        self._ends = [
            self.totals.scatter_reduce(0, groups.index_of, ends, how, include_self=False)
            for ends, how in ((self._lows, "amin"), (self._highs, "amax"))
        ]

    def varies(self) -> bool:
        """Whether any group holds two different values."""
        return bool((self._ends[0] < self._ends[1]).any())

    def piles(self) -> tuple[float, float]:
        """The least and the greatest value, each if it recurs as a limit would; else infinite."""
        recurs = (self._lows == self.least).sum() > 2, (self._highs == self.most).sum() > 2
        return self.least if recurs[0] else -math.inf, self.most if recurs[1] else math.inf

    def within(self, limits: Tensor) -> Tensor:
        """Limits moved into the range of the values."""
        return limits.clamp(self.least - self.step / 2, self.most + self.step / 2)

    def moved(self, limits: Tensor, targets: Tensor) -> Tensor:
        """Limits taken towards their targets, as far as the first value that many share."""
        for pile in self._inner_piles:
            targets = torch.where((limits - pile) * (targets - pile) < 0, pile, targets)
        return targets

    @cached_property
    def _inner_piles(self) -> Tensor:
        kept = [block.values.flatten() for block in self.tallies.blocks]
        stride = 1 + 2 * (sum(map(len, kept)) // _LOOKED_AT)
        seen = torch.cat([values[::stride] for values in kept])
        values, times = seen[seen.isfinite()].unique(return_counts=True)
        common = (times > _PILE * times.sum()) & (times > 2) & (self.step == 0)
        piles: Tensor = values[common & (values > self.least) & (values < self.most)]
        return piles

    def ties(self, limits: Tensor) -> Tensor:
        """How many of each replication's values are under its limit, and at most it: `n × 2`."""
        slack = self.step / 2 or _SAME * max(self.most, -self.least)
        return self.tallies.at_most(limits[:, None] + limits.new_tensor([-slack, slack]))

    def below(self, limits: Tensor) -> Tensor:
        """How many are at most each of `n × r` limits, with each value spread over its `step`."""
        if not self.step:
            return self.tallies.at_most(limits)
        edges = ((limits / self.step).round() - 0.5) * self.step
        under, over = (self.tallies.at_most(edges + shift) for shift in (0, self.step))
        return under.lerp(over, (limits - edges) / self.step)

    def gaps(self, limits: Tensor, p: float) -> Tensor:
        """How many more of each replication's values should lie below its limit, for a share `p`.

        Ties count as far as a group needs them. At the least or greatest value they count so that
        a step from there points outwards if the quantile stays there.
        """
        if self.step:
            return p * self.counts - self.below(limits[:, None])[:, 0]
        groups, ties = self._groups, self.ties(limits)
        under, up_to = groups.sums(ties).T
        part = ((p * self.totals - under) / (up_to - under)).nan_to_num(0).clamp(0, 1)
        part = part[groups.index_of].masked_fill(limits <= self.least, 1)
        return p * self.counts - ties[:, 0].lerp(
            ties[:, 1], part.masked_fill(limits >= self.most, 0)
        )

    def window(self, limits: Tensor, sparsity: Tensor, reach: float) -> tuple[Tensor, Tensor]:
        """How many values lie within a share `reach` of each limit, and how many should."""
        half = (sparsity * reach).clamp_min(self.step / 2)
        ends = self.within(torch.stack([limits - half, limits + half], dim=1))
        below = self.below(ends)
        if not self.step:  # a pile at the top is no density, and one at the bottom has dropped out
            below[:, 1] = torch.where(
                ends[:, 1] < self.most, below[:, 1], self.ties(ends[:, 1])[:, 0]
            )
        return below.diff()[:, 0].clamp_min(0), ends.diff()[:, 0] / sparsity * self.counts

    def plausible(self, limits: Tensor, p: float, noise: Tensor) -> Tensor:
        """Limits moved to where their own groups' values allow the quantile to be.

        `noise` is the variance of one replication's share below it.
        """
        groups, n = self._groups, self.totals[:, None]
        independent = (groups.sums(torch.ones_like(limits)) * p * (1 - p) / noise)[:, None]
        reach = limits.new_tensor([-_BAND, _BAND]) / 2 / independent.minimum(n).sqrt()
        shares = (math.asin(p**0.5) + reach).clamp(0, math.pi / 2).sin() ** 2
        ranks = (shares * n).floor() + limits.new_tensor([0, 2])
        under, up_to = groups.sums(self.ties(limits := self.within(limits))).T
        wrong = (up_to < ranks[:, 0]) | (under >= ranks[:, 1])
        if not wrong.any():
            return limits
        low, high = self._ranked(ranks)[groups.index_of].T
        return torch.where(wrong[groups.index_of], limits.clamp(low, high), limits)

    def around(self, p: float) -> tuple[Tensor, Tensor]:
        """Each group's own quantile, and its slope by `p`."""
        n, tail = self.totals[:, None], min(p, 1 - p)
        reach = tail / 2 * (_FEW_BEYOND / (tail * n)).clamp_max(1) ** 0.2
        rank = (p * (n + 1)).clamp_min(1).minimum(n)
        low = (rank - (reach * n).clamp_min(1)).floor().clamp_min(1)
        high = (rank + (reach * n).clamp_min(1)).ceil().minimum(n)
        ranks = [rank.round()] * 2 if self.step else [rank.floor(), rank.ceil()]
        lower, upper, first, last = self._ranked(torch.cat([*ranks, low, high], 1)).T
        values, seen = lower.lerp(upper, rank.frac()[:, 0]), self.totals > 0
        apart = (high - low)[:, 0].clamp_min(1)
        # It is its square that must have no bias.
        sparsity = (last - first) * (self.totals + 1) / (apart * (apart + 1)).sqrt()
        values, sparsity = (torch.where(seen, x, x[seen].median()) for x in (values, sparsity))
        return values, sparsity

    def _ranked(self, ranks: Tensor) -> Tensor:
        """Each group's values of these `k × r` ranks, from 1."""
        groups, own = self._groups, self._groups.index_of

        def enough(limits: Tensor) -> Tensor:
            return groups.sums(self.tallies.at_most(limits[own])) >= ranks

        low, high = (x.clamp(self.least, self.most)[:, None].expand_as(ranks) for x in self._ends)
        found = least_with(enough, low, high, _BISECTIONS)
        # Bisection ends just above a value, and equal values must come out equal.
        nearest = self.tallies.last_at_most(found[own])
        nearest = low.scatter_reduce(0, own[:, None].expand_as(nearest), nearest, "amax")
        return torch.where(enough(nearest), nearest, found)
