"""Zhou and Liu's (2018) algorithm, as functions from one state to the next."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from torch import Tensor

from .checks import TOLERATED_NOISE, data_warnings, key_of, noise_warnings, outgrown
from .fitting import fit_posterior
from .particles import noise_share, resample, weight, worn_out
from .restart import MOST_REPLICATIONS, Model, fresh_particles
from .state import Particles, Settings, State

Observations = Mapping[str, Tensor]


def step(
    model: Model,
    settings: Settings,
    state: State,
    new: Observations,
    all_observations: Callable[[], Observations],
) -> State:
    """Weight, resample, and restart if need be. Only a restart looks at earlier observations."""
    updated = {n: state.posteriors[n].updated(model.families[n], new[n]) for n in new}
    state = replace(
        state,
        posteriors=state.posteriors | updated,
        particles=weight(state, model.inputs, model.families, new),
        n_updates=state.n_updates + 1,
    )
    if state.particles.log_weights.isfinite().any():
        if settings.resampling == "multinomial":
            state = replace(state, particles=resample(state.particles, settings, state.n_updates))
        if not worn_out(state, model.inputs, model.families, settings.confidence_level):
            # The posterior narrows and the noise does not, so it can come to matter.
            noise = _noise(settings, state)
            capped = settings.replications or state.particles.replications >= MOST_REPLICATIONS
            if capped or noise <= TOLERATED_NOISE:
                concerns = noise_warnings(state.particles, noise)
                return replace(state, warnings=state.warnings | concerns)
    return start(model, settings, all_observations(), state.output, state)


def start(
    model: Model,
    settings: Settings,
    observations: Observations,
    output: str | None,
    before: State | None = None,
) -> State:
    """The state at time 0, or after a restart from the state `before`."""
    n_restarts = before.n_restarts + 1 if before else 0
    run = model.run(settings, output, n_restarts)
    posteriors = {n: fit_posterior(n, model.families[n], x) for n, x in observations.items()}

    checked = before.checked if before else {}
    doubled = {n: x for n, x in observations.items() if len(x) >= 2 * checked.get(n, 0)}
    ended = outgrown(observations)
    warnings = {key: w for key, w in before.warnings.items() if key not in ended} if before else {}
    warnings |= data_warnings(doubled, model.families, posteriors, first=before is None)

    particles = fresh_particles(run, model, posteriors, settings)
    state = State(
        output=run.question.measure.label if run.question.measures else None,
        posteriors=posteriors,
        particles=particles,
        n_updates=before.n_updates if before else 0,
        n_restarts=n_restarts,
        n_replications=run.budget.spent + (before.n_replications if before else 0),
        checked=checked | {name: len(values) for name, values in doubled.items()},
        warnings=warnings | {key_of(warning): warning for warning in run.warnings},
    )
    concerns = noise_warnings(particles, _noise(settings, state))
    return replace(state, warnings=state.warnings | concerns)


def equally_weighted(settings: Settings, state: State) -> Particles:
    """The particles whose order statistics are the interval (step 4)."""
    if settings.resampling == "multinomial":
        return state.particles
    return resample(state.particles, settings, state.n_updates)


def _noise(settings: Settings, state: State) -> float:
    if not state.particles.random:
        return 0.0
    particles = equally_weighted(settings, state)
    return noise_share(
        particles.means, particles.variances, particles.overload.unstable, settings.confidence_level
    )
