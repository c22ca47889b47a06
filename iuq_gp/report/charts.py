"""The plots that only a report has, and how any plot becomes an image inside its page."""

import base64
import io
import math
import threading
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..inputs.sketch import Sketch
from ..intervals import Interval
from .description import Drawing
from .notation import Notation
from .plots import BLUE, GREY, ORANGE, end_marker, legend_above, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 8
_IN_AN_HOUR = {
    **dict.fromkeys(("seconds", "sec", "s"), 3600),
    **dict.fromkeys(("minutes", "min"), 60),
    **dict.fromkeys(("hours", "h"), 1),
}
_SEEN: dict[str, Any] = {"color": GREY, "label": "Observed"}
_SIMULATED: dict[str, Any] = {"color": BLUE, "label": "Simulated"}
_INK, _RULE = "#1c2127", "#8a939e"
_LOOK: dict[str, Any] = {
    "svg.fonttype": "none",  # text stays text, so the browser supplies any letter
    "svg.hashsalt": "iuq",
    "font.size": 10,
    "legend.handlelength": 1.5,
    "axes.formatter.useoffset": False,
    **dict.fromkeys(("axes.spines.top", "axes.spines.right"), False),
    **dict.fromkeys(("axes.edgecolor", "xtick.color", "ytick.color"), _RULE),
    **dict.fromkeys(
        ("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), _INK
    ),
}
# Matplotlib leaves room for its own font, which is wider than any of these.
_FONT = b'text{font-family:"Segoe UI",Roboto,Helvetica,Arial,sans-serif!important}</style>'
_ONE_AT_A_TIME = threading.Lock()  # Matplotlib's settings belong to the whole process


def image(draw: Drawing, width: float, height: float) -> tuple[str, str]:
    """A plot of this many inches as a data URL, and a description for those who cannot see it.

    Pyplot is not used, so no figure or backend is left behind.
    """
    from matplotlib import style  # slow to import, and many runs never plot
    from matplotlib.figure import Figure

    svg = io.BytesIO()
    with _ONE_AT_A_TIME, style.context(["default", _LOOK]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure((width, height), layout="constrained")
        draw(panel := figure.subplots())
        figure.savefig(svg, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    content = base64.b64encode(svg.getvalue().replace(b"</style>", _FONT, 1)).decode()
    labels = " against ".join(filter(None, [panel.get_ylabel(), panel.get_xlabel()]))
    description = "Plot: " + labels.replace(r"\$", "$").replace("\n", " ")
    return f"data:image/svg+xml;base64,{content}", description


def draw_ranges(
    panel: "Axes", ranges: Mapping[str, Interval], estimate: float, notation: Notation
) -> None:
    """Plot intervals on one axis, each under its label."""
    marks = [x for ends in ranges.values() for x in (*ends, estimate)]
    left, right = _limits([notation.factor * x for x in marks])
    for row, (label, interval) in enumerate(ranges.items()):
        colour = ORANGE if row else BLUE
        ends = np.clip(notation.factor * np.array(interval), left, right)
        panel.plot(ends, [row, row], color=colour, linewidth=5, solid_capstyle="butt")
        for end, place in zip(interval, ends, strict=True):
            size = 14 if math.isfinite(end) else 9
            panel.plot(place, row, end_marker(end), color=colour, ms=size, mew=1.5, clip_on=False)
        panel.text(0, row - 0.3, label, color=colour, transform=panel.get_yaxis_transform())
    panel.plot(notation.factor * estimate, 0, "o", color="black", markeredgecolor="white", ms=8)
    panel.set(xlim=(left, right), ylim=(len(ranges) - 0.55, -0.65), yticks=[])
    panel.spines["left"].set_visible(False)
    _label_values(panel, notation.axis)


def _limits(marks: list[float]) -> tuple[float, float]:
    """Axis limits that hold the finite marks, with more room on a side where one is infinite."""
    finite = [x for x in marks if math.isfinite(x)] or [0.0]
    low, high = min(finite), max(finite)
    spread = high - low or abs(high) or 1.0
    left, right = (0.6 if sign * math.inf in marks else 0.06 for sign in (-1, 1))
    return low - left * spread, high + right * spread


def _label_values(panel: "Axes", label: str) -> None:
    panel.set(xlabel=plain(label))
    left, right = panel.get_xlim()
    if 1e4 <= max(-left, right) < 1e12:
        panel.locator_params(axis="x", nbins=round(panel.figure.bbox.width / 100))
        panel.xaxis.set_major_formatter(lambda x, _: f"{x:,.12g}".replace("-", "−"))


def draw_sketch(panel: "Axes", sketch: Sketch, notation: Notation) -> None:
    """Plot an input's data in grey, and what was simulated in blue."""
    seen = None if sketch.seen is None else sketch.seen.numpy(force=True)
    simulated = sketch.simulated.numpy(force=True)
    if sketch.places is None:
        _draw_labels(panel, sketch.labels, seen, simulated)
    else:
        places = sketch.places.numpy(force=True) * notation.factor
        panel.set(xlim=(places[0], places[-1]))
        _label_values(panel, notation.axis)
        if sketch.kind == "rates":
            _draw_rates(panel, places, seen, simulated, notation.unit)
            _label_times(panel, notation.unit)
        else:
            (_draw_bins if sketch.kind == "bins" else _draw_curves)(panel, places, seen, simulated)
        panel.set(ylim=(0, None))
    legend_above(panel)


def _draw_bins(panel: "Axes", edges: Any, seen: Any, simulated: Any) -> None:
    if seen is not None:
        panel.stairs(100 * seen, edges, fill=True, **_SEEN)
    panel.plot((edges[1:] + edges[:-1]) / 2, 100 * simulated, ".-", markersize=4, **_SIMULATED)
    panel.locator_params(axis="x", integer=bool((edges % 1 == 0.5).all()))
    panel.set(ylabel="Share (%)")


def _draw_curves(panel: "Axes", places: Any, seen: Any, simulated: Any) -> None:
    panel.fill_between(places, 100 * seen, linewidth=0, **_SEEN)
    panel.plot(places, 100 * simulated, **_SIMULATED)
    panel.set(ylabel="Share above (%)")


def _draw_rates(panel: "Axes", edges: Any, seen: Any, simulated: Any, unit: str) -> None:
    lengths = np.diff(edges)
    if unit.lower() in _IN_AN_HOUR:
        scale, label = _IN_AN_HOUR[unit.lower()], "Arrivals an hour"
    elif np.allclose(lengths, lengths[0]):
        scale, label = lengths[0], "Arrivals a period"
    else:
        scale, label = 1, "Arrivals a unit of time"
    panel.stairs(scale * seen, edges, fill=True, **_SEEN)
    panel.stairs(scale * simulated, edges, baseline=None, linewidth=1.5, **_SIMULATED)
    panel.set(ylabel=label)


def _label_times(panel: "Axes", unit: str) -> None:
    """Label the axis with clock times, if the unit is one of time and the day is hours long."""
    hour = _IN_AN_HOUR.get(unit.lower(), math.inf)
    first, last = (end / hour for end in panel.get_xlim())
    if first < 0 or not 2 <= last - first <= 24:
        panel.set(xlabel=plain(Notation("Time of day", unit).axis))
        return
    hours = range(math.ceil(first), math.floor(last) + 1, math.ceil((last - first) / 6))
    panel.set_xticks([h * hour for h in hours], [f"{h}:00" for h in hours])
    panel.set(xlabel="Time of day")


def _draw_labels(panel: "Axes", labels: tuple[str, ...], seen: Any, simulated: Any) -> None:
    shown = np.sort(np.argsort(-simulated, kind="stable")[:_MOST_LABELS])
    rows = range(len(shown))
    if seen is not None:
        panel.barh(rows, 100 * seen[shown], height=0.7, **_SEEN)
    panel.plot(100 * simulated[shown], rows, "o", markersize=5, clip_on=False, **_SIMULATED)
    panel.set_yticks(rows, [plain(labels[i], 20, 1) for i in shown])
    panel.tick_params(axis="y", length=0)
    note = f", commonest {len(shown)} of {len(labels)}" if len(shown) < len(labels) else ""
    panel.set(xlabel=f"Share (%){note}", xlim=(0, None), ylim=(len(shown) - 0.4, -0.6))
