"""What the online method needs of one input's posterior, and the likelihood that moves it."""

from typing import Protocol, Self

import torch
from torch import Tensor

from ...inputs.families import Family
from ...inputs.families.likelihood import DirectLikelihood, likelihood

_FEW_VALUES = 16
_BLOCK = 2**16


class Posterior(Protocol):
    """An immutable posterior of an input's moments. Its own numbers are on the CPU."""

    def updated(self, family: Family, values: Tensor) -> Self:
        """The posterior after more observations, at a cost that earlier ones do not affect."""

    def sample(self, family: Family, n: int, generator: torch.Generator) -> Tensor:
        """`n × p` independent moments."""

    def coordinates(self, family: Family, moments: Tensor) -> Tensor:
        """The parameters, `n × c`, that the restart test watches, on the moments' device."""

    def variances(self) -> list[float]:
        """The posterior variance of each of those."""


def log_likelihood(family: Family, moments: Tensor, values: Tensor) -> Tensor:
    """Of all the values under each of `n × p` moments, up to a constant; −∞ where undefined."""
    if len(values) <= _FEW_VALUES:
        total = family.log_density(moments, values.expand(len(moments), -1)).sum(1).to(moments)
    else:
        model, total = likelihood(family, moments), moments.new_zeros(len(moments))
        if isinstance(model, DirectLikelihood):
            blocks = values[None].split(_BLOCK, dim=1)  # every value is its own summary
        else:
            blocks = tuple(
                model.summarise(block[None], block.new_full((1,), len(block), dtype=torch.long))
                for block in values.split(_BLOCK)
            )
        for summary in blocks:
            total += model.evaluate(summary)[:, 0]
    # The natural forms write the log of 0 as a huge negative number.
    return torch.where(total.abs() < 1e29, total, -torch.inf)
