"""Conditions on a table's rows, as the options ``where``, ``censored`` and ``event`` give them."""

import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, time
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..dates import calendar_days, is_date
from ..errors import InputError, unknown
from .cells import DAY, NO_VALUE, Column, Floats, Integers, Mask, cell_text, list_rows
from .chronology import check_12_hour_clock
from .date_columns import with_am_pm
from .labels import filled_down, is_written_once_a_block, label_keys
from .markers import find_missing
from .numbers import holds_numbers, parse_numbers
from .table import Table
from .times import Times, apply_format, as_typed, parse_times, read_days, split_time

_BOUNDS = {
    "above": operator.gt,
    "at_least": operator.ge,
    "below": operator.lt,
    "at_most": operator.le,
}
_TESTS = ("is", "not", "between", *_BOUNDS)
_STATE_UNKNOWN = (NO_VALUE - {"none"}) | {"?", "unknown"}


class _Date(NamedTuple):
    """A bound on dates: days since 1970, and the time of day unless it is about the whole day."""

    day: int
    seconds: float | None


def condition_columns(where: Any) -> list[str]:
    """Check the conditions in `where`, and return the names of the columns that they test."""
    return [name for name, _, _ in _conditions(where)]


def excluded_times(where: Mapping[str, Any]) -> list[float]:
    """The middle of each part of the day that the ``between`` windows leave out, in seconds."""
    windows = [operands for _, test, operands in _conditions(where) if test == "between"]
    return [
        end + min((start - end) % DAY for start, _ in windows) / 2
        for _, end in windows
        if not any((end - a) % DAY < ((b - a) % DAY or DAY) for a, b in windows)
    ]


def _conditions(where: Any) -> Iterator[tuple[str, str, list[Any]]]:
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
            if test == "between" and len(listed) == 2 and all(map(_date_bound, listed)):
                yield name, "at_least", [_date_bound(listed[0])]
                yield name, "below", [_date_bound(listed[1])]
                continue
            if test == "between":
                listed = [_time_of_day(edge) for edge in listed]
                fits = len(set(listed)) == len(listed) == 2 and None not in listed
                expected = "two different times of day, or two dates such as '2024-01-31'"
            elif test in _BOUNDS:
                listed = [operand if isinstance(operand, Real) else _date_bound(operand)]
                fits = listed[0] is not None
                expected = "a number, or a date such as '2024-01-31'"
            else:
                fits = bool(listed) and all(map(pd.api.types.is_scalar, listed))
                expected = "a value or a list of values"
            if not fits:
                raise InputError(f"In where, {test!r} for {name!r} needs {expected}: {operand!r}.")
            yield name, test, listed


def _is_any_of(name: str, condition: Any) -> bool:
    """Whether an entry of ``where`` lists alternatives, and is not about a column named "any"."""
    is_list = name == "any" and isinstance(condition, list | tuple)
    return is_list and any(isinstance(branch, Mapping) for branch in condition)


def _time_of_day(edge: Any) -> float | None:
    """The seconds since midnight at one edge of a window, or None if it is not a time of day."""
    parts = split_time(str(edge).lower()) if isinstance(edge, str | time) else None
    return parts.seconds if parts and not parts.date and 0 <= parts.seconds <= DAY else None


def _date_bound(bound: Any) -> _Date | None:
    """A bound as a date, or None if it is no date or can be read as more than one."""
    parts = None
    if isinstance(bound, str | date | np.datetime64):
        with suppress(ValueError):
            parts = split_time(str(bound).lower())
    days = {int(day) for (day,) in calendar_days([parts.date])} if parts else set()
    if not parts or len(days) != 1:
        return None
    return _Date(days.pop(), parts.seconds if ":" in str(bound) else None)


class _Truth(NamedTuple):
    """Masks of the rows that `meet` a condition, and of those `undecided` because of a blank."""

    meet: Mask
    undecided: Mask

    def __invert__(self) -> "_Truth":
        return _Truth(~self.meet, self.undecided)


_Test = Callable[[Mask], _Truth]
"""A condition, as a function from the mask of the rows that matter to their `_Truth`."""


@dataclass
class Matcher:
    """Applies conditions to a `table`, whose observations are in the columns at `observed`.

    With `marking`, the rows that fail the conditions are used as well as those that meet them, as
    when the conditions say which values are censored.
    """

    table: Table
    observed: Sequence[int]
    marking: bool = False
    _blanks: dict[str, Column] = field(default_factory=dict)

    def match(self, where: Mapping[str, Any], rows: Integers) -> tuple[Integers, Mask]:
        """The `rows` that can be used, and which of those meet the conditions in `where`."""
        relevant = np.zeros(len(self.table.body), dtype=bool)
        relevant[rows] = True
        meet, undecided = self._all_of(where, relevant)
        open_rows = self.table.body.index[undecided & relevant]
        for column in self._blanks.values():
            if len(blank := np.intersect1d(column.rows, open_rows)):
                outcome = "were skipped" if self.marking else "match no value and no bound"
                column.warn(
                    f"a condition finds no value in {list_rows(blank)}, and such rows {outcome}.",
                    code="blank-cells",
                    remedy="Fill the cells in, or say where they belong by listing their text "
                    'under "is" or "not". That of an empty cell is "".',
                )
        if self.marking:
            rows = rows[~undecided[rows]]
        return rows, meet[rows]

    def _all_of(self, where: Mapping[str, Any], relevant: Mask) -> _Truth:
        tests: list[_Test] = []
        for name, condition in where.items():
            if _is_any_of(name, condition):
                tests.append(partial(self._any_of, condition))
                continue
            column = with_am_pm(self.table, filled_down(self.table.column(name), only_dates=True))
            own = [(test, operands) for _, test, operands in _conditions({name: condition})]
            named = [cell_text(x) for test, listed in own if test in ("is", "not") for x in listed]
            for test, operands in own:
                if test in ("is", "not"):
                    tests.append(partial(self._has_label, column, test, operands, named))
                else:
                    tests.append(partial(self._is_within, column, test, operands))
        return _conjunction(tests, relevant)

    def _any_of(self, branches: Sequence[Mapping[str, Any]], relevant: Mask) -> _Truth:
        def fails(branch: Mapping[str, Any], rows: Mask) -> _Truth:
            return ~self._all_of(branch, rows)

        return ~_conjunction([partial(fails, branch) for branch in branches], relevant)

    def _has_label(
        self, column: Column, test: str, values: list[Any], named: list[str], relevant: Mask
    ) -> _Truth:
        """Apply "is" or "not". `named` has the labels of all the tests on this column."""
        texts = list(map(cell_text, values))
        equal = _equals(column, texts, named)
        blank = column.cells == ""
        if self.marking:
            blank = column.map_cells(lambda text: text.lower() in _STATE_UNKNOWN)
            blank |= find_missing(column)[0]
        blank &= ~equal & ~np.isin(column.cells, named)
        # Where all labels are on one side, as with a tick or "running", a blank is the other side.
        two_sided = _has_both(equal[~blank])
        if "" not in named and (two_sided or (test == "is" and not self.marking)):
            filled = filled_down(column)
            if filled is not column:
                return self._has_label(filled, test, values, named, relevant)
        return self._truth(column, equal == (test == "is"), blank & two_sided)

    def _is_within(self, column: Column, test: str, operands: list[Any], relevant: Mask) -> _Truth:
        """Apply a bound or a window, which a cell without a value fails."""
        blank = np.logical_or(*find_missing(column))
        observed = column.position in self.observed
        meet = np.zeros_like(blank)
        if (present := relevant & ~blank).any():
            cells = (as_typed(column) if observed else column).select(present)
            if test == "between":
                meet[present] = _in_window(cells, *operands)
            elif isinstance(operands[0], _Date):
                meet[present] = _compare_dates(cells, test, operands[0])
            else:
                meet[present] = _compare_amounts(cells, test, operands[0], observed)
        if self.marking:
            return self._truth(column, meet, blank & _has_both(meet[present]))
        return self._truth(column, meet, blank & is_written_once_a_block(column))

    def _truth(self, column: Column, meet: Mask, undecided: Mask) -> _Truth:
        if undecided.any():
            self._blanks[column.name] = column.select(undecided)
        return _Truth(meet, undecided)


def _conjunction(tests: list[_Test], relevant: Mask) -> _Truth:
    """The rows in which all `tests` hold, and those left undecided by blanks.

    A test that cannot read a cell is tried again without the rows that the others rule out.
    """
    meet = np.ones_like(relevant)
    possible = np.ones_like(relevant)
    undecided = np.zeros_like(relevant)
    while tests:
        errors = {}
        rows = relevant & possible
        for test in tests:
            try:
                truth = test(rows)
            except InputError as error:
                errors[test] = error
                continue
            meet &= truth.meet
            possible &= truth.meet | truth.undecided
            undecided |= truth.undecided
        if len(errors) == len(tests):
            raise errors[tests[0]]
        tests = list(errors)
    return _Truth(meet, undecided & possible)


def _has_both(flags: Mask) -> bool:
    return bool(flags.any() and not flags.all())


def _equals(column: Column, texts: list[str], named: list[str]) -> Mask:
    """Mark the cells that equal one of the `texts`. One that never occurs is an error.

    A label that is nearly one of them gets a warning, unless it is `named` by a condition too.
    """
    column.check_calculated()
    codes, distinct = pd.factorize(column.cells)
    seen = list(distinct)
    labels = list(dict.fromkeys(filter(None, [*seen, *texts, *named])))
    keys = dict(zip(labels, label_keys(labels), strict=True)) | {"": ""}

    def matches(text: str) -> list[str]:
        alike = [label for label in seen if keys[label] == keys[text]]
        if is_date(text) and not text.isdigit():
            return alike
        # 0412 finds 412 only where a spreadsheet has dropped the zero from every such cell.
        return [label for label in alike if _zeros(label) == _zeros(text)] or alike

    matched: set[str] = set()
    for text in texts:
        if not (found := matches(text)):
            error = unknown("value", text, [label for label in seen[:30] if label])
            raise InputError(f"{column.origin.source}, column {column.name}: {error}")
        matched.update(found)
    accounted = {label for text in named for label in matches(text)}
    for code, label in enumerate(seen):
        for text in texts if label not in accounted else ():
            if keys[label] == keys[text] or _one_slip_apart(label, text):
                column.warn(
                    f"{label!r} in {list_rows(column.rows[codes == code])} is nearly {text!r}, "
                    "and was taken for another label.",
                    code="similar-label-not-matched",
                    remedy=f"If it is the same, list it beside {text!r}. If it is not, list it "
                    'under the opposite test, "not" or "is".',
                )
    return np.array([label in matched for label in seen])[codes]


def _zeros(label: str) -> list[str]:
    """The leading zeros of each number in a label."""
    return re.findall(r"(?<![\d.,])(0*)\d+", label)


def _one_slip_apart(one: str, other: str) -> bool:
    """Whether two labels differ by one letter, or two swapped ones, in a word of four or more."""
    if abs(len(one) - len(other)) > 1 or not re.search(r"[^\W\d_]{3}", one):
        return False
    words = [re.findall(r"[^\W\d_]+|\S", label.casefold()) for label in (one, other)]
    changed = [(a, b) for a, b in zip(*words, strict=False) if a != b]
    if len(words[0]) != len(words[1]) or len(changed) != 1 or max(map(len, changed[0])) < 4:
        return False
    a, b = changed[0]
    for _ in ("start", "end"):
        while a and a[:1] == b[:1]:
            a, b = a[1:], b[1:]
        a, b = a[::-1], b[::-1]
    return max(len(a), len(b)) == 1 or (len(a) == 2 and a == b[::-1])


def _formatted(column: Column) -> Column:
    with suppress(InputError):  # the format may be another column's, or a pair's
        return apply_format(column, column.option("format"))
    return column


def _in_window(column: Column, start: float, end: float) -> Mask:
    """Mark the times of day from `start` up to `end`, which are seconds since midnight."""
    seconds = parse_times(_formatted(column), events=True).seconds
    check_12_hour_clock(column, seconds, [np.arange(len(seconds))])
    return (seconds - start) % DAY < ((end - start) % DAY or DAY)


def _compare_dates(column: Column, test: str, bound: _Date) -> Mask:
    column = _formatted(column)
    if column.map_cells(is_date).all():
        times = Times(column, np.zeros(len(column.cells)), 0.0, read_days(column, column.cells))
    else:
        times = parse_times(column, events=True).on_calendar()
    if not times.candidate_days:
        raise column.error(0, "has no date, and its condition is about dates.")
    clock = 0.0 if bound.seconds is None else times.seconds - bound.seconds
    meet = times.unambiguous(lambda days: _BOUNDS[test]((days - bound.day) * DAY + clock, 0))
    return meet.astype(bool)


def _compare_amounts(column: Column, test: str, bound: float, observed: bool) -> Mask:
    """Compare numbers or durations with a `bound`, in the reader's unit if they are `observed`."""
    amounts: Floats
    # `clock` and `number_unit` describe the observations, and not the numbers in other columns.
    if not observed and holds_numbers(column):
        amounts = parse_numbers(column)
    else:
        amounts = parse_times(column, events=False).in_unit()
        # A change of unit must not round a value that equals the bound to either side of it.
        amounts = np.where(np.isclose(amounts, float(bound), rtol=1e-15, atol=0), bound, amounts)
    meet: Mask = _BOUNDS[test](amounts, bound)
    return meet
