"""Tallies (a value for each individual in a replication), kept as some order statistics."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

KEPT = 512
"""The most values kept of a tally, besides those of a `Focus`. A shorter tally is kept whole."""

_MOST_FOCUSED = 64  # the extra values kept near the quantile levels of a `Focus`
_FOCUS_WIDTH = 2.5  # how far those extend, in standard errors of the quantile's rank
_OUTERMOST = 25  # about this many values at each end are nearly all kept
_BLOCK = 2**19  # values; smaller blocks are merged, and larger ones shared without a copy


class Focus(NamedTuple):
    """Where a long tally keeps extra values: beside each share's limit, and near each quantile."""

    limits: tuple[float, ...] = ()
    levels: tuple[float, ...] = ()

    def ranks(self, ordered: Tensor, counts: Tensor) -> list[Tensor]:
        """The extra ranks to keep, from 0, given `n × m` sorted values and their `n × 1` counts."""
        limits = ordered.new_tensor(self.limits).repeat(len(ordered), 1)
        above = torch.searchsorted(ordered, limits, right=True)
        found = [above - 1, above]
        each = _MOST_FOCUSED // max(len(self.levels), 1)
        scores = torch.linspace(
            -_FOCUS_WIDTH, _FOCUS_WIDTH, each, dtype=ordered.dtype, device=ordered.device
        )
        for p in self.levels:
            found.append((p * counts + scores * (p * (1 - p) * counts).sqrt()).long())
        return found


EVENLY = Focus()


@dataclass(frozen=True)
class Block:
    """Some order statistics of each of `n` tallies, with their exact ranks.

    Attributes
    ----------
    values : Tensor, n × k
        The kept values in rising order, padded with infinity.
    below, up_to : Tensor, n × k
        How many of the tally's values are less than each, and how many are no greater.
    counts, totals : Tensor, n
        The number and the sum of all of each tally's values, whether kept or not.
    """

    values: Tensor
    below: Tensor
    up_to: Tensor
    counts: Tensor
    totals: Tensor

    @classmethod
    def of(cls, values: Tensor, counted: Tensor | None, focus: Focus) -> Self:
        """Summarise `n` tallies, given as `n × m` values and an optional mask of those that count.

        The kept ranks are evenly spaced on the logit scale. Interpolating between two of them then
        errs by the same small fraction of the sampling error, however far into a tail they lie. A
        tally that holds a value which is not finite has a total which is not finite.
        """
        counted = torch.ones_like(values, dtype=torch.bool) if counted is None else counted
        counts = counted.sum(1, keepdim=True)
        totals = torch.where(counted, values, 0).sum(1)
        ordered = pad(values.masked_fill(~counted, math.inf).sort().values, (0, 1), value=math.inf)
        most = int(counts.max()) if len(counts) else 0
        places = torch.arange(min(max(most, 1), KEPT), device=values.device)
        half_range = (counts.clamp_min(KEPT).to(values) / _OUTERMOST).log() / 2
        spread = (
            1 + (half_range * (2 * places.to(values) / (KEPT - 1) - 1)).tanh() / half_range.tanh()
        ) / 2
        ranks = places + ((counts - KEPT).clamp_min(0) * spread).round().long()
        if most > KEPT:
            ranks = torch.cat([ranks, *focus.ranks(ordered, counts)], 1).sort().values.clamp_min(0)
        kept = ordered.gather(1, ranks.minimum(counts))
        narrow = torch.int16 if most < 2**15 else torch.int32
        below, up_to = (
            torch.searchsorted(ordered, kept, right=right).minimum(counts).to(narrow)
            for right in (False, True)
        )
        return cls(kept, below, up_to, counts[:, 0].to(values), totals)

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> Self:
        """Stack the blocks' rows in order, padding them to one width."""
        if len(blocks) == 1:
            return blocks[0]
        width = max(block.values.shape[1] for block in blocks)
        columns = zip(*(block._widened(width) for block in blocks), strict=True)
        return cls(*map(torch.cat, columns))

    def _widened(self, width: int) -> list[Tensor]:
        extra = width - self.values.shape[1]
        rest = self.counts[:, None].to(self.up_to).expand(-1, extra)
        ranks = [torch.cat([each, rest], dim=1) for each in (self.below, self.up_to)]
        return [pad(self.values, (0, extra), value=math.inf), *ranks, self.counts, self.totals]

    def tensors(self) -> list[Tensor]:
        """The block's five tensors, in the order that its constructor takes them."""
        return [getattr(self, field.name) for field in fields(self)]

    def distances(self, centres: Tensor) -> Tensor:
        """The approximate sum of |value − centre| over each tally, given `n` centres."""
        weights = self.up_to.diff(prepend=torch.zeros_like(self.up_to[:, :1]))
        return (self.values - centres[:, None]).abs_().nan_to_num_(posinf=0).mul_(weights).sum(1)

    def at_most(self, limits: Tensor) -> Tensor:
        """Count each tally's values ≤ its `n × r` limits, interpolating between kept values."""
        after = torch.searchsorted(self.values, limits.contiguous(), right=True)
        last, first = (after - 1).clamp_min(0), after.clamp_max(self.values.shape[1] - 1)
        start, known = self.values.gather(1, last), self.up_to.gather(1, last)
        between = (self.below.gather(1, first) - known).clamp_min(0)
        along = ((limits - start) / (self.values.gather(1, first) - start)).nan_to_num(0, 0, 0)
        return torch.where(after > 0, known + between * along, 0)


@dataclass(frozen=True)
class Tallies:
    """One tally for each of `n` replications, held in blocks so that joining need not copy them."""

    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, values: Tensor, counted: Tensor | None = None, focus: Focus = EVENLY) -> Self:
        """Summarise `n` tallies, given as `n × m` values and a mask of those that count."""
        size = max(_BLOCK // max(values.shape[1], 1), 1)  # sorting takes several copies
        marks = itertools.repeat(None) if counted is None else counted.split(size)
        pieces = zip(values.split(size), marks, strict=False)
        return cls.join([cls((Block.of(*piece, focus),)) for piece in pieces])

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Concatenate the parts' replications in order, merging small blocks."""
        groups: list[list[Block]] = [[]]
        n_rows = width = 0
        for block in (block for part in parts for block in part.blocks):
            rows, own = block.values.shape
            n_rows, width = n_rows + rows, max(width, own)
            if groups[-1] and n_rows * width > _BLOCK:
                groups.append([])
                n_rows, width = rows, own
            groups[-1].append(block)
        return cls(tuple(map(Block.join, groups)))

    def __getitem__(self, rows: slice | Tensor) -> Self:
        """Select replications by a slice or a mask, keeping their order."""
        wanted = torch.zeros_like(self.counts, dtype=torch.bool)
        wanted[rows] = True
        kept = [
            block if own.all() else Block(*(tensor[own] for tensor in block.tensors()))
            for block, own in zip(self.blocks, wanted.split(self._sizes), strict=True)
        ]
        return type(self)(tuple(block for block in kept if len(block.counts)) or (kept[0],))

    def to(self, device: torch.device) -> Self:
        """Return these tallies on `device`."""
        return type(self)(tuple(Block(*(t.to(device) for t in b.tensors())) for b in self.blocks))

    @property
    def _sizes(self) -> list[int]:
        return [len(block.counts) for block in self.blocks]

    @property
    def counts(self) -> Tensor:
        """The number of individuals in each replication."""
        return torch.cat([block.counts for block in self.blocks])

    @property
    def totals(self) -> Tensor:
        """The sum of the values in each replication."""
        return torch.cat([block.totals for block in self.blocks])

    def extremes(self) -> tuple[Tensor, Tensor]:
        """Each replication's least and greatest value; ∞ and −∞ for an empty one."""
        highs = [block.values.nan_to_num(posinf=-math.inf).amax(1) for block in self.blocks]
        return torch.cat([block.values[:, 0] for block in self.blocks]), torch.cat(highs)

    def step(self) -> float:
        """The spacing of the values, if all are multiples of one such as 1 or 0.25; else 0."""
        seen = self.blocks[0].values.new_zeros(0)
        step = 0.0
        # A few rows are enough to rule out most tallies.
        for values in (self.blocks[0].values[:16], *(block.values for block in self.blocks)):
            seen = torch.cat([seen, values[values.isfinite()]]).unique()
            if not seen.any():
                continue
            # A smaller step than this could be rounding, or would fit any values at all.
            finest = max(1e-7 * float(seen[-1] - seen[0]), 1e-11 * float(seen.abs().max()))
            gaps = pad(seen, (0, 1)).unique().diff()
            least = float(f"{gaps[gaps > finest / 100].min():.9g}")
            steps = [least, 1.0, 0.5, 0.25, 0.1, 0.01]
            fits = (s for s in steps if ((seen / s) - (seen / s).round()).abs().max() < 1e-4)
            if not (step := next((s for s in fits if finest < s <= 1.0001 * least), 0.0)):
                break
        return step

    def distances(self, centres: Tensor) -> Tensor:
        """The approximate sum of |value − centre| in each replication, given `n` centres."""
        pairs = zip(self.blocks, centres.split(self._sizes), strict=True)
        return torch.cat([block.distances(own) for block, own in pairs])

    def last_at_most(self, limits: Tensor) -> Tensor:
        """Each replication's greatest kept value that is at most each of `n × r` limits, or −∞."""
        found = []
        for block, own in zip(self.blocks, limits.split(self._sizes), strict=True):
            after = torch.searchsorted(block.values, own.contiguous(), right=True)
            last = block.values.gather(1, (after - 1).clamp_min(0))
            found.append(last.masked_fill(after == 0, -math.inf))
        return torch.cat(found)

    def at_most(self, limits: Tensor) -> Tensor:
        """How many of each replication's values are at most each of its `n × r` limits."""
        pairs = zip(self.blocks, limits.split(self._sizes), strict=True)
        return torch.cat([block.at_most(own) for block, own in pairs])
