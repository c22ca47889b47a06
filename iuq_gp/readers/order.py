"""The order of the rows as evidence: a reading that breaks it is probably wrong."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .cells import Column, Floats, Integers
from .options import DAY, HOUR


def in_order(values: Floats | Integers) -> bool:
    """Whether the values only rise or only fall."""
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def by_row_order(column: Column, *readings: Integers) -> tuple[Integers, ...]:
    """The readings of the dates that the rows' order leaves, with a warning if it leaves none."""

    def beats(one: Integers, other: Integers) -> bool:
        # Order alone is not enough: dates sorted as text are in order with the month first.
        return bool(2 * np.ptp(one) < np.ptp(other)) and in_order(one) and not in_order(other)

    left = tuple(days for days in readings if not any(beats(other, days) for other in readings))
    if not in_order(days := left[0]):
        # A spreadsheet in another locale swaps day and month where it can, and leaves the rest.
        dates = days.astype("datetime64[D]")
        years, months = dates.astype("datetime64[Y]"), dates.astype("datetime64[M]")
        day, month = (dates - months).astype(int), (months - years).astype(int)
        swapped = (years.astype("datetime64[M]") + day).astype("datetime64[D]") + month
        other = np.where(day < 12, swapped.astype(np.int64), days)
        if len(np.unique(days)) > 3 and beats(other, days):
            column.warn(
                np.argmax(other != days),
                f"was read as {dates[np.argmax(other != days)]}, but the rows are in order only "
                "with day and month swapped. Check the dates, and date_order=.",
            )
    return left


def check_dial(column: Column, seconds: Floats, days: Sequence[Integers]) -> None:
    """Refuse times that look as if the clock went from 12:59 to 1:00 on one of the `days`."""
    on_dial = (seconds >= HOUR) & (seconds < 13 * HOUR)
    everywhere = on_dial.all()
    marked = re.search(r"[ap]\.? ?m", column.cells[seconds.argmin()], re.IGNORECASE)
    for day in [] if marked or column.option("clock") == "24h" else days:
        if not on_dial[day].all():
            continue
        if len(day) > 2 and np.median(np.diff(seconds[day])) < 0:
            day = day[::-1]  # the newest row is first
        times = seconds[day]
        if (steps := np.diff(times)).min(initial=0) == 0:
            continue
        once = (steps < -np.ptp(times) / 2).sum() == 1
        # In any order, a short pause around one o'clock beside a long one elsewhere is a sign.
        tighter = np.diff(np.sort(times)).max() > DAY / 2 - np.ptp(times)
        ends_earlier = everywhere and len(day) > 3 and times[-1] < times[0]
        noon = once and steps.min() < (-5 if ends_earlier else -9) * HOUR
        if (everywhere and tighter) or (noon and (everywhere or len(day) > 2)):
            step = np.abs(steps).argmax()
            raise column.error(
                day[step + 1],
                f"is next to {column.cells[day[step]]!r}, as on a 12-hour clock. Add AM and PM, or "
                "pass clock='24h' to take the times as they are written.",
            )


def check_order(column: Column, instants: Floats) -> None:
    """Warn where a log that is otherwise in order steps far back, in a way that sorting spoils."""
    steps = np.diff(instants)
    direction = 1 if (steps > 0).sum() >= (steps < 0).sum() else -1
    back = np.flatnonzero(direction * steps < -HOUR)
    if not len(back) or len(instants) < 3 or (direction * steps[back]).max() > -6 * HOUR:
        return
    day = (instants // DAY).astype(int)
    ends = pd.Series(instants).groupby(day).agg(["first", "last"]).loc[day[back]]
    nights = (day[back] == day[back + 1]).all() and np.abs(steps[back]).min() > 16 * HOUR
    second, longest = np.sort(np.diff(np.sort(instants)))[-2:]
    stray = len(back) == 1 and len(steps) > 4 and longest > 5 * second
    if (nights and (direction * (ends["last"] - ends["first"]) < 0).all()) or (
        stray and 0.8 < longest / abs(steps[back[0]]) <= 1
    ):
        column.warn(
            back[0] + 1,
            "breaks the order of time that the other rows keep. Check its date, and AM and PM. If "
            "dates are those on which a night began, pass their column as by=.",
        )
