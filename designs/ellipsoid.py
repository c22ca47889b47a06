"""The ellipsoid that holds most of a sample of points (Barton, Nelson and Xie 2013, §4.2)."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
import torch
from scipy import stats
from torch import Tensor

_FLAT = 1e-10  # an eigenvalue of the correlation matrix below this is rounding, not spread
_MAX_TESTS = 50


@dataclass(frozen=True)
class Ellipsoid:
    """The points `centre + axes @ u` with `|u| ≤ 1`.

    Attributes
    ----------
    centre : Tensor, d
    axes : Tensor, d × rank
        The rank is below `d` where the points lie in a subspace, as with a constant coordinate.
    inverse_axes : Tensor, rank × d
        Maps a point's offset from the centre to its `u`.

    Examples
    --------
    >>> import torch
    >>> from iuq_gp.designs import Ellipsoid
    >>> axes = torch.tensor([[2.0, 0.0], [0.0, 1.0]])
    >>> wide = Ellipsoid(torch.zeros(2), axes, axes.inverse())
    >>> wide.contains(torch.tensor([[1.5, 0.0], [0.0, 1.5]])).tolist()
    [True, False]
    """

    centre: Tensor
    axes: Tensor
    inverse_axes: Tensor

    @classmethod
    def around(cls, points: Tensor, coverage: float = 0.99) -> Self:
        """The smallest ellipsoid, shaped by the points' covariance, that holds `coverage` of them.

        Returns
        -------
        Ellipsoid

        Examples
        --------
        >>> import torch
        >>> from iuq_gp.designs import Ellipsoid
        >>> points = torch.randn(1000, 2, dtype=torch.float64)
        >>> round(Ellipsoid.around(points, coverage=0.9).contains(points).double().mean().item(), 2)
        0.9
        """
        if points.ndim != 2 or len(points) < 2 or not points.isfinite().all():
            raise ValueError(
                f"Expected finite points, n × d with n ≥ 2; got {tuple(points.shape)}."
            )
        if not 0 < coverage <= 1:
            raise ValueError(f"Expected a coverage in (0, 1]; got {coverage}.")
        varies = points.amax(0) > points.amin(0)
        centre = torch.where(varies, points.mean(0), points[0])
        spread = torch.where(varies, points.std(0), 1.0)
        # Standardising first keeps the rank the same in any units.
        standard = (points - centre) / spread
        variances, directions = torch.linalg.eigh(standard.T @ standard / (len(points) - 1))
        kept = variances > max(_FLAT, 100 * torch.finfo(points.dtype).eps)
        lengths, directions = variances[kept].sqrt(), directions[:, kept]
        radii = (standard @ directions / lengths).norm(dim=1)
        lengths = lengths * radii.kthvalue(math.ceil(coverage * len(points))).values
        axes = (spread * varies)[:, None] * directions * lengths
        return cls(centre, axes, (directions / lengths).T / spread)

    @property
    def rank(self) -> int:
        """The number of directions in which the ellipsoid has any extent."""
        return self.axes.shape[1]

    def contains(self, points: Tensor) -> Tensor:
        """Whether each of `... × d` points is inside, once projected on the ellipsoid's span.

        Returns
        -------
        Tensor of bool
        """
        radii = ((points - self.centre) @ self.inverse_axes.T).norm(dim=-1)
        return torch.le(radii, 1 + math.sqrt(torch.finfo(radii.dtype).eps))


@cache
def acceptance_plan(
    coverage: float = 0.99, shortfall: float = 0.97, level: float = 0.005, power: float = 0.95
) -> tuple[int, int]:
    """The smallest binomial test of an ellipsoid: draw `n` points, accept if over `c` are inside.

    An ellipsoid that holds `coverage` is refused with probability at most `level`, and one that
    holds only `shortfall` with probability at least `power`.

    Returns
    -------
    n, c : int
        The paper's B₁ and c.

    Examples
    --------
    >>> from iuq_gp.designs import acceptance_plan
    >>> n, c = acceptance_plan()
    >>> 0.97 < c / n < 0.99
    True
    """
    if not (0 < shortfall < coverage < 1 and 0 < level < power < 1):
        raise ValueError("Expected 0 < shortfall < coverage < 1 and 0 < level < power < 1.")
    for first in itertools.count(1, 1000):
        sizes = np.arange(first, first + 1000)
        limits = np.asarray(stats.binom.ppf(level, sizes, coverage)) - 1
        enough = np.flatnonzero(stats.binom.cdf(limits, sizes, shortfall) >= power)
        if enough.size:
            break
    return int(sizes[enough[0]]), int(limits[enough[0]])


def enclosing_ellipsoid(
    sample: Callable[[int], Tensor], *, coverage: float = 0.99, n_initial: int = 1000
) -> Ellipsoid:
    """Fit an ellipsoid to draws from `sample`, adding draws until it passes a test on new ones.

    Parameters
    ----------
    sample : callable
        `sample(n)` returns `n × d` new, independent points.
    coverage : float
        The share of the distribution to hold. The test rejects an ellipsoid that misses three times
        as much, 3(1 − coverage).
    n_initial : int
        The number of points in the first fit (the paper's B₀).

    Returns
    -------
    Ellipsoid

    Examples
    --------
    >>> import torch
    >>> from iuq_gp.designs import enclosing_ellipsoid
    >>> enclosing_ellipsoid(lambda n: torch.randn(n, 3, dtype=torch.float64)).centre.shape
    torch.Size([3])
    """
    n_test, limit = acceptance_plan(coverage, max(1 - 3 * (1 - coverage), coverage / 2))
    points = sample(n_initial)
    for _ in range(_MAX_TESTS):
        ellipsoid = Ellipsoid.around(points, coverage)
        fresh = sample(n_test)
        if ellipsoid.contains(fresh).sum() > limit:
            return ellipsoid
        points = torch.cat([points, fresh])
    raise ValueError(
        f"No ellipsoid passed in {_MAX_TESTS} tests. Does `sample` keep to one distribution?"
    )
