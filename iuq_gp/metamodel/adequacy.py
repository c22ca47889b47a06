"""Whether an analysis had enough replications, and whether its surface fits them.

`coverage_with_more` is the check of Barton, Nelson and Xie (2013), §4.3, steps 6 and 7, which
`Classic` uses. `Adaptive` asks instead that the endpoints' standard errors be small.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..errors import InadequateBudgetWarning, IUQWarning, Note, PoorFitWarning, SmallSampleWarning
from ..kriging.equations import Kriging
from ..report.text import roughly
from ..results.checks import no_variation
from ..running.budget import Budget
from .design import AT_FIT
from .interval import IntervalEstimate, standardised_residuals
from .surfaces import Metamodel

LARGE_ERROR = 0.1
"""An endpoint's standard error, over the width, past which simulation error matters."""
TOO_FEW = "too-few-replications"
"""The code of the warning that simulation error is large next to an interval's width."""

_LARGE_RESIDUALS = 2.0
_MUCH_UNEXPLAINED = 0.25
_MARGIN = 1.2
_FEW_REPLICATIONS, _NOTICEABLE_ERROR = 6, 0.05  # the second is a standard error over the width
_MOSTLY_NOISE = 0.55  # past this error, the width that it is measured against is mostly noise
_LARGE_TAIL_SHIFT = 0.1  # standard deviations of the output over the resamples
_MORE_THAN_A_MEAN = 1.4


@dataclass(frozen=True)
class Adequacy:
    """The outcome of a recipe's check that there were enough replications.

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


def coverage_with_more(metamodel: Metamodel, n_more: int) -> float:
    """The share of resamples inside the interval after `n_more` (Δn) more replications a point.

    This is the paper's equation (13), corrected for ties and unstable resamples. The adjusted
    metamodel keeps the means and the hyperparameters, and only has smaller noise variances.
    """
    main, surface = metamodel.experiment.main, metamodel.over_moments.model
    resamples, level = main.resamples.first_scheme(), metamodel.experiment.confidence_level
    n_now = int((main.design.stage[main.point] != AT_FIT).sum()) / len(surface.noise)
    noise = surface.noise * n_now / (n_now + n_more) + surface.nugget
    adjusted = Kriging(surface.covar_module, surface.kriging.points, surface.train_targets, noise)
    points = surface.features(resamples.moments)
    before, after = (
        resamples.overload.filled(surface.output(kriging.means(points)))
        for kriging in (surface.kriging, adjusted)
    )
    low, high = resamples.overload.interval(before, level)
    # Ties and unstable resamples put more than the level inside any interval, so the figure is the
    # level plus the change.
    inside = [float(((low <= v) & (v <= high)).double().mean()) for v in (before, after)]
    return level + inside[1] - inside[0]


def check_adequacy(
    metamodel: Metamodel, found: IntervalEstimate, adequacy: Adequacy
) -> tuple[Adequacy, list[IUQWarning]]:
    """Return `adequacy` and warnings. It fails if outputs never vary or are too few to measure."""
    experiment, measure, predictors = metamodel.experiment, metamodel.measure, metamodel.predictors
    if shortfall := measure.shortfall(experiment.main.columns, 1):
        return replace(adequacy, passed=False), [shortfall]
    if math.isinf(found.relative_error):
        only_value = float(predictors[0].terms[0])
        return replace(adequacy, passed=False), [no_variation(measure.label, only_value)]

    warnings = [*_simulation_error_warnings(metamodel, adequacy), *_rare_events(metamodel, found)]
    residuals = torch.cat([standardised_residuals(predictors[i].surface) for i in {*found.setters}])
    typical = float(residuals.square().mean().sqrt())
    if typical > _LARGE_RESIDUALS and adequacy.endpoint_error > 0.005:
        warnings.append(
            PoorFitWarning(
                f"The metamodel misses left-out design points by {typical:.1f} standard errors, "
                "where 1 is expected. The response may jump or have rare extreme values.",
                code="metamodel-misfit",
                subject=measure.label,
                remedy="Look at plot_diagnostics(), and check the interval with direct_bootstrap.",
            )
        )
    low = float(found.errors[0].ends[0])  # before it was kept within the measure's range
    if adequacy.coverage is not None and low < 0 <= metamodel.range.floor:
        warnings.append(negative_endpoint(measure.label, low))
    return adequacy, warnings


def _simulation_error_warnings(metamodel: Metamodel, adequacy: Adequacy) -> Iterator[IUQWarning]:
    n, error = metamodel.experiment.n_replications, adequacy.endpoint_error
    size = f"{error:.1%} of" if error < 1 else "more than"
    noisy = f"an endpoint's standard error is {size} the width that the data alone give"
    if not adequacy.passed:
        if adequacy.coverage is None:
            seen = f"{noisy}, above the limit of {adequacy.tolerance:.1%}"
            # The larger an error is, the less well it is known, so the forecast allows for more.
            known = min(error, _MOSTLY_NOISE)
            share = further_share((known + min(6 * known**2, 0.06)) / adequacy.tolerance)
        else:
            moved = f"{adequacy.coverage:.1%}"
            seen, share = f"more would move the interval's share of the resamples to {moved}", 1
        about, more = "At least" if error > _MOSTLY_NOISE else "About", roughly(n * share)
        yield InadequateBudgetWarning(
            f"{n:,} replications were not enough: {seen}. {_effect(metamodel)} "
            f"{about} {more:,} more are needed.",
            code=TOO_FEW,
            subject=metamodel.measure.label,
            remedy=how_to_resume(n + more, "result"),
        )
    elif error > LARGE_ERROR and adequacy.coverage is not None:
        yield PoorFitWarning(
            f"The adequacy check passed, but {noisy}. {_effect(metamodel)}",
            code="large-endpoint-error",
            subject=metamodel.measure.label,
            remedy="Use more design points and replications, or the Adaptive recipe.",
        )


def _rare_events(metamodel: Metamodel, found: IntervalEstimate) -> Iterator[IUQWarning]:
    """A warning if a few extreme replications make up most of the noise, and that noise matters.

    Their number is then too small to say how often they occur, and so to give a standard error.
    """
    main, fit = metamodel.experiment.main, metamodel.over_moments
    if fit.noise is None or fit.remaining_noise is None:
        return
    points, n = main.design.points, len(main.point)
    residuals = metamodel.predictors[0].terms - fit.model.mean_at(points)[main.point]
    squares = (residuals / fit.magnitude) ** 2
    variances, remaining = (x.mean_at(points)[main.point] for x in (fit.noise, fit.remaining_noise))
    # Where the noise is high all around a point, a large residual is no rare event. The point's own
    # replications must not count towards that, or an event would explain itself away.
    replicated = main.point.bincount(minlength=len(points)) > 1
    around = fit.noise.mean_at(points).masked_scatter(replicated, fit.noise.left_out())
    standard = squares / around[main.point]
    n_effective = float(standard.sum() ** 2 / standard.square().sum())
    left_by_controls = min(float(remaining.sum() / variances.sum()), 1)
    error = math.sqrt(float(squares.sum()) * left_by_controls) / n * fit.magnitude
    matters = error > _NOTICEABLE_ERROR * found.interval.width
    if matters and n_effective < _FEW_REPLICATIONS < n / 10:
        needed = roughly(n * 5 * _FEW_REPLICATIONS / n_effective)
        yield InadequateBudgetWarning(
            f"About {max(round(n_effective), 1)} of the {n:,} replications gave outputs so extreme "
            "that they carry much of the answer. That is too few to tell how often such an event "
            "occurs, so the interval may be wrong.",
            code="rare-event",
            subject=metamodel.measure.label,
            remedy=f"{how_to_resume(needed, 'result')} Longer runs would also help.",
        )


def negative_endpoint(output: str, low: float) -> IUQWarning:
    """The warning for a `Classic` surface that falls below 0 although the output never does."""
    return PoorFitWarning(
        f"The metamodel puts the lower endpoint at {low:.3g}, although no replication was "
        "negative, so it is inaccurate there. The interval was cut off at the output's limit.",
        code="negative-endpoint",
        subject=output,
        remedy="Use the Adaptive recipe.",
    )


def _effect(metamodel: Metamodel) -> str:
    if metamodel.experiment.interval == "percentile":
        return "A percentile interval does not cover this, so it may miss the true value."
    return "The interval was widened to cover this."


def unexplained_warnings(
    metamodel: Metamodel, found: IntervalEstimate, from_data: float
) -> Iterator[IUQWarning]:
    """A warning if the moments explain too little of the input variance, which is `from_data`."""
    error = found.errors[0]
    if error.unexplained > max(_MUCH_UNEXPLAINED * from_data, 2 * error.variance):
        yield PoorFitWarning(
            f"The moments of the empirical inputs leave {error.unexplained / from_data:.0%} of the "
            "variance between resamples unexplained, and the shares leave it out. "
            f"{_effect(metamodel)}",
            code="unexplained-variance",
            subject=metamodel.measure.label,
            remedy="Check it with direct_bootstrap.",
        )


def tail_warnings(metamodel: Metamodel, found: IntervalEstimate) -> Iterator[IUQWarning]:
    """A warning for each input whose few largest observations strongly affect the output.

    It is only a note if the input's family is uncertain, since the interval then allows for a tail
    beyond the data.
    """
    experiment = metamodel.experiment
    for name, shift in _tail_shifts(metamodel, found.means[-1]).items():
        if shift <= _LARGE_TAIL_SHIFT:
            continue
        seen = (
            f"The output rests on the upper tail of {name!r}, which its "
            f"{experiment.inputs[name].size:,} observations barely show."
        )
        if name in experiment.uncertain_families:
            finding = f"{seen} The interval allows for a heavier tail than they suggest."
            yield Note(finding, code="unseen-tail", subject=name)
        else:
            yield SmallSampleWarning(
                f"{seen} An empirical input draws nothing beyond them, so the true value may lie "
                "outside the interval.",
                code="unseen-tail",
                subject=name,
                remedy="Leave the family out, so that the interval allows for a heavier tail.",
            )


def _tail_shifts(metamodel: Metamodel, values: Tensor) -> dict[str, float]:
    """By input, how far the output would move if one observation lay further out in the tail.

    The unit is the standard deviation of the `values` at the last stratum's resamples, and one
    standard error is taken off. A shift that is not clearly more than that of the input's own mean
    counts as 0, since the interval covers those.
    """
    stratum, influence = metamodel.experiment.strata[-1], metamodel.influence
    if influence is None or stratum.fixed_by_moments:
        return {}
    resamples, rises = stratum.resamples, influence.rises
    rows = (~resamples.unstable).nonzero()[: min(4000, resamples.n_first), 0]
    survival, standard = resamples.survival[rows].to(rises), values[rows] - values[rows].mean()
    standard = standard / metamodel.over_moments.magnitude
    standard = standard / standard.std().clamp_min(1e-300)
    shifts, start = {}, 0
    for name, steps in metamodel.experiment.steps.items():
        own, probe = slice(start, start + steps.knots.numel()), steps.probe.flatten()
        start = own.stop
        learned = survival[:, own] @ rises[own]
        slope = (learned * standard).mean() / learned.var().clamp_min(1e-300)
        error = (probe @ influence.covariance[own, own] @ probe).abs().sqrt()
        shift = slope.abs() * ((probe @ rises[own]).abs() - error)
        of_mean = probe @ steps.rises.flatten() / (survival[:, own] @ steps.rises.flatten()).std()
        shifts[name] = float(shift) if shift > _MORE_THAN_A_MEAN * of_mean else 0.0
    return shifts


def further_share(excess: float) -> float:
    """The replications to add, as a multiple of those so far, to divide an error by `excess`."""
    return max(_MARGIN * excess**2 - 1, 0.5)


def next_round_size(budget: Budget, excess: float) -> int:
    """The next round's replications, to divide an error by `excess`. The total at most triples."""
    growth = min(further_share(min(excess, 9)), 2)
    return min(budget.left, max(round(growth * budget.spent), 2))


def how_to_resume(budget: int, noun: str) -> str:
    """The remedy for too few replications. `noun` is what the call returned, such as "result"."""
    return (
        f"Raise the budget to {budget:,}, and keep these replications by passing this {noun} as "
        "resume (--resume for a saved one), or through a checkpoint."
    )
