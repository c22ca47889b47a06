"""The direct bootstrap: the same number of replications at every resample."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from scipy import stats
from torch import Tensor

from ..errors import InadequateBudgetWarning, InputError
from ..inputs.collection import InputSet
from ..inputs.model import InputModel
from ..intervals import Interval, clipped, least_resamples, percentile_interval
from ..limits import MAX_RESAMPLES
from ..magnitude import magnitude_of, root_mean_square
from ..measures.groups import Groups
from ..measures.measure import Columns, Measure, row_variances
from ..report.text import percent, roughly
from ..results.checks import bias_warnings, no_variation
from ..results.result import RESULT_KEYS, Result
from ..running.question import Output
from ..running.replications import Replications
from ..running.run import Run
from ..running.runner import Runner
from ..running.stability import Stability, result_fields
from ..seeds import Rng
from ..simulators import Simulator
from ..stored import DOCUMENTS
from ..stored.layouts import NUMBER, WHOLE
from ..threads import one_thread
from ..variance import VarianceSplit

_DEFAULT_CAP = 100_000
_DEFAULT_RESAMPLES = 1000
_SHARE_AT_FIT = 0.1  # of the budget, spent at the fitted inputs for the point estimate
_TOLERATED_NOISE = 1 - 1 / 1.1**2  # the share of the variance that widens an interval by 10%
_SHRINKABLE_NOISE = 0.5  # the largest share of the variance that shrinking can safely remove
_ENOUGH_AT_FIT = 10  # replications needed to estimate the noise
_Z_95 = 1.645  # the normal quantile for a one-sided 95% bound


@DOCUMENTS.register("direct", **RESULT_KEYS, replications_per_resample=WHOLE, shrinkage=NUMBER)
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DirectResult(Result):
    """The result of `direct_bootstrap`.

    Attributes
    ----------
    replications_per_resample : int
    shrinkage : float
        The factor on each resample mean's distance from the grand mean; 1 without shrinking.
    """

    replications_per_resample: int
    shrinkage: float

    def _method(self) -> list[str]:
        detail = f"Replications at each resample: {self.replications_per_resample:,}."
        if self.shrinkage < 1:
            detail += f" Their means were shrunk to {percent(self.shrinkage)} of their spread."
        return [*super()._method(), detail]


@one_thread
def direct_bootstrap(
    simulator: Simulator,
    inputs: Mapping[str, InputModel],
    *,
    output: Output = None,
    budget: int | None = None,
    confidence_level: float = 0.95,
    n_resamples: int | None = None,
    shrink: bool = False,
    rng: Rng = None,
    runner: Runner | None = None,
) -> DirectResult:
    """The percentile interval of simulated means at bootstrap resamples of the data.

    It assumes nothing about the response surface, but simulation noise makes it too wide.

    Parameters
    ----------
    simulator : callable
    inputs : dict of Input
    output : str, measure or list of these, optional
        Needed if the simulator has several.
    budget : int, optional
        All replications, of which about a tenth go to the point estimate. Without one, the
        replications double until the noise is too small for a warning, up to 100,000 in all.
    confidence_level : float
    n_resamples : int, optional
        The default is the budget to the power 2/3, or 1,000 without a budget.
    shrink : bool
        Remove the width that noise adds, by pulling each resample's mean towards the grand mean
        with the factor √(1 − noise variance of a mean / variance of the means). The factor is
        taken at its upper 95% bound.
    rng : int or Generator, optional
    runner : Runner, optional

    Returns
    -------
    DirectResult
        A `Result` that also has `replications_per_resample` and `shrinkage`.

    Warns
    -----
    InadequateBudgetWarning
        If noise widens the interval by over 10%, or cannot be measured. With `shrink`, if noise is
        over half of the variance, or too uneven for one factor to remove.

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
    >>> result = iuq.direct_bootstrap(lambda draw: draw["x"](500).mean(1), inputs, rng=1)
    >>> result.confidence_interval.low < 5 < result.confidence_interval.high
    True
    """
    if shrink not in (True, False):
        raise InputError(f"shrink must be True or False; got {shrink!r}.")
    settings = {"method": "direct", "n_resamples": n_resamples, "shrink": bool(shrink)}
    inputs = InputSet(inputs).with_family_uncertainty()
    with Run(
        simulator,
        inputs,
        output,
        budget,
        confidence_level,
        rng,
        runner,
        settings,
        _DEFAULT_CAP,
        pools=True,
    ) as run:
        size = _default_n_resamples(run) if n_resamples is None else n_resamples
        resamples = run.question.resample_for_interval(size)
        stability = Stability(run, resamples)
        runs = _simulate_resamples(run, resamples[stability.stable], shrink)
        at_fit = _simulate_at_fit(run)
        first, *others = (
            _result(run, measure, stability, runs, at_fit, shrink)
            for measure in run.question.measures or [run.question.measure]
        )
        return first._beside(others)


def _result(
    run: Run,
    measure: Measure,
    stability: Stability,
    runs: "_Runs",
    at_fit: "_Runs",
    shrink: bool,
) -> DirectResult:
    """Form one measure's estimate, percentile interval and warnings from the replications."""
    n_shared_warnings = len(run.warnings)
    means, n = runs.means(measure), runs.n
    try:
        fit = at_fit.means(measure)
    except InputError:  # the few replications at the fitted inputs all had a denominator of 0
        if not n:
            raise
        fit = _Means(
            means.values.mean()[None],
            root_mean_square(means.errors)[None] * math.sqrt(n / at_fit.n),
        )
    overload = stability.overload(means.values, measure=measure)
    estimate = float(fit.values.mean())
    shrinkage, split = 1.0, None
    values = stability.spread(means.values)
    if n == 1:  # only the replications at the fitted inputs show the noise
        noise = (fit.errors.mean() * math.sqrt(at_fit.n)).nan_to_num(math.inf)
        means = _Means(means.values, noise.expand_as(means.values))
    if n:
        shrinkage = means.shrinkage_factor() if shrink else 1.0
        values = stability.spread(means.shrunk(shrinkage))
        split = None if overload.chance else means.split(shrinkage)
        warning = _budget_warning(run, measure, runs, means, shrink)
        run.warning_log.warn(warning or _unmeasured_noise_warning(measure, n, at_fit, fit))
        if means.noise_share < _SHRINKABLE_NOISE:
            error, n_inputs = float(fit.errors.mean()), len(run.question.inputs)
            run.warning_log.warn(
                *bias_warnings(overload.filled(values), estimate, error, n_inputs, measure.label)
            )
    interval = overload.interval(values, run.question.confidence_level)
    usual = _usual_interval(fit, at_fit.n, run.question.confidence_level)
    if usual and n and run.systems_compared is None:
        least, most = measure.limits(runs.columns, runs.groups)
        usual = clipped(usual, min(least, estimate), max(most, estimate))
    result = DirectResult(
        method="direct bootstrap with shrinkage" if shrink else "direct bootstrap",
        estimate=overload.estimate(estimate),
        bootstrap_distribution=overload.filled(values),
        variance_split=split,
        replications_per_resample=n,
        shrinkage=shrinkage,
        _usual=usual,
        **result_fields(run, overload, interval, values, measure),
    )
    del run.warnings[n_shared_warnings:]  # the next measure must not inherit this one's warnings
    return result


def _usual_interval(fit: "_Means", n: int, confidence_level: float) -> Interval | None:
    """The t interval for simulation error only, from `n` replications at the fitted inputs."""
    if n < 2 or not (error := float(fit.errors.mean())) < math.inf:
        return None
    half_width = float(stats.t.isf((1 - confidence_level) / 2, n - 1)) * error
    return Interval(float(fit.values.mean()) - half_width, float(fit.values.mean()) + half_width)


@dataclass
class _Runs:
    """The replications so far: `n` independent ones at each row of the `k × D` `parameters`."""

    parameters: Tensor
    n: int = 0
    batches: list[Replications] = field(default_factory=list)
    columns: Columns = field(default_factory=dict)  # of all the batches

    def add(self, run: Run, n: int) -> None:
        """Run `n` more replications at every row."""
        if n and len(self.parameters):
            self.batches.append(run.execution.simulate(self.parameters.repeat_interleave(n, dim=0)))
            self.n += n
            self.columns = Replications.join(self.batches).columns

    def means(self, measure: Measure) -> "_Means":
        """Estimate the measure at each row from that row's replications alone."""
        if not self.batches:
            return _Means(self.parameters[:0, 0], self.parameters[:0, 0])
        return _Means(*measure.estimates(self.columns, self.groups))

    @property
    def groups(self) -> Groups:
        """For each replication, the index of the row of `parameters` at which it ran."""
        k = len(self.parameters)
        rows = torch.arange(k, device=self.parameters.device)
        index = torch.cat([rows.repeat_interleave(len(batch) // k) for batch in self.batches])
        return Groups(index, k)


@dataclass(frozen=True)
class _Means:
    """The estimate at each stable resample, and the standard error that simulation leaves in it.

    `noise` and `variance` are divided by `magnitude`², the estimates' scale, to avoid overflow.
    """

    values: Tensor
    errors: Tensor

    @property
    def magnitude(self) -> float:
        return magnitude_of(self.values)

    @property
    def noise(self) -> Tensor:
        return (self.errors / self.magnitude).square()

    @property
    def variance(self) -> float:
        if len(self.values) < 2:
            return 0.0
        return float(row_variances(self.values[None] / self.magnitude))

    @property
    def noise_share(self) -> float:
        """The share of the estimates' variance that is due to simulation noise."""
        noise = float(self.noise.mean())
        return noise / self.variance if self.variance else float(noise > 0)

    def shrinkage_factor(self) -> float:
        """The upper 95% bound on the factor that would remove the noise's share of the spread."""
        if not self.variance or not self.noise_share:
            return 1.0
        # The delta method for the log of the noise share needs neither normal nor even noise.
        squares = ((self.values - self.values.mean()) / self.magnitude) ** 2
        influence = self.noise / self.noise.mean() - squares / squares.mean()
        error = float(influence.std()) / math.sqrt(len(influence))
        least_share = self.noise_share * math.exp(-_Z_95 * error)
        # The grand mean is noisy too, and shrinking towards it does not remove that.
        kept = max(1 - least_share, 0) + self.noise_share / len(influence)
        return math.sqrt(min(kept, 1))

    def shrunk(self, factor: float) -> Tensor:
        return self.values.lerp(self.values.mean(), 1 - factor)

    def split(self, factor: float) -> VarianceSplit:
        """Split the variance left after shrinking by `factor` into input and simulation error."""
        data = self.variance * max(1 - self.noise_share, 0)
        return VarianceSplit._of(data, max(self.variance * factor**2 - data, 0), self.magnitude)

    def overshrunk(self, confidence_level: float) -> bool:
        """Whether one common factor shrinks too far at an end whose own noise is small."""
        tail = (1 - confidence_level) / 2
        ends = percentile_interval(self.shrunk(self.shrinkage_factor()), confidence_level)
        for sign, end in zip((-1, 1), ends, strict=True):
            outermost = (sign * self.values).topk(math.ceil(min(4 * tail, 0.5) * len(self.values)))
            share = float(self.noise[outermost.indices].mean()) / self.variance
            locally_shrunk = self.shrunk(math.sqrt(max(1 - share, 0)))
            if int((sign * (locally_shrunk - end) > 0).sum()) > 2 * tail * len(self.values):
                return True
        return False


def _default_n_resamples(run: Run) -> int:
    """N^⅔ resamples for a budget N, which balances their sampling error and bias from noise."""
    wanted = _DEFAULT_RESAMPLES if run.budget.limit is None else round(run.budget.limit ** (2 / 3))
    return min(max(wanted, least_resamples(run.question.confidence_level)), MAX_RESAMPLES)


def _simulate_resamples(run: Run, resamples: Tensor, shrink: bool) -> _Runs:
    """Share the budget equally, or without one double the replications until noise is small."""
    budget, size = run.budget, len(resamples)
    runs = _Runs(resamples)
    least = 2 if shrink or budget.limit is None else 1
    reason = f"for {least} at each of {size:,} resamples and 2 at the fitted inputs"
    budget.require(least * size + 2, reason, "Raise the budget, or lower n_resamples.")
    shared = budget.total - max(2, int(_SHARE_AT_FIT * budget.total))
    most = max(least, shared // size) if size else 0
    runs.add(run, most if budget.limit else min(least, most))
    while runs.n < most:
        each = {measure: runs.means(measure) for measure in run.question.measures}
        interval = percentile_interval(
            each[run.question.measure].values, run.question.confidence_level
        )
        noise = min(max(means.noise_share for means in each.values()), 1)
        aim = _SHRINKABLE_NOISE if shrink else _TOLERATED_NOISE
        run.execution.show(interval, f"noise {noise:.0%} of the variance, stops at {aim:.0%}")
        if not any(
            _budget_warning(run, measure, runs, means, shrink) for measure, means in each.items()
        ):
            break
        runs.add(run, min(runs.n, most - runs.n))
    return runs


def _simulate_at_fit(run: Run) -> _Runs:
    """Simulate the fitted inputs for the point estimate, unless they overload the system."""
    budget, fitted = run.budget, run.question.fitted
    share = max(2, int(_SHARE_AT_FIT * budget.spent))
    runs = _Runs(fitted[~run.execution.unstable(fitted)])
    runs.add(run, budget.left if budget.limit else min(share, budget.left))
    return runs


def _budget_warning(
    run: Run, measure: Measure, runs: _Runs, means: _Means, shrink: bool
) -> InadequateBudgetWarning | None:
    """A warning if the replications so far are too few for this measure's interval."""
    share = means.noise_share
    if len(means.values) == 1:
        return None  # every other resample is unstable, which the summary says
    if shortfall := measure.shortfall(runs.columns, len(means.values)):
        return shortfall
    if not means.variance and not share:
        hidden = measure.may_hide_variation(runs.columns)
        return no_variation(measure.label, float(means.values[0])) if hidden else None
    if runs.n == 1 and measure.plain_terms(runs.columns) is None:
        return InadequateBudgetWarning(
            f"One replication at each resample cannot pool {measure.label!r} over replications, so "
            "the interval may be biased.",
            code="too-few-replications-to-pool",
            subject=measure.label,
            remedy="Raise the budget, or lower n_resamples.",
        )
    seen = (
        f"Simulation noise makes up {percent(min(share, 1))} of the variance of the resample "
        f"means of {measure.label!r}"
    )
    code = "too-few-replications"
    if not shrink:
        if share <= _TOLERATED_NOISE:
            return None
        excess = f"about {1 / math.sqrt(1 - share):.1f}" if share < 0.9 else "over 3"
        problem = f"so the interval is {excess} times as wide as the data alone would make it"
    elif share > _SHRINKABLE_NOISE:
        problem = "so the shrunken interval has the noise's shape and an uncertain width"
    elif share and means.overshrunk(run.question.confidence_level):
        code = "uneven-noise"
        problem = "but far less at one end, which shrinking has pulled in too far"
    else:
        return None
    aim = _SHRINKABLE_NOISE / 2 if shrink else _TOLERATED_NOISE
    noisy = min(share, 0.95)
    # The ratio of noise to signal falls as one over the replications. Ask for 20% to spare.
    growth = max(noisy / (1 - noisy) * (1 - aim) / aim, 2) * 1.2
    more = roughly(run.budget.spent * (growth - 1))
    return InadequateBudgetWarning(
        f"{seen}, {problem}.",
        code=code,
        subject=measure.label,
        remedy=f"{'About' if share < 0.95 else 'Over'} {more:,} more replications are needed. "
        f"Raise the budget to {run.budget.spent + more:,} with "
        f"n_resamples={len(runs.parameters)}, or use metamodel_bootstrap.",
    )


def _unmeasured_noise_warning(
    measure: Measure, n: int, at_fit: _Runs, fit: _Means
) -> InadequateBudgetWarning | None:
    """A warning if there is noise, and too few repeated replications to estimate its size."""
    if n > 1 or at_fit.n >= _ENOUGH_AT_FIT or not fit.errors.any():
        return None
    return InadequateBudgetWarning(
        f"With one replication at each resample and {at_fit.n} at the fitted inputs, simulation "
        "noise cannot be measured, and may make the interval too wide.",
        code="noise-unmeasured",
        subject=measure.label,
        remedy="Raise the budget.",
    )
