"""Reading the table in a file or a DataFrame, without the rows that hold no observation."""

import os
import re
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from numbers import Integral
from pathlib import Path

import numpy as np
import pandas as pd

from ..dates import is_date
from ..errors import InputError
from .cells import Column, FileOptions, Origin, Row, StoredValue, cell_text, list_rows, tidy
from .files import Merge, open_rows
from .layout import (
    FOOTER_ROWS,
    HEAD_ROWS,
    find_totals,
    guess_header,
    has_data,
    is_unit,
    is_value,
    locate,
    named_header,
    only_column,
)
from .numbers import BOOLEANS

Source = str | os.PathLike[str] | pd.DataFrame
Name = str | int | None
"""A column's name or position. None stands for the table's only column."""
_Uneven = dict[int, tuple[int, int]]
"""For each row with the wrong number of fields, the number found and the number expected."""


@dataclass(frozen=True)
class Table:
    """A table's `header` and `body`. The body is indexed by row number and column position.

    `head` holds the first rows of the body as text, from which the table's layout is judged.
    """

    origin: Origin
    header: list[str]
    body: pd.DataFrame
    head: Sequence[Row]

    def position(self, name: Name) -> int:
        """The position from 0 of the column that `name` stands for."""
        if name is None:
            return only_column(self.header, self.head, self.origin.source)
        return locate(self.header, name, self.body.shape[1], self.origin.source)

    def title(self, position: int) -> str:
        """The header's name for the column at `position`, which may be empty."""
        return tidy(self.header[position]) if position < len(self.header) else ""

    def column(self, name: Name) -> Column:
        """The column that `name` stands for, with its cells as text."""
        position = self.position(name)
        values = self.body[position]
        if values.dtype.kind == "M":  # far quicker than one Timestamp after another
            values = values.astype(str).astype(object).map(StoredValue).where(values.notna(), "")
        plain = self.origin.separator and "".join(values.to_numpy()).isascii()
        cells = np.array(
            list(map(str.strip if plain else cell_text, values.tolist())), dtype=object
        )
        title = self.title(position) or position
        return Column(
            self.origin, str(title), repr(title), position, cells, values.index.to_numpy()
        )


def read_table(
    path: Source, values: Sequence[Name], others: Sequence[Name], unit: str, options: FileOptions
) -> Table:
    """Read the table that has the columns `values`, which hold observations, and `others`.

    A warning about whole rows has the first column in `values` as its subject.
    """
    uneven: _Uneven = {}
    if isinstance(path, pd.DataFrame | pd.Series):
        origin = Origin("The DataFrame", unit, options)
        table = _from_frame(pd.DataFrame(path), [*values, *others], origin)
    elif isinstance(path, str | os.PathLike):
        opened = open_rows(Path(path).expanduser(), [*values, *others], unit, options)
        table, uneven = _from_rows(*opened, values, others)
    else:
        raise InputError(f"Expected a file's path or a DataFrame, not {type(path).__name__}.")
    origin = table.origin
    if table.body.empty:
        raise InputError(f"{origin.source} has no rows of data.")
    totals = table.body.index[find_totals(table.body, map(table.column, values))]
    if len(totals):
        table.column(values[0]).warn(
            f"the totals or averages in {list_rows(totals.to_numpy())} were skipped.",
            code="totals-skipped",
            remedy="If these rows are observations, change their labels.",
        )
    _check_widths(table, values[0], {row: n for row, n in uneven.items() if row not in totals})
    sample_cells = [
        tidy(c) for _, fields in table.head for c in fields if not isinstance(c, StoredValue)
    ]
    body = table.body.drop(totals) if len(totals) else table.body
    return replace(table, origin=replace(origin, sample_cells=sample_cells), body=body)


def _from_frame(frame: pd.DataFrame, wanted: Sequence[Name], origin: Origin) -> Table:
    """Build the table from a DataFrame, whose index counts as further columns."""
    for position, label in enumerate(list(frame.columns)):
        if isinstance(label, Integral) and label != position and label in wanted:
            raise InputError(f"{label} may be a position or a name. For the name, write '{label}'.")
    for option in ("sheet", "encoding", "separator"):
        if origin.options.get(option) is not None:
            raise InputError(f"A DataFrame takes no {option}=.")
    # The index comes last, so that positions count the frame's own columns.
    index = frame.index.to_frame(index=False).rename(columns={0: "index"})
    index = index.drop(columns=[name for name in index if name in list(frame.columns)])
    body = pd.concat([frame.reset_index(drop=True), index], axis=1)
    header = [" ".join(map(str, n)).strip() if isinstance(n, tuple) else str(n) for n in body]
    body = body.set_axis(range(len(header)), axis=1).set_axis(range(1, len(body) + 1))
    if (skipped := origin.options.get("skip_rows")) is not None:
        body = body.drop(list(skipped), errors="ignore")
    own = body.iloc[:HEAD_ROWS, : frame.shape[1] or None]
    head = [(row[0], list(map(cell_text, row[1:]))) for row in own.itertuples(name=None)]
    return Table(origin, header, body, head)


def _from_rows(
    origin: Origin,
    rows: Iterator[Row],
    merges: list[Merge],
    values: Sequence[Name],
    others: Sequence[Name],
) -> tuple[Table, _Uneven]:
    """Build the table from a file's rows, and note those with the wrong number of fields."""
    if (listed := origin.options.get("skip_rows")) is not None:
        skipped = set(listed)
        rows = (row for row in rows if row[0] not in skipped)
    head = list(islice(rows, HEAD_ROWS))
    names = [name for name in (*values, *others) if isinstance(name, str)]
    if names and (index := named_header(head, names)) is not None:
        header = head[index][1]
        start = index + 1
    else:
        header, start = guess_header(head, origin)
    if not (width := max((len(fields) for _, fields in head), default=0)):
        raise InputError(f"{origin.source} is empty.")
    table = Table(origin, header, pd.DataFrame(columns=range(width)), head[start:])
    used = [table.position(name) for name in (*values, *others)]
    table = replace(table, head=_without_units(table, head[start:], used[0]))
    body, uneven = _collect(table, chain(table.head, rows), used)
    # A row that holds nothing but the lower half of merged cells is gone by now.
    merges = [
        (position, top, bottom)
        for position, top, bottom in merges
        if top in body.index and len(body.loc[top:bottom]) > 1
    ]
    for position, top, bottom in merges:
        body.loc[top:bottom, position] = body.loc[top:bottom, position].iloc[0]
    for column in dict.fromkeys(used[: len(values)]):
        if tops := sorted({top for position, top, _ in merges if position == column}):
            table.column(column).warn(
                f"the merged cells in {list_rows(tops)} count once for each of their rows.",
                code="merged-cells",
                remedy="If each is one observation, unmerge the cells.",
            )
    return replace(table, body=body), uneven


def _without_units(table: Table, body: list[Row], position: int) -> list[Row]:
    """The rows in `body`, without the first if it gives the columns' units or descriptions."""
    if not body or any(map(is_value, body[0][1])):
        return body
    number, fields = body[0]
    cell = fields[position].strip() if position < len(fields) else ""
    if cell.lower() in BOOLEANS:
        return body
    if any(is_unit(text) and text.strip() != "-" for text in ([cell] if cell else fields)):
        return body[1:]
    if sum(bool(text.strip()) for text in fields) > 1 and not re.search(r"\d", "".join(fields)):
        table.column(position).warn(
            f"row {number} has words and no values, and was skipped.",
            code="text-row-skipped",
            remedy=f"If that is right, pass skip_rows=[{number}].",
        )
        return body[1:]
    return body


def _collect(table: Table, rows: Iterable[Row], used: list[int]) -> tuple[pd.DataFrame, _Uneven]:
    """Gather the table's body, without empty rows, comments and repeats of the header.

    The rows with the wrong number of fields are returned too. `used` has the positions of the
    columns that the reader was asked for.
    """
    header = table.header
    separator = table.origin.separator
    width = table.body.shape[1]
    typical_row = header or next((fields for _, fields in table.head if has_data(fields)), [])
    filled = [position for position, cell in enumerate(typical_row) if cell.strip()]
    n_fields = filled[-1] + 1 if filled else 0
    # An unused column of mostly distinct values would fill the memory. Its cells are kept only in
    # the last rows, where they may label a total.
    kept = [p for p in range(width) if p in (0, *used) or not _is_varied(table.head, p)]
    last: deque[tuple[int, list[str]]] = deque(maxlen=FOOTER_ROWS)
    numbers: list[int] = []
    cells: list[str] = []
    ragged: _Uneven = {}
    trailing_commas: _Uneven = {}
    for number, fields in rows:
        text = "".join(fields).strip()
        if fields == header or (text.startswith(("#", "`")) and _is_comment(fields)):
            continue
        if not text and len(filled) != 1:  # in a table of one column, that is a blank cell
            continue
        if text and separator and len(fields) != len(typical_row):
            longer = len(fields) > len(typical_row)
            if len(fields) < n_fields or (longer and "".join(fields[n_fields:]).strip()):
                ragged[number] = len(fields), n_fields
            elif longer and separator == ",":
                trailing_commas[number] = n_fields, n_fields
        if len(fields) != width:
            fields = (fields + [""] * width)[:width]
        if text:
            last.append((len(numbers), fields))
        numbers.append(number)
        picked = map(fields.__getitem__, kept)
        cells += map(sys.intern, picked) if separator else picked
    grid = np.full((len(numbers), width), np.array("…", dtype=object))
    grid[:, kept] = np.array(cells, dtype=object).reshape(-1, len(kept))
    for index, fields in last:
        grid[index] = np.array(fields, dtype=object)
    end = last[-1][0] + 1 if last else 0
    # A comma at the end of every row is harmless. In only some rows, a decimal comma may have
    # shifted the fields.
    uneven = ragged | (trailing_commas if len(trailing_commas) + len(ragged) < end else {})
    return pd.DataFrame(grid[:end], index=numbers[:end], dtype=object, copy=False), uneven


def _is_varied(head: Sequence[Row], position: int) -> bool:
    """Whether a column's first rows hold mostly distinct values that are not dates."""
    cells = {fields[position] for _, fields in head if position < len(fields)}
    return len(cells) > HEAD_ROWS / 2 and sum(map(is_date, cells)) < len(cells) / 2


def _is_comment(fields: list[str]) -> bool:
    # Not "#12", an identifier, or "#DIV/0!", a formula's failure.
    begins = re.match(r"```|#+\s+\D|#+\s*$|#[A-Za-z][a-z]", fields[0].strip())
    return bool(begins) and not any(map(is_value, fields[1:]))


def _check_widths(table: Table, column: Name, uneven: _Uneven) -> None:
    """Refuse rows with more fields than the header, and warn of the other uneven rows."""
    origin = table.origin
    for row, (found, expected) in uneven.items():
        if found > expected or (found < expected and origin.separator == " "):
            raise InputError(
                f"{origin.source}, row {row}: {found} fields where the table has {expected}. A "
                f"value that contains {origin.separator!r}, such as a decimal comma, needs quotes. "
                "Correct the row, pass the right separator=, or leave the row out with "
                f"skip_rows=[{row}]."
            )
    if uneven:
        table.column(column).warn(
            f"the number of fields is not {expected} in {list_rows(sorted(uneven))}.",
            code="uneven-rows",
            remedy="Check that no value is shifted or cut off.",
        )
