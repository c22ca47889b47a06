"""Replacing a file so that it holds either its old or its new contents at every moment."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from .errors import InputError


@contextmanager
def replacing(path: str | os.PathLike[str], *, trial: bool = False) -> Iterator[BinaryIO]:
    """Open a temporary file, which replaces `path` if the block ends without an error.

    With `trial`, nothing is replaced: this only tests that the folder can be written to. A symbolic
    link stays, and the file that it points to is replaced.
    """
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{target.name}.{secrets.token_hex(4)}"
    try:
        try:
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if not trial:
                draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


PathLike = str | os.PathLike[str]
