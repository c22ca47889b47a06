"""Where the table is among a file's first rows: its header, its columns, its first data."""

import re
from collections import Counter
from collections.abc import Sequence

from ..errors import InputError, unknown
from .cells import NO_VALUE, UNCALCULATED, Origin, Row, fold, tidy
from .numbers import TRUTH
from .options import SECONDS_IN

HEAD_ROWS = 200

_VALUE = re.compile(
    r"(?!(19|20)\d\d [^\W\d_]{4,} [^\W\d_]{3})[-+~<>$€£]?[.,]?\d"  # but not "2024 queue study"
    r"|[-+]?inf(inity)?$|pt?\d+[.,\d]*[dhms]|[a-z]{3,9}[.,]? .*\d:\d\d"
)
_UNIT = re.compile(r"[(\[].*[)\]]|[-:=]+|[hmsdy]+([-:/. ]+[hmsdy]+)+|%")
_ROW_NUMBER_NAMES = frozenset({"", "#", "id", "index", "no", "no.", "row", "rownames", "unnamed:0"})


def is_value(cell: str) -> bool:
    """Whether a cell is meant as a number or a time, even a mistyped one, and not as a name."""
    text = tidy(cell).lower()
    if text[:1].isalpha() and not re.match(r"pt?\d|inf|mon|tue|wed|thu|fri|sat|sun", text):
        return text in TRUTH.keys() - {"no"} or bool(re.match(r"[a-z]+\.? \d+,? \d{4}\b", text))
    return bool(_VALUE.match(text)) or text == UNCALCULATED


def is_unit(cell: str) -> bool:
    """Whether a cell is a unit or a format, such as ``min``, ``(kg)`` or ``hh:mm``."""
    text = tidy(cell).lower()
    return text in SECONDS_IN or bool(_UNIT.fullmatch(text))


def named_header(head: Sequence[Row], names: Sequence[str]) -> int | None:
    """The index of the row that holds all `names`.

    A title or a line of export details can repeat a name, so the row with most names wins.
    """
    wanted = set(map(fold, names))
    sizes = {
        index: sum(bool(cell.strip()) and not is_value(cell) for cell in fields)
        for index, (_, fields) in enumerate(head)
        if wanted <= set(map(fold, fields))
    }
    return max(sizes, key=sizes.__getitem__, default=None)


def guess_header(head: Sequence[Row], origin: Origin) -> tuple[list[str], int]:
    """The column names (none for a file without a header) and the index where data starts."""
    patterns = [tuple(i for i, cell in enumerate(fields) if is_value(cell)) for _, fields in head]
    # Of equally common patterns the later is the data's, the earlier the export details'.
    common = Counter(filter(None, reversed(patterns))).most_common(1)
    header: list[str] = []
    start, doubtful = 0, False
    for index, ((_, fields), pattern) in enumerate(zip(head, patterns, strict=True)):
        filled = [cell for cell in fields if cell.strip()]
        if pattern:
            if pattern == common[0][0] or is_value(filled[0]):
                break
        elif any(_is_name(cell) and not (header and is_unit(cell)) for cell in filled):
            if len(filled) == 1 and filled[0].strip().lower() in TRUTH:
                break
            # With one column, nothing but its text tells a header from a spoiled first value.
            below_name = bool(header) and index == start and header[0][:1] not in ("#", "`")
            doubtful = len(filled) == 1 and (below_name or bool(re.search(r"\b\d+$", filled[0])))
            header, start = fields, index + 1
    if doubtful and common:
        number, name = head[start - 1][0], "".join(header).strip()
        origin.warn(f"took row {number}, {name!r}, for the header, not a value.")
    return header, start


def _is_name(cell: str) -> bool:
    """Whether a cell could be a name, unlike NA, ``?``, ``#DIV/0!`` or ``about 1.5``."""
    text = tidy(cell).lower()
    spoiled = re.fullmatch(r"\W*|#\S+[!?]|[a-z.]+ \d+[.,:]\d+|(about|approx\.?|ca\.) ?\d+", text)
    return text not in NO_VALUE and not spoiled


def locate(header: list[str], wanted: str | int, width: int, source: str) -> int:
    """The position of a column given by name or by position."""
    if not isinstance(wanted, str):
        if not 0 <= wanted < width:
            raise InputError(f"{source} has columns 0 to {width - 1}, and no column {wanted}.")
        return wanted
    for spelling in (tidy, fold):
        found = [i for i, name in enumerate(header) if spelling(name) == spelling(wanted)]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{source} has {len(found)} columns named {wanted!r}. "
                f"Give the position of one instead: {' or '.join(map(str, found))}."
            )
    if not header:
        raise InputError(
            f"{source} has no header row, so no column {wanted!r}. "
            "Give the column's position from 0 instead."
        )
    raise InputError(f"{source}: {unknown('column', wanted, filter(None, map(tidy, header)))}")


def only_column(header: list[str], body: Sequence[Row], source: str) -> int:
    """The position of the table's one column, not counting empty ones and row numbers."""
    columns: dict[int, list[str]] = {}
    for _, fields in body:
        if any(map(is_value, fields)):
            for position, cell in enumerate(fields):
                if cell.strip():
                    columns.setdefault(position, []).append(cell.strip())
    names = dict(enumerate(map(tidy, header)))
    positions = sorted(
        columns.keys() | {i for i, name in names.items() if name and columns and name != "index"}
    )
    if len(positions) == 2 and header:
        for counter, other in (positions, positions[::-1]):
            cells = [cell.removesuffix(".0") for cell in columns.get(counter, [])]
            counts = any(cells == [str(i + n) for n in range(len(cells))] for i in (0, 1))
            if counts and fold(names.get(counter, "")) in _ROW_NUMBER_NAMES:
                return other
    if not positions:
        raise InputError(f"{source} has no rows of numbers or times.")
    if len(positions) > 1:
        choices = ", ".join(repr(names.get(i) or i) for i in positions[:30])
        raise InputError(f"{source} has several columns. Pick one with column=: {choices}.")
    return positions[0]
