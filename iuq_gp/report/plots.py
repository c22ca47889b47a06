"""The plots that any result can draw, and the look that all plots share."""

import math
import textwrap
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from ..intervals import Interval
from ..variance import Contribution, share_ranges
from .text import bounds

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#b8bec6"
MOST_BARS = 20

Drawing = Callable[["Axes"], None]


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
    """A legend that can cover nothing."""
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
    """A histogram of the measure over the resamples, with a bar above it for each interval."""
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
    """The inches that `draw_contributions` needs."""
    return 1.2 + 0.25 * min(len(contributions), MOST_BARS)


def draw_contributions(panel: "Axes", contributions: Mapping[str, Contribution]) -> None:
    """Each input's share of the variance from data, largest on top, with two standard errors."""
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
    shown = f"\n(the largest {len(ranges)} of {len(contributions)} inputs)"
    panel.set(xlabel="Share of the variance from data" + shown * (len(ranges) < len(contributions)))
    right = 100 if highs.max() > 40 else 1.1 * highs.max() or 100
    panel.set(xlim=(0, right), ylim=(len(ranges) - 0.5, -0.5))
    legend_above(panel)
