"""The learned moment: what one more draw at each rank of an input does to the output.

A replication knows how many of its draws lay above each knot. The regression of its output on those
counts estimates the output's influence function, and a resample's mean of that function says more
about its output than any fixed moment can.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs.shape import Steps
from ..kriging.noise import sum_by_point
from .controls import FOLDS
from .experiment import Experiment

_HINGES = 8
_LEAST_UPDATES, _UPDATES = 4, 12
_SETTLED = 0.002  # the change in the noise, from one update to the next


class Influence(NamedTuple):
    """The function's rise at each of `J` knots, up to a common factor.

    Attributes
    ----------
    rises : Tensor, J
    covariance : Tensor, J × J
        Of their error.
    controls : list of Tensor
        For each experiment, the function summed over each replication's draws, less its mean. It
        was fitted at other design points, so that it is a control variate.
    """

    rises: Tensor
    covariance: Tensor
    controls: list[Tensor]


def learn(experiments: Sequence[Experiment], output: str) -> Influence | None:
    """The influence function from all of these replications; None if they show none."""
    steps = list(experiments[0].steps.values())
    if not steps:
        return None
    basis, groups = _basis(steps)
    counts = [each.controls[:, -len(basis) :] for each in experiments]
    pairs = zip(experiments, counts, strict=True)
    table = torch.cat([_within_points(e, c @ basis.to(c), e.outputs[output]) for e, c in pairs])
    fold = torch.cat([each.point for each in experiments]) % FOLDS
    freedom = len(table) - sum(len(each.design.points) for each in experiments)
    held_out = torch.stack([rows.T @ rows for rows in (table[fold == f] for f in range(FOLDS))])
    sums, basis = held_out.sum(0), basis.to(table)
    if freedom < 2 or not sums[-1, -1] > 0 or not sums[:-1, :-1].any():
        return None

    ridge, noise = _ridge(sums, groups.to(table.device), freedom)
    fitted = []
    for left_out in [*held_out, torch.zeros_like(sums)]:
        gram = sums - left_out
        gram.diagonal()[:-1] += ridge
        factor = torch.linalg.cholesky(gram[:-1, :-1])
        fitted.append(torch.cholesky_solve(gram[:-1, -1:], factor))
    rises = (basis @ torch.cat(fitted, dim=1)).T
    covariance = noise * basis @ torch.cholesky_solve(basis.T, factor)
    controls = [
        (own @ rises[:-1].T).gather(1, each.point[:, None] % FOLDS)
        for each, own in zip(experiments, counts, strict=True)
    ]
    return Influence(rises[-1], covariance, controls)


def _basis(steps: Sequence[Steps]) -> tuple[Tensor, Tensor]:
    """Functions as their rises, `J × c`, and the group of each.

    An input has two groups: single steps, which suit a share, and hinges, which suit anything
    that is smooth in the value.
    """
    blocks, groups = [], []
    for index, each in enumerate(steps):
        for rises in each.rises:
            ranks = torch.arange(len(rises), device=rises.device)
            cuts = ranks[:: -(-len(rises) // _HINGES)]
            hinges = rises[:, None] * (ranks[:, None] >= cuts)
            hinges = torch.cat([hinges, rises[:, None] - hinges[:, 1 : 1 + len(cuts) // 2]], dim=1)
            unit = rises[len(rises) // 4 : 1 + 3 * len(rises) // 4].sum().clamp_min(1e-300)
            blocks.append(torch.cat([torch.ones_like(rises).diag(), hinges / unit], dim=1))
            groups += [2 * index] * len(rises) + [2 * index + 1] * hinges.shape[1]
    return torch.block_diag(*blocks), torch.tensor(groups, device="cpu")


def _within_points(experiment: Experiment, terms: Tensor, values: Tensor) -> Tensor:
    """`n × c` terms beside the scaled values, all as departures from their points' means."""
    statistics, point = experiment.statistics(values), experiment.point
    counts, spread = statistics.counts, statistics.steadied().sqrt()
    table = torch.column_stack([terms, (values / spread[point]).nan_to_num(0, 0, 0)])
    return table - (sum_by_point(table, point, len(counts)) / counts[:, None])[point]


def _ridge(sums: Tensor, groups: Tensor, freedom: int) -> tuple[Tensor, Tensor]:
    """Each term's penalty and the noise variance, by MacKay's (1992) updates of the evidence."""
    gram, products, total = sums[:-1, :-1], sums[:-1, -1], sums[-1, -1]
    n_groups = int(groups.max()) + 1
    size = sum_by_point(gram.diagonal(), groups, n_groups).clamp_min(1e-30)
    ridge, noise = size * n_groups / freedom, total / freedom
    for step in range(1, _UPDATES + 1):
        before = noise
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(gram + ridge[groups].diag()))
        fitted = inverse @ products
        used = sum_by_point(1 - ridge[groups] * inverse.diagonal(), groups, n_groups)
        misfit = (total - fitted @ (2 * products - gram @ fitted)).clamp_min(1e-9 * total)
        noise = misfit / (freedom - used.sum()).clamp_min(1)
        ridge = noise * used / sum_by_point(fitted**2, groups, n_groups).clamp_min(1e-300)
        ridge = ridge.clamp(1e-9 * size, 1e3 * size)
        if step >= _LEAST_UPDATES and (noise / before - 1).abs() < _SETTLED:
            break
    return ridge[groups], noise
