"""Files of plain data: a zip of one JSON document and NumPy arrays, with no pickle.

The classes that are saved declare what the document holds, as `layouts`.
"""

import json
import zipfile
from collections.abc import Callable
from functools import cache, partial
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from ..atomic import PathLike, replacing
from ..errors import InputError

FORMAT_VERSION = 2
_FORMAT, _DOCUMENT, _ARRAY = "iuq-gp", "contents.json", "$array"


def write(value: object, file: BinaryIO) -> None:
    """Write dicts and lists of numbers, text and tensors to an open file."""
    members: dict[int, tuple[str, Tensor]] = {}

    def refer(item: Any) -> Any:
        if isinstance(item, np.generic):
            return item.item()
        if not isinstance(item, Tensor):
            raise TypeError(f"A {type(item).__name__} cannot be saved.")
        return {_ARRAY: members.setdefault(id(item), (f"{len(members)}.npy", item))[0]}

    document = {"format": _FORMAT, "version": FORMAT_VERSION, "value": value}
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False, default=refer))
        for name, array in members.values():
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array.numpy(force=True), allow_pickle=False)


def save(value: object, path: PathLike) -> None:
    """Write `value` to `path`, which holds either its old or its new contents at every moment."""
    with replacing(path) as file:
        write(value, file)


def read(source: PathLike | BinaryIO, then: Callable[[Any, int], Any] | None = None) -> Any:
    """Read what `write` wrote, onto the CPU. With `then`, return `then(value, version)`."""
    try:
        with zipfile.ZipFile(source) as archive:
            text = archive.read(_DOCUMENT)
            version = _version(json.loads(text), source)
            hook, array = _untag if version == 1 else _resolve, cache(partial(_array, archive))
            value = json.loads(text, object_hook=lambda node: hook(node, array))["value"]
        return value if then is None else then(value, version)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}.") from None
    except (
        zipfile.BadZipFile,
        EOFError,
        AttributeError,
        LookupError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(
            f"{source} is damaged, or was not saved by save() or --save ({error})."
        ) from None


def _version(document: Any, source: object) -> int:
    if document["format"] != _FORMAT:
        raise ValueError("it is in another format")
    if document["version"] > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {document['version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade iuq-gp."
        )
    return int(document["version"])


def _array(archive: zipfile.ZipFile, name: str) -> Tensor:
    with archive.open(name) as member:
        return torch.from_numpy(np.lib.format.read_array(member, allow_pickle=False))


def _resolve(node: dict[str, Any], array: Callable[[str], Tensor]) -> Any:
    return array(node[_ARRAY]) if isinstance(node.get(_ARRAY), str) else node


def _untag(node: dict[str, Any], array: Callable[[str], Tensor]) -> Any:
    """Decode a JSON object of format 1, which tagged each value with its type or class."""
    match node:
        case {"class": name, "fields": fields}:
            return {"kind": name, **fields}
        case {"tensor": index}:
            return array(f"{index}.npy")
        case {"warning": name, "message": message}:
            return {"category": name, "message": message}
    for tag, kind in (("float", float), ("dict", dict), ("tuple", tuple), ("set", frozenset)):
        if list(node) == [tag]:
            return kind(node[tag])
    return node
