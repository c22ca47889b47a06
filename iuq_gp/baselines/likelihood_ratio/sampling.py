"""Which distributions the paths are drawn from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ...inputs.families import Family
from ...inputs.families.likelihood import Likelihood
from ...running.run import Run
from .ratios import PathLikelihood

_WIDEST = 100.0
_BISECTIONS = 16


@dataclass(frozen=True)
class Sampling:
    """The paths go to each of the `samplers` in turn, round and round.

    Attributes
    ----------
    likelihood : PathLikelihood
        Its members are the targets, then any sampler that is not one of them.
    samplers : slice
        Of those members.
    shares : Tensor
        Each sampler's share of the paths.
    finite_variance : Tensor
        For each target, whether its ratio has it.
    """

    likelihood: PathLikelihood
    samplers: slice
    shares: Tensor
    finite_variance: Tensor

    def parameters(self, first: int, n: int) -> Tensor:
        """The parameters, `n × D`, of the paths from number `first`."""
        turns = torch.arange(first, first + n, device=self.shares.device) % len(self.shares)
        return self.likelihood.members[self.samplers][turns]


def mixture_sampling(
    run: Run, families: Mapping[str, Family], targets: Tensor, n_paths: int
) -> Sampling:
    """Spread `n_paths` evenly over the targets, or over the first of them if they are more.

    The paper leaves out resamples that break its proposition 1 against any other. In a mixture
    they do no harm, and they give the best paths for their own neighbours.
    """
    n_samplers = min(n_paths, len(targets))
    counts = targets.new_full((n_samplers,), n_paths // n_samplers)
    counts[: n_paths % n_samplers] += 1
    likelihood = PathLikelihood(families, run.question.inputs.columns, targets)
    others = likelihood.finite_variance(targets[n_samplers:], targets[:n_samplers])
    finite_variance = torch.cat([others.new_ones(n_samplers), others])
    return Sampling(likelihood, slice(n_samplers), counts / n_paths, finite_variance)


def individual_sampling(run: Run, families: Mapping[str, Family], targets: Tensor) -> Sampling:
    """Draw every path from the fitted inputs, widened until all ratios have finite variance.

    For an exponential input that is the paper's rate, min(fitted, 2 · least resampled).
    """
    fitted, columns = run.question.fitted, run.question.inputs.columns
    if run.execution.unstable(fitted).any():
        fitted = targets[nearest(fitted, targets)]
    sampler = fitted.clone()
    for name, part in PathLikelihood(families, columns, targets).parts.items():
        sampler[:, columns[name]] = _widen(part, fitted[:, columns[name]])
    if run.execution.unstable(sampler).any():
        sampler = fitted
    likelihood = PathLikelihood(families, columns, torch.cat([targets, sampler]))
    finite_variance = likelihood.finite_variance(targets, sampler)
    return Sampling(likelihood, slice(len(targets), None), targets.new_ones(1), finite_variance)


def _widen(part: Likelihood, moments: Tensor) -> Tensor:
    """Raise the last of `1 × p` moments as little as suits all members, if any amount does."""

    def widened(log_factor: float) -> Tensor:
        return torch.cat([moments[:, :-1], moments[:, -1:] * math.exp(log_factor)], dim=1)

    def suits(sampler: Tensor) -> bool:
        return bool(part.finite_variance(part.members, sampler).all())

    if suits(moments):
        return moments
    low, high = 0.0, math.log(_WIDEST)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        enough = not part.family.feasible(widened(middle)).all() or suits(widened(middle))
        low, high = (low, middle) if enough else (middle, high)
    sampler = widened(high)
    return sampler if part.family.feasible(sampler).all() and suits(sampler) else moments


def nearest(rows: Tensor, pool: Tensor) -> Tensor:
    """The index in `pool` that is closest to each row, in units of the pool's spread."""
    centre, spread = pool.mean(0), pool.std(0, correction=0)
    spread = torch.where(spread > 0, spread, torch.inf)
    rows, pool = (rows - centre) / spread, (pool - centre) / spread
    blocks = rows.split(max(1, 2**20 // len(pool)))
    return torch.cat([torch.cdist(block, pool).argmin(1) for block in blocks])
