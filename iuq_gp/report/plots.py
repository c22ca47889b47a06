"""The plots that results can draw, and the look that all plots share."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from ..intervals import Interval
from ..variance import Contribution, share_ranges
from .description import ScenarioRow, Standing
from .text import bounds

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#b8bec6"
MOST_BARS = 20

_STANDINGS = {
    Standing.CHOICE: (GREEN, "The choice"),
    Standing.INCONCLUSIVE: (ORANGE, "Inconclusive"),
    Standing.MEETS: (BLUE, "Meets the target"),
    Standing.FAILS: ("#6b7480", "Fails the target"),
    Standing.RULED_OUT: ("#6b7480", "Ruled out"),
    Standing.NONE: (BLUE, None),
}


def plain(text: str, width: int = 52, lines: int = 2) -> str:
    """Users' text on a few lines, safe from Matplotlib's reading of $…$ as a formula."""
    text = "".join(c if c.isprintable() else " " if c.isspace() else "\ufffd" for c in text)
    wrapped = textwrap.wrap(text, width, break_on_hyphens=False)
    if len(wrapped) > lines:  # long names tend to differ at their ends
        wrapped[lines - 1 :] = ["…" + text[1 - width :]]
    return "\n".join(wrapped).replace("$", r"\$")


def quantity(output: str, systems_compared: tuple[str, str] | None) -> str:
    """What an interval is for, as a heading or an axis's label."""
    return f"Difference in the mean of {output}" if systems_compared else f"Mean of {output}"


def panels(n: int, height: float = 3.8) -> tuple["Figure", list["Axes"]]:
    """A figure with `n` panels side by side."""
    from matplotlib import pyplot  # slow to import, and many runs never plot

    figure, axes = pyplot.subplots(
        1, n, figsize=(5.2 * n + 0.8, height), layout="constrained", squeeze=False
    )
    for panel in axes[0]:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, list(axes[0])


def end_marker(end: float) -> str:
    """A tick for an end of an interval, or an arrowhead where there is none."""
    return {-math.inf: "<", math.inf: ">"}.get(end, "|")


def legend_above(panel: "Axes", columns: int = 2) -> None:
    """Put the legend above the panel, where it covers nothing."""
    place: dict[str, Any] = {
        "loc": "lower left",
        "bbox_to_anchor": (0, 1),
        "borderaxespad": 0.2,
        "borderpad": 0,
    }
    panel.legend(ncols=columns, frameon=False, fontsize="small", columnspacing=1.2, **place)


def draw_distribution(
    panel: "Axes",
    values: Tensor,
    estimate: float,
    intervals: Mapping[str, Interval],
    title: str,
    counted: str = "Resamples of the data",
) -> None:
    """Plot a histogram of the measure over the resamples, with a bar above it for each interval."""
    finite = values[values.isfinite()].numpy(force=True)
    marks = [x for pair in intervals.values() for x in (*pair, estimate) if math.isfinite(x)]
    marks += np.quantile(finite, [0.002, 0.998]).tolist() if finite.size else [0.0]
    low, high = min(marks), max(marks)
    margin = max(0.04 * (high - low), 1e-9 * abs(high)) or 0.5
    low, high = low - margin, high + margin
    counts, edges = np.histogram(finite, np.linspace(low, high, 15 + min(finite.size // 40, 45)))
    panel.stairs(counts, edges, fill=True, color=GREY)
    top = max(int(counts.max()), 1)
    for row, ((label, interval), colour) in enumerate(
        zip(intervals.items(), (BLUE, ORANGE, GREEN), strict=False)
    ):
        ends = np.clip(interval, low, high)
        heights = [top * (1.02 + 0.09 * (len(intervals) - row))] * 2
        panel.plot(ends, heights, color=colour, linewidth=2.5, label=f"{label} {bounds(interval)}")
        for end, place in zip(interval, ends, strict=True):
            panel.plot(place, heights[0], end_marker(end), color=colour, ms=10, clip_on=False)
    if math.isfinite(estimate):
        panel.vlines(estimate, 0, top, "black", ":", linewidth=1.2, label="Estimate")
    infinite = len(values) - finite.size
    note = f"\n({infinite:,} overloaded, not shown)" if infinite else ""
    panel.set(xlabel=plain(title), ylabel=f"{counted}{note}")
    panel.set(xlim=(low, high), ylim=(0, (1.09 + 0.09 * len(intervals)) * top))
    legend_above(panel, 1)


def contributions_height(contributions: Mapping[str, Contribution]) -> float:
    """The height in inches that `draw_contributions` needs."""
    return 1.2 + 0.25 * min(len(contributions), MOST_BARS)


def draw_contributions(panel: "Axes", contributions: Mapping[str, Contribution]) -> None:
    """Plot each input's share of the variance from data, with two standard errors."""
    ranges = dict(list(share_ranges(contributions).items())[:MOST_BARS])
    rows, shares = range(len(ranges)), [100 * contributions[name].share for name in ranges]
    lows, highs = 100 * np.array(list(ranges.values())).T
    panel.barh(rows, shares, color=BLUE, height=0.6, label="Share")
    errors = np.maximum([shares - lows, highs - shares], 0)
    whiskers: dict[str, Any] = {
        "color": "black",
        "linewidth": 1,
        "capsize": 3,
        "label": "± 2 standard errors",
    }
    panel.errorbar(shares, rows, xerr=errors, fmt="none", clip_on=False, **whiskers)
    panel.set_yticks(rows, [plain(name, 20) for name in ranges])
    panel.tick_params(axis="y", length=0)
    panel.xaxis.set_major_formatter("{x:g}%")
    label = "Share of the variance from data"
    if len(ranges) < len(contributions):
        label += f"\n(the largest {len(ranges)} of {len(contributions)} inputs)"
    panel.set(xlabel=label)
    right = 100 if highs.max() > 40 else 1.1 * highs.max() or 100
    panel.set(xlim=(0, right), ylim=(len(ranges) - 0.5, -0.5))
    legend_above(panel)


def scenarios_height(n_rows: int) -> float:
    """The height in inches that `draw_scenarios` needs for so many scenarios."""
    return 1.5 + min(0.36, 0.1 + 5 / n_rows) * n_rows


def draw_scenarios(
    panel: "Axes",
    rows: Sequence[ScenarioRow],
    axis: str,
    chance_heading: str,
    line: tuple[float, str] | None,
) -> None:
    """Plot the scenarios' intervals from the top down, against any labelled `line`.

    With a `chance_heading`, their chances stand along the right-hand side.
    """
    marks = [x for row in rows for x in (row.estimate, *row.interval) if math.isfinite(x)]
    marks = [*marks, line[0]] if line else marks or [0.0]
    margin = 0.06 * (max(marks) - min(marks)) or 0.5
    left, right, shown = min(marks) - margin, max(marks) + margin, set()
    for place, row in enumerate(rows):
        colour, label = _STANDINGS[row.standing]
        ends = [min(max(end, left), right) for end in row.interval]
        panel.plot(ends, [place] * 2, color=colour, lw=2.5, label=None if label in shown else label)
        shown.add(label)
        for end, x in zip(row.interval, ends, strict=True):
            panel.plot(x, place, end_marker(end), color=colour, ms=8, mew=2, clip_on=False)
        panel.plot(row.estimate, place, "o", color=colour, ms=6)
    if line:
        panel.axvline(line[0], color="black", lw=1, ls="--", label=line[1])
    size = "medium" if len(rows) <= 25 else "x-small"
    panel.set_yticks(range(len(rows)), [plain(row.name, 18) for row in rows], size=size)
    panel.set(xlim=(left, right), ylim=(len(rows) - 0.5, -0.5), ylabel="Scenario")
    inches = panel.figure.bbox.width / panel.figure.dpi
    panel.set_xlabel(plain(axis, round(8.5 * inches), 3))
    if chance_heading:
        side = panel.secondary_yaxis("right")
        side.set_ticks(range(len(rows)), [row.chance for row in rows], size=size)
        side.tick_params(length=0)
        side.spines["right"].set_visible(False)
        side.set_ylabel(chance_heading)
    if line:
        options: dict[str, Any] = {
            "frameon": False,
            "fontsize": "small",
            "columnspacing": 1.2,
            "handlelength": 1.4,
        }
        panel.figure.legend(loc="outside upper center", ncols=4 if inches > 5 else 2, **options)
