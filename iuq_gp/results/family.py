"""The two answers behind an interval that covers the doubt about chosen families."""

import math
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from ..intervals import Interval
from ..report.text import bounds, number
from .overload import Overload

_NOTICEABLE = 1.1


@dataclass(frozen=True)
class FamilyUncertainty:
    """The answer with `inputs` drawn from their chosen families, and from their data instead."""

    inputs: tuple[str, ...]
    family_estimate: float
    family_interval: Interval
    data_estimate: float
    data_interval: Interval

    @classmethod
    def among(
        cls, inputs: tuple[str, ...], values: Tensor, overload: Overload, confidence_level: float
    ) -> Self | None:
        """The doubt in a bootstrap whose resamples are the families' and the rivals' in turn."""
        answers: list[Any] = []
        for rows in (slice(0, None, 2), slice(1, None, 2)):
            middle = float(overload[rows].filled(values[rows]).nanmedian())
            answers += [middle, overload[rows].interval(values[rows], confidence_level)]
        return cls(inputs, *answers) if inputs else None

    def widens(self, interval: Interval) -> bool:
        """Whether the doubt has made this interval noticeably wider than the families' own."""
        return interval.width > _NOTICEABLE * self.family_interval.width

    def width_after(self, factor: float) -> float:
        """The width once more data have shrunk each interval by `factor`.

        Of the gap between the two, what chance cannot explain is the family's error, and stays.
        """
        gap, chance = self.data_estimate - self.family_estimate, self.data_interval.width / 4
        lasting = gap * max(1 - (chance / gap) ** 2, 0) if gap and math.isfinite(gap) else 0
        moved = (factor * end + (1 - factor) * lasting for end in self.data_interval)
        lows, highs = zip((factor * end for end in self.family_interval), moved, strict=True)
        return max(highs) - min(lows)

    def describe(self, interval: Interval) -> list[str]:
        """What the doubt does to the interval, if that is much."""
        if not self.widens(interval):
            return []
        names = ", ".join(self.inputs[:4]) + " and others" * (len(self.inputs) > 4)
        estimate = number(self.data_estimate, self.data_interval.width)
        overload = "" if math.isfinite(self.data_interval.width) else ", as overload is possible"
        return [
            f"Doubt about the family of {names} widens the interval. With the family as chosen it "
            f"would be {bounds(self.family_interval)}. Drawing from the data themselves gives "
            f"{estimate}, within {bounds(self.data_interval)}{overload}. Name a family only if you "
            "know it to be right."
        ]
