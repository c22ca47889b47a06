"""The days of a log of arrivals: which each belongs to, and which the log passes over."""

import datetime
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..errors import InputError, IUQWarning
from ..readers.dates import ORDERS, read_date

_NEVER_EMPTY = 10  # arrivals a day; a busier system was closed or unwatched on a day with none
_HARMLESS_SHARE = 0.02
_WEEKEND = (2, 3)  # 1 January 1970 was a Thursday
_SPARSEST = 50  # days a label, past which whole numbers are more likely codes than days


def number_days(by: Any, n: int) -> tuple[Tensor, list[Any]]:
    """Each arrival's day, numbered in the order of the labels, and those labels."""
    if by is None:
        return torch.zeros(n, dtype=torch.long, device="cpu"), [None]
    labels = by.numpy(force=True) if isinstance(by, Tensor) else by
    if not pd.api.types.is_list_like(labels, allow_sets=False) or getattr(labels, "ndim", 1) != 1:
        raise InputError(f"Arrivals' by must hold a label for each time; got {by!r:.80}.")
    try:
        days, distinct = pd.factorize(pd.Series(labels), sort=True)
    except TypeError as error:
        raise InputError(f"Arrivals cannot use by as labels of days: {error}.") from None
    if len(days) != n:
        raise InputError(f"Arrivals has {n:,} times but {len(days):,} labels in by.")
    if (days < 0).any():
        raise InputError(
            f"Arrivals' by has no label at position {int((days < 0).argmax())}, counting from 0. "
            "Give every time its day."
        )
    return torch.tensor(days, dtype=torch.long, device="cpu"), list(distinct)


def uncounted_days(name: str, labels: list[Any], n_arrivals: int) -> Iterator[IUQWarning]:
    """A warning if the labels are dates, and pass over days that may just have been empty.

    A day of the week on which nothing ever arrives is taken to be closed.
    """
    sparse = len(labels) > 1 and n_arrivals < _NEVER_EMPTY * len(labels)
    if not sparse or not (numbered := _day_numbers(labels)):
        return
    seen, dated = np.unique(numbered[0]), numbered[1]
    span = np.arange(seen[0], seen[-1] + 1)
    closed = (np.bincount(span % 7, minlength=7) >= 2) | (np.isin(range(7), _WEEKEND) & dated)
    closed[seen % 7] = False
    empty = np.setdiff1d(span[~closed[span % 7]], seen)
    if len(seen) < len(labels):
        yield IUQWarning(
            f"Input {name!r} has {len(labels):,} labels in by on only {len(seen):,} dates, and "
            "each label counts as a whole day, which lowers the rates. Give the dates alone, or "
            "say how many days were observed with days=."
        )
    elif len(empty) > _HARMLESS_SHARE * (total := len(seen) + len(empty)):
        named = ", ".join(map(str, empty[:3].astype("datetime64[D]") if dated else empty[:3]))
        yield IUQWarning(
            f"Input {name!r} has no arrivals on {len(empty):,} of the {total:,} days that its "
            f"labels span ({named}{', ...' * (len(empty) > 3)}), and those days are not counted. "
            f"If they were observed, the rates are {total / len(seen):.2f} times too high: pass "
            f"days={total}. If they were not, pass days={len(seen)}."
        )


def _day_numbers(labels: list[Any]) -> tuple[NDArray[np.int64], bool] | None:
    """Each label's day, and whether that counts from 1970; None if they are only names."""
    if all(isinstance(label, datetime.date | np.datetime64 | pd.Period) for label in labels):
        stamps = (x.start_time if isinstance(x, pd.Period) else pd.Timestamp(x) for x in labels)
        return np.array([x.date() for x in stamps], "datetime64[D]").astype(np.int64), True
    texts = [str(label).removesuffix(".0") for label in labels]
    tried = ([read_date(text, order) for text in texts] for order in ORDERS)
    if readings := [np.array(days) for days in tried if None not in days]:
        return min(readings, key=np.ptp), True
    if all(text.isdecimal() and len(text) < 10 for text in texts):
        numbers = np.array(texts).astype(np.int64)
        if np.ptp(numbers) <= _SPARSEST * len(numbers):
            return numbers, False
    return None
