"""The public readers, and the two that study files use to read several aligned columns."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .cells import HOUR, Column, FileOptions, Floats, Mask, Texts
from .chronology import check_midnight_markers
from .events import durations_in, gaps_in, times_of_day_in
from .labels import join_labels
from .layout import check_last_row
from .selection import Columns, condition_columns, select_cells
from .table import Source
from .times import parse_times

_FLAGS = dict.fromkeys(("1", "1.0", "true", "yes", "y"), True)
_FLAGS |= dict.fromkeys(("0", "0.0", "false", "no", "n"), False)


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
        ``where``, ``missing``, ``format`` and the other `FileOptions`.

    Returns
    -------
    numpy.ndarray
        float64, shape ``n``, in row order. Blank cells are skipped with an `IUQWarning`.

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
    return _values_in(select_cells(path, [column], None, unit, options).values[0])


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
    return gaps_in(select_cells(path, [column], by, unit, options), by, past_midnight)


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
    selection = select_cells(path, [start, end], None, unit, options, start_and_end=True)
    return durations_in(selection, past_midnight)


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
        float64, shape ``n``: time since local midnight, in row order.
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
    return times_of_day_in(select_cells(path, [column], by, unit, options), by)


def read_censored(
    path: Source,
    column: Columns,
    end: Columns = None,
    *,
    censored: str | Mapping[str, Any],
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
    if not isinstance(censored, str | Mapping) or not censored:
        raise InputError(
            "censored must be a column's name, or conditions such as {'status': 'running'}; got "
            f"{censored!r:.80}."
        )
    wanted = [column] if end is None else [column, end]
    read = read_observations(
        path, wanted, unit, options, censored=censored, past_midnight=past_midnight
    )
    assert read.censored is not None
    return read.values, read.censored


class Observations(NamedTuple):
    """Values read from a table, with the arguments of `Input` that say more about each."""

    values: Floats
    censored: Mask | None
    by: Texts | None


def read_observations(
    path: Source,
    wanted: Sequence[Columns],
    unit: str,
    options: FileOptions,
    *,
    censored: str | Mapping[str, Any] | None = None,
    by: Columns = None,
    past_midnight: bool | None = None,
) -> Observations:
    """Read one `wanted` column, or the durations between two, with what describes each row.

    `censored` is as for `read_censored`, and `by` names the columns that label groups of rows.
    """
    also = [censored] if isinstance(censored, str) else condition_columns(censored or {})
    start_and_end = len(wanted) == 2
    selection = select_cells(
        path, wanted, by, unit, options, also=also, start_and_end=start_and_end
    )
    if start_and_end:
        values = durations_in(selection, past_midnight)
    else:
        values = _values_in(selection.values[0])
    mask = None
    if isinstance(censored, str):
        mask = _censoring_flags(selection.column(censored))
    elif censored:
        mask = selection.matches(censored)
    return Observations(values, mask, join_labels(selection.labels) if selection.labels else None)


def read_rows(
    path: Source, numbers: Sequence[str], labels: Sequence[str], unit: str, options: FileOptions
) -> dict[str, Floats | Texts]:
    """Read columns of `numbers` and of `labels` by name, from the rows that have them all."""
    selection = select_cells(path, numbers, labels, unit, options)
    columns: list[Any] = [_values_in(column) for column in selection.values]
    columns += [join_labels([column]) for column in selection.labels]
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


def _censoring_flags(column: Column) -> Mask:
    """Convert a column of yes and no, or of 1 and 0, to a mask of the censored values."""
    flags = [_FLAGS.get(cell.lower()) for cell in column.cells]
    if None in flags:
        raise column.error(
            flags.index(None),
            "does not say whether the value is censored. Use 1 and 0, or yes and no, or give a "
            'condition, as in censored = { status = "running" }'
            ' or, in Python, censored={"status": "running"}.',
        )
    return np.array(flags, dtype=bool)
