"""What can be checked about a simulator without running it."""

import inspect

from ..errors import InputError, unknown
from ..inputs.collection import InputSet
from ..simulators import Simulator


def check_simulator(simulator: Simulator, inputs: InputSet) -> None:
    """Refuse one that cannot take a draw, or that reads an input which was not given."""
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
    missing = [name for name in getattr(simulator, "inputs", ()) if name not in inputs]
    if missing:
        raise InputError(
            f"The simulator reads {', '.join(map(repr, missing))}, but the inputs given are "
            f"{', '.join(map(repr, inputs))}."
        )


def choose_output(output: str | None, names: list[str]) -> str:
    """The output to study, among those that the simulator has."""
    if output is None and len(names) > 1:
        raise InputError(f"The simulator has several outputs. Set output= to one of {names}.")
    if output is not None and output not in names:
        raise unknown("output", output, names)
    return names[0] if output is None else output
