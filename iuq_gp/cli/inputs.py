"""Building input models from a study file's `[inputs.NAME]` tables.

Each kind of input is a function in `_KINDS`, whose parameters are the table's keys.
"""

import datetime
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Unpack

import pandas as pd
from msgspec import Meta

from ..errors import InputError
from ..inputs.arrivals import Arrivals
from ..inputs.input import Input
from ..inputs.joint import Joint
from ..inputs.model import InputModel
from ..readers import FileOptions, read_gaps
from ..readers.cells import SECONDS_IN, check_options
from ..readers.censoring import censoring_from
from ..readers.conditions import condition_columns
from ..readers.events import times_of_day_in
from ..readers.readers import Observations, read_observations, read_rows
from ..readers.selection import Columns, select_cells
from .tables import Table, check_table, keys_of, kind_of, resolve

_DURATIONS_RULE = 'durations must name two columns, as in durations = ["start", "end"].'
_EDGES_RULE = (
    "arrivals needs edges, the times at which its periods start and end: numbers in the "
    "input's unit, or times without quotes as in edges = [08:00:00, 12:00:00, 17:00:00]."
)
_DAILY_COUNTS_RULE = (
    "daily_counts must name a column of the file for each period or, with no file and none of its "
    "options, list each day's counts, as in daily_counts = [[12, 30], [9, 41]]."
)


class _GapOptions(FileOptions, total=False):
    unit: str
    past_midnight: bool


_Marks = str | dict[str, Any] | None
_Edges = Annotated[list[float | datetime.time], Meta(min_length=2, description=_EDGES_RULE)]


def _column(
    file: str,
    column: Columns = None,
    family: str = "auto",
    censored: _Marks = None,
    event: _Marks = None,
    rounded_to: float | None = None,
    by: Columns = None,
    unit: str = "s",
    **options: Unpack[FileOptions],
) -> Input:
    censoring = censoring_from(censored or None, event)
    read = read_observations(file, [column], unit, options, censoring=censoring, by=by)
    return _input(read, family, rounded_to)


def _gaps(
    file: str,
    gaps: Columns,
    by: Columns = None,
    family: str = "auto",
    **options: Unpack[_GapOptions],
) -> Input:
    return Input(read_gaps(file, gaps, by, **options), family)


def _durations(
    file: str,
    durations: Annotated[
        list[Columns], Meta(min_length=2, max_length=2, description=_DURATIONS_RULE)
    ],
    family: str = "auto",
    censored: _Marks = None,
    event: _Marks = None,
    rounded_to: float | None = None,
    by: Columns = None,
    unit: str = "s",
    past_midnight: bool | None = None,
    **options: Unpack[FileOptions],
) -> Input:
    censoring = censoring_from(censored or None, event)
    read = read_observations(
        file, durations, unit, options, censoring=censoring, by=by, past_midnight=past_midnight
    )
    return _input(read, family, rounded_to)


def _input(read: Observations, family: str, rounded_to: float | None) -> Input:
    values, censored, by, counts = read
    return Input(values, family, censored=censored, by=by, counts=counts, rounded_to=rounded_to)


def _arrivals(
    file: str,
    arrivals: Columns,
    edges: _Edges,
    by: Columns = None,
    days: int | None = None,
    unit: str = "s",
    **options: Unpack[FileOptions],
) -> Arrivals:
    selection = select_cells(file, [arrivals], by, unit, options, zero_counts=True)
    times, labels, n_days = times_of_day_in(selection, by)
    limits = _edges_in_unit(edges, unit)
    return Arrivals(times, limits, by=labels, days=n_days if days is None else days)


def _daily_counts(
    daily_counts: Annotated[
        list[str | list[int]], Meta(min_length=1, description=_DAILY_COUNTS_RULE)
    ],
    edges: _Edges,
    file: str | None = None,
    unit: str = "s",
    **options: Unpack[FileOptions],
) -> Arrivals:
    names = [name for name in daily_counts if isinstance(name, str)]
    if len(names) != (len(daily_counts) if file else 0) or (options and not file):
        raise InputError(_DAILY_COUNTS_RULE)
    table = pd.DataFrame(read_rows(file, names, [], unit, options)) if file else daily_counts
    return Arrivals.from_counts(table, _edges_in_unit(edges, unit))


def _edges_in_unit(edges: list[float | datetime.time], unit: str) -> list[float]:
    """The periods' edges as numbers, where a time of day becomes the time since midnight."""
    check_options(unit, {})
    return [
        (3600 * e.hour + 60 * e.minute + e.second + e.microsecond / 1e6) / SECONDS_IN[unit]
        if isinstance(e, datetime.time)
        else e
        for e in edges
    ]


def _summary(mean: float, n: int, family: str, std: float | None = None) -> Input:
    return Input.from_summary(mean=mean, std=std, n=n, family=family)


def _counts(counts: dict[str, float]) -> Input:
    return Input.from_counts(counts)


def _joint(
    file: str,
    columns: Annotated[list[str], Meta(min_length=1)],
    labels: list[str] | None = None,
    unit: str = "s",
    **options: Unpack[FileOptions],
) -> Joint:
    numbers = [name for name in columns if name not in (labels or [])]
    if not numbers:
        raise InputError("columns needs a column of numbers besides those in labels.")
    table = pd.DataFrame(read_rows(file, numbers, labels or [], unit, options))
    if options.get("count") is not None:
        # Repeated rows would look autocorrelated, whereas sorted ones are known to have no order.
        table = table.sort_values(numbers, ignore_index=True)
    return Joint(table.astype(dict.fromkeys(labels or [], "category")))


_KINDS: dict[str, Callable[..., InputModel]] = {
    "column": _column,
    "gaps": _gaps,
    "durations": _durations,
    "arrivals": _arrivals,
    "daily_counts": _daily_counts,
    "mean": _summary,
    "counts": _counts,
    "columns": _joint,
}
"""The function for each kind of input, under the key that selects it. The first is the default."""


class DataSource(NamedTuple):
    """An input's file, if it has one, and the call that reads and fits the input."""

    path: Path | None
    read: Callable[[], InputModel]


def data_source(table: Table, folder: Path) -> DataSource:
    """Check one input's table, without opening its file."""
    kind = kind_of(table, {kind: keys_of(function)[0] for kind, function in _KINDS.items()})
    options = check_table(table, *keys_of(_KINDS[kind]))
    for key in ("where", "censored", "event"):
        if isinstance(options.get(key), dict):
            condition_columns(options[key])  # refuses a faulty condition before any file is read
    if "file" in options:
        options["file"] = resolve(options["file"], folder)
    return DataSource(options.get("file"), functools.partial(_KINDS[kind], **options))
