"""A surface's GPyTorch kernel: its structure, the prior on its hyperparameters, and its values."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import (
    AdditiveKernel,
    Kernel,
    LinearKernel,
    MaternKernel,
    RBFKernel,
    ScaleKernel,
)
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.priors import Prior
from linear_operator import to_dense
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..errors import InputError, unknown

BUILT_IN = {"gaussian": RBFKernel, "matern": MaternKernel}
_UNFITTED_LOG_NUGGET = -30.0
# Smaller covariances are set to 0: their products are subnormal, which slows a CPU a hundredfold.
_NEGLIGIBLE = 1e-50
# The prior's standard deviations for the mean log length scale, and for each one about that mean.
_COMMON_SD, _OWN_SD = 1.0, 1.2
# The prior's standard deviations for a log variance above and below its centre. It may fall more
# freely than it may rise, since data that are nearly all noise should give a nearly flat surface.
_RISE_SD, _FALL_SD = 3.0, 6.0


def prior_centres(d: int) -> tuple[float, float, float, float]:
    """The prior's modes for the logs of a length scale, τ², λ² and the nugget, for `d` features."""
    return math.log(4 * d) / 2, 0.0, -1 - math.log(d), -4.0


def scale_gradient(deviations: Any) -> Any:
    """The negative log prior's gradient in the log length scales, as an array or a tensor.

    `deviations` are the log length scales minus the prior's centre. The prior shrinks them towards
    each other, and shrinks their mean towards the centre.
    """
    common = deviations.mean(-1)[..., None]
    return (deviations - common) / _OWN_SD**2 + common / _COMMON_SD**2 / deviations.shape[-1]


def variance_gradient(deviations: Any) -> Any:
    """The negative log prior's gradient in log variances that lie `deviations` from its centre."""
    return deviations.clip(min=0) / _RISE_SD**2 + deviations.clip(max=0) / _FALL_SD**2


class WeakPrior(Prior):
    """A weakly informative prior that is piecewise normal in δ = log(value) − centre.

    Its log density is −½ δ · gradient(δ), up to a constant.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.positive

    def __init__(self, centre: float, pulls: Callable[[Tensor], Tensor]) -> None:
        torch.nn.Module.__init__(self)
        Distribution.__init__(self, validate_args=False)
        # `pulls` is the gradient function. Saved kernels record it under this name.
        self.centre, self.pulls = centre, pulls

    def log_prob(self, x: Tensor) -> Tensor:
        deviations = x.log() - self.centre
        return -deviations * self.pulls(deviations) / 2

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Draw values near the centre, from which BoTorch can retry a fit that has failed."""
        return (self.centre + torch.randn(sample_shape)).exp()


@dataclass(frozen=True)
class Structure:
    """Which hyperparameters a surface has, and how they are fitted.

    A built-in kernel is τ² ρ(|a − b| / ℓ) + λ² a·b, with the correlation function ρ, length scales
    ℓ, process variance τ² and slope variance λ².

    Attributes
    ----------
    kernel : str or Kernel
        "gaussian" or "matern" for ρ. A user's kernel is taken as it is, so the next two attributes
        do not apply to it.
    own_scales : int, optional
        How many leading features have their own length scale; the rest share one. All by default.
    least_slope_variance : float, optional
        The lower bound on λ². Without it there is no linear term.
    nugget : bool
        Add a variance that is independent from point to point, yet is not replication noise.
    prior : bool
        Put a `WeakPrior` on each built-in hyperparameter, in place of plain maximum likelihood.
    """

    kernel: str | Kernel = "gaussian"
    own_scales: int | None = None
    least_slope_variance: float | None = None
    nugget: bool = False
    prior: bool = True

    def scale_indices(self, d: int) -> list[int]:
        """For each of `d` features, the index of its length scale among the distinct ones."""
        last = d if self.own_scales is None else self.own_scales
        return [min(feature, last) for feature in range(d)]

    def covar_module(self, d: int, batch: torch.Size) -> Kernel:
        """A new float64 kernel over `d` standardised features, not yet fitted."""
        if not isinstance(self.kernel, str):
            return copy.deepcopy(self.kernel).double()
        scale, variance, slope, _ = prior_centres(d)
        positive = _stored_as_log()
        base = BUILT_IN[self.kernel](
            ard_num_dims=d,
            batch_shape=batch,
            lengthscale_constraint=positive,
            lengthscale_prior=self._prior(scale, scale_gradient),
        )
        kernel = ScaleKernel(base, self._prior(variance), positive, batch_shape=batch)
        _fill(base.raw_lengthscale, math.log(d) / 2)
        _fill(kernel.raw_outputscale, 0)
        if self.least_slope_variance is None:
            return kernel
        linear = LinearKernel(variance_constraint=positive, batch_shape=batch)
        _fill(linear.raw_variance, -math.log(d))
        if self.prior:  # The constructor would register lambdas, which cannot be pickled.
            linear.register_prior("variance_prior", self._prior(slope), _variance, _set_variance)
        return AdditiveKernel(kernel, linear)

    def likelihood(self, noise: Tensor) -> FixedNoiseGaussianLikelihood:
        """A likelihood with these known noise variances, whose learned noise is the nugget."""
        options: dict[str, Any] = {}
        if self.nugget:
            *_, centre = prior_centres(1)
            options = {"noise_constraint": _stored_as_log(), "noise_prior": self._prior(centre)}
        # The constructor rounds small noise up to an absolute floor, so the noise is set after it.
        likelihood = FixedNoiseGaussianLikelihood(noise.new_ones(1), self.nugget, **options)
        likelihood.noise_covar.noise = noise
        if likelihood.second_noise_covar is not None:
            _fill(likelihood.second_noise_covar.raw_noise, _UNFITTED_LOG_NUGGET)
        return likelihood

    def _prior(self, centre: float, gradient: Any = variance_gradient) -> Any:
        return WeakPrior(centre, gradient) if self.prior else None


def _stored_as_log() -> Positive:
    return Positive(transform=torch.exp, inv_transform=torch.log)


def _fill(parameter: Any, value: float) -> None:
    parameter.data = torch.full_like(parameter, value, dtype=torch.float64)


def _variance(kernel: Any) -> Any:
    return kernel.variance


def _set_variance(kernel: Any, value: Any) -> None:
    kernel.variance = value


def check_kernel(kernel: object, d: int | None = None) -> None:
    """Refuse anything but a kernel or its name, and a kernel that cannot take `d` features."""
    if isinstance(kernel, str):
        if kernel not in BUILT_IN:
            raise unknown("kernel", kernel, BUILT_IN)
    elif not isinstance(kernel, Kernel):
        raise InputError(
            "kernel must be 'gaussian', 'matern' or a GPyTorch Kernel, such as "
            f"ScaleKernel(RQKernel()); got {kernel!r:.80}."
        )
    elif d is not None:
        points = torch.linspace(-2, 2, 3 * d, dtype=torch.float64, device="cpu").view(d, 3).T
        try:
            trial = copy.deepcopy(kernel).double().cpu()
            trial(points, diag=True)  # This call makes GPyTorch's own checks.
            matrix = covariances(trial, points, points)
        except Exception as error:
            raise InputError(f"The kernel cannot take {d} standardised inputs: {error}") from error
        if matrix.shape != (3, 3) or not matrix.isfinite().all():
            raise InputError(
                f"The kernel must give a finite 3 × 3 matrix for 3 points of {d} standardised "
                f"inputs, which can be negative; got {matrix.detach().tolist()!r:.80}."
            )


def suits_any_features(kernel: str | Kernel) -> bool:
    """Whether a kernel is tied neither to the number of its features nor to their positions."""
    if isinstance(kernel, str):
        return True
    parts = [module for module in kernel.modules() if isinstance(module, Kernel)]
    if any(part.active_dims is not None or (part.ard_num_dims or 1) > 1 for part in parts):
        return False
    try:  # A user's own class may be tied to them in some other way.
        for d in (2, 3):
            check_kernel(kernel, d)
    except InputError:
        return False
    return True


def terms(kernel: Kernel) -> list[Any]:
    """The terms of a sum of kernels, or else a list of just the kernel itself."""
    if type(kernel) is AdditiveKernel and kernel.active_dims is None:
        return [term for part in kernel.kernels for term in terms(part)]
    return [kernel]


def covariances(kernel: Kernel, a: Tensor, b: Tensor) -> Tensor:
    """The dense covariances, `... × m × n`, between `... × m × d` and `... × n × d` points."""
    if a.ndim > 2 and b.ndim == 2 and not kernel.batch_shape:
        return covariances(kernel, a.flatten(0, -2), b).reshape(*a.shape[:-1], len(b))
    first, *rest = (to_dense(_evaluate(term, a, b)) for term in terms(kernel))
    return torch.nn.functional.hardshrink(sum(rest, first), _NEGLIGIBLE)


def times(kernel: Kernel, a: Tensor, b: Tensor, weights: Tensor) -> Tensor:
    """`covariances(kernel, a, b) @ weights`, without forming a term that has low rank."""
    first, *rest = (_evaluate(term, a, b) @ weights for term in terms(kernel))
    total: Tensor = sum(rest, first)
    return total


def _evaluate(kernel: Any, a: Tensor, b: Tensor) -> Any:
    # Calling the kernel would wrap it in a lazy operator, which costs more than a small matrix.
    if kernel.active_dims is not None:
        a, b = a[..., kernel.active_dims], b[..., kernel.active_dims]
    if a.shape[:-2] != b.shape[:-2]:
        batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        a, b = a.expand(*batch, -1, -1), b.expand(*batch, -1, -1)
    return kernel.forward(a, b)


def signature(kernel: Kernel) -> str:
    """Text that names a kernel's classes, options and transforms, but not its fitted values."""
    words = []
    for part in (module for module in kernel.modules() if isinstance(module, Kernel)):
        options = [vars(part)[key] for key in ("nu", "power", "q") if key in vars(part)]
        maps = [constraint._transform for constraint in part._constraints.values()]
        options += [getattr(each, "__name__", type(each).__name__).lower() for each in maps]
        words.append(f"{type(part).__name__}({', '.join(map(str, options))})")
    return " ".join(words)
