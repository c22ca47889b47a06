"""Feng and Song's (2019) algorithm 2."""

import math
from collections.abc import Iterator, Mapping
from typing import Literal

import torch

from ...errors import InputError, unknown
from ...inputs.collection import families_with_densities
from ...inputs.model import InputModel
from ...intervals import require_resamples
from ...limits import MAX_RESAMPLES, whole_number
from ...results.checks import bias_warnings
from ...results.overload import Overload
from ...running.run import Run
from ...running.runner import Runner
from ...running.stability import result_fields
from ...seeds import Rng
from ...simulators import Simulator
from ...threads import one_thread
from ...variance import VarianceSplit
from .averages import Estimates, WeightedAverages
from .diagnosis import Diagnosis
from .result import LikelihoodRatioResult
from .sampling import Sampling, individual_sampling, mixture_sampling
from .targets import Targets

_WEIGHTS = ("mixture", "individual")
_LEAST_PATHS = 20
_ROUND = (1000, 2000)  # the fewest and most paths between two tests, when there is no budget
_CAP = 20_000
_FIRST_BATCH = 4
_VALUES_PER_BATCH = 2**22


@one_thread
def likelihood_ratio_bootstrap(
    simulator: Simulator,
    inputs: Mapping[str, InputModel],
    *,
    output: str | None = None,
    budget: int | None = None,
    confidence_level: float = 0.95,
    n_resamples: int = 1000,
    weights: Literal["mixture", "individual"] = "mixture",
    normalise: bool = True,
    rng: Rng = None,
    runner: Runner | None = None,
) -> LikelihoodRatioResult:
    """A bootstrap interval in which every resample reweights the same sample paths.

    It suits simulations that draw few values next to the number of observations. Every input
    needs a family with a density, and the simulator may depend on an input only through the values
    that it draws, never through `.mean` or `.std`.

    Parameters
    ----------
    simulator, inputs, output, rng, runner
        As for `metamodel_bootstrap`.
    budget : int, optional
        The number of paths, R; at least 20. By default paths are added, up to 20,000, until the
        weights are sound and an endpoint's standard error is under 3% of the interval's width.
    n_resamples : int
        B.
    weights : {"mixture", "individual"}
        Draw the paths across the resamples and weight against their mixture, or draw them all
        near the fitted inputs. Individual weights degenerate much sooner.
    normalise : bool
        Divide each weighted sum by the sum of its weights. False divides by R, as the paper does:
        that is unbiased, but noisier, and the more so the further the output is from 0.

    Returns
    -------
    LikelihoodRatioResult
        A `Result` that also has `effective_sample_sizes` and `finite_variance`.

    Warns
    -----
    WeightDegeneracyWarning
        If the effective sample size is small or the ratios' variance is infinite.
    InadequateBudgetWarning
        If an endpoint's standard error is over 8% of the width.

    References
    ----------
    Feng and Song (2019), Efficient input uncertainty quantification via green simulation using
    sample path likelihood ratios, Winter Simulation Conference.

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
    >>> def mean(draw):
    ...     return draw["x"](10).mean(1)
    >>> result = iuq.likelihood_ratio_bootstrap(mean, inputs, rng=1)
    >>> result.confidence_interval.low < 5 < result.confidence_interval.high
    True
    """
    if weights not in _WEIGHTS:
        raise unknown("weights", weights, _WEIGHTS)
    if not isinstance(normalise, bool):
        raise InputError(f"normalise must be True or False; got {normalise!r}.")
    n_resamples = whole_number("n_resamples", n_resamples, 2, MAX_RESAMPLES)
    settings = {
        "method": "likelihood_ratio_bootstrap",
        "n_resamples": n_resamples,
        "weights": weights,
        "normalise": normalise,
    }
    with Run(
        simulator, inputs, output, budget, confidence_level, rng, runner, settings, _CAP
    ) as run:
        families = families_with_densities(run.question.inputs, "likelihood_ratio_bootstrap")
        require_resamples(n_resamples, run.question.confidence_level)
        run.budget.require(_LEAST_PATHS, "to weight the paths and judge their weights")
        targets = Targets(run, families, n_resamples)
        if targets.unstable.all():
            return _all_unstable(run, targets, weights)

        weighted = targets.parameters[targets.weighted]
        per_round = run.budget.limit or _round_size(len(weighted))
        if weights == "mixture":
            sampling = mixture_sampling(run, targets.families, weighted, per_round)
        else:
            sampling = individual_sampling(run, targets.families, weighted)
        infinite_variance = ~(targets.expand(sampling.finite_variance, False) | targets.unstable)

        for averages in _rounds(run, sampling, per_round):
            estimates, overload = targets.complete(averages.estimates(normalise))
            diagnosis = Diagnosis(
                estimates, infinite_variance, overload, weights, run.question.confidence_level
            )
            if diagnosis.settled:
                break
        at_fit = float(estimates.means[0])  # its error is shared by the resamples near it
        bias = bias_warnings(estimates.means[1:], at_fit, 0.0, len(inputs))
        run.warning_log.warn(*diagnosis.warnings(run.budget.spent) or bias)
    return _result(run, estimates, overload, infinite_variance, diagnosis)


def _round_size(n_targets: int) -> int:
    """A whole number of paths for each sampler, so that every round has the same mixture."""
    fewest, most = _ROUND
    return min(n_targets * math.ceil(fewest / n_targets), most)


def _rounds(run: Run, sampling: Sampling, per_round: int) -> Iterator[WeightedAverages]:
    """The averages after each round of paths. Only one batch of paths is held at a time."""
    likelihood = sampling.likelihood
    averages, batch_size = WeightedAverages(likelihood.members), _FIRST_BATCH
    for end in range(per_round, run.budget.total + 1, per_round):
        while run.budget.spent < end:
            parameters = sampling.parameters(
                run.budget.spent, min(batch_size, end - run.budget.spent)
            )
            batch = run.execution.simulate(parameters, paths=True)
            if read := [repr(name) for name in likelihood.parts if name in batch.read]:
                raise InputError(
                    f"The simulator reads the mean or standard deviation of {', '.join(read)}. "
                    "Likelihood ratios only reweight values that were drawn, so they would miss "
                    "that effect and give a wrong interval. Use metamodel_bootstrap or "
                    "direct_bootstrap."
                )
            outputs, done = run.question.terms(batch), 0
            for block in likelihood.log_ratios(batch.paths, sampling.samplers, sampling.shares):
                averages.add(block, outputs[done : (done := done + block.shape[1])])
            if not averages.defined:
                raise InputError(
                    "A likelihood ratio is undefined: log_density is NaN or +∞ at a drawn value, "
                    "or −∞ under the distribution that drew it. Check the families of "
                    f"{', '.join(map(repr, likelihood.parts))}."
                )
            batch_size = max(1, _VALUES_PER_BATCH // max(batch.values_per_row, 64))
        yield averages


def _all_unstable(run: Run, targets: Targets, weights: str) -> LikelihoodRatioResult:
    """The result when there is nothing to simulate."""
    nothing = targets.parameters[:0, 0]
    estimates, overload = targets.complete(Estimates(nothing, nothing, nothing))
    diagnosis = Diagnosis(
        estimates, targets.weighted, overload, weights, run.question.confidence_level
    )
    return _result(run, estimates, overload, targets.weighted, diagnosis)


def _result(
    run: Run,
    estimates: Estimates,
    overload: Overload,
    infinite_variance: torch.Tensor,
    diagnosis: Diagnosis,
) -> LikelihoodRatioResult:
    means, variances, sizes = (values[1:] for values in estimates)
    split = None
    if means.isfinite().all() and not diagnosis.degenerate:
        noise = float(variances.mean())
        split = VarianceSplit(max(float(means.var()) - noise, 0.0), noise)
    return LikelihoodRatioResult(
        method="likelihood-ratio bootstrap",
        estimate=float(estimates.means[0]),
        bootstrap_distribution=means,
        variance_split=split,
        weights=diagnosis.weights,
        effective_sample_sizes=sizes,
        finite_variance=~infinite_variance[1:],
        endpoint_noise=diagnosis.noise,
        **result_fields(run, overload, overload.interval(means, run.question.confidence_level)),
    )
