"""The plain data of an analysis: its resamples, design points and replications."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from ..errors import InputError
from ..inputs.collection import InputSet
from ..inputs.fitted import FittedInput
from ..inputs.schemes import BOOTSTRAP
from ..inputs.shape import Steps
from ..kriging.noise import PointStatistics
from ..kriging.training import distinct_points
from ..measures.measure import Measure, totals_of
from ..measures.tallies import Tallies
from ..results.boundary import Boundary, Evidence, overload_from
from ..running.probe import Probe
from ..running.replications import Replications
from ..seeds import Seeds
from .design import AT_FIT, SPACE_FILLING, Batch, DesignSpace, IsUnstable, Region
from .resample import BootstrapMoments, Resamples, no_survival

StatedMeans = Callable[[Tensor], dict[str, Tensor]]
"""A function from `n × D` unstable parameters to a simulator's `when_unstable`, by output."""


@dataclass(frozen=True)
class Design:
    """The `k` design points at which replications have run.

    Attributes
    ----------
    points : Tensor, k × d
        Their moments.
    parameters : Tensor, k × D
        What was simulated at each. A file of format 1 has the moments in their place.
    stage : Tensor, k
        `AT_FIT`, `SPACE_FILLING`, or the number of a later round.
    survival : Tensor, k × knots
        P(draw > t) at each of the inputs' fixed thresholds t, the knots; see `learned_moment`.
    """

    points: Tensor
    parameters: Tensor
    stage: Tensor
    survival: Tensor = field(default_factory=no_survival)

    def __getitem__(self, rows: Tensor) -> Self:
        survival = self.survival[rows] if len(self.points) else self.survival
        return type(self)(self.points[rows], self.parameters[rows], self.stage[rows], survival)


@dataclass(frozen=True)
class Stratum:
    """The resamples and replications that share a sampling model, and so a share of the budget.

    An experiment's first stratum draws from the inputs as they were fitted. A second draws from the
    data themselves in place of each chosen family. The same moments give another output there, so
    it needs replications and a surface of its own.

    Attributes
    ----------
    fitted, fitted_survival : Tensor, 1 × d and 1 × knots
        The moments and the survival probabilities of all of the data.
    resamples : BootstrapMoments
    nested : BootstrapMoments, optional
        For a calibrated interval: `n_inner` resamples of each outer resample in turn.
    fixed_by_moments : bool
        False with an empirical input, whose output depends on more than its moments.
    point : Tensor, n
        The index of each replication's design point.
    outputs, tallies : dict
        Each replication's outputs, by name.
    controls : Tensor, n × c
        Each replication's control variates. The last count its draws above each threshold (knot).
    stated : dict of Tensor
        By output, the simulator's `when_unstable` at each row that `unstable` marks.
    """

    fitted: Tensor
    resamples: BootstrapMoments
    nested: BootstrapMoments | None
    fixed_by_moments: bool
    design: Design
    point: Tensor
    outputs: dict[str, Tensor]
    controls: Tensor
    tallies: dict[str, Tallies] = field(default_factory=dict)
    stated: dict[str, Tensor] = field(default_factory=dict)
    fitted_survival: Tensor = field(default_factory=no_survival)
    n_inner: int = 0

    @classmethod
    def empty(cls, drawn: Resamples, inputs: InputSet) -> Self:
        """A stratum with no replications yet, of a system that is never overloaded."""

        def moments_of(parameters: Tensor) -> tuple[Tensor, Tensor]:
            stable = parameters.new_zeros(len(parameters), dtype=torch.bool)
            return inputs.moments(parameters), stable

        resamples = BootstrapMoments(*moments_of(drawn.parameters), drawn.schemes)
        fixed = inputs.fixed_by_moments and not any(s.draws_from_data for s in drawn.schemes)
        if not fixed:
            resamples = replace(resamples, survival=inputs.survival(drawn.parameters))
        nested = None
        if drawn.nested is not None:
            rows = drawn.nested.flatten(0, 1)
            nested = BootstrapMoments(*moments_of(rows), {BOOTSTRAP: len(rows)})
        no_points = resamples.moments[:0]
        no_indices = no_points.new_zeros(0, dtype=torch.long)
        return cls(
            fitted=inputs.moments(drawn.centre),
            fitted_survival=inputs.survival(drawn.centre),
            resamples=resamples,
            nested=nested,
            n_inner=0 if drawn.nested is None else drawn.nested.shape[1],
            fixed_by_moments=fixed,
            design=Design(no_points, drawn.parameters[:0], no_indices),
            point=no_indices,
            outputs={},
            controls=no_points[:, :0],
        )

    def for_system(self, drawn: Resamples, is_unstable: IsUnstable, stated: StatedMeans) -> Self:
        """A copy that marks which `drawn` resamples overload one system, and its means there."""
        tables = [drawn.centre, drawn.parameters]
        if drawn.nested is not None:
            tables.append(drawn.nested.flatten(0, 1))
        masks = [is_unstable(rows) for rows in tables]
        overloaded = torch.cat([rows[mask] for rows, mask in zip(tables, masks, strict=True)])
        return replace(
            self,
            resamples=replace(self.resamples, unstable=masks[1]),
            nested=self.nested and replace(self.nested, unstable=masks[2]),
            stated=stated(overloaded),
        )

    @property
    def columns(self) -> dict[str, Tensor | Tallies]:
        """The plain outputs and the tallies together."""
        return {**self.outputs, **self.tallies}

    @property
    def ran_at_fit(self) -> Tensor:
        """Whether the fitted inputs were simulated, which they are unless they are overloaded."""
        return (self.design.stage == AT_FIT).any()

    @property
    def unstable(self) -> Tensor:
        """A mask of overload over the rows of `fitted`, `resamples` and `nested`, in that order."""
        return torch.cat([~self.ran_at_fit[None], *(table.unstable for table in self._tables)])

    @property
    def _tables(self) -> list[BootstrapMoments]:
        return [self.resamples] if self.nested is None else [self.resamples, self.nested]

    def statistics(self, values: Tensor) -> PointStatistics:
        """The count, mean and variance at each design point, given one value per replication."""
        return PointStatistics.of(values, self.point, len(self.design.points))

    def boundary(self) -> Boundary | None:
        """Where overload begins among the moments; None if no resample is overloaded."""
        resamples = self.resamples.thinned()
        if not resamples.unstable.any():
            return None
        return Boundary.between(resamples.moments, resamples.unstable)

    def with_overload(self, measure: Measure, terms: Tensor, *, is_difference: bool) -> Self:
        """The stratum with a measure's value at its overloaded resamples.

        That is the value which the simulator states, or else the limit that `terms`, the measure's
        value for each replication, move towards as overload nears.
        """
        unstable = self.unstable
        if not unstable.any():
            return self
        stated = measure.when_unstable(self.stated)
        overload = overload_from(
            torch.cat([self.fitted, *(table.moments for table in self._tables)]),
            unstable,
            stated,
            Evidence(self.design.points, self.statistics(terms).means, terms, measure.is_share()),
            boundary=self.boundary() if stated is None else None,
            is_difference=is_difference,
        )
        n = len(self.resamples.moments)
        return replace(
            self,
            resamples=replace(self.resamples, known_overload=overload[:n]),
            nested=self.nested and replace(self.nested, known_overload=overload[n:]),
        )

    def extended(self, asked: Batch, ran: Replications, inputs: InputSet) -> Self:
        """The stratum with more replications, each counted at the point where it really ran.

        That point differs from the one `asked` for if a checkpoint of another design supplied it.
        """
        if not len(ran):
            return self
        design = self.design
        point, stage = self._points_as_run(asked, ran, inputs)
        known = torch.arange(len(design.points), device=point.device)
        labels, point = torch.cat([known, point]).unique(return_inverse=True)
        rows = torch.arange(len(point), device=point.device)
        first_row = labels.scatter_reduce(0, point, rows, "amin", include_self=False)
        parameters = torch.cat([design.parameters, ran.parameters])[first_row]
        stage = torch.cat([design.stage, stage])[first_row]
        if self.fixed_by_moments and not inputs.uncertain_families:
            survival = parameters[:, :0].float()  # nothing will read them
        else:
            survival = inputs.survival(parameters)

        if len(self.point):
            ran = Replications.join([self.replications(), ran])
        return replace(
            self,
            design=Design(inputs.moments(parameters), parameters, stage, survival),
            point=torch.cat([self.point, point[len(known) :]]),
            outputs=ran.outputs,
            tallies=ran.tallies,
            controls=ran.controls,
        )

    def _points_as_run(
        self, asked: Batch, ran: Replications, inputs: InputSet
    ) -> tuple[Tensor, Tensor]:
        """Each row's design point and stage. A row that ran elsewhere gets a new point."""
        moved = (ran.parameters != asked.parameters).any(1)
        if not moved.any():
            return asked.point, asked.stage
        point = asked.point.clone()
        first_unused = point.max() + len(self.design.points) + 1
        point[moved] = first_unused + distinct_points(ran.parameters[moved])[1]
        at_fit = (inputs.moments(ran.parameters) == self.fitted).all(1)
        stage_if_moved = asked.stage.clamp_min(SPACE_FILLING).masked_fill(at_fit, AT_FIT)
        return point, torch.where(moved, stage_if_moved, asked.stage)

    def replications(self) -> Replications:
        """The replications so far, in the order in which they were added."""
        parameters = self.design.parameters[self.point]
        return Replications(parameters, self.outputs, self.controls, tallies=self.tallies)

    def restricted(self, kept: Tensor) -> Self:
        """The stratum with only the `kept` replications and their points, and with no outputs."""
        points, point = self.point[kept].unique(return_inverse=True)
        design, controls = self.design[points], self.controls[kept]
        return replace(self, design=design, point=point, controls=controls, outputs={}, tallies={})


@dataclass(frozen=True)
class Experiment:
    """All that is needed to analyse any output, with neither the simulator nor the data at hand.

    Attributes
    ----------
    strata : tuple of Stratum
        The first has the ordinary bootstrap. Together they have every scheme of the interval.
    interval : str
        "percentile", "expanded" or "calibrated".
    steps : dict of Steps
        By input, the thresholds (knots) at which survival probabilities and counts are taken.
    uncertain_families : tuple of str
        The inputs that have the nonparametric bootstrap, which a second stratum draws from their
        data unless the model never draws from them.
    systems_compared : tuple of str, optional
        The names of two systems, if the outputs are the first one's minus the second one's.
    identity : dict
        The fields of the run's `Identity`, which `resume=` compares; empty in a file of format 1.
    probe : Probe, optional
        The chunks that `resume=` runs again to check the model. The run adds to it as it goes.
        One scenario of a comparison has none, nor has a file of the first two releases.
    """

    strata: tuple[Stratum, ...]
    region: Region
    inputs: dict[str, FittedInput]
    interval: str
    confidence_level: float
    seed: int
    steps: dict[str, Steps] = field(default_factory=dict)
    uncertain_families: tuple[str, ...] = ()
    systems_compared: tuple[str, str] | None = None
    identity: dict[str, dict[str, str]] = field(default_factory=dict)
    probe: Probe | None = None

    @property
    def main(self) -> Stratum:
        """The first stratum, from which the estimate and the contributions come."""
        return self.strata[0]

    @property
    def n_replications(self) -> int:
        """The number of replications in all strata."""
        return sum(len(stratum.point) for stratum in self.strata)

    @property
    def last_stage(self) -> int:
        """The stage of the latest round, counting the first design as run already."""
        stages = torch.cat([stratum.design.stage for stratum in self.strata])
        return max([SPACE_FILLING, *stages.unique().tolist()])

    @property
    def n_knots(self) -> int:
        """The number of thresholds (knots) at which draws are counted, over all inputs."""
        return sum(steps.knots.numel() for steps in self.steps.values())

    @property
    def moment_columns(self) -> list[slice]:
        """For each input, the slice of its columns in a table of moments."""
        slices, start = [], 0
        for fit in self.inputs.values():
            slices.append(slice(start, start + len(fit.moments)))
            start += len(fit.moments)
        return slices

    def moment_controls(self, stratum: Stratum) -> Tensor:
        """A stratum's control variates, without the counts of draws above thresholds."""
        return stratum.controls[:, : stratum.controls.shape[1] - self.n_knots]

    def extended(self, asked: Batch, ran: Replications, inputs: InputSet) -> Self:
        """The experiment with more replications, each in the stratum that it was simulated in."""
        if len(self.strata) == 1:
            return replace(self, strata=(self.main.extended(asked, ran, inputs),))
        from_data = inputs.draws_from_data(ran.parameters)
        pairs = zip(self.strata, (~from_data, from_data), strict=True)
        strata = (stratum.extended(asked[rows], ran[rows], inputs) for stratum, rows in pairs)
        return replace(self, strata=tuple(strata))

    def require_finite(self, name: str) -> None:
        """Refuse an output that is NaN or infinite in any replication."""
        values = torch.cat(
            [totals_of(each.columns[name]) for each in self.strata if len(each.point)]
        )
        if failed := int((~values.isfinite()).sum()):
            raise InputError(f"The output {name!r} is NaN or infinite in {failed:,} replications.")

    def with_strata_joined(self, space: DesignSpace) -> Self:
        """The experiment with its second stratum, which has no runs yet, merged into the first."""
        (main, second), (drawn,), inputs = self.strata, space.resamples, space.question.inputs
        resamples = BootstrapMoments(
            inputs.moments(drawn.parameters),
            torch.cat([main.resamples.unstable, second.resamples.unstable]),
            drawn.schemes,
            survival=no_survival() if main.fixed_by_moments else inputs.survival(drawn.parameters),
        )
        # The values that the simulator states for the added rows go before the nested resamples'.
        n_nested = int(main.nested.unstable.sum()) if main.nested else 0
        n_added, none, stated = int(second.resamples.unstable.sum()), main.fitted[0, :0], {}
        for name in main.stated | second.stated:
            own, added = (each.stated.get(name, none) for each in (main, second))
            place = len(own) - n_nested
            stated[name] = torch.cat([own[:place], added[len(added) - n_added :], own[place:]])
        return replace(self, strata=(replace(main, resamples=resamples, stated=stated),))

    def generator(self, *labels: str | int) -> torch.Generator:
        """A CPU generator for one random step of the analysis."""
        return Seeds(self.seed).generator("metamodel", *labels)
