"""Gathering a run's warnings, so that each appears once, in the summary."""

import dataclasses
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import IUQWarning
from ..results.result import Result

_MOST_FOREIGN = 10


class Cautions:
    """Our own warnings, and the first from each line of other code, such as the user's model."""

    def __init__(self) -> None:
        self._ours: dict[str, IUQWarning] = {}
        self._foreign: dict[tuple[str, int], IUQWarning] = {}

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Keep the warnings issued in the context, and show none."""
        with warnings.catch_warnings():
            warnings.simplefilter("always", IUQWarning)
            warnings.showwarning = self._keep  # type: ignore[assignment]
            yield

    def added_to(self, result: Result) -> Result:
        """The result, with the warnings that it lacks."""
        found = [*self._ours.values(), *result.warnings, *self._foreign.values()]
        once = {str(warning): warning for warning in found}
        return dataclasses.replace(result, warnings=tuple(once.values()))

    def _keep(self, message: Warning, category: type, file: str, line: int, *_: object) -> None:
        if isinstance(message, IUQWarning):
            self._ours.setdefault(str(message), message)
        elif len(self._foreign) < _MOST_FOREIGN:
            text = f"{Path(file).name}, line {line}, issued {category.__name__}: {message}"
            self._foreign.setdefault((file, line), IUQWarning(text))
