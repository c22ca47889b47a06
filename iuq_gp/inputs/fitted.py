"""What a result keeps of each input."""

from dataclasses import dataclass, field
from functools import partial

from ..stored.layouts import ARRAY, NUMBER, TEXT, WHOLE, by_name, fields, record, sequence
from .collection import InputSet
from .model import InputModel
from .sketch import Sketch, even_draws


@dataclass(frozen=True)
class FittedInput:
    """What a result remembers of an input: its family, observations and fitted moments.

    `size` counts the `units` that are resampled, such as days, rows or groups. The `sketches` show
    the data beside what was simulated; a file of format 1 has none.
    """

    description: str
    size: int
    moments: dict[str, float]
    units: str = "observations"
    sketches: tuple[Sketch, ...] = field(default=(), compare=False, repr=False)


def describe_inputs(inputs: InputSet) -> dict[str, FittedInput]:
    """Summarise each input for a result to keep, by name."""
    return {
        name: FittedInput(
            model.description,
            model.size,
            dict(zip(model.moment_names, model.observations.fitted.tolist(), strict=False)),
            model.observations.units,
            _sketches(model),
        )
        for name, model in inputs.items()
    }


def _sketches(model: InputModel) -> tuple[Sketch, ...]:
    draws = partial(even_draws, model.distribution, model.observations.fitted)
    try:
        return model.observations.sketches(draws)
    except Exception:  # a user's family may only sample, and a picture must not cost the result
        return ()


SKETCH = record(
    Sketch,
    **fields(TEXT, "kind part"),
    **fields(ARRAY, "seen simulated places"),
    labels=sequence(TEXT),
)
INPUTS = by_name(
    record(
        FittedInput,
        **fields(TEXT, "description units"),
        size=WHOLE,
        moments=by_name(NUMBER),
        sketches=sequence(SKETCH),
    )
)
