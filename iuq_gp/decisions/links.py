"""Which scenarios' differences are modelled: a tree that joins each to one that is most like it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..kriging.noise import sum_by_point
from ..metamodel.response import Response
from .trial import Trial

Link = tuple[int, int]
"""A scenario, and the one nearer the root that it is compared with."""


def spanning_links(trial: Trial, levels: Sequence[Response | None], close: Tensor) -> list[Link]:
    """Prim's tree of the least noisy differences, in order from its root.

    The `close` scenarios are joined first, so that the way between two of them passes no other.
    """
    costs, links = _noise_of_differences(trial, levels).cpu(), []
    close, joined = close.cpu(), torch.zeros(len(levels), dtype=torch.bool, device="cpu")
    nearest, parents = torch.full_like(costs[0], torch.inf), torch.zeros_like(joined).long()
    for _ in levels:
        first = close & ~joined
        waiting = (first if first.any() else ~joined).nonzero()[:, 0]
        new = int(waiting[nearest[waiting].argmin()])
        links += [(new, int(parents[new]))] * bool(nearest[new].isfinite())
        joined[new], parents[costs[new] < nearest] = True, new
        nearest = nearest.minimum(costs[new])
    return links


def ways_between(links: Sequence[Link], first: Tensor, second: Tensor, n: int) -> Tensor:
    """For each pair of `n` scenarios, those on the way from one to the other: `pairs × n`."""
    above = torch.eye(n, dtype=torch.bool, device=first.device)
    for scenario, parent in links:
        above[scenario] |= above[parent]
    shared = above[first] & above[second]
    fork = (shared * above.sum(1)).argmax(1, keepdim=True)  # the deepest that is above both
    return (above[first] ^ above[second]) | shared & torch.zeros_like(shared).scatter(1, fork, True)


def _noise_of_differences(trial: Trial, levels: Sequence[Response | None]) -> Tensor:
    """For each pair, the variance of the mean difference over the rows that both ran."""
    ran, point, k = trial.members[0], trial.shared.point, len(trial.shared.design.points)
    terms = trial.shared.fitted.new_zeros(ran.shape)
    weights, in_common = terms.clone(), ran.to(terms).T @ ran.to(terms)
    for index, level in enumerate(levels):
        if level is not None:
            own = level.views[0].given.outputs[level.output]  # perhaps only of its earlier rows
            rows = ran[:, index].nonzero()[: len(own), 0]
            terms[rows, index], weights[rows, index] = own, 1
    means = sum_by_point(terms, point, k) / sum_by_point(weights, point, k).clamp_min(1)
    noise, counts = (terms - means[point]) * weights, weights.T @ weights

    def mean_squares(values: Tensor) -> Tensor:
        own = values.square().T @ weights
        return (own + own.T - 2 * values.T @ values).clamp_min(0) / counts

    # With no noise to go by, the nearest scenario still has the flattest difference.
    costs = (mean_squares(noise) + 1e-4 * mean_squares(terms)) / in_common
    return costs.masked_fill(counts == 0, torch.inf)
