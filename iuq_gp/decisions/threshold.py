"""The goal of `at_most=` and `at_least=`: the first scenario that surely meets a target."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..errors import InputError
from ..intervals import Interval
from ..report.description import ScenarioChart, Standing
from ..report.sentences import as_chance
from ..stored.layouts import FLAG, NUMBER
from .goal import GOALS, Findings, Goal, OpenQuestion, Reversals, Verdict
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

    def wins(self, values: Tensor) -> Tensor:
        return (values >= self.limit if self.at_least else values <= self.limit).to(values)

    def reversals(self, predictions: Reconciled) -> Reversals:
        changed = self.wins(predictions.draws) != self.wins(predictions.sampled)[:, None]
        scenario, _, column = changed.nonzero().T
        return Reversals(predictions.rows[column], scenario, scenario)

    def verdict(self, strata: Sequence[Reconciled], alpha: float) -> Verdict:
        by_scheme = [values for stratum in strata for values in stratum.with_simulation_error()]
        chances = [self.wins(values).mean(1) for values in (strata[0].distribution, *by_scheme)]
        least, most = torch.stack(chances).aminmax(dim=0)
        meets = least >= 1 - alpha
        return self._chances(strata[0])._replace(
            choice=next(iter(meets.nonzero()[:, 0].tolist()), None),
            contenders=tuple((~meets & (most > alpha)).nonzero()[:, 0].tolist()),
            least=tuple(least.tolist()),
            most=tuple(most.tolist()),
            needed=1 - alpha,
        )

    def open_questions(self, verdict: Verdict, distribution: Tensor) -> list[OpenQuestion]:
        chances = verdict.probabilities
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

        def chance_of(scenario: int) -> str:
            chance = as_chance(chances[scenario])
            if chances[scenario] >= findings.confidence_level:
                return f"{chance}, which is not enough once the error in that figure is counted"
            return chance

        if verdict.choice is None:
            paragraphs = [f"There is no scenario whose {target}."]
            if any(chances):
                likeliest = max(range(len(chances)), key=chances.__getitem__)
                paragraphs.append(
                    f"The likeliest to meet that target is scenario {names[likeliest]}, with a "
                    f"chance of {chance_of(likeliest)}."
                )
            return paragraphs
        paragraphs = [f"Choose scenario {names[verdict.choice]}: it is the first whose {target}."]
        if earlier := sorted(self.could_become_choice(verdict), key=lambda i: -chances[i]):
            each = [
                f"Scenario {names[i]} would meet the target with a chance of {chance_of(i)}."
                for i in earlier[:_MOST_NAMED]
            ]
            paragraphs.append(" ".join(each))
        return paragraphs

    def chart(
        self, figures: list[tuple[float, Interval]], means: Tensor, confidence_level: float
    ) -> ScenarioChart:
        chart = super().chart(figures, means, confidence_level)
        caption = f"{chart.caption} Where it crosses the target, the data are inconclusive."
        return chart._replace(caption=caption, line=(self.limit, "Target"))
