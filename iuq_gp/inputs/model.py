"""What every kind of input supplies: its observations, and the distribution that is simulated.

A new kind of input is one file, with three parts:

- A subclass of `Observations`, which says what is known and how it is resampled.
- A `Distribution`, which turns parameters into draws. `Parametric(family)` serves for independent
  values from a `Family`.
- A subclass of `InputModel`, whose constructor checks the user's data and passes those two to
  `InputModel.__init__`. Export it from `api.py`.

An input's *parameters* are a row of float64 numbers that fix its distribution: its moments,
followed by anything else that is needed.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import partial

import torch
from torch import Tensor

from ..errors import IUQWarning
from .distribution import Distribution, Stream
from .schemes import BOOTSTRAP, Resampler, Scheme
from .sketch import Draws, Sketch, of_values


class RawData(ABC):
    """An input's data before anything is fitted to them. A subclass sets `size` and `recorded`.

    Attributes
    ----------
    size : int
        The number of independent units, which are what the bootstrap resamples.
    units : str
        What those units are, in the plural, such as "days".
    recorded : dict of Tensor
        All of the data, under names for messages, such as "the data". A checkpoint compares these
        to tell whether it belongs to the same data.
    values : Tensor or None
        The data, if they are complete, independent values.
    """

    size: int
    units: str = "observations"
    recorded: dict[str, Tensor]
    values: Tensor | None = None

    @abstractmethod
    def warnings(self, name: str, level: float) -> Iterator[IUQWarning]:
        """Warnings about the input `name`. Sound data get one with probability at most `level`."""

    def sketches(self, draws: Draws) -> tuple[Sketch, ...]:
        """Pictures of the data beside the fit's `draws`; by default one histogram of `values`.

        The `draws` come from evenly spaced probabilities, so they represent the fit only if it uses
        one uniform for each value. Otherwise override this, if only to return no pictures.
        """
        return (of_values(self.values, draws()),)

    def resample_twice(
        self, n_outer: int, n_inner: int, generator: torch.Generator
    ) -> Tensor | None:
        """The moments, `n_outer × n_inner × p`, of a double bootstrap; None if there is none."""
        return None


class Observations(RawData):
    """An input's data, with the estimator of its parameters.

    A subclass must set `size`, `recorded` and `fitted`, and write `resample` and `warnings`. All
    else has a default.

    Attributes
    ----------
    fitted : Tensor
        The parameters that are estimated from all of the data, on the CPU.
    """

    fitted: Tensor

    @abstractmethod
    def resample(self, n: int, generator: torch.Generator) -> Tensor:
        """The parameters of `n` bootstrap resamples, one in each row, on the CPU."""

    def schemes(self) -> dict[Scheme, Resampler]:
        """The resampling schemes that suit these data, each with the function that draws by it."""
        return {BOOTSTRAP: self.resample}

    def centre(self, scheme: Scheme) -> Tensor:
        """The parameters of the original data, around which `scheme` resamples."""
        return self.fitted


class KeyedObservations(Observations):
    """Observations whose parameters end with the key of a resample, as `empirical.py` explains.

    A subclass supplies the parameters. Warnings, sketches and double bootstraps come from `data`.
    """

    def __init__(self, data: RawData, fitted: Tensor) -> None:
        self._data, self.fitted = data, fitted
        self.size, self.units = data.size, data.units
        self.recorded, self.values = data.recorded, data.values

    def resample_twice(
        self, n_outer: int, n_inner: int, generator: torch.Generator
    ) -> Tensor | None:
        return self._data.resample_twice(n_outer, n_inner, generator)

    def warnings(self, name: str, level: float) -> Iterator[IUQWarning]:
        return self._data.warnings(name, level)

    def sketches(self, draws: Draws) -> tuple[Sketch, ...]:
        return self._data.sketches(draws)


def as_bytes(labels: Iterable[object]) -> Tensor:
    """Encode labels as a tensor of bytes, so that they can be part of `RawData.recorded`."""
    return torch.tensor(list(repr(list(labels)).encode()), device="cpu")


class Sampler:
    """A distribution's methods, bound to one batch of replications."""

    def __init__(self, distribution: Distribution, parameters: Tensor, stream: Stream) -> None:
        parameters = distribution.realised(parameters, stream)
        self.labels = distribution.labels
        self.shown, self.shown_moment = distribution.shown, distribution.shown_moment
        self.probabilities = partial(distribution.probabilities, parameters)
        self.draw = partial(distribution.draw, parameters, stream)
        self.mean_and_std = partial(distribution.mean_and_std, parameters)
        self.controls = partial(distribution.controls, parameters)
        self.views = distribution.views


class InputModel:
    """The base class of every kind of input, which joins its observations to its distribution.

    Attributes
    ----------
    observations : Observations
    distribution : Distribution
    size : int
        The number of independent units of data.
    fitted : Tensor
        The parameters that are estimated from all of the data.
    description : str
        A few words for the summary, such as "gamma". A checkpoint compares them too.
    moment_names, family, day
        See `Distribution`.
    """

    _in_time_order = True  # False for a frequency table, whose order means nothing

    def __init__(self, observations: Observations, distribution: Distribution) -> None:
        self.observations, self.distribution = observations, distribution
        self.size, self.fitted = observations.size, observations.fitted
        self.description, self.moment_names = distribution.name, distribution.moment_names
        self.family, self.day = distribution.family, distribution.day
        self.resample_twice = observations.resample_twice

    def resample(self, n: int, generator: torch.Generator) -> Tensor:
        """The parameters of `n` bootstrap resamples, one in each row, on the CPU."""
        return self.observations.resample(n, generator)

    def sampler(self, parameters: Tensor, stream: Stream) -> Sampler:
        """The source of this input's draws, for one replication at each row of `parameters`."""
        return Sampler(self.distribution, parameters, stream)

    def warnings(self, name: str, level: float) -> list[IUQWarning]:
        """Warnings about the input `name`. Sound data get one with probability at most `level`."""
        return list(self.observations.warnings(name, level))

    def _limit_warnings(self, name: str, limit: float) -> Iterable[IUQWarning]:
        """Warnings about the input `name` that arise when a `Share` has the threshold `limit`."""
        return ()

    def _with_family_uncertainty(self) -> "InputModel":
        """This input, also listing the nonparametric bootstrap if "auto" chose its family."""
        return self

    def _as_in_format_2(self) -> "InputModel":
        """This input as it was simulated by the release that wrote checkpoints of format 2."""
        return self

    def _as_in_format_1(self) -> "InputModel":
        """This input as it was simulated by the release that wrote checkpoints of format 1."""
        return self
