"""Fitting a stochastic-kriging surface to replications: §4.1 of Barton, Nelson and Xie (2013).

`fit_classic` is the paper's step 3. `fit_adaptive` also smooths the noise, uses control variates,
and chooses a link, axes and a kernel. The predictor, the paper's equation (9), is `Kriging.means`
in `kriging/equations.py`.
"""

import copy
import math
from collections.abc import Callable
from enum import Enum
from functools import partial
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..intervals import Interval
from ..kriging.features import Features
from ..kriging.fitting import fit_hyperparameters, fit_through_link
from ..kriging.frame import Frame
from ..kriging.kernels import Structure
from ..kriging.model import StochasticKriging
from ..kriging.noise import PointStatistics, noise_of_means, noise_surface
from ..kriging.selection import Candidate, choose_surface, refit
from ..kriging.surface import Means, Surface
from ..magnitude import magnitude_of
from ..measures.measure import Range
from .controls import controlled, level_scores
from .design import AT_FIT, SPACE_FILLING
from .resample import ROUGH_RESAMPLES, BootstrapMoments
from .tails import Tails, endpoints

_POLE_DISTANCE, _POLE_SLACK = 2.0, 0.15
_ORIGIN_BELOW, _ZERO_BELOW = 0.5, 2.0  # in distances from the least mean to the median
_LEAST_EVENTS = 25  # with fewer, a binomial fit is too sure of where events do not happen
_PILOT_MOST_LENGTHSCALES, _PILOT_WIDE_RANGE, _PILOT_NOISE_FACTOR = 6, 3, 2.5
_PILOT_MOST_ERRORS = 4  # the standard errors by which smoothing may move a mean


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
        """The count, mean and variance at each design point, given one value per replication."""
        return PointStatistics.of(values, self.point, len(self.points))


class Domain(NamedTuple):
    """The resamples at which a surface will predict, and a function for its interval's tails."""

    resamples: BootstrapMoments
    tails: Callable[[Surface], Tails]


class Fit(NamedTuple):
    """A fitted model, which predicts in the output's own units.

    Attributes
    ----------
    magnitude : float
        The power of two by which the output is divided; see `iuq_gp.magnitude`.
    link : str
        The link function of the fit, applied after any shift, sign change and scaling.
    remaining_noise : Surface, optional
        The variance of a replication that control variates leave, over the magnitude squared.
    noise : Surface, optional
        Likewise, the variance before control variates.
    asked_kernel : str or Kernel, optional
        The kernel that the user chose.
    reference : callable, optional
        A function that builds a more flexible fit, against which this model's error is checked.
    """

    model: StochasticKriging
    magnitude: float
    link: str = "identity"
    remaining_noise: Surface | None = None
    asked_kernel: str | Kernel | None = None
    reference: Callable[[], "Fit"] | None = None
    noise: Surface | None = None


class Purpose(Enum):
    """Why a surface is being fitted, which decides how thoroughly its form is searched for."""

    NEXT_ROUND = "It only has to place the next round's design points."
    FINAL = "It follows the last round, and gives the answer."
    ONE_OFF = "It gives the answer for a measure that was not fitted in earlier rounds."


def fit_classic(data: TrainingData, domain: Domain, kernel: str | Kernel) -> Fit:
    """Stochastic kriging by maximum likelihood, with the noise S²/n, on the hypercube's points.

    The posterior takes those variances as known, and the response as equally smooth everywhere. On
    a steep and noisy response neither holds, and the surface is too low and too sure of itself. So
    its error is judged against `fit_adaptive` on the same replications.
    """
    frame = Frame(magnitude_of(data.values))
    points, statistics = data.points, data.statistics(frame.coordinates(data.values))
    features = Features.standardising(points)
    noise = noise_surface(points, statistics.variances, statistics.counts, features)
    means = Means(points, statistics.means, noise_of_means(noise, points, statistics))
    means = Means(*(column[data.stage != AT_FIT] for column in means))
    structure = Structure(kernel, nugget=data.needs_nugget, prior=False)
    model = StochasticKriging.through(means, features, "identity", structure)
    fit_hyperparameters(model)
    frame.restore(model)
    frame.restore_noise(noise)
    model.noise_model = noise
    reference = partial(fit_adaptive, data, domain, None, search=False)
    return Fit(model, frame.magnitude, reference=reference)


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
    poles = _poles(domain.resamples)
    frame, known = _frame_for(data, poles)
    points, values = data.points, frame.coordinates(data.values)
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

    links = _allowed_links(values, known)
    if links == ["binomial"]:
        means = means._replace(noise=_binomial_dispersions(data, corrected))
    for pole in poles:
        if frame.sign * pole < 0 or "log" not in links:
            allowance = _pole_allowance(data.stage, frame.sign * pole * means.means)
            means = means._replace(noise=means.noise + allowance)

    if previous is not None and not search and previous.link in links:
        choice = refit(means, previous.model, previous.link)
        frame.restore(choice.model)
    else:
        choice = _choose(means, frame, domain, links, data.needs_nugget, kernel, axes, not search)
    choice.model.noise_model = noise if frame.magnitude == 1 else copy.deepcopy(noise)
    frame.restore_noise(choice.model.noise_model)
    return Fit(choice.model, frame.magnitude, choice.link, remaining_noise, kernel, noise=noise)


def _poles(resamples: BootstrapMoments) -> list[int]:
    """The signs of the infinities that the measure may go to under overload."""
    limits = resamples.overload.bounds[resamples.overload.unstable]
    return [sign for sign in (-1, 1) if (limits == sign * math.inf).any()]


def _frame_for(data: TrainingData, poles: list[int]) -> tuple[Frame, Range]:
    """The shift, sign and scale in which to fit a measure, and the measure's range after them.

    A *pole* is an infinite limit under overload. A log link suits a positive output that rises from
    near 0 to a pole, as a wait does. Any other with one pole is negated or shifted to be like that.
    """
    if data.range.high == 1:
        return Frame(1.0), data.range
    frame = Frame(magnitude_of(data.values))
    if len(poles) != 1:
        return frame, data.range
    (sign,) = poles
    means = sign * data.statistics(data.values).means
    least = float(means.min())
    rise = float(means[data.stage <= SPACE_FILLING].median()) - least
    if not rise > 0:
        return frame, data.range
    is_positive = data.range.low >= 0 if sign > 0 else bool(data.values.max() <= 0)
    is_near_zero = is_positive and least <= _ZERO_BELOW * rise
    origin = 0.0 if is_near_zero else sign * (least - _ORIGIN_BELOW * rise)
    return Frame(frame.magnitude, sign, origin), Range(0)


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


def _pole_allowance(stage: Tensor, towards: Tensor) -> Tensor:
    """Extra variance for the design points whose means are already diverging towards a pole.

    It is for an infinite limit that no link removes, as when overload may carry a difference either
    way. A surface that had to pass through those few points would swing wildly between the rest.
    `towards` has the means, signed so that they rise towards the pole.
    """
    later = stage > SPACE_FILLING
    calm, middle = towards[~later].quantile(towards.new_tensor([0.1, 0.5]))
    middle = torch.cat([middle[None], towards[stage == AT_FIT]]).max()
    start = middle + _POLE_DISTANCE * (middle - calm)
    if later.any():  # an endpoint may lie out there, and must stay sharp
        start = start.maximum(towards[later].quantile(0.9))
    slack: Tensor = _POLE_SLACK * (towards - start).clamp_min(0)
    return slack.square()


def _choose(
    means: Means,
    frame: Frame,
    domain: Domain,
    links: list[str],
    nugget: bool,
    kernel: str | Kernel | None,
    axes: Features | None,
    rough: bool,
) -> Candidate:
    """The best-scoring surface whose interval stays within the range that the measure can take.

    The `means` are shifted and scaled by `frame`; the surface is in the output's own units.
    """
    resamples = domain.resamples.thinned(ROUGH_RESAMPLES)
    stable = resamples.moments[~resamples.unstable]
    while True:
        choice = choose_surface(means, stable, links, nugget, kernel, axes, rough=rough)
        frame.restore(choice.model)
        if choice.link == links[-1]:
            return choice
        values = choice.model.mean_at(resamples.moments)
        ends = endpoints(resamples, values, domain.tails(choice.model))
        is_overload = ends.new_tensor(resamples.overload.sets(Interval(*ends.tolist()))).bool()
        predicted = frame.coordinates(ends[~is_overload])
        if (predicted < 0).any():
            links = links[1:]
        elif (predicted > 1).any() and "logit" in links:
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
    smoothed = surface.output(surface.train_targets - surface.noise * surface.kriging.weights)
    # A mean far above the surface is linearised to a target that the log link would blow up.
    furthest = _PILOT_MOST_ERRORS * data.noise.sqrt()
    return smoothed.clamp(means - furthest, means + furthest)
