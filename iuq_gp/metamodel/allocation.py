"""Choosing the next design points: those that most reduce the endpoints' uncertainty."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..kriging.equations import JITTER
from .cloud import ROUGH_RESAMPLES
from .experiment import normals
from .intervals import Tails, choose_tails, endpoints, hull
from .response import Response, View

_CANDIDATES = 60
_NEGLIGIBLE = 0.12  # of the greatest need


def endpoint_resamples(
    responses: Sequence[Response], n: int, replications: int
) -> list[tuple[int, Tensor, int]]:
    """About `n` resamples to simulate next, in groups: the world, its rows, their replications.

    A view gets replications as far as it may set an endpoint, and leaves that endpoint in doubt.
    """
    wishes, needs = [], []
    for response in responses:
        main = response.views[0].given
        tails = choose_tails(main, response.named.model, rough=True)
        views = [_Candidates(view, tails, n) for view in response.views]
        ends = hull([view.ends for view in views])
        width = ends.diff()[0] if ends.isfinite().all() else views[0].span
        for world, view in enumerate(views):
            chances = view.chances_to_pass([other for other in views if other is not view])
            wishes.append((world, view, chances))
            needs.append((chances @ view.errors / width).nan_to_num(0, 0).clamp_min(1e-30))
    shares = torch.stack(needs)
    # Points for one measure also help the others, so the least sharp gets more but not all.
    shares = (shares * (shares >= _NEGLIGIBLE * shares.max())) ** (0.5 if responses[1:] else 1)
    totals = (shares.cumsum(0) / shares.sum() * replications).round().long()
    groups = []
    for (world, view, chances), total in zip(
        wishes, totals.diff(prepend=totals[:1] * 0).tolist(), strict=True
    ):
        if total:
            k = max(1, min(total // 2, round(n * (total / replications) ** 0.5)))
            groups.append((world, view.best(k, total / k, chances), total))
    return groups


class _Candidates:
    """The resamples of one view that may rank at its endpoints.

    To first order, the error of a percentile is the surface's average error over the resamples
    that rank near it. That is linear in the surface, so kriging gives the variance that would
    remain after simulating any candidate, and points are chosen greedily by it.

    Attributes
    ----------
    ends, errors : Tensor, 2
        In the output's units.
    """

    def __init__(self, view: View, tails: Tails, n: int) -> None:
        experiment, self._fit, surface = view.placed, view.fit, view.fit.model
        rows = experiment.cloud.leading_rows(max(ROUGH_RESAMPLES, 10 * n))
        cloud = experiment.cloud.thinned(max(ROUGH_RESAMPLES, 10 * n))
        latent = surface.latent_mean(cloud.moments)
        values, ends = (
            surface.output(latent),
            endpoints(cloud.on_latent_scale(surface), latent, tails),
        )
        self.ends, self._open = endpoints(cloud, values, tails), ends.isfinite()
        self.span = values[~cloud.unstable].max() - values[~cloud.unstable].min()
        if not self._open.any():
            ends[1], self._open[1] = latent[~cloud.unstable].max(), True
        targets = ends[self._open]

        # Shaking the surface by its own error lets in any resample that could truly rank there.
        generator = experiment.generator("candidates", len(experiment.point))
        error = surface.latent_variance(cloud.moments).sqrt()
        shaken = latent + normals(generator, latent, len(latent)) * error
        gaps = (shaken - targets[:, None]).abs().masked_fill(cloud.unstable, torch.inf)
        each = min(max(_CANDIDATES, n), int((~cloud.unstable).sum()))
        chosen = gaps.topk(each, largest=False).indices.flatten()
        self._rows, self._moments, self._latent = (t[chosen] for t in (rows, cloud.moments, latent))

        at = surface.kriging.project(surface.features(self._moments))
        self._covariance = surface.kriging.between(at, at)
        self._noise = surface.nugget + JITTER * surface.kriging.prior_variance(at.points)
        self._averages = torch.diag(surface.slope(targets) / each).repeat_interleave(each, dim=1)
        variances = torch.linalg.vecdot(self._averages @ self._covariance, self._averages)
        self.errors = torch.zeros_like(ends).masked_scatter(self._open, variances.abs().sqrt())

    def chances_to_pass(self, others: Sequence["_Candidates"]) -> Tensor:
        """For each end, the chance that it lies further out than the others'."""
        chances = torch.ones_like(self.ends)
        for other in others:
            lead = (self.ends - other.ends) * self.ends.new_tensor([-1, 1])
            doubt = 1.5 * self.errors.hypot(other.errors)  # an early fit is too sure of itself
            chances *= torch.special.ndtr((lead / doubt).nan_to_num(0))
        return chances

    def best(self, n: int, replications: float, weights: Tensor) -> Tensor:
        """The cloud's rows for up to `n` points of `replications` each, by the ends' weights."""
        noise, surface = self._noise, self._fit.model
        if self._fit.remaining_noise is not None:
            variances = self._fit.remaining_noise.mean_at(self._moments)
            noise = noise + variances / replications / surface.slope(self._latent) ** 2
        averages = self._averages * weights[self._open, None].clamp_min(0.05)
        return self._rows[_greedy(self._covariance, noise, averages, min(n, len(self._rows)))]


def _greedy(covariance: Tensor, noise: Tensor, averages: Tensor, n: int) -> Tensor:
    """Pick `n` of `m` candidates to shrink the summed standard errors of `ends × m` averages."""
    picks, taken = [], torch.zeros_like(noise)
    for _ in range(n):
        reach = averages @ covariance
        variances = torch.linalg.vecdot(reach, averages)[:, None]
        total = covariance.diagonal().clamp_min(0) + noise
        after = (variances - reach**2 / total).clamp_min(0).sqrt().sum(0)
        pick = (after + taken).argmin()[None]
        column = covariance[pick][0]
        covariance = covariance.addr(column, -column / total[pick])
        taken.index_fill_(0, pick, torch.inf)
        picks.append(pick)
    return torch.cat(picks)
