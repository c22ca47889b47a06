"""The value of information: which inputs a decision turns on, and what data would settle it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from scipy import stats

from ..metamodel.planning import allocate
from ..metamodel.result import MetamodelResult
from ..results.result import Result
from .goal import Goal, OpenQuestion, Verdict

_MOST_QUESTIONS = 2
_MOST_GROWTH = 100  # times the data that there are, past which a question is too close to call
_MARGIN = 1.1


@dataclass(frozen=True)
class ClosestQuestion:
    """The closest call that a decision leaves open, and the further data that would settle it.

    Attributes
    ----------
    scenario : int
        The question is whether this scenario meets the target, or whether it beats the choice.
    chance : float
        The chance that the answer is yes.
    result : MetamodelResult
        The result for that scenario, or for the choice minus that scenario.
    shares : dict of float
        Each input's contribution to the uncertainty in this and the next closest questions.
    to_settle : dict of int or None
        The further observations that would settle it, if new data look like the old. It is empty
        if the question is settled, and None if no practical number would do.
    """

    scenario: int
    chance: float
    result: MetamodelResult
    shares: dict[str, float]
    to_settle: dict[str, int] | None


def closest_question(
    goal: Goal,
    verdict: Verdict,
    questions: Sequence[OpenQuestion],
    result_for: Callable[[OpenQuestion], Result],
) -> ClosestQuestion | None:
    """Weigh the inputs for the first question with a metamodel; None if overload leaves none."""
    weighed: list[tuple[OpenQuestion, MetamodelResult, float]] = []
    for question in questions[:_MOST_QUESTIONS] if goal.decides else questions:
        # More data gain more where more resamples lie near the point at which the answer changes.
        chance = verdict.probabilities[question.scenario] if goal.decides else 0.5
        weight = float(stats.norm.pdf(stats.norm.ppf(chance)))
        if weighed and weight < 0.1 * weighed[0][2] + 1e-9:
            break
        if isinstance(result := result_for(question), MetamodelResult):
            weighed.append((question, result, max(weight, 1e-9)))
    if not weighed:
        return None
    question, closest, _ = weighed[0]
    total = sum(weight for _, _, weight in weighed)
    shares = {
        name: sum(weight * each.contributions[name].share for _, each, weight in weighed) / total
        for name in closest.inputs
    }
    to_settle = _enough(closest, question.chance, verdict.needed) if goal.decides else {}
    return ClosestQuestion(question.scenario, question.chance, closest, shares, to_settle)


def _enough(result: MetamodelResult, chance: float, needed: float) -> dict[str, int] | None:
    """The fewest observations that take a chance up to `needed`, or down to 1 − `needed`."""
    allowed_variance = float(stats.norm.ppf(chance) / stats.norm.ppf(needed)) ** 2  # over today's
    if allowed_variance >= 1:
        return {}
    shares = {name: part.share for name, part in result.contributions.items()}
    sizes = {name: fit.size for name, fit in result.inputs.items()}
    if allowed_variance < 1 / _MOST_GROWTH or not any(shares.values()):
        return None
    total = 10.0
    while True:
        extra = allocate(shares, sizes, total, None)
        variance = sum(share * sizes[i] / (sizes[i] + extra[i]) for i, share in shares.items())
        if variance <= allowed_variance / _MARGIN:
            return {name: count for name, count in extra.items() if count}
        total *= 1.1
