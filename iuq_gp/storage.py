"""Files of plain data: a zip of one JSON document and NumPy arrays, with no pickle.

Dataclasses and named tuples are stored by the name that `stored` gives them and by their field
names, so a class can move freely. A new field needs a default; any other change needs a new
`FORMAT_VERSION` and a migration in `read`.
"""

import dataclasses
import json
import math
import os
import secrets
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np
import torch
from torch import Tensor

from . import errors
from .errors import InputError, IUQWarning

FORMAT_VERSION = 1
_FORMAT = "iuq-gp"
_DOCUMENT = "contents.json"
_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}

T = TypeVar("T", bound=type)
PathLike = str | os.PathLike[str]


def stored(name: str) -> Callable[[T], T]:
    """Let a dataclass or named tuple be saved, under a name that must never change."""

    def register(cls: T) -> T:
        _CLASSES[name], _NAMES[cls] = cls, name
        return cls

    return register


def write(value: object, file: BinaryIO) -> None:
    """Write `value` to an open file."""
    arrays: list[Tensor] = []
    document = {"format": _FORMAT, "version": FORMAT_VERSION, "value": _encode(value, arrays)}
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False))
        for index, array in enumerate(arrays):
            with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                np.save(member, array.numpy(force=True), allow_pickle=False)


def save(value: object, path: PathLike) -> None:
    """Write `value` to `path`, which holds either its old or its new contents at every moment."""
    path = Path(path)
    draft = path.parent / f".{path.name}.{secrets.token_hex(4)}"
    try:
        with draft.open("xb") as file:
            write(value, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        if draft.exists():
            draft.unlink()


def read(source: PathLike | BinaryIO) -> Any:
    """What `save` or `write` wrote, with tensors on the CPU."""
    try:
        with zipfile.ZipFile(source) as archive:
            document = json.loads(archive.read(_DOCUMENT))
            if document["format"] != _FORMAT:
                raise ValueError("it is in another format")
            if document["version"] > FORMAT_VERSION:
                raise InputError(
                    f"{source} has format version {document['version']}, and this release reads "
                    f"up to {FORMAT_VERSION}. Upgrade iuq-gp."
                )
            return _decode(document["value"], archive)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}.") from None
    except (zipfile.BadZipFile, EOFError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{source} is damaged, or was not saved by save() or --save ({error})."
        ) from None


def _encode(value: Any, arrays: list[Tensor]) -> Any:
    if type(value) in _NAMES:
        names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        fields = {name: _encode(getattr(value, name), arrays) for name in names}
        return {"class": _NAMES[type(value)], "fields": fields}
    match value:
        case np.generic():
            return _encode(value.item(), arrays)
        case float() if not math.isfinite(value):
            return {"float": repr(value)}
        case None | bool() | int() | float() | str():
            return value
        case Tensor():
            index = next((i for i, array in enumerate(arrays) if array is value), len(arrays))
            arrays[index : index + 1] = [value]
            return {"tensor": index}
        case IUQWarning():
            return {"warning": type(value).__name__, "message": str(value)}
        case Mapping():
            return {"dict": [[key, _encode(item, arrays)] for key, item in value.items()]}
        case list():
            return [_encode(item, arrays) for item in value]
        case tuple():
            return {"tuple": _encode(list(value), arrays)}
        case frozenset():
            return {"set": sorted(value)}
    raise TypeError(f"A {type(value).__name__} cannot be saved.")


def _decode(node: Any, archive: zipfile.ZipFile) -> Any:
    match node:
        case {"class": name, "fields": fields}:
            return _CLASSES[name](**{key: _decode(item, archive) for key, item in fields.items()})
        case {"float": text}:
            return float(text)
        case {"tensor": index}:
            with archive.open(f"{index}.npy") as member:
                return torch.from_numpy(np.lib.format.read_array(member, allow_pickle=False))
        case {"warning": name, "message": message}:
            kind = getattr(errors, name, None)
            known = isinstance(kind, type) and issubclass(kind, IUQWarning)
            return (kind if kind and known else IUQWarning)(message)
        case {"dict": items}:
            return {key: _decode(item, archive) for key, item in items}
        case {"tuple": items}:
            return tuple(_decode(items, archive))
        case {"set": items}:
            return frozenset(items)
        case list():
            return [_decode(item, archive) for item in node]
    return node
