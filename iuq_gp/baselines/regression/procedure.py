"""The diagnostic experiment of Song and Nelson (2013), from its arguments to its result."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from ...errors import InadequateBudgetWarning, InputError, PoorFitWarning
from ...inputs.fitted import describe_inputs
from ...inputs.model import InputModel
from ...intervals import INTERVAL, Interval, clipped
from ...limits import whole_number
from ...measures.groups import Groups
from ...measures.measure import Mean
from ...report.text import bounds, number, percent
from ...results.checks import no_variation
from ...results.result import RESULT_KEYS, Result
from ...running.run import Run
from ...running.runner import Runner
from ...running.stability import Stability, result_fields
from ...seeds import Rng
from ...simulators import Simulator, declarations
from ...stored import DOCUMENTS
from ...stored.layouts import NUMBER, WHOLE
from ...threads import one_thread
from ...variance import VarianceSplit, contributions_from
from .analysis import (
    Plane,
    fit_plane,
    gamma_by_anova,
    interval_for_mean,
    regressors,
    variance_ratio,
    with_overload,
)

_DEFAULT_CAP = 100_000
_PAPER_RESAMPLES = 50
_FIRST_REPLICATIONS = 20
_STABILITY_RESAMPLES = 2000
_WANTED_ERROR, _TOLERATED_ERROR = 0.15, 1 / 3  # of the contributions, relative to their total
_TOLERATED_CURVATURE, _CURVATURE_LEVEL = 0.1, 0.01  # a share of the variance, and its test's α


@DOCUMENTS.register(
    "regression",
    **RESULT_KEYS,
    gamma=NUMBER,
    gamma_regression=NUMBER,
    gamma_interval=INTERVAL,
    n_nominal=WHOLE,
)
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RegressionResult(Result):
    """The result of `regression_contributions`.

    `estimate` is the regression's value at the fitted inputs, `confidence_interval` is a normal
    approximation about it, and `bootstrap_distribution` holds the resamples' noisy means.

    Attributes
    ----------
    gamma : float
        The standard deviation that limited data cause, over the standard error of a mean of
        `n_nominal` replications: γ = √n σ_I / σ, by the analysis of variance. With one
        replication at each resample it is `gamma_regression`.
    gamma_interval : Interval or None
        At the confidence level; None with one replication at each resample.
    gamma_regression : float
        The same ratio from the contributions and the regression's residuals (the paper's γ̃).
    """

    gamma: float
    gamma_interval: Interval | None
    gamma_regression: float
    n_nominal: int

    def to_frame(self) -> pd.DataFrame:
        low, high = self.gamma_interval or (float("nan"), float("nan"))
        return super().to_frame().assign(gamma=self.gamma, gamma_low=low, gamma_high=high)

    def _sources(self) -> list[str]:
        if self.gamma == float("inf"):
            return [*super()._sources(), "The simulation has no noise, so γ is infinite."]
        interval = self.gamma_interval
        detail = "" if interval is None else f" ({self._level} interval {bounds(interval)})"
        return [
            *super()._sources(),
            f"For a mean of {self.n_nominal:,} replications, the error from the data is "
            f"γ = {number(self.gamma, self.gamma)} times that from simulation{detail}.",
        ]

    def _method(self) -> list[str]:
        return [
            *super()._method(),
            "The interval is a normal approximation, which suits a nearly linear response.",
        ]


@one_thread
def regression_contributions(
    simulator: Simulator,
    inputs: Mapping[str, InputModel],
    *,
    output: str | None = None,
    budget: int | None = None,
    confidence_level: float = 0.95,
    n_resamples: int | None = None,
    n_nominal: int | None = None,
    common_random_numbers: bool = False,
    rng: Rng = None,
    runner: Runner | None = None,
) -> RegressionResult:
    """How much each input's limited data add to the variance of the mean output.

    This is the method of Song and Nelson (2013): simulate a few bootstrap resamples, and regress
    the output on each input's mean and variance.

    Parameters
    ----------
    simulator, inputs, output, rng, runner
        As for `metamodel_bootstrap`.
    budget : int, optional
        All replications, shared equally by the resamples. Without one, they double until the
        error of the contributions is under 15% of their total, up to 100,000 in all.
    confidence_level : float
        Of both `confidence_interval` and `gamma_interval`.
    n_resamples : int, optional
        More than the number of moments plus 2. The default is 50, or 4 times that bound if
        greater, as far as the budget allows.
    n_nominal : int, optional
        The replications n of the study that γ = √n σ_I / σ describes. The default is the number
        used here.
    common_random_numbers : bool
        Give half of the replications common random numbers and take the slopes from those, which
        usually makes the contributions far more precise. γ needs the independent half.

    Returns
    -------
    RegressionResult
        A `Result` with `contributions`, `gamma` and `gamma_interval`.

    Warns
    -----
    InadequateBudgetWarning
        If the error of the contributions is over a third of their total.
    PoorFitWarning
        If the response is clearly not linear, or the system is unstable at some resamples.

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
    >>> def mean(draw):
    ...     return draw["x"](200).mean(1)
    >>> result = iuq.regression_contributions(mean, inputs, rng=1)
    >>> result.contributions["x"].share
    1.0
    """
    n_nominal = None if n_nominal is None else whole_number("n_nominal", n_nominal, 1)
    if common_random_numbers not in (True, False):
        raise InputError(
            f"common_random_numbers must be True or False; got {common_random_numbers!r}."
        )
    paired = bool(common_random_numbers)
    settings = {"method": "regression", "n_resamples": n_resamples, "paired": paired}
    with Run(
        simulator, inputs, output, budget, confidence_level, rng, runner, settings, _DEFAULT_CAP
    ) as run:
        can_overload = declarations(simulator).unstable is not None
        resamples, stability = _design(run, n_resamples, paired, can_overload)
        stable = stability.stable[: len(resamples)]
        outputs, plane = _simulate_and_regress(run, resamples[stable], paired)
        run.warning_log.warn(_precision_warning(run, outputs, plane, paired))
        return _result(run, resamples, stability, outputs, plane, n_nominal or run.budget.spent)


def _result(
    run: Run, resamples: Tensor, stability: Stability, outputs: Tensor, plane: Plane, n_nominal: int
) -> RegressionResult:
    """Form the contributions, γ and the interval from the stable resamples' `B × R` outputs."""
    level = run.question.confidence_level
    stable = stability.stable[: len(resamples)]
    means = outputs.mean(1)
    overload = stability.overload(means, at=resamples[stable])
    estimate, interval, quadratic_share = interval_for_mean(plane, outputs / plane.magnitude, level)
    # A normal interval can cross a bound of the output, such as a wait of 0.
    rows = torch.arange(len(outputs), device=outputs.device).repeat_interleave(outputs.shape[1])
    least, most = Mean("terms").limits({"terms": outputs.flatten()}, Groups(rows, len(outputs)))
    if run.systems_compared is not None:
        least, most = -math.inf, math.inf
    estimate = min(max(estimate * plane.magnitude, least), most)
    interval = clipped(Interval(*(end * plane.magnitude for end in interval)), least, most)
    interval = with_overload(interval, means, overload, level)
    run.warning_log.warn(_linearity_warning(run, plane, quadratic_share, overload.chance))

    gamma_regression = math.sqrt(n_nominal * variance_ratio(plane.total, plane.residual_variance))
    gamma, gamma_interval = gamma_regression, None
    if outputs.shape[1] > 1:
        gamma, gamma_interval = gamma_by_anova(outputs / plane.magnitude, n_nominal, level)
    values = means.new_zeros(len(resamples)).masked_scatter(stable, means)
    return RegressionResult(
        method="regression on the input moments",
        estimate=estimate,
        bootstrap_distribution=overload[: len(resamples)].filled(values),
        variance_split=VarianceSplit._of(plane.total, plane.centre_variance, plane.magnitude),
        contributions=contributions_from(
            describe_inputs(run.question.inputs),
            plane.variances,
            plane.standard_errors,
            plane.magnitude,
        ),
        gamma=gamma,
        gamma_interval=gamma_interval,
        gamma_regression=gamma_regression,
        n_nominal=n_nominal,
        **result_fields(run, overload, interval),
    )


def _design(
    run: Run, n_resamples: int | None, paired: bool, can_overload: bool
) -> tuple[Tensor, Stability]:
    """Draw the `B × D` resamples, and find which of them are stable.

    The `Stability` also covers many more resamples, after the first B. Those are never simulated,
    and only sharpen the estimated chance of overload.
    """
    bound = len(run.question.inputs.moment_names) + 2  # the regression needs more resamples
    each = 2 if n_resamples is None else 1  # the fewest replications at a resample
    if paired:
        each = 4
    if n_resamples is None:
        affordable = run.budget.total // each
        n_resamples = max(bound + 1, min(max(_PAPER_RESAMPLES, 4 * bound), affordable))
    resamples = run.question.resample(n_resamples)
    size = len(resamples)
    if size <= bound:
        raise InputError(
            f"A regression on {bound - 2} moments needs more than {bound} resamples; got {size}."
        )
    reason = f"for {each} at each of {size:,} resamples"
    run.budget.require(each * size, reason, "Raise the budget.")
    others = [run.question.resample(_STABILITY_RESAMPLES, "stability")] if can_overload else []
    stability = Stability(run, torch.cat([resamples, *others]))
    stable = stability.stable[:size]
    if run.execution.unstable(run.question.fitted).item() or stable.sum() <= bound:
        raise InputError(
            "The system is unstable at the fitted inputs or at too many resamples "
            f"({int((~stable).sum()):,} of {size:,}), so there is no finite mean to regress. "
            "Study a finite run, or use direct_bootstrap."
        )
    return resamples, stability


def _simulate_and_regress(run: Run, resamples: Tensor, paired: bool) -> tuple[Tensor, Plane]:
    """Simulate the resamples and regress; without a budget, double the replications until precise.

    Returns the `B × R` outputs that had independent random numbers, and the regression.
    """
    blocks = regressors(run, resamples)
    most = run.budget.total // len(resamples)
    independent = common = resamples[:, :0]
    each = most if run.budget.limit is not None else min(_FIRST_REPLICATIONS, most)
    while True:
        n_common = each // 2 if paired else 0
        more = run.execution.terms(resamples, each - n_common - independent.shape[1])
        independent = torch.cat([independent, more], dim=1)
        done = common.shape[1]
        more = run.execution.terms(resamples, n_common - done, first_stream=done)
        common = torch.cat([common, more], dim=1)
        plane = fit_plane(blocks, independent, common if paired else None)
        # Replications only reduce the noise, so they cannot help once curvature dwarfs it.
        noise = (plane.residual_variance - plane.curvature) / independent.shape[1]
        precise = plane.total > 0 and plane.relative_error <= _WANTED_ERROR
        if each == most or precise or 10 * noise < plane.curvature:
            return independent, plane
        each = min(2 * each, most)


def _precision_warning(
    run: Run, outputs: Tensor, plane: Plane, paired: bool
) -> InadequateBudgetWarning | None:
    """A warning if the outputs never vary, or the contributions are too noisy to rank."""
    label = run.question.measure.label
    if outputs.min() == outputs.max():
        return no_variation(label, float(outputs[0, 0]))
    if plane.relative_error > _TOLERATED_ERROR:
        option = "raise n_resamples" if paired else "set common_random_numbers=True"
        return InadequateBudgetWarning(
            f"The error of the contributions to {label!r} is {plane.relative_error:.0%} of their "
            "total. It inflates them, and may have changed their order.",
            code="too-few-replications",
            subject=label,
            remedy=f"Raise the budget, or {option}.",
        )
    return None


def _linearity_warning(
    run: Run, plane: Plane, quadratic_share: float, unstable_share: float
) -> PoorFitWarning | None:
    """A warning if some resamples are overloaded, or the plane misses much of the variance."""
    label = run.question.measure.label
    missed = quadratic_share
    if plane.curvature_p_value < _CURVATURE_LEVEL:
        missed = max(missed, variance_ratio(plane.curvature, plane.total + plane.curvature))
    if unstable_share:
        code = "regression-omits-overload"
        problem = (
            f"The system is unstable at {percent(unstable_share)} of the resamples, and only "
            "stable ones enter the regression"
        )
    elif missed > _TOLERATED_CURVATURE:
        code = "nonlinear-response"
        problem = (
            f"A plane in the inputs' moments misses {percent(missed)} of the variance that the "
            f"data cause in {label!r}"
        )
    else:
        return None
    return PoorFitWarning(
        f"{problem}, so the contributions and both intervals are rough.",
        code=code,
        subject=label,
        remedy="Use metamodel_bootstrap.",
    )
