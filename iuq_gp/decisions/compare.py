"""`compare_scenarios`: the main method on several systems at once, ending in a decision."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ..errors import InputError, IUQWarning, within
from ..inputs.collection import InputSet
from ..inputs.model import InputModel
from ..kriging.surface import small_algebra
from ..limits import MAX_SCENARIOS, whole_number
from ..measures.measure import Measure
from ..metamodel.design import Batch, DesignSpace, IsUnstable, fit_ellipsoid
from ..metamodel.experiment import Experiment
from ..metamodel.fit import Purpose
from ..metamodel.options import Options, empty_experiment, overloaded_without_family
from ..metamodel.recipes import Adaptive, Round
from ..metamodel.resample import draw_resamples
from ..metamodel.resuming import require_budget_to_keep, require_same_model, require_same_study
from ..metamodel.simulate import simulate_until_done
from ..metamodel.state import State
from ..metamodel.surfaces import measure_terms
from ..report.sentences import scenario_titles
from ..running.budget import Budget
from ..running.checks import check_simulator, chunk_size_of
from ..running.question import Output, measures_of, settled
from ..running.replications import Replications
from ..running.run import Run
from ..running.runner import Runner
from ..seeds import Rng
from ..simulators import Scenarios, Simulator, declarations
from .allocation import first_batch, next_batch
from .best import Best
from .conclusion import conclude
from .fits import Fits, fit_all
from .goal import Goal
from .joint_design import JointDesign, can_run
from .result import ScenarioResult
from .threshold import Threshold

_CAP_EACH, _LEAST_FOR_FINE_KNOTS = 4_000, 150  # replications a scenario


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
    goal, inputs = _goal_of(best, at_least, at_most), InputSet(inputs)
    if not isinstance(recipe, Adaptive | None):
        raise InputError(
            "compare_scenarios shares its budget out round by round, so recipe must be "
            f"iuq.Adaptive(); got {recipe!r}."
        )
    if resume is not None:
        _require_same_scenarios(resume, scenarios)
        rng = resume.seed if rng is None else rng
        output = output or resume.measures
        goal = goal if goal.decides else resume._goal
    lineup, output = _checked(scenarios, inputs, output)
    for measure in measures_of(output)[:1]:
        goal.check(measure)
    each = None if budget is None else max(whole_number("budget", budget, 1) // len(scenarios), 1)
    fine = each is None or each >= _LEAST_FOR_FINE_KNOTS
    options = Options.checked(
        "compare_scenarios", inputs, each, n_resamples, recipe, interval, fine_knots=fine
    )
    assert isinstance(options.recipe, Adaptive)
    recipe, interval = options.recipe, options.interval

    arguments = (lineup, options.inputs, output, budget, confidence_level, rng, runner)
    with Run(*arguments, options.settings, pools=True, grows=True) as run:
        run.budget.n_systems = len(scenarios)
        options.apply_to(run, least_cap=_CAP_EACH * len(scenarios))
        resamples = draw_resamples(run.question, options.n_resamples, interval)
        space = fit_ellipsoid(
            run.question, resamples, run.execution.unstable, log_scale=recipe.log_design
        )
        design = _empty_design(run, space, empty_experiment(run, space, interval), scenarios)
        is_unstable = [partial(run.execution.unstable, system=s) for s in scenarios.values()]
        state = ComparisonState(
            design, space, run.budget, recipe, goal, is_unstable, scenario_titles(scenarios)
        )
        if resume is not None:
            _tell_earlier_replications(state, resume, run)
        simulate_until_done(state, run.execution)

    assert state.fits is not None
    measures, data_warnings = run.question.measures, tuple(run.warnings)
    pairs = zip(scenarios.values(), design.scenarios, strict=True)
    own = [_scenario_warnings(run, system, each, design.shared) for system, each in pairs]
    return conclude(
        tuple(scenarios), state.design, state.fits, goal, recipe, measures, data_warnings, own
    )


class ComparisonState(State):
    """The state of `compare_scenarios`: several systems on one joint design, and a goal.

    Attributes
    ----------
    fits : Fits or None
        The latest fits. They are final once `ask` has returned None.
    """

    recipe: Adaptive

    def __init__(
        self,
        design: JointDesign,
        space: DesignSpace,
        budget: Budget,
        recipe: Adaptive,
        goal: Goal,
        is_unstable: Sequence[IsUnstable],
        titles: Sequence[str],
    ) -> None:
        super().__init__(design.shared, space, budget, recipe)
        self.design, self.goal, self._is_unstable = design, goal, is_unstable
        self._titles = titles
        self.fits: Fits | None = None

    @property
    def n_replications(self) -> int:
        return self.design.n_replications

    def _first_batch(self, stratum: int, design: Batch) -> Batch:
        return first_batch(self.design, self.space, stratum, design, self._is_unstable)

    def _add(self, asked: Batch, ran: Replications) -> None:
        self.design = self.design.extended(asked, ran, self.space.question.inputs)
        self.experiment = self.design.shared

    def _join_strata(self) -> None:
        if all(len(each.strata) > 1 for each in self.design.scenarios):
            super()._join_strata()
            scenarios = tuple(each.with_strata_joined(self.space) for each in self.design.scenarios)
            self.design = JointDesign(self.experiment, self.design.members[:1], scenarios)

    def _fit(self, purpose: Purpose) -> None:
        measure, measures = self.space.question.measure, self.space.question.measures
        self._require_individuals(measures if purpose is Purpose.FINAL else [measure])
        self.fits = fit_all(self.design, measure, self.goal, self.recipe._fit, purpose, self.fits)

    def _require_individuals(self, measures: Sequence[Measure]) -> None:
        """Refuse a measure of a tally that is always empty, and say in which scenario."""
        for title, scenario in zip(self._titles, self.design.scenarios, strict=True):
            for stratum in scenario.strata:
                empty = {name for name, each in stratum.tallies.items() if not each.counts.any()}
                for measure in measures:
                    if empty.intersection(measure.outputs):
                        with within(f"For {title}"):
                            measure_terms(scenario, stratum, measure)

    def _next_batch(self, this_round: Round) -> Batch | None:
        assert self.fits is not None
        batch = next_batch(self.design, self.fits, self.goal, self.recipe.tolerance, this_round)
        if batch is None and this_round.budget.left >= 2:
            self._fit(Purpose.FINAL)  # the tolerance was met, by fits that were only interim ones
        return batch


def _empty_design(
    run: Run, space: DesignSpace, shared: Experiment, scenarios: Mapping[Hashable, Simulator]
) -> JointDesign:
    """The joint design with each scenario's own overload, and no replications yet."""
    experiments = []
    for system in scenarios.values():
        is_unstable = partial(run.execution.unstable, system=system)
        stated = partial(run.execution.stated_means, system=system)
        main, *others = (
            stratum.for_system(drawn, is_unstable, stated)
            for stratum, drawn in zip(shared.strata, space.resamples, strict=False)
        )
        if not all(map(can_run, (main, *others))):
            others = []
        experiments.append(replace(shared, strata=(main, *others), probe=None))
    if not any(can_run(each.main) for each in experiments):
        raise InputError(
            "Every scenario is almost surely overloaded. Check the inputs' units, add capacity, or "
            "study a run of finite length."
        )
    return JointDesign.empty(shared, experiments)


def _scenario_warnings(
    run: Run, system: Simulator, own: Experiment, shared: Experiment
) -> list[IUQWarning]:
    """The warnings about one scenario that come from its simulator's declarations."""
    found = run.execution.start_up_warnings(system)
    if can_run(own.main) and len(own.strata) < len(shared.strata):
        found.append(overloaded_without_family())
    return found


def _tell_earlier_replications(state: ComparisonState, resume: ScenarioResult, run: Run) -> None:
    earlier = resume._design
    rows = zip(
        scenario_titles(resume.labels), state.design.scenarios, earlier.scenarios, strict=True
    )
    for title, now, then in rows:
        if then.n_replications:
            with within(f"For {title}"):
                require_same_study(now, then, run)
    require_budget_to_keep(run, earlier.n_replications)
    strata = list(earlier.replications_for(state.experiment, run))
    require_same_model(state.experiment, earlier.shared, strata[0][1], run)
    for asked, ran in strata:
        state.tell(asked, ran)


def _goal_of(best: str | None, at_least: float | None, at_most: float | None) -> Goal:
    """The goal that these arguments of `compare_scenarios` state."""
    arguments = {"best": best, "at_least": at_least, "at_most": at_most}
    given = [name for name, value in arguments.items() if value is not None]
    if len(given) > 1:
        raise InputError(
            f"Give one goal: best=, at_least= or at_most=; got {' and '.join(given)}. To find the "
            "cheapest scenario that meets a target, list them from the cheapest up."
        )
    if best is not None:
        return Best(best)
    if at_least is not None:
        return Threshold(at_least, at_least=True)
    return Goal() if at_most is None else Threshold(at_most, at_least=False)


def _checked(
    scenarios: Mapping[Hashable, Simulator], inputs: InputSet, output: Output
) -> tuple[Scenarios, Output]:
    """Check the scenarios, and return them as one simulator with the measures to estimate."""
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
    systems = dict(zip(scenario_titles(scenarios), scenarios.values(), strict=True))
    measures = measures_of(output)
    for name, simulator in systems.items():
        with within(f"For {name}"):
            check_simulator(simulator, inputs)
            chunk_size_of(simulator)
            declared = declarations(simulator)
            if declared.outputs is not None:
                measures = settled(measures, declared.outputs, declared.tallies)
    return Scenarios(systems), measures or None


def _require_same_scenarios(resume: object, scenarios: object) -> None:
    if not isinstance(resume, ScenarioResult):
        raise InputError(
            "resume must be an answer of compare_scenarios, such as iuq.load(path) opens; got "
            f"a {type(resume).__name__}."
        )
    if isinstance(scenarios, Mapping) and scenario_titles(resume.labels) != scenario_titles(
        scenarios
    ):
        raise InputError(
            f"resume is the answer for other scenarios: they were {list(resume.labels)} and are "
            f"now {list(scenarios)}. Pass the same ones in the same order, or leave resume out."
        )
