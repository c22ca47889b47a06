"""Figures from a table or a paper: a mean and a standard deviation, or counts of categories."""

import math
from collections.abc import Hashable, Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..errors import InputError, IUQWarning, SmallSampleWarning
from ..limits import MAX_MOMENTS, MAX_SUMMARISED, whole_number
from .checks import first_few, size_warnings
from .distribution import Parametric
from .families import Bernoulli, Beta, Categorical, Family, Lognormal, NegativeBinomial
from .families.family import takes_negatives
from .fit import parametric_bootstrap
from .model import Observations, as_bytes
from .resampling import basic_bootstrap, nested_by_scaling, numpy_generator
from .schemes import PARAMETRIC, Resampler, Scheme
from .sketch import Draws, Sketch, of_labels


class Summary(Observations):
    """Moments without their data. A resample is a sample of `size` from the fitted distribution."""

    def __init__(self, moments: Tensor, size: int, family: Family) -> None:
        self.fitted, self.size, self._family = moments, size, family
        self.recorded = {"the data": torch.cat([moments, moments.new_tensor([size])])}
        self._centre = float(moments[0])
        self._constant = len(moments) > 1 and not moments[1]
        self._constant |= not takes_negatives(family, moments) and not moments.any()

    def resample(self, n: int, generator: torch.Generator) -> Tensor:
        if self._constant:
            return self.fitted.repeat(n, 1)
        return parametric_bootstrap(
            self._family, self.fitted, self._centre, self.size, n, generator
        )

    def schemes(self) -> dict[Scheme, Resampler]:
        schemes = super().schemes()
        # A lognormal sample usually lacks its large values, so that both moments fall short.
        if isinstance(self._family, Lognormal):
            schemes[PARAMETRIC] = self._basic_bootstrap
        return schemes

    def _basic_bootstrap(self, n: int, generator: torch.Generator) -> Tensor:
        return basic_bootstrap(self.fitted, self.resample(n, generator), self._family)

    def resample_twice(self, n_outer: int, n_inner: int, generator: torch.Generator) -> Tensor:
        outer, inner = (self.resample(n, generator) for n in (n_outer, n_inner))
        return nested_by_scaling(self.fitted, outer, inner, self._family)

    def warnings(self, name: str, level: float) -> Iterator[IUQWarning]:
        if self._constant:
            yield SmallSampleWarning(
                f"The summary of {name!r} has no spread, so it is held at {self._centre:g} and "
                "adds nothing to the interval. If it can really vary, the interval is too narrow.",
                code="constant-data",
                subject=name,
                remedy="Check the figures, or get more precise ones.",
            )
        else:
            yield from size_warnings(name, self.size, self.units)


def summarised(mean: object, std: object, n: object, family: Family) -> Observations:
    """Check a summary's figures against the family, and return them as observations."""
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
    """Advice on which moments the family can have, for an error message."""
    rules = {
        Bernoulli: "Give a proportion from 0 to 1, not a percentage.",
        Beta: "Its mean is from 0 to 1, and std² is at most mean × (1 − mean).",
        NegativeBinomial: "Its std² is at least its mean. If they are close, use 'poisson'.",
    }
    return rules.get(type(family), f"It takes {family.support}: check the figures and the family.")


class Counts(Observations):
    """How often each category was seen, resampled as a multinomial.

    The parameters are the probabilities of all categories but the first.
    """

    def __init__(self, counts: Tensor, labels: Sequence[Hashable]) -> None:
        self._counts = counts.numpy()
        self._labels = labels
        self.size = round(float(counts.sum()))
        self._shares = self._counts / self._counts.sum()
        self.fitted = torch.from_numpy(self._shares[1:].copy())
        self.recorded = {"the data": counts, "the labels": as_bytes(labels)}

    def resample(self, n: int, generator: torch.Generator) -> Tensor:
        counts = numpy_generator(generator).multinomial(self.size, self._shares, n)
        return torch.from_numpy(counts[:, 1:] / self.size)

    def schemes(self) -> dict[Scheme, Resampler]:
        schemes = super().schemes()
        if (self._counts > 0).sum() >= 2:
            schemes[PARAMETRIC] = self._dirichlet_posterior
        return schemes

    def _dirichlet_posterior(self, n: int, generator: torch.Generator) -> Tensor:
        """Draw probabilities from a Dirichlet posterior, which allows more for rare categories.

        The prior is Jeffreys's, but never worth more than two observations in all.
        """
        seen = self._counts > 0
        shapes = np.where(seen, self._counts + min(0.5, 2 / seen.sum()), 0)
        weights = numpy_generator(generator).gamma(shapes, size=(n, len(shapes)))
        return torch.from_numpy(weights[:, 1:] / weights.sum(1, keepdims=True))

    def resample_twice(self, n_outer: int, n_inner: int, generator: torch.Generator) -> Tensor:
        rng = numpy_generator(generator)
        outer = rng.multinomial(self.size, self._shares, (n_outer, 1)) / self.size
        counts = rng.multinomial(self.size, outer, (n_outer, n_inner))
        return torch.from_numpy(counts[..., 1:] / self.size)

    def sketches(self, draws: Draws) -> tuple[Sketch, ...]:
        return (of_labels(self._labels, torch.from_numpy(self._shares)),)

    def warnings(self, name: str, level: float) -> Iterator[IUQWarning]:
        yield from size_warnings(name, self.size, self.units)
        if unseen := [repr(x) for x, n in zip(self._labels, self._counts, strict=True) if not n]:
            named = first_few(unseen)
            yield SmallSampleWarning(
                f"Input {name!r} has no case of {named} in {self.size:,} observations, so that is "
                "never drawn and adds nothing to the interval. Its real chance may be as high as "
                f"{1 - 0.05 ** (1 / self.size):.2g}.",
                code="unobserved-category",
                subject=name,
                remedy="If it can happen and matters, collect more, or join it to a similar "
                "category.",
            )


class Labelled(Parametric):
    """A categorical distribution whose draws are positions among `labels`."""

    def __init__(self, labels: tuple[Hashable, ...]) -> None:
        super().__init__(Categorical(len(labels)))
        self.labels, self.name = labels, "categorical, from counts"
        names = tuple(f"p({label})" for label in labels[1:])
        self.moment_names = names if len(set(names)) == len(names) else self.moment_names

    def probabilities(self, parameters: Tensor) -> Tensor:
        return Categorical().probabilities(parameters)


def checked_counts(counts: Any) -> tuple[Tensor, tuple[Hashable, ...]]:
    """Check a dict or a Series of counts by label, and return the counts and the labels."""
    if not hasattr(counts, "items") or getattr(counts, "ndim", 1) != 1:
        raise InputError(
            "from_counts takes a dict or a Series of counts by label, such as "
            f"{{'home': 310, 'ward': 42}}; got {counts!r:.80}."
        )
    labels = tuple(key.item() if isinstance(key, np.generic) else key for key, _ in counts.items())
    if not 2 <= len(labels) <= MAX_MOMENTS + 1:
        raise InputError(
            f"from_counts takes from 2 to {MAX_MOMENTS + 1} categories; got {len(labels):,}. List "
            "every outcome, and join rare ones if they are many."
        )
    if repeated := [label for i, label in enumerate(labels) if label in labels[:i]]:
        raise InputError(f"from_counts has the label {repeated[0]!r} twice. Add its counts up.")
    numbers = [_count(label, n) for label, (_, n) in zip(labels, counts.items(), strict=True)]
    whole_number("The total of from_counts's counts", sum(numbers), 2, MAX_SUMMARISED)
    return torch.tensor(numbers, dtype=torch.float64, device="cpu"), labels


def _count(label: Hashable, count: object) -> int:
    count = count.item() if isinstance(count, Tensor | np.generic) else count
    if isinstance(count, Real) and 0 < float(count) < 1:
        raise InputError(
            f"The count of {label!r} is {count}. Give how often each category was seen, and not "
            "its share: the uncertainty depends on the number of observations."
        )
    return whole_number(f"The count of {label!r}", count, 0)
