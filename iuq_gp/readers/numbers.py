"""Reading numbers with either decimal mark, with or without marks between thousands."""

import re
from collections.abc import Iterable

import numpy as np

from .cells import Column, Floats, StoredValue

BOOLEANS = dict.fromkeys(("true", "yes", "t", "y"), 1.0)
BOOLEANS |= dict.fromkeys(("false", "no", "f", "n"), 0.0)


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    """The pattern of a number with the decimal `mark`, and `group` between thousands."""
    # The second form of grouping is the Indian one, 12,34,567.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?(?: ?%)?")


_GRAMMAR = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_SIMPLE = re.compile(r"-?\d+\.?\d*")
_TO_PYTHON = {".": str.maketrans("", "", ", '%"), ",": str.maketrans(",", ".", ". '%")}


def is_number(text: str) -> bool:
    """Whether `text` is a number under either decimal mark."""
    return bool(_GRAMMAR["."].fullmatch(text) or _GRAMMAR[","].fullmatch(text))


def read_number(text: str, mark: str) -> float | None:
    """The number in `text`, read with the decimal `mark` if that fits it; None if there is none."""
    for each in "." if isinstance(text, StoredValue) else (mark, ".", ","):
        if _GRAMMAR[each].fullmatch(text):
            return float(text.translate(_TO_PYTHON[each])) / (100 if text[-1] == "%" else 1)
    return None


def holds_numbers(column: Column) -> bool:
    """Whether plain numbers, rather than times, make up most of a sample of the column."""
    sample = column.cells[:: len(column.cells) // 100 + 1]
    numbers = sum(is_number(cell) or cell.lower() in BOOLEANS for cell in sample)
    times = sum(not is_number(cell) and bool(re.search(r"\d", cell)) for cell in sample)
    return numbers >= times


def parse_numbers(column: Column) -> Floats:
    """Convert the column's cells to finite numbers. Yes and no become 1 and 0."""
    if all(cell.lower() in BOOLEANS for cell in column.cells):
        return np.array([BOOLEANS[cell.lower()] for cell in column.cells])
    mark = column.option("decimal") or decimal_mark(column)
    fits = _GRAMMAR[mark].fullmatch
    translation = _TO_PYTHON[mark]

    def convert(index: int, cell: str) -> float:
        if isinstance(cell, StoredValue) and _GRAMMAR["."].fullmatch(cell):
            return float(cell)
        if fits(cell):
            return float(cell.translate(translation)) / (100 if cell[-1] == "%" else 1)
        if not is_number(cell):
            raise column.unreadable(index, "a finite number")
        raise column.error(
            index,
            f"does not fit the decimal mark {mark!r}. Use one mark throughout the column, or pass "
            "the right decimal=.",
        )

    cells = column.cells
    simple = mark == "." and all(map(_SIMPLE.fullmatch, cells))  # NumPy converts these fast
    values = np.array(cells if simple else [convert(*each) for each in enumerate(cells)], float)
    if not (finite := np.isfinite(values)).all():
        raise column.unreadable(finite.argmin(), "a finite number")
    return values


def _proven_marks(cells: Iterable[str]) -> Iterable[str]:
    """Yield the decimal mark of each cell that is a number under only one of the two marks."""
    for cell in cells:
        point, comma = (_GRAMMAR[mark].fullmatch(cell) for mark in ".,")
        if bool(point) != bool(comma):
            yield "." if point else ","


def decimal_mark(column: Column) -> str:
    """Infer the column's decimal mark from its cells, or else from the rest of the table."""
    typed = [cell for cell in column.cells if not isinstance(cell, StoredValue)]
    marked = [cell for cell in typed if "." in cell or "," in cell]
    for mark in _proven_marks(marked):
        return mark
    ambiguous = [cell for cell in marked if is_number(cell)]
    if not ambiguous:
        return "."
    # The remaining cells are like 1.234 or 1,234, which may be about one or about a thousand.
    elsewhere = set(_proven_marks(column.origin.sample_cells))
    if all("." in cell for cell in ambiguous):
        # Thousands points are plausible only beside smaller whole numbers or decimal commas.
        digits = 1 if column.origin.separator == ";" else 3
        beside_whole = any(cell.isdigit() and digits <= len(cell) <= 3 for cell in typed)
        if "," not in elsewhere and (
            elsewhere or column.origin.separator == "," or not beside_whole
        ):
            return "."
    elif elsewhere == {","} and all("," in cell for cell in ambiguous):
        return ","
    cell = ambiguous[0]
    own = "," if "," in cell else "."
    other = "." if "," in cell else ","
    raise column.error(
        np.argmax(column.cells == cell),
        f"may have a decimal mark or a mark between thousands. Pass decimal={other!r} if it means "
        f"{cell.replace(own, '')}, or decimal={own!r} if it has decimals.",
    )
