"""The family that "auto" chooses, and how the interval allows for that choice being wrong.

A wrong family's interval misses more often as the data grow, while the data alone never draw beyond
their largest value. Each holds where the other fails. So an input with a chosen family is simulated
both ways, and the interval takes the further end of the two on each side.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..errors import InputError, IUQWarning, amended
from . import families
from .censored_fit import CensoredFit
from .checks import SMALL_COUNT, offender
from .distribution import Distribution, Parametric, Stream
from .empirical import Empirical, KeyedResamples, WithTail
from .families import Family
from .fit import POOR_FIT, distance, misfit, sample_moments
from .model import InputModel, KeyedObservations, Observations
from .schemes import NONPARAMETRIC, Resampler, Scheme
from .shape import Steps

_COARSE_BELOW = 5  # the standard deviation under which whole numbers are far from continuous
_NO_REAL_WEIGHT = 0.005  # the probability that a family may give to a kind of value never seen
_STRAY_SHARE = 0.05  # a larger share of negative values is not taken for errors
_CHANCE_LEAD = 0.35  # the lead in √m · distance that one family may have over another by chance
_CLEAR, _SUSPICIOUS = 4.5, 2.5  # the `_evidence_of_strays` for an error, and for a warning
_FAMILY_KEY = -1.0  # in place of a resample's key, for a row that is drawn from the family
_FAR_OUT = 5.0  # standard deviations
_POSITIVE = (families.Gamma(), families.Lognormal(), families.Weibull())


def choose_family(values: Tensor, label: str, *, counts: bool = False) -> Family | str:
    """The built-in family nearest to the data, among those that could have produced them.

    The exponential is never chosen: the gamma contains it, and also counts the uncertainty about
    the spread. The answer is "empirical" where every family would draw the wrong kind of value. The
    negative binomial is a candidate only if the values are `counts`.
    """
    mean, std = float(values.mean()), float(values.std())
    if families.Bernoulli().supports(values).all():
        return families.Bernoulli()
    if values.min() == values.max():
        return families.Normal()
    if values.min() < 0:
        if _evidence_of_strays(values) > _CLEAR:
            raise InputError(
                f"{label} has {offender(values >= 0, values)}. The other values look like times or "
                "amounts, and 'auto' would have to fit a normal, which draws negative values "
                "freely. Correct or remove it, or else name the family 'empirical' or 'normal'."
            )
        one_sign = values.max() <= 0 and stats.norm.sf(0, mean, std) > _NO_REAL_WEIGHT
        return "empirical" if one_sign else families.Normal()
    if families.Poisson().supports(values).all():
        dispersion = (len(values) - 1) * std**2 / mean
        low, high = stats.chi2.interval(0.99, len(values) - 1)
        if low < dispersion < high and misfit(families.Poisson(), values, 0.01) is None:
            unseen_zeros = values.min() > 0 and math.exp(-mean) > _NO_REAL_WEIGHT
            return families.Categorical.for_data(values) if unseen_zeros else families.Poisson()
        if counts and dispersion >= high and _negative_binomial_suits(values):
            return families.NegativeBinomial()
        if values.max() < 10 and len(values) >= 3 * len(values.unique()):
            return families.Categorical.for_data(values)
        if std < _COARSE_BELOW and len(values) >= 2 * len(values.unique()):
            return "empirical"
    candidates: list[Family] = [*_POSITIVE]
    if values.max() <= 1:
        candidates.append(families.Beta())
    if mean > 9 * std:  # otherwise a normal would now and then give a negative time
        candidates.append(families.Normal())
    return min(candidates, key=lambda family: distance(family, values))


def _negative_binomial_suits(values: Tensor) -> bool:
    """Whether the negative binomial fits about as well as any family, and draws no unseen zeros."""
    family = families.NegativeBinomial()
    moments = sample_moments(family, values[None], float(values.mean()))
    if values.min() > 0 and family.cdf(moments, values.new_zeros(1, 1)) > _NO_REAL_WEIGHT:
        return False
    nearest = min(distance(other, values) for other in _POSITIVE)
    near_enough = distance(family, values) <= nearest + _CHANCE_LEAD / math.sqrt(len(values))
    return near_enough and misfit(family, values, 0.01) is None


def choose_censored(values: Tensor, censored: Tensor, label: str, *, counts: bool) -> Family:
    """The family with the highest likelihood, for values of which some are lower bounds."""
    if values.min() < 0:
        choose_family(values, label)  # which refuses stray negative values
        return families.Normal()
    if counts and values.max() <= SMALL_COUNT:  # such as sales that the stock cut short
        return families.NegativeBinomial()
    likelihoods = {}
    refusal = InputError()
    for family in _POSITIVE:
        try:
            likelihoods[family] = CensoredFit(family, values, censored, label).log_likelihood
        except InputError as error:
            refusal = error
    if not likelihoods:
        raise refusal
    return max(likelihoods, key=likelihoods.__getitem__)


def are_counts(data: Any, values: Tensor) -> bool:
    """Whether the user's `data`, here also as float `values`, are counts and not measurements."""
    integers = "int" in str((data if isinstance(data, Tensor) else np.asarray(data)).dtype)
    # Whole floats with a wide spread are more likely measurements on a coarse clock.
    return bool((integers or values.std() < _COARSE_BELOW) and (values == values.round()).all())


class Chosen(Parametric):
    """Draws from a family that "auto" chose, restricted to the kinds of value in the data.

    If `rounded`, the draws of a continuous family are rounded to whole numbers.
    """

    def __init__(self, family: Family, values: Tensor, rounded: bool) -> None:
        super().__init__(family)
        self._rounded = rounded
        self._least = min(float(values.min()), 1) if values.min() >= 0 else -math.inf

    def draw(self, parameters: Tensor, stream: Stream, n: int) -> Tensor:
        if self._least == 1 and isinstance(self.family, families.Categorical):
            # What the probabilities leave over would go to 0, which was never seen.
            parameters = parameters / parameters.sum(1, keepdim=True)
        values = super().draw(parameters, stream, n)
        if self._rounded and not (self.family.discrete or stream.weighted):
            return values.round().clamp_min(self._least)
        return values

    def steps(self, n_knots: int, fitted: Tensor) -> Steps | None:
        return None if self._rounded else super().steps(n_knots, fitted)

    def survival(self, parameters: Tensor, steps: Steps) -> Tensor:
        knots = steps.knots.floor() + 0.5 if self._rounded else steps.knots
        return super().survival(parameters, replace(steps, knots=knots))


def _evidence_of_strays(values: Tensor) -> float:
    """How strongly the other values say that a few negative ones are errors, as a log ratio.

    It compares the best positive family with the positive part of a normal. Under the normal, the
    negative values are also unlikely to be all tiny, or far out like a code such as −999.
    """
    negative, rest = values[values < 0], values[values > 0]
    if not 0 < len(negative) <= max(1, _STRAY_SHARE * len(values)) or len(rest) < 9:
        return -math.inf
    mean, std = float(values.mean()), float(values.std())
    if negative.min() < rest.mean() - _FAR_OUT * rest.std():
        return math.inf
    moments = sample_moments(families.Normal(), rest[None], float(rest.mean()))
    positive = max(float(family.log_density(moments, rest[None]).sum()) for family in _POSITIVE)
    normal = stats.norm(mean, std)
    as_normal = normal.logpdf(rest.numpy()).sum() - len(rest) * normal.logsf(0)
    # The chance that a negative draw is as near 0 as these, which is 1/e on the log's average.
    nearness = -math.expm1(normal.logcdf(float(negative.min())) - normal.logcdf(0))
    return float(max(positive - as_normal, 0) - min(math.log(max(nearness, 1e-300)) + 1, 0))


def stray_warnings(name: str, values: Tensor) -> Iterator[IUQWarning]:
    """A warning if a normal was chosen only for a few negative values that may be errors."""
    if _evidence_of_strays(values) > _SUSPICIOUS:
        negative = stats.norm.cdf(0, float(values.mean()), float(values.std()))
        yield IUQWarning(
            f"Input {name!r} has {offender(values >= 0, values)}, so 'auto' chose a normal, and "
            f"{negative:.1%} of its draws are negative.",
            code="stray-negative-values",
            subject=name,
            remedy="If these are times or amounts, correct or remove the negative values. If not, "
            "name the family 'normal'.",
        )


class UncertainFamily(InputModel):
    """The `chosen` input, which can also be simulated from the `resamples` of its data.

    Its parameters end with one more column: a resample's key, or −1 to draw from the family.
    """

    def __init__(self, chosen: InputModel, resamples: KeyedResamples) -> None:
        # The tail that is added beyond the data keeps to their sign, and to a share's limit of 1.
        upper_limit = 0 if resamples.atoms[-1] <= 0 else math.inf
        if chosen.family and not chosen.family.supports(chosen.fitted.new_tensor(2.0)):
            upper_limit = 1
        empirical = Empirical(WithTail(resamples, upper_limit), len(resamples.atoms))
        super().__init__(
            _WithNonparametric(chosen.observations, empirical),
            _FamilyOrData(chosen.distribution, empirical),
        )
        self._chosen = chosen
        self.description = chosen.description

    def _as_in_format_1(self) -> InputModel:
        return self._chosen._as_in_format_1()

    def warnings(self, name: str, level: float) -> list[IUQWarning]:
        found = self._chosen.warnings(name, level)
        return [_covered(each) if each.code == POOR_FIT else each for each in found]


def _covered(poor_fit: IUQWarning) -> IUQWarning:
    """The warning of a poor fit, for an interval that allows for it."""
    return amended(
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
        return schemes | {NONPARAMETRIC: self._nonparametric_bootstrap}

    def centre(self, scheme: Scheme) -> Tensor:
        if scheme.draws_from_data:
            return self._from_data(self._empirical.fitted())
        return _from_family(self._observations.centre(scheme))

    def _nonparametric_bootstrap(self, n: int, generator: torch.Generator) -> Tensor:
        return self._from_data(self._empirical.resample(n, generator))

    def _from_data(self, parameters: Tensor) -> Tensor:
        """Keep, of an empirical distribution's parameters, the family's moments and the key."""
        return torch.cat([parameters[..., : len(self.fitted) - 1], parameters[..., -1:]], dim=-1)


class _FamilyOrData(Distribution):
    """Draws each row from the family or from a resample of the data, as the row's key says."""

    def __init__(self, family: Distribution, empirical: Empirical) -> None:
        self._family, self._empirical = family, empirical
        self.name, self.moment_names = self._family.name, self._family.moment_names

    def _by_row(
        self, parameters: Tensor, ask: Callable[[Distribution, Tensor, Tensor], Tensor]
    ) -> Tensor:
        """Call `ask(distribution, its rows, their mask)` for both, and merge the answers by row."""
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
