"""Who gets into a first-come, first-served queue, and how long each of them waits."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

# Work goes in pieces that stay in the CPU's cache.
_PIECE_CUSTOMERS, _PIECE_VALUES = 100, 2**15


class Visits(NamedTuple):
    """Some customers of some `rows` of the batch, the other fields broadcasting to `rows × n`.

    `position` is the place in the order of arrival. One past the last arrival, or beyond, marks a
    slot that holds no admitted customer. Unless a piece `continues` its rows' earlier ones, it
    replaces them.
    """

    rows: Tensor | slice
    position: Tensor
    arrival: Tensor
    wait: Tensor
    service: Tensor
    continues: bool = False


def serve(clock: Tensor, services: Tensor, servers: int, capacity: int | None) -> Iterator[Visits]:
    """Run the queue on arrival times and service times, both `batch × n`, a piece at a time."""
    batch, n = clock.shape
    if capacity is not None and capacity >= n:
        capacity = None
    if servers > 1:
        yield _many_servers(clock, services, min(servers, n), capacity)
        return
    # Ignoring the capacity is several times quicker, and right for every row that never fills.
    position, fills = torch.arange(n, device=clock.device), []
    step = max(1, _PIECE_VALUES // n) if clock.device.type == "cpu" else batch
    for first in range(0, batch, step):
        rows = slice(first, first + step)
        arrival, service = clock[rows], services[rows]
        wait = _lindley(arrival, service, arrival[:, :1])
        if capacity is not None:
            departure = (arrival + wait).add_(service)
            fills.append(departure[:, :-capacity].sub_(arrival[:, capacity:]).amax(1) > 0)
        yield Visits(rows, position, arrival, wait, service)
    if capacity is not None and len(full := torch.cat(fills).nonzero()[:, 0]):
        yield from _one_server_in_blocks(full, clock[full], services[full], capacity)


def _lindley(arrival: Tensor, service: Tensor, free_at: Tensor) -> Tensor:
    """Waits at one server: Lindley's recursion, unrolled into a running maximum."""
    slack = (arrival + service).sub_(service.cumsum(1))
    return slack.cummax(1).values.clamp_min_(free_at).sub_(slack)


def _one_server_in_blocks(
    rows: Tensor, clock: Tensor, services: Tensor, capacity: int
) -> Iterator[Visits]:
    """Advance `capacity` admissions a step.

    Admission j needs admission j − capacity to have left, so one block's departures settle who
    makes up the whole of the next block.
    """
    batch, n = clock.shape
    ranks = torch.arange(capacity, device=clock.device)
    departure = clock.new_zeros(batch, capacity)
    last = ranks.new_full((batch, 1), -1)
    blocks, continues = [], False
    for steps_left in reversed(range(math.ceil(n / capacity))):
        earliest = torch.searchsorted(clock, departure).sub_(ranks)
        position = earliest.cummax(1).values.clamp_min_(last + 1).add_(ranks)
        held = position.clamp_max(n - 1)
        arrival, service = clock.gather(1, held), services.gather(1, held)
        wait = _lindley(arrival, service, departure[:, -1:])
        departure, last = (arrival + wait).add_(service), position[:, -1:]
        blocks.append((position, arrival, wait, service))
        if len(blocks) * capacity >= _PIECE_CUSTOMERS or not steps_left:
            position, arrival, wait, service = (
                torch.cat(x, dim=1) for x in zip(*blocks, strict=True)
            )
            yield Visits(rows, position, arrival, wait, service, continues)
            blocks, continues = [], True


def _many_servers(clock: Tensor, services: Tensor, servers: int, capacity: int | None) -> Visits:
    """Advance one arrival a step, sending each to the server that is free first."""
    batch, n = clock.shape
    free_at = clock.new_zeros(servers, batch)
    places = 0 if capacity is None else capacity - servers
    # A ring of the times at which each waiting place is vacated; `slot` is the oldest.
    vacated_at = clock.new_zeros(places, batch)
    slot = torch.zeros(1, batch, dtype=torch.long, device=clock.device)
    starts, admissions = [], []
    by_customer = (times.T.contiguous().split(1) for times in (clock, services))
    for arrival, service in zip(*by_customer, strict=True):
        first_free, server = free_at.min(0, keepdim=True)
        start = torch.maximum(arrival, first_free)
        done = start + service
        if capacity is not None:
            room_at = vacated_at.gather(0, slot) if places else first_free
            admitted = room_at <= arrival
            done = torch.where(admitted, done, first_free)
            if places:
                vacated_at.scatter_(0, slot, torch.where(admitted, start, room_at))
                slot = (slot + admitted) % places
            admissions.append(admitted)
        free_at.scatter_(0, server, done)
        starts.append(start)
    position = torch.arange(n, device=clock.device)
    if capacity is not None:
        position = torch.where(torch.cat(admissions).T, position, n)
    return Visits(slice(None), position, clock, torch.cat(starts).T - clock, services)
