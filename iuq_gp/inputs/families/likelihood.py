"""The log likelihood of many sequences of values under many members of a family."""

import contextlib
import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .continuous import Beta, Exponential, Gamma, Lognormal, Normal, Weibull
from .discrete import Bernoulli, Categorical, NegativeBinomial, Poisson
from .family import Family

_BLOCK = 2**17  # densities a step: small enough to stay in the CPU's cache
_FAR_TAIL = 1e-12
_LOG_INTERPOLATION_ERROR = -26
_TINY = torch.finfo(torch.float64).tiny
_LOG_ZERO = -1e30  # in place of −∞, whose product with a count of 0 is undefined


class Likelihood(ABC):
    """Log likelihoods under `m` distributions (`members`, `m × p` moments), up to a shared term."""

    def __init__(self, family: Family, members: Tensor) -> None:
        self.family, self.members = family, members

    @abstractmethod
    def summarise(self, values: Tensor, counts: Tensor) -> Tensor:
        """The statistics, `n × s`, that `evaluate` needs, of each row's first `counts` values."""

    @abstractmethod
    def evaluate(self, summaries: Tensor) -> Tensor:
        """The log likelihood of each of `n` summaries under each of the `m` members, `m × n`."""

    @abstractmethod
    def finite_variance(self, targets: Tensor, samplers: Tensor) -> Tensor:
        """Whether each target's likelihood ratio to each sampler has finite variance."""


class LinearLikelihood(Likelihood):
    """The likelihood of an exponential family: log f(x) = η · T(x) − A, up to a term in x alone.

    It is `coefficients`, `m × s`, times the sums of the statistics. `typical` is a central member.
    """

    def __init__(self, family: Family, members: Tensor) -> None:
        super().__init__(family, members)
        self.typical = members.median(0, keepdim=True).values
        self.coefficients = torch.cat(self.natural(members), dim=1)

    def terms(self, values: Tensor) -> list[Tensor]:
        """The sufficient statistics T of each value, all finite."""
        return [values]

    @abstractmethod
    def natural(self, moments: Tensor) -> list[Tensor]:
        """The natural parameters η, which multiply the sums of T; then −A, for the sample size."""

    @abstractmethod
    def margins(self, moments: Tensor) -> Tensor:
        """How far η lies inside each edge of the natural parameter space, `batch × edges`.

        A ratio of densities has finite variance if the sampler's margins are under twice the
        target's, or those are infinite (Feng and Song 2019, proposition 1).
        """

    def summarise(self, values: Tensor, counts: Tensor) -> Tensor:
        used = _used(values, counts)
        sums = [torch.where(used, term, 0).sum(1).to(values) for term in self.terms(values)]
        return torch.stack([*sums, counts.to(values)], dim=1)

    def evaluate(self, summaries: Tensor) -> Tensor:
        return self.coefficients @ summaries.T

    def finite_variance(self, targets: Tensor, samplers: Tensor) -> Tensor:
        limits = 2 * self.margins(targets)[:, None]
        return ((self.margins(samplers) < limits) | limits.isinf()).all(-1)


class _Exponential(LinearLikelihood):
    def natural(self, moments: Tensor) -> list[Tensor]:
        return [-1 / moments, -moments.log()]

    def margins(self, moments: Tensor) -> Tensor:
        return 1 / moments


class _Gamma(LinearLikelihood):
    def terms(self, values: Tensor) -> list[Tensor]:
        return [values.clamp_min(_TINY).log_(), values]

    def natural(self, moments: Tensor) -> list[Tensor]:
        shape, rate = self.margins(moments).split(1, dim=-1)
        return [shape, -rate, shape * rate.log() - shape.lgamma()]

    def margins(self, moments: Tensor) -> Tensor:
        shape, scale = Gamma().parameters(moments)
        return torch.cat([shape, 1 / scale], dim=-1)


class _Normal(LinearLikelihood):
    """The normal's likelihood, of values standardised by `typical` to keep their precision."""

    def parameters(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        return moments[:, :1], moments[:, 1:]

    def terms(self, values: Tensor) -> list[Tensor]:
        centre, unit = self.parameters(self.typical)
        standard = (values - centre).div_(unit)
        return [standard, standard.square()]

    def natural(self, moments: Tensor) -> list[Tensor]:
        centre, unit = self.parameters(self.typical)
        mean = (self.parameters(moments)[0] - centre) / unit
        precision = self.margins(moments)
        return [mean * precision, -precision / 2, (precision.log() - mean**2 * precision) / 2]

    def margins(self, moments: Tensor) -> Tensor:
        return (self.parameters(self.typical)[1] / self.parameters(moments)[1]).square()


class _Lognormal(_Normal):
    def parameters(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        return Lognormal().parameters(moments)

    def terms(self, values: Tensor) -> list[Tensor]:
        return super().terms(values.clamp_min(_TINY).log_())


class _Beta(LinearLikelihood):
    """The beta's likelihood, where a draw at the last float before 0 or 1 stands for all beyond.

    Small shapes put many draws there. Their probability is the density times gap / shape.
    """

    def terms(self, values: Tensor) -> list[Tensor]:
        gap = torch.finfo(values.dtype).eps / 2
        below, above = values.clamp_min(_TINY), (1 - values).clamp_min_(gap)
        return [below.log(), above.log(), (below == _TINY).to(values), (above == gap).to(values)]

    def natural(self, moments: Tensor) -> list[Tensor]:
        a, b = Beta().parameters(moments)
        return [a, b, -a.log(), -b.log(), (a + b).lgamma() - a.lgamma() - b.lgamma()]

    def margins(self, moments: Tensor) -> Tensor:
        return torch.cat(Beta().parameters(moments), dim=-1)


class _Poisson(LinearLikelihood):
    def natural(self, moments: Tensor) -> list[Tensor]:
        return [moments.log().clamp_min(_LOG_ZERO), -moments]

    def margins(self, moments: Tensor) -> Tensor:
        return _possible(moments)


class _Categorical(LinearLikelihood):
    def terms(self, values: Tensor) -> list[Tensor]:
        return [values == category for category in range(self.typical.shape[1] + 1)]

    def natural(self, moments: Tensor) -> list[Tensor]:
        logs = Categorical().probabilities(moments).log().clamp_min(_LOG_ZERO)
        return [logs, torch.zeros_like(logs[:, :1])]

    def margins(self, moments: Tensor) -> Tensor:
        return _possible(Categorical().probabilities(moments))


def _possible(rates: Tensor) -> Tensor:
    """A discrete family's `margins`: ∞ where a rate is 0 and else 1, so only supports matter."""
    return torch.ones_like(rates).masked_fill_(rates == 0, torch.inf)


class _WeibullLikelihood(Likelihood):
    """The Weibull has no sufficient statistic, as it needs Σ xᵏ at each member's shape k.

    Σ (x / max x)ᵏ is analytic and bounded within π/2 of the real log k axis, so a few Chebyshev
    nodes in log k give it to rounding error.
    """

    def __init__(self, family: Family, members: Tensor) -> None:
        super().__init__(family, members)
        self._shape, scale = Weibull().parameters(members)
        self._offset = -(self._shape * scale.log()).T
        log_shape = self._shape.log()
        self._linear = torch.cat([log_shape.T + self._offset, self._shape.T])
        low, high = float(log_shape.min()), float(log_shape.max())
        centre, radius = (low + high) / 2, max((high - low) / 2, 1e-3)
        n_nodes = 1 + math.ceil(-_LOG_INTERPOLATION_ERROR / math.asinh(math.pi / 2 / radius))
        nodes, weights = chebyshev((log_shape[:, 0] - centre) / radius, n_nodes)
        self._nodes = (centre + radius * nodes).exp().tolist()
        self._interpolation = weights.T.contiguous()

    def summarise(self, values: Tensor, counts: Tensor) -> Tensor:
        rows = max(1, _BLOCK // 4 // values.shape[1])
        return torch.cat(list(map(self._summarise_block, values.split(rows), counts.split(rows))))

    def _summarise_block(self, values: Tensor, counts: Tensor) -> Tensor:
        used = _used(values, counts).to(values)
        tiny = torch.finfo(values.dtype).tiny
        logs = (values * used).clamp_min_(tiny).log_()
        largest = logs.amax(1)
        below = (logs - largest[:, None]).mul_(used)
        unused = values.shape[1] - counts  # each of them adds e⁰
        powers = [
            (below * (node / math.log(2))).exp2_().sum(1).sub_(unused) for node in self._nodes
        ]
        return torch.stack([largest, counts.to(values), logs.mul_(used).sum(1), *powers], dim=1)

    def evaluate(self, summaries: Tensor) -> Tensor:
        powers = torch.addcmul(self._offset, summaries[:, :1], self._shape.T).exp_()
        powers *= summaries[:, 3:] @ self._interpolation
        return powers.addmm_(summaries[:, 1:3], self._linear, beta=-1).T

    def finite_variance(self, targets: Tensor, samplers: Tensor) -> Tensor:
        shape, scale = Weibull().parameters(targets)
        other_shape, other_scale = (column.T for column in Weibull().parameters(samplers))
        within_twice = (scale / other_scale) ** shape < 2
        return (other_shape < shape) | ((other_shape == shape) & within_twice)


class DirectLikelihood(Likelihood):
    """The likelihood of any family, from its `log_density` at every value under every member."""

    def summarise(self, values: Tensor, counts: Tensor) -> Tensor:
        used = _used(values, counts)
        return torch.where(used, values, torch.nan)[:, : max(1, int(counts.max()))]

    def evaluate(self, summaries: Tensor) -> Tensor:
        unused = summaries.isnan()
        # An unused place takes a value that the density is sure to accept.
        median = self.family.quantile(self.members[:1], self.members.new_full((1, 1), 0.5))
        values = torch.where(unused, median, summaries).reshape(1, -1)
        totals = []
        for members in self.members.split(max(1, _BLOCK // values.shape[1])):
            densities = self.family.log_density(members, values.expand(len(members), -1))
            totals.append(densities.reshape(-1, *unused.shape).masked_fill(unused, 0).sum(-1))
        return torch.cat(totals).to(summaries)

    def finite_variance(self, targets: Tensor, samplers: Tensor) -> Tensor:
        # The second moment is the integral of the ratio over the target's probabilities u, which
        # is finite if the ratio grows more slowly than 1 / u in each tail.
        tails = targets.new_tensor([_FAR_TAIL, 1 - _FAR_TAIL]).repeat(len(targets), 1)
        values = self.family.quantile(targets, tails)
        own = self.family.log_density(targets, values)
        other = self.family.log_density(samplers, values.reshape(1, -1).expand(len(samplers), -1))
        too_fast = own - other.reshape(-1, *own.shape) >= -math.log(_FAR_TAIL)
        return ~too_fast.any(-1).T


class _NegativeBinomial(DirectLikelihood):
    """The negative binomial's likelihood, which evaluates the density once per distinct count."""

    def evaluate(self, summaries: Tensor) -> Tensor:
        distinct, index = summaries.nan_to_num(0).unique(return_inverse=True)
        tallies = summaries.new_zeros(len(summaries), len(distinct))
        tallies.scatter_add_(1, index, (~summaries.isnan()).to(summaries))
        blocks = self.members.split(max(1, _BLOCK // len(distinct)))
        logs = (self.family.log_density(members, distinct[None]) for members in blocks)
        return torch.cat([each.clamp_min_(_LOG_ZERO) @ tallies.T for each in logs])

    def finite_variance(self, targets: Tensor, samplers: Tensor) -> Tensor:
        # Far out, each probability is this multiple of the one before.
        own, other = (
            1 / (1 + 1 / NegativeBinomial().parameters(m)[1]) for m in (targets, samplers)
        )
        return (targets[:, :1] == 0) | ((own**2 < other.T) & (samplers[:, 0] > 0))


def _used(values: Tensor, counts: Tensor) -> Tensor:
    return torch.arange(values.shape[1], device=values.device) < counts[:, None]


# A subclass of one of these is left out, since its density may differ.
_FASTER: dict[type[Family], type[Likelihood]] = {
    Exponential: _Exponential,
    Gamma: _Gamma,
    Normal: _Normal,
    Lognormal: _Lognormal,
    Beta: _Beta,
    Poisson: _Poisson,
    NegativeBinomial: _NegativeBinomial,
    Categorical: _Categorical,
    Bernoulli: _Categorical,
    Weibull: _WeibullLikelihood,
}


def likelihood(family: Family, members: Tensor) -> Likelihood:
    """The fastest exact `Likelihood` under `m × p` moments, none of which may be a point mass."""
    return _FASTER.get(type(family), DirectLikelihood)(family, members)


def point_masses(family: Family, moments: Tensor) -> Tensor:
    """Whether each row of `batch × p` moments is a constant, and so has no density."""
    if not (family.discrete and type(family) in _FASTER):
        with contextlib.suppress(NotImplementedError):
            return family.mean_and_std(moments)[1] == 0
    return torch.zeros_like(moments[:, 0], dtype=torch.bool)


def chebyshev(places: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """`n` Chebyshev nodes, and the `m × n` weights that interpolate from them at `m` places.

    The nodes and the places lie in [−1, 1].
    """
    degrees = torch.arange(n, dtype=places.dtype, device=places.device)
    angles = (degrees + 0.5) * math.pi / n
    to_series = (degrees[:, None] * angles).cos() * (2 / n)
    to_series[0] /= 2
    polynomials = (places.clamp(-1, 1).acos()[:, None] * degrees).cos_()
    return angles.cos(), polynomials @ to_series
