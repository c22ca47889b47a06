"""The family that "auto" chooses."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..errors import InputError, IUQWarning
from . import families
from .censored_fit import CensoredFit
from .checks import SMALL_COUNT, offender
from .distribution import Parametric, Stream
from .families import Family
from .fit import distance, misfit, sample_moments
from .shape import Steps
from .zeros import WithZeros

_COARSE_BELOW = 5  # the standard deviation under which whole numbers are far from continuous
_NO_REAL_WEIGHT = 0.005  # the probability that a family may give to a kind of value never seen
_STRAY_SHARE = 0.05  # a larger share of negative values is not taken for errors
_CHANCE_LEAD = 0.35  # the lead in √m · distance that one family may have over another by chance
_CLEAR, _SUSPICIOUS = 4.5, 2.5  # `_evidence_of_strays` above these gives an error, a warning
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
    return nearest_continuous(values)


def nearest_continuous(values: Tensor) -> Family:
    """The continuous family that is nearest to values of 0 or more."""
    candidates: list[Family] = [*_POSITIVE]
    if values.max() <= 1:
        candidates.append(families.Beta())
    if _far_from_zero(values):
        candidates.append(families.Normal())
    return min(candidates, key=lambda family: distance(family, values))


def _far_from_zero(values: Tensor) -> bool:
    """Whether the mean is so far above 0 that a fitted normal draws no negative values."""
    return bool(values.mean() > 9 * values.std())


def _negative_binomial_suits(values: Tensor) -> bool:
    """Whether the negative binomial fits about as well as any family, and draws no unseen zeros."""
    family = families.NegativeBinomial()
    moments = sample_moments(family, values[None], float(values.mean()))
    if values.min() > 0 and family.cdf(moments, values.new_zeros(1, 1)) > _NO_REAL_WEIGHT:
        return False
    nearest = min(distance(other, values) for other in _POSITIVE)
    near_enough = distance(family, values) <= nearest + _CHANCE_LEAD / math.sqrt(len(values))
    return near_enough and misfit(family, values, 0.01) is None


def choose_likeliest(
    values: Tensor, censored: Tensor, label: str, *, counts: bool, step: float
) -> Family | str:
    """The family with the highest likelihood, for values that are censored or rounded to `step`.

    The answer is "empirical" for rounded values with too few distinct ones to show a spread.
    """
    candidates: list[Family] = [*_POSITIVE]
    if values.min() < 0:
        choose_family(values, label)  # which refuses stray negative values
        candidates = [families.Normal()]
    elif counts and values.max() <= SMALL_COUNT:  # such as sales that the stock cut short
        return families.NegativeBinomial()
    elif step and _far_from_zero(values):
        candidates.append(families.Normal())
    likelihoods = {}
    refusal = InputError()
    for family in candidates:
        try:
            likelihoods[family] = CensoredFit(family, values, censored, label, step).log_likelihood
        except InputError as error:
            refusal = error
    if likelihoods:
        return max(likelihoods, key=likelihoods.__getitem__)
    if censored.any():
        raise refusal
    return "empirical"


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
        self._with_zeros = isinstance(family, WithZeros)
        self._least = min(float(values.min()), 1) if values.min() >= 0 else -math.inf

    def draw(self, parameters: Tensor, stream: Stream, n: int) -> Tensor:
        if self._least == 1 and isinstance(self.family, families.Categorical):
            # What the probabilities leave over would go to 0, which was never seen.
            parameters = parameters / parameters.sum(1, keepdim=True)
        values = super().draw(parameters, stream, n)
        if self._rounded and not (self.family.discrete or stream.weighted):
            if self._with_zeros:  # the point mass already accounts for every 0
                return torch.where(values > 0, values.round().clamp_min(1), 0)
            return values.round().clamp_min(self._least)
        return values

    def steps(self, n_knots: int, fitted: Tensor) -> Steps | None:
        return None if self._rounded else super().steps(n_knots, fitted)

    def survival(self, parameters: Tensor, steps: Steps) -> Tensor:
        knots = steps.knots.floor() + 0.5 if self._rounded else steps.knots
        if self._rounded and self._with_zeros:
            knots = knots.masked_fill(knots == 0.5, 0)
        return super().survival(parameters, replace(steps, knots=knots))


def _evidence_of_strays(values: Tensor) -> float:
    """The log likelihood ratio in favour of a few negative values being errors in the data.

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
