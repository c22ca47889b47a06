"""Fitting a stochastic-kriging surface to replications: §4.1 of Barton, Nelson and Xie (2013).

`fit_classic` is the paper's step 3. `fit_adaptive` also smooths the noise, uses control variates,
and chooses a link, axes and a kernel. The Gaussian process itself is in the `kriging` package.
"""

import math
from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..intervals import Interval
from ..kriging.features import Features
from ..kriging.fitting import fit_hyperparameters, fit_through_link
from ..kriging.kernels import Structure
from ..kriging.model import StochasticKriging
from ..kriging.noise import PointStatistics, noise_of_means, noise_surface
from ..kriging.selection import Candidate, choose_surface, refit
from ..kriging.surface import Means, Surface
from ..measures.measure import Range
from .controls import controlled, level_scores
from .design import AT_FIT, SPACE_FILLING
from .percentiles import Tails, endpoints
from .resample import ROUGH_RESAMPLES, BootstrapMoments

_POLE_DISTANCE, _POLE_SLACK = 2.0, 0.15
_LEAST_EVENTS = 25  # with fewer, a binomial fit is too sure of where events do not happen
_PILOT_MOST_LENGTHSCALES, _PILOT_WIDE_RANGE, _PILOT_NOISE_FACTOR = 6, 3, 2.5


class TrainingData(NamedTuple):
    """Replications of one output at `k` design points.

    Attributes
    ----------
    points : Tensor, k × d
    stage : Tensor, k
    point, values : Tensor, n
        The index of each replication's design point, and its output.
    controls : Tensor, n × c
        Control variates, each with a mean of zero.
    scale : Features
        Standard coordinates for the points.
    range : Range
        The values that the output's mean can take.
    needs_nugget : bool
        Whether the output's mean depends on more than the points show.
    """

    points: Tensor
    stage: Tensor
    point: Tensor
    values: Tensor
    controls: Tensor
    scale: Features
    range: Range
    needs_nugget: bool

    def statistics(self, values: Tensor) -> PointStatistics:
        """The count, mean and variance at each design point, of one value a replication."""
        return PointStatistics.of(values, self.point, len(self.points))


class Domain(NamedTuple):
    """The resamples at which a surface will be evaluated, and the tails that it would give."""

    resamples: BootstrapMoments
    tails: Callable[[Surface], Tails]


class Fit(NamedTuple):
    """A fitted model, the link that it was fitted by, and the noise that control variates leave."""

    model: StochasticKriging
    link: str = "identity"
    remaining_noise: Surface | None = None


class Purpose(Enum):
    """Why a surface is being fitted, which decides how thoroughly its form is searched for."""

    NEXT_ROUND = "It only has to place the next round's design points."
    FINAL = "It follows the last round, and gives the answer."
    ONE_OFF = "It gives the answer for a measure that was not fitted in earlier rounds."


def fit_classic(data: TrainingData, kernel: str | Kernel) -> Fit:
    """Stochastic kriging by maximum likelihood, with the noise S²/n, on the hypercube's points."""
    points, statistics = data.points, data.statistics(data.values)
    features = Features.standardising(points)
    noise = noise_surface(points, statistics.variances, statistics.counts, features)
    means = Means(points, statistics.means, noise_of_means(noise, points, statistics))
    means = Means(*(column[data.stage != AT_FIT] for column in means))
    structure = Structure(kernel, nugget=data.needs_nugget, prior=False)
    model = StochasticKriging.through(means, features, "identity", structure)
    fit_hyperparameters(model)
    model.noise_model = noise
    return Fit(model)


def fit_adaptive(
    data: TrainingData,
    domain: Domain,
    kernel: str | Kernel | None,
    previous: Fit | None = None,
    *,
    search: bool = True,
    axes: Features | None = None,
) -> Fit:
    """Model the noise, take out what the control variates explain, and fit the surface.

    Parameters
    ----------
    previous : Fit, optional
        The last round's fit, whose axes the noise model uses.
    search : bool
        If False, the previous link, axes and kernel are kept while the output's range allows
        them, and any search that is still needed is a short one.
    axes : Features, optional
        The only axes to try.
    """
    points, values = data.points, data.values
    features, own_scales = data.scale, None
    if previous is not None:
        features, own_scales = previous.model.input_transform, previous.model.structure.own_scales

    def with_smoothed_noise(values: Tensor) -> tuple[Means, Surface | None, Tensor]:
        counts, means, variances = data.statistics(values)
        noise = noise_surface(points, variances, counts, features, own_scales=own_scales)
        if noise is None:
            return Means(points, means, variances / counts), None, variances
        # A skewed output's sample variance rises with its sample mean, so weights that follow a
        # point's own variance would pull the surface down. It counts only when far larger.
        with_own = noise.mean_at(points)
        from_others = with_own.masked_scatter(counts > 1, noise.left_out())
        return Means(points, means, from_others.maximum(with_own / 4) / counts), noise, from_others

    means, noise, variances = with_smoothed_noise(values)
    remaining_noise, corrected = noise, None
    if noise is not None:
        # Each point's scale comes from the others, or the correction would not have mean zero.
        level = level_scores(features(points), means.means)
        corrected = controlled(values, data.controls, data.point, variances.sqrt(), level)
        if corrected is not None:
            means, remaining_noise, _ = with_smoothed_noise(corrected)

    links = _allowed_links(values, data.range)
    if links == ["binomial"]:
        means = means._replace(noise=_binomial_dispersions(data, corrected))
    allowance = _pole_allowance(data.stage, domain.resamples, means.means, links)
    means = means._replace(noise=means.noise + allowance)

    if previous is not None and not search and previous.link in links:
        choice = refit(means, previous.model, previous.link)
    else:
        choice = _choose(means, domain, links, data.needs_nugget, kernel, axes, rough=not search)
    choice.model.noise_model = noise
    return Fit(choice.model, choice.link, remaining_noise)


def _allowed_links(values: Tensor, known: Range) -> list[str]:
    """The links whose range holds the measure's, from the widest range to the narrowest."""
    if known.low < 0 or values.min() == values.max():
        return ["identity"]
    zeros, ones = ((values == outcome).sum() for outcome in (0, 1))
    if known.high == 1 and zeros + ones == len(values) and min(zeros, ones) >= _LEAST_EVENTS:
        return ["binomial"]
    return ["identity", "log", "logit"] if known.high == 1 else ["identity", "log"]


def _binomial_dispersions(data: TrainingData, corrected: Tensor | None) -> Tensor:
    """The variance of each point's mean of 0s and 1s, as a multiple of p(1 − p)."""
    counts, _, variances = data.statistics(data.values)
    if corrected is None:
        return 1 / counts
    remaining = data.statistics(corrected).variances
    return (remaining @ (counts - 1) / (variances @ (counts - 1))).clamp_min(0.01) / counts


def _pole_allowance(
    stage: Tensor, resamples: BootstrapMoments, means: Tensor, links: list[str]
) -> Tensor:
    """Extra variance for the design points whose means are already diverging towards overload.

    A log link tames a positive output that rises so. For any other, such as a profit, a surface
    that had to pass through those few points would swing wildly between the rest.
    """
    overload, allowance = resamples.overload, torch.zeros_like(means)
    limits, later = overload.bounds[overload.unstable], stage > SPACE_FILLING
    for sign in (-1,) if "log" in links else (-1, 1):
        if (limits == sign * math.inf).any():
            towards = sign * means
            calm, middle = towards[~later].quantile(means.new_tensor([0.1, 0.5]))
            middle = torch.cat([middle[None], towards[stage == AT_FIT]]).max()
            start = middle + _POLE_DISTANCE * (middle - calm)
            if later.any():  # an endpoint may lie out there, and must stay sharp
                start = start.maximum(towards[later].quantile(0.9))
            allowance += (_POLE_SLACK * (towards - start).clamp_min(0)) ** 2
    return allowance


def _choose(
    means: Means,
    domain: Domain,
    links: list[str],
    nugget: bool,
    kernel: str | Kernel | None,
    axes: Features | None,
    rough: bool,
) -> Candidate:
    """The best-scoring surface whose interval stays within the range of the replications."""
    resamples = domain.resamples.thinned(ROUGH_RESAMPLES)
    stable = resamples.moments[~resamples.unstable]
    while True:
        choice = choose_surface(means, stable, links, nugget, kernel, axes, rough=rough)
        if choice.link == links[-1]:
            return choice
        values = choice.model.mean_at(resamples.moments)
        interval = Interval(*endpoints(resamples, values, domain.tails(choice.model)).tolist())
        low_is_overload, high_is_overload = resamples.overload.sets(interval)
        if interval.low < 0 and not low_is_overload:
            links = links[1:]
        elif interval.high > 1 and not high_is_overload and "logit" in links:
            links = links[-1:]
        else:
            return choice


def pilot_means(points: Tensor, scale: Features, means: Tensor, variances: Tensor) -> Tensor:
    """A quick smoothing of `k` noisy means, about which a ratio or a quantile is linearised.

    The nugget counts as signal, so a precise mean stays as it is however poor the surface. The
    variances are overstated, since noise that passed for a nugget would bias what is linearised.
    """
    least, most = means.aminmax()
    if least == most:
        return means
    link = "log" if least >= 0 and most > _PILOT_WIDE_RANGE * least else "identity"
    own_scales = None if points.shape[1] <= _PILOT_MOST_LENGTHSCALES else 0
    data = Means(points, means, _PILOT_NOISE_FACTOR * variances)
    surface = Surface.through(data, scale, link, Structure("matern", own_scales, 0, True))
    fit_through_link(surface, data, link)
    return surface.output(surface.train_targets - surface.noise * surface.kriging.weights)
