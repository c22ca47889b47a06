"""Columns that were observed together."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..errors import InputError, IUQWarning, amended
from ..limits import MAX_MOMENTS
from ..threads import one_thread
from .checks import as_observations, is_sorted, size_warnings, value_warnings
from .columns import aligned
from .empirical import Empirical, EmpiricalObservations, Grouped
from .model import InputModel, RawData, as_bytes
from .shape import Steps
from .sketch import Draws, Sketch, of_labels, of_values

_MOST_LABELS = 20
_PAIRED_UP_TO = 4  # columns

Labels = dict[str, tuple[Hashable, ...]]


class Joint(InputModel):
    """Columns observed together, such as each order's size and its picking time.

    Rows are resampled and drawn whole, which keeps the columns' dependence. `draw[name]()` is a
    dict of one row's values, and `draw[name](n)` a dict of `batch × n` tensors.

    Parameters
    ----------
    data : DataFrame or dict
        Columns of one length, by name. A column of text or of a pandas categorical type holds
        labels, which a vectorised simulator gets as their positions. Series are paired by index.

    Attributes
    ----------
    columns : tuple of str
    data : dict of Tensor
    labels : dict of tuple
        For each column of labels, those labels in order.

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> iuq.Joint({"items": [1, 4, 2, 6], "minutes": [2.5, 7.0, 4.5, 11.0]})
    Joint(4 rows; items, minutes)
    """

    @one_thread
    def __init__(self, data: Any) -> None:
        self.data, self.labels = _checked_columns(data)
        self.columns = tuple(self.data)
        rows = _Rows(self.data, self.labels)
        super().__init__(EmpiricalObservations(_Table(self.data, self.labels), rows), rows)

    def __repr__(self) -> str:
        return f"Joint({self.size:,} rows; {', '.join(map(str, self.columns))})"


class _Table(RawData):
    """The data of a `Joint`, whose rows are the units that are resampled."""

    units = "rows"

    def __init__(self, columns: dict[str, Tensor], labels: Labels) -> None:
        self._numbers = {name: values for name, values in columns.items() if name not in labels}
        self._columns, self._labels = columns, labels
        table = torch.stack(list(columns.values()))
        self.size = table.shape[1]
        self._sorted = any(map(is_sorted, table[table.std(1) > 0]))
        self.recorded = {"the data": table, "the labels": as_bytes([*columns, *labels.values()])}

    def sketches(self, draws: Draws) -> tuple[Sketch, ...]:
        return tuple(replace(self._sketch(name), part=str(name)) for name in self._columns)

    def _sketch(self, name: str) -> Sketch:
        values = self._columns[name]
        if name in self._labels:
            return of_labels(self._labels[name], values.long().bincount().double() / self.size)
        return of_values(values, values)  # the rows themselves are drawn

    def warnings(self, name: str, level: float) -> Iterator[IUQWarning]:
        yield from (too_few := list(size_warnings(name, self.size, self.units)))
        for column, values in self._numbers.items():
            # A table that is sorted by one column has lost its time order in all of them.
            ordered = values.sort().values if self._sorted else values
            found = value_warnings(f"{name}.{column}", ordered, level / len(self._numbers), "rows")
            for warning in found:
                # The table's own warning of a small sample stands for those of its columns.
                if not (too_few and warning.code in ("small-sample", "constant-data")):
                    yield amended(warning, subject=name)


class _Rows(Empirical):
    """Draws row numbers from a resample of the table. A simulator receives the rows themselves.

    The moments are each numeric column's mean and standard deviation, the correlations if there are
    up to four such columns, and the probabilities of labels.
    """

    name = "joint empirical"

    def __init__(self, columns: dict[str, Tensor], labels: Labels) -> None:
        self.columns, self.labels = tuple(columns), labels
        table = torch.stack([*columns.values()], 1)
        self.measured = tuple(name for name in columns if name not in labels)
        # In this order, common random numbers give similar rows to different resamples.
        order = ((table - table.mean(0)) / table.std(0)).nan_to_num(0, 0, 0).sum(1).argsort()
        self._table = table = table[order]
        self._numbers = table[:, [name not in labels for name in columns]]
        c = len(self.measured)
        self._pairs = torch.triu_indices(c, c, 1 if c <= _PAIRED_UP_TO else c, device="cpu")
        marks = {
            f"{name}.p({label})": columns[name][order] == position
            for name in labels
            for position, label in list(enumerate(labels[name]))[1:]
        }
        self._marks = torch.column_stack([table[:, :0], *marks.values()])
        self.moment_names = (
            *(f"{name}.{moment}" for name in self.measured for moment in ("mean", "std")),
            *(f"corr({self.measured[i]}, {self.measured[j]})" for i, j in self._pairs.T.tolist()),
            *marks,
        )
        first, second = self._numbers.T[self._pairs]
        views = torch.cat([table.T, (first - second), (first + second)]).T
        varies = views.amax(0) > views.amin(0)
        self._views = views[:, varies] if varies.any() else views[:, :1]
        numbers = torch.arange(len(table), device="cpu")
        super().__init__(Grouped(numbers.to(table), numbers))

    def _products(self, values: Tensor) -> Tensor:
        """The product of each pair of numeric columns whose correlation is a moment."""
        first, second = self._pairs.to(values.device)
        return values[..., first] * values[..., second]

    def moments(self, keys: Tensor) -> Tensor:
        centre = self._numbers.median(0).values
        shifted = self._numbers - centre
        terms = [shifted, shifted**2, self._products(shifted), self._marks]
        averages = self.keyed.averages(keys, torch.cat(terms, dim=1))
        mean, square, product, shares = averages.split([term.shape[1] for term in terms], dim=1)
        std = torch.where(square - mean**2 > 1e-12 * square, square - mean**2, 0).sqrt()
        correlation = ((product - self._products(mean)) / self._products(std)).nan_to_num(0, 0, 0)
        each = torch.stack([mean + centre.to(mean), std], dim=2).flatten(1)
        return torch.cat([each, correlation.round(decimals=12), shares], dim=1)

    def feasible(self, moments: Tensor) -> Tensor:
        return moments.isfinite().all(-1)  # only resamples are ever simulated

    def mean_and_std(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        own = parameters[:, : 2 * len(self.measured)]
        return own[:, ::2], own[:, 1::2]

    def shown(self, values: Tensor) -> dict[str, Tensor]:
        rows = values.long()
        return {name: self._table[:, j].to(values)[rows] for j, name in enumerate(self.columns)}

    def shown_moment(self, moment: Tensor) -> dict[str, Tensor]:
        return dict(zip(self.measured, moment.unbind(1), strict=True))

    def controls(self, parameters: Tensor, values: Tensor, counted: Tensor) -> Tensor:
        """One control variate for each moment: its statistic summed over drawn rows, centred."""
        mean, std = (moment[:, None] for moment in self.mean_and_std(parameters))
        rows = values.long()
        weights = counted.to(values)[:, None]
        standard = torch.where(std > 0, (self._numbers.to(values)[rows] - mean) / std, 0)
        terms = [standard, standard**2, self._products(standard), self._marks.to(values)[rows]]
        rest = parameters[:, 2 * len(self.measured) : -1]
        expected = torch.cat([torch.zeros_like(std[:, 0]), std[:, 0] > 0, rest], dim=1)
        return (
            torch.cat([weights @ term for term in terms], dim=2)[:, 0] - weights.sum(2) * expected
        )

    def views(self, values: Tensor) -> Tensor:
        return self._views.to(values)[values.long()]

    def steps(self, n_knots: int, fitted: Tensor) -> Steps:
        return super().steps(max(1, n_knots // self._views.shape[1]), fitted)


def _checked_columns(data: Any) -> tuple[dict[str, Tensor], Labels]:
    example = "such as {'size': sizes, 'time': times}"
    if not hasattr(data, "items") or getattr(data, "ndim", 2) != 2:
        raise InputError(
            f"Joint takes a DataFrame or a dict of columns, {example}; got {data!r:.80}."
        )
    columns: dict[str, Tensor] = {}
    labels: Labels = {}
    given = {}
    for name, values in data.items():
        if name in given:
            raise InputError(f"Joint's column {name!r} appears twice. Give each its own name.")
        given[name] = values
    for name, values in aligned(given, "Joint").items():
        label = f"Joint's column {name!r}"
        if _holds_labels(values):
            values, labels[name] = _positions(values, label)
        columns[name] = as_observations(values, label)
    if not 0 < len(columns) <= MAX_MOMENTS // 2:
        raise InputError(
            f"Joint takes from 1 to {MAX_MOMENTS // 2} columns, {example}; got {len(columns)}."
        )
    if len({len(values) for values in columns.values()}) > 1:
        lengths = ", ".join(f"{name!r} has {len(values):,}" for name, values in columns.items())
        raise InputError(
            f"Joint's columns must have one value for each row, but {lengths}. Columns that were "
            "not observed together are separate Inputs."
        )
    if all(name in labels and len(labels[name]) < 2 for name in columns):
        raise InputError("Joint's columns each hold a single label, so there is nothing to draw.")
    return columns, labels


def _holds_labels(values: Any) -> bool:
    listed = pd.api.types.is_list_like(values) and getattr(values, "ndim", 1) == 1
    if isinstance(values, Tensor) or not listed:
        return False
    return pd.api.types.infer_dtype(values) in ("string", "categorical")


def _positions(values: Any, label: str) -> tuple[Any, tuple[Hashable, ...]]:
    """The position of each value among the labels, NaN if it is missing, and those labels."""
    column = pd.Series(values)
    positions, distinct = pd.factorize(column, sort=True)
    if column.dtype != "category" and pd.to_numeric(column, errors="coerce").notna().mean() > 0.5:
        raise InputError(
            f"{label} holds numbers as text, such as {column.iloc[0]!r}. Convert it to numbers, or "
            "to a pandas categorical if they are labels."
        )
    if len(distinct) > _MOST_LABELS:
        raise InputError(
            f"{label} has {len(distinct):,} different labels, such as {distinct[0]!r}, and the "
            f"limit is {_MOST_LABELS}. Leave out columns that the simulator does not need."
        )
    return np.where(positions < 0, np.nan, positions), tuple(distinct.tolist())
