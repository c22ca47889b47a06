"""Instants that only rounding tells apart, as 5 + 10 and 15 minutes are when given in hours."""

import math

import torch
from torch import Tensor

TOLERANCE = 1e-12
"""Two readings of a clock are the same instant if they differ by less than this share of it."""

_SECONDS_A_WEEK = 604_800  # a multiple of the ratios between the usual units of time


def just_after(time: Tensor) -> Tensor:
    """The latest reading of the clock that is still the same instant as `time`."""
    return time * (1 + TOLERANCE)


def without_rounding_error(durations: Tensor, clock: Tensor) -> Tensor:
    """Snap durations to the round values that they miss only by floating-point error.

    A round value is 0, or a short decimal in any unit from seconds to weeks. A wait of 10 minutes
    in hours then equals `10 / 60` to the last bit, and so lies on the right side of that limit.
    `clock` is the latest reading in each row, and broadcasts against the durations.
    """
    latest = float(clock.nan_to_num(posinf=0).abs().max()) if clock.numel() else 0.0
    if not 1e-100 < latest < 1e100:
        return durations
    # The grid is 10 to 100 times the tolerance, so that the nearest point is the one meant.
    finest = 0.1 / (TOLERANCE * latest)
    base = _SECONDS_A_WEEK // 100 if finest >= _SECONDS_A_WEEK // 100 else 1
    per_unit = base * 10.0 ** math.floor(math.log10(finest / base))
    nearest = (durations * per_unit).round_().div_(per_unit)
    return torch.where((durations - nearest).abs_() <= TOLERANCE * clock, nearest, durations)
