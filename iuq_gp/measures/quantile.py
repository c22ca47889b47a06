"""A percentile of individuals, or of replications."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import InadequateBudgetWarning
from ..limits import fraction
from ..stored.layouts import (
    NUMBER,
    TEXT,
)
from .measure import MEASURES, Columns, Groups, Measure, Range, counts_of, stated_for
from .pool import Pool, as_tallies, least_with
from .tallies import Focus

_NEWTON_STEPS = 5
_SETTLED = 0.03  # of the share beyond the quantile
_FEW_BEYOND = 100  # with more values beyond the quantile, its slope is measured closer to it
_LEAST_BEYOND, _LEAST_BEYOND_EACH = 30, 3  # values: in all, and behind each of many estimates


@MEASURES.register("quantile", name=TEXT, p=NUMBER)
@dataclass(frozen=True)
class Quantile(Measure):
    """The value that a share `p` of a tally's individuals, or of replications, do not exceed.

    Parameters
    ----------
    name : str
        The output.
    p : float
        Between 0 and 1.

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> iuq.Quantile("wait", 0.95).label
    '95th percentile of wait'
    """

    name: str
    p: float

    def __post_init__(self) -> None:
        self._require_names()
        object.__setattr__(self, "p", fraction("A Quantile's level", self.p))

    @property
    def label(self) -> str:
        number = f"{100 * self.p:.10g}"
        teen = number[-2:] in ("11", "12", "13") or "." in number
        ending = "th" if teen else {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th")
        return f"{number}{ending} percentile of {self.name}"

    @property
    def outputs(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def focus(self) -> Focus:
        return Focus(levels=(self.p,))

    def terms(self, columns: Columns, groups: Groups) -> tuple[Tensor, Range]:
        """Newton's steps on the share below a smooth guess, which is a mean and so has no bias."""
        sample, p = Pool(columns[self.name], self.name, groups), self.p
        sizes, tail = groups.sizes(sample.counts), min(p, 1 - p)
        reach = tail / 2 * min(_FEW_BEYOND / (tail * float(sample.counts.sum())), 1) ** 0.2
        guess, sparsity = _first_guess(sample, groups, sizes, p, reach)
        for _ in range(_NEWTON_STEPS if sparsity.any() else 0):
            gaps = sample.gaps(guess, p) / sizes
            noise = groups.variance(gaps).clamp_min(p * (1 - p) / sizes.mean() / 4)
            start, move = guess, groups.smoothed(gaps, noise)
            guess = sample.plausible(sample.moved(guess, guess + sparsity * move), p, noise)
            seen, expected = sample.window(guess, sparsity, reach)
            density = 1 + (seen - expected) / (2 * reach * sizes)
            sparsity = sparsity / groups.smoothed(density, groups.variance(density)).clamp(1 / 3, 3)
            moved = ((guess - start) / sparsity).square().mean()
            if moved < (9 * noise / len(gaps)).clamp_min((_SETTLED * tail) ** 2):
                break
        floor, ceiling = sample.piles()
        low = 0 if sample.least >= 0 and guess.min() > max(floor, 0) else -math.inf
        floor = max(floor, -math.inf if sample.least < 0 else 0)
        known = Range(low, math.inf, floor, ceiling, sample.step)
        return guess + sparsity * sample.gaps(guess, p) / sizes, known

    def estimates(self, columns: Columns, groups: Groups) -> tuple[Tensor, Tensor]:
        sample, own, p = Pool(columns[self.name], self.name, groups), groups.index_of, self.p
        values, sparsity = sample.around(p)
        sizes = groups.means(sample.counts)[0].clamp_min(1e-9)
        noise = groups.means(sample.gaps(values[own], p))[1] / sizes**2
        # Few replications may show none beyond their own quantile.
        noise = noise.maximum(p * (1 - p) / sample.totals.clamp_min(1) * (sample.counts.max() == 1))
        # Among many equal values, it moves only if the share strays past all of them.
        shares = groups.sums(sample.ties(values[own])) / sample.totals.clamp_min(1)[:, None]
        room = (shares - p) * shares.new_tensor([-1, 1]) - 1 / sample.totals.clamp_min(1)[:, None]
        moves = torch.special.ndtr(-room.clamp_min(0) / noise.sqrt().clamp_min(1e-12)[:, None])
        return values, (noise * sparsity**2).clamp_min(sample.step**2 / 4) * moves.sum(1)

    def may_hide_variation(self, columns: Columns) -> bool:
        lows, highs = as_tallies(columns[self.name]).extremes()
        return bool(lows.min() == highs.max())

    def when_unstable(self, stated: Mapping[str, Tensor]) -> Tensor | None:
        means = stated_for(self.name, stated)
        return means if means is not None and means.isinf().all() else None

    def shortfall(self, columns: Columns, k: int) -> InadequateBudgetWarning | None:
        beyond = min(self.p, 1 - self.p) * float(counts_of(columns[self.name]).sum())
        if beyond + 1e-9 >= (needed := max(_LEAST_BEYOND, _LEAST_BEYOND_EACH * k)):
            return None
        each, times = f" for n_resamples={k}" * (k > 1), math.ceil(needed / beyond - 1e-9)
        about = f"{beyond:.2g}" if beyond < 10 else f"{beyond:,.0f}"
        return InadequateBudgetWarning(
            f"The {self.label} lies further out than the replications can show: about {about} "
            f"values lie beyond it, and {needed:,} are needed{each}. The interval is probably too "
            "close to the middle of the distribution.",
            code="quantile-beyond-replications",
            subject=self.label,
            remedy=f"Use {times:,} times the budget, or a less extreme level.",
        )


def _first_guess(
    sample: Pool, groups: Groups, sizes: Tensor, p: float, reach: float
) -> tuple[Tensor, Tensor]:
    """The quantile and its slope by `p` at each replication, if only level and spread vary.

    A group may have too few values to show a quantile, but all groups together show the shape.
    """
    tallies, counts = sample.tallies, sample.counts
    if not sample.varies():
        level = groups.ratios(tallies.totals, counts)[groups.index_of]
        return level, torch.zeros_like(level)
    level = groups.smoothed_ratio(tallies.totals, counts, sizes)
    spread = groups.smoothed_ratio(tallies.distances(level), counts, sizes)
    spread = spread.clamp_min(1e-3 * spread[spread > 0].median())
    ranks = counts.sum() * counts.new_tensor([p - reach, p, p + reach])

    def enough(scores: Tensor) -> Tensor:
        return sample.below(level[:, None] + spread[:, None] * scores).sum(0) >= ranks

    # By Markov's inequality, no quantile lies further out than this.
    bound = torch.full_like(ranks, 2 / reach)
    low, score, high = least_with(enough, -bound, bound, 20 - int(math.log2(reach)))
    sparsity = spread * ((high - low) / (2 * reach)).clamp_min(1)
    return sample.within(level + spread * score), sparsity.clamp_min(sample.step)
