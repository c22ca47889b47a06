"""A comparison's summary: the decision, a table, and why it may be wrong."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from ..errors import InadequateBudgetWarning, IUQWarning
from ..report.text import Section, bounds, listed, number, percent, roughly, with_units
from .goal import Best, Target

if TYPE_CHECKING:
    from .result import ScenarioResult
    from .stakes import Stakes

LARGE_ERROR = 0.1
"""An error in a scenario's chance, past which simulation error matters."""

_NOTICEABLE_ERROR, _NOTICEABLE_DOUBT = 0.03, 0.15
_TIED = 0.1  # how far from even the chance that one beats the other may be
_ROUGH_SHARE = 0.07  # a standard error
_MOST_NAMED = 5


def names(labels: Iterable[Hashable]) -> list[str]:
    """The labels as text, each of them different."""
    texts = [str(label) for label in labels]
    counts = Counter(texts)
    return [text if counts[text] == 1 else f"{text} (no. {i})" for i, text in enumerate(texts, 1)]


def quoted(labels: Iterable[Hashable]) -> list[str]:
    """The names for a sentence, in which one of several words needs quotation marks."""
    return [f'"{name}"' if " " in name else name for name in names(labels)]


def titles(labels: Iterable[Hashable]) -> list[str]:
    """The words for each scenario in a message."""
    return [f"scenario {name}" for name in quoted(labels)]


def scenarios_named(names: Sequence[str]) -> str:
    """Some scenarios in a sentence."""
    return f"scenario{'s' * (len(names) > 1)} {listed(names, _MOST_NAMED)}"


def is_noise(warning: IUQWarning) -> bool:
    """Whether a result's warning is only that simulation error widened its interval."""
    return isinstance(warning, InadequateBudgetWarning) and "were not enough" in str(warning)


def as_chance(share: float) -> str:
    """A share of resamples, which cannot show a certainty."""
    return percent(min(max(share, 1e-9), 1 - 1e-9))


def _roughness(stakes: "Stakes") -> Iterator[str]:
    parts = stakes.result.contributions.values()
    error = max(part.standard_error for part in parts) / (
        sum(p.variance for p in parts) or math.inf
    )
    if error > _ROUGH_SHARE:
        yield (
            f"They also leave an error of about {100 * min(error, 1):.0f} percentage points in an "
            "input's share of the doubt, so the advice on which data to collect is rough."
        )


class Style(NamedTuple):
    """How to write the measure in a sentence, a value, a target, a loss, and a chance's error."""

    quantity: str
    value: Callable[[float], str] = number
    target: Callable[[float], str] = "{:,.12g}".format
    loss: Callable[[float], str] = lambda size: f"{float(f'{size:.2g}'):,g}"
    error: Callable[[float], str] = "{:.2f}".format


class Words:
    """The sentences about one answer."""

    def __init__(self, answer: "ScenarioResult", style: Style | None = None) -> None:
        self._answer, self._verdict, self._goal = answer, answer._verdict, answer._goal
        self._names, self._level = quoted(answer.labels), f"{100 * answer.confidence_level:g}%"
        heading = answer.measure.heading
        self._style = style or Style(heading[0].lower() + heading[1:])
        self._quantity = self._style.quantity

    def sections(self) -> list[Section]:
        """The summary."""
        answer = self._answer
        cautions = [f"{type(warning).__name__}: {warning}" for warning in answer.warnings]
        method = (
            f"{len(self._names)} scenarios on shared draws: {answer.n_replications:,} "
            f"replications in all, {answer._distributions.shape[1]:,} resamples, rng={answer.seed}."
        )
        sections = [
            Section(
                "Decision" if self._goal.decides else "Scenarios", self.decision(), self.table()
            ),
            Section("Other outputs", table=self._other_outputs()),
            Section("What would make it surer", self.remedies(), self._inputs()),
            Section("Reasons for caution", [*self.cautions(), *cautions] or ["None found."]),
            Section("Method", [method]),
        ]
        return [section for section in sections if section.paragraphs or section.table]

    def decision(self) -> list[str]:
        """The decision in one sentence, and then what it leaves open."""
        if isinstance(self._goal, Best):
            return self._best(self._goal)
        if isinstance(self._goal, Target):
            return self._target(self._goal)
        estimates = [each.estimate for each in self._answer._results]
        known = sorted((x, i) for i, x in enumerate(estimates) if not math.isnan(x))
        extremes = known[:1] + known[-1:]
        ends = [f"{self._style.value(x)} in scenario {self._names[i]}" for x, i in extremes]
        return [f"The {self._quantity} runs from {' to '.join(ends)}."] * bool(ends)

    def _best(self, goal: Best) -> list[str]:
        verdict, stakes, choice = self._verdict, self._answer._stakes, self._verdict.choice or 0
        name, chances = self._names[choice], verdict.probabilities
        most = f"the {'lowest' if goal.direction == 'min' else 'highest'} {self._quantity}"
        others = sorted(set(verdict.contenders) - {choice}, key=lambda i: -chances[i])
        if not others:
            return [f"Choose scenario {name}: it has {most}, with {self._level} confidence."]
        sentence = (
            f"Choose scenario {name}: it has {most} on average, and its chance of being the best "
            f"is {as_chance(chances[choice])}."
        )
        if stakes and abs(stakes.chance - 0.5) <= _TIED:
            sentence = (
                f"Scenarios {name} and {self._names[stakes.scenario]} are tied for {most}, as far "
                f"as the data can tell; {name} is no worse on average."
            )
        each = [f"{self._names[i]} ({as_chance(chances[i])})" for i in others]
        rest, regret = (
            f"The data do not rule out {scenarios_named(each)}.",
            verdict.expected_regret or 0.0,
        )
        if math.isfinite(regret):
            rest += (
                f" Against the true best, {name} loses {self._style.loss(regret)} on average, "
                "which is the most that more data could be worth."
            )
        return [sentence, rest]

    def _target(self, goal: Target) -> list[str]:
        chances, choice = self._verdict.probabilities, self._verdict.choice
        side, limit = "least" if goal.at_least else "most", self._style.target(goal.limit)
        target = f"{self._quantity} is at {side} {limit}, with {self._level} confidence"
        if choice is None:
            likeliest = max(range(len(chances)), key=chances.__getitem__)
            nearest = (
                f"The likeliest to meet that target is scenario {self._names[likeliest]}, with a "
                f"chance of {self._chance_of_meeting(likeliest)}."
            )
            return [f"There is no scenario whose {target}.", *[nearest] * any(chances)]
        earlier = sorted(self._open(), key=lambda i: -chances[i])
        rest = " ".join(
            f"Scenario {self._names[i]} would meet the target with a chance of "
            f"{self._chance_of_meeting(i)}."
            for i in earlier[:3]
        )
        sentence = f"Choose scenario {self._names[choice]}: it is the first whose {target}."
        return [sentence, *[rest] * bool(rest)]

    def _chance_of_meeting(self, index: int) -> str:
        """That of a scenario which was passed over, with the reason if it looks high enough."""
        chance = self._verdict.probabilities[index]
        reason = ", which is not enough once the error in that figure is counted"
        return as_chance(chance) + reason * (chance >= self._answer.confidence_level)

    def _open(self) -> set[int]:
        """The contenders that could yet become the choice."""
        choice, contenders = self._verdict.choice, set(self._verdict.contenders)
        if isinstance(self._goal, Target) and choice is not None:
            return {index for index in contenders if index < choice}
        return contenders - {choice}

    def table(self) -> list[list[str]]:
        """A row for each scenario."""
        verdict, results = self._verdict, self._answer._results
        header = ["Scenario", "Estimate", f"{self._level} interval"]
        rows = [
            [
                name,
                number(each.estimate, each.confidence_interval.width),
                bounds(each.confidence_interval),
            ]
            for name, each in zip(names(self._answer.labels), results, strict=True)
        ]
        if self._goal.decides:
            header += [
                "Chance of best" if isinstance(self._goal, Best) else "Chance of meeting it",
                "",
            ]
            for i, row in enumerate(rows):
                row += [as_chance(verdict.probabilities[i]), self.standing(i)]
        return [header, *rows]

    def standing(self, index: int) -> str:
        """One scenario's part in the decision, in a word or two."""
        verdict = self._verdict
        if index == verdict.choice:
            return "choice"
        if index in verdict.contenders:
            return "open"
        if isinstance(self._goal, Target):
            return "meets it" if verdict.least[index] >= verdict.needed else "fails"
        return "ruled out" if self._goal.decides else ""

    def _other_outputs(self) -> list[list[str]]:
        measures = self._answer.measures[1:]
        rows = [["Scenario", *(measure.heading for measure in measures)]]
        for name, result in zip(names(self._answer.labels), self._answer._results, strict=True):
            each = [(r.estimate, r.confidence_interval) for r in map(result.for_output, measures)]
            rows.append([name, *(f"{number(x, ends.width)} {bounds(ends)}" for x, ends in each)])
        return rows if measures else []

    def remedies(self) -> list[str]:
        """Whether more replications or more data would help, and which data."""
        if not self._goal.decides:
            if noisy := self._noisy():
                return [
                    f"More replications would narrow the intervals of {scenarios_named(noisy)}."
                ]
            return ["More data would narrow the intervals; more replications would do little."]
        if not self._open():
            return ["The decision is settled: it needs neither more data nor more replications."]
        error, stakes = max(self._verdict.errors), self._answer._stakes
        size = "under " * (error < 0.005) + self._style.error(max(error, 0.01))
        use = "help" if error > _NOTICEABLE_ERROR else "do little"
        simulation = f"More replications would {use}: they leave an error of {size} in the chances."
        return (
            [self._more_data(stakes), simulation, *_roughness(stakes)] if stakes else [simulation]
        )

    def _more_data(self, stakes: "Stakes") -> str:
        name = self._names[stakes.scenario]
        question = f"whether scenario {name} meets the target"
        if isinstance(self._goal, Best):
            question = f"whether scenario {self._names[self._verdict.choice or 0]} beats {name}"
        if stakes.to_settle is None:
            return (
                f"No practical amount of data would settle {question}, if the fits stay as they "
                "are: it is too close to call."
            )
        if not stakes.to_settle:
            return f"A little more data should settle {question}."
        each = [
            f"{roughly(n):,} more {self._answer.inputs[key].units} of {key}"
            for key, n in sorted(stakes.to_settle.items(), key=lambda item: -item[1])
        ]
        each = each if len(each) <= _MOST_NAMED else [*each[:3], "fewer of others"]
        return (
            f"More data would help: about {listed(each, _MOST_NAMED)} would settle {question}, "
            "if the fits stay as they are."
        )

    def _inputs(self) -> list[list[str]]:
        stakes, inputs = self._answer._stakes, self._answer.inputs
        shares = stakes.shares if stakes else {}
        return [["Input", "Share of the doubt", "Observations", "Family"]] * bool(shares) + [
            [
                name,
                percent(shares[name]),
                with_units(inputs[name].size, inputs[name].units),
                inputs[name].description,
            ]
            for name in sorted(shares, key=lambda name: -shares[name])
        ]

    def _noisy(self) -> list[str]:
        return [
            name
            for name, result in zip(self._names, self._answer._results, strict=True)
            if any(map(is_noise, result.warnings))
        ]

    def cautions(self) -> list[str]:
        """What the decision rests on, beyond the warnings."""
        lines = [*self._overload(), *self._narrow_misses(), *self._family_uncertainty()]
        if self._goal.decides and (noisy := self._noisy()):
            lines.append(
                "Simulation error widens the interval of every scenario."
                if len(noisy) == len(self._names)
                else "Replications went to the decision, so simulation error widens the intervals "
                f"of {scenarios_named(noisy)}."
            )
        return lines

    def _overload(self) -> Iterator[str]:
        chances = [result.overload_probability for result in self._answer._results]
        each = [f"{n} ({percent(p)})" for n, p in zip(self._names, chances, strict=True) if p]
        unknown = self._goal.decides and self._answer._distributions.isnan().any()
        rule = " Where the long-run value is then unknown, it counts as the worst." * bool(unknown)
        if each:
            yield f"There is a chance of overload in {scenarios_named(each)}.{rule}"

    def _narrow_misses(self) -> Iterator[str]:
        verdict = self._verdict
        for i, least in enumerate(verdict.least[: verdict.choice]):
            if verdict.probabilities[i] >= self._answer.confidence_level:
                yield (
                    f"Scenario {self._names[i]} is not said to meet the target. Counting "
                    f"simulation error and any doubt about families, its chance is {least:.1%}, "
                    f"and samples of this size need {verdict.needed:.1%}."
                )

    def _family_uncertainty(self) -> Iterator[str]:
        answer, chances = self._answer, self._verdict.probabilities
        for means in answer._means[1:] if chances else ():
            rival = self._goal.wins(means[:, 1:]).mean(1).tolist()
            gaps = [abs(a - b) for a, b in zip(rival, chances, strict=True)]
            index = gaps.index(max(gaps))
            inputs = listed(answer._trial.shared.doubted[:_MOST_NAMED], _MOST_NAMED)
            if max(gaps) >= _NOTICEABLE_DOUBT:
                yield (
                    f"The chances rest on the family chosen for {inputs}. Drawing from the data "
                    f"themselves gives scenario {self._names[index]} a chance of "
                    f"{as_chance(rival[index])}, and not {as_chance(chances[index])}. The "
                    "intervals and the scenarios left open cover both."
                )
