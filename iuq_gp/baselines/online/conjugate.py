"""Posteriors in closed form, under the usual non-informative priors."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ...inputs.families import Family, Lognormal
from ...inputs.families.variates import gamma_variates


def _gammas(shapes: list[float], n: int, generator: torch.Generator) -> Tensor:
    """`n` gamma variates of scale 1 for each shape, a column each."""
    column = torch.tensor(shapes, dtype=torch.float64, device=generator.device)[:, None]
    return gamma_variates(column, torch.ones_like(column), n, generator).T


@dataclass(frozen=True)
class ExponentialPosterior:
    """The rate λ is gamma, from the paper's prior 1 / λ."""

    count: int = 0
    total: float = 0.0

    def updated(self, family: Family, values: Tensor) -> Self:
        return replace(self, count=self.count + len(values), total=self.total + float(values.sum()))

    def sample(self, family: Family, n: int, generator: torch.Generator) -> Tensor:
        return self.total / _gammas([self.count], n, generator)

    def coordinates(self, family: Family, moments: Tensor) -> Tensor:
        return self.total / moments

    def variances(self) -> list[float]:
        return [self.count]


@dataclass(frozen=True)
class PoissonPosterior:
    """The mean is gamma, from Jeffreys's prior."""

    count: int = 0
    total: float = 0.5

    def updated(self, family: Family, values: Tensor) -> Self:
        return replace(self, count=self.count + len(values), total=self.total + float(values.sum()))

    def sample(self, family: Family, n: int, generator: torch.Generator) -> Tensor:
        return _gammas([self.total], n, generator) / self.count

    def coordinates(self, family: Family, moments: Tensor) -> Tensor:
        return moments * self.count

    def variances(self) -> list[float]:
        return [self.total]


@dataclass(frozen=True)
class CategoricalPosterior:
    """The probabilities are Dirichlet, from Jeffreys's prior of a half for each category."""

    counts: tuple[float, ...]

    def updated(self, family: Family, values: Tensor) -> Self:
        seen = values.long().bincount(minlength=len(self.counts)).tolist()
        return replace(self, counts=tuple(a + b for a, b in zip(self.counts, seen, strict=True)))

    def sample(self, family: Family, n: int, generator: torch.Generator) -> Tensor:
        gammas = _gammas(list(self.counts), n, generator)
        return gammas[:, 1:] / gammas.sum(1, keepdim=True)

    def coordinates(self, family: Family, moments: Tensor) -> Tensor:
        return moments

    def variances(self) -> list[float]:
        total = sum(self.counts)
        return [count * (total - count) / total**2 / (total + 1) for count in self.counts[1:]]


@dataclass(frozen=True)
class NormalPosterior:
    """The mean and precision are normal-gamma, from the prior 1 / σ².

    For the lognormal family they are those of the logs. `squares` is the sum about `mean`.
    """

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0

    def updated(self, family: Family, values: Tensor) -> Self:
        values = values.log() if isinstance(family, Lognormal) else values
        mean, count = float(values.mean()), self.count + len(values)
        gap, share = mean - self.mean, len(values) / count
        squares = self.squares + float((values - mean).square().sum()) + gap**2 * self.count * share
        return replace(self, count=count, mean=self.mean + gap * share, squares=squares)

    def sample(self, family: Family, n: int, generator: torch.Generator) -> Tensor:
        variance = self.squares / 2 / _gammas([(self.count - 1) / 2], n, generator)
        standard = torch.empty_like(variance).normal_(generator=generator)
        mean = self.mean + standard * (variance / self.count).sqrt()
        if not isinstance(family, Lognormal):
            return torch.cat([mean, variance.sqrt()], dim=1)
        mean = (mean + variance / 2).exp()
        return torch.cat([mean, mean * variance.expm1().sqrt()], dim=1)

    def coordinates(self, family: Family, moments: Tensor) -> Tensor:
        # The mean itself has no variance with under four observations; its standard score has.
        lognormal = isinstance(family, Lognormal)
        mean, std = Lognormal().parameters(moments) if lognormal else moments.split(1, dim=1)
        score = (mean - self.mean) / std * math.sqrt(self.count)
        return torch.cat([score, self.squares / 2 / std**2], dim=1)

    def variances(self) -> list[float]:
        return [1.0, (self.count - 1) / 2]


@dataclass(frozen=True)
class Constant:
    """An input held at the one value that all its observations have. They allow no posterior."""

    value: float

    def updated(self, family: Family, values: Tensor) -> Self:
        return self

    def sample(self, family: Family, n: int, generator: torch.Generator) -> Tensor:
        moments = torch.zeros(n, len(family.moment_names), dtype=torch.float64, device="cpu")
        moments[:, 0] = self.value
        return moments

    def coordinates(self, family: Family, moments: Tensor) -> Tensor:
        return moments[:, :0]

    def variances(self) -> list[float]:
        return []
