"""Reading the labels that split a table's rows into groups, such as days or shifts."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..dates import calendar_days, is_date
from .cells import Column, Integers, Texts

# Workbooks hold a date as its midnight, and some exports write 1 as 1.0.
_PADDING = re.compile(r"[ T]00:00:00$|(?<=\d)\.0$")
# Accents, and what is left of terminal colours, HTML and Markdown.
_DECORATION = re.compile(r"[\u0300-\u036f]|\x1b\[[\d;]*m|</?[a-z]+/?>|&nbsp;|\*\*")
_DITTO = ("", '"', "''", "〃")


def label_keys(texts: Sequence[str]) -> list[Hashable]:
    """For each label, a normal form that ignores case, accents, spacing and leading zeros."""
    if not any(map(str.isdigit, texts)) and all(map(is_date, texts)):
        for days in calendar_days(texts):
            return list(days)
    keys: list[Hashable] = []
    for text in texts:
        plain = _DECORATION.sub("", unicodedata.normalize("NFD", text.casefold()))
        plain = re.sub(r"(?<=\w)[-_ ]+(?=\w)|(?<=[^\W\d])\.$", " ", _PADDING.sub("", plain))
        tokens = re.findall(r"\d+(?:\.\d+)?|\S", plain)
        keys.append(tuple(token.lstrip("0") or "0" for token in tokens))
    return keys


def filled_down(column: Column, *, only_dates: bool = False) -> Column:
    """Copy each label down into the blanks below it, if labels are written once for each block.

    Dates are copied silently. Other labels are copied with a warning, unless `only_dates` is set. A
    column that repeats a label in successive rows is left as it is: its blanks are real.
    """
    blank = np.isin(column.cells, _DITTO)
    written = column.cells[~blank]
    if blank[0] or not blank.any() or (~blank[1:] & (column.cells[1:] == column.cells[:-1])).any():
        return column
    if not all(map(is_date, set(written))):
        if only_dates or not is_written_once_a_block(column):
            return column
        column.warn_at(
            blank.argmax(),
            "and the other blanks were given the label above them.",
            code="labels-filled-down",
            remedy="If they belong to other groups, write a label in every row.",
        )
    return replace(column, cells=written[np.cumsum(~blank) - 1])


def is_written_once_a_block(column: Column) -> bool:
    """Whether each label seems to head a block: mostly blanks, and no label twice in a row."""
    blank = np.isin(column.cells, _DITTO)
    written = column.cells[~blank]
    return bool(not blank[0] and blank.mean() >= 0.5 and (written[1:] != written[:-1]).all())


def join_labels(columns: Sequence[Column]) -> Texts:
    """Combine one or more columns into one label for each row, such as "Monday / early"."""
    first, *others = map(_unified, columns)
    return sum((" / " + labels for labels in others), first)


def _unified(column: Column) -> Texts:
    """The column's labels, with all that have equal `label_keys` spelled like the first."""
    codes, distinct = pd.factorize(column.map_cells(lambda text: _PADDING.sub("", text), object))
    keys = label_keys(list(distinct))
    spellings: dict[Hashable, list[str]] = {}
    for key, text in zip(keys, distinct, strict=True):
        spellings.setdefault(key, []).append(str(text))
    if alike := [" = ".join(map(repr, texts)) for texts in spellings.values() if len(texts) > 1]:
        column.warn(
            f"nearly equal labels were taken for the same group: {'; '.join(alike[:5])}.",
            code="similar-labels-merged",
            remedy="If they are different groups, rename them.",
        )
    return np.array([spellings[key][0] for key in keys], dtype=object)[codes]


def split_groups(labels: Texts | Integers) -> list[Integers]:
    """The row indices of each group of equal labels.

    The groups are sorted by label if the labels are whole numbers or ISO dates, or if the groups
    are interleaved in the file. Otherwise they keep the file's order.
    """
    codes, distinct = pd.factorize(labels)
    groups = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    texts = list(map(str, distinct))
    if (np.diff(codes) < 0).any() or all(re.fullmatch(r"\d+|\d{4}-\d\d-\d\d", t) for t in texts):
        keys = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), text) for text in texts]
        return [groups[code] for code in sorted(range(len(keys)), key=keys.__getitem__)]
    return groups
