"""A small picture of an input's data beside what its fit draws, which a result can keep."""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .distribution import Distribution, Stream

Draws = Callable[[], Tensor]
"""Gives values that stand for the fitted distribution."""

_DRAWS, _CURVE_POINTS = 1000, 80
_FEW_VALUES, _LEAST_BINS, _MOST_BINS = 8, 8, 30
_ENOUGH_FOR_EDGES = 5_000  # values
_Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Sketch:
    """The data of one picture: two series of heights, whose length does not grow with the sample.

    Attributes
    ----------
    kind : str
        "bins": the share of the values between each two `places`.
        "labels": the share of each of the `labels`.
        "survival": the share of the values above each of the `places`.
        "rates": arrivals per unit of time between each two `places`.
    seen : Tensor or None
        The heights for the data; None if only a summary of them is known.
    simulated : Tensor
        The heights for the fitted distribution.
    part : str or None
        What is shown, if it is one part of the input, such as a column.
    """

    kind: str
    seen: Tensor | None
    simulated: Tensor
    places: Tensor | None = None
    labels: tuple[str, ...] = ()
    part: str | None = None


class _Even(Stream):
    """A stream that gives evenly spaced probabilities in place of random ones."""

    def uniforms(self, like: Tensor, n: int) -> Tensor:
        return (torch.arange(n, device=like.device).to(like)[None] + 0.5) / n


def even_draws(distribution: Distribution, fitted: Tensor) -> Tensor:
    """The values that the `fitted` distribution draws at evenly spaced probabilities."""
    stream = _Even(torch.Generator(), keys=fitted.new_zeros(1, dtype=torch.long))
    return distribution.draw(fitted[None].clone(), stream, _DRAWS)[0]


def of_values(seen: Tensor | None, drawn: Tensor) -> Sketch:
    """Sketch data and draws as histograms on the same bins, or by value if the values are few."""
    series = [each.numpy(force=True).astype(float) for each in (seen, drawn) if each is not None]
    thinned = [each[:: math.ceil(len(each) / _ENOUGH_FOR_EDGES)] for each in series]
    distinct = np.unique(np.concatenate([*thinned, [series[0].min(), series[0].max()]]))
    if len(distinct) <= _FEW_VALUES:
        *data, fit = (torch.from_numpy(_shares_of(distinct, each)) for each in series)
        labels = tuple(f"{value:.10g}" for value in distinct)
        return Sketch("labels", data[0] if data else None, fit, labels=labels)
    edges = _edges(thinned)
    *data, fit = (torch.from_numpy(np.histogram(x, edges)[0] / len(x)) for x in series)
    return Sketch("bins", data[0] if data else None, fit, torch.from_numpy(edges))


def of_labels(labels: Iterable[Hashable], shares: Tensor) -> Sketch:
    """Sketch categories, which are drawn as often as they were seen."""
    return Sketch("labels", shares, shares, labels=tuple(map(str, labels)))


def of_survival(data: Tensor, times: Tensor, survival: Tensor, drawn: Tensor) -> Sketch:
    """Sketch the survival curves of `drawn` values and of censored `data` (Kaplan–Meier's)."""
    first, last = np.quantile(data.numpy(), [0, 0.99])
    places = torch.from_numpy(np.linspace(min(first, 0), last, _CURVE_POINTS))
    curve = torch.nn.functional.pad(survival, (1, 0), value=1)
    seen = curve[torch.searchsorted(times, places, right=True)]
    return Sketch("survival", seen, (drawn > places[:, None]).double().mean(1), places)


def _shares_of(distinct: _Array, values: _Array) -> _Array:
    return np.array([np.mean(values == value) for value in distinct])


def _edges(series: list[_Array]) -> _Array:
    """The edges of equal bins that omit only a far tail, and span whole steps of rounded data."""
    least, lows, highs, most = np.array([np.quantile(x, [0, 0.02, 0.98, 1]) for x in series]).T
    margin = (highs.max() - lows.min()) / 2 or math.inf
    low, high = max(least.min(), lows.min() - margin), min(most.max(), highs.max() + margin)
    n_bins = int(np.clip(1.5 * math.sqrt(len(series[0])), _LEAST_BINS, _MOST_BINS))
    width = (high - low) / n_bins
    distinct = np.unique(series[0])
    step = np.diff(distinct).min(initial=high - low)
    if step > width / 20:
        counts = (distinct - distinct[0]) / step
        if len(distinct) > 2 and np.allclose(counts, counts.round(), rtol=0, atol=0.01):
            width = step * max(round(width / step), math.ceil((high - low) / _MOST_BINS / step))
            low = distinct[0] + step * (round((low - distinct[0]) / step) - 0.5)
            return np.asarray(low + width * np.arange((high - low) // width + 2))
    return np.linspace(0 if 0 < low < width else low, high, n_bins + 1)
