"""Importance weights, computed from logs so that a product of many densities cannot underflow."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..errors import InputError

# Smaller weights cannot change a sum, and their squares would be subnormal numbers, which are slow.
_NEGLIGIBLE = -300.0


def effective_size(total: Tensor, total_of_squares: Tensor) -> Tensor:
    """Kish's effective sample size, (Σw)² / Σw²; 0 where there is no weight."""
    return (total.square() / total_of_squares).nan_to_num(0)


@dataclass(frozen=True)
class Weights:
    """Sets of weights along the last dimension.

    Attributes
    ----------
    relative : Tensor, ... × n
        Each weight divided by the largest of its set. They are all 0 in a set that has no weight.
    log_largest : Tensor, ...
    """

    relative: Tensor
    log_largest: Tensor

    @classmethod
    def from_logs(cls, logs: Tensor) -> Self:
        """The weights with these float64 logs, `... × n`, any of which may be −∞."""
        largest = logs.amax(-1, keepdim=True).clamp_min_(torch.finfo(logs.dtype).min)
        relative = (logs - largest).clamp_min_(_NEGLIGIBLE - 1).exp_()
        torch.threshold_(relative, torch.e**_NEGLIGIBLE, 0)
        return cls(relative, largest[..., 0])

    @property
    def effective_size(self) -> Tensor:
        """The number of equal weights that would give as precise an average, for each set."""
        return effective_size(self.relative.sum(-1), self.relative.square().sum(-1))

    def normalised(self) -> Tensor:
        """The weights scaled to sum to 1."""
        total = self.relative.sum(-1, keepdim=True)
        if not (total > 0).all():
            raise InputError(
                "Every weight is zero or undefined: none of the candidate distributions could have "
                "produced these values. Check the values, and the family's log_density."
            )
        return self.relative / total

    def pick(self, uniforms: Tensor) -> Tensor:
        """Invert one set's cumulative weights at `uniforms`, never picking a weight of zero."""
        steps = self.normalised().cumsum(0)
        last_with_weight = torch.searchsorted(steps, steps[-1:])
        return torch.searchsorted(steps, uniforms, right=True).minimum(last_with_weight)

    def multinomial(self, n: int, generator: torch.Generator) -> Tensor:
        """Draw `n` independent indices, with probabilities in proportion to the weights."""
        return self.pick(self.relative.new_empty(n).uniform_(generator=generator))

    def systematic(self, n: int, offset: float) -> Tensor:
        """Pick indices at `n` evenly spaced quantiles from `offset / n`, for `offset` in [0, 1)."""
        ranks = torch.arange(n, dtype=self.relative.dtype, device=self.relative.device)
        return self.pick((ranks + offset) / n)
