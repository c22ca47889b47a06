"""Choosing the next design points: the resamples that most reduce the endpoints' errors."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..kriging.equations import JITTER
from .experiment import Experiment
from .interval import normals, width_without_overload
from .resample import ROUGH_RESAMPLES
from .surfaces import Metamodel, Predictor
from .tails import Tails, endpoints, envelope

_CANDIDATES = 60
_NEGLIGIBLE = 0.12  # as a share of the greatest need


class Allocation(NamedTuple):
    """Some `rows` of one stratum's resamples, and the replications for all of them together."""

    stratum: int
    rows: Tensor
    n_replications: int


def allocate_to_endpoints(
    metamodels: Sequence[Metamodel], n_points: int, n_replications: int
) -> list[Allocation]:
    """About `n_points` resamples to simulate next, in a group for each surface that needs them.

    A surface's need is the standard error that it leaves in each endpoint, over the width, weighted
    by the chance that it is the surface which sets that endpoint.
    """
    surfaces, needs = [], []
    for metamodel in metamodels:
        tails, experiment = metamodel.tails(rough=True), metamodel.experiment
        strata = [_Candidates(experiment, each, tails, n_points) for each in metamodel.predictors]
        ends = envelope(candidates.ends for candidates in strata)
        width = ends.diff()[0] if ends.isfinite().all() else strata[0].width
        for index, candidates in enumerate(strata):
            chances = candidates.chances_to_set_ends([c for c in strata if c is not candidates])
            surfaces.append((index, candidates, chances))
            needs.append((chances @ candidates.errors / width).nan_to_num(0, 0).clamp_min(1e-30))

    shares = torch.stack(needs)
    shares = shares.masked_fill(shares < _NEGLIGIBLE * shares.max(), 0)
    if len(metamodels) > 1:
        # Points for one measure also help the others, so the least sharp gets more but not all.
        shares = shares**0.5
    stops = (shares.cumsum(0) / shares.sum() * n_replications).round().long()
    totals = stops.diff(prepend=stops.new_zeros(1)).tolist()
    allocations = []
    for (index, candidates, chances), total in zip(surfaces, totals, strict=True):
        if total:
            k = max(1, min(total // 2, round(n_points * (total / n_replications) ** 0.5)))
            allocations.append(Allocation(index, candidates.best(k, total / k, chances), total))
    return allocations


class _Candidates:
    """The resamples of one stratum that may rank at its endpoints.

    To first order, the error of a percentile is the surface's average error over the resamples
    that rank near it. That is linear in the surface, so kriging gives the variance that would
    remain after simulating any candidate, and points are chosen greedily by it.

    Attributes
    ----------
    ends, errors : Tensor, 2
        The endpoints and their standard errors, in the output's units.
    width : float
        The width against which those errors are judged; see `width_without_overload`.
    """

    def __init__(self, experiment: Experiment, predictor: Predictor, tails: Tails, n: int) -> None:
        self._fit, surface = predictor.fit, predictor.surface
        n_rows = max(ROUGH_RESAMPLES, 10 * n)
        rows = predictor.resamples.leading_rows(n_rows)
        resamples = predictor.resamples.thinned(n_rows)
        points, stable = resamples.moments, ~resamples.unstable
        latent = surface.latent_mean(points)
        values = surface.output(latent)
        self.ends = endpoints(resamples, values, tails)
        self.width = width_without_overload(resamples, values, self.ends)

        latent_ends = endpoints(resamples.on_latent_scale(surface), latent, tails)
        self._finite = latent_ends.isfinite()
        if not self._finite.any():  # overload sets both ends, so sharpen the highest stable values
            latent_ends[1], self._finite[1] = latent[stable].max(), True
        targets = latent_ends[self._finite]

        # Perturbing the surface by its own error lets in any resample that could truly rank there.
        generator = experiment.generator("candidates", predictor.n_training)
        error = surface.latent_variance(points).sqrt()
        perturbed = latent + normals(generator, latent, len(latent)) * error
        gaps = (perturbed - targets[:, None]).abs().masked_fill(~stable, torch.inf)
        n_each = min(max(_CANDIDATES, n), int(stable.sum()))
        chosen = gaps.topk(n_each, largest=False).indices.flatten()
        self._rows, self._points, self._latent = rows[chosen], points[chosen], latent[chosen]

        at = surface.kriging.project(surface.features(self._points))
        self._covariance = surface.kriging.between(at, at)
        self._noise = surface.nugget + JITTER * surface.kriging.prior_variance(at.points)
        weights = torch.diag(surface.slope(targets) / self._fit.magnitude / n_each)
        self._averages = weights.repeat_interleave(n_each, dim=1)
        variances = torch.linalg.vecdot(self._averages @ self._covariance, self._averages)
        self.errors = torch.zeros_like(self.ends).masked_scatter(
            self._finite, variances.abs().sqrt() * self._fit.magnitude
        )

    def chances_to_set_ends(self, others: Sequence["_Candidates"]) -> Tensor:
        """For each end, the chance that this stratum's lies further out than the others'."""
        chances = torch.ones_like(self.ends)
        for other in others:
            lead = (self.ends - other.ends) * self.ends.new_tensor([-1, 1])
            error = 1.5 * self.errors.hypot(other.errors)  # an early fit is too sure of itself
            chances *= torch.special.ndtr((lead / error).nan_to_num(0))
        return chances

    def best(self, n: int, replications: float, weights: Tensor) -> Tensor:
        """Pick up to `n` resamples to run `replications` times, given each endpoint's weight."""
        noise, surface = self._noise, self._fit.model
        if self._fit.remaining_noise is not None:
            variances = self._fit.remaining_noise.mean_at(self._points)
            slopes = surface.slope(self._latent) / self._fit.magnitude
            noise = noise + variances / replications / slopes**2
        averages = self._averages * weights[self._finite, None].clamp_min(0.05)
        return self._rows[_greedy(self._covariance, noise, averages, min(n, len(self._rows)))]


def _greedy(covariance: Tensor, noise: Tensor, averages: Tensor, n: int) -> Tensor:
    """Pick `n` of `m` candidates to most reduce the standard errors of `ends × m` averages."""
    picks, taken = [], torch.zeros_like(noise)
    for _ in range(n):
        cross = averages @ covariance
        variances = torch.linalg.vecdot(cross, averages)[:, None]
        total = covariance.diagonal().clamp_min(0) + noise
        after = (variances - cross**2 / total).clamp_min(0).sqrt().sum(0)
        pick = (after + taken).argmin()[None]
        column = covariance[pick][0]
        covariance = covariance.addr(column, -column / total[pick])
        taken.index_fill_(0, pick, torch.inf)
        picks.append(pick)
    return torch.cat(picks)
