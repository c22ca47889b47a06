"""Several things about each row of a file, read together so that they stay aligned."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np

from ..errors import InputError
from .cells import Column, Floats, Mask, Texts
from .labels import join_labels
from .options import FileOptions
from .readers import Columns, durations_in, read_cells, values_in
from .table import Source
from .where import conditions, matching_rows

_MARKS = dict.fromkeys(("1", "1.0", "true", "yes", "y"), True)
_MARKS |= dict.fromkeys(("0", "0.0", "false", "no", "n"), False)


class Marked(NamedTuple):
    """Values, with the arguments of `Input` that say more about each."""

    values: Floats
    censored: Mask | None
    by: Texts | None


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
    """Read values and which were cut short, for ``Input(values, family, censored=mask)``.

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
    values, mask, _ = read_marked(path, wanted, censored, None, unit, past_midnight, options)
    assert mask is not None
    return values, mask


def read_marked(
    path: Source,
    wanted: Sequence[Columns],
    censored: str | Mapping[str, Any] | None,
    by: Columns,
    unit: str,
    past_midnight: bool | None,
    options: FileOptions,
) -> Marked:
    """One `wanted` column, or the durations between two.

    `censored` is a column of yes and no, or conditions like those of `where`.
    """
    also = [censored] if isinstance(censored, str) else [c[0] for c in conditions(censored or {})]
    table, (first, *end), labels = read_cells(
        path, wanted, by, unit, options, also, len(wanted) == 2
    )
    values = durations_in(table, first, end[0], unit, past_midnight) if end else values_in(first)
    kept, mask = table.body.index.get_indexer(first.rows), None  # type: ignore[arg-type]
    if isinstance(censored, str):
        mask = _marks(table.column(censored).select(kept))
    elif censored:
        mask = matching_rows(table, censored)[kept]
    return Marked(values, mask, join_labels(labels) if labels else None)


def read_rows(
    path: Source, numbers: Sequence[str], labels: Sequence[str], unit: str, options: FileOptions
) -> dict[str, Floats | Texts]:
    """Columns of numbers and of labels by name, from the rows that have them all."""
    _, measured, labelled = read_cells(path, numbers, labels, unit, options)
    columns: list[Any] = [*map(values_in, measured), *(join_labels([cells]) for cells in labelled)]
    return dict(zip([*numbers, *labels], columns, strict=True))


def _marks(column: Column) -> Mask:
    marks = [_MARKS.get(cell.lower()) for cell in column.cells]
    if None in marks:
        raise column.error(
            marks.index(None),
            "does not say whether the value is censored. Use 1 and 0, or yes and no, or give a "
            'condition, as in censored = { status = "running" }'
            ' or, in Python, censored={"status": "running"}.',
        )
    return np.array(marks, dtype=bool)
