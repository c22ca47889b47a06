"""Durations or amounts of which many are exactly 0, which no continuous family draws."""

import numpy as np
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
    """Whether more values are 0 than rounding `family`'s draws to multiples of `step` explains.

    The test is of the zeros' share among the smallest values: up to the least positive one, and up
    to their lower quartile. Zeros are explained if the family would round so many to 0. They are
    also explained if a density that is flat near 0, an exponential's, would give so many on a clock
    that rounds down.
    """
    n_zeros, positive = int((values == 0).sum()), values[values > 0]
    if n_zeros < _FEWEST_ZEROS or not len(positive) or values.min() < 0:
        return False
    ends = torch.stack([positive.min(), positive.kthvalue(len(positive) // 4 + 1).values])
    chances = torch.zeros_like(ends)
    for each, reach in ((family, step / 2), (Exponential(), step)):
        moments = sample_moments(each, values[None], float(values.mean()))
        below = each.cdf(moments, torch.nn.functional.pad(ends, (1, 0))[None] + reach)[0]
        chances = chances.maximum((below[0] / below[1:]).nan_to_num(0))
    n_small = (values[:, None] <= ends).sum(0)
    p_values = stats.binom.sf(n_zeros - 1, n_small.numpy(), chances.numpy())
    return bool(np.min(p_values) < _LEVEL)


def can_take_a_point_mass(family: Family) -> bool:
    """Whether `family` is a built-in one of positive values. A user's own is left as it is."""
    return type(family) in _POSITIVE


class WithZeros(Family):
    """A point mass at 0, and otherwise a draw from the `positive` family.

    The moments are those of the positive values, and then the share of zeros. With the moments of
    all values, the resamples would lie on a thin, curved sheet, which a design cannot follow.
    """

    def __init__(self, positive: Family) -> None:
        self.positive = positive
        self.name = f"zero-inflated {positive.name}"
        self.moment_names = (*(f"positive_{name}" for name in positive.moment_names), "p(0)")
        self.support = positive.support

    def split(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        """The moments of the positive values, and the share of zeros, `... × 1`."""
        positive, zeros = moments[..., :-1], moments[..., -1:]
        # A resample of nothing but zeros has no positive moments, and any valid ones will do.
        return positive.masked_fill(positive[..., :1] == 0, 0.25), zeros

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
        zeros = moments[..., -1]
        has_mean = (moments[..., 0] > 0) | (zeros == 1)
        return (zeros >= 0) & (zeros <= 1) & has_mean & self.positive.feasible(moments[..., :-1])

    def mean_and_std(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        positive, zeros = self.split(moments)
        return mixed_with_zeros(*self.positive.mean_and_std(positive), zeros[..., 0])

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
        return torch.cat([torch.where(feasible, unbiased, biased), zeros], dim=-1)


def mixed_with_zeros(mean: Tensor, std: Tensor, zeros: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of all values, from those of the positive ones."""
    rest = (1 - zeros).clamp_min(0)
    return rest * mean, (rest * (std**2 + zeros * mean**2)).sqrt()
