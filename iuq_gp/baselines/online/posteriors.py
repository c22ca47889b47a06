"""The posterior of an input's moments: conjugate for the common families, or else on a grid.

All have the usual non-informative priors. `fit_posterior` chooses among them.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...inputs import families
from ...inputs.checks import as_observations, require
from ...inputs.families import Beta, Family, Lognormal
from ...inputs.families.likelihood import DirectLikelihood, likelihood, point_masses
from ...inputs.families.variates import gamma_variates
from ...inputs.fit import sample_moments
from ...inputs.model import InputModel
from ...inputs.zeros import WithZeros
from ..weights import Weights

_FEW_VALUES = 16
_BLOCK = 2**16
_HALF_WIDTH = 8.0  # of the grid, in posterior standard deviations
_CELLS = {1: 512, 2: 64}  # the grid's cells along each axis, by the number of axes
_MOST_PASSES = 40
_SETTLED = 0.15  # the grid is final once a pass moves it by fewer standard deviations than this
_MOST_TOTAL_SHAPE = 2e13  # the limit of shape × observations, past which rounding takes over
_NO_DENSITY_AT = {
    families.Gamma: (0,),
    families.Lognormal: (0,),
    families.Weibull: (0,),
    families.Beta: (0, 1),
}


class Posterior(Protocol):
    """An immutable posterior of an input's moments. Its own numbers are on the CPU."""

    def updated(self, family: Family, values: Tensor) -> Self:
        """The posterior after more observations, at a cost that earlier ones do not affect."""

    def sample(self, family: Family, n: int, generator: torch.Generator) -> Tensor:
        """Draw `n` independent sets of moments, `n × p`."""

    def coordinates(self, family: Family, moments: Tensor) -> Tensor:
        """Map `n × p` moments to the `n × c` parameters whose variances the restart test uses."""

    def variances(self) -> list[float]:
        """The posterior variance of each of the `c` coordinates."""


def log_likelihood(family: Family, moments: Tensor, values: Tensor) -> Tensor:
    """The log likelihood of `values` under each row of `n × p` moments, up to a constant."""
    if len(values) <= _FEW_VALUES:
        total = family.log_density(moments, values.expand(len(moments), -1)).sum(1).to(moments)
    else:
        model = likelihood(family, moments)
        total = moments.new_zeros(len(moments))
        if isinstance(model, DirectLikelihood):
            blocks = values[None].split(_BLOCK, dim=1)  # every value is its own summary
        else:
            blocks = tuple(
                model.summarise(block[None], block.new_full((1,), len(block), dtype=torch.long))
                for block in values.split(_BLOCK)
            )
        for summary in blocks:
            total += model.evaluate(summary)[:, 0]
    # The exponential-family likelihoods write the log of 0 as a huge negative number.
    return torch.where(total.abs() < 1e29, total, -torch.inf)


def _gammas(shapes: list[float], n: int, generator: torch.Generator) -> Tensor:
    """Draw `n` gamma variates of scale 1 for each shape, with a column for each shape."""
    column = torch.tensor(shapes, dtype=torch.float64, device=generator.device)[:, None]
    return gamma_variates(column, torch.ones_like(column), n, generator).T


@dataclass(frozen=True)
class ExponentialPosterior:
    """The gamma posterior of an exponential input's rate λ, from the paper's prior 1 / λ."""

    count: int = 0
    total: float = 0.0

    def updated(self, family: Family, values: Tensor) -> Self:
        return replace(self, count=self.count + len(values), total=self.total + float(values.sum()))

    def sample(self, family: Family, n: int, generator: torch.Generator) -> Tensor:
        return self.total / _gammas([self.count], n, generator)

    def coordinates(self, family: Family, moments: Tensor) -> Tensor:
        return self.total / moments

    def variances(self) -> list[float]:
        return [self.count]


@dataclass(frozen=True)
class PoissonPosterior:
    """The gamma posterior of a Poisson input's mean, from Jeffreys's prior."""

    count: int = 0
    total: float = 0.5

    def updated(self, family: Family, values: Tensor) -> Self:
        return replace(self, count=self.count + len(values), total=self.total + float(values.sum()))

    def sample(self, family: Family, n: int, generator: torch.Generator) -> Tensor:
        return _gammas([self.total], n, generator) / self.count

    def coordinates(self, family: Family, moments: Tensor) -> Tensor:
        return moments * self.count

    def variances(self) -> list[float]:
        return [self.total]


@dataclass(frozen=True)
class CategoricalPosterior:
    """The Dirichlet posterior of the categories' probabilities, from Jeffreys's prior."""

    counts: tuple[float, ...]

    def updated(self, family: Family, values: Tensor) -> Self:
        seen = values.long().bincount(minlength=len(self.counts)).tolist()
        return replace(self, counts=tuple(a + b for a, b in zip(self.counts, seen, strict=True)))

    def sample(self, family: Family, n: int, generator: torch.Generator) -> Tensor:
        gammas = _gammas(list(self.counts), n, generator)
        return gammas[:, 1:] / gammas.sum(1, keepdim=True)

    def coordinates(self, family: Family, moments: Tensor) -> Tensor:
        return moments

    def variances(self) -> list[float]:
        total = sum(self.counts)
        return [count * (total - count) / total**2 / (total + 1) for count in self.counts[1:]]


@dataclass(frozen=True)
class NormalPosterior:
    """The normal-gamma posterior of a normal input's mean and precision, from the prior 1 / σ².

    For a lognormal input it describes the logs. `squares` is the sum of squares about `mean`.
    """

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0

    def updated(self, family: Family, values: Tensor) -> Self:
        values = values.log() if isinstance(family, Lognormal) else values
        mean = float(values.mean())
        count = self.count + len(values)
        gap = mean - self.mean
        share = len(values) / count
        squares = self.squares + float((values - mean).square().sum()) + gap**2 * self.count * share
        return replace(self, count=count, mean=self.mean + gap * share, squares=squares)

    def sample(self, family: Family, n: int, generator: torch.Generator) -> Tensor:
        variance = self.squares / 2 / _gammas([(self.count - 1) / 2], n, generator)
        standard = torch.empty_like(variance).normal_(generator=generator)
        mean = self.mean + standard * (variance / self.count).sqrt()
        if not isinstance(family, Lognormal):
            return torch.cat([mean, variance.sqrt()], dim=1)
        mean = (mean + variance / 2).exp()
        return torch.cat([mean, mean * variance.expm1().sqrt()], dim=1)

    def coordinates(self, family: Family, moments: Tensor) -> Tensor:
        # The mean itself has no variance with under four observations; its standard score has.
        lognormal = isinstance(family, Lognormal)
        mean, std = Lognormal().parameters(moments) if lognormal else moments.split(1, dim=1)
        score = (mean - self.mean) / std * math.sqrt(self.count)
        return torch.cat([score, self.squares / 2 / std**2], dim=1)

    def variances(self) -> list[float]:
        return [1.0, (self.count - 1) / 2]


@dataclass(frozen=True)
class Constant:
    """An input whose observations are all equal. It has no posterior, and is held at that value."""

    value: float

    def updated(self, family: Family, values: Tensor) -> Self:
        return self

    def sample(self, family: Family, n: int, generator: torch.Generator) -> Tensor:
        moments = torch.zeros(n, len(family.moment_names), dtype=torch.float64, device="cpu")
        moments[:, 0] = self.value
        return moments

    def coordinates(self, family: Family, moments: Tensor) -> Tensor:
        return moments[:, :0]

    def variances(self) -> list[float]:
        return []


def _to_axes(scale: str, moments: Tensor) -> Tensor:
    """Map `n × p` moments to the coordinates in which the prior is flat."""
    mean, std = moments[:, :1], moments[:, 1:]
    if scale == "unit":
        return torch.cat([mean.logit(), (mean * (1 - mean) / std**2 - 1).log()], dim=1)
    return moments.log() if scale == "positive" else torch.cat([mean, std.log()], dim=1)


def _to_moments(scale: str, points: Tensor) -> Tensor:
    """Map `n × p` points of the grid back to moments; the inverse of `_to_axes`."""
    first, second = points[:, :1], points[:, 1:]
    if scale == "unit":
        mean = first.sigmoid()
        return torch.cat([mean, (mean * (1 - mean) * (-second).sigmoid()).sqrt()], dim=1)
    return points.exp() if scale == "positive" else torch.cat([first, second.exp()], dim=1)


def _scale_of(family: Family, values: Tensor) -> str:
    """Name the range of the family's values: "unit", "positive" or "real"."""
    if isinstance(family, Beta):
        return "unit"
    negative = -values.abs().mean()[None]
    return "real" if values.min() < 0 or family.supports(negative).all() else "positive"


@dataclass(frozen=True)
class GridPosterior:
    """The posterior of one or two moments, as a grid of cells along its principal axes.

    The prior is flat in the log of the standard deviation, and in the mean, or its log for a family
    without negative values. For the beta it is flat in the mean's logit and in log(a + b).

    Attributes
    ----------
    points : Tensor, g × p
        The cells' centres, in those coordinates.
    edges : Tensor, p × p
        The vectors along a cell's edges, one in each row.
    log_masses : Tensor, g
    """

    scale: str
    points: Tensor
    edges: Tensor
    log_masses: Tensor

    @classmethod
    def fit(cls, family: Family, values: Tensor, fitted: Tensor) -> Self | None:
        """Move and stretch the grid, starting at the `fitted` moments, to cover the posterior.

        Returns None if that fails, because the family cannot give the values or they are too few.
        """
        scale = _scale_of(family, values)
        centre = _to_axes(scale, fitted[None])[0]
        spreads = torch.ones_like(centre) / math.sqrt(len(values))
        if scale == "real":
            spreads[0] *= float(values.std()) or 1.0
        elif scale == "positive":
            spreads[0] *= float(values.std() / values.mean()) or 1.0
        root = spreads.diag()  # the Cholesky factor of the posterior's covariance
        identity = torch.ones_like(centre).diag()
        for _ in range(_MOST_PASSES):
            grid = cls._around(scale, centre, root, family, values)
            if not grid.log_masses.isfinite().any():
                root = 2 * root
                continue
            mean, covariance = grid._mean_and_covariance()
            new_root, failed = torch.linalg.cholesky_ex(covariance)
            if failed or not new_root.isfinite().all():
                return None
            change = torch.cat([new_root - root, (mean - centre)[:, None]], dim=1)
            relative = torch.linalg.solve_triangular(root, identity, upper=False) @ change
            if relative.abs().max() < _SETTLED:
                return grid
            centre, root = mean, new_root
        return None

    @classmethod
    def _around(
        cls, scale: str, centre: Tensor, root: Tensor, family: Family, values: Tensor
    ) -> Self:
        p, cells = len(centre), _CELLS[len(centre)]
        axis = torch.arange(cells, dtype=centre.dtype, device=centre.device) - (cells - 1) / 2
        edges = root.T * (2 * _HALF_WIDTH / cells)
        points = centre + torch.cartesian_prod(*[axis] * p).reshape(-1, p) @ edges
        moments = _to_moments(scale, points)
        points = points[moments.isfinite().all(1) & family.feasible(moments)]
        empty = cls(scale, points, edges, points.new_zeros(len(points)))
        return empty.updated(family, values) if len(points) else empty

    def updated(self, family: Family, values: Tensor) -> Self:
        logs = log_likelihood(family, _to_moments(self.scale, self.points), values)
        return replace(self, log_masses=self.log_masses + logs)

    def sample(self, family: Family, n: int, generator: torch.Generator) -> Tensor:
        centres = self.points[Weights.from_logs(self.log_masses).multinomial(n, generator)]
        offsets = torch.empty_like(centres).uniform_(-0.5, 0.5, generator=generator) @ self.edges
        moments = _to_moments(self.scale, centres + offsets)
        feasible = family.feasible(moments)[:, None]
        return torch.where(feasible, moments, _to_moments(self.scale, centres))

    def coordinates(self, family: Family, moments: Tensor) -> Tensor:
        return _to_axes(self.scale, moments)

    def variances(self) -> list[float]:
        if not self.log_masses.isfinite().any():
            return [math.inf] * len(self.edges)  # the posterior has left the grid: restart
        variances: list[float] = self._mean_and_covariance()[1].diagonal().tolist()
        return variances

    def _mean_and_covariance(self) -> tuple[Tensor, Tensor]:
        masses = Weights.from_logs(self.log_masses).normalised()
        mean = masses @ self.points
        gaps = self.points - mean
        return mean, (gaps.T * masses) @ gaps + self.edges.T @ self.edges / 12


# By exact type, since a subclass may have another density.
_CONJUGATE_PRIORS: dict[type[Family], Posterior] = {
    families.Exponential: ExponentialPosterior(),
    families.Poisson: PoissonPosterior(),
    families.Normal: NormalPosterior(),
    families.Lognormal: NormalPosterior(),
}


def plain_values(name: str, model: InputModel) -> Tensor:
    """Return the input's observations, refusing any that are not complete, independent values."""
    if (values := model.observations.values) is None:
        raise InputError(
            f"OnlineQuantifier needs each input's own complete, independent values, and {name!r} "
            f"is {model.description}. Use metamodel_bootstrap or direct_bootstrap."
        )
    if isinstance(model.family, WithZeros):
        raise InputError(
            f"OnlineQuantifier has no posterior for a point mass at 0, and {name!r} is "
            f"{model.description}. Use metamodel_bootstrap or direct_bootstrap."
        )
    if not model._in_time_order:  # so that the order of a frequency table is not taken for a trend
        generator = torch.Generator().manual_seed(len(values))
        return values[torch.randperm(len(values), generator=generator, device="cpu")]
    return values


def checked_observations(name: str, family: Family, data: Any) -> Tensor:
    """Turn one value or many into a tensor, refusing any that has no likelihood in `family`."""
    label = f"Input {name!r}"
    if isinstance(data, Tensor | np.ndarray):
        data = data.reshape(1) if data.ndim == 0 else data
    elif not hasattr(data, "__len__"):
        data = [data]
    values = as_observations(data, label, least=0)
    support = family.support
    if type(family) is families.Categorical:
        support = f"the categories 0 … {len(family.moment_names)} of its first observations"
    require(family.supports(values), values, label, f"The {family.name} family takes {support}.")
    for edge in _NO_DENSITY_AT.get(type(family), ()):
        advice = (
            f"A {family.name} density is 0 or infinite there, which leaves no posterior. If the "
            "value was rounded, give the middle of the range that it stands for."
        )
        require(values != edge, values, label, advice)
    return values


def fit_posterior(name: str, family: Family, values: Tensor) -> Posterior:
    """The posterior from all of an input's observations: conjugate if there is one."""
    fitted = sample_moments(family, values, float(values.mean()))
    if values.min() == values.max() and point_masses(family, fitted[None]).all():
        return Constant(float(values[0]))
    if type(family) in (families.Bernoulli, families.Categorical):
        return CategoricalPosterior((0.5,) * (len(fitted) + 1)).updated(family, values)
    if type(family) in _CONJUGATE_PRIORS:
        return _CONJUGATE_PRIORS[type(family)].updated(family, values)
    if len(fitted) > 2:
        raise InputError(
            f"The family {family.name} of {name!r} has {len(fitted)} moments, and the online "
            "method takes your own families with one or two. Use a batch method."
        )
    if isinstance(family, families.Gamma | families.Beta):
        shape = float(fitted[0] / fitted[1]) ** 2
        if shape * len(values) > _MOST_TOTAL_SHAPE:
            raise InputError(
                f"The observations of {name!r} vary so little about their mean that rounding would "
                f"swamp a {family.name} likelihood. Use 'normal', which is all but the same here."
            )
    grid = GridPosterior.fit(family, values, fitted)
    if grid is None:
        raise InputError(
            f"Input {name!r} has no proper posterior: either no {family.name} distribution could "
            f"have given all {len(values):,} observations, or they are too few to settle one."
        )
    return grid
