"""How far the metamodel's endpoints may be from those of the true response."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..kriging.surface import Surface
from .cloud import ROUGH_RESAMPLES
from .experiment import normals
from .intervals import Tails, endpoints, linear_variances
from .response import View

_DRAWS = 64
_BLOCK = 1000
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fill the unit interval evenly


class SurfaceError(NamedTuple):
    """What joint draws from the metamodel's posterior say about its error.

    Attributes
    ----------
    standard_errors : Tensor, 2
        Of the endpoints; 0 for an infinite one.
    ends : Tensor, 2
        The endpoints with the nugget's variation, and without the metamodel's error.
    span : float
        The range of the stable resamples, which stands in for the width if overload sets an end.
    widening : Tensor, 2
        How far each endpoint must move to cover the metamodel's error too.
    variance : float
        The mean squared error of the surface over the resamples.
    unexplained : float
        The variance between resamples that their moments do not account for.
    contributions : Tensor, inputs
        The standard error that it gives each input's contribution.
    """

    standard_errors: Tensor
    ends: Tensor
    span: float
    widening: Tensor
    variance: float
    unexplained: float
    contributions: Tensor


def standardised_residuals(surface: Surface) -> Tensor:
    """Leave-one-out residuals over their standard errors: standard normal if the model is right."""
    residuals, variances = surface.kriging.leave_one_out()
    return (residuals / variances.sqrt()).nan_to_num(0, 0, 0)


def leave_one_out(surface: Surface) -> Tensor:
    """Each design point's mean, its prediction from the others, their residual, and its moments."""
    fitted = surface.kriging.fitted()
    # Targets are on the link's tangent at the fit, so they return along that tangent.
    observed = surface.output(fitted) + surface.slope(fitted) * (surface.train_targets - fitted)
    columns = [observed, surface.left_out(), standardised_residuals(surface)]
    return torch.column_stack([*columns, surface.moments])


def distrust(surface: Surface) -> Tensor:
    """How many times worse than it claims the surface predicts left-out points; at least 1."""
    return standardised_residuals(surface).square().mean().sqrt().clamp_min(1)


def surface_error(view: View, tails: Tails) -> SurfaceError:
    """Push posterior draws of the whole surface through the interval's formula."""
    experiment, surface = view.placed, view.fit.model
    if surface.is_constant:
        none = surface.train_targets.new_zeros
        return SurfaceError(
            none(2),
            none(2) + surface.output(none(1)),
            0,
            none(2),
            0,
            0,
            none(len(view.given.inputs)),
        )
    size = max(ROUGH_RESAMPLES, round(10 / max(min(tails), 1e-3)))
    cloud, named = experiment.cloud.thinned(size), view.given.cloud.thinned(size).moments
    generator, fitted = experiment.generator("draws"), surface.latent_mean(cloud.moments)
    stable = ~cloud.unstable
    stable[cloud.parts[0] :] = False
    # The nugget is real variation between resamples, which no number of replications removes.
    latent = fitted + surface.nugget.sqrt() * normals(generator, fitted, len(fitted))
    errors = distrust(surface) * joint_errors(surface, cloud.moments, fitted, generator)
    plain, values, draws = (surface.output(f) for f in (fitted, latent, latent + errors))

    ends = endpoints(cloud, values, tails)
    misses = torch.where(ends.isfinite(), endpoints(cloud, draws, tails) - ends, 0)
    standard_errors = misses.square().mean(0).sqrt()
    mixed = surface.output(latent + _one_error_each(errors, latent, stable))
    widening = endpoints(cloud, mixed, tails).mean(0) - endpoints(cloud, plain, tails)

    if standard_errors.max() <= 1e-9 * values.abs().max():  # rounding
        standard_errors = torch.zeros_like(standard_errors)
    return SurfaceError(
        standard_errors=standard_errors,
        ends=ends,
        span=float(values[stable].max() - values[stable].min()),
        widening=torch.where(ends.isfinite(), widening, 0),
        variance=float((draws - values)[:, stable].square().mean()),
        unexplained=float((values - plain)[stable].square().mean()),
        contributions=linear_variances(view.given, named[stable], draws[:, stable]).std(0),
    )


def _one_error_each(errors: Tensor, latent: Tensor, stable: Tensor) -> Tensor:
    """Several ways, `8 × n`, to give each resample the error of a different draw.

    Percentiles of the surface plus such errors cover both kinds of doubt (Xie, Nelson and Barton
    2014). The error in the surface's level counts in full. The error in its shape counts as far as
    a shape has been seen at all: in pure noise the fitted slopes are already spurious width.
    """
    level = errors[:, stable].mean(1, keepdim=True)
    shape, seen = errors - level, latent[stable].var()
    reliability = seen / (seen + shape[:, stable].square().mean()).clamp_min(1e-300)
    resample = torch.arange(len(latent), device=latent.device)
    draw = (resample + resample[:8, None] * (_DRAWS // 8)) % _DRAWS
    # So few draws would give the level's tails poorly, so it is drawn from its own normal law.
    spacing = ((resample.to(latent) * _GOLDEN + resample[:8, None].to(latent) / 8) % 1).clamp(
        1e-6, 1 - 1e-6
    )
    levels: Tensor = torch.special.ndtri(spacing) * level.square().mean().sqrt()
    return levels + reliability * shape[draw, resample]


def joint_errors(
    surface: Surface, moments: Tensor, latent: Tensor, generator: torch.Generator
) -> Tensor:
    """Draws, `_DRAWS × n`, of the latent surface less its posterior mean.

    An exact joint draw would cost n³. The part that a set of anchor points explains is drawn
    jointly, and the small remainder at each point independently.
    """
    kriging, (n, d) = surface.kriging, moments.shape
    scores = torch.linspace(-3, 3, min(n, 80 + d), dtype=latent.dtype, device=latent.device)
    anchors = kriging.project(
        surface.features(moments[latent.argsort()[(torch.special.ndtr(scores) * n).long()]])
    )
    variances, directions = torch.linalg.eigh(kriging.between(anchors, anchors))
    kept = variances > 1e-13 * kriging.prior_variance(anchors.points).max()
    whiten = directions[:, kept] / variances[kept].sqrt()

    shared, errors = (normals(generator, latent, _DRAWS, size) for size in (len(scores), n))
    # Mirrored, rescaled draws have exactly the right mean and variance along every direction.
    shared = shared[: _DRAWS // 2, : whiten.shape[1]]
    shared = torch.cat([shared, -shared]) / shared.square().mean(0).sqrt()
    for block, own in zip(moments.split(_BLOCK), errors.split(_BLOCK, dim=1), strict=True):
        at = kriging.project(surface.features(block))
        loadings = kriging.between(at, anchors) @ whiten
        remainder = (kriging.variance(at) - loadings.square().sum(1)).clamp_min(0)
        own.mul_(remainder.sqrt()).add_(shared @ loadings.T)
    return errors
