"""How an input's parameters are turned into the values that a simulator draws."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..seeds import keyed_uniforms
from .families import BY_NAME, Family
from .families.discrete import Categorical
from .families.variates import uniforms
from .shape import Ramps, Steps


@dataclass
class Stream:
    """One input's random numbers for one batch of replications.

    Attributes
    ----------
    generator : torch.Generator
    keys : Tensor or None
        Under common random numbers, an integer for each row. Rows with equal keys get equal
        uniforms, in this batch or any other, so values must then come from `uniforms` by inversion.
    weighted : bool
        Whether the values will be weighted by likelihood ratios, and so must follow their family's
        density exactly.
    position : int
        How many uniforms each row has used under common random numbers.
    """

    generator: torch.Generator
    keys: Tensor | None = None
    weighted: bool = False
    position: int = 0
    state: Any = None  # whatever a distribution carries from one draw to the next

    def uniforms(self, like: Tensor, n: int) -> Tensor:
        """The next `n` uniforms for each row of `like`, in its dtype and on its device."""
        if self.keys is None:
            return uniforms((len(like), n), self.generator, like.dtype)
        positions = torch.arange(self.position, self.position + n, device=self.keys.device)
        self.position += n
        values = keyed_uniforms(self.keys[:, None], positions).to(like)
        return values.clamp_max_(1 - torch.finfo(like.dtype).eps / 2)


class Distribution(ABC):
    """The distributions that an input can have, one for each row of float64 parameters.

    A subclass must set `name` and write `draw`. The defaults assume that the parameters are the
    mean and the standard deviation of independent draws. With other moments, also set
    `moment_names` and write `feasible` and `mean_and_std`. If the draws are not independent, write
    `controls` too.

    Attributes
    ----------
    name : str
        A few words for the summary.
    moment_names : tuple of str
        The names of the first parameters, over which the metamodel is fitted.
    fixed_by_moments : bool
        Whether any feasible moments can be simulated. Set it to False if further parameters follow
        the moments, and then only resamples are simulated.
    family : Family or None
        The family, if the draws are independent values from one.
    day : tuple of float or None
        If the draws run out when a day ends: its start, its end, and its mean number of draws.
    labels : tuple, dict of tuple, or None
        The labels, if the draws are positions among labels; by column, if there are columns.
    """

    name: str
    moment_names: tuple[str, ...] = Family.moment_names
    fixed_by_moments: bool = True
    family: Family | None = None
    day: tuple[float, float, float] | None = None
    labels: Any = None

    @abstractmethod
    def draw(self, parameters: Tensor, stream: Stream, n: int) -> Tensor:
        """The next `n` values for each of the `batch` rows of parameters, `batch × n`."""

    def realised(self, parameters: Tensor, stream: Stream) -> Tensor:
        """The parameters, with columns added for anything that is drawn once in a replication."""
        return parameters

    def shown(self, values: Tensor) -> Any:
        """Convert drawn values to the form in which a simulator receives them."""
        return values

    def shown_moment(self, moment: Tensor) -> Any:
        """Convert a mean or a standard deviation to the form in which a simulator receives it."""
        return moment

    def probabilities(self, parameters: Tensor) -> Tensor | None:
        """The chance of each of the `labels`, `batch × labels`."""
        return None

    def feasible(self, moments: Tensor) -> Tensor:
        """Whether each row of moments can be simulated."""
        return moments[..., 1] >= 0

    def parameters_near(self, moments: Tensor, resamples: Tensor) -> Tensor:
        """Parameters with these `n × p` moments, or else the nearest rows of `resamples`."""
        if self.fixed_by_moments:
            return moments
        offered = resamples[:, : moments.shape[1]]
        centre, spread = offered.mean(0), offered.std(0).clamp_min(1e-300)
        distances = torch.cdist((moments - centre) / spread, (offered - centre) / spread)
        return resamples[distances.argmin(1)]

    def mean_and_std(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of the draws, for each row of parameters."""
        return parameters[:, 0], parameters[:, 1]

    def controls(self, parameters: Tensor, values: Tensor, counted: Tensor) -> Tensor:
        """Control variates with mean zero, `batch × c`, from the `batch × n` drawn values.

        By default they are the sum of the standardised values and the sum of their squares less
        one. Both run over the values that `counted` marks as used by the simulator.
        """
        mean, std = (moment[:, None] for moment in self.mean_and_std(parameters))
        counted = counted & (std > 0)
        standard = torch.where(counted, values - mean, 0).div_(std.masked_fill(std == 0, 1))
        squares = torch.linalg.vecdot(standard, standard) - counted.sum(1)
        return torch.stack([standard.sum(1), squares], dim=1)

    def views(self, values: Tensor) -> Tensor:
        """The quantities, `... × views`, to compare with knots; by default the values alone."""
        return values[..., None]

    def steps(self, n_knots: int, fitted: Tensor) -> Steps | None:
        """Up to `n_knots` thresholds across the `fitted` distribution (see `shape.py`), or None."""
        return None

    def survival(self, parameters: Tensor, steps: Steps) -> Tensor:
        """Each row's exact P(draw > knot), `batch × knots`. Write this if you write `steps`."""
        raise NotImplementedError


class Parametric(Distribution):
    """Independent draws from a family. The parameters are the family's moments."""

    family: Family

    def __init__(self, family: Family) -> None:
        self.family = family
        self.name = family.name
        self.moment_names = tuple(family.moment_names)

    def draw(self, parameters: Tensor, stream: Stream, n: int) -> Tensor:
        if stream.keys is None:
            return self.family.sample(parameters, n, stream.generator)
        return self.family.quantile(parameters, stream.uniforms(parameters, n))

    def feasible(self, moments: Tensor) -> Tensor:
        return self.family.feasible(moments)

    def mean_and_std(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        return self.family.mean_and_std(parameters)

    def steps(self, n_knots: int, fitted: Tensor) -> Steps | None:
        # The steps' expectations must be exact, and a user's family may have only a rough cdf.
        if isinstance(self.family, Categorical) or type(self.family) not in BY_NAME.values():
            return None
        place = Steps.between_counts if self.family.discrete else Ramps.through
        return place(partial(self.family.quantile, fitted[None]), n_knots)

    def survival(self, parameters: Tensor, steps: Steps) -> Tensor:
        mean, std = (moment[:, None] for moment in self.mean_and_std(parameters))
        survival = steps.expected(lambda values: 1 - self.family.cdf(parameters, values), mean)
        if (std > 0).all():
            return survival
        constant = steps.counts(mean[..., None], torch.ones_like(mean))[:, :-1]
        return torch.where(std > 0, survival, constant)
