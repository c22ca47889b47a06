"""Tables in which a row stands for several observations, or for the arrivals in one period."""

import re
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from ..errors import InputError
from ..limits import MAX_OBSERVATIONS
from .cells import HOUR, NO_VALUE, Column, Floats, Integers, Texts, name_key
from .numbers import parse_numbers
from .table import Table
from .times import Times

FREQUENCIES = "counts?|freq|frequency"
"""Names of a column of counts. The next two add names for censored data and for arrivals."""
UNITS = f"{FREQUENCIES}|quantity|qty|n"
ARRIVALS = f"{FREQUENCIES}|n|volume|(n|num|numberof)?(calls|arrivals|visits|visitors|customers)"

_ROUNDING = 1e-6  # of a period's length
_NEVER_EMPTY = 10  # arrivals in a period


def read_counts(column: Column) -> Integers:
    """Convert a column to the number of observations that each row stands for."""
    if (blank := column.map_cells(lambda text: text.lower() in NO_VALUE)).any():
        raise column.error(
            blank.argmax(),
            "gives no count. Write 0 if there were none, or leave the row out with "
            f"skip_rows=[{column.rows[blank.argmax()]}].",
        )
    counts = parse_numbers(column)
    if (wrong := (counts < 0) | (counts != np.round(counts))).any():
        raise column.error(
            wrong.argmax(),
            "is no count. Give whole numbers, 0 or more, and not shares or averages. If it has a "
            "mark between thousands, pass the decimal mark as decimal=.",
        )
    if np.minimum(counts, MAX_OBSERVATIONS + 1).sum() > MAX_OBSERVATIONS:
        raise column.error(
            counts.argmax(),
            f"is the largest of counts that add up to over {MAX_OBSERVATIONS:,}, which is the "
            "limit. Check that the column holds counts, or keep fewer rows with where=.",
        )
    if not counts.any():
        raise InputError(f"{column.origin.source}: column {column.name} has 0 in every row.")
    return counts.astype(np.int64)


def check_unnamed_counts(table: Table, names: str, used: Sequence[Column]) -> None:
    """Warn of a column that has one of the `names` and holds counts, but is not `used`.

    A name alone is weak evidence, so call this only if the rows are laid out like a table of
    counts.
    """
    for position, title in enumerate(table.header):
        if not re.fullmatch(names, name_key(title)) or any(c.position == position for c in used):
            continue
        cells = {"".join(fields[position : position + 1]).strip() for _, fields in table.head}
        if all(map(str.isdigit, cells - {""})) and cells - {"", "0", "1"}:
            column = table.column(position)
            column.warn(
                "these seem to be counts, but each row was taken for one observation.",
                code="counts-ignored",
                remedy=f"If they are, pass count={column.name}. If not, rename the column.",
            )


def common_step(values: Floats, share: float = 2 / 3) -> float | None:
    """The least step between distinct `values`, if at least this `share` of all steps equal it."""
    steps = np.diff(np.unique(values))
    if len(steps) and np.isclose(steps, steps.min(), rtol=_ROUNDING, atol=0).mean() >= share:
        return float(steps.min())
    return None


def are_periods(times: Times, groups: Sequence[Integers]) -> bool:
    """Whether rows with counts are time periods, and not batches that arrived at the time given.

    Periods follow each other at a fixed step, or else all start on a quarter of an hour.
    """
    if times.numbers is None and not (times.seconds % (HOUR / 4)).any():
        return True
    return common_step(times.instants()[max(groups, key=len)]) is not None


def check_missing_periods(column: Column, starts: Floats, days: Texts, counts: Integers) -> None:
    """Warn if a day has no row for a period that is too busy on other days to have been empty."""
    rows = pd.DataFrame({"day": days, "start": starts, "count": counts})
    periods = rows.groupby("start").agg(days=("day", "nunique"), total=("count", "sum"))
    absent = rows["day"].nunique() - periods["days"]
    busy = (absent > 0) & (periods["total"] >= _NEVER_EMPTY * periods["days"])
    if busy.any():
        column.warn_at(
            np.argmax(starts == busy.idxmax()),
            f"starts a period that some days lack ({absent[busy].sum():,} such rows in all). They "
            "count as having no arrivals, so the rates are too low if they were just not recorded.",
            code="missing-periods",
            remedy="Unless the doors were closed then, leave those days out with where=.",
        )


class CountedTimes(np.ndarray[Any, np.dtype[np.float64]]):
    """Times of day from a table with counts, in which each row's time is repeated.

    Whatever is computed from it is an ordinary array.
    """

    _rows: tuple[Floats, Integers] | None = None

    @classmethod
    def of_periods(cls, starts: Floats, counts: Integers) -> Self:
        """An array in which each period's start is repeated once for each of its arrivals."""
        times = np.repeat(starts, counts).view(cls)
        times._rows = starts, counts
        return times

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def spread_within(self, edges: Any) -> Floats:
        """The times with each period's arrivals spread evenly over it, for `Arrivals`.

        Left at the start of their period, they would look like a rush, and the period that starts
        at the last of the `edges` would be counted with the one before.

        Raises
        ------
        InputError
            If one of the `edges` lies inside a period.
        """
        if self._rows is None or not np.array_equal(self, np.repeat(*self._rows)):
            return np.asarray(self)
        starts, counts = self._rows
        edges = np.asarray(edges, dtype=float)
        distinct, period = np.unique(starts, return_inverse=True)
        if step := common_step(distinct):
            lengths = np.full(len(distinct), step)
        else:  # each period lasts until the next, and the last one until the last edge
            ended = edges[-1] <= distinct[-1] or np.isclose(edges[-1], distinct[-1], atol=0)
            lengths = np.diff(distinct, append=distinct[-1] + 1 if ended else edges[-1])
        for edge in edges:
            if (cut := np.abs((edge - distinct) / lengths - 0.5) < 0.5 - _ROUNDING).any():
                start, length = distinct[cut][0], lengths[cut][0]
                raise InputError(
                    f"The edge at {edge:g} cuts through the counted period from {start:g} to "
                    f"{start + length:g}, and the counts do not say how its arrivals divide. Put "
                    "each edge at the start or the end of a period."
                )
        rank = np.arange(len(self)) - np.repeat(np.cumsum(counts) - counts, counts)
        spacing = np.repeat(lengths[period] / np.maximum(counts, 1), counts)
        spread: Floats = np.asarray(self) + (rank + 0.5) * spacing
        return spread
