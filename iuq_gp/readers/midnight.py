"""Clock times without dates: which of them belong to the next day."""

import numpy as np

from .cells import Column, Floats, list_rows
from .missing import marker_error
from .options import DAY, HOUR

_SETTLE = (
    "Pass past_midnight=True if the log runs past midnight, past_midnight=False if its times "
    "are of one day, or by= with a column that tells the days apart."
)


def unwrap_log(column: Column, seconds: Floats, past_midnight: bool | None, dated: bool) -> Floats:
    """Seconds since the midnight before a log began. `dated` says that its rows share a date."""
    if past_midnight is False or len(seconds) < 2 or seconds.max() > DAY:
        return seconds
    # A log covers an arc of the clock face, which most likely leaves out its longest pause.
    ordered = np.sort(seconds)
    pauses = np.diff(ordered)
    pause, night = pauses.max(), DAY - np.ptp(seconds)
    resumes = ordered[pauses.argmax() + 1]
    rotated = seconds + DAY * (seconds < resumes) if pause > night else seconds
    followed = _follow(seconds)
    if past_midnight:
        return rotated if followed is None else followed

    steps = np.diff(seconds)
    if (steps >= 0).all() or (steps <= 0).all():
        # Rows in falling order may pass midnight, or have the newest first.
        if followed is None or steps.sum() >= 0:
            if pause < 18 * HOUR or dated:
                return seconds
        elif pause >= 18 * HOUR or len(seconds) == 2:
            return followed
    elif pause <= night:
        if not dated:
            check_one_day(column, seconds)
        return seconds
    elif followed is not None and np.ptp(followed) < DAY:
        return followed
    elif dated:
        if pause <= DAY / 2:
            return seconds
    elif pause > DAY / 2:
        return rotated
    elif followed is not None:
        days = int(followed.max() // DAY) + 1
        column.origin.warn(f"read {column.name} as one log of {days} days. {_SETTLE}")
        return followed
    raise column.error(
        np.argmax(seconds == resumes),
        f"ends a pause of {pause / HOUR:.1f} hours if all times are of one day. {_SETTLE}",
    )


def _follow(seconds: Floats) -> Floats | None:
    """The times of a log that passes midnight in row order, oldest or newest first; else None."""
    for direction in (1, -1):
        steps = np.diff(seconds[::direction])
        # A row that was written late can step back over midnight for a moment.
        turns = (steps < -DAY / 2).astype(int) - (steps > DAY - HOUR)
        moves = steps + DAY * turns
        if (turns > 0).any() and moves.min() > -HOUR and moves.sum() > 0:
            shifts: Floats = DAY * np.concatenate([[0], turns.cumsum()])
            return seconds + shifts[::direction]
    return None


def check_one_day(column: Column, seconds: Floats) -> None:
    """Warn if clock times that are taken for one day's, or one night's, look like several."""
    if len(seconds) < 3 or ((night := _follow(seconds)) is not None and np.ptp(night) < DAY):
        return
    for direction in (1, -1):
        steps = direction * np.diff(seconds)
        restarts = np.flatnonzero(steps < -np.ptp(seconds) / 2) + 1
        runs = np.diff([0, *restarts, len(seconds)])
        if len(restarts) and np.median(runs) >= 3 and runs.min() > 1 and (steps < 0).mean() < 0.25:
            column.warn(
                restarts[0],
                "starts the clock again, and the rows were taken as one day's. Pass by= with a "
                "column that tells the days apart, or by=[] if they are of one day.",
            )


def check_pair_markers(start: Column, end: Column, begins: Floats, ends: Floats) -> None:
    """Refuse a start or end at exactly midnight that gives no duration like the others."""
    lengths = (ends - begins) % DAY
    ordinary = lengths[(begins != 0) & (ends != 0) & (lengths < DAY / 2)]
    odd = (lengths == 0) | (lengths > max(HOUR / 4, 2 * ordinary.max(initial=0)))
    for column, seconds in ((start, begins), (end, ends)):
        if (suspect := odd & (seconds == 0)).any() and column.option("missing") is None:
            raise marker_error(column, suspect)


def unwrap_durations(end: Column, lengths: Floats, past_midnight: bool | None) -> Floats:
    """Add a day to the negative `lengths` of activities that ran past midnight."""
    if past_midnight is False:
        return lengths
    wrapped = np.where(lengths < 0, lengths + DAY, lengths)
    longest = lengths.max() if lengths.max() > 0 else DAY
    doubtful = (lengths < 0) & (wrapped > np.clip(20 * longest, 3 * HOUR, DAY / 2))
    if past_midnight is None and doubtful.any():
        index = doubtful.argmax()
        raise end.error(
            index,
            f"is before its start, or {wrapped[index] / HOUR:.1f} hours after it. Correct "
            f"{list_rows(end.rows[doubtful])} or use skip_rows=; pass past_midnight=True if "
            "such an end is on the next day. Times on a 12-hour clock need AM and PM.",
        )
    return wrapped
