"""Choosing a surface's link, axes and kernel from the data."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .features import Features
from .fitting import fit_through_link
from .kernels import Structure
from .model import StochasticKriging
from .surface import Means

_HOPELESS = 12.0  # No rotation is tried for a candidate whose score is this far behind the best.
_SCORE = attrgetter("score")


class Candidate(NamedTuple):
    """A fitted model, its link's name, and its log posterior less any penalty for rotated axes."""

    model: StochasticKriging
    link: str
    score: float


def choose_surface(
    data: Means,
    bootstrap_moments: Tensor,
    links: Sequence[str],
    nugget: bool,
    kernel: str | Kernel | None,
    axes: Features | None = None,
    *,
    rough: bool = False,
) -> Candidate:
    """Find the best-scoring surface by a greedy search: link and logs, then axes, then kernel.

    Parameters
    ----------
    bootstrap_moments : Tensor, n × d
        The moments at which the surface will be used.
    links : sequence of str
        The links that the output's range allows.
    kernel : str or Kernel, optional
        The only kernel to try. The axes are never rotated for a user's kernel.
    axes : Features, optional
        The only input transform to try.
    rough : bool
        Try only the moments' logs and the Matérn kernel, which is enough for placing design points.
    """
    everywhere = torch.cat([bootstrap_moments, data.moments])
    plain, logs = (axes or Features.standardising(everywhere, log=log) for log in (False, True))
    structure = Structure(
        "matern" if kernel is None else kernel, least_slope_variance=0, nugget=nugget
    )
    fits = [_fit(data, logs, link, structure) for link in links]
    if logs.logged.any() and not rough:
        fits.append(_fit(data, plain, links[0], structure))
    ranked = sorted(fits, key=_SCORE, reverse=True)
    best = ranked[0]
    if isinstance(kernel, Kernel) or axes is not None:
        return best
    # A rotation can rescue a candidate that did badly along the moments' own axes.
    for candidate in ranked[:2]:
        if data.moments.shape[1] > 1 and ranked[0].score - candidate.score < _HOPELESS:
            best = max(best, *_rotations(data, bootstrap_moments, candidate), key=_SCORE)
    if kernel is not None or rough:
        return best
    smooth = replace(best.model.structure, kernel="gaussian")
    return max(best, _fit(data, best.model.input_transform, best.link, smooth), key=_SCORE)


def refit(data: Means, model: StochasticKriging, link: str) -> Candidate:
    """Fit new data with the link, axes and structure that were chosen for an earlier model."""
    return _fit(data, model.input_transform, link, model.structure)


def _fit(data: Means, features: Features, link: str, structure: Structure) -> Candidate:
    model = StochasticKriging.through(data, features, link, structure)
    score = fit_through_link(model, data, link)
    # Each angle of a rotated axis is a fitted parameter, which raises the log likelihood by ½ on
    # average even when it explains nothing (as in Akaike's criterion).
    d = data.moments.shape[1]
    angles = sum(d - 1 - axis for axis in range(structure.own_scales or 0))
    return Candidate(model, link, score - angles / 2)


def _rotations(data: Means, bootstrap_moments: Tensor, candidate: Candidate) -> Iterator[Candidate]:
    """Yield two refits, each with its axes rotated to the last fit's main gradient directions."""
    moments = torch.cat([bootstrap_moments[:200], data.moments])
    for _ in range(2):
        model = candidate.model
        gradients = model.kriging.gradient(model.features(moments))
        eigenvalues, axes = torch.linalg.eigh(gradients.T @ gradients / len(gradients))
        eigenvalues, axes = eigenvalues.flip(0), axes.flip(1)
        n_directions = 2 if eigenvalues[1] > 0.05 * eigenvalues[0] else 1
        # The axes come from the same data, so they could absorb the slopes and hide their
        # uncertainty. A lower bound on the slope variance keeps that uncertainty in the model.
        structure = replace(
            model.structure,
            own_scales=min(n_directions, len(axes) - 1),
            least_slope_variance=float(gradients.mean(0).square().mean()),
        )
        candidate = _fit(data, model.input_transform.rotated(axes), candidate.link, structure)
        yield candidate
