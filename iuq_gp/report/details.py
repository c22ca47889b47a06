"""What only an analyst needs: the full summary with its seed, diagnostics, and versions."""

import platform
from collections.abc import Mapping, Sequence
from importlib import import_module

from .page import Chart, Fold, Gallery, Table, Topic
from .plots import Drawing
from .text import Section

_PACKAGES = ("iuq_gp", "torch", "gpytorch", "botorch", "numpy", "scipy")


def details(summary: Sequence[Section], diagnostics: Mapping[str, Drawing]) -> Fold:
    """The end of a page."""
    charts = Gallery([Chart(draw, caption, 3.1) for caption, draw in diagnostics.items()])
    topics = [
        Topic(each.heading, [*each.paragraphs, Table(each.table) if each.table else ""])
        for each in summary
    ]
    versions = [f"{name.replace('_', '-')} {import_module(name).__version__}" for name in _PACKAGES]
    made = f"This page was made with {', '.join(versions)} and Python {platform.python_version()}."
    return Fold("Technical details", [charts, *topics, Topic("Versions", [made])])
