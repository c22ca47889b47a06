"""Selecting the columns that a reader was asked for, and the usable rows.

A row is usable if it meets the conditions in ``where``, and has neither a blank nor a ``missing``
marker in those columns. Every reader starts with `select_cells`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import InputError
from .cells import Column, FileOptions, Integers, Mask, check_options, list_rows
from .conditions import Matcher, condition_columns
from .counts import read_counts
from .date_columns import with_am_pm
from .labels import filled_down
from .markers import find_missing
from .table import Source, Table, read_table
from .times import apply_format, as_typed

Columns = str | int | Sequence[str | int] | None
"""A column's name or position, or several: a date and a time, or the parts of a label."""


@dataclass(frozen=True)
class Selection:
    """A table's columns of `values` and of `labels`, in the usable rows.

    `kept` has the indices of those rows in the table, so that other columns can be aligned.
    `counts` has the number of observations in each, or is None without the option ``count``.
    """

    table: Table
    values: list[Column]
    labels: list[Column]
    kept: Integers
    counts: Integers | None

    def select(self, keep: Mask) -> "Selection":
        """A copy with only the rows in `keep`."""
        values, labels = _in_rows(self.values, keep), _in_rows(self.labels, keep)
        counts = None if self.counts is None else self.counts[keep]
        return Selection(self.table, values, labels, self.kept[keep], counts)


def select_cells(
    path: Source,
    wanted: Sequence[Columns],
    by: Columns,
    unit: str,
    options: FileOptions,
    *,
    also: Sequence[str] = (),
    start_and_end: bool = False,
    zero_counts: bool = False,
) -> Selection:
    """Read the `wanted` columns of values and the columns of labels `by`, in the usable rows.

    `also` names further columns that the caller will take from the selection. `start_and_end` says
    that the two wanted columns are the starts and ends of durations. `zero_counts` keeps the rows
    whose count is 0, which show where a table's periods lie.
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
    count_names = _names(options.get("count"))
    table = read_table(path, [*(pair[-1] for pair in pairs), *count_names], others, unit, options)

    values = [as_typed(with_am_pm(table, table.column(pair[-1]))) for pair in pairs]
    observed = [column.position for column in values]
    for index, pair in enumerate(pairs):
        if len(pair) == 2:
            dates = filled_down(table.column(pair[0]), only_dates=True)
            values[index] = replace(values[index], dates=dates)
    labels = [filled_down(table.column(name)) for name in label_names]

    rows, meet = Matcher(table, observed).match(where, np.arange(len(table.body)))
    kept = rows[meet]
    if not len(kept):
        raise InputError(f"{table.origin.source} has no row that meets all of where={where!r}.")
    selection = Selection(table, _in_rows(values, kept), _in_rows(labels, kept), kept, None)
    selection = selection.select(_complete_rows(selection, start_and_end))
    if count_names:
        selection = _with_counts(selection, table.column(count_names[0]), zero_counts)
    if spelling := options.get("format"):
        selection = replace(selection, values=[apply_format(c, spelling) for c in selection.values])
        # Only now can a marker that is spelt otherwise be matched by its value.
        selection = selection.select(_complete_rows(selection, start_and_end))
    return selection


def _in_rows(columns: Sequence[Column], kept: Integers | Mask) -> list[Column]:
    return [column.select(kept) for column in columns]


def _with_counts(selection: Selection, column: Column, zero_counts: bool) -> Selection:
    """Add the counts in `column`. Rows with a count of 0 stay only if `zero_counts` is set."""
    if any(values.position == column.position for values in selection.values):
        raise InputError(f"count must name another column: {column.name} holds the observations.")
    column = column.select(selection.kept)
    # A marker for "did not happen" may be 0, which is an ordinary count.
    counted = ~find_missing(column)[0] | (column.cells == "0")
    counts = read_counts(column.select(counted))
    selection = replace(selection.select(counted), counts=counts)
    return selection if zero_counts else selection.select(counts > 0)


def _names(columns: Any) -> list[Any]:
    """The names or positions in an argument that gives no column, one or several."""
    names = [] if columns is None else [columns]
    if isinstance(columns, Iterable) and not isinstance(columns, str):
        names = list(columns)
    if not all(isinstance(name, str | Integral) for name in names):
        raise InputError(f"A column is a name or a position from 0; got {columns!r:.80}.")
    return names


def _complete_rows(selection: Selection, start_and_end: bool) -> Mask:
    """Mark the rows without a ``missing`` marker or a blank, and warn of those with a blank."""
    values = [*selection.values, *(column.dates for column in selection.values if column.dates)]
    markers, blanks = zip(*map(find_missing, values), strict=True)
    marked = np.logical_or.reduce(markers)
    by_name = {column.name: (column, blank) for column, blank in zip(values, blanks, strict=True)}
    for column in selection.labels:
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
