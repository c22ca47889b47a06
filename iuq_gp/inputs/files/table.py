"""The wanted columns of a file, without the rows that hold no observation."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np

from ...errors import InputError, IUQWarning, warn
from . import layout
from .cells import Column, Row, StoredNumber, fold, list_rows, tidy
from .decoding import read_bytes, to_utf8
from .delimited import find_separator, split_rows
from .options import FileOptions
from .workbook import is_workbook, read_sheet

_TOTALS = frozenset(
    {"total", "totals", "subtotal", "grandtotal", "sum", "average", "avg", "mean", "median"}
    | {"summe", "gesamt", "mittelwert", "somme", "moyenne", "totale", "totaal", "suma", "promedio"}
    | {"jumlah", "rata-rata", "итого", "всего", "合计", "总计", "合計", "平均", "합계"}
)
# These could also be names or labels, so they count only next to one of the above.
_STATISTICS = frozenset({"min", "max", "minimum", "maximum", "sd", "std", "stdev", "count", "n"})
_FOOTER_ROWS = 10


def read_table(
    path: str | os.PathLike[str], wanted: Sequence[str | int | None], options: FileOptions
) -> list[Column]:
    """The columns `wanted`, each by name, by position or (None) as the only one."""
    source, separator, rows = _open(Path(path).expanduser(), wanted, options)
    if (listed := options.get("skip_rows")) is not None:
        skipped = set(listed)
        rows = (row for row in rows if row[0] not in skipped)
    head = list(islice(rows, layout.HEAD_ROWS))
    names = [name for name in wanted if isinstance(name, str)]
    if names and (index := layout.named_header(head, names)) is not None:
        header, start = head[index][1], index + 1
    else:
        header, start = layout.guess_header(head, source)
    body = head[start:]
    width = max((len(fields) for _, fields in head), default=0)
    if not width:
        raise InputError(f"{source} is empty.")
    positions = [
        layout.only_column(header, body, source)
        if name is None
        else layout.locate(header, name, width, source)
        for name in wanted
    ]
    body = _without_units(body, positions[0], source)
    first = next((fields for _, fields in body if any(map(layout.is_value, fields))), [])
    records = _observations(chain(body, rows), header, first, separator, source)
    numbers, cells = _collect(records, positions)
    if not numbers:
        raise InputError(f"{source} has no rows of data.")
    nearby = [tidy(c) for _, fields in body for c in fields if not isinstance(c, StoredNumber)]
    titles = dict(enumerate(map(tidy, header)))
    return [
        Column(
            source,
            repr(titles.get(position) or position),
            np.array(texts, dtype=object),
            np.array(numbers),
            separator,
            nearby,
        )
        for position, texts in zip(positions, cells, strict=True)
    ]


def _open(
    path: Path, wanted: Sequence[str | int | None], options: FileOptions
) -> tuple[str, str | None, Iterator[Row]]:
    """The file's name for messages, its separator (None for a workbook) and its rows."""
    data, source = read_bytes(path), path.name
    names = [name for name in wanted if isinstance(name, str)]
    if is_workbook(data):
        if options.get("encoding") or options.get("separator"):
            raise InputError(f"{source} is a workbook, which takes no encoding= or separator=.")
        title, rows = read_sheet(data, source, options.get("sheet"), names)
        return f"{source}, sheet {title!r}", None, iter(rows)
    if options.get("sheet") is not None:
        raise InputError(f"{source} is a text file, which has no sheets. Leave sheet= out.")
    data = to_utf8(data, source, options.get("encoding"), names)
    separator = options.get("separator")
    if declared := re.match(rb'"?sep=([\t -~])"?(?=[\r\n])', data, re.IGNORECASE):
        separator, data = separator or declared[1].decode(), data[declared.end() :]
    separator = separator or find_separator(data, source, wanted)
    return source, separator, split_rows(data, source, separator)


def _without_units(body: list[Row], position: int, source: str) -> list[Row]:
    """The rows below the header, less a first one that gives units or descriptions."""
    if not body or any(map(layout.is_value, body[0][1])):
        return body
    number, fields = body[0]
    cell = fields[position].strip() if position < len(fields) else ""
    if any(layout.is_unit(text) and text.strip() != "-" for text in ([cell] if cell else fields)):
        return body[1:]
    if sum(bool(text.strip()) for text in fields) > 1 and not re.search(r"\d", "".join(fields)):
        warn(IUQWarning(f"{source}: skipped row {number}, which has words and no values."))
        return body[1:]
    return body


def _observations(
    rows: Iterable[Row], header: list[str], first: list[str], separator: str | None, source: str
) -> Iterator[Row]:
    """The rows that are not empty, comments, repeats of the header or totals."""
    model = header or first
    filled = [position for position, cell in enumerate(model) if cell.strip()]
    named = filled[-1] + 1 if filled else 0
    empty: list[Row] = []
    latest: list[Row] = []
    totals, short, long = [], [], []
    any_exact = False
    for row in rows:
        number, fields = row
        text = "".join(fields).strip()
        if not text:
            # In a table of one column an empty row above a value is a blank cell.
            if len(filled) == 1:
                empty.append(row)
            continue
        if fields == header or (text[0] in "#`" and _is_comment(fields)):
            continue
        if fields[0].rstrip(": ").lower() in _TOTALS:
            totals.append(number)
            continue
        if len(fields) == len(model):
            any_exact = True
        elif separator is not None:
            extra = len(fields) > len(model) and "".join(fields[named:]).strip()
            if extra or (separator == " " and len(fields) < named):
                raise _ragged(source, number, len(fields), named, separator)
            if len(fields) < named:
                short.append(number)
            elif len(fields) > len(model) and separator == ",":
                long.append(number)
        if empty:
            latest += empty
            empty = []
        latest.append(row)
        if len(latest) > 10 * _FOOTER_ROWS:
            yield from latest[:-_FOOTER_ROWS]
            del latest[:-_FOOTER_ROWS]
    footer = _footer(latest[-_FOOTER_ROWS:], bool(totals))
    yield from (row for row in latest if row[0] not in footer)
    if totals := sorted(totals + footer):
        warn(IUQWarning(f"{source}: skipped the totals or averages in {list_rows(totals)}."))
    # A spare comma that ends every row is harmless; in only some it may be a decimal comma's.
    if uneven := sorted(set(short + long * any_exact) - set(footer)):
        message = f"the number of fields is not {named} in {list_rows(uneven)}"
        warn(IUQWarning(f"{source}: {message}. Check that no value is shifted or cut off."))


def _is_comment(fields: list[str]) -> bool:
    # Not "#12", an identifier, or "#DIV/0!", a formula's failure.
    return bool(re.match(r"```|#+\s+\D|#+\s*$|#[A-Za-z][a-z]", fields[0].strip())) and not any(
        map(layout.is_value, fields[1:])
    )


def _footer(last: list[Row], has_totals: bool) -> list[int]:
    """The row numbers of the totals and statistics that end a table."""
    numbers = []
    for number, fields in reversed(last):
        words = {fold(cell).rstrip(":") for cell in fields}
        if not words & (_TOTALS | _STATISTICS):
            break
        numbers.append(number)
        has_totals = has_totals or bool(words & _TOTALS)
    # A word that all of these rows have is a label in the data.
    return numbers if has_totals and len(numbers) < len(last) else []


def _ragged(source: str, number: int, found: int, expected: int, separator: str) -> InputError:
    return InputError(
        f"{source}, row {number}: {found} fields where the table has {expected}. A value that "
        f"contains {separator!r}, such as a decimal comma, needs quotes. Correct the row, pass "
        f"the right separator=, or leave the row out with skip_rows=[{number}]."
    )


def _collect(rows: Iterable[Row], positions: list[int]) -> tuple[list[int], list[list[str]]]:
    numbers = []
    columns: list[tuple[int, list[str]]] = [(position, []) for position in positions]
    for number, fields in rows:
        numbers.append(number)
        for position, cells in columns:
            cell = fields[position] if position < len(fields) else ""
            cells.append(cell if isinstance(cell, StoredNumber) else tidy(cell))
    return numbers, [cells for _, cells in columns]
