"""The GPyTorch model from input moments to a mean output, and what its `state_dict` holds."""

from collections.abc import Iterator
from contextlib import ContextDecorator, contextmanager, nullcontext
from typing import Any, NamedTuple, Self

import torch
from botorch.settings import propagate_grads
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.means import ConstantMean
from gpytorch.models import ExactGP
from linear_operator import to_linear_operator
from torch import Tensor

from ..errors import InputError
from ..threads import one_thread
from .equations import JITTER, Kriging
from .features import Features
from .kernels import Structure, covariances, signature
from .links import LINKS, LinkTransform

# The keys of a version 1 state, by the prefix that they have now.
_VERSION_1_KEYS = {
    "input_transform.": ("logged", "shift", "centre", "projection"),
    "outcome_transform.": ("offset", "scale"),
    "train_": ("moments", "targets", "noise"),
}


@contextmanager
def _small_algebra() -> Iterator[None]:
    with one_thread, torch.inference_mode(False), torch.no_grad():
        yield


small_algebra: ContextDecorator = _small_algebra()
"""Run on one thread and without gradients, with tensors that a fit can differentiate."""


class Means(NamedTuple):
    """Mean outputs, `k`, at `k × d` moments, and the variance of each mean."""

    moments: Tensor
    means: Tensor
    noise: Tensor


class Surface(ExactGP):
    """An exact GP between an input transform and an outcome transform.

    Its training inputs are moments as given, in training and in evaluation. Its targets, its
    likelihood's noise and what it returns when called are on the latent scale.
    """

    covar_module: Any
    likelihood: Any
    train_inputs: tuple[Tensor]
    train_targets: Tensor  # type: ignore[assignment]
    prediction_strategy: Any

    def __init__(
        self, latent: Means, features: Features, outcome: LinkTransform, structure: Structure
    ) -> None:
        device = latent.moments.device
        # A device context slows every call inside it.
        with nullcontext() if device == torch.get_default_device() else torch.device(device):
            likelihood = structure.likelihood(latent.noise.clone())
            super().__init__(latent.moments.clone(), latent.means.clone(), likelihood)
            batch = latent.means.shape[:-1]
            self.mean_module = ConstantMean(batch_shape=batch).double()
            self.covar_module = structure.covar_module(latent.moments.shape[-1], batch)
        if not isinstance(structure.kernel, str):
            self.covar_module.to(device)
        self.input_transform = Features(*features.buffers())
        self.outcome_transform = outcome
        self.noise_model: Surface | None = None
        self.structure = structure
        self.as_built = self.parts()  # to tell later whether a user has replaced a part
        self.eval()

    @classmethod
    def of(
        cls, latent: Means, features: Features, outcome: LinkTransform, structure: Structure
    ) -> Self:
        """Build a model of data on the latent scale, bypassing any subclass's constructor."""
        model = cls.__new__(cls)
        Surface.__init__(model, latent, features, outcome, structure)
        return model

    @classmethod
    def through(cls, data: Means, features: Features, link: str, structure: Structure) -> Self:
        """Build an unfitted model on a link's scale, from `data` in the output's units."""
        return cls.of(*cls.standardised(data, features, link), structure)

    @staticmethod
    def standardised(
        data: Means, features: Features, link: str
    ) -> tuple[Means, Features, LinkTransform]:
        """The data on a link's latent scale, with the input and outcome transforms for them."""
        tangent_at = LINKS[link].start(data.means, data.noise)
        targets, noise = LINKS[link].linearise(data.means, data.noise, tangent_at)
        offset = targets.median()
        spread = torch.maximum((targets - offset).square().mean(), noise.median()).sqrt()
        # With nothing to standardise by, a vanishing scale makes the surface that constant.
        scale = spread.clamp_min(1e-15 * float(offset.abs()) + 1e-100)
        # Data that a user adds to a binomial fit come with plain variances.
        outcome = LinkTransform("logit" if link == "binomial" else link, offset, scale)
        return Means(data.moments, *outcome.standardise(targets, noise)), features, outcome

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The latent prior at moments `x`."""
        points = self.input_transform(x)
        prior = covariances(self.covar_module, points, points)
        prior = prior + JITTER * prior.diagonal(dim1=-2, dim2=-1).diag_embed()
        return MultivariateNormal(self.mean_module(points), to_linear_operator(prior))

    def __call__(self, x: Tensor) -> Any:
        if self.training or settings.prior_mode.on():
            return super().__call__(x)  # type: ignore[no-untyped-call]
        kriging = self.kriging
        points = self.features(x[:, None] if x.ndim == 1 else x)
        return MultivariateNormal(kriging.means(points), to_linear_operator(kriging.joint(points)))

    def parts(self) -> list[Any]:
        """Every module behind the prior and the likelihood, and any Matérn smoothness."""
        modules = [self.mean_module, *self.likelihood.children(), *self.covar_module.modules()]
        return [*modules, *(vars(module).get("nu") for module in modules)]

    @property
    def kriging(self) -> Kriging:
        """The latent posterior, which is cached until anything that it depends on has changed.

        As in BoTorch's models, gradients reach the hyperparameters through the factorisation only
        under `botorch.settings.propagate_grads`.
        """
        data = [*self.train_inputs, self.train_targets, self.likelihood.noise]
        if torch.is_grad_enabled() and (
            propagate_grads.on() or data[0].requires_grad or data[1].requires_grad
        ):
            return self.factorised()
        with torch.no_grad():
            # GPyTorch's setters bypass torch's version counters, so the values must be compared.
            tensors = [*data, *self.input_transform.buffers(), *self.covar_module.parameters()]
            if self._known_mean is not None:
                tensors += self.mean_module.parameters()
            values = torch.cat([tensor.flatten() for tensor in tensors])
            key = [values.device, torch.is_inference_mode_enabled(), *self.parts()]
            kept = self.prediction_strategy
            if kept is None or kept[0] != key or not torch.equal(kept[1], values):
                self.prediction_strategy = kept = (key, values, self.factorised())
        kriging: Kriging = kept[2]
        return kriging

    def factorised(self) -> Kriging:
        """Compute the latent posterior afresh, without using or changing the cache."""
        targets, noise = self.train_targets.double(), self.likelihood.noise.double()
        n = self.moments.shape[-2]
        if targets.shape[-1:] != (n,) or noise.shape[-1:] not in ((), (1,), (n,)):
            raise InputError(
                f"The model has {n} training inputs, but targets of shape {tuple(targets.shape)} "
                f"and noise of shape {tuple(noise.shape)}. Give set_train_data one target for each "
                "input, and set likelihood.noise to match, both on the outcome transform's scale."
            )
        points = self.features(self.moments)
        return Kriging(self.covar_module, points, targets, noise, self._known_mean)

    @property
    def _known_mean(self) -> Any:
        return None if type(self.mean_module) is ConstantMean else self.mean_module

    def settle_constant(self) -> None:
        """Put the estimated trend in the mean module, for code that reads the prior from it."""
        if self._known_mean is None:
            constant = self.mean_module.get_parameter("raw_constant")
            if constant.shape == (trend := self.kriging.trend[..., 0]).shape:
                constant.data.copy_(trend.detach())

    @property
    def link(self) -> str:
        """The output's link function: "identity", "log", "reflected log" or "logit"."""
        return self.outcome_transform.link

    @property
    def moments(self) -> Tensor:
        """The training inputs, `... × k × d`."""
        return self.train_inputs[0]

    @property
    def noise(self) -> Tensor:
        """The latent variance of each training target, without the nugget."""
        noise: Tensor = self.likelihood.noise_covar.noise
        return noise

    @property
    def scale(self) -> Tensor:
        """The size of one latent unit on the link's scale."""
        return self.outcome_transform.scale

    @property
    def nugget(self) -> Tensor:
        """The latent variance that neither the moments nor replication noise explain."""
        return self.train_targets.new_zeros(1) + getattr(self.likelihood, "second_noise", 0.0)

    @property
    def is_constant(self) -> bool:
        """Whether every observation was the same, and free of noise."""
        return not (self.train_targets.any() or self.noise.any())

    def features(self, moments: Tensor) -> Tensor:
        """The kernel's float64 coordinates of `... × d` moments."""
        return self.input_transform.transform(moments.to(self.train_targets.device).double())

    def output(self, latent: Tensor) -> Tensor:
        """Convert latent values to the output's units."""
        return self.outcome_transform.output(latent)

    def slope(self, latent: Tensor) -> Tensor:
        """The derivative of the output by the latent value."""
        return self.outcome_transform.slope(latent)

    def latent_mean(self, moments: Tensor) -> Tensor:
        """The latent posterior mean, `... × n`, at `... × n × d` moments."""
        return self.kriging.means(self.features(moments))

    def latent_variance(self, moments: Tensor) -> Tensor:
        """The latent posterior variance, `... × n`, at `... × n × d` moments."""
        return self.kriging.variances(self.features(moments))

    def mean_at(self, moments: Tensor) -> Tensor:
        """The predicted mean output, `... × n`, at `... × n × d` moments."""
        return self.output(self.latent_mean(moments))

    def left_out(self) -> Tensor:
        """The mean output at each training point, predicted from the other points alone."""
        return self.output(self.train_targets - self.kriging.leave_one_out()[0])

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "prediction_strategy": None}

    def _kind(self) -> str:
        """The kernel and link as text, so that a `state_dict` loads only into a matching model."""
        kind = f"the kernel {signature(self.covar_module)} and the {self.link} link"
        origin = self.outcome_transform.origin
        return f"{kind} from {origin!r}" if origin else kind

    def _extra_state(self) -> dict[str, Tensor]:
        """The training data, which GPyTorch's state leaves out, and the model's kind as bytes."""
        data = {"moments": self.moments, "targets": self.train_targets, "noise": self.noise}
        state = {f"train_{name}": tensor.detach().contiguous() for name, tensor in data.items()}
        kind = list(self._kind().encode())
        return state | {"kind": torch.tensor(kind, dtype=torch.uint8, device=self.moments.device)}

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination.update({prefix + key: value for key, value in self._extra_state().items()})

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        if prefix + "moments" in state_dict:
            self._upgrade_version_1(state_dict, prefix)
        own = self._extra_state()
        _, _, missing_keys, *_ = arguments
        missing_keys += [prefix + name for name in own if prefix + name not in state_dict]
        given = {name: state_dict.pop(prefix + name, tensor) for name, tensor in own.items()}
        kind = bytes(given.pop("kind").int().tolist()).decode()
        if kind != self._kind():
            raise InputError(
                f"The state is of a model with {kind}, and this one has {self._kind()}. Build the "
                "model with the same kernel."
            )
        theirs, ours = tuple(given["train_moments"].shape), tuple(self.moments.shape)
        if theirs != ours:
            raise InputError(
                f"The state holds training data of shape {theirs}, and this model's are {ours}. To "
                "take only the hyperparameters, load the state of covar_module instead."
            )
        moments, targets, noise = (given[name].to(own[name], copy=True) for name in given)
        self.set_train_data(moments, targets, strict=False)
        self.likelihood.noise = noise
        super()._load_from_state_dict(state_dict, prefix, *arguments)  # type: ignore[no-untyped-call]

    def _upgrade_version_1(self, state: dict[str, Tensor], prefix: str) -> None:
        """Convert a state of version 1, which had other keys, always a nugget, and no kind."""
        for place, names in _VERSION_1_KEYS.items():
            for name in names:
                state[prefix + place + name] = state.pop(prefix + name)
        state[prefix + "kind"] = self._extra_state()["kind"]
        nugget = state.pop(prefix + "nugget")
        if self.structure.nugget:
            raw = nugget.double().clamp_min(1e-300).log().view(1)
            state[prefix + "likelihood.second_noise_covar.raw_noise"] = raw
        else:
            state[prefix + "train_noise"] = state[prefix + "train_noise"] + nugget
