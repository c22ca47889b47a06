"""The learned moment: the feature of an input's distribution that the output really depends on.

An empirical distribution is not fixed by its mean and standard deviation, which say little about a
share or a minimum. But each replication knows how many of its draws lay above each of some fixed
*knots*. Regressing its output on those counts estimates the output's influence function. The mean
of that function under a resample is the resample's learned moment.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs.shape import Steps
from ..kriging.features import Features
from ..kriging.noise import sum_by_point
from ..kriging.surface import Surface
from .controls import FOLDS
from .experiment import Experiment, Stratum

_HINGES = 8
_LEAST_UPDATES, _MOST_UPDATES = 4, 12
_CONVERGED = 0.002  # the relative change in the noise variance from one update to the next


class Influence(NamedTuple):
    """An output's influence function, as a step function on `J` knots, up to a common factor.

    Attributes
    ----------
    rises : Tensor, J
        The function's step at each knot.
    covariance : Tensor, J × J
        The covariance of the error in those steps.
    controls : list of Tensor
        For each stratum, the function summed over each replication's draws, less its mean. It was
        fitted at other design points, so it is a control variate.
    """

    rises: Tensor
    covariance: Tensor
    controls: list[Tensor]


def learn_influence(experiment: Experiment, terms: Sequence[Tensor]) -> Influence | None:
    """Estimate an output's influence function. `terms` has each stratum's value per replication.

    It is None if the inputs have no knots, or if the replications show no variation to learn from.
    """
    strata = experiment.strata
    if not experiment.steps:
        return None
    basis, groups = _basis(list(experiment.steps.values()))
    counts = [stratum.controls[:, -len(basis) :] for stratum in strata]
    rows = zip(strata, counts, terms, strict=True)
    table = torch.cat([_centred_by_point(s, c @ basis.to(c), values) for s, c, values in rows])
    fold = torch.cat([stratum.point for stratum in strata]) % FOLDS
    freedom = len(table) - sum(len(stratum.design.points) for stratum in strata)
    by_fold = torch.stack([part.T @ part for part in (table[fold == f] for f in range(FOLDS))])
    sums, basis = by_fold.sum(0), basis.to(table)
    if freedom < 2 or not sums[-1, -1] > 0 or not sums[:-1, :-1].any():
        return None

    ridge, noise = _ridge_penalties(sums, groups.to(table.device), freedom)
    coefficients = []
    for left_out in [*by_fold, torch.zeros_like(sums)]:  # the last fit leaves nothing out
        gram = sums - left_out
        gram.diagonal()[:-1] += ridge
        factor = torch.linalg.cholesky(gram[:-1, :-1])
        coefficients.append(torch.cholesky_solve(gram[:-1, -1:], factor))
    rises = (basis @ torch.cat(coefficients, dim=1)).T
    covariance = noise * basis @ torch.cholesky_solve(basis.T, factor)
    controls = [
        (own @ rises[:-1].T).gather(1, stratum.point[:, None] % FOLDS)
        for stratum, own in zip(strata, counts, strict=True)
    ]
    return Influence(rises[-1], covariance, controls)


def _basis(steps: Sequence[Steps]) -> tuple[Tensor, Tensor]:
    """The `c` basis functions as their rises at the knots, `J × c`, and the group of each.

    Each input has two groups with a penalty each: single steps, which suit a share, and hinges,
    which suit an output that is smooth in the drawn values.
    """
    blocks, groups = [], []
    for index, each in enumerate(steps):
        for padded in each.rises:
            # A variable with few distinct values has few knots. The padding after them has no rise,
            # and gets no basis function.
            rises = padded[padded > 0]
            if not len(rises):
                blocks.append(padded.new_zeros(len(padded), 0))
                continue
            ranks = torch.arange(len(rises), device=rises.device)
            cuts = ranks[:: -(-len(rises) // _HINGES)]
            hinges = rises[:, None] * (ranks[:, None] >= cuts)
            hinges = torch.cat([hinges, rises[:, None] - hinges[:, 1 : 1 + len(cuts) // 2]], dim=1)
            spread = rises[len(rises) // 4 : 1 + 3 * len(rises) // 4].sum()
            functions = torch.cat([torch.ones_like(rises).diag(), hinges / spread], dim=1)
            blocks.append(torch.nn.functional.pad(functions, (0, 0, 0, len(padded) - len(rises))))
            groups += [2 * index] * len(rises) + [2 * index + 1] * hinges.shape[1]
    return torch.block_diag(*blocks), torch.tensor(groups, device="cpu")


def _centred_by_point(stratum: Stratum, regressors: Tensor, values: Tensor) -> Tensor:
    """The `n × c` regressors and then the standardised values, each less its point's mean."""
    statistics, point = stratum.statistics(values), stratum.point
    counts, spread = statistics.counts, statistics.steadied().sqrt()
    table = torch.column_stack([regressors, (values / spread[point]).nan_to_num(0, 0, 0)])
    return table - (sum_by_point(table, point, len(counts)) / counts[:, None])[point]


def _ridge_penalties(sums: Tensor, groups: Tensor, freedom: int) -> tuple[Tensor, Tensor]:
    """Each regressor's penalty and the noise variance, by MacKay's (1992) evidence updates."""
    gram, products, total = sums[:-1, :-1], sums[:-1, -1], sums[-1, -1]
    n_groups = int(groups.max()) + 1
    size = sum_by_point(gram.diagonal(), groups, n_groups).clamp_min(1e-30)
    ridge, noise = size * n_groups / freedom, total / freedom
    for step in range(1, _MOST_UPDATES + 1):
        before = noise
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(gram + ridge[groups].diag()))
        fitted = inverse @ products
        effective = sum_by_point(1 - ridge[groups] * inverse.diagonal(), groups, n_groups)
        misfit = (total - fitted @ (2 * products - gram @ fitted)).clamp_min(1e-9 * total)
        noise = misfit / (freedom - effective.sum()).clamp_min(1)
        ridge = noise * effective / sum_by_point(fitted**2, groups, n_groups).clamp_min(1e-300)
        ridge = ridge.clamp(1e-9 * size, 1e3 * size)
        if step >= _LEAST_UPDATES and (noise / before - 1).abs() < _CONVERGED:
            break
    return ridge[groups], noise


@dataclass(frozen=True)
class Coordinates:
    """Two numbers that stand for a resample: a surface's value there, and the learned moment.

    A second surface over these needs few design points, however many moments there are.

    Attributes
    ----------
    surface : Surface
        The surface over the inputs' ordinary moments.
    rises : Tensor, J × inputs
        The influence function, with each input's part in a column of its own.
    scale : Features
        Standard axes for the two numbers.
    """

    surface: Surface
    rises: Tensor
    scale: Features

    def learned_moments(self, survival: Tensor) -> Tensor:
        """Each input's learned moment, `n × inputs`, from `n × J` survival probabilities."""
        return torch.cat([block.to(self.rises) @ self.rises for block in survival.split(2**14)])

    def __call__(self, moments: Tensor, learned: Tensor) -> Tensor:
        """The coordinates, `n × 2`, of resamples with these ordinary and learned moments."""
        pair = torch.stack([self.surface.latent_mean(moments), learned.sum(1)], dim=1)
        return self.scale.transform(pair)


def unchanged_axes(like: Tensor, d: int) -> Features:
    """The identity transform in `d` dimensions, with the dtype and device of `like`."""
    zeros = like.new_zeros(d)
    return Features(zeros.bool(), zeros, zeros, (zeros + 1).diag())


def axes_along_slope(resamples: Tensor, points: Tensor, means: Tensor, counts: Tensor) -> Features:
    """Axes that whiten `n × 2` resamples, of which the first points the way that the means rise.

    The `means` are those of `counts` replications at each of `k × 2` design points.
    """
    scale = Features.standardising(resamples)
    standard = scale.transform(resamples)
    variances, axes = torch.linalg.eigh(standard.T @ standard / len(standard))
    # Two nearly equal coordinates leave a difference that is only their errors.
    scale = scale.rotated(axes / variances.clamp_min(0.02).sqrt())
    regressors = torch.nn.functional.pad(scale.transform(points), (0, 1), value=1)
    weighted = regressors.T * counts.sqrt()
    ridge = 1e-3 * weighted[-1].sum() * regressors.new_tensor([1, 1, 0]).diag()
    ranks = means.argsort().argsort().to(means)
    slopes = torch.linalg.solve(weighted @ regressors + ridge, weighted @ ranks)
    angle = torch.atan2(slopes[1], slopes[0])
    rotation = torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()]).view(2, 2)
    return scale.rotated(rotation)
