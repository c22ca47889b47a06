"""Reading a study file's TOML tables, and checking each against the function that takes it."""

import datetime
import difflib
import inspect
import json
import os
import re
import tomllib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, Unpack, get_args, get_origin, get_type_hints

import msgspec

from ..errors import InputError, unknown
from ..readers.files import wide_encoding

_MAX_BYTES = 10**7
# The first pattern that matches a faulty line gives the advice.
_ADVICE = {
    "^```": "Remove the lines of backticks.",
    "[“”„‘’]": 'Use straight quotes, "like this".',
    "[\xa0\u200b\u202f\u3000]": "The line holds a special space. Retype its spaces.",
    r'"[^"]*\\': "Write a path with forward slashes, or in 'single quotes'.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*None\b": "Leave the key out for its default.",
    r"=\s*[-+]?(\d+,\d|\.\d|\d+%)": "Write numbers like 0.95 or 2000.",
    r"=.*(?<![\d:])(\d:\d\d|\d\d:\d\d(?!:))": "Write a time in full, like 08:00:00.",
    r"=\s*[^\W\d]": 'Put text in quotes, "like this".',
}


def read_document(path: Path) -> dict[str, Any]:
    """Read a study file as any editor saves it. A syntax error shows the faulty line."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        reason = "it is a folder" if path.is_dir() else error.strerror
        raise InputError(f"Cannot read {path}: {reason}.") from None
    if len(data) > _MAX_BYTES or path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".py"):
        raise InputError(f"{path} is not a study file. For an example: iuq demo --write my-study")
    text = re.sub(r"\r+\n?", _line_ends, _decode(data, path)).lstrip("\ufeff").rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_excerpt(text, error)}") from None


def _line_ends(match: re.Match[str]) -> str:
    """Replace carriage returns: those before a newline are dropped, and any other ends a line."""
    return "\n" if match[0].endswith("\n") else "\n" * len(match[0])


def _decode(data: bytes, path: Path) -> str:
    encoding = wide_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        # A guessed code page could turn a name into that of another file or column.
        line = data[: error.start].decode(error.encoding, "replace").count("\n") + 1
        raise InputError(
            f"{path}, line {line}: the text is not {(encoding or 'utf-8').upper()}. "
            "Save the file with the encoding UTF-8."
        ) from None


def _excerpt(text: str, error: tomllib.TOMLDecodeError) -> str:
    """The line at which parsing failed and advice on mending it, to append to the message."""
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    shown = "".join(c if c.isprintable() else " " for c in line.strip()[:100])
    if re.search("twice|overwrite", str(error)):
        return f"\n    {shown}\nEach key and each table may appear only once."
    advice = [words for pattern, words in _ADVICE.items() if re.search(pattern, line[:1000])]
    return "\n".join(["", f"    {shown}", *advice[:1]])


Table = dict[str, Any]

_TYPE_NAMES = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
}
_TYPE_NAMES |= dict.fromkeys((list, Sequence, Iterable, Collection), "a list")
_TYPE_NAMES |= dict.fromkeys((dict, Mapping), "a table") | {datetime.time: "a time"}


def check_table(table: Table, types: Mapping[str, Any], required: Iterable[str] = ()) -> Table:
    """Return `table` after checking that it has the `required` keys and values of these `types`.

    A key that is not in `types` is an error. Values stay as they were written: 14400 for a float
    remains an int, since a checkpoint has recorded it so.
    """
    for key in table:
        if key not in types:
            raise unknown_name("key", key, types)
    for key in required:
        if key not in table:
            raise InputError(_custom_message(types[key]) or f"The key {key!r} is missing.")
    return {key: _checked_value(key, value, types[key]) for key, value in table.items()}


def name_in(table: Table, example: str, default: str | None = None) -> str:
    """The value of the table's key ``name``, which decides what other keys it may have.

    If the key is missing and there is no `default`, the error shows the `example`.
    """
    if "name" in table:
        return str(_checked_value("name", table["name"], str))
    for key in table:
        if difflib.get_close_matches(key.lower(), ["name"], cutoff=0.75):
            raise InputError(f"Unknown key {key!r}. Did you mean 'name'?")
    if default is None:
        raise InputError(f"The key 'name' is missing, as in name = \"{example}\".")
    return default


def keys_of(function: Callable[..., Any], given: Collection[str] = ()) -> tuple[Table, list[str]]:
    """The keys that a table for `function` may have, with their types, and the required ones.

    They are the function's keyword parameters, except those that are `given` by the caller.
    """
    hints = {}
    with suppress(NameError, TypeError):  # annotations that only a type checker can resolve
        annotated = function.__init__ if isinstance(function, type) else function  # type: ignore[misc]
        hints = get_type_hints(annotated, include_extras=True)
    types: Table = {}
    required = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD and get_origin(hints.get(name)) is Unpack:
            types |= get_type_hints(get_args(hints[name])[0])
        elif name not in given and parameter.kind in (
            parameter.POSITIONAL_OR_KEYWORD,
            parameter.KEYWORD_ONLY,
        ):
            types[name] = hints.get(name, Any)
            if parameter.default is parameter.empty:
                required.append(name)
    return types, required


def kind_of(table: Table, keys: Mapping[str, Table]) -> str:
    """Decide which of several kinds a table describes, and check that its keys belong to that kind.

    `keys` maps each kind, named by the TOML key that selects it, to the types of all its keys. A
    table that selects none is of the first kind.
    """
    kind, *others = [kind for kind in keys if kind in table] or list(keys)[:1]
    keys_of_any_kind = {key: each[key] for each in keys.values() for key in each}
    check_table(table, keys_of_any_kind | keys[kind])
    if others:
        raise InputError(f"Give either {kind} or {others[0]}, not both.")
    for key in table:
        if key not in keys[kind]:
            owners = " or ".join(name for name in keys if key in keys[name])
            raise InputError(f"{key} goes with {owners}, and not with {kind}.")
    return kind


def arguments_for(
    function: Callable[..., Any],
    table: Table,
    given: Collection[str] = (),
    type_overrides: Table | None = None,
) -> Table:
    """Check a table's keys, other than ``name``, and return them as arguments for `function`.

    The caller supplies the parameters in `given`. `type_overrides` has the types of parameters that
    a study file writes differently from Python.
    """
    arguments = {key: value for key, value in table.items() if key != "name"}
    types, required = keys_of(function, given)
    types = {key: (type_overrides or {}).get(key, kind) for key, kind in types.items()}
    if any(
        parameter.kind is parameter.VAR_KEYWORD
        for parameter in inspect.signature(function).parameters.values()
    ):
        types = dict.fromkeys(arguments, Any) | types
    return check_table(arguments, {"name": str} | types, required)


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for an unknown name. Its suggestion ignores case and completes a shortened name."""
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
    """Return `value` if it has the type `kind`. A float such as 2000.0 may become an int."""
    if _fits(value, kind):
        return value
    if isinstance(value, float) and value.is_integer() and _fits(int(value), kind):
        return int(value)
    if get_origin(kind) is Literal and isinstance(value, str):
        raise unknown_name(key, value, map(str, get_args(kind)))
    hint = f" Did you mean {key} = {meant}?" if (meant := _corrected(value, kind)) else ""
    problem = f"{key} must be {describe_type(kind)}; got {as_toml(value):.80}.{hint}"
    raise InputError(_custom_message(kind) or problem)


def _fits(value: Any, kind: Any) -> bool:
    """Whether `value` has the type `kind`. A type that cannot be checked accepts any value."""
    try:
        # A type that TOML cannot spell, such as Path, is left to the function to check.
        if "any value" not in describe_type(kind):
            msgspec.convert(value, kind, builtin_types=[datetime.time])
    except (msgspec.ValidationError, TypeError) as error:
        # msgspec raises TypeError for a type that it cannot check, such as a union of two lists.
        return isinstance(error, TypeError)
    return True


def _custom_message(kind: Any) -> str | None:
    """The error message of a type written as ``Annotated[..., Meta(description=...)]``, or None."""
    return getattr(getattr(kind, "__metadata__", [None])[0], "description", None)


def describe_type(kind: Any) -> str:
    """A type in the words of an error message, such as "a list (each item a number)"."""
    origin, parts = get_origin(kind) or kind, get_args(kind)
    if origin is Annotated:
        return describe_type(parts[0])
    if origin in (Union, UnionType):
        return " or ".join(describe_type(part) for part in parts if part is not NoneType)
    if origin is Literal:
        return " or ".join(map(as_toml, parts))
    if origin not in _TYPE_NAMES:
        return "any value"
    return _TYPE_NAMES[origin] + (f" (each item {describe_type(parts[-1])})" if parts else "")


def _corrected(value: Any, kind: Any) -> str | None:
    """The TOML that was probably meant, if `value` is wrong only in its quotes or brackets."""
    guesses = []
    if isinstance(value, str):
        try:
            guesses.append(json.loads(value.lower()))
        except ValueError:
            guesses += {"yes": [True], "no": [False]}.get(value.lower(), [])
    elif isinstance(value, list) and len(value) == 1:
        guesses.append(value[0])
    guesses.append([value])
    return next((as_toml(g) for g in guesses if g is not None and _fits(g, kind)), None)


def as_toml(value: Any) -> str:
    """Write a value as a study file would hold it."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {as_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, str | bool | list):
        return json.dumps(value, ensure_ascii=False, default=str)
    return str(value)


def resolve(text: str, folder: Path) -> Path:
    """The path for `text`, which is relative to the study's `folder` and may use either slash."""
    if not text or not text.replace("\xa0", "").replace("\u3000", "").isprintable():
        raise InputError(
            f"{text!r} is not a file's name. Write a path with forward slashes, or in "
            "'single quotes'."
        )
    return folder / os.path.expanduser(text.replace("\\", "/"))
