"""Which scenarios' differences are modelled: a tree that joins each to one that is most like it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..kriging.noise import sum_by_point
from ..magnitude import magnitude_of
from ..metamodel.surfaces import Metamodel
from .joint_design import JointDesign, row_totals

_ROWS_COMPARED = 500  # to find the scenarios that give the same outputs

Edge = tuple[int, int]
"""A scenario, and its parent: the one nearer the tree's root that it is compared with."""


def spanning_tree(
    design: JointDesign, levels: Sequence[Metamodel | None], close: Tensor
) -> list[Edge]:
    """The minimum spanning tree (Prim) by the noise of each difference, as edges from the root.

    The scenarios that `close` marks are joined first, so that the path between two of them passes
    through no other.
    """
    costs, close = _noise_of_differences(design, levels).cpu(), close.cpu()
    joined = torch.zeros(len(levels), dtype=torch.bool, device="cpu")
    nearest, parents = torch.full_like(costs[0], torch.inf), torch.zeros_like(joined).long()
    edges = []
    for _ in levels:
        first = close & ~joined
        waiting = (first if first.any() else ~joined).nonzero()[:, 0]
        new = int(waiting[nearest[waiting].argmin()])
        if nearest[new].isfinite():
            edges.append((new, int(parents[new])))
        joined[new] = True
        parents[costs[new] < nearest] = new
        nearest = nearest.minimum(costs[new])
    return edges


def paths_between(edges: Sequence[Edge], first: Tensor, second: Tensor, n: int) -> Tensor:
    """For each pair among `n` scenarios, a mask of those on the path between them: `pairs × n`."""
    ancestors = torch.eye(n, dtype=torch.bool, device=first.device)  # each counts as its own
    for scenario, parent in edges:
        ancestors[scenario] |= ancestors[parent]
    common = ancestors[first] & ancestors[second]
    deepest = (common * ancestors.sum(1)).argmax(1, keepdim=True)
    fork = common & torch.zeros_like(common).scatter(1, deepest, True)
    return (ancestors[first] ^ ancestors[second]) | fork


def _noise_of_differences(design: JointDesign, levels: Sequence[Metamodel | None]) -> Tensor:
    """For each pair of scenarios, the variance of their mean difference over their common rows."""
    ran, main = design.members[0], design.shared.main
    point, k = main.point, len(main.design.points)
    terms = main.fitted.new_zeros(ran.shape)
    weights, in_common = terms.clone(), ran.to(terms).T @ ran.to(terms)
    for index, level in enumerate(levels):
        if level is not None:
            own = level.predictors[0].terms  # only of its earlier rows, if it was not fitted again
            rows = ran[:, index].nonzero()[: len(own), 0]
            terms[rows, index], weights[rows, index] = own, 1
    # Only differences matter, and a level far from 0 would swamp them in the squares below.
    terms = (terms - terms.sum() / weights.sum()) * weights
    terms = terms / magnitude_of(terms)
    means = sum_by_point(terms, point, k) / sum_by_point(weights, point, k).clamp_min(1)
    noise, counts = (terms - means[point]) * weights, weights.T @ weights

    def mean_squared_differences(values: Tensor) -> Tensor:
        own = values.square().T @ weights
        return (own + own.T - 2 * values.T @ values).clamp_min(0) / counts

    # With no noise to go by, the nearest scenario still has the flattest difference.
    costs = (mean_squared_differences(noise) + 1e-4 * mean_squared_differences(terms)) / in_common
    return costs.masked_fill(_twins(design, levels), 0).masked_fill(counts == 0, torch.inf)


def _twins(design: JointDesign, levels: Sequence[Metamodel | None]) -> Tensor:
    """For each pair of scenarios, whether they gave the same outputs in their first common rows.

    Their linearised values may still differ, since each scenario has its own pilot estimate.
    """
    ran = design.members[0][:_ROWS_COMPARED]
    totals = design.shared.main.fitted.new_zeros(ran.shape)
    for index, (each, level) in enumerate(zip(design.scenarios, levels, strict=True)):
        if level is not None:
            own = row_totals(each.main.columns, level.measure).sum(1)
            totals[ran[:, index], index] = own[: int(ran[:, index].sum())]
    differ = (totals[:, :, None] != totals[:, None]) & ran[:, :, None] & ran[:, None]
    return ~differ.any(0)
