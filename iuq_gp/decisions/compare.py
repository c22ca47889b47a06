"""`compare_scenarios`: from intervals to a decision."""

from collections.abc import Hashable, Mapping
from typing import Any

from ..errors import InputError, within
from ..inputs.collection import InputSet
from ..inputs.model import InputModel
from ..kriging.surface import small_algebra
from ..limits import MAX_SCENARIOS, whole_number
from ..metamodel.adaptive import Adaptive
from ..metamodel.options import Options
from ..metamodel.region import Region
from ..running.checks import check_simulator, chunk_size_of
from ..running.question import Output, measures_of, settled
from ..running.run import Run
from ..running.runner import Runner
from ..seeds import Rng
from ..simulators import Scenarios, Simulator
from .conclusion import conclude
from .fits import Fits, fit_all
from .goal import Goal, goal_of
from .result import ScenarioResult
from .rounds import first_round, next_round
from .trial import Trial, can_run
from .words import titles

_CAP_EACH, _LEAST_FOR_FINE_STEPS = 4_000, 150  # replications a scenario


@small_algebra
def compare_scenarios(
    scenarios: Mapping[Any, Simulator],
    inputs: Mapping[str, InputModel],
    *,
    output: Output = None,
    best: str | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
    budget: int | None = None,
    confidence_level: float = 0.95,
    n_resamples: int = 10_000,
    recipe: Adaptive | None = None,
    interval: str | None = None,
    rng: Rng = None,
    runner: Runner | None = None,
    resume: ScenarioResult | None = None,
) -> ScenarioResult:
    """Choose between scenarios, counting the error in the fitted inputs.

    All scenarios run on the same resamples and the same drawn values, so most of their noise
    cancels. Later rounds go to the scenarios and resamples on which the decision turns.

    Parameters
    ----------
    scenarios : dict
        From any labels to 2 to 200 simulators. Each may read only some of the inputs.
    inputs : dict
    output : str, measure or list of these, optional
        The decision is about the first. Any others are reported beside it.
    best : {"min", "max"}, optional
        Find the scenario with the least or the greatest value.
    at_least, at_most : float, optional
        Find the first scenario, in the order given, that meets this target. Give one goal, or none
        for a plain table.
    budget : int, optional
        The most replications of all scenarios together. Without it the call stops once each chance
        is known to 0.02, or at 20,000 replications (4,000 a scenario, if that is more).
    confidence_level, n_resamples, recipe, interval, rng, runner
        As for `metamodel_bootstrap`. The recipe must be `Adaptive`.
    resume : ScenarioResult, optional
        An answer for the same scenarios and inputs, whose replications are kept. `budget` is the
        new total. `output`, the goal and `rng` are that answer's unless given.

    Returns
    -------
    ScenarioResult

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
    >>> teams = {n: lambda draw, n=n: draw["x"](50).mean(1) / n for n in (1, 2)}
    >>> answer = iuq.compare_scenarios(teams, inputs, at_most=3, budget=600, rng=1)
    >>> answer.choice
    2
    """
    goal, inputs = goal_of(best, at_least, at_most), InputSet(inputs)
    if not isinstance(recipe, Adaptive | None):
        raise InputError(
            "compare_scenarios shares its budget out round by round, so recipe must be "
            f"iuq.Adaptive(); got {recipe!r}."
        )
    if resume is not None:
        _require_same_scenarios(resume, scenarios)
        rng, output = resume.seed if rng is None else rng, output or resume.measures
        goal = resume._goal if goal == Goal() else goal
    lineup, output = _checked(scenarios, inputs, output)
    each = None if budget is None else max(whole_number("budget", budget, 1) // len(scenarios), 1)
    fine = each is None or each >= _LEAST_FOR_FINE_STEPS
    options = Options.of("compare_scenarios", inputs, each, n_resamples, recipe, interval, fine)
    arguments = (lineup, options.inputs, output, budget, confidence_level, rng, runner)
    with Run(*arguments, options.settings, pools=True, grows=True) as run:
        run.budget.n_systems = len(scenarios)
        region = options.region(run, least_cap=_CAP_EACH * len(scenarios))
        assert isinstance(options.recipe, Adaptive)
        trial, fits = _simulate(run, region, lineup, goal, options.recipe, resume)
    return conclude(tuple(scenarios), trial, fits, goal, options.recipe, run)


def _simulate(
    run: Run,
    region: Region,
    scenarios: Scenarios,
    goal: Goal,
    recipe: Adaptive,
    resume: ScenarioResult | None,
) -> tuple[Trial, Fits]:
    """Simulate, fit the levels and differences, and go on where the answer is least sure."""
    trial, fits = Trial.begin(run, region, scenarios), None
    if not any(map(can_run, trial.scenarios)):
        raise InputError(
            "Every scenario is almost surely overloaded. Check the inputs' units, add capacity, or "
            "study a run of finite length."
        )
    if resume is not None:
        trial = trial.resumed(resume._trial, run, list(scenarios.systems))
        region.rounds_resumed = trial.shared.last_stage - 1
    rows = first_round(run, region, trial, recipe, scenarios)
    while rows is not None or fits is None:
        if rows is not None:
            ran = run.execution.simulate(
                rows.batch.parameters, members=rows.members, controls=True, any_design=True
            )
            trial = trial.extended(rows.batch, ran, run)
        fits = fit_all(trial, run.question.measure, goal, recipe, fits, run.budget.left < 2)
        rows = next_round(run, region, trial, fits, goal, recipe)
    if run.budget.left >= 2:
        fits = fit_all(trial, run.question.measure, goal, recipe, fits, True)
    return trial, fits


def _checked(
    scenarios: Mapping[Hashable, Simulator], inputs: InputSet, output: Output
) -> tuple[Scenarios, Output]:
    """The scenarios as one simulator, and the output as far as their declarations settle it."""
    example = "such as {3: Queue(servers=3), 4: Queue(servers=4)}"
    if not isinstance(scenarios, Mapping):
        raise InputError(
            f"scenarios must be a dict from labels to simulators, {example}; got "
            f"a {type(scenarios).__name__}."
        )
    if not 2 <= len(scenarios) <= MAX_SCENARIOS:
        remedy = "Use metamodel_bootstrap for one." if len(scenarios) < 2 else "Use a coarser grid."
        raise InputError(
            f"compare_scenarios takes from 2 to {MAX_SCENARIOS} scenarios; got "
            f"{len(scenarios):,}. {remedy}"
        )
    systems = dict(zip(titles(scenarios), scenarios.values(), strict=True))
    measures = measures_of(output)
    for name, simulator in systems.items():
        with within(f"For {name}"):
            check_simulator(simulator, inputs)
            chunk_size_of(simulator)
            if hasattr(simulator, "outputs"):
                tallies = getattr(simulator, "tallies", ())
                measures = settled(measures, list(simulator.outputs), tallies)
    return Scenarios(systems), measures or None


def _require_same_scenarios(resume: object, scenarios: object) -> None:
    if not isinstance(resume, ScenarioResult):
        raise InputError(
            "resume must be an answer of compare_scenarios, such as iuq.load(path) opens; got "
            f"a {type(resume).__name__}."
        )
    if isinstance(scenarios, Mapping) and titles(resume.labels) != titles(scenarios):
        raise InputError(
            f"resume is the answer for other scenarios: they were {list(resume.labels)} and are "
            f"now {list(scenarios)}. Pass the same ones in the same order, or leave resume out."
        )
