"""The boundary of overload in the space of input moments, and an output's limit near it."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import special, stats
from torch import Tensor

from .overload import Overload

Array = NDArray[np.float64]

_MOST_FACES = 4
_TOLERATED_ERRORS = 0.1  # of the rows on the rarer side
_RIDGE = 0.01
_NEWTON_STEPS = 20


@dataclass(frozen=True)
class Boundary:
    """Planes in the standardised log moments: one face for each way to be overloaded.

    A load is a ratio of means, so one station's face is exactly such a plane.

    Attributes
    ----------
    logged, centre, spread : array, d
        Which moments are logged, and how they are then standardised.
    normals, offsets : array, d × faces and faces
        A point x is overloaded if x · normal + offset is positive for any face.
    """

    logged: NDArray[np.bool_]
    centre: Array
    spread: Array
    normals: Array
    offsets: Array

    @classmethod
    def between(cls, moments: Tensor, unstable: Tensor) -> Self:
        """The fewest faces that separate the stable rows of `n × d` moments from the unstable."""
        values, beyond = moments.numpy(force=True), unstable.numpy(force=True)
        logged = values.min(0) > 0
        warped = np.log(values, where=logged, out=values.copy())
        spread = np.where(np.ptp(warped, axis=0) > 0, warped.std(0), np.inf)
        frame = cls(logged, warped.mean(0), spread, values[:0].T, values[0, :0])
        points, best, fewest = frame.coordinates(moments), frame, np.inf
        for n_faces in range(1, min(_MOST_FACES, beyond.sum()) + 1):
            planes = _faces(points[~beyond], points[beyond], n_faces)
            # Move the faces together until they cut off as many rows as are unstable.
            scores = np.sort((points @ planes[1:] + planes[0]).max(1))
            shift = scores[(~beyond).sum() - 1 :][:2].mean()
            boundary = replace(frame, normals=planes[1:], offsets=planes[0] - shift)
            errors = (boundary.beyond(moments) != beyond).sum()
            if errors < fewest:
                best, fewest = boundary, errors
            if errors <= _TOLERATED_ERRORS * min(beyond.sum(), (~beyond).sum()):
                break
        return best

    def coordinates(self, moments: Tensor) -> Array:
        """The standardised log moments, `n × d`."""
        values = moments.numpy(force=True)
        warped: Array = np.where(self.logged, np.log(values.clip(1e-300)), values)
        return (warped - self.centre) / self.spread

    def scores(self, moments: Tensor) -> Array:
        """How far each row lies past each face, `n × faces`; negative on the stable side."""
        return self.coordinates(moments) @ self.normals + self.offsets

    def beyond(self, moments: Tensor) -> NDArray[np.bool_]:
        """Whether each row lies past any face."""
        return np.asarray(self.scores(moments).max(1) > 0)


def _faces(stable: Array, unstable: Array, n_faces: int) -> Array:
    """Planes, `(1 + d) × faces`, each between the stable rows and one group of the unstable."""
    directions = unstable - stable.mean(0)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True).clip(1e-300)
    seeds = [int((directions @ directions.mean(0)).argmin())]
    while len(seeds) < n_faces:
        seeds.append(int((directions @ directions[seeds].T).max(1).argmin()))
    groups = (directions @ directions[seeds].T).argmax(1)
    for _ in range(1 if n_faces == 1 else 4):
        planes = np.stack([_plane(stable, unstable[groups == g]) for g in np.unique(groups)], 1)
        groups = (unstable @ planes[1:] + planes[0]).argmax(1)
    return planes


def _plane(stable: Array, unstable: Array) -> Array:
    """The intercept and slopes of a logistic regression, whose ridge keeps them finite."""
    points = np.insert(np.concatenate([stable, unstable]), 0, 1, axis=1)
    labels = np.arange(len(points)) >= len(stable)
    ridge = _RIDGE * np.diag(np.r_[1e-6, np.ones(stable.shape[1])])
    plane = np.zeros(points.shape[1])
    for _ in range(_NEWTON_STEPS):
        chances = special.expit(points @ plane)
        curvature = (points.T * chances * (1 - chances)) @ points + ridge
        plane -= np.linalg.solve(curvature, points.T @ (chances - labels) + ridge @ plane)
    return plane


_NEAREST = 12  # points in the smallest window; each later one has three times as many
_CLEAR, _HINTED = 0.002, 0.05  # p-values
_NEAR_THE_LIMIT = 0.5


@dataclass(frozen=True)
class Evidence:
    """What simulation has shown of one output at `k` points where the system is stable.

    Attributes
    ----------
    moments : Tensor, k × d
    means : Tensor, k
    replications : Tensor
        The output of every replication so far, which shows its range.
    is_share : bool, optional
        Whether it is a share by its nature. If that is unknown, its range and its trend decide.
    """

    moments: Tensor
    means: Tensor
    replications: Tensor
    is_share: bool | None = None


def overload_from(
    moments: Tensor,
    unstable: Tensor,
    stated: Tensor | None,
    evidence: Evidence,
    *,
    boundary: Boundary | None,
    is_difference: bool,
) -> Overload:
    """The `Overload` of the resamples in `n × d` moments, whose row 0 is the fitted inputs.

    `stated` holds the model's value for each unstable row, NaN where it says that there is none.
    If it is None, the output takes the limit that it moves towards near each face of the boundary.
    """
    values, is_share = evidence.replications, evidence.is_share
    floor = -1.0 if is_difference and not is_share else 0.0
    if is_share is None:
        is_share = len(values) > 0 and floor <= float(values.min()) and float(values.max()) <= 1
    limits = (floor, 1.0) if is_share and stated is None else (-math.inf, math.inf)
    bounds, basis = moments.new_tensor(limits).repeat(len(moments), 1), "inferred"
    if stated is not None:
        bounds[unstable] = torch.where(stated.isnan()[:, None], bounds[unstable], stated[:, None])
        basis = "stated"
    elif not len(evidence.means):
        basis = "unseen"
    elif boundary is not None:
        faces = torch.from_numpy(boundary.scores(moments).argmax(1)).to(unstable.device)
        points, means = boundary.coordinates(evidence.moments), evidence.means.numpy(force=True)
        for face, normal in enumerate(boundary.normals.T):
            nearest_first = np.argsort(-points @ normal, kind="stable")
            sign = _trend(points[nearest_first], normal, means[nearest_first])
            if sign:
                limit, doubtful = limits[sign > 0], False
                if not evidence.is_share:
                    limit, doubtful = _limit(limit, means[nearest_first], values)
                bounds[faces == face], basis = limit, "doubtful" if doubtful else basis
    overload = Overload(unstable, bounds, basis)
    at_fit = float(overload[:1].filled(bounds[:1, 0])) if unstable[0] else None
    return replace(overload[1:], at_fit=at_fit)


def _trend(points: Array, normal: Array, means: Array) -> int:
    """1 if the means rise towards a face, −1 if they fall, and 0 if that cannot be told.

    The points come nearest first, and growing numbers of them are tested. The first clear trend
    decides, since a profit can rise with the load and then fall as queues build.
    """
    along_face = points - np.outer(points @ normal, normal) / (normal @ normal)
    size, hints = _NEAREST, set()
    while True:
        slope, p_value = _rank_slope(points[:size] @ normal, along_face[:size], means[:size])
        sign = 1 if slope > 0 else -1
        if p_value < _CLEAR:
            return 0 if -sign in hints else sign
        if p_value < _HINTED:
            hints.add(sign)
        if size >= len(means):
            return 0
        size *= 3


def _rank_slope(nearness: Array, others: Array, means: Array) -> tuple[float, float]:
    """The partial rank correlation of means with nearness, and its p-value."""
    n = len(means)
    known = np.insert(others if n > 2 * others.shape[1] + 4 else others[:, :0], 0, 1, axis=1)
    ranks = stats.rankdata([nearness, means], axis=1).T
    fit, _, n_known, _ = np.linalg.lstsq(known, ranks, rcond=1e-8)
    x, y = (ranks - known @ fit).T
    freedom = n - n_known - 1
    if freedom < 1 or min(x @ x, y @ y) < 1e-9:
        return 0.0, 1.0
    r = float(x @ y / math.sqrt((x @ x) * (y @ y)))
    return r, 2 * float(stats.t.sf(abs(r) * math.sqrt(freedom / max(1 - r**2, 1e-12)), freedom))


def _limit(limit: float, means: Array, replications: Tensor) -> tuple[float, bool]:
    """The value under overload of an output that tends to `limit`, and whether it is a guess.

    A wait in hours can stay under 1 in every replication, as a share does. An output that comes
    near 1 is taken for a share, and one that doubles while still far below 1 for unbounded.
    """
    if abs(limit) != 1 or bool((replications == replications.round()).all()):
        return limit, False
    few = min(_NEAREST, max(1, len(means) // 8))
    near, far = (limit * float(part.mean()) for part in (means[:few], means[-few:]))
    if near >= _NEAR_THE_LIMIT:
        return limit, False
    if float((limit * replications).max()) < _NEAR_THE_LIMIT and near > 2 * far:
        return limit * math.inf, False
    return limit, True
