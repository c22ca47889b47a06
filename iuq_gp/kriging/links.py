"""Link functions, and the outcome transform that puts a mean output on a link's scale."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors.gpytorch import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor


class Link(NamedTuple):
    """A link function: a map from the open range (`low`, `high`) of means to the real line."""

    forward: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]  # the derivative of `inverse`
    low: float
    high: float

    def start(self, means: Tensor, noise: Tensor) -> Tensor:
        """Where to linearise first: the link of each mean, kept a standard error inside range."""
        largest = float(means.detach().abs().max()) if means.numel() else 0.0
        margin = noise.sqrt().clamp(1e-9 * largest + 1e-150)
        margin = margin.clamp_max((self.high - self.low) / 2)
        return self.forward(means.clamp(self.low + margin, self.high - margin))

    def linearise(self, means: Tensor, noise: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        """Noisy means and their variances on the link's scale, linearised about `latent`.

        Applying the link to a noisy mean would bias it, and would fail at a mean of exactly 0. The
        tangent at the fitted surface has neither fault.
        """
        slope = self.slope(latent)
        return latent + (means - self.inverse(latent)) / slope, noise / slope**2


class _Binomial(Link):
    """The logit for means of 0s and 1s, whose variance is `noise` times p(1 − p).

    p comes from the fitted surface, so that a few chance events at one point do not raise a bump.
    """

    def start(self, means: Tensor, noise: Tensor) -> Tensor:
        total = (1 / noise).sum()
        pooled = ((means / noise).sum() / total).clamp(0.5 / total, 1 - 0.5 / total)
        return pooled.logit().expand(len(means))

    def linearise(self, means: Tensor, noise: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        # Control variates can carry a mean outside [0, 1]. The excess is noise, whatever p is.
        excess = means - means.clamp(0, 1)
        return super().linearise(means, noise * self.slope(latent) + excess**2, latent)


def _same(values: Tensor) -> Tensor:
    return values


LINKS = {
    "identity": Link(_same, _same, torch.ones_like, -torch.inf, torch.inf),
    "log": Link(torch.log, torch.exp, torch.exp, 0, torch.inf),
    "reflected log": Link(
        lambda y: -(-y).log(), lambda f: -(-f).exp(), lambda f: (-f).exp(), -torch.inf, 0
    ),
    "logit": Link(torch.logit, torch.sigmoid, lambda f: f.sigmoid() * (-f).sigmoid(), 0, 1),
}
LINKS["binomial"] = _Binomial(*LINKS["logit"])


class LinkTransform(OutcomeTransform):
    """A map from outputs to the *latent* scale f.

    An output is `origin + link⁻¹(offset + scale · f)`. The origin is 0, except under the log link
    or its reflection for an output that diverges from some other level.

    BoTorch's own `Standardize` has an absolute floor, and its `Log` fails at a mean of 0.
    """

    offset: Tensor
    scale: Tensor
    origin = 0.0  # also for a model that an earlier release pickled

    def __init__(self, link: str, offset: Tensor, scale: Tensor, origin: float = 0.0) -> None:
        super().__init__()
        self.link, self.origin = link, origin
        self.register_buffer("offset", offset.clone())
        self.register_buffer("scale", scale.clone())

    @property
    def _is_linear(self) -> bool:
        # BoTorch asks in order to know whether a normal posterior stays normal.
        return True

    def output(self, latent: Tensor) -> Tensor:
        """Convert latent values to the output's units."""
        return self.origin + LINKS[self.link].inverse(self.offset + self.scale * latent)

    def slope(self, latent: Tensor) -> Tensor:
        """The derivative of the output by the latent value."""
        return LINKS[self.link].slope(self.offset + self.scale * latent) * self.scale

    def standardise(self, values: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """Convert values and their variances from the link's scale to the latent scale."""
        return (values - self.offset) / self.scale, variances / self.scale**2

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        link = LINKS[self.link]
        variances = torch.zeros_like(Y) if Yvar is None else Yvar
        # The identity leaves the variances their own shape, so fantasies share a factorisation.
        if self.link != "identity":
            Y = Y - self.origin
            Y, variances = link.linearise(Y, variances, link.start(Y, variances))
        targets, noise = self.standardise(Y, variances)
        return targets, None if Yvar is None else noise

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        return self.output(Y), None if Yvar is None else Yvar * self.slope(Y) ** 2

    def untransform_posterior(self, posterior: Any, X: Tensor | None = None) -> GPyTorchPosterior:
        """The output's normal distribution, by linearising the link at the latent mean."""
        latent = posterior.distribution
        slopes = DiagLinearOperator(self.slope(latent.mean))
        covariance = slopes @ latent.lazy_covariance_matrix @ slopes
        return GPyTorchPosterior(MultivariateNormal(self.output(latent.mean), covariance))
