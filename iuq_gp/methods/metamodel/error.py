"""How far the metamodel's endpoints may be from those of the true response."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...kriging.surface import Surface
from .experiment import ROUGH_RESAMPLES, Experiment
from .intervals import Tails, endpoints, linear_variances

_DRAWS = 64
_BLOCK = 1000


class SurfaceError(NamedTuple):
    """What joint draws from the metamodel's posterior say about its error.

    Attributes
    ----------
    standard_errors : Tensor, 2
        Of the endpoints; 0 for an infinite one.
    relative : float
        The larger of those over the interval's width.
    widening : Tensor, 2
        How far each endpoint must move to cover the metamodel's error too.
    variance : float
        The mean squared error of the surface over the resamples.
    contributions : Tensor, inputs
        The standard error that it gives each input's contribution.
    """

    standard_errors: Tensor
    relative: float
    widening: Tensor
    variance: float
    contributions: Tensor


def standardised_residuals(surface: Surface) -> Tensor:
    """Leave-one-out residuals over their standard errors: standard normal if the model is right."""
    residuals, variances = surface.kriging.leave_one_out()
    return (residuals / variances.sqrt()).nan_to_num(0, 0, 0)


def surface_error(experiment: Experiment, surface: Surface, tails: Tails) -> SurfaceError:
    """Push posterior draws of the whole surface through the interval's formula."""
    cloud = experiment.cloud.thinned(max(ROUGH_RESAMPLES, round(10 / max(min(tails), 1e-3))))
    latent = surface.latent_mean(cloud.moments)
    # A model that predicts its own design points worse than it claims is trusted that much less.
    distrust = standardised_residuals(surface).square().mean().sqrt().clamp_min(1)
    errors = distrust * _joint_errors(surface, cloud.moments, latent, experiment.generator("draws"))
    values, draws = surface.output(latent), surface.output(latent + errors)

    ends = endpoints(cloud, values, tails)
    misses = torch.where(ends.isfinite(), endpoints(cloud, draws, tails) - ends, 0)
    standard_errors = misses.square().mean(0).sqrt()
    # One draw for each resample mixes both kinds of doubt (Xie, Nelson and Barton 2014).
    resample = torch.arange(len(values), device=values.device)
    turns = resample[:8, None] * (_DRAWS // 8)
    widened = endpoints(cloud, draws[(resample + turns) % _DRAWS, resample], tails).mean(0)

    stable = ~cloud.unstable & (resample < cloud.parts[0])
    low, high = ends.tolist()
    width = (
        high - low if math.isfinite(high) else float(values[stable].max() - values[stable].min())
    )
    worst = float(standard_errors.max())
    negligible = worst <= 1e-9 * float(values.abs().max()) + 1e-90
    linear = linear_variances(experiment, cloud.moments[stable], draws[:, stable])
    return SurfaceError(
        standard_errors=standard_errors,
        relative=worst / width if width > 0 and not negligible else 0.0 if negligible else math.inf,
        widening=torch.where(ends.isfinite(), widened - ends, 0),
        variance=float((draws - values)[:, stable].square().mean()),
        contributions=linear.std(0),
    )


def _joint_errors(
    surface: Surface, moments: Tensor, latent: Tensor, generator: torch.Generator
) -> Tensor:
    """Draws, `_DRAWS × n`, of the latent surface less its posterior mean.

    An exact joint draw would cost n³. The part that a set of anchor points explains is drawn
    jointly, and the small remainder at each point independently.
    """
    kriging, (n, d) = surface.kriging, moments.shape
    scores = torch.linspace(-3, 3, min(n, 80 + d), dtype=latent.dtype, device=latent.device)
    anchors = surface.project(moments[latent.argsort()[(torch.special.ndtr(scores) * n).long()]])
    variances, directions = torch.linalg.eigh(kriging.between(anchors, anchors))
    kept = variances > 1e-13 * surface.covariance.diagonal(anchors.points).max()
    whiten = directions[:, kept] / variances[kept].sqrt()

    normals = torch.randn(
        _DRAWS, len(scores) + n, generator=generator, dtype=torch.float32, device="cpu"
    )
    shared, errors = normals.to(latent).split([len(scores), n], dim=1)
    # Mirrored, rescaled draws have exactly the right mean and variance along every direction.
    shared = shared[: _DRAWS // 2, : whiten.shape[1]]
    shared = torch.cat([shared, -shared]) / shared.square().mean(0).sqrt()
    for block, own in zip(moments.split(_BLOCK), errors.split(_BLOCK, dim=1), strict=True):
        at = surface.project(block)
        loadings = kriging.between(at, anchors) @ whiten
        remainder = (kriging.variance(at) - loadings.square().sum(1)).clamp_min(0)
        own.mul_((remainder + surface.covariance.nugget).sqrt()).add_(shared @ loadings.T)
    return errors
