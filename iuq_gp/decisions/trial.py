"""The replications of all scenarios: one design, of whose rows each scenario has some."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..errors import IUQWarning, within
from ..measures.measure import Mean, Measure
from ..metamodel.experiment import Batch, Experiment
from ..metamodel.region import LEAST_STABLE, RIVALS_OVERLOADED, Region
from ..metamodel.resuming import require_same_study, resumed
from ..running.replications import Replications
from ..running.run import Run
from ..simulators import Scenarios

_LEAST_RESAMPLES = _SPARE_POINTS = 4


@dataclass(frozen=True)
class Trial:
    """All that is needed to compare scenarios on any output.

    Attributes
    ----------
    shared : Experiment
        Every row, with no outputs.
    members : tuple of Tensor
        For each of its worlds, which scenarios ran on each row: `rows × scenarios`.
    scenarios : tuple of Experiment
        Each one's own rows and overload. One that is nearly always overloaded has no rows.
    """

    shared: Experiment
    members: tuple[Tensor, ...]
    scenarios: tuple[Experiment, ...]

    @classmethod
    def begin(cls, run: Run, region: Region, scenarios: Scenarios) -> Self:
        """A trial with no replications yet."""
        experiments = []
        for name, simulator in scenarios.systems.items():
            main, *rivals = region.worlds_of(simulator)
            if rivals and can_run(main) and not can_run(rivals[0]):
                run.warning_log.warn(IUQWarning(f"For {name}: {RIVALS_OVERLOADED}"))
            experiments.append(_joined([main, *filter(can_run, rivals if can_run(main) else ())]))
        shared = region.experiment
        none = shared.cloud.unstable.new_zeros(0, len(experiments))
        return cls(shared, (none,) * len(shared.worlds), tuple(experiments))

    @property
    def n_replications(self) -> int:
        return sum(int(members.sum()) for members in self.members)

    def runnable(self, world: int) -> Tensor:
        """Which scenarios are simulated in a world."""
        flags = [len(each.worlds) > world and can_run(each) for each in self.scenarios]
        return self.members[0].new_tensor(flags)

    def stable(self, world: int, rows: Tensor) -> Tensor:
        """Which scenarios can be simulated at some of a world's resamples, `rows × scenarios`."""
        masks = [each.worlds[: world + 1][-1].cloud.unstable[rows] for each in self.scenarios]
        return ~torch.stack(masks, dim=1) & self.runnable(world)

    def extended(self, asked: Batch, ran: Replications, run: Run) -> Self:
        """The trial with more rows."""
        inputs, asked = run.question.inputs, Batch(*(column[: len(ran)] for column in asked))
        shared = self.shared.extended(asked, replace(ran, members=None, scenarios={}), inputs)
        rivals = inputs.draws_from_data(ran.parameters)
        return self._with(shared, [ran[rows] for rows in (~rivals, rivals)])

    def resumed(self, earlier: "Trial", run: Run, names: Sequence[str]) -> Self:
        """The trial with an `earlier` one's rows, which the run then follows."""
        for name, now, then in zip(names, self.scenarios, earlier.scenarios, strict=False):
            if len(then.point):
                with within(f"For {name}"):
                    require_same_study(now, then, run)
        shared = resumed(self.shared, earlier.shared, run, earlier.n_replications)
        device, parts = run.question.device, []
        for index, members in enumerate(earlier.members):
            own = {i: _outputs(each, index) for i, each in enumerate(earlier.scenarios)}
            own = {i: part.to(device) for i, part in own.items() if len(part)}
            none = shared.fitted.new_zeros(len(members), 0)
            parts.append(Replications(none, {}, none, members=members.to(device), scenarios=own))
        return self._with(shared, parts)

    def _with(self, shared: Experiment, additions: Sequence[Replications]) -> Self:
        """The trial whose `shared` rows end with each world's additions."""
        members, worlds = list(self.members), [list(each.worlds) for each in self.scenarios]
        for index, (world, new) in enumerate(zip(shared.worlds, additions, strict=False)):
            assert new.members is not None
            members[index] = torch.cat([members[index], new.members])
            for i, part in new.scenarios.items():
                old, none = _outputs(self.scenarios[i], index), part.controls[:, :0]
                parts = [old] * bool(len(old))
                part = Replications.join([*parts, replace(part, parameters=none)])
                rows = world.rows(members[index][:, i])
                worlds[i][index] = replace(
                    worlds[i][index],
                    design=rows.design,
                    point=rows.point,
                    controls=rows.controls,
                    outputs=part.outputs,
                    tallies=part.tallies,
                )
        return type(self)(shared, tuple(members), tuple(map(_joined, worlds)))

    def paired(
        self, pair: tuple[int, int], measure: Measure, means: Sequence[Tensor]
    ) -> Experiment | None:
        """The first scenario minus the second, on the rows that both ran; None if too few did.

        `means` are each world's `scenarios × (1 + resamples)`, which settle it under overload.
        The measure's terms are the output under its label, unless it is a plain output's mean.
        """
        sides = zip(*(self.scenarios[i].worlds for i in pair), strict=False)
        worlds: list[Experiment] = []
        for world, members, values, own in zip(
            self.shared.worlds, self.members, means, sides, strict=False
        ):
            both = members[:, pair].all(1)
            world = world.rows(both)
            # A rival's surface has only three axes.
            if len(world.design.points) < (3 if worlds else world.fitted.shape[1]) + _SPARE_POINTS:
                break
            first, second = (
                {name: x[both[members[:, i]]] for name, x in _terms(side, measure).items()}
                for i, side in zip(pair, own, strict=True)
            )
            cloud = replace(world.cloud, unstable=own[0].cloud.unstable | own[1].cloud.unstable)
            nested = world.nested and replace(
                world.nested,
                unstable=torch.stack([e.nested.unstable for e in own if e.nested]).any(0),
            )
            outputs = {name: x - second[name] for name, x in first.items() if name in second}
            world = replace(world, outputs=outputs, cloud=cloud, nested=nested, rival=None)
            gaps, unstable = values[pair[0]] - values[pair[1]], world.unstable
            gaps = torch.nn.functional.pad(gaps, (0, len(unstable) - len(gaps)), value=torch.nan)
            stated = {measure.label: gaps[unstable]}
            worlds.append(replace(world, stated=stated, systems_compared=("first", "second")))
        return _joined(worlds) if worlds else None


def can_run(world: Experiment) -> bool:
    """Whether enough resamples are stable to fit a surface to."""
    stable = ~world.cloud.unstable[: world.cloud.parts[0]]
    return int(stable.sum()) >= max(LEAST_STABLE * len(stable), _LEAST_RESAMPLES)


def _joined(worlds: Sequence[Experiment]) -> Experiment:
    return replace(worlds[0], rival=worlds[1] if len(worlds) > 1 else None)


def _outputs(experiment: Experiment, world: int) -> Replications:
    """One world's outputs, as rows with no parameters."""
    own = experiment.worlds[: world + 1][-1]
    none = own.fitted.new_zeros(len(own.point) * (world < len(experiment.worlds)), 0)
    return Replications(none, own.outputs, none, tallies=own.tallies)


def _terms(world: Experiment, measure: Measure) -> dict[str, Tensor]:
    plain = isinstance(measure, Mean) and measure.name in world.outputs
    return world.outputs | ({} if plain else world.measured(measure).outputs)
