"""The input transform: the coordinates in which the kernel measures distance between moments."""

from typing import Self

import torch
from botorch.models.transforms.input import InputTransform
from torch import Tensor


class Features(InputTransform):
    """Take the log of some moments, centre them all, and apply a matrix.

    Parameters
    ----------
    logged : Tensor of bool, d
        Which moments have their log taken.
    shift : Tensor, d
        Added before the log, for a moment that can be 0.
    centre : Tensor, d
        Subtracted after the log.
    projection : Tensor, d × d
        Scales the centred values, and may rotate them.
    """

    transform_on_train = transform_on_eval = transform_on_fantasize = True
    logged: Tensor
    shift: Tensor
    centre: Tensor
    projection: Tensor

    def __init__(self, logged: Tensor, shift: Tensor, centre: Tensor, projection: Tensor) -> None:
        super().__init__()
        self.register_buffer("logged", logged.clone())
        self.register_buffer("shift", shift.clone())
        self.register_buffer("centre", centre.clone())
        self.register_buffer("projection", projection.clone())

    @classmethod
    def standardising(cls, moments: Tensor, *, log: bool = False) -> Self:
        """Features of mean 0 and variance 1 over `n × d` moments.

        With `log`, the log is first taken of each moment that is never negative.
        """
        least, mean = moments.amin(0), moments.mean(0)
        logged = (least >= 0) & (mean > 0) & log
        shift = torch.where(logged & (least < 0.02 * mean), 0.1 * mean, 0)
        values = cls(logged, shift, mean, mean).warp(moments)
        varies = values.amax(0) > values.amin(0)
        centre = torch.where(varies, values.mean(0), values[0])
        size = torch.where(centre == 0, 1, centre.abs())
        spread = torch.where(varies, values.std(0, correction=0), size)
        return cls(logged, shift, centre, torch.diag(1 / spread))

    def warp(self, moments: Tensor) -> Tensor:
        """The `... × d` moments, with each logged one replaced by its shifted log."""
        return torch.where(self.logged, (moments + self.shift).clamp_min(1e-100).log(), moments)

    def unwarp(self, values: Tensor) -> Tensor:
        """The `... × d` moments that `warp` maps to these values."""
        return torch.where(self.logged, values.exp() - self.shift, values)

    def transform(self, X: Tensor) -> Tensor:
        centred = self.warp(X) - self.centre
        return centred @ self.projection.to(centred)

    def untransform(self, X: Tensor) -> Tensor:
        return self.unwarp(X @ self.projection.inverse().to(X) + self.centre)

    def rotated(self, axes: Tensor) -> Self:
        """A copy of this transform whose axes are the columns of an orthogonal `d × d` matrix."""
        return type(self)(self.logged, self.shift, self.centre, self.projection @ axes)
