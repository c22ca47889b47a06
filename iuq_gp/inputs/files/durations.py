"""Lengths of time written with units: 90 s, 1h 30m, PT1M30S, 2 days 03:04:05."""

import re

from .options import DAY, HOUR, SECONDS_IN

_AMOUNT = r"(\d+(?:[.,]\d+)*|[.,]\d+)"
_TERM = re.compile(rf"{_AMOUNT} ?([a-z]+\.?|''|['\"])(?:,? and |, | *)")
_WITH_DAYS = re.compile(r"(-?\d+)(?: ?d(?:ays?)?,? \+?|[.:])(\d\d?):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_ISO = re.compile(r"p(\d[\d.,]*d)?(?:t((?:\d[\d.,]*[hms])+))?")
_UNITS = SECONDS_IN | {"'": 60.0, '"': 1.0, "''": 1.0}


def read_duration(text: str, decimal: str | None) -> float | None:
    """Seconds, or None if lower-case `text` is no duration.

    Raises ValueError for an amount such as 1,500 when `decimal` does not settle it.
    """
    if match := _WITH_DAYS.fullmatch(text):
        # 01:02:03:04 may be a video time code, whose last field counts frames.
        if text.count(":") == 3:
            return None
        return int(match[1]) * DAY + int(match[2]) * HOUR + int(match[3]) * 60 + float(match[4])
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
