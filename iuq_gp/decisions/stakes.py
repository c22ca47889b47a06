"""Which inputs a decision turns on, and how much more data would settle it."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from scipy import stats

from ..metamodel.planning import allocate
from ..metamodel.result import MetamodelResult
from .goal import Best, Target

if TYPE_CHECKING:
    from .result import ScenarioResult

_MOST_QUESTIONS = 2
_MOST_GROWTH = 100  # times the data that there are, past which a question is too close to call
_MARGIN = 1.1


@dataclass(frozen=True)
class Stakes:
    """The closest question that a decision leaves, and what would answer it.

    Attributes
    ----------
    scenario : int
        The question is whether it meets the target, or whether it beats the choice.
    chance : float
        That the answer is yes.
    result : MetamodelResult
        For that scenario, or for the choice minus that scenario.
    shares : dict of float
        Each input's part in the doubt about this and the next closest questions.
    to_settle : dict of int or None
        The further observations that would settle it if the fits stay as they are: empty if it is
        settled, and None if no practical number would.
    """

    scenario: int
    chance: float
    result: MetamodelResult
    shares: dict[str, float]
    to_settle: dict[str, int] | None


def stakes_of(answer: "ScenarioResult") -> Stakes | None:
    """The stakes; None if overload leaves no surface to judge them by."""
    goal, verdict, n = answer._goal, answer._verdict, len(answer.labels)
    chances = dict(enumerate(verdict.probabilities or [0.5] * n))
    order, values = list(chances), answer._distributions
    if isinstance(goal, Best):
        losses = goal.losses(values)
        order.remove(choice := verdict.choice or 0)
        beats = ((losses < losses[choice]) + (losses == losses[choice]) / 2).mean(1)
        chances, gaps = (
            dict(enumerate(beats.tolist())),
            (losses - losses[choice]).nanmedian(1).values,
        )
        order.sort(key=lambda i: (-verdict.probabilities[i], float(gaps[i].nan_to_num(math.inf))))
    elif isinstance(goal, Target):
        # A scenario after the choice cannot replace it.
        order = order if verdict.choice is None else order[: verdict.choice + 1]
        gaps = (values - goal.limit).abs().nanmedian(1).values.nan_to_num(math.inf)
        order.sort(key=lambda i: (abs(chances[i] - 0.5), float(gaps[i])))

    questions: list[tuple[int, MetamodelResult, float]] = []
    for i in order[:_MOST_QUESTIONS] if goal.decides else order:
        # What more data gain follows the density of the resamples where the answer turns.
        chance = verdict.probabilities[i] if goal.decides else 0.5
        weight = float(stats.norm.pdf(stats.norm.ppf(chance)))
        if questions and weight < 0.1 * questions[0][2] + 1e-9:
            break
        result = answer._difference(choice, i) if isinstance(goal, Best) else answer._results[i]
        if isinstance(result, MetamodelResult):
            questions.append((i, result, max(weight, 1e-9)))
    if not questions:
        return None
    total = sum(weight for _, _, weight in questions)
    shares = {
        name: sum(weight * each.contributions[name].share for _, each, weight in questions) / total
        for name in answer.inputs
    }
    scenario, result, _ = questions[0]
    to_settle = _enough(result, chances[scenario], verdict.needed) if goal.decides else {}
    return Stakes(scenario, chances[scenario], result, shares, to_settle)


def _enough(result: MetamodelResult, chance: float, needed: float) -> dict[str, int] | None:
    """The fewest observations that take a chance to `needed`, or as far towards 0."""
    remaining = float(stats.norm.ppf(chance) / stats.norm.ppf(needed)) ** 2
    if remaining >= 1:
        return {}
    shares = {name: part.share for name, part in result.contributions.items()}
    sizes = {name: fit.size for name, fit in result.inputs.items()}
    if remaining < 1 / _MOST_GROWTH or not any(shares.values()):
        return None
    total = 10.0
    while True:
        extra = allocate(shares, sizes, total, None)
        if (
            sum(s * sizes[i] / (sizes[i] + extra[i]) for i, s in shares.items())
            <= remaining / _MARGIN
        ):
            return {name: count for name, count in extra.items() if count}
        total *= 1.1
