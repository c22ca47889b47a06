"""The diagnostic experiment, from its settings to its result."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ...errors import InadequateBudgetWarning, InputError, PoorFitWarning
from ...inputs.fitted import describe_inputs
from ...inputs.model import InputModel
from ...limits import whole_number
from ...report.text import percent
from ...results.checks import no_variation
from ...running.run import Run
from ...running.runner import Runner
from ...running.stability import Stability, result_fields
from ...seeds import Rng
from ...simulators import Simulator
from ...threads import one_thread
from ...variance import VarianceSplit, contributions_from
from .analysis import Plane, fit_plane, gamma_by_anova, ratio
from .interval import answer_from, with_overload
from .regressors import regressors
from .result import RegressionResult

_CAP = 100_000
_PAPER_RESAMPLES = 50
_FIRST_REPLICATIONS = 20
_STABILITY_RESAMPLES = 2000
_WANTED_ERROR, _TOLERATED_ERROR = 0.15, 1 / 3
_TOLERATED_CURVATURE, _CURVATURE_LEVEL = 0.1, 0.01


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
        simulator, inputs, output, budget, confidence_level, rng, runner, settings, _CAP
    ) as run:
        resamples, stability = _design(run, n_resamples, paired, hasattr(simulator, "unstable"))
        stable = stability.stable[: len(resamples)]
        outputs, plane = _experiment(run, resamples[stable], paired)
        means = outputs.mean(1)
        overload = stability.overload(means, at=resamples[stable])
        estimate, interval, bent_share = answer_from(plane, outputs, run.question.confidence_level)
        interval = with_overload(interval, means, overload, run.question.confidence_level)
        _warn_if_imprecise(run, outputs, plane, paired)
        _warn_if_nonlinear(run, plane, bent_share, overload.chance)

        n = n_nominal or run.budget.spent
        gamma_regression = math.sqrt(n * ratio(plane.total, plane.residual_variance))
        gamma, gamma_interval = gamma_regression, None
        if outputs.shape[1] > 1:
            gamma, gamma_interval = gamma_by_anova(outputs, n, run.question.confidence_level)
        values = means.new_zeros(len(resamples)).masked_scatter(stable, means)
        return RegressionResult(
            method="regression on the input moments",
            estimate=estimate,
            bootstrap_distribution=overload[: len(resamples)].filled(values),
            variance_split=VarianceSplit(plane.total, plane.centre_variance),
            contributions=contributions_from(
                describe_inputs(run.question.inputs), plane.variances, plane.standard_errors
            ),
            gamma=gamma,
            gamma_interval=gamma_interval,
            gamma_regression=gamma_regression,
            n_nominal=n,
            **result_fields(run, overload, interval),
        )


def _design(
    run: Run, n_resamples: int | None, paired: bool, can_overload: bool
) -> tuple[Tensor, Stability]:
    """The resamples, `B × D`, and the stability of those and of many more, which cost nothing."""
    bound, total = len(run.question.inputs.moment_names) + 2, run.budget.total
    each = 4 if paired else 2 if n_resamples is None else 1
    if n_resamples is None:
        n_resamples = max(bound + 1, min(max(_PAPER_RESAMPLES, 4 * bound), total // each))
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


def _experiment(run: Run, resamples: Tensor, paired: bool) -> tuple[Tensor, Plane]:
    """The independent outputs, `B × R`, and the fitted plane."""
    blocks, most = regressors(run, resamples), run.budget.total // len(resamples)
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


def _warn_if_imprecise(run: Run, outputs: Tensor, plane: Plane, paired: bool) -> None:
    label = run.question.measure.label
    if outputs.min() == outputs.max():
        run.warning_log.warn(no_variation(label, float(outputs[0, 0])))
    elif plane.relative_error > _TOLERATED_ERROR:
        option = "raise n_resamples" if paired else "set common_random_numbers=True"
        run.warning_log.warn(
            InadequateBudgetWarning(
                f"The error of the contributions to {label!r} is "
                f"{plane.relative_error:.0%} of their total. It inflates them, and may have "
                f"changed their order. Raise the budget, or {option}."
            )
        )


def _warn_if_nonlinear(run: Run, plane: Plane, missed: float, unstable_share: float) -> None:
    """`missed` is the share of the variance in a bend along the plane, which is easiest to see."""
    if plane.curvature_p_value < _CURVATURE_LEVEL:
        missed = max(missed, ratio(plane.curvature, plane.total + plane.curvature))
    if unstable_share:
        problem = (
            f"The system is unstable at {percent(unstable_share)} of the resamples, and only "
            "stable ones enter the regression"
        )
    elif missed > _TOLERATED_CURVATURE:
        problem = (
            f"A plane in the inputs' moments misses {percent(missed)} of the variance that the "
            f"data cause in {run.question.measure.label!r}"
        )
    else:
        return
    run.warning_log.warn(
        PoorFitWarning(
            f"{problem}, so the contributions and both intervals are rough. "
            "Use metamodel_bootstrap."
        )
    )
