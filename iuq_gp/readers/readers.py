"""The public readers: a column, gaps between events, durations, and times of day."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .cells import Column, Floats, Integers, list_rows
from .date_columns import check_end_dates, duration_dates, event_dates, with_halves
from .dates import is_date
from .formats import apply_format
from .labels import filled_down, join_labels, split_groups
from .midnight import check_one_day, check_pair_markers, unwrap_durations, unwrap_log
from .missing import check_midnights, complete_rows
from .options import DAY, HOUR, SECONDS_IN, FileOptions, check_options
from .order import check_dial, check_order
from .table import Source, Table, read_table
from .times import Times, parse
from .totals import check_last_row
from .where import closed_times, conditions, matching_rows

Columns = str | int | Sequence[str | int] | None
"""A column's name or position, or several: a date and a time, or the parts of a label."""


def read_column(
    path: Source,
    column: Columns = None,
    *,
    unit: str = "s",
    **options: Unpack[FileOptions],
) -> Floats:
    """Read one column of numbers, durations or clock times.

    Parameters
    ----------
    path
        A CSV, TSV or xlsx file, a text file with one value a line, or a DataFrame.
    column
        The column's name (case and spaces do not matter) or position from 0. It may be left out
        when the file has one column besides row numbers.
    unit
        ``"ms"``, ``"s"``, ``"min"``, ``"h"`` or ``"d"``. A duration gives its length and a clock
        time the time since midnight. Plain numbers are taken to be in this unit already.
    **options
        ``where``, ``missing``, ``format`` and the other `FileOptions`.

    Returns
    -------
    numpy.ndarray
        float64, shape ``n``, in row order. Blank cells are skipped with an `IUQWarning`.

    Raises
    ------
    InputError
        If the file cannot be read, or can be read in more than one way.

    Examples
    --------
    >>> import pandas as pd
    >>> import iuq_gp as iuq
    >>> iuq.read_column(pd.DataFrame({"took": ["90 s", "1h 30m"]}), "took", unit="min").tolist()
    [1.5, 90.0]
    """
    _, (cells,), _ = read_cells(path, [column], None, unit, options)
    return values_in(cells)


def values_in(cells: Column) -> Floats:
    """A column's numbers, durations or clock times."""
    times = parse(cells, events=False)
    if times.readings and (later := times.readings[0] != times.readings[0][0]).any():
        raise cells.error(
            later.argmax(),
            "is on another date than the first row, so times since midnight would mix days. "
            "Use read_gaps, read_durations or read_times.",
        )
    check_last_row(cells, times.in_unit())
    # Zero is an ordinary duration, but suspect among values that look like times of day.
    positive = times.seconds[times.seconds > 0]
    if times.numbers is None and len(positive) and np.median(positive) > 6 * HOUR:
        check_midnights(cells, times.seconds)
    return times.in_unit()


def read_gaps(
    path: Source,
    column: Columns,
    by: Columns = None,
    *,
    unit: str = "s",
    past_midnight: bool | None = None,
    **options: Unpack[FileOptions],
) -> Floats:
    """Read the gaps between successive events, such as arrivals. Rows may be in any order.

    Parameters
    ----------
    path, unit, **options
        As for `read_column`.
    column
        The events' clock times, dates with times, or plain numbers; or a pair of columns
        ``(date, time)``.
    by
        The column, or columns, that label days or observation periods. No gap spans two.
    past_midnight
        Whether clock times without dates run into the next day. By default the times decide.

    Returns
    -------
    numpy.ndarray
        float64, one value fewer than events in each period, in time order, period by period.

    Examples
    --------
    >>> import pandas as pd
    >>> import iuq_gp as iuq
    >>> log = pd.DataFrame({"arrived": ["14:00", "14:05", "14:20"]})
    >>> iuq.read_gaps(log, "arrived", unit="min").tolist()
    [5.0, 15.0]
    """
    table, (cells,), labels = read_cells(path, [column], by, unit, options)
    groups = split_groups(join_labels(labels) if labels else np.zeros_like(cells.rows))
    one_day = past_midnight is False or (by is not None and not labels)
    times = _events(None if one_day else table, cells, groups, past_midnight)
    closed = np.array(closed_times(options.get("where") or {}))

    def gaps(instants: Floats, seconds: Floats) -> Floats:
        order = np.concatenate([group[np.argsort(instants[group])] for group in groups])
        period = np.repeat(np.arange(len(groups)), list(map(len, groups)))
        window = ((seconds[order, None] - closed) // DAY).sum(1)
        lengths: Floats = np.diff(instants[order])[(np.diff(period) == 0) & (np.diff(window) == 0)]
        if not len(lengths):
            same = " with the same label in by=" * bool(labels) + " in a window" * any(closed)
            source = table.origin.source
            raise InputError(f"{source}: a gap needs two times in column {cells.name}{same}.")
        return lengths

    def local_gaps(seconds: Floats) -> Floats:
        return _in_unit(gaps(seconds - times.offsets, seconds), unit)

    if times.numbers is not None:
        return gaps(times.numbers, times.seconds)
    if times.readings:
        lengths = times.settled(lambda days: local_gaps(_since_first(days, times.seconds)))
        hours = lengths.max() * SECONDS_IN[unit] / HOUR
        if (found := times.column.dates) and not cells.dates and hours > 6:
            table.origin.warn(
                f"with the dates in column {found.name}, the longest gap is {hours:.1f} hours. "
                f"Pass by={found.name} to leave out the gaps between days, or the pair "
                f"({found.name}, {cells.name}) to keep them."
            )
        return lengths
    instants = times.seconds - times.offsets
    dated = one_day or any(column.each(is_date).all() for column in labels)
    for group in groups:
        instants[group] = unwrap_log(cells.select(group), instants[group], past_midnight, dated)
        if past_midnight is None:
            check_order(cells.select(group), instants[group])
    return local_gaps(instants + times.offsets)


def read_durations(
    path: Source,
    start: Columns,
    end: Columns,
    *,
    unit: str = "s",
    past_midnight: bool | None = None,
    **options: Unpack[FileOptions],
) -> Floats:
    """Read the time from `start` to `end` in each row, such as service times.

    Parameters
    ----------
    path, unit, **options
        As for `read_column`.
    start, end
        Each a column or a ``(date, time)`` pair, as for `read_gaps`.
    past_midnight
        Whether a clock time before its start is on the next day. By default it is, if that
        gives a duration like the others and of at most 12 hours.

    Returns
    -------
    numpy.ndarray
        float64, shape ``n``, in row order and never negative.

    Examples
    --------
    >>> import pandas as pd
    >>> import iuq_gp as iuq
    >>> log = pd.DataFrame({"in": ["14:00", "23:50"], "out": ["14:12", "0:10"]})
    >>> iuq.read_durations(log, "in", "out", unit="min").tolist()
    [12.0, 20.0]
    """
    table, (starts, ends), _ = read_cells(path, [start, end], None, unit, options, spans=True)
    return durations_in(table, starts, ends, unit, past_midnight)


def durations_in(
    table: Table, starts: Column, ends: Column, unit: str, past_midnight: bool | None
) -> Floats:
    """The time from each start to its end."""
    times = parse(_interleave(starts, ends), events=True)
    if times.numbers is None:
        lengths = _in_unit(_elapsed(table, starts, ends, times, past_midnight), unit)
    else:
        lengths = times.numbers[1::2] - times.numbers[::2]
        if times.seconds.max() <= DAY:
            duration_dates(table, starts, ends, None)
    if (negative := lengths < 0).any():
        raise ends.error(
            negative.argmax(),
            f"is before its start, {starts.cells[negative.argmax()]!r}. Correct "
            f"{list_rows(ends.rows[negative])}, use skip_rows=, or pass missing= for a marker. "
            "Times on a 12-hour clock need AM and PM.",
        )
    return lengths


def read_times(
    path: Source,
    column: Columns,
    by: Columns = None,
    *,
    unit: str = "s",
    **options: Unpack[FileOptions],
) -> tuple[Floats, NDArray[np.str_] | None]:
    """Read events' times of day and the day of each, for ``Arrivals(times, edges, by=labels)``.

    Parameters
    ----------
    path, column, unit, **options
        As for `read_gaps`.
    by
        The column, or columns, that label the days. By default the events' dates do.

    Returns
    -------
    times : numpy.ndarray
        float64, shape ``n``: time since local midnight, in row order.
    labels : numpy.ndarray or None
        Strings, shape ``n``; None with neither `by` nor dates.

    Examples
    --------
    >>> import pandas as pd
    >>> import iuq_gp as iuq
    >>> log = pd.DataFrame({"arrived": ["2024-05-13 09:30", "2024-05-14 14:15"]})
    >>> times, days = iuq.read_times(log, "arrived", unit="h")
    >>> times.tolist(), days.tolist()
    ([9.5, 14.25], ['2024-05-13', '2024-05-14'])
    """
    table, (cells,), labels = read_cells(path, [column], by, unit, options)
    days = join_labels(labels) if labels else None
    groups = split_groups(np.zeros_like(cells.rows) if days is None else days)
    times = _events(table if by is None else None, cells, groups, None)
    if days is None and times.readings:
        return times.in_unit(), _date_labels(times.readings)
    if by is None and times.numbers is None:
        check_one_day(cells, times.seconds)
    return times.in_unit(), None if days is None else days.astype(str)


def read_cells(
    path: Source,
    wanted: Sequence[Columns],
    by: Columns,
    unit: str,
    options: FileOptions,
    also: Sequence[str] = (),
    spans: bool = False,
) -> tuple[Table, list[Column], list[Column]]:
    """The table, its `wanted` columns and its label columns, in the rows that count.

    The table `also` has the columns of those names. With `spans`, a start and an end are wanted.
    """
    check_options(unit, options)
    pairs, names = [_names(one) or [None] for one in wanted], _names(by)
    for one, pair in zip(wanted, pairs, strict=True):
        if len(pair) > 2 or (pair == [None] and one is not None):
            raise InputError(f"Give one column, or a pair of columns (date, time); got {one!r}.")
    where = {} if (given := options.get("where")) is None else given
    others = [*(pair[0] for pair in pairs if len(pair) == 2), *names, *also]
    others += [name for name, _, _ in conditions(where)]
    table = read_table(path, [pair[-1] for pair in pairs], others, unit, options)
    values = [with_halves(table, table.column(pair[-1])) for pair in pairs]
    for index, pair in enumerate(pairs):
        if len(pair) == 2:
            dates = filled_down(table.column(pair[0]), only_dates=True)
            values[index] = replace(values[index], dates=dates)
    labels = [filled_down(table.column(name)) for name in names]
    keep = np.flatnonzero(matching_rows(table, where))
    if not len(keep):
        raise InputError(f"{table.origin.source} has no row that meets all of where={where!r}.")
    kept = [[column.select(keep) for column in columns] for columns in (values, labels)]
    keep = keep[complete_rows(kept[0], kept[1], spans)]
    values = [apply_format(column.select(keep), options.get("format")) for column in values]
    return table, values, [column.select(keep) for column in labels]


def _names(columns: Any) -> list[Any]:
    names = [] if columns is None else [columns]
    if isinstance(columns, Iterable) and not isinstance(columns, str):
        names = list(columns)
    if not all(isinstance(name, str | Integral) for name in names):
        raise InputError(f"A column is a name or a position from 0; got {columns!r:.80}.")
    return names


def _events(
    table: Table | None, cells: Column, groups: list[Integers], past_midnight: bool | None
) -> Times:
    """The checked times of events. Their dates are looked for in `table`, if they have none."""
    times = parse(cells, events=True)
    if not times.readings and times.numbers is None:
        check_midnights(cells, times.seconds)
    if table and not times.readings and (dates := event_dates(table, times, groups)):
        times = times.on(dates)
    if times.numbers is not None or past_midnight is False:
        return times
    if not times.readings:
        check_dial(cells, times.seconds, [] if past_midnight else groups)
        return times
    days = min(times.readings, key=np.ptp)
    if np.ptp(times.seconds) < DAY / 2:  # a wider span proves a 24-hour clock
        check_dial(cells, times.seconds, [g[day] for g in groups for day in split_groups(days[g])])
    instants = _since_first(days, times.seconds)
    for group in groups:
        check_order(cells.select(group), instants[group])
    return times


def _elapsed(
    table: Table, starts: Column, ends: Column, times: Times, past_midnight: bool | None
) -> Floats:
    """Seconds from each start to its end. `times` holds both by turns."""
    instants = times.seconds - times.offsets
    lengths = instants[1::2] - instants[::2]
    dates = [column.dates for column in (starts, ends) if column.dates]
    if len(dates) < 2 and not times.readings:
        dates = duration_dates(table, starts, ends, lengths)
        times = times.on(_interleave(*dates)) if dates else times
    if len(dates) == 2:
        check_end_dates(table, *dates)
    if not times.readings:
        check_pair_markers(starts, ends, times.seconds[::2], times.seconds[1::2])
        return unwrap_durations(ends, lengths, past_midnight)
    nights = times.settled(lambda days: DAY * (days[1::2] - days[::2]))
    # Within one date a 12-hour clock shows itself in an end before its start.
    if nights.any() and np.ptp(times.seconds) < DAY / 2:
        check_dial(starts, times.seconds[::2], split_groups(times.readings[0][::2]))
    return lengths + nights


def _interleave(start: Column, end: Column) -> Column:
    """Both columns as one, so that they share a date order and a decimal mark."""
    dates, pair = None, [start, end]
    # One date for both is that of the start, and the clock tells whether midnight passed.
    if start.dates and end.dates and start.dates.position != end.dates.position:
        dates = _interleave(start.dates, end.dates)
    elif any(is_date(re.sub(r"[ T]\d+:.*", "", c.cells[0])) and not c.dates for c in pair):
        pair = [replace(c, cells=c.dates.cells + " " + c.cells) if c.dates else c for c in pair]
    cells = np.column_stack([column.cells for column in pair]).ravel()
    name, rows = f"{start.name} or {end.name}", np.repeat(start.rows, 2)
    return replace(start, name=name, cells=cells, rows=rows, dates=dates)


def _since_first(days: Integers, seconds: Floats) -> Floats:
    # Counting from 1970 would cost the fractions of a second their last digits.
    instants: Floats = (days - days.min()) * DAY + seconds
    return instants


def _in_unit(seconds: Floats, unit: str) -> Floats:
    # Rounding to nanoseconds removes the noise that subtracting times of day leaves.
    return (np.round(seconds, 9) / SECONDS_IN[unit]).astype(np.float64)


def _date_labels(readings: Sequence[Integers]) -> NDArray[np.str_]:
    """ISO dates, or the fields in the file's order where it is unclear which is the month."""
    labels = readings[0].astype("datetime64[D]").astype("U10")
    if all(np.array_equal(readings[0], other) for other in readings[1:]):
        return labels
    return np.array(["/".join(label.split("-")[::-1]) for label in labels])
