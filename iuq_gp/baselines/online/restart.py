"""A restart: fresh particles from the posterior, and their replications."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ...errors import InputError, SimulatorError
from ...inputs.collection import InputSet
from ...inputs.families import Family
from ...results.checks import bias_warnings, mean_and_error
from ...results.overload import Overload
from ...running.run import Run
from ...running.runner import Runner
from ...running.stability import Stability
from ...seeds import Seeds
from ...simulators import Simulator
from .particles import noise_share, variance_ratios
from .posterior import Posterior
from .state import Particles, Settings

MOST_REPLICATIONS = 50
_WANTED_NOISE = 0.05
_ROWS_PER_CALL = 2**18
_MANY_INPUTS, _AT_CENTRE = 6, 50


@dataclass(frozen=True)
class Model:
    """The parts of a quantifier that are code."""

    simulator: Simulator
    inputs: InputSet
    families: dict[str, Family]
    runner: Runner | None

    def run(self, settings: Settings, output: str | None, number: int) -> Run:
        """The run of one restart. Its seeds owe nothing to earlier ones, so a resume is exact."""
        level, seed = settings.confidence_level, Seeds(settings.seed).seed("restart", number)
        # The quantifier checks the data itself, and issues a warning once, not at every restart.
        return Run(
            self.simulator, self.inputs, output, None, level, seed, self.runner, {}, quiet=True
        )


def fresh_particles(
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
            means, variances, overload, replications, random = _simulate(run, parameters, settings)
            _check_bias(run, parameters, means, variances)
    except SimulatorError as error:
        # The seed that a user can pass is the quantifier's, not this restart's.
        error.args = (str(error).replace(f"rng={run.question.seeds.root}", f"rng={settings.seed}"),)
        error.seed = settings.seed
        raise

    masses = torch.full_like(means, 1 / len(means))
    ratios = variance_ratios(parameters, masses, posteriors, model.inputs, model.families)
    # Chance alone puts some fresh ratios under the threshold, and the more surely the more inputs
    # there are. With carried weights such a ratio is measured from where it began.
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
    )


def _check_bias(run: Run, parameters: Tensor, means: Tensor, variances: Tensor) -> None:
    """Warn if the particles lie to one side of their centre, which only many inputs bring about."""
    centre, finite = parameters.mean(0, keepdim=True), means[means.isfinite()]
    n_inputs = len(run.question.inputs)
    if n_inputs < _MANY_INPUTS or len(finite) < 2 or run.execution.unstable(centre).item():
        return
    if 2 * variances.mean() < finite.var():  # or else skewed noise could pass for bias
        at_centre = run.execution.terms(centre, _AT_CENTRE)[0]
        run.warning_log.warn(*bias_warnings(means, *mean_and_error(at_centre), n_inputs))


def _draw(name: str, family: Family, posterior: Posterior, n: int, seeds: Seeds) -> Tensor:
    moments = posterior.sample(family, n, seeds.generator("particles", name))
    if not (moments.isfinite().all() and family.feasible(moments).all()):
        raise InputError(
            f"The posterior of {name!r} is so wide that its moments overflow. Start with more "
            "observations."
        )
    return moments


def _simulate(
    run: Run, parameters: Tensor, settings: Settings
) -> tuple[Tensor, Tensor, Overload, int, bool]:
    """The particles' means, variances and overload; the replications, and whether they vary."""
    stability = Stability(run, parameters, bootstrap=False)
    stable, variances = stability.stable, torch.zeros_like(parameters[:, 0])
    rows, done, wanted, random = parameters[stable], 0, settings.replications or 2, False
    mean, squares = rows.new_zeros(len(rows)), rows.new_zeros(len(rows))
    while len(rows) and done < wanted:
        n = min(wanted - done, max(1, _ROWS_PER_CALL // len(rows)))
        batch = run.execution.simulate(rows.repeat(n, 1))
        outputs = run.question.terms(batch).reshape(n, -1)
        gap, share = outputs.mean(0) - mean, n / (done + n)
        squares += outputs.var(0, correction=0) * n + gap.square() * (done * share)
        mean += gap * share
        done += n
        variances[stable] = squares / (done * max(done - 1, 1))
        random = random or bool(batch.drawn) or bool(squares.any())
        if settings.replications is None and done == wanted and random:
            means = stability.overload(mean).filled(stability.spread(mean))
            noise = noise_share(means, variances, ~stable, settings.confidence_level)
            wanted = math.ceil(min(done * noise / _WANTED_NOISE, 4 * done, MOST_REPLICATIONS))
    overload = stability.overload(mean)
    return overload.filled(stability.spread(mean)), variances, overload, done, random
