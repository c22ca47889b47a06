"""The main method."""

from collections.abc import Mapping

from ..errors import InputError
from ..inputs.collection import InputSet
from ..inputs.model import InputModel
from ..kriging.surface import small_algebra
from ..measures.measure import Measure
from ..running.question import Output
from ..running.run import Run
from ..running.runner import Runner
from ..seeds import Rng
from ..simulators import Simulator
from .adaptive import Adaptive
from .analysis import analyse
from .classic import Classic
from .experiment import Batch, Experiment
from .options import Options
from .recipe import Recipe
from .region import Region
from .response import Response, respond
from .result import MetamodelResult
from .resuming import require_same_study, resumed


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
        From each name that the simulator reads to its `Input`, `Joint` or `Arrivals`.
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
        new total, and `output` and `rng` are that result's unless given.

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
    options = Options.of(
        "metamodel_bootstrap", InputSet(inputs), budget, n_resamples, recipe, interval
    )
    if resume is not None and not isinstance(resume, MetamodelResult):
        raise InputError(
            "resume must be a result of metamodel_bootstrap, such as iuq.load(path) opens; got "
            f"a {type(resume).__name__}."
        )
    if resume is not None:
        rng, output = resume.seed if rng is None else rng, output or resume.measures
    arguments = (simulator, options.inputs, output, budget, confidence_level, rng, runner)
    with Run(*arguments, options.settings, pools=True, grows=True) as run:
        region, recipe = options.region(run), options.recipe
        experiment, responses = _simulate(
            run, region, recipe, resume._experiment if resume else None
        )
    several, warnings = len(responses) > 1, tuple(run.warnings)
    first, *others = (
        MetamodelResult(**analyse(experiment, response, recipe, warnings, one_of_several=several))
        for response in responses
    )
    return first.beside(others)


def _simulate(
    run: Run, region: Region, recipe: Recipe, earlier: Experiment | None
) -> tuple[Experiment, list[Response]]:
    """Simulate, fit each measure, and go on where the recipe says until it has had enough."""
    experiment, question = region.experiment, run.question
    if earlier is not None:
        require_same_study(experiment, earlier, run)
        experiment = resumed(experiment, earlier, run, earlier.n_replications)
        region.rounds_resumed = earlier.last_stage - 1
    firsts = zip(recipe.first_batches(run, region), experiment.worlds, strict=False)
    lacking = [batch for batch, world in firsts if not len(world.point)]
    batch = Batch.join(lacking) if lacking else None
    if earlier is not None and batch is not None:
        needed = run.budget.spent + len(batch.point)
        run.budget.require(needed, "to also cover the doubt about families, which resume did not")
    responses: dict[Measure, Response] = {}
    while batch is not None or not responses:
        if batch is not None:
            ran = run.execution.simulate(
                batch.parameters, controls=recipe.controls, any_design=True
            )
            experiment = experiment.extended(batch, ran, question.inputs)
        for measure in question.measures:
            previous, last = responses.get(measure), run.budget.left < 2
            responses[measure] = respond(experiment, measure, recipe, previous, last=last)
        batch = recipe.next_batch(run, region, experiment, list(responses.values()))
    return experiment, list(responses.values())
