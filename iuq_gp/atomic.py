"""Replacing a file so that it holds either its old or its new contents at every moment."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .errors import InputError

PathLike = str | os.PathLike[str]


def obstacle_to_writing(path: Path) -> str | None:
    """Why a file cannot be written at `path`, or None if nothing is in the way."""
    if path.exists() and not path.is_file():
        return "it is a folder" if path.is_dir() else "it is not an ordinary file"
    return None if path.parent.is_dir() else "its folder does not exist"


@contextmanager
def replacing(path: PathLike, *, trial: bool = False) -> Iterator[BinaryIO]:
    """Open a temporary file, which replaces `path` if the block ends without an error.

    With `trial`, nothing is replaced: this only tests that the folder can be written to. A symbolic
    link stays, and the file that it points to is replaced. A file keeps its mode, and its owner
    where that is allowed. Anything but an ordinary file, such as a pipe or a device, is refused.
    """
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{target.name[:40]}.{secrets.token_hex(4)}"
    try:
        if obstacle := obstacle_to_writing(Path(path)):
            raise InputError(f"Cannot write {path}: {obstacle}.")
        old = target.stat() if target.exists() else None
        # The draft of a private file must not be open to others while it is written.
        mode = 0o666 if old is None else 0o600
        try:
            with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if not trial:
                if old is not None:
                    _copy_permissions(old, draft)
                draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def _copy_permissions(old: os.stat_result, draft: Path) -> None:
    # Only root may give a file away, and some file systems have neither owners nor modes.
    if hasattr(os, "chown"):
        for user, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(draft, user, group)
    with suppress(OSError):
        draft.chmod(stat.S_IMODE(old.st_mode))
