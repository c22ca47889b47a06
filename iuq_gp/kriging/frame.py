"""A change of an output's origin, sign and magnitude, only while a surface is fitted."""

import math
from typing import NamedTuple

from torch import Tensor

from .surface import Surface


class Frame(NamedTuple):
    """The coordinate t in which an output is `origin + sign · magnitude · t`."""

    magnitude: float
    sign: int = 1
    origin: float = 0.0

    def coordinates(self, outputs: Tensor) -> Tensor:
        """The coordinate t of each output."""
        return (outputs - self.origin) / (self.sign * self.magnitude)

    def restore(self, surface: Surface) -> None:
        """Change a surface that was fitted to t, in place, into the same surface for the output.

        A Gaussian process is symmetric, so negating its targets leaves its fit as it is.
        """
        outcome = surface.outcome_transform
        if outcome.link == "identity":
            outcome.offset = self.origin + self.sign * self.magnitude * outcome.offset
            outcome.scale = self.magnitude * outcome.scale
        elif outcome.link == "log":
            outcome.offset = self.sign * (outcome.offset + math.log(self.magnitude))
            outcome.origin = self.origin
            outcome.link = "log" if self.sign > 0 else "reflected log"
        else:
            assert self == Frame(1.0), "a share is fitted as it is"
        if self.sign < 0:
            surface.set_train_data(targets=-surface.train_targets)

    def restore_noise(self, noise: Surface | None) -> None:
        """Change a surface for the variance of t, in place, into one for that of the output."""
        if noise is not None:
            noise.outcome_transform.offset += 2 * math.log(self.magnitude)
