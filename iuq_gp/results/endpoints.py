"""How much simulation noise there is at the two ends of a percentile interval."""

import math

from torch import Tensor

from .parts import percentile_interval, percentile_ranks


def endpoint_noise(means: Tensor, variances: Tensor, confidence_level: float) -> float:
    """The standard error of the means ranked near the noisier endpoint, over the interval's width.

    `means` and their `variances` are both `n`. An infinite endpoint has no noise, and the width is
    then that of the finite means. An interval of no width gives infinity.
    """
    tail, n_finite = (1 - confidence_level) / 2, int(means.isfinite().sum())
    ranks = [rank for rank in percentile_ranks(len(means), tail, tail) if rank <= n_finite]
    if not ranks:
        return 0.0
    order = means.argsort(stable=True)[:n_finite]
    width = percentile_interval(means if len(ranks) == 2 else means[order], confidence_level).width
    reach = max(2, round(len(means) * tail / 2))
    near = (order[max(0, rank - 1 - reach) : rank + reach] for rank in ranks)
    error = math.sqrt(max(float(variances[rows].mean()) for rows in near))
    return error / width if width > 0 else math.inf
