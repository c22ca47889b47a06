"""Rows of totals and averages, known by their word, their place and their value."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

from .cells import Column, Floats, Mask, fold, spell
from .layout import HEAD_ROWS, is_value
from .spellings import split_time

_SUM = (
    "totals?|sub ?total|grand ?total|sum|summe|gesamt|somme|totale|totaal|suma|jumlah|итого|всего"
    "|合计|总计|合計|합계"
)
_MEAN = "average|avg|mean|median|mittelwert|moyenne|promedio|rata-rata|平均"
_WORD = re.compile(rf"\b(?:({_SUM})|{_MEAN})\b", re.IGNORECASE)
# These could also be names or labels, so they count only next to one of the above.
_STATISTICS = frozenset({"min", "max", "minimum", "maximum", "sd", "std", "stdev", "count", "n"})
_RATING = re.compile(r"\b(good|poor|bad|fair|excellent|high|low|above|below|fast|slow)\b", re.I)
FOOTER_ROWS = 10


def find_totals(body: pd.DataFrame, wanted: Iterable[Column]) -> Mask:
    """Which rows of `body` sum up others, judged on the `wanted` columns."""
    n = len(body)
    sample = body.iloc[np.unique(np.r_[: min(n, HEAD_ROWS), max(0, n - FOOTER_ROWS) : n])]
    grid = sample.astype(object).map(spell).to_numpy(object)
    words = {}
    for position, cells in enumerate(grid.T):
        if any(map(_WORD.search, cells)) or (position == 0 and body[0].dtype.kind == "O"):
            codes, texts = pd.factorize(body[position].astype(str))
            for code, text in enumerate(texts.tolist()):
                if not text[-1:].isdigit() and _WORD.search(text):
                    words[position, text] = np.flatnonzero(codes == code)
    totals = np.zeros(n, dtype=bool)
    if not words:
        return totals
    marked, footer = totals.copy(), totals.copy()
    marked[np.concatenate(list(words.values()))] = True
    for back, cells in enumerate(grid[: -min(n, FOOTER_ROWS) : -1], start=1):
        single = {fold(cell).rstrip(":") for cell in cells[(grid == cells).sum(0) == 1]}
        if not (marked[-back] or _STATISTICS & single):
            break
        footer[-back] = True
    ordinary = grid[~(marked | footer)[body.index.get_indexer(sample.index)]]
    if not len(ordinary):
        return totals
    amounts = np.column_stack([column.each(_amount, float) for column in wanted])
    filled = (ordinary != "").all(0)
    for (position, text), rows in words.items():
        alone = _WORD.fullmatch(text.strip(": "))
        among_values = np.mean([is_value(cell) for cell in ordinary[:, position]]) > 0.9
        # A total lacks cells that every observation has.
        sparse = body.iloc[rows[:50], filled].map(spell).eq("").to_numpy().any(1).mean() > 0.5
        agrees = np.mean([_sums_up(amounts, marked | footer, row) for row in rows[:50]]) > 0.5
        once, at_end = len(rows) == 1, footer[rows].all()
        if alone and alone[1]:
            found = sparse or agrees or (once and (position == 0 or at_end))
        elif alone:
            rating = footer.sum() == 1 and any(map(_RATING.search, ordinary[:, position]))
            found = sparse or (once and at_end and not rating) or (agrees and (at_end or not once))
        else:
            found = agrees and (at_end or sparse or bool(re.search(_SUM, text.lower())))
        totals[rows] |= found or (among_values and (position == 0 or at_end))
        if not found and footer[last := rows[-1]] and np.nansum(amounts[last] % 1):
            # The word is a label, and may still head a true average below them all.
            totals[last] |= _sums_up(amounts, np.zeros(n, dtype=bool), last, 0.0051)
    return totals | (footer & ~marked & totals.any())


def _sums_up(amounts: Floats, marked: Mask, row: int, rounding: float | None = None) -> bool:
    """Whether a value in `row` is the sum, mean or median of its block, or of all rows above."""
    above = np.flatnonzero(~marked[:row])
    breaks = np.flatnonzero(marked[: above[-1]]) if len(above) else above
    for block in (above, above[above > breaks.max(initial=-1)]):
        for values, value in zip(amounts[block].T, amounts[row], strict=True):
            if len(values := values[~np.isnan(values)]) > 1:
                decimals = len(f"{value:.6f}".rstrip("0").partition(".")[2])
                figures = np.array([values.sum(), values.mean(), np.median(values)])
                if np.abs(figures - value).min() <= (rounding or 0.501 / 10**decimals):
                    return True
    return False


def _amount(text: str) -> float:
    with suppress(ValueError):
        if re.search(r"[:a-df-z]", text) and (parts := split_time(text.lower())):
            return parts.seconds
        return float(re.sub(r"[ ']|[.,](?=\d{3}[.,])", "", text).replace(",", "."))
    return np.nan


def check_last_row(column: Column, values: Floats) -> None:
    """Warn of a totals row that has no label."""
    rest = values[:-1]
    if (rest > 0).sum() >= 5 and np.isclose(values[-1], rest.sum(), rtol=1e-9, atol=0):
        column.warn(
            -1,
            "is the sum of the rows above. If it is a total, leave it out with "
            f"skip_rows=[{column.rows[-1]}].",
        )
