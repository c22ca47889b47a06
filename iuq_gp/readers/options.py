"""The options that every reader takes, and the units of time."""

import re
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, TypedDict

from ..errors import InputError, unknown

HOUR = 3600.0
DAY = 24 * HOUR

SECONDS_IN = {
    name: seconds
    for seconds, names in {
        0.001: "ms msec millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min m mins minute minutes",
        HOUR: "h hr hrs hour hours",
        DAY: "d day days",
    }.items()
    for name in names.split()
}

_CHOICES = {
    "number_unit": tuple(SECONDS_IN),
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "clock": ("h:mm", "m:ss", "h.mm", "hhmm", "24h"),
}


class FileOptions(TypedDict, total=False):
    """Keyword options of the readers. Each is worked out from the file when absent or None.

    Attributes
    ----------
    where
        Conditions on the rows to keep, by column, such as ``{"outcome": "AGENT"}``.
    sheet
        Worksheet, by name or by position from 0.
    missing
        Marker, or markers, for "did not happen". Their rows are left out without a warning.
        An empty list says that the file has none, so that ``0:00:00`` is midnight.
    skip_rows
        Rows to leave out, numbered from 1 as in an editor and in the messages.
    encoding
        Text encoding, such as ``"cp1251"``.
    separator
        The character between fields; a newline for one value a line.
    decimal
        Decimal mark, ``"."`` or ``","``.
    date_order
        ``"dmy"``, ``"mdy"`` or ``"ymd"``, for dates such as 01/02/2024.
    clock
        ``"h:mm"`` or ``"m:ss"`` for 1:30; ``"h.mm"`` for 8.30; ``"hhmm"`` for 0830; ``"24h"``
        to confirm that 1:30 is at night.
    format
        The spelling of the times, as in `datetime.strptime`.
    number_unit
        Unit of plain numbers, which are then converted to `unit`.
    """

    where: Mapping[str, Any] | None
    sheet: str | int | None
    missing: str | float | Sequence[str | float] | None
    skip_rows: Sequence[int] | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    date_order: str | None
    clock: str | None
    format: str | None
    number_unit: str | None


def check_options(unit: str, options: FileOptions) -> None:
    """Refuse an unknown option or value before the file is opened."""
    if unit not in SECONDS_IN:
        raise unknown("unit", unit, ["ms", "s", "min", "h", "d"])
    for name, value in options.items():
        if name not in FileOptions.__annotations__:
            raise unknown("option", name, FileOptions.__annotations__)
        if value is not None and name in _CHOICES and value not in _CHOICES[name]:
            raise unknown(name, value, map(repr, _CHOICES[name]))
    separator = options.get("separator")
    if separator is not None and (len(separator) != 1 or separator in '"\r'):
        raise InputError(f"separator must be one character, such as ';', not {separator!r}.")
    spelling = options.get("format")
    if spelling is not None and not (isinstance(spelling, str) and "%" in spelling):
        raise InputError(f"format must be like '%d/%m/%Y %H:%M', as in strptime, not {spelling!r}.")
    if spelling and "%I" in spelling and "%p" not in spelling:
        raise InputError("format has %I without %p, but times on a 12-hour clock need AM and PM.")
    if spelling and "%d" in spelling and not re.search("%[mbB]", spelling):
        raise InputError("format has %d without a month. A duration such as 1-02:00:00 needs none.")
    rows = options.get("skip_rows")
    if rows is not None and not (
        hasattr(rows, "__len__") and all(isinstance(row, Integral) and row > 0 for row in rows)
    ):
        raise InputError(f"skip_rows must list row numbers from 1, such as [2, 7], not {rows!r}.")
