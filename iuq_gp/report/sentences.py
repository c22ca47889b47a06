"""Sentences and names that the printed summaries and the report share."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence

from ..inputs.fitted import FittedInput
from ..variance import Contribution, VarianceSplit, leaders
from .description import Settling
from .text import amount, listed, percent

MOST_NAMED = 5
"""The most scenarios or inputs that one sentence names."""


def variance_sources(split: VarianceSplit | None, phrase: str = "") -> str:
    """A sentence on the data's share of the uncertainty, or "". `phrase` names the measure."""
    if split is None or math.isnan(split.data_share):
        return ""
    remedy = "data" if split.data_share >= 0.5 else "replications"
    subject = f"the uncertainty in {phrase}" if phrase else "the uncertainty"
    return (
        f"Limited input data cause {percent(split.data_share)} of {subject} and limited simulation "
        f"{percent(1 - split.data_share)}, so more {remedy} would help most."
    )


def leading_inputs(contributions: Mapping[str, Contribution]) -> str:
    """The inputs that contribute most, with their shares, as in "arrival (91%)"."""
    names = leaders(contributions)
    return listed([f"{name} ({percent(contributions[name].share)})" for name in names])


def which_input_matters(contributions: Mapping[str, Contribution]) -> str:
    """A sentence on which of several inputs contributes most; empty if that cannot be told."""
    names = leaders(contributions)
    if len(contributions) < 2 or not names:
        return ""
    if len(names) > 1:
        return f"Among the inputs, {leading_inputs(contributions)} are tied within their errors."
    share = percent(contributions[names[0]].share)
    return f"Among the inputs, {names[0]} matters most, with {share} of the uncertainty from data."


def family_uncertainty(inputs: Sequence[str], family_interval: str) -> str:
    """Sentences on how uncertain families widen the interval, and what it is if they are right."""
    return (
        f"The family of {listed(inputs)} is uncertain, which widens the interval. If the chosen "
        f"family were known to be right, the interval would be {family_interval}."
    )


def settling_overload(settling: Settling) -> str:
    """A sentence on how many more observations would show whether the system is overloaded."""
    if needed := settling.observations:
        each = [f"{amount(n, settling.units[name])} of {name}" for name, n in needed.items() if n]
        return (
            f"About {listed(each)}, on top of those so far, should settle whether it is overloaded."
        )
    if settling.is_open:
        return "The fitted system is too near its capacity for more data to settle it."
    return "More data are unlikely to change that."


def unseen_events(n_replications: int, inputs: Mapping[str, FittedInput]) -> str:
    """A sentence on how rare an event must be to have escaped the replications or the data.

    An event with a chance of 3/n is missing from n independent tries one time in twenty.
    """
    odds = f"1 in {max(round(n_replications / 3), 1):,}"
    rare = f"An event in the model that is rarer than {odds} replications"
    if inputs:
        name = min(inputs, key=lambda name: inputs[name].size)
        fit = inputs[name]
        rare += f", or in {name} that is rarer than 3 in {fit.size:,} {fit.units},"
    return f"{rare} may not have been seen at all, and no interval can cover that."


def as_chance(share: float, level: float = 1.0) -> str:
    """A share of the resamples as a percentage. It cannot show a certainty, so never 0 or 100.

    A share that is inconclusive at the confidence `level` gets enough digits to show that.
    """
    if 1 - level < share < level < 1:
        for digits in range(5):
            if round(1 - level, 9) < round(share, 2 + digits) < level:
                return f"{share:.{digits}%}"
    return percent(min(max(share, 1e-9), 1 - 1e-9))


def scenario_names(labels: Iterable[Hashable]) -> list[str]:
    """The scenarios' labels as text, numbered where two would read the same."""
    texts = [str(label) for label in labels]
    counts = Counter(texts)
    return [text if counts[text] == 1 else f"{text} (no. {i})" for i, text in enumerate(texts, 1)]


def quoted_names(labels: Iterable[Hashable]) -> list[str]:
    """The scenarios' names for use in a sentence, where one of several words needs quotes."""
    return [f'"{name}"' if " " in name else name for name in scenario_names(labels)]


def scenario_titles(labels: Iterable[Hashable]) -> list[str]:
    """The words for each scenario in a message, as in "scenario 3". Checkpoints compare them."""
    return [f"scenario {name}" for name in quoted_names(labels)]


def scenarios_named(names: Sequence[str]) -> str:
    """Some scenarios in a sentence, as in "scenarios 3 and 4"."""
    return f"{'scenarios' if len(names) > 1 else 'scenario'} {listed(names, MOST_NAMED)}"
