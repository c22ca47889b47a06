"""What can be checked about a simulator without running it."""

import inspect

from ..errors import InputError, IUQWarning
from ..inputs.collection import InputSet
from ..limits import whole_number
from ..simulators import Simulator, declarations


def check_simulator(simulator: Simulator, inputs: InputSet) -> None:
    """Refuse a simulator that cannot take a draw, or that reads an input which was not given."""
    if isinstance(simulator, type) or not callable(simulator):
        raise InputError(
            f"The simulator must be a function or an object to call, such as Queue(); "
            f"got {simulator!r:.80}."
        )
    try:
        inspect.signature(simulator, follow_wrapped=False).bind(None)
    except TypeError:
        raise InputError(
            "The simulator must take one argument, the draw. Put @per_replication on a model that "
            "takes (draw, seed) and runs one replication."
        ) from None
    except ValueError:
        pass  # a built-in callable with no signature to check
    missing = [name for name in declarations(simulator).inputs if name not in inputs]
    if missing:
        raise InputError(
            f"The simulator reads {', '.join(map(repr, missing))}, but the inputs given are "
            f"{', '.join(map(repr, inputs))}."
        )


def chunk_size_of(simulator: Simulator) -> int | None:
    """The most rows that the simulator takes in one call, or None if it sets no limit."""
    size = declarations(simulator).chunk_size
    return None if size is None else whole_number("The simulator's chunk_size", size, 1)


def day_warnings(simulator: Simulator, inputs: InputSet) -> list[IUQWarning]:
    """A warning for each way in which the simulator's run and an input's day disagree."""
    day_mismatches = declarations(simulator).day_mismatches
    if day_mismatches is None:
        return []
    return [
        declared_warning(text, "day-mismatch", name)
        for name, model in inputs.items()
        if model.day is not None
        for text in day_mismatches(name, *model.day)
    ]


def declared_warning(text: str, code: str, subject: str | None = None) -> IUQWarning:
    """A simulator's text as a warning. A built-in one's has its finding and its remedy apart."""
    finding, remedy = getattr(text, "finding", text), getattr(text, "remedy", "")
    return IUQWarning(finding, code=code, subject=subject, remedy=remedy)
