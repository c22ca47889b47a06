"""The power of two by which an output is divided before anything squares it.

An output of 1e200 or 1e-200 is a float, but its variance is not. So values, intervals and standard
errors stay in the output's own units, and variances are computed in units of the magnitude squared.
"""

import math

from torch import Tensor

_SPACING = 64  # between the exponents of the magnitudes
_LARGEST_EXPONENT = 960


def magnitude_of(values: Tensor) -> float:
    """A power of two within a factor of 2³² of the largest finite value's size.

    It is 1 for outputs of everyday size. Dividing by a power of two adds no rounding error.
    """
    if not values.numel():
        return 1.0
    _, exponent = math.frexp(float(values.nan_to_num(0, 0, 0).abs().max()))
    exponent = _SPACING * round(exponent / _SPACING)
    return math.ldexp(1.0, max(-_LARGEST_EXPONENT, min(exponent, _LARGEST_EXPONENT)))


def root_mean_square(values: Tensor) -> Tensor:
    """The root mean square over the first dimension, for values of any magnitude."""
    magnitude = magnitude_of(values)
    return (values / magnitude).square().mean(0).sqrt() * magnitude
