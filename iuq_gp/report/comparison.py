"""The page for a comparison of scenarios: the decision, and what it rests on."""

import math
from collections.abc import Iterator
from functools import partial

from ..intervals import Interval
from . import plots
from .description import ComparisonDescription, Names, ScenarioRow, Standing, Style, Units
from .notation import Notation, Notations
from .page import Block, Chart, Fold, Page, Part, Table, Topic
from .parts import OVERLOADED, alert, details, input_part, warning_topics, warnings_part
from .result import USUAL, usual_table
from .text import amount, percent

_MOST_DRAWN, _MOST_LISTED, _OUTPUTS_A_TABLE = 25, 12, 3


def comparison_page(
    answer: ComparisonDescription, title: str | None, units: Units, names: Names
) -> Page:
    """The page for a comparison. `title`, `units` and `names` are as for `Result.report`."""
    results = answer.results
    notations = Notations(units, names, results)
    notation = notations.of(results[0]).among(results)
    quantity = notation.phrase.removeprefix("the ")
    words = answer.sentences(
        Style(quantity, notation.value, notation.exactly, notation.gap, _points)
    )
    decision, *left_open = words.decision or ["No scenario has an estimate, because of overload."]

    cautions = {OVERLOADED: words.overload, "Some figures come with a caveat": words.caveats}
    topics = [Topic(heading, lines, warns=True) for heading, lines in cautions.items() if lines]
    topics += warning_topics(answer.warnings)
    rows = [(name, each, notation) for name, each in zip(answer.names, results, strict=True)]
    usual: Block = usual_table("Scenario", rows)
    if len(rows) > _MOST_LISTED:
        usual = Fold("Both intervals for each scenario", [usual])
    data = [" ".join(words.remedies), *_contributions(answer)]
    parts = [
        Part("The scenarios", [*_scenarios(answer, notation), *_other_outputs(answer, notations)]),
        Part("How sure the answer is", [USUAL, usual]),
        Part("Which data matter, and what more would buy", data),
        warnings_part(topics, [*words.notes, *(note.finding for note in answer.notes)]),
        input_part(results[0].inputs, notations, answer.shares),
    ]
    diagnostics = {
        f"For the closest question: {caption[0].lower()}{caption[1:]}": draw
        for caption, draw in (answer.closest.diagnostics() if answer.closest else {}).items()
    }
    figures = f"{results[0].level} intervals"
    if answer.chances:
        figures = f"chances and {figures}"
    return Page(
        f"{notation.name}: {len(results)} scenarios compared" if title is None else title,
        decision,
        " ".join([*left_open, f"The {figures} allow for the limited data behind the simulation."]),
        alert(topics),
        [*parts, details(answer.sections(), diagnostics)],
    )


def _points(error: float) -> str:
    points = round(100 * error)
    return "1 percentage point" if points == 1 else f"{points} percentage points"


def _scenarios(answer: ComparisonDescription, notation: Notation) -> Iterator[Block]:
    rows = [["Scenario", "Estimate", f"{answer.results[0].level} interval"]]
    for name, result in zip(answer.names, answer.results, strict=True):
        rows.append([name, notation.estimate(result), notation.interval(result)])
    if answer.chances:
        rows[0] += [answer.chance_heading, "Verdict"]
        for row, chance, standing in zip(rows[1:], answer.chances, answer.standings, strict=True):
            row += [chance, standing.value]
    yield f"This is {notation.phrase} in each scenario."
    yield Table(rows, answer.choice)
    yield _chart(answer, notation)


def _other_outputs(answer: ComparisonDescription, notations: Notations) -> Iterator[Block]:
    columns = zip(*(result.others for result in answer.results), strict=True)
    others = [notations.of(column[0]).among(column) for column in columns]
    if others:
        yield "The other outputs follow, with their intervals in brackets."
    for start in range(0, len(others), _OUTPUTS_A_TABLE):
        own = slice(start, start + _OUTPUTS_A_TABLE)
        rows = [["Scenario", *(each.name for each in others[own])]]
        for name, result in zip(answer.names, answer.results, strict=True):
            pairs = zip(others[own], result.others[own], strict=True)
            rows.append([name, *(f"{n.estimate(r)} ({n.interval(r)})" for n, r in pairs)])
        yield Table(rows, answer.choice)


def _chart(answer: ComparisonDescription, notation: Notation) -> Chart:
    rows, caption, line = answer.rows(), answer.chart.caption, answer.chart.line
    if answer.chart.shows_differences:
        notation = notation.of_differences()
    if len(rows) > _MOST_DRAWN:
        rows = _most_relevant(rows, line)
        caption += f" Only {_MOST_DRAWN} scenarios are shown."
    if any(math.isinf(end) for row in rows for end in row.interval):
        caption += " An arrow means that there is no limit."
    factor = notation.factor
    rows = [
        row._replace(
            estimate=factor * row.estimate, interval=Interval(*(factor * x for x in row.interval))
        )
        for row in rows
    ]
    line, axis = line and (factor * line[0], line[1]), notation.axis + answer.chart.axis
    draw = partial(plots.draw_scenarios, rows=rows, axis=axis, chance_heading="", line=line)
    return Chart(draw, caption, plots.scenarios_height(len(rows)), wide=True)


def _most_relevant(rows: list[ScenarioRow], line: tuple[float, str] | None) -> list[ScenarioRow]:
    """The choice, the inconclusive scenarios, and then those nearest the line, in their order."""

    def remoteness(index: int) -> tuple[bool, bool, float]:
        row = rows[index]
        distance = abs(row.estimate - line[0]) if line else 0
        return row.standing != Standing.CHOICE, row.standing != Standing.INCONCLUSIVE, distance

    return [rows[i] for i in sorted(sorted(range(len(rows)), key=remoteness)[:_MOST_DRAWN])]


def _contributions(answer: ComparisonDescription) -> Iterator[Block]:
    shares, inputs = answer.shares, answer.results[0].inputs
    if len(shares) > 1 and any(shares.values()):
        ranked = sorted(shares, key=lambda name: -shares[name])
        rows = [["Input", "Contribution to uncertainty", "Data so far"]]
        for name in ranked[:_MOST_LISTED]:
            rows.append(
                [name, percent(shares[name]), amount(inputs[name].size, inputs[name].units)]
            )
        if rest := ranked[_MOST_LISTED:]:
            rows.append([f"{len(rest):,} more", percent(sum(shares[name] for name in rest)), ""])
        yield Table(rows)
