"""Algorithm 2 of Feng and Song (2019), with the checks on its weights and its result."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from ...errors import (
    InadequateBudgetWarning,
    InputError,
    IUQWarning,
    WeightDegeneracyWarning,
    unknown,
)
from ...inputs.collection import families_with_densities
from ...inputs.model import InputModel
from ...intervals import require_resamples
from ...limits import MAX_RESAMPLES, whole_number
from ...report.text import percent
from ...results.checks import bias_warnings, endpoint_noise
from ...results.overload import Overload
from ...results.result import RESULT_KEYS, Result
from ...running.run import Run
from ...running.runner import Runner
from ...running.stability import result_fields
from ...seeds import Rng
from ...simulators import Simulator
from ...stored import DOCUMENTS
from ...stored.layouts import ARRAY, NUMBER, TEXT
from ...threads import one_thread
from ...variance import split_of
from .estimators import (
    Estimates,
    Sampling,
    Targets,
    WeightedAverages,
    individual_sampling,
    mixture_sampling,
)

# Too few mixture paths only add noise. Too few individual ones also pull a mean towards the
# sampler's, and their effective size is itself overestimated, so more are asked for.
_LEAST_EFFECTIVE_SIZE = {"mixture": 10, "individual": 50}
_WANTED_NOISE, _TOLERATED_NOISE = 0.03, 0.08  # an end's standard error over the interval's width
_WEIGHTS = ("mixture", "individual")
_LEAST_PATHS = 20
_ROUND = (1000, 2000)  # the fewest and most paths between two tests, when there is no budget
_DEFAULT_CAP = 20_000
_FIRST_BATCH = 4
_VALUES_PER_BATCH = 2**22


@DOCUMENTS.register(
    "likelihood_ratio",
    **RESULT_KEYS,
    weights=TEXT,
    endpoint_noise=NUMBER,
    effective_sample_sizes=ARRAY,
    finite_variance=ARRAY,
)
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LikelihoodRatioResult(Result):
    """A `Result` with the diagnostics of its weights.

    Attributes
    ----------
    effective_sample_sizes : Tensor, B
        The effective number of paths behind each resample's mean; infinite where the system is
        unstable, since no paths are needed there.
    finite_variance : Tensor, B
        Whether each resample's ratio meets the finite-variance condition.
    endpoint_noise : float
        The standard error of a mean near the noisier endpoint, over the interval's width.
    """

    weights: str
    effective_sample_sizes: Tensor
    finite_variance: Tensor
    endpoint_noise: float

    def _method(self) -> list[str]:
        sizes = self.effective_sample_sizes[self.effective_sample_sizes.isfinite()]
        if not len(sizes):
            return super()._method()
        failing = int((~self.finite_variance).sum())
        lines = [
            f"With {self.weights} weights the effective sample size is "
            f"{float(sizes.median()):,.0f} at the median resample and {float(sizes.min()):,.0f} at "
            "the worst. The finite-variance condition "
            + (f"fails at {failing:,} of them." if failing else "holds at all of them.")
        ]
        if self.variance_split is not None and math.isfinite(self.endpoint_noise):
            lines.append(
                f"An endpoint's standard error is {percent(self.endpoint_noise)} of the width."
            )
        return [*super()._method(), " ".join(lines)]


class Diagnosis:
    """The checks on the resamples' estimates. It skips row 0, which is the fitted inputs'.

    Attributes
    ----------
    tolerated : float
        The share of resamples that may be unreliable: half of one tail of the interval.
    effective_size : float
        The effective number of paths that all but that share of the resamples have.
    infinite_variance : float
        The share of resamples that fail the finite-variance condition.
    noise : float
        The standard error of a mean near an endpoint, over the interval's width.
    """

    def __init__(
        self,
        estimates: Estimates,
        infinite_variance: Tensor,
        overload: Overload,
        weights: str,
        confidence_level: float,
    ) -> None:
        means, variances, sizes = (values[1:] for values in estimates[:3])
        self.weights = weights
        self.tolerated = (1 - confidence_level) / 4
        # A resample with a constant input counts under infinite variance. More paths cannot help.
        sizes = sizes.masked_fill(infinite_variance[1:] & (sizes == 0), math.inf)
        rank = 1 + math.floor(self.tolerated * len(sizes))
        self.effective_size = float(sizes.kthvalue(rank).values)
        self.infinite_variance = float(infinite_variance[1:].double().mean())
        self.noise = endpoint_noise(
            means / estimates.magnitude, variances, confidence_level, overload.unstable
        )

    @property
    def degenerate(self) -> bool:
        """Whether the effective sample size is too small at too many resamples."""
        return self.effective_size < _LEAST_EFFECTIVE_SIZE[self.weights]

    @property
    def settled(self) -> bool:
        """Whether the effective size is enough and the endpoints precise, so sampling can stop."""
        return not self.degenerate and self.noise <= _WANTED_NOISE

    def warnings(self, n_paths: int, label: str) -> list[IUQWarning]:
        """The warnings for an interval of the measure `label` from `n_paths` paths."""
        found: list[IUQWarning] = []
        other = "weights='mixture'" if self.weights == "individual" else "a larger budget"
        if self.infinite_variance > self.tolerated:
            found.append(
                WeightDegeneracyWarning(
                    f"The likelihood ratios have infinite variance at "
                    f"{percent(self.infinite_variance)} of the resamples: the paths come from "
                    "distributions with lighter tails or another range, or the resample makes an "
                    "input constant. Whatever the effective sample size, the interval may be "
                    "wrong.",
                    code="infinite-weight-variance",
                    subject=label,
                    remedy=f"Try {other}, or use metamodel_bootstrap.",
                )
            )
        if self.degenerate:
            found.append(
                WeightDegeneracyWarning(
                    f"The effective sample size is {self.effective_size:.1f} or less, out of "
                    f"{n_paths:,} paths, at {100 * self.tolerated:.3g}% of the resamples; at least "
                    f"{_LEAST_EFFECTIVE_SIZE[self.weights]} are needed, so the interval may be "
                    "wrong. This happens when a replication draws many more values than there are "
                    "observations.",
                    code="small-effective-sample",
                    subject=label,
                    remedy=f"Try {other} or shorter runs, or use metamodel_bootstrap.",
                )
            )
        elif self.noise > _TOLERATED_NOISE:
            seen = (
                f"an endpoint's standard error is {percent(self.noise)} of the interval's width, "
                f"and should be under {percent(_TOLERATED_NOISE)}"
                if self.noise < math.inf
                else "the interval has no width, as happens when an event is too rare to be seen"
            )
            found.append(
                InadequateBudgetWarning(
                    f"After {n_paths:,} paths {seen}. The interval does not count simulation "
                    "error, so it may miss the true value.",
                    code="too-few-replications" if self.noise < math.inf else "no-variation",
                    subject=label,
                    remedy="Raise the budget.",
                )
            )
        return found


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
        simulator, inputs, output, budget, confidence_level, rng, runner, settings, _DEFAULT_CAP
    ) as run:
        families = families_with_densities(run.question.inputs, "likelihood_ratio_bootstrap")
        require_resamples(n_resamples, run.question.confidence_level)
        run.budget.require(_LEAST_PATHS, "to weight the paths and judge their weights")
        targets = Targets(run, families, n_resamples)
        if targets.unstable.all():
            return _all_unstable(run, targets, weights)

        weighted = targets.parameters[targets.weighted]
        per_round = run.budget.limit or _paths_per_round(len(weighted))
        if weights == "mixture":
            sampling = mixture_sampling(run, targets.families, weighted, per_round)
        else:
            sampling = individual_sampling(run, targets.families, weighted)
        infinite_variance = ~(targets.expand(sampling.finite_variance, False) | targets.unstable)

        for averages in _simulate_and_weight(run, sampling, per_round):
            estimates, overload = targets.complete(averages.estimates(normalise))
            diagnosis = Diagnosis(
                estimates, infinite_variance, overload, weights, run.question.confidence_level
            )
            if diagnosis.settled:
                break
        # The estimate shares its simulation error with the resamples near it, so that counts as 0.
        bias = bias_warnings(
            estimates.means[1:],
            float(estimates.means[0]),
            0.0,
            len(inputs),
            run.question.measure.label,
        )
        found = diagnosis.warnings(run.budget.spent, run.question.measure.label)
        run.warning_log.warn(*(found or bias))
    return _result(run, estimates, overload, infinite_variance, diagnosis)


def _paths_per_round(n_targets: int) -> int:
    """Choose a whole number of paths for each sampler, so that every round has the same mixture."""
    fewest, most = _ROUND
    return min(n_targets * math.ceil(fewest / n_targets), most)


def _simulate_and_weight(
    run: Run, sampling: Sampling, per_round: int
) -> Iterator[WeightedAverages]:
    """Simulate paths and add them to every target's average, yielding after each round.

    These are lines 4 to 8 of the algorithm. Only one batch of paths is held at a time.
    """
    likelihood = sampling.likelihood
    averages = WeightedAverages(likelihood.members)
    batch_size = _FIRST_BATCH  # small, until a batch has shown how long the paths are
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
            outputs = run.question.terms(batch)
            for block in likelihood.log_ratios(batch.paths, sampling.samplers, sampling.shares):
                averages.add(block, outputs[: block.shape[1]])
                outputs = outputs[block.shape[1] :]
            if not averages.defined:
                raise InputError(
                    "A likelihood ratio is undefined: log_density is NaN or +∞ at a drawn value, "
                    "or −∞ under the distribution that drew it. Check the families of "
                    f"{', '.join(map(repr, likelihood.parts))}."
                )
            batch_size = max(1, _VALUES_PER_BATCH // max(batch.values_per_row, 64))
        yield averages


def _all_unstable(run: Run, targets: Targets, weights: str) -> LikelihoodRatioResult:
    """The result when every target is overloaded, so that there is nothing to simulate."""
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
    infinite_variance: Tensor,
    diagnosis: Diagnosis,
) -> LikelihoodRatioResult:
    means, variances, sizes = (values[1:] for values in estimates[:3])
    split = None
    if means.isfinite().all() and not diagnosis.degenerate:
        split = split_of(means, variances, estimates.magnitude)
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
