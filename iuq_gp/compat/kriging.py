"""The members that `StochasticKriging` had in the first release and has since lost."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..kriging.features import Features
from ..kriging.kernels import Structure, covariances, terms
from ..kriging.links import LinkTransform
from ..kriging.surface import Means, Surface, small_algebra
from .members import old_method, old_property, renamed

# They go on `Surface` because a model's `noise_model` is one, and had the same members.
renamed(
    Surface,
    logged="input_transform.logged",
    shift="input_transform.shift",
    centre="input_transform.centre",
    projection="input_transform.projection",
    offset="outcome_transform.offset",
    targets="train_targets",
)

_SURFACE_MEMBERS = {
    *("kriging", "is_constant", "output", "slope"),
    *("left_out", "latent_mean", "latent_variance"),
}


@dataclass(frozen=True)
class Covariance:
    """The hyperparameters of a built-in kernel, τ² ρ(|a − b| / ℓ) + λ² a·b, and the nugget."""

    kernel: str
    lengthscales: Tensor
    variance: Tensor
    slope_variance: Tensor
    nugget: Tensor

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """The covariances, `... × m × n`, between `... × m × d` and `... × n × d` features."""
        return covariances(self._module(), a, b)

    def times(self, a: Tensor, b: Tensor, weights: Tensor) -> Tensor:
        """The covariances between two sets of features, multiplied by `weights`."""
        return self(a, b) @ weights

    def correlations(self, a: Tensor, b: Tensor) -> Tensor:
        """The correlation ρ between each pair of features."""
        return covariances(terms(self._module())[0].base_kernel, a, b)

    def diagonal(self, points: Tensor) -> Tensor:
        """The variance at each of `... × m × d` features."""
        return self.variance + self.slope_variance * points.square().sum(-1)

    def _structure(self) -> Structure:
        least_slope_variance = 0 if self.slope_variance > 0 else None
        return Structure(self.kernel, None, least_slope_variance, bool(self.nugget > 0))

    def _module(self) -> Any:
        module = self._structure().covar_module(len(self.lengthscales), torch.Size())
        self._write(module.to(self.lengthscales.device).requires_grad_(False))
        return module

    def _write(self, module: Any) -> None:
        stationary, *linear = terms(module)
        stationary.base_kernel.lengthscale = self.lengthscales
        stationary.outputscale = self.variance
        for term in linear:
            term.variance = self.slope_variance


@dataclass(frozen=True, eq=False)
class FrozenSurface:
    """A snapshot of a model's data and hyperparameters, which can make predictions."""

    features: Features
    link: str
    offset: Tensor
    scale: Tensor
    covariance: Covariance
    moments: Tensor
    targets: Tensor
    noise: Tensor

    def __call__(self, moments: Tensor) -> Tensor:
        """The mean output, `... × n`, at `... × n × d` moments."""
        return self._model.mean_at(moments)

    def project(self, moments: Tensor) -> Any:
        """Prepare moments for the latent posterior's variances and covariances."""
        return self._model.kriging.project(self.features(moments))

    def __getattr__(self, name: str) -> Any:
        if name not in _SURFACE_MEMBERS:
            raise AttributeError(f"A surface has no attribute {name!r}.")
        return getattr(self._model, name)

    @cached_property
    def _model(self) -> Surface:
        data = Means(self.moments, self.targets, self.noise)
        outcome = LinkTransform(self.link, self.offset, self.scale)
        model = Surface(data, self.features, outcome, self.covariance._structure())
        # This kernel has no batch shape, since fantasies share their hyperparameters.
        model.covar_module = self.covariance._module()
        _write_nugget(model, self.covariance.nugget)
        return model.requires_grad_(False)


@old_property(Surface)
def kernel(self: Surface) -> Any:
    """The name of the model's built-in kernel, or else the kernel that the user gave."""
    return self.structure.kernel


@old_method(Surface)
def surface(self: Surface) -> FrozenSurface:
    """A float64 snapshot of the model, which later changes to the model leave alone."""
    _require_built_in(self)
    stationary, *linear = terms(self.covar_module)
    slope_variance = linear[0].variance[0, 0] if linear else torch.zeros_like(self.scale)
    hyperparameters = (
        stationary.base_kernel.lengthscale[0],
        stationary.outputscale,
        slope_variance,
        self.nugget[0],
    )
    covariance = Covariance(kernel(self), *map(_snapshot, hyperparameters))
    return FrozenSurface(
        copy.deepcopy(self.input_transform).double(),
        self.link,
        _snapshot(self.outcome_transform.offset),
        _snapshot(self.scale),
        covariance,
        *map(_snapshot, (self.moments, self.train_targets, self.noise)),
    )


@old_method(Surface)
@small_algebra
def hold(self: Surface, surface: FrozenSurface) -> None:
    """Take on the data and hyperparameters of a snapshot with the same kernel and link."""
    _require_built_in(self)
    if (surface.covariance.kernel, surface.link) != (kernel(self), self.link):
        raise InputError("A model can hold only a surface with the same kernel and link.")
    self.input_transform = copy.deepcopy(surface.features)
    self.outcome_transform = LinkTransform(surface.link, surface.offset, surface.scale)
    self.set_train_data(surface.moments.clone(), surface.targets.clone(), strict=False)
    self.likelihood.noise = surface.noise.clone()
    surface.covariance._write(self.covar_module)
    _write_nugget(self, surface.covariance.nugget)
    self.settle_constant()
    self.eval()


def _require_built_in(model: Surface) -> None:
    if not isinstance(model.structure.kernel, str):
        raise InputError("surface and hold need a built-in kernel. Use predict and state_dict.")


def _write_nugget(model: Surface, nugget: Tensor) -> None:
    """Set a model's nugget, or add it to the known noise of a model that has none."""
    if model.structure.nugget:
        model.likelihood.second_noise_covar.raw_noise.data.copy_(nugget.clamp_min(1e-300).log())
    else:
        model.likelihood.noise = model.noise + nugget


def _snapshot(tensor: Tensor) -> Tensor:
    return tensor.detach().to(torch.float64, copy=True)
