"""Stochastic kriging as a GPyTorch and BoTorch model."""

from dataclasses import replace
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.sampling.base import MCSampler
from torch import Tensor

from ..errors import InputError, unknown
from .covariance import KERNELS
from .features import Features
from .likelihood import Structure
from .links import LINKS
from .module import SurfaceModule
from .noise import PointStatistics, noise_of_means, noise_surface
from .optimiser import fit_covariance
from .posterior import SurfacePosterior
from .surface import Observations, Surface, fit_surface, prior_surface
from .training import as_float64, pooled_means, pooled_replications


class StochasticKriging(SurfaceModule, GPyTorchModel, FantasizeMixin):  # type: ignore[misc]
    """A Gaussian process for a simulation's mean output, with its own noise at each point.

    The trend is an estimated constant whose error is part of the predictive variance, and a
    second GP predicts the noise anywhere (Ankenman, Nelson and Staum 2010). The algebra is exact
    and in float64 whatever the inputs' dtype. Everything passed in or out is in the data's units.

    Parameters
    ----------
    train_X : Tensor, k × d
    train_Y : Tensor, k × 1 or k
        The mean output at each point.
    train_Yvar : Tensor, k × 1 or k
        The variance of each mean. The noise model predicts this quantity; for a model made by
        `from_replications` it predicts the variance of one replication.
    kernel : str
        "gaussian", or "matern" for the Matérn 5/2.
    """

    _num_outputs = 1
    _training_data: tuple[Observations, PointStatistics | None] | None

    def __init__(self, train_X: Any, train_Y: Any, train_Yvar: Any, *, kernel: str = "gaussian"):
        data = pooled_means(train_X, train_Y, train_Yvar)
        features = Features.standardising(data.moments)
        noise = noise_surface(data.moments, data.noise, None, features, fit=False)
        self._assemble(prior_surface(data, features, "identity", _structure(kernel)), noise)
        self._training_data = (data, None)

    @classmethod
    def from_replications(cls, X: Any, Y: Any, *, kernel: str = "gaussian") -> Self:
        """The model of replications `Y`, `k × n` or a list of `k` rows of any lengths, at `X`."""
        points, statistics = pooled_replications(X, Y)
        features = Features.standardising(points)
        noise = noise_surface(points, statistics.variances, statistics.counts, features, fit=False)
        data = Observations(points, statistics.means, noise_of_means(noise, points, statistics))
        model = cls._of(prior_surface(data, features, "identity", _structure(kernel)), noise)
        model._training_data = (data, statistics)
        return model

    @classmethod
    def _of(cls, surface: Surface, noise: Surface | None) -> Self:
        model = cls.__new__(cls)
        model._assemble(surface, noise)
        return model

    def _assemble(self, surface: Surface, noise: Surface | None) -> None:
        SurfaceModule.__init__(self, surface)
        self.noise_model = None if noise is None else SurfaceModule(noise).requires_grad_(False)
        self._training_data = None

    def fit(self) -> Self:
        """Fit both GPs by marginal likelihood, with a weak prior on their hyperparameters."""
        surface = self.surface()
        if self._training_data is None:
            # A metamodel's or a conditioned model's data exist only on the latent scale.
            linear = 0.0 if surface.covariance.slope_variance > 0 else None
            structure = Structure(self.kernel, None, linear, bool(surface.covariance.nugget > 0))
            points = surface.features(surface.moments)
            covariance, _ = fit_covariance(structure, points, surface.targets, surface.noise)
            self.hold(replace(surface, covariance=covariance))
            return self
        stored, statistics = self._training_data
        data = Observations(*(tensor.to(surface.moments) for tensor in stored))
        if statistics is None:
            noise = noise_surface(data.moments, data.noise, None, surface.features)
        else:
            statistics = PointStatistics(*(tensor.to(surface.moments) for tensor in statistics))
            noise = noise_surface(
                data.moments, statistics.variances, statistics.counts, surface.features
            )
            data = data._replace(noise=noise_of_means(noise, data.moments, statistics))
        if self.noise_model is not None and noise is not None:
            self.noise_model.hold(noise)
        self.hold(fit_surface(data, surface.features, self.link, Structure(self.kernel))[0])
        return self

    def predict(self, X: Any) -> tuple[Tensor, Tensor]:
        """The mean output and the variance of that prediction, each `n`, at `n × d` points."""
        posterior = self.posterior(X if isinstance(X, Tensor) else as_float64("X", X))
        return posterior.mean[..., 0], posterior.variance[..., 0]

    def noise_variance(self, X: Any) -> Tensor:
        """The noise model's variance, `n`, at `n × d` points."""
        points = as_float64("X", X, self.get_buffer("moments").device)
        if self.noise_model is None:
            return torch.zeros_like(points[..., 0])
        return self.noise_model.surface()(points)

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Any:
        """The posterior at `batch × q × d` points.

        `observation_noise=True` adds the noise model's variance at each point, and a tensor of
        shape `batch × q × 1` adds those variances.
        """
        surface = self.surface()
        if X.ndim < 2 or X.shape[-1] != surface.moments.shape[-1]:
            d = surface.moments.shape[-1]
            raise InputError(f"X must have the shape ... × n × {d}; got {tuple(X.shape)}.")
        if output_indices not in (None, [0]):
            raise InputError(f"The model has one output; got output_indices={output_indices}.")
        noise: Tensor | float = 0.0
        if isinstance(observation_noise, Tensor):
            noise = observation_noise[..., 0].to(surface.moments)
        elif observation_noise:
            noise = self.noise_variance(X)
        posterior = SurfacePosterior(surface, X, noise)
        return (
            posterior
            if posterior_transform is None
            else posterior_transform(posterior=posterior, X=X)
        )

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """A copy that has also seen `Y`, `batch × q × 1`, with the same hyperparameters.

        `noise` is the variance of each new value; by default, the noise model's.
        """
        if kwargs:
            raise InputError(f"condition_on_observations does not take {', '.join(kwargs)}.")
        surface = self.surface()
        points, means = (as_float64(*pair, surface.moments.device) for pair in (("X", X), ("Y", Y)))
        variances = self.noise_variance(X) if noise is None else noise[..., 0].to(points)
        data = Observations(points, means[..., 0], variances + torch.zeros_like(points[..., 0]))
        new = surface.observing(data, LINKS[self.link].start(data.means, data.noise))
        # A link gives each fantasy its own latent noise. Otherwise they share one factorisation.
        new_noise = data.noise / surface.scale**2 if self.link == "identity" else new.noise
        joined = replace(
            surface,
            moments=_append(surface.moments, points, -2),
            targets=_append(surface.targets, new.targets, -1),
            noise=_append(surface.noise, new_noise, -1),
        )
        return self._of(joined, self.noise_model.surface() if self.noise_model else None)

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> Any:
        """BoTorch's `fantasize`, with the noise model's variance at `X` as the default noise."""
        if observation_noise is None:
            observation_noise = self.noise_variance(X)[..., None]
        return FantasizeMixin.fantasize(self, X, sampler, observation_noise, **kwargs)

    @property
    def batch_shape(self) -> torch.Size:
        return self.get_buffer("targets").shape[:-1]


def _append(old: Tensor, new: Tensor, dim: int) -> Tensor:
    """Concatenate along a negative `dim`, broadcasting the dimensions before it."""
    batch = torch.broadcast_shapes(old.shape[:dim], new.shape[:dim])
    return torch.cat([part.expand(*batch, *part.shape[dim:]) for part in (old, new)], dim=dim)


def _structure(kernel: str) -> Structure:
    if kernel not in KERNELS:
        raise unknown("kernel", kernel, KERNELS)
    return Structure(kernel)
