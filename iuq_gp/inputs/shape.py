"""A distribution's shape beyond its moments: its chance of exceeding fixed thresholds, or *knots*.

A replication counts how many of its draws exceed each knot. Less their expectations, these counts
are control variates. Regressing the output on them also shows how it depends on the shape.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

_IN_THE_TAIL = 2  # observations above a knot
_RAMP_CHANCES = (0.001, 0.01, 0.04, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.96, 0.99, 0.999)
USUAL_KNOTS = len(_RAMP_CHANCES)
"""Enough knots for a family, unless scenarios differ only over a narrow range of values."""
_FIRST_VALUES = 256  # of a replication, which `Ramps` counts
_MANY_ROWS = 20


@dataclass(frozen=True)
class Steps:
    """Indicators that a drawn value exceeds each of `K` knots.

    An input has one set of knots for each of its `Distribution.views`. Most inputs have one view,
    which is the value itself.

    Attributes
    ----------
    knots : Tensor, views × K
        In rising order.
    rises : Tensor, views × K
        The mean of the values in the bin above each knot, less that of the bin below it.
    probe : Tensor, views × K
        The change in the survival probabilities if one observation moved outwards along the upper
        tail, by the tail's mean excess.
    """

    knots: Tensor
    rises: Tensor
    probe: Tensor

    @classmethod
    def among(cls, views: Tensor, n_knots: int, n_seen: int) -> Self:
        """Place up to `n_knots` knots between the values in each column of `a × views` values.

        The lowest `n_seen` values were observed. The knots' ranks among them are evenly spaced on
        the arcsine scale, where an estimated probability has the same error everywhere. Each value
        beyond them gets a knot of its own, as far as the knots allow.
        """
        ordered = views.sort(dim=0).values.T
        n_beyond = min(len(views) - n_seen, n_knots // 8)
        angles = torch.arange(1, n_knots - n_beyond + 1, device="cpu").to(views)
        ranks = (n_seen * (angles * math.pi / 2 / (len(angles) + 1)).sin() ** 2).round().long()
        if n_seen <= len(angles) + 1:
            ranks = torch.arange(1, n_seen, device="cpu")
        ranks = torch.cat([ranks.clamp(1, n_seen - 1), n_seen + ranks.new_ones(n_beyond).cumsum(0)])
        ranks[len(ranks) - n_beyond :] -= 1
        rows = [_between(values.contiguous(), ranks, n_seen) for values in ordered]
        width = max(row.shape[1] for row in rows)
        # A view with many ties has fewer knots, and is filled up with ones that nothing exceeds.
        none = views.new_tensor([[torch.finfo(views.dtype).max], [0], [0]]).expand(3, width)
        return cls(*torch.stack([torch.cat([row, none[:, row.shape[1] :]], 1) for row in rows], 1))

    @classmethod
    def between_counts(cls, quantile: Callable[[Tensor], Tensor], n_knots: int) -> Self:
        """Place up to `n_knots` knots, each just above a quantile of a discrete distribution."""
        knots = quantile(_evenly(n_knots)[None]).unique()[None] + 0.5
        rises = knots.diff(append=knots[:, -1:] + 1)
        return cls(knots, rises, torch.zeros_like(rises))

    def to(self, device: torch.device) -> Self:
        """A copy of these steps on `device`."""
        return type(self)(self.knots.to(device), self.rises.to(device), self.probe.to(device))

    def expected(self, survival: Callable[[Tensor], Tensor], mean: Tensor) -> Tensor:
        """The expected indicators, `batch × K`, given the survival function of `1 × m` values."""
        return survival(self.knots.to(mean))

    def counts(self, views: Tensor, weights: Tensor) -> Tensor:
        """Sum the `batch × n` weights of the `batch × n × views` values that exceed each knot.

        The result has a column for each knot, and a last one for the sum of all the weights.
        """
        sums = []
        for knots, values in zip(self.knots.to(views), views.unbind(-1), strict=True):
            within = weights.new_zeros(len(weights), len(knots) + 1)
            within.scatter_add_(1, torch.bucketize(values.contiguous(), knots), weights)
            sums.append(within.flip(1).cumsum(1).flip(1)[:, 1:])
        return torch.cat([*sums, weights.sum(1, keepdim=True)], dim=1)

    def extremes(self, counts: Tensor, survival: Tensor) -> Tensor:
        """Control variates, `batch × 2`, for each row's least and greatest draw.

        Each is that draw, rounded to its bin's mean, less its expectation. `survival` holds the
        chances of exceeding the knots. The expectations hold only if the number of draws is fixed,
        so the result is 0 unless there are many rows and all drew the same number.
        """
        above, n = counts[:, :-1], counts[:, -1:]
        sides = torch.stack(
            [(above == n).to(n) - survival**n, (1 - survival) ** n - (above == 0).to(n)]
        )
        fixed = len(n) >= _MANY_ROWS and bool((n == n[0]).all())
        controls = (sides @ self.rises[0].to(n)).T
        return controls if fixed else torch.zeros_like(controls)


class Ramps(Steps):
    """Like `Steps`, but each term rises linearly between two knots, and the last covers the tails.

    They are a continuous family's control variates, for outputs such as probabilities and extremes.
    A long run's output hardly depends on single values, so only a replication's first 256 values
    are counted.
    """

    @classmethod
    def through(cls, quantile: Callable[[Tensor], Tensor], n_knots: int) -> Self:
        """Place up to `n_knots` knots at the quantiles of a continuous distribution."""
        chances = torch.tensor(_RAMP_CHANCES, dtype=torch.float64, device="cpu")
        chances = chances[torch.linspace(0, len(chances) - 1, n_knots, device="cpu").round().long()]
        knots = quantile((_evenly(n_knots) if n_knots > USUAL_KNOTS else chances)[None]).unique()
        rises = torch.cat([knots.diff(), knots.diff()[-1:]])[None]
        return cls(knots[None, : rises.shape[1]], rises, torch.zeros_like(rises))

    def expected(self, survival: Callable[[Tensor], Tensor], mean: Tensor) -> Tensor:
        knots, rises = self.knots[0].to(mean), self.rises[0].to(mean)
        nodes, weights = (mean.new_tensor(x / 2) for x in np.polynomial.legendre.leggauss(6))
        places = knots[:-1, None] + rises[:-1, None] * (nodes + 0.5)
        inner = survival(places.view(1, -1)).view(len(mean), -1, len(nodes)) @ weights
        outside = mean[:, 0] - knots[0] - inner @ rises[:-1]
        return torch.column_stack([inner, outside / rises[-1]])

    def counts(self, views: Tensor, weights: Tensor) -> Tensor:
        knots, rises = self.knots[0].to(views), self.rises[0].to(views)
        values, weights = views[:, :_FIRST_VALUES] - knots[0], weights[:, None, :_FIRST_VALUES]
        inner = (weights @ (values - (knots[:-1] - knots[0])).div_(rises[:-1]).clamp_(0, 1))[:, 0]
        outside = (weights @ values)[:, 0, 0] - inner @ rises[:-1]
        return torch.column_stack([inner, outside / rises[-1], weights.sum(2)])


def _evenly(n: int) -> Tensor:
    """`n` probabilities that are evenly spaced on the arcsine scale."""
    return (
        torch.linspace(0.03, math.pi / 2 - 0.03, n, dtype=torch.float64, device="cpu")
    ).sin() ** 2


def _between(values: Tensor, ranks: Tensor, n_seen: int) -> Tensor:
    """`Steps`'s knots, rises and probe, `3 × K`, that cut sorted values at `ranks` or past ties."""
    below = torch.searchsorted(values, values[ranks - 1], right=True)
    at_top = torch.searchsorted(values, values[-1:])  # ties there leave no room past them
    below = torch.where(below < len(values), below, at_top).unique()
    below = below[below > 0]
    sizes = torch.cat([below, below.new_full((1,), len(values))]).diff(prepend=below.new_zeros(1))
    rises = torch.stack([part.mean() for part in values.split(sizes.tolist())]).diff()
    outer = below >= min(n_seen - _IN_THE_TAIL, int(below.max()) if len(below) else 0)
    _, mean_excess = top_of(values[:n_seen])
    probe = torch.where(outer, mean_excess, 0.0) / rises[outer].sum() / n_seen
    return torch.stack([(values[below - 1] + values[below]) / 2, rises, probe])


def top_of(values: Tensor) -> tuple[int, float]:
    """How many sorted `values` form the upper tail, and their mean excess over the value below.

    The excess is 0 if the three largest values are equal, since the data then look capped.
    """
    n_top = min(max(4, round(math.sqrt(len(values)))), len(values) - 1)
    capped = values[-min(3, len(values))] == values[-1]
    return n_top, 0.0 if capped else float(values[-n_top:].mean() - values[-n_top - 1])
