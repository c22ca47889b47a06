"""How far a queue that starts empty is from its long run, and how to start it there instead."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .contract import Draw

_RELAXATIONS = 4  # relaxation times in a warm-up, which then leaves about 2% of the bias
_RARELY = 0.01  # a chance of waiting, below which the waits hardly depend on the start


@dataclass(frozen=True)
class Traffic:
    """What the inputs' means and variances say about a queue. The tensors are `batch`.

    Attributes
    ----------
    places : float
        The number of waiting places, which may be infinite.
    erlangs : Tensor
        The offered load: the mean service time over the mean gap between arrivals.
    arrival_scv, service_scv : Tensor
        The squared coefficients of variation.
    arrivals_in_patience : Tensor
        The expected arrivals during one mean patience time; infinite if nobody gives up.
    """

    servers: int
    places: float
    erlangs: Tensor
    mean_service: Tensor
    arrival_scv: Tensor
    service_scv: Tensor
    arrivals_in_patience: Tensor

    @classmethod
    def of(cls, draw: Draw, servers: int, capacity: int | None, abandonment: bool) -> Self:
        """The traffic that a draw's inputs offer to a queue."""
        arrival, service = draw["arrival"], draw["service"]
        gap, time = arrival.mean.double(), service.mean.double()
        patience = draw["patience"].mean if abandonment else torch.inf
        return cls(
            servers,
            torch.inf if capacity is None else capacity - servers,
            (time / gap).nan_to_num(0),
            time,
            (arrival.std / gap).square().nan_to_num(1),
            (service.std / time).square().nan_to_num(1),
            patience / gap,
        )

    @property
    def _variability(self) -> Tensor:
        return (self.arrival_scv + self.service_scv) / 2

    def filling(self) -> Tensor:
        """How many arrivals it takes, from empty, for the busy servers to near their long run."""
        busy = self.erlangs.clamp_max(self.servers)
        residual = ((1 + self.service_scv) / 2).clamp_min(1)  # in mean service times
        return self.erlangs * residual * (1 + busy).log() / 2

    def relaxation(self) -> Tensor:
        """The waiting line's relaxation time, in arrivals; infinite if it grows without bound.

        An unlimited line in heavy traffic takes (ca² + cs²) / 2 / (1 − ρ)², the time scale of its
        Brownian limit. A capacity or abandonment cuts that short.
        """
        load, variability = self.erlangs / self.servers, self._variability
        spare = (1 - load).abs()
        unlimited = torch.where(load < 1, variability * (load / spare) ** 2, torch.inf)
        # A limited line has settled once it has drifted, or wandered, from one end to the other.
        across = (self.places * load / spare / 2).fmin(self.places**2 / variability / 4)
        return unlimited.fmin(across).fmin(self.arrivals_in_patience)

    def bias(self, warmup: int, customers: int | Tensor) -> Tensor:
        """Roughly the share of a long-run mean that a run loses by starting empty."""
        lost = (self.filling() + self.relaxation()).clamp_min(1e-9)
        return lost / (lost + customers) * (-warmup / lost).exp()

    def warmup(self, most_for_line: float = torch.inf) -> Tensor:
        """The warm-up, in arrivals, for little bias. `most_for_line` caps the line's part of it."""
        line = (_RELAXATIONS * self.relaxation()).clamp_max(most_for_line)
        return _RELAXATIONS * self.filling() + line

    def anyone_waits(self) -> Tensor:
        """Whether, in the long run, all servers are busy more than 1% of the time."""
        all_busy = self._busy_servers()[:, -1]
        return (self.erlangs >= self.servers) | (all_busy > _RARELY)

    def _busy_servers(self) -> Tensor:
        """The distribution of the number of busy servers in M/M/c, `batch × (servers + 1)`.

        Its last column is Erlang's C formula. It means nothing under overload.
        """
        busy = torch.arange(self.servers + 1, device=self.erlangs.device).double()
        logits = torch.xlogy(busy, self.erlangs[:, None]) - (busy + 1).lgamma()
        logits[:, -1] -= (1 - self.erlangs / self.servers).clamp_min(1e-12).log()
        return logits.softmax(1)

    def work_in_hand(self, services: Tensor, generator: torch.Generator) -> Tensor:
        """Sample the time until each server is free, `batch × servers`, in the steady state.

        It is for a line without limit, and is 0 in an overloaded row. The number of busy servers
        is that of M/M/c, each has the residual of one of the row's `services`, and the time to
        clear the line is exponential with the mean of Allen and Cunneen's approximation. That is
        exact for M/M/c, and gives the exact mean wait of M/G/1.
        """
        servers, load = self.servers, self.erlangs[:, None] / self.servers

        def uniforms(n: int) -> Tensor:
            shape, device = (len(services), n), generator.device
            return torch.rand(shape, generator=generator, device=device).to(services)

        found, in_line, clearing = uniforms(3).split(1, dim=1)
        n_busy = (self._busy_servers().cumsum(1)[:, :-1] < found).sum(1, keepdim=True)
        scale = self._variability * self.mean_service / (servers - self.erlangs)
        backlog = -(1 - clearing).log() * scale[:, None]
        backlog = torch.where((n_busy == servers) & (in_line < load), backlog, 0)
        # A long service is the more likely to be in progress, and any part of it may be left.
        ends = services.cumsum(1)
        instants = uniforms(servers) * ends[:, -1:]
        residuals = ends.gather(1, torch.searchsorted(ends, instants)) - instants
        is_busy = torch.arange(servers, device=services.device) < n_busy
        return torch.where(is_busy & (load < 1), backlog + residuals, 0)
