"""The posterior of any family with one or two moments, by quadrature."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ...inputs.families import Beta, Family
from ..weights import Weights
from .posterior import log_likelihood

_REACH = 8.0  # standard deviations on each side of the mean
_CELLS = {1: 512, 2: 64}  # along each axis, by the number of axes
_MOST_PASSES = 40
_SETTLED = 0.15  # in standard deviations


def _to_axes(scale: str, moments: Tensor) -> Tensor:
    """The coordinates in which the prior is flat."""
    mean, std = moments[:, :1], moments[:, 1:]
    if scale == "unit":
        return torch.cat([mean.logit(), (mean * (1 - mean) / std**2 - 1).log()], dim=1)
    return moments.log() if scale == "positive" else torch.cat([mean, std.log()], dim=1)


def _to_moments(scale: str, points: Tensor) -> Tensor:
    first, second = points[:, :1], points[:, 1:]
    if scale == "unit":
        mean = first.sigmoid()
        return torch.cat([mean, (mean * (1 - mean) * (-second).sigmoid()).sqrt()], dim=1)
    return points.exp() if scale == "positive" else torch.cat([first, second.exp()], dim=1)


def _scale_of(family: Family, values: Tensor) -> str:
    if isinstance(family, Beta):
        return "unit"
    negative = -values.abs().mean()[None]
    return "real" if values.min() < 0 or family.supports(negative).all() else "positive"


@dataclass(frozen=True)
class GridPosterior:
    """Cells of constant density, laid along the posterior's own axes.

    The prior is flat in the log of the standard deviation, and in the mean, or its log for a
    family without negative values. For the beta it is flat in the mean's logit and in log(a + b).

    Attributes
    ----------
    points : Tensor, g × p
        The cells' centres, in those coordinates.
    edges : Tensor, p × p
        A cell's edges, one a row.
    log_masses : Tensor, g
    """

    scale: str
    points: Tensor
    edges: Tensor
    log_masses: Tensor

    @classmethod
    def fit(cls, family: Family, values: Tensor, fitted: Tensor) -> Self | None:
        """Move and stretch the grid from the `p` fitted moments until it frames the posterior.

        None if it never does: no member could have given the values, or they are too few.
        """
        scale = _scale_of(family, values)
        centre = _to_axes(scale, fitted[None])[0]
        spreads = torch.ones_like(centre) / math.sqrt(len(values))
        if scale == "real":
            spreads[0] *= float(values.std()) or 1.0
        elif scale == "positive":
            spreads[0] *= float(values.std() / values.mean()) or 1.0
        root, identity = spreads.diag(), torch.ones_like(centre).diag()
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
        edges = root.T * (2 * _REACH / cells)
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
