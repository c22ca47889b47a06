"""The page for a comparison of scenarios: the decision, and what it rests on."""

import math
from collections.abc import Iterator
from functools import partial

from ..decisions import plots
from ..decisions.goal import Best, Target
from ..decisions.result import ScenarioResult
from ..decisions.words import Style, Words, as_chance, names
from ..intervals import Interval
from ..results.result import Names, Units
from .cautions import OVERLOADED, alert, caution_part, warning_topics
from .details import details
from .inputs import amount, input_part
from .notation import Notation, Notations
from .page import Block, Chart, Fold, Page, Part, Table, Topic
from .result import USUAL, usual_table
from .text import percent

_MOST_DRAWN, _MOST_LISTED, _OUTPUTS_A_TABLE = 25, 12, 3
_STANDINGS = {
    "choice": "The choice",
    "open": "Still open",
    "meets it": "Meets it",
    "fails": "Fails it",
    "ruled out": "Ruled out",
}


def of_scenarios(answer: ScenarioResult, title: str | None, units: Units, called: Names) -> Page:
    """The page. The options are those of `Result.report`."""
    results, level = answer._results, answer._results[0]._level
    notations = Notations(units, called, results)
    notation = notations.of(results[0]).among(results)
    quantity = notation.phrase.removeprefix("the ")
    words = Words(answer, Style(quantity, notation.value, notation.exactly, notation.gap, _points))
    decision, *left_open = words.decision() or ["No scenario has an estimate, because of overload."]
    shares = answer._stakes.shares if answer._stakes else {}
    cautions = _cautions(answer, words)
    rows = [
        (name, each, notation) for name, each in zip(names(answer.labels), results, strict=True)
    ]
    usual: Block = usual_table("Scenario", rows)
    if len(rows) > _MOST_LISTED:
        usual = Fold("Both intervals for each scenario", [usual])
    parts = [
        Part("The scenarios", list(_scenarios(answer, words, notations))),
        Part("How sure the answer is", [USUAL, usual]),
        Part("Which data matter, and what more would buy", list(_data(answer, words, shares))),
        caution_part(cautions),
        input_part(answer.inputs, notations, shares),
    ]
    focus = answer._stakes.result if answer._stakes else None
    diagnostics = {
        f"For the closest question: {caption[0].lower()}{caption[1:]}": draw
        for caption, draw in (focus._diagnostics() if focus else {}).items()
    }
    gloss = (
        f"The {'chances and ' * bool(answer.probabilities)}{level} intervals allow for the limited "
        "data behind the simulation."
    )
    return Page(
        f"{notation.name}: {len(results)} scenarios compared" if title is None else title,
        decision,
        " ".join([*left_open, gloss]),
        alert(cautions),
        [*parts, details(answer.sections(), diagnostics)],
    )


def _points(error: float) -> str:
    points = round(100 * error)
    return f"{points} percentage point{'s' * (points != 1)}"


def _scenarios(answer: ScenarioResult, words: Words, notations: Notations) -> Iterator[Block]:
    results, labels, choice = answer._results, names(answer.labels), answer._verdict.choice
    notation = notations.of(results[0]).among(results)
    rows = [["Scenario", "Estimate", f"{results[0]._level} interval"]]
    for label, result in zip(labels, results, strict=True):
        rows.append([label, notation.estimate(result), notation.interval(result)])
    if chances := answer._verdict.probabilities:
        aim = "being best" if isinstance(answer._goal, Best) else "meeting the target"
        rows[0] += [f"Chance of {aim}", "Verdict"]
        for index, row in enumerate(rows[1:]):
            row += [as_chance(chances[index]), _STANDINGS[words.standing(index)]]
    yield f"This is {notation.phrase} in each scenario."
    yield Table(rows, choice)
    yield _chart(answer, notation)

    columns = zip(*(result._others for result in results), strict=True)
    others = [notations.of(column[0]).among(column) for column in columns]
    if others:
        yield "The other outputs follow, with their intervals in brackets."
    for start in range(0, len(others), _OUTPUTS_A_TABLE):
        own = slice(start, start + _OUTPUTS_A_TABLE)
        rows = [["Scenario", *(each.name for each in others[own])]]
        for label, result in zip(labels, results, strict=True):
            pairs = zip(others[own], result._others[own], strict=True)
            rows.append([label, *(f"{n.estimate(r)} ({n.interval(r)})" for n, r in pairs)])
        yield Table(rows, choice)


def _chart(answer: ScenarioResult, notation: Notation) -> Chart:
    caption = "A dot is an estimate, and a line its interval."
    if isinstance(answer._goal, Best):
        notation, side = notation.of_differences(), answer._goal.direction == "min"
        caption = (
            "How far each scenario is from the best of the others. One that lies wholly to the "
            f"{'left' if side else 'right'} of the dashed line beats them all."
        )
    elif isinstance(answer._goal, Target):
        caption += " Where it crosses the target, the data leave some doubt."
    rows, axis, _, line = answer._plotted(notation.axis)
    if len(rows) > _MOST_DRAWN:
        rows, caption = _nearest(rows, line), f"{caption} Only {_MOST_DRAWN} scenarios are shown."
    endless = any(math.isinf(end) for row in rows for end in row.interval)
    caption += " An arrow means that there is no limit." * endless
    factor = notation.factor
    rows = [
        row._replace(
            estimate=factor * row.estimate, interval=Interval(*(factor * x for x in row.interval))
        )
        for row in rows
    ]
    line = line and (factor * line[0], line[1])
    draw = partial(plots.draw_scenarios, rows=rows, axis=axis, notes="", line=line)
    return Chart(draw, caption, plots.height(len(rows)), wide=True)


def _nearest(rows: list[plots.Row], line: tuple[float, str] | None) -> list[plots.Row]:
    """The choice, then those still open, then those nearest the line; in their own order."""

    def remoteness(index: int) -> tuple[bool, bool, float]:
        standing, estimate = rows[index].standing, rows[index].estimate
        return standing != "choice", standing != "open", abs(estimate - line[0]) if line else 0

    return [rows[i] for i in sorted(sorted(range(len(rows)), key=remoteness)[:_MOST_DRAWN])]


def _data(answer: ScenarioResult, words: Words, shares: dict[str, float]) -> Iterator[Block]:
    yield " ".join(words.remedies())
    if len(shares) > 1 and any(shares.values()):
        ranked = sorted(shares, key=lambda name: -shares[name])
        rows = [
            [name, percent(shares[name]), amount(fit.size, fit.units)]
            for name in ranked[:_MOST_LISTED]
            for fit in [answer.inputs[name]]
        ]
        if rest := ranked[_MOST_LISTED:]:
            rows.append([f"{len(rest):,} more", percent(sum(map(shares.__getitem__, rest))), ""])
        yield Table([["Input", "Share of the doubt that is left", "Data so far"], *rows])


def _cautions(answer: ScenarioResult, words: Words) -> list[Topic]:
    overload = list(words._overload())
    notes = {
        OVERLOADED: overload,
        "Some figures come with a caveat": [x for x in words.cautions() if x not in overload],
    }
    topics = [Topic(heading, lines, warns=True) for heading, lines in notes.items() if lines]
    return [*topics, *warning_topics(answer.warnings)]
