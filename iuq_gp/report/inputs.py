"""Each input's data against what was simulated."""

from collections.abc import Iterator, Mapping
from functools import partial

from ..inputs.fitted import FittedInput
from ..inputs.sketch import Sketch
from .charts import draw_sketch
from .notation import Notation, Notations
from .page import Block, Chart, Fold, Gallery, Part, Table
from .text import percent

_SHOWN = 8  # charts
_MOMENTS = {"mean": "mean", "std": "standard deviation"}


def input_part(
    inputs: Mapping[str, FittedInput], notations: Notations, shares: Mapping[str, float]
) -> Part:
    """A chart for each input, with those whose `shares` are largest first."""
    names = sorted(inputs, key=lambda name: -shares.get(name, 0))
    charts = [chart for name in names for chart in _charts(name, inputs[name], notations)]
    blocks: list[Block] = []
    if charts:
        shown = _SHOWN if len(charts) > _SHOWN + 2 else len(charts)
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


def amount(count: int, units: str) -> str:
    """As in "30 days"."""
    return f"{count:,} {units[:-1] if count == 1 else units}"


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
