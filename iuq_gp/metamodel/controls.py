"""Control variates from the drawn inputs, which take noise out of any simulator's output.

Each replication records sums of its drawn values whose means are known to be zero. A replication
that happened to draw long service times has a long wait, and a regression takes that part out.
"""

import torch
from torch import Tensor

from ..kriging.noise import sum_by_point

FOLDS = 10
_PENALTIES = ((1e-3, 1e-3), (1e-3, 1e9), (10, 10), (10, 100), (10, 1e9), (100, 1e9), (1000, 1e9))
_WORTHWHILE = 0.95  # the share of the variance that may remain


def controlled(
    values: Tensor, controls: Tensor, point: Tensor, spread: Tensor, level: Tensor
) -> Tensor | None:
    """The `values` less the part that the `controls` explain; None if that would not help.

    A point's coefficients are `spread · (b₀ + b₁ · level)`. They are fitted to differences between
    replications at *other* points, so the correction has mean zero.

    Parameters
    ----------
    values, point : Tensor, n
        Each replication's output, and the index of its design point.
    controls : Tensor, n × c
    spread, level : Tensor, k
        Each point's standard deviation, and a standard score for how high its mean is.
    """
    size = controls.square().mean(0).sqrt()
    # A family whose sampler does not have its stated moments gives sums that are off centre.
    usable = (size > 0) & (controls.sum(0).abs() < 4.5 * size * len(values) ** 0.5)
    if not usable.any():
        return None
    terms = controls[:, usable] / size[usable]
    terms = torch.cat([terms, terms * level[point, None]], dim=1)

    k, c = len(spread), terms.shape[1]
    table = torch.cat([terms, (values / spread[point])[:, None]], dim=1)
    counts = sum_by_point(torch.ones_like(table[:, :1]), point, k)
    table = table - (sum_by_point(table, point, k) / counts)[point]
    fold = point % FOLDS
    held_out = torch.stack([rows.T @ rows for rows in (table[fold == f] for f in range(FOLDS))])
    others = held_out.sum(0) - held_out

    ridges = torch.diag_embed(values.new_tensor(_PENALTIES).repeat_interleave(c // 2, dim=1))
    factors = torch.linalg.cholesky(others[:, :c, :c] + ridges[:, None])
    coefficients = torch.cholesky_solve(others[None, :, :c, c:], factors)[..., 0]
    contrast = torch.cat([-coefficients, torch.ones_like(coefficients[..., :1])], dim=-1)
    remaining = torch.einsum("pfi,fij,pfj->p", contrast, held_out, contrast)
    if not remaining.min() < _WORTHWHILE * held_out[:, c, c].sum():
        return None
    corrections: Tensor = torch.linalg.vecdot(terms, coefficients[remaining.argmin()][fold])
    return values - spread[point] * corrections


def level_scores(features: Tensor, means: Tensor) -> Tensor:
    """A standard score for how high each design point's mean is, from the other points alone.

    It is the leave-one-out prediction from a ridge regression of the ranks on `k × d` features.
    """
    ranks = means.argsort().argsort().to(means) / len(means) - 0.5
    smoother = features @ torch.linalg.solve(
        features.T @ features + torch.diag(torch.ones_like(features[0])), features.T
    )
    own = smoother.diagonal()
    scores: Tensor = (smoother @ ranks - own * ranks) / (1 - own)
    return (scores / scores.std().clamp_min(1e-12)).clamp(-2, 2)
