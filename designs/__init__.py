"""Where to simulate: an enclosing ellipsoid, a Latin hypercube, and the map between them."""

from .ellipsoid import Ellipsoid, acceptance_plan, enclosing_ellipsoid
from .space_filling import cube_to_ball, ellipsoid_design, maximin_latin_hypercube

__all__ = [
    "Ellipsoid",
    "acceptance_plan",
    "cube_to_ball",
    "ellipsoid_design",
    "enclosing_ellipsoid",
    "maximin_latin_hypercube",
]
