"""A space-filling design in the unit cube, and the map that carries it into an ellipsoid."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.special import betaincinv
from torch import Tensor

from .ellipsoid import Ellipsoid

_CANDIDATES = 100
_DISTANCES = 4_000_000  # pairwise distances held at once
_BISECTIONS = 12


def maximin_latin_hypercube(
    n: int, dimension: int, *, generator: torch.Generator | None = None
) -> Tensor:
    """Of many random Latin hypercubes, the one whose closest two points are furthest apart.

    Large designs try fewer candidates, since they differ little.

    Returns
    -------
    Tensor, n × dimension
        In float64 on the generator's device, with one point in each of the `n` slices of every
        axis.

    Examples
    --------
    >>> from iuq_gp.designs import maximin_latin_hypercube
    >>> (4 * maximin_latin_hypercube(4, 2)).long()[:, 0].sort().values.tolist()
    [0, 1, 2, 3]
    """
    if n < 1 or dimension < 1:
        raise ValueError(f"Expected at least 1 point and 1 dimension; got {n} and {dimension}.")
    if generator is None:
        generator = torch.Generator()
        generator.seed()
    shape = (2, max(1, min(_CANDIDATES, _DISTANCES // (n * max(n, dimension)))), n, dimension)
    keys, offsets = torch.rand(
        shape, generator=generator, dtype=torch.float64, device=generator.device
    )
    candidates: Tensor = (keys.argsort(dim=1) + offsets) / n
    if len(candidates) == 1:
        return candidates[0]
    distances = torch.cdist(candidates, candidates)
    distances.diagonal(dim1=1, dim2=2).fill_(torch.inf)
    return candidates[distances.amin(dim=(1, 2)).argmax()]


def cube_to_ball(points: Tensor) -> Tensor:
    """Map `n × d` points of the unit cube into the unit ball, uniform to uniform.

    The polar coordinates of a uniform point in a ball are independent, so each comes from one
    coordinate of the cube by its inverse distribution function (Sun and Farooq 2002).

    Returns
    -------
    Tensor, n × d

    Examples
    --------
    >>> import torch
    >>> from iuq_gp.designs import cube_to_ball
    >>> bool(cube_to_ball(torch.rand(50, 3, dtype=torch.float64)).norm(dim=1).max() <= 1)
    True
    """
    d = points.shape[1]
    if d == 1:
        return 2 * points - 1
    radius, turn = points[:, :1] ** (1 / d), 2 * math.pi * points[:, -1:]
    # An angle with density ∝ sinᵏ has (1 − cos)/2 ~ Beta((k + 1)/2, (k + 1)/2).
    shapes = (np.arange(d - 2, 0, -1) + 1) / 2
    halves = betaincinv(shapes, shapes, points[:, 1:-1].numpy(force=True))
    cosines = 1 - 2 * torch.from_numpy(halves).to(points)
    remaining = torch.cat([radius, (1 - cosines**2).sqrt()], dim=1).cumprod(dim=1)
    last = remaining[:, -1:]
    return torch.cat([remaining[:, :-1] * cosines, last * turn.cos(), last * turn.sin()], dim=1)


def ellipsoid_design(
    ellipsoid: Ellipsoid,
    n: int,
    *,
    feasible: Callable[[Tensor], Tensor] | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """A maximin Latin hypercube of `n × d` points that fills the ellipsoid.

    `feasible` maps `n × d` points to `n` booleans and must accept the centre. Where a ray from
    the centre leaves the feasible set early, the radius along it shrinks in proportion, so points
    stay spread out instead of piling up on the boundary.

    Returns
    -------
    Tensor, n × d

    Examples
    --------
    >>> import torch
    >>> from iuq_gp.designs import Ellipsoid, ellipsoid_design
    >>> ellipsoid = Ellipsoid.around(torch.randn(1000, 2, dtype=torch.float64))
    >>> bool(ellipsoid.contains(ellipsoid_design(ellipsoid, 20)).all())
    True
    """
    centre = ellipsoid.centre
    if feasible is not None and not feasible(centre[None]).all():
        raise ValueError(f"The ellipsoid's centre {centre.tolist()} is not feasible.")
    if ellipsoid.rank == 0:
        return centre.repeat(n, 1)
    ball = cube_to_ball(maximin_latin_hypercube(n, ellipsoid.rank, generator=generator)).to(centre)
    steps = ball @ ellipsoid.axes.T
    if feasible is not None:
        radii = ball.norm(dim=1, keepdim=True).clamp_min(torch.finfo(ball.dtype).eps)
        steps = steps * _feasible_fraction(centre, steps / radii, feasible)
        # A set that is not convex can have holes short of the ray's end.
        steps = steps * _feasible_fraction(centre, steps, feasible)
    return centre + steps


def _feasible_fraction(
    centre: Tensor, steps: Tensor, feasible: Callable[[Tensor], Tensor]
) -> Tensor:
    """A fraction of each step, `n × 1`, that ends at a feasible point: 1, or near the boundary."""
    inside = feasible(centre + steps)[:, None].to(steps)
    if inside.all():
        return inside
    for halving in range(1, _BISECTIONS + 1):
        longer = (inside + 0.5**halving).clamp_max(1)
        inside = torch.where(feasible(centre + steps * longer)[:, None], longer, inside)
    return inside
