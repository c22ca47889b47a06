"""Converting a model or a user's kernel to and from plain values, to be saved without pickle."""

import inspect
from collections.abc import Iterator
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus
from torch import Tensor

from ..errors import InputError
from .features import Features
from .kernels import Structure, covariances, scale_gradient, variance_gradient
from .links import LinkTransform
from .model import StochasticKriging
from .surface import Means, Surface, small_algebra

# The functions that a saved kernel may hold, by the names that files give them.
_FUNCTIONS = {
    "exp": torch.exp,
    "log": torch.log,
    "sigmoid": torch.sigmoid,
    "softplus": torch.nn.functional.softplus,
    "inv_sigmoid": inv_sigmoid,
    "inv_softplus": inv_softplus,
    "scale_pulls": scale_gradient,
    "variance_pulls": variance_gradient,
}
_STORED_NAMES = {function.__name__: name for name, function in _FUNCTIONS.items()}
# The record's key for each of GPyTorch's raw parameters.
_LOGS = {
    "raw_lengthscale": "log_lengthscales",
    "raw_outputscale": "log_variance",
    "raw_variance": "log_slope_variance",
    "raw_noise": "log_nugget",
}


def model_to_plain(model: Surface) -> dict[str, Any]:
    """A dict of a model's data and hyperparameters, with None for any that the model lacks."""
    structure, outcome = model.structure, model.outcome_transform
    kernel = structure.kernel if isinstance(structure.kernel, str) else model.covar_module
    return {
        "kernel": kernel_to_plain(kernel, model.features(model.moments[:20])),
        "prior": structure.prior,
        **dict.fromkeys(_LOGS.values()),
        **_logs(model),
        "features": model.input_transform,
        "link": outcome.link,
        "origin": outcome.origin,
        "offset": outcome.offset,
        "scale": outcome.scale,
        "moments": model.moments,
        "targets": model.train_targets,
        "noise": model.noise,
        "noise_model": model.noise_model,
    }


@small_algebra
def model_from_plain(
    features: Features, noise_model: Surface | None, **record: Any
) -> StochasticKriging:
    """Build a model again from the record that `model_to_plain` made of it."""
    linear = None if record["log_slope_variance"] is None else 0
    nugget = record["log_nugget"] is not None
    model = StochasticKriging.of(
        Means(record["moments"], record["targets"], record["noise"]),
        features,
        LinkTransform(record["link"], record["offset"], record["scale"], record.get("origin", 0.0)),
        Structure(kernel_from_plain(record["kernel"]), None, linear, nugget, record["prior"]),
    )
    for name, raw in _logs(model).items():
        raw.copy_(record[name])
    model.noise_model = noise_model and noise_model.requires_grad_(False)
    return model


def _logs(model: Surface) -> dict[str, Tensor]:
    """A model's raw parameters, by their saved names. Those of a user's kernel are left out."""
    modules = [model.likelihood]
    if isinstance(model.structure.kernel, str):
        modules.append(model.covar_module)
    named = (pair for module in modules for pair in module.named_parameters())
    return {_LOGS[name.rpartition(".")[2]]: raw for name, raw in named}


def kernel_to_plain(kernel: Any, points: Tensor | None = None) -> Any:
    """A built-in kernel's name, or a record of the call that builds a `Kernel` and of its state.

    With `points`, the record is checked to give the same covariances there.
    """
    if isinstance(kernel, str):
        return kernel
    try:
        frozen = [name for name, raw in kernel.named_parameters() if not raw.requires_grad]
        record = {"call": _describe(kernel), "state": dict(kernel.state_dict()), "frozen": frozen}
        again = kernel_from_plain(record)
        if points is not None:
            old, new = (
                covariances(each, points, points) for each in (kernel, again.to(points.device))
            )
            if not torch.allclose(old, new):
                raise ValueError("built again from its arguments, it gives other covariances")
    except Exception as error:
        raise InputError(
            f"Cannot save the kernel: {error}. Keep each argument of its constructor in an "
            "attribute of the same name, or store this result with torch.save."
        ) from error
    return record


def kernel_from_plain(record: Any) -> Any:
    """Build a kernel again from the record that `kernel_to_plain` made of it."""
    if isinstance(record, str):
        return record
    with torch.random.fork_rng(devices=[]):  # Some kernels start at random values.
        kernel = _build(record["call"]).double()
    kernel.load_state_dict(record["state"])
    for name in record["frozen"]:
        kernel.get_parameter(name).requires_grad_(False)
    return kernel


def _describe(value: Any) -> Any:
    """Plain values that describe a kernel, constraint or prior, or one of its arguments."""
    if isinstance(value, Kernel | Interval | Prior):
        call: dict[str, Any] = {
            "module": type(value).__module__,
            "class": type(value).__qualname__,
            "parts": [],
            "arguments": {},
        }
        for parameter in _constructor_parameters(type(value)):
            names = [prefix + parameter.name for prefix in ("_", "raw_", "")]
            held = [getattr(value, name) for name in names if hasattr(value, name)]
            if held and parameter.kind is parameter.VAR_POSITIONAL:
                call["parts"] = _describe(list(held[0]))
            elif held and parameter.name != "initial_value":
                call["arguments"].setdefault(parameter.name, _describe(held[0]))
        return call
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    if isinstance(value, Tensor | str | int | float | None):
        return value
    name = getattr(value, "__name__", type(value).__name__).lower()
    if name not in _STORED_NAMES:
        raise TypeError(f"it holds {value!r:.80}")
    return {"function": _STORED_NAMES[name]}


def _constructor_parameters(cls: type) -> Iterator[inspect.Parameter]:
    """The parameters of a class's constructor, and of those to which it passes `**kwargs`."""
    for base in (base for base in cls.__mro__ if "__init__" in vars(base)):
        _, *parameters = inspect.signature(vars(base)["__init__"]).parameters.values()
        yield from (each for each in parameters if each.kind is not each.VAR_KEYWORD)
        if base is Kernel or not any(each.kind is each.VAR_KEYWORD for each in parameters):
            return


def _build(node: Any) -> Any:
    """Build the object that `_describe` described."""
    match node:
        case {"module": module, "class": name, "parts": parts, "arguments": arguments}:
            options = {key: _build(value) for key, value in arguments.items()}
            if "batch_shape" in options:
                options["batch_shape"] = torch.Size(options["batch_shape"])
            return _find(module, name)(*map(_build, parts), **options)
        case {"function": name}:
            return _FUNCTIONS[name]
    return [_build(item) for item in node] if isinstance(node, list) else node


def _find(module: str, name: str) -> Any:
    """The class of this name among those already defined, so that no file can import code."""
    known: list[type] = [Kernel, Interval, Prior]
    for cls in known:
        known += cls.__subclasses__()
    found = [cls for cls in known if cls.__qualname__ == name]
    if not found:
        raise InputError(
            f"The kernel needs the class {name}. Define or import it, then load again."
        )
    return max(reversed(found), key=lambda cls: cls.__module__ == module)
