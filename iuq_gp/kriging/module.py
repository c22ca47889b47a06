"""A surface as a GPyTorch module, so that torch can move, copy, train and save it."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import ConstantMean
from gpytorch.models import ExactGP
from torch import Tensor

from .covariance import Covariance
from .features import Features
from .surface import Surface

_FEATURES = ("logged", "shift", "centre", "projection")
_DATA = ("offset", "scale", "moments", "targets", "noise")


class SurfaceModule(ExactGP):
    """An exact GP on the latent scale, whose parameters and buffers hold a whole `Surface`."""

    def __init__(self, surface: Surface) -> None:
        covariance, device = surface.covariance, surface.moments.device
        # A device context slows every call inside it.
        with nullcontext() if device == torch.get_default_device() else torch.device(device):
            # GPyTorch rounds small noise up when it builds a likelihood, so the real noise is
            # put in afterwards.
            super().__init__(None, None, FixedNoiseGaussianLikelihood(torch.ones(1)))
            kind = RBFKernel if covariance.kernel == "gaussian" else MaternKernel
            base = kind(ard_num_dims=len(covariance.lengthscales), lengthscale_constraint=_logs())
            self.covar_module: Any = ScaleKernel(base, outputscale_constraint=_logs())
            if covariance.slope_variance > 0:
                self.covar_module += LinearKernel(variance_constraint=_logs())
            self.mean_module = ConstantMean()
        self.double()
        self.kernel, self.link = covariance.kernel, surface.link
        self.hold(surface)

    def _kernels(self) -> list[Any]:
        return list(getattr(self.covar_module, "kernels", [self.covar_module]))

    def hold(self, surface: Surface) -> None:
        """Take on the data and hyperparameters of a surface with the same kernel and link."""
        for name in _FEATURES:
            self.register_buffer(name, getattr(surface.features, name).clone())
        for name in _DATA:
            self.register_buffer(name, getattr(surface, name).clone())
        covariance = surface.covariance
        self.register_buffer("nugget", covariance.nugget.detach().clone())
        stationary, *linear = self._kernels()
        with torch.no_grad():
            stationary.base_kernel.raw_lengthscale.copy_(covariance.lengthscales.log())
            stationary.raw_outputscale.copy_(covariance.variance.log())
            for kernel in linear:
                kernel.raw_variance.copy_(covariance.slope_variance.log())
            if surface.targets.ndim == 1:
                self.mean_module.get_parameter("raw_constant").copy_(surface.kriging.trend[0])
        self._share_data()
        self.eval()

    def surface(self) -> Surface:
        """The surface that the module holds now, in float64."""
        logged, *features = (self.get_buffer(name) for name in _FEATURES)
        offset, scale, *data = (self.get_buffer(name).double() for name in _DATA)
        stationary, *linear = self._kernels()
        slope_variance = linear[0].variance[0, 0] if linear else torch.zeros_like(scale)
        parameters = (
            stationary.base_kernel.lengthscale[0],
            stationary.outputscale,
            slope_variance,
            self.get_buffer("nugget"),
        )
        covariance = Covariance(self.kernel, *(p.detach().double() for p in parameters))
        mapping = Features(logged, *(tensor.double() for tensor in features))
        return Surface(mapping, self.link, offset, scale, covariance, *data)

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The latent prior at moments `x`."""
        points = Features(*(self.get_buffer(name) for name in _FEATURES))(x)
        return MultivariateNormal(self.mean_module(points), self.covar_module(points))

    def _share_data(self) -> None:
        """Point GPyTorch's own training data, which no state dict holds, at the buffers."""
        self.train_inputs = (self.get_buffer("moments"),)
        self.train_targets = self.get_buffer("targets")
        likelihood: Any = self.likelihood
        likelihood.noise_covar.noise = self.get_buffer("noise") + self.get_buffer("nugget")
        self._clear_cache()

    def _load_from_state_dict(
        self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any
    ) -> None:
        super()._load_from_state_dict(state_dict, *args, **kwargs)  # type: ignore[no-untyped-call]
        self._share_data()


def _logs() -> Positive:
    return Positive(transform=torch.exp, inv_transform=torch.log)
