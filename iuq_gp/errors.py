"""The errors and warnings that users can catch or filter."""

import contextlib
import difflib
import warnings
from collections.abc import Iterable, Iterator
from inspect import currentframe
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """Bad data, files or settings. `replications` holds any that ran before this was found."""

    replications: Any = None


class SimulatorError(RuntimeError):
    """The simulator raised, or returned NaN or a wrong shape.

    Attributes
    ----------
    seed : int or None
        Passed as `rng` to the same call, it reproduces the fault.
    moments : Tensor or None
        The input moments of the failing replications, one row each.
    replications : Replications or None
        Those that had finished, with their `parameters` and `outputs`.
    """

    seed: int | None = None
    moments: Any = None
    replications: Any = None


class IUQWarning(UserWarning):
    """Base class of every warning of this library. Its message is the finding, then the remedy.

    Attributes
    ----------
    code : str
        A stable slug for the kind of problem, such as "autocorrelation". Test this, and never the
        wording. A warning that an earlier release saved as text has the code "unclassified".
    subject : str or None
        The input, output or scenario that it is about.
    finding : str
        What was seen and what that does to the answer, in sentences that a client can be shown.
    remedy : str
        What the analyst can do about it; empty if there is nothing to do.
    """

    def __init__(
        self,
        finding: str = "",
        *,
        code: str = "unclassified",
        subject: str | None = None,
        remedy: str = "",
    ) -> None:
        super().__init__(f"{finding} {remedy}" if remedy else finding)
        self.code, self.subject, self.finding, self.remedy = code, subject, finding, remedy

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and _fields(other) == _fields(self)

    def __hash__(self) -> int:
        return hash(tuple(_fields(self).values()))


class SmallSampleWarning(IUQWarning):
    """An input has too few observations, or too few distinct ones, to trust its bootstrap."""


class BootstrapBiasWarning(SmallSampleWarning):
    """Resampling pushes the output one way, as with the slowest of many similar inputs."""


class DependentDataWarning(IUQWarning):
    """An input's observations show a trend or autocorrelation."""


class PoorFitWarning(IUQWarning):
    """A family does not describe its data, or a metamodel its replications."""


class InadequateBudgetWarning(IUQWarning):
    """The replications ran out while simulation error still mattered."""


class WeightDegeneracyWarning(IUQWarning):
    """A few paths or particles carry nearly all of the weight."""


class Note(IUQWarning):
    """A finding that needs no action: the answer allows for it, or does not depend on it.

    It is never issued. A result keeps it in `notes`, and not in `warnings`.
    """


def without_notes(found: Iterable[IUQWarning]) -> tuple[IUQWarning, ...]:
    """The findings that are not a `Note`."""
    return tuple(each for each in found if not isinstance(each, Note))


def notes_among(found: Iterable[IUQWarning]) -> tuple[IUQWarning, ...]:
    """The notes among some findings, each once."""
    return tuple(dict.fromkeys(each for each in found if isinstance(each, Note)))


def as_note(warning: IUQWarning, **changes: Any) -> Note:
    """A warning's finding as a note, perhaps with another finding, code, subject or remedy."""
    return Note(**(_fields(warning) | changes))


def _fields(warning: IUQWarning) -> dict[str, Any]:
    return {name: getattr(warning, name) for name in ("finding", "code", "subject", "remedy")}


def amended(warning: IUQWarning, **changes: Any) -> IUQWarning:
    """A copy of `warning` with another finding, code, subject or remedy."""
    return type(warning)(**(_fields(warning) | changes))


def warn(warning: IUQWarning) -> None:
    """Issue `warning` at the first line outside this package, however deep the call is."""
    if isinstance(warning, Note):
        return
    ours = Path(__file__).parent, Path(contextlib.__file__)  # it wraps our decorated functions
    frame, level = currentframe(), 1
    while frame is not None and any(map(Path(frame.f_code.co_filename).is_relative_to, ours)):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


@contextlib.contextmanager
def within(place: str) -> Iterator[None]:
    """Put `place` before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        error.args = (f"{place}: {error}",)
        raise


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is none of `known`, with the nearest one as a suggestion."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices)}.")
