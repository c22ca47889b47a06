"""The kriging equations, with a constant trend estimated by generalised least squares.

They are those of Ankenman, Nelson and Staum (2010), as given by Barton, Nelson and Xie (2013),
whose equation (9) is `Kriging.means`.
GPyTorch's own prediction has no place for the trend's error, and forms the joint covariance of all
the points asked for. Here everything is dense and exact, and batch dimensions broadcast.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .kernels import covariances, times

JITTER = 1e-11
"""The least variance added to the covariance's diagonal, relative to the prior variance there."""

_BLOCK = 2**17  # covariances in a block of predictions: few enough to stay in the CPU's cache
_LEAST_ROWS = 512


def factorise(prior: Tensor, noise: Tensor) -> tuple[Tensor, float]:
    """The Cholesky factor of `prior + diag(noise)`, and the relative jitter that it took."""
    variances = prior.diagonal(dim1=-2, dim2=-1)
    for jitter in (JITTER * 100**step for step in range(4)):
        matrix = prior + torch.diag_embed(noise + jitter * variances)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed.any():
            return factor, jitter
    raise ArithmeticError("The kriging covariance is not positive definite.")


class Projection(NamedTuple):
    """Prediction points, with the factors from which their posterior covariances are computed."""

    points: Tensor
    explained: Tensor  # L⁻¹k for each point, ... × m × n
    trend: Tensor  # the error that estimating the trend adds at each point, ... × m × 1


class Kriging:
    """A Gaussian process's posterior, given `n` targets with independent noise at `n × d` points.

    Parameters
    ----------
    known_mean : callable, optional
        A prior mean to use in place of the estimated constant.

    Attributes
    ----------
    trend : Tensor, ... × 1
        The estimated constant β₀, or 0 with a known mean.
    weights : Tensor, ... × n
        [Σ + C]⁻¹ (Ȳ − β₀), for the prior covariance Σ, noise covariance C and targets Ȳ.
    """

    def __init__(
        self,
        kernel: Kernel,
        points: Tensor,
        targets: Tensor,
        noise: Tensor,
        known_mean: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.kernel, self.points, self._targets = kernel, points, targets
        self._known_mean = known_mean
        prior = covariances(kernel, points, points)
        self.factor, self.jitter = factorise(prior, noise)
        self.noise = noise + self.jitter * prior.diagonal(dim1=-2, dim2=-1)
        ones = torch.ones_like(self.factor[..., 0])
        if known_mean is None:
            self._solved_ones = self._solve(ones)
            self._trend_precision = self._solved_ones.sum(-1, keepdim=True)
            self._residuals = targets
        else:
            # With these values, every formula below estimates a trend of 0.
            self._solved_ones, self._trend_precision = torch.zeros_like(ones), ones[..., :1]
            self._residuals = targets - known_mean(points)
        self.trend, self.weights = self.solve(self._residuals)

    def solve(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The trend and the weights for other targets at the same points."""
        trend = (self._solved_ones * targets).sum(-1, keepdim=True) / self._trend_precision
        return trend, self._solve(targets - trend)

    def _solve(self, vector: Tensor) -> Tensor:
        return torch.cholesky_solve(vector[..., None], self.factor)[..., 0]

    @cached_property
    def _inverse_factor(self) -> Tensor:
        # A product with this folds a batch of points into one matrix, where a triangular solve
        # would copy the factor for each of them.
        identity = torch.diag_embed(torch.ones_like(self.factor[..., 0]))
        inverse: Tensor = torch.linalg.solve_triangular(self.factor, identity, upper=False)
        return inverse

    def log_likelihood(self) -> Tensor:
        """The log density of the targets at the best trend, less its constant."""
        misfit = ((self._residuals - self.trend) * self.weights).sum(-1)
        return -misfit / 2 - self.factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def fitted(self) -> Tensor:
        """The posterior mean at the training points."""
        return self._targets - self.noise * self.weights

    def means(self, points: Tensor) -> Tensor:
        """The posterior mean, `... × m`, at `... × m × d` points, in bounded memory."""
        return self._in_blocks(self._mean, points)

    def variances(self, points: Tensor) -> Tensor:
        """The posterior variance, `... × m`, at `... × m × d` points, in bounded memory."""
        return self._in_blocks(lambda block: self.variance(self.project(block)), points)

    def _mean(self, points: Tensor) -> Tensor:
        mean = self.trend + times(self.kernel, points, self.points, self.weights[..., None])[..., 0]
        return mean if self._known_mean is None else mean + self._known_mean(points)

    def _in_blocks(self, predict: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        if self.weights.ndim > 1:
            return predict(points)
        block_size = _BLOCK if points.device.type == "cpu" else 256 * _BLOCK
        rows = max(_LEAST_ROWS, block_size // len(self.weights))
        flat = points.flatten(0, -2)
        if torch.is_grad_enabled():
            if len(flat) <= 16 * rows:
                return predict(flat).view(points.shape[:-1])
            # Autograd would keep every block's covariances; a checkpoint recomputes them.
            parts = [checkpoint(predict, b, use_reentrant=False) for b in flat.split(16 * rows)]
            return torch.cat(parts).view(points.shape[:-1])
        # Small results kept between large temporaries would fragment the heap without bound.
        predictions = flat.new_empty(len(flat))
        for start in range(0, len(flat), rows):
            predictions[start : start + rows] = predict(flat[start : start + rows])
        return predictions.view(points.shape[:-1])

    def gradient(self, points: Tensor) -> Tensor:
        """The gradient of the posterior mean, `m × d`, at `m × d` points."""
        with torch.enable_grad():
            leaves = points.detach().requires_grad_()
            return torch.autograd.grad(self._mean(leaves).sum(), leaves)[0]

    def prior_variance(self, points: Tensor) -> Tensor:
        """The kernel's variance at each of `... × m × d` points."""
        variance: Tensor = self.kernel(points, diag=True)  # type: ignore[assignment]
        return variance

    def project(self, points: Tensor) -> Projection:
        """Prepare points for `variance` and `between`."""
        cross = covariances(self.kernel, points, self.points)
        trend = 1 - cross @ self._solved_ones[..., None]
        trend = trend / self._trend_precision[..., None].sqrt()
        if self._known_mean is not None:
            trend = torch.zeros_like(trend)
        return Projection(points, cross @ self._inverse_factor.mT, trend)

    def variance(self, at: Projection) -> Tensor:
        """The posterior variance, `... × m`, at projected points, without the nugget.

        It includes the jitter, which smooths the surface as noise would, and exceeds any rounding.
        """
        prior = self.prior_variance(at.points)
        variance = prior - torch.linalg.vecdot(at.explained, at.explained) + at.trend[..., 0] ** 2
        total: Tensor = variance.clamp_min(0) + self.jitter * prior
        return total

    def between(self, a: Projection, b: Projection) -> Tensor:
        """The posterior covariance, `... × m × m'`, of two sets of points, without the jitter."""
        prior = covariances(self.kernel, a.points, b.points)
        return prior - a.explained @ b.explained.mT + a.trend * b.trend.mT

    def joint(self, points: Tensor) -> Tensor:
        """The posterior covariance of `... × m × d` points, with `variance` on its diagonal."""
        at = self.project(points)
        return self.between(at, at).diagonal_scatter(self.variance(at), dim1=-2, dim2=-1)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each target's residual when predicted from the others, and that residual's variance.

        The trend is estimated again each time; the hyperparameters are not (Dubrule 1983).
        """
        of_trend = self._solved_ones**2 / self._trend_precision
        precision = self._inverse_factor.square().sum(-2) - of_trend
        return self.weights / precision, 1 / precision
