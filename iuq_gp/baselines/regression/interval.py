"""An interval for the mean output from the diagnostic experiment. The paper gives none."""

import math
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from ...intervals import Interval
from ...measures.measure import row_variances
from ...results.overload import Overload
from .analysis import Plane

_CLEAR_BEND = 3.0  # standard errors
_LARGEST_EXPONENT = 2.0  # a parabola says nothing about a bend sharper than this


class Answer(NamedTuple):
    """The estimate, its interval, and the share of the variance that lies in a clear bend."""

    estimate: float
    interval: Interval
    bent_share: float = 0.0


def answer_from(plane: Plane, outputs: Tensor, confidence_level: float) -> Answer:
    """A normal interval about the plane, skewed where the `B × R` outputs clearly bend along it.

    A bend too slight to disturb the contributions can move both ends by a tenth of the width. It
    is measured by a parabola in the plane's own value, and applied as the exponential curve with
    the same slope and curvature, which never turns back.
    """
    z = float(stats.norm.isf((1 - confidence_level) / 2))
    margin = z * math.sqrt(plane.total + plane.curvature + plane.centre_variance)
    straight = Answer(plane.centre, Interval(plane.centre - margin, plane.centre + margin))
    if not plane.total:
        return straight

    u, means = plane.rises / math.sqrt(plane.total), outputs.mean(1) - plane.centre
    design = torch.stack([torch.ones_like(u), u, u**2], dim=1)
    weights = torch.linalg.pinv(design)
    level, slope, bend = (weights @ means).tolist()
    scatter = float((means - design @ (weights @ means)).var(correction=3))
    if slope <= 0 or abs(bend) <= _CLEAR_BEND * math.sqrt(scatter) * float(weights[2].norm()):
        return straight

    r = outputs.shape[1]
    noise = float(row_variances(outputs).mean()) / r if r > 1 else scatter
    spread = math.sqrt(slope**2 + max(scatter - noise, 0) + plane.centre_variance)
    exponent = min(max(2 * bend * z / slope, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
    low, high = (z * spread * math.expm1(sign * exponent) / exponent for sign in (-1, 1))
    centre = plane.centre + level
    bent_share = 2 * bend**2 / (slope**2 + 2 * bend**2)  # u is close to standard normal
    return Answer(centre, Interval(centre + low, centre + high), bent_share)


def with_overload(
    interval: Interval, means: Tensor, overload: Overload, confidence_level: float
) -> Interval:
    """The interval once overloaded resamples count too, next to the stable ones' `means`."""
    if not overload.chance:
        return interval
    # With every stable resample at the centre, only overload can put an end anywhere else.
    centre = torch.full_like(overload.bounds[:, 0], sum(interval) / 2)
    reach, held = overload.interval(centre, confidence_level), overload.bounds[overload.unstable]
    low, high = min(interval.low, reach.low), max(interval.high, reach.high)
    # A plane runs on past a limit, such as a utilisation of 1, at which the output stops.
    least, most = float(held.min()), float(held.max())
    return Interval(
        max(low, least) if least <= means.min() else low,
        min(high, most) if most >= means.max() else high,
    )
