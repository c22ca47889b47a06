"""The option `format`: times in any spelling that `strptime` can describe."""

import re
from dataclasses import replace
from datetime import datetime

import numpy as np

from .cells import Column, Stored


def apply_format(column: Column, spelling: str | None) -> Column:
    """The column in ISO spelling. For a pair, `spelling` covers either column, or both."""
    if not spelling:
        return column
    has_date = re.search("%[djcx]", spelling)
    if column.dates and has_date:
        clock = re.search("%[HIpX](.*%[HIMSfpzZ])?[^%\\s]*", spelling)
        time = clock[0] if clock else ""
        dates = apply_format(column.dates, spelling.replace(time, "").strip(" ,T"))
        return apply_format(replace(column, dates=dates), time)
    # 1900 is strptime's own default, which it no longer wants to supply.
    code, year = (" %Y", " 1900") if has_date and not re.search("%[YyGcx]", spelling) else ("", "")
    digits = len(re.sub("%.", "00", spelling.replace("%Y", "0000").replace("%f", "")))

    def respell(text: str) -> str:
        if isinstance(text, Stored) and not text.replace(".", "").isdigit():
            return text
        try:
            # A spreadsheet drops the zero of 0130, which strptime would then read as 13:00.
            padded = text.zfill(digits) if text.isdigit() else text
            stamp = datetime.strptime(padded + year, spelling + code)
        except (ValueError, re.error) as error:
            expected = f"in the format={spelling!r} ({error})"
            raise column.unreadable(np.argmax(column.cells == text), expected) from None
        return (stamp if has_date else stamp.timetz()).isoformat()

    cells = column.each(respell, object)
    months = {cell[5:7] for cell in cells} if year else set()
    if {"12", "01"} <= months and "06" not in months:  # the log runs into a new year
        cells = np.array([re.sub("^1900(?=-0[1-5])", "1901", cell) for cell in cells], dtype=object)
    return replace(column, cells=cells)
