"""Reasons for distrust, under headings that need no statistics."""

import math
import re
from collections.abc import Iterable, Sequence

from .. import errors
from ..results.result import Result
from .page import Block, Fold, Part, Topic
from .text import percent

_HEADINGS = {
    errors.BootstrapBiasWarning: "The interval may lean to one side",
    errors.SmallSampleWarning: "Some data are scarce",
    errors.DependentDataWarning: "Some observations are not independent",
    errors.PoorFitWarning: "Part of the model fits poorly",
    errors.InadequateBudgetWarning: "Some figures need more simulation",
    errors.WeightDegeneracyWarning: "The answer rests on a few simulated runs",
    errors.IUQWarning: "Something needs checking",
}
_SHOWN = 4  # of one kind
_LIMITS = (
    "The figures hold if the model is a fair picture of the system, and if the system stays as it "
    "was when the data were collected. No interval covers either. Nor is an interval a range for "
    "single days or individuals, which can lie far outside it."
)
_ORDERS = (
    "analyse|check|correct|give|join|look|name|pass|raise|rename|reset|start|take|try|use|widen"
)
_REMEDY = re.compile(
    rf"\. (?:{_ORDERS.title()}) "
    rf"|[:;] (?:{_ORDERS}) "
    rf"|\. (?:If|Unless|For) [^.,]*, (?:{_ORDERS}) "
)
_QUOTED = re.compile(r"""(?<!\w)(["']).*?\1(?!\w)""")  # the user's own names
OVERLOADED = "The system may be overloaded"


def overload_topic(result: Result) -> list[Topic]:
    """The chance of overload, if there is one."""
    if not (chance := result.overload_probability):
        return []
    text = f"As far as the data can tell, the chance that it cannot keep up is {percent(chance)}."
    if not math.isfinite(result.confidence_interval.width):
        text += " The interval lacks an end because that cannot be ruled out."
    else:
        text += " The interval allows for that."
    return [Topic(OVERLOADED, [text], warns=True)]


def warning_topics(warnings: Iterable[errors.IUQWarning]) -> list[Topic]:
    """One for each kind of warning."""
    messages: dict[str, list[str]] = {}
    for warning in warnings:
        heading = next(text for kind, text in _HEADINGS.items() if isinstance(warning, kind))
        messages.setdefault(heading, []).append(finding(str(warning)))
    return [Topic(heading, _folded(texts), warns=True) for heading, texts in messages.items()]


def finding(message: str) -> str:
    """A warning up to its first order to the analyst. The technical details have all of it.

    Stored results hold their warnings as text, so the wording is all there is to go by.
    """
    remedy = _REMEDY.search(_QUOTED.sub(lambda name: "x" * len(name[0]), message))
    return f"{message[: remedy.start()]}." if remedy else message


def _folded(texts: list[str]) -> Sequence[Block]:
    if len(texts) <= _SHOWN + 1:
        return texts
    return [*texts[:_SHOWN], Fold(f"{len(texts) - _SHOWN:,} more like these", texts[_SHOWN:])]


def alert(topics: Sequence[Topic]) -> str:
    """A line for the top of the page, so that nobody takes the answer without its cautions."""
    if not topics:
        return ""
    return f"Take care: {'; '.join(topic.heading.lower() for topic in topics)}. See below."


def caution_part(topics: Sequence[Topic]) -> Part:
    """The topics, and what no check can see."""
    found: Sequence[Block] = topics or ["The checks on the data and on the simulation found none."]
    return Part("Reasons for caution", [*found, _LIMITS])
