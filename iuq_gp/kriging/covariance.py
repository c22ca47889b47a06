"""The prior covariance of the response surface."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..storage import stored

KERNELS = ("gaussian", "matern")
# Products of far smaller correlations are subnormal, which slows a CPU a hundredfold.
_LEAST_EXPONENT = -100
_LOG2_E = math.log2(math.e)


@stored("Covariance")
@dataclass(frozen=True)
class Covariance:
    """τ² ρ(|a − b| / ℓ) + λ² a·b, over standardised features and outputs.

    Attributes
    ----------
    kernel : str
        ρ: "gaussian", or "matern" for the Matérn 5/2.
    lengthscales : Tensor, d
    variance, slope_variance : Tensor, scalars
        τ² and λ². The second may be 0.
    nugget : Tensor, scalar
        Variance that is independent from point to point, yet is no replication noise.
    """

    kernel: str
    lengthscales: Tensor
    variance: Tensor
    slope_variance: Tensor
    nugget: Tensor

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """The covariances, `... × m × n`, between `... × m × d` and `... × n × d` points."""
        return self.correlations(a, b) * self.variance + a @ (b * self.slope_variance).mT

    def times(self, a: Tensor, b: Tensor, weights: Tensor) -> Tensor:
        """`self(a, b) @ weights`, in fewer passes over the pairs."""
        stationary = self.correlations(a, b) @ (weights * self.variance)
        return stationary + a @ (b.mT @ weights * self.slope_variance)

    def correlations(self, a: Tensor, b: Tensor) -> Tensor:
        """ρ for all pairs."""
        a, b = a / self.lengthscales, b / self.lengthscales
        # On a CPU, torch's exp2 and rsqrt are over twice as quick as its exp and sqrt.
        if self.kernel == "gaussian":
            return squared_distances(a, b, -_LOG2_E / 2).clamp_(_LEAST_EXPONENT, 0).exp2_()
        # Never quite 0, so that the root has a gradient.
        squares = squared_distances(a, b, 5).clamp_(1e-30, _LEAST_EXPONENT**2)
        distance = squares.rsqrt() * squares
        return distance.add(squares, alpha=1 / 3).add_(1).mul_(distance.mul(-_LOG2_E).exp2_())

    def diagonal(self, points: Tensor) -> Tensor:
        """The variance at each of `... × m × d` points."""
        squares: Tensor = torch.linalg.vecdot(points, points)
        return self.variance + self.slope_variance * squares


def squared_distances(a: Tensor, b: Tensor, factor: float = 1) -> Tensor:
    """`factor · |a − b|²` for all pairs, as one matrix product. Rounding can cross 0."""
    a_norms, b_norms = (torch.linalg.vecdot(x, x)[..., None] for x in (a, b))
    left = torch.cat([a, a_norms, torch.ones_like(a_norms)], dim=-1)
    right = torch.cat([-2 * b, torch.ones_like(b_norms), b_norms], dim=-1)
    return left @ (right * factor).mT


def correlation_and_slope(kernel: str, squares: Any, xp: Any) -> tuple[Any, Any]:
    """ρ at squared distances, and −2 times its derivative by them. `xp` is NumPy or torch."""
    if kernel == "gaussian":
        values = xp.exp((squares * -0.5).clip(min=_LEAST_EXPONENT))
        return values, values
    distance = xp.sqrt(squares * 5).clip(max=-_LEAST_EXPONENT)
    decay = xp.exp(-distance)
    slope = (distance + 1) * decay
    return slope + squares * decay * (5 / 3), slope * (5 / 3)
