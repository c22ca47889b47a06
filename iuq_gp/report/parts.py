"""The parts that every page ends with: its warnings, its inputs' data, and technical details."""

import platform
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from importlib import import_module

from .. import errors
from ..inputs.fitted import FittedInput
from ..inputs.sketch import Sketch
from .charts import draw_sketch
from .description import Drawing
from .notation import Notation, Notations
from .page import Block, Chart, Fold, Gallery, Part, Table, Topic
from .text import Section, amount, percent

OVERLOADED = "The system may be overloaded"
_HEADINGS = {
    errors.BootstrapBiasWarning: "The interval may lean to one side",
    errors.SmallSampleWarning: "Some data are scarce",
    errors.DependentDataWarning: "Some observations are not independent",
    errors.PoorFitWarning: "Part of the model fits poorly",
    errors.InadequateBudgetWarning: "Some figures need more simulation",
    errors.WeightDegeneracyWarning: "The answer rests on a few simulated runs",
    errors.IUQWarning: "Something needs checking",
}
_LIMITS = (
    "The figures hold if the model is a fair picture of the system, and if the system stays as it "
    "was when the data were collected. No interval covers either. Nor is an interval a range for "
    "single days or individuals, which can lie far outside it."
)
_WARNINGS_SHOWN, _CHARTS_SHOWN = 4, 8
_MOMENTS = {"mean": "mean", "std": "standard deviation"}
_PACKAGES = ("iuq_gp", "torch", "gpytorch", "botorch", "numpy", "scipy")


def warning_topics(warnings: Iterable[errors.IUQWarning]) -> list[Topic]:
    """The warnings' findings, grouped by class under headings in everyday words.

    Their remedies are for the analyst, and appear only in the technical details.
    """
    findings: dict[str, list[Block]] = {}
    for warning in warnings:
        heading = next(text for kind, text in _HEADINGS.items() if isinstance(warning, kind))
        findings.setdefault(heading, []).append(warning.finding)
    return [Topic(heading, _folded(blocks), warns=True) for heading, blocks in findings.items()]


def _folded(blocks: Sequence[Block]) -> Sequence[Block]:
    if len(rest := blocks[_WARNINGS_SHOWN:]) > 1:
        return [*blocks[:_WARNINGS_SHOWN], Fold(f"{len(rest):,} more like these", rest)]
    return blocks


def alert(topics: Sequence[Topic]) -> str:
    """A line for the top of the page, so that nobody takes the answer without its warnings."""
    if not topics:
        return ""
    return f"Take care: {'; '.join(topic.heading.lower() for topic in topics)}. See below."


def warnings_part(topics: Sequence[Topic], notes: Sequence[str]) -> Part:
    """The section of cautions: the warnings, the limits of any interval, and then the notes."""
    found: Sequence[Block] = topics or ["The checks on the data and on the simulation found none."]
    noted = [Topic("Notes, which do not change the answer", _folded(notes))] if notes else []
    return Part("Reasons for caution", [*found, _LIMITS, *noted])


def details(summary: Sequence[Section], diagnostics: Mapping[str, Drawing]) -> Fold:
    """What only an analyst needs: diagnostic plots, the summary with its seed, and versions."""
    charts = Gallery([Chart(draw, caption, 3.1) for caption, draw in diagnostics.items()])
    topics = [
        Topic(each.heading, [*each.paragraphs, Table(each.table) if each.table else ""])
        for each in summary
    ]
    versions = [f"{name.replace('_', '-')} {import_module(name).__version__}" for name in _PACKAGES]
    made = f"This page was made with {', '.join(versions)} and Python {platform.python_version()}."
    return Fold("Technical details", [charts, *topics, Topic("Versions", [made])])


def input_part(
    inputs: Mapping[str, FittedInput], notations: Notations, shares: Mapping[str, float]
) -> Part:
    """A chart for each input, with those whose `shares` are largest first."""
    names = sorted(inputs, key=lambda name: -shares.get(name, 0))
    charts = [chart for name in names for chart in _charts(name, inputs[name], notations)]
    blocks: list[Block] = []
    if charts:
        shown = _CHARTS_SHOWN if len(charts) > _CHARTS_SHOWN + 2 else len(charts)
        blocks += [
            "Grey shows what was observed, and blue what the simulation draws from its best fit. "
            "They should agree in outline; small samples are ragged by chance.",
            Gallery(charts[:shown]),
        ]
        if rest := charts[shown:]:
            blocks.append(Fold(f"{len(rest):,} more charts", [Gallery(rest)]))
    if bare := {name: inputs[name] for name in names if not inputs[name].sketches}:
        rows = [
            [name, amount(fit.size, fit.units), _fit(fit, notations.of_input(name))]
            for name, fit in bare.items()
        ]
        blocks += [
            "This result holds only the fits of these inputs, so their data cannot be drawn.",
            Table([["Input", "Data", "Simulated as"], *rows]),
        ]
    return Part("The data, and what was simulated", blocks)


def _charts(name: str, fit: FittedInput, notations: Notations) -> Iterator[Chart]:
    for sketch in fit.sketches:
        notation = notations.of_input(name, sketch.part)
        caption = f"{amount(fit.size, fit.units)}. Fit: {_fit(fit, notation, sketch.part)}."
        draw = partial(draw_sketch, sketch=sketch, notation=notation)
        heading = f"{name}: {sketch.part}" if sketch.part else name
        yield Chart(draw, caption + _remark(sketch), 2.2, heading=heading)


def _fit(fit: FittedInput, notation: Notation, part: str | None = None) -> str:
    prefix = f"{part}." if part else ""
    known = [(word, fit.moments.get(prefix + key)) for key, word in _MOMENTS.items()]
    moments = ", ".join(f"{word} {notation.value(x)}" for word, x in known if x is not None)
    return f"{fit.description}; {moments}" if moments else fit.description


def _remark(sketch: Sketch) -> str:
    if sketch.seen is None:
        return " The values behind the summary are not known, so the shape cannot be checked."
    if sketch.kind == "survival":
        return " A censored value is known only to be at least as large as recorded."
    seen, simulated = (round(1 - float(each.sum()), 9) for each in (sketch.seen, sketch.simulated))
    if sketch.kind == "bins" and max(seen, simulated) >= 0.015:
        return f" Off the chart: {percent(seen)} of the data, {percent(simulated)} of the draws."
    return ""
