"""What was seen of an input, and the checks on whatever a user passes as data."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import partial

import torch
from torch import Tensor

from ..errors import IUQWarning
from .distribution import Distribution, Stream
from .sketch import Draws, Sketch, even_draws, of_values


class Seen(ABC):
    """Data of one kind, and the unit of them that is resampled.

    Attributes
    ----------
    size : int
        The number of independent units.
    units : str
        What those are, in the plural.
    recorded : dict of Tensor
        All that was seen, by a name for messages. A checkpoint tells data sets apart by it.
    values : Tensor or None
        Set if the data are complete, independent values.
    """

    size: int
    units: str = "observations"
    recorded: dict[str, Tensor]
    values: Tensor | None = None

    @abstractmethod
    def warnings(self, name: str, level: float) -> Iterator[IUQWarning]:
        """Reasons for distrust, raised by chance with probability at most `level`."""

    def sketches(self, draws: Draws) -> tuple[Sketch, ...]:
        """The data beside what their fit `draws`. By default those are the `values`, if known."""
        return (of_values(self.values, draws()),)

    def resample_twice(
        self, n_outer: int, n_inner: int, generator: torch.Generator
    ) -> Tensor | None:
        """Moments, `n_outer × n_inner × p`, of resamples of resamples; None if not available."""
        return None


class Observations(Seen):
    """Data, and how parameters are estimated from them. All of them together give `fitted`."""

    fitted: Tensor

    @abstractmethod
    def resample(self, n: int, generator: torch.Generator) -> Tensor:
        """The parameters of `n` bootstrap resamples, on the CPU."""

    def resample_fit(self, n: int, generator: torch.Generator) -> Tensor | None:
        """A second kind of resample, which a small sample's interval must cover too, or None.

        For plain values it comes from the fitted distribution.
        """
        return None


def as_bytes(labels: Iterable[object]) -> Tensor:
    """Labels in a form that can be `recorded`."""
    return torch.tensor(list(repr(list(labels)).encode()), device="cpu")


class Sampler:
    """A distribution's methods, bound to one batch of replications."""

    def __init__(self, distribution: Distribution, parameters: Tensor, stream: Stream) -> None:
        parameters, self.labels = distribution.realised(parameters, stream), distribution.labels
        self.shown, self.shown_moment = distribution.shown, distribution.shown_moment
        self.probabilities = partial(distribution.probabilities, parameters)
        self.draw = partial(distribution.draw, parameters, stream)
        self.mean_and_std = partial(distribution.mean_and_std, parameters)
        self.controls = partial(distribution.controls, parameters)
        self.views = distribution.views


class InputModel:
    """What the methods and the runner see of any input. Its two halves document what they lend."""

    def __init__(self, observations: Observations, distribution: Distribution) -> None:
        self.observations, self.distribution = observations, distribution
        self.size, self.fitted = observations.size, observations.fitted
        self.description, self.moment_names = distribution.name, distribution.moment_names
        self.family, self.day = distribution.family, distribution.day
        self.resample_twice, self.feasible = observations.resample_twice, distribution.feasible

    @property
    def fixed_by_moments(self) -> bool:
        """Whether the moments alone settle the distribution of a resample."""
        return len(self.observations.fitted) == len(self.moment_names)

    @property
    def earlier(self) -> "InputModel":
        """The input as it was simulated for a checkpoint of format 1."""
        return self

    def with_family_uncertainty(self) -> "InputModel":
        """The input with `rivals`, if its family was not the user's choice."""
        return self

    def rivals(self, n: int, generator: torch.Generator) -> Tensor | None:
        """Parameters that stand for the data, then for `n` resamples, if the family is wrong."""
        return None

    def parameters_near(self, moments: Tensor, resamples: Tensor) -> Tensor:
        """Parameters with these moments, or else the nearest of the `resamples`."""
        if self.fixed_by_moments:
            return moments
        offered = resamples[:, : moments.shape[1]]
        centre, spread = offered.mean(0), offered.std(0).clamp_min(1e-300)
        distances = torch.cdist((moments - centre) / spread, (offered - centre) / spread)
        return resamples[distances.argmin(1)]

    def resample(self, n: int, generator: torch.Generator) -> Tensor:
        return self.observations.resample(n, generator)

    def sampler(self, parameters: Tensor, stream: Stream) -> Sampler:
        return Sampler(self.distribution, parameters, stream)

    def sketches(self) -> tuple[Sketch, ...]:
        """The data beside what is simulated from their fit."""
        seen = self.observations
        return seen.sketches(partial(even_draws, self.distribution, seen.fitted))

    def warnings(self, name: str, level: float) -> list[IUQWarning]:
        return list(self.observations.warnings(name, level))
