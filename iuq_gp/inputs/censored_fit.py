"""Maximum likelihood for right-censored or rounded values, for many resamples at once.

A resample's log likelihood is a weighted sum of log densities and log survivals. Both are smooth
in the value, so each observation hands its weight to a few interpolation nodes, and a fit then
costs the same however many observations there are.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from .families import Categorical, Exponential, Family
from .families.family import takes_negatives
from .families.likelihood import chebyshev
from .resampling import block_sizes
from .rounding import log_cell_probability

_STEP = 1e-3  # of the finite differences
_STENCILS = {1: [[0], [1], [-1]], 2: [[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, 1]]}
_MOST_STEPS, _MOST_MOVES = 60, 6
_LEAST, _MOST = -14.0, 40.0  # bounds on each of the optimiser's coordinates
_NODES = (8, 12, 18, 28, 48)
_UNSMOOTH_NODES = 150
_INTERPOLATION_ERROR = 1e-4
_NO_EVENT = 0.5  # the number of events, or uncensored values, given to a resample that has none
_MOMENTS = (("mean",), ("mean", "std"))


class _Sample(NamedTuple):
    events: Tensor
    censored: Tensor


class CensoredFit:
    """A family's fit to `values`, of which those that are `censored` are lower bounds.

    With a `step`, uncensored values were rounded to it, and have the likelihood of an interval.

    Attributes
    ----------
    fitted : Tensor, p
    log_likelihood : float
    """

    def __init__(
        self, family: Family, values: Tensor, censored: Tensor, label: str, step: float = 0.0
    ) -> None:
        _require_likelihood(family, values, label, step)
        self.family, self._values, self._censored = family, values, censored
        self._log_event: Callable[[Tensor, Tensor], Tensor] = family.log_density
        if step:
            self._log_event = partial(log_cell_probability, family, step)
        self._closed_form = type(family) is Exponential and not step
        self._positive = not takes_negatives(family, values)
        self._informative = torch.ones_like(censored)
        if self._positive and not family.discrete and not self._closed_form:
            self._informative = ~censored | (values > 0)
            if not step:
                # A density is 0 or infinite at 0, where a value has been rounded down.
                self._values = torch.where(values > 0, values, values[values > 0].min() / 2)
        self._unit = float(values.std()) or float(values.abs().max()) or 1.0
        self._origin = float(values.mean())

        parts = [part.unique(return_counts=True) for part in self._split(self._values)]
        sample = _Sample(*(distinct for distinct, _ in parts))
        weights = torch.cat([counts for _, counts in parts]).to(values)[None]
        self._stencil = values.new_tensor(_STENCILS[len(family.moment_names)])
        self.fitted = (values.sum() / (~censored).sum())[None]
        found = self._closed_form or self._climb(sample, weights)
        self.log_likelihood = float(self._logs(self.fitted[None], sample) @ weights[0])
        # With every event at the largest value, or in the two top cells, a narrower distribution is
        # always more likely.
        at_top = sample.events[0] >= values.max() - 1.5 * step
        if not found or (at_top and len(self.fitted) == 2 and not family.discrete):
            kind = f"values, rounded to {step:g}" if step else "uncensored values"
            raise InputError(
                f"{label} has no best {family.name} fit: its likelihood has no peak at these "
                f"{int((~censored).sum()):,} {kind}. Use 'exponential' or 'empirical'."
            )

    def _climb(self, sample: _Sample, weights: Tensor) -> bool:
        """Maximise the likelihood, set `fitted`, and say whether a smooth peak was found."""
        for _ in range(_MOST_MOVES):
            point = self._maximise(sample, weights, 1e-6)
            self.fitted = self._settled(point)[0]
            self._origin = float(self.fitted[0])
            self._unit = float(self.fitted[1]) if len(self.fitted) == 2 else self._unit
            if point.abs().max() < 1:
                return bool(
                    self._logs(self._moments(_STEP * self._stencil), sample).isfinite().all()
                )
        return False

    def terms(self) -> Tensor:
        """Each observation's statistics, `m × s`, whose sums `moments` takes. Call this first."""
        events = (~self._censored).to(self._values)[:, None]
        if self._closed_form:
            return torch.cat([self._values[:, None], events], dim=1)
        functions = (self._log_event, self.family.log_survival)
        (first, of_events), (second, of_censored) = map(
            self._nodes_for, self._split(self._values), functions
        )
        terms = events.new_zeros(len(events), len(first) + len(second))
        terms[~self._censored, : len(first)] = of_events
        terms[self._censored & self._informative, len(first) :] = of_censored
        self._nodes = _Sample(first, second)
        self._typical_event = terms[~self._censored].mean(0)
        return terms

    def moments(self, sums: Tensor) -> Tensor:
        """The fitted moments, `n × p`, from the sums of `terms` over each of `n` resamples.

        A resample without an uncensored value would have an infinite mean, so it is given an
        average uncensored observation with weight ½.
        """
        if self._closed_form:
            return sums[:, :1] / sums[:, 1:].clamp_min(_NO_EVENT)
        n_events = sums[:, : len(self._nodes.events)].sum(1, keepdim=True)
        weights = torch.where(n_events < _NO_EVENT, sums + _NO_EVENT * self._typical_event, sums)
        blocks = weights.split(block_sizes(len(weights), 6 * weights.shape[1]))
        return self._settled(torch.cat([self._maximise(self._nodes, w, _STEP) for w in blocks]))

    def _split(self, values: Tensor) -> _Sample:
        return _Sample(values[~self._censored], values[self._censored & self._informative])

    def _moments(self, points: Tensor) -> Tensor:
        """Convert the optimiser's points to moments. 0 is the best fit so far; 1 is a long step."""
        first, stretch = points[:, :1], points[:, 1:].exp()
        if not self._positive:
            return torch.cat([self._origin + self._unit * first, self._unit * stretch], dim=1)
        growth = (first * min(self._unit / (self._origin or 1), 1)).exp()
        return torch.cat([(self._origin or 1) * growth, self._unit * growth * stretch], dim=1)

    def _settled(self, points: Tensor) -> Tensor:
        """The moments at the optimiser's `points`, after any clipping by the family."""
        moments = self._moments(points)
        if moments.shape[1] == 1:
            return moments
        return torch.stack(self.family.mean_and_std(moments), dim=1)

    def _logs(self, moments: Tensor, sample: _Sample) -> Tensor:
        """The log likelihood of each value of `sample` under each row of moments."""
        events, censored = (part.expand(len(moments), -1) for part in sample)
        logs = self._log_event(moments, events), self.family.log_survival(moments, censored)
        return torch.cat(logs, dim=1)

    def _maximise(self, sample: _Sample, weights: Tensor, tolerance: float) -> Tensor:
        def heights(points: Tensor, rows: Tensor) -> Tensor:
            logs = self._logs(self._moments(points.flatten(0, 1)), sample)
            logs = logs.view(*points.shape[:2], -1).nan_to_num(-1e100, -1e100, -1e100)
            return torch.einsum("bks,bs->bk", logs, weights[rows])

        return maximise(heights, self._stencil[:1].repeat(len(weights), 1), tolerance)

    def _nodes_for(
        self, values: Tensor, function: Callable[[Tensor, Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The fewest nodes that interpolate `function` near the fit, and each value's weights."""
        distinct, index = values.unique(return_inverse=True)
        radius = 3 / math.sqrt(int((~self._censored).sum()))
        nearby = self._moments(min(radius, 1) * self._stencil)
        checked = torch.cat([distinct[:: len(distinct) // 500 + 1], distinct[-1:]])
        sizes = [] if self.family.discrete else [n for n in _NODES if n < len(distinct)]
        logged = self._positive and bool((distinct > 0).all())
        for n in sizes:
            nodes, weights = _chebyshev(checked, n, logged)
            exact, at_nodes = (
                function(nearby, x.expand(len(nearby), -1)) for x in (checked, nodes)
            )
            error = (at_nodes @ weights.T - exact).abs()
            if (error < _INTERPOLATION_ERROR * min(radius, 1)).all():
                return _chebyshev(values, n, logged)
        if len(distinct) <= _UNSMOOTH_NODES:
            return distinct, torch.eye(len(distinct), dtype=values.dtype, device="cpu")[index]
        return _linear(values, distinct)


def _require_likelihood(family: Family, values: Tensor, label: str, step: float) -> None:
    kind = "rounded" if step else "censored"
    if step and family.discrete:
        raise InputError(
            f"{label} has rounded_to, but the {family.name} family draws whole numbers. Leave "
            "rounded_to out for counts, or name a continuous family such as 'gamma'."
        )
    lacks = type(family).log_density is Family.log_density or type(family).cdf is Family.cdf
    if lacks or isinstance(family, Categorical) or family.moment_names not in _MOMENTS:
        raise InputError(
            f"{label} is {kind}, which the {family.name} family cannot take: that needs a mean, "
            "perhaps a std, and a log_density and a cdf of its own. Try 'weibull' or 'empirical'."
        )
    if not values.any():
        raise InputError(f"{label} has only zeros, which give a {kind} fit no scale.")


def _chebyshev(values: Tensor, n: int, logged: bool) -> tuple[Tensor, Tensor]:
    """`n` Chebyshev nodes over the values or their logs, and `m × n` interpolation weights."""
    axis = values.log() if logged else values
    centre, radius = (axis.max() + axis.min()) / 2, (axis.max() - axis.min()) / 2
    places, weights = chebyshev((axis - centre) / radius, n)
    nodes = centre + radius * places
    return nodes.exp() if logged else nodes, weights


def _linear(values: Tensor, distinct: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes for linear interpolation, closest at both ends, and each value's weights on them."""
    angles = torch.linspace(0, math.pi, _UNSMOOTH_NODES, dtype=values.dtype, device=values.device)
    nodes = distinct[((1 - angles.cos()) / 2 * (len(distinct) - 1)).round().long().unique()]
    below = torch.bucketize(values, nodes[1:-1])[:, None]
    along = (values[:, None] - nodes[below]) / nodes.diff()[below]
    weights = values.new_zeros(len(values), len(nodes))
    return nodes, weights.scatter_(1, below, 1 - along).scatter_(1, below + 1, along)


def maximise(
    heights: Callable[[Tensor, Tensor], Tensor], start: Tensor, tolerance: float
) -> Tensor:
    """Maximise `n` functions by a damped Newton's method from `n × p` starts, with p ≤ 2.

    `heights(points, rows)` evaluates the functions numbered `rows` at `rows × k × p` points.
    """
    p = start.shape[1]
    stencil = _STEP * start.new_tensor(_STENCILS[p])
    points, steps = start.clone(), torch.zeros_like(start)
    best = torch.full_like(start[:, 0], -torch.inf)
    rows = torch.arange(len(start), device=start.device)
    for _ in range(_MOST_STEPS):
        trial = (points[rows] + steps[rows]).clamp(_LEAST, _MOST)
        found = heights(trial[:, None] + stencil, rows)
        better = found[:, 0] > best[rows]
        points[rows[better]], best[rows[better]] = trial[better], found[better, 0]
        steps[rows] = torch.where(better[:, None], _newton_steps(found, p), steps[rows] / 4)
        if not len(rows := rows[steps[rows].abs().amax(1) > tolerance]):
            break
    return torch.where(steps.abs().amax(1, keepdim=True) <= tolerance, points + steps, points)


def _newton_steps(heights: Tensor, p: int) -> Tensor:
    """Newton steps uphill, at most 1 along each axis, from function values at `_STENCILS[p]`."""
    centre, ahead, behind, corner = heights.tensor_split([1, 1 + p, 1 + 2 * p], dim=1)
    slope = (ahead - behind) / (2 * _STEP)
    curvature = (2 * centre - ahead - behind).diag_embed()
    if p == 2:
        curvature[:, 0, 1] = curvature[:, 1, 0] = ahead.sum(1) - centre[:, 0] - corner[:, 0]
    sizes, axes = torch.linalg.eigh(curvature / _STEP**2)
    along = (slope[:, None] @ axes) / sizes.abs().clamp_min(1e-6)[:, None]
    steps: Tensor = (along.clamp(-1, 1) @ axes.mT)[:, 0]
    return steps
