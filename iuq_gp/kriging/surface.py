"""A fitted map from input moments to the mean output."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..storage import stored
from .covariance import Covariance
from .equations import Kriging, Projection
from .features import Features
from .likelihood import Structure
from .links import LINKS
from .optimiser import fit_covariance

_BLOCK = 2**16  # covariances a step: small enough to stay in the CPU's cache
_LEAST_ROWS = 512
_TANGENT_STEPS = 3


class Observations(NamedTuple):
    """Mean outputs, `k`, at `k × d` moments, and the variance of each mean."""

    moments: Tensor
    means: Tensor
    noise: Tensor


@stored("Surface")
@dataclass(frozen=True, eq=False)
class Surface:
    """A Gaussian process over features, seen through a link.

    The output is `link⁻¹(offset + scale · f(features(moments)))`, and f is the *latent* surface.
    `targets` and `noise`, observed at `moments`, are on the latent scale.
    """

    features: Features
    link: str
    offset: Tensor
    scale: Tensor
    covariance: Covariance
    moments: Tensor
    targets: Tensor
    noise: Tensor

    @cached_property
    def kriging(self) -> Kriging:
        """The latent posterior."""
        return Kriging(self.covariance, self.features(self.moments), self.targets, self.noise)

    @property
    def is_constant(self) -> bool:
        """Whether every observation was the same, and free of noise."""
        return not (self.targets.any() or self.noise.any())

    def __call__(self, moments: Tensor) -> Tensor:
        """The mean output, `... × n`, at `... × n × d` moments."""
        return self.output(self.latent_mean(moments))

    def output(self, latent: Tensor) -> Tensor:
        """Latent values in the output's units."""
        return LINKS[self.link].inverse(self.offset + self.scale * latent)

    def slope(self, latent: Tensor) -> Tensor:
        """The derivative of `output`."""
        return LINKS[self.link].slope(self.offset + self.scale * latent) * self.scale

    def left_out(self) -> Tensor:
        """The mean output at each training point, predicted from the other points alone."""
        return self.output(self.targets - self.kriging.leave_one_out()[0])

    def project(self, moments: Tensor) -> Projection:
        """Prepare moments for the latent posterior's variances and covariances."""
        return self.kriging.project(self.features(moments))

    def latent_mean(self, moments: Tensor) -> Tensor:
        """The latent posterior mean, in bounded memory."""
        return self._in_blocks(lambda block: self.kriging.mean(self.features(block)), moments)

    def latent_variance(self, moments: Tensor) -> Tensor:
        """The latent posterior variance, in bounded memory."""
        return self._in_blocks(lambda block: self.kriging.variance(self.project(block)), moments)

    def _in_blocks(self, predict: Callable[[Tensor], Tensor], moments: Tensor) -> Tensor:
        if self.targets.ndim > 1 or moments.requires_grad:
            return predict(moments)
        values = _BLOCK * (1 if moments.device.type == "cpu" else 256)
        rows = max(_LEAST_ROWS, values // len(self.targets))
        flat = moments.reshape(-1, moments.shape[-1])
        # Small results kept between large temporaries would fragment the heap without bound.
        predictions = flat.new_empty(len(flat))
        for start in range(0, len(flat), rows):
            predictions[start : start + rows] = predict(flat[start : start + rows])
        return predictions.reshape(moments.shape[:-1])

    def observing(self, data: Observations, tangent_at: Tensor) -> "Surface":
        """The same prior given other data, linearised at these values of the link's scale."""
        targets, noise = LINKS[self.link].linearise(data.means, data.noise, tangent_at)
        targets, noise = (targets - self.offset) / self.scale, noise / self.scale**2
        return replace(self, moments=data.moments, targets=targets, noise=noise)


def prior_surface(
    data: Observations, features: Features, link: str, structure: Structure
) -> Surface:
    """A surface through `data` with standardised targets and a typical, unfitted covariance."""
    tangent_at = LINKS[link].start(data.means, data.noise)
    targets, noise = LINKS[link].linearise(data.means, data.noise, tangent_at)
    offset = targets.median()
    spread = torch.maximum((targets - offset).square().mean(), noise.median()).sqrt()
    # With nothing to standardise by, a vanishing scale makes the surface that constant.
    scale = spread.clamp_min(1e-15 * float(offset.abs()) + 1e-100)
    d, one = data.moments.shape[1], torch.ones_like(scale)
    slope_variance = one * (structure.least_slope_variance is not None) / d
    covariance = Covariance(
        structure.kernel, (one * math.sqrt(d)).repeat(d), one, slope_variance, 0 * one
    )
    standard = (targets - offset) / scale, noise / scale**2
    return Surface(features, link, offset, scale, covariance, data.moments, *standard)


def fit_surface(
    data: Observations,
    features: Features,
    link: str,
    structure: Structure,
    start: Covariance | None = None,
) -> tuple[Surface, float]:
    """Fit a surface, and score it by the log density that it gives the means in their own units.

    Under a link that is a Laplace approximation, with the link's Jacobian, so scores can be
    compared across links.
    """
    surface = prior_surface(data, features, link, structure)
    tangent_at = LINKS[link].start(data.means, data.noise)
    surface, score = _refit(surface, structure, start)
    if link != "identity" and (surface.noise.sqrt() * surface.scale).max() > 0.02:
        for _ in range(_TANGENT_STEPS):
            fitted = surface.offset + surface.scale * surface.latent_mean(data.moments)
            tangent_at = tangent_at + (fitted - tangent_at).clamp(-1.5, 1.5)
            surface = surface.observing(data, tangent_at)
        surface, score = _refit(surface, structure, surface.covariance)
    jacobian = (LINKS[link].slope(tangent_at) * surface.scale).log().sum()
    return surface, score - float(jacobian)


def _refit(
    surface: Surface, structure: Structure, start: Covariance | None
) -> tuple[Surface, float]:
    points = surface.features(surface.moments)
    covariance, score = fit_covariance(structure, points, surface.targets, surface.noise, start)
    return replace(surface, covariance=covariance), score
