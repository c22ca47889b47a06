"""Stochastic kriging as a BoTorch model."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.sampling.base import MCSampler
from gpytorch.kernels import Kernel
from torch import Tensor

from ..errors import InputError
from ..threads import one_thread
from .features import Features
from .fitting import fit_hyperparameters
from .kernels import Structure, check_kernel
from .noise import fit_noise, noise_of_means, noise_surface
from .posterior import SurfacePosterior, register_pathwise_sampling
from .surface import Means, Surface, small_algebra
from .training import as_float64, pooled_means, pooled_replications, require_variances

register_pathwise_sampling()


class StochasticKriging(Surface, GPyTorchModel, FantasizeMixin):
    """A Gaussian process for a simulation's mean output, with its own noise at each point.

    The trend is an estimated constant whose error is part of the predictive variance, and a
    second GP predicts the noise anywhere (Ankenman, Nelson and Staum 2010). The algebra is exact
    and in float64 whatever the inputs' dtype. Arguments and predictions are in the data's units;
    as in BoTorch, `train_targets` and `likelihood.noise` are on the scale of `outcome_transform`.

    Parameters
    ----------
    train_X : Tensor, batch × k × d
    train_Y : Tensor, batch × k × 1 or batch × k
        The mean output at each point.
    train_Yvar : Tensor, likewise
        The variance of each mean. The noise model predicts this quantity; for a model made by
        `from_replications` it predicts the variance of one replication.
    kernel : str or gpytorch.kernels.Kernel
        "gaussian", "matern" for the Matérn 5/2, or any GPyTorch kernel. A kernel is copied, and
        acts on standardised inputs and outputs.

    Examples
    --------
    >>> import torch
    >>> import iuq_gp as iuq
    >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
    >>> model = iuq.StochasticKriging(X, X**2, torch.full_like(X, 1e-4)).fit()
    >>> round(model.predict([[0.6]])[0].item(), 2)
    0.36
    """

    _num_outputs = 1

    @small_algebra
    def __init__(
        self, train_X: Any, train_Y: Any, train_Yvar: Any, *, kernel: str | Kernel = "gaussian"
    ) -> None:
        data = pooled_means(train_X, train_Y, train_Yvar)
        check_kernel(kernel, data.moments.shape[-1])
        # The members of a batch share one input transform and one noise model.
        seen = pooled_means(data.moments.flatten(0, -2), data.means.flatten(), data.noise.flatten())
        features = Features.standardising(seen.moments)
        super().__init__(*self.standardised(data, features, "identity"), Structure(kernel))
        self.noise_model = noise_surface(seen.moments, seen.noise, None, features, fit=False)
        self.settle_constant()

    @classmethod
    @small_algebra
    def from_replications(cls, X: Any, Y: Any, *, kernel: str | Kernel = "gaussian") -> Self:
        """Build a model from replications `Y` at `k × d` points `X`.

        `Y` is `k × n`, or a list of `k` rows of any lengths.

        Returns
        -------
        StochasticKriging
            Not yet fitted.

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> X, Y = [[0.0], [1.0], [2.0]], [[0.9, 1.1], [1.8, 2.0, 2.2], [2.9, 3.1]]
        >>> round(iuq.StochasticKriging.from_replications(X, Y).fit().predict([[1.0]])[0].item(), 1)
        2.0
        """
        points, statistics = pooled_replications(X, Y)
        check_kernel(kernel, points.shape[-1])
        features = Features.standardising(points)
        noise = noise_surface(points, statistics.variances, statistics.counts, features)
        data = Means(points, statistics.means, noise_of_means(noise, points, statistics))
        model = cls.through(data, features, "identity", Structure(kernel))
        model.noise_model = noise
        model.settle_constant()
        return model

    @small_algebra
    def fit(self) -> Self:
        """Fit the GPs of the mean and of the noise in place, by marginal likelihood and priors.

        Returns
        -------
        StochasticKriging

        Examples
        --------
        >>> import torch
        >>> import iuq_gp as iuq
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> model = iuq.StochasticKriging(X, X**2, torch.full_like(X, 1e-4)).fit()
        """
        # A noise model's nugget is negligible only until it has been fitted.
        if self.noise_model is not None and self.noise_model.nugget < 1e-12:
            fit_noise(self.noise_model)
        fit_hyperparameters(self)
        self.settle_constant()
        return self.eval()

    def predict(self, X: Any) -> tuple[Tensor, Tensor]:
        """The mean output and the variance of that prediction, each `n`, at `n × d` points.

        They have gradients only if `X` asks for them.

        Returns
        -------
        mean, variance : Tensor, n

        Examples
        --------
        >>> import torch
        >>> import iuq_gp as iuq
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> model = iuq.StochasticKriging(X, X**2, torch.full_like(X, 1e-4)).fit()
        >>> mean, variance = model.predict([[0.3], [0.6]])
        >>> mean.round(decimals=2).tolist()
        [0.09, 0.36]
        """
        X = self._checked(X if isinstance(X, Tensor) else as_float64("X", X))
        with one_thread, torch.set_grad_enabled(X.requires_grad and torch.is_grad_enabled()):
            latent = self.latent_mean(X)
            mean = self.output(latent)
            variance = self.latent_variance(X) * self.slope(latent) ** 2
        like = X if X.is_floating_point() else X.double()
        return mean.to(like), variance.to(like)

    def noise_variance(self, X: Any) -> Tensor:
        """The noise variance, `n`, that the noise model predicts at `n × d` points.

        Returns
        -------
        Tensor, n

        Examples
        --------
        >>> import torch
        >>> import iuq_gp as iuq
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> model = iuq.StochasticKriging(X, X**2, torch.full_like(X, 1e-4)).fit()
        >>> round(model.noise_variance([[0.6]]).item(), 5)
        0.0001
        """
        points = self._checked(as_float64("X", X, self.train_targets.device))
        if self.noise_model is None:
            return torch.zeros_like(points[..., 0])
        return self.noise_model.mean_at(points)

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Any:
        """The posterior of the mean output at `batch × q × d` points.

        `observation_noise=True` adds the noise model's variance at each point, and a tensor of
        shape `batch × q × 1` adds those variances.

        Returns
        -------
        botorch.posteriors.GPyTorchPosterior

        Examples
        --------
        >>> import torch
        >>> import iuq_gp as iuq
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> model = iuq.StochasticKriging(X, X**2, torch.full_like(X, 1e-4)).fit()
        >>> model.posterior(X[:2]).mean.shape
        torch.Size([2, 1])
        """
        if output_indices not in (None, [0]):
            raise InputError(f"The model has one output; got output_indices={output_indices}.")
        if self.training:
            self.eval()
        noise: Tensor | float = 0.0
        if isinstance(observation_noise, Tensor):
            noise = self._per_point("observation_noise", observation_noise, X)
        elif observation_noise:
            noise = self.noise_variance(X)
        posterior = SurfacePosterior(self, self._checked(X), noise)
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """A copy of the model, not fitted again, that has also seen `Y`, `batch × q × 1`, at `X`.

        `noise` is each new value's variance in the data's units; by default, the noise model's.

        Returns
        -------
        StochasticKriging

        Examples
        --------
        >>> import torch
        >>> import iuq_gp as iuq
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> model = iuq.StochasticKriging(X, X**2, torch.full_like(X, 1e-4)).fit()
        >>> far = torch.tensor([[2.0]], dtype=torch.float64)
        >>> round(model.condition_on_observations(far, far**2).predict(far)[0].item(), 1)
        4.0
        """
        if kwargs:
            raise InputError(f"condition_on_observations does not take {', '.join(kwargs)}.")
        points = self._checked(as_float64("X", X, self.train_targets.device))
        variances = self.noise_variance(X) if noise is None else self._per_point("noise", noise, X)
        require_variances("noise", variances)
        means = self._per_point("Y", Y, X, shared=False)
        targets, latent_noise = self.outcome_transform(means, variances)
        return self.get_fantasy_model(points, targets, noise=latent_noise)

    def get_fantasy_model(self, inputs: Any, targets: Tensor, noise: Tensor | None = None) -> Self:  # type: ignore[override]
        """A copy of the model that has also seen latent `targets`, `batch × q`, at `inputs`."""
        (points,) = [inputs] if isinstance(inputs, Tensor) else inputs
        if noise is None:
            noise = self.noise_variance(points) / self.slope(targets) ** 2
        # Data that carry gradients cannot be deep-copied, so they are shared and then replaced.
        data = (self.moments, self.train_targets, self.noise)
        model = copy.deepcopy(self, {id(tensor): tensor for tensor in data})
        batch = torch.broadcast_shapes(points.shape[:-2], targets.shape[:-1])
        targets = _append(self.train_targets, targets.expand(*batch, -1), -1)
        model.set_train_data(_append(self.moments, points, -2), targets, strict=False)
        old_noise = self.noise.expand(*self.noise.shape[:-1], self.moments.shape[-2])
        model.likelihood.noise = _append(old_noise, noise + torch.zeros_like(points[..., 0]), -1)
        return model

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> Any:
        """BoTorch's `fantasize`, with the noise model's variance at `X` as the default noise.

        Returns
        -------
        StochasticKriging
            A batch of models, one for each sample.

        Examples
        --------
        >>> import torch
        >>> import iuq_gp as iuq
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> model = iuq.StochasticKriging(X, X**2, torch.full_like(X, 1e-4)).fit()
        >>> from botorch.sampling import SobolQMCNormalSampler
        >>> model.fantasize(X[:1], SobolQMCNormalSampler(torch.Size([4]), seed=1)).batch_shape
        torch.Size([4])
        """
        if observation_noise is None:
            observation_noise = self.noise_variance(X)[..., None]
        return FantasizeMixin.fantasize(self, X, sampler, observation_noise, **kwargs)

    def load_state_dict(  # type: ignore[override]
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        """Take on the hyperparameters and the training data of a model with the same kernel.

        The arguments are BoTorch's. `keep_transforms` asks it to put a model's own data through the
        loaded transforms. This state replaces the data too, so either value gives the same model.
        """
        if assign:
            self.to(next(value for value in state_dict.values() if value.is_floating_point()))
        # BoTorch's own method would put this model's old data back.
        return torch.nn.Module.load_state_dict(self, state_dict, strict, assign)

    @property
    def batch_shape(self) -> torch.Size:
        return self.train_targets.shape[:-1]

    def _set_transformed_inputs(self) -> None:
        """The training inputs stay as given, since `forward` always transforms them."""

    def _checked(self, X: Tensor) -> Tensor:
        d = self.moments.shape[-1]
        if X.ndim < 2 or X.shape[-1] != d:
            raise InputError(f"X must have the shape ... × n × {d}; got {tuple(X.shape)}.")
        return X

    def _per_point(self, name: str, values: Any, X: Tensor, shared: bool = True) -> Tensor:
        """Reshape `... × q × 1` or `q` values to `... × q`; `shared` also allows a lone value."""
        given = as_float64(name, values, self.train_targets.device)
        q = self._checked(X).shape[-2]
        column = given.view(-1, 1) if given.ndim < 2 else given
        lengths = (q, 1) if shared else (q,)
        if column.shape[-1] != 1 or column.shape[-2] not in lengths:
            raise InputError(f"{name} must have the shape ... × {q} × 1; got {tuple(given.shape)}.")
        return column[..., 0]


def _append(old: Tensor, new: Tensor, dim: int) -> Tensor:
    """Concatenate along a negative `dim`, broadcasting the dimensions before it."""
    batch = torch.broadcast_shapes(old.shape[:dim], new.shape[:dim])
    return torch.cat([part.expand(*batch, *part.shape[dim:]) for part in (old, new)], dim=dim)
