"""The steps that need no simulation: weight, resample, and the test for a restart."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from scipy import special
from torch import Tensor

from ...inputs.collection import InputSet
from ...inputs.families import Family
from ...results.checks import endpoint_noise
from ...seeds import Seeds
from ..weights import Weights
from .conjugate import Constant
from .posterior import Posterior, log_likelihood
from .state import Particles, Settings, State

_LEAST_EFFECTIVE_SHARE = 0.5
_LEAST_TAIL_SHARE = 1 / 3


def weight(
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


def resample(particles: Particles, settings: Settings, n_updates: int) -> Particles:
    """Step 2: as many particles again, with equal weights and still in order."""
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


def variance_ratios(
    parameters: Tensor,
    masses: Tensor,
    posteriors: Mapping[str, Posterior],
    inputs: InputSet,
    families: Mapping[str, Family],
) -> Tensor:
    """The particles' variance over the posterior's, for each of the posteriors' coordinates."""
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


def worn_out(
    state: State, inputs: InputSet, families: Mapping[str, Family], confidence_level: float
) -> bool:
    """Step 3's test: whether the particles no longer stand for the posterior.

    The paper's test is on variances. The other two catch a posterior that has moved, which leaves
    a few heavy particles to fix an endpoint. They never fire on equal weights.
    """
    particles = state.particles
    weights = Weights.from_logs(particles.log_weights)
    n, tail = len(particles.means), (1 - confidence_level) / 2
    if weights.effective_size < _LEAST_EFFECTIVE_SHARE * n:
        return True
    low, high = weights.pick(particles.means.new_tensor([tail, 1 - tail])).tolist()
    if min(low + 1, n - high) < _LEAST_TAIL_SHARE * tail * n:
        return True
    masses = weights.normalised()
    ratios = variance_ratios(particles.parameters, masses, state.posteriors, inputs, families)
    return not (ratios >= particles.least_ratios).all()


def noise_share(
    means: Tensor, variances: Tensor, unstable: Tensor, confidence_level: float
) -> float:
    """The share of noise in the variance of equally weighted means, judged at the endpoints."""
    width_in_deviations = -2 * float(special.ndtri((1 - confidence_level) / 2))
    return (endpoint_noise(means, variances, confidence_level, unstable) * width_in_deviations) ** 2
