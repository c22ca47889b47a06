"""The public readers, and the two that study files use to read several aligned columns."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .cells import HOUR, Column, FileOptions, Floats, Integers, Mask, Texts
from .censoring import Censoring, Marks, censoring_from
from .chronology import check_midnight_markers, in_order
from .counts import FREQUENCIES, UNITS, check_unnamed_counts
from .events import durations_in, gaps_in, times_of_day_in
from .labels import join_labels
from .layout import check_last_row
from .selection import Columns, Selection, select_cells
from .table import Source
from .times import parse_times


def read_column(
    path: Source,
    column: Columns = None,
    *,
    unit: str = "s",
    **options: Unpack[FileOptions],
) -> Floats:
    """Read one column of numbers, durations or clock times.

    Parameters
    ----------
    path
        A CSV, TSV or xlsx file, a text file with one value a line, or a DataFrame.
    column
        The column's name (case and spaces do not matter) or position from 0. It may be left out
        when the file has one column besides row numbers.
    unit
        ``"ms"``, ``"s"``, ``"min"``, ``"h"`` or ``"d"``. A duration gives its length and a clock
        time the time since midnight. Plain numbers are taken to be in this unit already.
    **options
        ``where``, ``count``, ``missing``, ``format`` and the other `FileOptions`.

    Returns
    -------
    numpy.ndarray
        float64, shape ``n``, in row order. Blank cells are skipped with an `IUQWarning`. With
        ``count``, each row's value is repeated that many times.

    Raises
    ------
    InputError
        If the file cannot be read, or can be read in more than one way.

    Examples
    --------
    >>> import pandas as pd
    >>> import iuq_gp as iuq
    >>> iuq.read_column(pd.DataFrame({"took": ["90 s", "1h 30m"]}), "took", unit="min").tolist()
    [1.5, 90.0]
    """
    return read_observations(path, [column], unit, options).repeated().values


def read_gaps(
    path: Source,
    column: Columns,
    by: Columns = None,
    *,
    unit: str = "s",
    past_midnight: bool | None = None,
    **options: Unpack[FileOptions],
) -> Floats:
    """Read the gaps between successive events, such as arrivals. Rows may be in any order.

    Parameters
    ----------
    path, unit, **options
        As for `read_column`.
    column
        The events' clock times, dates with times, or plain numbers; or a pair of columns
        ``(date, time)``.
    by
        The column, or columns, that label days or observation periods. No gap spans two.
    past_midnight
        Whether clock times without dates run into the next day. By default the times decide.

    Returns
    -------
    numpy.ndarray
        float64, one value fewer than events in each period, in time order, period by period.

    Examples
    --------
    >>> import pandas as pd
    >>> import iuq_gp as iuq
    >>> log = pd.DataFrame({"arrived": ["14:00", "14:05", "14:20"]})
    >>> iuq.read_gaps(log, "arrived", unit="min").tolist()
    [5.0, 15.0]
    """
    selection = select_cells(path, [column], by, unit, options, zero_counts=True)
    return gaps_in(selection, by, past_midnight)


def read_durations(
    path: Source,
    start: Columns,
    end: Columns,
    *,
    unit: str = "s",
    past_midnight: bool | None = None,
    **options: Unpack[FileOptions],
) -> Floats:
    """Read the time from `start` to `end` in each row, such as service times.

    Parameters
    ----------
    path, unit, **options
        As for `read_column`.
    start, end
        Each a column or a ``(date, time)`` pair, as for `read_gaps`.
    past_midnight
        Whether a clock time before its start is on the next day. By default it is, if that
        gives a duration like the others and of at most 12 hours.

    Returns
    -------
    numpy.ndarray
        float64, shape ``n``, in row order and never negative.

    Examples
    --------
    >>> import pandas as pd
    >>> import iuq_gp as iuq
    >>> log = pd.DataFrame({"in": ["14:00", "23:50"], "out": ["14:12", "0:10"]})
    >>> iuq.read_durations(log, "in", "out", unit="min").tolist()
    [12.0, 20.0]
    """
    read = read_observations(path, [start, end], unit, options, past_midnight=past_midnight)
    return read.repeated().values


def read_times(
    path: Source,
    column: Columns,
    by: Columns = None,
    *,
    unit: str = "s",
    **options: Unpack[FileOptions],
) -> tuple[Floats, NDArray[np.str_] | None]:
    """Read events' times of day and the day of each, for ``Arrivals(times, edges, by=labels)``.

    Parameters
    ----------
    path, column, unit, **options
        As for `read_gaps`.
    by
        The column, or columns, that label the days. By default the events' dates do.

    Returns
    -------
    times : numpy.ndarray
        float64, shape ``n``: time since local midnight, in row order. With ``count``, a row is a
        period and its start is repeated, which `Arrivals` allows for.
    labels : numpy.ndarray or None
        Strings, shape ``n``; None with neither `by` nor dates.

    Examples
    --------
    >>> import pandas as pd
    >>> import iuq_gp as iuq
    >>> log = pd.DataFrame({"arrived": ["2024-05-13 09:30", "2024-05-14 14:15"]})
    >>> times, days = iuq.read_times(log, "arrived", unit="h")
    >>> times.tolist(), days.tolist()
    ([9.5, 14.25], ['2024-05-13', '2024-05-14'])
    """
    selection = select_cells(path, [column], by, unit, options, zero_counts=True)
    times, labels, n_days = times_of_day_in(selection, by)
    if n_days and labels is not None and (count := options.get("count")) is not None:
        selection.table.column(count).warn(
            f"on {n_days - len(set(labels)):,} of the {n_days:,} days every count is 0. Such days "
            "have no label, and rates that leave them out are too high.",
            code="empty-days",
            remedy=f"If they were observed, pass days={n_days} to Arrivals.",
        )
    return times, labels


def read_censored(
    path: Source,
    column: Columns,
    end: Columns = None,
    *,
    censored: Marks = None,
    event: Marks = None,
    unit: str = "s",
    past_midnight: bool | None = None,
    **options: Unpack[FileOptions],
) -> tuple[Floats, Mask]:
    """Read values and which are right-censored, for ``Input(values, family, censored=mask)``.

    Parameters
    ----------
    path, column, unit, **options
        As for `read_column`.
    end, past_midnight
        With `end`, the values are the times from `column` to it, as for `read_durations`.
    censored
        A column of yes and no or of 1 and 0, or conditions like those of ``where``.
    event
        In place of `censored`, its opposite: yes or 1 where the event was observed, as survival
        tables mark it.

    Returns
    -------
    values : numpy.ndarray
        float64, shape ``n``, in row order.
    mask : numpy.ndarray
        bool, shape ``n``: True where the real value is larger than the recorded one.

    Examples
    --------
    >>> import pandas as pd
    >>> import iuq_gp as iuq
    >>> parts = pd.DataFrame({"hours": [910, 1400], "status": ["failed", "running"]})
    >>> hours, running = iuq.read_censored(parts, "hours", censored={"status": "running"})
    >>> hours.tolist(), running.tolist()
    ([910.0, 1400.0], [False, True])
    """
    if (censoring := censoring_from(censored, event)) is None:
        raise InputError(
            "Either event or censored must be a column's name, or conditions such as "
            "{'status': 'running'}."
        )
    wanted = [column] if end is None else [column, end]
    read = read_observations(
        path, wanted, unit, options, censoring=censoring, past_midnight=past_midnight
    ).repeated()
    assert read.censored is not None
    return read.values, read.censored


class Observations(NamedTuple):
    """Values read from a table, with the `censored`, `by` and `counts` arguments of `Input`."""

    values: Floats
    censored: Mask | None
    by: Texts | None
    counts: Integers | None

    def repeated(self) -> "Observations":
        """The same observations, with each row repeated as often as its count, and no counts."""
        if (counts := self.counts) is None:
            return self
        censored = None if self.censored is None else np.repeat(self.censored, counts)
        by = None if self.by is None else np.repeat(self.by, counts)
        return Observations(np.repeat(self.values, counts), censored, by, None)


def read_observations(
    path: Source,
    wanted: Sequence[Columns],
    unit: str,
    options: FileOptions,
    *,
    censoring: Censoring | None = None,
    by: Columns = None,
    past_midnight: bool | None = None,
) -> Observations:
    """Read one `wanted` column, or durations between two, with censoring, groups and counts.

    `by` names the columns that label groups of rows.
    """
    also = censoring.columns if censoring else []
    start_and_end = len(wanted) == 2
    selection = select_cells(
        path, wanted, by, unit, options, also=also, start_and_end=start_and_end
    )
    mask = None
    if censoring:
        selection, mask = censoring.apply(selection)
    if start_and_end:
        values = durations_in(selection, past_midnight)
    else:
        values = _values_in(selection.values[0])
        _check_for_counts(selection, values, mask)
    labels = join_labels(selection.labels) if selection.labels else None
    return Observations(values, mask, labels, selection.counts)


def _check_for_counts(selection: Selection, values: Floats, censored: Mask | None) -> None:
    """Warn of a column of counts beside values that are listed once each, in order of size."""
    if selection.counts is not None or len(values) < 3:
        return
    parts = [values] if censored is None else [values[censored], values[~censored]]
    if all(in_order(part) and np.diff(part).all() for part in parts):
        names = FREQUENCIES if censored is None else UNITS
        check_unnamed_counts(selection.table, names, selection.values + selection.labels)


def read_rows(
    path: Source, numbers: Sequence[str], labels: Sequence[str], unit: str, options: FileOptions
) -> dict[str, Floats | Texts]:
    """Read columns of `numbers` and of `labels` by name, from the rows that have them all."""
    selection = select_cells(path, numbers, labels, unit, options)
    columns: list[Any] = [_values_in(column) for column in selection.values]
    columns += [join_labels([column]) for column in selection.labels]
    if selection.counts is not None:
        columns = [np.repeat(column, selection.counts) for column in columns]
    return dict(zip([*numbers, *labels], columns, strict=True))


def _values_in(cells: Column) -> Floats:
    """Convert a column of numbers, durations or clock times to the reader's unit."""
    times = parse_times(cells, events=False)
    if (
        times.candidate_days
        and (later := times.candidate_days[0] != times.candidate_days[0][0]).any()
    ):
        raise cells.error(
            later.argmax(),
            "is on another date than the first row, so times since midnight would mix days. "
            "Use read_gaps, read_durations or read_times.",
        )
    check_last_row(cells, times.in_unit())
    # Zero is an ordinary duration, but suspect among values that look like times of day.
    positive = times.seconds[times.seconds > 0]
    if times.numbers is None and len(positive) and np.median(positive) > 6 * HOUR:
        check_midnight_markers(cells, times.seconds)
    return times.in_unit()
