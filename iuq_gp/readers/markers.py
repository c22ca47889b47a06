"""Finding the cells that hold no value: blanks, and the markers that the option `missing` lists."""

import functools
import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from ..dates import read_date
from ..errors import InputError
from .cells import NO_VALUE, Column, Mask, cell_text
from .numbers import decimal_mark, read_number
from .times import TimeParts, split_time, unpack_date


def find_missing(column: Column) -> tuple[Mask, Mask]:
    """Mark the cells that hold one of the ``missing`` markers, and those that are blank."""
    column.check_calculated()
    blank = np.array([cell.lower() in NO_VALUE for cell in column.cells], dtype=bool)
    marked = np.zeros_like(blank)
    if (given := column.option("missing")) is not None:
        for marker in given if pd.api.types.is_list_like(given) else [given]:
            marked |= column.map_cells(_same_value(cell_text(marker), column))
    return marked, blank


def _same_value(marker: str, column: Column) -> Callable[[str], bool]:
    """A test of whether a cell of `column` has the value of `marker`, however either is spelt.

    A date without a time stands for the whole of its day.
    """
    mark = column.option("decimal")
    number = read_number(marker, mark or ".")
    if number is not None and not mark:
        with suppress(InputError):  # an unclear mark is reported once the markers are gone
            mark = decimal_mark(column)
    time = _as_time(marker)
    orders = [order] if (order := column.option("date_order")) else ["dmy", "mdy"]

    @functools.cache
    def same_day(one: str, other: str) -> bool:
        first, second = ([read_date(text, order) for order in orders] for text in (one, other))
        days = {*first, *second} - {None}
        if one == other or not (set(first) & set(second)) - {None}:
            return one == other
        if first != second and len(days) > 1 and first != second[::-1]:
            raise InputError(
                f"{column.origin.source}, column {column.name}: {one!r} may or may not be the "
                f"marker {other!r}. Pass date_order=."
            )
        return first == second or len(days) == 1

    def test(cell: str) -> bool:
        if cell.lower() == marker.lower():
            return True
        if number is not None and read_number(cell, mark or ".") == number:
            return True
        if time is None or (parts := _as_time(cell)) is None:
            return False
        whole_day = bool(time.date) and not time.seconds
        return (whole_day or parts.seconds == time.seconds) and same_day(parts.date, time.date)

    return test


def _as_time(text: str) -> TimeParts | None:
    """The parts of a date, a clock time or a duration, or None for any other text."""
    with suppress(ValueError):
        if re.search(r"\d", text):
            return split_time(unpack_date(text).lower())
    return None
