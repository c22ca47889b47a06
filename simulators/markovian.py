"""Queues whose long-run means are known exactly, as simulators without noise.

They read the means of the inputs `arrival` (gaps) and `service`, and draw nothing. Their outputs
have the names and meanings of `Queue`'s.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .contract import Draw, require_whole
from .queue import Queue

_LARGEST_LOG_LOAD = 700.0  # keeps a mean of zero from giving 0 × ∞


class _ClosedForm(ABC):
    inputs: ClassVar = Queue.inputs
    outputs: ClassVar = Queue.outputs

    def __call__(self, draw: Draw) -> dict[str, Tensor]:
        return self.means(draw["arrival"].mean, draw["service"].mean)

    exact_means = when_unstable = __call__

    def means(self, arrival: Tensor | float, service: Tensor | float, /) -> dict[str, Tensor]:
        """The outputs at a mean gap between arrivals and a mean service time, which broadcast.

        Returns
        -------
        dict of Tensor
            By output.
        """
        like = next((mean for mean in (arrival, service) if isinstance(mean, Tensor)), None)
        device = torch.device("cpu") if like is None else like.device
        gap, time = torch.broadcast_tensors(
            *(
                torch.as_tensor(mean, dtype=torch.float64, device=device)
                for mean in (arrival, service)
            )
        )
        load = torch.where(time == 0, 0, time / gap)
        wait, number_in_system, blocked, utilisation = self._solve(load, time)
        values = (wait, wait + time, number_in_system, blocked, utilisation)
        return dict(zip(self.outputs, values, strict=True))

    @abstractmethod
    def _solve(self, load: Tensor, service: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The wait, number in system, share blocked and utilisation."""


@dataclass(frozen=True)
class MM1(_ClosedForm):
    """The M/M/1 queue in the long run. It is unstable at a load of 1 or more.

    Examples
    --------
    >>> from iuq_gp.simulators import MM1
    >>> float(MM1().means(2.0, 1.0)["wait"])
    1.0
    """

    def unstable(self, draw: Draw) -> Tensor:
        """The rows in which the waiting line grows without bound."""
        return draw["service"].mean >= draw["arrival"].mean

    def _solve(self, load: Tensor, service: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        number = torch.where(load < 1, load / (1 - load), torch.inf)
        return number * service, number, torch.zeros_like(load), load.clamp_max(1)


@dataclass(frozen=True)
class MM1K(_ClosedForm):
    """The M/M/1/K queue in the long run.

    Parameters
    ----------
    capacity : int
        K, the most customers in the system, counting the one in service.

    Examples
    --------
    >>> from iuq_gp.simulators import MM1K
    >>> round(float(MM1K(3).means(1.0, 1.0)["blocked"]), 2)
    0.25
    """

    capacity: int

    def __post_init__(self) -> None:
        require_whole(self, capacity=1)

    def _solve(self, load: Tensor, service: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        # The textbook's ratio of geometric sums loses all precision near a load of 1.
        states = torch.arange(self.capacity + 1, dtype=load.dtype, device=load.device)
        logits = load.log().clamp(-_LARGEST_LOG_LOAD, _LARGEST_LOG_LOAD)[..., None] * states
        probability = logits.softmax(-1)
        found_by_admitted = logits[..., :-1].softmax(-1) @ states[:-1]
        busy = probability[..., 1:].sum(-1)
        return found_by_admitted * service, probability @ states, probability[..., -1], busy


@dataclass(frozen=True)
class MMInfinity(_ClosedForm):
    """The M/M/∞ queue in the long run. Nobody waits, and any one server's utilisation is 0.

    Examples
    --------
    >>> from iuq_gp.simulators import MMInfinity
    >>> float(MMInfinity().means(2.0, 6.0)["number_in_system"])
    3.0
    """

    def _solve(self, load: Tensor, service: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return torch.zeros_like(load), load, torch.zeros_like(load), torch.zeros_like(load)
