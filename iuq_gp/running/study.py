"""`Study`, the interface that release 0.1 gave to users' own methods. New code uses `Run`."""

from operator import attrgetter
from typing import Any

from .run import Run

_PARTS = {
    "question": ("confidence_level", "device", "fitted", "inputs", "resample", "seeds"),
    "execution": ("simulate", "unstable"),
    "warning_log": ("warn",),
}
_MOVED = {name: f"{part}.{name}" for part, names in _PARTS.items() for name in names} | {
    "budget": "budget.limit",
    "output": "question.measure.label",
    "require_budget": "budget.require",
    "spent": "budget.spent",
}


class Study:
    """A `Run` with its parts' attributes side by side."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self.run = Run(*arguments, **options)

    def __getattr__(self, name: str) -> Any:
        return attrgetter(_MOVED.get(name, name))(vars(self).get("run"))

    def __enter__(self) -> "Study":
        return self

    def __exit__(self, *error: Any) -> None:
        self.run.__exit__(*error)
