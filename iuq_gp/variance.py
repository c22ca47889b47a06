"""Where the variance of an answer comes from: the data, each input, and the simulation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from .inputs.fitted import FittedInput
from .intervals import Interval


@dataclass(frozen=True)
class VarianceSplit:
    """The variance of the answer that comes from limited data, and from limited simulation."""

    data: float
    simulation: float

    @property
    def data_share(self) -> float:
        """The fraction of the total that comes from limited data; NaN if the total is 0."""
        total = self.data + self.simulation
        return self.data / total if total > 0 else math.nan


@dataclass(frozen=True)
class Contribution:
    """One input's part in the variance that comes from limited data.

    Attributes
    ----------
    variance : float
        In the output's units, squared.
    share : float
        Its fraction of the total over the inputs.
    standard_error : float
        The standard error of `variance`.
    sensitivity : float
        The change in that variance from one more observation; never positive.
    """

    variance: float
    share: float
    standard_error: float
    sensitivity: float


def contributions_from(
    inputs: Mapping[str, FittedInput], variances: Tensor, standard_errors: Tensor
) -> dict[str, Contribution]:
    """Contributions from each input's variance, which falls as one over its observations."""
    total = float(variances.sum())
    rows = zip(inputs.items(), variances.tolist(), standard_errors.tolist(), strict=True)
    return {
        name: Contribution(part, part / total if total else 0.0, error, -part / fit.size)
        for (name, fit), part, error in rows
    }


def share_ranges(contributions: Mapping[str, Contribution]) -> dict[str, Interval]:
    """Each input's share, give or take two standard errors, from the largest share down."""
    total = sum(part.variance for part in contributions.values()) or 1.0
    ranges = {}
    for name, part in sorted(contributions.items(), key=lambda item: -item[1].share):
        error = 1 if math.isnan(part.standard_error) else 2 * part.standard_error / total
        ranges[name] = Interval(max(part.share - error, 0), min(part.share + error, 1))
    return ranges


def leaders(contributions: Mapping[str, Contribution]) -> list[str]:
    """The input with the largest share, and any within errors or a percentage point of it."""
    ranges, shares = share_ranges(contributions), {k: c.share for k, c in contributions.items()}
    first = next(iter(ranges), None)
    if first is None or not shares[first] > 0:
        return []
    floor, near = ranges[first].low, shares[first] - 0.01
    return [name for name, ends in ranges.items() if ends.high >= floor or shares[name] > near]
