"""Reading which of a table's values are right-censored."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .cells import Column, Mask
from .conditions import Matcher, condition_columns
from .numbers import BOOLEANS, read_number
from .selection import Selection

Marks = str | Mapping[str, Any] | None
"""A column of yes and no, or conditions on the rows."""

# Words in the name of a column whose 1 means a censored value, and in one whose 1 means the event.
# "cens" and "censor" are left out, since published tables use them both ways.
_CENSORED_WORDS = re.compile(r"\b(censored|censoring|running|suspended|suspension|alive|ongoing)\b")
_EVENT_WORDS = re.compile(
    r"\b(status|fustat|events?|delta|observed|fail|failed|failure|died|dead|death|relapsed?"
    r"|completed?|finished|churn|churned|abandoned|uncensored)\b"
)


class Censoring(NamedTuple):
    """The reader's `option`, "censored" or "event", and its value, `marks`."""

    option: str
    marks: str | Mapping[str, Any]

    @property
    def columns(self) -> list[str]:
        """The names of the columns that say which values are censored."""
        return [self.marks] if isinstance(self.marks, str) else condition_columns(self.marks)

    def apply(self, selection: Selection) -> tuple[Selection, Mask]:
        """The selected rows whose censoring is known, and the mask of the censored ones."""
        if isinstance(self.marks, str):
            column = selection.table.column(self.marks).select(selection.kept)
            marked = self._flags(column)
            self._check_name(column)
        else:
            observed = [column.position for column in selection.values]
            matcher = Matcher(selection.table, observed, marking=True)
            known, marked = matcher.match(self.marks, selection.kept)
            selection = selection.select(np.isin(selection.kept, known))
        return selection, marked if self.option == "censored" else ~marked

    def _flags(self, column: Column) -> Mask:
        """Convert a column of yes and no, or of 1 and 0, to a mask."""
        flags = column.map_cells(lambda c: BOOLEANS.get(c.lower(), read_number(c, ".")), float)
        if (wrong := ~np.isin(flags, (0, 1))).any():
            example = "running" if self.option == "censored" else "failed"
            raise column.error(
                wrong.argmax(),
                "does not say whether the value is censored. Use 1 and 0, or yes and no, or give "
                f'a condition, as in {self.option} = {{ status = "{example}" }} or, in Python, '
                f"{self.option}={{'status': {example!r}}}.",
            )
        return flags.astype(bool)

    def _check_name(self, column: Column) -> None:
        """Warn if the column's name suggests that its 1 means the opposite of this option."""
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]+", " ", column.title).lower()
        options = ["censored", "event"]
        if not _CENSORED_WORDS.search(words):
            if not _EVENT_WORDS.search(words):
                return
            options.reverse()
        if re.search(r"\b(not?|non)\b", words):
            options.reverse()
        if (suggested := options[0]) != self.option:
            meanings = {"censored": "a censored value", "event": "an event that was observed"}
            column.warn(
                f"1 or yes was taken for {meanings[self.option]}, but in a column of this name it "
                f"usually marks {meanings[suggested]}. If it does here, the fit is wrong.",
                code="censoring-reversed",
                remedy=f"In that case pass {suggested}={column.name}. Otherwise confirm the "
                f"meaning with a condition, as in {self.option}={{{column.name}: 1}}.",
            )


def censoring_from(censored: Marks, event: Marks) -> Censoring | None:
    """Check the options `censored` and `event`. Returns None if neither is given."""
    if censored is not None and event is not None:
        raise InputError("Give either censored or event, not both: each is the other's opposite.")
    option, marks = ("censored", censored) if event is None else ("event", event)
    if marks is None:
        return None
    if not isinstance(marks, str | Mapping) or not marks:
        raise InputError(
            f"{option} must be a column's name, or conditions such as {{'status': 'running'}}; "
            f"got {marks!r:.80}."
        )
    return Censoring(option, marks)
