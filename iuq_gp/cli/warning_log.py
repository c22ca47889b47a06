"""Collecting the warnings of a run, so that each is shown once, in the summary."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..decisions import ScenarioResult
from ..errors import IUQWarning
from ..results.result import Result

_MAX_EXTERNAL = 10

Answer = Result | ScenarioResult
"""The result of a study: that of one simulator, or a comparison of scenarios."""


@contextmanager
def collecting_warnings() -> Iterator[Callable[[Answer], Answer]]:
    """Record the warnings issued in the context instead of showing them.

    It yields a function that returns a copy of a result with these warnings added, each once. Of
    warnings from other code, such as the user's model, only the first from each line is kept.
    """
    ours: dict[IUQWarning, None] = {}  # a set that keeps its order
    external: dict[tuple[str, int], IUQWarning] = {}

    def record(message: Warning, category: type, file: str, line: int, *_: object) -> None:
        if isinstance(message, IUQWarning):
            ours[message] = None
        elif len(external) < _MAX_EXTERNAL:
            finding = f"{Path(file).name}, line {line}, issued {category.__name__}: {message}"
            external.setdefault((file, line), IUQWarning(finding, code="external-warning"))

    def with_warnings(result: Answer) -> Answer:
        distinct = dict.fromkeys([*ours, *result.warnings, *external.values()])
        return dataclasses.replace(result, warnings=tuple(distinct))

    with warnings.catch_warnings(action="always", category=IUQWarning):
        warnings.showwarning = record  # type: ignore[assignment]
        yield with_warnings
