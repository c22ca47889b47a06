"""Checking, before a run, that its outputs can be written; and writing them whole."""

import os
import secrets
from collections.abc import Iterable, Mapping
from pathlib import Path

from ..errors import InputError


def check_destinations(outputs: Mapping[str, Path | None], needed: Iterable[Path]) -> None:
    """Refuse an output, given by its flag, that is unwritable or would replace a `needed` file."""
    taken = [(path, "the study uses that file") for path in needed]
    for flag, path in outputs.items():
        if path is None:
            continue
        try:
            clash = next((why for other, why in taken if _same(path, other)), None)
            obstacle = clash or _obstacle(path)
        except OSError as error:
            obstacle = error.strerror
        if obstacle:
            raise InputError(f"Cannot write {flag} {path}: {obstacle}.")
        taken.append((path, f"{flag} names the same file"))


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 to `path`, which holds either its old or its new contents at every moment."""
    draft = _draft(path)
    try:
        try:
            draft.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def _obstacle(path: Path) -> str | None:
    if path.exists() and not path.is_file():
        return "it is a folder" if path.is_dir() else "it is not an ordinary file"
    if not path.parent.is_dir():
        return f"there is no folder {path.parent}"
    if path.exists() and not os.access(path, os.W_OK):
        return "it is read-only"
    # Only writing shows whether a folder takes a file: permissions do not tell of a full disk.
    draft = _draft(path.resolve() if path.is_file() else path)
    try:
        draft.write_bytes(b"?")
    finally:
        draft.unlink(missing_ok=True)
    return None


def _draft(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}")


def _same(a: Path, b: Path) -> bool:
    if a.exists() and b.exists():
        return a.samefile(b)
    return os.path.realpath(a) == os.path.realpath(b)
