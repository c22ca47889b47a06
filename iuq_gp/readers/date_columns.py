"""Finding the columns with a time's date, or its AM and PM, when the caller names none."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..dates import WEEKDAY, calendar_days, is_date
from .cells import HOUR, NO_VALUE, Column, Floats, Integers, Mask, cell_text, name_key
from .chronology import in_order
from .labels import filled_down
from .layout import HEAD_ROWS
from .table import Table
from .times import DOTTED_CLOCK, Times

_DATE = "date|datum|fecha|data|dato|tanggal|tgl|tarih|päivämäärä|pvm|ngày|дата|日期|日付|날짜"
_DAY = "weekday|day|wochentag|tag|jour|d[ií]a|giorno|dag|hari|dzień|gün|день|曜日"
_TIME = "time|uhrzeit|zeit|heure|hora|ora|tijd|tid|waktu|jam|saat|godzina|время|时间|時刻|시간"
_BARE_NUMBER = re.compile(r"\d{5,6}(\.0)?")
_DAY_LABEL = re.compile(rf"{WEEKDAY}\.?|(?:{_DAY}) ?\d+", re.IGNORECASE)
_DAY_AND_MONTH = re.compile(r"\d\d?[-/]\d\d?|\d\d?\.\d\d?\.")


class _Evidence(IntEnum):
    """The evidence that a column holds the dates of a log's times, from weakest to strongest."""

    NONE = 0
    POSSIBLE = 1  # enough for a warning, but not for using the column
    ONE_DATE_BESIDE = 2  # it stands next to the times, and has the same date in every row
    CHANGES_WITH_CLOCK = 3  # it changes where the clock starts again
    GENERAL_NAME = 4  # its name is just "Date" or "Day"
    MATCHING_NAME = 5  # its name is like that of the times, as with "Out date" and "Out time"


class _Candidate(NamedTuple):
    """A column that may tell days apart.

    `days` has its days since 1970 if it holds calendar dates. `names_days` is true if its cells or
    its title clearly mean days, even if not those of the events being read.
    """

    column: Column
    days: Floats | None
    names_days: bool


def event_dates(table: Table, events: Times, groups: Sequence[Integers]) -> Column | None:
    """Find the column with the dates of the `events`, whose rows fall into these `groups`.

    Returns None if there is none, or if all events are on one date. If a column may hold the
    dates but the evidence is weak, a warning names it and it is not used.
    """
    times = events.column
    order = np.concatenate(groups)
    same_group = np.diff(np.repeat(np.arange(len(groups)), list(map(len, groups)))) == 0
    steps = np.diff(events.seconds[order])[same_group]
    ranked: dict[_Evidence, list[Column]] = {}
    for candidate in _date_candidates(table, times):
        labels = pd.Series(candidate.column.cells[order])
        labels = labels.mask(labels == "").ffill().bfill()
        changes = (labels.to_numpy()[1:] != labels.to_numpy()[:-1])[same_group]
        evidence = _weigh(candidate, events, steps, changes, labels.nunique())
        if evidence > _Evidence.POSSIBLE or (evidence == _Evidence.POSSIBLE and changes.any()):
            # A date that never changes adds nothing, so the times themselves stand in for it.
            ranked.setdefault(evidence, []).append(candidate.column if changes.any() else times)
    if not ranked:
        return None
    strongest = max(ranked)
    best, *tied = ranked[strongest]
    if best is times:
        return None
    if strongest > _Evidence.POSSIBLE and all(np.array_equal(best.cells, c.cells) for c in tied):
        return best
    times.warn(
        f"the times were read without dates, although column {best.name} seems to tell days apart.",
        code="event-dates-ignored",
        remedy=f"Pass that column as by=, or its dates in a pair ({best.name}, {times.name}). "
        "Pass by=[] if it has no bearing on the times.",
    )
    return None


def _weigh(
    candidate: _Candidate, events: Times, steps: Floats, changes: Mask, n_labels: int
) -> _Evidence:
    """Weigh the evidence that `candidate`, with `n_labels` distinct cells, dates the `events`.

    For each two successive rows of a group, `steps` has the seconds by which the clock moves, and
    `changes` says whether the candidate's cell changes.
    """
    on_clock = events.numbers is None
    # A step back over midnight keeps the order of a log that lasts less than a day.
    midnight = (steps < -20 * HOUR) & on_clock
    ordered = ((steps >= 0) | midnight).all() or (steps <= 0).all()
    # Real dates leave the clock running one way within a date, and jumping back between dates.
    votes = np.sign(steps) * np.where(changes, -1, 1)
    restarts = not ordered and changes.mean() <= 0.5 and abs(votes.sum()) > 0.7 * abs(votes).sum()
    beside = abs(candidate.column.position - events.column.position) == 1
    if candidate.days is None or not on_clock:
        one_night = changes.sum() == 1 and midnight[changes].all()
        matters = candidate.names_days and not one_night and (on_clock or not ordered)
        return _Evidence.POSSIBLE if matters or restarts else _Evidence.NONE
    if by_name := _name_evidence(events.column.name, candidate.column.name):
        return by_name
    if not changes.any():
        return _Evidence.ONE_DATE_BESIDE if beside else _Evidence.NONE
    span = np.nanmax(candidate.days) - np.nanmin(candidate.days)
    if span > 366 and not (restarts and len(steps) > 9):
        return _Evidence.NONE  # dates of birth, say
    if restarts:
        return _Evidence.CHANGES_WITH_CLOCK
    repeated = (beside or not ordered) and n_labels <= len(events.seconds) / 2
    return _Evidence.POSSIBLE if repeated or in_order(candidate.days) else _Evidence.NONE


def duration_dates(
    table: Table, start: Column, end: Column, lengths: Floats | None
) -> list[Column]:
    """Find the two columns with the dates of `start` and `end`, or return an empty list.

    `lengths` are the durations in seconds if dates are ignored. It is None for plain numbers, which
    are never given dates. If a pair of columns would change the durations but the evidence for it
    is weak, a warning names it and it is not used.
    """
    possible = []
    for first, last in permutations(_date_candidates(table, start), 2):
        by_name = (
            _name_evidence(start.name, first.column.name),
            _name_evidence(end.name, last.column.name),
        )
        named_alike = all(by_name) and _Evidence.MATCHING_NAME in by_name
        side = start.position - first.column.position
        beside = abs(side) == 1 and side == end.position - last.column.position
        if first.days is None or last.days is None:
            nights = (first.column.cells != last.column.cells).astype(float)
            plausible = first.days is None and last.days is None and (named_alike or beside)
        else:
            nights = last.days - first.days
            # Dates of birth lie years before any visit.
            plausible = bool(((nights >= 0) & (nights < 366)).mean() > 0.5)
            if lengths is not None and (named_alike or (beside and (np.abs(nights) < 366).any())):
                return [first.column, last.column] if np.nansum(np.abs(nights)) else []
        # Without dates, an end before its start is put on the next day.
        assumed_nights = 0 if lengths is None else np.where(lengths < 0, 1, 0)
        if plausible and np.nansum(np.abs(nights - assumed_nights)):
            possible.append((first.column.name, last.column.name))
    if possible:
        start_date, end_date = possible[0]
        start.warn(
            f"the durations up to {end.name} were read without dates, although columns "
            f"{start_date} and {end_date} may hold them.",
            code="duration-dates-ignored",
            remedy=f"If they do, pass the pairs ({start_date}, {start.name}) and "
            f"({end_date}, {end.name}). If not, pass one date column in both pairs.",
        )
    return []


def check_end_dates(table: Table, start: Column, end: Column) -> None:
    """Refuse a row with a start date and a blank end date, which may or may not be the same day."""
    first, last = (
        table.body.loc[c.rows, c.position].map(cell_text).to_numpy() for c in (start, end)
    )
    if (blank := (last == "") & (first != "")).any():
        raise replace(end, cells=last).error(blank.argmax(), "is blank. Fill in the end's date.")


def with_am_pm(table: Table, times: Column) -> Column:
    """Append AM or PM to each of the `times`, if the next column holds just that."""
    twelve_hour_time = re.compile(r"(.* )?(0?[1-9]|1[0-2])(:\d\d){1,2}|")
    if times.position + 1 < table.body.shape[1] and all(
        map(twelve_hour_time.fullmatch, times.cells)
    ):
        suffixes = table.column(times.position + 1)
        marked = suffixes.map_cells(lambda text: text.lower().replace(".", "") in ("am", "pm"))
        if (marked == (times.cells != "")).all():
            return replace(times, cells=np.where(marked, times.cells + " " + suffixes.cells, ""))
    return times


def _name_evidence(time_name: str, date_name: str) -> _Evidence:
    """What the names of a column of times and a column of dates say about their being a pair."""
    time, date = (
        re.sub(rf"\(.*\)|{_DATE}|{_TIME}|\W", "", name_key(name)) for name in (time_name, date_name)
    )
    if not date or re.fullmatch(_DAY, date):
        return _Evidence.GENERAL_NAME
    return _Evidence.MATCHING_NAME if date == time else _Evidence.NONE


def _date_candidates(table: Table, times: Column) -> Iterator[_Candidate]:
    """Yield each column whose title or first cells suggest days, in the rows that `times` has."""
    for position in range(table.body.shape[1]):
        title = table.title(position).casefold()
        named = re.search(rf"{_DATE}|(^|[\W_])({_DAY})($|[\W_])", title)
        texts = dict.fromkeys(map(cell_text, table.body[position].iloc[:HEAD_ROWS]))
        sample = [t for t in texts if re.search(r"\w", t) and t.lower() not in NO_VALUE][:20]
        # Identifiers can look like 990201 or 45352, and times like 12.05.30.
        alike = all(map(DOTTED_CLOCK.fullmatch, [*sample, times.cells[0]]))
        ambiguous = (alike and len(sample) > min(9, len(times.rows) / 2)) or all(
            map(_BARE_NUMBER.fullmatch, sample)
        )
        has_dates = bool(named or not ambiguous) and sum(map(is_date, sample)) > 0.8 * len(sample)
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
            column.check_calculated()
        codes, dates = pd.factorize(pd.Series(column.cells).where(column.map_cells(is_date)))
        candidate_days = calendar_days(list(dates)) if has_dates and len(dates) else ()
        days = np.append(min(candidate_days, key=np.ptp), np.nan)[codes] if candidate_days else None
        names_days = (
            has_dates or (in_words and len(sample) > 1) or title in ("date", "day", "weekday")
        )
        yield _Candidate(column, days, names_days)
