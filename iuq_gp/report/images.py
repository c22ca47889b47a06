"""Plots as images inside a page. Pyplot is never used, so no figure or backend is left behind."""

import base64
import io
import threading
import warnings
from typing import Any

from .plots import Drawing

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
    """A plot of this many inches as a data address, and a description for those who cannot see."""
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
