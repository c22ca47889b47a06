"""Every scenario's measure at every resample, from the surfaces of levels and of differences."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..measures.measure import Measure, Range
from ..metamodel.experiment import Experiment, normals
from ..metamodel.response import Response, View
from ..metamodel.uncertainty import distrust, joint_errors
from .links import Link

_DRAWS = 32


class Trace(NamedTuple):
    """One surface at the fitted inputs and then at the resamples.

    Attributes
    ----------
    means, variances : Tensor, 1 + n
        Under overload, the mean that is known or NaN, and an infinite variance.
    errors : Tensor, (draws + 1) × m
        At the sampled resamples: joint draws of its error, and last the variation that it misses.
    """

    means: Tensor
    variances: Tensor
    errors: Tensor

    @classmethod
    def of(cls, view: View, rows: Tensor, label: str, *, everywhere: bool) -> Self:
        """The trace of a view, with errors at these resamples.

        Unless they are wanted `everywhere`, the variances are taken from those errors.
        """
        placed, surface, overload = view.placed, view.fit.model, view.given.cloud.overload
        moments = torch.cat([placed.fitted, placed.cloud.moments])
        latent, doubt = surface.latent_mean(moments), distrust(surface) * (not surface.is_constant)
        means, at, generator = surface.output(latent), latent[1 + rows], placed.generator(label)
        shifts = joint_errors(surface, moments[1 + rows], at, generator)[:_DRAWS] * doubt
        missed = surface.nugget.sqrt() * normals(generator, at, 1, len(at))
        errors = (surface.output(at + torch.cat([shifts, missed])) - means[1 + rows]).float()

        if everywhere:
            variances = surface.latent_variance(moments) * doubt**2
        else:
            sampled = shifts.square().mean(0)
            variances = sampled.median().expand_as(means).index_put((1 + rows,), sampled)
        variances = (variances + surface.nugget) * surface.slope(latent) ** 2

        unstable, (low, high) = view.given.unstable[: len(means)], overload.bounds.unbind(1)
        at_fit = means.new_tensor([math.nan if overload.at_fit is None else overload.at_fit])
        overloaded = torch.cat([at_fit, low.masked_fill(low != high, math.nan)])
        return cls(
            torch.where(unstable, overloaded, means),
            variances.clamp_min(0).masked_fill(unstable, math.inf),
            errors.nan_to_num(0).masked_fill(unstable[1 + rows], 0),
        )

    @classmethod
    def overloaded(cls, world: Experiment, value: float, rows: Tensor) -> Self:
        """The trace of a scenario that is never simulated."""
        like = world.fitted.new_zeros(1 + len(world.cloud.moments))
        return cls(like + value, like + math.inf, like.new_zeros(_DRAWS + 1, len(rows)).float())


@dataclass(frozen=True)
class Panel:
    """All scenarios in one world.

    Attributes
    ----------
    means : Tensor, scenarios × (1 + n)
        At the fitted inputs, and then at each resample. NaN where overload leaves one unknown.
    parts : tuple of int
        The numbers of resamples of each kind.
    rows : Tensor, m
        A sample of each kind, in order.
    draws : Tensor, scenarios × draws × m
        What the true values there could be, given the simulation so far.
    sampled_parts : list of int
    """

    means: Tensor
    parts: tuple[int, ...]
    rows: Tensor
    draws: Tensor
    sampled_parts: list[int]
    _missed: Tensor

    @property
    def distribution(self) -> Tensor:
        """The means at the ordinary bootstrap's resamples."""
        return self.means[:, 1 : 1 + self.parts[0]]

    @property
    def sampled(self) -> Tensor:
        """The means at `rows`."""
        return self.means[:, 1 + self.rows]

    def mixed(self) -> tuple[Tensor, ...]:
        """For each kind of resample, values that hold the doubt from data and from simulation."""
        column = torch.arange(len(self.rows), device=self.rows.device)
        values = self.draws[:, column % self.draws.shape[1], column] + self._missed
        return torch.split(values, self.sampled_parts, dim=1)


def stated_value(world: Experiment, measure: Measure) -> float:
    """A scenario's typical value under overload, if it states one."""
    stated = measure.when_unstable(world.stated)
    return math.nan if stated is None else float(stated.median())


def panel_of(
    world: Experiment,
    rows: Tensor,
    levels: Sequence[Trace],
    differences: Mapping[Link, Trace],
    ranges: Sequence[Range],
    ranks: bool,
) -> Panel:
    """The least-squares compromise, at each resample, between the levels and their differences.

    Shared draws make a difference far sharper than its two levels, so it mostly prevails, and the
    levels only settle where all the scenarios lie together. The links form a tree, so one pass
    towards the root and one back solve it exactly.

    The levels' errors are alike, so averaging them gains less than it seems to. That cancels for a
    goal that `ranks` the scenarios; for any other, each keeps the errors of its own level.
    """
    means, variances, errors = (list(column) for column in zip(*levels, strict=True))
    linked = {
        (s, p): (gap.variances + variances[s] + variances[p]).isfinite()
        for (s, p), gap in differences.items()
    }

    def move(to: int, source: int, sign: int, gap: Trace, gain: Tensor) -> None:
        """Take one scenario some of the way to another plus or minus their difference."""
        aim = means[source] + sign * gap.means
        means[to] = torch.where(gain > 0, means[to].lerp(aim, gain), means[to])
        errors[to] = errors[to].lerp(errors[source] + sign * gap.errors, gain[1 + rows].float())

    for (s, p), gap in reversed(list(differences.items())):
        gain = (variances[p] / (variances[p] + variances[s] + gap.variances)).nan_to_num(0)
        move(p, s, -1, gap, gain := gain * linked[s, p])
        variances[p] = torch.where(gain > 0, variances[p] * (1 - gain), variances[p])
    for (s, p), gap in differences.items():
        gain = (variances[s] / (variances[s] + gap.variances)).nan_to_num(1)
        move(s, p, 1, gap, gain * linked[s, p])

    table, draws, missed = [], [], []
    for mean, error, known, level in zip(means, errors, ranges, levels, strict=True):
        stable, error = level.variances.isfinite(), error if ranks else level.errors
        mean = torch.where(stable, mean.clamp(known.low, known.high), mean)
        table.append(known.applied(mean))
        draws.append(known.applied(mean[1 + rows] + error[:-1]))
        missed.append(
            (known.applied(mean[1 + rows] + error[-1]) - table[-1][1 + rows]).nan_to_num(0)
        )
    starts = torch.tensor(world.cloud.parts, device=rows.device).cumsum(0)
    sampled = torch.searchsorted(starts, rows, right=True).bincount().tolist()
    parts = world.cloud.parts
    return Panel(torch.stack(table), parts, rows, torch.stack(draws), sampled, torch.stack(missed))


def corrected(level: Response, means: Sequence[Tensor]) -> Response:
    """A response whose views give these means, `1 + n` in each world, wherever it is stable."""
    views = []
    for view, mean in zip(level.views, means, strict=False):
        correction = (mean - view.means()).masked_fill(view.given.unstable[: len(mean)], 0)
        views.append(view._replace(correction=correction.nan_to_num(0, 0, 0)))
    return level._replace(views=views)
