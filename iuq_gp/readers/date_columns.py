"""Finding the columns that complete clock times, when the call names none: dates, AM and PM."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from .cells import NO_VALUE, Column, Floats, Integers, fold, spell
from .dates import WEEKDAY, calendar_days, is_date
from .labels import filled_down
from .layout import HEAD_ROWS
from .missing import check_calculated
from .options import HOUR
from .order import in_order
from .table import Table
from .times import DOTTED_CLOCK, Times

_DATE = "date|datum|fecha|data|dato|tanggal|tgl|tarih|päivämäärä|pvm|ngày|дата|日期|日付|날짜"
_DAY = "weekday|day|wochentag|tag|jour|d[ií]a|giorno|dag|hari|dzień|gün|день|曜日"
_TIME = "time|uhrzeit|zeit|heure|hora|ora|tijd|tid|waktu|jam|saat|godzina|время|时间|時刻|시간"
_BARE_NUMBER = re.compile(r"\d{5,6}(\.0)?")
_DAY_LABEL = re.compile(rf"{WEEKDAY}\.?|(?:{_DAY}) ?\d+", re.IGNORECASE)
_DAY_AND_MONTH = re.compile(r"\d\d?[-/]\d\d?|\d\d?\.\d\d?\.")

# How well a column does as the dates of a log's times. A doubtful one is only warned of. With a
# name that is tied to that of the times, a column ranks above all of these.
_UNRELATED, _DOUBTFUL, _ONE_DAY, _RESTARTS = -1, 0, 1, 2


class _Candidate(NamedTuple):
    """A column that may tell days apart. `days` is None unless it holds calendar dates."""

    column: Column
    days: Floats | None
    certain: bool


def event_dates(table: Table, events: Times, groups: Sequence[Integers]) -> Column | None:
    """The column with the events' dates, if that is clear. If it is not, a warning names it."""
    times, seconds, on_clock = events.column, events.seconds, events.numbers is None
    order = np.concatenate(groups)
    within = np.diff(np.repeat(np.arange(len(groups)), list(map(len, groups)))) == 0
    steps = np.diff(seconds[order])[within]
    # A step back over midnight keeps the order of a log that lasts less than a day.
    midnight = (steps < -20 * HOUR) & on_clock
    ordered = ((steps >= 0) | midnight).all() or (steps <= 0).all()
    ranked: dict[int, list[Column]] = {}
    for one in _candidates(table, times):
        labels = pd.Series(one.column.cells[order]).mask(lambda cells: cells == "").ffill().bfill()
        changes = (labels.to_numpy()[1:] != labels.to_numpy()[:-1])[within]
        # The clock keeps its direction under one label, and starts again under the next.
        ways = np.sign(steps) * np.where(changes, -1, 1)
        restarts = changes.mean() <= 0.5 and not ordered and abs(ways.sum()) > 0.7 * abs(ways).sum()
        beside = abs(one.column.position - times.position) == 1
        if one.days is None or not on_clock:
            one_night = changes.sum() == 1 and midnight[changes].all()
            certain = one.certain and not one_night and (on_clock or not ordered)
            rank = _DOUBTFUL if certain or restarts else _UNRELATED
        elif tie := _tie(times.name, one.column.name):
            rank = _RESTARTS + tie
        elif not changes.any():
            rank = _ONE_DAY if beside else _UNRELATED
        elif np.nanmax(one.days) - np.nanmin(one.days) > 366 and not (restarts and len(steps) > 9):
            rank = _UNRELATED  # dates of birth, say
        else:
            repeated = (beside or not ordered) and labels.nunique() <= len(labels) / 2
            rank = _DOUBTFUL if repeated or in_order(one.days) else _UNRELATED
            rank = _RESTARTS if restarts else rank
        if rank > _DOUBTFUL or (rank == _DOUBTFUL and changes.any()):
            ranked.setdefault(rank, []).append(one.column if changes.any() else times)
    best = ranked[max(ranked)] if ranked else [times]
    if best[0] is times:
        return None
    if max(ranked) > _DOUBTFUL and all(
        np.array_equal(best[0].cells, other.cells) for other in best
    ):
        return best[0]
    table.origin.warn(
        f"the times in {times.name} were read without dates, although column {best[0].name} seems "
        f"to tell days apart. Pass it as by=, or its dates in a pair ({best[0].name}, "
        f"{times.name}); or by=[] if it has no bearing on them."
    )
    return None


def duration_dates(
    table: Table, start: Column, end: Column, lengths: Floats | None
) -> list[Column]:
    """The columns with the dates of `start` and of `end`, if that is clear; else none.

    `lengths` are those without dates. It is None for plain numbers, which are never given any.
    """
    doubt = ""
    for first, last in permutations(_candidates(table, start), 2):
        tied = _tie(start.name, first.column.name) + _tie(end.name, last.column.name) >= 3
        side = start.position - first.column.position
        beside = abs(side) == 1 and side == end.position - last.column.position
        if first.days is None or last.days is None:
            nights = (first.column.cells != last.column.cells).astype(float)
            plausible = first.days is last.days and (tied or beside)
        else:
            nights = last.days - first.days
            # Dates of birth lie years before any visit.
            plausible = bool(((nights >= 0) & (nights < 366)).mean() > 0.5)
            if lengths is not None and (tied or (beside and (np.abs(nights) < 366).any())):
                return [first.column, last.column] if np.nansum(np.abs(nights)) else []
        if plausible and np.nansum(np.abs(nights - (0 if lengths is None else lengths < 0))):
            doubt = (
                doubt or f"({first.column.name}, {start.name}) and ({last.column.name}, {end.name})"
            )
    if doubt:
        message = f"the durations were read without dates. If they have any, pass {doubt}"
        table.origin.warn(f"{message}; or one date column in both pairs.")
    return []


def check_end_dates(table: Table, start: Column, end: Column) -> None:
    """Refuse an end's blank date beside a start's written one: it may mean the same day."""
    first, last = (table.body.loc[c.rows, c.position].map(spell).to_numpy() for c in (start, end))
    if (blank := (last == "") & (first != "")).any():
        raise replace(end, cells=last).error(blank.argmax(), "is blank. Fill in the end's date.")


def with_halves(table: Table, times: Column) -> Column:
    """The times with their AM and PM, if those are in the next column."""
    on_dial = re.compile(r"(.* )?(0?[1-9]|1[0-2])(:\d\d){1,2}|")
    if times.position + 1 < table.body.shape[1] and all(map(on_dial.fullmatch, times.cells)):
        halves = table.column(times.position + 1)
        marked = halves.each(lambda text: text.lower().replace(".", "") in ("am", "pm"))
        if (marked == (times.cells != "")).all():
            return replace(times, cells=np.where(marked, times.cells + " " + halves.cells, ""))
    return times


def _tie(time_name: str, date_name: str) -> int:
    """2 for names such as "Out time" and "Out date", 1 for a plain "Date", and otherwise 0."""
    time, date = (
        re.sub(rf"\(.*\)|{_DATE}|{_TIME}|\W", "", fold(n)) for n in (time_name, date_name)
    )
    return 1 if not date or re.fullmatch(_DAY, date) else 2 * (date == time)


def _candidates(table: Table, times: Column) -> Iterator[_Candidate]:
    for position in range(table.body.shape[1]):
        title = table.title(position).casefold()
        named = re.search(rf"{_DATE}|(^|[\W_])({_DAY})($|[\W_])", title)
        texts = dict.fromkeys(map(spell, table.body[position].iloc[:HEAD_ROWS]))
        sample = [t for t in texts if re.search(r"\w", t) and t.lower() not in NO_VALUE][:20]
        # Identifiers can look like 990201 or 45352, and times like 12.05.30.
        alike = all(map(DOTTED_CLOCK.fullmatch, [*sample, times.cells[0]]))
        doubtful = (alike and len(sample) > min(9, len(times.rows) / 2)) or all(
            map(_BARE_NUMBER.fullmatch, sample)
        )
        has_dates = bool(named or not doubtful) and sum(map(is_date, sample)) > 0.8 * len(sample)
        in_words = all(
            _DAY_LABEL.fullmatch(text) or (re.search(r"[^\W\d]", text) and is_date(f"{text} 2024"))
            for text in sample
        )
        fits = has_dates or in_words or all(map(_DAY_AND_MONTH.fullmatch, sample))
        if (
            position == times.position
            or not sample
            or not (fits or (named and ":" not in "".join(sample)))
        ):
            continue
        column = filled_down(table.column(position), only_dates=True)
        column = column.select(np.isin(column.rows, times.rows))
        if has_dates and abs(position - times.position) == 1:
            check_calculated(column)
        codes, dates = pd.factorize(pd.Series(column.cells).where(column.each(is_date)))
        readings = calendar_days(list(dates)) if has_dates and len(dates) else ()
        days = np.append(min(readings, key=np.ptp), np.nan)[codes] if readings else None
        certain = has_dates or (in_words and len(sample) > 1) or title in ("date", "day", "weekday")
        yield _Candidate(column, days, certain)
