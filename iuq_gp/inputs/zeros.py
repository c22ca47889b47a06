"""Durations or amounts of which many are exactly 0, which no continuous family draws."""

import torch
from scipy import stats
from torch import Tensor

from .families import Beta, Exponential, Family, Gamma, Lognormal, Weibull
from .families.variates import uniforms
from .fit import sample_moments

_POSITIVE = (Exponential, Gamma, Lognormal, Weibull, Beta)
_FEWEST_ZEROS = 3
_LEVEL = 0.001  # of the test for a point mass


def zeros_are_a_point_mass(family: Family, values: Tensor, step: float) -> bool:
    """Whether more values are 0 than `family` explains, on a clock that ticks in `step`s.

    A clock may round down, so any value below one step can be recorded as 0. The test is of the
    zeros' share among the smallest values: up to the lower quartile of the positive ones. A family
    whose density vanishes at 0 is given the benefit of an exponential's, which is flat there.
    """
    n_zeros, positive = int((values == 0).sum()), values[values > 0]
    if n_zeros < _FEWEST_ZEROS or not len(positive) or values.min() < 0:
        return False
    quartile = float(positive.kthvalue(len(positive) // 4 + 1).values)
    edges = values.new_tensor([[step, quartile + step]])
    chance = 0.0
    for each in (family, Exponential()):
        below = each.cdf(sample_moments(each, values[None], float(values.mean())), edges)[0]
        chance = max(chance, float((below[0] / below[1]).nan_to_num(0)))
    return bool(stats.binom.sf(n_zeros - 1, int((values <= quartile).sum()), chance) < _LEVEL)


def can_take_a_point_mass(family: Family) -> bool:
    """Whether `family` is a built-in one of positive values. A user's own is left as it is."""
    return type(family) in _POSITIVE


class WithZeros(Family):
    """A point mass at 0, and otherwise a draw from the `positive` family.

    The moments are the positive family's own, taken over all values, and then the share of zeros.
    """

    def __init__(self, positive: Family) -> None:
        self.positive = positive
        self.name = f"zero-inflated {positive.name}"
        self.moment_names = (*positive.moment_names, "p(0)")
        self.support = positive.support

    def split(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        """The moments of the positive values, and the share of zeros, `... × 1`."""
        zeros = moments[..., -1:]
        rest = (1 - zeros).clamp_min(1e-12)
        mean = (moments[..., :1] / rest).masked_fill(zeros >= 1, 0.5)  # any mean will do if unused
        variance = moments[..., 1:-1] ** 2 / rest - zeros * mean**2
        variance = torch.where(variance > 1e-12 * mean**2, variance, 0)
        return torch.cat([mean, variance.sqrt()], dim=-1), zeros

    def joined(self, positive: Tensor, zeros: Tensor) -> Tensor:
        """The moments that `split` would take apart into these."""
        mean, std = positive[..., :1], positive[..., 1:]
        variance = (1 - zeros) * (std**2 + zeros * mean**2)
        return torch.cat([(1 - zeros) * mean, variance.sqrt(), zeros], dim=-1)

    def quantile(self, moments: Tensor, u: Tensor) -> Tensor:
        positive, zeros = self.split(moments)
        limits = torch.finfo(u.dtype)
        within = torch.where(u > zeros, (u - zeros) / (1 - zeros), 0.5).clamp_max(1 - limits.eps)
        return torch.where(
            u > zeros, self.positive.quantile(positive, within).clamp_min(limits.tiny), 0
        )

    def sample(self, moments: Tensor, n: int, generator: torch.Generator) -> Tensor:
        positive, zeros = self.split(moments)
        values = self.positive.sample(positive, n, generator)
        u = uniforms((len(moments), n), generator, moments.dtype)
        return torch.where(u > zeros, values.clamp_min(torch.finfo(u.dtype).tiny), 0)

    def log_density(self, moments: Tensor, values: Tensor) -> Tensor:
        positive, zeros = self.split(moments)
        elsewhere = (-zeros).log1p() + self.positive.log_density(positive, values)
        return torch.where(values == 0, zeros.log(), elsewhere)

    def cdf(self, moments: Tensor, values: Tensor) -> Tensor:
        positive, zeros = self.split(moments)
        below = self.positive.cdf(positive, values)
        if positive.shape[-1] == 2:
            below = torch.where(positive[..., 1:] == 0, values >= positive[..., :1], below)
        return torch.where(values >= 0, zeros + (1 - zeros) * below, 0)

    def supports(self, values: Tensor) -> Tensor:
        return self.positive.supports(values)

    def feasible(self, moments: Tensor) -> Tensor:
        # A std that is too small for the share of zeros is simulated as the least that there is.
        in_range = (moments >= 0).all(-1) & (moments[..., -1] <= 1)
        return in_range & self.positive.feasible(self.split(moments)[0])

    def mean_and_std(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        positive, zeros = self.split(moments)
        whole = self.joined(torch.stack(self.positive.mean_and_std(positive), dim=-1), zeros)
        return whole[..., 0], whole[..., 1]

    def statistics(self, values: Tensor, centre: float) -> Tensor:
        return torch.stack([values, values**2, (values == 0).to(values)], dim=-1)

    def moments(self, averages: Tensor, centre: float, size: int) -> Tensor:
        total, square, zeros = averages.split(1, dim=-1)
        zeros = zeros.clamp(0, 1)
        rest = (1 - zeros).clamp_min(1e-12)
        mean = total.clamp_min(0) / rest
        plain = (square / rest - mean**2).clamp_min(0)
        n_positive = (size * rest).clamp_min(2)
        p = len(self.positive.moment_names)
        unbiased = torch.cat([mean, (plain * n_positive / (n_positive - 1)).sqrt()], dim=-1)[
            ..., :p
        ]
        # As in `Beta.moments`, the unbiased variance can be more than the family allows.
        biased = torch.cat([mean, plain.sqrt() * (1 - 1e-9)], dim=-1)[..., :p]
        feasible = self.positive.feasible(unbiased)[..., None]
        return self.joined(torch.where(feasible, unbiased, biased), zeros)
