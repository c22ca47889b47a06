"""The empirical distribution of a resample, for data that no family fits.

Its parameters are its moments, and then the key of its resample.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..errors import IUQWarning
from .checks import value_warnings
from .distribution import Distribution, Stream
from .families import Normal
from .keyed import KEYS, Keyed
from .model import InputModel
from .observations import Observations, Seen
from .shape import Steps
from .sketch import Draws, Sketch
from .values import Values

_MOST_TERMS = 2**23  # held as floats at one time


class _OwnMoments(Normal):
    def moments(self, averages: Tensor, centre: float, size: int) -> Tensor:
        # An empirical distribution's own variance divides by the size, not the size less one.
        return super().moments(averages, centre, 2**62)


class UnfittedValues(Values):
    """Independent values that no family is fitted to."""

    def __init__(self, values: Tensor) -> None:
        super().__init__(values, _OwnMoments())

    def warnings(self, name: str, level: float) -> Iterator[IUQWarning]:
        return value_warnings(name, self.values, level * 2 / 3)


class Empirical(Distribution):
    """Draws each row's values from that row's resample. `n_seen` of the atoms were observed."""

    name = "empirical"

    def __init__(self, keyed: Keyed, n_seen: int | None = None) -> None:
        self.keyed, self._n_seen = keyed, n_seen or len(keyed.atoms)

    def moments(self, keys: Tensor) -> Tensor:
        """The moments of the resamples with these `batch × 1` keys."""
        atoms, family = self.keyed.atoms, _OwnMoments()
        centre = float(atoms[: self._n_seen].mean())
        averages = self.keyed.averages(keys, family.statistics(atoms, centre))
        return family.moments(averages, centre, self._n_seen)

    def resample(self, n: int, generator: torch.Generator) -> Tensor:
        """The parameters of `n` resamples."""
        keys = torch.randint(1, KEYS, (n, 1), generator=generator, device=generator.device)
        return self.parameters(keys.double())

    def parameters(self, keys: Tensor) -> Tensor:
        """Those of the resamples with these keys."""
        return torch.cat([self.moments(keys), keys], dim=1)

    def draw(self, parameters: Tensor, stream: Stream, n: int) -> Tensor:
        u, ordered = stream.uniforms(parameters, n), stream.keys is not None
        return self.keyed.atoms.to(u)[self.keyed.picks(parameters[:, -1:], u, ordered=ordered)]

    def steps(self, n_knots: int, fitted: Tensor) -> Steps:
        return Steps.among(self.views(self.keyed.atoms), n_knots, self._n_seen)

    def survival(self, parameters: Tensor, steps: Steps) -> Tensor:
        above = self.views(self.keyed.atoms)[..., None] > steps.knots.cpu()
        blocks = above.flatten(1).split(max(1, _MOST_TERMS // len(above)), dim=1)
        return torch.cat([self.keyed.averages(parameters[:, -1:], x) for x in blocks], dim=1)


class ByKey(Observations):
    """The observations `seen`, resampled as the keys of an empirical distribution."""

    def __init__(self, seen: Seen, distribution: Empirical) -> None:
        self._seen, self._distribution = seen, distribution
        self.size, self.recorded, self.values = seen.size, seen.recorded, seen.values
        self.units = seen.units
        self.fitted = distribution.parameters(distribution.keyed.atoms.new_zeros(1, 1))[0]

    def resample(self, n: int, generator: torch.Generator) -> Tensor:
        return self._distribution.resample(n, generator)

    def resample_twice(
        self, n_outer: int, n_inner: int, generator: torch.Generator
    ) -> Tensor | None:
        return self._seen.resample_twice(n_outer, n_inner, generator)

    def warnings(self, name: str, level: float) -> Iterator[IUQWarning]:
        return self._seen.warnings(name, level)

    def sketches(self, draws: Draws) -> tuple[Sketch, ...]:
        return self._seen.sketches(draws)


def empirical_model(seen: Seen, keyed: Keyed) -> InputModel:
    """The input that draws from resamples of what was seen."""
    distribution = Empirical(keyed)
    return InputModel(ByKey(seen, distribution), distribution)
