"""Fitting a covariance by marginal likelihood, with an analytic gradient.

GPyTorch's lazy operators and autograd cost far more than the algebra at the sizes used here, so
the objective is written out densely. The tests hold it equal to GPyTorch's.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import optimize
from threadpoolctl import ThreadpoolController
from torch import Tensor

from .covariance import Covariance, correlation_and_slope, squared_distances
from .equations import factorise

Array = NDArray[np.float64]

_LOG_LENGTHSCALE_BOUNDS = (math.log(0.03), math.log(3000))
_LOG_VARIANCE_BOUNDS = (math.log(1e-9), math.log(1e6))
_COMMON_SD, _OWN_SD, _VARIANCE_SD = 1.5, 1.2, 3.0  # of the priors, on log scales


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

    Its argument is the logs of the length scales, τ², λ² and the nugget.
    """

    def __init__(self, structure: Structure, points: Tensor, targets: Tensor, noise: Tensor):
        self.structure, self.points, self.noise = structure, points, noise
        self.sides = torch.stack([torch.ones_like(targets), targets], dim=1)
        d = points.shape[1]
        self.groups = np.minimum(
            np.arange(d), d if structure.own_scales is None else structure.own_scales
        )
        self.n_scales = int(self.groups[-1]) + 1
        linear = structure.least_slope_variance is not None
        self.present = np.array([True, linear, structure.nugget])
        self.gram = points @ points.T if linear else None
        self.typical = np.array(
            [*[math.log(2 * math.sqrt(d))] * self.n_scales, 0, -1 - math.log(d), -4]
        )

    def covariance(self, logs: Array) -> Covariance:
        """The covariance with these log hyperparameters."""
        values = np.exp(logs)
        packed = self.points.new_tensor(np.append(values[self.groups], values[-3:] * self.present))
        return Covariance(self.structure.kernel, packed[:-3], *packed[-3:])

    def bounds(self) -> Array:
        """The lower and upper limit of each log hyperparameter."""
        limits = np.array([_LOG_LENGTHSCALE_BOUNDS] * self.n_scales + [_LOG_VARIANCE_BOUNDS] * 3)
        if self.structure.least_slope_variance:
            limits[-2, 0] = np.clip(
                math.log(self.structure.least_slope_variance), *limits[-2] - [0, 1]
            )
        return limits

    def __call__(self, logs: Array) -> tuple[float, Array]:
        """The value and its gradient."""
        values = np.exp(logs)
        variance, slope_variance, nugget = (values[-3:] * self.present).tolist()
        scaled = self.points / self.points.new_tensor(values[self.groups])
        correlation, slope = correlation_and_slope(
            self.structure.kernel, squared_distances(scaled, scaled)
        )
        stationary = correlation * variance
        prior = stationary if self.gram is None else stationary.add(self.gram, alpha=slope_variance)
        factor, jitter = factorise(prior, self.noise + nugget)
        ones, solved = torch.cholesky_solve(self.sides, factor).unbind(1)
        trend = solved.sum() / ones.sum()
        weights = solved - trend * ones
        value = (self.sides[:, 1] - trend) @ weights / 2 + factor.diagonal().log().sum()

        # The derivative along any change dK of the covariance is ½ tr(W dK).
        w = torch.cholesky_inverse(factor).addr_(weights, weights, alpha=-1)
        pull = w * slope
        by_scale = (scaled * (pull.sum(1, keepdim=True) * scaled - pull @ scaled)).sum(0)
        by_prior = (w * prior).sum() + w.diagonal() @ jitter
        by_slope = torch.zeros_like(value)
        if self.gram is not None:
            by_slope = (w * self.gram).sum() * slope_variance
        scalars = torch.stack([by_prior - by_slope, by_slope, w.trace() * nugget, value])
        packed = torch.cat([by_scale * variance, scalars]).numpy(force=True)

        gradient = np.append(np.bincount(self.groups, packed[:-4]), packed[-4:-1] / 2)
        total = float(packed[-1]) + len(weights) * math.log(2 * math.pi) / 2
        if not self.structure.prior:
            return total, gradient
        deviations = logs - self.typical
        common = deviations[:-3].mean()
        pulls = np.append(
            (deviations[:-3] - common) / _OWN_SD**2 + common / _COMMON_SD**2 / self.n_scales,
            deviations[-3:] * self.present / _VARIANCE_SD**2,
        )
        return total + float(pulls @ deviations) / 2, gradient + pulls


def fit_covariance(
    structure: Structure,
    points: Tensor,
    targets: Tensor,
    noise: Tensor,
    start: Covariance | None = None,
) -> tuple[Covariance, float]:
    """The best covariance for standardised data, and its log likelihood plus log prior."""
    with torch.no_grad(), _scipy_threads().limit(limits=1):
        objective = Objective(structure, points, targets, noise)
        bounds = objective.bounds()
        if start is None:
            # The likelihood can have a mode that calls everything noise and one that calls
            # nothing so. A few common length scales show which is the better basin.
            shift = np.append(np.ones(objective.n_scales), np.zeros(3))
            trials = [(objective.typical + s * shift).clip(*bounds.T) for s in (-1.5, -0.5, 0.5)]
            first = min(trials, key=lambda logs: objective(logs)[0])
        else:
            scalars = torch.stack([start.variance, start.slope_variance, start.nugget])
            known = torch.cat([start.lengthscales[: objective.n_scales], scalars])
            first = known.clamp_min(1e-12).log().numpy(force=True).clip(*bounds.T)
        found = _minimise(objective, first, bounds)
    return objective.covariance(found.x), -float(found.fun)


def _minimise(objective: Objective, first: Array, bounds: Array) -> Any:
    """L-BFGS-B, until five steps together gain less than a tenth of a unit of log likelihood."""
    history: list[float] = []

    def stop_when_flat(intermediate_result: Any) -> None:
        history.append(intermediate_result.fun)
        if len(history) > 4 and history[-5] - history[-1] < 0.1:
            raise StopIteration

    # With bounds, the first step is the whole gradient, which would overshoot into a flat corner.
    unit = min(1.0, 1 / math.sqrt(np.abs(objective(first)[1]).max() + 1e-12))

    def rescaled(x: Array) -> tuple[float, Array]:
        value, gradient = objective(x * unit)
        return value, gradient * unit

    found = optimize.minimize(
        rescaled,
        first / unit,
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(*bounds.T / unit),
        callback=stop_when_flat,
        options={"maxiter": 150, "maxls": 8, "gtol": 0.02 * unit},
    )
    found.x = found.x * unit
    return found


@cache
def _scipy_threads() -> Any:
    # SciPy's idle BLAS threads spin between steps, and starve torch's.
    return ThreadpoolController().select(prefix="libscipy_openblas")
