"""`metamodel_bootstrap`, whose calls are the steps of Barton, Nelson and Xie's (2013) algorithm."""

from collections.abc import Mapping

from ..errors import InputError, warn
from ..inputs.collection import InputSet
from ..inputs.model import InputModel
from ..kriging.surface import small_algebra
from ..running.question import Output
from ..running.run import Run
from ..running.runner import Runner
from ..seeds import Rng
from ..simulators import Simulator
from .design import fit_ellipsoid
from .options import Options, empty_experiment
from .recipes import Adaptive, Classic
from .resample import draw_resamples
from .result import MetamodelResult, combined, result_of
from .resuming import (
    earlier_replications,
    require_budget_to_keep,
    require_same_model,
    require_same_study,
)
from .simulate import simulate_until_done
from .state import IntervalState


@small_algebra
def metamodel_bootstrap(
    simulator: Simulator,
    inputs: Mapping[str, InputModel],
    *,
    output: Output = None,
    budget: int | None = None,
    confidence_level: float = 0.95,
    n_resamples: int = 10_000,
    recipe: Adaptive | Classic | None = None,
    interval: str | None = None,
    rng: Rng = None,
    runner: Runner | None = None,
    resume: MetamodelResult | None = None,
) -> MetamodelResult:
    """A confidence interval for an output that counts the error in the fitted inputs.

    It fits a stochastic-kriging model from the inputs' moments to the output, and takes
    percentiles of that model over bootstrap resamples of the data (Barton, Nelson and Xie 2013).

    Parameters
    ----------
    simulator : callable
        From a draw to outputs; see `iuq_gp.simulators`.
    inputs : dict
        From each name that the simulator reads to its input, such as an `Input` or `Arrivals`.
    output : str, measure or list of these, optional
        A name stands for that output's mean; see also `Quantile`, `Share` and `Ratio`. It is needed
        if the simulator has several outputs. For a list, the replications are placed for all, the
        result is the first one's, and its `table()` has a row for each.
    budget : int, optional
        The most replications to run. Without it the recipe stops when its own test is met, or
        at 20,000 replications (500 a moment, if that is more).
    n_resamples : int
        These cost no replications.
    recipe : Adaptive or Classic, optional
        `Adaptive()` by default.
    interval : str, optional
        "percentile" is the plain percentiles of the fitted surface, and the default of `Classic`.
        "expanded", the default otherwise, and "calibrated" correct them for small samples and
        widen them to cover simulation error.
    rng : int or Generator, optional
    runner : Runner, optional
    resume : MetamodelResult, optional
        A result for the same simulator and inputs, whose replications are kept. `budget` is the
        new total, and `output` and `rng` are that result's unless given. A few of them are run
        again, outside the budget, to check that the simulator is the same.

    Returns
    -------
    MetamodelResult
        A `Result` that also has the `model`, the usual interval and `plan_data`.

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
    >>> result = iuq.metamodel_bootstrap(lambda draw: draw["x"](50).mean(1), inputs, rng=1)
    >>> result.confidence_interval.low < 5 < result.confidence_interval.high
    True
    """
    options = Options.checked(
        "metamodel_bootstrap", InputSet(inputs), budget, n_resamples, recipe, interval
    )
    if resume is not None:
        if not isinstance(resume, MetamodelResult):
            raise InputError(
                "resume must be a result of metamodel_bootstrap, such as iuq.load(path) opens; got "
                f"a {type(resume).__name__}."
            )
        rng = resume.seed if rng is None else rng
        output = output or resume.measures
    recipe, interval = options.recipe, options.interval

    arguments = (simulator, options.inputs, output, budget, confidence_level, rng, runner)
    with Run(*arguments, options.settings, pools=True, grows=True) as run:
        options.apply_to(run)
        resamples = draw_resamples(run.question, options.n_resamples, interval)
        space = fit_ellipsoid(
            run.question, resamples, run.execution.unstable, log_scale=recipe.log_design
        )
        state = IntervalState(empty_experiment(run, space, interval), space, run.budget, recipe)
        if resume is not None:
            _tell_earlier_replications(state, resume, run)
        # Each round simulates a design, fits the surface and checks whether that is enough.
        simulate_until_done(state, run.execution)

    data_warnings = tuple(run.warnings)
    result = combined(
        [result_of(each, recipe, data_warnings) for each in state.metamodels.values()]
    )
    for warning in result._own_warnings:
        warn(warning)
    return result


def _tell_earlier_replications(state: IntervalState, resume: MetamodelResult, run: Run) -> None:
    fresh, earlier = state.experiment, resume._experiment
    require_same_study(fresh, earlier, run)
    require_budget_to_keep(run, earlier.n_replications)
    strata = list(earlier_replications(fresh, earlier, run, controls=state.recipe.controls))
    require_same_model(fresh, earlier, strata[0][1], run)
    for asked, ran in strata:
        state.tell(asked, ran)
