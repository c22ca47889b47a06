"""The kriging equations, with a constant trend estimated by generalised least squares.

They are those of Ankenman, Nelson and Staum (2010), as given by Barton, Nelson and Xie (2013).
Everything is dense and exact at any size, and leading batch dimensions broadcast.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .covariance import Covariance, correlation_and_slope, squared_distances

JITTER = 1e-11
"""Added to the diagonal, relative to the prior variance there."""


def factorise(prior: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of `prior + diag(noise)`, and the jitter that it took."""
    jitter = JITTER * prior.diagonal(dim1=-2, dim2=-1)
    for _ in range(4):
        factor, failed = torch.linalg.cholesky_ex(prior + torch.diag_embed(noise + jitter))
        if not failed.any():
            return factor, jitter
        jitter = jitter * 100
    raise ArithmeticError("The kriging covariance is not positive definite.")


class Projection(NamedTuple):
    """Points, with the factors that give their posterior covariance with any others."""

    points: Tensor
    explained: Tensor  # L⁻¹k for each point, ... × m × n
    trend: Tensor  # the part of the trend's error that reaches each point, ... × m × 1


class Kriging:
    """The posterior given `n` targets with independent noise at `n × d` points.

    Attributes
    ----------
    trend : Tensor, ... × 1
        β₀.
    weights : Tensor, ... × n
        [Σ + C]⁻¹ (Ȳ − β₀).
    """

    def __init__(self, covariance: Covariance, points: Tensor, targets: Tensor, noise: Tensor):
        self.covariance, self.points, self.targets = covariance, points, targets
        self.factor, _ = factorise(covariance(points, points), noise + covariance.nugget)
        self._ones = self._solve(torch.ones_like(self.factor[..., 0]))
        self._trend_precision = self._ones.sum(-1, keepdim=True)
        self.trend = (self._ones * targets).sum(-1, keepdim=True) / self._trend_precision
        self.weights = self._solve(targets - self.trend)

    def _solve(self, vector: Tensor) -> Tensor:
        return torch.cholesky_solve(vector[..., None], self.factor)[..., 0]

    @cached_property
    def _inverse_factor(self) -> Tensor:
        # A product with this folds a batch of points into one matrix, where a triangular solve
        # would copy the factor for each of them.
        identity = torch.diag_embed(torch.ones_like(self.factor[..., 0]))
        inverse: Tensor = torch.linalg.solve_triangular(self.factor, identity, upper=False)
        return inverse

    def mean(self, points: Tensor) -> Tensor:
        """The posterior mean, `... × m`, at `... × m × d` points."""
        fitted = self.covariance.times(points, self.points, self.weights[..., None])
        return self.trend + fitted[..., 0]

    def gradient(self, points: Tensor) -> Tensor:
        """The gradient of the posterior mean, `m × d`, at `m × d` points."""
        prior, scales = self.covariance, self.covariance.lengthscales
        squares = squared_distances(points / scales, self.points / scales).abs()
        pulls = (
            correlation_and_slope(prior.kernel, squares, torch)[1] * self.weights * prior.variance
        )
        stationary: Tensor = (pulls @ self.points - pulls.sum(1, keepdim=True) * points) / scales**2
        return stationary + prior.slope_variance * self.weights @ self.points

    def project(self, points: Tensor) -> Projection:
        """Prepare points for `variance` and `between`."""
        cross = self.covariance(points, self.points)
        trend = (1 - cross @ self._ones[..., None]) / self._trend_precision[..., None].sqrt()
        return Projection(points, cross @ self._inverse_factor.mT, trend)

    def variance(self, at: Projection) -> Tensor:
        """The posterior variance, `... × m`, without the nugget."""
        prior = self.covariance.diagonal(at.points)
        variance = prior - torch.linalg.vecdot(at.explained, at.explained) + at.trend[..., 0] ** 2
        return torch.maximum(variance, 1e-16 * prior)

    def between(self, a: Projection, b: Projection) -> Tensor:
        """The posterior covariance, `... × m × m'`."""
        prior = self.covariance(a.points, b.points)
        return prior - a.explained @ b.explained.mT + a.trend * b.trend.mT

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each target's residual when predicted from the others, and that residual's variance.

        The trend is estimated again each time; the hyperparameters are not (Dubrule 1983).
        """
        precision = self._inverse_factor.square().sum(-2) - self._ones**2 / self._trend_precision
        return self.weights / precision, 1 / precision
