"""The resamples that may still be one percentile, and the test that thins them out."""

import math
from dataclasses import dataclass, field

import torch
from scipy import stats
from torch import Tensor

from ...intervals import Interval
from ...measures.measure import row_variances

ESTIMATION_ERROR = 0.02
"""The chance that a resample's true mean lies outside its own interval (α₀)."""

_PAIRS_PER_BLOCK = 2**18


def count_rivals(outputs: Tensor, critical: float) -> tuple[Tensor, Tensor]:
    """For each row of `k × n` paired outputs, how many others may be below it, and above it.

    Row j may be below row i unless its mean is higher by over `critical` standard errors of their
    paired differences (W_ij). Memory does not grow with the number of pairs.
    """
    k, n = outputs.shape
    means = outputs.mean(1)
    # Differences are blind to the noise that all rows share, which would only cost precision.
    deviations = outputs - means[:, None]
    deviations = (deviations - deviations.mean(0)) * (critical / math.sqrt(n * (n - 1)))
    squares = torch.linalg.vecdot(deviations, deviations)
    below, above = means.new_empty(k, dtype=torch.long), means.new_empty(k, dtype=torch.long)
    step = max(1, _PAIRS_PER_BLOCK // k)
    for start in range(0, k, step):
        rows = slice(start, start + step)
        margin = torch.addmm(squares, deviations[rows], deviations.T, alpha=-2)
        margin.add_(squares[rows, None]).clamp_min_(0).sqrt_()
        lead = means - means[rows, None]
        below[rows] = (lead <= margin).sum(1)
        above[rows] = (lead >= margin.neg_()).sum(1)
    return below - 1, above - 1  # every row has counted itself


@dataclass
class Contenders:
    """The surviving set I^k for one percentile.

    Attributes
    ----------
    members : Tensor, k
        Which resamples they are.
    outputs : Tensor, k × n
        Each column has common random numbers.
    rank : int
        The percentile's rank among them, from 1.
    allowance : float
        What is left of the chance of screening out the true percentile (α_I).
    history : list of int
        Their number after each round.
    restart : int or None
        The rounds before the restart.
    """

    members: Tensor
    outputs: Tensor
    rank: int
    allowance: float
    history: list[int] = field(default_factory=list)
    restart: int | None = None

    def __len__(self) -> int:
        return len(self.members)

    @property
    def n(self) -> int:
        """The replications at each member."""
        return self.outputs.shape[1]

    @property
    def estimate(self) -> float:
        return float(self.outputs.mean(1).kthvalue(self.rank).values)

    @property
    def critical(self) -> float:
        return float(stats.t.isf(ESTIMATION_ERROR / 2, self.n - 1))

    def std(self) -> Tensor:
        """The standard deviation of a replication at each member."""
        return row_variances(self.outputs).sqrt()

    def std_at_rank(self) -> float:
        """That of the member which now stands at the percentile."""
        return float(self.std()[self.outputs.mean(1).kthvalue(self.rank).indices])

    def screen(self, error: float) -> None:
        """Drop those that are clearly below or above the rank, at the cost `error` (Theorem 1)."""
        self.allowance -= error
        if len(self) > 1:
            critical = float(stats.t.isf(error / (len(self) - 1), self.n - 1))
            below, above = count_rivals(self.outputs, critical)
            too_low, too_high = below < self.rank - 1, above < len(self) - self.rank
            keep = ~(too_low | too_high)
            self.members, self.outputs = self.members[keep], self.outputs[keep]
            self.rank -= int(too_low.sum())
        self.history.append(len(self))

    def interval(self, jump: float) -> Interval:
        """The interval for the percentile, equation (2).

        A member whose outputs are all equal may only have missed a rare event. Its margin allows
        for one of size `jump`, at the highest rate that could have gone unseen.
        """
        means, std = self.outputs.mean(1), self.std()
        unseen = jump * -math.log(ESTIMATION_ERROR / 2) / self.n
        margin = torch.where(std > 0, self.critical * std / math.sqrt(self.n - 1), unseen)
        return Interval(float((means - margin).min()), float((means + margin).max()))
