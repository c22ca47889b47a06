"""What was seen of an input, and the checks on whatever a user passes as data."""

import datetime
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, IUQWarning
from ..limits import MAX_OBSERVATIONS
from .sketch import Draws, Sketch, of_values

_TIMES = (np.timedelta64, np.datetime64, datetime.timedelta, datetime.date, datetime.time)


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


def as_observations(data: Any, label: str, least: int = 2) -> Tensor:
    """A float64 copy of `data` on the CPU: one dimension, finite, at least `least` values.

    `label` starts each error message, as in "Input 'service'".
    """
    if isinstance(data, str | PathLike):
        raise InputError(
            f"{label} cannot use {data!r:.80} as observations. To read a file, use iuq.read_column."
        )
    if isinstance(data, Tensor):
        data = data.detach().cpu().double().numpy()
    if np.ma.is_masked(data):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        array = np.asarray(data)
        # As a float, a time would be a count of its own unit, whichever that is.
        kinds = set(map(type, array.flat)) if array.dtype == object else {array.dtype.type}
        if any(issubclass(kind, _TIMES) for kind in kinds):
            raise TypeError("they are times, so convert them to numbers in the unit you want")
        if any(issubclass(kind, complex | np.complexfloating) for kind in kinds):
            raise TypeError("they are complex")
        if array.size > MAX_OBSERVATIONS:
            raise TypeError(f"there are {array.size:,}, and the limit is {MAX_OBSERVATIONS:,}")
        if array.ndim < 2 or array.shape[1] == 1:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{label} cannot use its values as observations: {error}.") from None
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"{label} needs one column of observations; got the shape {array.shape}.")
    if len(array) < least:
        raise InputError(f"{label} needs at least {least} observations; got {len(array)}.")
    values = torch.from_numpy(np.ascontiguousarray(array))
    require(values.isfinite(), values, label, "Correct or remove missing and infinite values.")
    return values


def require(allowed: Tensor, values: Tensor, label: str, advice: str) -> None:
    """Raise an error that gives the position of the first value that is not `allowed`."""
    if not allowed.all():
        raise InputError(f"{label} has {offender(allowed, values)}. {advice}")


def offender(allowed: Tensor, values: Tensor) -> str:
    """The first value that is not `allowed`, and its position, in words."""
    first, *others = (~allowed).nonzero()[:, 0].tolist()
    more = f" (and {len(others):,} more like it)" if others else ""
    return f"the value {float(values[first]):g} at position {first}, counting from 0{more}"
