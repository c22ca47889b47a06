"""Which percentiles make the interval, and the envelope of the resampling schemes' intervals."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from scipy import special, stats
from torch import Tensor

from ..inputs.schemes import Scheme
from ..intervals import percentiles
from ..kriging.surface import Surface
from .experiment import Experiment, Stratum
from .resample import BootstrapMoments

INTERVALS = ("percentile", "expanded", "calibrated")
_ROUGH_OUTER_RESAMPLES = 120


class Tails(NamedTuple):
    """The probabilities left below the lower endpoint and above the upper one."""

    lower: float
    upper: float


def scheme_intervals(
    resamples: BootstrapMoments, values: Tensor, tails: Tails
) -> dict[Scheme, Tensor]:
    """Each scheme's percentile interval, `... × 2`, from `... × n` values at the resamples."""
    overload = resamples.overload
    return {
        scheme: overload[rows].percentiles(values[..., rows], *tails)
        for scheme, rows in resamples.slices.items()
    }


def envelope(intervals: Iterable[Tensor]) -> Tensor:
    """The smallest interval that holds all of these `... × 2` intervals."""
    ends = torch.stack(list(intervals))
    return torch.stack([ends[..., 0].amin(0), ends[..., 1].amax(0)], dim=-1)


def endpoints(resamples: BootstrapMoments, values: Tensor, tails: Tails) -> Tensor:
    """The envelope, `... × 2`, of the `scheme_intervals`."""
    return envelope(scheme_intervals(resamples, values, tails).values())


def choose_tails(experiment: Experiment, surface: Surface, *, rough: bool = False) -> Tails:
    """The tail probabilities for the experiment's kind of interval, given the fitted surface.

    `rough` tails take less time, and are good enough for placing design points.
    """
    if experiment.main.nested is not None:
        return _calibrated_tails(experiment.main, surface, experiment.confidence_level, rough)
    return tails_for_sizes(experiment, surface, [fit.size for fit in experiment.inputs.values()])


def tails_for_sizes(experiment: Experiment, surface: Surface, sizes: Sequence[int]) -> Tails:
    """The plain or expanded tails, if the inputs had these numbers of observations.

    Where the sizes differ, 1/(m − 1) is averaged by each input's share of the variance.
    """
    if experiment.interval == "percentile":
        return expanded_tails(experiment, 0)
    moments = experiment.main.resamples.stable_moments(2000)
    ranks = surface.latent_mean(moments).argsort().argsort().to(moments)
    variances = linear_variances(experiment, moments, ranks).clamp_min(1e-300).tolist()
    rows = zip(variances, experiment.inputs.values(), sizes, strict=True)
    weights = [variance * fit.size / size for variance, fit, size in rows]
    inverse = sum(w / sum(weights) / max(m - 1, 1) for w, m in zip(weights, sizes, strict=True))
    return expanded_tails(experiment, inverse)


def expanded_tails(experiment: Experiment, inverse_freedom: float) -> Tails:
    """Hesterberg's (2015) tails for m observations, given 1/(m − 1); α/2 for a plain interval.

    A percentile interval acts as if the spread were known, and divides by m instead of m − 1. The
    tail Φ(√(m/(m − 1)) · t(α/2, m − 1)) undoes both.
    """
    tail = (1 - experiment.confidence_level) / 2
    if experiment.interval != "percentile":
        student = stats.t.ppf(tail, 1 / inverse_freedom)
        tail = float(special.ndtr(math.sqrt(1 + inverse_freedom) * student))
    return Tails(tail, tail)


def linear_variances(experiment: Experiment, moments: Tensor, values: Tensor) -> Tensor:
    """The variance due to each input, `... × inputs`, in a linear fit of `... × n` values."""
    varies = moments.amax(0) > moments.amin(0)
    standard = torch.where(varies, (moments - moments.mean(0)) / moments.std(0), 0)
    gram = standard.T @ standard / len(moments)
    slopes = values @ standard / len(moments) @ torch.linalg.pinv(gram, rtol=1e-8, hermitian=True)
    each = [
        ((slopes[..., c] @ gram[c, c]) * slopes[..., c]).sum(-1) for c in experiment.moment_columns
    ]
    return torch.stack(each, dim=-1)


def _calibrated_tails(stratum: Stratum, surface: Surface, level: float, rough: bool) -> Tails:
    """Beran's (1987) double bootstrap, one end at a time, and never inside the plain percentiles.

    For a resample, the true value is the surface at the fitted moments. The resample's own interval
    misses that value when the share of its inner resamples beyond it is less than the tail.
    """
    nested, n_inner, tail = stratum.nested, stratum.n_inner, (1 - level) / 2
    assert nested is not None
    if rough:
        nested = nested.thinned(_ROUGH_OUTER_RESAMPLES * n_inner)
    overload = nested.on_latent_scale(surface).overload
    latent, truth = surface.latent_mean(nested.moments), surface.latent_mean(stratum.fitted)
    least, most = (overload.towards(end, latent).reshape(-1, n_inner) for end in (0, 1))
    shares = ((side.sum(1) + 0.25).to(least) / n_inner for side in (least <= truth, most >= truth))
    return Tails(*(min(tail, float(percentiles(share, tail, tail)[0])) for share in shares))
