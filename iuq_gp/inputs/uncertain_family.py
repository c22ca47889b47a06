"""An input whose family was chosen, and may be wrong: it can also be simulated from its data.

A wrong family misses by more as the data grow, and the data alone never draw beyond their largest
value. Each holds where the other fails, so an interval takes the further end of the two.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..errors import IUQWarning
from .distribution import Distribution, Stream
from .empirical import Empirical
from .fit import UNCOUNTED
from .keyed import Keyed, WithTail
from .model import InputModel
from .observations import Observations
from .shape import Steps
from .sketch import Sketch

_FAMILY = -1.0  # the key of a row that is drawn from the family
_COUNTED = (
    "The interval covers this by also drawing from the data themselves, but the estimate is the "
    "family's. Name the family 'empirical' for a narrower one."
)


class UncertainFamily(InputModel):
    """The `chosen` model, with one more parameter: the key of a resample to draw from instead."""

    def __init__(self, chosen: InputModel, resamples: Keyed) -> None:
        largest = float(resamples.atoms[-1])
        most = 0 if largest <= 0 else math.inf
        if chosen.family and not chosen.family.supports(chosen.fitted.new_tensor(2.0)):
            most = 1
        self._chosen = chosen
        self._rival = Empirical(WithTail(resamples, most), len(resamples.atoms))
        super().__init__(_Keyless(chosen.observations), _Either(chosen, self._rival))
        self.description = chosen.description

    @property
    def fixed_by_moments(self) -> bool:
        return True  # its rivals are kept apart from its resamples

    @property
    def earlier(self) -> InputModel:
        return self._chosen.earlier

    def parameters_near(self, moments: Tensor, resamples: Tensor) -> Tensor:
        return _from_family(moments)

    def rivals(self, n: int, generator: torch.Generator) -> Tensor:
        itself = self._rival.parameters(self.fitted.new_zeros(1, 1))
        rows = torch.cat([itself, self._rival.resample(n, generator)])
        return torch.cat([rows[:, : len(self.moment_names)], rows[:, -1:]], dim=1)

    def sketches(self) -> tuple[Sketch, ...]:
        return self._chosen.sketches()

    def warnings(self, name: str, level: float) -> list[IUQWarning]:
        found = self._chosen.warnings(name, level)
        return [type(each)(str(each).replace(UNCOUNTED, _COUNTED)) for each in found]


def _from_family(moments: Tensor) -> Tensor:
    return torch.nn.functional.pad(moments, (0, 1), value=_FAMILY)


class _Keyless(Observations):
    """The family's own resamples."""

    def __init__(self, seen: Observations) -> None:
        vars(self).update(vars(seen))
        self._seen, self.fitted = seen, _from_family(seen.fitted)

    def resample(self, n: int, generator: torch.Generator) -> Tensor:
        return _from_family(self._seen.resample(n, generator))

    def resample_fit(self, n: int, generator: torch.Generator) -> Tensor | None:
        moments = self._seen.resample_fit(n, generator)
        return None if moments is None else _from_family(moments)

    def resample_twice(
        self, n_outer: int, n_inner: int, generator: torch.Generator
    ) -> Tensor | None:
        return self._seen.resample_twice(n_outer, n_inner, generator)

    def warnings(self, name: str, level: float) -> Iterator[IUQWarning]:
        return self._seen.warnings(name, level)


class _Either(Distribution):
    """Each row is the family's or the rival's, as its key says."""

    def __init__(self, chosen: InputModel, rival: Empirical) -> None:
        self._family, self._rival = chosen.distribution, rival
        self.name, self.moment_names = self._family.name, self._family.moment_names

    def _by_row(
        self, parameters: Tensor, ask: Callable[[Distribution, Tensor, Tensor], Tensor]
    ) -> Tensor:
        """What `ask` gives for each distribution, its rows' parameters, and the mask of those."""
        own = parameters[:, -1] == _FAMILY
        if own.all():
            return ask(self._family, parameters[:, :-1], own)
        rivals = ask(self._rival, parameters[~own], ~own)
        answers = rivals.new_empty(len(own), *rivals.shape[1:]).index_put_((~own,), rivals)
        if own.any():
            answers[own] = ask(self._family, parameters[own, :-1], own)
        return answers

    def draw(self, parameters: Tensor, stream: Stream, n: int) -> Tensor:
        def draw(distribution: Distribution, rows: Tensor, mask: Tensor) -> Tensor:
            keys = None if stream.keys is None else stream.keys[mask]
            return distribution.draw(rows, replace(stream, keys=keys), n)

        values = self._by_row(parameters, draw)
        stream.position += n
        return values

    def feasible(self, moments: Tensor) -> Tensor:
        return self._family.feasible(moments)

    def mean_and_std(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        def moments(distribution: Distribution, rows: Tensor, mask: Tensor) -> Tensor:
            if distribution is self._rival and len(self.moment_names) < 2:
                return self._rival.moments(rows[:, -1:])
            return torch.stack(distribution.mean_and_std(rows), dim=1)

        mean, std = self._by_row(parameters, moments).unbind(1)
        return mean, std

    def steps(self, n_knots: int, fitted: Tensor) -> Steps:
        return self._rival.steps(n_knots, fitted)

    def survival(self, parameters: Tensor, steps: Steps) -> Tensor:
        return self._by_row(parameters, lambda each, rows, _: each.survival(rows, steps))
