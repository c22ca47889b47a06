"""Summaries as sections of plain text for a terminal or a notebook, and how numbers are written."""

import html
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from ..intervals import Interval

_WRAPPER = textwrap.TextWrapper(88, "  ", "  ", break_on_hyphens=False)


@dataclass(frozen=True)
class Section:
    """A heading, some paragraphs, and perhaps a table whose first row is its header."""

    heading: str
    paragraphs: Sequence[str] = ()
    table: Sequence[Sequence[str]] = ()


class Summarised(ABC):
    """Something that shows itself as its summary, in a terminal or a notebook."""

    @abstractmethod
    def sections(self) -> list[Section]:
        """The summary, as headings with paragraphs and tables."""

    def __repr__(self) -> str:
        return as_text(self.sections())

    def _repr_html_(self) -> str:
        return as_html(self.sections())


def number(value: float, precision: float | None = None) -> str:
    """`value` with enough digits to show a hundredth of `precision`; by default, four digits."""
    if not math.isfinite(value):
        return {math.inf: "infinity", -math.inf: "-infinity"}.get(value, "unknown")
    digits = 4
    if precision and value and math.isfinite(precision):
        places = math.floor(math.log10(abs(value))) - math.floor(math.log10(abs(precision)))
        digits = min(max(3, places + 3), 15)
    if 10 ** min(digits, 3) <= abs(value) < 1e9:
        whole = len(str(int(abs(value))))
        return f"{value:,.{max(0, digits - whole)}f}"
    return f"{value:#.{digits}g}".rstrip(".") if value else "0"


def bounds(interval: Interval) -> str:
    """An interval in brackets, with digits to suit its width."""
    return f"[{number(interval.low, interval.width)}, {number(interval.high, interval.width)}]"


def roughly(count: float) -> int:
    """A count, rounded up to two significant digits and to at least the next ten."""
    unit = 10 ** max(len(str(int(count))) - 2, 1)
    return int(math.ceil(count / unit) * unit)


def percent(share: float) -> str:
    """A share as a whole percentage, which is 0% or 100% only when it is exactly that."""
    if 0 < share < 0.005:
        return "under 1%"
    return "over 99%" if 0.995 <= share < 1 else f"{share:.0%}"


def listed(items: Sequence[str], most: int = 4) -> str:
    """The items as in "a, b and c". If there are more than the `most`, the rest are counted."""
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1:,} others"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def amount(count: int, units: str) -> str:
    """A count with its `units`, which are given in the plural, as in "30 days" or "1 day"."""
    return f"{count:,} {units[:-1] if count == 1 else units}"


def with_units(count: int, units: str) -> str:
    """A sample size for a table, followed by its unit unless that is "observations"."""
    return f"{count:,}" if units == "observations" else amount(count, units)


def as_text(sections: Sequence[Section]) -> str:
    """The sections as wrapped text, for a terminal."""
    blocks = []
    for section in sections:
        lines = [section.heading]
        for paragraph in section.paragraphs:
            lines += _WRAPPER.wrap(paragraph)
        widths = [max(map(len, column)) for column in zip(*section.table, strict=True)]
        for row in section.table:
            lines.append(("  " + "  ".join(map(str.ljust, row, widths))).rstrip())
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


def as_html(sections: Sequence[Section]) -> str:
    """The sections as HTML, for a notebook. All text is escaped."""
    # The classes keep MathJax from reading a name such as $x_1$ as a formula.
    parts = ['<div class="iuq-summary tex2jax_ignore mathjax_ignore">']
    for section in sections:
        parts.append(f"<h4>{html.escape(section.heading)}</h4>")
        parts += [f"<p>{html.escape(paragraph)}</p>" for paragraph in section.paragraphs]
        if section.table:
            header, *body = section.table
            rows = _row("th", header) + "".join(_row("td", cells) for cells in body)
            parts.append(f'<div style="overflow-x:auto"><table>{rows}</table></div>')
    return "\n".join([*parts, "</div>"])


def _row(tag: str, cells: Sequence[str]) -> str:
    inner = "".join(f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in cells)
    return f"<tr>{inner}</tr>"
