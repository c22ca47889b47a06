"""The page for one result: the answer, how sure it is, and what would make it surer."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import partial

from ..intervals import Interval
from ..metamodel.result import MetamodelResult
from ..results.result import Names, Result, Units
from ..variance import leaders
from . import plots
from .cautions import alert, caution_part, overload_topic, warning_topics
from .charts import draw_ranges
from .details import details
from .inputs import amount, input_part
from .notation import Notation, Notations
from .page import Block, Chart, Page, Part, Table
from .text import listed, percent

_FORECASTS = 8  # inputs
USUAL = (
    "A simulation study usually treats its inputs as exactly known, so its interval shows only "
    "the chance in the simulated runs. But the inputs were estimated from limited data, and other "
    "data from the same system would have given other inputs. This report counts that too."
)


def of_result(result: Result, title: str | None, units: Units, names: Names) -> Page:
    """The page. `title`, `units` and `names` are as for `Result.report`."""
    results = [result, *result._others]
    notations = Notations(units, names, results)
    each = {one: notations.of(one) for one in results}
    cautions = [*overload_topic(result), *warning_topics(result.warnings)]
    parts = [
        Part("Results", [_outputs(each), *result._comparison()]),
        Part("How sure the answer is", list(_sureness(each))),
        Part("Which data matter, and what more would buy", list(_data(each))),
        caution_part(cautions),
        input_part(result.inputs, notations, {k: c.share for k, c in result.contributions.items()}),
    ]
    return Page(
        _title(list(each.values())) if title is None else title,
        _answer(result, each[result]),
        f"The range is a {result._level} {result._interval_name}. It allows for the limited data "
        "behind the simulation.",
        alert(cautions),
        [*parts, details(result.sections(), result._diagnostics())],
    )


def _title(notations: list[Notation]) -> str:
    first, *others = notations
    if len(others) == 1:
        return f"{first.name}, and {others[0].phrase}"
    return first.name + f", and {len(others):,} other outputs" * bool(others)


def _answer(result: Result, notation: Notation) -> str:
    (low, high), doubt = result.confidence_interval, notation.doubt(result)
    subject = f"T{notation.phrase[1:]}"
    if low == high and math.isinf(low):
        return f"The system is overloaded, so {notation.phrase} has no limit."
    sure = f"we are {result._level} sure that it is"
    if not math.isfinite(result.estimate):
        start = f"The system appears to be overloaded, so {notation.phrase} has no estimate"
        bounded = math.isfinite(low) or math.isfinite(high)
        return f"{start}; {sure} {notation.interval(result)}." if bounded else f"{start}."
    if low == high:
        return f"{subject} was {notation.estimate(result)} under every plausible set of inputs."
    start, sure = f"{subject} is about {notation.estimate(result)}", f"and {sure}"
    if math.isfinite(high - low):
        ends = notation.value(low, doubt, unit=False), notation.value(high, doubt)
        return f"{start}, {sure} between {ends[0]} and {ends[1]}."
    if not math.isfinite(low) and not math.isfinite(high):
        return f"{start}, and the data set no limit on it, since they cannot rule out overload."
    side = "upper" if math.isfinite(low) else "lower"
    unlimited = f"it has no {side} limit while the data leave overload possible"
    return f"{start}, {sure} {notation.interval(result)}, but {unlimited}."


def _outputs(each: Mapping[Result, Notation]) -> Table:
    rows = [[n.name, n.estimate(result), n.interval(result)] for result, n in each.items()]
    return Table([["Output", "Estimate", f"{next(iter(each))._level} interval"], *rows])


def _sureness(each: Mapping[Result, Notation]) -> Iterator[Block]:
    (result, notation), *others = each.items()
    ours, usual = result.confidence_interval, result._usual_interval
    ranges = {"This report's interval": ours}
    yield USUAL
    if usual is None:
        overloaded = result._overloaded.at_fit is not None
        reason = "at overloaded inputs" if overloaded else f"from the {result.method}"
        yield f"There is no usual interval to show {reason}."
    else:
        ranges["The usual interval"] = usual
        yield (
            f"The usual interval would be {notation.usual(result)}. This report's is "
            f"{notation.interval(result)}{_times_as_wide(ours, usual)}."
        )
    if any(map(math.isfinite, ours)):
        draw = partial(draw_ranges, ranges=ranges, estimate=result.estimate, notation=notation)
        caption = "A dot marks the estimate. " * math.isfinite(result.estimate)
        caption += "An arrow means that there is no limit." * math.isinf(ours.width)
        yield Chart(draw, caption, 0.7 + 0.55 * len(ranges), wide=True)
    if others and usual is not None:
        yield usual_table("Output", [(n.name, one, n) for one, n in each.items()])
    if (doubt := result._family_uncertainty) and doubt.widens(ours):
        yield (
            f"The data also leave the shape of {listed(doubt.inputs)} in doubt, and the interval "
            "allows for that. If the fitted shape were known to be right, it would be "
            f"{notation.span(doubt.family_interval, notation.doubt(result))}."
        )


def _times_as_wide(ours: Interval, usual: Interval) -> str:
    ratio = ours.width / usual.width if usual.width else math.nan
    return f", which is {ratio:,.{int(ratio < 10)}f} times as wide" if 1.1 <= ratio < 1e4 else ""


def usual_table(heading: str, rows: Iterable[tuple[str, Result, Notation]]) -> Table:
    """Each named result's interval beside the usual one."""
    cells = [[name, n.usual(result), n.interval(result)] for name, result, n in rows]
    return Table([[heading, "The usual interval", "This report's interval"], *cells])


def _data(each: Mapping[Result, Notation]) -> Iterator[Block]:
    (result, notation), *others = each.items()
    if result._overloaded.at_fit is not None:  # the shares would be those of a few stable resamples
        yield "At the inputs that fit the data best, the system is overloaded."
        yield _settling(result) if isinstance(result, MetamodelResult) else ""
        return
    if not result.confidence_interval.width:
        yield "Nothing that was simulated moved the answer, so no input can be said to matter."
        return
    if (split := result.variance_split) and 0 < split.data + split.simulation < math.inf:
        remedy = "more data" if split.data_share >= 0.5 else "more simulated runs"
        scope = "Leaving overload aside, limited" if result.n_unstable else "Limited"
        yield (
            f"{scope} data cause {percent(split.data_share)} of the uncertainty in "
            f"{notation.phrase}, and limited simulation {percent(1 - split.data_share)}, so "
            f"{remedy} would help most. {_lead(result)}"
        )
    if len(result.contributions) > 1 and leaders(result.contributions):
        yield Chart(
            partial(plots.draw_contributions, contributions=result.contributions),
            "Each input's share of the uncertainty that comes from data. Where two whiskers "
            "overlap, the order of those inputs is not settled.",
            plots.contributions_height(result.contributions),
            wide=True,
        )
    if isinstance(result, MetamodelResult):
        yield from _forecast(result, notation)
    else:
        unmeasured = not result.contributions and len(result.inputs) > 1
        yield (
            "As a rule, four times as much data halves the part of the width that comes from data."
            + f" The {result.method} does not measure which input matters most." * unmeasured
        )
    if others and len(result.contributions) > 1:
        rows = [[n.name, _leaders(one) or "none"] for one, n in each.items()]
        yield Table([["Output", "The data that matter most"], *rows])


def _leaders(result: Result) -> str:
    parts = result.contributions
    return listed([f"{name} ({percent(parts[name].share)})" for name in leaders(parts)])


def _lead(result: Result) -> str:
    if len(result.contributions) < 2 or not (first := leaders(result.contributions)):
        return ""
    if len(first) > 1:
        return f"Among the inputs, {_leaders(result)} are tied within their errors."
    share = percent(result.contributions[first[0]].share)
    return f"Among the inputs, {first[0]} matters most, with {share} of the data's part."


def _forecast(result: MetamodelResult, notation: Notation) -> Iterator[Block]:
    sizes, width = (
        {n: fit.size for n, fit in result.inputs.items()},
        result.confidence_interval.width,
    )
    if math.isinf(width):
        yield "The interval lacks an end for now. " + _settling(result)
    names = sorted(sizes, key=lambda name: -result.contributions[name].share)[:_FORECASTS]
    plans = {f"Twice the data on {name}": {name: sizes[name]} for name in names}
    if len(sizes) > 1:
        plans["Twice the data on every input"] = sizes
    plans["Four times the data" + " on every input" * (len(sizes) > 1)] = {
        name: 3 * size for name, size in sizes.items()
    }
    rows = [["The data as they are", "", notation.gap(width), ""]]
    for label, extra in plans.items():
        after = result.width_after(extra)
        more = [amount(n, result.inputs[name].units) for name, n in extra.items()]
        gain = percent(1 - after / width) if after < width else "nothing"
        shown = "almost none" if after < width / 1000 < math.inf else notation.gap(after)
        rows.append([label, more[0] if len(more) == 1 else "", shown, gain])
    rows.insert(0, ["With", "To collect", "Width of the interval", "Narrower by"])
    yield "This is what further data should do, if they resemble the data so far."
    yield Table([row[: 3 + math.isfinite(width)] for row in rows])


def _settling(result: MetamodelResult) -> str:
    plan = result.plan_data(1)
    if not (needed := plan.to_settle_overload):
        near = "The system is too near its capacity for more data to settle the doubt."
        return near if plan._in_doubt else "More data are unlikely to change that."
    each = [f"{amount(n, result.inputs[k].units)} on {k}" for k, n in needed.items() if n]
    return f"About {listed(each)}, on top of those so far, should settle the doubt about overload."
