"""Columns of clock times, dates with times, and durations."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .cells import Column, Floats, Integers, Texts
from .dates import ORDERS, SERIAL_OF_1970, calendar_days, is_date, read_date
from .missing import marker_error
from .numbers import holds_numbers, parse_numbers
from .options import DAY, HOUR, SECONDS_IN
from .order import by_row_order
from .plain_times import check_plain_times
from .spellings import Parts, split_time

DOTTED_CLOCK = re.compile(r"([01]?\d|2[0-3])\.[0-5]\d\.[0-5]\d")
_EXPECTED = "a clock time, a date or a duration that is known without format="
_ISO_STAMP = re.compile(r"(?:19[7-9]\d|2[01]\d\d)-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d{1,9})?")
_OFFSET = re.compile(r"(?:utc|gmt)?([-+])(\d\d?):?(\d\d)?")
# Day zero of spreadsheets, databases and Unix, which programs write for "no date".
_NULL_DATES = np.array(
    ["0001-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1970-01-01", "9999-12-31"],
    dtype="datetime64[D]",
).astype(np.int64)


@dataclass(frozen=True)
class Times:
    """A column's times.

    Attributes
    ----------
    seconds
        Time since local midnight, or a duration's length.
    offsets
        Seconds by which each local time is ahead of UTC.
    readings
        Days since 1970 under each date order that fits the file; empty if it has no dates.
    numbers
        The values in the call's unit, if they are plain numbers without dates.
    """

    column: Column
    seconds: Floats
    offsets: Floats | float = 0.0
    readings: tuple[Integers, ...] = ()
    numbers: Floats | None = None

    def settled(self, measure: Callable[[Integers], Floats]) -> Floats:
        """`measure` of the days, provided that it is the same for every date order."""
        first, *others = map(measure, self.readings)
        if not all(np.array_equal(first, other) for other in others):
            raise (self.column.dates or self.column).error(
                np.ptp(self.readings, axis=0).astype(bool).argmax(),
                "can be read with day, month and year in more than one order. "
                "Pass date_order='dmy', 'mdy' or 'ymd'.",
            )
        return first

    def on(self, dates: Column) -> "Times":
        """These times of day on the `dates`."""
        if not self.seconds.any() and is_date(self.column.cells[0]):
            raise self.column.error(0, "is a date, but a pair of columns is (date, time).")
        column = replace(self.column, dates=dates)
        return Times(column, self.seconds, self.offsets, _read_days(dates, dates.cells))

    def in_unit(self) -> Floats:
        """The numbers, or else the seconds in the call's unit."""
        unit = self.column.origin.unit
        return self.seconds / SECONDS_IN[unit] if self.numbers is None else self.numbers


def parse(column: Column, *, events: bool) -> Times:
    """Read a column of times or numbers. If they time `events`, 8:30 is in the morning."""
    unit, given = column.origin.unit, column.option("number_unit")
    if column.option("clock") in ("h.mm", "hhmm") or not holds_numbers(column):
        times = _from_iso(column) or _from_text(column, events)
    elif events and SECONDS_IN[given or "s"] == DAY:
        # A spreadsheet counts days and keeps milliseconds; the digits beyond are rounding error.
        days, milliseconds = np.divmod(np.round(parse_numbers(column) * DAY * 1000), DAY * 1000)
        readings = (days.astype(np.int64) - SERIAL_OF_1970,) if days.any() else ()
        times = Times(column, milliseconds / 1000, 0.0, readings)
    else:
        values, seconds = parse_numbers(column), SECONDS_IN[given or unit]
        if events and given is None:
            check_plain_times(column, values)
        with np.errstate(over="ignore"):
            times = Times(column, values * seconds, numbers=values * (seconds / SECONDS_IN[unit]))
    return times.on(column.dates) if column.dates else times


def _from_text(column: Column, events: bool) -> Times:
    clock, decimal = column.option("clock"), column.option("decimal")
    if clock is None and _has_dotted_clock(column):
        clock = "h.mm"
    codes, distinct = pd.factorize(column.cells)
    digits = 6 if max(map(len, distinct)) > 4 else 4
    parts: list[Parts] = []
    for code, text in enumerate(distinct):
        try:
            part = split_time(_with_colons(text.lower(), clock, digits), clock, decimal)
        except ValueError:
            problem = "has an unclear decimal mark. Pass decimal='.' or decimal=','."
            raise column.error(np.argmax(codes == code), problem) from None
        if part is None:
            raise column.unreadable(np.argmax(codes == code), _EXPECTED)
        parts.append(part)
    seconds, dates, zones, short = (
        np.array(field, dtype=kind)[codes]
        for field, kind in zip(zip(*parts, strict=True), (float, object, object, bool), strict=True)
    )
    doubtful = short & (seconds >= 30 * HOUR if events else seconds != 0)
    if clock is None and doubtful.any():
        raise column.error(
            doubtful.argmax(),
            "may be hours and minutes, or minutes and seconds. Pass clock='h:mm' or clock='m:ss'.",
        )
    readings = _read_days(column, dates) if dates.any() and not column.dates else ()
    return Times(column, seconds, _offsets(column, zones), readings)


def _from_iso(column: Column) -> Times | None:
    """The fast path for long machine-written logs; None leaves the column to the general one."""
    if not all(map(_ISO_STAMP.fullmatch, column.cells)):
        return None
    texts = list(map(str, column.cells))  # pandas 2 takes no subclass
    stamps = pd.to_datetime(texts, format="ISO8601", errors="coerce").to_numpy()
    dates = stamps.astype("datetime64[D]")
    days = dates.astype(np.int64)
    if np.isnat(stamps).any() or np.isin(days, _NULL_DATES).any():
        return None
    return Times(column, (stamps - dates) / np.timedelta64(1, "s"), 0.0, by_row_order(column, days))


def _has_dotted_clock(column: Column) -> bool:
    """Whether cells such as 12.05.30 are clock times rather than dates."""
    if not all(map(DOTTED_CLOCK.fullmatch, column.cells)):
        return False
    if column.dates or column.option("date_order"):
        return bool(column.dates)
    if all(read_date(text, "dmy") is not None for text in column.cells):
        raise column.error(0, "may be a time or a date. Pass clock='h.mm' or date_order='dmy'.")
    return True


def _with_colons(text: str, clock: str | None, digits: int) -> str:
    if clock == "h.mm":
        # A spreadsheet that took 8.30 and 9.00 for numbers has dropped their zeros.
        text = re.sub(r"^(\d+)(?:[.,](\d))?$", lambda match: f"{match[1]}.{match[2] or 0}0", text)
        return re.sub(r"(?<=\d)[.,](?=\d\d(?:\.\d\d)?$)", ":", text)
    if clock == "hhmm" and text.isdigit() and len(text) <= digits:
        return ":".join(re.findall("..", text.zfill(digits)))
    return text


def _offsets(column: Column, zones: Texts) -> Floats:
    codes, names = pd.factorize(zones)
    offsets = np.zeros(len(names))
    for code, name in enumerate(names):
        if match := _OFFSET.fullmatch(name):
            offsets[code] = int(match[1] + "1") * (int(match[2]) * HOUR + int(match[3] or 0) * 60)
        elif name not in ("z", "utc", "gmt") and len(names) > 1:
            raise column.error(
                np.argmax(codes == code),
                "has no offset from UTC, and other rows are in another time zone. "
                "Give every time an offset such as +01:00, or none.",
            )
    return offsets[codes]


def _read_days(column: Column, dates: Texts) -> tuple[Integers, ...]:
    """Each row's day under every order that fits the `dates`, which are parts of its cells."""
    codes, distinct = pd.factorize(dates)
    texts = list(distinct)
    if "" in texts:
        raise column.error(
            np.argmax(codes == texts.index("")),
            "has no date, while other times do. Give a date to all or none, or pass missing= if "
            "it marks a missing value.",
        )
    given = column.option("date_order")
    readings = [days[codes] for days in calendar_days(texts, given)]
    if not readings:
        tried = [[read_date(text, order) for text in texts] for order in ORDERS]
        tried = [tried[ORDERS.index(given)]] if given else tried[:2]
        fewest = min((days for days in tried if None in days), key=lambda days: days.count(None))
        code = fewest.index(None)
        if not is_date(texts[code]):
            raise column.unreadable(np.argmax(codes == code), _EXPECTED)
        raise column.error(
            np.argmax(codes == code),
            "is no date in the order of day, month and year that applies to the other rows. "
            "Correct it, or pass the right date_order=.",
        )
    null = np.isin(readings[0], _NULL_DATES)
    if null.all() and len(texts) == 1:
        return ()
    if null.any() and column.option("missing") is None and np.ptp(readings[0]) > 3650:
        raise marker_error(column, null)
    return by_row_order(column, *readings)
