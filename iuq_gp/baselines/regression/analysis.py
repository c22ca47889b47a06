"""The analyses of the diagnostic experiment: the regression, the ANOVA for γ, and an interval.

Equation numbers are those of Song and Nelson (2013). The paper gives no interval for the mean.
"""

import math
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from ...inputs.model import InputModel
from ...intervals import Interval
from ...magnitude import magnitude_of
from ...measures.measure import row_variances
from ...results.overload import Overload
from ...running.run import Run

_RESAMPLES_FOR_COVARIANCE = 10_000
_COLLINEAR = 1e-10  # an eigenvalue of a correlation matrix below this counts as 0
_SIGNIFICANT_BEND = 3.0  # standard errors
_LARGEST_EXPONENT = 2.0  # a parabola says nothing about a bend sharper than this


def regressors(run: Run, resamples: Tensor) -> list[Tensor]:
    """For each input, the `B × p` departures of its moments from the fitted ones.

    They are on axes where their bootstrap covariance is the identity. An input's contribution,
    equation (6), is then the sum of its squared slopes. Directions that never vary are left out.
    """
    blocks = []
    for name, model in run.question.inputs.items():
        terms = _moments_with_variance(model, resamples[:, run.question.inputs.columns[name]])
        covariance = moment_covariance(model, run.question.seeds.generator("covariance", name))
        departures = terms - _moments_with_variance(model, model.observations.fitted[None]).to(
            terms
        )
        blocks.append(departures @ _whitening(covariance).to(terms))
    return blocks


def moment_covariance(model: InputModel, generator: torch.Generator) -> Tensor:
    """The bootstrap covariance, `p × p`, of an input's mean and variance, or of its other moments.

    For a mean and variance it is exact (section 5 of the paper). Otherwise it is resampled.
    """
    p = len(model.moment_names)
    values = model.observations.values
    if values is None or model.moment_names != ("mean", "std")[:p]:
        terms = _moments_with_variance(model, model.resample(_RESAMPLES_FOR_COVARIANCE, generator))
        return (terms - terms[0]).T.cov().reshape(p, p)
    m = model.size
    shifted = values - values[0]  # so that constant data give exactly 0
    m2, m3, m4 = (float(((shifted - shifted.mean()) ** k).mean()) for k in (2, 3, 4))
    # The formulas are for a variance that divides by m − 1; an empirical input's divides by m.
    scale = 1.0 if model.family is not None else 1 - 1 / m
    of_variance = scale**2 * (m4 - m2**2 * (m - 3) / (m - 1))
    return values.new_tensor([[m2, scale * m3], [scale * m3, of_variance]])[:p, :p] / m


def _moments_with_variance(model: InputModel, parameters: Tensor) -> Tensor:
    """An input's `n × p` moments, with the variance in place of the standard deviation."""
    powers = [2 if name == "std" else 1 for name in model.moment_names]
    return parameters[:, : len(powers)] ** parameters.new_tensor(powers)


def _whitening(covariance: Tensor) -> Tensor:
    """The `p × r` matrix that makes moments with this covariance uncorrelated, of variance 1."""
    spread = covariance.diagonal().sqrt()
    scale = torch.where(spread > 0, 1 / spread, 0)
    values, vectors = torch.linalg.eigh(covariance * scale * scale[:, None])
    kept = values > _COLLINEAR
    axes: Tensor = scale[:, None] * vectors[:, kept] / values[kept].sqrt()
    return axes


def variance_ratio(signal: float, noise: float) -> float:
    """`signal / noise` for two variances, taking 0 / 0 as 0 and any other x / 0 as infinite."""
    if noise:
        return signal / noise
    return math.inf if signal else 0.0


def gamma_by_anova(
    outputs: Tensor, n_nominal: int, confidence_level: float
) -> tuple[float, Interval]:
    """γ and its interval, from a one-way random-effects analysis of independent `B × R` outputs.

    With F the ratio of the mean squares between and within resamples, γ = √((n / R)(F − 1)₊). The
    interval divides F by the quantiles of its distribution when the resamples do not differ.
    """
    b, r = outputs.shape
    between = r * float(row_variances(outputs.mean(1)[None]))
    f = variance_ratio(between, float(row_variances(outputs).mean()))
    tail = (1 - confidence_level) / 2
    divisors = (1, *(float(stats.f.ppf(q, b - 1, b * (r - 1))) for q in (1 - tail, tail)))
    gamma, low, high = (math.sqrt(n_nominal / r * max(f / each - 1, 0)) for each in divisors)
    return gamma, Interval(low, high)


@dataclass(frozen=True)
class Plane:
    """The linear regression of the output on the moments, model (4), and its lack of fit.

    Attributes
    ----------
    magnitude : float
        The output's scale. The other attributes describe the output divided by it.
    centre, centre_variance : float
        The fit at the fitted inputs, and the variance of that estimate.
    rises : Tensor, B
        The fit at each resample, less `centre`.
    variances, standard_errors : Tensor, L
        The inputs' contributions, equation (6), and their standard errors.
    bias : float
        The amount by which error in the slopes is expected to inflate the contributions' total.
    residual_variance : float
        The variance of one replication about the plane.
    curvature, curvature_p_value : float
        The variance of the true means about the plane, and the p-value of the test that it is 0.
    """

    magnitude: float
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
        return variance_ratio(math.hypot(float(self.standard_errors.norm()), self.bias), self.total)


def fit_plane(blocks: list[Tensor], independent: Tensor, common: Tensor | None) -> Plane:
    """Regress the `B × R` outputs, `independent` and `common`, on each input's block of regressors.

    The slopes come from the outputs under common random numbers, if there are any. Those share
    one error in the intercept, so everything else comes from the independent outputs.
    """
    magnitude = magnitude_of(independent)
    independent, common = independent / magnitude, None if common is None else common / magnitude
    origin = float(independent[0, 0])  # keeps a constant output's slopes exactly 0
    independent = independent - origin
    x = torch.cat(blocks, dim=1)
    slopes, covariance = _slopes(x, independent if common is None else common - origin)
    if common is not None and x.shape[1]:
        # Each random number stream has slopes of its own, and residuals do not show their spread.
        by_stream = torch.linalg.pinv(x - x.mean(0)) @ (common - common.mean(0))
        covariance = covariance + by_stream.cov() / common.shape[1]

    variances, errors = [], []
    for start, stop in pairwise(accumulate((block.shape[1] for block in blocks), initial=0)):
        own = slice(start, stop)
        b, c = slopes[own], covariance[own, own]
        # Var |b̂|² = 4 bᵀCb + 2 tr C², where b̂ᵀCb̂ overstates bᵀCb by tr C².
        trace = c.square().sum()
        variances.append(b @ b)
        errors.append((4 * (b @ c @ b - trace).clamp_min(0) + 2 * trace).sqrt())

    residuals = independent - (x @ slopes)[:, None]
    k, r = residuals.shape
    p = 1 + x.shape[1] if common is None else 1  # the parameters fitted to these outputs
    between = float(residuals.mean(1).var(correction=p))
    noise = float(row_variances(independent).mean()) / r if r > 1 else between
    p_value = stats.f.sf(variance_ratio(between, noise), k - p, k * (r - 1)) if r > 1 else 1.0
    return Plane(
        magnitude=magnitude,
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
    x = x - x.mean(0)
    means = outputs.mean(1) - outputs.mean()
    weights = torch.linalg.pinv(x)
    slopes = weights @ means
    leverage = torch.linalg.vecdot(x, weights.T) + 1 / len(x)
    scaled = weights * (means - x @ slopes) / (1 - leverage).clamp_min(1e-12).sqrt()
    return slopes, scaled @ scaled.T


class MeanInterval(NamedTuple):
    """The estimated mean, its interval, and the variance share of a significant quadratic term."""

    estimate: float
    interval: Interval
    quadratic_share: float = 0.0


def interval_for_mean(plane: Plane, outputs: Tensor, confidence_level: float) -> MeanInterval:
    """A normal interval about the regression's estimate, skewed if the response is clearly curved.

    Curvature too slight to disturb the contributions can move both ends by a tenth of the width.
    It is measured by regressing the `B × R` outputs on a quadratic in the fitted values, and
    applied as the exponential curve with the same slope and curvature, which is monotone. The
    outputs and the answer are divided by `plane.magnitude`.
    """
    z = float(stats.norm.isf((1 - confidence_level) / 2))
    margin = z * math.sqrt(plane.total + plane.curvature + plane.centre_variance)
    straight = MeanInterval(plane.centre, Interval(plane.centre - margin, plane.centre + margin))
    if not plane.total:
        return straight

    u = plane.rises / math.sqrt(plane.total)
    means = outputs.mean(1) - plane.centre
    design = torch.stack([torch.ones_like(u), u, u**2], dim=1)
    weights = torch.linalg.pinv(design)
    level, slope, bend = (weights @ means).tolist()
    scatter = float((means - design @ (weights @ means)).var(correction=3))
    if slope <= 0 or abs(bend) <= _SIGNIFICANT_BEND * math.sqrt(scatter) * float(weights[2].norm()):
        return straight

    r = outputs.shape[1]
    noise = float(row_variances(outputs).mean()) / r if r > 1 else scatter
    spread = math.sqrt(slope**2 + max(scatter - noise, 0) + plane.centre_variance)
    exponent = min(max(2 * bend * z / slope, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
    low, high = (z * spread * math.expm1(sign * exponent) / exponent for sign in (-1, 1))
    centre = plane.centre + level
    quadratic_share = 2 * bend**2 / (slope**2 + 2 * bend**2)  # u is close to standard normal
    return MeanInterval(centre, Interval(centre + low, centre + high), quadratic_share)


def with_overload(
    interval: Interval, means: Tensor, overload: Overload, confidence_level: float
) -> Interval:
    """Extend `interval` to count the overloaded resamples; `means` are those of the stable ones."""
    if not overload.chance:
        return interval
    # With every stable resample at the centre, only overload can put an end anywhere else.
    centre = torch.full_like(overload.bounds[:, 0], sum(interval) / 2)
    extent = overload.interval(centre, confidence_level)
    overloaded = overload.bounds[overload.unstable]
    low, high = min(interval.low, extent.low), max(interval.high, extent.high)
    # A linear fit extrapolates past a bound of the output, such as a utilisation of 1.
    least, most = float(overloaded.min()), float(overloaded.max())
    return Interval(
        max(low, least) if least <= means.min() else low,
        min(high, most) if most >= means.max() else high,
    )
