"""What more data would do to an interval."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from ..kriging.surface import Surface
from ..results.boundary import Boundary
from ..results.family import FamilyUncertainty
from .cloud import Cloud
from .experiment import Experiment
from .intervals import Tails, endpoints, tails_for_sizes


class Now(NamedTuple):
    """An interval's width, simulation's share of its variance, and any doubt about families."""

    width: float
    noise: float
    doubt: FamilyUncertainty | None


@dataclass(frozen=True)
class Forecast:
    """The analysis as it would be after `extra` observations that leave the fits unchanged."""

    experiment: Experiment
    surface: Surface
    boundary: Boundary | None
    now: Now

    def sizes(self, extra: Mapping[str, int]) -> dict[str, int]:
        return {name: fit.size + extra.get(name, 0) for name, fit in self.experiment.inputs.items()}

    def cloud(self, extra: Mapping[str, int]) -> Cloud:
        """The resamples, with each input's closing in on its fit as 1/√size."""
        experiment, sizes = self.experiment, self.sizes(extra)
        cloud, scale = experiment.cloud.thinned(), experiment.design.scale
        shrinkage = [
            math.sqrt(fit.size / sizes[name])
            for name, fit in experiment.inputs.items()
            for _ in fit.moments
        ]
        centre = scale.warp(experiment.fitted)
        moments = scale.unwarp(
            centre + (scale.warp(cloud.moments) - centre) * centre.new_tensor(shrinkage)
        )
        if self.boundary is None or not any(extra.values()):
            return replace(cloud, moments=moments)
        unstable = torch.from_numpy(self.boundary.beyond(moments)).to(moments.device)
        overload = cloud.overload
        typical = overload.bounds[cloud.unstable].median(0).values
        bounds = torch.where(cloud.unstable[:, None], overload.bounds, typical)
        return Cloud(
            moments, unstable, cloud.parts, replace(overload, unstable=unstable, bounds=bounds)
        )

    def width(self, extra: Mapping[str, int]) -> float:
        """The width from data alone. It goes through the surface, so it follows any bend."""
        cloud = self.cloud(extra)
        ends = endpoints(cloud, self.surface.mean_at(cloud.moments), self._tails(extra))
        return float(ends.diff()) if ends.isfinite().all() else math.inf

    def width_after(self, extra: Mapping[str, int]) -> float:
        """The width of the result's own interval."""
        (width, noise, doubt), before, after = self.now, self.width({}), self.width(extra)
        if not before > 0:
            return width
        if not math.isfinite(width + before):
            return after
        # More data do nothing about the part of the width that is simulation error.
        factor = math.sqrt((1 - noise) * (after / before) ** 2 + noise)
        return width * factor if doubt is None else doubt.width_after(factor)

    def settles(self, extra: Mapping[str, int]) -> bool:
        """Whether the resamples that disagree with the rest on overload all fit in a tail."""
        if self.boundary is None:
            return True
        cloud, tail = self.cloud(extra), min(self._tails(extra))
        chances = [float(part.double().mean()) for part in cloud.unstable.split(list(cloud.parts))]
        return max(chances) < tail or min(chances) > 1 - tail

    def overload_variances(self) -> dict[str, float]:
        """Each input's part in the doubt about overload; empty if there is none."""
        if self.boundary is None:
            return {}
        cloud = self.experiment.cloud.thinned()
        points, normals = self.boundary.coordinates(cloud.moments), self.boundary.normals
        normals = normals / (points @ normals).std(0)
        chances = (self.boundary.scores(cloud.moments) > 0).mean(0)
        return {
            name: float((points[:, own] @ normals[own]).var(0) @ (chances * (1 - chances)))
            for name, own in zip(
                self.experiment.inputs, self.experiment.moment_columns, strict=True
            )
        }

    def _tails(self, extra: Mapping[str, int]) -> Tails:
        return tails_for_sizes(self.experiment, self.surface, list(self.sizes(extra).values()))
