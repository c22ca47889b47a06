"""The marginal likelihood of a covariance, with an analytic gradient.

GPyTorch's lazy operators and autograd cost far more than the algebra at the sizes used here, so
the objective is written out densely. The tests hold it equal to GPyTorch's.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.linalg import lapack
from torch import Tensor

from .covariance import Covariance, correlation_and_slope
from .equations import JITTER, factorise

Array = NDArray[np.float64]

_LOG_LENGTHSCALE_BOUNDS = (math.log(0.03), math.log(3000))
# A shorter one would imitate the nugget at the design points, and hide it everywhere else.
_LEAST_LOG_LENGTHSCALE_WITH_NUGGET = math.log(0.7)
_LOG_VARIANCE_BOUNDS = (math.log(1e-9), math.log(1e6))
# The priors' standard deviations, on log scales. A variance falls more freely than it rises,
# since data that are nearly all noise should give a nearly flat surface.
_COMMON_SD, _OWN_SD, _RISE_SD, _FALL_SD = 1.0, 1.2, 3.0, 6.0
_NUMPY_UP_TO = 1000


@dataclass(frozen=True)
class Structure:
    """Which hyperparameters a covariance has, and how they are fitted.

    Attributes
    ----------
    own_scales : int, optional
        How many leading features have their own length scale; the rest share one. All by default.
    least_slope_variance : float, optional
        Without it there is no linear term.
    prior : bool
        Add a weak prior that pulls the log length scales towards each other and towards 2√d.
    """

    kernel: str = "gaussian"
    own_scales: int | None = None
    least_slope_variance: float | None = None
    nugget: bool = False
    prior: bool = True


class Objective:
    """The negative log marginal likelihood at the best constant trend, less any log prior.

    Its argument is the logs of the length scales, τ², λ² and the nugget. A small problem on the
    CPU runs the same lines on NumPy views, because torch's cost per call would exceed the work.

    Attributes
    ----------
    typical : array
        The prior's centre.
    bounds : array, 2 × parameters
    """

    def __init__(self, structure: Structure, points: Tensor, targets: Tensor, noise: Tensor):
        self.structure, self._like = structure, points
        d, linear = points.shape[1], structure.least_slope_variance is not None
        self._groups = np.arange(d).clip(
            max=d if structure.own_scales is None else structure.own_scales
        )
        self.n_scales = int(self._groups[-1]) + 1
        self._present = np.array([True, linear, structure.nugget])
        self.typical = np.array([*[math.log(4 * d) / 2] * self.n_scales, 0, -1 - math.log(d), -4])
        self.bounds = np.array(
            [_LOG_LENGTHSCALE_BOUNDS] * self.n_scales + [_LOG_VARIANCE_BOUNDS] * 3
        ).T
        if structure.nugget:
            self.bounds[0, :-3] = _LEAST_LOG_LENGTHSCALE_WITH_NUGGET
        if structure.least_slope_variance:
            self.bounds[0, -2] = np.clip(math.log(structure.least_slope_variance), -20, 10)

        sides = torch.stack([torch.ones_like(targets), targets], dim=1)
        tensors = (points, points @ points.T, sides, noise)
        small = points.device.type == "cpu" and len(points) <= _NUMPY_UP_TO
        self._arrays: list[Any] = [t.numpy(force=True) if small else t.detach() for t in tensors]
        self._xp: Any = np if small else torch

    def covariance(self, logs: Array) -> Covariance:
        """The covariance with these log hyperparameters."""
        values = np.exp(logs)
        packed = self._like.new_tensor(np.append(values[self._groups], values[-3:] * self._present))
        return Covariance(self.structure.kernel, packed[:-3], *packed[-3:])

    def __call__(self, logs: Array) -> tuple[float, Array]:
        """The value and its gradient."""
        value, gradient = self._likelihood(np.exp(logs))
        if not self.structure.prior:
            return value, gradient
        deviations = logs - self.typical
        common = deviations[:-3].sum() / self.n_scales
        pulls = (deviations - common) / _OWN_SD**2 + common / _COMMON_SD**2 / self.n_scales
        spreads = np.where(deviations[-3:] > 0, _RISE_SD, _FALL_SD)
        pulls[-3:] = deviations[-3:] * self._present / spreads**2
        return value + float(pulls @ deviations) / 2, gradient + pulls

    def _likelihood(self, values: Array) -> tuple[float, Array]:
        (points, gram, sides, noise), xp = self._arrays, self._xp
        variance, slope_variance, nugget = (values[-3:] * self._present).tolist()
        scaled = points / xp.asarray(values[self._groups], device=points.device)
        squares = scaled @ (-2 * scaled.T)
        norms = squares.diagonal() / -2
        squares += norms
        squares += norms[:, None]
        stationary, slope = correlation_and_slope(self.structure.kernel, xp.abs(squares), xp)
        prior = stationary * variance
        if slope_variance:
            prior += gram * slope_variance

        solve = _solve_arrays if xp is np else _solve_tensors
        solved, inverse, log_determinant, jitter = solve(prior, noise + nugget, sides)
        totals = solved.sum(0)
        trend = totals[1] / totals[0]
        weights = solved[:, 1] - trend * solved[:, 0]
        value = (sides[:, 1] - trend) @ weights + log_determinant

        # The derivative along any change dK of the covariance is ½ tr(W dK).
        w = inverse - weights[:, None] * weights
        by_slope = w.ravel() @ gram.ravel() * slope_variance
        by_variance = w.ravel() @ prior.ravel() + w.diagonal() @ jitter - by_slope
        scalars = xp.stack([by_variance, by_slope, w.trace() * nugget, value]) / 2
        w *= slope
        by_scale = (scaled * (w.sum(1)[:, None] * scaled - w @ scaled)).sum(0) * variance
        packed = xp.concatenate([by_scale, scalars])
        packed = packed if xp is np else packed.numpy(force=True)
        gradient = np.concatenate(
            [np.bincount(self._groups, packed[:-4]), packed[-4:-1]], dtype=float
        )
        return float(packed[-1]) + len(points) * math.log(2 * math.pi) / 2, gradient


def _solve_tensors(prior: Tensor, noise: Tensor, sides: Tensor) -> tuple[Any, ...]:
    """K⁻¹ sides, K⁻¹, log det K and the jitter, for K = prior + diag(noise + jitter)."""
    factor, jitter = factorise(prior, noise)
    solved, inverse = torch.cholesky_solve(sides, factor), torch.cholesky_inverse(factor)
    return solved, inverse, 2 * factor.diagonal().log().sum(), jitter


def _solve_arrays(prior: Array, noise: Array, sides: Array) -> tuple[Any, ...]:
    """`_solve_tensors` for NumPy arrays."""
    jitter, matrix = JITTER * prior.diagonal(), prior.copy()
    matrix.ravel()[:: len(matrix) + 1] += noise + jitter
    factor, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
    if failed:
        tensors = _solve_tensors(*map(torch.from_numpy, (prior, noise, sides)))
        return tuple(tensor.numpy() for tensor in tensors)
    solved, log_determinant = lapack.dpotrs(factor, sides, lower=1)[0], np.log(factor.diagonal())
    root = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
    return solved, root.T @ root, 2 * log_determinant.sum(), jitter
