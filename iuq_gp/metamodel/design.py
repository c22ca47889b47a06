"""The experiment design: an ellipsoid that holds the resamples, and a Latin hypercube inside it.

This is §4.2 of Barton, Nelson and Xie (2013). "Fit Ellipse" is `enclosing_ellipsoid` in
`designs/ellipsoid.py`, and the hypercube is `ellipsoid_design` in `designs/space_filling.py`, both
at the root of a checkout. This module applies them to the moments that can be simulated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..designs import Ellipsoid, ellipsoid_design, enclosing_ellipsoid
from ..errors import InputError
from ..inputs.schemes import NONPARAMETRIC_MOMENTS
from ..kriging.features import Features
from ..running.question import Question
from .resample import WORKING_RESAMPLES, Resamples

LEAST_STABLE_SHARE = 0.01
"""With a smaller share of stable resamples, there is too little to fit a metamodel to."""

AT_FIT, SPACE_FILLING = 0, 1
"""A design point's *stage*: the fitted moments, or the first design. Later rounds are 2, 3, …."""

IsUnstable = Callable[[Tensor], Tensor]
"""A function that marks the rows of `n × D` parameters at which a system is overloaded."""


class Region(NamedTuple):
    """The ellipsoid that holds 99% of the stable resamples, in the coordinates of `scale.warp`."""

    ellipsoid: Ellipsoid
    scale: Features


@dataclass(frozen=True)
class DesignSpace:
    """Where replications may be run: anywhere in the region, or at any stable resample.

    Attributes
    ----------
    resamples : list of Resamples
        One group for each stratum.
    working_moments : Tensor, n × d
        The moments of the resamples that shaped the region, stable or not.
    """

    question: Question
    is_unstable: IsUnstable
    resamples: list[Resamples]
    working_moments: Tensor
    region: Region

    def centre(self, stratum: int) -> Tensor:
        """A stratum's fitted parameters, `1 × D`; no rows if the system is overloaded there."""
        return self._stable(self.resamples[stratum].centre)

    def latin_hypercube(self, n: int) -> Tensor:
        """The parameters of up to `n` design points that fill the ellipsoid's feasible part."""
        inputs, first = self.question.inputs, self.resamples[0]
        ellipsoid, scale = self.region
        low, high = self.working_moments.aminmax(dim=0)
        # An empirical input cannot be set to arbitrary moments, so it takes the nearest resample.
        bootstrap = first.parameters[: min(WORKING_RESAMPLES, next(iter(first.schemes.values())))]

        def moments_at(points: Tensor) -> Tensor:
            return torch.where(low == high, low, scale.unwarp(points))

        def feasible(points: Tensor) -> Tensor:
            moments = moments_at(points)
            # Beyond the most extreme resample lie distributions too wild to be worth simulating.
            inside = ((low <= moments) & (moments <= high)).all(1) & inputs.feasible(moments)
            safe = torch.where(inside[:, None], moments, inputs.moments(first.centre))
            return inside & ~self.is_unstable(inputs.nearest_parameters(safe, bootstrap[:1000]))

        if feasible(ellipsoid.centre[None]).all():
            generator = self.question.seeds.generator("hypercube")
            points = ellipsoid_design(ellipsoid, n, feasible=feasible, generator=generator)
            moments = moments_at(points)
        else:  # Data with two values put the resamples on a curve, whose centre can lie off it.
            moments = inputs.moments(self._stable(bootstrap))[:n]
        return self._stable(inputs.nearest_parameters(moments, bootstrap))

    def with_strata_joined(self) -> Self:
        """The space with one stratum, in which all resamples are run from the fitted families."""
        first, second = self.resamples
        parameters = self.question.inputs.from_families(second.parameters)
        joined = first._replace(
            parameters=torch.cat([first.parameters, parameters]),
            schemes=first.schemes | {NONPARAMETRIC_MOMENTS: len(parameters)},
        )
        return replace(self, resamples=[joined])

    def _stable(self, parameters: Tensor) -> Tensor:
        return parameters[~self.is_unstable(parameters)]


def fit_ellipsoid(
    question: Question, resamples: list[Resamples], is_unstable: IsUnstable, *, log_scale: bool
) -> DesignSpace:
    """The design space of the paper's "Fit Ellipse": the ellipsoid around the stable resamples.

    With `log_scale`, the ellipsoid is over the logs of the moments that are positive.
    """
    inputs, first = question.inputs, resamples[0]
    by_scheme = first.parameters.split(list(first.schemes.values()))
    working = torch.cat([rows[:WORKING_RESAMPLES] for rows in by_scheme])
    moments = inputs.moments(working)
    scale = Features.standardising(moments, log=log_scale)
    stable_share = 1 - float(is_unstable(working).double().mean())
    if stable_share < LEAST_STABLE_SHARE:
        raise InputError(
            f"The system is unstable at {1 - stable_share:.1%} of the resamples, so it is almost "
            "surely overloaded, and too few are left to fit a metamodel to. Check the inputs' "
            "units, add capacity, study a run of finite length, or use direct_bootstrap."
        )
    generator = question.seeds.generator("ellipsoid")

    def fresh_stable_resamples(n: int) -> Tensor:
        found = moments[:0]
        while len(found) < n:
            fresh = inputs.resample(round(n / stable_share), generator).to(question.device)
            found = torch.cat([found, inputs.moments(fresh[~is_unstable(fresh)])])
        return scale.warp(found[:n])

    region = Region(enclosing_ellipsoid(fresh_stable_resamples), scale)
    return DesignSpace(question, is_unstable, resamples, moments, region)


@dataclass(frozen=True)
class Batch:
    """Replications to run, one a row.

    Attributes
    ----------
    parameters : Tensor, n × D
    point : Tensor, n
        The number of each row's design point within its stratum.
    stage : Tensor, n
        That point's stage.
    members : Tensor, n × scenarios, optional
        In a comparison, which scenarios run on each row's draws.
    """

    parameters: Tensor
    point: Tensor
    stage: Tensor
    members: Tensor | None = None

    @classmethod
    def at_new_points(cls, n_existing: int, *groups: tuple[Tensor, int, Tensor]) -> Self:
        """Replications at design points that are numbered after `n_existing` others.

        Each group has `k × D` parameters, their stage, and `k` numbers of replications.
        """
        parameters = torch.cat([points for points, _, _ in groups])
        stages = torch.cat([torch.full_like(counts, stage) for _, stage, counts in groups])
        index = torch.repeat_interleave(torch.cat([counts for _, _, counts in groups]))
        return cls(parameters[index], n_existing + index, stages[index])

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        """The rows of all the batches, in order."""
        members = [batch.members for batch in batches if batch.members is not None]
        return cls(
            torch.cat([batch.parameters for batch in batches]),
            torch.cat([batch.point for batch in batches]),
            torch.cat([batch.stage for batch in batches]),
            torch.cat(members) if members else None,
        )

    def __getitem__(self, rows: Tensor | slice) -> Self:
        members = None if self.members is None else self.members[rows]
        return type(self)(self.parameters[rows], self.point[rows], self.stage[rows], members)

    @property
    def n_replications(self) -> int:
        """The batch's cost: one for each row, or one for each scenario on each row."""
        return len(self.point) if self.members is None else int(self.members.sum())


def share_evenly(n: int, points: Tensor) -> Tensor:
    """The number of replications at each of the `points`, when `n` are shared out evenly."""
    turns = torch.arange(n if len(points) else 0, device=points.device)
    return (turns * len(points) // max(n, 1)).bincount(minlength=len(points))
