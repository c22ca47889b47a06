"""Many replications' tallies, each kept in a bounded space."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

KEPT = 512
"""The values kept of one replication, besides those of a `Focus`. A shorter tally is kept whole."""

_MOST_FOCUSED, _REACH = 64, 2.5  # values, and standard errors of a rank
_OUTERMOST = 25  # about this many values at each end are nearly all kept
_BLOCK = 2**19  # values; smaller blocks are merged, and larger ones shared without a copy


class Focus(NamedTuple):
    """Where a long tally keeps more: the two values about each limit, and many about each level."""

    limits: tuple[float, ...] = ()
    levels: tuple[float, ...] = ()

    def ranks(self, ordered: Tensor, counts: Tensor) -> list[Tensor]:
        """Ranks from 0, `n × r`, among the first `n × 1` counts of `n × m` sorted values."""
        limits = ordered.new_tensor(self.limits).repeat(len(ordered), 1)
        above = torch.searchsorted(ordered, limits, right=True)
        found, each = [above - 1, above], _MOST_FOCUSED // max(len(self.levels), 1)
        scores = torch.linspace(-_REACH, _REACH, each, dtype=ordered.dtype, device=ordered.device)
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
        In rising order, and then infinite.
    below, up_to : Tensor, n × k
        How many of the tally's values are less than each, and how many are no greater.
    counts, totals : Tensor, n
    """

    values: Tensor
    below: Tensor
    up_to: Tensor
    counts: Tensor
    totals: Tensor

    @classmethod
    def of(cls, values: Tensor, counted: Tensor | None, focus: Focus) -> Self:
        """The block of `n × m` values. A tally with one that is not finite has no finite total.

        Ranks are evenly spaced on the logit scale, so a share between two of them is out by the
        same small part of its sampling error however far out it lies.
        """
        counted = torch.ones_like(values, dtype=torch.bool) if counted is None else counted
        counts, totals = counted.sum(1, keepdim=True), torch.where(counted, values, 0).sum(1)
        ordered = pad(values.masked_fill(~counted, math.inf).sort().values, (0, 1), value=math.inf)
        most = int(counts.max()) if len(counts) else 0
        places = torch.arange(min(max(most, 1), KEPT), device=values.device)
        reach = (counts.clamp_min(KEPT).to(values) / _OUTERMOST).log() / 2
        spread = (1 + (reach * (2 * places.to(values) / (KEPT - 1) - 1)).tanh() / reach.tanh()) / 2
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
        """Their rows in order."""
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
        """Its fields in order."""
        return [getattr(self, field.name) for field in fields(self)]

    def distances(self, centres: Tensor) -> Tensor:
        """Roughly, the sum of each tally's distances from its own of `n` centres."""
        weights = self.up_to.diff(prepend=torch.zeros_like(self.up_to[:, :1]))
        return (self.values - centres[:, None]).abs_().nan_to_num_(posinf=0).mul_(weights).sum(1)

    def at_most(self, limits: Tensor) -> Tensor:
        """How many values are at most each of `n × r` limits."""
        after = torch.searchsorted(self.values, limits.contiguous(), right=True)
        last, first = (after - 1).clamp_min(0), after.clamp_max(self.values.shape[1] - 1)
        start, known = self.values.gather(1, last), self.up_to.gather(1, last)
        between = (self.below.gather(1, first) - known).clamp_min(0)
        along = ((limits - start) / (self.values.gather(1, first) - start)).nan_to_num(0, 0, 0)
        return torch.where(after > 0, known + between * along, 0)


@dataclass(frozen=True)
class Tallies:
    """One tally for each replication."""

    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, values: Tensor, counted: Tensor | None = None, focus: Focus = EVENLY) -> Self:
        """The tallies of `n × m` values."""
        size = max(_BLOCK // max(values.shape[1], 1), 1)  # sorting takes several copies
        marks = itertools.repeat(None) if counted is None else counted.split(size)
        pieces = zip(values.split(size), marks, strict=False)
        return cls.join([cls((Block.of(*piece, focus),)) for piece in pieces])

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Their rows in order."""
        groups: list[list[Block]] = [[]]
        n_rows = width = 0
        for block in (block for part in parts for block in part.blocks):
            rows, own = block.values.shape
            n_rows, width = n_rows + rows, max(width, own)
            if groups[-1] and n_rows * width > _BLOCK:
                groups, n_rows, width = [*groups, []], rows, own
            groups[-1].append(block)
        return cls(tuple(map(Block.join, groups)))

    def __getitem__(self, rows: slice | Tensor) -> Self:
        """Some rows, in their order, by a slice or a mask."""
        wanted = torch.zeros_like(self.counts, dtype=torch.bool)
        wanted[rows] = True
        kept = [
            block if own.all() else Block(*(tensor[own] for tensor in block.tensors()))
            for block, own in zip(self.blocks, wanted.split(self._sizes), strict=True)
        ]
        return type(self)(tuple(block for block in kept if len(block.counts)) or (kept[0],))

    def to(self, device: torch.device) -> Self:
        """The same on another device."""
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
        """The sum of their values."""
        return torch.cat([block.totals for block in self.blocks])

    def extremes(self) -> tuple[Tensor, Tensor]:
        """Each replication's least and greatest value; ∞ and −∞ for an empty one."""
        highs = [block.values.nan_to_num(posinf=-math.inf).amax(1) for block in self.blocks]
        return torch.cat([block.values[:, 0] for block in self.blocks]), torch.cat(highs)

    def step(self) -> float:
        """The spacing of the values, if all are multiples of one such as 1 or 0.25; else 0."""
        seen, step = self.blocks[0].values.new_zeros(1), 0.0
        # A few rows are enough to rule out most tallies.
        for values in (self.blocks[0].values[:16], *(block.values for block in self.blocks)):
            seen = torch.cat([seen, values[values.isfinite()]]).unique()
            gaps, largest = seen.diff(), float(seen.abs().max())
            if not largest:
                continue
            least = float(f"{gaps[gaps > 1e-9 * largest].min():.9g}")
            steps = [least, 1.0, 0.5, 0.25, 0.1, 0.01]
            fits = (s for s in steps if ((seen / s) - (seen / s).round()).abs().max() < 1e-4)
            if not (step := next((s for s in fits if 1e-7 * largest < s <= least), 0.0)):
                break
        return step

    def distances(self, centres: Tensor) -> Tensor:
        """Roughly, the sum of each replication's distances from its own of `n` centres."""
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
