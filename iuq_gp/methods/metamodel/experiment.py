"""The plain data of an analysis: resamples, design points and replications."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...designs import Ellipsoid
from ...kriging.features import Features
from ...kriging.noise import PointStatistics
from ...kriging.surface import Surface
from ...results.parts import FittedInput
from ...seeds import Seeds
from ...storage import stored

stored("Ellipsoid")(Ellipsoid)

WORKING_RESAMPLES = 10_000
"""The most resamples that shape the design and the contributions."""
ROUGH_RESAMPLES = 2_500
"""Enough resamples to find where the endpoints lie and to judge their error."""


@stored("Cloud")
@dataclass(frozen=True)
class Cloud:
    """Resampled moments, `n × d`, in consecutive parts that were each resampled in one way.

    The first part is the ordinary bootstrap. A second comes from the fitted families.
    """

    moments: Tensor
    unstable: Tensor
    parts: tuple[int, ...]

    def thinned(self, most: int = WORKING_RESAMPLES) -> Self:
        """At most this many resamples of each part."""
        moments, unstable = (
            torch.cat([part[:most] for part in rows.split(list(self.parts))])
            for rows in (self.moments, self.unstable)
        )
        parts = tuple(min(part, most) for part in self.parts)
        return replace(self, moments=moments, unstable=unstable, parts=parts)

    def first(self, n_parts: int) -> Self:
        """The leading parts alone."""
        parts = self.parts[:n_parts]
        rows = slice(sum(parts))
        return replace(self, moments=self.moments[rows], unstable=self.unstable[rows], parts=parts)

    def stable(self, most: int = WORKING_RESAMPLES) -> Tensor:
        """The moments of the stable resamples among the first `most` of the first part."""
        n = min(most, self.parts[0])
        return self.moments[:n][~self.unstable[:n]]

    def infinite_where_unstable(self, values: Tensor) -> Tensor:
        """`... × n` values, with those of unstable resamples made infinite."""
        return values.masked_fill(self.unstable, torch.inf)


@stored("Design")
@dataclass(frozen=True)
class Design:
    """Where replications were run.

    Attributes
    ----------
    points : Tensor, k × d
    stage : Tensor, k
        0 for the fitted moments, 1 for the ellipsoid's hypercube, then each later round.
    ellipsoid : Ellipsoid
        In the coordinates of `scale.warp`.
    """

    points: Tensor
    stage: Tensor
    ellipsoid: Ellipsoid
    scale: Features


@stored("Experiment")
@dataclass(frozen=True)
class Experiment:
    """All that is needed to analyse any output, with neither simulator nor data at hand.

    Attributes
    ----------
    fitted : Tensor, 1 × d
    nested : Cloud, optional
        For a calibrated interval: the resamples of each resample, one part for each.
    fixed_by_moments : bool
        False with an empirical input, whose response is more than a function of its moments.
    point : Tensor, n
        The index of each replication's design point.
    """

    inputs: dict[str, FittedInput]
    fitted: Tensor
    cloud: Cloud
    nested: Cloud | None
    fixed_by_moments: bool
    interval: str
    confidence_level: float
    seed: int
    design: Design
    point: Tensor
    outputs: dict[str, Tensor]
    controls: Tensor

    @property
    def columns(self) -> list[slice]:
        """Where each input stands among the moments."""
        slices, start = [], 0
        for fit in self.inputs.values():
            slices.append(slice(start, start := start + len(fit.moments)))
        return slices

    def statistics(self, values: Tensor) -> PointStatistics:
        """One value for each replication, summarised by design point."""
        return PointStatistics.of(values, self.point, len(self.design.points))

    def saw_one_value(self, output: str) -> bool:
        """Whether the resamples differ but no replications do, as when a rare event is missed."""
        values, moments = self.outputs[output], self.cloud.moments[:ROUGH_RESAMPLES]
        return bool((values == values[0]).all() and (moments != moments[0]).any())

    def generator(self, *labels: str | int) -> torch.Generator:
        """A CPU generator for one random step of the analysis."""
        return Seeds(self.seed).generator("metamodel", *labels)


@stored("Metamodel")
class Metamodel(NamedTuple):
    """The surfaces of the mean output, and of the variance of one replication."""

    surface: Surface
    noise: Surface | None


def normals(generator: torch.Generator, like: Tensor, *shape: int) -> Tensor:
    """Standard normals from a CPU generator, in the dtype and on the device of `like`."""
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(like)
