"""What a comparison is to decide. Each goal is a subclass of `Goal`, in a module of its own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import IUQWarning
from ..intervals import Interval
from ..measures.measure import Measure
from ..report.description import ScenarioChart, Standing, Style
from ..report.sentences import as_chance
from ..results.result import Result
from ..stored.layouts import Kinds
from .reconcile import Reconciled

GOALS = Kinds()
"""The goals that a saved comparison can hold. Each registers its own keys."""


class Verdict(NamedTuple):
    """A decision, with the scenarios given by their positions.

    Attributes
    ----------
    probabilities, errors : tuple of float
        Each scenario's chance of being best or of meeting the target, as it is shown, and the
        standard error that simulation leaves in that chance.
    least, most : tuple of float
        For a target: the range of that chance over the resampling schemes, with simulation error.
    needed : float
        The chance that counts as sure: the confidence level, raised for small samples.
    """

    probabilities: tuple[float, ...] = ()
    errors: tuple[float, ...] = ()
    choice: int | None = None
    contenders: tuple[int, ...] = ()
    expected_regret: float | None = None
    least: tuple[float, ...] = ()
    most: tuple[float, ...] = ()
    needed: float = 1.0


def at_level(chances: Sequence[float], needed: float, level: float) -> tuple[float, ...]:
    """Rescale chances for small samples, so that a chance of `needed` is shown as `level`.

    The correction is piecewise linear and symmetric, and leaves 0, a half and 1 as they are.
    """
    if not 0.5 < min(needed, level) <= needed < 1:
        return tuple(chances)
    return tuple(np.interp(chances, [0, 1 - needed, needed, 1], [0, 1 - level, level, 1]).tolist())


class Reversals(NamedTuple):
    """Resamples at which a draw of the simulation error changes the answer, one entry a draw.

    `first` and `second` are the scenarios that change places. Against a target they are the same.
    """

    rows: Tensor
    first: Tensor
    second: Tensor


class OpenQuestion(NamedTuple):
    """Whether a `scenario` succeeds, and the `chance` that it does.

    Success is beating the scenario `versus`, if there is one, and otherwise meeting the goal.
    """

    scenario: int
    chance: float
    versus: int | None = None


class Findings(NamedTuple):
    """What a goal's sentences are made from. `names` are the scenarios' names in a sentence."""

    verdict: Verdict
    names: Sequence[str]
    estimates: Sequence[float]
    confidence_level: float
    closest: OpenQuestion | None
    style: Style

    @property
    def level(self) -> str:
        """The confidence level, as in "95%"."""
        return f"{100 * self.confidence_level:g}%"

    def chance(self, scenario: int) -> str:
        """A scenario's chance, as in "87%"."""
        return as_chance(self.verdict.probabilities[scenario], self.confidence_level)


@GOALS.register("none")
@dataclass(frozen=True)
class Goal:
    """The goal of a plain table, which decides nothing, and the base of the goals that do.

    Attributes
    ----------
    share : float
        The largest fraction of a later round that is spent on the decision, not the intervals.
    ranks : bool
        Whether the decision rests on the differences between scenarios, and not on their levels.
    chance_heading : str
        The heading of the column of the scenarios' chances.
    """

    share: ClassVar[float] = 0.0
    ranks: ClassVar[bool] = False
    chance_heading: ClassVar[str] = ""

    @property
    def decides(self) -> bool:
        """Whether the answer has a choice and chances."""
        return self.share > 0

    @property
    def arguments(self) -> dict[str, Any] | None:
        """The arguments of `compare_scenarios` that state this goal."""
        return None

    def check(self, measure: Measure) -> None:
        """Refuse a goal that makes no sense for this measure."""

    def warnings(self, results: Sequence[Result]) -> list[IUQWarning]:
        """Warnings if the scenarios' results suggest that the goal was stated wrongly."""
        return []

    def wins(self, values: Tensor) -> Tensor:
        """How far each of `scenarios × ...` values counts as a success, from 0 to 1."""
        return torch.ones_like(values)

    def close(self, predictions: Reconciled) -> Tensor:
        """A mask of the scenarios between which differences matter most."""
        return torch.ones_like(predictions.means[:, 0], dtype=torch.bool)

    def errors(self, predictions: Reconciled) -> Tensor:
        """The standard error that simulation leaves in each scenario's chance of success."""
        sampled = predictions.sampled[:, : predictions.sampled_sizes[0]]
        chances = self.wins(sampled).mean(-1, keepdim=True)
        return (self._drawn_chances(predictions) - chances).square().mean(1).sqrt()

    def reversals(self, predictions: Reconciled) -> Reversals:
        """The draws and resamples at which the answer differs from that of the means."""
        none = predictions.rows[:0]
        return Reversals(none, none, none)

    def verdict(self, strata: Sequence[Reconciled], alpha: float, level: float) -> Verdict:
        """The decision at a confidence `level`, testing each claim at significance `alpha`."""
        return Verdict()

    def open_questions(self, verdict: Verdict, distribution: Tensor) -> list[OpenQuestion]:
        """The questions that more data could answer, with the closest first.

        `distribution` is each scenario's measure at the ordinary bootstrap's resamples.
        """
        return [OpenQuestion(scenario, 0.5) for scenario in range(len(distribution))]

    def could_become_choice(self, verdict: Verdict) -> set[int]:
        """The contenders that more data or more replications could make the choice."""
        return set(verdict.contenders) - {verdict.choice}

    def in_question(self, verdict: Verdict, scenario: int) -> bool:
        """Whether an error in this scenario's result could change the answer."""
        if not self.decides:
            return True
        return scenario == verdict.choice or scenario in self.could_become_choice(verdict)

    def largest_error(self, verdict: Verdict) -> float:
        """The largest error that simulation leaves in the chance of a scenario in question."""
        own = (error for i, error in enumerate(verdict.errors) if self.in_question(verdict, i))
        return max(own, default=0.0)

    def standing(self, verdict: Verdict, scenario: int) -> Standing:
        """One scenario's part in the decision."""
        if scenario == verdict.choice:
            return Standing.CHOICE
        if scenario in verdict.contenders:
            return Standing.INCONCLUSIVE
        return self._settled_standing(verdict, scenario)

    def decision(self, findings: Findings) -> list[str]:
        """The decision in one paragraph, and then perhaps another on what it leaves open."""
        known = sorted((x, i) for i, x in enumerate(findings.estimates) if not math.isnan(x))
        if not known:
            return []
        least, most = (
            f"{findings.style.value(x)} in scenario {findings.names[i]}"
            for x, i in (known[0], known[-1])
        )
        return [f"The {findings.style.quantity} runs from {least} to {most}."]

    def chart(
        self, figures: list[tuple[float, Interval]], means: Tensor, confidence_level: float
    ) -> ScenarioChart:
        """What to plot, given each scenario's estimate and interval.

        `means` has each scenario's measure at the fit, and then at the bootstrap's resamples.
        """
        axis = f", with its {100 * confidence_level:g}% interval"
        return ScenarioChart(figures, axis, "A dot is an estimate, and a line its interval.")

    def _settled_standing(self, verdict: Verdict, scenario: int) -> Standing:
        """The standing of a scenario that is neither the choice nor a contender."""
        return Standing.NONE

    def _drawn_chances(self, predictions: Reconciled) -> Tensor:
        """Each scenario's chance of success under each draw, taken one at a time to save memory."""
        draws = predictions.draws[..., : predictions.sampled_sizes[0]].unbind(1)
        return torch.stack([self.wins(draw).mean(-1) for draw in draws], dim=1)

    def _chances(self, predictions: Reconciled) -> Verdict:
        """A verdict with only the scenarios' chances and their errors filled in."""
        chances = self.wins(predictions.distribution).mean(1)
        return Verdict(tuple(chances.tolist()), tuple(self.errors(predictions).tolist()))
