"""Whether the weighted paths are enough to trust the interval."""

import math

from torch import Tensor

from ...errors import InadequateBudgetWarning, IUQWarning, WeightDegeneracyWarning
from ...report.text import percent
from ...results.checks import endpoint_noise
from ...results.overload import Overload
from .averages import Estimates

# Too few mixture paths only add noise. Too few individual ones also pull a mean towards the
# sampler's, and their effective size is itself overestimated, so more are asked for.
_LEAST_EFFECTIVE_SIZE = {"mixture": 10, "individual": 50}
_WANTED_NOISE = 0.03
_TOLERATED_NOISE = 0.08


class Diagnosis:
    """The checks on the estimates of the resamples, which follow that of the fitted inputs.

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
        means, variances, sizes = (values[1:] for values in estimates)
        self.weights = weights
        self.tolerated = (1 - confidence_level) / 4
        # Constant resamples are reported as what they are, and more paths would not help them.
        sizes = sizes.masked_fill(infinite_variance[1:] & (sizes == 0), math.inf)
        rank = 1 + math.floor(self.tolerated * len(sizes))
        self.effective_size = float(sizes.kthvalue(rank).values)
        self.infinite_variance = float(infinite_variance[1:].double().mean())
        self.noise = endpoint_noise(means, variances, confidence_level, overload.unstable)

    @property
    def degenerate(self) -> bool:
        return self.effective_size < _LEAST_EFFECTIVE_SIZE[self.weights]

    @property
    def settled(self) -> bool:
        """Whether more paths would change little."""
        return not self.degenerate and self.noise <= _WANTED_NOISE

    def warnings(self, n_paths: int) -> list[IUQWarning]:
        """The reasons to distrust an interval from this many paths."""
        found: list[IUQWarning] = []
        other = "weights='mixture'" if self.weights == "individual" else "a larger budget"
        if self.infinite_variance > self.tolerated:
            found.append(
                WeightDegeneracyWarning(
                    f"The likelihood ratios have infinite variance at "
                    f"{percent(self.infinite_variance)} of the resamples: the paths come from "
                    "distributions with lighter tails or another range, or the resample makes an "
                    "input constant. Whatever the effective sample size, the interval may be "
                    f"wrong. Try {other}, or use metamodel_bootstrap."
                )
            )
        if self.degenerate:
            found.append(
                WeightDegeneracyWarning(
                    f"The effective sample size is {self.effective_size:.1f} or less, out of "
                    f"{n_paths:,} paths, at {100 * self.tolerated:.3g}% of the resamples; at least "
                    f"{_LEAST_EFFECTIVE_SIZE[self.weights]} are needed, so the interval may be "
                    "wrong. This happens when a replication draws many more values than there are "
                    f"observations. Try {other} or shorter runs, or use metamodel_bootstrap."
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
                    "error, so it may miss the true value. Raise the budget."
                )
            )
        return found
