"""Reading a column of clock times, dates with times, durations or plain numbers."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..dates import ORDERS, SERIAL_OF_1970, calendar_days, is_date, read_date
from .cells import (
    DAY,
    HOUR,
    SECONDS_IN,
    Column,
    Floats,
    HoursAndMinutes,
    Integers,
    Mask,
    StoredValue,
    Texts,
)
from .chronology import narrow_by_row_order
from .numbers import holds_numbers, is_number, parse_numbers

DOTTED_CLOCK = re.compile(r"([01]?\d|2[0-3])\.[0-5]\d\.[0-5]\d")
_EXPECTED = "a clock time, a date or a duration that is known without format="
_ISO_STAMP = re.compile(r"(?:19[7-9]\d|2[01]\d\d)-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d{1,9})?")
_OFFSET = re.compile(r"(?:utc|gmt)?([-+])(\d\d?):?(\d\d)?")
# Day zero of spreadsheets, databases and Unix, which programs write for "no date".
_NULL_DATES = np.array(
    ["1753-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1970-01-01", "2099-12-31"],
    dtype="datetime64[D]",
).astype(np.int64)
# Dates further than this from 1970, such as 0001-01-01 and 9999-12-31, mean "never".
_FURTHEST_DAYS = 365 * 300
_UNIX_SECONDS = (9e8, 4e9)  # from 1998 to 2096
_PACKED_DATE = re.compile(
    r"((?:19|20)\d\d|9999)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    r"(?:([01]\d|2[0-3])([0-5]\d)([0-5]\d)?)?(?:\.0)?"
)


@dataclass(frozen=True)
class Times:
    """The times in a column, as arrays of shape ``n``.

    Attributes
    ----------
    seconds
        Time since local midnight, or a duration's length.
    offsets
        Seconds by which each local time is ahead of UTC.
    candidate_days
        Days since 1970, one array for each order of day, month and year that fits the column. It
        is empty if the times have no dates.
    numbers
        The values in the reader's unit if they are plain numbers without dates, and else None.
    hourless
        Whether the times are mm:ss with no hours, so that they may wrap round at each full hour.
    """

    column: Column
    seconds: Floats
    offsets: Floats | float = 0.0
    candidate_days: tuple[Integers, ...] = ()
    numbers: Floats | None = None
    hourless: bool = False

    def unambiguous(self, compute: Callable[[Integers], Floats]) -> Floats:
        """`compute(days)` under each possible date order; an error unless all results are equal."""
        first, *others = map(compute, self.candidate_days)
        if not all(np.array_equal(first, other) for other in others):
            raise (self.column.dates or self.column).error(
                np.ptp(self.candidate_days, axis=0).astype(bool).argmax(),
                "can be read with day, month and year in more than one order. "
                "Pass date_order='dmy', 'mdy' or 'ymd'.",
            )
        return first

    def with_dates(self, dates: Column) -> "Times":
        """These times of day, combined with the column of their `dates`."""
        if not self.seconds.any() and is_date(self.column.cells[0]):
            raise self.column.error(0, "is a date, but a pair of columns is (date, time).")
        column = replace(self.column, dates=dates)
        days = read_days(dates, dates.cells)
        return Times(column, self.seconds, self.offsets, days, hourless=self.hourless)

    def instants(self) -> Floats:
        """Seconds on the local clock since 1970, by the first date order; else since midnight."""
        return self.seconds + DAY * (self.candidate_days[0] if self.candidate_days else 0)

    def on_calendar(self) -> "Times":
        """These times as dates and times of day in UTC if they are Unix times; else as they are."""
        if self.numbers is None or not _is_unix(self.seconds):
            return self
        days, seconds = np.divmod(self.seconds, DAY)
        seconds = np.round(seconds, 6).astype(np.float64)
        return Times(self.column, seconds, 0.0, (days.astype(np.int64),))

    def in_unit(self) -> Floats:
        """The values in the reader's unit: plain numbers, lengths, or times since midnight."""
        unit = self.column.origin.unit
        return self.seconds / SECONDS_IN[unit] if self.numbers is None else self.numbers


def parse_times(column: Column, *, events: bool) -> Times:
    """Read a column of times or numbers.

    With `events`, the cells say when something happened, so that 8:30 is a time in the morning.
    Otherwise they may be durations, and the option ``clock`` must say what 8:30 means.
    """
    unit = column.origin.unit
    given = column.option("number_unit")
    if events and SECONDS_IN[given or "d"] == DAY and _has_packed_dates(column):
        column = replace(column, cells=column.map_cells(unpack_date, object))
        times = _from_text(column, events)
    elif column.option("clock") in ("h.mm", "hhmm") or not holds_numbers(column):
        times = _from_iso(column) or _from_text(column, events)
    elif events and SECONDS_IN[given or "s"] == DAY:
        # A spreadsheet counts days and keeps milliseconds; the digits beyond are rounding error.
        days, milliseconds = np.divmod(np.round(parse_numbers(column) * DAY * 1000), DAY * 1000)
        candidate_days = (days.astype(np.int64) - SERIAL_OF_1970,) if days.any() else ()
        if np.median(days) > SERIAL_OF_1970:  # smaller numbers may count days from any start
            _check_placeholders(column, days - SERIAL_OF_1970)
        times = Times(column, milliseconds / 1000, 0.0, candidate_days)
    else:
        values = parse_numbers(column)
        seconds = SECONDS_IN[given or unit]
        if events and given is None:
            _check_plain_times(column, values)
        with np.errstate(over="ignore"):
            times = Times(column, values * seconds, numbers=values * (seconds / SECONDS_IN[unit]))
        if events and _is_unix(times.seconds):
            _check_placeholders(column, times.seconds // DAY)
    return times.with_dates(column.dates) if column.dates else times


def _is_unix(seconds: Floats) -> bool:
    """Whether numbers of seconds seem to count from 1970."""
    # The lower and the upper median are both tried, since half the cells may be placeholders.
    middle = np.sort(seconds)[[(len(seconds) - 1) // 2, len(seconds) // 2]]
    return bool(((middle > _UNIX_SECONDS[0]) & (middle < _UNIX_SECONDS[1])).any())


def _has_packed_dates(column: Column) -> bool:
    """Whether at least half of the numbers in a sample of the column are dates like 20240129."""
    sample = column.cells[:: len(column.cells) // 100 | 1]
    numbers = [cell for cell in sample if is_number(cell)]
    return 2 * sum(bool(_PACKED_DATE.fullmatch(cell)) for cell in numbers) >= max(len(numbers), 1)


def unpack_date(text: str) -> str:
    """Rewrite 20240129 or 202401290830 in ISO 8601. Any other text is returned as it is."""
    if not (match := _PACKED_DATE.fullmatch(text)):
        return text
    return "{}-{}-{} {}:{}:{}".format(*match.groups("00")).removesuffix(" 00:00:00")


def as_typed(column: Column) -> Column:
    """Restore the cells that were typed as minutes and seconds, and stored as hours and minutes."""
    if column.option("clock") != "m:ss":
        return column
    cells = [c.removesuffix(":00") if isinstance(c, HoursAndMinutes) else c for c in column.cells]
    return replace(column, cells=np.array(cells, dtype=object))


def _from_text(column: Column, events: bool) -> Times:
    """Read times in any spelling that `split_time` knows, one distinct cell at a time."""
    clock = column.option("clock")
    decimal = column.option("decimal")
    if clock is None and _has_dotted_clock(column):
        clock = "h.mm"
    codes, distinct = pd.factorize(column.cells)
    digits = 6 if max(map(len, distinct)) > 4 else 4
    parts: list[TimeParts] = []
    for code, text in enumerate(distinct):
        try:
            part = split_time(_with_colons(text.lower(), clock, digits), clock, decimal)
        except ValueError:
            problem = "has an unclear decimal mark. Pass decimal='.' or decimal=','."
            raise column.error(np.argmax(codes == code), problem) from None
        if part is None:
            raise column.unreadable(np.argmax(codes == code), _EXPECTED)
        parts.append(part)
    seconds = np.array([part.seconds for part in parts], dtype=float)[codes]
    dates = np.array([part.date for part in parts], dtype=object)[codes]
    zones = np.array([part.zone for part in parts], dtype=object)[codes]
    two_fields = np.array([part.two_fields for part in parts], dtype=bool)[codes]
    ambiguous = two_fields & (seconds >= 30 * HOUR if events else seconds != 0)
    if clock is None and ambiguous.any():
        raise column.error(
            ambiguous.argmax(),
            "may be hours and minutes, or minutes and seconds. Pass clock='h:mm' or clock='m:ss'.",
        )
    if clock == "m:ss" and not events:
        _check_minutes(column, seconds)
    candidate_days = read_days(column, dates) if dates.any() and not column.dates else ()
    hourless = all(part.hourless for part in parts) and bool(seconds.max() < HOUR)
    return Times(column, seconds, _offsets(column, zones), candidate_days, hourless=hourless)


def _check_minutes(column: Column, seconds: Floats) -> None:
    """Warn of times such as 1:35:00 under ``clock="m:ss"``, which may have been typed as 1:35."""
    three_fields = column.map_cells(lambda text: bool(re.fullmatch(r"\d+:\d\d:\d\d", text)))
    if (long := three_fields & (seconds >= HOUR)).any() and not (seconds[three_fields] % 60).any():
        column.warn_at(
            long.argmax(),
            "has three fields, so it was read as hours, minutes and seconds despite clock='m:ss'.",
            code="clock-ignored",
            remedy="If a spreadsheet added the last :00, remove it or read the workbook itself.",
        )


def _from_iso(column: Column) -> Times | None:
    """Read ISO timestamps quickly, for long logs. Returns None if any cell is something else."""
    if not all(map(_ISO_STAMP.fullmatch, column.cells)):
        return None
    texts = list(map(str, column.cells))  # pandas 2 takes no subclass of str
    stamps = pd.to_datetime(texts, format="ISO8601", errors="coerce").to_numpy()
    dates = stamps.astype("datetime64[D]")
    days = dates.astype(np.int64)
    if np.isnat(stamps).any() or np.isin(days, _NULL_DATES).any():
        return None
    return Times(
        column, (stamps - dates) / np.timedelta64(1, "s"), 0.0, narrow_by_row_order(column, days)
    )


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
    """Rewrite a time such as 8.30 or 0830 with colons, if the option `clock` names that style."""
    if clock == "h.mm":
        # A spreadsheet that took 8.30 and 9.00 for numbers has dropped their zeros.
        text = re.sub(r"^(\d+)(?:[.,](\d))?$", lambda match: f"{match[1]}.{match[2] or 0}0", text)
        return re.sub(r"(?<=\d)[.,](?=\d\d(?:\.\d\d)?$)", ":", text)
    if clock == "hhmm" and text.isdigit() and len(text) <= digits:
        return ":".join(re.findall("..", text.zfill(digits)))
    return text


def _offsets(column: Column, zones: Texts) -> Floats:
    """The seconds by which each row's time zone is ahead of UTC."""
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


def read_days(column: Column, dates: Texts) -> tuple[Integers, ...]:
    """Convert the `dates` of the column's rows to the `candidate_days` of `Times`."""
    codes, distinct = pd.factorize(dates)
    texts = list(distinct)
    if "" in texts:
        raise column.error(
            np.argmax(codes == texts.index("")),
            "has no date, while other times do. Give a date to all or none, or pass missing= if "
            "it marks a missing value.",
        )
    given = column.option("date_order")
    candidate_days = [days[codes] for days in calendar_days(texts, given)]
    if not candidate_days:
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
    if len(texts) == 1 and _are_placeholders(candidate_days[0]).all():
        return ()
    _check_placeholders(column, candidate_days[0])
    return narrow_by_row_order(column, *candidate_days)


def _are_placeholders(days: Integers | Floats) -> Mask:
    return np.isin(days, _NULL_DATES) | (np.abs(days) > _FURTHEST_DAYS)


def _check_placeholders(column: Column, days: Integers | Floats) -> None:
    """Refuse `days` since 1970 that programs write for "no date", if they are far from the rest."""
    if np.ptp(days) > 3650:
        column.check_markers(_are_placeholders(days), may_be_real=False)


_DOTTED = re.compile(r"(?:[01]?\d|2[0-3])(?:[.,][0-5]\d?)?")
_PACKED = re.compile(r"(?:[01]?\d|2[0-3])[0-5]\d")
_PACKED_SECONDS = re.compile(r"(?:[01]?\d|2[0-3])[0-5]\d[0-5]\d")


def _check_plain_times(column: Column, values: Floats) -> None:
    """Refuse numbers that look like clock times or dates rather than a count of the unit."""
    unit = column.origin.unit
    resemblance = None if SECONDS_IN[unit] == DAY else _resemblance(column, values)
    if resemblance := _unix_unit(values, unit) or resemblance or _date_formats(column):
        looks_like, option = resemblance
        raise column.error(
            0,
            f"and the other numbers look like {looks_like}. Pass {option} if they are, or "
            f"number_unit={unit!r} to take them as they stand.",
        )


def _unix_unit(values: Floats, unit: str) -> tuple[str, str] | None:
    """Return "Unix times" and the option to read them, if the values look so and need one."""
    for name in ("s", "ms", "us", "ns"):
        if _is_unix(values * SECONDS_IN[name]) and not SECONDS_IN[name] == SECONDS_IN[unit] == 1:
            return "Unix times", f"number_unit={name!r}"
    return None


def _date_formats(column: Column) -> tuple[str, str] | None:
    """Return "dates" and the option to read them, if cells look like 240129 or 29012024."""
    cells = set(column.cells[:200])
    # A few numbers of six digits can be dates by chance, but hardly a few numbers of days.
    short = len(cells) > 3 or SECONDS_IN[column.origin.unit] == DAY
    if short and all(re.fullmatch(r"\d{5,6}", c) for c in cells) and max(map(len, cells)) == 6:
        width, formats = 6, {"ymd": "%y%m%d", "dmy": "%d%m%y", "mdy": "%m%d%y"}
    elif all(re.fullmatch(r"\d{3,4}(19|20)\d\d", cell) for cell in cells):
        width, formats = 8, {"dmy": "%d%m%Y", "mdy": "%m%d%Y"}
    else:
        return None
    dates = [re.sub(r"(..)(..)(.+)", r"\1-\2-\3", cell.zfill(width)) for cell in cells]
    fitting = [f"format={text!r}" for order, text in formats.items() if calendar_days(dates, order)]
    return ("dates", " or ".join(fitting)) if fitting else None


def _resemblance(column: Column, values: Floats) -> tuple[str, str] | None:
    """The kind of time that plain numbers look like and the option to read it, or else None."""
    padded = any(re.match(r"0\d", cell) for cell in column.cells)
    low, high = values.min(), values.max()
    # Serial numbers from 1982 to 2064. Seconds since midnight would spread much wider.
    if low > 30_000 and high < 60_000 and high - low < 1000:
        return "spreadsheet dates", "number_unit='d'"
    if low >= 0 and high < 2:
        whole_seconds = np.abs(values * DAY - np.round(values * DAY)).max() < 0.05
        if whole_seconds and (np.round(values, 4) != values).any():
            return "fractions of a day", "number_unit='d'"
    # Ordinary numbers would soon show a "minute" of 60 or more, and have no leading zero.
    if all(map(_DOTTED.fullmatch, column.cells)):
        full = {cell for cell in column.cells if re.search(r"[.,]\d\d", cell)}
        if (len(full) >= 6 and high >= 1) or padded:
            return "clock times", "clock='h.mm'"
    for pattern in (_PACKED, _PACKED_SECONDS):
        if all(map(pattern.fullmatch, column.cells)):
            varied = len(set(column.cells)) >= 10 and high // 100 > low // 100
            if varied or padded:
                return "clock times", "clock='hhmm'"
    return None


def apply_format(column: Column, spelling: str | None) -> Column:
    """Rewrite the column's times in ISO 8601, given their `spelling` as a `strptime` format.

    For a pair of columns ``(date, time)``, the format may describe either column or both.
    """
    if not spelling:
        return column
    has_date = re.search("%[djcx]", spelling)
    if column.dates and has_date:
        clock = re.search("%[HIpX](.*%[HIMSfpzZ])?[^%\\s]*", spelling)
        time = clock[0] if clock else ""
        dates = apply_format(column.dates, spelling.replace(time, "").strip(" ,T"))
        return apply_format(replace(column, dates=dates), time)
    # 1900 is strptime's own default, which it no longer wants to supply.
    lacks_year = has_date and not re.search("%[YyGcx]", spelling)
    year = " 1900" if lacks_year else ""
    year_format = " %Y" if lacks_year else ""
    digits = len(re.sub("%.", "00", spelling.replace("%Y", "0000").replace("%f", "")))

    def respell(text: str) -> str:
        if isinstance(text, StoredValue) and not text.replace(".", "").isdigit():
            return text
        try:
            # A spreadsheet drops the zero of 0130, which strptime would then read as 13:00.
            padded = text.zfill(digits) if text.isdigit() else text
            stamp = datetime.strptime(padded + year, spelling + year_format)
        except (ValueError, re.error) as error:
            expected = f"in the format={spelling!r} ({error})"
            raise column.unreadable(np.argmax(column.cells == text), expected) from None
        return (stamp if has_date else stamp.timetz()).isoformat()

    cells = column.map_cells(respell, object)
    months = {cell[5:7] for cell in cells} if year else set()
    if {"12", "01"} <= months and "06" not in months:  # the log runs into a new year
        cells = np.array([re.sub("^1900(?=-0[1-5])", "1901", cell) for cell in cells], dtype=object)
    return replace(column, cells=cells)


_TIMESTAMP = re.compile(
    r"(?:(?P<date>[^:]*?)(?:,? +|(?<=\d)[t_]))??(?P<sign>^-)?"
    r"(?P<first>\d+):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?(?P<fraction>[.,]\d+|:\d{3})?"
    r"(?: ?(?P<half>[ap])\.? ?m\b\.?)?"
    r"(?: ?(?P<zone>z|(?:utc|gmt)?(?:[-+]\d\d?(?::?\d\d)?)|[a-z]{1,3}t|utc|wib|uhr|h))?"
    r"(?P<year> \d{4})?"
)
_RESPELLINGS = (
    (re.compile(r"(?:上午|午前|오전) ?([\d:]+)$"), r"\1 am"),
    (re.compile(r"(?:下午|午後|오후) ?([\d:]+)$"), r"\1 pm"),
    (re.compile(r"^(\d{8})[t ](\d\d)(\d\d)(\d\d)"), r"\1 \2:\3:\4"),
    (re.compile(r"( |^)(\d\d?)\.(\d\d)(?= ?[ap]\.?m)"), r"\1\2:\3"),
    (re.compile(r"( |^)(\d\d?)(?= ?[ap]\.?m)"), r"\1\2:00"),
    (re.compile(r"(?<=\d )(\d\d?)\.(\d\d)\.(\d\d)$"), r"\1:\2:\3"),
    (re.compile(r"(?<=\d )(\d\d?)[.h](\d\d)$"), r"\1:\2"),
)
# pandas.Timedelta is no help here: it reads "1,5 min" as 15 minutes, and "8h30" not at all.
_TERM = re.compile(r"(\d+(?:[.,]\d+)*|[.,]\d+) ?([a-z]+\.?|''|['\"])(?:,? and |, | *)")
# 01:02:03:04 is left out: it may be a video time code, whose last field counts frames.
_WITH_DAYS = re.compile(
    r"(-?\d+)(?: ?d(?:ays?)?,? ?\+?|[-+]|\.(?=.*:.*:))(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?"
)
_ISO = re.compile(r"p(\d[\d.,]*d)?(?:t((?:\d[\d.,]*[hms])+))?")
_UNITS = SECONDS_IN | {"'": 60.0, '"': 1.0, "''": 1.0}


class TimeParts(NamedTuple):
    """A time split into its `seconds` since midnight (or its length), `date` and time `zone`.

    `two_fields` is true for a time such as 1:30, which may be hours and minutes or minutes and
    seconds. `hourless` is true once it has been read as minutes and seconds.
    """

    seconds: float
    date: str = ""
    zone: str = ""
    two_fields: bool = False
    hourless: bool = False


def split_time(text: str, clock: str | None = None, decimal: str | None = None) -> TimeParts | None:
    """Split lower-case `text` into the parts of a time, or return None if it is not one.

    `clock` and `decimal` are the reader's options. An amount such as "1,500 s" raises ValueError
    unless `decimal` says what its comma means.
    """
    match = _TIMESTAMP.fullmatch(text) if text.isascii() else None
    # "2 days 03:04:05" has the shape of a date with a time.
    may_have_units = match is None or "d" in (match["date"] or "")
    if may_have_units and (length := _duration(text, decimal)) is not None:
        return TimeParts(length)
    if match is None:
        if is_date(text) and not re.fullmatch(r"\d+(\.0)?|.*:.*", text):
            return TimeParts(0.0, text)
        for pattern, replacement in _RESPELLINGS:
            text = pattern.sub(replacement, text)
        if (match := _TIMESTAMP.fullmatch(text)) is None:
            return None
    date, sign, first, second, third, fraction, am_pm, zone, year = match.groups("")
    hours, minutes, seconds = map(int, (first, second, third or "0"))
    two_fields = not (third or date or am_pm or zone)
    hourless = two_fields and bool(fraction or clock == "m:ss")
    if hourless:
        hours, minutes, seconds = 0, hours, minutes
        two_fields = False
    elif fraction and not third:
        return None
    if (am_pm and hours > 12 and am_pm == "a") or (date and hours > 24):
        return None
    if am_pm:
        hours = hours % 12 + (12 if am_pm == "p" else 0)
    total = hours * HOUR + minutes * 60 + seconds + (float("." + fraction[1:]) if fraction else 0)
    return TimeParts(-total if sign else total, date + year, zone, two_fields, hourless)


def _duration(text: str, decimal: str | None) -> float | None:
    """The seconds in a duration such as "2 days 03:04:05", "PT1M30S" or "1h 30m", or None."""
    if match := _WITH_DAYS.fullmatch(text):
        days, hours, minutes, seconds = map(float, match.groups("0"))
        return days * DAY + hours * HOUR + minutes * 60 + seconds
    sign = -1 if text.startswith("-") else 1
    text = text.removeprefix("-")
    if match := _ISO.fullmatch(text):
        text = (match[1] or "") + (match[2] or "")
    total = 0.0
    position = 0
    size = float("inf")  # the seconds in the latest term's unit; each must be smaller than the last
    while term := _TERM.match(text, position):
        previous = size
        size = _UNITS.get(term[2].rstrip("."), float("inf"))
        if size >= previous:
            return None
        total += _amount(term[1], decimal) * size
        position = term.end()
    # In 8h30 and 1m30 the last unit goes without saying.
    if size in (HOUR, 60) and re.fullmatch(r"[0-5]\d", text[position:]):
        return sign * (total + int(text[position:]) * size / 60)
    return sign * total if 0 < position == len(text) else None


def _amount(text: str, decimal: str | None) -> float:
    """The number before a unit. Without `decimal`, its last point or comma is the decimal mark."""
    if decimal is None and re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        raise ValueError(text)
    mark = decimal or ("," if text.rfind(",") > text.rfind(".") else ".")
    group = "," if mark == "." else "."
    return float(re.sub(rf"[{group}](?=\d{{3}}(?!\d))", "", text).replace(mark, "."))
