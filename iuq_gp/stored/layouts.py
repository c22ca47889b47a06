"""Layouts, each of which turns one kind of value into plain data and back.

Any value may be null. A number that is not finite is "inf", "-inf" or "nan", and an array is
{"$array": its file in the zip}.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from .. import errors

_C = TypeVar("_C", bound=type)


class Layout(NamedTuple):
    """A pair of functions that convert a value to plain data and back. None stays None."""

    to_plain: Callable[[Any], Any]
    from_plain: Callable[[Any], Any]

    def dump(self, value: Any) -> Any:
        return None if value is None else self.to_plain(value)

    def load(self, plain: Any) -> Any:
        return None if plain is None else self.from_plain(plain)


def _checked(kind: type) -> Layout:
    def check(value: Any) -> Any:
        if not isinstance(value, kind):
            raise TypeError(f"expected {kind.__name__}, and found {value!r:.40}")
        return value

    return Layout(check, check)


TEXT, ARRAY, ANY = _checked(str), _checked(Tensor), _checked(object)
WHOLE, FLAG = Layout(int, int), Layout(bool, bool)
NUMBER = Layout(lambda x: float(x) if math.isfinite(x) else str(float(x)), float)


def _plain_label(label: object) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if type(label) is tuple:
        return list(map(_plain_label, label))
    if type(label) is float:
        return {"number": NUMBER.dump(label)}
    return label if label is None or type(label) in (bool, int, str) else str(label)


def _label(plain: Any) -> Any:
    if isinstance(plain, list):
        return tuple(map(_label, plain))
    return float(plain["number"]) if isinstance(plain, dict) else plain


LABEL = Layout(_plain_label, _label)
"""A scenario's label: null, a bool, an int, text, {"number": a float}, or a list of these."""


def sequence(item: Layout) -> Layout:
    """A list in the file, and a tuple in memory."""
    return Layout(lambda xs: list(map(item.dump, xs)), lambda xs: tuple(map(item.load, xs)))


def by_name(item: Layout) -> Layout:
    """The layout of a dict from names to values of the layout `item`, which keeps its order."""
    return Layout(
        lambda named: {name: item.dump(value) for name, value in named.items()},
        lambda named: {name: item.load(value) for name, value in named.items()},
    )


def record(build: Callable[..., Any], /, **keys: Layout | tuple[str, Layout]) -> Layout:
    """The layout of a value saved as these attributes, and loaded by passing them to `build`.

    A key is given as `(attribute, layout)` where the names differ. One that a file lacks takes the
    argument's default.
    """
    fields = {key: (key, f) if isinstance(f, Layout) else f for key, f in keys.items()}

    def to_plain(value: Any) -> dict[str, Any]:
        get = value.__getitem__ if isinstance(value, dict) else partial(getattr, value)
        return {key: layout.dump(get(name)) for key, (name, layout) in fields.items()}

    def from_plain(plain: Mapping[str, Any]) -> Any:
        given = {
            name: layout.load(plain[key]) for key, (name, layout) in fields.items() if key in plain
        }
        return build(**given)

    return Layout(to_plain, from_plain)


def fields(layout: Layout, names: str) -> dict[str, Any]:
    """Keys for a `record` that share one layout. `names` are separated by spaces."""
    return dict.fromkeys(names.split(), layout)


class Kinds:
    """A registry of classes that share one layout. The saved key "kind" names the class."""

    def __init__(self) -> None:
        self._kinds: dict[type, str] = {}
        self._records: dict[str, Layout] = {}
        self.layout = Layout(self._to_plain, lambda plain: self._records[plain["kind"]].load(plain))

    def register(self, kind: str, /, **keys: Layout | tuple[str, Layout]) -> Callable[[_C], _C]:
        """A class decorator, which stores the class under `kind` as a `record` of these keys."""

        def add(cls: _C) -> _C:
            self._kinds[cls], self._records[kind] = kind, record(cls, **keys)
            return cls

        return add

    def _to_plain(self, value: Any) -> dict[str, Any]:
        if type(value) not in self._kinds:
            raise TypeError(f"A {type(value).__name__} cannot be saved.")
        kind = self._kinds[type(value)]
        return {"kind": kind, **self._records[kind].dump(value)}


def one_of(**kinds: tuple[type, Mapping[str, Any]]) -> Layout:
    """The layout of a fixed set of `Kinds`, each given as its class and its keys."""
    known = Kinds()
    for kind, (cls, keys) in kinds.items():
        known.register(kind, **keys)(cls)
    return known.layout


def _warning_to_plain(warning: errors.IUQWarning) -> dict[str, Any]:
    parts = {name: getattr(warning, name) for name in ("code", "subject", "finding", "remedy")}
    return {"category": type(warning).__name__, "message": str(warning), **parts}


def _warning_from_plain(plain: Mapping[str, Any]) -> errors.IUQWarning:
    category = getattr(errors, plain["category"], None)
    if not (isinstance(category, type) and issubclass(category, errors.IUQWarning)):
        category = errors.IUQWarning
    parts = {name: plain[name] for name in ("code", "subject", "remedy") if name in plain}
    return category(plain.get("finding", plain["message"]), **parts)


WARNING = Layout(_warning_to_plain, _warning_from_plain)
"""Earlier releases stored only the category and the message, which then stands as the finding."""
