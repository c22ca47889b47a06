"""Telling a table's header, columns and rows of totals apart from its observations."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, IUQWarning, unknown, warn
from .cells import (
    NO_VALUE,
    SECONDS_IN,
    UNCALCULATED,
    Column,
    Floats,
    Integers,
    Mask,
    Origin,
    Row,
    Texts,
    cell_text,
    name_key,
    tidy,
)
from .numbers import BOOLEANS
from .times import split_time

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
        return text in ("true", "false", "yes") or bool(re.match(r"[a-z]+\.? \d+,? \d{4}\b", text))
    return bool(_VALUE.match(text)) or text == UNCALCULATED


def has_data(fields: Sequence[str]) -> bool:
    """Whether a row below the header has a number, a time, or a yes or a no."""
    return any(map(is_value, fields)) or _holds_flags(fields, among_numbers=False)


def is_unit(cell: str) -> bool:
    """Whether a cell is a unit or a format, such as ``min``, ``(kg)`` or ``hh:mm``."""
    text = tidy(cell).lower()
    return text in SECONDS_IN or bool(_UNIT.fullmatch(text))


def are_row_numbers(cells: list[str]) -> bool:
    """Whether the cells count upwards in steps of one, from 0 or from 1."""
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def named_header(head: Sequence[Row], names: Sequence[str]) -> int | None:
    """The index in `head` of the row that holds all `names`, or None if no row does.

    A title or a line of export details can repeat a name, so the row with most names wins.
    """
    wanted = set(map(name_key, names))
    sizes = {
        index: sum(bool(cell.strip()) and not is_value(cell) for cell in fields)
        for index, (_, fields) in enumerate(head)
        if wanted <= set(map(name_key, fields))
    }
    return max(sizes, key=sizes.__getitem__, default=None)


def guess_header(head: Sequence[Row], origin: Origin) -> tuple[list[str], int]:
    """Guess the column names from a file's first rows, and the index at which its data start.

    The header is the last row of names above the data. A file without one gives an empty list.
    """
    # A row's pattern lists the positions at which it has a number or a time.
    patterns = [tuple(i for i, cell in enumerate(fields) if is_value(cell)) for _, fields in head]
    # Details of the export come above the data, so of equally common patterns the later one wins.
    common = Counter(filter(None, reversed(patterns))).most_common(1)
    header: list[str] = []
    start = 0
    may_be_value = False
    for index, ((_, fields), pattern) in enumerate(zip(head, patterns, strict=True)):
        filled = [cell for cell in fields if cell.strip()]
        if pattern:
            if pattern == common[0][0] or is_value(filled[0]):
                break
        elif any(_is_name(cell) and not (header and is_unit(cell)) for cell in filled):
            if _holds_flags(filled, among_numbers=bool(common)) and (header or len(filled) == 1):
                break
            # With one column, nothing but its text tells a header from a mistyped first value.
            below_name = bool(header) and index == start and header[0][:1] not in ("#", "`")
            ends_in_number = bool(re.search(r"\b\d+$", filled[0]))
            may_be_value = len(filled) == 1 and (below_name or ends_in_number)
            header = fields
            start = index + 1
    if may_be_value and common:
        name = "".join(header).strip()
        finding = f"{origin.source}: row {head[start - 1][0]}, {name!r}, was taken for the header."
        remedy = "If it is a value, correct it so that it is counted."
        warn(IUQWarning(finding, code="ambiguous-header", subject=tidy(name), remedy=remedy))
    return header, start


def _holds_flags(fields: Sequence[str], *, among_numbers: bool) -> bool:
    """Whether a row of words has a yes or a no. Among numbers, "y" or "No" is likelier a name."""
    words = [cell.strip().lower() for cell in fields]
    return words == ["no"] if among_numbers else any(word in BOOLEANS for word in words)


def _is_name(cell: str) -> bool:
    """Whether a cell could be a column's name, unlike NA, ``?``, ``#DIV/0!`` or ``about 1.5``."""
    text = tidy(cell).lower()
    spoiled = re.fullmatch(r"\W*|#\S+[!?]|[a-z.]+ \d+[.,:]\d+|(about|approx\.?|ca\.) ?\d+", text)
    return text not in NO_VALUE and not spoiled


def locate(header: list[str], wanted: str | int, width: int, source: str) -> int:
    """The position of a column given by name or by position."""
    if not isinstance(wanted, str):
        if not 0 <= wanted < width:
            raise InputError(f"{source} has columns 0 to {width - 1}, and no column {wanted}.")
        return wanted
    for spelling in (tidy, name_key):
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
        if has_data(fields):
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
            if are_row_numbers(cells) and name_key(names.get(counter, "")) in _ROW_NUMBER_NAMES:
                return other
    if not positions:
        raise InputError(f"{source} has no rows of numbers or times.")
    if len(positions) > 1:
        choices = ", ".join(repr(names.get(i) or i) for i in positions[:30])
        raise InputError(f"{source} has several columns. Pick one with column=: {choices}.")
    return positions[0]


_SUM = (
    "totals?|sub ?total|grand ?total|sum|summe|gesamt|somme|totale|totaal|suma|jumlah|итого|всего"
    "|合计|总计|合計|합계"
)
_MEAN = "average|avg|mean|median|mittelwert|moyenne|promedio|rata-rata|平均"
_SUMMARY_WORD = re.compile(rf"\b(?:({_SUM})|{_MEAN})\b", re.IGNORECASE)
# These words could also be labels, so they count only in a footer that has a total or an average.
_STATISTICS = frozenset({"min", "max", "minimum", "maximum", "sd", "std", "stdev", "count", "n"})
_RATING = re.compile(r"\b(good|poor|bad|fair|excellent|high|low|above|below|fast|slow)\b", re.I)
FOOTER_ROWS = 10


def find_totals(body: pd.DataFrame, wanted: Iterable[Column]) -> Mask:
    """Mark the rows of `body` that are totals or averages of other rows.

    A word such as "Total" is not enough, since it may be an ordinary label. The row must also
    lack cells that the others have, stand where a total does, or sum up the `wanted` columns.
    A label that recurs among the data is no total.
    """
    n = len(body)
    sample = body.iloc[np.unique(np.r_[: min(n, HEAD_ROWS), max(0, n - FOOTER_ROWS) : n])]
    grid = sample.astype(object).map(cell_text).to_numpy(object)
    labels = _summary_labels(body, grid)
    totals = np.zeros(n, dtype=bool)
    if not labels:
        return totals
    labelled = np.zeros(n, dtype=bool)
    labelled[np.concatenate(list(labels.values()))] = True
    footer = _footer_rows(grid, labelled)
    suspect = labelled | footer
    ordinary = grid[~suspect[body.index.get_indexer(sample.index)]]
    if not len(ordinary):
        return totals
    amounts = np.column_stack([column.map_cells(_amount, float) for column in wanted])
    filled = (ordinary != "").all(0)
    for (position, text), rows in labels.items():
        word_alone = _SUMMARY_WORD.fullmatch(text.strip(": "))
        among_values = np.mean([is_value(cell) for cell in ordinary[:, position]]) > 0.9
        # A total lacks cells that every observation has.
        sparse = body.iloc[rows[:50], filled].map(cell_text).eq("").to_numpy().any(1).mean() > 0.5
        sums_up = _label_sums_up(amounts, suspect, rows[:50])
        once = len(rows) == 1
        at_end = footer[rows].all()
        if word_alone and word_alone[1]:  # a word for a sum
            found = sparse or sums_up or (once and (position == 0 or at_end))
        elif word_alone:  # a word for an average, which may be a rating beside "good" and "poor"
            rating = footer.sum() == 1 and any(map(_RATING.search, ordinary[:, position]))
            found = sparse or (once and at_end and not rating) or (sums_up and (at_end or not once))
        else:  # a longer label that contains such a word
            found = sums_up and (at_end or sparse or bool(re.search(_SUM, text.lower())))
        totals[rows] |= found or (among_values and (position == 0 or at_end))
        if not found and footer[last := rows[-1]] and np.nansum(amounts[last] % 1):
            # The word is an ordinary label, but its last row may still be the average of all rows.
            totals[last] |= _sums_up(amounts, np.zeros(n, dtype=bool), last, _FIGURES, 0.0051)
    if totals.any():
        totals |= footer & ~labelled
    return totals


def _summary_labels(body: pd.DataFrame, grid: Texts) -> dict[tuple[int, str], Integers]:
    """The row indices of each label with a word such as "Total", by its column and text.

    To save time, only the first column and those with such a word in the sample `grid` are read.
    """
    labels = {}
    for position, cells in enumerate(grid.T):
        if any(map(_SUMMARY_WORD.search, cells)) or (position == 0 and body[0].dtype.kind == "O"):
            codes, texts = pd.factorize(body[position].astype(str))
            for code, text in enumerate(texts.tolist()):
                if not text[-1:].isdigit() and _SUMMARY_WORD.search(text):
                    rows = np.flatnonzero(codes == code)
                    # A total closes a block, so only the grand total comes right after another.
                    if (np.diff(rows[:-1]) == 1).sum() <= len(rows) / 5:
                        labels[position, text] = rows
    return labels


def _footer_rows(grid: Texts, labelled: Mask) -> Mask:
    """Mark the final run of rows that are `labelled` as totals or that name a statistic."""
    footer = np.zeros_like(labelled)
    for back, cells in enumerate(grid[: -min(len(labelled), FOOTER_ROWS) : -1], start=1):
        unique = {name_key(cell).rstrip(":") for cell in cells[(grid == cells).sum(0) == 1]}
        if not (labelled[-back] or _STATISTICS & unique):
            break
        footer[-back] = True
    return footer


_FIGURES = (np.sum, np.mean, np.median)


def _label_sums_up(amounts: Floats, suspect: Mask, rows: Integers) -> bool:
    """Whether most of a label's `rows` are sums or averages of those above, beyond chance."""
    if np.mean([_sums_up(amounts, suspect, row, [np.sum]) for row in rows]) > 0.5:
        return True
    # Any ordinary value lies near the mean of some block, and among small whole numbers it often
    # rounds to it. So a mean counts only if it is a value that ordinary rows seldom have.
    ordinary = amounts[~suspect]
    shares = np.array([(ordinary == amounts[row]).mean(0).min() for row in rows])
    matches = np.array([_sums_up(amounts, suspect, row, _FIGURES) for row in rows])
    needed = 0.5 if shares.mean() < 0.01 else 0.9
    return bool(matches.mean() > needed and np.minimum(3 * shares, 1).prod() < 0.01)


def _sums_up(
    amounts: Floats,
    suspect: Mask,
    row: int,
    statistics: Sequence[Callable[[Floats], Any]],
    rounding: float | None = None,
) -> bool:
    """Whether a value in `row` is one of the `statistics` of its block, or of all rows above.

    A block is a run of rows between `suspect` ones, which are left out. The values must agree to
    within `rounding`, which by default is half a unit in the value's last decimal place.
    """
    above = np.flatnonzero(~suspect[:row])
    breaks = np.flatnonzero(suspect[: above[-1]]) if len(above) else above
    for block in (above, above[above > breaks.max(initial=-1)]):
        for values, value in zip(amounts[block].T, amounts[row], strict=True):
            if len(values := values[~np.isnan(values)]) > 1:
                decimals = len(f"{value:.6f}".rstrip("0").partition(".")[2])
                figures = np.array([statistic(values) for statistic in statistics])
                if np.abs(figures - value).min() <= (rounding or 0.501 / 10**decimals):
                    return True
    return False


def _amount(text: str) -> float:
    """A cell's number, or its time in seconds, read leniently. It is NaN for any other cell."""
    with suppress(ValueError):
        if re.search(r"[:a-df-z]", text) and (parts := split_time(text.lower())):
            return parts.seconds
        return float(re.sub(r"[ ']|[.,](?=\d{3}[.,])", "", text).replace(",", "."))
    return np.nan


def check_last_row(column: Column, values: Floats) -> None:
    """Warn if the last value is the sum of the others, as in a row of totals without a label."""
    rest = values[:-1]
    if (rest > 0).sum() >= 5 and np.isclose(values[-1], rest.sum(), rtol=1e-9, atol=0):
        column.warn_at(
            -1,
            "is the sum of the rows above, and was counted as an observation.",
            code="unlabelled-total",
            remedy=f"If it is a total, leave it out with skip_rows=[{column.rows[-1]}].",
        )
