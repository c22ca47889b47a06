"""A first-come, first-served queue, vectorised over replications."""

import math
from collections.abc import Collection, Iterable
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .contract import Draw, Mismatch, draw_times, require_whole
from .long_run import Traffic
from .tally import OnRequest, Tally
from .ties import TOLERANCE, just_after, without_rounding_error
from .waiting import Visits, serve


class _Default(int):
    """A number that the user did not give. It prints as a plain one, as checkpoints expect."""


_DEFAULT_CUSTOMERS = _Default(1000)
# The bias of starting empty, as a share of the answer: the most that needs no automatic warm-up,
# and the least that gives a warning with `steady_state` and without.
_NEGLIGIBLE_BIAS, _BIAS_IN_STEADY_STATE, _BIAS_OTHERWISE = 0.01, 0.1, 0.25
# Caps on the waiting line's part of an automatic warm-up, from a steady-state or an empty start.
_WARMUP_FROM_LONG_RUN, _WARMUP_FROM_EMPTY = 4_000, 10_000
_LONGEST_WARMUP = 200_000  # arrivals in all, including those that fill many servers
_TIME_AVERAGES = ("number_in_system", "utilisation")
_FIRST_ARRIVALS, _MAX_ARRIVALS = 64, 10_000_000
_SHORTEST_HORIZON = 0.2  # of a day; a shorter one is more likely a wrong unit than a choice

_Waits = tuple[Tensor | slice, Tensor, Tensor, bool]  # the part of `Visits` that a tally needs


@dataclass(frozen=True, repr=False)
class Queue:
    """A queue that starts empty. It reads the inputs `arrival` (gaps) and `service`.

    The i-th arrival brings the i-th service time, which goes unused if that customer is blocked.
    A departure frees its place before an arrival at the same instant, in any unit of time.

    Parameters
    ----------
    servers : int
    capacity : int, optional
        The most customers in the system, counting those in service. Others are turned away.
    customers : int, optional
        Arrivals to measure after the warm-up. The default is 1,000, or no limit with a `horizon`.
    warmup : int
        Arrivals to simulate first and leave out of the outputs.
    steady_state : bool
        Whether the run estimates long-run means. The system is then overloaded if there is no
        capacity limit, nobody gives up, and work arrives as fast as the servers can do it. With no
        `customers`, `warmup` or `horizon`, the queue removes the bias of starting empty itself.
    horizon : float, optional
        The time at which the doors close. Those inside by then carry on to the end.
    abandonment : bool
        Whether to read the input `patience` too. A customer leaves when that runs out before
        service starts, and the output `abandoned` is the share of measured arrivals who do.

    Notes
    -----
    `wait` and `time_in_system` are means over the measured customers who got in (0 if none did),
    and `blocked` is the share who did not. `number_in_system` and `utilisation` are time averages
    from the last warm-up arrival to the horizon or the last arrival, whichever ends the run.
    The tally `each_wait` holds the waits behind `wait`. A customer who gives up counts in all of
    these until leaving.

    Examples
    --------
    >>> from iuq_gp.simulators import Queue
    >>> Queue(servers=7, horizon=6 * 3600, abandonment=True).inputs
    ('arrival', 'service', 'patience')
    """

    inputs: ClassVar = ("arrival", "service")
    outputs: ClassVar = ("wait", "time_in_system", "number_in_system", "blocked", "utilisation")
    tallies: ClassVar = ("each_wait",)

    servers: int = 1
    capacity: int | None = None
    customers: int | None = None
    warmup: int = 0
    steady_state: bool = False
    _: KW_ONLY
    horizon: float | None = None
    abandonment: bool = field(default=False, metadata={"silent_default": True})

    def __post_init__(self) -> None:
        if self.abandonment not in (True, False):
            raise ValueError(
                f"abandonment must be True or False; got {self.abandonment!r}. How long customers "
                "will wait is the input 'patience'."
            )
        if self.abandonment:
            object.__setattr__(self, "inputs", (*self.inputs, "patience"))
            object.__setattr__(self, "outputs", (*self.outputs, "abandoned"))
        if self.customers is None and self.horizon is None:
            object.__setattr__(self, "customers", _DEFAULT_CUSTOMERS)
        require_whole(self, servers=1, warmup=0)
        optional = {"capacity": self.servers, "customers": 1}
        require_whole(self, **{k: v for k, v in optional.items() if getattr(self, k) is not None})
        if self.horizon is not None and not 0 < self.horizon < math.inf:
            raise ValueError(f"horizon must be a positive, finite time; got {self.horizon!r}.")

    def __repr__(self) -> str:
        names = [f.name for f in fields(self) if f.name != "abandonment" or self.abandonment]
        return f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n)!r}' for n in names)})"

    @property
    def _line_is_limited(self) -> bool:
        return self.capacity is not None or self.abandonment

    @property
    def _has_default_run(self) -> bool:
        return isinstance(self.customers, _Default) and not self.warmup and self.horizon is None

    def unstable(self, draw: Draw) -> Tensor:
        """The rows in which the waiting line grows without bound."""
        if not self.steady_state or self._line_is_limited:
            return torch.zeros(draw.batch_size, dtype=torch.bool, device=draw.device)
        return just_after(draw["service"].mean) >= self.servers * draw["arrival"].mean

    def when_unstable(self, draw: Draw) -> dict[str, Tensor | float]:
        """The long-run means of an overloaded queue."""
        return dict.fromkeys((*self.outputs, *self.tallies), math.inf) | self.exact_means(draw)

    def exact_means(self, draw: Draw) -> dict[str, Tensor | float]:
        """The means that need no simulation, at any load."""
        if self.capacity is not None:
            return {}
        if not self.steady_state or self.abandonment:
            return {"blocked": 0.0}
        load = draw["service"].mean / (self.servers * draw["arrival"].mean)
        return {"blocked": 0.0, "utilisation": load.nan_to_num(1).clamp_max(1)}

    def day_mismatches(self, name: str, start: float, end: float, n_arrivals: float) -> list[str]:
        """A text for each way in which the run does not fit a day of `Arrivals`."""
        if name != "arrival":
            return []
        length, horizon = end - start, self.horizon
        day = f"{name!r} lasts {length:g}, from {start:g} to {end:g}"
        about = f"a day of {name!r} has about {n_arrivals:,.0f}"
        advice = f"The horizon is a length, in the edges' unit: for the day, use {length:g}."
        remedies = {}  # by finding
        if horizon is not None and horizon > 1.01 * length:
            finding = (
                f"The queue's horizon is {horizon:g}, but {day}. Nobody arrives after that, which "
                "lowers utilisation and number_in_system."
            )
            remedies[finding] = advice
        elif horizon is not None and horizon < _SHORTEST_HORIZON * length:
            finding = (
                f"The queue's horizon is only {horizon:g}, but {day}. The outputs describe just "
                "the start of the day."
            )
            remedies[finding] = advice
        if horizon is None and (limit := self.warmup + (self.customers or 0)) < n_arrivals:
            finding = (
                f"The queue stops after {limit:,} arrivals, but {about}, so its end is left out."
            )
            remedies[finding] = f"For the whole day, use horizon={length:g} in place of customers."
        if self.warmup > n_arrivals / 2:
            finding = (
                f"The queue's warm-up drops {self.warmup:,} arrivals, but {about}, so few or none "
                "are measured."
            )
            remedies[finding] = "A day starts empty, and needs no warm-up."
        if self.steady_state:
            finding = f"The queue has steady_state=True, but {day} and has no long run."
            remedies[finding] = (
                f"A day's mean is finite at any load, so use horizon={length:g} instead."
            )
        return [Mismatch.of(finding, remedy) for finding, remedy in remedies.items()]

    def start_up_bias(self, draw: Draw, outputs: Collection[str]) -> list[str]:
        """A text if starting empty biases these outputs, in a run that is meant for the long run.

        A run with a stated length, no warm-up and no `steady_state` starts empty on purpose.
        """
        if not (self.steady_state or self.warmup or self._has_default_run):
            return []
        traffic = Traffic.of(draw, self.servers, self.capacity, self.abandonment)
        warmup, customers = self.warmup, self.customers or _MAX_ARRIVALS
        if self.horizon is not None:
            in_time = self.horizon / max(float(draw["arrival"].mean), 1e-300) - warmup
            customers = max(round(min(customers, in_time)), 1)
        if self.steady_state and self._has_default_run:
            if not self._line_is_limited:
                return []
            warmup = self._own_warmup(draw)
        needed, bias = float(traffic.warmup()), float(traffic.bias(warmup, customers))
        matters = traffic.anyone_waits() or any(name in _TIME_AVERAGES for name in outputs)
        allowed = _BIAS_IN_STEADY_STATE if self.steady_state else _BIAS_OTHERWISE
        if not (matters and bias > allowed and math.isfinite(needed)):
            return []
        needed = int(float(f"{1.05 * needed + 1:.2g}"))
        finding = (
            f"The queue starts empty and takes about {needed:,} arrivals to settle, but it "
            f"measures {customers:,} after leaving out {warmup:,}. Its outputs describe the "
            "start-up, when it is less congested than in the long run."
        )
        remedy = f"For the long run, use warmup={needed}"
        if self.horizon is not None:
            remedy += " and no horizon"
        if not self._line_is_limited:
            remedy += ", or steady_state=True with no customers, warmup or horizon"
        remedy += ". If it is meant to start empty, give only customers or horizon."
        return [Mismatch.of(finding, remedy)]

    def __call__(self, draw: Draw) -> dict[str, Any]:
        if self.steady_state and self._has_default_run and (warmup := self._own_warmup(draw)):
            return self._long_run(draw, warmup)
        clock, n_arrived = self._arrivals(draw)
        services = _for_each_customer(draw, "service", clock, n_arrived)
        patience = None
        if self.abandonment:
            patience = _for_each_customer(draw, "patience", clock, n_arrived)
        return self._outputs(clock, n_arrived, services, patience)

    def _own_warmup(self, draw: Draw) -> int:
        """The warm-up for the batch's most congested row; 0 if starting empty does no harm."""
        traffic = Traffic.of(draw, self.servers, self.capacity, self.abandonment)
        biased = traffic.bias(0, _DEFAULT_CUSTOMERS) > _NEGLIGIBLE_BIAS
        most = _WARMUP_FROM_EMPTY if self._line_is_limited else _WARMUP_FROM_LONG_RUN
        needed = traffic.warmup(most).where(biased, 0).max()
        return math.ceil(min(float(needed), _LONGEST_WARMUP))

    def _long_run(self, draw: Draw, warmup: int) -> dict[str, Any]:
        """The outputs after `warmup` arrivals. An unlimited line starts from a steady-state sample.

        Near full load no affordable warm-up would be enough for a line that starts empty.
        """
        n = _DEFAULT_CUSTOMERS
        times = [draw_times(draw, name, n + warmup) for name in self.inputs]
        if times[0].isinf().any():  # a day's arrivals come to an end, and have no long run
            times, warmup = [each[:, :n] for each in times], 0
        # The warm-up uses the later draws, in reverse. Queues whose warm-ups differ in length then
        # still measure the same customers.
        gaps, services, *patience = (torch.cat([x[:, n:].flip(1), x[:, :n]], 1) for x in times)
        if warmup and not self._line_is_limited:
            # One customer for each server arrives at time 0, with that server's remaining work.
            traffic = Traffic.of(draw, self.servers, None, abandonment=False)
            work = traffic.work_in_hand(services, draw.generator)
            gaps = torch.cat([torch.zeros_like(work), gaps], dim=1)
            services, warmup = torch.cat([work, services], dim=1), warmup + self.servers
        clock = gaps.cumsum(1)
        n_arrived = clock.isfinite().sum(1, keepdim=True)
        queue = replace(self, warmup=warmup)
        return queue._outputs(clock, n_arrived, services, patience[0] if patience else None)

    def _outputs(
        self, clock: Tensor, n_arrived: Tensor, services: Tensor, patience: Tensor | None
    ) -> dict[str, Any]:
        """The outputs, from `batch × n` arrival instants (`clock`), service times and patience."""
        begin, end = self._measured_period(clock, n_arrived)
        # One server's waits are quicker to work out again than to keep.
        run_queue = partial(serve, clock, services, patience, self.servers, self.capacity)
        keep = self.servers > 1 or self.abandonment
        kept = []

        totals = clock.new_zeros(6, len(clock))
        for visits in run_queue():
            rows = visits.rows
            piece = self._totals(visits, n_arrived[rows], begin[rows], end[rows])
            totals[:, rows] = totals[:, rows] + piece if visits.continues else piece
            if keep:
                kept.append(_waits(visits))
        n_measured, n_served, waits, work, present, busy = totals
        n_offered = (n_arrived[:, 0] - self.warmup).clamp_min(0)
        duration = (end - begin)[:, 0]
        wait = waits / n_measured.clamp_min(1)  # in which rounding alone may leave a trace
        outputs = {
            "wait": wait.masked_fill(wait <= TOLERANCE * end[:, 0] / 100, 0),
            "time_in_system": (waits + work) / n_measured.clamp_min(1),
            "number_in_system": present / duration,
            "blocked": (n_offered - n_measured) / n_offered.clamp_min(1),
            "utilisation": busy / duration / self.servers,
        }
        if self.abandonment:
            outputs["abandoned"] = (n_measured - n_served) / n_offered.clamp_min(1)
        return OnRequest(
            outputs,
            each_wait=lambda: self._each_wait(kept or map(_waits, run_queue()), clock, n_arrived),
        )

    def _arrivals(self, draw: Draw) -> tuple[Tensor, Tensor]:
        """Arrival times, `batch × n`, and how many of them count in each row, `batch × 1`."""
        limit = _MAX_ARRIVALS if self.customers is None else self.warmup + self.customers
        if self.horizon is None:
            clock = draw_times(draw, "arrival", limit).cumsum(1)
            # An input that has no more arrivals to give returns infinite gaps.
            doors_close = torch.finfo(clock.dtype).max
        else:
            doors_close = self.horizon * (1 + TOLERANCE)
            clock = self._clock_until(doors_close, draw, limit)
        n_arrived = torch.searchsorted(
            clock, torch.full_like(clock[:, :1], doors_close), right=True
        )
        n_seen = (n_arrived[:, 0] + 1).clamp_max(clock.shape[1])
        draw["arrival"].used(n_seen, unseen=True)
        return clock[:, : int(n_seen.max())], n_arrived

    def _clock_until(self, horizon: float, draw: Draw, limit: int) -> Tensor:
        """Arrival times, until each row has one after the horizon, or `limit` of them."""
        n = min(_FIRST_ARRIVALS, limit)
        pieces = [draw_times(draw, "arrival", n).cumsum(1)]
        while n < limit and (soonest := float(pieces[-1][:, -1].min())) <= horizon:
            # The busiest row's rate so far predicts how many arrivals are still to come.
            to_come = n * (horizon / soonest - 1) if 3 * soonest > horizon else 2 * n
            more = min(math.ceil(to_come) + n // 16, limit - n)
            if self.customers is None and max(1, draw.batch_size / 20) * (n + more) >= limit:
                raise ValueError(f"Over {n:,} arrivals come before the horizon.")
            pieces.append(draw_times(draw, "arrival", more).cumsum(1).add_(pieces[-1][:, -1:]))
            n += more
        return torch.cat(pieces, dim=1)

    def _measured_period(self, clock: Tensor, n_arrived: Tensor) -> tuple[Tensor, Tensor]:
        """The start and end of time averages, each `batch × 1`. It also caps `clock` at the end."""
        if self.horizon is None:
            end = clock.gather(1, (n_arrived - 1).clamp_min(0)).nan_to_num(posinf=0)
        else:
            end = clock[:, -1:].clamp_max(self.horizon)
        clock[:, int(n_arrived.min()) :].clamp_max_(end)
        last_warmup = min(self.warmup, clock.shape[1])
        begin = clock[:, last_warmup - 1 : last_warmup] if self.warmup else torch.zeros_like(end)
        # When everyone arrives at once, a time average is the state at that instant.
        return begin, torch.maximum(end, torch.nextafter(begin, begin + begin + 1).clamp_min(1e-30))

    def _each_wait(self, pieces: Iterable[_Waits], clock: Tensor, n_arrived: Tensor) -> Tally:
        batch, n = clock.shape
        waits = clock.new_empty(batch, n + 1)
        for rows, position, wait, continues in pieces:
            if position.ndim == 1:
                waits[rows, int(position[0]) : int(position[-1]) + 1] = wait
                continue
            if not continues:
                waits[rows] = math.nan
            row = torch.arange(batch, device=clock.device)[rows, None]
            waits[row, position.clamp_max(n)] = wait
        waits = without_rounding_error(waits[:, :n], clock[:, -1:])
        position = torch.arange(n, device=clock.device)
        counted = position < n_arrived
        counted[:, : self.warmup] = False
        return Tally(waits, counted if self.capacity is None else counted & ~waits.isnan())

    def _totals(self, visits: Visits, n_arrived: Tensor, begin: Tensor, end: Tensor) -> Tensor:
        """Six sums over the customers in `visits`, `6 × batch`.

        They are the numbers measured and served, the total wait and service time, and the total
        time in the system and in service between `begin` and `end`.
        """
        _, position, arrival, wait, service, _, served = visits
        if position.ndim == 1 and position[-1] < n_arrived.min():  # they all came and got in
            skipped = max(self.warmup - int(position[0]), 0)
            count = torch.full_like(end[:, 0], max(len(position) - skipped, 0))
            n_served = count if served is None else served[:, skipped:].sum(1, dtype=torch.int32)
            waits, work = wait[:, skipped:].sum(1), service[:, skipped:].sum(1)
            sums = [count, n_served.to(wait), waits, work]
            if not skipped and (arrival[:, -1] + wait.amax(1) + service.amax(1) <= end[:, 0]).all():
                return torch.stack([*sums, waits + work, work])  # and left before the end
            admitted = None
        else:
            # Masks made by arithmetic on floats are quicker than booleans.
            position = position.to(wait)
            admitted = torch.sub(n_arrived.to(wait), position, out=torch.empty_like(wait))
            measured = admitted.clamp_(0, 1) * (position - (self.warmup - 1)).clamp_(0, 1)
            stayed = measured if served is None else served * measured
            sums = [term.sum(1) for term in (measured, stayed, wait * measured, service * measured)]
        start = arrival + wait
        departure = (start + service).clamp_max_(end)
        departure = departure if admitted is None else departure.mul_(admitted)
        stays = [(departure - since.clamp_min(begin)).clamp_min_(0) for since in (arrival, start)]
        return torch.stack([*sums, *(stay.sum(1) for stay in stays)])


def _waits(visits: Visits) -> _Waits:
    return visits.rows, visits.position, visits.wait, visits.continues


def _for_each_customer(draw: Draw, name: str, clock: Tensor, n_arrived: Tensor) -> Tensor:
    values = draw_times(draw, name, clock.shape[1])
    draw[name].used(n_arrived[:, 0], unseen=True)
    return values
