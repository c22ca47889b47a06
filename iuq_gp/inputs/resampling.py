"""Routines that the kinds of input share to draw the moments of their bootstrap resamples."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .families import Family
from .families.family import takes_negatives

EXACT_UP_TO = 20_000
"""Observations up to which resamples are drawn value by value."""

_BLOCK = 2**18  # values a step: small enough to stay in the CPU's cache
_EXTREMES = 500  # values whose weights are drawn in the approximate bootstrap
_NESTED_UP_TO = 1_000  # observations
_MOST_RATIO = 4.0  # between a moment of the basic bootstrap and the fitted one
# Outer resamples that share their inner counts need only one matrix product, but also share their
# Monte Carlo error. This many is a compromise.
_SHARING_COUNTS = 25

Statistics = Callable[[Tensor], Tensor]


def block_sizes(n: int, width: int) -> list[int]:
    """Split `n` rows of `width` values into blocks of bounded size."""
    rows = max(1, _BLOCK // width)
    return [min(rows, n - start) for start in range(0, n, rows)]


def resample_counts(n: int, size: int, generator: torch.Generator) -> Tensor:
    """How often each of `size` observations occurs in each of `n` resamples, `n × size`."""
    picks = torch.randint(size, (n, size), generator=generator, device=generator.device)
    counts = torch.zeros(n, size, dtype=torch.float64, device=generator.device)
    return counts.scatter_add_(1, picks, counts.new_ones(1).expand(n, size))


def resample_averages(
    values: Tensor, statistics: Statistics, n: int, generator: torch.Generator
) -> Tensor:
    """The averages of `statistics(values)`, `m × s`, over `n` resamples of the values: `n × s`."""
    if len(values) > EXACT_UP_TO:
        return _approximate_averages(values, statistics, n, generator)
    return resample_rows(statistics(values), n, generator)


def _approximate_averages(
    values: Tensor, statistics: Statistics, n: int, generator: torch.Generator
) -> Tensor:
    """A bootstrap whose cost does not grow with the product of resamples and observations.

    Each observation gets an independent Poisson(1) weight. The 500 distinct values furthest from
    the mean carry the skew and any rare events, so their weights are drawn; the weighted sum of
    all the others is normal, with its exact mean and covariance.
    """
    distinct, counts = values.unique(return_counts=True)
    order = (distinct - values.mean()).abs().argsort(descending=True)
    distinct, counts = distinct[order], counts[order].to(values)
    terms = torch.cat([statistics(distinct), torch.ones_like(distinct)[:, None]], dim=1)
    return _poisson_averages(terms, counts, n, generator)


def resample_rows(terms: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """The averages, `n × s`, over `n` resamples of the rows of `m × s` terms."""
    size = len(terms)
    if size <= EXACT_UP_TO:
        sums = [resample_counts(rows, size, generator) @ terms for rows in block_sizes(n, size)]
        return torch.cat(sums) / size
    unusual = ((terms - terms.mean(0)) / terms.std(0)).nan_to_num_(0, 0, 0).norm(dim=1)
    ones = terms.new_ones(size)
    terms = torch.cat([terms, ones[:, None]], dim=1)[unusual.argsort(descending=True)]
    return _poisson_averages(terms, ones, n, generator)


def _poisson_averages(terms: Tensor, counts: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """The averages of `terms` under `n` sets of Poisson weights, as `_approximate_averages` says.

    The rows of `terms` come in order, the most extreme first, and occur `counts` times in the data.
    The last column is all ones, so that its sum is a resample's size.
    """
    average = counts @ terms / counts.sum()
    rates = counts[:_EXTREMES]
    bulk = terms[_EXTREMES:]
    weights = counts[_EXTREMES:]
    sums = torch.cat(
        [
            torch.poisson(rates.expand(rows, -1), generator) @ terms[:_EXTREMES]
            for rows in block_sizes(n, len(rates))
        ]
    )
    if len(bulk):
        # Centring, and QR in place of Cholesky, keep precision under a large mean and mixed units.
        centre = torch.cat([average[:-1], average.new_zeros(1)])
        root = torch.linalg.qr((bulk - centre) * weights.sqrt()[:, None], mode="r").R
        noise = terms.new_empty(n, len(root)).normal_(generator=generator) @ root
        sums += weights @ bulk + noise + noise[:, -1:] * centre
    return sums[:, :-1] / sums[:, -1:]


def resample_rows_twice(
    terms: Tensor, n_outer: int, n_inner: int, generator: torch.Generator
) -> Tensor | None:
    """The averages, `n_outer × n_inner × s`, of a double bootstrap; None above 1,000 rows."""
    size = len(terms)
    blocks = []
    if size > _NESTED_UP_TO:
        return None
    for start in range(0, n_outer, _SHARING_COUNTS):
        rows = min(_SHARING_COUNTS, n_outer - start)
        picks = torch.randint(size, (rows, size), generator=generator, device="cpu")
        counts = resample_counts(n_inner, size, generator)
        blocks.append(torch.einsum("im,oms->ois", counts, terms[picks]) / size)
    return torch.cat(blocks)


def nested_by_scaling(fitted: Tensor, outer: Tensor, inner: Tensor, family: Family) -> Tensor:
    """Approximate the moments, `outer × inner × p`, of a double bootstrap from two ordinary ones.

    The `inner` resamples are shifted to each `outer` one and scaled to its spread, which is exact
    for a normal or an exponential. Values that are never negative are shifted on the log scale.
    """
    outer = outer[:, None]
    relative = (inner / fitted).nan_to_num(1)
    nested = outer * relative
    has_std = family.moment_names[1:2] == ("std",)
    stretch = (outer[..., 1] / fitted[1]).nan_to_num(1) if has_std else 1.0
    if takes_negatives(family, fitted):
        nested[..., 0] = outer[..., 0] + (inner[:, 0] - fitted[0]) * stretch
    elif has_std:
        nested[..., 0] = outer[..., 0] * relative[:, 0] ** (stretch * fitted[0] / outer[..., 0])
    allowed = nested.isfinite().all(-1) & family.feasible(nested.flatten(0, 1)).view(len(outer), -1)
    return torch.where(allowed[..., None], nested, outer)


def basic_bootstrap(fitted: Tensor, resamples: Tensor, family: Family) -> Tensor:
    """Reflect each resample's moments in the fitted ones, on the log scale if never negative.

    Where estimates tend to fall short, the truth tends to lie above the fit while resamples lie
    below it. Percentiles of the reflected moments give the basic bootstrap interval, which leans
    the right way. A resample whose reflection is not feasible stays as it is.
    """
    moments = fitted * (fitted / resamples).nan_to_num(1).clamp(1 / _MOST_RATIO, _MOST_RATIO)
    if takes_negatives(family, fitted):
        moments[:, 0] = 2 * fitted[0] - resamples[:, 0]
    return torch.where(family.feasible(moments)[:, None], moments, resamples)


def numpy_generator(generator: torch.Generator) -> np.random.Generator:
    """A NumPy generator that is seeded from `generator`, for the variates that torch lacks."""
    return np.random.default_rng(int(torch.randint(2**62, (), generator=generator, device="cpu")))
