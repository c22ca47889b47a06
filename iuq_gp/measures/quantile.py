"""The `Quantile` measure. `pool` defines the terms pile, sparsity and bandwidth."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import InadequateBudgetWarning
from ..limits import fraction
from ..stored.layouts import NUMBER, TEXT
from .groups import Groups
from .measure import MEASURES, Columns, Measure, Range, counts_of, stated_for
from .pool import Pool, as_tallies, bisect
from .tallies import Focus

_NEWTON_STEPS = 5
_SETTLED = 0.03  # Newton's method stops at a step of this fraction of the tail's probability
_FEW_BEYOND = 100  # with more values beyond the quantile, the bandwidth narrows
_LEAST_BEYOND, _LEAST_BEYOND_EACH = 30, 3  # values needed beyond it: in all, and per estimate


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
        """Refine a smooth guess at the quantile by Newton's method, and linearise about it.

        Each step uses the share of values below the guess. That share is a mean, so it is unbiased
        even in a group that is too small for a sample quantile.
        """
        sample = Pool(columns[self.name], self.name, groups)
        sizes = groups.sizes(sample.counts)
        p, tail = self.p, min(self.p, 1 - self.p)
        bandwidth = tail / 2 * min(_FEW_BEYOND / (tail * float(sample.counts.sum())), 1) ** 0.2
        guess, sparsity = _first_guess(sample, groups, sizes, p, bandwidth)
        for _ in range(_NEWTON_STEPS if sparsity.any() else 0):
            deficits = sample.deficits(guess, p) / sizes
            noise = groups.variance(deficits).clamp_min(p * (1 - p) / sizes.mean() / 4)
            start = guess
            target = guess + sparsity * groups.smoothed(deficits, noise)
            guess = sample.within_confidence_band(sample.stopped_at_piles(guess, target), p, noise)
            # Correct the sparsity by the number of values that lie near the new guess.
            seen, expected = sample.window(guess, sparsity, bandwidth)
            density = 1 + (seen - expected) / (2 * bandwidth * sizes)
            sparsity = sparsity / groups.smoothed(density, groups.variance(density)).clamp(1 / 3, 3)
            moved = ((guess - start) / sparsity).square().mean()
            if moved < (9 * noise / len(deficits)).clamp_min((_SETTLED * tail) ** 2):
                break
        low = (
            0 if sample.least >= 0 and guess.min() > max(sample.outer_piles()[0], 0) else -math.inf
        )
        known = Range(low, math.inf, *sample.limits(), sample.step)
        return guess + sparsity * sample.deficits(guess, p) / sizes, known

    def estimates(self, columns: Columns, groups: Groups) -> tuple[Tensor, Tensor]:
        """Sample quantiles, whose standard error is the sparsity times that of the share below."""
        sample = Pool(columns[self.name], self.name, groups)
        own, p = groups.index_of, self.p
        totals = sample.totals.clamp_min(1)
        values, sparsity = sample.quantiles(p)
        sizes = groups.means(sample.counts)[0].clamp_min(1e-9)
        noise = groups.means(sample.deficits(values[own], p))[1] ** 2 / sizes**2
        if sample.counts.max() == 1:
            # A small group may have no value beyond its quantile, so use the binomial variance.
            noise = noise.maximum(p * (1 - p) / totals)
        # A quantile inside a pile moves only if the share below it strays out of the whole pile.
        shares = groups.sums(sample.rank_range(values[own])) / totals[:, None]
        room = (shares - p) * shares.new_tensor([-1, 1]) - 1 / totals[:, None]
        moves = torch.special.ndtr(-room.clamp_min(0) / noise.sqrt().clamp_min(1e-12)[:, None])
        return values, (noise.sqrt() * sparsity).clamp_min(sample.step / 2) * moves.sum(1).sqrt()

    def limits(self, columns: Columns, groups: Groups) -> tuple[float, float]:
        return Pool(columns[self.name], self.name, groups).limits()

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
        each = f" for n_resamples={k}" if k > 1 else ""
        times = math.ceil(needed / beyond - 1e-9)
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
    sample: Pool, groups: Groups, sizes: Tensor, p: float, bandwidth: float
) -> tuple[Tensor, Tensor]:
    """The quantile and sparsity at each replication, if groups differ only in location and scale.

    One group may have too few values for a quantile, but all groups' standardised values have
    enough.
    """
    tallies, counts = sample.tallies, sample.counts
    if not sample.varies():
        level = groups.ratios(tallies.totals, counts)[groups.index_of]
        return level, torch.zeros_like(level)
    level = groups.smoothed_ratio(tallies.totals, counts, sizes)
    spread = groups.smoothed_ratio(tallies.distances(level), counts, sizes)
    spread = spread.clamp_min(1e-3 * spread[spread > 0].median())
    ranks = counts.sum() * counts.new_tensor([p - bandwidth, p, p + bandwidth])

    def enough(scores: Tensor) -> Tensor:
        return sample.below(level[:, None] + spread[:, None] * scores).sum(0) >= ranks

    # By Markov's inequality, no quantile lies further out than this.
    bound = torch.full_like(ranks, 2 / bandwidth)
    low, score, high = bisect(enough, -bound, bound, 20 - int(math.log2(bandwidth)))
    sparsity = spread * ((high - low) / (2 * bandwidth)).clamp_min(1)
    return sample.clamped(level + spread * score), sparsity.clamp_min(sample.step)
