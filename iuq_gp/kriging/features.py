"""The coordinates in which the kernel measures distance between moments."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..storage import stored


@stored("Features")
@dataclass(frozen=True)
class Features:
    """Take the log of some moments, centre them all, and apply a matrix.

    Attributes
    ----------
    logged : Tensor of bool, d
    shift : Tensor, d
        Added before the log, for a moment that can be 0.
    centre : Tensor, d
    projection : Tensor, d × d
    """

    logged: Tensor
    shift: Tensor
    centre: Tensor
    projection: Tensor

    @classmethod
    def standardising(cls, moments: Tensor, *, log: bool = False) -> Self:
        """Features of mean 0 and variance 1 over `n × d` moments.

        With `log`, they are logs of the moments that are never negative.
        """
        least, mean = moments.amin(0), moments.mean(0)
        logged = (least >= 0) & (mean > 0) & log
        shift = torch.where(logged & (least < 0.02 * mean), 0.1 * mean, 0)
        values = cls(logged, shift, mean, mean).warp(moments)
        varies = values.amax(0) > values.amin(0)
        centre = torch.where(varies, values.mean(0), values[0])
        spread = torch.where(varies, values.std(0, correction=0), centre.abs() + (centre == 0))
        return cls(logged, shift, centre, torch.diag(1 / spread))

    def warp(self, moments: Tensor) -> Tensor:
        """The moments with the logs taken."""
        return torch.where(self.logged, (moments + self.shift).clamp_min(1e-100).log(), moments)

    def unwarp(self, values: Tensor) -> Tensor:
        """The inverse of `warp`."""
        return torch.where(self.logged, values.exp() - self.shift, values)

    def __call__(self, moments: Tensor) -> Tensor:
        return (self.warp(moments) - self.centre) @ self.projection

    def rotated(self, axes: Tensor) -> Self:
        """The features along the columns of an orthogonal `d × d` matrix."""
        return replace(self, projection=self.projection @ axes)
