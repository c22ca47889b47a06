"""The scenarios' intervals, one a row."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from ..intervals import Interval
from ..report import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOOKS = {
    "choice": (plots.GREEN, "The choice"),
    "open": (plots.ORANGE, "Open"),
    "meets it": (plots.BLUE, "Meets the target"),
    "fails": ("#6b7480", "Fails the target"),
    "ruled out": ("#6b7480", "Ruled out"),
    "": (plots.BLUE, None),
}


class Row(NamedTuple):
    """One scenario's line: its name, estimate and interval, its standing, and a note."""

    name: str
    estimate: float
    interval: Interval
    standing: str
    note: str


def height(n_rows: int) -> float:
    """The inches that so many rows need."""
    return 1.5 + min(0.36, 0.1 + 5 / n_rows) * n_rows


def draw_scenarios(
    panel: "Axes", rows: Sequence[Row], axis: str, notes: str, line: tuple[float, str] | None
) -> None:
    """The rows from the top down, against any labelled `line`. `notes` heads their notes."""
    marks = [x for row in rows for x in (row.estimate, *row.interval) if math.isfinite(x)]
    marks += [line[0]] if line else [0.0] * (not marks)
    margin = 0.06 * (max(marks) - min(marks)) or 0.5
    left, right, shown = min(marks) - margin, max(marks) + margin, set()
    for place, row in enumerate(rows):
        colour, label = _LOOKS[row.standing]
        ends = [min(max(end, left), right) for end in row.interval]
        panel.plot(ends, [place] * 2, color=colour, lw=2.5, label=None if label in shown else label)
        shown.add(label)
        for end, x in zip(row.interval, ends, strict=True):
            panel.plot(x, place, plots.end_marker(end), color=colour, ms=8, mew=2, clip_on=False)
        panel.plot(row.estimate, place, "o", color=colour, ms=6)
    if line:
        panel.axvline(line[0], color="black", lw=1, ls="--", label=line[1])
    size = "medium" if len(rows) <= 25 else "x-small"
    panel.set_yticks(range(len(rows)), [plots.plain(row.name, 18) for row in rows], size=size)
    panel.set(xlim=(left, right), ylim=(len(rows) - 0.5, -0.5), ylabel="Scenario")
    inches = panel.figure.bbox.width / panel.figure.dpi
    panel.set_xlabel(plots.plain(axis, round(8.5 * inches), 3))
    if notes:
        side = panel.secondary_yaxis("right")
        side.set_ticks(range(len(rows)), [row.note for row in rows], size=size)
        side.tick_params(length=0)
        side.spines["right"].set_visible(False)
        side.set_ylabel(notes)
    if line:
        options: dict[str, Any] = {
            "frameon": False,
            "fontsize": "small",
            "columnspacing": 1.2,
            "handlelength": 1.4,
        }
        panel.figure.legend(loc="outside upper center", ncols=4 if inches > 5 else 2, **options)
