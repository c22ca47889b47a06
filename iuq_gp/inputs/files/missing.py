"""Blank cells, and markers for an event that did not happen."""

import re
from collections.abc import Sequence

import numpy as np

from ...errors import InputError, IUQWarning, warn
from .cells import NO_VALUE, Column, Floats, Mask, list_rows, tidy
from .options import DAY, HOUR, FileOptions


def drop_missing(
    values: Sequence[Column], labels: Sequence[Column], options: FileOptions
) -> tuple[list[Column], list[Column]]:
    """Leave out the rows with a marker and, with a warning, those with a blank."""
    source, rows = values[0].source, values[0].rows
    marked = np.zeros(len(rows), dtype=bool)
    if (given := options.get("missing")) is not None:
        listed = [given] if isinstance(given, str | int | float) else given
        markers = {_meaning(tidy(str(marker))) for marker in listed}
        for column in values:
            matching = {cell for cell in set(column.cells) if _meaning(cell) in markers}
            marked |= np.array([cell in matching for cell in column.cells])
    blanks = [(c, np.array([cell.lower() in NO_VALUE for cell in c.cells])) for c in values]
    # "NA" or "none" can be a real label.
    blanks += [(column, column.cells == "") for column in labels]
    keep = ~np.logical_or.reduce([marked, *(blank for _, blank in blanks)])
    if not keep.any():
        names = " and ".join(column.name for column, _ in blanks)
        hint = " Formulas have values only once a spreadsheet program has saved them."
        hint = hint if values[0].separator is None else ""
        raise InputError(f"{source} has no row with a value in column {names}.{hint}")
    for column, blank in blanks:
        if len(skipped := rows[blank & ~marked]):
            message = f"column {column.name} is blank in {list_rows(skipped)}, skipped"
            warn(IUQWarning(f"{source}: {message}."))
    return [column.select(keep) for column in values], [column.select(keep) for column in labels]


def _meaning(text: str) -> str | float:
    """A key under which 0:00 and 00:00:00, or -99 and -99.0, are the same marker."""
    if ":" in text:
        return re.sub(r"^0(?=\d:)", "", text + ":00" * (text.count(":") == 1))
    try:
        return text.lower() if text.isalpha() else float(text.replace(",", "."))
    except ValueError:
        return text.lower()


def check_midnights(column: Column, seconds: Floats) -> None:
    """Refuse clock times of exactly midnight that are too many, or too remote, to be real."""
    zero = seconds == 0
    others, counts = np.unique(seconds[~zero], return_counts=True)
    if not zero.any() or not len(others):
        return
    distance = min(others[0], abs(DAY - others[-1]))
    remote = distance > max(HOUR, 2 * np.diff(others).max(initial=0))
    if remote or zero.sum() > 3 * counts.max():
        raise marker_error(column, zero)


def marker_error(column: Column, suspect: Mask) -> InputError:
    """The error for cells that may be real times or may mean "did not happen"."""
    index = suspect.argmax()
    return column.error(
        index,
        f"looks like a marker for an event that did not happen ({list_rows(column.rows[suspect])})"
        f". Pass missing={column.cells[index]!r} to leave such rows out, or missing=[] if it is "
        "a real time.",
    )
