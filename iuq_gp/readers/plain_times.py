"""Plain numbers where times are expected: what they count, and when that is in doubt."""

import re

import numpy as np

from .cells import Column, Floats
from .options import DAY, SECONDS_IN

_DOTTED = re.compile(r"(?:[01]?\d|2[0-3])(?:[.,][0-5]\d?)?")
_PACKED = re.compile(r"(?:[01]?\d|2[0-3])[0-5]\d")
_PACKED_SECONDS = re.compile(r"(?:[01]?\d|2[0-3])[0-5]\d[0-5]\d")


def check_plain_times(column: Column, values: Floats) -> None:
    """Refuse numbers that look like clock times or dates rather than a count of the unit."""
    unit = column.origin.unit
    if SECONDS_IN[unit] != DAY and (suspicion := _suspicion(column, values)):
        looks_like, option = suspicion
        raise column.error(
            0,
            f"and the other numbers look like {looks_like}. Pass {option} if they are, or "
            f"number_unit={unit!r} to take them as they stand.",
        )


def _suspicion(column: Column, values: Floats) -> tuple[str, str] | None:
    padded = any(re.match(r"0\d", cell) for cell in column.cells)
    low, high = values.min(), values.max()
    # Serial numbers from 1982 to 2064. Seconds since midnight would spread much wider.
    if low > 30_000 and high < 60_000 and high - low < 1000:
        return "spreadsheet dates", "number_unit='d'"
    if low > 1e11 and high < 4e12:
        return "Unix milliseconds", "number_unit='ms'"
    if low >= 0 and high < 2:
        whole_seconds = np.abs(values * DAY - np.round(values * DAY)).max() < 0.05
        if whole_seconds and (np.round(values, 4) != values).any():
            return "fractions of a day", "number_unit='d'"
    # Ordinary numbers would soon show a "minute" of 60 or more, and have no leading zero.
    if all(map(_DOTTED.fullmatch, column.cells)):
        full = {cell for cell in column.cells if re.search(r"[.,]\d\d", cell)}
        if (len(full) >= 6 and high >= 1) or padded:
            return "clock times", "clock='h.mm'"
    for pattern in (_PACKED, _PACKED_SECONDS):
        if all(map(pattern.fullmatch, column.cells)):
            varied = len(set(column.cells)) >= 10 and high // 100 > low // 100
            if varied or padded:
                return "clock times", "clock='hhmm'"
    return None
