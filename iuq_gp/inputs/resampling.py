"""The bootstrap of sample averages, which every method's resampled moments come from."""

from collections.abc import Callable

import torch
from torch import Tensor

EXACT_UP_TO = 20_000
"""Observations up to which resamples are drawn value by value."""

_BLOCK = 2**18  # values a step: small enough to stay in the CPU's cache
_EXTREMES = 500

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
    size = len(values)
    if size > EXACT_UP_TO:
        return _approximate_averages(values, statistics, n, generator)
    terms = statistics(values)
    sums = [resample_counts(rows, size, generator) @ terms for rows in block_sizes(n, size)]
    return torch.cat(sums) / size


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
    average = counts @ terms / len(values)

    rates, bulk, weights = counts[:_EXTREMES], terms[_EXTREMES:], counts[_EXTREMES:]
    sums = torch.cat(
        [
            torch.poisson(rates.expand(rows, -1), generator) @ terms[:_EXTREMES]
            for rows in block_sizes(n, len(rates))
        ]
    )
    if len(bulk):
        # About the average and through QR, the spread survives a large mean and mixed units.
        centre = torch.cat([average[:-1], average.new_zeros(1)])
        root = torch.linalg.qr((bulk - centre) * weights.sqrt()[:, None], mode="r").R
        noise = values.new_empty(n, len(root)).normal_(generator=generator) @ root
        sums += weights @ bulk + noise + noise[:, -1:] * centre
    return sums[:, :-1] / sums[:, -1:]
