"""Calendar dates, in every order of day, month and year that the file allows."""

import re
from collections.abc import Sequence
from datetime import date

_MONTH_NAMES = (
    "january januar janvier enero januari gennaio janeiro",
    "february februar février febrero februari febbraio fevereiro",
    "march märz mars marzo maret maart março mrz",
    "april avril abril aprile",
    "may mai mayo mei maggio maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto agustus augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre desember dicembre dezembro",
)
_NOISE = re.compile(
    r"\b(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|at|of|de)\b"
    r"|(?<=\d)(?:st|nd|rd|th)\b|[年月日년월일]"
)
_EPOCH = date(1970, 1, 1).toordinal()

ORDERS = ("dmy", "mdy", "ymd")


def read_date(text: str, order: str) -> int | None:
    """Days since 1970, or None if `text` is no date. `order` applies where the text leaves room."""
    parts = re.findall(r"\d+|[^\W\d_]+", _NOISE.sub(" ", text.lower()))
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if len(parts) != 3 or ":" in text:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0].isalpha():
        order = "mdy"
    elif parts[1].isalpha() and (order == "mdy" or len(parts[2]) == 4):
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if not (year.isdigit() and len(year) in (2, 4) and day.isdigit()):
        return None
    # Two-digit years turn the century where strptime does.
    century = 0 if len(year) == 4 else 1900 if int(year) > 68 else 2000
    try:
        return date(century + int(year), _month(month), int(day)).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


def _month(text: str) -> int:
    """The month's number, or 0 for a word that begins the name of no month or of several."""
    if text.isdigit():
        return int(text)
    found = [n for n, names in enumerate(_MONTH_NAMES, start=1) if f" {text}" in f" {names}"]
    return found[0] if len(found) == 1 and len(text) >= 3 else 0


def plausible_orders(texts: Sequence[str]) -> list[str]:
    """The orders in which people would write these dates."""
    short = [re.fullmatch(r"(\d\d)\W\w+\W(\d\d)", text) for text in texts]
    # Nobody puts points between month, day and year.
    dotted = all(re.fullmatch(r"\d+\. ?\d+\. ?\d+\.?", text) for text in texts)
    orders = ["dmy"] if dotted else ["dmy", "mdy"]
    if all(short):
        first, last = ({match[i] for match in short if match} for i in (1, 2))
        if len(last) > len(first):
            orders.append("ymd")
    return orders


def is_date(text: str) -> bool:
    """Whether a label names a calendar day; 990201 and spreadsheet serial numbers count."""
    if re.fullmatch(r"\d\d(0[1-9]|1[0-2])[0-3]\d|[345]\d{4}(\.0)?", text):
        return True
    day = re.sub(r"[ T]00:00:00$", "", text)
    return any(read_date(day, order) is not None for order in ORDERS)
