"""Saving values to files and opening them again, without knowing their classes.

A class that can be saved registers its keys with `DOCUMENTS`, as layouts from `layouts`. The keys
and kinds of a released format never change, whatever becomes of the classes: a renamed attribute
becomes `key=("attribute", layout)`, a new key needs a default, and anything else needs a new format
version and a migration.
"""

from typing import Any

from ..atomic import PathLike
from . import archive
from .layouts import Kinds
from .version1 import migrated

DOCUMENTS = Kinds()
"""The classes that a whole file can hold: results, comparisons and online states."""


def save(value: object, path: PathLike) -> None:
    """Write an instance of one of the `DOCUMENTS` to `path`."""
    archive.save(DOCUMENTS.layout.dump(value), path)


def read(path: PathLike) -> Any:
    """The value that `save` wrote, in this release or an earlier one."""

    def build(plain: Any, version: int) -> Any:
        return DOCUMENTS.layout.load(migrated(plain) if version == 1 else plain)

    return archive.read(path, build)
