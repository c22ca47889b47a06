"""A study file's `[inputs.NAME]` tables.

Each kind of input is a function in `_KINDS`, whose parameters are the table's keys.
"""

import datetime
import functools
import os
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
from ..readers import FileOptions, read_gaps, read_times
from ..readers.options import SECONDS_IN, check_options
from ..readers.readers import Columns
from ..readers.records import read_marked, read_rows
from ..readers.where import conditions
from .tables import Table, checked, keys_of, kind_of

_PAIR = 'durations must name two columns, as in durations = ["start", "end"].'
_EDGES = (
    "arrivals needs edges, the times at which its periods start and end: numbers in the "
    "input's unit, or times without quotes as in edges = [08:00:00, 12:00:00, 17:00:00]."
)
_DAILY = (
    "daily_counts must name a column of the file for each period or, with no file and none of its "
    "options, list each day's counts, as in daily_counts = [[12, 30], [9, 41]]."
)


class _Read(FileOptions, total=False):
    unit: str


class _Timed(_Read, total=False):
    past_midnight: bool


_Censored = str | dict[str, Any] | None
_Edges = Annotated[list[float | datetime.time], Meta(min_length=2, description=_EDGES)]


def _column(
    file: str,
    column: Columns = None,
    family: str = "auto",
    censored: _Censored = None,
    by: Columns = None,
    unit: str = "s",
    **options: Unpack[FileOptions],
) -> Input:
    read = read_marked(file, [column], censored, by, unit, None, options)
    return Input(read.values, family, censored=read.censored, by=read.by)


def _gaps(
    file: str, gaps: Columns, by: Columns = None, family: str = "auto", **options: Unpack[_Timed]
) -> Input:
    return Input(read_gaps(file, gaps, by, **options), family)


def _durations(
    file: str,
    durations: Annotated[list[Columns], Meta(min_length=2, max_length=2, description=_PAIR)],
    family: str = "auto",
    censored: _Censored = None,
    by: Columns = None,
    unit: str = "s",
    past_midnight: bool | None = None,
    **options: Unpack[FileOptions],
) -> Input:
    read = read_marked(file, durations, censored, by, unit, past_midnight, options)
    return Input(read.values, family, censored=read.censored, by=read.by)


def _arrivals(
    file: str,
    arrivals: Columns,
    edges: _Edges,
    by: Columns = None,
    days: int | None = None,
    **options: Unpack[_Read],
) -> Arrivals:
    times, labels = read_times(file, arrivals, by, **options)
    return Arrivals(times, _in_unit(edges, options.get("unit", "s")), by=labels, days=days)


def _daily_counts(
    daily_counts: Annotated[list[str | list[int]], Meta(min_length=1, description=_DAILY)],
    edges: _Edges,
    file: str | None = None,
    unit: str = "s",
    **options: Unpack[FileOptions],
) -> Arrivals:
    names = [name for name in daily_counts if isinstance(name, str)]
    if len(names) != (len(daily_counts) if file else 0) or (options and not file):
        raise InputError(_DAILY)
    table = pd.DataFrame(read_rows(file, names, [], unit, options)) if file else daily_counts
    return Arrivals.from_counts(table, _in_unit(edges, unit))


def _in_unit(edges: list[float | datetime.time], unit: str) -> list[float]:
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
"""By the key that selects each. The first is the default."""


class DataSource(NamedTuple):
    """An input's file, if it has one, and the call that reads and fits the input."""

    path: Path | None
    read: Callable[[], InputModel]


def data_source(table: Table, folder: Path) -> DataSource:
    """Check one input's table, without opening its file."""
    kind = kind_of(table, _KINDS)
    options = checked(table, *keys_of(_KINDS[kind]))
    for key in ("where", "censored"):
        if isinstance(options.get(key), dict):
            list(conditions(options[key]))  # which refuses a faulty one
    if "file" in options:
        options["file"] = resolve(options["file"], folder)
    return DataSource(options.get("file"), functools.partial(_KINDS[kind], **options))


def resolve(text: str, folder: Path) -> Path:
    """A path as written in the study file in `folder`, with either kind of slash."""
    if not text or not text.replace("\xa0", "").replace("\u3000", "").isprintable():
        raise InputError(
            f"{text!r} is not a file's name. Write a path with forward slashes, or in "
            "'single quotes'."
        )
    return folder / os.path.expanduser(text.replace("\\", "/"))
