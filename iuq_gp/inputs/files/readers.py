"""The public readers: a column, gaps between events, durations, and times of day."""

import os
from collections.abc import Sequence
from typing import Unpack

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, IUQWarning, warn
from .cells import Column, Floats, Integers, list_rows
from .groups import has_dates, join_labels, split_groups
from .midnight import check_pair_markers, unwrap_durations, unwrap_log
from .missing import check_midnights, drop_missing
from .numbers import holds_numbers, parse_numbers
from .options import DAY, HOUR, SECONDS_IN, FileOptions, check_options
from .plain_times import check_plain_times
from .table import read_table
from .times import Times, from_serials, interleave, parse_times

FilePath = str | os.PathLike[str]
Labels = str | int | Sequence[str | int] | None


def read_column(
    path: FilePath,
    column: str | int | None = None,
    *,
    unit: str = "s",
    **options: Unpack[FileOptions],
) -> Floats:
    """Read one column of numbers, durations or clock times.

    Parameters
    ----------
    path
        A CSV, TSV or xlsx file, or a text file with one value a line.
    column
        The column's name (case and spaces do not matter) or position from 0. It may be left out
        when the file has one column besides row numbers.
    unit
        ``"ms"``, ``"s"``, ``"min"``, ``"h"`` or ``"d"``. A duration gives its length and a clock
        time the time since midnight. Plain numbers are taken to be in this unit already.
    **options
        ``sheet``, ``missing`` and the other `FileOptions`.

    Returns
    -------
    numpy.ndarray
        float64, shape ``n``, in row order. Blank cells are skipped with an `IUQWarning`.

    Raises
    ------
    InputError
        If the file cannot be read, or can be read in more than one way.
    """
    (cells,), _ = _read(path, [column], None, unit, options)
    if _is_plain(cells, options):
        values = parse_numbers(cells, options.get("decimal"))
        _check_for_total(cells, values)
        return values * _number_scale(unit, options)
    times = parse_times(cells, options, on_clock=False)
    if times.readings and (later := times.readings[0] != times.readings[0][0]).any():
        raise cells.error(
            later.argmax(),
            "is on another date than the first row, so times since midnight would mix days. "
            "Use read_gaps, read_durations or read_times.",
        )
    # Zero is an ordinary duration, but suspect among values that look like times of day.
    positive = times.seconds[times.seconds > 0]
    if len(positive) and np.median(positive) > 6 * HOUR:
        _check_markers(times, options)
    return times.seconds / SECONDS_IN[unit]


def read_gaps(
    path: FilePath,
    column: str | int | None,
    by: Labels = None,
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
        The events' clock times, dates with times, or plain numbers.
    by
        The column, or columns, that label days or observation periods. No gap spans two.
    past_midnight
        Whether clock times without dates run into the next day. By default the times decide.

    Returns
    -------
    numpy.ndarray
        float64, one value fewer than events in each period, in time order, period by period.
    """
    (cells,), labels = _read(path, [column], by, unit, options)
    groups = split_groups(join_labels(labels)) if labels else [np.arange(len(cells.rows))]
    if len(groups) == len(cells.rows):
        where = " with the same label in by=" if labels else ""
        raise InputError(f"{cells.source}: a gap needs two times in column {cells.name}{where}.")

    def gaps(instants: Floats) -> Floats:
        return np.concatenate([np.diff(np.sort(instants[group])) for group in groups])

    if _counts_units(cells, options):
        return gaps(_plain_times(cells, unit, options))
    times = _event_times(cells, options)
    instants = times.seconds - times.offsets
    if times.readings:
        return _in_unit(times.settled(lambda days: gaps(_since_first(days, instants))), unit)
    _check_markers(times, options)
    dated = has_dates(labels)
    for group in groups:
        instants[group] = unwrap_log(cells.select(group), instants[group], past_midnight, dated)
    return _in_unit(gaps(instants), unit)


def read_durations(
    path: FilePath,
    start: str | int,
    end: str | int,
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
        Columns of clock times, dates with times, or plain numbers.
    past_midnight
        Whether a clock time before its start is on the next day. By default it is, if that
        gives a duration like the others and of at most 12 hours.

    Returns
    -------
    numpy.ndarray
        float64, shape ``n``, in row order and never negative.
    """
    (starts, ends), _ = _read(path, [start, end], None, unit, options)
    both = interleave(starts, ends)
    if _counts_units(both, options):
        values = _plain_times(both, unit, options)
        lengths = values[1::2] - values[::2]
    else:
        times = _event_times(both, options)
        instants = times.seconds - times.offsets
        lengths = instants[1::2] - instants[::2]
        if times.readings:
            lengths += DAY * times.settled(lambda days: days[1::2] - days[::2])
        else:
            if options.get("missing") is None:
                check_pair_markers(starts, ends, times.seconds[::2], times.seconds[1::2])
            lengths = unwrap_durations(ends, lengths, past_midnight)
        lengths = _in_unit(lengths, unit)
    if (negative := lengths < 0).any():
        raise ends.error(
            negative.argmax(),
            f"is before its start, {starts.cells[negative.argmax()]!r}. Correct "
            f"{list_rows(ends.rows[negative])}, use skip_rows=, or pass missing= for a marker.",
        )
    return lengths


def read_times(
    path: FilePath,
    column: str | int | None,
    by: Labels = None,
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
        The column, or columns, that label the days. By default the dates in `column` do.

    Returns
    -------
    times : numpy.ndarray
        float64, shape ``n``: time since local midnight, in row order.
    labels : numpy.ndarray or None
        Strings, shape ``n``; None with neither `by` nor dates.
    """
    (cells,), labels = _read(path, [column], by, unit, options)
    days = None
    if _counts_units(cells, options):
        values = _plain_times(cells, unit, options)
    else:
        times = _event_times(cells, options)
        values = times.seconds / SECONDS_IN[unit]
        if times.readings:
            days = _date_labels(times.readings)
        else:
            _check_markers(times, options)
    return values, join_labels(labels).astype(str) if labels else days


def _read(
    path: FilePath, wanted: list[str | int | None], by: Labels, unit: str, options: FileOptions
) -> tuple[list[Column], list[Column]]:
    """The `wanted` columns and the label columns, in the rows that have them all."""
    check_options(unit, options)
    labels = [] if by is None else [by] if isinstance(by, str | int) else list(by)
    columns = read_table(path, [*wanted, *labels], options)
    return drop_missing(columns[: len(wanted)], columns[len(wanted) :], options)


def _is_plain(column: Column, options: FileOptions) -> bool:
    return options.get("clock") not in ("h.mm", "hhmm") and holds_numbers(column)


def _number_scale(unit: str, options: FileOptions) -> float:
    return SECONDS_IN[options.get("number_unit") or unit] / SECONDS_IN[unit]


def _counts_units(column: Column, options: FileOptions) -> bool:
    """Whether events are timed by plain numbers, other than a spreadsheet's count of days."""
    return SECONDS_IN[options.get("number_unit") or "s"] != DAY and _is_plain(column, options)


def _plain_times(column: Column, unit: str, options: FileOptions) -> Floats:
    values = parse_numbers(column, options.get("decimal"))
    if options.get("number_unit") is None and SECONDS_IN[unit] != DAY:
        check_plain_times(column, values, unit)
    return values * _number_scale(unit, options)


def _event_times(column: Column, options: FileOptions) -> Times:
    if _is_plain(column, options):
        return from_serials(column, parse_numbers(column, options.get("decimal")))
    return parse_times(column, options, on_clock=True)


def _check_markers(times: Times, options: FileOptions) -> None:
    if options.get("missing") is None:
        check_midnights(times.column, times.seconds)


def _check_for_total(column: Column, values: Floats) -> None:
    """Warn of a totals row that has no label."""
    rest = values[:-1]
    if (rest > 0).sum() >= 5 and np.isclose(values[-1], rest.sum(), rtol=1e-9, atol=0):
        warn(
            IUQWarning(
                f"{column.describe(-1)} is the sum of the rows above. If it is a total, leave it "
                f"out with skip_rows=[{column.rows[-1]}]."
            )
        )


def _since_first(days: Integers, seconds: Floats) -> Floats:
    # Counting from 1970 would cost the fractions of a second their last digits.
    instants: Floats = (days - days.min()) * DAY + seconds
    return instants


def _in_unit(seconds: Floats | Integers, unit: str) -> Floats:
    # Rounding to nanoseconds removes the noise that subtracting times of day leaves.
    return (np.round(seconds, 9) / SECONDS_IN[unit]).astype(np.float64)


def _date_labels(readings: Sequence[Integers]) -> NDArray[np.str_]:
    """ISO dates, or the fields in the file's order where it is unclear which is the month."""
    labels = readings[0].astype("datetime64[D]").astype("U10")
    if all(np.array_equal(readings[0], other) for other in readings[1:]):
        return labels
    return np.array(["/".join(label.split("-")[::-1]) for label in labels])
