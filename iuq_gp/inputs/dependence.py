"""A warning about inputs that were observed together, and are resampled apart."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from torch import Tensor

from ..errors import DependentDataWarning, IUQWarning
from .checks import is_sorted

_HARMLESS_CORRELATION = 0.1
_FEWEST_ROWS, _MOST_ROWS = 10, 50_000


def pair_warnings(columns: Mapping[str, Tensor], level: float) -> Iterator[IUQWarning]:
    """One warning for all the pairs of one length whose ranks are clearly correlated."""
    by_length: dict[int, list[str]] = {}
    for name, values in columns.items():
        if len(values) >= _FEWEST_ROWS and values.min() < values.max():
            by_length.setdefault(len(values), []).append(name)
    tables = [names for names in by_length.values() if len(names) > 1]
    level /= max(1, sum(math.comb(len(names), 2) for names in tables))
    found = [pair for names in tables for pair in _pairs({n: columns[n] for n in names}, level)]
    if found:
        (first, second, correlation), *others = sorted(found, key=lambda pair: -abs(pair[2]))
        more = ", ".join(f"{a!r} and {b!r}" for a, b, _ in others[:3]) + ", ..." * (len(others) > 3)
        yield DependentDataWarning(
            f"Inputs {first!r} and {second!r} are correlated row by row (rank correlation "
            f"{correlation:+.2f}){f', as are {more}' if others else ''}. Separate inputs are drawn "
            "independently, so the interval may miss the true value. If each row was observed "
            "together, give the columns as one iuq.Joint."
        )


def _pairs(columns: Mapping[str, Tensor], level: float) -> Iterator[tuple[str, str, float]]:
    names, values = list(columns), list(columns.values())
    step = math.ceil(len(values[0]) / _MOST_ROWS)
    ranks = stats.rankdata([column[::step].numpy() for column in values], axis=1)
    ranks -= ranks.mean(1, keepdims=True)
    ranks /= np.maximum(np.linalg.norm(ranks, axis=1, keepdims=True), 1e-300)
    correlations, freedom = ranks @ ranks.T, ranks.shape[1] - 2
    t = float(stats.t.isf(level / 2, freedom))
    limit = max(t / math.sqrt(freedom + t**2), _HARMLESS_CORRELATION)
    for i, j in np.argwhere(np.triu(abs(correlations) > limit, 1)):
        # Sorting each column loses the rows, and one sample, perhaps rescaled, may serve for two.
        first, second = values[i], values[j]
        copied = (first / first.norm()).allclose(second / second.norm(), rtol=1e-9, atol=0)
        if copied or (is_sorted(first) and is_sorted(second)):
            continue
        if _beyond_coincidence(ranks[i], ranks[j], level):
            yield names[i], names[j], float(correlations[i, j])


def _beyond_coincidence(first: NDArray[np.float64], second: NDArray[np.float64], p: float) -> bool:
    """Where most values of both tie, a few chance meetings make a large correlation."""
    if min(np.unique(x, return_counts=True)[1].max() for x in (first, second)) < len(first) / 2:
        return True
    table = np.bincount(2 * (first > 0) + (second > 0), minlength=4).reshape(2, 2)
    return bool(stats.fisher_exact(table).pvalue < p)
