"""How the interval allows for the family that "auto" chose being wrong.

A wrong family's interval misses more often as the data grow, while the data alone never draw beyond
their largest value. Each covers where the other fails. So an input with a chosen family is
simulated both ways, and the interval is the envelope of the two.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import torch
from torch import Tensor

from ..errors import IUQWarning, as_note
from .distribution import Distribution, Stream
from .empirical import Empirical, KeyedResamples
from .fit import POOR_FIT
from .model import InputModel, KeyedObservations, Observations
from .pareto_tail import ParetoTail, TailOfFormat2
from .schemes import NONPARAMETRIC, PARAMETRIC, Resampler, Scheme
from .shape import Steps
from .zeros import WithZeros

_FAMILY_KEY = -1.0  # in place of a resample's key, for a row that is drawn from the family


class UncertainFamily(InputModel):
    """An input whose family "auto" chose, extended so that it can also draw from its resamples.

    Its parameters end with one more column: a resample's key, or −1 to draw from the family.
    """

    def __init__(
        self,
        chosen: InputModel,
        resamples: KeyedResamples,
        tail: Callable[[KeyedResamples, float], KeyedResamples] = ParetoTail,
    ) -> None:
        # The tail that is added beyond the data keeps to their sign, and to a share's limit of 1.
        upper_limit = 0 if resamples.atoms[-1] <= 0 else math.inf
        if chosen.family and not chosen.family.supports(chosen.fitted.new_tensor(2.0)):
            upper_limit = 1
        zeros_apart = isinstance(chosen.family, WithZeros)
        empirical = Empirical(tail(resamples, upper_limit), len(resamples.atoms), zeros_apart)
        super().__init__(
            _WithNonparametric(chosen.observations, empirical),
            _FamilyOrData(chosen.distribution, empirical),
        )
        self._chosen, self._resamples = chosen, resamples
        self.description, self._in_time_order = chosen.description, chosen._in_time_order

    def _as_in_format_2(self) -> InputModel:
        plain = self._chosen._as_in_format_2()._with_family_uncertainty()
        assert isinstance(plain, UncertainFamily)
        return UncertainFamily(plain._chosen, plain._resamples, TailOfFormat2)

    def _as_in_format_1(self) -> InputModel:
        return self._chosen._as_in_format_1()

    def _limit_warnings(self, name: str, limit: float) -> Iterable[IUQWarning]:
        return self._chosen._limit_warnings(name, limit)

    def warnings(self, name: str, level: float) -> list[IUQWarning]:
        found = self._chosen.warnings(name, level)
        return [_covered(each) if each.code == POOR_FIT else each for each in found]


def _covered(poor_fit: IUQWarning) -> IUQWarning:
    """Downgrade a warning of a poor fit to a note, since this interval allows for the misfit."""
    return as_note(
        poor_fit,
        finding=f"{poor_fit.finding} This interval covers it by also drawing from the data "
        "themselves, but the estimate is the family's.",
        remedy="Name the family 'empirical' for a narrower interval.",
    )


def _from_family(moments: Tensor) -> Tensor:
    """The parameters that draw from the family with these moments."""
    return torch.nn.functional.pad(moments, (0, 1), value=_FAMILY_KEY)


class _WithNonparametric(KeyedObservations):
    """The schemes of a family's `observations`, and the nonparametric bootstrap besides."""

    def __init__(self, observations: Observations, empirical: Empirical) -> None:
        super().__init__(observations, _from_family(observations.fitted))
        self._observations, self._empirical = observations, empirical

    def resample(self, n: int, generator: torch.Generator) -> Tensor:
        return _from_family(self._observations.resample(n, generator))

    def schemes(self) -> dict[Scheme, Resampler]:
        def with_key(resampler: Resampler) -> Resampler:
            return lambda n, generator: _from_family(resampler(n, generator))

        schemes = {scheme: with_key(each) for scheme, each in self._observations.schemes().items()}
        if self.values is not None and self._empirical.has_tail:
            # Beside the Pareto tail, the parametric bootstrap adds width and almost no coverage.
            schemes.pop(PARAMETRIC, None)
        return schemes | {NONPARAMETRIC: self._nonparametric_bootstrap}

    def centre(self, scheme: Scheme) -> Tensor:
        if scheme.draws_from_data:
            return self._from_data(self._empirical.fitted())
        return _from_family(self._observations.centre(scheme))

    def _nonparametric_bootstrap(self, n: int, generator: torch.Generator) -> Tensor:
        return self._from_data(self._empirical.resample(n, generator))

    def _from_data(self, parameters: Tensor) -> Tensor:
        """Select the columns that this input uses: the family's number of moments, and the key."""
        return torch.cat([parameters[..., : len(self.fitted) - 1], parameters[..., -1:]], dim=-1)


class _FamilyOrData(Distribution):
    """Draws each row from the family or from a resample of the data, as the row's key says."""

    def __init__(self, family: Distribution, empirical: Empirical) -> None:
        self._family, self._empirical = family, empirical
        self.name, self.moment_names = self._family.name, self._family.moment_names

    def _by_row(
        self, parameters: Tensor, ask: Callable[[Distribution, Tensor, Tensor], Tensor]
    ) -> Tensor:
        """Call `ask(distribution, rows, mask)` on the family's and the data's rows, and merge."""
        own = parameters[:, -1] == _FAMILY_KEY
        if own.all():
            return ask(self._family, parameters[:, :-1], own)
        from_data = ask(self._empirical, parameters[~own], ~own)
        answers = from_data.new_empty(len(own), *from_data.shape[1:]).index_put_((~own,), from_data)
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

    def parameters_near(self, moments: Tensor, resamples: Tensor) -> Tensor:
        return _from_family(moments)

    def mean_and_std(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        def moments(distribution: Distribution, rows: Tensor, mask: Tensor) -> Tensor:
            if distribution is self._empirical and len(self.moment_names) < 2:
                return self._empirical.moments(rows[:, -1:])
            return torch.stack(distribution.mean_and_std(rows), dim=1)

        mean, std = self._by_row(parameters, moments).unbind(1)
        return mean, std

    def steps(self, n_knots: int, fitted: Tensor) -> Steps:
        return self._empirical.steps(n_knots, fitted)

    def survival(self, parameters: Tensor, steps: Steps) -> Tensor:
        return self._by_row(parameters, lambda each, rows, _: each.survival(rows, steps))
