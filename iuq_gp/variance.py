"""Where the variance of an answer comes from: the data, each input, and the simulation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

from torch import Tensor

from .inputs.fitted import FittedInput
from .intervals import Interval


@dataclass(frozen=True)
class VarianceSplit:
    """The variance of the answer that comes from limited data, and from limited simulation.

    A variance that is beyond the range of a float is infinite or 0. `data_share` holds even then.
    """

    data: float
    simulation: float
    _data_share: float | None = field(default=None, repr=False, compare=False)

    @classmethod
    def _of(cls, data: float, simulation: float, magnitude: float) -> Self:
        """The split of two variances that are given in units of `magnitude` squared."""
        share = cls(data, simulation).data_share
        return cls(data * magnitude * magnitude, simulation * magnitude * magnitude, share)

    @property
    def data_share(self) -> float:
        """The fraction of the total that comes from limited data; NaN if there is no total."""
        if self._data_share is not None:
            return self._data_share
        total = self.data + self.simulation
        return self.data / total if 0 < total < math.inf else math.nan


def split_of(means: Tensor, variances: Tensor, magnitude: float) -> VarianceSplit:
    """Split the variance of `n` means, given their noise `variances` over `magnitude` squared."""
    noise = float(variances.mean())
    return VarianceSplit._of(max(float((means / magnitude).var()) - noise, 0.0), noise, magnitude)


@dataclass(frozen=True)
class Contribution:
    """One input's part in the variance that comes from limited data.

    Attributes
    ----------
    variance : float
        In the output's units, squared; infinite or 0 if that is beyond the range of a float.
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
    _share_error: float | None = field(default=None, repr=False, compare=False)


def contributions_from(
    inputs: Mapping[str, FittedInput], variances: Tensor, standard_errors: Tensor, magnitude: float
) -> dict[str, Contribution]:
    """Each input's `Contribution`, taking its variance to be proportional to 1 / sample size.

    The variances and their errors are given in units of `magnitude` squared.
    """
    total, contributions = float(variances.sum()) or 1.0, {}
    rows = zip(inputs.items(), variances.tolist(), standard_errors.tolist(), strict=True)
    for (name, fit), part, error in rows:
        variance, standard_error = part * magnitude * magnitude, error * magnitude * magnitude
        contributions[name] = Contribution(
            variance, part / total, standard_error, -variance / fit.size, error / total
        )
    return contributions


def share_errors(contributions: Mapping[str, Contribution]) -> dict[str, float]:
    """The standard error of each input's share. An older file has only that of its variance."""
    total = sum(part.variance for part in contributions.values()) or 1.0
    return {
        name: part.standard_error / total if part._share_error is None else part._share_error
        for name, part in contributions.items()
    }


def share_ranges(contributions: Mapping[str, Contribution]) -> dict[str, Interval]:
    """Each input's share, give or take two standard errors, from the largest share down."""
    errors, ranges = share_errors(contributions), {}
    for name, part in sorted(contributions.items(), key=lambda item: -item[1].share):
        error = 1 if math.isnan(errors[name]) else 2 * errors[name]
        ranges[name] = Interval(max(part.share - error, 0), min(part.share + error, 1))
    return ranges


def leaders(contributions: Mapping[str, Contribution]) -> list[str]:
    """The input with the largest share, and any tied with it within error or a percentage point."""
    ranges, shares = share_ranges(contributions), {k: c.share for k, c in contributions.items()}
    first = next(iter(ranges), None)
    if first is None or not shares[first] > 0:
        return []
    floor, near = ranges[first].low, shares[first] - 0.01
    return [name for name, ends in ranges.items() if ends.high >= floor or shares[name] > near]
