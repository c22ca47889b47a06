"""A BoTorch posterior that only forms a joint covariance when something asks for it."""

from functools import cached_property
from typing import Any

import torch
from botorch.posteriors.gpytorch import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from .surface import Surface


class SurfacePosterior(GPyTorchPosterior):
    """The surface at `batch × q × d` moments, in the output's units.

    Under a link it is the normal distribution with the link's tangent at the latent mean. Means
    and variances take time linear in `q`, and are not rounded up to GPyTorch's absolute floor.
    """

    def __init__(self, surface: Surface, X: Tensor, noise: Tensor | float) -> None:
        self._surface, self._moments, self._noise = (
            surface,
            X.to(surface.moments.device).double(),
            noise,
        )
        self._device, self._is_mt = X.device, False
        self._dtype = X.dtype if X.is_floating_point() else torch.float64
        self._latent = surface.latent_mean(self._moments)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "distribution":
            raise AttributeError(name)
        return super().__getattr__(name)

    def _cast(self, values: Tensor) -> Tensor:
        return values.to(self._dtype).to(self._device)

    @property
    def mean(self) -> Tensor:
        return self._cast(self._surface.output(self._latent))[..., None]

    @property
    def variance(self) -> Tensor:
        latent = self._surface.latent_variance(self._moments)
        return self._cast(latent * self._surface.slope(self._latent) ** 2 + self._noise)[..., None]

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        surface, at = self._surface, self._surface.project(self._moments)
        joint = surface.kriging.between(at, at)
        # Rounding can leave it slightly indefinite, and GPyTorch's own jitter is absolute.
        jitter = torch.maximum(
            1e-13 * surface.covariance.diagonal(at.points),
            10 * torch.finfo(self._dtype).eps * joint.diagonal(dim1=-2, dim2=-1),
        )
        slope = surface.slope(self._latent)
        joint = joint * slope[..., :, None] * slope[..., None, :]
        joint = joint + torch.diag_embed(jitter * slope**2 + self._noise)
        return MultivariateNormal(self.mean[..., 0], to_linear_operator(self._cast(joint)))
