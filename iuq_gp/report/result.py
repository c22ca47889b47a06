"""The page for one result: the answer, how sure it is, and what would make it surer."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import partial

from ..variance import leaders
from . import plots, sentences
from .charts import draw_ranges
from .description import Description, Forecasts, Names, Units
from .notation import Notation, Notations
from .page import Block, Chart, Page, Part, Table, Topic
from .parts import OVERLOADED, alert, details, input_part, warning_topics, warnings_part
from .text import amount, percent

_MOST_FORECASTS = 8  # inputs
USUAL = (
    "A simulation study usually treats its inputs as exactly known, so its interval shows only "
    "the chance in the simulated runs. But the inputs were estimated from limited data, and other "
    "data from the same system would have given other inputs. This report counts that too."
)


def result_page(result: Description, title: str | None, units: Units, names: Names) -> Page:
    """The page for a result. `title`, `units` and `names` are as for `Result.report`."""
    results = [result, *result.others]
    notations = Notations(units, names, results)
    each = {one: notations.of(one) for one in results}
    topics = [*_overload(result), *warning_topics(result.warnings)]
    outputs = [[n.name, n.estimate(one), n.interval(one)] for one, n in each.items()]
    table = Table([["Output", "Estimate", f"{result.level} interval"], *outputs])
    shares = {name: part.share for name, part in result.contributions.items()}
    parts = [
        Part("Results", [table, *result.comparison]),
        Part("How sure the answer is", list(_sureness(each))),
        Part("Which data matter, and what more would buy", list(_data(each))),
        warnings_part(topics, [note.finding for note in result.notes]),
        input_part(result.inputs, notations, shares),
    ]
    return Page(
        _title(list(each.values())) if title is None else title,
        _answer(result, each[result]),
        f"The range is a {result.level} {result.interval_name}. It allows for the limited data "
        "behind the simulation.",
        alert(topics),
        [*parts, details(result.sections(), result.diagnostics())],
    )


def _title(notations: list[Notation]) -> str:
    first, *others = notations
    if len(others) == 1:
        return f"{first.name}, and {others[0].phrase}"
    return f"{first.name}, and {len(others):,} other outputs" if others else first.name


def _answer(result: Description, notation: Notation) -> str:
    """The estimate and the interval in one sentence."""
    low, high = result.interval
    subject, sure = f"T{notation.phrase[1:]}", f"we are {result.level} sure that it is"
    if low == high and math.isinf(low):
        return f"The system is overloaded, so {notation.phrase} has no limit."
    if not math.isfinite(result.estimate):
        start = f"The system appears to be overloaded, so {notation.phrase} has no estimate"
        bounded = math.isfinite(low) or math.isfinite(high)
        return f"{start}; {sure} {notation.interval(result)}." if bounded else f"{start}."
    if low == high:
        return f"{subject} was {notation.estimate(result)} under every plausible set of inputs."
    start = f"{subject} is about {notation.estimate(result)}"
    if math.isfinite(high - low):
        error = notation.error(result)
        ends = notation.value(low, error, unit=False), notation.value(high, error)
        return f"{start}, and {sure} between {ends[0]} and {ends[1]}."
    if not math.isfinite(low) and not math.isfinite(high):
        return f"{start}, and the data set no limit on it, since they cannot rule out overload."
    side = "upper" if math.isfinite(low) else "lower"
    unlimited = f"it has no {side} limit while the data leave overload possible"
    return f"{start}, and {sure} {notation.interval(result)}, but {unlimited}."


def _overload(result: Description) -> Iterator[Topic]:
    if chance := result.overload_probability:
        text = (
            f"As far as the data can tell, the chance that it cannot keep up is {percent(chance)}."
        )
        if math.isfinite(result.interval.width):
            text += " The interval allows for that."
        else:
            text += " The interval lacks an end because that cannot be ruled out."
        yield Topic(OVERLOADED, [text], warns=True)


def _sureness(each: Mapping[Description, Notation]) -> Iterator[Block]:
    """The interval beside the one that counts simulation error only."""
    (result, notation), *others = each.items()
    ours, usual = result.interval, result.usual_interval
    ranges = {"This report's interval": ours}
    yield USUAL
    if usual is None:
        reason = "at overloaded inputs" if result.overloaded_at_fit else f"from the {result.method}"
        yield f"There is no usual interval to show {reason}."
    else:
        ranges["The usual interval"] = usual
        ratio, wider = ours.width / usual.width if usual.width else math.nan, ""
        if 1.1 <= ratio < 1e4:
            wider = f", which is {ratio:,.{1 if ratio < 10 else 0}f} times as wide"
        yield (
            f"The usual interval would be {notation.usual(result)}. This report's is "
            f"{notation.interval(result)}{wider}."
        )
    if any(map(math.isfinite, ours)):
        draw = partial(draw_ranges, ranges=ranges, estimate=result.estimate, notation=notation)
        caption = "A dot marks the estimate. " if math.isfinite(result.estimate) else ""
        if math.isinf(ours.width):
            caption += "An arrow means that there is no limit."
        yield Chart(draw, caption, 0.7 + 0.55 * len(ranges), wide=True)
    if others and usual is not None:
        yield usual_table("Output", [(n.name, one, n) for one, n in each.items()])
    if result.family_interval is not None:
        span = notation.span(result.family_interval, notation.error(result))
        yield sentences.family_uncertainty(result.uncertain_families, span)


def usual_table(heading: str, rows: Iterable[tuple[str, Description, Notation]]) -> Table:
    """A table of each result's interval beside the one that counts simulation error only."""
    cells = [[name, n.usual(result), n.interval(result)] for name, result, n in rows]
    return Table([[heading, "The usual interval", "This report's interval"], *cells])


def _data(each: Mapping[Description, Notation]) -> Iterator[Block]:
    """Which inputs contribute most, and what more data would do to the width."""
    (result, notation), *others = each.items()
    contributions = result.contributions
    if result.overloaded_at_fit:  # the contributions would be those of a few stable resamples
        yield "At the inputs that fit the data best, the system is overloaded."
        if result.forecasts:
            yield sentences.settling_overload(result.forecasts.settling())
        return
    if not result.interval.width:
        yield "Nothing that was simulated moved the answer, so no input can be said to matter."
        return
    if sources := sentences.variance_sources(result.variance_split, notation.phrase):
        aside = " That leaves overload aside." if result.overload_probability else ""
        yield f"{sources}{aside} {sentences.which_input_matters(contributions)}"
    if len(contributions) > 1 and leaders(contributions):
        yield Chart(
            partial(plots.draw_contributions, contributions=contributions),
            "Each input's share of the uncertainty that comes from data. Where two whiskers "
            "overlap, the order of those inputs is not settled.",
            plots.contributions_height(contributions),
            wide=True,
        )
    if result.forecasts:
        yield from _forecast(result, result.forecasts, notation)
    else:
        rule = (
            "As a rule, four times as much data halves the part of the width that comes from data."
        )
        if not contributions and len(result.inputs) > 1:
            rule += f" The {result.method} does not measure which input matters most."
        yield rule
    if others and len(contributions) > 1:
        rows = [
            [n.name, sentences.leading_inputs(one.contributions) or "none"]
            for one, n in each.items()
        ]
        yield Table([["Output", "The data that matter most"], *rows])


def _forecast(result: Description, forecasts: Forecasts, notation: Notation) -> Iterator[Block]:
    sizes, width = {name: fit.size for name, fit in result.inputs.items()}, result.interval.width
    if math.isinf(width):
        settling = sentences.settling_overload(forecasts.settling())
        yield f"The interval lacks an end for now. {settling}"
    names = sorted(sizes, key=lambda name: -result.contributions[name].share)[:_MOST_FORECASTS]
    plans = {f"Twice the data on {name}": {name: sizes[name]} for name in names}
    fourfold = {name: 3 * size for name, size in sizes.items()}
    if len(sizes) > 1:
        plans["Twice the data on every input"] = sizes
        plans["Four times the data on every input"] = fourfold
    else:
        plans["Four times the data"] = fourfold
    rows = [
        ["With", "To collect", "Width of the interval", "Narrower by"],
        ["The data as they are", "", notation.gap(width), ""],
    ]
    for label, extra in plans.items():
        after = forecasts.width_after(extra)
        more = [amount(n, result.inputs[name].units) for name, n in extra.items()]
        gain = percent(1 - after / width) if after < width else "nothing"
        shown = "almost none" if after < width / 1000 < math.inf else notation.gap(after)
        rows.append([label, more[0] if len(more) == 1 else "", shown, gain])
    yield "This is what further data should do, if they resemble the data so far."
    yield Table(rows if math.isfinite(width) else [row[:-1] for row in rows])
