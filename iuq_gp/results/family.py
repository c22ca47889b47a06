"""Uncertainty about chosen families: the answer if they are right, and the answer without them."""

import math
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from ..intervals import Interval
from ..report.sentences import family_uncertainty
from ..report.text import bounds, number
from .overload import Overload

_NOTICEABLE = 1.1


@dataclass(frozen=True)
class FamilyUncertainty:
    """The answer with some `inputs` drawn from their chosen families, and from their data."""

    inputs: tuple[str, ...]
    family_estimate: float
    family_interval: Interval
    data_estimate: float
    data_interval: Interval

    @classmethod
    def among(
        cls, inputs: tuple[str, ...], values: Tensor, overload: Overload, confidence_level: float
    ) -> Self | None:
        """Both answers, from resamples that draw in turn from the families and from the data."""
        answers: list[Any] = []
        for rows in (slice(0, None, 2), slice(1, None, 2)):
            middle = float(overload[rows].filled(values[rows]).nanmedian())
            answers += [middle, overload[rows].interval(values[rows], confidence_level)]
        return cls(inputs, *answers) if inputs else None

    def widens(self, interval: Interval) -> bool:
        """Whether the reported `interval` is noticeably wider than the chosen families' own."""
        return interval.width > _NOTICEABLE * self.family_interval.width

    def width_after(self, factor: float) -> float:
        """The width once more data have shrunk each interval by `factor`.

        The part of the gap between the two answers that chance cannot explain is the family's
        error, which more data do not remove.
        """
        gap, chance = self.data_estimate - self.family_estimate, self.data_interval.width / 4
        lasting = gap * max(1 - (chance / gap) ** 2, 0) if gap and math.isfinite(gap) else 0
        moved = (factor * end + (1 - factor) * lasting for end in self.data_interval)
        lows, highs = zip((factor * end for end in self.family_interval), moved, strict=True)
        return max(highs) - min(lows)

    def describe(self, interval: Interval) -> str:
        """Sentences on both answers; empty unless the reported `interval` is noticeably wider."""
        if not self.widens(interval):
            return ""
        estimate = number(self.data_estimate, self.data_interval.width)
        overload = "" if math.isfinite(self.data_interval.width) else ", as overload is possible"
        return (
            f"{family_uncertainty(self.inputs, bounds(self.family_interval))} Drawing from the "
            f"data themselves gives {estimate}, within {bounds(self.data_interval)}{overload}. "
            "Name a family only if you know it to be right."
        )
