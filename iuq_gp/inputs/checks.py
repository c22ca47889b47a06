"""Checks on a user's data: errors for what cannot be used, and warnings for what may mislead."""

import datetime
import math
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import stats
from torch import Tensor

from ..errors import DependentDataWarning, InputError, IUQWarning, SmallSampleWarning
from ..limits import MAX_OBSERVATIONS

SMALL_SAMPLE = 30  # units
SMALL_COUNT = 25  # whole numbers up to this are taken for counts
_HARMLESS_PAIR_CORRELATION = 0.1
_FEWEST_ROWS, _MOST_ROWS = 10, 50_000
_TIMES = (np.timedelta64, np.datetime64, datetime.timedelta, datetime.date, datetime.time)
_HARMLESS_CORRELATION = 0.05
_FEW_EVENTS = 10
_NEIGHBOURS, _HARMLESS_PILE = 7, 0.02
_BIASED = (
    "The simulator draws independent values, so the estimate is biased for an output that depends "
    "on successive ones, as a wait or a total does, and the interval may miss the true value."
)
_FOR_A_TREND = (
    "If these are arrivals whose rate changes through the day, use iuq.Arrivals. Otherwise analyse "
    "each steady period on its own."
)
_FOR_AUTOCORRELATION = (
    "If these are arrivals whose rate changes through the day, use iuq.Arrivals. Otherwise give "
    "the simulator the dependence: for a total over several periods, make the observed totals the "
    "input, and draw one in each replication. Long blocks given as by= widen the interval but "
    "leave the bias. They suffice only if the output depends on the distribution of single values "
    "alone, or if each replication draws one value."
)


def size_warnings(name: str, size: int, units: str) -> Iterator[IUQWarning]:
    """A warning if the units that are resampled are few."""
    if size < SMALL_SAMPLE:
        yield SmallSampleWarning(
            f"Input {name!r} has only {size} {units}. Below {SMALL_SAMPLE}, intervals can hold the "
            "true value less often than stated.",
            code="small-sample",
            subject=name,
            remedy="Collect more if you can.",
        )


def value_warnings(
    name: str, values: Tensor, level: float, units: str = "observations"
) -> Iterator[IUQWarning]:
    """Warnings if the values are all the same, few, or not independent."""
    if values.min() == values.max():
        yield constant_warning(name, values)
    else:
        yield from size_warnings(name, len(values), units)
        yield from order_warnings(name, values, level, units)


def constant_warning(name: str, values: Tensor) -> IUQWarning:
    """The warning for values that are all the same."""
    return SmallSampleWarning(
        f"All {len(values):,} observations of {name!r} equal {float(values[0]):g}, so its fit "
        "is held constant and adds nothing to the interval. If it can really vary, the "
        "interval is too narrow.",
        code="constant-data",
        subject=name,
        remedy="Collect more, or more precise, data.",
    )


def pile_warnings(name: str, values: Tensor, level: float) -> Iterator[IUQWarning]:
    """A warning if far more values equal the maximum than rounding explains, as if censored.

    Small counts and shares are not tested, since they often have a ceiling by nature.
    """
    distinct, counts = values.unique(return_counts=True)
    top = float(distinct[-1])
    at_top = int(counts[-1])
    below = counts[-1 - _NEIGHBOURS : -1]
    small_counts = top <= SMALL_COUNT and bool((distinct == distinct.round()).all())
    if len(below) < _NEIGHBOURS or small_counts or (top == 1 and distinct[0] >= 0):
        return
    # People round to favourite values, but then some values below the maximum are as common.
    common = counts[:-1][len(counts) // 3 :].max()
    if at_top < max(_HARMLESS_PILE * len(values), 2 * common):
        return
    repeats = at_top - 1 + int((below - 1).sum())
    if stats.binom.sf(at_top - 2, repeats, 1 / (_NEIGHBOURS + 1)) < level:
        yield IUQWarning(
            f"Input {name!r} has {at_top:,} of its {len(values):,} values at the maximum, {top:g}, "
            "as when observation stops before some have ended. They are taken as exact, so the "
            "interval may miss the true value.",
            code="possible-censoring",
            subject=name,
            remedy=f"If the real values are larger, pass censored=(data >= {top!r}) to Input. If "
            "that is a real limit, say so with a mask that is all False.",
        )


def is_sorted(values: Tensor) -> bool:
    """Whether the values never fall, or never rise."""
    steps = values.diff()
    return bool((steps >= 0).all() or (steps <= 0).all())


def order_warnings(name: str, values: Tensor, level: float, units: str) -> Iterator[IUQWarning]:
    """A warning if the observations drift or depend on their neighbours.

    Both tests use ranks, so heavy tails do not set them off. Sorted data have lost their time
    order and are not tested.
    """
    size = len(values)
    if size < 10 or is_sorted(values):
        return
    ranks = stats.zscore(stats.rankdata(values.numpy()))
    trend = float(np.mean(ranks * stats.zscore(np.arange(size))))
    lagged = float(ranks[1:] @ ranks[:-1] + 1) / size  # by chance the sum averages -1
    limit = max(float(stats.norm.isf(level / 4)) / math.sqrt(size - 1), _HARMLESS_CORRELATION)
    # Where nearly all values tie, the lagged sum counts a few chance neighbours and is far from
    # normal, so it must also be unlikely as a Poisson count.
    rare = size - int(np.unique(ranks, return_counts=True)[1].max())
    pairs = rare**2 / size
    lag_limit = limit
    if pairs < _FEW_EVENTS and lagged > 0:
        chance = float(stats.poisson.isf(level / 4, pairs)) + 0.5
        lag_limit = max(limit, (chance - pairs) / (rare * (1 - rare / size)))

    found = []
    if abs(trend) > limit:
        found.append(f"a trend (rank correlation with time {trend:+.2f})")
    if abs(lagged) > lag_limit:
        found.append(f"autocorrelation (lag-1 rank correlation {lagged:+.2f})")
    if found:
        yield DependentDataWarning(
            f"Input {name!r} shows {' and '.join(found)}, beyond the ±{limit:.2f} that chance "
            f"allows, from one of its {units} to the next. {_BIASED}",
            code="trend" if abs(trend) > limit else "autocorrelation",
            subject=name,
            remedy=_FOR_A_TREND if abs(trend) > limit else _FOR_AUTOCORRELATION,
        )


def within_group_warnings(
    name: str, values: Tensor, groups: Tensor, level: float
) -> Iterator[IUQWarning]:
    """A warning if values depend on their neighbours in the same group.

    Groups may differ in level and in spread. The sum of the products of neighbouring ranks, each
    less its group's mean, is compared with its exact mean and variance when every group is
    shuffled. Groups that are each sorted have lost their time order and are not tested.
    """
    order = groups.argsort(stable=True)
    group, ranks = groups[order].numpy(), stats.rankdata(values[order].numpy()) / len(values)
    sizes, neighbours = np.bincount(group), group[1:] == group[:-1]
    rises = np.diff(ranks)[neighbours]
    if sizes.max() < 3 or (rises >= 0).all() or (rises <= 0).all():
        return
    centred = ranks - (np.bincount(group, ranks) / sizes)[group]
    squares, fourths = np.bincount(group, centred**2), np.bincount(group, centred**4)
    excess = (centred[1:] * centred[:-1])[neighbours].sum() + (squares / sizes).sum()
    second_moments = (sizes * squares**2 - (sizes + 1) * fourths) / np.maximum(sizes**2 - sizes, 1)
    variance = (second_moments - (squares / sizes) ** 2)[sizes > 2].sum()
    if not variance > 1e-12 * (squares**2).sum():
        return
    limit = stats.norm.isf(level / 2) * math.sqrt(variance)
    if excess > 0 and np.unique(ranks, return_counts=True)[1].max() > len(ranks) / 2:
        # With so many ties the sum is a count of rare events, so a Poisson limit applies too.
        largest = (centred**2).max()
        pairs = variance / largest**2
        limit = max(limit, largest * (stats.poisson.isf(level / 2, pairs) + 0.5 - pairs))
    lagged = excess / squares[sizes > 2].sum()
    if abs(excess) > limit and abs(lagged) > _HARMLESS_CORRELATION:
        yield DependentDataWarning(
            f"Input {name!r} shows autocorrelation within its groups (lag-1 rank correlation "
            f"{lagged:+.2f}), more than chance allows. {_BIASED}",
            code="autocorrelation",
            subject=name,
            remedy=_FOR_AUTOCORRELATION,
        )


def as_observations(data: Any, label: str, least: int = 2) -> Tensor:
    """A float64 copy of `data` on the CPU: one dimension, finite, at least `least` values.

    `label` starts each error message, as in "Input 'service'".
    """
    if isinstance(data, str | PathLike):
        raise InputError(
            f"{label} cannot use {data!r:.80} as observations. To read a file, use iuq.read_column."
        )
    if isinstance(data, Tensor):
        data = data.detach().cpu().double().numpy()
    if np.ma.is_masked(data):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        array = np.asarray(data)
        # As a float, a time would be a count of its own unit, whichever that is.
        kinds = set(map(type, array.flat)) if array.dtype == object else {array.dtype.type}
        if any(issubclass(kind, _TIMES) for kind in kinds):
            raise TypeError("they are times, so convert them to numbers in the unit you want")
        if any(issubclass(kind, complex | np.complexfloating) for kind in kinds):
            raise TypeError("they are complex")
        if array.size > MAX_OBSERVATIONS:
            raise TypeError(f"there are {array.size:,}, and the limit is {MAX_OBSERVATIONS:,}")
        if array.ndim < 2 or array.shape[1] == 1:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{label} cannot use its values as observations: {error}.") from None
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"{label} needs one column of observations; got the shape {array.shape}.")
    if len(array) < least:
        raise InputError(f"{label} needs at least {least} observations; got {len(array)}.")
    values = torch.from_numpy(np.ascontiguousarray(array))
    require(values.isfinite(), values, label, "Correct or remove missing and infinite values.")
    return values


def require(allowed: Tensor, values: Tensor, label: str, advice: str) -> None:
    """Raise an error that gives the position of the first value that is not `allowed`."""
    if not allowed.all():
        raise InputError(f"{label} has {offender(allowed, values)}. {advice}")


def offender(allowed: Tensor, values: Tensor) -> str:
    """The first value that is not `allowed`, and its position, in words."""
    first, *others = (~allowed).nonzero()[:, 0].tolist()
    more = f" (and {len(others):,} more like it)" if others else ""
    return f"the value {float(values[first]):g} at position {first}, counting from 0{more}"


def first_few(items: Sequence[object]) -> str:
    """List the first three items for a message, with an ellipsis if there are more."""
    listed = ", ".join(map(str, items[:3]))
    return f"{listed}, ..." if len(items) > 3 else listed


def pair_warnings(columns: Mapping[str, Tensor], level: float) -> Iterator[IUQWarning]:
    """One warning for all pairs of equally long inputs whose ranks are clearly correlated."""
    by_length: dict[int, list[str]] = {}
    for name, values in columns.items():
        if len(values) >= _FEWEST_ROWS and values.min() < values.max():
            by_length.setdefault(len(values), []).append(name)
    tables = [names for names in by_length.values() if len(names) > 1]
    level /= max(1, sum(math.comb(len(names), 2) for names in tables))
    found = [pair for names in tables for pair in _pairs({n: columns[n] for n in names}, level)]
    if found:
        (first, second, correlation), *others = sorted(found, key=lambda pair: -abs(pair[2]))
        more = first_few([f"{a!r} and {b!r}" for a, b, _ in others])
        yield DependentDataWarning(
            f"Inputs {first!r} and {second!r} are correlated row by row (rank correlation "
            f"{correlation:+.2f}){f', as are {more}' if others else ''}. Separate inputs are drawn "
            "independently, so the interval may miss the true value.",
            code="correlated-inputs",
            subject=first,
            remedy="If each row was observed together, give the columns as one iuq.Joint.",
        )


def _pairs(columns: Mapping[str, Tensor], level: float) -> Iterator[tuple[str, str, float]]:
    """The names and the rank correlation of each pair of columns that is significant at `level`."""
    names, values = list(columns), list(columns.values())
    step = math.ceil(len(values[0]) / _MOST_ROWS)
    ranks = stats.rankdata([column[::step].numpy() for column in values], axis=1)
    ranks -= ranks.mean(1, keepdims=True)
    ranks /= np.maximum(np.linalg.norm(ranks, axis=1, keepdims=True), 1e-300)
    correlations = ranks @ ranks.T
    freedom = ranks.shape[1] - 2
    t = float(stats.t.isf(level / 2, freedom))
    limit = max(t / math.sqrt(freedom + t**2), _HARMLESS_PAIR_CORRELATION)
    for i, j in np.argwhere(np.triu(abs(correlations) > limit, 1)):
        # Sorting each column loses the rows, and one sample, perhaps rescaled, may serve for two.
        first, second = values[i], values[j]
        copied = (first / first.norm()).allclose(second / second.norm(), rtol=1e-9, atol=0)
        if copied or (is_sorted(first) and is_sorted(second)):
            continue
        if _beyond_coincidence(ranks[i], ranks[j], level):
            yield names[i], names[j], float(correlations[i, j])


def _beyond_coincidence(first: NDArray[np.float64], second: NDArray[np.float64], p: float) -> bool:
    """Whether a correlation of centred ranks is real, though most values of both columns may tie.

    With so many ties, a few chance coincidences make a large correlation, so Fisher's exact test
    must also be significant at the level `p`.
    """
    if min(np.unique(x, return_counts=True)[1].max() for x in (first, second)) < len(first) / 2:
        return True
    table = np.bincount(2 * (first > 0) + (second > 0), minlength=4).reshape(2, 2)
    return bool(stats.fisher_exact(table).pvalue < p)
