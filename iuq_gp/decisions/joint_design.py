"""The replications of a comparison: one shared design, of which each scenario runs some rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..errors import InputError
from ..inputs.collection import InputSet
from ..measures.measure import Columns, Measure, counts_of, totals_of
from ..metamodel.design import LEAST_STABLE_SHARE, Batch
from ..metamodel.experiment import Experiment, Stratum
from ..metamodel.resuming import earlier_replications
from ..metamodel.surfaces import measure_terms
from ..running.replications import Replications
from ..running.run import Run

_LEAST_STABLE_RESAMPLES = 4
_SPARE_POINTS = 4  # beyond one for each axis of a surface
_LEARNED_AXES = 3  # of the surface of any stratum after the first
_NEAR = 2  # standard errors of a level, within which two scenarios can share a linearisation
_ROUNDING = 1e-14  # the relative difference between two outputs that are meant to be equal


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

    def replications_for(self, fresh: Experiment, run: Run) -> Iterator[tuple[Batch, Replications]]:
        """Yield each stratum's design points and replications, for a resumed `State.tell`."""
        question = run.question
        shared = earlier_replications(fresh, self.shared, run, controls=True)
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

        The output under the measure's label is the difference in its linearised value on each row.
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
                _outputs_of(side)[both[members[:, i]]] for i, side in zip(pair, sides, strict=True)
            )
            outputs = {
                name: _gaps(values, b.outputs[name])
                for name, values in a.outputs.items()
                if name in b.outputs
            }
            try:
                outputs[measure.label] = self._gaps_in_terms(stratum, a, b, measure)
            except InputError:  # these rows alone do not define it, as when a tally is empty in all
                break
            stratum = _overloaded_where_either_is(replace(stratum, outputs=outputs), *sides)
            gaps, unstable = means[index][pair[0]] - means[index][pair[1]], stratum.unstable
            gaps = torch.nn.functional.pad(gaps, (0, len(unstable) - len(gaps)), value=torch.nan)
            strata.append(replace(stratum, stated={measure.label: gaps[unstable]}))
        if not strata:
            return None
        return replace(self.shared, strata=tuple(strata), systems_compared=("first", "second"))

    def _gaps_in_terms(
        self, stratum: Stratum, a: Replications, b: Replications, measure: Measure
    ) -> Tensor:
        """The measure's linearised value on each of the stratum's rows, in `a` minus in `b`.

        A quantile or a ratio is linearised about a pilot estimate. Two scenarios' pilots differ
        a little by chance, which would pass for a sure difference between scenarios that give the
        same outputs in most rows. So such scenarios share one pilot, if they are near enough.
        """
        a, b = (_reading(each, measure) for each in (a, b))

        def terms(ran: Replications, point: Tensor) -> Tensor:
            rows = replace(stratum, point=point, outputs=ran.outputs, tallies=ran.tallies)
            return measure_terms(self.shared, rows, measure)[0]

        agree = (_gaps(row_totals(a.columns, measure), row_totals(b.columns, measure)) == 0).all(1)
        if agree.any() and a.tallies.keys() == b.tallies.keys():
            pooled = terms(Replications.join([a, b]), stratum.point.repeat(2)).chunk(2)
            gaps = _gaps(*pooled)
            noise = stratum.statistics(pooled[0]).variances.nanmean()
            if gaps.abs().mean() <= _NEAR * (noise / len(gaps)).sqrt():
                return gaps
        return _gaps(terms(a, stratum.point), terms(b, stratum.point))


def row_totals(columns: Columns, measure: Measure) -> Tensor:
    """The sum and the count of each output that the measure reads, in each of `n` rows: `n × c`."""
    read = [columns[name] for name in measure.outputs]
    return torch.stack([*map(totals_of, read), *map(counts_of, read)], dim=1)


def _gaps(first: Tensor, second: Tensor) -> Tensor:
    """The first values minus the second, and exactly 0 where only rounding tells them apart."""
    return (first - second).masked_fill(first.isclose(second, rtol=_ROUNDING, atol=0), 0)


def _reading(ran: Replications, measure: Measure) -> Replications:
    """The replications with only the outputs that the measure reads."""
    return replace(
        ran,
        outputs={name: x for name, x in ran.outputs.items() if name in measure.outputs},
        tallies={name: x for name, x in ran.tallies.items() if name in measure.outputs},
    )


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
