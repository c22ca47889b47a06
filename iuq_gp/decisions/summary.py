"""The sentences about a comparison, which its printed summary and its report share."""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from ..errors import IUQWarning
from ..metamodel.result import MetamodelResult
from ..report.description import Sentences, Style
from ..report.sentences import (
    MOST_NAMED,
    as_chance,
    quoted_names,
    scenario_names,
    scenarios_named,
    unseen_events,
)
from ..report.text import Section, bounds, listed, number, percent, roughly, with_units
from ..results.result import Result
from ..variance import share_errors
from .goal import Findings, Goal, OpenQuestion, Verdict
from .information import ClosestQuestion

_NOTICEABLE_ERROR, _NOTICEABLE_FAMILY_EFFECT = 0.03, 0.15  # both in a scenario's chance
_ROUGH_SHARE = 0.07  # the standard error of an input's share, past which advice on data is rough


def is_noisy(result: Result) -> bool:
    """Whether simulation error is large next to the width of any of a result's intervals."""
    each = map(result.for_output, result.measures)
    checks = [one.adequacy for one in each if isinstance(one, MetamodelResult)]
    return any(check.tolerance < check.endpoint_error < math.inf for check in checks)


@dataclass(frozen=True)
class Summary:
    """The parts of an answer that its sentences are made from.

    Attributes
    ----------
    distribution : Tensor, scenarios × B
        Each scenario's measure at the ordinary bootstrap's resamples.
    from_data : sequence of Tensor
        The same at the resamples that are drawn from the data, if families are uncertain.
    """

    labels: Sequence[Hashable]
    results: Sequence[Result]
    goal: Goal
    verdict: Verdict
    closest: ClosestQuestion | None
    distribution: Tensor
    from_data: Sequence[Tensor]
    uncertain_families: Sequence[str]

    def sentences(self, style: Style) -> Sentences:
        """The decision, what would make it surer, and what it rests on."""
        closest = OpenQuestion(self.closest.scenario, self.closest.chance) if self.closest else None
        estimates = [result.estimate for result in self.results]
        findings = Findings(self.verdict, self._names, estimates, self._level, closest, style)
        everyone = range(len(self.labels))
        at_stake = [i for i in everyone if self.goal.in_question(self.verdict, i)]
        is_open = bool(self.goal.could_become_choice(self.verdict))
        undecided = [i for i in at_stake if is_open and i in self.verdict.contenders]
        beside, settled = ([i for i in everyone if i not in own] for own in (at_stake, undecided))
        return Sentences(
            self.goal.decision(findings),
            self._remedies(style),
            overload=list(self._overload(at_stake)),
            caveats=[*self._family_effect(undecided), *self._noise(undecided)],
            notes=[
                *self._narrow_misses(),
                *self._overload(beside),
                *self._family_effect(settled),
                *self._noise(settled),
            ],
        )

    def sections(
        self, warnings: Sequence[IUQWarning], notes: Sequence[IUQWarning], n_replications: int
    ) -> list[Section]:
        """The printed summary."""
        first = self.results[0]
        heading = first.measure.heading
        words = self.sentences(Style(heading[0].lower() + heading[1:]))
        issued = [f"{type(warning).__name__}: {warning}" for warning in warnings]
        method = (
            f"{len(self.labels)} scenarios on shared draws: {n_replications:,} replications in "
            f"all, {self.distribution.shape[1]:,} resamples, rng={first.seed}."
        )
        fewest = min(result.n_replications for result in self.results)
        inputs = {name: fit for result in self.results for name, fit in result.inputs.items()}
        sections = [
            Section(
                "Decision" if self.goal.decides else "Scenarios", words.decision, self._table()
            ),
            Section("Other outputs", table=self._other_outputs()),
            Section("What would make it surer", words.remedies, self._inputs()),
            Section(
                "Reasons for caution", [*words.overload, *words.caveats, *issued] or ["None found."]
            ),
            Section("Notes", [*words.notes, *map(str, notes)]),
            Section("Method", [method, unseen_events(fewest, inputs)]),
        ]
        return [section for section in sections if section.paragraphs or section.table]

    @property
    def _names(self) -> list[str]:
        return quoted_names(self.labels)

    @property
    def _level(self) -> float:
        return self.results[0].confidence_level

    def _table(self) -> list[list[str]]:
        rows = [["Scenario", "Estimate", f"{100 * self._level:g}% interval"]]
        for name, result in zip(scenario_names(self.labels), self.results, strict=True):
            interval = result.confidence_interval
            rows.append([name, number(result.estimate, interval.width), bounds(interval)])
        if self.goal.decides:
            rows[0] += [self.goal.chance_heading, ""]
            for i, row in enumerate(rows[1:]):
                standing = self.goal.standing(self.verdict, i)
                chance = as_chance(self.verdict.probabilities[i], self._level)
                row += [chance, standing.value.lower()]
        return rows

    def _other_outputs(self) -> list[list[str]]:
        measures = self.results[0].measures[1:]
        rows = [["Scenario", *(measure.heading for measure in measures)]]
        for name, result in zip(scenario_names(self.labels), self.results, strict=True):
            each = [(r.estimate, r.confidence_interval) for r in map(result.for_output, measures)]
            rows.append([name, *(f"{number(x, ends.width)} {bounds(ends)}" for x, ends in each)])
        return rows if measures else []

    def _inputs(self) -> list[list[str]]:
        if self.closest is None:
            return []
        shares, inputs = self.closest.shares, self.results[0].inputs
        rows = [["Input", "Contribution to uncertainty", "Observations", "Family"]]
        for name in sorted(shares, key=lambda name: -shares[name]):
            fit = inputs[name]
            rows.append(
                [name, percent(shares[name]), with_units(fit.size, fit.units), fit.description]
            )
        return rows

    def _noisy_names(self, scenarios: Iterable[int]) -> list[str]:
        return [self._names[i] for i in scenarios if is_noisy(self.results[i])]

    def _remedies(self, style: Style) -> list[str]:
        """Whether more replications or more data would help, and which data."""
        if not self.goal.decides:
            if noisy := self._noisy_names(range(len(self.labels))):
                return [
                    f"More replications would narrow the intervals of {scenarios_named(noisy)}."
                ]
            return ["More data would narrow the intervals; more replications would do little."]
        if not self.goal.could_become_choice(self.verdict):
            return ["The decision is settled: it needs neither more data nor more replications."]
        error = self.goal.largest_error(self.verdict)
        size = style.error(max(error, 0.01))
        if error < 0.005:
            size = f"under {size}"
        use = "help" if error > _NOTICEABLE_ERROR else "do little"
        simulation = f"More replications would {use}: they leave an error of {size} in the chances."
        if self.closest is None:
            return [simulation]
        return [self._more_data(self.closest), simulation, *_rough_advice(self.closest)]

    def _more_data(self, closest: ClosestQuestion) -> str:
        name = self._names[closest.scenario]
        question = f"whether scenario {name} meets the target"
        if self.goal.ranks:
            question = f"whether scenario {self._names[self.verdict.choice or 0]} beats {name}"
        if closest.to_settle is None:
            return (
                f"No practical amount of data would settle {question}, if new data look like the "
                "old: it is too close to call."
            )
        if not closest.to_settle:
            return f"A little more data should settle {question}."
        each = [
            f"{roughly(n):,} more {closest.result.inputs[key].units} of {key}"
            for key, n in sorted(closest.to_settle.items(), key=lambda item: -item[1])
        ]
        if len(each) > MOST_NAMED:
            each = [*each[:3], "fewer of others"]
        return (
            f"More data would help: about {listed(each, MOST_NAMED)} would settle {question}, "
            "if new data look like the old."
        )

    def _overload(self, scenarios: list[int]) -> Iterator[str]:
        chances = {self._names[i]: self.results[i].overload_probability for i in scenarios}
        if each := [f"{name} ({percent(p)})" for name, p in chances.items() if p]:
            sentence = f"There is a chance of overload in {scenarios_named(each)}."
            if self.goal.decides and self.distribution[scenarios].isnan().any():
                sentence += " Where the long-run value is then unknown, it counts as the worst."
            yield sentence

    def _narrow_misses(self) -> Iterator[str]:
        """Why a scenario is inconclusive, where the ordinary bootstrap alone would settle it."""
        chances = self.goal.wins(self.distribution).mean(1).tolist()
        missed = [
            i
            for i in self.verdict.contenders
            if i != self.verdict.choice and max(chances[i], 1 - chances[i]) >= self._level
        ]
        if missed:
            each = [f"{self._names[i]} ({as_chance(chances[i])})" for i in missed]
            yield (
                f"The ordinary bootstrap alone gives a clearer chance for {scenarios_named(each)}. "
                "The verdict also counts simulation error, the small size of the samples, and "
                "other ways of resampling them."
            )

    def _family_effect(self, scenarios: list[int]) -> Iterator[str]:
        if not self.goal.decides or not scenarios:
            return
        chances = self.goal.wins(self.distribution).mean(1)
        for values in self.from_data:
            from_data = self.goal.wins(values).mean(1)
            gap, index = max((abs(float(from_data[i] - chances[i])), i) for i in scenarios)
            if gap >= _NOTICEABLE_FAMILY_EFFECT:
                with_family, without = (as_chance(float(x[index])) for x in (chances, from_data))
                yield (
                    f"The family chosen for {listed(self.uncertain_families, MOST_NAMED)} gives "
                    f"scenario {self._names[index]} a chance of {with_family}, and drawing from "
                    f"the data themselves {without}. The intervals and the verdict cover both."
                )

    def _noise(self, scenarios: list[int]) -> Iterator[str]:
        noisy = self._noisy_names(scenarios) if self.goal.decides else []
        if len(noisy) == len(self.labels):
            yield "Simulation error widens the interval of every scenario."
        elif noisy:
            yield (
                "Replications went to the decision, so simulation error widens the intervals of "
                f"{scenarios_named(noisy)}."
            )


def _rough_advice(closest: ClosestQuestion) -> Iterator[str]:
    error = max(share_errors(closest.result.contributions).values())
    if error > _ROUGH_SHARE:
        yield (
            f"They also leave an error of about {100 * min(error, 1):.0f} percentage points in an "
            "input's contribution, so the advice on which data to collect is rough."
        )
