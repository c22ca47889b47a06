"""Fitting a surface's hyperparameters by maximising its marginal likelihood times their prior.

The objective has two implementations, which the tests hold equal. `GeneralObjective` serves any
GPyTorch kernel. `AnalyticObjective` is the fast path for the two built-in kernels.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import Kernel
from numpy.typing import NDArray
from scipy import optimize
from scipy.linalg import lapack
from torch import Tensor

from .equations import JITTER, factorise
from .kernels import prior_centres, scale_gradient, variance_gradient
from .links import LINKS
from .surface import Means, Surface

Array = NDArray[np.float64]

# A search starts from the best of these log length scales, relative to the prior's centre. The
# likelihood can have one mode that treats all variation as noise, and one that interpolates it.
_STARTING_SHIFTS = (-1.5, -0.5, 0.5)
# A search stops when this many steps together raise the log posterior by less than this gain.
_FLAT_STEPS, _FLAT_GAIN = 3, 0.1
_TANGENT_STEPS = 3
_NUMPY_UP_TO = 1000  # design points
_LEAST_EXPONENT = -100  # Products of far smaller correlations are subnormal, and slow.


class Objective(Protocol):
    """A model's negative log likelihood at the best constant trend, less any log prior."""

    bounds: Array  # 2 × parameters

    def __call__(self, x: Array) -> tuple[float, Array]:
        """The objective's value, without its constant, and its gradient at the argument `x`."""

    def current(self) -> Array:
        """The vector `x` that encodes the model's present hyperparameters."""

    def trials(self) -> list[Array]:
        """Candidate starting values of `x`, for a search that has no earlier fit."""

    def apply(self, x: Array) -> None:
        """Write the hyperparameters that `x` stands for into the model."""


def fit_hyperparameters(model: Surface, *, warm: bool = False) -> float:
    """Fit the model in place and return its log posterior. `warm` starts from its present fit."""
    objective = AnalyticObjective(model) if _is_built_in(model) else GeneralObjective(model)
    trials = [objective.current()] if warm else objective.trials()
    best, value = _minimise(objective, [trial.clip(*objective.bounds) for trial in trials])
    objective.apply(best)
    return -value


def fit_through_link(model: Surface, data: Means, link_name: str) -> float:
    """Fit a model that `Surface.through` made from `data`, and return its score.

    The score is the log posterior of the means in their own units, so that links can be compared.
    Under a link it is a Laplace approximation: the means are linearised again about the fitted
    surface, unless their noise is too small to matter, and the link's Jacobian is included.
    """
    link, outcome = LINKS[link_name], model.outcome_transform
    tangent_at = link.start(data.means, data.noise)
    score = fit_hyperparameters(model)
    standard_errors = model.noise.sqrt() * model.scale
    if link_name != "identity" and standard_errors.max() > 0.02:
        for _ in range(_TANGENT_STEPS):
            fitted = outcome.offset + model.scale * model.factorised().fitted()
            tangent_at = tangent_at + (fitted - tangent_at).clamp(-1.5, 1.5)
            linearised = link.linearise(data.means, data.noise, tangent_at)
            targets, noise = outcome.standardise(*linearised)
            model.set_train_data(targets=targets)
            model.likelihood.noise_covar.noise = noise
        score = fit_hyperparameters(model, warm=True)
    return score - float((link.slope(tangent_at) * model.scale).log().sum())


def _is_built_in(model: Surface) -> bool:
    """Whether the model has a built-in kernel, with no part replaced, frozen or batched."""
    parameters = [*model.covar_module.parameters(), *model.likelihood.parameters()]
    unchanged = isinstance(model.structure.kernel, str) and model.parts() == model.as_built
    return unchanged and all(p.requires_grad for p in parameters) and model.train_targets.ndim == 1


def _minimise(objective: Objective, trials: list[Array]) -> tuple[Array, float]:
    """Run L-BFGS-B from the best starting point in `trials`; return the minimiser and minimum."""
    start, at_start = min(((x, objective(x)) for x in trials), key=lambda pair: pair[1][0])
    steepest = np.abs(at_start[1]).max()
    if steepest < 0.3:
        return start, at_start[0]
    # With bounds, the first step is the whole gradient, which would overshoot into a flat corner.
    # Measuring the argument in a smaller unit shortens that step.
    unit = min(1.0, 1 / math.sqrt(steepest))
    already_evaluated = [at_start]
    history = [at_start[0]]

    def rescaled(x: Array) -> tuple[float, Array]:
        value, gradient = already_evaluated.pop() if already_evaluated else objective(x * unit)
        return value, gradient * unit

    def stop_when_flat(intermediate_result: Any) -> None:
        history.append(intermediate_result.fun)
        if len(history) > _FLAT_STEPS and history[-_FLAT_STEPS - 1] - history[-1] < _FLAT_GAIN:
            raise StopIteration

    found = optimize.minimize(
        rescaled,
        start / unit,
        jac=True,
        method="L-BFGS-B",
        bounds=(objective.bounds.T / unit).tolist(),
        callback=stop_when_flat,
        options={"maxiter": 150, "maxls": 8, "gtol": 0.05 * unit},
    )
    return found.x * unit, float(found.fun)


def _log_bounds(model: Surface, name: str, built_in: bool = True) -> tuple[float, float]:
    """The range searched for the log of the positive parameter that GPyTorch calls `name`."""
    if name == "raw_lengthscale":
        # A scale under 0.7 would imitate the nugget at the design points, and hide it elsewhere.
        return math.log(0.7 if model.structure.nugget else 0.03), math.log(3000)
    if name == "raw_variance" and built_in and model.structure.least_slope_variance:
        return min(max(math.log(model.structure.least_slope_variance), -20), 10), math.log(1e6)
    return math.log(1e-9), math.log(1e6)


class _Searched(NamedTuple):
    """A GPyTorch parameter, as `GeneralObjective` searches it."""

    raw: Tensor
    limit: Interval | None  # With a lower limit, the search is on log(value − lower bound).
    indices: list[int] | None  # Built-in length scales have `Structure.scale_indices`.

    def distinct(self, values: Tensor) -> Tensor:
        """Drop the repeats of a shared length scale from `values`, shaped like the parameter."""
        return values if self.indices is None else values[..., : self.indices[-1] + 1]

    def coordinates(self) -> Tensor:
        """The parameter's present value, as its part of the objective's argument."""
        if self.limit is None:
            return self.distinct(self.raw)
        return self.distinct((self.limit.transform(self.raw) - self.limit.lower_bound).log())

    def raw_value(self, coordinates: Tensor) -> Tensor:
        """The inverse of `coordinates`: GPyTorch's raw value, from its part of the argument."""
        value = coordinates.to(self.raw.device).view(self.distinct(self.raw).shape)
        if self.limit is not None:
            value = self.limit.inverse_transform(self.limit.lower_bound + value.exp())
        return value if self.indices is None else value[..., self.indices]


class GeneralObjective:
    """The `Objective` by autograd through the model's modules, with their priors and constraints.

    A parameter that has only a lower limit is searched on the log of its distance from that limit,
    since softplus would take thousands of steps to reach a large variance.
    """

    def __init__(self, model: Surface) -> None:
        self._model = model
        self._modules = [model.covar_module, model.likelihood, model.mean_module]
        # The structure's shared scales and slope bound apply only to the kernels that it built.
        built = model.as_built if isinstance(model.structure.kernel, str) else []
        self._scale_indices = model.structure.scale_indices(model.moments.shape[-1])
        self._built = [part for part in built if isinstance(part, Kernel)]
        self._free: list[_Searched] = []
        bounds, names = [], []
        for module in self._modules:
            for path, raw, constraint in module.named_parameters_and_constraints():
                if not raw.requires_grad:
                    continue
                owner, _, name = path.rpartition(".")
                built_in = module.get_submodule(owner) in self._built
                indices = self._scale_indices if built_in and name == "raw_lengthscale" else None
                logged = isinstance(constraint, GreaterThan) and constraint.enforced
                limits: Any = (-math.inf, math.inf)
                if logged:
                    limits = _log_bounds(model, name, built_in)
                elif constraint is not None and not constraint.enforced:
                    limits = constraint
                searched = _Searched(raw, constraint if logged else None, indices)
                zeros = searched.distinct(torch.zeros_like(raw))
                self._free.append(searched)
                bounds.append(_flat([zeros + end for end in limits]).reshape(2, -1))
                names += [name if logged else ""] * zeros.numel()
        self.bounds: Array = np.concatenate(bounds, axis=1)
        self._names = np.array(names)

    def current(self) -> Array:
        return _flat([each.coordinates() for each in self._free])

    def trials(self) -> list[Array]:
        scale, *_, nugget = prior_centres(self._model.moments.shape[-1])
        given = np.where(self._names == "raw_noise", nugget, self.current())
        is_scale = self._names == "raw_lengthscale"
        return [given, *(np.where(is_scale, scale + shift, given) for shift in _STARTING_SHIFTS)]

    def apply(self, x: Array) -> None:
        self._write(torch.from_numpy(x))

    def _write(self, x: Tensor) -> list[Tensor]:
        """Set the raw parameters from `x`, and return their values as functions of `x`."""
        pieces = x.split([each.distinct(each.raw).numel() for each in self._free])
        values = [each.raw_value(piece) for each, piece in zip(self._free, pieces, strict=True)]
        for each, value in zip(self._free, values, strict=True):
            each.raw.data.copy_(value.detach())
        return values

    @torch.enable_grad()
    def __call__(self, x: Array) -> tuple[float, Array]:
        argument = torch.from_numpy(x.copy()).requires_grad_()
        values = self._write(argument)
        try:
            score = self._model.factorised().log_likelihood().sum()
        except ArithmeticError:
            return 1e30, np.zeros_like(x)
        for module in self._modules:
            for name, owner, prior, read, _ in module.named_priors():
                value = read(owner)
                if owner in self._built and name.endswith("lengthscale_prior"):
                    # A shared length scale is one hyperparameter, so its prior counts once.
                    value = value[..., : self._scale_indices[-1] + 1]
                score = score + prior.log_prob(value).sum()
        if not score.requires_grad:  # The kernel has nothing to fit.
            return -score.item(), np.zeros_like(x)
        raws = [each.raw for each in self._free]
        by_raw = torch.autograd.grad(score, raws, materialize_grads=True)
        (gradient,) = torch.autograd.grad(values, argument, by_raw)
        return -score.item(), -gradient.nan_to_num().numpy()


def _flat(tensors: list[Tensor]) -> Array:
    return np.concatenate([t.numpy(force=True).ravel() for t in tensors], dtype=float)


class AnalyticObjective:
    """The `Objective` of a built-in kernel, with its gradient written out.

    Its argument is the logs of the distinct length scales, τ², λ² and the nugget; a variance that
    the model lacks has no effect. An analysis evaluates it some 400 times, at sizes where autograd
    costs several times the algebra. A small problem on the CPU runs the same lines on NumPy views,
    because torch's cost per call would exceed the work.
    """

    def __init__(self, model: Surface) -> None:
        self._structure = structure = model.structure
        variance, scales, *slope_variance = model.covar_module.parameters()
        self._raw = [scales, variance, *slope_variance, *model.likelihood.parameters()]
        points, targets = model.features(model.moments), model.train_targets.double()
        self._scale_indices = np.array(structure.scale_indices(points.shape[1]))
        n_scales = int(self._scale_indices[-1]) + 1
        has_slope = structure.least_slope_variance is not None
        self._present = np.array([True, has_slope, structure.nugget])
        scale, *variances = prior_centres(points.shape[1])
        self._centres = np.array([scale] * n_scales + variances)
        names = ["raw_lengthscale"] * n_scales + ["raw_outputscale", "raw_variance", "raw_noise"]
        self.bounds: Array = np.array([_log_bounds(model, name) for name in names]).T

        ones_and_targets = torch.stack([torch.ones_like(targets), targets], dim=1)
        tensors = (points, points @ points.T, ones_and_targets, model.noise.double())
        small = points.device.type == "cpu" and len(points) <= _NUMPY_UP_TO
        self._arrays: list[Any] = [t.numpy(force=True) if small else t.detach() for t in tensors]
        self._xp: Any = np if small else torch

    def current(self) -> Array:
        scales, *variances = (raw.numpy(force=True).ravel() for raw in self._raw)
        x = self._centres.copy()
        x[:-3] = scales[: len(x) - 3]
        x[-3:][self._present] = np.concatenate(variances)
        return x

    def trials(self) -> list[Array]:
        scales, variances = self._centres[:-3], self._centres[-3:]
        return [np.concatenate([scales + shift, variances]) for shift in _STARTING_SHIFTS]

    def apply(self, x: Array) -> None:
        values = [x[self._scale_indices], *x[-3:][self._present]]
        for raw, value in zip(self._raw, values, strict=True):
            raw.data.copy_(raw.new_tensor(value))

    def __call__(self, x: Array) -> tuple[float, Array]:
        value, gradient = self._negative_log_likelihood(np.exp(x))
        if not self._structure.prior:
            return value, gradient
        deviations = x - self._centres
        by_variances = np.where(self._present, variance_gradient(deviations[-3:]), 0)
        of_prior = np.concatenate([scale_gradient(deviations[:-3]), by_variances])
        return value + float(of_prior @ deviations) / 2, gradient + of_prior

    def _negative_log_likelihood(self, values: Array) -> tuple[float, Array]:
        """The value at these hyperparameters, and its gradient with respect to their logs."""
        xp = self._xp
        points, gram, ones_and_targets, noise = self._arrays
        variance, slope_variance, nugget = np.where(self._present, values[-3:], 0).tolist()
        scaled = points / xp.asarray(values[self._scale_indices], device=points.device)
        squares = scaled @ (-2 * scaled.T)
        norms = squares.diagonal() / -2
        squares += norms
        squares += norms[:, None]
        correlation, slope = self._correlation_and_slope(xp.abs(squares))
        prior = correlation * variance
        if slope_variance:
            prior += gram * slope_variance

        solve = _solve_arrays if xp is np else _solve_tensors
        solved, inverse, log_determinant, jitter = solve(prior, noise + nugget, ones_and_targets)
        totals = solved.sum(0)
        trend = totals[1] / totals[0]
        weights = solved[:, 1] - trend * solved[:, 0]
        value = (ones_and_targets[:, 1] - trend) @ weights + log_determinant

        # The derivative along any change dK of the covariance is ½ tr(W dK). The jitter is
        # proportional to the prior's diagonal, so it changes with both τ² and λ².
        w = inverse - weights[:, None] * weights
        by_both = w.ravel() @ prior.ravel() + w.diagonal() @ prior.diagonal() * jitter
        by_gram = w.ravel() @ gram.ravel() + w.diagonal() @ gram.diagonal() * jitter
        by_slope = by_gram * slope_variance
        scalars = xp.stack([by_both - by_slope, by_slope, w.trace() * nugget, value]) / 2
        w *= slope
        by_feature = (scaled * (w.sum(1)[:, None] * scaled - w @ scaled)).sum(0) * variance
        # One array makes one transfer from a GPU.
        packed = xp.concatenate([by_feature, scalars])
        packed = packed if xp is np else packed.numpy(force=True)
        by_scale = np.bincount(self._scale_indices, packed[:-4])
        return float(packed[-1]), np.concatenate([by_scale, packed[-4:-1]], dtype=float)

    def _correlation_and_slope(self, squares: Any) -> tuple[Any, Any]:
        """The correlation ρ at each squared distance r², and −2 dρ/d(r²)."""
        if self._structure.kernel == "gaussian":
            values = self._xp.exp((squares * -0.5).clip(min=_LEAST_EXPONENT))
            return values, values
        distance = self._xp.sqrt(squares * 5).clip(max=-_LEAST_EXPONENT)
        decay = self._xp.exp(-distance)
        slope = (distance + 1) * decay
        return slope + squares * decay * (5 / 3), slope * (5 / 3)


def _solve_tensors(prior: Tensor, noise: Tensor, sides: Tensor) -> tuple[Any, ...]:
    """K⁻¹ sides, K⁻¹, log det K and the jitter, for K = prior + diag(noise) with that jitter."""
    factor, jitter = factorise(prior, noise)
    solved, inverse = torch.cholesky_solve(sides, factor), torch.cholesky_inverse(factor)
    return solved, inverse, 2 * factor.diagonal().log().sum(), jitter


def _solve_arrays(prior: Array, noise: Array, sides: Array) -> tuple[Any, ...]:
    """Solve as `_solve_tensors` does, but on NumPy arrays and by calling LAPACK directly."""
    matrix = prior.copy()
    matrix.ravel()[:: len(matrix) + 1] += noise + JITTER * prior.diagonal()
    factor, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
    if failed:
        *tensors, jitter = _solve_tensors(*map(torch.from_numpy, (prior, noise, sides)))
        return *(tensor.numpy() for tensor in tensors), jitter
    solved = lapack.dpotrs(factor, sides, lower=1)[0]
    log_determinant = 2 * np.log(factor.diagonal()).sum()
    # LAPACK gives one triangle of the inverse.
    half = lapack.dpotri(factor, lower=1, overwrite_c=1)[0].T
    half.ravel()[:: len(half) + 1] /= 2
    return solved, half + half.T, log_determinant, JITTER
