"""One cell's text as a time: a clock time with or without a date, or a duration with units."""

import re
from typing import NamedTuple

from .dates import is_date
from .options import DAY, HOUR, SECONDS_IN

_STAMP = re.compile(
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


class Parts(NamedTuple):
    """A time's parts. `short` says that it had two fields, so that 1:30 may be 90 seconds."""

    seconds: float
    date: str = ""
    zone: str = ""
    short: bool = False


def split_time(text: str, clock: str | None = None, decimal: str | None = None) -> Parts | None:
    """The parts of lower-case `text`, or None if it is no time.

    Raises ValueError for an amount such as 1,500 when `decimal` does not settle it.
    """
    match = _STAMP.fullmatch(text) if text.isascii() else None
    # "2 days 03:04:05" has the shape of a date with a time.
    may_have_units = match is None or "d" in (match["date"] or "")
    if may_have_units and (length := _duration(text, decimal)) is not None:
        return Parts(length)
    if match is None:
        if is_date(text) and not re.fullmatch(r"\d+(\.0)?|.*:.*", text):
            return Parts(0.0, text)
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
    return Parts(-total if sign else total, date + year, zone, short)


def _duration(text: str, decimal: str | None) -> float | None:
    if match := _WITH_DAYS.fullmatch(text):
        days, hours, minutes, seconds = map(float, match.groups("0"))
        return days * DAY + hours * HOUR + minutes * 60 + seconds
    sign, text = (-1, text[1:]) if text.startswith("-") else (1, text)
    if match := _ISO.fullmatch(text):
        text = (match[1] or "") + (match[2] or "")
    total, position, size = 0.0, 0, float("inf")
    while term := _TERM.match(text, position):
        previous, size = size, _UNITS.get(term[2].rstrip("."), float("inf"))
        if size >= previous:
            return None
        total += _amount(term[1], decimal) * size
        position = term.end()
    # In 8h30 and 1m30 the last unit goes without saying.
    if size in (HOUR, 60) and re.fullmatch(r"[0-5]\d", text[position:]):
        return sign * (total + int(text[position:]) * size / 60)
    return sign * total if 0 < position == len(text) else None


def _amount(text: str, decimal: str | None) -> float:
    if decimal is None and re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        raise ValueError(text)
    mark = decimal or ("," if text.rfind(",") > text.rfind(".") else ".")
    group = "," if mark == "." else "."
    return float(re.sub(rf"[{group}](?=\d{{3}}(?!\d))", "", text).replace(mark, "."))
