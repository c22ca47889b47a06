"""Gathering a run's warnings, so that each appears once, in the summary."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..decisions import ScenarioResult
from ..errors import IUQWarning
from ..results.result import Result

_MOST_FOREIGN = 10

Answer = Result | ScenarioResult
"""What a study gives."""


@contextmanager
def collecting() -> Iterator[Callable[[Answer], Answer]]:
    """Keep the context's warnings and show none. It gives a function that adds them to a result.

    Of other code's warnings, such as the user's model's, only the first from each line is kept.
    """
    ours: dict[str, IUQWarning] = {}
    foreign: dict[tuple[str, int], IUQWarning] = {}

    def keep(message: Warning, category: type, file: str, line: int, *_: object) -> None:
        if isinstance(message, IUQWarning):
            ours.setdefault(str(message), message)
        elif len(foreign) < _MOST_FOREIGN:
            text = f"{Path(file).name}, line {line}, issued {category.__name__}: {message}"
            foreign.setdefault((file, line), IUQWarning(text))

    def added_to(result: Answer) -> Answer:
        once = {str(each): each for each in (*ours.values(), *result.warnings, *foreign.values())}
        return dataclasses.replace(result, warnings=tuple(once.values()))

    with warnings.catch_warnings(action="always", category=IUQWarning):
        warnings.showwarning = keep  # type: ignore[assignment]
        yield added_to
