"""Columns of clock times, dates with times, and durations."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import pandas as pd

from .cells import Column, Floats, Integers, Texts
from .dates import ORDERS, is_date, plausible_orders, read_date
from .durations import read_duration
from .missing import marker_error
from .options import DAY, HOUR, FileOptions

_EXPECTED = "a clock time, a date or a duration"
_STAMP = re.compile(
    r"(?:(?P<date>[^:]*?)(?:,? +|(?<=\d)[t_]))??(?P<sign>^-)?"
    r"(?P<first>\d+):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?(?P<fraction>[.,]\d+)?"
    r"(?: ?(?P<half>[ap])\.? ?m\b\.?)?"
    r"(?: ?(?P<zone>z|(?:utc|gmt)?(?:[-+]\d\d?(?::?\d\d)?)|[a-z]{1,3}t|utc|wib|uhr|h))?"
    r"(?P<year> \d{4})?"
)
_ISO_STAMP = re.compile(r"(?:19[7-9]\d|2[01]\d\d)-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d{1,9})?")
_SERIAL_OF_1970 = 25569
_OFFSET = re.compile(r"(?:utc|gmt)?([-+])(\d\d?):?(\d\d)?")
_RESPELLINGS = (
    (re.compile(r"^(\d{8})[t ](\d\d)(\d\d)(\d\d)"), r"\1 \2:\3:\4"),
    (re.compile(r"( |^)(\d\d?)\.(\d\d)(?= ?[ap]\.?m)"), r"\1\2:\3"),
    (re.compile(r"( |^)(\d\d?)(?= ?[ap]\.?m)"), r"\1\2:00"),
    (re.compile(r"(?<=\d )(\d\d?)\.(\d\d)\.(\d\d)$"), r"\1:\2:\3"),
    (re.compile(r"(?<=\d )(\d\d?)[.h](\d\d)$"), r"\1:\2"),
)
# Day zero of spreadsheets, databases and Unix, which programs write for "no date".
_NULL_DATES = np.array(
    ["0001-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1970-01-01", "9999-12-31"],
    dtype="datetime64[D]",
).astype(np.int64)

# The date's text, seconds, the zone's text, and whether the clock had only two fields.
_Parts = tuple[str, float, str, bool]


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
    """

    column: Column
    seconds: Floats
    offsets: Floats
    readings: tuple[Integers, ...]

    def settled(self, measure: Callable[[Integers], Floats | Integers]) -> Floats | Integers:
        """`measure` of the days, provided that it is the same for every date order."""
        first, *others = map(measure, self.readings)
        if not all(np.array_equal(first, other) for other in others):
            raise self.column.error(
                np.ptp(self.readings, axis=0).astype(bool).argmax(),
                "can be read with day, month and year in more than one order. "
                "Pass date_order='dmy', 'mdy' or 'ymd'.",
            )
        return first


def parse_times(column: Column, options: FileOptions, *, on_clock: bool) -> Times:
    """Read a column of times. `on_clock` says that they are events, so 8:30 is in the morning."""
    if (times := _from_iso(column)) is not None:
        return times
    codes, distinct = pd.factorize(column.cells)
    clock, decimal = options.get("clock"), options.get("decimal")

    def first_cell(code: int | np.integer) -> np.integer:
        return np.argmax(codes == code)

    if clock is None and _has_dotted_clock(column, distinct, options):
        clock = "h.mm"
    parts = []
    for code, text in enumerate(_with_colons(distinct, clock)):
        try:
            part = _split(text, clock, decimal)
        except ValueError:
            problem = "has an unclear decimal mark. Pass decimal='.' or decimal=','."
            raise column.error(first_cell(code), problem) from None
        if part is None:
            raise column.unreadable(first_cell(code), _EXPECTED)
        parts.append(part)
    dates, zones = (np.array([part[i] for part in parts], dtype=object) for i in (0, 2))
    seconds, short = (np.array([part[i] for part in parts]) for i in (1, 3))
    doubtful = short & (seconds >= 30 * HOUR if on_clock else seconds != 0)
    if clock is None and doubtful.any():
        raise column.error(
            first_cell(doubtful.argmax()),
            "may be hours and minutes, or minutes and seconds. Pass clock='h:mm' or clock='m:ss'.",
        )
    offsets = _offsets(column, zones, codes)
    return Times(column, seconds[codes], offsets, _readings(column, dates, codes, options))


def from_serials(column: Column, serials: Floats) -> Times:
    """Times from a spreadsheet's count of days, in which a time without a date is below 1."""
    # A spreadsheet keeps times to the millisecond; the digits beyond are rounding error.
    days, milliseconds = np.divmod(np.round(serials * DAY * 1000), DAY * 1000)
    readings = (days.astype(np.int64) - _SERIAL_OF_1970,) if days.any() else ()
    return Times(column, milliseconds / 1000, np.zeros(len(serials)), readings)


def _from_iso(column: Column) -> Times | None:
    """The fast path for long machine-written logs; None leaves the column to the general one."""
    if not all(map(_ISO_STAMP.fullmatch, column.cells)):
        return None
    stamps = pd.to_datetime(pd.Series(column.cells), format="ISO8601", errors="coerce").to_numpy()
    dates = stamps.astype("datetime64[D]")
    days = dates.astype(np.int64)
    if np.isnat(stamps).any() or np.isin(days, _NULL_DATES).any():
        return None
    seconds = (stamps - dates) / np.timedelta64(1, "s")
    return Times(column, seconds, np.zeros(len(days)), (days,))


def _has_dotted_clock(column: Column, texts: Texts, options: FileOptions) -> bool:
    """Whether cells such as 12.05.30 are clock times rather than dates."""
    if options.get("date_order") or not all(
        re.fullmatch(r"([01]?\d|2[0-3])\.[0-5]\d\.[0-5]\d", text) for text in texts
    ):
        return False
    if all(read_date(text, "dmy") is not None for text in texts):
        raise column.error(0, "may be a time or a date. Pass clock='h.mm' or date_order='dmy'.")
    return True


def _with_colons(texts: Texts, clock: str | None) -> Sequence[str]:
    if clock == "h.mm":
        # A spreadsheet that took 8.30 and 9.00 for numbers has dropped their zeros.
        padded = (re.sub(r"^(\d+)(?:[.,](\d))?$", _pad_minutes, text) for text in texts)
        return [re.sub(r"(?<=\d)[.,](?=\d\d(?:\.\d\d)?$)", ":", text).lower() for text in padded]
    if clock == "hhmm":
        digits = 6 if max(map(len, texts)) > 4 else 4
        return [
            ":".join(re.findall("..", text.zfill(digits)))
            if text.isdigit() and len(text) <= digits
            else text.lower()
            for text in texts
        ]
    return [text.lower() for text in texts]


def _pad_minutes(match: re.Match[str]) -> str:
    return f"{match[1]}.{match[2] or 0}0"


def _split(text: str, clock: str | None, decimal: str | None) -> _Parts | None:
    if not text.isascii():
        text = re.sub(r"(?:上午|午前|오전) ?([\d:]+)$", r"\1 am", text)
        text = re.sub(r"(?:下午|午後|오후) ?([\d:]+)$", r"\1 pm", text)
    match = _STAMP.fullmatch(text)
    # "2 days 03:04:05" has the shape of a date with a time.
    may_have_units = match is None or "d" in (match["date"] or "")
    if may_have_units and (length := read_duration(text, decimal)) is not None:
        return "", length, "", False
    if match is None:
        if not text.isdigit() and is_date(text) and not re.fullmatch(r"\d+\.0", text):
            return text, 0.0, "", False
        for pattern, replacement in _RESPELLINGS:
            text = pattern.sub(replacement, text)
        if (match := _STAMP.fullmatch(text)) is None:
            return None
    date, sign, first, second, third, fraction, half, zone, year = match.groups("")
    hours, minutes, seconds = int(first), int(second), int(third or 0)
    short = not (third or date or half or zone)
    if short and (fraction or clock == "m:ss"):
        hours, minutes, seconds, short = 0, hours, minutes, False
    elif fraction and not third:
        return None
    if (half and hours > 12 and half == "a") or (date and hours > 24):
        return None
    if half:
        hours = hours % 12 + (12 if half == "p" else 0)
    total = hours * HOUR + minutes * 60 + seconds + (float("." + fraction[1:]) if fraction else 0)
    return date + year, -total if sign else total, zone, short


def _offsets(column: Column, zones: Texts, codes: Integers) -> Floats:
    zone_codes, names = pd.factorize(zones)
    offsets = np.zeros(len(names))
    for code, name in enumerate(names):
        if match := _OFFSET.fullmatch(name):
            offsets[code] = int(match[1] + "1") * (int(match[2]) * HOUR + int(match[3] or 0) * 60)
        elif name not in ("z", "utc", "gmt") and len(names) > 1:
            raise column.error(
                np.argmax(zone_codes[codes] == code),
                "has no offset from UTC, and other rows are in another time zone. "
                "Give every time an offset such as +01:00, or none.",
            )
    return offsets[zone_codes[codes]]


def _readings(
    column: Column, dates: Texts, codes: Integers, options: FileOptions
) -> tuple[Integers, ...]:
    date_codes, distinct = pd.factorize(dates)
    texts, codes = list(distinct), date_codes[codes]
    if texts == [""]:
        return ()
    if "" in texts:
        raise column.error(
            np.argmax(codes == texts.index("")),
            "has no date, while other times do. Give a date to all or none, or pass missing= if "
            "it marks a missing value.",
        )
    given = options.get("date_order")
    orders = [given] if given else plausible_orders(texts)
    tried = [[read_date(text, order) for text in texts] for order in orders]
    readings = tuple(np.array(days)[codes] for days in tried if None not in days)
    if not readings:
        code = min(tried, key=lambda days: days.count(None)).index(None)
        _refuse_date(column, int(np.argmax(codes == code)), texts[code])
    null = np.isin(readings[0], _NULL_DATES)
    if null.any() and options.get("missing") is None and np.ptp(readings[0]) > 3650:
        raise marker_error(column, null)
    return readings


def _refuse_date(column: Column, index: int, text: str) -> NoReturn:
    if all(read_date(text, order) is None for order in ORDERS):
        raise column.unreadable(index, _EXPECTED)
    raise column.error(
        index,
        "is no date in the order of day, month and year that applies to the other rows. "
        "Correct it, or pass the right date_order=.",
    )


def interleave(start: Column, end: Column) -> Column:
    """Both columns as one, so that they share a date order and a decimal mark."""
    return replace(
        start,
        name=f"{start.name} or {end.name}",
        cells=np.column_stack([start.cells, end.cells]).ravel(),
        rows=np.repeat(start.rows, 2),
    )
