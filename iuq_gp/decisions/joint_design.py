"""The replications of a comparison: one design, of whose rows each scenario has run some."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..inputs.collection import InputSet
from ..measures.measure import Measure
from ..metamodel.design import LEAST_STABLE_SHARE, Batch
from ..metamodel.experiment import Experiment, Stratum
from ..metamodel.predict import measure_terms
from ..metamodel.resuming import earlier_replications
from ..running.question import Question
from ..running.replications import Replications

_LEAST_STABLE_RESAMPLES = 4
_SPARE_POINTS = 4  # beyond one for each axis of a surface
_LEARNED_AXES = 3  # of the surface of any stratum after the first


@dataclass(frozen=True)
class JointDesign:
    """All that is needed to compare scenarios on any output.

    Attributes
    ----------
    shared : Experiment
        Every row that any scenario has run, with no outputs.
    members : tuple of Tensor
        For each stratum, which scenarios ran on each row: `rows × scenarios`.
    scenarios : tuple of Experiment
        Each scenario's own rows, outputs and overload. One that is nearly always overloaded has no
        rows, and one that is so in a later stratum lacks that stratum.
    """

    shared: Experiment
    members: tuple[Tensor, ...]
    scenarios: tuple[Experiment, ...]

    @classmethod
    def empty(cls, shared: Experiment, scenarios: Sequence[Experiment]) -> Self:
        """A joint design with no replications yet."""
        none = shared.main.resamples.unstable.new_zeros(0, len(scenarios))
        return cls(shared, (none,) * len(shared.strata), tuple(scenarios))

    @property
    def n_replications(self) -> int:
        """The number of replications of all scenarios together."""
        return sum(int(members.sum()) for members in self.members)

    def runnable(self, stratum: int) -> Tensor:
        """A mask of the scenarios that are simulated in a stratum."""
        flags = [stratum < len(each.strata) and can_run(each.main) for each in self.scenarios]
        return self.members[0].new_tensor(flags)

    def stable(self, stratum: int, rows: Tensor) -> Tensor:
        """Which scenarios can be simulated at some of a stratum's resamples, `rows × scenarios`."""
        stable = self.runnable(stratum).repeat(len(rows), 1)
        for index, each in enumerate(self.scenarios):
            if stratum < len(each.strata):
                stable[:, index] &= ~each.strata[stratum].resamples.unstable[rows]
        return stable

    def extended(self, asked: Batch, ran: Replications, inputs: InputSet) -> Self:
        """The joint design with more rows, each run by the scenarios that `ran.members` marks."""
        shared = self.shared.extended(asked, replace(ran, members=None, scenarios={}), inputs)
        members, strata = list(self.members), [list(each.strata) for each in self.scenarios]
        from_data = inputs.draws_from_data(ran.parameters)
        for index, rows in enumerate((~from_data, from_data)[: len(shared.strata)]):
            new = ran[rows]
            assert new.members is not None
            members[index] = torch.cat([members[index], new.members])
            for scenario, part in new.scenarios.items():
                own_rows = shared.strata[index].restricted(members[index][:, scenario])
                strata[scenario][index] = _with_outputs(strata[scenario][index], own_rows, part)
        pairs = zip(self.scenarios, strata, strict=True)
        scenarios = tuple(replace(each, strata=tuple(own)) for each, own in pairs)
        return type(self)(shared, tuple(members), scenarios)

    def replications_for(
        self, fresh: Experiment, question: Question
    ) -> Iterator[tuple[Batch, Replications]]:
        """Each stratum's rows, in the form that the state of a `fresh` comparison can be told."""
        shared = earlier_replications(fresh, self.shared, question)
        for index, (asked, ran) in enumerate(shared):
            own = {
                scenario: _outputs_of(each.strata[index]).to(question.device)
                for scenario, each in enumerate(self.scenarios)
                if index < len(each.strata) and len(each.strata[index].point)
            }
            yield (
                asked,
                replace(ran, members=self.members[index].to(question.device), scenarios=own),
            )

    def paired(
        self, pair: tuple[int, int], measure: Measure, means: Sequence[Tensor]
    ) -> Experiment | None:
        """The first scenario minus the second, on the rows that both ran; None if too few did.

        The differences between the measure's terms are the output under the measure's label.
        `means` has each stratum's predictions, `scenarios × (1 + resamples)`, which give the
        difference where either scenario is overloaded.
        """
        first, second = (self.scenarios[i] for i in pair)
        strata = []
        for index, sides in enumerate(zip(first.strata, second.strata, strict=False)):
            members = self.members[index]
            both = members[:, pair].all(1)
            stratum = self.shared.strata[index].restricted(both)
            n_axes = _LEARNED_AXES if index else stratum.fitted.shape[1]
            if len(stratum.design.points) < n_axes + _SPARE_POINTS:
                break
            a, b = (
                {name: x[both[members[:, i]]] for name, x in self._terms(side, measure).items()}
                for i, side in zip(pair, sides, strict=True)
            )
            outputs = {name: values - b[name] for name, values in a.items() if name in b}
            stratum = _overloaded_where_either_is(replace(stratum, outputs=outputs), *sides)
            gaps, unstable = means[index][pair[0]] - means[index][pair[1]], stratum.unstable
            gaps = torch.nn.functional.pad(gaps, (0, len(unstable) - len(gaps)), value=torch.nan)
            strata.append(replace(stratum, stated={measure.label: gaps[unstable]}))
        if not strata:
            return None
        return replace(self.shared, strata=tuple(strata), systems_compared=("first", "second"))

    def _terms(self, stratum: Stratum, measure: Measure) -> dict[str, Tensor]:
        """A scenario's plain outputs, and the measure's terms under its label."""
        return stratum.outputs | {measure.label: measure_terms(self.shared, stratum, measure)[0]}


def can_run(stratum: Stratum) -> bool:
    """Whether enough of a stratum's resamples are stable to fit a surface to."""
    stable = ~stratum.resamples.unstable[: stratum.resamples.n_first]
    return int(stable.sum()) >= max(LEAST_STABLE_SHARE * len(stable), _LEAST_STABLE_RESAMPLES)


def _outputs_of(stratum: Stratum) -> Replications:
    """A stratum's outputs alone, as replications with no parameters and no controls."""
    none = stratum.fitted.new_zeros(len(stratum.point), 0)
    return Replications(none, stratum.outputs, none, tallies=stratum.tallies)


def _with_outputs(stratum: Stratum, rows: Stratum, new: Replications) -> Stratum:
    """A scenario's stratum on the design of `rows`, whose last rows gave the `new` outputs."""
    parts = [replace(new, parameters=new.controls[:, :0])]
    if len(stratum.point):
        parts.insert(0, _outputs_of(stratum))
    joined = Replications.join(parts)
    return replace(
        stratum,
        design=rows.design,
        point=rows.point,
        controls=rows.controls,
        outputs=joined.outputs,
        tallies=joined.tallies,
    )


def _overloaded_where_either_is(stratum: Stratum, first: Stratum, second: Stratum) -> Stratum:
    unstable = first.resamples.unstable | second.resamples.unstable
    nested = stratum.nested
    if nested and first.nested and second.nested:
        nested = replace(nested, unstable=first.nested.unstable | second.nested.unstable)
    return replace(stratum, resamples=replace(stratum.resamples, unstable=unstable), nested=nested)
