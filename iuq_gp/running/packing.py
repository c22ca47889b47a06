"""Pickling a simulator, so that another process gets the model exactly as it stands here.

Pickle sends an importable function by name, and cloudpickle sends the rest with a copy of their
globals. A model and its helpers would then hold different copies of one list, and a worker would
miss whatever was changed after the import. So all of the user's modules go by value, each as one
namespace. Only a value that cannot be pickled is taken from the worker's own import.
"""

import functools
import io
import marshal
import pickle
import pkgutil
import sys
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import CodeType, FunctionType, GeneratorType, ModuleType
from typing import Any, NoReturn

import cloudpickle
import numpy as np
import torch
from torch import Tensor

from .inspection.reachable import Reachable

_MODULE_FACTS = ("__file__", "__package__", "__path__")
_PLAIN_METACLASSES = ("builtins", "abc", "enum", "typing")
_registry_lock = threading.Lock()


@dataclass(eq=False)
class _Later:
    """A placeholder that unpickles as the result of `function(*arguments)`."""

    function: Any
    arguments: tuple[Any, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


def pack(value: object) -> bytes:
    """Pickle `value`, including any functions that were defined in a notebook or a script."""
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


def pack_with_modules(value: object, reachable: Reachable) -> bytes:
    """Pickle `value` together with the user's modules, as this module's docstring describes."""
    stand_ins: dict[int, _Later] = {}
    while True:
        file = io.BytesIO()
        pickler = _ModulePickler(file, reachable, stand_ins)
        try:
            pickler.dump(value)
        except Exception:
            found = dict(_stand_ins(pickler.modules, reachable))
            if found.keys() <= stand_ins.keys():
                raise
            stand_ins |= found
        else:
            _refuse_split_state(pickler)
            return file.getvalue()


def unpack(packed: bytes) -> Any:
    """The value that `pack` or `pack_with_modules` was given."""
    return _Unpickler(io.BytesIO(packed)).load()


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, made: Any) -> Any:
        return made[0]


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        # Torch's own pickling is slow for small tensors, and sends all of the storage of a slice.
        if type(value) is Tensor and value.layout == torch.strided and not value.requires_grad:
            try:
                return _tensor, (value.numpy(force=True), str(value.device))
            except TypeError:
                pass  # a dtype that NumPy lacks
        if type(value) is CodeType:  # cloudpickle may drop the file's name, which tracebacks need
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


class _ModulePickler(_Pickler):
    def __init__(
        self, file: io.BytesIO, reachable: Reachable, stand_ins: dict[int, _Later]
    ) -> None:
        if stand_ins:  # pickle asks about every object, which is slow
            self.persistent_id = self._stand_in
        super().__init__(file)
        self._reachable, self._stand_ins = reachable, stand_ins
        self.modules: dict[str, _Later] = {}
        self.imported: dict[str, Any] = {}  # what a worker will take from its own import

    def _stand_in(self, value: Any) -> object:
        found = self._stand_ins.get(id(value))
        if found is not None and found.function is pkgutil.resolve_name:
            self.imported[found.arguments[0]] = value
        return found and [found]

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if kind is ModuleType and self._is_copied(value.__name__):
            names = {k: v for k, v in vars(value).items() if not k.startswith("__")}
            return _same, (self._empty_module(value.__name__),), names
        if kind is functools._lru_cache_wrapper and self._is_copied(value.__module__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        plain_class = issubclass(kind, type) and kind.__module__ in _PLAIN_METACLASSES
        if kind is FunctionType and self._is_copied(home := value.__globals__.get("__name__")):
            if vars(sys.modules[home]) is value.__globals__:
                namespace = _Later(vars, (self._empty_module(home),))
                self.globals_ref.setdefault(id(value.__globals__), namespace)
        elif kind is not FunctionType and not plain_class:
            return super().reducer_override(value)
        if not self._is_copied(value.__module__):
            return super().reducer_override(value)
        self._empty_module(value.__module__)
        with _by_value(sys.modules[value.__module__]):
            reduced = super().reducer_override(value)
        if plain_class and reduced is not NotImplemented and not issubclass(value, BaseException):
            # Without cloudpickle's key for the class, jobs on one worker do not share it.
            make, (*arguments, _, extra), *rest = reduced
            return make, (*arguments, None, extra), *rest
        return reduced

    def _is_copied(self, module: Any) -> bool:
        return module in sys.modules and self._reachable.owns(module)

    def _empty_module(self, name: str) -> _Later:
        facts = {k: v for k, v in vars(sys.modules[name]).items() if k in _MODULE_FACTS}
        facts |= {"__path__": list(facts["__path__"])} if "__path__" in facts else {}
        return self.modules.setdefault(name, _Later(_module, (name, facts)))


@contextmanager
def _by_value(module: ModuleType) -> Iterator[None]:
    with _registry_lock:
        if module.__name__ in cloudpickle.list_registry_pickle_by_value():
            yield
            return
        cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            cloudpickle.unregister_pickle_by_value(module)


def _stand_ins(modules: dict[str, Any], reachable: Reachable) -> Iterator[tuple[int, _Later]]:
    """The id of each unpicklable variable of these modules and their classes, and a stand-in."""
    named = {f"{m}:{k}": v for m in modules for k, v in vars(sys.modules[m]).items()}
    for name, value in list(named.items()):
        if isinstance(value, type) and value.__module__ == name.partition(":")[0]:
            named |= {f"{name}.{k}": v for k, v in vars(value).items() if not hasattr(v, "__get__")}
    named = {k: v for k, v in named.items() if not k.endswith(("__", "_abc_impl"))}
    for name, value in named.items():
        try:
            # Stub the other variables, so that one which only refers to a bad value still passes.
            rest = {id(other): _Later(int) for other in named.values() if other is not value}
            _ModulePickler(io.BytesIO(), reachable, rest).dump(value)
        except Exception as error:
            if _is_leftover(value, error):
                yield id(value), _Later(_leftover, (name.partition(":")[2], _kind(value)))
            elif not name.startswith("__main__:") and not isinstance(value, ModuleType):
                yield id(value), _Later(pkgutil.resolve_name, (name,))


def _refuse_split_state(pickler: _ModulePickler) -> None:
    """Refuse a container that a worker would get twice: as a copy, and from its own import."""
    for name, value in pickler.imported.items():
        copied = pickler.memo.copy()
        for label, held, *_ in Reachable(value).variables:
            if isinstance(held, list | dict | set) and id(held) in copied:
                raise pickle.PicklingError(f"{name} cannot be pickled, and shares {label}")


def _is_leftover(value: Any, error: Exception) -> bool:
    """Whether a value failed to pickle because it holds an earlier SimPy or salabim simulation."""
    items = list(value.values() if isinstance(value, dict) else value) if _kind(value) else [value]
    if any(base.__module__.startswith("salabim") for item in items for base in type(item).__mro__):
        return True
    return "generator" in str(error) and not isinstance(value, GeneratorType)


def _kind(value: Any) -> type | None:
    return type(value) if type(value) in (list, deque, dict) else None


def _leftover(name: str, kind: type | None) -> Any:
    """A stand-in for an earlier simulation. A container keeps its type, so it can be cleared."""
    return _Leftover(name) if kind is None else kind({_Leftover(name): _Leftover(name)})


@dataclass(eq=False)
class _Leftover:
    """Stands in for a variable that held an earlier simulation, and raises an error if used."""

    _name: str

    def __getattr__(self, attribute: str) -> NoReturn:
        raise AttributeError(
            f"{self._name} held a running simulation, which cannot be sent to other processes. "
            "Make it afresh inside the model."
        )


def _same(value: Any) -> Any:
    return value


def _module(name: str, facts: dict[str, Any]) -> ModuleType:
    module = ModuleType(name)
    vars(module).update(facts)
    return module


def _cached(function: Any, options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)


def _tensor(array: np.ndarray[Any, Any], device: str) -> Tensor:
    return torch.from_numpy(array.copy()).to(device)
