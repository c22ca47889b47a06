"""Checking before a run that its output files can be written, and writing them afterwards."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from ..atomic import obstacle_to_writing, replacing
from ..errors import InputError


def check_destinations(outputs: Mapping[str, Path | None], needed: Iterable[Path]) -> None:
    """Refuse an output path that cannot be written, or that would replace a `needed` file.

    `outputs` maps each of the command's flags to its path, or to None if the flag was not given.
    """
    taken = [(path, "the study uses that file") for path in needed]
    for flag, path in outputs.items():
        if path is None:
            continue
        try:
            clash = next((why for other, why in taken if _same_file(path, other)), None)
            obstacle = clash or _obstacle(path)
        except (OSError, InputError) as error:
            obstacle = getattr(error.__context__ or error, "strerror", None) or str(error)
        if obstacle:
            raise InputError(f"Cannot write {flag} {path}: {obstacle}.")
        taken.append((path, f"{flag} names the same file"))


def write_text(path: Path, text: str) -> None:
    """Write `text` as UTF-8. At every moment `path` holds either its old or its new contents."""
    with replacing(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def _obstacle(path: Path) -> str | None:
    """The reason why `path` cannot be written, or None if it can."""
    if not path.parent.is_dir():
        return f"there is no folder {path.parent}"
    if obstacle := obstacle_to_writing(path):
        return obstacle
    if path.exists() and not os.access(path, os.W_OK):
        return "it is read-only"
    # Only writing shows whether a folder takes a file: permissions do not tell of a full disk.
    with replacing(path, trial=True) as file:
        file.write(b"?")
    return None


def _same_file(a: Path, b: Path) -> bool:
    if a.exists() and b.exists():
        return a.samefile(b)
    return os.path.realpath(a) == os.path.realpath(b)
