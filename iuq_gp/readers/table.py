"""The table in a file or a DataFrame, without the rows that hold no observation."""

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

from ..errors import InputError
from . import layout
from .cells import Column, Origin, Row, Stored, list_rows, spell, tidy
from .dates import is_date
from .decoding import read_bytes, to_utf8
from .delimited import find_separator, split_rows
from .options import FileOptions
from .totals import FOOTER_ROWS, find_totals
from .workbook import Merge, is_workbook, read_sheet

Source = str | os.PathLike[str] | pd.DataFrame
Name = str | int | None
"""A column by name, by position, or (None) as the only one."""
_Uneven = dict[int, tuple[int, int]]
"""The numbers of fields found and expected, by row."""


@dataclass(frozen=True)
class Table:
    """A header and a `body`, whose columns are positions and whose index is row numbers."""

    origin: Origin
    header: list[str]
    body: pd.DataFrame
    head: Sequence[Row]

    def position(self, name: Name) -> int:
        """Where a column is."""
        if name is None:
            return layout.only_column(self.header, self.head, self.origin.source)
        return layout.locate(self.header, name, self.body.shape[1], self.origin.source)

    def title(self, position: int) -> str:
        """A column's name, which may be empty."""
        return tidy(self.header[position]) if position < len(self.header) else ""

    def column(self, name: Name) -> Column:
        """A column as text."""
        values = self.body[position := self.position(name)]
        if values.dtype.kind == "M":  # far quicker than one Timestamp after another
            values = values.astype(str).astype(object).map(Stored).where(values.notna(), "")
        plain = self.origin.separator and "".join(values.to_numpy()).isascii()
        cells = np.array(list(map(str.strip if plain else spell, values.tolist())), dtype=object)
        title = repr(self.title(position) or position)
        return Column(self.origin, title, position, cells, values.index.to_numpy())


def read_table(
    path: Source, values: Sequence[Name], others: Sequence[Name], unit: str, options: FileOptions
) -> Table:
    """The table that has the columns `values`, which hold observations, and `others`."""
    uneven: _Uneven = {}
    if isinstance(path, pd.DataFrame | pd.Series):
        origin = Origin("The DataFrame", unit, options)
        table = _from_frame(pd.DataFrame(path), [*values, *others], origin)
    elif isinstance(path, str | os.PathLike):
        opened = _open(Path(path).expanduser(), [*values, *others], unit, options)
        table, uneven = _from_rows(*opened, values, others)
    else:
        raise InputError(f"Expected a file's path or a DataFrame, not {type(path).__name__}.")
    origin = table.origin
    if table.body.empty:
        raise InputError(f"{origin.source} has no rows of data.")
    totals = table.body.index[find_totals(table.body, map(table.column, values))]
    if len(totals):
        origin.warn(f"skipped the totals or averages in {list_rows(totals.to_numpy())}.")
    _check_widths(origin, {row: n for row, n in uneven.items() if row not in totals})
    nearby = [tidy(c) for _, fields in table.head for c in fields if not isinstance(c, Stored)]
    body = table.body.drop(totals) if len(totals) else table.body
    return replace(table, origin=replace(origin, nearby=nearby), body=body)


def _from_frame(frame: pd.DataFrame, wanted: Sequence[Name], origin: Origin) -> Table:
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
    own = body.iloc[: layout.HEAD_ROWS, : frame.shape[1] or None]
    head = [(row[0], list(map(spell, row[1:]))) for row in own.itertuples(name=None)]
    return Table(origin, header, body, head)


def _open(
    path: Path, wanted: Sequence[Name], unit: str, options: FileOptions
) -> tuple[Origin, Iterator[Row], list[Merge]]:
    data, source = read_bytes(path), path.name
    names = [name for name in wanted if isinstance(name, str)]
    if is_workbook(data):
        if options.get("encoding") or options.get("separator"):
            raise InputError(f"{source} is a workbook, which takes no encoding= or separator=.")
        title, rows, merges = read_sheet(data, source, options.get("sheet"), names)
        return Origin(f"{source}, sheet {title!r}", unit, options), iter(rows), merges
    if options.get("sheet") is not None:
        raise InputError(f"{source} is a text file, which has no sheets. Leave sheet= out.")
    data = to_utf8(data, source, options.get("encoding"), names)
    separator = options.get("separator")
    if declared := re.match(rb'"?sep=([\t -~])"?(?=[\r\n])', data, re.IGNORECASE):
        separator, data = separator or declared[1].decode(), data[declared.end() :]
    separator = separator or find_separator(data, source, wanted)
    return Origin(source, unit, options, separator), split_rows(data, source, separator), []


def _from_rows(
    origin: Origin,
    rows: Iterator[Row],
    merges: list[Merge],
    values: Sequence[Name],
    others: Sequence[Name],
) -> tuple[Table, _Uneven]:
    if (listed := origin.options.get("skip_rows")) is not None:
        skipped = set(listed)
        rows = (row for row in rows if row[0] not in skipped)
    head = list(islice(rows, layout.HEAD_ROWS))
    names = [name for name in (*values, *others) if isinstance(name, str)]
    if names and (index := layout.named_header(head, names)) is not None:
        header, start = head[index][1], index + 1
    else:
        header, start = layout.guess_header(head, origin)
    if not (width := max((len(fields) for _, fields in head), default=0)):
        raise InputError(f"{origin.source} is empty.")
    table = Table(origin, header, pd.DataFrame(columns=range(width)), head[start:])
    used = [table.position(name) for name in (*values, *others)]
    table = replace(table, head=_without_units(head[start:], used[0], origin))
    body, uneven = _collect(table, chain(table.head, rows), used)
    # A row that holds nothing but the lower half of merged cells is gone by now.
    merges = [(p, t, b) for p, t, b in merges if t in body.index and len(body.loc[t:b]) > 1]
    for position, top, bottom in merges:
        body.loc[top:bottom, position] = body.loc[top:bottom, position].iloc[0]
    if tops := sorted({top for position, top, _ in merges if position in used[: len(values)]}):
        origin.warn(f"the merged cells in {list_rows(tops)} count once for each of their rows.")
    return replace(table, body=body), uneven


def _without_units(body: list[Row], position: int, origin: Origin) -> list[Row]:
    """The rows below the header, less a first one that gives units or descriptions."""
    if not body or any(map(layout.is_value, body[0][1])):
        return body
    number, fields = body[0]
    cell = fields[position].strip() if position < len(fields) else ""
    if any(layout.is_unit(text) and text.strip() != "-" for text in ([cell] if cell else fields)):
        return body[1:]
    if sum(bool(text.strip()) for text in fields) > 1 and not re.search(r"\d", "".join(fields)):
        origin.warn(f"skipped row {number}, which has words and no values.")
        return body[1:]
    return body


def _collect(table: Table, rows: Iterable[Row], used: list[int]) -> tuple[pd.DataFrame, _Uneven]:
    """The rows that are not empty, comments or repeats of the header, and the uneven ones."""
    header, separator, width = table.header, table.origin.separator, table.body.shape[1]
    model = header or next((f for _, f in table.head if any(map(layout.is_value, f))), [])
    filled = [position for position, cell in enumerate(model) if cell.strip()]
    named = filled[-1] + 1 if filled else 0
    # Unused columns of ever new values would fill the memory. Only the last rows keep theirs.
    kept = [p for p in range(width) if p in (0, *used) or not _is_varied(table.head, p)]
    last: deque[tuple[int, list[str]]] = deque(maxlen=FOOTER_ROWS)
    numbers: list[int] = []
    cells: list[str] = []
    ragged, spare = {}, {}
    for number, fields in rows:
        text = "".join(fields).strip()
        if fields == header or (text.startswith(("#", "`")) and _is_comment(fields)):
            continue
        if not text and len(filled) != 1:  # in a table of one column, that is a blank cell
            continue
        if text and separator and len(fields) != len(model):
            longer = len(fields) > len(model)
            if len(fields) < named or (longer and "".join(fields[named:]).strip()):
                ragged[number] = len(fields), named
            elif longer and separator == ",":
                spare[number] = named, named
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
    # A spare comma that ends every row is harmless; in only some it may be a decimal comma's.
    uneven = ragged | (spare if len(spare) + len(ragged) < end else {})
    return pd.DataFrame(grid[:end], index=numbers[:end], dtype=object, copy=False), uneven


def _is_varied(head: Sequence[Row], position: int) -> bool:
    cells = {fields[position] for _, fields in head if position < len(fields)}
    return len(cells) > layout.HEAD_ROWS / 2 and sum(map(is_date, cells)) < len(cells) / 2


def _is_comment(fields: list[str]) -> bool:
    # Not "#12", an identifier, or "#DIV/0!", a formula's failure.
    begins = re.match(r"```|#+\s+\D|#+\s*$|#[A-Za-z][a-z]", fields[0].strip())
    return bool(begins) and not any(map(layout.is_value, fields[1:]))


def _check_widths(origin: Origin, uneven: _Uneven) -> None:
    """Refuse rows with more fields than the header, and warn of other uneven ones."""
    for row, (found, expected) in uneven.items():
        if found > expected or (found < expected and origin.separator == " "):
            raise InputError(
                f"{origin.source}, row {row}: {found} fields where the table has {expected}. A "
                f"value that contains {origin.separator!r}, such as a decimal comma, needs quotes. "
                "Correct the row, pass the right separator=, or leave the row out with "
                f"skip_rows=[{row}]."
            )
    if uneven:
        message = f"the number of fields is not {expected} in {list_rows(sorted(uneven))}"
        origin.warn(f"{message}. Check that no value is shifted or cut off.")
