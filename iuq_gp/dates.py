"""Reading text as a calendar date.

A date such as 01/02/03 fits several orders of day, month and year. Every order that fits is tried,
and the choice between them is left to the caller.
"""

import re
from collections.abc import Sequence
from datetime import date

import numpy as np
from numpy.typing import NDArray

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
WEEKDAY = r"(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?"
_IGNORED = re.compile(
    rf"\b(?:{WEEKDAY}|at|of|de)\b|(?<=\d)(?:st|nd|rd|th)\b|[年月日년월일]|\(.*\)|(?<=\d{{5}})\.0$"
    r"|[ t](?:0?0:00(?::00)?(?:\.0+)?|12:00(?::00)? ?am)(?:z|[-+]\d\d:\d\d)?$"
)
_EPOCH = date(1970, 1, 1).toordinal()

ORDERS = ("dmy", "mdy", "ymd")
SERIAL_OF_1970 = 25569


def read_date(text: str, order: str) -> int | None:
    """The date in `text` as days since 1970, or None if it is not a date.

    `order`, one of `ORDERS`, is used unless a month's name or a four-digit year settles the order.
    """
    text = _IGNORED.sub(" ", text.lower()).strip()
    if re.fullmatch(r"[345]\d{4}", text):
        return int(text) - SERIAL_OF_1970
    packed = re.fullmatch(r"(\d{4}|\d\d)(\d\d)(\d\d)[\W_]?", text)
    parts = list(packed.groups()) if packed else re.findall(r"\d+|[^\W\d_]+", text)
    if len(parts) == 4 and parts[0].isalpha() and not _month(parts[0]):
        del parts[0]  # a weekday in another language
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
    century = 0
    if len(year) == 2:
        century = 1900 if int(year) > 68 else 2000  # as in strptime
    try:
        return date(century + int(year), _month(month), int(day)).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


def _month(text: str) -> int:
    """The month's number, from digits or from 3 or more letters that start its name; else 0."""
    if text.isdigit():
        return int(text)
    found = [n for n, names in enumerate(_MONTH_NAMES, start=1) if f" {text}" in f" {names}"]
    return found[0] if len(found) == 1 and len(text) >= 3 else 0


def is_date(text: str) -> bool:
    """Whether `text` names a calendar day; 990201 and spreadsheet serial numbers count."""
    return any(read_date(text, order) is not None for order in ORDERS)


def calendar_days(texts: Sequence[str], order: str | None = None) -> tuple[NDArray[np.int64], ...]:
    """The dates in `texts` as days since 1970: one array for each order that fits them all.

    If `order` is given, no other is tried.
    """
    orders = [order] if order else _plausible_orders(texts)
    tried = ([read_date(text, each) for text in texts] for each in orders)
    return tuple(np.array(days) for days in tried if None not in days)


def _plausible_orders(texts: Sequence[str]) -> Sequence[str]:
    """The orders of day, month and year in which people write dates that look like `texts`."""
    if all(re.fullmatch(r"\d{6}(\.0)?", text) for text in texts):
        return ORDERS[::-1]
    two_digit_ends = [re.fullmatch(r"(\d\d)\W\w+\W(\d\d)", text) for text in texts]
    # Nobody puts points between month, day and year.
    dotted = all(re.fullmatch(r"\d+\. ?\d+\. ?\d+\.?", text) for text in texts)
    orders = ["dmy"] if dotted else ["dmy", "mdy"]
    if all(two_digit_ends):
        first, last = ({match[i] for match in two_digit_ends if match} for i in (1, 2))
        if len(last) > len(first):  # the day varies more than the year does
            orders.append("ymd")
    return orders
