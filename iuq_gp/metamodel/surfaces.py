"""The metamodel of one measure: the surfaces that predict it at every resample.

With named families, that is one surface over the inputs' moments. Where the moments do not fix the
distributions, a stratum gets a second surface, over the first one's value and the learned moment.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..kriging.kernels import suits_any_features
from ..kriging.surface import Surface
from ..magnitude import magnitude_of
from ..measures.groups import Groups
from ..measures.measure import Measure, Range
from .experiment import Experiment, Stratum
from .fit import Domain, Fit, Purpose, TrainingData, fit_adaptive, pilot_means
from .learned_moment import (
    Coordinates,
    Influence,
    axes_along_slope,
    learn_influence,
    unchanged_axes,
)
from .resample import BootstrapMoments
from .tails import Tails, choose_tails, expanded_tails

_BETWEEN_STRATA = 0.4  # their distance along a third axis, in standard deviations of the others

FitSurface = Callable[[TrainingData, Domain, Fit | None, Purpose], Fit]
"""A recipe's way of fitting the surface over the moments, given the previous round's fit."""


@dataclass(frozen=True)
class Predictor:
    """The surface that predicts a measure at one stratum's resamples.

    Attributes
    ----------
    stratum : Stratum
    terms : Tensor, n
        One value for each of the stratum's replications, whose mean at a point is the measure.
    fit : Fit
    n_training : int
        The number of replications behind the surface, which may include other strata's.
    centre, resamples : Tensor and BootstrapMoments
        The stratum's fitted inputs and its resamples, in the surface's own coordinates.
    coordinates : Coordinates, optional
        Those coordinates, if they are not the inputs' moments.
    correction : Tensor, 1 + resamples, optional
        In a comparison, what the other scenarios' replications add to `means`.
    """

    stratum: Stratum
    terms: Tensor
    fit: Fit
    n_training: int
    centre: Tensor
    resamples: BootstrapMoments
    coordinates: Coordinates | None = None
    correction: Tensor | None = None

    @property
    def surface(self) -> Surface:
        """The fitted Gaussian process."""
        return self.fit.model

    def means(self) -> Tensor:
        """The predicted measure at the fitted inputs, and then at each resample."""
        means = self.surface.mean_at(torch.cat([self.centre, self.resamples.moments]))
        return means if self.correction is None else means + self.correction


@dataclass(frozen=True)
class Metamodel:
    """One measure, fitted to an experiment's replications.

    Attributes
    ----------
    experiment : Experiment
        With the measure's value at the overloaded resamples.
    range : Range
        The values that the measure can take.
    over_moments : Fit
        The surface over the inputs' moments, which users get as `result.model`.
    predictors : list of Predictor
        One for each stratum.
    """

    experiment: Experiment
    measure: Measure
    range: Range
    over_moments: Fit
    predictors: list[Predictor]
    influence: Influence | None

    def tails(self, *, rough: bool = False) -> Tails:
        """The probabilities that the interval leaves beyond its ends."""
        return choose_tails(self.experiment, self.over_moments.model, rough=rough)


def measure_terms(
    experiment: Experiment, stratum: Stratum, measure: Measure
) -> tuple[Tensor, Range]:
    """A value for each replication, whose mean at a design point is the measure; and its range."""
    points = stratum.design.points
    smooth = partial(pilot_means, points, experiment.region.scale)
    return measure.terms(stratum.columns, Groups(stratum.point, len(points), smooth))


def fit_metamodel(
    experiment: Experiment,
    measure: Measure,
    fit_surface: FitSurface,
    purpose: Purpose = Purpose.ONE_OFF,
    previous: Metamodel | None = None,
) -> Metamodel:
    """Fit a measure to the replications so far. `previous` is its fit in the last round."""
    measured = [measure_terms(experiment, stratum, measure) for stratum in experiment.strata]
    terms, known = [values for values, _ in measured], measured[0][1].with_(measured[-1][1])
    is_difference = experiment.systems_compared is not None
    strata = tuple(
        stratum.with_overload(measure, values, is_difference=is_difference)
        for stratum, values in zip(experiment.strata, terms, strict=True)
    )
    experiment, main = replace(experiment, strata=strata), strata[0]
    if is_difference and measure.is_linear:  # a difference may change sign where none was seen
        known = known._replace(floor=-math.inf, ceiling=math.inf)
    for stratum in strata:
        overload = stratum.resamples.overload
        known = known.reaching(overload.bounds[overload.unstable])

    influence = learn_influence(experiment, [each / magnitude_of(each) for each in terms])
    data = [_training_data(experiment, i, terms[i], known, influence) for i in range(len(strata))]
    domain = Domain(main.resamples, partial(choose_tails, experiment, rough=True))
    fit = fit_surface(data[0], domain, previous.over_moments if previous else None, purpose)

    earlier = {}
    if previous is not None:
        earlier = {i: each.fit for i, each in enumerate(previous.predictors) if each.coordinates}

    def over_learned_moment(index: int) -> Predictor:
        return _fit_over_learned_moment(
            experiment, data[: index + 1], fit, influence, earlier.get(index), purpose
        )

    first = Predictor(main, terms[0], fit, len(main.point), main.fitted, main.resamples)
    if influence is not None and not main.fixed_by_moments:
        refined = over_learned_moment(0)
        if _left_out_loss(refined.surface) < _left_out_loss(fit.model):
            first = refined
    predictors = [first, *map(over_learned_moment, range(1, len(strata)))]
    return Metamodel(experiment, measure, known, fit, predictors, influence)


def _training_data(
    experiment: Experiment, index: int, terms: Tensor, known: Range, influence: Influence | None
) -> TrainingData:
    """One stratum's replications at their moments, with the learned control variate."""
    stratum = experiment.strata[index]
    controls = [experiment.moment_controls(stratum)]
    if influence is not None:
        controls.append(influence.controls[index])
    return TrainingData(
        points=stratum.design.points,
        stage=stratum.design.stage,
        point=stratum.point,
        values=terms,
        controls=torch.cat(controls, dim=1),
        scale=experiment.region.scale,
        range=known,
        needs_nugget=not stratum.fixed_by_moments,
    )


def _fit_over_learned_moment(
    experiment: Experiment,
    data: Sequence[TrainingData],
    over_moments: Fit,
    influence: Influence | None,
    previous: Fit | None,
    purpose: Purpose,
) -> Predictor:
    """Fit the last stratum in `data` over two axes: the first surface and the learned moment.

    The earlier stratum's replications inform it too. A third axis tells the two apart, so the
    surface borrows from those as far as the strata are seen to agree.
    """
    strata, surface = experiment.strata[: len(data)], over_moments.model
    stratum, resamples = strata[-1], strata[-1].resamples
    knots = [steps.knots.numel() for steps in experiment.steps.values()] or [0]
    rises = surface.train_targets.new_zeros(sum(knots)) if influence is None else influence.rises
    raw = Coordinates(surface, torch.block_diag(*rises.split(knots)).T, unchanged_axes(rises, 2))

    # A design point's own replications must not give it its coordinate.
    latent = [surface.train_targets - surface.kriging.leave_one_out()[0]]
    latent += [surface.latent_mean(each.design.points) for each in strata[1:]]
    learned = raw.learned_moments(torch.cat([each.design.survival for each in strata])).sum(1)
    pooled = _pooled(data, torch.stack([torch.cat(latent), learned], dim=1))
    at_resamples = raw(resamples.moments, raw.learned_moments(resamples.survival))
    counts, means, _ = pooled.statistics(pooled.values)
    scale = axes_along_slope(at_resamples[~resamples.unstable], pooled.points, means, counts)

    def on_axes(pairs: Tensor) -> Tensor:
        return torch.nn.functional.pad(scale.transform(pairs), (0, len(strata) - 1))

    points = on_axes(pooled.points)
    points[: len(points) - len(stratum.design.points), 2:] = _BETWEEN_STRATA
    axes = unchanged_axes(points, points.shape[1])
    resamples = replace(resamples, moments=on_axes(at_resamples))
    # These coordinates mix all the inputs, so the tails are those of the smallest sample.
    least_size = min(fit.size for fit in experiment.inputs.values())
    domain = Domain(resamples, lambda _: expanded_tails(experiment, 1 / max(least_size - 1, 1)))
    pooled = pooled._replace(points=points, scale=axes, needs_nugget=True)
    search = purpose is not Purpose.NEXT_ROUND
    kernel = over_moments.asked_kernel
    if kernel is None or not suits_any_features(kernel):
        kernel = "matern"
    fit = fit_adaptive(pooled, domain, kernel, previous, search=search, axes=axes)
    centre = on_axes(raw(stratum.fitted, raw.learned_moments(stratum.fitted_survival)))
    coordinates = replace(raw, scale=scale)
    return Predictor(
        stratum, data[-1].values, fit, len(pooled.point), centre, resamples, coordinates
    )


def _pooled(data: Sequence[TrainingData], points: Tensor) -> TrainingData:
    """The replications of several strata together, with their design points at `points`."""
    starts = itertools.accumulate((len(each.points) for each in data[:-1]), initial=0)
    return data[-1]._replace(
        points=points,
        stage=torch.cat([each.stage for each in data]),
        point=torch.cat([each.point + start for each, start in zip(data, starts, strict=True)]),
        values=torch.cat([each.values for each in data]),
        controls=torch.cat([each.controls for each in data]),
    )


def _left_out_loss(surface: Surface) -> Tensor:
    """Twice the negative log density of the left-out design points, in the output's units."""
    residuals, variances = surface.kriging.leave_one_out()
    slopes = surface.slope(surface.kriging.fitted())
    return (residuals**2 / variances + variances.log() + 2 * slopes.log()).sum()
