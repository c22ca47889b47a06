"""The checked options of a call that fits metamodels."""

from typing import NamedTuple, Self

from ..errors import InadequateBudgetWarning, InputError, IUQWarning, unknown
from ..inputs.collection import InputSet
from ..intervals import require_resamples
from ..kriging.kernels import check_kernel
from ..limits import MAX_RESAMPLES, whole_number
from ..running.run import Run
from .adaptive import Adaptive
from .classic import Classic
from .intervals import INTERVALS
from .region import Region

_MOST_KNOTS, _MOST_SHARES = 240, 25_000_000


class Options(NamedTuple):
    """The options with their defaults.

    Attributes
    ----------
    inputs : InputSet
        As they are simulated, with their rivals and steps.
    doubt : IUQWarning or None
        That the budget cannot pay for rivals.
    """

    method: str
    inputs: InputSet
    n_resamples: int
    recipe: Adaptive | Classic
    interval: str
    doubt: IUQWarning | None

    @classmethod
    def of(
        cls,
        method: str,
        inputs: InputSet,
        budget: int | None,
        n_resamples: int,
        recipe: Adaptive | Classic | None,
        interval: str | None,
        fine_steps: bool = False,
    ) -> Self:
        """Check a call's arguments. `budget` is that of one simulator."""
        recipe = Adaptive() if recipe is None else recipe
        if not isinstance(recipe, Adaptive | Classic):
            raise InputError(f"recipe must be iuq.Adaptive() or iuq.Classic(); got {recipe!r}.")
        recipe = recipe.under(budget)
        interval = recipe.default_interval if interval is None else interval
        if interval not in INTERVALS:
            raise unknown("interval", interval, INTERVALS)
        n_resamples = whole_number("n_resamples", n_resamples, 2, MAX_RESAMPLES)
        doubted, doubt = inputs.with_family_uncertainty(), None
        if doubted.uncertain_families and interval != "percentile":
            budget = None if budget is None else whole_number("budget", budget, 1)
            if recipe.affords_rivals(len(inputs.moment_names), budget):
                inputs = doubted
            elif recipe.controls:
                doubt = InadequateBudgetWarning(
                    f"A budget of {budget:,} a simulator is too small to cover the doubt about "
                    "chosen families, so the interval holds only if they are right. Raise it, or "
                    "name the families."
                )
        n_knots = min(_MOST_KNOTS, _MOST_SHARES // n_resamples) * recipe.controls
        inputs = inputs.with_steps(n_knots, fine=fine_steps)
        return cls(method, inputs, n_resamples, recipe, interval, doubt)

    @property
    def settings(self) -> dict[str, object]:
        """What a checkpoint compares."""
        return {
            "method": self.method,
            "recipe": repr(self.recipe),
            "interval": self.interval,
            "n_resamples": self.n_resamples,
        }

    def region(self, run: Run, least_cap: int = 0) -> Region:
        """The run's resamples, once it is seen to afford them a metamodel."""
        n_moments = len(self.inputs.moment_names)
        run.budget.cap = max(20_000, 500 * n_moments * run.budget.n_systems, least_cap)
        require_resamples(self.n_resamples, run.question.confidence_level)
        self.recipe.check_budget(run)
        check_kernel(self.recipe.kernel or "matern", n_moments)
        run.warning_log.warn(self.doubt)
        return Region(run, self.n_resamples, self.interval, log_design=self.recipe.log_design)
