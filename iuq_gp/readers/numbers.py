"""Numbers with either decimal mark, with or without marks between thousands."""

import re
from collections.abc import Iterable

import numpy as np

from .cells import Column, Floats, Stored

TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    # The second form of grouping is the Indian one, 12,34,567.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?(?: ?%)?")


_GRAMMAR = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_SIMPLE = re.compile(r"-?\d+\.?\d*")
_TO_PYTHON = {".": str.maketrans("", "", ", '%"), ",": str.maketrans(",", ".", ". '%")}


def is_number(text: str) -> bool:
    """Whether `text` is a number under either decimal mark."""
    return bool(_GRAMMAR["."].fullmatch(text) or _GRAMMAR[","].fullmatch(text))


def holds_numbers(column: Column) -> bool:
    """Whether plain numbers, rather than times, make up most of a sample of the column."""
    sample = column.cells[:: len(column.cells) // 100 + 1]
    numbers = sum(is_number(cell) or cell.lower() in TRUTH for cell in sample)
    times = sum(not is_number(cell) and bool(re.search(r"\d", cell)) for cell in sample)
    return numbers >= times


def parse_numbers(column: Column) -> Floats:
    """The column's finite numbers."""
    if all(cell.lower() in TRUTH for cell in column.cells):
        return np.array([TRUTH[cell.lower()] for cell in column.cells])
    mark = column.option("decimal") or _decimal_mark(column)
    fits, table = _GRAMMAR[mark].fullmatch, _TO_PYTHON[mark]

    def convert(index: int, cell: str) -> float:
        if isinstance(cell, Stored) and _GRAMMAR["."].fullmatch(cell):
            return float(cell)
        if fits(cell):
            return float(cell.translate(table)) / (100 if cell[-1] == "%" else 1)
        if not is_number(cell):
            raise column.unreadable(index, "a finite number")
        raise column.error(
            index,
            f"does not fit the decimal mark {mark!r}. Use one mark throughout the column, or pass "
            "the right decimal=.",
        )

    cells = column.cells
    simple = mark == "." and all(map(_SIMPLE.fullmatch, cells))  # which NumPy reads at once
    values = np.array(cells if simple else [convert(*each) for each in enumerate(cells)], float)
    if not (finite := np.isfinite(values)).all():
        raise column.unreadable(finite.argmin(), "a finite number")
    return values


def _proven_marks(cells: Iterable[str]) -> Iterable[str]:
    """The decimal mark of each cell that makes sense with only one."""
    for cell in cells:
        point, comma = (_GRAMMAR[mark].fullmatch(cell) for mark in ".,")
        if bool(point) != bool(comma):
            yield "." if point else ","


def _decimal_mark(column: Column) -> str:
    typed = [cell for cell in column.cells if not isinstance(cell, Stored)]
    marked = [cell for cell in typed if "." in cell or "," in cell]
    for mark in _proven_marks(marked):
        return mark
    doubtful = [cell for cell in marked if is_number(cell)]
    if not doubtful:
        return "."
    # What is left reads like 1.234 or 1,234: about one, or about a thousand.
    elsewhere = set(_proven_marks(column.origin.nearby))
    if all("." in cell for cell in doubtful):
        # Thousands points are plausible only beside smaller whole numbers or decimal commas.
        digits = 1 if column.origin.separator == ";" else 3
        beside_whole = any(cell.isdigit() and digits <= len(cell) <= 3 for cell in typed)
        if "," not in elsewhere and (
            elsewhere or column.origin.separator == "," or not beside_whole
        ):
            return "."
    elif elsewhere == {","} and all("," in cell for cell in doubtful):
        return ","
    cell = doubtful[0]
    own, other = ",." if "," in cell else ".,"
    raise column.error(
        np.argmax(column.cells == cell),
        f"may have a decimal mark or a mark between thousands. Pass decimal={other!r} if it means "
        f"{cell.replace(own, '')}, or decimal={own!r} if it has decimals.",
    )
