"""Checks that several methods make on their answers: bias, noise at the ends, and no variation."""

import math

from torch import Tensor

from ..errors import BootstrapBiasWarning, InadequateBudgetWarning, IUQWarning
from ..intervals import percentile_interval, percentile_ranks
from ..magnitude import magnitude_of

_ONE_SIDED = 0.85
_LEAST_ONE_SIDED, _ALLOWANCE = 0.55, 1.5  # the allowance is shared out among the inputs
_LOPSIDED = 0.65  # the interval's short arm over its long one


def mean_and_error(replications: Tensor) -> tuple[float, float]:
    """The mean of two or more independent replications, and its standard error."""
    magnitude = magnitude_of(replications)
    deviation = float((replications / magnitude).std()) * magnitude
    return float(replications.mean()), deviation / math.sqrt(len(replications))


def bias_warnings(
    distribution: Tensor, at_fit: float, standard_error: float, n_inputs: int, output: str
) -> list[IUQWarning]:
    """A warning if the resamples' means lie mostly on one side of the fitted inputs' mean.

    Error in the data has then pushed the estimate that way too, and percentiles add the bias a
    second time. Among many inputs, the one that looks slowest is likely to be overestimated even
    when it leads clearly. The others then matter only in the few resamples where they overtake it,
    which shortens the interval's other side. So if that side is short, a smaller majority warns.
    """
    values = distribution[~distribution.isnan()]
    if not math.isfinite(at_fit) or not len(values):
        return []
    for side, sign in (("high", 1), ("low", -1)):
        gaps = sign * (values - at_fit) - 1.5 * standard_error
        share = float((gaps > 0).double().mean())
        low, high = percentile_interval(gaps, 0.95)
        limit = _ONE_SIDED
        if -low < _LOPSIDED * high:
            limit = min(limit, max(0.5 + _ALLOWANCE / n_inputs, _LEAST_ONE_SIDED))
        if share > limit + math.sqrt(limit * (1 - limit) / len(values)):  # by a standard error
            return [
                BootstrapBiasWarning(
                    f"The estimate is probably too {side}, and the interval may be: "
                    f"{share:.0%} of the "
                    f"resamples give a {side}er output than the fitted inputs do, where about half "
                    "should. The response bends within the data's uncertainty, as it does where "
                    "several inputs compete to be the bottleneck.",
                    code=f"bootstrap-bias-{side}",
                    subject=output,
                    remedy="Only more data reduce this.",
                )
            ]
    return []


def endpoint_noise(
    means: Tensor, variances: Tensor, confidence_level: float, unstable: Tensor | None = None
) -> float:
    """The standard error of the means ranked near the noisier endpoint, over the interval's width.

    `means` and their `variances` are both `n`. An endpoint that is an `unstable` mean has no noise,
    and the width is then that of the other means. An interval of no width gives infinity.
    """
    stable = means.isfinite() if unstable is None else ~unstable
    tail, order = (1 - confidence_level) / 2, means.argsort(stable=True)
    places, simulated = stable[order].cumsum(0), order[stable[order]]
    ends = percentile_ranks(len(means), tail, tail)
    ranks = [int(places[rank - 1]) for rank in ends if stable[order[rank - 1]]]
    if not ranks:
        return 0.0
    spanned = means if len(ranks) == 2 else means[simulated]
    width = percentile_interval(spanned, confidence_level).width
    reach = max(2, round(len(means) * tail / 2))
    near = (simulated[max(0, rank - 1 - reach) : rank + reach] for rank in ranks)
    error = math.sqrt(max(float(variances[rows].mean()) for rows in near))
    return error / width if width > 0 else math.inf


def no_variation(output: str, value: float) -> InadequateBudgetWarning:
    """The warning for an experiment whose replications all gave `value`."""
    return InadequateBudgetWarning(
        f"Every replication at every resample gave {value:g} for {output!r}, so the interval "
        "has no width. If other values are rare but possible, it is wrong.",
        code="no-variation",
        subject=output,
        remedy="Raise the budget, or lengthen the runs.",
    )
