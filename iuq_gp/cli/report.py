"""A result as one HTML page that needs no other file and runs no script."""

import base64
import html
import io
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

from .. import __version__
from ..methods.metamodel.result import MetamodelResult
from ..results.result import Result
from ..results.summary import as_html

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { max-width: 62rem; margin: 0 auto; padding: 1rem; background: #fff; color: #1c2127;
       font: 1rem/1.5 system-ui, sans-serif; }
h1 { font-size: 1.6rem; margin: .5rem 0; }
h2 { font-size: 1.15rem; margin: 1.6rem 0 .4rem; border-bottom: 1px solid #d5d9de; }
h1, h2, p { overflow-wrap: anywhere; }
p { max-width: 46rem; margin: .4rem 0; }
.iuq-summary > p:first-of-type { font-size: 1.15rem; font-weight: 600; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem 1.2rem .3rem 0; border-bottom: 1px solid #e6e9ec; vertical-align: top; }
.plots { display: grid; gap: 1rem 2rem; align-items: start; margin-top: 1rem;
         grid-template-columns: repeat(auto-fill, minmax(min(100%, 24rem), 1fr)); }
img { width: 100%; max-width: 34rem; break-inside: avoid; }
footer { margin-top: 2rem; color: #5a636e; font-size: .85rem; }
@media (max-width: 32rem) { table { font-size: .8rem; } th, td { padding-right: .5rem; } }
"""


def as_page(result: Result, title: str) -> str:
    """The summary and the plots."""
    # All text in the summary is escaped, so these can only be its own tags.
    summary = as_html(result.sections()).replace("<h4>", "<h2>").replace("</h4>", "</h2>")
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{html.escape(f"{title}: mean of {result.output}")}</title>
<style>{_STYLE}</style>
</head>
<body>
<main>
<h1>{html.escape(title)}</h1>
{summary}
{"".join(_plot_sections(result))}</main>
<footer>Made by iuq-gp {__version__}.</footer>
</body>
</html>
"""


def _plot_sections(result: Result) -> list[str]:
    import matplotlib  # slow to import, and many runs never plot

    matplotlib.use("agg")
    from matplotlib import pyplot

    plots = {"The interval and the resamples behind it": result.plot}
    if len(result.contributions) > 1:
        plots["Each input's share of the variance from data"] = result.plot_contributions
    if isinstance(result, MetamodelResult):
        plots["How well the metamodel predicts points left out"] = result.plot_diagnostics
    sections = []
    # Text stays text, so the browser supplies the letters that Matplotlib's font lacks.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "iuq"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        for heading, plot in plots.items():
            figure = plot()
            images = "\n".join(_images(figure))
            pyplot.close(figure)
            sections.append(f'<h2>{heading}</h2>\n<div class="plots">\n{images}\n</div>\n')
    return sections


def _images(figure: "Figure") -> Iterator[str]:
    """One image for each panel, so that on a phone they stack and stay large enough to read."""
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    for panel in figure.axes:
        for axes in figure.axes:
            axes.set_visible(axes is panel)
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", dpi=200, bbox_inches="tight", metadata={"Date": None})
        labels = [label for label in (panel.get_ylabel(), panel.get_xlabel()) if label]
        text = html.escape("Plot: " + " against ".join(labels).replace(r"\$", "$"))
        content = base64.b64encode(svg.getvalue()).decode()
        yield f'<img alt="{text}" src="data:image/svg+xml;base64,{content}">'
