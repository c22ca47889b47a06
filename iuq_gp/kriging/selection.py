"""Choosing a surface's link, axes and kernel from the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .features import Features
from .likelihood import Structure
from .surface import Observations, Surface, fit_surface

_HOPELESS = 12.0  # log likelihood behind the leader, past which no rotation is tried


class Candidate(NamedTuple):
    """A fitted surface, how it was specified, and its score after any charge for a rotation."""

    surface: Surface
    structure: Structure
    score: float


def choose_surface(
    data: Observations, cloud: Tensor, links: Sequence[str], nugget: bool
) -> Candidate:
    """The best-scoring surface in a short greedy search.

    Parameters
    ----------
    cloud : Tensor, n × d
        Moments where the surface will be used.
    links : sequence of str
        The links that the output's range allows.
    """
    everywhere = torch.cat([cloud, data.moments])
    plain, logs = (Features.standardising(everywhere, log=log) for log in (False, True))
    structure = Structure("matern", least_slope_variance=0, nugget=nugget)
    scales = [(logs, link) for link in links] + [(plain, links[0])] * bool(logs.logged.any())
    ranked = sorted(
        (_fit(data, features, link, structure) for features, link in scales), key=_lower_is_better
    )
    best = ranked[0]
    # A rotation can rescue a scale that did badly along the moments' own axes.
    for candidate in ranked[:2]:
        if data.moments.shape[1] > 1 and (candidate is ranked[0] or _close(candidate, ranked[0])):
            best = min(best, _rotate(data, cloud, candidate), key=_lower_is_better)
    smooth = replace(best.structure, kernel="gaussian")
    other = _fit(data, best.surface.features, best.surface.link, smooth)
    return min(best, other, key=_lower_is_better)


def refit(data: Observations, previous: Candidate) -> Candidate:
    """The previous choice with its hyperparameters fitted to new data."""
    return _fit(data, previous.surface.features, previous.surface.link, previous.structure)


def _lower_is_better(candidate: Candidate) -> float:
    return -candidate.score


def _close(candidate: Candidate, leader: Candidate) -> bool:
    return leader.score - candidate.score < _HOPELESS


def _fit(data: Observations, features: Features, link: str, structure: Structure) -> Candidate:
    surface, score = fit_surface(data, features, link, structure)
    d = data.moments.shape[1]
    # Akaike's half unit of optimism for each angle of a fitted axis.
    angles = sum(d - 1 - axis for axis in range(structure.own_scales or 0))
    return Candidate(surface, structure, score - angles / 2)


def _rotate(data: Observations, cloud: Tensor, candidate: Candidate) -> Candidate:
    """Turn the axes to the surface's main gradient directions, then again to the new surface's."""
    best = None
    for _ in range(2):
        surface = candidate.surface
        gradients = surface.kriging.gradient(
            surface.features(torch.cat([cloud[:200], data.moments]))
        )
        energies, axes = torch.linalg.eigh(gradients.T @ gradients / len(gradients))
        energies, axes = energies.flip(0), axes.flip(1)
        d = len(energies)
        # The axes come from the same data, so they could soak up the slopes for free and hide the
        # doubt about them. Keeping the linear term's variance makes the surface pay for each one.
        structure = replace(
            candidate.structure,
            own_scales=min(1 + int(energies[1] > 0.05 * energies[0]), d - 1),
            least_slope_variance=float(gradients.mean(0).square().mean()),
        )
        candidate = _fit(data, surface.features.rotated(axes), surface.link, structure)
        best = candidate if best is None else min(best, candidate, key=_lower_is_better)
    assert best is not None
    return best
