"""The screening bootstrap of Yi, Xie and Zhou (2015), from its arguments to its result."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from scipy import stats
from torch import Tensor

from ...errors import InadequateBudgetWarning
from ...inputs.collection import InputSet
from ...inputs.model import InputModel
from ...intervals import INTERVAL, Interval, least_resamples, percentile_ranks
from ...limits import fraction
from ...report.text import bounds
from ...results.checks import bias_warnings, mean_and_error, no_variation
from ...results.overload import Overload
from ...results.result import RESULT_KEYS, Result
from ...running.run import Run
from ...running.runner import Runner
from ...running.stability import Stability, result_fields
from ...seeds import Rng
from ...simulators import Simulator
from ...stored import DOCUMENTS
from ...stored.layouts import NUMBER, WHOLE, record, sequence
from ...threads import one_thread
from .search import RESTART_STREAM, Search

_DEFAULT_CAP = 500_000
_DEFAULT_RESAMPLES = 1000
_LEAST_INITIAL, _MOST_INITIAL = 4, 30  # the limits of n₀, the first round's replications
_SHARE_AT_FIT = 0.05  # of the budget, spent at the fitted inputs for the point estimate
_SIDES = ("lower", "upper")


@dataclass(frozen=True)
class ScreenedEndpoint:
    """The search for one percentile of the bootstrap distribution.

    Attributes
    ----------
    estimate : float
        The paper's point estimate. The result's interval ends there, unless it had to be widened.
    interval : Interval
        A 95% interval for the percentile that unlimited simulation would give (CI_k).
    survivors : tuple of int
        How many resamples were left after each round of screening.
    restart : int or None
        The rounds before the restart (J_k); None if the budget could not pay for one.
    """

    estimate: float
    interval: Interval
    survivors: tuple[int, ...]
    restart: int | None


@DOCUMENTS.register(
    "screening",
    **RESULT_KEYS,
    endpoints=sequence(
        record(
            ScreenedEndpoint,
            estimate=NUMBER,
            interval=INTERVAL,
            survivors=sequence(WHOLE),
            restart=WHOLE,
        )
    ),
)
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ScreeningResult(Result):
    """The result of `screening_bootstrap`.

    Only the two percentiles are estimated precisely. `bootstrap_distribution` is rough: the
    first round's means, shifted and scaled so that its percentiles are the final estimates.

    Attributes
    ----------
    endpoints : tuple of ScreenedEndpoint
        The searches for the lower and for the upper end.
    """

    endpoints: tuple[ScreenedEndpoint, ScreenedEndpoint]

    def _method(self) -> list[str]:
        details = [
            f"Screening left {end.survivors[-1]:,} of them for the {side} end, which unlimited "
            f"simulation would put in {bounds(end.interval)}."
            for side, end in zip(_SIDES, self.endpoints, strict=True)
            if end.survivors
        ]
        return [*super()._method(), *details]


@one_thread
def screening_bootstrap(
    simulator: Simulator,
    inputs: Mapping[str, InputModel],
    *,
    output: str | None = None,
    budget: int | None = None,
    confidence_level: float = 0.95,
    n_resamples: int | None = None,
    tolerance: float | None = None,
    rng: Rng = None,
    runner: Runner | None = None,
) -> ScreeningResult:
    """The bootstrap percentile interval, simulating mostly the resamples near its two ends.

    This is the procedure of Yi, Xie and Zhou (2015). Paired comparisons under common random
    numbers discard the resamples that cannot be a percentile, and the rest get more replications.

    Parameters
    ----------
    simulator, inputs, output, rng, runner
        As for `metamodel_bootstrap`.
    budget : int, optional
        All replications; at least 8 for each resample. Without one, the search stops once each end
        is known to within a range of about a fifth of the interval, or at 500,000 replications.
    n_resamples : int, optional
        The default grows with the budget up to 1,000: it is 120 for 2,000 replications. The ends
        have the ranks ⌈B·α/2⌉ and ⌊B·(1 − α/2)⌋.
    tolerance : float, optional
        The paper's stopping rule, β: stop once each end is known to within a range of this
        fraction of its own size, such as 0.05. It does not suit an end near zero.

    Returns
    -------
    ScreeningResult
        A `Result` that also has the `endpoints`, each with an interval of its own.

    Warns
    -----
    InadequateBudgetWarning
        If an end is less precise than either rule asks. Common random numbers shift all resamples
        together, so an end that fails the first rule is moved outwards to allow for that.

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
    >>> def mean(draw):
    ...     return draw["x"](200).mean(1)
    >>> result = iuq.screening_bootstrap(mean, inputs, n_resamples=200, rng=1)
    >>> result.confidence_interval.low < 5 < result.confidence_interval.high
    True
    """
    tolerance = None if tolerance is None else fraction("tolerance", tolerance)
    settings = {"method": "screening", "n_resamples": n_resamples, "tolerance": tolerance}
    inputs = InputSet(inputs).with_family_uncertainty()
    with Run(
        simulator, inputs, output, budget, confidence_level, rng, runner, settings, _DEFAULT_CAP
    ) as run:
        size = _default_n_resamples(run) if n_resamples is None else n_resamples
        resamples = run.question.resample_for_interval(size)
        n_initial = _initial_replications(run, len(resamples))
        stability = Stability(run, resamples)
        kept_for_estimate = max(2, int(_SHARE_AT_FIT * run.budget.total))
        search = Search(
            run, resamples[stability.stable], run.budget.total - kept_for_estimate, tolerance
        )
        search.first_round(n_initial)
        overload = stability.overload(search.first_means)
        search.aim_at(_ranks(run, search.first_means, stability, overload))
        search.phase_one()
        search.restart()
        search.phase_two()
        return _result(run, search, stability, overload, n_initial)


def _result(
    run: Run, search: Search, stability: Stability, overload: Overload, n_initial: int
) -> ScreeningResult:
    """Form the interval from a finished search, and simulate the point estimate."""
    level = run.question.confidence_level
    imprecise = _precision_warning(run, search)
    run.warning_log.warn(imprecise)

    values = stability.spread(_approximate_distribution(search))
    # An end that falls on an overloaded resample was not searched for, and keeps this value.
    ends = list(overload.interval(values, level))
    endpoints = [ScreenedEndpoint(end, Interval(end, end), (), None) for end in ends]
    for k, (side, end) in enumerate(zip(search.sides, search.ends, strict=True)):
        history = tuple(end.history)
        endpoints[side] = ScreenedEndpoint(end.estimate, search.interval(k), history, end.restart)
        # Finite overloaded means may rank differently among the final means than among the first.
        moved = ends[side] - end.estimate if overload.lies_within(search.output_range) else 0.0
        ends[side] = _widened(search, k, (1 - level) / 2) + moved

    n_at_fit = min(max(n_initial, int(_SHARE_AT_FIT * run.budget.spent)), run.budget.left)
    at_fit = run.execution.terms_at_fit(n_at_fit, first_stream=RESTART_STREAM)
    estimate, error = mean_and_error(at_fit)
    distribution = overload.filled(values)
    if imprecise is None and search.ends:
        error = max(error, *(end.std_at_rank() / math.sqrt(end.n) for end in search.ends))
        n_inputs = len(run.question.inputs)
        run.warning_log.warn(
            *bias_warnings(distribution, estimate, error, n_inputs, run.question.measure.label)
        )
    return ScreeningResult(
        method="screening bootstrap",
        estimate=overload.estimate(estimate),
        bootstrap_distribution=distribution,
        endpoints=(endpoints[0], endpoints[1]),
        **result_fields(run, overload, Interval(*sorted(ends)), values),
    )


def _default_n_resamples(run: Run) -> int:
    """Choose B from the budget, as a multiple of 2/α, since rounding a rank costs coverage."""
    least = least_resamples(run.question.confidence_level)
    wanted = least * math.ceil(0.7 * run.budget.total ** (2 / 3) / least)
    affordable = least * (run.budget.total // (2 * _LEAST_INITIAL * least))
    return max(least, min(wanted, affordable, _DEFAULT_RESAMPLES))


def _initial_replications(run: Run, n_resamples: int) -> int:
    """Choose n₀, the first round's replications at each resample, or refuse too small a budget."""
    needed = 2 * _LEAST_INITIAL * n_resamples
    reason = (
        f"for {_LEAST_INITIAL} at each of {n_resamples:,} resamples and as many again for the "
        "later rounds"
    )
    run.budget.require(needed, reason, "Raise the budget, or lower n_resamples.")
    return min(run.budget.total // (2 * n_resamples), _MOST_INITIAL)


def _ranks(run: Run, means: Tensor, stability: Stability, overload: Overload) -> dict[int, int]:
    """Each end's rank among the stable resamples' `means`, by side: 0 for lower and 1 for upper.

    An end that falls on an overloaded resample needs no search, and is left out.
    """
    tail = (1 - run.question.confidence_level) / 2
    stable, values = stability.stable, stability.spread(means)
    ranks = {}
    for side, rank in enumerate(percentile_ranks(len(stable), tail, tail)):
        in_order = stable[overload.towards(side, values).argsort(stable=True)]
        if in_order[rank - 1]:
            ranks[side] = int(in_order[:rank].sum())
    return ranks


def _widened(search: Search, k: int, tail: float) -> float:
    """The estimate of end `k`, moved outwards by adding its simulation error in quadrature."""
    end = search.ends[k]
    if search.interval(k).width <= search.negligible_width(k):
        return end.estimate
    error = float(stats.t.isf(tail, end.n - 1)) * end.std_at_rank() / math.sqrt(end.n)
    distance = search.distance_from_median(k)
    extra = math.hypot(distance, error) - distance
    moved = end.estimate + extra if search.sides[k] else end.estimate - extra
    # This keeps a probability inside [0, 1], and a time above 0.
    return min(max(moved, search.output_range.low), search.output_range.high)


def _approximate_distribution(search: Search) -> Tensor:
    """The first round's means, shifted and scaled to agree with the final percentiles.

    This removes the error that common random numbers give to all of the first round's means.
    """
    if not search.ends:
        return search.first_means
    first, last = search.first_estimates, sorted(end.estimate for end in search.ends)
    scale = (last[-1] - last[0]) / (first[-1] - first[0]) if first[-1] > first[0] else 1.0
    return (last[0] + scale * (search.first_means - first[0])).clamp(*search.output_range)


def _precision_warning(run: Run, search: Search) -> InadequateBudgetWarning | None:
    """A warning if simulation error at an end is not negligible, or misses the tolerance."""
    label = run.question.measure.label
    if not search.output_range.width:
        return no_variation(label, search.output_range.low)
    loose = []
    widened, tolerance_met = False, True
    for k, side in enumerate(search.sides):
        interval = search.interval(k)
        widened |= interval.width > search.negligible_width(k)
        tolerance_met &= interval.width <= search.requested_width(k) < math.inf
        if interval.width > min(search.negligible_width(k), search.requested_width(k)):
            loose.append(f"the {_SIDES[side]} end in {bounds(interval)}")
    if not loose:
        return None
    effect = "The interval was widened for that" if widened else "That misses the tolerance"
    action = "Lower the tolerance" if tolerance_met else "Raise the budget"
    return InadequateBudgetWarning(
        f"After {run.budget.spent:,} replications of {label!r}, screening can only place "
        f"{' and '.join(loose)}. {effect}.",
        code="tolerance-too-loose" if tolerance_met else "too-few-replications",
        subject=label,
        remedy=f"{action}, or use metamodel_bootstrap.",
    )
