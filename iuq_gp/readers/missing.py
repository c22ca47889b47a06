"""Blank cells, and markers for an event that did not happen."""

import re
from collections.abc import Sequence

import numpy as np
from pandas.api.types import is_list_like

from ..errors import InputError
from .cells import NO_VALUE, UNCALCULATED, Column, Floats, Mask, list_rows, spell
from .options import DAY, HOUR

_EXPECTED = "If that is expected, use where= to keep only the other rows."
_UNFINISHED = (
    "If these had not ended yet, the durations that are left are too short. Give them the time "
    "at which they were last seen as an end, and mark them as censored."
)


def find_missing(column: Column) -> tuple[Mask, Mask]:
    """The cells that hold one of the user's markers, and those that are blank."""
    check_calculated(column)
    given = column.option("missing")
    listed = [] if given is None else given if is_list_like(given) else [given]
    markers = {_meaning(spell(marker)) for marker in listed}
    blank = np.array([cell.lower() in NO_VALUE for cell in column.cells], dtype=bool)
    return column.each(lambda text: _meaning(text) in markers) if markers else blank & False, blank


def check_calculated(column: Column) -> None:
    """Refuse formulas that have no value."""
    if (formulas := column.cells == UNCALCULATED).any():
        raise InputError(
            f"{column.origin.source}: column {column.name} has a formula with no stored value in "
            f"{list_rows(column.rows[formulas])}. Open the workbook in a spreadsheet program, "
            "recalculate it and save it."
        )


def complete_rows(values: Sequence[Column], labels: Sequence[Column], spans: bool) -> Mask:
    """The rows without a marker or a blank. Those left out for a blank get a warning.

    With `spans`, the values are a start and an end.
    """
    origin, rows = values[0].origin, values[0].rows
    values = [*values, *(column.dates for column in values if column.dates)]
    found = [find_missing(column) for column in values]
    marked = np.logical_or.reduce([marks for marks, _ in found])
    blanks = {column.name: blank for column, (_, blank) in zip(values, found, strict=True)}
    for column in labels:
        check_calculated(column)
        blanks.setdefault(column.name, column.cells == "")  # "NA" or "none" can be a real label
    keep: Mask = ~np.logical_or.reduce([marked, *blanks.values()])
    if not keep.any():
        raise InputError(
            f"{origin.source} has no row with a value in column {' and '.join(blanks)}."
        )
    unfinished = spans and (found[1][1] & ~found[0][1] & ~marked).any()
    for name, blank in blanks.items():
        if len(skipped := rows[blank & ~marked]):
            advice = _UNFINISHED if unfinished and name == values[1].name else _EXPECTED
            origin.warn(f"column {name} is blank in {list_rows(skipped)}, skipped. {advice}")
    return keep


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
    if not zero.any() or not len(others) or column.option("missing") is not None:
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
