"""The goal of `best=`: the scenario with the least or the greatest measure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..errors import InputError
from ..intervals import Interval, percentile_interval
from ..report.description import ScenarioChart, Standing
from ..report.sentences import scenarios_named
from ..stored.layouts import TEXT
from .goal import GOALS, Findings, Goal, OpenQuestion, Reversals, Verdict, at_level
from .reconcile import Reconciled

_CLOSE = 0.005  # a chance of being best, above which a scenario's differences matter
_TIED = 0.1  # how far from a half the chance that one beats another may be in a tie


@GOALS.register("best", direction=TEXT)
@dataclass(frozen=True)
class Best(Goal):
    """The scenario whose measure is least on average ("min"), or greatest ("max")."""

    share: ClassVar = 0.9
    ranks: ClassVar = True
    chance_heading: ClassVar = "Chance of being best"

    direction: str

    def __post_init__(self) -> None:
        if not isinstance(self.direction, str) or self.direction not in ("min", "max"):
            raise InputError(f"best must be 'min' or 'max'; got {self.direction!r:.80}.")

    @property
    def arguments(self) -> dict[str, Any]:
        return {"best": self.direction}

    def losses(self, values: Tensor) -> Tensor:
        """The values, signed so that less is better. One that is unknown is the worst."""
        losses = values if self.direction == "min" else -values
        return losses.masked_fill(losses.isnan(), math.inf)

    def wins(self, values: Tensor) -> Tensor:
        losses = self.losses(values)
        best = (losses == losses.amin(0)).to(values)
        return best / best.sum(0)

    def close(self, predictions: Reconciled) -> Tensor:
        least = min(_CLOSE, 0.5 / len(predictions.means))
        return self._drawn_chances(predictions).mean(1) >= least

    def reversals(self, predictions: Reconciled) -> Reversals:
        usual = self.losses(predictions.sampled).argmin(0)
        winners = self.losses(predictions.draws).argmin(0)
        draw, column = (winners != usual).nonzero().T
        return Reversals(predictions.rows[column], winners[draw, column], usual[column])

    def verdict(self, strata: Sequence[Reconciled], alpha: float, level: float) -> Verdict:
        losses = self.losses(strata[0].distribution)
        regrets = (losses - losses.amin(0)).nan_to_num(0, math.inf)
        # If every scenario can be overloaded, choose among those that are so least often.
        n_infinite, finite = regrets.isinf().sum(1), regrets.nan_to_num(posinf=0).mean(1)
        choice = int(finite.masked_fill(n_infinite > n_infinite.min(), math.inf).argmin())
        by_scheme = [self.losses(x) for each in strata for x in each.with_simulation_error()]
        p_values = {
            scenario: max(_p_value(own, scenario, alpha) for own in by_scheme)
            for scenario in range(len(losses))
            if scenario != choice
        }
        rivals = {scenario: p for scenario, p in p_values.items() if p >= alpha}
        verdict = self._chances(strata[0])
        chances = list(verdict.probabilities)
        if rivals and chances[choice] >= level:
            # The bootstrap is sure of the choice but the test is not, so report the test's chances.
            tested = at_level(list(rivals.values()), 1 - alpha, level)
            for scenario, chance in zip(rivals, tested, strict=True):
                chances[scenario] = min(chance, 1 / (1 + len(rivals)))
            chances[choice] += 1 - sum(chances)
        return verdict._replace(
            probabilities=tuple(chances),
            choice=choice,
            contenders=tuple(sorted({choice, *rivals})),
            expected_regret=float(regrets[choice].mean()),
            needed=1 - alpha,
        )

    def open_questions(self, verdict: Verdict, distribution: Tensor) -> list[OpenQuestion]:
        losses, choice = self.losses(distribution), verdict.choice or 0
        beats = ((losses < losses[choice]) + (losses == losses[choice]) / 2).mean(1).tolist()
        gaps = (losses - losses[choice]).nanmedian(1).values.nan_to_num(math.inf).tolist()
        others = [i for i in range(len(losses)) if i != choice]
        others.sort(key=lambda i: (-verdict.probabilities[i], gaps[i]))
        return [OpenQuestion(i, beats[i], versus=choice) for i in others]

    def _settled_standing(self, verdict: Verdict, scenario: int) -> Standing:
        return Standing.RULED_OUT

    def decision(self, findings: Findings) -> list[str]:
        verdict, names, closest = findings.verdict, findings.names, findings.closest
        choice, chances = verdict.choice or 0, verdict.probabilities
        name = names[choice]
        most = f"the {'lowest' if self.direction == 'min' else 'highest'} {findings.style.quantity}"
        others = sorted(self.could_become_choice(verdict), key=lambda i: -chances[i])
        if not others:
            return [f"Choose scenario {name}: it has {most}, with {findings.level} confidence."]
        if closest and abs(closest.chance - 0.5) <= _TIED:
            decision = (
                f"Scenarios {name} and {names[closest.scenario]} are tied for {most}, as far as "
                f"the data can tell; {name} is no worse on average."
            )
        else:
            decision = (
                f"Choose scenario {name}: it has {most} on average, and its chance of being the "
                f"best is {findings.chance(choice)}."
            )
        each = [f"{names[i]} ({findings.chance(i)})" for i in others]
        rest = (
            f"The data do not rule out {scenarios_named(each)}, since no other beats "
            f"{'them' if len(each) > 1 else 'it'} with {findings.level} confidence."
        )
        if math.isfinite(regret := verdict.expected_regret or 0.0):
            rest += (
                f" Against the true best, {name} loses {findings.style.loss(regret)} on average, "
                "which is the most that more data could be worth."
            )
        return [decision, rest]

    def chart(
        self, figures: list[tuple[float, Interval]], means: Tensor, confidence_level: float
    ) -> ScenarioChart:
        """Each scenario minus the best of the others."""
        losses, leads = self.losses(means), []
        least, second = losses.topk(2, dim=0, largest=False).values
        for own in losses:
            best_other = torch.where(own == least, second, least)
            gaps = (own - best_other).nan_to_num(0, math.inf, -math.inf)
            gaps = gaps if self.direction == "min" else -gaps
            leads.append((float(gaps[0]), percentile_interval(gaps[1:], confidence_level)))
        return ScenarioChart(
            leads,
            " minus the best other scenario's, with its interval",
            "How far each scenario is from the best of the others. One that lies wholly to the "
            f"{'left' if self.direction == 'min' else 'right'} of the dashed line beats them all.",
            line=(0.0, "Level with the best other"),
            shows_differences=True,
        )


def _p_value(losses: Tensor, scenario: int, alpha: float) -> float:
    """The p-value for "no other scenario beats this one"; only an upper bound if under `alpha`.

    This is multiple comparison with the best (Hsu 1984). The simultaneous bounds on a scenario's
    differences from the others come from the ranks of the resamples (Besag, Green, Higdon and
    Mengersen 1995), so they need no finite variance. `losses` is `scenarios × n`.
    """
    others = torch.cat([losses[:scenario], losses[scenario + 1 :]])
    gaps = (losses[scenario] - others).nan_to_num(0, math.inf, -math.inf)
    n, no_worse = gaps.shape[1], int((gaps <= 0).sum(1).min())
    if (bonferroni := len(others) * no_worse / n) < alpha:
        return bonferroni
    ranks = torch.searchsorted(gaps.sort().values, gaps, right=True).amin(0)
    return max(no_worse, int((ranks <= no_worse).sum())) / n
