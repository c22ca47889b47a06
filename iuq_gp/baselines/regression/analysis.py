"""The two analyses of the experiment: of variance for γ, and by regression for contributions."""

import math
from dataclasses import dataclass

import torch
from scipy import stats
from torch import Tensor

from ...intervals import Interval
from ...measures.measure import row_variances


def ratio(signal: float, noise: float) -> float:
    """One variance over another, where no signal gives 0 even without noise."""
    return signal / noise if noise else math.inf if signal else 0.0


def gamma_by_anova(
    outputs: Tensor, n_nominal: int, confidence_level: float
) -> tuple[float, Interval]:
    """γ and its interval, from a one-way random-effects analysis of independent `B × R` outputs.

    With F the ratio of the mean squares between and within resamples, γ = √((n / R)(F − 1)₊). The
    interval divides F by the quantiles of its distribution when the resamples do not differ.
    """
    b, r = outputs.shape
    between = r * float(row_variances(outputs.mean(1)[None]))
    f = ratio(between, float(row_variances(outputs).mean()))
    tail = (1 - confidence_level) / 2
    divisors = (1, *(float(stats.f.ppf(q, b - 1, b * (r - 1))) for q in (1 - tail, tail)))
    gamma, low, high = (math.sqrt(n_nominal / r * max(f / each - 1, 0)) for each in divisors)
    return gamma, Interval(low, high)


@dataclass(frozen=True)
class Plane:
    """The least-squares fit of model (4), and what it leaves unexplained.

    Attributes
    ----------
    centre, centre_variance : float
        The fit at the fitted inputs, and the variance of that estimate.
    rises : Tensor, B
        The fit at each resample, less `centre`.
    variances, standard_errors : Tensor, L
        The contributions of equation (6).
    bias : float
        What error in the slopes is expected to add to their total.
    residual_variance : float
        Of one replication about the plane.
    curvature, curvature_p_value : float
        The variance of the true means about the plane, and the test that it is 0.
    """

    centre: float
    centre_variance: float
    rises: Tensor
    variances: Tensor
    standard_errors: Tensor
    bias: float
    residual_variance: float
    curvature: float
    curvature_p_value: float

    @property
    def total(self) -> float:
        return float(self.variances.sum())

    @property
    def relative_error(self) -> float:
        """The root mean square error of the contributions together, over their total."""
        return ratio(math.hypot(float(self.standard_errors.norm()), self.bias), self.total)


def fit_plane(blocks: list[Tensor], independent: Tensor, common: Tensor | None) -> Plane:
    """Regress `B × R` outputs on the inputs' regressors.

    The slopes come from the outputs under common random numbers, if there are any. Those share
    one error in their level, so everything else comes from the independent outputs.
    """
    origin = float(independent[0, 0])  # keeps a constant output's slopes exactly 0
    independent = independent - origin
    x = torch.cat(blocks, dim=1)
    slopes, covariance = _slopes(x, independent if common is None else common - origin)
    if common is not None and x.shape[1]:
        # The mean of the streams' own slopes has an error that no residual shows.
        by_stream = torch.linalg.pinv(x - x.mean(0)) @ (common - common.mean(0))
        covariance = covariance + by_stream.cov() / common.shape[1]

    variances, errors, start = [], [], 0
    for block in blocks:
        own = slice(start, start := start + block.shape[1])
        b, c = slopes[own], covariance[own, own]
        # Var |b̂|² = 4 bᵀCb + 2 tr C², where b̂ᵀCb̂ overstates bᵀCb by tr C².
        trace = c.square().sum()
        variances.append(b @ b)
        errors.append((4 * (b @ c @ b - trace).clamp_min(0) + 2 * trace).sqrt())

    residuals = independent - (x @ slopes)[:, None]
    (k, r), p = residuals.shape, 1 + (x.shape[1] if common is None else 0)
    between = float(residuals.mean(1).var(correction=p))
    noise = float(row_variances(independent).mean()) / r if r > 1 else between
    p_value = stats.f.sf(ratio(between, noise), k - p, k * (r - 1)) if r > 1 else 1.0
    return Plane(
        centre=origin + float(residuals.mean()),
        centre_variance=between / k + float(x.mean(0) @ covariance @ x.mean(0)),
        rises=x @ slopes,
        variances=torch.stack(variances),
        standard_errors=torch.stack(errors),
        bias=float(covariance.trace()),
        residual_variance=float(residuals.var(correction=p)),
        curvature=max(between - noise, 0),
        curvature_p_value=float(p_value),
    )


def _slopes(x: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """The slopes of the row means on `x`, and their covariance under uneven noise (HC2)."""
    x, means = x - x.mean(0), outputs.mean(1) - outputs.mean()
    weights = torch.linalg.pinv(x)
    slopes = weights @ means
    leverage = torch.linalg.vecdot(x, weights.T) + 1 / len(x)
    scaled = weights * (means - x @ slopes) / (1 - leverage).clamp_min(1e-12).sqrt()
    return slopes, scaled @ scaled.T
