"""The screening bootstrap, from its settings to its result."""

import math
from collections.abc import Mapping

from scipy import stats
from torch import Tensor

from ...errors import InadequateBudgetWarning
from ...inputs.collection import InputSet
from ...inputs.model import InputModel
from ...intervals import Interval, least_resamples, percentile_ranks
from ...limits import fraction
from ...report.text import bounds
from ...results.checks import bias_warnings, mean_and_error, no_variation
from ...results.overload import Overload
from ...running.run import Run
from ...running.runner import Runner
from ...running.stability import Stability, result_fields
from ...seeds import Rng
from ...simulators import Simulator
from ...threads import one_thread
from .result import ScreenedEndpoint, ScreeningResult
from .search import RESTART_STREAM, Search

_CAP = 500_000
_DEFAULT_RESAMPLES = 1000
_LEAST_INITIAL, _MOST_INITIAL = 4, 30  # n₀
_SHARE_AT_FIT = 0.05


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
        simulator, inputs, output, budget, confidence_level, rng, runner, settings, _CAP
    ) as run:
        size = _default_size(run) if n_resamples is None else n_resamples
        resamples = run.question.resample_for_interval(size)
        n_initial, total = _first_round(run, len(resamples)), run.budget.total
        stability, tail = Stability(run, resamples), (1 - run.question.confidence_level) / 2
        limit = total - max(2, int(_SHARE_AT_FIT * total))
        search = Search(run, resamples[stability.stable], n_initial, limit, tolerance)
        overload = stability.overload(search.first_means)
        search.aim_at(_ranks(search.first_means, stability, overload, tail))
        search.phase_one()
        search.restart()
        search.phase_two()
        precise = _check_precision(run, search)

        sketch = stability.spread(_sketch(search))
        ends = list(overload.interval(sketch, run.question.confidence_level))
        endpoints = [ScreenedEndpoint(end, Interval(end, end), (), None) for end in ends]
        for k, (side, end) in enumerate(zip(search.sides, search.ends, strict=True)):
            interval, history = search.interval(k), tuple(end.history)
            endpoints[side] = ScreenedEndpoint(end.estimate, interval, history, end.restart)
            # Finite overloaded means may rank otherwise among the final means than the first.
            moved = ends[side] - end.estimate if overload.lies_within(search.seen) else 0.0
            ends[side] = _widened(search, k, tail) + moved

        n_at_fit = min(max(n_initial, int(_SHARE_AT_FIT * run.budget.spent)), run.budget.left)
        estimate, error = mean_and_error(
            run.execution.terms_at_fit(n_at_fit, first_stream=RESTART_STREAM)
        )
        distribution = overload.filled(sketch)
        if precise and search.ends:
            errors = [error, *(end.std_at_rank() / math.sqrt(end.n) for end in search.ends)]
            run.warning_log.warn(*bias_warnings(distribution, estimate, max(errors), len(inputs)))
        return ScreeningResult(
            method="screening bootstrap",
            estimate=overload.estimate(estimate),
            bootstrap_distribution=distribution,
            endpoints=(endpoints[0], endpoints[1]),
            **result_fields(run, overload, Interval(*sorted(ends)), sketch),
        )


def _default_size(run: Run) -> int:
    """A multiple of 2/α where the budget is tight, since rounding a rank costs coverage."""
    least = least_resamples(run.question.confidence_level)
    wanted = least * math.ceil(0.7 * run.budget.total ** (2 / 3) / least)
    affordable = least * (run.budget.total // (2 * _LEAST_INITIAL * least))
    return max(least, min(wanted, affordable, _DEFAULT_RESAMPLES))


def _first_round(run: Run, n_resamples: int) -> int:
    """The first round's replications at each resample."""
    needed, total = 2 * _LEAST_INITIAL * n_resamples, run.budget.total
    reason = (
        f"for {_LEAST_INITIAL} at each of {n_resamples:,} resamples and as many again for the "
        "later rounds"
    )
    run.budget.require(needed, reason, "Raise the budget, or lower n_resamples.")
    return min(total // (2 * n_resamples), _MOST_INITIAL)


def _ranks(means: Tensor, stability: Stability, overload: Overload, tail: float) -> dict[int, int]:
    """For each end that is a stable resample's, 0 being the lower, its rank among their `means`."""
    ranks, stable, values = {}, stability.stable, stability.spread(means)
    for side, rank in enumerate(percentile_ranks(len(stable), tail, tail)):
        in_order = stable[overload.towards(side, values).argsort(stable=True)]
        if in_order[rank - 1]:
            ranks[side] = int(in_order[:rank].sum())
    return ranks


def _widened(search: Search, k: int, tail: float) -> float:
    """End `k`, with its simulation error added in quadrature unless that is negligible."""
    end, reach = search.ends[k], search.reach(k)
    if search.interval(k).width <= search.negligible(k):
        return end.estimate
    error = float(stats.t.isf(tail, end.n - 1)) * end.std_at_rank() / math.sqrt(end.n)
    moved = end.estimate + (math.hypot(reach, error) - reach) * (1 if search.sides[k] else -1)
    # This keeps a probability inside [0, 1], and a time above 0.
    return min(max(moved, search.seen.low), search.seen.high)


def _sketch(search: Search) -> Tensor:
    """The first round's means, without the error that common random numbers give them all."""
    if not search.ends:
        return search.first_means
    first, last = search.first_estimates, sorted(end.estimate for end in search.ends)
    scale = (last[-1] - last[0]) / (first[-1] - first[0]) if first[-1] > first[0] else 1.0
    return (last[0] + scale * (search.first_means - first[0])).clamp(*search.seen)


def _check_precision(run: Run, search: Search) -> bool:
    """Whether the ends are precise; if not, with a warning."""
    if not search.seen.width:
        run.warning_log.warn(no_variation(run.question.measure.label, search.seen.low))
        return False
    loose, widened, as_requested = [], False, True
    for k, side in enumerate(("lower", "upper")[side] for side in search.sides):
        interval = search.interval(k)
        widened |= interval.width > search.negligible(k)
        as_requested &= interval.width <= search.requested(k) < math.inf
        if interval.width > min(search.negligible(k), search.requested(k)):
            loose.append(f"the {side} end in {bounds(interval)}")
    if loose:
        effect = "The interval was widened for that" if widened else "That misses the tolerance"
        remedy = "Lower the tolerance" if as_requested else "Raise the budget"
        run.warning_log.warn(
            InadequateBudgetWarning(
                f"After {run.budget.spent:,} replications of {run.question.measure.label!r}, "
                f"screening can only place {' and '.join(loose)}. {effect}. {remedy}, or use "
                "metamodel_bootstrap."
            )
        )
    return not loose
