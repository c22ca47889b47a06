"""The families of whole numbers."""

from collections.abc import Callable
from typing import Any, Self

import torch
from scipy import stats
from torch import Tensor

from ...errors import InputError
from ...limits import MAX_MOMENTS
from .family import Family
from .variates import gamma_variates

_LEAST_EXCESS = 1e-12
_AS_POISSON = 1e-7  # an excess under which SciPy's negative binomial is the less precise


class _Counts(Family):
    moment_names: tuple[str, ...] = ("mean",)
    support = "whole numbers, 0 or more"
    discrete = True

    def supports(self, values: Tensor) -> Tensor:
        return (values >= 0) & (values == values.floor())


class Poisson(_Counts):
    name = "poisson"

    def sample(self, moments: Tensor, n: int, generator: torch.Generator) -> Tensor:
        return torch.poisson(moments.expand(-1, n), generator)

    def quantile(self, moments: Tensor, u: Tensor) -> Tensor:
        # The Cornish–Fisher expansion lands at most one short, and too high only for small means,
        # by under 32. Bisection does the rest in a fixed number of steps.
        z = torch.special.ndtri(u)
        above = (moments + moments.sqrt() * z + (z**2 - 1) / 6).ceil().clamp_min(0) + 2
        for step in (16, 8, 4, 2, 1):
            above = torch.where(self.cdf(moments, above - step) >= u, above - step, above)
        return torch.as_tensor(above, device=u.device)

    def log_density(self, moments: Tensor, values: Tensor) -> Tensor:
        density = torch.xlogy(values, moments) - moments - torch.lgamma(values + 1)
        return torch.where(self.supports(values), density, -torch.inf)

    def cdf(self, moments: Tensor, values: Tensor) -> Tensor:
        return torch.where(values < 0, 0, torch.igammac(values.floor().clamp_min(0) + 1, moments))

    def feasible(self, moments: Tensor) -> Tensor:
        return moments[..., 0] >= 0

    def mean_and_std(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        return moments[..., 0], moments[..., 0].sqrt()


class NegativeBinomial(_Counts):
    """Counts that vary more than Poisson ones: a Poisson count whose mean is gamma.

    The variance is never below the mean, so an underdispersed sample is fitted as a Poisson. torch
    has no incomplete beta function, so inversion runs on the CPU.
    """

    name = "negative_binomial"
    moment_names = ("mean", "std")

    def parameters(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        """The mixing gamma's shape and scale. The scale is the counts' variance / mean − 1."""
        mean, std = moments.split(1, dim=-1)
        excess = (std**2 / mean - 1).nan_to_num(0, 0).clamp_min(_LEAST_EXCESS)
        return (mean / excess).clamp_min(1e-30), excess

    def sample(self, moments: Tensor, n: int, generator: torch.Generator) -> Tensor:
        return torch.poisson(gamma_variates(*self.parameters(moments), n, generator), generator)

    def quantile(self, moments: Tensor, u: Tensor) -> Tensor:
        return self._from_scipy("quantile", stats.nbinom.ppf, moments, u)

    def cdf(self, moments: Tensor, values: Tensor) -> Tensor:
        return self._from_scipy("cdf", stats.nbinom.cdf, moments, values)

    def _from_scipy(
        self, method: str, function: Callable[..., Any], moments: Tensor, at: Tensor
    ) -> Tensor:
        shape, excess = self.parameters(moments)
        plain = excess < _AS_POISSON
        arguments = (at, shape.masked_fill(plain, 1), 1 / (1 + excess.masked_fill(plain, 1)))
        found = torch.from_numpy(function(*(t.numpy(force=True) for t in arguments))).to(at)
        if plain.any():
            return torch.where(plain, getattr(Poisson(), method)(moments[..., :1], at), found)
        return found

    def log_density(self, moments: Tensor, values: Tensor) -> Tensor:
        shape, excess = self.parameters(moments)
        total = shape + values
        # log Γ(r + k) / (Γ(r) rᵏ). Near the Poisson, r is so large that only Stirling's form holds.
        stirling = (total - 0.5) * (values / shape).log1p() - values * (
            1 + 1 / (12 * shape * total)
        )
        exact = total.lgamma() - shape.lgamma() - values * shape.log()
        density = torch.where(shape > 1e4, stirling, exact) - total * excess.log1p()
        density = density + torch.xlogy(values, moments[..., :1]) - torch.lgamma(values + 1)
        return torch.where(self.supports(values), density, -torch.inf)

    def feasible(self, moments: Tensor) -> Tensor:
        mean, std = moments.unbind(-1)
        return (std >= mean.sqrt() * (1 - 1e-9)) & ((mean > 0) | (std == 0))

    def mean_and_std(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        mean, std = moments.unbind(-1)
        return mean, torch.maximum(std, mean.sqrt())

    def moments(self, averages: Tensor, centre: float, size: int) -> Tensor:
        return torch.stack(self.mean_and_std(super().moments(averages, centre, size)), dim=-1)


class Categorical(_Counts):
    """Values 0 … k − 1. The moments are the probabilities of 1 … k − 1; that of 0 is the rest."""

    name = "categorical"

    def __init__(self, n_categories: int = 2) -> None:
        self.moment_names = tuple(f"p{value}" for value in range(1, n_categories))

    @classmethod
    def for_data(cls, values: Tensor) -> Self:
        if values.max() > MAX_MOMENTS:
            raise InputError(
                f"A categorical input takes values 0 … k − 1 with k up to {MAX_MOMENTS + 1}; got "
                f"{float(values.max()):g}. Number the categories from 0, or use 'empirical'."
            )
        return cls(max(2, int(values.max()) + 1))

    def probabilities(self, moments: Tensor) -> Tensor:
        """The probabilities of all the values, `batch × k`."""
        rest = 1 - moments.sum(-1, keepdim=True)
        return torch.cat([torch.where(rest > 1e-12, rest, 0), moments], dim=-1)

    def quantile(self, moments: Tensor, u: Tensor) -> Tensor:
        steps = self.probabilities(moments).cumsum(-1)
        return torch.searchsorted(steps, u * steps[..., -1:]).to(u)

    def log_density(self, moments: Tensor, values: Tensor) -> Tensor:
        density = self._at(self.probabilities(moments).log(), values)
        return torch.where(self.supports(values), density, -torch.inf)

    def cdf(self, moments: Tensor, values: Tensor) -> Tensor:
        return torch.where(values >= 0, self._at(self.probabilities(moments).cumsum(-1), values), 0)

    def _at(self, table: Tensor, values: Tensor) -> Tensor:
        index = values.long().clamp(0, len(self.moment_names))
        return table.take_along_dim(index.expand(*table.shape[:-1], -1), dim=-1)

    def supports(self, values: Tensor) -> Tensor:
        return super().supports(values) & (values <= len(self.moment_names))

    def feasible(self, moments: Tensor) -> Tensor:
        return (moments >= 0).all(-1) & (moments.sum(-1) <= 1 + 1e-12)

    def mean_and_std(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        probabilities = self.probabilities(moments)
        values = torch.arange(probabilities.shape[-1], device=moments.device)
        mean = (probabilities * values).sum(-1)
        return mean, (probabilities * (values - mean[..., None]) ** 2).sum(-1).sqrt()

    def statistics(self, values: Tensor, centre: float) -> Tensor:
        categories = torch.arange(1, len(self.moment_names) + 1, device=values.device)
        return (values[..., None] == categories).to(values)

    def moments(self, averages: Tensor, centre: float, size: int) -> Tensor:
        return averages


class Bernoulli(Categorical):
    name = "bernoulli"
    support = "only 0 and 1"

    def __init__(self) -> None:
        self.moment_names = ("mean",)

    @classmethod
    def for_data(cls, values: Tensor) -> Self:
        return cls()

    def quantile(self, moments: Tensor, u: Tensor) -> Tensor:
        return (u > 1 - moments).to(u)
