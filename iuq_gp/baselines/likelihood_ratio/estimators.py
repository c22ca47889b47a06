"""The individual and mixture likelihood-ratio estimators of Feng and Song (2019).

A *target* is a set of input distributions whose mean output is wanted: the fitted inputs or a
resample. A *sampler* is one from which sample paths are simulated.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import InputError
from ...inputs.families import Family
from ...inputs.families.likelihood import Likelihood, LinearLikelihood, likelihood, point_masses
from ...magnitude import magnitude_of
from ...results.overload import Overload
from ...running.replications import Paths
from ...running.run import Run
from ...running.stability import Stability
from ..weights import Weights, effective_size

_BLOCK = 2**16  # the ratios computed in one step, few enough to stay in the CPU's cache
_WIDEST = 100.0  # the largest factor by which the individual sampler is widened
_BISECTIONS = 16
# A ratio has mean 1. An average far below it means that the paths missed the target's own region,
# however even the weights look.
_LEAST_AVERAGE_RATIO = 0.05


class PathLikelihood:
    """The likelihood of a path under each of `m` input distributions: the `m × D` `members`.

    `families` holds the inputs that differ between members; the others cancel from every ratio.
    """

    def __init__(
        self, families: Mapping[str, Family], columns: Mapping[str, slice], members: Tensor
    ) -> None:
        self.members, self.columns = members, columns
        self.parts = {
            name: likelihood(family, members[:, columns[name]]) for name, family in families.items()
        }
        self._linear = {n: p for n, p in self.parts.items() if isinstance(p, LinearLikelihood)}
        self._others = {n: p for n, p in self.parts.items() if n not in self._linear}
        coefficients = [part.coefficients for part in self._linear.values()]
        self._coefficients = torch.cat([members[:, :0], *coefficients], dim=1)

    def log_ratios(
        self, paths: Mapping[str, Paths], samplers: slice, shares: Tensor
    ) -> Iterator[Tensor]:
        """Each path's log likelihood ratio of member to mixture, in blocks of `m × some paths`.

        The mixture draws from the members in `samplers` with these `shares`. With one sampler
        this is the ratio of Feng and Song's equation (2), and otherwise that of (3).
        """
        n_paths = len(next(iter(paths.values())).counts)
        summaries = {name: self._summarise(name, paths[name]) for name in self.parts}
        statistics = torch.cat(
            [self.members.new_empty(n_paths, 0), *(summaries[name] for name in self._linear)], dim=1
        )
        step = max(1, _BLOCK // len(self.members))
        for start in range(0, n_paths, step):
            block = slice(start, start + step)
            logs = statistics[block] @ self._coefficients.T
            for name, part in self._others.items():
                logs += part.evaluate(summaries[name][block]).T
            mixture = Weights.from_logs(logs[:, samplers])
            yield logs.sub_(((mixture.relative @ shares).log_() + mixture.log_largest)[:, None]).T

    def _summarise(self, name: str, paths: Paths) -> Tensor:
        """Reduce the values that each path drew from one input to what its likelihood needs."""
        values = paths.values.to(self.members.device).to(self.members)
        if not values.shape[1]:
            values = values.new_ones(len(values), 1)
        return self.parts[name].summarise(values, paths.counts.to(values.device))

    def finite_variance(self, targets: Tensor, samplers: Tensor) -> Tensor:
        """Whether each target's ratio to a mixture of the samplers has finite variance.

        A mixture's density is at least a share of any one sampler's, so it is enough that the
        ratio to one of the samplers has finite variance.
        """
        if not len(targets):
            return targets.new_ones(0, dtype=torch.bool)
        verdicts = []
        for block in targets.split(max(1, _BLOCK // len(samplers))):
            finite = block.new_ones(len(block), len(samplers), dtype=torch.bool)
            for name, part in self.parts.items():
                own = self.columns[name]
                finite &= part.finite_variance(block[:, own], samplers[:, own])
            verdicts.append(finite.any(1))
        return torch.cat(verdicts)


@dataclass(frozen=True)
class Sampling:
    """The distributions from which paths are drawn. Successive paths cycle through `samplers`.

    Attributes
    ----------
    likelihood : PathLikelihood
        Its members are the targets, then any sampler that is not one of them.
    samplers : slice
        The rows of those members from which paths are drawn.
    shares : Tensor
        Each sampler's share of the paths.
    finite_variance : Tensor
        For each target, whether its likelihood ratio has finite variance.
    """

    likelihood: PathLikelihood
    samplers: slice
    shares: Tensor
    finite_variance: Tensor

    def parameters(self, first: int, n: int) -> Tensor:
        """The `n × D` parameters at which to simulate `n` paths, starting with path `first`."""
        turns = torch.arange(first, first + n, device=self.shares.device) % len(self.shares)
        return self.likelihood.members[self.samplers][turns]


def mixture_sampling(
    run: Run, families: Mapping[str, Family], targets: Tensor, n_paths: int
) -> Sampling:
    """Spread `n_paths` evenly over the targets, or give one each to the first `n_paths` targets.

    The paper leaves out resamples that break its proposition 1 (finite variance) against any other.
    In a mixture they do no harm, and they give the best paths for their own neighbours.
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
        fitted = targets[_nearest(fitted, targets)]
    sampler = fitted.clone()
    for name, part in PathLikelihood(families, columns, targets).parts.items():
        sampler[:, columns[name]] = _widen(part, fitted[:, columns[name]])
    if run.execution.unstable(sampler).any():
        sampler = fitted
    likelihood = PathLikelihood(families, columns, torch.cat([targets, sampler]))
    finite_variance = likelihood.finite_variance(targets, sampler)
    return Sampling(likelihood, slice(len(targets), None), targets.new_ones(1), finite_variance)


def _widen(part: Likelihood, moments: Tensor) -> Tensor:
    """Raise the last of `1 × p` moments just enough that every target's ratio has finite variance.

    If no feasible value does that, the moments are returned unchanged.
    """

    def widened(log_factor: float) -> Tensor:
        return torch.cat([moments[:, :-1], moments[:, -1:] * math.exp(log_factor)], dim=1)

    def has_finite_variance(sampler: Tensor) -> bool:
        return bool(part.finite_variance(part.members, sampler).all())

    if has_finite_variance(moments):
        return moments
    low, high = 0.0, math.log(_WIDEST)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        enough = not part.family.feasible(widened(middle)).all() or has_finite_variance(
            widened(middle)
        )
        low, high = (low, middle) if enough else (middle, high)
    sampler = widened(high)
    return (
        sampler if part.family.feasible(sampler).all() and has_finite_variance(sampler) else moments
    )


def _nearest(rows: Tensor, pool: Tensor) -> Tensor:
    """The index in `pool` that is closest to each row, in units of the pool's spread."""
    centre, spread = pool.mean(0), pool.std(0, correction=0)
    spread = torch.where(spread > 0, spread, torch.inf)
    rows, pool = (rows - centre) / spread, (pool - centre) / spread
    blocks = rows.split(max(1, 2**20 // len(pool)))
    return torch.cat([torch.cdist(block, pool).argmin(1) for block in blocks])


class Estimates(NamedTuple):
    """For each target: its mean output, that mean's variance, and the effective number of paths.

    The variances are divided by the square of `magnitude`, the outputs' scale.
    """

    means: Tensor
    variances: Tensor
    effective_sizes: Tensor
    magnitude: float = 1.0


class WeightedAverages:
    """Running weighted sums of the output for each target, so that no path need be kept."""

    def __init__(self, targets: Tensor) -> None:
        self.n_paths = 0
        self._magnitude = 0.0  # the scale of the first outputs that are not all 0
        self._origin = targets.new_zeros(())  # the first output, so that squares keep precision
        # Each target's sums are in units of its largest weight so far, so that none overflows.
        self._log_unit = targets.new_full((len(targets),), torch.finfo(targets.dtype).min)
        self._sums = targets.new_zeros(2, len(targets))  # of w and wy
        self._squares = targets.new_zeros(3, len(targets))  # of w², w²y and w²y²

    def add(self, log_ratios: Tensor, outputs: Tensor) -> None:
        """Add `n` paths to the sums, given their `targets × n` log ratios and their `n` outputs."""
        if not self._magnitude and outputs.any():
            self._magnitude = magnitude_of(outputs)
        outputs = outputs / (self._magnitude or 1.0)
        if not self.n_paths:
            self._origin = outputs[0]
        self.n_paths += len(outputs)
        centred = outputs - self._origin
        powers = torch.stack([torch.ones_like(centred), centred, centred.square()])
        weights = Weights.from_logs(log_ratios)
        log_unit = torch.maximum(self._log_unit, weights.log_largest)
        old = (self._log_unit - log_unit).exp_()
        new = (weights.log_largest - log_unit).exp_()
        relative = weights.relative.T
        self._sums.mul_(old).addcmul_(powers[:2] @ relative, new)
        self._squares.mul_(old.square()).addcmul_(powers @ relative.square_(), new.square())
        self._log_unit = log_unit

    @property
    def defined(self) -> bool:
        """Whether no likelihood ratio so far has been NaN."""
        return not self._sums.isnan().any()

    def estimates(self, normalise: bool) -> Estimates:
        """Each target's weighted sum, over the sum of ratios if `normalise`, else over `n_paths`.

        A target at which every path is impossible has the mean NaN.
        """
        total, weighted = self._sums
        squares, cross, second = self._squares
        unit = self._log_unit.exp() / self.n_paths
        if normalise:
            shift = weighted / total
            means = self._origin + shift
            variances = (second - 2 * shift * cross + shift**2 * squares) / total**2
        else:
            means = unit * (weighted + self._origin * total)
            raw_second = second + 2 * self._origin * cross + self._origin**2 * squares
            variances = unit**2 * raw_second - means**2 / self.n_paths
        sizes = effective_size(total, squares)
        sizes = torch.where(unit * total < _LEAST_AVERAGE_RATIO, sizes.clamp_max(1), sizes)
        magnitude = self._magnitude or 1.0
        return Estimates(means * magnitude, variances.clamp_min(0), sizes, magnitude)


class Targets:
    """The distributions whose mean is wanted: the fitted inputs in row 0, then the resamples.

    Attributes
    ----------
    parameters : Tensor, (1 + B) × D
    families : dict of Family
        The families of the inputs that vary from row to row.
    unstable, weighted : Tensor, 1 + B
        The rows that are overloaded, and those that get weights. Any other row makes an input
        a constant, which has no density and so no likelihood ratio.
    """

    def __init__(self, run: Run, families: Mapping[str, Family], n_resamples: int) -> None:
        fitted = run.question.fitted
        self.parameters = torch.cat([fitted, run.question.resample(n_resamples)])
        self.stability = Stability(run, self.parameters[1:])
        self.unstable = torch.cat([run.execution.unstable(fitted), ~self.stability.stable])
        self.families = {}
        self.weighted = ~self.unstable
        for name, family in families.items():
            moments = self.parameters[:, run.question.inputs.columns[name]]
            if (moments != moments[0]).any():
                self.families[name] = family
                self.weighted &= ~point_masses(family, moments)
        if not (self.weighted.any() or self.unstable.all()):
            raise InputError(
                "The system is only stable at resamples in which an input is constant, and those "
                "have no likelihood ratio. Use direct_bootstrap, or collect more data."
            )

    def expand(self, values: Tensor, fill: float) -> Tensor:
        """Place the weighted rows' `values` among all 1 + B rows, with `fill` in the others."""
        full = values.new_full(self.weighted.shape, fill)
        full[self.weighted] = values[: int(self.weighted.sum())]
        return full

    def complete(self, estimates: Estimates) -> tuple[Estimates, Overload]:
        """Extend the weighted rows' estimates to all rows, and return the overload with them.

        A stable row that has no estimate takes that of its nearest neighbour.
        """
        means, variances = (self.expand(values, torch.nan) for values in estimates[:2])
        known = means.isfinite()
        missing = ~known & ~self.unstable
        if missing.any() and known.any():
            donors = _nearest(self.parameters[missing], self.parameters[known])
            means[missing], variances[missing] = means[known][donors], variances[known][donors]
        overload = self.stability.overload(means[1:][self.stability.stable])
        at_fit = means.new_tensor([overload.estimate(float(means[0]))])
        return Estimates(
            torch.cat([at_fit, overload.filled(means[1:])]),
            variances.masked_fill(self.unstable, 0),
            self.expand(estimates.effective_sizes, 0).masked_fill(self.unstable, torch.inf),
            estimates.magnitude,
        ), overload
