"""Values that were rounded to a grid, and the real values that they stand for.

A recorded value stands for its *cell*, which reaches half a step to either side of it.
"""

import math
from collections.abc import Iterator
from numbers import Real

import torch
from torch import Tensor

from ..errors import InputError, IUQWarning
from .checks import require
from .families import Family

_OFF_GRID = 0.05  # of a step; enough for a third of an hour that is written as 0.33
_FINEST_DIVISION = 12  # of the smallest gap between values, in the search for their grid
_HARMLESS_SHIFT = 0.3  # standard errors of a share


def checked_step(step: object, values: Tensor, label: str) -> float:
    """Return `rounded_to` as a float, or refuse it unless the values lie whole steps apart."""
    if isinstance(step, bool) or not isinstance(step, Real) or not 0 < float(step) < math.inf:
        raise InputError(
            f"{label} needs rounded_to to be a positive number in the unit of the data, such as 1 "
            f"for whole days or 0.25 for quarters of an hour; got {step!r:.80}."
        )
    advice = (
        f"With rounded_to={float(step):g}, all values must lie whole steps from one another. Give "
        "the step in the unit of the data."
    )
    require(_on_grid(values - values.median(), float(step), _OFF_GRID), values, label, advice)
    return float(step)


def _on_grid(values: Tensor, step: float, tolerance: float) -> Tensor:
    return (values / step - (values / step).round()).abs() <= tolerance


def apparent_step(values: Tensor) -> float:
    """The step of a grid through 0 that the values seem to be rounded to, or 0 if there is none."""
    distinct = torch.cat([values, values.new_zeros(1)]).unique()
    gaps = distinct.diff()
    gaps = gaps[gaps > 1e-9 * distinct.abs().max()]  # differences of times carry rounding error
    if not len(gaps):
        return 0.0
    for division in range(1, _FINEST_DIVISION + 1):
        step = float(gaps.min()) / division
        if _on_grid(gaps, step, 1e-3).all():
            return step
    # Many ties show a grid even where its values are written with too few digits to be even.
    nonzero = values[values != 0]
    return float(gaps.min()) if len(nonzero) >= 2 * len(distinct) else 0.0


def log_cell_probability(family: Family, step: float, moments: Tensor, values: Tensor) -> Tensor:
    """The log of the chance that a draw is rounded to each of the `batch × n` values."""
    lower = family.log_survival(moments, values - step / 2)
    upper = family.log_survival(moments, values + step / 2)
    logs = lower + (upper - lower).expm1().neg().log()
    if logs.isfinite().all():
        return logs
    # Far out in a tail the two chances are equal to every digit, and the density must do.
    return torch.where(logs.isfinite(), logs, family.log_density(moments, values) + math.log(step))


def spread_over_cells(values: Tensor, step: float) -> Tensor:
    """Plausible real values for rounded ones, for an input that draws from its data.

    The values in a cell are spaced evenly under a density that slopes as the counts of the two
    neighbouring cells do. A flat density would add step²/6 to the real variance. Values that are
    never negative stay so.
    """
    numbers = ((values - values.min()) / step).round()
    cells, cell, counts = numbers.unique(return_inverse=True, return_counts=True)
    upper = values.min() + (cells + 0.5) * step
    lower = upper - step
    if values.min() >= 0:
        lower = lower.clamp_min(0)
    density = counts * step / (upper - lower)
    adjacent = cells.diff() == 1
    before = torch.nn.functional.pad(density[:-1] * adjacent, (1, 0))
    after = torch.nn.functional.pad(density[1:] * adjacent, (0, 1))
    slopes = (after - before) / (2 * density)
    if values.min() >= 0 and values.min() < 0.75 * step:  # the first cell has no lower neighbour
        slopes[0] = (after[0] - density[0]) / density[0] * (upper[0] - lower[0]) / step
    slope = slopes.clamp(-2, 2)[cell]

    # The seed is fixed because an input's data should not depend on an analysis's `rng`.
    generator = torch.Generator().manual_seed(len(values))
    shuffled = torch.randperm(len(values), generator=generator, device="cpu")
    ranks = (
        shuffled[cell[shuffled].argsort(stable=True)].argsort() - (counts.cumsum(0) - counts)[cell]
    )
    offsets = torch.rand(len(cells), generator=generator, dtype=values.dtype, device="cpu")
    u = (ranks + offsets[cell]) / counts[cell]
    # This inverts the distribution function of the density 1 + slope · (t − ½) on [0, 1].
    start = 1 - slope / 2
    along = 2 * u / (start + (start**2 + 2 * slope * u).sqrt())
    real: Tensor = lower[cell] + along * (upper - lower)[cell]
    return real


def limit_warnings(name: str, values: Tensor, limit: float) -> Iterator[IUQWarning]:
    """A warning if so many rounded values equal a `Share`'s threshold that the share is biased.

    About half of the values that were rounded to the limit really lay above it. A limit of 0 is not
    tested, since an output such as a wait is often 0 for reasons of its own.
    """
    at_limit = (values - limit).abs() <= 1e-9 * abs(limit)
    tied = float(at_limit.double().mean())
    above = float((values > limit)[~at_limit].sum()) / len(values) + tied / 2
    error = math.sqrt(above * (1 - above) / len(values))
    if limit == 0 or at_limit.sum() < 2 or tied / 2 < _HARMLESS_SHIFT * error:
        return
    step = apparent_step(values)
    if step and len(values.unique()) > 2 and _on_grid(values, step, _OFF_GRID).all():
        yield IUQWarning(
            f"Input {name!r} looks rounded to steps of {step:g}, and {tied:.0%} of its values "
            f"equal a share's limit, {limit:g}. Such draws all count as at most the limit. If the "
            f"share is of these values and they were rounded, it is off by about {tied / 2:.2g}.",
            code="limit-on-grid",
            subject=name,
            remedy=f"If the real values lie between the steps, pass rounded_to={step:.12g} to "
            f"Input. If they are exact, as counts are, put the limit at {limit + step / 2:g}.",
        )
