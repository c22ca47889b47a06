"""The scales on which a mean output can be modelled."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Link(NamedTuple):
    """A map from the open range (`low`, `high`) of mean outputs to the whole line."""

    forward: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]  # of the inverse
    low: float
    high: float

    def start(self, means: Tensor, noise: Tensor) -> Tensor:
        """Latent values near noisy `means`, kept a standard error inside the range."""
        margin = noise.sqrt().clamp(1e-9 * float(means.detach().abs().max()) + 1e-150)
        margin = margin.clamp_max((self.high - self.low) / 2)
        return self.forward(means.clamp(self.low + margin, self.high - margin))

    def linearise(self, means: Tensor, noise: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        """The means and their variances on the link's scale, by its tangent at `latent`.

        Unlike the link of each mean, the tangent at the fitted surface has no bias from noise,
        and takes a mean of exactly 0.
        """
        slope = self.slope(latent)
        return latent + (means - self.inverse(latent)) / slope, noise / slope**2


class _Binomial(Link):
    """The logit for means of 0s and 1s, whose variance is `noise` times p(1 − p).

    With that variance taken from the surface, a point with a few chance events earns no bump.
    """

    def start(self, means: Tensor, noise: Tensor) -> Tensor:
        total = (1 / noise).sum()
        pooled = ((means / noise).sum() / total).clamp(0.5 / total, 1 - 0.5 / total)
        return pooled.logit().expand(len(means))

    def linearise(self, means: Tensor, noise: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        # Control variates can carry a mean out of range, which is all noise however small p is.
        excess = means - means.clamp(0, 1)
        return super().linearise(means, noise * self.slope(latent) + excess**2, latent)


def _same(values: Tensor) -> Tensor:
    return values


LINKS = {
    "identity": Link(_same, _same, torch.ones_like, -torch.inf, torch.inf),
    "log": Link(torch.log, torch.exp, torch.exp, 0, torch.inf),
    "logit": Link(torch.logit, torch.sigmoid, lambda f: f.sigmoid() * (-f).sigmoid(), 0, 1),
}
LINKS["binomial"] = _Binomial(*LINKS["logit"])
