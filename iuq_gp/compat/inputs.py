"""The members that earlier releases gave `Input`, `Joint` and `Arrivals`."""

from functools import partial

import torch
from torch import Tensor

from ..inputs.arrivals import Arrivals
from ..inputs.input import Input
from ..inputs.model import InputModel
from ..inputs.schemes import NONPARAMETRIC, PARAMETRIC
from ..inputs.sketch import Sketch, even_draws
from .members import old_method, old_property, renamed

renamed(
    InputModel,
    concerns="warnings",
    doubted="_with_family_uncertainty",
    feasible="distribution.feasible",
    fixed_by_moments="distribution.fixed_by_moments",
    parameters_near="distribution.parameters_near",
)


@old_property(InputModel)
def earlier(self: InputModel) -> InputModel:
    """The input as it was simulated for a checkpoint of format 1."""
    return self._as_in_format_1()


@old_method(InputModel)
def sketches(self: InputModel) -> tuple[Sketch, ...]:
    """Pictures of the data beside what is simulated from their fit."""
    draws = partial(even_draws, self.distribution, self.observations.fitted)
    return self.observations.sketches(draws)


@old_method(InputModel)
def rivals(self: InputModel, n: int, generator: torch.Generator) -> Tensor | None:
    """The parameters of the data, then of `n` nonparametric resamples; None without that scheme."""
    resampler = self.observations.schemes().get(NONPARAMETRIC)
    if resampler is None:
        return None
    return torch.cat([self.observations.centre(NONPARAMETRIC)[None], resampler(n, generator)])


@old_method(Input, Arrivals)
def resample_fit(self: InputModel, n: int, generator: torch.Generator) -> Tensor | None:
    """The parameters of `n` resamples by the parametric scheme; None without that scheme."""
    # In the release that had this method, arrivals never had the scheme.
    if isinstance(self, Arrivals):
        return None
    resampler = self.observations.schemes().get(PARAMETRIC)
    return None if resampler is None else resampler(n, generator)
