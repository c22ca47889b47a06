"""From an input's parameters to its draws."""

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

    Under common random numbers `keys` holds an integer for each row, and rows with equal keys get
    equal uniforms, in this batch or any other. Values must then come from `uniforms` by inversion.
    Values that will be `weighted` must follow their family's density exactly.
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
    """The distributions that an input can have, one for each row of float64 *parameters*.

    The parameters are its moments, followed by anything else that is needed to pin it down.

    Attributes
    ----------
    name : str
    moment_names : tuple of str
    family : Family or None
        Set if the draws are independent values from it.
    day : tuple of float or None
        If the draws run out when a day ends: its start, its end, and its mean count of them.
    labels : tuple, dict of tuple, or None
        Set if the draws are positions among these; by column, if there are columns.
    """

    name: str
    moment_names: tuple[str, ...] = Family.moment_names
    family: Family | None = None
    day: tuple[float, float, float] | None = None
    labels: Any = None

    @abstractmethod
    def draw(self, parameters: Tensor, stream: Stream, n: int) -> Tensor:
        """The next `batch × n` values."""

    def realised(self, parameters: Tensor, stream: Stream) -> Tensor:
        """The parameters, then anything that is drawn once for a whole replication."""
        return parameters

    def shown(self, values: Tensor) -> Any:
        """Drawn values as a simulator gets them."""
        return values

    def shown_moment(self, moment: Tensor) -> Any:
        """Likewise, one of `mean_and_std`."""
        return moment

    def probabilities(self, parameters: Tensor) -> Tensor | None:
        """The chance of each of the `labels`, `batch × labels`."""
        return None

    def feasible(self, moments: Tensor) -> Tensor:
        """Whether each row of moments can be simulated."""
        return moments[..., 1] >= 0

    def mean_and_std(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's mean and standard deviation."""
        return parameters[:, 0], parameters[:, 1]

    def controls(self, parameters: Tensor, values: Tensor, counted: Tensor) -> Tensor:
        """Sums with mean zero, `batch × c`, over the drawn `batch × n` values that are `counted`.

        They are those of the standardised values, and of their squares less one.
        """
        mean, std = (moment[:, None] for moment in self.mean_and_std(parameters))
        counted = counted & (std > 0)
        standard = torch.where(counted, values - mean, 0).div_(std + (std == 0))
        squares = torch.linalg.vecdot(standard, standard) - counted.sum(1)
        return torch.stack([standard.sum(1), squares], dim=1)

    def views(self, values: Tensor) -> Tensor:
        """The numbers, `... × views`, by which drawn values are ranked for `steps`."""
        return values[..., None]

    def steps(self, n_knots: int, fitted: Tensor) -> Steps | None:
        """Up to this many steps about the `fitted` parameters, for what moments leave out."""
        return None

    def survival(self, parameters: Tensor, steps: Steps) -> Tensor:
        """The exact chance that a draw exceeds each knot, `batch × knots`."""
        raise NotImplementedError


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
