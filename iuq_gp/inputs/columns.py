"""The columns that go with an input's values, row by row: censoring, groups and counts."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..errors import InputError
from ..limits import MAX_CENSORED, MAX_OBSERVATIONS
from .checks import as_observations, require


def aligned(columns: dict[str, Any], label: str) -> dict[str, Any]:
    """The columns, with every pandas one put in the order of the first one's index.

    Columns are refused if their indexes differ and do not show which rows belong together. A column
    that is None is passed through.
    """
    indexed = {n: c for n, c in columns.items() if isinstance(c, pd.Series | pd.DataFrame)}
    if not indexed:
        return columns
    first, *others = indexed
    index = indexed[first].index
    plain = [name for name, column in columns.items() if name not in indexed and column is not None]
    result = dict(columns)
    for name in others:
        if index.equals(indexed[name].index):
            continue
        problem = _why_not_aligned(index, indexed[name].index)
        if problem is None and plain:
            problem = f"{plain[0]!r} has no index to say which of the two orders it is in"
        if problem:
            raise InputError(
                f"{label} cannot pair {first!r} with {name!r}: their indexes differ, and "
                f"{problem}. Take all the columns from one DataFrame, after any sorting or "
                "filtering. If they are already in the same order, pass each with .to_numpy()."
            )
        result[name] = indexed[name].iloc[indexed[name].index.get_indexer(index)]
    return result


def _why_not_aligned(index: pd.Index, other: pd.Index) -> str | None:
    """Why the rows of `index` cannot be looked up in `other`, or None if they can."""
    if not (index.is_unique and other.is_unique):
        return "a label occurs twice in one of them"
    if index.nlevels != other.nlevels or not index.isin(other).all():
        return "the second lacks rows that the first has"
    # Rows that were filtered and then numbered afresh would be found, but under the wrong labels.
    if len(other) > len(index) and index.equals(pd.RangeIndex(len(index))):
        return f"they have {len(index):,} and {len(other):,} rows"
    return None


def checked_frequencies(counts: Any, n: int, label: str) -> Tensor:
    """Convert `counts` to a whole number for each of `n` values, still held as floats."""
    label = f"{label}, in counts,"
    numbers = as_observations(counts, label, least=0)
    if len(numbers) != n:
        raise InputError(
            f"{label} has {len(numbers):,} numbers for {n:,} values. Give one for each."
        )
    advice = "Give how often each value was seen: a whole number, 0 or more, and not a share."
    require((numbers >= 0) & (numbers == numbers.round()), numbers, label, advice)
    if numbers.sum() < 2:
        raise InputError(f"{label} needs at least 2 observations in all; got {int(numbers.sum())}.")
    return numbers


def checked_mask(censored: Any, seen: Tensor, label: str) -> Tensor:
    """Convert `censored` to a boolean for each row. Some `seen` row must be uncensored."""
    n = len(seen)
    meaning = "True where the real value is larger than the recorded one"
    given = censored.numpy(force=True) if isinstance(censored, Tensor) else censored
    marks = np.asarray(given, dtype=object)
    marks = marks[:, 0] if marks.ndim == 2 and marks.shape[1] == 1 else marks
    if marks.ndim != 1:
        raise InputError(
            f"{label} needs censored to hold a mark for each value, {meaning}; "
            f"got {censored!r:.80}."
        )
    if len(marks) != n:
        raise InputError(
            f"{label} has {n:,} values but {len(marks):,} marks in censored. Give one for each "
            f"value: {meaning}."
        )
    if not (valid := pd.Series(marks).isin([0, 1]).to_numpy()).all():
        raise InputError(
            f"{label} has {marks[valid.argmin()]!r} in censored at position {valid.argmin()}, "
            f"counting from 0. Give True or False: {meaning}."
        )
    mask = torch.from_numpy(marks.astype(bool))
    if mask[seen].all():
        raise InputError(
            f"{label} has no uncensored value among its {n:,}, so nothing shows how large the "
            f"real ones are. Check that censored is {meaning}, or observe for longer."
        )
    return mask


def number_groups(by: Any, seen: Tensor, label: str) -> Tensor:
    """Group numbers, by first appearance in `by`, for the rows that the mask `seen` selects."""
    n = len(seen)
    labels = by.numpy(force=True) if isinstance(by, Tensor) else by
    listed = pd.api.types.is_list_like(labels, allow_sets=False) and not isinstance(labels, dict)
    if not listed or getattr(labels, "ndim", 1) != 1:
        raise InputError(
            f"{label} needs by to hold a label for each value, as in by=frame['day']; "
            f"got {by!r:.80}."
        )
    try:
        groups, distinct = pd.factorize(pd.Series(list(labels), dtype=object))
    except TypeError as error:
        raise InputError(f"{label} cannot use by as labels of groups: {error}.") from None
    if len(groups) != n:
        raise InputError(
            f"{label} has {n:,} values but {len(groups):,} labels in by. Give one for each value."
        )
    if (groups < 0).any():
        raise InputError(
            f"{label} has no label in by at position {int((groups < 0).argmax())}, counting from "
            "0. Give every value its group."
        )
    groups, used = pd.factorize(groups[seen.numpy()])
    if len(used) < 2:
        raise InputError(
            f"{label} has a single group in by, {distinct[used[0]]!r}, which cannot show how "
            "groups differ. Collect more groups, or leave by out for an answer about this one "
            "alone."
        )
    return torch.tensor(groups, dtype=torch.long, device="cpu")


class Rows(NamedTuple):
    """An input's `m` observations, one in each row. A column that was not given is None."""

    values: Tensor
    censored: Tensor | None
    groups: Tensor | None


def checked_rows(
    data: Any, censored: Any, by: Any, counts: Any, label: str, *, rounded: bool
) -> Rows:
    """Check and pair the user's columns, and repeat each row as often as `counts` says."""
    given = {"data": data, "censored": censored, "by": by, "counts": counts}
    data, censored, by, counts = aligned(given, label).values()
    values = as_observations(data, label, least=2 if counts is None else 1)
    repeats = torch.ones_like(values)
    if counts is not None:
        repeats = checked_frequencies(counts, len(values), label)
    seen = repeats > 0
    mask = None if censored is None else checked_mask(censored, seen, label)[seen]
    groups = None if by is None else number_groups(by, seen, label)

    limit, condition = MAX_OBSERVATIONS, ""
    if rounded or (mask is not None and mask.any()):
        limit, condition = MAX_CENSORED, " with rounded_to" if rounded else " with censored"
    if (size := float(repeats.sum())) > limit:
        raise InputError(
            f"{label} has {size:,.0f} values, and the limit{condition} is {limit:,}. Use a random "
            "sample of them, or Input.from_summary."
        )
    rows = torch.repeat_interleave(repeats[seen].long())
    return Rows(
        values[seen][rows],
        None if mask is None else mask[rows],
        None if groups is None else groups[rows],
    )
