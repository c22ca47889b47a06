"""A mean and a standard deviation from a table or a paper, without the values behind them."""

import math
from collections.abc import Iterator
from numbers import Real

import pandas as pd
import torch
from torch import Tensor

from ..errors import InputError, IUQWarning, SmallSampleWarning
from ..limits import MAX_SUMMARISED, whole_number
from .checks import size_warnings
from .counts import Counts
from .families import Bernoulli, Beta, Categorical, Family, Lognormal, NegativeBinomial
from .families.family import takes_negatives
from .fit import refitted
from .observations import Observations
from .resampling import block_sizes, nested_by_scaling, reflected

_DRAWN_UP_TO, _REFLECTED_UP_TO = 300, 2_000
_REACH, _POINTS = 8.0, 161  # a grid of normal scores


class Summary(Observations):
    """Each resample is a sample of `size` from the member of the family with these moments."""

    def __init__(self, moments: Tensor, size: int, family: Family) -> None:
        self.fitted, self.size, self._family = moments, size, family
        self.recorded = {"the data": torch.cat([moments, moments.new_tensor([size])])}
        self._centre, self._constant = float(moments[0]), len(moments) > 1 and not moments[1]
        self._constant |= not takes_negatives(family, moments) and not moments.any()

    def resample(self, n: int, generator: torch.Generator) -> Tensor:
        if self._constant:
            return self.fitted.repeat(n, 1)
        if self.size > _DRAWN_UP_TO:
            return self._from_grid(n, generator)
        return refitted(self._family, self.fitted, self._centre, self.size, n, generator)

    def _from_grid(self, n: int, generator: torch.Generator) -> Tensor:
        """Count how many values fall at each of a grid of quantiles, whatever the sample's size."""
        family, (values, chances) = self._family, self._grid()
        terms, blocks = family.statistics(values, self._centre), []
        for rows in block_sizes(n, len(values)):
            counts = torch.poisson((self.size * chances).expand(rows, -1), generator)
            blocks.append(counts @ terms / counts.sum(1, keepdim=True))
        moments = family.moments(torch.cat(blocks), self._centre, self.size)
        # The grid's own error is small, but not next to the spread of a huge sample.
        centred = moments + (self.fitted - family.moments(chances @ terms, self._centre, 2**62))
        return torch.where(family.feasible(centred)[:, None], centred, moments)

    def _grid(self) -> tuple[Tensor, Tensor]:
        """Values that stand for the fitted distribution, and their probabilities."""
        fitted = self.fitted[None]
        scores = torch.linspace(-_REACH, _REACH, _POINTS, dtype=fitted.dtype, device=fitted.device)
        values = self._family.quantile(fitted, torch.special.ndtr(scores).clamp_min(1e-16)[None])[0]
        if not self._family.discrete:
            return values, (-(scores**2) / 2).softmax(0)
        values = values.unique()
        steps = self._family.cdf(fitted, (values[None, 1:] + values[None, :-1]) / 2)[0]
        return values, steps.diff(prepend=steps.new_zeros(1), append=steps.new_ones(1)).clamp_min(0)

    def resample_fit(self, n: int, generator: torch.Generator) -> Tensor | None:
        # A lognormal sample usually lacks its large values, so that both moments fall short.
        if isinstance(self._family, Lognormal) and self.size <= _REFLECTED_UP_TO:
            return reflected(self.fitted, self.resample(n, generator), self._family)
        return None

    def resample_twice(self, n_outer: int, n_inner: int, generator: torch.Generator) -> Tensor:
        outer, inner = (self.resample(n, generator) for n in (n_outer, n_inner))
        return nested_by_scaling(self.fitted, outer, inner, self._family)

    def warnings(self, name: str, level: float) -> Iterator[IUQWarning]:
        if self._constant:
            yield SmallSampleWarning(
                f"The summary of {name!r} has no spread, so it is held at {self._centre:g} and "
                "adds nothing to the interval. If it can really vary, the interval is too narrow."
            )
        else:
            yield from size_warnings(name, self.size, self.units)


def summarised(mean: object, std: object, n: object, family: Family) -> Observations:
    """The observations that these figures stand for, if the family can have them."""
    label = f"The summary of this {family.name} input"
    if family.moment_names not in (("mean",), ("mean", "std")):
        raise InputError(
            f"{label} cannot be a mean and a std, since its moments are "
            f"{', '.join(family.moment_names)}. For categories, use Input.from_counts."
        )
    size = whole_number("n, the number of observations behind a summary,", n, 2, MAX_SUMMARISED)
    if std is pd.NA or (isinstance(std, Real) and math.isnan(std)):  # a table's blank cell
        std = None
    if (std is None) != (len(family.moment_names) == 1):
        spare = "takes no std, which follows from its mean. Leave it out, or name a family with one"
        needed = "needs std, the standard deviation of the values (not the mean's standard error)"
        raise InputError(f"{label} {needed if std is None else spare}.")
    given = dict(zip(family.moment_names, (mean, std), strict=False))
    figures = [_figure(label, key, value) for key, value in given.items()]
    moments = torch.tensor(figures, dtype=torch.float64, device="cpu")
    no_scale = not figures[0] and not family.discrete and not takes_negatives(family, moments)
    if no_scale or not family.feasible(moments[None]).all():
        seen = " and ".join(f"{key}={value:g}" for key, value in zip(given, figures, strict=True))
        raise InputError(
            f"{label} has {seen}, which no {family.name} distribution has. {_rule(family)}"
        )
    if isinstance(family, Categorical):
        return Counts(torch.cat([1 - moments, moments]) * size, (0, 1))
    return Summary(moments, size, family)


def _figure(label: str, key: str, value: object) -> float:
    value = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
    if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
        raise InputError(f"{label} needs a finite number for {key}; got {value!r:.80}.")
    if key == "std" and float(value) < 0:
        raise InputError(f"{label} has std={value}, but a standard deviation is never negative.")
    return float(value)


def _rule(family: Family) -> str:
    rules = {
        Bernoulli: "Give a proportion from 0 to 1, not a percentage.",
        Beta: "Its mean is from 0 to 1, and std² is at most mean × (1 − mean).",
        NegativeBinomial: "Its std² is at least its mean. If they are close, use 'poisson'.",
    }
    return rules.get(type(family), f"It takes {family.support}: check the figures and the family.")
