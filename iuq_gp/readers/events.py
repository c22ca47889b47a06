"""Computing gaps, times of day and durations from the times of the events in a log."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..dates import is_date
from ..errors import InputError
from .cells import DAY, HOUR, SECONDS_IN, Column, Floats, Integers, list_rows
from .chronology import (
    check_12_hour_clock,
    check_midnight_markers,
    check_one_day,
    check_order,
    check_pair_markers,
    unwrap_durations,
    unwrap_hours,
    unwrap_hours_in_durations,
    unwrap_log,
)
from .conditions import excluded_times
from .counts import (
    ARRIVALS,
    CountedTimes,
    are_periods,
    check_missing_periods,
    check_unnamed_counts,
    common_step,
)
from .date_columns import check_end_dates, duration_dates, event_dates
from .labels import join_labels, split_groups
from .selection import Columns, Selection
from .table import Table
from .times import Times, parse_times


def gaps_in(selection: Selection, by: Columns, past_midnight: bool | None) -> Floats:
    """The gaps between the selected events, in the reader's unit. See `read_gaps`."""
    (cells,) = selection.values
    labels = selection.labels
    unit = cells.origin.unit
    groups = split_groups(join_labels(labels) if labels else np.zeros_like(cells.rows))
    one_day = past_midnight is False or (by is not None and not labels)
    times = _event_times(None if one_day else selection.table, cells, groups, past_midnight)
    counts = selection.counts
    if counts is None:
        _check_for_counts(selection, times, groups)
    elif are_periods(times, groups):
        raise InputError(
            f"{cells.origin.source}: the rows are periods with a count each, which do not show the "
            "gaps between arrivals. Read them with read_times for Arrivals, or with arrivals in "
            "place of gaps in a study file."
        )
    excluded = np.array(excluded_times(cells.option("where") or {}))

    def gaps(instants: Floats, local_seconds: Floats) -> Floats:
        """The gaps between `instants`, except those that span two groups or an excluded time."""
        order = np.concatenate([group[np.argsort(instants[group])] for group in groups])
        period = np.repeat(np.arange(len(groups)), list(map(len, groups)))
        if counts is not None:
            period, order = np.repeat(period, counts[order]), np.repeat(order, counts[order])
        window = ((local_seconds[order, None] - excluded) // DAY).sum(1)
        lengths: Floats = np.diff(instants[order])[(np.diff(period) == 0) & (np.diff(window) == 0)]
        if not len(lengths):
            needed = f"two times in column {cells.name}"
            if labels:
                needed += " with the same label in by="
            if any(excluded):
                needed += " in a window"
            raise InputError(f"{cells.origin.source}: a gap needs {needed}.")
        return lengths

    def local_gaps(local_seconds: Floats) -> Floats:
        return _in_unit(gaps(local_seconds - times.offsets, local_seconds), unit)

    if times.numbers is not None:
        return gaps(times.numbers, times.seconds)
    if times.hourless and not times.candidate_days:
        return local_gaps(times.seconds)
    if times.candidate_days:
        lengths = times.unambiguous(lambda days: local_gaps(_since_first(days, times.seconds)))
        hours = lengths.max() * SECONDS_IN[unit] / HOUR
        if (found := times.column.dates) and not cells.dates and hours > 6:
            cells.warn(
                f"with the dates in column {found.name}, the longest gap is {hours:.1f} hours.",
                code="gaps-span-days",
                remedy=f"Pass by={found.name} to leave out the gaps between days, or the pair "
                f"({found.name}, {cells.name}) to keep them.",
            )
        return lengths
    instants = times.seconds - times.offsets
    dated = one_day or any(column.map_cells(is_date).all() for column in labels)
    for group in groups:
        instants[group] = unwrap_log(cells.select(group), instants[group], past_midnight, dated)
        if past_midnight is None:
            check_order(cells.select(group), instants[group])
    return local_gaps(instants + times.offsets)


class TimesOfDay(NamedTuple):
    """Events' times since midnight and their days' labels.

    `n_days` counts all days. It is None unless some have only zero counts, and so no label.
    """

    times: CountedTimes | Floats
    labels: NDArray[np.str_] | None
    n_days: int | None = None


def times_of_day_in(selection: Selection, by: Columns) -> TimesOfDay:
    """The selected events' times since midnight, and their days' labels. See `read_times`."""
    (cells,) = selection.values
    days = join_labels(selection.labels) if selection.labels else None
    groups = split_groups(np.zeros_like(cells.rows) if days is None else days)
    times = _event_times(selection.table if by is None else None, cells, groups, None)
    times = times.on_calendar()
    labels = None if days is None else days.astype(str)
    if days is None and times.candidate_days:
        labels = _date_labels(times.candidate_days)
    elif by is None and times.numbers is None:
        check_one_day(cells, times.seconds)
    if (counts := selection.counts) is None:
        _check_for_counts(selection, times, groups)
        return TimesOfDay(times.in_unit(), labels)
    if are_periods(times, groups):
        counted = CountedTimes.of_periods(times.in_unit(), counts)
        if labels is not None:
            check_missing_periods(cells, times.seconds, labels.astype(object), counts)
    else:
        counted = np.repeat(times.in_unit(), counts).view(CountedTimes)
    if labels is None:
        return TimesOfDay(counted, None)
    n_days = len(set(labels))
    some_empty = len(set(labels[counts > 0])) < n_days
    return TimesOfDay(counted, np.repeat(labels, counts), n_days if some_empty else None)


def _check_for_counts(selection: Selection, times: Times, groups: list[Integers]) -> None:
    """Warn of a column of counts beside times that follow each other at one fixed step."""
    group = max(groups, key=len)
    starts = times.seconds[group]
    # The seconds or minutes of a long log of single arrivals also fill a grid, but with ties.
    distinct = len(np.unique(times.instants()[group])) == len(group)
    if distinct and len(group) > 2 and common_step(starts, share=0.9):
        check_unnamed_counts(selection.table, ARRIVALS, selection.values + selection.labels)


def durations_in(selection: Selection, past_midnight: bool | None) -> Floats:
    """The time from each selected start to its end, in the reader's unit. See `read_durations`."""
    table = selection.table
    starts, ends = selection.values
    times = parse_times(_interleave(starts, ends), events=True)
    if times.numbers is None:
        lengths = _in_unit(_elapsed(table, starts, ends, times, past_midnight), starts.origin.unit)
    else:
        lengths = times.numbers[1::2] - times.numbers[::2]
        if times.seconds.max() <= DAY:
            duration_dates(table, starts, ends, None)  # only to warn of dates that are ignored
    if (negative := lengths < 0).any():
        raise ends.error(
            negative.argmax(),
            f"is before its start, {starts.cells[negative.argmax()]!r}. Correct "
            f"{list_rows(ends.rows[negative])}, use skip_rows=, or pass missing= for a marker. "
            "Times on a 12-hour clock need AM and PM.",
        )
    return lengths


def _event_times(
    table: Table | None, cells: Column, groups: list[Integers], past_midnight: bool | None
) -> Times:
    """Read and check the events' times. If they lack dates, those are looked for in `table`."""
    times = parse_times(cells, events=True)
    if times.hourless and past_midnight is not False:
        seconds = times.seconds.copy()
        for group in groups:
            seconds[group] = unwrap_hours(cells.select(group), seconds[group])
        times = replace(times, seconds=seconds)
    elif not times.candidate_days and times.numbers is None:
        check_midnight_markers(cells, times.seconds)
    dated = bool(times.on_calendar().candidate_days)
    if table and not dated and (dates := event_dates(table, times, groups)):
        times = times.with_dates(dates)
    if times.numbers is not None or past_midnight is False:
        return times
    if not times.candidate_days:
        check_12_hour_clock(cells, times.seconds, [] if past_midnight else groups)
        return times
    days = min(times.candidate_days, key=np.ptp)
    if np.ptp(times.seconds) < DAY / 2:  # a wider span proves a 24-hour clock
        check_12_hour_clock(
            cells,
            times.seconds,
            [group[day] for group in groups for day in split_groups(days[group])],
        )
    instants = _since_first(days, times.seconds)
    for group in groups:
        check_order(cells.select(group), instants[group])
    return times


def _elapsed(
    table: Table, starts: Column, ends: Column, times: Times, past_midnight: bool | None
) -> Floats:
    """The seconds from each start to its end. `times` alternates between starts and ends."""
    instants = times.seconds - times.offsets
    lengths = instants[1::2] - instants[::2]
    dates = [column.dates for column in (starts, ends) if column.dates]
    if len(dates) < 2 and not times.candidate_days:
        dates = duration_dates(table, starts, ends, lengths)
        times = times.with_dates(_interleave(*dates)) if dates else times
    if len(dates) == 2:
        check_end_dates(table, *dates)
    if times.hourless and not times.candidate_days:
        return lengths if past_midnight is False else unwrap_hours_in_durations(ends, lengths)
    if not times.candidate_days:
        check_pair_markers(starts, ends, times.seconds[::2], times.seconds[1::2])
        return unwrap_durations(ends, lengths, past_midnight)
    nights = times.unambiguous(lambda days: DAY * (days[1::2] - days[::2]))
    # Within one date a 12-hour clock shows itself in an end before its start.
    if nights.any() and np.ptp(times.seconds) < DAY / 2:
        check_12_hour_clock(starts, times.seconds[::2], split_groups(times.candidate_days[0][::2]))
    return lengths + nights


def _interleave(start: Column, end: Column) -> Column:
    """Alternate starts and ends in one column, so that they share a date order and decimal mark."""
    dates = None
    pair = [start, end]
    # A date column that both share dates the start, and the times show whether midnight passed.
    if start.dates and end.dates and start.dates.position != end.dates.position:
        dates = _interleave(start.dates, end.dates)
    elif any(
        is_date(re.sub(r"[ T]\d+:.*", "", column.cells[0])) and not column.dates for column in pair
    ):
        pair = [
            replace(column, cells=column.dates.cells + " " + column.cells)
            if column.dates
            else column
            for column in pair
        ]
    cells = np.column_stack([column.cells for column in pair]).ravel()
    name = f"{start.name} or {end.name}"
    return replace(start, name=name, cells=cells, rows=np.repeat(start.rows, 2), dates=dates)


def _since_first(days: Integers, seconds: Floats) -> Floats:
    """The seconds since the midnight that begins the earliest of the `days`."""
    # Counting from 1970 would cost the fractions of a second their last digits.
    instants: Floats = (days - days.min()) * DAY + seconds
    return instants


def _in_unit(seconds: Floats, unit: str) -> Floats:
    # Rounding to nanoseconds removes the noise that subtracting times of day leaves.
    return (np.round(seconds, 9) / SECONDS_IN[unit]).astype(np.float64)


def _date_labels(candidate_days: Sequence[Integers]) -> NDArray[np.str_]:
    """Label each row by its ISO date, or as 01/02/2024 if it is unclear which part is the month."""
    labels = candidate_days[0].astype("datetime64[D]").astype("U10")
    if all(np.array_equal(candidate_days[0], other) for other in candidate_days[1:]):
        return labels
    return np.array(["/".join(label.split("-")[::-1]) for label in labels])
