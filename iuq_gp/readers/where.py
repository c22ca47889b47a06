"""The option `where`: conditions on the rows to keep."""

import operator
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import time
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, unknown
from .cells import Column, Floats, Mask, spell
from .date_columns import with_halves
from .formats import apply_format
from .labels import filled_down, label_keys
from .missing import check_calculated, find_missing
from .numbers import holds_numbers, parse_numbers
from .options import DAY
from .order import check_dial
from .spellings import split_time
from .table import Table
from .times import parse

_BOUNDS = {
    "above": operator.gt,
    "at_least": operator.ge,
    "below": operator.lt,
    "at_most": operator.le,
}
_TESTS = ("is", "not", "between", *_BOUNDS)


def conditions(where: Any) -> Iterator[tuple[str, str, Any]]:
    """Each column, test and checked operand in `where`, those under ``any`` included."""
    if not isinstance(where, Mapping):
        raise InputError(f"where must map columns to conditions, such as a value; got {where!r}.")
    for name, condition in where.items():
        if _is_choice(name, condition):
            for branch in condition:
                yield from conditions(branch)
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
                fits, expected = isinstance(operand, Real), "a number"
            else:
                fits = bool(listed) and all(map(pd.api.types.is_scalar, listed))
                expected = "a value or a list of values"
            if not fits:
                raise InputError(f"In where, {test!r} for {name!r} needs {expected}: {operand!r}.")
            yield name, test, listed


def matching_rows(table: Table, where: Mapping[str, Any]) -> Mask:
    """The rows that meet every condition, and one branch of ``any``."""
    keep = np.ones(len(table.body), dtype=bool)
    for name, condition in where.items():
        if _is_choice(name, condition):
            keep &= np.any([matching_rows(table, one) for one in condition], axis=0)
            continue
        column = with_halves(table, filled_down(table.column(name), only_dates=True))
        for _, test, operands in conditions({name: condition}):
            if test in ("is", "not"):
                keep &= _equals(column, operands) == (test == "is")
            elif test == "between":
                start, end = operands
                since = (_measured(column, on_clock=True) - start) % DAY
                keep &= since < ((end - start) % DAY or DAY)
            else:
                keep &= _BOUNDS[test](_measured(column, on_clock=False), operands[0])
    return keep


def closed_times(where: Mapping[str, Any]) -> list[float]:
    """The middle of each part of the day that the windows in `where` leave out."""
    windows = [operands for _, test, operands in conditions(where) if test == "between"]
    return [
        end + min((start - end) % DAY for start, _ in windows) / 2
        for _, end in windows
        if not any((end - a) % DAY < ((b - a) % DAY or DAY) for a, b in windows)
    ]


def _is_choice(name: str, condition: Any) -> bool:
    is_list = name == "any" and isinstance(condition, list | tuple)
    return is_list and any(isinstance(branch, Mapping) for branch in condition)


def _time_of_day(edge: Any) -> float | None:
    parts = split_time(str(edge).lower()) if isinstance(edge, str | time) else None
    return parts.seconds if parts and not parts.date and 0 <= parts.seconds <= DAY else None


def _equals(column: Column, values: Sequence[Any]) -> Mask:
    check_calculated(column)
    codes, seen = pd.factorize(column.cells)
    keys = label_keys([*seen, *map(spell, values)])
    found, wanted = keys[: len(seen)], keys[len(seen) :]
    for value, key in zip(values, wanted, strict=True):
        if key not in found:
            error = unknown("value", spell(value), [text for text in seen[:30] if text])
            raise InputError(f"{column.origin.source}, column {column.name}: {error}")
    return np.array([key in wanted for key in found])[codes]


def _measured(column: Column, *, on_clock: bool) -> Floats:
    """Seconds since midnight, or else amounts in the unit. NaN, which fails all, if missing."""
    present = ~np.logical_or(*find_missing(column))
    values, column = np.full(len(present), np.nan), column.select(present)
    if present.any() and on_clock:
        with suppress(InputError):  # the format may be another column's, or a pair's
            column = apply_format(column, column.option("format"))
        values[present] = seconds = parse(column, events=True).seconds
        check_dial(column, seconds, [np.arange(len(seconds))])
    elif present.any():
        # `clock` and `number_unit` describe the observations, and these are other numbers.
        plain = holds_numbers(column)
        values[present] = parse_numbers(column) if plain else parse(column, events=False).in_unit()
    return values
