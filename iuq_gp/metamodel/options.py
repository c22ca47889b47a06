"""What `metamodel_bootstrap` and `compare_scenarios` do before their first replication."""

from dataclasses import asdict
from typing import NamedTuple, Self

from ..errors import InadequateBudgetWarning, InputError, IUQWarning, unknown
from ..inputs.collection import InputSet
from ..inputs.fitted import describe_inputs
from ..intervals import require_resamples
from ..kriging.kernels import check_kernel
from ..limits import MAX_RESAMPLES, whole_number
from ..running.inspection.identity import identify
from ..running.run import Run
from .design import LEAST_STABLE_SHARE, DesignSpace
from .experiment import Experiment, Stratum
from .recipes import Adaptive, Classic
from .tails import INTERVALS

_MOST_KNOTS, _MOST_SURVIVAL_VALUES = 240, 25_000_000


class Options(NamedTuple):
    """A call's checked options, with their defaults.

    Attributes
    ----------
    method : str
        The name of the function that was called.
    inputs : InputSet
        The inputs as simulated, with thresholds for counting draws and any uncertain families.
    warning : IUQWarning or None
        Set if the budget is too small to cover the uncertainty about chosen families.
    """

    method: str
    inputs: InputSet
    n_resamples: int
    recipe: Adaptive | Classic
    interval: str
    warning: IUQWarning | None

    @classmethod
    def checked(
        cls,
        method: str,
        inputs: InputSet,
        budget: int | None,
        n_resamples: int,
        recipe: Adaptive | Classic | None,
        interval: str | None,
        *,
        fine_knots: bool = False,
    ) -> Self:
        """Check a call's arguments. `budget` is one simulator's share of the call's budget."""
        recipe = Adaptive() if recipe is None else recipe
        if not isinstance(recipe, Adaptive | Classic):
            raise InputError(f"recipe must be iuq.Adaptive() or iuq.Classic(); got {recipe!r}.")
        recipe = recipe._with_budget(budget)
        interval = recipe.default_interval if interval is None else interval
        if interval not in INTERVALS:
            raise unknown("interval", interval, INTERVALS)
        n_resamples = whole_number("n_resamples", n_resamples, 2, MAX_RESAMPLES)

        uncertain, warning = inputs.with_family_uncertainty(), None
        if uncertain.uncertain_families and interval != "percentile":
            budget = None if budget is None else whole_number("budget", budget, 1)
            if recipe._affords_nonparametric(len(inputs.moment_names), budget):
                inputs = uncertain
            elif recipe.controls:  # a recipe without them never covers it, whatever the budget
                warning = InadequateBudgetWarning(
                    f"A budget of {budget:,} a simulator is too small to cover the uncertainty "
                    "about chosen families, so the interval holds only if they are right.",
                    code="family-uncertainty-not-covered",
                    remedy="Raise the budget, or name the families.",
                )
        n_knots = min(_MOST_KNOTS, _MOST_SURVIVAL_VALUES // n_resamples) if recipe.controls else 0
        inputs = inputs.with_steps(n_knots, fine=fine_knots)
        return cls(method, inputs, n_resamples, recipe, interval, warning)

    @property
    def settings(self) -> dict[str, object]:
        """The options that a checkpoint compares."""
        return {
            "method": self.method,
            "recipe": repr(self.recipe),
            "interval": self.interval,
            "n_resamples": self.n_resamples,
        }

    def apply_to(self, run: Run, least_cap: int = 0) -> None:
        """Set the run's cap on replications, and refuse options that the run cannot meet."""
        n_moments = len(self.inputs.moment_names)
        run.budget.cap = max(20_000, 500 * n_moments * run.budget.n_systems, least_cap)
        require_resamples(self.n_resamples, run.question.confidence_level)
        self.recipe._check_budget(n_moments, run.budget)
        check_kernel(self.recipe.kernel or "matern", n_moments)
        run.warning_log.warn(self.warning)


def empty_experiment(run: Run, space: DesignSpace, interval: str) -> Experiment:
    """The experiment of a run's resamples, with no replications yet.

    A stratum whose resamples nearly all overload the system is left out, with a warning.
    """
    question, inputs = run.question, run.question.inputs
    main, *others = (
        Stratum.empty(drawn, inputs).for_system(
            drawn, run.execution.unstable, run.execution.stated_means
        )
        for drawn in space.resamples
    )
    if any(each.resamples.unstable.double().mean() > 1 - LEAST_STABLE_SHARE for each in others):
        run.warning_log.warn(overloaded_without_family())
        others = []
    return Experiment(
        strata=(main, *others),
        region=space.region,
        inputs=describe_inputs(inputs),
        interval=interval,
        confidence_level=question.confidence_level,
        seed=question.seeds.root,
        steps={name: steps.to(question.device) for name, steps in inputs.steps.items()},
        uncertain_families=inputs.uncertain_families if others else (),
        systems_compared=run.systems_compared,
        identity=asdict(identify(run.execution.simulator, inputs, {})),
        probe=run.execution.probe,
    )


def overloaded_without_family() -> IUQWarning:
    """The warning that the stratum which draws from the data could not be simulated."""
    return IUQWarning(
        "Drawn from the data themselves and not from the chosen families, the system is nearly "
        "always overloaded. The interval holds only if those families are right.",
        code="overloaded-without-family",
        remedy="Check the families, and name them.",
    )
