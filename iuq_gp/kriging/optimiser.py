"""Finding the covariance with the highest marginal likelihood."""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy import optimize
from threadpoolctl import ThreadpoolController
from torch import Tensor

from .covariance import Covariance
from .likelihood import Array, Objective, Structure

_FLAT_STEPS, _FLAT_GAIN = 3, 0.1


def fit_covariance(
    structure: Structure,
    points: Tensor,
    targets: Tensor,
    noise: Tensor,
    start: Covariance | None = None,
) -> tuple[Covariance, float]:
    """The best covariance for standardised data, and its log likelihood plus log prior."""
    objective = Objective(structure, points, targets, noise)
    if start is None:
        # The likelihood can have a mode that calls everything noise and one that calls nothing
        # so. A few common length scales show which is the better basin.
        scales = np.arange(len(objective.typical)) < objective.n_scales
        trials = [objective.typical + shift * scales for shift in (-1.5, -0.5, 0.5)]
    else:
        scalars = torch.stack([start.variance, start.slope_variance, start.nugget])
        known = torch.cat([start.lengthscales[: objective.n_scales], scalars])
        trials = [known.clamp_min(1e-12).log().numpy(force=True)]
    with _blas().limit(limits=1):
        logs, value = _minimise(objective, [trial.clip(*objective.bounds) for trial in trials])
    return objective.covariance(logs), -value


def _minimise(objective: Objective, trials: list[Array]) -> tuple[Array, float]:
    """L-BFGS-B from the best trial, until a few steps together gain next to nothing."""
    first, at_first = min(((logs, objective(logs)) for logs in trials), key=lambda t: t[1][0])
    steepest = np.abs(at_first[1]).max()
    if steepest < 0.3:
        return first, at_first[0]
    # With bounds, the first step is the whole gradient, which would overshoot into a flat corner.
    unit = min(1.0, 1 / math.sqrt(steepest))
    known, history = [at_first], [at_first[0]]

    def rescaled(x: Array) -> tuple[float, Array]:
        value, gradient = known.pop() if known else objective(x * unit)
        return value, gradient * unit

    def stop_when_flat(intermediate_result: Any) -> None:
        history.append(intermediate_result.fun)
        if len(history) > _FLAT_STEPS and history[-_FLAT_STEPS - 1] - history[-1] < _FLAT_GAIN:
            raise StopIteration

    found = optimize.minimize(
        rescaled,
        first / unit,
        jac=True,
        method="L-BFGS-B",
        bounds=(objective.bounds.T / unit).tolist(),
        callback=stop_when_flat,
        options={"maxiter": 150, "maxls": 8, "gtol": 0.05 * unit},
    )
    return found.x * unit, float(found.fun)


@cache
def _blas() -> Any:
    # NumPy and SciPy each keep BLAS threads that spin between calls, and starve the other's.
    return ThreadpoolController().select(prefix="libscipy_openblas")
