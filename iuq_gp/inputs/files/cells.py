"""Cells of text that remember where they came from, so that a message can point at one."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Texts = NDArray[np.object_]
Row = tuple[int, list[str]]
"""A row's number, counted from 1, and its fields."""

NO_VALUE = frozenset({"", "-", "--", "—", "na", "n/a", "#n/a", "nan", "nat", "null", "none"})

_LOOKALIKES = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "′": "'", "”": '"', "٫": "."}
    | dict.fromkeys("\ufeff\u200b\u200e\u200f")
)


class StoredNumber(str):
    """A number that a workbook stores as one: its point is certainly a decimal mark."""

    __slots__ = ()


@dataclass(frozen=True)
class Column:
    """One column's cells, and the row number of each.

    `separator` and `nearby`, a sample of the whole table's cells, are evidence on the file's
    decimal mark when the column itself has none.
    """

    source: str
    name: str
    cells: Texts
    rows: Integers
    separator: str | None
    nearby: Sequence[str]

    def select(self, keep: Mask | Integers) -> Self:
        """The column with only the rows in `keep`."""
        return replace(self, cells=self.cells[keep], rows=self.rows[keep])

    def describe(self, index: int | np.integer) -> str:
        """The file, row, column and text of one cell."""
        text = self.cells[index][:60]
        return f"{self.source}, row {self.rows[index]}, column {self.name}: {text!r}"

    def error(self, index: int | np.integer, problem: str) -> InputError:
        """The error for one cell; `problem` continues a sentence that starts with its text."""
        return InputError(f"{self.describe(index)} {problem}")

    def unreadable(self, index: int | np.integer, expected: str) -> InputError:
        """The error for a cell that is not the `expected` kind of value."""
        return self.error(
            index,
            f"is not {expected}. Correct it, pass missing={self.cells[index][:60]!r} if it marks "
            f"a missing value, or leave the row out with skip_rows=[{self.rows[index]}].",
        )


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
