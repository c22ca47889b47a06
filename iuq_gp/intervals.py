"""Intervals: the type, and the percentile and Student intervals."""

import math
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from .errors import InputError
from .magnitude import magnitude_of
from .stored.layouts import (
    NUMBER,
    record,
)


class Interval(NamedTuple):
    """An interval from `low` to `high`. Either end may be infinite."""

    low: float
    high: float

    @property
    def width(self) -> float:
        return self.high - self.low


def clipped(interval: Interval, least: float, most: float) -> Interval:
    """The interval with each end moved, if need be, to lie from `least` to `most`."""
    return Interval(*(min(max(end, least), most) for end in interval))


INTERVAL = record(Interval, low=NUMBER, high=NUMBER)


def percentile_ranks(n: int, lower_tail: float, upper_tail: float) -> tuple[int, int]:
    """The 1-based ranks of a percentile interval's ends: ⌈n·lower⌉ and ⌊n·(1 − upper)⌋."""
    low = max(1, math.ceil(n * lower_tail - 1e-7))
    return low, max(low, math.floor(n * (1 - upper_tail) + 1e-7))


def percentiles(values: Tensor, lower_tail: float, upper_tail: float) -> Tensor:
    """The percentile interval's ends, `... × 2`, of `... × n` values, which may be infinite."""
    low, high = percentile_ranks(values.shape[-1], lower_tail, upper_tail)
    return torch.stack([values.kthvalue(rank).values for rank in (low, high)], dim=-1)


def percentile_interval(values: Tensor, confidence_level: float) -> Interval:
    """The bootstrap percentile interval of `n` values."""
    tail = (1 - confidence_level) / 2
    return Interval(*percentiles(values, tail, tail).tolist())


def least_resamples(confidence_level: float) -> int:
    """The fewest resamples for a level. With fewer, an endpoint would lie beyond all of them."""
    return math.ceil(2 / (1 - confidence_level) - 1e-7)


def require_resamples(n_resamples: int, confidence_level: float) -> None:
    """Refuse too few resamples for the level."""
    least = least_resamples(confidence_level)
    if n_resamples < least:
        raise InputError(
            f"A {100 * confidence_level:g}% interval needs at least {least:,} resamples; "
            f"got {n_resamples:,}."
        )


def t_interval(values: Tensor, confidence_level: float) -> Interval:
    """Student's interval for the mean of `n ≥ 2` independent values."""
    mean, magnitude = float(values.mean()), magnitude_of(values)
    error = float((values / magnitude).std()) * magnitude / math.sqrt(len(values))
    half_width = float(stats.t.isf((1 - confidence_level) / 2, len(values) - 1)) * error
    return Interval(mean - half_width, mean + half_width)
