"""Checking a table's keys and values against the function that will take them."""

import difflib
import inspect
import json
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from ..errors import InputError, unknown

Table = dict[str, Any]

_WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
}
_LISTS = (list, Sequence, Iterable, Collection)
_TABLES = (dict, Mapping)


@contextmanager
def within(place: str) -> Iterator[None]:
    """Put `place` before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        error.args = (f"{place}: {error}",)
        raise


def checked(table: Table, types: Mapping[str, Any], required: Iterable[str] = ()) -> Table:
    """`table`, if it has the `required` keys, none beyond `types`, and values of those types."""
    for key in table:
        if key not in types:
            raise unknown_name("key", key, types)
    for key in required:
        if key not in table:
            raise InputError(f"The key {key!r} is missing.")
    return {key: _checked_value(key, value, types[key]) for key, value in table.items()}


def name_in(table: Table, example: str, default: str | None = None) -> str:
    """The table's `name`, which decides what other keys it may have."""
    if "name" in table:
        return str(_checked_value("name", table["name"], str))
    for key in table:
        if difflib.get_close_matches(key.lower(), ["name"], cutoff=0.75):
            raise InputError(f"Unknown key {key!r}. Did you mean 'name'?")
    if default is None:
        raise InputError(f"The key 'name' is missing, as in name = \"{example}\".")
    return default


def arguments_for(function: Callable[..., Any], table: Table, given: Collection[str] = ()) -> Table:
    """The table, less its `name`, as checked arguments. The caller supplies those in `given`."""
    try:
        hints = get_type_hints(function.__init__ if isinstance(function, type) else function)  # type: ignore[misc]
    except (NameError, TypeError):
        hints = {}  # annotations that only a type checker can resolve
    parameters = inspect.signature(function).parameters.values()
    named = [
        p
        for p in parameters
        if p.name not in given and p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    ]
    arguments = {key: value for key, value in table.items() if key != "name"}
    types = {p.name: hints.get(p.name, Any) for p in named}
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        types = dict.fromkeys(arguments, Any) | types
    required = [p.name for p in named if p.default is p.empty]
    return checked(arguments, {"name": str} | types, required)


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """Like `unknown`, but it also sees through capitals and a name cut short."""
    choices = list(known)
    start = name.lower().replace("-", "_")
    near = [choice for choice in choices if choice.lower() == start]
    near = near or [choice for choice in choices if start and choice.lower().startswith(start)]
    near = near or [choice for choice in choices if (start, choice) == ("seed", "rng")]
    if len(near) != 1:
        return unknown(kind, name, choices)
    return InputError(
        f"Unknown {kind} {name!r}. Did you mean {near[0]!r}? Choose from: {', '.join(choices)}."
    )


def _checked_value(key: str, value: Any, kind: Any) -> Any:
    if _fits(value, kind):
        return value
    if isinstance(value, float) and value.is_integer() and _fits(int(value), kind):
        return int(value)
    if get_origin(kind) is Literal and isinstance(value, str):
        raise unknown_name(key, value, map(str, get_args(kind)))
    hint = f" Did you mean {key} = {meant}?" if (meant := _meant(value, kind)) else ""
    raise InputError(f"{key} must be {_describe(kind)}; got {_spelt(value):.80}.{hint}")


def _fits(value: Any, kind: Any) -> bool:
    origin, parts = get_origin(kind) or kind, get_args(kind)
    if origin in (Union, UnionType):
        return any(_fits(value, part) for part in parts)
    if origin is Literal:
        return value in parts
    if origin in _LISTS:
        return isinstance(value, list) and all(_fits(x, p) for x in value for p in parts)
    if origin in _TABLES:
        return isinstance(value, dict) and all(
            _fits(x, p) for x in value.values() for p in parts[1:]
        )
    if origin in (*_WORDS, NoneType):
        return type(value) is origin or (origin is float and type(value) is int)
    return True  # a type that TOML cannot spell is left to the function to check


def _describe(kind: Any) -> str:
    origin, parts = get_origin(kind) or kind, get_args(kind)
    if origin in (Union, UnionType):
        return " or ".join(_describe(part) for part in parts if part is not NoneType)
    if origin is Literal:
        return " or ".join(map(_spelt, parts))
    if origin in _LISTS + _TABLES:
        whole = "a list" if origin in _LISTS else "a table"
        return f"{whole} (each item {_describe(parts[-1])})" if parts else whole
    return _WORDS.get(origin, "any value")


def _meant(value: Any, kind: Any) -> str | None:
    """The spelling that fits, where only quotes or brackets are amiss."""
    guesses = []
    if isinstance(value, str):
        try:
            guesses.append(json.loads(value.lower()))
        except ValueError:
            guesses += {"yes": [True], "no": [False]}.get(value.lower(), [])
    elif isinstance(value, list) and len(value) == 1:
        guesses.append(value[0])
    guesses.append([value])
    return next((_spelt(g) for g in guesses if g is not None and _fits(g, kind)), None)


def _spelt(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_spelt(item)}" for key, item in value.items()) + " }"
    if isinstance(value, str | bool | list):
        return json.dumps(value, ensure_ascii=False, default=str)
    return str(value)
