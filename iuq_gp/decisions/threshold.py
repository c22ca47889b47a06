"""The goal of `at_most=` and `at_least=`: the first scenario that surely meets a target."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..errors import InputError, IUQWarning
from ..intervals import Interval
from ..measures.measure import Measure
from ..metamodel.result import MetamodelResult
from ..report.description import ScenarioChart, Standing
from ..results.result import Result
from ..stored.layouts import FLAG, NUMBER
from .goal import GOALS, Findings, Goal, OpenQuestion, Reversals, Verdict, at_level
from .reconcile import Reconciled

_MOST_NAMED = 3


@GOALS.register("target", limit=NUMBER, at_least=FLAG)
@dataclass(frozen=True)
class Threshold(Goal):
    """The first scenario whose measure is surely `at_least` the `limit`, or else at most it."""

    share: ClassVar = 0.5
    chance_heading: ClassVar = "Chance of meeting the target"

    limit: float
    at_least: bool

    def __post_init__(self) -> None:
        limit: object = self.limit
        if not isinstance(limit, Real) or isinstance(limit, bool) or not math.isfinite(limit):
            raise InputError(f"at_{self._side} must be a finite number; got {limit!r:.80}.")
        object.__setattr__(self, "limit", float(limit))

    @property
    def _side(self) -> str:
        return "least" if self.at_least else "most"

    @property
    def arguments(self) -> dict[str, Any]:
        return {f"at_{self._side}": self.limit}

    def check(self, measure: Measure) -> None:
        always = self.limit <= 0 if self.at_least else self.limit >= 1
        if not measure.is_share() or (0 <= self.limit <= 1 and not always):
            return
        remedy = "Give the target as a fraction. A limit on the output itself belongs in the Share."
        raise InputError(
            f"{'Every' if always else 'No'} scenario meets at_{self._side}={self.limit:g}, since "
            f"the {measure.label} lies between 0 and 1. {self._as_fraction() or remedy}"
        )

    def warnings(self, results: Sequence[Result]) -> list[IUQWarning]:
        if self.limit <= 1 or not self._as_fraction() or not all(map(_is_fraction, results)):
            return []
        output = results[0].output
        finding = (
            f"Every simulated value of {output!r} lies between 0 and 1, so the target of at "
            f"{self._side} {self.limit:g} cannot tell the scenarios apart. If that output is a "
            "fraction and the target a percentage, the decision is wrong."
        )
        remedy = self._as_fraction()
        return [IUQWarning(finding, code="target-outside-range", subject=output, remedy=remedy)]

    def _as_fraction(self) -> str:
        """The advice for a limit that may be meant as a percentage; empty for any other."""
        if not 1 <= self.limit <= 100 or (self.limit == 100 and not self.at_least):
            return ""
        return f"For {self.limit:g}%, write at_{self._side}={self.limit / 100:g}."

    def wins(self, values: Tensor) -> Tensor:
        return (values >= self.limit if self.at_least else values <= self.limit).to(values)

    def reversals(self, predictions: Reconciled) -> Reversals:
        changed = self.wins(predictions.draws) != self.wins(predictions.sampled)[:, None]
        scenario, _, column = changed.nonzero().T
        return Reversals(predictions.rows[column], scenario, scenario)

    def verdict(self, strata: Sequence[Reconciled], alpha: float, level: float) -> Verdict:
        by_scheme = [values for stratum in strata for values in stratum.with_simulation_error()]
        chances = [self.wins(values).mean(1) for values in (strata[0].distribution, *by_scheme)]
        least, most = torch.stack(chances).aminmax(dim=0)
        meets = least >= 1 - alpha
        # A claim must hold under every scheme, so the chance tested is the one nearest to a half.
        tested = torch.full_like(least, 0.5).clamp(least, most)
        return self._chances(strata[0])._replace(
            probabilities=at_level(tested.tolist(), 1 - alpha, level),
            choice=next(iter(meets.nonzero()[:, 0].tolist()), None),
            contenders=tuple((~meets & (most > alpha)).nonzero()[:, 0].tolist()),
            least=tuple(least.tolist()),
            most=tuple(most.tolist()),
            needed=1 - alpha,
        )

    def open_questions(self, verdict: Verdict, distribution: Tensor) -> list[OpenQuestion]:
        chances = self.wins(distribution).mean(1).tolist()
        gaps = (distribution - self.limit).abs().nanmedian(1).values.nan_to_num(math.inf).tolist()
        n = len(chances) if verdict.choice is None else verdict.choice + 1
        order = sorted(range(n), key=lambda i: (abs(chances[i] - 0.5), gaps[i]))
        return [OpenQuestion(i, chances[i]) for i in order]

    def could_become_choice(self, verdict: Verdict) -> set[int]:
        """A scenario after the choice cannot replace it."""
        return {i for i in verdict.contenders if verdict.choice is None or i < verdict.choice}

    def _settled_standing(self, verdict: Verdict, scenario: int) -> Standing:
        return Standing.MEETS if verdict.least[scenario] >= verdict.needed else Standing.FAILS

    def decision(self, findings: Findings) -> list[str]:
        verdict, names, style = findings.verdict, findings.names, findings.style
        chances = verdict.probabilities
        target = (
            f"{style.quantity} is at {self._side} {style.target(self.limit)}, with "
            f"{findings.level} confidence"
        )

        undecided = sorted(self.could_become_choice(verdict), key=lambda i: -chances[i])
        if verdict.choice is not None:
            first = f"Choose scenario {names[verdict.choice]}: it is the first whose {target}."
        else:
            first = f"There is no scenario whose {target}."
        if undecided:
            each = [
                f"Scenario {names[i]} would meet the target with a chance of {findings.chance(i)}."
                for i in undecided[:_MOST_NAMED]
            ]
            reason = (
                f"That is inconclusive: it takes {findings.level} to say that a scenario meets it, "
                f"and at most {100 * (1 - findings.confidence_level):g}% to say that it fails."
            )
            return [first, " ".join([*each, reason])]
        if verdict.choice is None and any(chances):
            likeliest = max(range(len(chances)), key=chances.__getitem__)
            return [
                first,
                f"The likeliest to meet that target is scenario {names[likeliest]}, with a "
                f"chance of {findings.chance(likeliest)}.",
            ]
        return [first]

    def chart(
        self, figures: list[tuple[float, Interval]], means: Tensor, confidence_level: float
    ) -> ScenarioChart:
        chart = super().chart(figures, means, confidence_level)
        caption = (
            f"{chart.caption} The target is tested on one side, so a line can just cross it and "
            "still give a verdict."
        )
        return chart._replace(caption=caption, line=(self.limit, "Target"))


def _is_fraction(result: Result) -> bool:
    """Whether a result's measure, and every simulated value behind it, lie between 0 and 1."""
    values = [result.bootstrap_distribution]
    if isinstance(result, MetamodelResult) and len(result.measure.outputs) == 1:
        column = result._experiment.main.columns[result.measure.outputs[0]]
        if isinstance(column, Tensor):
            values = [column, values[0][values[0].isinf()]]
        else:
            values += [ends[ends.isfinite()] for ends in column.extremes()]
    return not any(((each < 0) | (each > 1)).any() for each in values)
