"""Who gets into a first-come, first-served queue, and how long each of them waits."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .ties import just_after

# Work goes in pieces that stay in the CPU's cache.
_PIECE_CUSTOMERS, _PIECE_VALUES = 100, 2**15
_STEP_ROWS, _STEP_VALUES = 2048, 2**17
_Array = Any  # a tensor, or NumPy's view of one


class Visits(NamedTuple):
    """A block of results: `n` customers in some `rows` of the batch. Fields are `rows × n`.

    `position` is a customer's place in the order of arrival; any value past the last arrival marks
    a slot with no admitted customer. A block adds to its rows' earlier blocks if `continues` is
    set, and otherwise replaces them. With abandonment, `served` is false for a customer who gives
    up, whose `service` is then 0.
    """

    rows: Tensor | slice
    position: Tensor
    arrival: Tensor
    wait: Tensor
    service: Tensor
    continues: bool = False
    served: Tensor | None = None


def serve(
    clock: Tensor, services: Tensor, patience: Tensor | None, servers: int, capacity: int | None
) -> Iterator[Visits]:
    """Yield waits in blocks, from `batch × n` arrival instants (`clock`), services and patience."""
    batch, n = clock.shape
    if capacity is not None and capacity >= n:
        capacity = None
    if servers > 1 or patience is not None:
        yield from _in_steps(clock, services, patience, min(servers, n), capacity)
        return
    # Ignoring the capacity is several times quicker, and right for every row that never fills.
    position = torch.arange(n, device=clock.device)
    fills = []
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
    """Run a single server with a finite capacity, `capacity` admissions at a time.

    Admission j needs admission j − capacity to have left, so one block's departures settle who
    makes up the whole of the next block.
    """
    batch, n = clock.shape
    ranks = torch.arange(capacity, device=clock.device)
    departure = clock.new_zeros(batch, capacity)
    last = ranks.new_full((batch, 1), -1)
    blocks, continues, arrived_by = [], False, just_after(clock)
    for steps_left in reversed(range(math.ceil(n / capacity))):
        earliest = torch.searchsorted(arrived_by, departure).sub_(ranks)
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


def _in_steps(
    clock: Tensor, services: Tensor, patience: Tensor | None, servers: int, capacity: int | None
) -> Iterator[Visits]:
    """Simulate a queue with any options one arrival at a time, across a block of rows at once."""
    batch, n = clock.shape
    position = torch.arange(n, device=clock.device)
    height = math.ceil(batch / math.ceil(batch / _STEP_ROWS)) if clock.is_cpu else batch
    width = max(1, _STEP_VALUES // height) if clock.is_cpu else n
    for rows in (slice(first, first + height) for first in range(0, batch, height)):
        state = _Servers(servers, capacity, clock[rows], in_order=patience is None)
        for first in range(0, n, width):
            piece = rows, slice(first, first + width)
            arrival, service = _by_customer(clock[piece]), _by_customer(services[piece])
            limit = None if patience is None else _by_customer(patience[piece])
            deadline = None if limit is None else arrival + limit
            start, admitted, served = state.advance(arrival, service, deadline)
            wait, places, stayed = start.sub_(arrival), position[piece[1]], None
            if capacity is not None:
                places = torch.where(admitted.T, places, n)
            if limit is not None:
                wait, stayed = wait.clamp_max_(limit), served.T
            yield Visits(rows, places, arrival.T, wait.T, service.T, first > 0, stayed)


def _library(like: Tensor) -> Any:
    """The array library for `like`: NumPy on the CPU, where small operations are quicker."""
    return np if like.device.type == "cpu" else torch


def _view(values: Tensor) -> _Array:
    return values.numpy() if _library(values) is np else values


class _Sorted:
    """A sorted list of `size` times for each row, such as when each server is next free."""

    def __init__(self, size: int, like: Tensor) -> None:
        self._xp = _library(like)
        both = like.new_zeros(2, size + 1, len(like))
        both[:, -1] = torch.inf
        self._now, self._next = ((t[0], t[:-1], t[1:]) for t in _view(both))

    def earliest(self) -> _Array:
        return self._now[0]

    def replace_earliest(self, time: _Array) -> None:
        """Replace each row's earliest time by `time`, unless that is earlier still.

        Each place takes the median of its old time, the next place's time and the new one, which
        keeps the row sorted without a search.
        """
        (_, own, following), (_, merged, _) = self._now, self._next
        self._xp.maximum(own, time, out=merged)
        self._xp.minimum(merged, following, out=merged)
        self._now, self._next = self._next, self._now


class _Ring:
    """A `_Sorted` for times that arrive in order, whose cost does not grow with `size`."""

    def __init__(self, size: int, like: Tensor) -> None:
        self._xp = _library(like)
        slots = torch.arange(size * len(like), device=like.device).view(size, -1)
        self._times = _view(like.new_zeros(slots.numel()))
        self._following = _view(slots.roll(-1, 0).ravel())
        self._oldest = _view(slots[0])

    def earliest(self) -> _Array:
        return self._times[self._oldest]

    def replace_earliest(self, time: _Array) -> None:
        earliest = self.earliest()
        self._times[self._oldest] = self._xp.maximum(earliest, time)
        self._oldest = self._xp.where(time > earliest, self._following[self._oldest], self._oldest)


class _Servers:
    """The state of a queue in each row: when each server and each waiting place is next free.

    Later arrivals never delay earlier ones, so a customer's fate is settled on arrival. The
    servers' times follow Kiefer and Wolfowitz's recursion.

    Parameters
    ----------
    like : Tensor, batch × any
        Gives the batch size, the dtype and the device.
    in_order : bool
        Whether customers leave the line in the order in which they joined it.
    """

    def __init__(self, servers: int, capacity: int | None, like: Tensor, *, in_order: bool) -> None:
        self._free = _Sorted(servers, like)
        self._room: _Sorted | _Ring | None = None if capacity is None else self._free
        if capacity is not None and capacity > servers:
            self._room = (_Ring if in_order else _Sorted)(capacity - servers, like)

    def advance(
        self, arrival: Tensor, service: Tensor, deadline: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Take the next arrivals, who leave unless service starts by their `deadline`.

        Returns each one's service start, and masks of who is admitted and served, all `n × batch`.
        The `service` of those who are not served becomes 0.
        """
        xp, free, room = _library(arrival), self._free, self._room
        start = torch.empty_like(arrival)
        admitted, served = torch.ones(2, *arrival.shape, dtype=torch.bool, device=arrival.device)
        done = _view(torch.empty_like(arrival[0]))
        impatient = deadline is not None
        # A place or a server that comes free at the very instant counts, whatever the rounding.
        # Arrivals get twice the tolerance of deadlines, at which waiting places are freed.
        latest = start if room is None else just_after(just_after(arrival))
        deadline = start if deadline is None else just_after(deadline)
        tables = arrival, latest, service, deadline, start, admitted, served
        steps = zip(*map(_view, tables), strict=True)
        with np.errstate():  # which restores the buffer's size
            # With a buffer longer than a row, NumPy copies what it broadcasts.
            np.setbufsize(16 * max(1, len(done) // 16))
            for comes, comes_by, needs, gives_up, starts, gets_in, stays in steps:
                xp.maximum(comes, free.earliest(), out=starts)
                if impatient:
                    xp.less_equal(starts, gives_up, out=stays)
                if room is not None:
                    xp.less_equal(room.earliest(), comes_by, out=gets_in)
                    stays &= gets_in
                    if room is not free:
                        room.replace_earliest(xp.minimum(starts, gives_up) * gets_in)
                if impatient or room is not None:
                    needs *= stays  # a customer who is not served takes no server's time
                free.replace_earliest(xp.add(starts, needs, out=done))
        return start, admitted, served


def _by_customer(times: Tensor) -> Tensor:
    """A `batch × n` table as `n × batch`. This is several times quicker than `.T.contiguous()`."""
    table = times.new_empty(times.shape[::-1])
    _view(table)[:] = _view(times).T
    return table
