"""Old members of the recipes and of `Result`."""

from typing import Any

from ..metamodel.recipes import Recipe
from ..results.result import Result
from .members import old_method, renamed

renamed(Result, beside="_beside")
renamed(Recipe, with_budget="_with_budget", under="_with_budget")
renamed(Recipe, affords_rivals="_affords_nonparametric")


@old_method(Recipe)
def check_budget(self: Recipe, *arguments: Any, **options: Any) -> None:
    """Refuse the budget of a `Run`, or of release 1's `Study`, if it cannot pay for the design."""
    (given,) = (*arguments, *options.values())  # The releases name it differently.
    run = getattr(given, "run", given)
    self._check_budget(len(run.question.inputs.moment_names), run.budget)
