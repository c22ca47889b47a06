"""The types that all readers share: their options, and columns of cells as text.

A column remembers its file and row numbers, so that an error or a warning can point at a cell.
"""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, time, timedelta
from numbers import Integral, Number
from typing import Any, Self, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError, IUQWarning, unknown, warn

HOUR = 3600.0
DAY = 24 * HOUR

SECONDS_IN = {
    name: seconds
    for seconds, names in {
        1e-9: "ns",
        1e-6: "us",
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
    count
        The column with the number of observations that each row stands for.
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
    count: str | int | None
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
    count: object = options.get("count")
    if isinstance(count, bool) or not isinstance(count, str | Integral | None):
        raise InputError(f"count must be one column, by its name or position, not {count!r:.80}.")
    rows = options.get("skip_rows")
    if rows is not None and not (
        hasattr(rows, "__len__") and all(isinstance(row, Integral) and row > 0 for row in rows)
    ):
        raise InputError(f"skip_rows must list row numbers from 1, such as [2, 7], not {rows!r}.")


Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Texts = NDArray[np.object_]
Row = tuple[int, list[str]]
"""A row's number, counted from 1, and its fields."""

NO_VALUE = frozenset({"", "-", "--", "—", "na", "n/a", "#n/a", "nan", "nat", "null", "none"})
UNCALCULATED = "=?"
"""The text of a cell whose formula has no value stored in the workbook."""

_LOOKALIKES = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "′": "'", "”": '"', "٫": "."}
    | dict.fromkeys("\ufeff\u200b\u200e\u200f")
)


class StoredValue(str):
    """The text of a cell that a workbook or DataFrame stores as a number or a time.

    The library wrote this text, so the options ``decimal`` and ``format`` do not apply to it.
    """

    __slots__ = ()


class HoursAndMinutes(StoredValue):
    """A workbook's time that was typed with two fields, which a spreadsheet takes for h:mm."""

    __slots__ = ()


@dataclass(frozen=True)
class Origin:
    """Where cells come from, and how the caller asked for them to be read.

    Attributes
    ----------
    source
        The file, sheet or DataFrame, as messages name it.
    unit, options
        The reader's arguments.
    separator, sample_cells
        A text file's separator, and the text cells of the table's first rows. Both help to tell
        whether 1.234 has a decimal point or a point between thousands.
    """

    source: str
    unit: str
    options: FileOptions
    separator: str | None = None
    sample_cells: Sequence[str] = ()


@dataclass(frozen=True)
class Column:
    """One column's cells as text, with the row number of each.

    `title` is the column's name in the header, or else its position, and is the subject of its
    warnings. `name` is how messages quote it. A column of times may have a column of `dates`.
    """

    origin: Origin
    title: str
    name: str
    position: int
    cells: Texts
    rows: Integers
    dates: "Column | None" = None

    def option(self, name: str) -> Any:
        """The value of one of the reader's `FileOptions`, or None if it was not given."""
        return self.origin.options.get(name)

    def select(self, keep: Mask | Integers) -> Self:
        """A copy of the column with only the rows in `keep`."""
        dates = self.dates and self.dates.select(keep)
        return replace(self, cells=self.cells[keep], rows=self.rows[keep], dates=dates)

    def map_cells(self, function: Callable[[str], Any], dtype: type = bool) -> NDArray[Any]:
        """Apply `function` to every cell, calling it only once for each distinct text."""
        codes, distinct = pd.factorize(self.cells)
        return np.array([function(text) for text in distinct], dtype=dtype)[codes]

    def warn(self, finding: str, *, code: str, remedy: str = "") -> None:
        """Issue a warning about this column. The file and column are put before `finding`."""
        finding = f"{self.origin.source}, column {self.name}: {finding}"
        warn(IUQWarning(finding, code=code, subject=self.title, remedy=remedy))

    def warn_at(self, index: int | np.integer, finding: str, *, code: str, remedy: str) -> None:
        """Issue a warning about one cell. The cell's place and text are put before `finding`."""
        finding = f"{self._describe(index)} {finding}"
        warn(IUQWarning(finding, code=code, subject=self.title, remedy=remedy))

    def error(self, index: int | np.integer, problem: str) -> InputError:
        """The error for one cell. The cell's place and text are put before `problem`."""
        return InputError(f"{self._describe(index)} {problem}")

    def unreadable(self, index: int | np.integer, expected: str) -> InputError:
        """The error for a cell that is not the `expected` kind of value."""
        return self.error(
            index,
            f"is not {expected}. Correct it, pass missing={self.cells[index][:60]!r} if it marks "
            f"a missing value, or leave the row out with skip_rows=[{self.rows[index]}].",
        )

    def check_markers(self, suspect: Mask, *, may_be_real: bool = True) -> None:
        """Refuse `suspect` cells, which seem to mean "did not happen", unless ``missing=[]``.

        If ``missing`` lists other markers, the user has no way to confirm these cells, so those
        that `may_be_real` times get only a warning.
        """
        markers = self.option("missing")
        if not suspect.any() or (pd.api.types.is_list_like(markers) and not len(markers)):
            return
        index = suspect.argmax()
        rows = list_rows(self.rows[suspect])
        finding = f"looks like a marker for an event that did not happen ({rows})"
        if markers is None:
            remedy = (
                f"Pass missing={self.cells[index]!r} to leave such rows out, or missing=[] if it "
                "is a real time."
            )
        else:
            remedy = (
                f"To leave such rows out, list {self.cells[index]!r} in missing=, and name any "
                "separate column of dates in a pair (date, time)."
            )
        if markers is None or not may_be_real:
            raise self.error(index, f"{finding}. {remedy}")
        finding += ", and was taken for a real time."
        self.warn_at(index, finding, code="possible-marker", remedy=remedy)

    def check_calculated(self) -> None:
        """Refuse the column if it has formulas whose values the workbook does not store."""
        if (formulas := self.cells == UNCALCULATED).any():
            raise InputError(
                f"{self.origin.source}: column {self.name} has a formula with no stored value in "
                f"{list_rows(self.rows[formulas])}. Open the workbook in a spreadsheet program, "
                "recalculate it and save it."
            )

    def _describe(self, index: int | np.integer) -> str:
        text = self.cells[index][:60]
        return f"{self.origin.source}, row {self.rows[index]}, column {self.name}: {text!r}"


def cell_text(value: Any) -> str:
    """Convert a workbook's or a DataFrame's cell to the text that a CSV file would hold."""
    if isinstance(value, str):
        return value if isinstance(value, StoredValue) else tidy(value)
    if type(value) in (float, int) and value == value:  # NaN is not equal to itself
        return StoredValue(repr(value).removesuffix(".0"))
    if pd.isna(value) is True:
        return ""
    if isinstance(value, timedelta | np.timedelta64):
        length = pd.Timedelta(value)
        hours, rest = divmod(abs(length), pd.Timedelta(hours=1))
        sign = "-" if length.days < 0 else ""
        return StoredValue(f"{sign}{hours}:{str(rest).partition(':')[2]}")
    if isinstance(value, date | time | np.datetime64 | Number) and not isinstance(value, bool):
        return StoredValue(str(value).removesuffix(".0"))
    return str(value)


def tidy(text: str) -> str:
    """Trim `text`, and replace full-width and typographic characters by plain ones."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
    return text.strip()


def name_key(name: str) -> str:
    """A key for comparing names that ignores case, spaces, underscores and a leading "#"."""
    return re.sub(r"^#(?=.)|[\s_]+", "", tidy(name).casefold())


def list_rows(rows: Sequence[int] | Integers) -> str:
    """Row numbers as a message gives them, such as "rows 2, 7". At most 20 are shown."""
    shown = ", ".join(str(row) for row in rows[:20])
    more = f" and {len(rows) - 20:,} more" if len(rows) > 20 else ""
    return f"row{'s' if len(rows) > 1 else ''} {shown}{more}"
