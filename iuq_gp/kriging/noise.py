"""Replications grouped by design point, and the second GP that models their variance."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from .features import Features
from .fitting import fit_hyperparameters
from .kernels import Structure
from .surface import Means, Surface

_MOST_OWN_SCALES = 10  # Log variances are too noisy to tell more length scales apart.


class PointStatistics(NamedTuple):
    """The number, mean and sample variance of the replications at each of `k` points."""

    counts: Tensor
    means: Tensor
    variances: Tensor

    @classmethod
    def of(cls, values: Tensor, point: Tensor, k: int) -> Self:
        """Group `n` values by the index of their `point`. A lone value has variance 0."""
        counts = sum_by_point(torch.ones_like(values), point, k)
        # Measuring from one of a point's own values makes equal replications exactly noise-free.
        anchors = values.new_zeros(k).scatter_reduce_(0, point, values, "amax", include_self=False)
        shifted = values - anchors[point]
        centres = sum_by_point(shifted, point, k) / counts
        squares = sum_by_point((shifted - centres[point]) ** 2, point, k)
        means = anchors + centres
        variances = squares / (counts - 1).clamp_min(1)
        only_rounding = variances <= (1e-14 * means) ** 2
        return cls(counts, means, torch.where(only_rounding, 0, variances))

    def steadied(self) -> Tensor:
        """Each sample variance pooled with the median one, which gets 8 degrees of freedom."""
        typical = self.variances[self.variances > 0].median().nan_to_num(0)
        return ((self.counts - 1) * self.variances + 8 * typical) / (self.counts + 7)


def sum_by_point(values: Tensor, point: Tensor, k: int) -> Tensor:
    """Add up `n × ...` values by the index of their `point`, giving `k × ...` sums."""
    return values.new_zeros(k, *values.shape[1:]).index_add_(0, point, values)


def noise_surface(
    moments: Tensor,
    variances: Tensor,
    counts: Tensor | None,
    features: Features,
    *,
    fit: bool = True,
    own_scales: int | None = None,
) -> Surface | None:
    """A surface for the variance of one replication; None where there is no noise at all.

    It models the log of the sample variances. From `n` normal replications, such a log has the bias
    ψ(a) − log a and the variance ψ′(a), with a = (n − 1)/2. Without `counts` the variances are
    taken as known.
    """
    if not (variances > 0).any():
        return None
    # A rare event leaves sample variances of 0, which only say "less than the least seen".
    logs = variances.clamp_min(variances[variances > 0].min() / 2).log()
    data = Means(moments, logs, torch.zeros_like(logs))
    if counts is not None:
        kept = counts > 1
        a = (counts[kept] - 1) / 2
        data = Means(moments[kept], logs[kept] - a.digamma() + a.log(), a.polygamma(1))
    if own_scales is None and moments.shape[1] > _MOST_OWN_SCALES:
        own_scales = 0
    structure = Structure("matern", own_scales, least_slope_variance=0, nugget=True)
    surface = Surface.through(data, features, "identity", structure)
    surface.outcome_transform.link = "log"
    if fit:
        fit_noise(surface)
    surface.requires_grad_(False)
    if counts is not None:
        # Heavy tails bias the log by more than the normal theory allows for. Sample variances are
        # unbiased, so the surface is rescaled to match them on average.
        level = (variances[kept] / surface.output(surface.kriging.fitted())) @ a / a.sum()
        surface.outcome_transform.offset += level.log()
    return surface


def fit_noise(surface: Surface) -> None:
    """Fit a noise model, then freeze it so that training the mean's GP does not change it."""
    if surface.train_targets.min() < surface.train_targets.max():
        fit_hyperparameters(surface.requires_grad_(True))
    surface.requires_grad_(False)


def noise_of_means(noise: Surface | None, moments: Tensor, statistics: PointStatistics) -> Tensor:
    """The variance S²/n of each point's mean, with the noise model's variance where S² is 0."""
    variances = statistics.variances
    if noise is not None:
        variances = torch.where(variances > 0, variances, noise.mean_at(moments))
    return variances / statistics.counts
