"""Which percentiles of the surface make the interval."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy import special, stats
from torch import Tensor

from ..intervals import percentiles
from ..kriging.surface import Surface
from .cloud import Cloud
from .experiment import Experiment

INTERVALS = ("percentile", "expanded", "calibrated")
_ROUGH_OUTER = 120


class Tails(NamedTuple):
    """The probabilities left below the lower endpoint and above the upper one."""

    lower: float
    upper: float


def endpoints(cloud: Cloud, values: Tensor, tails: Tails) -> Tensor:
    """The endpoints, `... × 2`, from `... × n` values at the cloud: the widest over its parts."""
    overload, stops = cloud.overload, [0, *itertools.accumulate(cloud.parts)]
    parts = [slice(*pair) for pair in itertools.pairwise(stops)]
    return hull([overload[part].percentiles(values[..., part], *tails) for part in parts])


def hull(intervals: Sequence[Tensor]) -> Tensor:
    """The smallest interval that holds all of these `... × 2` ones."""
    ends = torch.stack(list(intervals))
    return torch.stack([ends[..., 0].amin(0), ends[..., 1].amax(0)], dim=-1)


def choose_tails(experiment: Experiment, surface: Surface, *, rough: bool = False) -> Tails:
    """The tails of the experiment's kind of interval. Rough ones do for placing design points."""
    if (nested := experiment.nested) is not None:
        outer = nested.first(_ROUGH_OUTER) if rough else nested
        return _calibrated_tails(experiment, outer, surface)
    sizes = [fit.size for fit in experiment.inputs.values()]
    return tails_for_sizes(experiment, surface, sizes)


def tails_for_sizes(experiment: Experiment, surface: Surface, sizes: Sequence[int]) -> Tails:
    """Plain tails, or Hesterberg's (2015) expanded ones, if the inputs had these sizes.

    A percentile interval acts as if the spread were known and divides by m instead of m − 1. The
    tail Φ(√(m/(m − 1)) · t(α/2, m − 1)) undoes both. Where sizes differ, 1/(m − 1) is averaged by
    each input's share of the variance.
    """
    tail = (1 - experiment.confidence_level) / 2
    if experiment.interval == "percentile":
        return Tails(tail, tail)
    moments = experiment.cloud.stable(2000)
    ranks = surface.latent_mean(moments).argsort().argsort().to(moments)
    variances = linear_variances(experiment, moments, ranks).clamp_min(1e-300).tolist()
    now = [fit.size for fit in experiment.inputs.values()]
    weights = [
        variance * old / new for variance, old, new in zip(variances, now, sizes, strict=True)
    ]
    inverse = sum(w / sum(weights) / max(m - 1, 1) for w, m in zip(weights, sizes, strict=True))
    tail = float(special.ndtr(math.sqrt(1 + inverse) * stats.t.ppf(tail, 1 / inverse)))
    return Tails(tail, tail)


def linear_variances(experiment: Experiment, moments: Tensor, values: Tensor) -> Tensor:
    """The variance, `... × inputs`, due to each input in a linear fit of `... × n` values."""
    varies = moments.amax(0) > moments.amin(0)
    standard = torch.where(varies, (moments - moments.mean(0)) / moments.std(0), 0)
    gram = standard.T @ standard / len(moments)
    slopes = values @ standard / len(moments) @ torch.linalg.pinv(gram, rtol=1e-8, hermitian=True)
    each = [
        ((slopes[..., c] @ gram[c, c]) * slopes[..., c]).sum(-1) for c in experiment.moment_columns
    ]
    return torch.stack(each, dim=-1)


def _calibrated_tails(experiment: Experiment, nested: Cloud, surface: Surface) -> Tails:
    """Beran's (1987) double bootstrap, one end at a time, never inside the plain percentiles.

    In the bootstrap's world the true value is the surface at the fitted moments. A resample's own
    interval misses it when it lies further out, among that resample's resamples, than the tail.
    """
    tail = (1 - experiment.confidence_level) / 2
    overload, latent = nested.on_latent_scale(surface).overload, surface.latent_mean(nested.moments)
    least, most = (overload.towards(end, latent).reshape(len(nested.parts), -1) for end in (0, 1))
    truth = surface.latent_mean(experiment.fitted)
    below, above = (
        (side.sum(1) + 0.25).to(least) / least.shape[1] for side in (least <= truth, most >= truth)
    )
    return Tails(*(min(tail, float(percentiles(side, tail, tail)[0])) for side in (below, above)))
