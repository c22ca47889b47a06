"""The default recipe's estimate of the surface, from whatever replications there are."""

import math
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..intervals import Interval
from ..kriging.model import StochasticKriging
from ..kriging.noise import noise_surface
from ..kriging.selection import Candidate, choose_surface, refit
from ..kriging.surface import Means, Surface
from ..measures.measure import Range
from .cloud import ROUGH_RESAMPLES
from .controls import controlled, level_scores
from .experiment import Experiment
from .intervals import choose_tails, endpoints

_POLE_DISTANCE, _POLE_SLACK = 2.0, 0.15
_LEAST_EVENTS = 25  # with fewer, a binomial fit is too sure of where events do not happen


class Fit(NamedTuple):
    """A model, the link that it was fitted by, and the noise that control variates leave."""

    model: StochasticKriging
    link: str = "identity"
    remaining_noise: Surface | None = None


def estimate(
    experiment: Experiment,
    output: str,
    kernel: str | Kernel | None,
    previous: Fit | None = None,
    *,
    search: bool = True,
    own_axes: bool = False,
) -> Fit:
    """Model the noise, take out what control variates explain, and fit the surface.

    Without `search`, the `previous` choice of link, axes and kernel is kept if it is still allowed,
    and any search is a short one. With `own_axes`, the axes are those of the design's scale.
    """
    points, values = experiment.design.points, experiment.outputs[output]
    features, own_scales = experiment.design.scale, None
    if previous is not None:
        features, own_scales = previous.model.input_transform, previous.model.structure.own_scales

    def smoothed(values: Tensor) -> tuple[Means, Surface | None, Tensor]:
        counts, means, variances = experiment.statistics(values)
        noise = noise_surface(points, variances, counts, features, own_scales=own_scales)
        if noise is None:
            return Means(points, means, variances / counts), None, variances
        # A skewed output's sample variance rises with its sample mean, so weights that follow a
        # point's own variance would pull the surface down. It counts only when far larger.
        with_own = noise.mean_at(points)
        from_others = with_own.masked_scatter(counts > 1, noise.left_out())
        return Means(points, means, from_others.maximum(with_own / 4) / counts), noise, from_others

    data, noise, variances = smoothed(values)
    remaining_noise, corrected, links = noise, None, _links(values, experiment.range)
    if noise is not None:
        # Each point's scale comes from the others, or the correction would not have mean zero.
        level = level_scores(features(points), data.means)
        corrected = controlled(
            values, experiment.controls, experiment.point, variances.sqrt(), level
        )
        if corrected is not None:
            data, remaining_noise, _ = smoothed(corrected)
    if links == ["binomial"]:
        data = data._replace(noise=_dispersions(experiment, values, corrected))
    data = data._replace(noise=data.noise + _pole_allowance(experiment, data.means, links))
    if previous is not None and not search and previous.link in links:
        choice = refit(data, previous.model, previous.link)
    else:
        choice = _choose(experiment, data, links, kernel, own_axes, rough=not search)
    choice.model.noise_model = noise
    return Fit(choice.model, choice.link, remaining_noise)


def _dispersions(experiment: Experiment, values: Tensor, corrected: Tensor | None) -> Tensor:
    """The variance of each point's mean of 0s and 1s, over p(1 − p)."""
    counts, _, variances = experiment.statistics(values)
    if corrected is None:
        return 1 / counts
    remaining = experiment.statistics(corrected).variances
    return (remaining @ (counts - 1) / (variances @ (counts - 1))).clamp_min(0.01) / counts


def _pole_allowance(experiment: Experiment, means: Tensor, links: list[str]) -> Tensor:
    """More variance for the means that are already on their way to infinity with overload.

    A log link tames a positive output that rises so. For any other, such as a profit, a surface
    that had to pass through those few points would swing wildly between the rest.
    """
    overload, allowance = experiment.cloud.overload, torch.zeros_like(means)
    limits, stage = overload.bounds[overload.unstable], experiment.design.stage
    for sign in (-1,) if "log" in links else (-1, 1):
        if (limits == sign * math.inf).any():
            towards = sign * means
            calm, middle = towards[stage <= 1].quantile(means.new_tensor([0.1, 0.5]))
            middle = torch.cat([middle[None], towards[stage == 0]]).max()
            start = middle + _POLE_DISTANCE * (middle - calm)
            if (stage > 1).any():  # an endpoint may lie out there, and must stay sharp
                start = start.maximum(towards[stage > 1].quantile(0.9))
            allowance += (_POLE_SLACK * (towards - start).clamp_min(0)) ** 2
    return allowance


def _links(values: Tensor, known: Range) -> list[str]:
    """The links whose range holds the measure's."""
    if known.low < 0 or values.min() == values.max():
        return ["identity"]
    zeros, ones = ((values == outcome).sum() for outcome in (0, 1))
    if known.high == 1 and zeros + ones == len(values) and min(zeros, ones) >= _LEAST_EVENTS:
        return ["binomial"]
    return ["identity", "log", "logit"] if known.high == 1 else ["identity", "log"]


def _choose(
    experiment: Experiment,
    data: Means,
    links: list[str],
    kernel: str | Kernel | None,
    own_axes: bool,
    rough: bool,
) -> Candidate:
    """The best surface whose interval stays within the range that the replications keep to."""
    cloud, nugget = experiment.cloud.thinned(ROUGH_RESAMPLES), not experiment.fixed_by_moments
    features = experiment.design.scale if own_axes else None
    stable = cloud.moments[~cloud.unstable]
    choice = choose_surface(data, stable, links, nugget, kernel, features, rough=rough)
    if len(links) > 1 and choice.link != links[-1]:
        tails = choose_tails(experiment, choice.model, rough=True)
        values = choice.model.mean_at(cloud.moments)
        low, high = endpoints(cloud, values, tails).tolist()
        given = cloud.overload.sets(Interval(low, high))  # by overload, and not by the surface
        negative = low < 0 and not given[0]
        if negative or (high > 1 and not given[1] and "logit" in links):
            safer = links[1:] if negative else links[-1:]
            return _choose(experiment, data, safer, kernel, own_axes, rough)
    return choice
