"""The resamples at which a system is overloaded, and what an output's mean is there."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..errors import IUQWarning
from ..intervals import Interval, percentiles
from ..report.text import number, percent
from ..stored.layouts import (
    ARRAY,
    NUMBER,
    TEXT,
    record,
)


@dataclass(frozen=True)
class Overload:
    """Which of `n` resamples are overloaded, and the mean output at those.

    Attributes
    ----------
    unstable : Tensor, n
    bounds : Tensor, n × 2
        The least and the most that the mean can be; equal where it is known. The rows of stable
        resamples are not used.
    basis : str
        How the bounds are known: "stated" by the model; "inferred" from the stable resamples;
        "doubtful" if inferred to be a share on little evidence; or "unseen" if neither stated nor
        ever simulated.
    at_fit : float or None
        The mean at the fitted inputs if those are overloaded; NaN if it is unknown.
    """

    unstable: Tensor
    bounds: Tensor
    basis: str = "stated"
    at_fit: float | None = None

    @classmethod
    def infinite(cls, unstable: Tensor) -> Self:
        """A mean of +∞ at every unstable row, which is all that the first release stored."""
        infinity = unstable.new_full((1, 1), math.inf, dtype=torch.float64)
        return cls(unstable, infinity.expand(len(unstable), 2))

    def __getitem__(self, rows: Tensor | slice) -> Self:
        return replace(self, unstable=self.unstable[rows], bounds=self.bounds[rows])

    def to(self, device: torch.device) -> Self:
        """A copy whose tensors are on `device`."""
        return replace(self, unstable=self.unstable.to(device), bounds=self.bounds.to(device))

    @property
    def chance(self) -> float:
        """The share of the resamples that are overloaded."""
        return float(self.unstable.double().mean())

    def towards(self, end: int, values: Tensor) -> Tensor:
        """`... × n` values, with overloaded ones at their lower (`end` 0) or upper (1) bound."""
        return torch.where(self.unstable, self.bounds[:, end], values)

    def filled(self, values: Tensor) -> Tensor:
        """`... × n` values, with each overloaded one set to its mean there, or NaN if unknown."""
        low, high = self.bounds.unbind(1)
        if self.basis == "unseen":  # a model that declares only `unstable` means an infinite mean
            low = high
        return torch.where(self.unstable, low.masked_fill(low != high, math.nan), values)

    def percentiles(self, values: Tensor, lower_tail: float, upper_tail: float) -> Tensor:
        """The percentile interval, `... × 2`, with unknown means at their worst for each end."""
        if not self.unstable.any():
            return percentiles(values, lower_tail, upper_tail)
        ends = [percentiles(self.towards(k, values), lower_tail, upper_tail) for k in (0, 1)]
        return torch.stack([ends[0][..., 0], ends[1][..., 1]], dim=-1)

    def interval(self, values: Tensor, confidence_level: float) -> Interval:
        """The percentile interval of `n` values."""
        tail = (1 - confidence_level) / 2
        return Interval(*self.percentiles(values, tail, tail).tolist())

    def estimate(self, if_stable: float) -> float:
        """The mean at the fitted inputs: `if_stable`, unless they are overloaded."""
        return if_stable if self.at_fit is None else self.at_fit

    def lies_within(self, interval: Interval) -> bool:
        """Whether any overloaded mean is strictly inside an interval."""
        held = self.bounds[self.unstable]
        return bool(((interval.low < held) & (held < interval.high)).any())

    def sets(self, interval: Interval) -> list[bool]:
        """For the lower end and then the upper, whether an overloaded resample sets it."""
        held = self.bounds[self.unstable]
        return [bool((held[:, k] == end).any()) for k, end in enumerate(interval)]

    def warnings(self, output: str, interval: Interval) -> list[IUQWarning]:
        """A warning if an end of the interval rests on a guess about overload."""
        if not any(self.sets(interval)) or not (self._unknown or self.basis == "doubtful"):
            return []
        if self.basis == "doubtful":
            limit = number(float(self.bounds[self.unstable].flatten().abs().max()))
            code = "overload-assumed-share"
            seen = (
                f"No replication of {output!r} was larger than {limit} in size, so it was taken "
                "for a share that overload cannot carry further. If it is a time or a count, the "
                "interval is wrong, and has an infinite end."
            )
        else:
            code = "overload-unknown"
            seen = (
                f"The mean of {output!r} under overload is unknown, so overloaded resamples were "
                "counted against both ends, and the interval may be too wide."
            )
        remedy = ""
        if self.basis != "stated":
            remedy = "Give the model a when_unstable attribute with the output's value there."
        return [IUQWarning(seen, code=code, subject=output, remedy=remedy)]

    def describe(self, n_resamples: int, interval: Interval) -> list[str]:
        """Sentences on the chance of overload, how it was counted, and its effect on the ends."""
        count = int(self.unstable[:n_resamples].sum())
        also = "" if self.at_fit is None else " and at the fitted inputs"
        return [
            f"The system is unstable at {count:,} of the {n_resamples:,} resamples{also}, so the "
            f"chance that it is overloaded is {percent(self.chance)}. {self._counted()}",
            self._effect(interval),
        ]

    @property
    def _unknown(self) -> bool:
        low, high = self.bounds[self.unstable].unbind(1)
        return bool((low != high).any())

    def _counted(self) -> str:
        if self._unknown:
            return "Where the long-run mean is then unknown, they count against both ends."
        least, most = (number(float(x)) for x in self.bounds[self.unstable].aminmax())
        value = least if least == most else f"from {least} to {most}"
        if self.basis == "stated":
            return f"The long-run mean is {value} there."
        return f"The long-run mean counts as {value} there, the way it moves as overload nears."

    def _effect(self, interval: Interval) -> str:
        ends = zip(("lower", "upper"), (-1, 1), interval, self.sets(interval), strict=True)
        effects = [
            f"no {side} end" if end == sign * math.inf else f"its {side} end at {number(end)}"
            for side, sign, end, is_set in ends
            if is_set
        ]
        if not effects:
            return "Neither end of the interval is an overloaded resample's."
        return f"The interval has {' and '.join(effects)}, as the data do not rule out overload."


OVERLOAD = record(Overload, unstable=ARRAY, bounds=ARRAY, basis=TEXT, at_fit=NUMBER)
