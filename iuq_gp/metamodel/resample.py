"""The bootstrap: resamples of the data, and the moments at which the metamodel is evaluated.

This is step 4a of Barton, Nelson and Xie (2013), §4.3. The paper has only the ordinary bootstrap.
We also draw resamples by every other scheme that the inputs list; see `inputs/schemes.py`.
Each kind of input resamples itself. For plain values, that is `Values.resample` in `inputs/fit.py`.
"""

import itertools
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..inputs.collection import InputSet
from ..inputs.schemes import BOOTSTRAP, Scheme
from ..kriging.surface import Surface
from ..results.overload import Overload
from ..running.question import Question

WORKING_RESAMPLES = 10_000
"""The most resamples of one scheme that shape the design and the contributions."""
ROUGH_RESAMPLES = 2_500
"""Enough resamples of one scheme to find where the endpoints lie and to judge their error."""
_OTHER_SCHEMES_RESAMPLES = 4_000
_NESTED_OUTER, _NESTED_INNER, _MOST_NESTED_VALUES = 1_000, 400, 10_000_000


class Resamples(NamedTuple):
    """The parameters of resamples that share a sampling model: the fitted families, or the data.

    Attributes
    ----------
    centre : Tensor, 1 × D
        The parameters fitted to all of the data.
    parameters : Tensor, n × D
        The resamples of each scheme in turn.
    schemes : dict of int
        The number of rows that each scheme has.
    nested : Tensor, outer × inner × D, optional
        Resamples of resamples, for a calibrated interval.
    """

    centre: Tensor
    parameters: Tensor
    schemes: dict[Scheme, int]
    nested: Tensor | None


def draw_resamples(question: Question, n_resamples: int, interval: str) -> list[Resamples]:
    """Resamples by each scheme that this kind of interval covers, in one group for each stratum.

    The first group is simulated from the inputs as they were fitted, and starts with the ordinary
    bootstrap. There is a second if any scheme draws from the data in place of a chosen family.
    """
    inputs, seeds = question.inputs, question.seeds
    bootstrap = question.resample(n_resamples)
    drawn = {BOOTSTRAP: bootstrap}
    if interval != "percentile":
        for scheme in inputs.schemes[1:]:
            leading = bootstrap[:_OTHER_SCHEMES_RESAMPLES]
            drawn[scheme] = inputs.resample_by(scheme, leading, seeds.generator(scheme.seed_label))

    groups = []
    for draws_from_data in (False, True):
        own = {s: rows for s, rows in drawn.items() if s.draws_from_data == draws_from_data}
        if not own:
            continue
        nested = None
        if interval == "calibrated" and BOOTSTRAP in own:
            nested = _nested_resamples(inputs, seeds.generator("nested")).to(bootstrap)
        centre = inputs.centre(next(iter(own))).to(bootstrap)
        sizes = {scheme: len(rows) for scheme, rows in own.items()}
        groups.append(Resamples(centre, torch.cat(list(own.values())), sizes, nested))
    return groups


def _nested_resamples(inputs: InputSet, generator: torch.Generator) -> Tensor:
    """The parameters, `outer × inner × D`, of the double bootstrap.

    For an input that cannot resample a resample, the inner resamples are ordinary ones, shifted
    so that they are centred on each outer resample.
    """
    share = min(1.0, _MOST_NESTED_VALUES / (_NESTED_OUTER * _NESTED_INNER * len(inputs.fitted)))
    n_outer, n_inner = (int(n * share**0.5) for n in (_NESTED_OUTER, _NESTED_INNER))
    columns = []
    for model in inputs.values():
        moments = model.observations.resample_twice(n_outer, n_inner, generator)
        fitted = model.observations.fitted
        if moments is None:
            outer, inner = (model.resample(n, generator) for n in (n_outer, n_inner))
            moments = (outer[:, None] + inner - fitted)[..., : len(model.moment_names)]
        other_parameters = fitted[moments.shape[-1] :].expand(n_outer, n_inner, -1)
        columns += [moments, other_parameters]
    return torch.cat(columns, dim=-1)


def no_survival() -> Tensor:
    """The empty table that stands for survival probabilities where none are needed."""
    return torch.zeros(0, 0, device="cpu")


@dataclass(frozen=True)
class BootstrapMoments:
    """The moments of the resamples of one or more schemes, in one table.

    Attributes
    ----------
    moments : Tensor, n × d
        The resamples of each scheme in turn.
    unstable : Tensor, n
        Whether the simulated system is overloaded at each.
    schemes : dict of int
        The number of rows that each scheme has.
    known_overload : Overload, optional
        The measure's value at the unstable rows, once a measure has been fitted.
    survival : Tensor, n × knots
        Each resample's P(draw > t) at each of the inputs' fixed thresholds t, their *knots*. It is
        kept only where the moments do not fix the inputs' distributions; see `learned_moment`.
    """

    moments: Tensor
    unstable: Tensor
    schemes: dict[Scheme, int]
    known_overload: Overload | None = None
    survival: Tensor = field(default_factory=no_survival)

    @property
    def overload(self) -> Overload:
        """The measure's value at the unstable rows, which is infinite until more is known."""
        return self.known_overload or Overload.infinite(self.unstable)

    @property
    def n_first(self) -> int:
        """The number of resamples of the first scheme."""
        return next(iter(self.schemes.values()))

    @property
    def slices(self) -> dict[Scheme, slice]:
        """The rows of each scheme."""
        stops = zip(self.schemes.items(), itertools.accumulate(self.schemes.values()), strict=True)
        return {scheme: slice(stop - n, stop) for (scheme, n), stop in stops}

    def leading_rows(self, most: int) -> Tensor:
        """The indices of the first `most` resamples of each scheme."""
        rows = torch.arange(len(self.moments), device=self.moments.device)
        return torch.cat([rows[own][:most] for own in self.slices.values()])

    def thinned(self, most: int = WORKING_RESAMPLES) -> Self:
        """The first `most` resamples of each scheme, without their survival probabilities."""
        sizes = {scheme: min(n, most) for scheme, n in self.schemes.items()}
        return self._rows(self.leading_rows(most), sizes)

    def first_scheme(self) -> Self:
        """The resamples of the first scheme alone, without their survival probabilities."""
        return self._rows(slice(self.n_first), {next(iter(self.schemes)): self.n_first})

    def _rows(self, rows: Tensor | slice, schemes: dict[Scheme, int]) -> Self:
        overload = self.known_overload and self.known_overload[rows]
        return type(self)(self.moments[rows], self.unstable[rows], schemes, overload)

    def stable_moments(self, most: int = WORKING_RESAMPLES) -> Tensor:
        """The moments of the stable resamples among the first `most` of the first scheme."""
        n = min(most, self.n_first)
        return self.moments[:n][~self.unstable[:n]]

    def on_latent_scale(self, surface: Surface) -> Self:
        """The same resamples, with the values under overload moved to a surface's latent scale.

        Such a value may lie outside the link's range, so it becomes a latent value that has the
        same rank among the stable resamples.
        """
        if self.known_overload is None or self.unstable.all():
            return self
        latent = surface.latent_mean(self.moments[~self.unstable]).sort().values
        ranks = torch.searchsorted(surface.output(latent), self.known_overload.bounds.contiguous())
        by_rank = torch.cat([latent, latent.new_full((1,), torch.inf)])
        bounds = by_rank[ranks].masked_fill(ranks == 0, -torch.inf)
        return replace(self, known_overload=replace(self.known_overload, bounds=bounds))
