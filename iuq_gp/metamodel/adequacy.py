"""Whether an analysis had enough replications, and the other reasons to distrust it."""

from dataclasses import dataclass

from torch import Tensor

from ..errors import InadequateBudgetWarning, IUQWarning, PoorFitWarning
from ..report.text import roughly
from ..running.budget import Budget

LARGE_ERROR = 0.1
"""An endpoint's standard error, over the width, past which simulation error matters."""

_LARGE_RESIDUALS = 2.0
_MARGIN = 1.2
_UNSEEN_WIDTH = 0.55  # past this error, the width that it is measured against is mostly noise


@dataclass(frozen=True)
class Adequacy:
    """A recipe's test that it had enough replications.

    Attributes
    ----------
    passed : bool
    tolerance : float
        `Classic` passes if `coverage` is this close to the confidence level, and `Adaptive` if
        `endpoint_error` is no larger.
    endpoint_error : float
        The larger of the endpoints' standard errors, over the width that the data alone give.
    coverage : float or None
        For `Classic`, the share of resamples that the interval would hold with more replications.
    """

    passed: bool
    tolerance: float
    endpoint_error: float
    coverage: float | None = None


def concerns(
    adequacy: Adequacy, residuals: Tensor, low: float, n_replications: int, widened: bool
) -> list[IUQWarning]:
    """Reasons to distrust a metamodel that was fitted to so many replications.

    `low` is the interval's lower end, if that is the metamodel's own and must not be negative.
    """
    found: list[IUQWarning] = []
    effect = _effect(widened)
    size = f"{adequacy.endpoint_error:.1%} of" if adequacy.endpoint_error < 1 else "more than"
    noisy = f"an endpoint's standard error is {size} the width that the data alone give"
    if not adequacy.passed:
        seen = f"{noisy}, above the limit of {adequacy.tolerance:.1%}"
        if adequacy.coverage is not None:
            seen = (
                f"more would move the interval's share of the resamples to {adequacy.coverage:.1%}"
            )
        remedy = how_to_add(n_replications, _share_lacking(adequacy), "result")
        about = "At least" if adequacy.endpoint_error > _UNSEEN_WIDTH else "About"
        found.append(
            InadequateBudgetWarning(
                f"{n_replications:,} replications were not enough: {seen}. {effect}. "
                f"{about} {remedy}"
            )
        )
    elif adequacy.endpoint_error > LARGE_ERROR and adequacy.coverage is not None:
        found.append(
            PoorFitWarning(
                f"The adequacy check passed, but {noisy}. {effect}. Use more design points and "
                "replications, or the Adaptive recipe."
            )
        )
    typical = float(residuals.square().mean().sqrt())
    if typical > _LARGE_RESIDUALS and adequacy.endpoint_error > 0.005:
        found.append(
            PoorFitWarning(
                f"The metamodel misses left-out design points by {typical:.1f} standard errors, "
                "where 1 is expected. The response may jump or have rare extreme values. Look at "
                "plot_diagnostics(), and check the interval with direct_bootstrap."
            )
        )
    if low < 0:
        remedy = "Take it as 0." if adequacy.coverage is None else "Use the Adaptive recipe."
        found.append(
            PoorFitWarning(
                f"The lower endpoint is {low:.3g}, although no replication was negative, "
                f"so the metamodel is inaccurate there. {remedy}"
            )
        )
    return found


def unexplained_warning(share: float, widened: bool) -> IUQWarning:
    """The warning for empirical inputs whose moments, named and learned, say too little."""
    return PoorFitWarning(
        f"The moments of the empirical inputs leave {share:.0%} of the variance between resamples "
        f"unexplained, and the shares leave it out. {_effect(widened)}. Check it with "
        "direct_bootstrap."
    )


def further_share(excess: float) -> float:
    """The replications to add for each one so far, if an error is `excess` times too large."""
    return max(_MARGIN * excess**2 - 1, 0.5)


def next_round_size(budget: Budget, excess: float) -> int:
    """The replications of a round that goes after such an error. It at most triples them."""
    growth = min(further_share(min(excess, 9)), 2)
    return min(budget.left, max(round(growth * budget.spent), 2))


def how_to_add(n: int, share: float, kept: str) -> str:
    """The end of a warning that `n` replications need this `share` more."""
    more = roughly(n * share)
    return (
        f"{more:,} more are needed. Raise the budget to {n + more:,}, and keep these by passing "
        f"this {kept} as resume (--resume for a saved one), or through a checkpoint."
    )


def _share_lacking(adequacy: Adequacy) -> float:
    """The `further_share` that will probably pass the test."""
    if adequacy.coverage is not None:
        return 1
    error = min(adequacy.endpoint_error, _UNSEEN_WIDTH)
    error += min(6 * error**2, 0.06)  # the larger an error is, the less well it is known
    return further_share(error / adequacy.tolerance)


def _effect(widened: bool) -> str:
    if widened:
        return "The interval was widened to cover this"
    return "A percentile interval does not cover this, so it may miss the true value"
