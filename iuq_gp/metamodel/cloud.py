"""The resamples at which the metamodel is evaluated."""

from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from ..inputs.collection import InputSet
from ..kriging.surface import Surface
from ..results.overload import Overload

_NESTED_OUTER, _NESTED_INNER, _NESTED_VALUES = 1_000, 400, 10_000_000

WORKING_RESAMPLES = 10_000
"""The most resamples that shape the design and the contributions."""
ROUGH_RESAMPLES = 2_500
"""Enough resamples to find where the endpoints lie and to judge their error."""


def no_shares() -> Tensor:
    """The shares above the knots where none are needed."""
    return torch.zeros(0, 0, device="cpu")


@dataclass(frozen=True)
class Cloud:
    """Resampled moments, `n × d`, in consecutive parts that were each resampled in one way.

    The first part is the ordinary bootstrap. A second comes from the fitted families. `counted`
    is the overload of the output under study, once there are unstable rows and it is known. Where
    the moments do not settle the inputs, `shares` holds each row's shares above the knots.
    """

    moments: Tensor
    unstable: Tensor
    parts: tuple[int, ...]
    counted: Overload | None = None
    shares: Tensor = field(default_factory=no_shares)

    @property
    def overload(self) -> Overload:
        """How the unstable rows count."""
        return self.counted or Overload.infinite(self.unstable)

    def leading_rows(self, most: int) -> Tensor:
        """The indices of at most this many resamples of each part."""
        rows = torch.arange(len(self.moments), device=self.moments.device).split(list(self.parts))
        return torch.cat([part[:most] for part in rows])

    def thinned(self, most: int = WORKING_RESAMPLES) -> Self:
        """Those resamples, without their shares."""
        return self._rows(self.leading_rows(most), tuple(min(n, most) for n in self.parts))

    def first(self, n_parts: int) -> Self:
        """The leading parts alone."""
        return self._rows(slice(sum(self.parts[:n_parts])), self.parts[:n_parts])

    def _rows(self, rows: Tensor | slice, parts: tuple[int, ...]) -> Self:
        counted = self.counted and self.counted[rows]
        return type(self)(self.moments[rows], self.unstable[rows], parts, counted)

    def stable(self, most: int = WORKING_RESAMPLES) -> Tensor:
        """The moments of the stable resamples among the first `most` of the first part."""
        n = min(most, self.parts[0])
        return self.moments[:n][~self.unstable[:n]]

    def on_latent_scale(self, surface: Surface) -> Self:
        """The cloud with each overloaded mean as a latent value that ranks where it does."""
        if self.counted is None or self.unstable.all():
            return self
        latent = surface.latent_mean(self.moments[~self.unstable]).sort().values
        places = torch.searchsorted(surface.output(latent), self.counted.bounds.contiguous())
        ladder = torch.cat([latent, latent.new_full((1,), torch.inf)])
        bounds = ladder[places].masked_fill(places == 0, -torch.inf)
        return replace(self, counted=replace(self.counted, bounds=bounds))


def nested_resamples(inputs: InputSet, generator: torch.Generator) -> Tensor:
    """The parameters, `outer × inner × D`, of resamples of resamples.

    An input that has none moves its one bootstrap to each centre.
    """
    share = min(1.0, _NESTED_VALUES / (_NESTED_OUTER * _NESTED_INNER * len(inputs.fitted)))
    n_outer, n_inner = (int(n * share**0.5) for n in (_NESTED_OUTER, _NESTED_INNER))
    columns = []
    for model in inputs.values():
        moments = model.resample_twice(n_outer, n_inner, generator)
        fitted = model.observations.fitted
        if moments is None:
            outer, inner = (model.resample(n, generator) for n in (n_outer, n_inner))
            moments = (outer[:, None] + inner - fitted)[..., : len(model.moment_names)]
        rest = fitted[moments.shape[-1] :].expand(n_outer, n_inner, -1)
        columns += [moments, rest]
    return torch.cat(columns, dim=-1)
