"""Using the order of a log's rows to resolve ambiguous dates and times.

Most logs are written in order of time. That is evidence on whether the day or the month comes
first, whether the clock has 12 or 24 hours, and where a log without dates passes midnight.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .cells import DAY, HOUR, Column, Floats, Integers, list_rows


def in_order(values: Floats | Integers) -> bool:
    """Whether the values only rise or only fall."""
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def narrow_by_row_order(column: Column, *candidate_days: Integers) -> tuple[Integers, ...]:
    """Drop the interpretations of a column's dates that the order of its rows contradicts.

    Each candidate has the rows' days since 1970 under one order of day, month and year. A warning
    is issued if the first that remains would be in order only with day and month swapped.
    """

    def beats(one: Integers, other: Integers) -> bool:
        # Order alone is not enough: dates sorted as text are in order with the month first.
        return bool(2 * np.ptp(one) < np.ptp(other)) and in_order(one) and not in_order(other)

    left = tuple(
        days for days in candidate_days if not any(beats(other, days) for other in candidate_days)
    )
    if not in_order(days := left[0]):
        # A spreadsheet in another locale swaps day and month where it can, and leaves the rest.
        dates = days.astype("datetime64[D]")
        years, months = dates.astype("datetime64[Y]"), dates.astype("datetime64[M]")
        day, month = (dates - months).astype(int), (months - years).astype(int)
        swapped = (years.astype("datetime64[M]") + day).astype("datetime64[D]") + month
        other = np.where(day < 12, swapped.astype(np.int64), days)
        if len(np.unique(days)) > 3 and beats(other, days):
            index = np.argmax(other != days)
            column.warn_at(
                index,
                f"was read as {dates[index]}, but the rows are in order only with day and month "
                "swapped.",
                code="day-and-month-swapped",
                remedy="Check the dates, and date_order=.",
            )
    return left


def check_12_hour_clock(column: Column, seconds: Floats, days: Sequence[Integers]) -> None:
    """Refuse times without AM and PM that seem to go from 12:59 to 1:00 within a day.

    `seconds` are the column's times since midnight, and `days` holds the row indices of each day.
    """
    from_1_to_12 = (seconds >= HOUR) & (seconds < 13 * HOUR)
    all_from_1_to_12 = from_1_to_12.all()
    has_am_pm = re.search(r"[ap]\.? ?m", column.cells[seconds.argmin()], re.IGNORECASE)
    if has_am_pm or column.option("clock") == "24h":
        return
    for day in days:
        if not from_1_to_12[day].all():
            continue
        if len(day) > 2 and np.median(np.diff(seconds[day])) < 0:
            day = day[::-1]  # the newest row is first
        times = seconds[day]
        if (steps := np.diff(times)).min(initial=0) == 0:
            continue
        steps_back_once = (steps < -np.ptp(times) / 2).sum() == 1
        # In any order of rows, suspect a 12-hour clock if it would make the gap from the latest
        # time round to the earliest shorter than the longest gap between the times as written.
        shorter_across_one = np.diff(np.sort(times)).max() > DAY / 2 - np.ptp(times)
        ends_earlier = all_from_1_to_12 and len(day) > 3 and times[-1] < times[0]
        passes_noon = steps_back_once and steps.min() < (-5 if ends_earlier else -9) * HOUR
        if (all_from_1_to_12 and shorter_across_one) or (
            passes_noon and (all_from_1_to_12 or len(day) > 2)
        ):
            step = np.abs(steps).argmax()
            raise column.error(
                day[step + 1],
                f"is next to {column.cells[day[step]]!r}, as on a 12-hour clock. Add AM and PM, or "
                "pass clock='24h' to take the times as they are written.",
            )


def check_order(column: Column, instants: Floats) -> None:
    """Warn where a log that is otherwise in order steps back by over six hours.

    Sorting such rows would give wrong gaps. `instants` are seconds since the log's first midnight.
    """
    steps = np.diff(instants)
    direction = 1 if (steps > 0).sum() >= (steps < 0).sum() else -1
    back = np.flatnonzero(direction * steps < -HOUR)
    if not len(back) or len(instants) < 3 or (direction * steps[back]).max() > -6 * HOUR:
        return
    # One cause is a night shift whose rows keep the evening's date after midnight.
    day = (instants // DAY).astype(int)
    ends = pd.Series(instants).groupby(day).agg(["first", "last"]).loc[day[back]]
    nights = (day[back] == day[back + 1]).all() and np.abs(steps[back]).min() > 16 * HOUR
    ends_before_start = (direction * (ends["last"] - ends["first"]) < 0).all()
    # The other is one mistyped time, which lies about as far from all others as it steps back.
    second, longest = np.sort(np.diff(np.sort(instants)))[-2:]
    outlier = len(back) == 1 and len(steps) > 4 and longest > 5 * second
    if (nights and ends_before_start) or (outlier and 0.8 < longest / abs(steps[back[0]]) <= 1):
        column.warn_at(
            back[0] + 1,
            "breaks the order of time that the other rows keep.",
            code="time-out-of-order",
            remedy="Check its date, and AM and PM. If the dates are those on which a night began, "
            "pass their column as by=.",
        )


_MIDNIGHT_REMEDY = (
    "Pass past_midnight=True if the log runs past midnight, past_midnight=False if its times "
    "are of one day, or by= with a column that tells the days apart."
)


def unwrap_log(column: Column, seconds: Floats, past_midnight: bool | None, dated: bool) -> Floats:
    """Convert a log's clock times to seconds since the midnight before it began.

    `past_midnight` is the reader's argument, and `dated` says that the rows are known to share a
    date. If neither these nor the times show where the log passes midnight, an error is raised.
    """
    if past_midnight is False or len(seconds) < 2 or seconds.max() > DAY:
        return seconds
    # A log covers an arc of the clock face, which most likely leaves out its longest pause.
    ordered = np.sort(seconds)
    pauses = np.diff(ordered)
    pause = pauses.max()
    pause_at_midnight = DAY - np.ptp(seconds)
    after_pause = ordered[pauses.argmax() + 1]
    from_pause = seconds
    if pause > pause_at_midnight:
        from_pause = np.where(seconds < after_pause, seconds + DAY, seconds)
    in_row_order = _unwrap_in_row_order(seconds)
    if past_midnight:
        return from_pause if in_row_order is None else in_row_order

    steps = np.diff(seconds)
    if in_order(seconds):
        # Rows in falling order may pass midnight, or have the newest first.
        if in_row_order is None or steps.sum() >= 0:
            if pause < 18 * HOUR or dated:
                return seconds
        elif pause >= 18 * HOUR or len(seconds) == 2:
            return in_row_order
    elif pause <= pause_at_midnight:
        if not dated:
            check_one_day(column, seconds)
        return seconds
    elif in_row_order is not None and np.ptp(in_row_order) < DAY:
        return in_row_order
    elif dated:
        if pause <= DAY / 2:
            return seconds
    elif pause > DAY / 2:
        return from_pause
    elif in_row_order is not None:
        days = int(in_row_order.max() // DAY) + 1
        finding = f"the times have no dates, and were read as one log of {days} days."
        column.warn(finding, code="read-as-several-days", remedy=_MIDNIGHT_REMEDY)
        return in_row_order
    raise column.error(
        np.argmax(seconds == after_pause),
        f"ends a pause of {pause / HOUR:.1f} hours if all times are of one day. {_MIDNIGHT_REMEDY}",
    )


def _unwrap_in_row_order(seconds: Floats, turn: float = DAY) -> Floats | None:
    """Add `turn` seconds each time the clock wraps round, reading oldest or newest row first.

    Returns None if it never does, or if the rows are not nearly in order afterwards.
    """
    late = turn / 24  # a row that was written late can step back over midnight for a moment
    for direction in (1, -1):
        steps = np.diff(seconds[::direction])
        turns = (steps < -turn / 2).astype(int) - (steps > turn - late)
        moves = steps + turn * turns
        if (turns > 0).any() and moves.min() > -late and moves.sum() > 0:
            shifts: Floats = turn * np.concatenate([[0], turns.cumsum()])
            return seconds + shifts[::direction]
    return None


def unwrap_hours(column: Column, seconds: Floats) -> Floats:
    """Add an hour wherever a log of mm:ss times wraps round to 00:00, and warn of it."""
    steps = np.diff(seconds)
    if (steps >= 0).all():
        return seconds
    if (unwrapped := _unwrap_in_row_order(seconds, HOUR)) is not None:
        _warn_of_hours(column, np.abs(steps).argmax() + 1, "the hour was taken to turn there")
        return unwrapped
    if not in_order(seconds) and np.ptp(seconds) > HOUR / 2:
        _warn_of_hours(column, steps.argmin() + 1, "all rows were taken to be of one hour")
    return seconds


def unwrap_hours_in_durations(end: Column, lengths: Floats) -> Floats:
    """Add an hour to the negative `lengths` whose mm:ss start and end straddle a full hour."""
    if (turned := lengths < -HOUR / 2).any():
        _warn_of_hours(end, turned.argmax(), "the hour was taken to turn there")
    return np.where(turned, lengths + HOUR, lengths)


def _warn_of_hours(column: Column, index: np.integer, reading: str) -> None:
    column.warn_at(
        index,
        f"steps back in times that have no hours, and {reading}. Whole hours may be missing.",
        code="times-without-hours",
        remedy="Save the times with their hours, which a spreadsheet's format mm:ss hides. If they "
        "are a stopwatch's, pass by= for its runs, or past_midnight=False to sort them.",
    )


def check_one_day(column: Column, seconds: Floats) -> None:
    """Warn if clock times that are taken for one day's, or one night's, look like several."""
    if len(seconds) < 3 or (
        (night := _unwrap_in_row_order(seconds)) is not None and np.ptp(night) < DAY
    ):
        return
    for direction in (1, -1):
        steps = direction * np.diff(seconds)
        restarts = np.flatnonzero(steps < -np.ptp(seconds) / 2) + 1
        runs = np.diff([0, *restarts, len(seconds)])
        if len(restarts) and np.median(runs) >= 3 and runs.min() > 1 and (steps < 0).mean() < 0.25:
            column.warn_at(
                restarts[0],
                "seems to start a new day, but all rows were taken as one day's.",
                code="read-as-one-day",
                remedy="Pass by= with a column that tells the days apart, or by=[] if the rows "
                "are of one day.",
            )


def check_pair_markers(start: Column, end: Column, begins: Floats, ends: Floats) -> None:
    """Refuse a start or end at exactly midnight, as a likely marker, if its duration is odd."""
    lengths = (ends - begins) % DAY
    ordinary = lengths[(begins != 0) & (ends != 0) & (lengths < DAY / 2)]
    unusual = (lengths == 0) | (lengths > max(HOUR / 4, 2 * ordinary.max(initial=0)))
    for column, seconds in ((start, begins), (end, ends)):
        column.check_markers(unusual & (seconds == 0))


def unwrap_durations(end: Column, lengths: Floats, past_midnight: bool | None) -> Floats:
    """Add a day to the negative `lengths` of activities that ran past midnight."""
    if past_midnight is False:
        return lengths
    wrapped = np.where(lengths < 0, lengths + DAY, lengths)
    longest = lengths.max() if lengths.max() > 0 else DAY
    too_long = (lengths < 0) & (wrapped > np.clip(20 * longest, 3 * HOUR, DAY / 2))
    if past_midnight is None and too_long.any():
        index = too_long.argmax()
        raise end.error(
            index,
            f"is before its start, or {wrapped[index] / HOUR:.1f} hours after it. Correct "
            f"{list_rows(end.rows[too_long])} or use skip_rows=; pass past_midnight=True if "
            "such an end is on the next day. Times on a 12-hour clock need AM and PM.",
        )
    return wrapped


def check_midnight_markers(column: Column, seconds: Floats) -> None:
    """Refuse times of exactly midnight that are too many, or too far from the rest, to be real."""
    zero = seconds == 0
    others, counts = np.unique(seconds[~zero], return_counts=True)
    if not zero.any() or not len(others):
        return
    distance = min(others[0], abs(DAY - others[-1]))
    remote = distance > max(HOUR, 2 * np.diff(others).max(initial=0))
    if remote or zero.sum() > 3 * counts.max():
        column.check_markers(zero)
