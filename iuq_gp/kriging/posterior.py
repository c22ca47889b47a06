"""A surface's posterior in the two forms that BoTorch uses: a distribution, and sample paths."""

import copy
from functools import cached_property
from pkgutil import resolve_name
from typing import Any

import torch
from botorch.posteriors.gpytorch import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import LinearKernel
from gpytorch.likelihoods import _GaussianLikelihoodBase
from linear_operator import to_linear_operator
from torch import Tensor

from .kernels import covariances, terms
from .surface import Surface

_SMALL = 2**21  # Up to this many covariances are formed at once, and more only on demand.


class SurfacePosterior(GPyTorchPosterior):
    """The posterior of the mean output at `batch × q × d` moments, in the output's units.

    Under a link it is normal, by linearising the link at the latent mean. The means and the
    variances take time linear in `q`, and are not rounded up to GPyTorch's absolute floor.
    """

    def __init__(self, model: Surface, X: Tensor, noise: Tensor | float) -> None:
        self._is_mt = False  # BoTorch's flag for several outputs
        self._device = X.device
        self._dtype = X.dtype if X.is_floating_point() else torch.float64
        self._kriging, self._points = model.kriging, model.features(X)
        latent = self._kriging.means(self._points)
        self._mean, self._slope = model.output(latent), model.slope(latent)
        self._joint: Tensor | None = None
        if latent.numel() * max(X.shape[-2], self._kriging.points.shape[-2]) <= _SMALL:
            self._joint = self._kriging.joint(self._points)
            variance = self._joint.diagonal(dim1=-2, dim2=-1)
        else:
            variance = self._kriging.variances(self._points)
            # The user may change the kernel before asking for the joint covariance.
            self._kriging = copy.copy(self._kriging)
            self._kriging.kernel = copy.deepcopy(self._kriging.kernel)
        self._variance = variance * self._slope**2 + noise

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "distribution":
            raise AttributeError(name)
        return super().__getattr__(name)

    def _cast(self, values: Tensor) -> Tensor:
        return values.to(self._dtype).to(self._device)

    @property
    def mean(self) -> Tensor:
        return self._cast(self._mean)[..., None]

    @property
    def variance(self) -> Tensor:
        return self._cast(self._variance)[..., None]

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        joint = self._kriging.joint(self._points) if self._joint is None else self._joint
        joint = joint * self._slope[..., :, None] * self._slope[..., None, :]
        # A cast can leave it slightly indefinite, and GPyTorch's own jitter is absolute.
        variance = self._variance * (1 + 10 * torch.finfo(self._dtype).eps)
        joint = joint.diagonal_scatter(variance, dim1=-2, dim2=-1)
        return MultivariateNormal(self.mean[..., 0], to_linear_operator(self._cast(joint)))


def register_pathwise_sampling() -> None:
    """Teach BoTorch's `draw_matheron_paths` to sample a surface.

    BoTorch's defaults know no sum of kernels, no nugget and no estimated trend. Its dispatchers are
    not a stable interface, so a missing one must not stop the library from loading. The others then
    refuse a surface, because a default in the missing step would give wrong paths.
    """
    found, missing = [], []
    for name, types, step in (
        ("utils:GetTrainInputs", [Surface], _train_inputs),
        ("prior_samplers:DrawKernelFeaturePaths", [Surface], _prior_paths),
        ("update_strategies:GaussianUpdate", [Surface, _GaussianLikelihoodBase], _update_paths),
    ):
        path = f"botorch.sampling.pathwise.{name}"
        try:
            found.append((resolve_name(path).register(*types), step))
        except (ImportError, AttributeError):
            missing.append(path)

    def refuse(*arguments: Any, **options: Any) -> None:
        raise ImportError(
            f"Pathwise sampling of this model needs {', '.join(missing)}, which the installed "
            "BoTorch lacks. Sample from model.posterior(X), or install an earlier BoTorch."
        )

    for register, step in found:
        register(refuse if missing else step)


def _train_inputs(model: Surface, transformed: bool = False) -> tuple[Tensor]:
    return (model.features(model.moments),) if transformed else model.train_inputs


def _prior_paths(model: Surface, sample_shape: torch.Size, num_features: int = 2048) -> Any:
    """Draw from the prior: exactly for a linear term, and by random features for any other."""
    from botorch.sampling.pathwise import GeneralizedLinearPath, PathList, gen_kernel_features
    from botorch.sampling.pathwise.utils import get_output_transform

    d = model.moments.shape[-1]
    paths: list[GeneralizedLinearPath] = []
    for term in terms(model.covar_module):
        features: Any
        if type(term) is LinearKernel and term.active_dims is None:
            features, n = term.variance.sqrt().mul, d
        else:
            features, n = gen_kernel_features(term, d, num_features), num_features
        shape = (*sample_shape, *model.train_targets.shape[:-1], n)
        weights = model.moments.new_empty(shape).normal_()
        # Only the first term carries the prior mean.
        paths.append(GeneralizedLinearPath(features, weights, None if paths else model.mean_module))
    return PathList(paths, sum, model.input_transform, get_output_transform(model))  # type: ignore[arg-type]


def _update_paths(
    model: Surface, likelihood: Any, *, sample_values: Tensor, target_values: Tensor | None = None
) -> Any:
    """Matheron's update: krige the targets' differences from noisy values of the prior paths."""
    from botorch.sampling.pathwise import GeneralizedLinearPath

    kriging = model.kriging
    targets = model.train_targets if target_values is None else target_values
    errors = torch.randn_like(sample_values) * kriging.noise.sqrt()
    trend, weights = kriging.solve(targets - sample_values - errors)

    def features(points: Tensor) -> Tensor:
        cross = covariances(kriging.kernel, points, kriging.points)
        return torch.nn.functional.pad(cross, (0, 1), value=1)

    coefficients = torch.cat([weights, trend], dim=-1)
    return GeneralizedLinearPath(features, coefficients, None, model.input_transform)  # type: ignore[arg-type]
