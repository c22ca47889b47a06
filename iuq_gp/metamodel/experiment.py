"""The plain data of an analysis: resamples, design points and replications."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..designs import Ellipsoid
from ..inputs.collection import InputSet
from ..inputs.fitted import FittedInput
from ..inputs.shape import Steps
from ..kriging.features import Features
from ..kriging.noise import PointStatistics
from ..kriging.training import distinct_points
from ..measures.measure import Groups, Measure, Range
from ..measures.tallies import Tallies
from ..results.boundary import Boundary, Evidence, overload_from
from ..running.replications import Replications
from ..seeds import Seeds
from .cloud import ROUGH_RESAMPLES, Cloud, no_shares
from .pilot import smoothed

_ANY = Range()


class Batch(NamedTuple):
    """Replications to run: each one's parameters, `n × D`, design point, and that point's stage."""

    parameters: Tensor
    point: Tensor
    stage: Tensor

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        """The rows of several worlds' batches."""
        return cls(*map(torch.cat, zip(*batches, strict=True)))


@dataclass(frozen=True)
class Design:
    """Where replications were run.

    Attributes
    ----------
    points : Tensor, k × d
    parameters : Tensor, k × D
        What was simulated at each. A version 1 file has the moments in their place.
    stage : Tensor, k
        0 for the fitted moments, 1 for the ellipsoid's hypercube, then each later round.
    ellipsoid : Ellipsoid
        In the coordinates of `scale.warp`.
    shares : Tensor, k × knots
        Each point's shares above the knots.
    """

    points: Tensor
    parameters: Tensor
    stage: Tensor
    ellipsoid: Ellipsoid
    scale: Features
    shares: Tensor = field(default_factory=no_shares)

    def batch(self, *additions: tuple[Tensor, int, Tensor]) -> Batch:
        """Replications at new points: their parameters, their stage, and how many at each."""
        parameters = torch.cat([points for points, _, _ in additions])
        stages = torch.cat([torch.full_like(counts, stage) for _, stage, counts in additions])
        index = torch.repeat_interleave(torch.cat([counts for _, _, counts in additions]))
        return Batch(parameters[index], len(self.points) + index, stages[index])


@dataclass(frozen=True)
class Experiment:
    """All that is needed to analyse any output, with neither simulator nor data at hand.

    Attributes
    ----------
    fitted : Tensor, 1 × d
    nested : Cloud, optional
        For a calibrated interval: the resamples of each resample, one part for each.
    fixed_by_moments : bool
        False with an empirical input, whose response is more than a function of its moments.
    point : Tensor, n
        The index of each replication's design point.
    stated : dict of Tensor
        By output, the simulator's `when_unstable` at each unstable row of `fitted`, `cloud` and
        `nested`, in that order.
    systems_compared : tuple of str, optional
    steps : dict of Steps
        By input. `controls` ends with a column for each of their knots.
    rival : Experiment, optional
        A second *world*, in which the `doubted` inputs are drawn from their data and not from
        their chosen families.
    identity : dict
        The fields of the run's `Identity`; empty in a file of format 1.
    range : Range
        That of its one output, once it is `measured`.
    """

    inputs: dict[str, FittedInput]
    fitted: Tensor
    cloud: Cloud
    nested: Cloud | None
    fixed_by_moments: bool
    interval: str
    confidence_level: float
    seed: int
    design: Design
    point: Tensor
    outputs: dict[str, Tensor]
    controls: Tensor
    stated: dict[str, Tensor] = field(default_factory=dict)
    systems_compared: tuple[str, str] | None = None
    steps: dict[str, Steps] = field(default_factory=dict)
    fitted_shares: Tensor = field(default_factory=no_shares)
    rival: "Experiment | None" = None
    doubted: tuple[str, ...] = ()
    tallies: dict[str, Tallies] = field(default_factory=dict)
    identity: dict[str, dict[str, str]] = field(default_factory=dict)
    range: Range = _ANY

    @property
    def worlds(self) -> list["Experiment"]:
        """This experiment, and its rival if it has one."""
        return [self] if self.rival is None else [self, self.rival]

    @property
    def n_replications(self) -> int:
        """Those of all its worlds."""
        return sum(len(world.point) for world in self.worlds)

    @property
    def last_stage(self) -> int:
        """That of the latest round in any world."""
        return max(int(world.design.stage.max()) for world in self.worlds)

    @property
    def n_knots(self) -> int:
        return sum(steps.knots.numel() for steps in self.steps.values())

    @property
    def columns(self) -> dict[str, Tensor | Tallies]:
        """Outputs of both kinds."""
        return {**self.outputs, **self.tallies}

    @property
    def own_controls(self) -> Tensor:
        """The controls that are no counts above knots."""
        return self.controls[:, : self.controls.shape[1] - self.n_knots]

    @property
    def moment_columns(self) -> list[slice]:
        """Where each input stands among the moments."""
        slices, start = [], 0
        for fit in self.inputs.values():
            slices.append(slice(start, start := start + len(fit.moments)))
        return slices

    def extended(self, asked: Batch, ran: Replications, inputs: InputSet) -> Self:
        """The experiment with more replications, which count at the points where they really ran.

        That is not where they were asked for when a checkpoint is from another design.
        """
        if self.rival is None:
            return self._extended(asked, ran, inputs)
        rivals = inputs.draws_from_data(ran.parameters)
        main, rival = (
            world._extended(Batch(*(column[rows] for column in asked)), ran[rows], inputs)
            for world, rows in zip(self.worlds, (~rivals, rivals), strict=True)
        )
        return replace(main, rival=rival)  # type: ignore[return-value]

    def _extended(self, asked: Batch, ran: Replications, inputs: InputSet) -> Self:
        if not len(ran):
            return self
        design, point, stage = self.design, asked.point.clone(), asked.stage
        if (moved := (ran.parameters != asked.parameters).any(1)).any():
            point[moved] = point.max() + len(design.points) + 1
            point[moved] += distinct_points(ran.parameters[moved])[1]
            at_fit = (inputs.moments(ran.parameters) == self.fitted).all(1)
            stage = torch.where(moved, stage.clamp_min(1) * ~at_fit, stage)
        known = torch.arange(len(design.points), device=point.device)
        labels, point = torch.cat([known, point]).unique(return_inverse=True)
        rows = torch.arange(len(point), device=point.device)
        first = labels.scatter_reduce(0, point, rows, "amin", include_self=False)
        parameters = torch.cat([design.parameters, ran.parameters])[first]
        stage = torch.cat([design.stage, stage])[first]

        if len(self.point):
            width = max(self.controls.shape[1], ran.controls.shape[1])  # under another recipe
            old, new = (pad(c, (width - c.shape[1], 0)) for c in (self.controls, ran.controls))
            before = Replications(
                design.parameters[self.point], self.outputs, old, tallies=self.tallies
            )
            ran = Replications.join([before, replace(ran, controls=new)])
        points = inputs.moments(parameters)
        named_only = (
            self.fixed_by_moments and not inputs.uncertain_families
        )  # then nothing reads the shares
        shares = parameters[:, :0].float() if named_only else inputs.survival(parameters)
        return replace(
            self,
            design=replace(
                design, points=points, parameters=parameters, stage=stage, shares=shares
            ),
            point=torch.cat([self.point, point[len(known) :]]),
            outputs=ran.outputs,
            tallies=ran.tallies,
            controls=ran.controls,
        )

    def rows(self, kept: Tensor) -> Self:
        """One world with only these replications and their points, and no outputs."""
        points, point = self.point[kept].unique(return_inverse=True)
        columns = ("points", "parameters", "stage", "shares") if len(self.point) else ()
        design = replace(self.design, **{k: getattr(self.design, k)[points] for k in columns})
        controls = self.controls[kept]
        return replace(self, design=design, point=point, controls=controls, outputs={}, tallies={})

    @property
    def unstable(self) -> Tensor:
        """Which rows of `fitted`, `cloud` and `nested` are, in that order."""
        clouds = [self.cloud] if self.nested is None else [self.cloud, self.nested]
        return torch.cat([~(self.design.stage == 0).any()[None], *(c.unstable for c in clouds)])

    def pooled(self, others: Sequence["Experiment"]) -> Self:
        """The experiment with the design points and replications of others before its own."""
        worlds: list[Experiment] = [*others, self]
        starts = itertools.accumulate((len(each.design.points) for each in others), initial=0)
        design = replace(
            self.design,
            points=torch.cat([each.design.points for each in worlds]),
            stage=torch.cat([each.design.stage for each in worlds]),
        )
        return replace(
            self,
            design=design,
            point=torch.cat([e.point + start for e, start in zip(worlds, starts, strict=True)]),
            outputs={
                key: torch.cat([each.outputs[key] for each in worlds]) for key in self.outputs
            },
            controls=torch.cat([each.controls for each in worlds]),
        )

    def statistics(self, values: Tensor) -> PointStatistics:
        """One value for each replication, summarised by design point."""
        return PointStatistics.of(values, self.point, len(self.design.points))

    def boundary(self) -> Boundary | None:
        """Where overload begins; None if the resamples do not reach it."""
        cloud = self.cloud.thinned()
        return Boundary.between(cloud.moments, cloud.unstable) if cloud.unstable.any() else None

    def measured(self, measure: Measure) -> Self:
        """The experiment with one output, under the measure's label, whose mean is the measure.

        Its overloaded resamples count as they should for that.
        """
        points = self.design.points
        groups = Groups(self.point, len(points), partial(smoothed, points, self.design.scale))
        values, known = measure.terms(self.columns, groups)
        self = replace(self, outputs={measure.label: values}, tallies={}, range=known)
        clouds = [self.cloud] if self.nested is None else [self.cloud, self.nested]
        if not (unstable := self.unstable).any():
            return self
        stated = measure.when_unstable(self.stated)
        overload = overload_from(
            torch.cat([self.fitted, *(cloud.moments for cloud in clouds)]),
            unstable,
            stated,
            Evidence(points, self.statistics(values).means, values, measure.is_share()),
            boundary=self.boundary() if stated is None else None,
            is_difference=self.systems_compared is not None,
        )
        n = len(self.cloud.moments)
        nested = self.nested and replace(self.nested, counted=overload[n:])
        return replace(self, cloud=replace(self.cloud, counted=overload[:n]), nested=nested)

    def saw_one_value(self, output: str) -> bool:
        """Whether the resamples differ but no replications do, as when a rare event is missed."""
        values, moments = self.outputs[output], self.cloud.moments[:ROUGH_RESAMPLES]
        return bool((values == values[0]).all() and (moments != moments[0]).any())

    def generator(self, *labels: str | int) -> torch.Generator:
        """A CPU generator for one random step of the analysis."""
        return Seeds(self.seed).generator("metamodel", *labels)


def normals(generator: torch.Generator, like: Tensor, *shape: int) -> Tensor:
    """Standard normals from a CPU generator, in the dtype and on the device of `like`."""
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(like)
