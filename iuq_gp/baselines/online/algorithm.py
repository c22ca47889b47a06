"""The algorithm of Zhou and Liu (2018), as functions from one state to the next."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import torch
from scipy import special
from torch import Tensor

from ...errors import (
    BootstrapBiasWarning,
    InadequateBudgetWarning,
    InputError,
    IUQWarning,
    SimulatorError,
    SmallSampleWarning,
)
from ...inputs.checks import SMALL_SAMPLE
from ...inputs.collection import InputSet
from ...inputs.families import Family
from ...inputs.input import Input
from ...magnitude import magnitude_of
from ...report.text import percent
from ...results.checks import bias_warnings, endpoint_noise, mean_and_error
from ...results.overload import Overload
from ...running.run import Run
from ...running.runner import Runner
from ...running.stability import Stability
from ...seeds import Seeds
from ...simulators import SINGLE_OUTPUT, Simulator
from ..weights import Weights
from .posteriors import Constant, Posterior, fit_posterior, log_likelihood
from .state import Particles, Settings, State

Observations = Mapping[str, Tensor]
_LEAST_EFFECTIVE_SHARE = 0.5  # the effective number of particles over their number
_LEAST_TAIL_SHARE = 1 / 3  # of a tail's particles at the last restart, which must remain in it
_MOST_REPLICATIONS = 50
_WANTED_NOISE = 0.05  # simulation noise as a share of the variance
_ROWS_PER_CALL = 2**18
_MANY_INPUTS = 6  # with fewer, there is no check for bias
_AT_CENTRE = 50  # the replications for that check
_TOLERATED_NOISE = 0.2  # of the variance, which widens an interval by 12%
_FIRST_FALSE_ALARMS = 0.036  # α for the first check of the data
_LATER_FALSE_ALARMS = 0.001  # α for each later check, of which there can be twenty


@dataclass(frozen=True)
class Model:
    """The parts of a quantifier that are code, and so are not saved with its state."""

    simulator: Simulator
    inputs: InputSet
    families: dict[str, Family]
    runner: Runner | None

    def run(self, settings: Settings, output: str | None, number: int) -> Run:
        """The `Run` for restart `number`. Its seed ignores earlier runs, so resuming is exact."""
        level = settings.confidence_level
        seed = Seeds(settings.seed).seed("restart", number)
        # The quantifier checks the data itself, and issues a warning once, not at every restart.
        return Run(
            self.simulator, self.inputs, output, None, level, seed, self.runner, {}, quiet=True
        )


def step(
    model: Model,
    settings: Settings,
    state: State,
    new: Observations,
    all_observations: Callable[[], Observations],
) -> State:
    """Take in new observations: weight the particles, resample them, and restart if necessary.

    Only a restart calls `all_observations`, so other steps cost the same however many there are.
    """
    updated = {n: state.posteriors[n].updated(model.families[n], new[n]) for n in new}
    state = replace(
        state,
        posteriors=state.posteriors | updated,
        particles=_weight(state, model.inputs, model.families, new),
        n_updates=state.n_updates + 1,
    )
    if state.particles.log_weights.isfinite().any():
        if settings.resampling == "multinomial":
            state = replace(state, particles=_resample(state.particles, settings, state.n_updates))
        if not _needs_restart(state, model.inputs, model.families, settings.confidence_level):
            # The posterior narrows while the noise stays, so a restart may be needed to cut it.
            noise = _present_noise_share(settings, state)
            capped = settings.replications or state.particles.replications >= _MOST_REPLICATIONS
            if capped or noise <= _TOLERATED_NOISE:
                return _with_noise_warning(state, noise)
    return start(model, settings, all_observations(), state.output, state)


def start(
    model: Model,
    settings: Settings,
    observations: Observations,
    output: str | None,
    before: State | None = None,
) -> State:
    """Fit the posteriors and simulate fresh particles, at time 0 or to restart from `before`."""
    n_restarts = before.n_restarts + 1 if before else 0
    run = model.run(settings, output, n_restarts)
    posteriors = {n: fit_posterior(n, model.families[n], x) for n, x in observations.items()}

    # An input's data are checked again whenever their number has doubled.
    checked = before.checked if before else {}
    doubled = {n: x for n, x in observations.items() if len(x) >= 2 * checked.get(n, 0)}
    ended = _ended_by_restart(observations)
    warnings = {key: w for key, w in before.warnings.items() if key not in ended} if before else {}
    warnings |= _data_warnings(doubled, model.families, posteriors, first=before is None)

    particles = _fresh_particles(run, model, posteriors, settings)
    state = State(
        output=run.question.measure.label if run.question.measures else None,
        posteriors=posteriors,
        particles=particles,
        n_updates=before.n_updates if before else 0,
        n_restarts=n_restarts,
        n_replications=run.budget.spent + (before.n_replications if before else 0),
        checked=checked | {name: len(values) for name, values in doubled.items()},
        warnings=warnings | {_key_of(warning): warning for warning in run.warnings},
        probe=run.execution.probe,
    )
    return _with_noise_warning(state, _present_noise_share(settings, state))


def equally_weighted(settings: Settings, state: State) -> Particles:
    """The particles, resampled to equal weights, whose percentiles are the interval (step 4)."""
    if settings.resampling == "multinomial":
        return state.particles
    return _resample(state.particles, settings, state.n_updates)


def _present_noise_share(settings: Settings, state: State) -> float:
    """The noise's share of the variance among the particles as they are now weighted."""
    if not state.particles.random:
        return 0.0
    particles = equally_weighted(settings, state)
    return _noise_share(
        particles.means / particles.magnitude,
        particles.variances,
        particles.overload.unstable,
        settings.confidence_level,
    )


def _weight(
    state: State, inputs: InputSet, families: Mapping[str, Family], new: Mapping[str, Tensor]
) -> Particles:
    """Step 1: multiply each particle's weight by the likelihood of the new observations."""
    particles = state.particles
    log_weights = particles.log_weights
    for name, values in new.items():
        posterior = state.posteriors[name]
        if not isinstance(posterior, Constant):
            moments = particles.parameters[:, inputs.columns[name]]
            log_weights = log_weights + log_likelihood(families[name], moments, values.to(moments))
        elif (values != posterior.value).any():
            log_weights = torch.full_like(log_weights, -torch.inf)
    return replace(particles, log_weights=log_weights)


def _resample(particles: Particles, settings: Settings, n_updates: int) -> Particles:
    """Step 2: resample the particles to equal weights, keeping them in order of their means."""
    weights = Weights.from_logs(particles.log_weights)
    if settings.resampling == "systematic":
        # On sorted means, the middle offset gives their weighted quantiles and adds no noise.
        picks = weights.systematic(settings.particles, 0.5)
    else:
        device = particles.means.device
        generator = Seeds(settings.seed).generator("resample", n_updates, device=device)
        picks = weights.multinomial(settings.particles, generator).sort().values
    return replace(
        particles,
        parameters=particles.parameters[picks],
        means=particles.means[picks],
        variances=particles.variances[picks],
        log_weights=torch.zeros_like(particles.log_weights),
        counted=particles.counted and particles.counted[picks],
    )


def _variance_ratios(
    parameters: Tensor,
    masses: Tensor,
    posteriors: Mapping[str, Posterior],
    inputs: InputSet,
    families: Mapping[str, Family],
) -> Tensor:
    """The particles' variance over the posterior's, for each of `Posterior.coordinates`."""
    coordinates = torch.cat(
        [
            posterior.coordinates(families[name], parameters[:, inputs.columns[name]])
            for name, posterior in posteriors.items()
        ],
        dim=1,
    )
    exact = [variance for posterior in posteriors.values() for variance in posterior.variances()]
    variances = masses @ (coordinates - masses @ coordinates).square()
    return variances / coordinates.new_tensor(exact) * (len(masses) / (len(masses) - 1))


def _needs_restart(
    state: State, inputs: InputSet, families: Mapping[str, Family], confidence_level: float
) -> bool:
    """Step 3's test: whether the particles no longer stand for the posterior.

    The paper's test is on variances. Two more, on the effective sample size and on the particles
    left in each tail, catch a posterior that has moved. Equal weights pass both.
    """
    particles = state.particles
    weights = Weights.from_logs(particles.log_weights)
    n = len(particles.means)
    tail = (1 - confidence_level) / 2
    if weights.effective_size < _LEAST_EFFECTIVE_SHARE * n:
        return True
    low, high = weights.pick(particles.means.new_tensor([tail, 1 - tail])).tolist()
    if min(low + 1, n - high) < _LEAST_TAIL_SHARE * tail * n:
        return True
    masses = weights.normalised()
    ratios = _variance_ratios(particles.parameters, masses, state.posteriors, inputs, families)
    return not (ratios >= particles.least_ratios).all()


def _noise_share(
    means: Tensor, variances: Tensor, unstable: Tensor, confidence_level: float
) -> float:
    """The share of noise in the variance of equally weighted means, judged at the endpoints."""
    width_in_deviations = -2 * float(special.ndtri((1 - confidence_level) / 2))
    return (endpoint_noise(means, variances, confidence_level, unstable) * width_in_deviations) ** 2


def _fresh_particles(
    run: Run, model: Model, posteriors: Mapping[str, Posterior], settings: Settings
) -> Particles:
    """Draw independent particles from the posteriors, and estimate the mean output of each."""
    parameters = torch.cat(
        [
            _draw(name, model.families[name], posterior, settings.particles, run.question.seeds)
            for name, posterior in posteriors.items()
        ],
        dim=1,
    ).to(run.question.device)
    try:
        with run:
            means, variances, magnitude, overload, replications, random = _simulate(
                run, parameters, settings
            )
            _check_bias(run, parameters, means, variances, magnitude)
    except SimulatorError as error:
        # The seed that a user can pass is the quantifier's, not this restart's.
        error.args = (str(error).replace(f"rng={run.question.seeds.root}", f"rng={settings.seed}"),)
        error.seed = settings.seed
        raise

    masses = torch.full_like(means, 1 / len(means))
    ratios = _variance_ratios(parameters, masses, posteriors, model.inputs, model.families)
    # Some fresh particles' ratios are under the threshold by chance, especially with many inputs.
    # Systematic resampling therefore applies the threshold to each ratio's starting value.
    baseline = (
        ratios.clamp_max(1) if settings.resampling == "systematic" else torch.ones_like(ratios)
    )
    order = means.argsort(stable=True)
    return Particles(
        parameters=parameters[order],
        means=means[order],
        variances=variances[order],
        log_weights=torch.zeros_like(means),
        replications=replications,
        random=random,
        least_ratios=settings.restart_threshold * baseline,
        counted=overload[order] if overload.chance else None,
        magnitude=magnitude,
    )


def _check_bias(
    run: Run, parameters: Tensor, means: Tensor, variances: Tensor, magnitude: float
) -> None:
    """Warn if most particles' means lie to one side of the mean at their average parameters."""
    centre = parameters.mean(0, keepdim=True)
    finite = means[means.isfinite()] / magnitude
    n_inputs = len(run.question.inputs)
    if n_inputs < _MANY_INPUTS or len(finite) < 2 or run.execution.unstable(centre).item():
        return
    if 2 * variances.mean() < finite.var():  # or else skewed noise could pass for bias
        at_centre = run.execution.terms(centre, _AT_CENTRE)[0]
        run.warning_log.warn(
            *bias_warnings(means, *mean_and_error(at_centre), n_inputs, run.question.measure.label)
        )


def _draw(name: str, family: Family, posterior: Posterior, n: int, seeds: Seeds) -> Tensor:
    """Draw `n × p` moments from one input's posterior, refusing one so wide that they overflow."""
    moments = posterior.sample(family, n, seeds.generator("particles", name))
    if not (moments.isfinite().all() and family.feasible(moments).all()):
        raise InputError(
            f"The posterior of {name!r} is so wide that its moments overflow. Start with more "
            "observations."
        )
    return moments


def _simulate(
    run: Run, parameters: Tensor, settings: Settings
) -> tuple[Tensor, Tensor, float, Overload, int, bool]:
    """Simulate the stable particles. Unless `replications` is set, go on until the noise is small.

    Returns the M means, their variances over the squared output scale, that scale, the overload,
    the number of replications at each particle, and whether the simulator is random.
    """
    stability = Stability(run, parameters, bootstrap=False)
    stable = stability.stable
    rows = parameters[stable]
    variances = torch.zeros_like(parameters[:, 0])
    done, wanted = 0, settings.replications or 2
    random, magnitude = False, 1.0
    mean, squares = rows.new_zeros(len(rows)), rows.new_zeros(len(rows))
    while len(rows) and done < wanted:
        n = min(wanted - done, max(1, _ROWS_PER_CALL // len(rows)))
        batch = run.execution.simulate(rows.repeat(n, 1))
        outputs = run.question.terms(batch).reshape(n, -1)
        if not (mean.any() or squares.any()):
            magnitude = magnitude_of(outputs)
        gap = outputs.mean(0) - mean
        share = n / (done + n)
        within = (outputs / magnitude).var(0, correction=0) * n
        squares += within + (gap / magnitude).square() * (done * share)
        mean += gap * share
        done += n
        variances[stable] = squares / (done * max(done - 1, 1))
        random = random or bool(batch.drawn) or bool(squares.any())
        if settings.replications is None and done == wanted and random:
            means = stability.overload(mean).filled(stability.spread(mean))
            noise = _noise_share(means / magnitude, variances, ~stable, settings.confidence_level)
            wanted = math.ceil(min(done * noise / _WANTED_NOISE, 4 * done, _MOST_REPLICATIONS))
    overload = stability.overload(mean)
    return overload.filled(stability.spread(mean)), variances, magnitude, overload, done, random


def _data_warnings(
    observations: Mapping[str, Tensor],
    families: Mapping[str, Family],
    posteriors: Mapping[str, Posterior],
    first: bool,
) -> dict[str, IUQWarning]:
    """Warnings of trend, dependence, poor fit or few observations, keyed by class and input."""
    level = (_FIRST_FALSE_ALARMS if first else _LATER_FALSE_ALARMS) / len(families)
    found = {}
    for name, values in observations.items():
        for warning in Input(values, families[name]).warnings(name, level):
            if values.min() == values.max() and not isinstance(posteriors[name], Constant):
                warning = SmallSampleWarning(
                    f"All {len(values):,} observations of {name!r} equal {float(values[0]):g}, so "
                    "its posterior rests on the family and the prior.",
                    code="posterior-rests-on-prior",
                    subject=name,
                    remedy="Collect more observations if you can.",
                )
            found[f"{type(warning).__name__} {name}"] = warning
    return found


def _key_of(warning: IUQWarning) -> str:
    """The key under which a run's warning is kept, so that later restarts do not issue it again."""
    if isinstance(warning, BootstrapBiasWarning):
        return "bias"
    return f"{warning.code} {warning.subject}"


def _ended_by_restart(observations: Mapping[str, Tensor]) -> set[str]:
    """The keys of the warnings that a restart clears, unless it finds the same problem again."""
    return {"noise", "overload", "bias"} | {
        f"{SmallSampleWarning.__name__} {name}"
        for name, values in observations.items()
        if len(values) >= SMALL_SAMPLE and values.min() < values.max()
    }


def _with_noise_warning(state: State, noise: float) -> State:
    """Add a warning to `state` if the noise's share of the variance is large or unknown."""
    n = state.particles.replications
    if state.particles.random and n == 1:
        code = "noise-unmeasured"
        seen = "simulation noise cannot be measured, and may make the interval far too wide"
    elif noise == math.inf:
        code = "no-variation"
        seen = "the interval has no width, as happens when an event is too rare to be seen"
    elif noise > _TOLERATED_NOISE:
        code = "too-few-replications"
        seen = (
            f"simulation noise is {percent(min(noise, 1))} of the variance at an endpoint, over "
            f"the {percent(_TOLERATED_NOISE)} allowed, so the interval may be too wide"
        )
    else:
        return state
    counted = "1 replication" if n == 1 else f"{n:,} replications"
    warning = InadequateBudgetWarning(
        f"With {counted} for each particle, {seen}.",
        code=code,
        subject=state.output or SINGLE_OUTPUT,
        remedy="Raise replications, or lengthen each run.",
    )
    return replace(state, warnings=state.warnings | {"noise": warning})
