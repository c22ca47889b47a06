"""The prior covariance of the response surface."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..storage import stored

KERNELS = ("gaussian", "matern")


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
        squares = squared_distances(a / self.lengthscales, b / self.lengthscales)
        stationary = correlation(self.kernel, squares) * self.variance
        return stationary + a @ (b * self.slope_variance).mT

    def diagonal(self, points: Tensor) -> Tensor:
        """The variance at each of `... × m × d` points."""
        return self.variance + self.slope_variance * torch.linalg.vecdot(points, points)


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """|a − b|² for all pairs, as one matrix product; never quite 0, so its root has a gradient."""
    a_norms, b_norms = (x.square().sum(-1, keepdim=True) for x in (a, b))
    left = torch.cat([a, a_norms, torch.ones_like(a_norms)], dim=-1)
    right = torch.cat([-2 * b, torch.ones_like(b_norms), b_norms], dim=-1)
    return (left @ right.mT).clamp_min(1e-30)


def correlation(kernel: str, squares: Tensor) -> Tensor:
    """ρ at these squared distances."""
    if kernel == "gaussian":
        return _decay(-0.5 * squares)
    distance = (5 * squares).sqrt()
    return distance.add(squares, alpha=5 / 3).add_(1) * _decay(-distance)


def correlation_and_slope(kernel: str, squares: Tensor) -> tuple[Tensor, Tensor]:
    """ρ, and −2 times its derivative with respect to the squared distance."""
    if kernel == "gaussian":
        values = correlation(kernel, squares)
        return values, values
    distance = (5 * squares).sqrt_()
    decay = _decay(-distance)
    linear = distance.add_(1).mul_(decay)
    return linear.addcmul(squares, decay, value=5 / 3), linear * (5 / 3)


def _decay(exponents: Tensor) -> Tensor:
    # Products of far smaller numbers are subnormal, which slows a CPU a hundredfold.
    return exponents.clamp_min_(-100).exp_()
