"""What a page is made of, and its HTML. Every string that is given here is shown as text."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from importlib import resources
from pathlib import Path
from typing import Protocol

from ..atomic import PathLike, replacing
from ..errors import InputError
from .charts import image
from .description import Drawing

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_NARROW, _WIDE = 4.1, 7.8  # inches


class _Element(Protocol):
    def html(self) -> str: ...


Block = str | _Element
"""A string is a paragraph."""


@dataclass(frozen=True)
class Table:
    """A table whose first row is its header. The row of the body at `marked` stands out."""

    rows: Sequence[Sequence[str]]
    marked: int | None = None

    def html(self) -> str:
        header, *body = self.rows
        head = "".join(_tag("th", cell) for cell in header)
        marks = (' class="marked"' if row == self.marked else "" for row in range(len(body)))
        rows = "".join(
            f"<tr{mark}>{''.join(_tag('td', cell) for cell in cells)}</tr>\n"
            for mark, cells in zip(marks, body, strict=True)
        )
        kind = "table broad" if len(header) > 2 else "table"
        return f'<div class="{kind}"><table><thead><tr>{head}</tr></thead>\n{rows}</table></div>'


@dataclass(frozen=True)
class Chart:
    """A plot, `height` inches high. A `wide` one is drawn twice, to be legible on a phone too."""

    draw: Drawing
    caption: str
    height: float = 2.9
    wide: bool = False
    heading: str = ""

    def html(self) -> str:
        source, description = image(self.draw, _WIDE if self.wide else _NARROW, self.height)
        shown = f'<img alt="{escape(description)}" src="{source}">'
        if self.wide:
            narrow = image(self.draw, _NARROW, self.height)[0]
            choice = f'<source media="screen and (max-width: 36rem)" srcset="{narrow}">'
            shown = f"<picture>{choice}{shown}</picture>"
        heading = _tag("h3", self.heading) if self.heading else ""
        return f"<figure>{heading}{shown}{_tag('figcaption', self.caption)}</figure>"


@dataclass(frozen=True)
class Gallery:
    """Narrow charts, side by side where there is room."""

    charts: Sequence[Chart]

    def html(self) -> str:
        return f'<div class="gallery">{_joined(self.charts)}</div>'


@dataclass(frozen=True)
class Topic:
    """A small heading over some blocks. One that `warns` stands out."""

    heading: str
    blocks: Sequence[Block]
    warns: bool = False

    def html(self) -> str:
        kind = "topic warns" if self.warns else "topic"
        return f'<div class="{kind}">{_tag("h3", self.heading)}{_joined(self.blocks)}</div>'


@dataclass(frozen=True)
class Fold:
    """Blocks that show once their heading is clicked, and on paper."""

    heading: str
    blocks: Sequence[Block]

    def html(self) -> str:
        return f"<details>{_tag('summary', self.heading)}\n{_joined(self.blocks)}</details>"


@dataclass(frozen=True)
class Part:
    """A section of the page."""

    heading: str
    blocks: Sequence[Block]

    def html(self) -> str:
        return f"<section>{_tag('h2', self.heading)}\n{_joined(self.blocks)}</section>"


@dataclass(frozen=True)
class Page:
    """The `answer` in one sentence, a `gloss` on how to read it, and any `alert`; then parts."""

    title: str
    answer: str
    gloss: str
    alert: str
    parts: Sequence[Part | Fold]

    def __post_init__(self) -> None:
        if not isinstance(self.title, str):
            raise InputError(f"A report's title must be text; got {self.title!r:.80}.")

    def html(self) -> str:
        style = resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8")
        alert = f'<p class="alert">{escape(self.alert)}</p>' if self.alert else ""
        return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
{_tag("title", self.title)}
<style>
{style}</style>
</head>
<body>
<main>
{_tag("h1", self.title)}
<div class="answer">{_joined([self.answer, self.gloss])}{alert}</div>
{_joined(self.parts)}</main>
</body>
</html>
"""


def write(page: Page, path: PathLike) -> Path:
    """Write the page to `path`, which holds either its old or its new contents at every moment."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"A report needs a path, such as 'report.html'; got {path!r:.80}.")
    if os.path.exists(path or ".") and not os.path.isfile(path):
        raise InputError(f"Cannot write {path}: it is not a file. Give a name like 'report.html'.")
    text = page.html().encode(errors="backslashreplace")
    with replacing(path) as file:
        file.write(text)
    return Path(path)


def _tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"


def _joined(blocks: Sequence[Block]) -> str:
    return "".join(f"{_tag('p', b) if isinstance(b, str) else b.html()}\n" for b in blocks if b)
