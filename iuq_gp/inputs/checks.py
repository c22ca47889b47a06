"""Warnings about observations that the bootstrap should not be trusted on."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import stats
from torch import Tensor

from ..errors import DependentDataWarning, IUQWarning, SmallSampleWarning

SMALL_SAMPLE = 30
SMALL_COUNT = 25
_HARMLESS_CORRELATION = 0.05
_FEW_EVENTS = 10
_NEIGHBOURS, _HARMLESS_PILE = 7, 0.02
_REMEDIES = {
    "observations": "If these are arrivals whose rate changes through the day, use iuq.Arrivals. "
    "If the values share a day or a batch, pass those labels to Input as by=. Otherwise analyse",
    "groups": "Join neighbouring groups into larger ones, or analyse",
    "rows": "Analyse",
}


def size_warnings(name: str, size: int, units: str) -> Iterator[IUQWarning]:
    """A warning if the units that are resampled are few."""
    if size < SMALL_SAMPLE:
        yield SmallSampleWarning(
            f"Input {name!r} has only {size} {units}. Below {SMALL_SAMPLE}, intervals can hold the "
            "true value less often than stated; collect more if you can."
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
        "interval is too narrow: collect more, or more precise, data."
    )


def pile_warnings(name: str, values: Tensor, level: float) -> Iterator[IUQWarning]:
    """A warning if far more values equal the largest than rounding explains, as after a cut-off.

    Small counts and shares are not tested, since they often have a ceiling by nature.
    """
    distinct, counts = values.unique(return_counts=True)
    top, at_top, below = float(distinct[-1]), int(counts[-1]), counts[-1 - _NEIGHBOURS : -1]
    small_counts = top <= SMALL_COUNT and bool((distinct == distinct.round()).all())
    if len(below) < _NEIGHBOURS or small_counts or (top == 1 and distinct[0] >= 0):
        return
    # People round to favourite values, and then others are as common.
    common = counts[:-1][len(counts) // 3 :].max()
    if at_top < max(_HARMLESS_PILE * len(values), 2 * common):
        return
    repeats = at_top - 1 + int((below - 1).sum())
    if stats.binom.sf(at_top - 2, repeats, 1 / (_NEIGHBOURS + 1)) < level:
        yield IUQWarning(
            f"Input {name!r} has {at_top:,} of its {len(values):,} values at the maximum, {top:g}, "
            "as when observation stops before some have ended. They are taken as exact, so the "
            f"interval may miss the true value. If the real values are larger, pass censored=(data "
            f">= {top!r}) to Input. If that is a real limit, say so with a mask that is all False."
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
    if pairs < _FEW_EVENTS:
        chance = float(stats.poisson.isf(level / 4, pairs)) + 0.5
        lag_limit = (
            max(limit, (chance - pairs) / (rare * (1 - rare / size))) if lagged > 0 else limit
        )

    found = []
    if abs(trend) > limit:
        found.append(f"a trend (rank correlation with time {trend:+.2f})")
    if abs(lagged) > lag_limit:
        found.append(f"autocorrelation (lag-1 rank correlation {lagged:+.2f})")
    if found:
        yield DependentDataWarning(
            f"Input {name!r} shows {' and '.join(found)}, beyond the ±{limit:.2f} that chance "
            f"allows. The analysis takes {units} as independent, so the interval may miss the "
            f"true value. {_REMEDIES[units]} each steady period on its own."
        )
