"""Labels that split a log into days or observation periods."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .cells import Column, Integers, Texts
from .dates import is_date


def join_labels(columns: Sequence[Column]) -> Texts:
    """One label a row, from one or more columns."""
    # Workbooks hold a date as its midnight, and some exports write 1 as 1.0.
    padding = re.compile(r"[ T]00:00:00$|(?<=\d)\.0$")
    parts = []
    for column in columns:
        codes, distinct = pd.factorize(column.cells)
        parts.append(np.array([padding.sub("", text) for text in distinct], dtype=object)[codes])
    return np.array([" / ".join(row) for row in zip(*parts, strict=True)], dtype=object)


def has_dates(columns: Sequence[Column]) -> bool:
    """Whether one of the columns gives each row's calendar day."""
    return any(all(map(is_date, set(column.cells))) for column in columns)


def split_groups(labels: Texts) -> list[Integers]:
    """The indices of each label's rows.

    Groups keep the file's order, unless the labels have one of their own (whole numbers, ISO
    dates) or the file has none (its groups are interleaved).
    """
    codes, distinct = pd.factorize(labels)
    order = np.argsort(codes, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    if (np.diff(codes) < 0).any() or all(re.fullmatch(r"\d+|\d{4}-\d\d-\d\d", t) for t in distinct):
        keys = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), text) for text in distinct]
        return [groups[code] for code in sorted(range(len(keys)), key=keys.__getitem__)]
    return groups
