"""Selecting the columns that a reader was asked for, and the rows that count.

A row counts if it meets the conditions in ``where``, and has neither a blank nor a ``missing``
marker in those columns. Every reader starts with `select_cells`.
"""

import operator
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import time
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, unknown
from .cells import (
    DAY,
    NO_VALUE,
    Column,
    FileOptions,
    Floats,
    Integers,
    Mask,
    cell_text,
    check_options,
    list_rows,
)
from .chronology import check_12_hour_clock
from .date_columns import with_am_pm
from .labels import filled_down, label_keys
from .numbers import holds_numbers, parse_numbers
from .table import Source, Table, read_table
from .times import apply_format, parse_times, split_time

Columns = str | int | Sequence[str | int] | None
"""A column's name or position, or several: a date and a time, or the parts of a label."""

_BOUNDS = {
    "above": operator.gt,
    "at_least": operator.ge,
    "below": operator.lt,
    "at_most": operator.le,
}
_TESTS = ("is", "not", "between", *_BOUNDS)


@dataclass(frozen=True)
class Selection:
    """A table's columns of `values` and of `labels`, in the rows that count.

    `kept` has the indices of those rows in the table, so that other columns can be aligned.
    """

    table: Table
    values: list[Column]
    labels: list[Column]
    kept: Integers

    def column(self, name: str) -> Column:
        """Another column of the table, in the rows that count."""
        return self.table.column(name).select(self.kept)

    def matches(self, where: Mapping[str, Any]) -> Mask:
        """Which of the rows that count meet the conditions in `where`."""
        return _matching_rows(self.table, where)[self.kept]


def select_cells(
    path: Source,
    wanted: Sequence[Columns],
    by: Columns,
    unit: str,
    options: FileOptions,
    *,
    also: Sequence[str] = (),
    start_and_end: bool = False,
) -> Selection:
    """Read the `wanted` columns of values and the columns of labels `by`, in the rows that count.

    `also` names further columns that the caller will take from the selection. `start_and_end` says
    that the two wanted columns are the starts and ends of durations.
    """
    check_options(unit, options)
    pairs = [_names(one) or [None] for one in wanted]
    label_names = _names(by)
    for one, pair in zip(wanted, pairs, strict=True):
        if len(pair) > 2 or (pair == [None] and one is not None):
            raise InputError(f"Give one column, or a pair of columns (date, time); got {one!r}.")
    where = {} if (given := options.get("where")) is None else given
    date_names = [pair[0] for pair in pairs if len(pair) == 2]
    others = [*date_names, *label_names, *also, *condition_columns(where)]
    table = read_table(path, [pair[-1] for pair in pairs], others, unit, options)

    values = [with_am_pm(table, table.column(pair[-1])) for pair in pairs]
    for index, pair in enumerate(pairs):
        if len(pair) == 2:
            dates = filled_down(table.column(pair[0]), only_dates=True)
            values[index] = replace(values[index], dates=dates)
    labels = [filled_down(table.column(name)) for name in label_names]

    kept = np.flatnonzero(_matching_rows(table, where))
    if not len(kept):
        raise InputError(f"{table.origin.source} has no row that meets all of where={where!r}.")
    kept = kept[_complete_rows(_in_rows(values, kept), _in_rows(labels, kept), start_and_end)]
    values = [apply_format(column, options.get("format")) for column in _in_rows(values, kept)]
    return Selection(table, values, _in_rows(labels, kept), kept)


def _in_rows(columns: Sequence[Column], kept: Integers) -> list[Column]:
    return [column.select(kept) for column in columns]


def condition_columns(where: Any) -> list[str]:
    """Check the conditions in `where`, and return the names of the columns that they test."""
    return [name for name, _, _ in _conditions(where)]


def _conditions(where: Any) -> Iterator[tuple[str, str, Any]]:
    """Check `where`, and yield each condition's column, test and operands, also under ``any``."""
    if not isinstance(where, Mapping):
        raise InputError(f"where must map columns to conditions, such as a value; got {where!r}.")
    for name, condition in where.items():
        if _is_any_of(name, condition):
            for branch in condition:
                yield from _conditions(branch)
            continue
        tests = condition if isinstance(condition, Mapping) and condition else {"is": condition}
        for test, operand in tests.items():
            if test not in _TESTS:
                raise unknown(f"test of {name!r} in where,", test, _TESTS)
            listed = list(operand) if pd.api.types.is_list_like(operand) else [operand]
            if test == "between":
                listed = [_time_of_day(edge) for edge in listed]
                fits = len(set(listed)) == len(listed) == 2 and None not in listed
                expected = "two different times of day"
            elif test in _BOUNDS:
                fits = isinstance(operand, Real)
                expected = "a number"
            else:
                fits = bool(listed) and all(map(pd.api.types.is_scalar, listed))
                expected = "a value or a list of values"
            if not fits:
                raise InputError(f"In where, {test!r} for {name!r} needs {expected}: {operand!r}.")
            yield name, test, listed


def _matching_rows(table: Table, where: Mapping[str, Any]) -> Mask:
    """Mark the rows that meet every condition in `where`, and at least one of those in ``any``."""
    keep = np.ones(len(table.body), dtype=bool)
    for name, condition in where.items():
        if _is_any_of(name, condition):
            keep &= np.any([_matching_rows(table, one) for one in condition], axis=0)
            continue
        column = with_am_pm(table, filled_down(table.column(name), only_dates=True))
        for _, test, operands in _conditions({name: condition}):
            if test in ("is", "not"):
                keep &= _equals(column, operands) == (test == "is")
            elif test == "between":
                start, end = operands
                since = (_comparable_values(column, on_clock=True) - start) % DAY
                keep &= since < ((end - start) % DAY or DAY)
            else:
                keep &= _BOUNDS[test](_comparable_values(column, on_clock=False), operands[0])
    return keep


def excluded_times(where: Mapping[str, Any]) -> list[float]:
    """The middle of each part of the day that the ``between`` windows leave out, in seconds."""
    windows = [operands for _, test, operands in _conditions(where) if test == "between"]
    return [
        end + min((start - end) % DAY for start, _ in windows) / 2
        for _, end in windows
        if not any((end - a) % DAY < ((b - a) % DAY or DAY) for a, b in windows)
    ]


def _is_any_of(name: str, condition: Any) -> bool:
    """Whether an entry of ``where`` lists alternatives, and is not about a column named "any"."""
    is_list = name == "any" and isinstance(condition, list | tuple)
    return is_list and any(isinstance(branch, Mapping) for branch in condition)


def _time_of_day(edge: Any) -> float | None:
    """The seconds since midnight at one edge of a window, or None if it is not a time of day."""
    parts = split_time(str(edge).lower()) if isinstance(edge, str | time) else None
    return parts.seconds if parts and not parts.date and 0 <= parts.seconds <= DAY else None


def _equals(column: Column, values: Sequence[Any]) -> Mask:
    """Mark the cells that equal one of the `values`. A value that never occurs is an error."""
    column.check_calculated()
    codes, seen = pd.factorize(column.cells)
    keys = label_keys([*seen, *map(cell_text, values)])
    found, wanted = keys[: len(seen)], keys[len(seen) :]
    for value, key in zip(values, wanted, strict=True):
        if key not in found:
            error = unknown("value", cell_text(value), [text for text in seen[:30] if text])
            raise InputError(f"{column.origin.source}, column {column.name}: {error}")
    return np.array([key in wanted for key in found])[codes]


def _comparable_values(column: Column, *, on_clock: bool) -> Floats:
    """The column's seconds since midnight if `on_clock`, and otherwise its amounts in the unit.

    A missing cell gives NaN, which fails every comparison.
    """
    present = ~np.logical_or(*_find_missing(column))
    values = np.full(len(present), np.nan)
    column = column.select(present)
    if present.any() and on_clock:
        with suppress(InputError):  # the format may be another column's, or a pair's
            column = apply_format(column, column.option("format"))
        values[present] = seconds = parse_times(column, events=True).seconds
        check_12_hour_clock(column, seconds, [np.arange(len(seconds))])
    elif present.any():
        # `clock` and `number_unit` describe the observations, and these are other numbers.
        plain = holds_numbers(column)
        values[present] = (
            parse_numbers(column) if plain else parse_times(column, events=False).in_unit()
        )
    return values


def _names(columns: Any) -> list[Any]:
    """The names or positions in an argument that gives no column, one or several."""
    names = [] if columns is None else [columns]
    if isinstance(columns, Iterable) and not isinstance(columns, str):
        names = list(columns)
    if not all(isinstance(name, str | Integral) for name in names):
        raise InputError(f"A column is a name or a position from 0; got {columns!r:.80}.")
    return names


def _complete_rows(values: list[Column], labels: list[Column], start_and_end: bool) -> Mask:
    """Mark the rows without a ``missing`` marker or a blank, and warn of those with a blank."""
    values = [*values, *(column.dates for column in values if column.dates)]
    markers, blanks = zip(*map(_find_missing, values), strict=True)
    marked = np.logical_or.reduce(markers)
    by_name = {column.name: (column, blank) for column, blank in zip(values, blanks, strict=True)}
    for column in labels:
        column.check_calculated()
        # Only an empty label is blank, since "NA" or "none" can be a real one.
        by_name.setdefault(column.name, (column, column.cells == ""))
    keep: Mask = ~np.logical_or.reduce([marked, *(blank for _, blank in by_name.values())])
    if not keep.any():
        source = values[0].origin.source
        raise InputError(f"{source} has no row with a value in column {' and '.join(by_name)}.")
    unfinished = start_and_end and (blanks[1] & ~blanks[0] & ~marked).any()
    for column, blank in by_name.values():
        if not len(skipped := column.rows[blank & ~marked]):
            continue
        finding = f"the cell is blank in {list_rows(skipped)}, and such rows were skipped."
        if unfinished and column.name == values[1].name:
            column.warn(
                f"{finding} If they had not ended yet, the durations that are left are too short.",
                code="blank-end-times",
                remedy="Give them the time at which they were last seen as an end, and mark them "
                "as censored.",
            )
        else:
            remedy = "If that is expected, use where= to keep only the other rows."
            column.warn(finding, code="blank-cells", remedy=remedy)
    return keep


def _find_missing(column: Column) -> tuple[Mask, Mask]:
    """Mark the cells that hold one of the ``missing`` markers, and those that are blank."""
    column.check_calculated()
    blank = np.array([cell.lower() in NO_VALUE for cell in column.cells], dtype=bool)
    given = column.option("missing")
    if given is None:
        return np.zeros_like(blank), blank
    listed = given if pd.api.types.is_list_like(given) else [given]
    markers = {_marker_key(cell_text(marker)) for marker in listed}
    if not markers:
        return np.zeros_like(blank), blank
    return column.map_cells(lambda text: _marker_key(text) in markers), blank


def _marker_key(text: str) -> str | float:
    """A key under which 0:00 and 00:00:00, or -99 and -99.0, are the same marker."""
    if ":" in text:
        with_seconds = f"{text}:00" if text.count(":") == 1 else text
        return re.sub(r"^0(?=\d:)", "", with_seconds)
    try:
        return text.lower() if text.isalpha() else float(text.replace(",", "."))
    except ValueError:
        return text.lower()
