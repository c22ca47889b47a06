"""Independent draws from a family, and the methods that need its density."""

from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from ..errors import InputError
from .distribution import Distribution, Stream
from .families import BY_NAME, Family
from .families.discrete import Categorical
from .model import InputModel
from .shape import Ramps, Steps


class Parametric(Distribution):
    """The members of a family, whose moments are all of the parameters."""

    family: Family

    def __init__(self, family: Family) -> None:
        self.family, self.name, self.moment_names = family, family.name, tuple(family.moment_names)

    def draw(self, parameters: Tensor, stream: Stream, n: int) -> Tensor:
        if stream.keys is None:
            return self.family.sample(parameters, n, stream.generator)
        return self.family.quantile(parameters, stream.uniforms(parameters, n))

    def feasible(self, moments: Tensor) -> Tensor:
        return self.family.feasible(moments)

    def mean_and_std(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        return self.family.mean_and_std(parameters)

    def steps(self, n_knots: int, fitted: Tensor) -> Steps | None:
        # Their means must be exact, and a user's family may have only a rough cdf.
        if isinstance(self.family, Categorical) or type(self.family) not in BY_NAME.values():
            return None
        place = Steps.between_counts if self.family.discrete else Ramps.through
        return place(partial(self.family.quantile, fitted[None]), n_knots)

    def survival(self, parameters: Tensor, steps: Steps) -> Tensor:
        mean, std = (moment[:, None] for moment in self.mean_and_std(parameters))
        shares = steps.expected(lambda values: 1 - self.family.cdf(parameters, values), mean)
        if (std > 0).all():
            return shares
        constant = steps.counts(mean[..., None], torch.ones_like(mean))[:, :-1]
        return torch.where(std > 0, shares, constant)


def families_with_densities(inputs: Mapping[str, InputModel], method: str) -> dict[str, Family]:
    """Each input's family, or an error that says why `method` cannot take that input."""
    families = {}
    for name, model in inputs.items():
        if not model.family or type(model.family).log_density is Family.log_density:
            raise InputError(
                f"{method} weights by the density of independent values, and the input {name!r} is "
                f"{model.distribution.name} ({type(model).__name__}), which has no log_density. "
                "Use an iuq.Input whose family has one, or metamodel_bootstrap."
            )
        families[name] = model.family
    return families
