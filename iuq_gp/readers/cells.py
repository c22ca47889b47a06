"""Cells of text that remember where they came from, so that a message can point at one."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date, time, timedelta
from numbers import Number
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError, IUQWarning, warn
from .options import FileOptions

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Texts = NDArray[np.object_]
Row = tuple[int, list[str]]
"""A row's number, counted from 1, and its fields."""

NO_VALUE = frozenset({"", "-", "--", "—", "na", "n/a", "#n/a", "nan", "nat", "null", "none"})
UNCALCULATED = "=?"
"""Stands for a formula whose value the workbook does not hold."""

_LOOKALIKES = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "′": "'", "”": '"', "٫": "."}
    | dict.fromkeys("\ufeff\u200b\u200e\u200f")
)


class Stored(str):
    """A number or time that was not typed as text, so that no decimal mark or format applies."""

    __slots__ = ()


@dataclass(frozen=True)
class Origin:
    """The file or frame that cells come from, and the options and `unit` of the call.

    `separator` and `nearby`, a sample of all typed cells, are evidence on the decimal mark.
    """

    source: str
    unit: str
    options: FileOptions
    separator: str | None = None
    nearby: Sequence[str] = ()

    def warn(self, doubt: str) -> None:
        """Warn of something in the table."""
        warn(IUQWarning(f"{self.source}: {doubt}"))


@dataclass(frozen=True)
class Column:
    """One column's cells and their row numbers, with the column of their `dates` if any."""

    origin: Origin
    name: str
    position: int
    cells: Texts
    rows: Integers
    dates: "Column | None" = None

    def option(self, name: str) -> Any:
        """One of the call's `FileOptions`, or None."""
        return self.origin.options.get(name)

    def select(self, keep: Mask | Integers) -> Self:
        """The column with only the rows in `keep`."""
        dates = self.dates and self.dates.select(keep)
        return replace(self, cells=self.cells[keep], rows=self.rows[keep], dates=dates)

    def each(self, function: Callable[[str], Any], dtype: type = bool) -> NDArray[Any]:
        """`function` of every cell, called once for each distinct one."""
        codes, distinct = pd.factorize(self.cells)
        return np.array([function(text) for text in distinct], dtype=dtype)[codes]

    def describe(self, index: int | np.integer) -> str:
        """The file, row, column and text of one cell."""
        text = self.cells[index][:60]
        return f"{self.origin.source}, row {self.rows[index]}, column {self.name}: {text!r}"

    def error(self, index: int | np.integer, problem: str) -> InputError:
        """The error for one cell; `problem` continues a sentence that starts with its text."""
        return InputError(f"{self.describe(index)} {problem}")

    def warn(self, index: int | np.integer, doubt: str) -> None:
        """Warn of one cell, in the same form."""
        warn(IUQWarning(f"{self.describe(index)} {doubt}"))

    def unreadable(self, index: int | np.integer, expected: str) -> InputError:
        """The error for a cell that is not the `expected` kind of value."""
        return self.error(
            index,
            f"is not {expected}. Correct it, pass missing={self.cells[index][:60]!r} if it marks "
            f"a missing value, or leave the row out with skip_rows=[{self.rows[index]}].",
        )


def spell(value: Any) -> str:
    """A cell of a workbook or a DataFrame, as a text file would have it."""
    if isinstance(value, str):
        return value if isinstance(value, Stored) else tidy(value)
    if type(value) in (float, int) and value == value:
        return Stored(repr(value).removesuffix(".0"))
    if pd.isna(value) is True:
        return ""
    if isinstance(value, timedelta | np.timedelta64):
        length = pd.Timedelta(value)
        hours, rest = divmod(abs(length), pd.Timedelta(hours=1))
        return Stored(f"{'-' * (length.days < 0)}{hours}:{str(rest).partition(':')[2]}")
    if isinstance(value, date | time | np.datetime64 | Number) and not isinstance(value, bool):
        return Stored(str(value).removesuffix(".0"))
    return str(value)


def tidy(text: str) -> str:
    """Trim `text`, and replace full-width and typographic characters by their plain twins."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
    return text.strip()


def fold(name: str) -> str:
    """A name without its case, spaces, underscores or leading comment sign."""
    return re.sub(r"^#(?=.)|[\s_]+", "", tidy(name).casefold())


def list_rows(rows: Sequence[int] | Integers) -> str:
    """Row numbers for a message, cut short when there are many."""
    shown = ", ".join(str(row) for row in rows[:20])
    more = f" and {len(rows) - 20:,} more" if len(rows) > 20 else ""
    return f"row{'s' if len(rows) > 1 else ''} {shown}{more}"
