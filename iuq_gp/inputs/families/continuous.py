"""The continuous families."""

import math

import torch
from scipy import special
from torch import Tensor

from .family import Family
from .variates import exponential_variates, gamma_quantile, gamma_variates, log_standard_gamma

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_LEAST_VARIATION = 1e-18  # a coefficient of variation that rounds to a constant, yet has a shape


class _NonNegative(Family):
    support = "values of 0 or more"

    def supports(self, values: Tensor) -> Tensor:
        return values >= 0

    def feasible(self, moments: Tensor) -> Tensor:
        return (moments >= 0).all(-1) & ((moments[..., 0] > 0) | (moments[..., -1] == 0))


def _mean_and_variation(moments: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the coefficient of variation, each `batch × 1`."""
    mean, std = moments.split(1, dim=-1)
    return mean, (std / mean).nan_to_num(0).clamp_min(_LEAST_VARIATION)


def _where_non_negative(values: Tensor, log_density: Tensor) -> Tensor:
    return torch.where(values >= 0, log_density, -torch.inf)


class Exponential(_NonNegative):
    name = "exponential"
    moment_names = ("mean",)

    def quantile(self, moments: Tensor, u: Tensor) -> Tensor:
        return (-u).log1p_() * -moments

    def sample(self, moments: Tensor, n: int, generator: torch.Generator) -> Tensor:
        return exponential_variates(moments, n, generator)

    def log_density(self, moments: Tensor, values: Tensor) -> Tensor:
        return _where_non_negative(values, -values / moments - moments.log())

    def cdf(self, moments: Tensor, values: Tensor) -> Tensor:
        return -(-values.clamp_min(0) / moments).expm1()

    def mean_and_std(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        return moments[..., 0], moments[..., 0]


class Gamma(_NonNegative):
    name = "gamma"

    def parameters(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        """The gamma's shape and scale, each `batch × 1`."""
        mean, variation = _mean_and_variation(moments)
        return variation**-2, mean * variation**2

    def sample(self, moments: Tensor, n: int, generator: torch.Generator) -> Tensor:
        # A constant row gets the scale 0 and its mean added, which keeps it exact.
        shape, scale = self.parameters(moments)
        constant = moments[:, 1:] == 0
        values = gamma_variates(
            shape.masked_fill(constant, 1), scale.masked_fill(constant, 0), n, generator
        )
        # Testing for constant rows would make a GPU wait, so only the CPU takes this shortcut.
        if values.device.type == "cpu" and not constant.any():
            return values
        return values.add_(moments[:, :1].masked_fill(~constant, 0))

    def quantile(self, moments: Tensor, u: Tensor) -> Tensor:
        shape, scale = self.parameters(moments)
        constant = moments[..., 1:] == 0
        values = gamma_quantile(shape.masked_fill(constant, 1), u) * scale
        return torch.where(constant, moments[..., :1], values)

    def log_density(self, moments: Tensor, values: Tensor) -> Tensor:
        shape, scale = self.parameters(moments)
        normaliser = torch.lgamma(shape) + shape * scale.log()
        return _where_non_negative(
            values, torch.xlogy(shape - 1, values) - values / scale - normaliser
        )

    def cdf(self, moments: Tensor, values: Tensor) -> Tensor:
        shape, scale = self.parameters(moments)
        return torch.igamma(shape, values.clamp_min(0) / scale)

    def log_survival(self, moments: Tensor, values: Tensor) -> Tensor:
        shape, scale = self.parameters(moments)
        ratio = values.clamp_min(0) / scale
        chance = torch.igammac(shape, ratio)
        # Where the chance underflows, the first term of its continued fraction is enough.
        far = shape * ratio.log() - ratio - shape.lgamma() - (ratio + 1 - shape).log()
        return torch.where(chance > 1e-290, chance.log(), far)


class Lognormal(_NonNegative):
    name = "lognormal"

    def parameters(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of the values' logarithm, each `batch × 1`."""
        mean, variation = _mean_and_variation(moments)
        variance = (variation**2).log1p()
        return mean.log() - variance / 2, variance.sqrt()

    def quantile(self, moments: Tensor, u: Tensor) -> Tensor:
        _, spread = self.parameters(moments)
        return moments[..., :1] * torch.exp(spread * (torch.special.ndtri(u) - spread / 2))

    def log_density(self, moments: Tensor, values: Tensor) -> Tensor:
        location, spread = self.parameters(moments)
        logs = values.log()
        density = _normal_log_density(location, spread, logs) - logs
        return torch.where(values > 0, density, -torch.inf)

    def cdf(self, moments: Tensor, values: Tensor) -> Tensor:
        location, spread = self.parameters(moments)
        return _normal_cdf((values.clamp_min(0).log() - location) / spread)

    def log_survival(self, moments: Tensor, values: Tensor) -> Tensor:
        location, spread = self.parameters(moments)
        return _normal_log_cdf((location - values.clamp_min(0).log()) / spread)


class Weibull(_NonNegative):
    name = "weibull"

    def parameters(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        """The Weibull's shape and scale, each `batch × 1`.

        The shape 1/t solves Γ(1 + 2t) / Γ(1 + t)² = 1 + (std / mean)².
        """
        mean, variation = _mean_and_variation(moments)
        target = (variation.clamp_min(1e-4) ** 2).log1p()
        t = (6 * target).sqrt() / math.pi + target / 2
        for _ in range(4):  # Newton's method on log–log axes, where the curve is nearly straight
            value = torch.lgamma(1 + 2 * t) - 2 * torch.lgamma(1 + t)
            slope = 2 * t * (torch.digamma(1 + 2 * t) - torch.digamma(1 + t)) / value
            t = t * (target / value) ** (1 / slope)
        t = t * (variation / 1e-4).clamp_max(1)  # below that, t is proportional to the variation
        return 1 / t, mean / torch.lgamma(1 + t).exp()

    def quantile(self, moments: Tensor, u: Tensor) -> Tensor:
        shape, scale = self.parameters(moments)
        return scale * ((-u).log1p_().neg_().log_() / shape).exp_()

    def log_density(self, moments: Tensor, values: Tensor) -> Tensor:
        shape, scale = self.parameters(moments)
        ratio = values / scale
        density = (shape / scale).log() + torch.xlogy(shape - 1, ratio) - ratio**shape
        return _where_non_negative(values, density)

    def cdf(self, moments: Tensor, values: Tensor) -> Tensor:
        shape, scale = self.parameters(moments)
        return -(-((values.clamp_min(0) / scale) ** shape)).expm1()

    def log_survival(self, moments: Tensor, values: Tensor) -> Tensor:
        shape, scale = self.parameters(moments)
        return -((values.clamp_min(0) / scale).log() * shape).exp()


class Normal(Family):
    name = "normal"

    def quantile(self, moments: Tensor, u: Tensor) -> Tensor:
        return torch.addcmul(moments[..., :1], moments[..., 1:], torch.special.ndtri(u))

    def log_density(self, moments: Tensor, values: Tensor) -> Tensor:
        return _normal_log_density(moments[..., :1], moments[..., 1:], values)

    def cdf(self, moments: Tensor, values: Tensor) -> Tensor:
        return _normal_cdf((values - moments[..., :1]) / moments[..., 1:])

    def log_survival(self, moments: Tensor, values: Tensor) -> Tensor:
        return _normal_log_cdf((moments[..., :1] - values) / moments[..., 1:])


class Beta(Family):
    """Values in [0, 1]. torch has no incomplete beta function, so inversion runs on the CPU."""

    name = "beta"
    support = "values from 0 to 1"

    def parameters(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        """The beta's two shape parameters, each `batch × 1`."""
        mean, std = moments.split(1, dim=-1)
        total = (mean * (1 - mean) / std**2 - 1).nan_to_num(1e12).clamp(1e-9, 1e12)
        return (mean * total).clamp_min(1e-30), ((1 - mean) * total).clamp_min(1e-30)

    def sample(self, moments: Tensor, n: int, generator: torch.Generator) -> Tensor:
        first, second = (log_standard_gamma(s, n, generator) for s in self.parameters(moments))
        return self._finish(moments, (first - second).sigmoid())

    def quantile(self, moments: Tensor, u: Tensor) -> Tensor:
        arguments = (t.numpy(force=True) for t in (*self.parameters(moments), u))
        return self._finish(moments, torch.from_numpy(special.betaincinv(*arguments)).to(u))

    def _finish(self, moments: Tensor, values: Tensor) -> Tensor:
        # A draw that rounds to 0 or 1 would have an infinite log density.
        limits = torch.finfo(values.dtype)
        inside = values.clamp(limits.tiny, 1 - limits.eps / 2)
        return torch.where(moments[..., 1:] == 0, moments[..., :1], inside)

    def log_density(self, moments: Tensor, values: Tensor) -> Tensor:
        a, b = self.parameters(moments)
        normaliser = torch.lgamma(a) + torch.lgamma(b) - torch.lgamma(a + b)
        density = torch.xlogy(a - 1, values) + torch.xlogy(b - 1, 1 - values) - normaliser
        return torch.where(self.supports(values), density, -torch.inf)

    def cdf(self, moments: Tensor, values: Tensor) -> Tensor:
        arguments = (t.numpy(force=True) for t in (*self.parameters(moments), values.clamp(0, 1)))
        return torch.from_numpy(special.betainc(*arguments)).to(values)

    def supports(self, values: Tensor) -> Tensor:
        return (values >= 0) & (values <= 1)

    def feasible(self, moments: Tensor) -> Tensor:
        mean, std = moments.unbind(-1)
        return (std >= 0) & (std**2 <= mean * (1 - mean))

    def moments(self, averages: Tensor, centre: float, size: int) -> Tensor:
        # Dividing by size − 1 can carry the variance of a sample near 0 and 1 past what any
        # distribution on [0, 1] has. Such a sample gets its plain variance, which always fits.
        moments = super().moments(averages, centre, size)
        plain = moments * moments.new_tensor([1, math.sqrt(1 - 1 / size) * (1 - 1e-12)])
        return torch.where(self.feasible(moments)[..., None], moments, plain)


def _normal_cdf(z: Tensor) -> Tensor:
    return torch.erfc(-z / math.sqrt(2)) / 2


def _normal_log_cdf(z: Tensor) -> Tensor:
    logs: Tensor = torch.special.log_ndtr(z)
    return logs


def _normal_log_density(mean: Tensor, std: Tensor, values: Tensor) -> Tensor:
    return -(((values - mean) / std) ** 2) / 2 - std.log() - _LOG_ROOT_TWO_PI
