"""Checking the data that a user gives to `StochasticKriging`, and pooling equal design points."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..limits import MAX_DESIGN_POINTS, MAX_MOMENTS
from .noise import PointStatistics, sum_by_point
from .surface import Means


def as_float64(name: str, values: Any, device: torch.device | None = None) -> Tensor:
    """Convert the argument called `name` to a finite float64 tensor, on `device` if given."""
    if not isinstance(values, Tensor):
        try:
            values = torch.from_numpy(np.array(values, dtype=np.float64))
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be an array of numbers: {error}") from None
    tensor: Tensor = values.to(device or values.device).double()
    if not tensor.isfinite().all():
        position = (~tensor.isfinite()).nonzero()[0].tolist()
        raise InputError(f"{name} has a NaN or infinite value at the index {position}.")
    return tensor


def design_points(X: Any) -> Tensor:
    """Convert `X` to `... × k × d` design points, refusing a wrong shape or too large a size."""
    points = as_float64("X", X).detach()
    if points.ndim < 2 or 0 in points.shape:
        raise InputError(f"X must have the shape points × dimensions; got {tuple(points.shape)}.")
    if points.shape[-2] > MAX_DESIGN_POINTS or points.shape[-1] > MAX_MOMENTS:
        raise InputError(
            f"X has the shape {tuple(points.shape)}, and the limits are {MAX_DESIGN_POINTS:,} "
            f"design points and {MAX_MOMENTS} dimensions."
        )
    return points


def distinct_points(points: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows in order of first appearance, and the index among them of every row."""
    distinct, index = points.unique(dim=0, return_inverse=True)
    rows = torch.arange(len(points), device=points.device)
    first_rows = rows.new_full((len(distinct),), len(points))
    order = first_rows.scatter_reduce_(0, index, rows, "amin").argsort()
    return distinct[order], order.argsort()[index]


def pooled_means(X: Any, Y: Any, Yvar: Any) -> Means:
    """Check means and their variances, and pool those at equal points by their precision."""
    points = design_points(X)
    means, noise = _column("train_Y", Y, points), _column("train_Yvar", Yvar, points)
    require_variances("train_Yvar", noise)
    if points.ndim > 2:
        return Means(points, means, noise)
    distinct, index = distinct_points(points)
    if len(distinct) == len(points):
        return Means(points, means, noise)
    k = len(distinct)
    # Where a point has any noise-free means, they alone count.
    exact = sum_by_point((noise == 0).to(noise), index, k) > 0
    weights = torch.where(exact[index], (noise == 0).to(noise), 1 / noise)
    total = sum_by_point(weights, index, k)
    pooled = sum_by_point(weights * means, index, k) / total
    return Means(distinct, pooled, torch.where(exact, 0, 1 / total))


def pooled_replications(X: Any, Y: Any) -> tuple[Tensor, PointStatistics]:
    """The distinct points, and the statistics of all the replications at each."""
    points = design_points(X)
    rows = [as_float64(f"Y[{i}]", row, points.device).detach() for i, row in enumerate(Y)]
    if points.shape[:-1] != (len(rows),) or any(row.ndim != 1 or len(row) == 0 for row in rows):
        raise InputError(f"Y must hold a row of replications for each of the {len(points)} points.")
    distinct, index = distinct_points(points)
    point = index.repeat_interleave(index.new_tensor([len(row) for row in rows]))
    statistics = PointStatistics.of(torch.cat(rows), point, len(distinct))
    if statistics.counts.max() < 2:
        raise InputError("Noise cannot be estimated unless some point has 2 or more replications.")
    return distinct, statistics


def require_variances(name: str, values: Tensor) -> None:
    """Refuse a negative variance."""
    if (values < 0).any():
        position = ", ".join(map(str, (values < 0).nonzero()[0].tolist()))
        raise InputError(f"{name} is negative at the index {position}.")


def _column(name: str, values: Any, points: Tensor) -> Tensor:
    column = as_float64(name, values, points.device).detach()
    shape = tuple(points.shape[:-1])
    if column.shape not in (shape, (*shape, 1)):
        raise InputError(
            f"{name} must have the shape {(*shape, 1)} or {shape}; got {tuple(column.shape)}."
        )
    return column.reshape(shape)
