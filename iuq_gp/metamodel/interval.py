"""The confidence interval: percentiles of the metamodel's predictions at the resamples.

This is steps 4b and 5 of Barton, Nelson and Xie (2013), §4.3, which stop at the plain percentiles.
We also push draws from the surface's posterior through the same percentiles. They give each
endpoint a standard error, and widen the interval to cover it (Xie, Nelson and Barton 2014).
`tails.py` chooses the percentiles, and `percentiles` in `iuq_gp/intervals.py` takes them.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs.schemes import BOOTSTRAP, Scheme
from ..intervals import Interval, percentiles
from ..kriging.surface import Surface
from ..magnitude import root_mean_square
from .experiment import Experiment
from .resample import ROUGH_RESAMPLES, BootstrapMoments
from .surfaces import Metamodel, Predictor
from .tails import Tails, endpoints, envelope, linear_variances, scheme_intervals

_DRAWS, _ASSIGNMENTS = 64, 8
_BLOCK = 1000
_CLEAR_BIAS = 0.25  # a median bias, as a normal score, at which the basic bootstrap mostly counts
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fill the unit interval evenly


class SurfaceError(NamedTuple):
    """What joint draws from a surface's posterior say about its error.

    The last three attributes are in units of the output's magnitude squared.

    Attributes
    ----------
    standard_errors : Tensor, 2
        The endpoints' standard errors; 0 for an infinite endpoint.
    ends : Tensor, 2
        The endpoints with the nugget's variation, and without the surface's error.
    width : float
        The width against which their errors are judged; see `width_without_overload`.
    widening : Tensor, 2
        How far each endpoint must move to cover the surface's error too.
    variance : float
        The mean squared error of the surface over the resamples.
    unexplained : float
        The variance between resamples that their moments do not account for.
    contributions : Tensor, inputs
        The standard error that the surface's error gives each input's contribution.
    """

    standard_errors: Tensor
    ends: Tensor
    width: float
    widening: Tensor
    variance: float
    unexplained: float
    contributions: Tensor


class IntervalEstimate(NamedTuple):
    """A metamodel's interval, and how sure each of its ends is.

    Attributes
    ----------
    interval : Interval
        The envelope of the intervals `by_scheme`.
    standard_errors : Interval
        The standard error that simulation leaves in each endpoint.
    relative_error : float
        The larger of those, over the width that the data alone give. It is infinite if every
        replication gave the same value.
    setters : tuple of int
        The stratum whose scheme sets the lower end, and the one that sets the upper end.
    means, errors : list
        For each stratum, the prediction at each resample and the `SurfaceError`.
    """

    interval: Interval
    by_scheme: dict[Scheme, Tensor]
    standard_errors: Interval
    relative_error: float
    setters: tuple[int, int]
    means: list[Tensor]
    errors: list[SurfaceError]


def estimate_interval(metamodel: Metamodel, *, rough: bool = False) -> IntervalEstimate:
    """Predict at every resample, take each scheme's percentiles, and form their envelope.

    A `rough` estimate uses fewer resamples, and is good enough for deciding whether to go on.
    """
    experiment, known = metamodel.experiment, metamodel.range
    tails = metamodel.tails(rough=rough)
    means, errors, by_scheme, strata = [], [], {}, []
    for index, predictor in enumerate(metamodel.predictors):
        resamples = predictor.resamples.thinned() if rough else predictor.resamples
        values = predictor.surface.mean_at(resamples.moments) if rough else predictor.means()[1:]
        error = surface_error(experiment, predictor, tails)
        if not rough:
            error = _judged_by_reference(error, experiment, predictor, tails)
        for scheme, ends in scheme_intervals(resamples, values, tails).items():
            if experiment.interval != "percentile":
                shift = error.widening
                if scheme == BOOTSTRAP:
                    shift = shift + _towards_basic_bootstrap(predictor, tails)
                ends = envelope([ends, (ends + shift).clamp(known.low, known.high)])
            by_scheme[scheme] = known.applied(ends)
            strata.append(index)
        means.append(values)
        errors.append(error)

    table = torch.stack(list(by_scheme.values()))
    setters = strata[int(table[:, 0].argmin())], strata[int(table[:, 1].argmax())]
    in_range = [known.errors(error.ends, error.standard_errors) for error in errors]
    standard_errors = Interval(*(float(in_range[i][end]) for end, i in enumerate(setters)))
    relative_error = math.inf
    if not all(map(_saw_one_value, metamodel.predictors)):
        worst = max(standard_errors)
        relative_error = (
            worst / max(_width_from_data(metamodel, errors), 1e-100 * worst) if worst else 0.0
        )
    interval = Interval(*envelope(table).tolist())
    return IntervalEstimate(
        interval, by_scheme, standard_errors, relative_error, setters, means, errors
    )


def _judged_by_reference(
    error: SurfaceError, experiment: Experiment, predictor: Predictor, tails: Tails
) -> SurfaceError:
    """Raise the ends' standard errors to their RMS errors under the reference fit, if any."""
    if predictor.fit.reference is None or not error.standard_errors.any():
        return error
    reference = surface_error(experiment, replace(predictor, fit=predictor.fit.reference()), tails)
    gaps = (error.ends - reference.ends).nan_to_num(0, 0, 0)
    judged = gaps.hypot(reference.standard_errors)
    return error._replace(standard_errors=error.standard_errors.maximum(judged))


def _towards_basic_bootstrap(predictor: Predictor, tails: Tails) -> Tensor:
    """How far each end of the bootstrap's interval must move outwards to allow for bias.

    If most resamples give a higher output than the fit, as with the largest of several means, the
    fit is probably higher than the truth by as much, and percentiles count that bias twice. The
    basic bootstrap undoes it, by reflecting the interval in the estimate. But it also reflects mere
    skewness, which percentiles get right. So the end moves towards the reflected one in step with
    the median bias (Efron's z₀), which skewness on any scale leaves at 0.
    """
    surface = predictor.surface
    resamples = predictor.resamples.first_scheme().thinned(ROUGH_RESAMPLES)
    latent, at_fit = surface.latent_mean(resamples.moments), surface.latent_mean(predictor.centre)
    if resamples.overload.at_fit is not None or surface.is_constant:
        return latent.new_zeros(2)
    resamples = resamples.on_latent_scale(surface)
    sides = (resamples.overload.filled(latent) - at_fit).sign().nan_to_num(0)
    bias = torch.special.ndtri((1 + sides.mean()) / 2)
    weight = 1 - torch.exp(-((bias / _CLEAR_BIAS) ** 2))
    ends = endpoints(resamples, latent, tails)
    reflected = (2 * at_fit - ends).flip(0)
    moved = surface.output(ends.lerp(reflected, weight)) - surface.output(ends)
    # An end that overload has put at the output's limit has no reflection.
    shift = torch.where(reflected.isfinite() & moved.isfinite(), moved, 0)
    return torch.stack([shift[0].clamp_max(0) * (bias > 0), shift[1].clamp_min(0) * (bias < 0)])


def _saw_one_value(predictor: Predictor) -> bool:
    """Whether the resamples differ but no replications do, as when a rare event is missed."""
    terms, moments = predictor.terms, predictor.stratum.resamples.moments[:ROUGH_RESAMPLES]
    return bool((terms == terms[0]).all() and (moments != moments[0]).any())


def _width_from_data(metamodel: Metamodel, errors: list[SurfaceError]) -> float:
    """The interval's width before it is widened for simulation error."""
    unwidened = Interval(*envelope(error.ends for error in errors).tolist())
    if any(any(each.resamples.overload.sets(unwidened)) for each in metamodel.predictors):
        return max(error.width for error in errors)
    return unwidened.width


def width_without_overload(resamples: BootstrapMoments, values: Tensor, ends: Tensor) -> float:
    """The width against which to judge the error in `ends`, given the `values` at the resamples.

    If overload sets one end, the stable values explode on that side too. The width is then twice
    the other side's distance from the stable resamples' median to their 2.5% point.
    """
    sets = resamples.overload.sets(Interval(*ends.tolist()))
    if not any(sets):
        return float(ends.diff())
    stable = values[~resamples.unstable]
    arms = (percentiles(stable, 0.025, 0.025) - stable.median()).abs().tolist()
    return float(2 * arms[1 if sets[0] else 0] or sum(arms))


def standardised_residuals(surface: Surface) -> Tensor:
    """Leave-one-out residuals over their standard errors: standard normal if the model is right."""
    residuals, variances = surface.kriging.leave_one_out()
    return (residuals / variances.sqrt()).nan_to_num(0, 0, 0)


def error_inflation(surface: Surface) -> Tensor:
    """The factor on the posterior's standard deviation that the leave-one-out residuals call for.

    It is at least 1, except that a surface through constant outputs has no error at all.
    """
    if surface.is_constant:
        return surface.train_targets.new_zeros(())
    return standardised_residuals(surface).square().mean().sqrt().clamp_min(1)


def surface_error(experiment: Experiment, predictor: Predictor, tails: Tails) -> SurfaceError:
    """Measure the surface's error, by computing the interval under each of its posterior draws."""
    surface = predictor.surface
    if surface.is_constant:
        zeros = surface.train_targets.new_zeros
        ends = zeros(2) + surface.output(zeros(1))
        return SurfaceError(zeros(2), ends, 0, zeros(2), 0, 0, zeros(len(experiment.inputs)))
    size = max(ROUGH_RESAMPLES, round(10 / max(min(tails), 1e-3)))
    resamples = predictor.resamples.thinned(size)
    moments = predictor.stratum.resamples.thinned(size).moments
    generator, fitted = experiment.generator("draws"), surface.latent_mean(resamples.moments)
    stable = ~resamples.unstable  # of the first scheme only
    stable[resamples.n_first :] = False

    # The nugget is real variation between resamples, which no number of replications removes.
    latent = fitted + surface.nugget.sqrt() * normals(generator, fitted, len(fitted))
    errors = error_inflation(surface) * joint_errors(surface, resamples.moments, fitted, generator)
    plain, values, draws = (surface.output(f) for f in (fitted, latent, latent + errors))
    ends = endpoints(resamples, values, tails)
    misses = torch.where(ends.isfinite(), endpoints(resamples, draws, tails) - ends, 0)
    standard_errors = root_mean_square(misses)
    if standard_errors.max() <= 1e-13 * values[stable].abs().max():  # only rounding
        standard_errors = torch.zeros_like(standard_errors)
    mixed = surface.output(latent + _one_error_each(errors, latent, stable))
    widening = endpoints(resamples, mixed, tails).mean(0) - endpoints(resamples, plain, tails)
    magnitude = predictor.fit.magnitude
    return SurfaceError(
        standard_errors=standard_errors,
        ends=ends,
        width=width_without_overload(resamples, values, ends),
        widening=torch.where(ends.isfinite(), widening, 0),
        variance=float(((draws - values)[:, stable] / magnitude).square().mean()),
        unexplained=float(((values - plain)[stable] / magnitude).square().mean()),
        contributions=linear_variances(
            experiment, moments[stable], draws[:, stable] / magnitude
        ).std(0),
    )


def _one_error_each(errors: Tensor, latent: Tensor, stable: Tensor) -> Tensor:
    """Several ways, `_ASSIGNMENTS × n`, to give each resample the error of a different draw.

    Percentiles of the surface plus such errors cover both the input uncertainty and the surface's.
    The error in the surface's level counts in full. The error in its shape counts as far as a shape
    has been seen at all, since in pure noise the fitted slopes already add spurious width.
    """
    level = errors[:, stable].mean(1, keepdim=True)
    shape, seen = errors - level, latent[stable].var()
    reliability = seen / (seen + shape[:, stable].square().mean()).clamp_min(1e-300)
    resample = torch.arange(len(latent), device=latent.device)
    assignment = resample[:_ASSIGNMENTS, None]
    draw = (resample + assignment * (_DRAWS // _ASSIGNMENTS)) % _DRAWS
    # So few draws would give the level's tails poorly, so it takes evenly spread normal scores.
    spread = (resample.to(latent) * _GOLDEN + assignment.to(latent) / _ASSIGNMENTS) % 1
    scores: Tensor = torch.special.ndtri(spread.clamp(1e-6, 1 - 1e-6))
    return scores * level.square().mean().sqrt() + reliability * shape[draw, resample]


def joint_errors(
    surface: Surface, points: Tensor, latent: Tensor, generator: torch.Generator
) -> Tensor:
    """Posterior draws, `_DRAWS × n`, of the surface at `n` points, less its `latent` mean there.

    An exact joint draw would cost n³. The part that a set of anchor points explains is drawn
    jointly, and the small remainder at each point independently.
    """
    kriging, (n, d) = surface.kriging, points.shape
    scores = torch.linspace(-3, 3, min(n, 80 + d), dtype=latent.dtype, device=latent.device)
    ranked = latent.argsort()[(torch.special.ndtr(scores) * n).long()]
    anchors = kriging.project(surface.features(points[ranked]))
    variances, directions = torch.linalg.eigh(kriging.between(anchors, anchors))
    kept = variances > 1e-13 * kriging.prior_variance(anchors.points).max()
    whiten = directions[:, kept] / variances[kept].sqrt()
    shared, errors = (normals(generator, latent, _DRAWS, size) for size in (len(scores), n))
    # Antithetic, rescaled draws have exactly the right mean and variance along every direction.
    shared = shared[: _DRAWS // 2, : whiten.shape[1]]
    shared = torch.cat([shared, -shared]) / shared.square().mean(0).sqrt()
    for block, own in zip(points.split(_BLOCK), errors.split(_BLOCK, dim=1), strict=True):
        at = kriging.project(surface.features(block))
        loadings = kriging.between(at, anchors) @ whiten
        remainder = (kriging.variance(at) - loadings.square().sum(1)).clamp_min(0)
        own.mul_(remainder.sqrt()).add_(shared @ loadings.T)
    return errors


def normals(generator: torch.Generator, like: Tensor, *shape: int) -> Tensor:
    """Standard normals from a CPU generator, in the dtype and on the device of `like`."""
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(like)
