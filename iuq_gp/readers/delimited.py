"""Rows of a text file, and the separator between their fields."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

from ..errors import InputError
from .cells import Row, tidy
from .layout import HEAD_ROWS, is_value, named_header
from .numbers import is_number

ONE_A_LINE = "\n"
# A comma comes late because it also turns up in text and as a decimal mark.
_SEPARATORS = ("\t", ";", "|", ",")


def split_rows(data: bytes, source: str, separator: str) -> Iterator[Row]:
    """The rows of UTF-8 `data`, each numbered by the line on which it starts.

    pandas' reader would lose the line numbers, and pad or shift rows of the wrong length.
    """
    reader = csv.reader(
        io.TextIOWrapper(io.BytesIO(data), encoding="utf-8"),
        delimiter="\0" if separator == ONE_A_LINE else separator,
        skipinitialspace=True,
    )
    number = 1
    try:
        for fields in reader:
            if reader.line_num > number and _swallows_rows(fields, separator):
                raise csv.Error
            yield number, fields
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{source}, row {number}: a quotation mark is not closed, or a field is very long. "
            "Correct the row, or pass the right separator=."
        ) from None


def _swallows_rows(fields: list[str], separator: str) -> bool:
    """Whether the later lines of a quoted field look like rows of data."""
    for field in fields:
        for line in field.split("\n")[1:]:
            parts = line.split(separator)
            if len(parts) >= max(2, len(fields)) and any(map(is_value, parts)):
                return True
    return False


def find_separator(data: bytes, source: str, wanted: Sequence[str | int | None]) -> str:
    """The separator that puts the `wanted` names in a header, or else splits the rows evenly."""
    heads = {each: _head(data, source, each) for each in (ONE_A_LINE, *_SEPARATORS, " ")}
    if names := [name for name in wanted if isinstance(name, str)]:
        widths = {
            separator: len(heads[separator][index][1])
            for separator in (ONE_A_LINE, *_SEPARATORS)
            if (index := named_header(heads[separator], names)) is not None
        }
        if widths:
            return max(widths, key=widths.__getitem__)
    lines = [(number, tidy(fields[0])) for number, fields in heads[ONE_A_LINE] if fields]
    if list(wanted) == [None] and _is_one_value_a_line(lines, source):
        return ONE_A_LINE
    scores = {separator: _evenness(heads[separator]) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best] >= 0.5:
        return best
    spaced = _evenness(heads[" "]) > 0.5 and not any(is_value(line) for _, line in lines[-3:])
    return " " if spaced or (names and _names_fill_row(heads[" "], names)) else ONE_A_LINE


def _head(data: bytes, source: str, separator: str) -> list[Row]:
    rows: list[Row] = []
    # A wrong separator can unbalance quotes. A true fault comes up again in the full pass.
    with suppress(InputError):
        rows.extend(islice(split_rows(data, source, separator), HEAD_ROWS))
    return rows


def _names_fill_row(head: list[Row], names: Sequence[str]) -> bool:
    index = named_header(head, names)
    if index is None:
        return False
    return len({sum(map(bool, fields)) for _, fields in head[index:] if any(fields)}) == 1


def _evenness(head: list[Row]) -> float:
    """The share of rows with digits that have the commonest number of fields above one."""
    widths = [len(fields) for _, fields in head if re.search(r"\d", "".join(fields))]
    counts = Counter(width for width in widths if width > 1)
    return max(counts.values()) / len(widths) if counts else 0.0


def _is_one_value_a_line(lines: list[tuple[int, str]], source: str) -> bool:
    """Tell commas and spaces inside a number from those between two columns of whole numbers."""
    values = [(number, line) for number, line in lines if re.match(r"[-+]?\d", line)]
    single = r"\d+:\d\d:\d\d,\d+|[\d,]+ ?[a-z]+|-?\d+ days?, [\d:.]+"
    if not values or not all(is_number(line) or re.fullmatch(single, line) for _, line in values):
        return False
    header = next((line for number, line in reversed(lines) if number < values[0][0] and line), "")
    commas = all("," in line for _, line in values)
    # "Time, s" is one name and "id,time" two.
    if re.search(r",\S", header) or (commas and "," in header):
        return False
    first = [line.partition(",")[0] for _, line in values]
    counts = len(first) > 3 and any(
        first == [str(i + n) for n in range(len(first))] for i in (0, 1)
    )
    spaced = all(re.fullmatch(r"\d+ \d+", line) for _, line in values)
    if (commas and counts) or (spaced and len(header.split()) != 1):
        raise InputError(
            f"{source}, row {values[0][0]}: {values[0][1]!r} may be one number or two. Pass "
            f"separator='\\n' for one, or column=1, separator={',' if commas else ' '!r} for two."
        )
    return True
