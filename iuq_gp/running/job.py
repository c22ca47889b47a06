"""One call of the simulator: build its draw, run it, check what it returns."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..errors import SimulatorError
from ..inputs.collection import InputSet
from ..inputs.distribution import Stream
from ..measures.measure import totals_of
from ..measures.tallies import EVENLY, Focus, Tallies
from ..seeds import Seeds, keyed_uniforms
from ..simulators import SINGLE_OUTPUT, Draw, Scenarios, SharedDraw, Simulator, Tally
from .draw import BatchDraw, InputSource
from .isolation import Isolation
from .replications import Replications
from .watch import Watch, leak

_T = TypeVar("_T")
_NOTHING_TO_AVERAGE = re.compile(r"empty|at least one data point|division by zero")
_EMPTY = (
    "The likely cause is a mean or a ratio over nothing, such as np.mean([]) in a replication with "
    "no customers. Return a value for that case, as in `np.mean(waits) if waits else 0.0`, or "
    "lengthen the run."
)


@dataclass(frozen=True)
class Chunk:
    """The rows of one simulator call. With its job it fixes the outcome, wherever it runs.

    Attributes
    ----------
    first : int
        The number, within the run, of the chunk's first replication. It seeds the chunk.
    parameters : Tensor, batch × D
    streams : Tensor, batch, optional
        Integers. Rows with the same one get common random numbers, in any chunk.
    controls, paths : bool
        Whether to record those.
    members : Tensor, batch × scenarios, optional
        Which of `Scenarios` to run on each row's draws.
    """

    first: int
    parameters: Tensor
    streams: Tensor | None = None
    controls: bool = False
    paths: bool = False
    members: Tensor | None = None

    def rows(self, start: int, end: int) -> "Chunk":
        """The chunk of these rows of this one."""
        streams, members = (x if x is None else x[start:end] for x in (self.streams, self.members))
        return Chunk(
            self.first + start, self.parameters[start:end], streams, *self.records, members
        )

    @property
    def records(self) -> tuple[bool, bool]:
        return self.controls, self.paths

    @property
    def label(self) -> tuple[str, int]:
        """Names the chunk's randomness that is no uncertain input."""
        # A generator can only be common to the rows of a stream when it serves one row.
        if self.streams is not None and len(self.parameters) == 1:
            return "common", int(self.streams)
        return "own", self.first


@dataclass
class Job:
    """What all the chunks of one simulator share. `wanted` are the outputs asked for by name."""

    simulator: Simulator
    inputs: InputSet
    seeds: Seeds
    device: torch.device
    wanted: Mapping[str, Focus] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.isolation = Isolation(self.device)
        self._watch = Watch(self.simulator, self.isolation)
        self._first: tuple[Chunk, dict[str, Tensor]] | None = None

    def draw(self, chunk: Chunk) -> BatchDraw:
        """A fresh draw for the chunk's rows."""
        parameters = chunk.parameters.to(self.device, torch.float64)
        sources = {}
        for name, model in self.inputs.items():
            generator = self.seeds.generator("input", name, chunk.first, device=self.device)
            stream = Stream(generator, weighted=chunk.paths)
            if chunk.streams is not None:
                start = chunk.streams.new_tensor(self.seeds.seed("common", name))
                stream.keys = (keyed_uniforms(start, chunk.streams) * 2**52).long()
            rows = parameters[:, self.inputs.columns[name]]
            keep = chunk.controls or chunk.paths
            sources[name] = InputSource(model.sampler(rows, stream), rows, keep)
        generator = self.seeds.generator("simulator", *chunk.label, device=self.device)
        return BatchDraw(sources, len(parameters), self.device, generator)

    @cached_property
    def systems(self) -> list[tuple[str, Simulator]]:
        """Each scenario, or the one simulator, and the words for it in a message."""
        if isinstance(self.simulator, Scenarios):
            return [(f"simulator of {name}", s) for name, s in self.simulator.systems.items()]
        return [("simulator", self.simulator)]

    def ask(self, name: str, function: Callable[[Draw], _T], parameters: Tensor) -> _T:
        """What the simulator's `function`, which simulates nothing, says of these parameters."""
        try:
            with self.isolation.call(self.seeds.seed("global", "unstable")):
                return function(self.draw(Chunk(0, parameters)))
        except Exception as error:
            raise SimulatorError(
                f"The simulator's {name} raised {type(error).__name__}: {error}"
            ) from error

    def run(self, chunk: Chunk) -> Replications:
        """Simulate the chunk, perhaps while other threads simulate others."""
        with self.isolation.call(self.seeds.seed("global", *chunk.label)):
            try:
                part = self._watched(chunk, in_thread=True)
            except SimulatorError:
                if not self._disturbed():
                    raise
            else:
                if not self._disturbed():
                    return part
        return self.run(chunk)  # alone, this time

    def _disturbed(self) -> bool:
        return self.isolation.overlapped and self._watch.changed()

    def run_in_turn(
        self, chunks: Sequence[Chunk], accept: Callable[[Chunk, Replications], None]
    ) -> None:
        """Like `run` for each chunk, but quicker. No other thread may be running this job."""
        with self.isolation.call(0):
            for chunk in chunks:
                self.isolation.reseed(self.seeds.seed("global", *chunk.label))
                accept(chunk, self._watched(chunk, in_thread=False))

    def _watched(self, chunk: Chunk, in_thread: bool) -> Replications:
        with self._watch.call(chunk.label, in_thread=in_thread) as doubts:
            part = self._run(chunk)
        self._first = self._first or (chunk, _totals(part))
        # With many rows in a call, a mere count of the rows would look like a leak.
        variables = self._watch.piling_up() if len(part) == 1 else []
        if variables and not self._repeats(*self._first):
            doubts["leak"] = leak(variables)
        return replace(part, doubts=doubts) if doubts else part

    def _repeats(self, chunk: Chunk, outputs: dict[str, Tensor]) -> bool:
        """Whether a chunk gives these outputs again. A log that only grows does no harm."""
        self.isolation.reseed(self.seeds.seed("global", *chunk.label))
        try:
            again = _totals(self._run(chunk))
        except SimulatorError:
            return False
        return again.keys() == outputs.keys() and all(
            again[name].allclose(values, rtol=1e-9, atol=0, equal_nan=True)
            for name, values in outputs.items()
        )

    def _run(self, chunk: Chunk) -> Replications:
        draw = self.draw(chunk)
        part = self._call(0, draw, chunk) if chunk.members is None else self._in_turn(draw, chunk)
        sources, like = draw.sources, chunk.parameters
        controls = [like[:, :0]]
        if chunk.controls:
            pairs = [source.controls(self.inputs.steps.get(n)) for n, source in sources.items()]
            controls = [pair[part] for part in (0, 1) for pair in pairs]
        return replace(
            part,
            controls=torch.cat(controls, dim=1).to(like.device).to(like),
            paths={name: source.paths() for name, source in sources.items() if chunk.paths},
            drawn=frozenset(name for name, source in sources.items() if source.n_drawn),
            read=frozenset(name for name, source in sources.items() if source.was_read),
            values_per_row=sum(source.n_drawn for source in sources.values()),
            read_std=frozenset(name for name, source in sources.items() if source.std_was_read),
        )

    def _in_turn(self, draw: Draw, chunk: Chunk) -> Replications:
        """Each scenario's outputs at its own rows, from the same random numbers."""
        assert chunk.members is not None
        shared, like = SharedDraw(draw), chunk.parameters
        scenarios: dict[int, Replications] = {}
        for system in chunk.members.any(0).nonzero()[:, 0].tolist():
            if scenarios:
                self.isolation.restart(self.seeds.seed("global", *chunk.label))
            rows = chunk.members[:, system].nonzero()[:, 0]
            own = Chunk(chunk.first, like[rows])
            scenarios[system] = self._call(system, shared.turn(rows.to(draw.device)), own)
        shared.close()
        return Replications(like, {}, like[:, :0], members=chunk.members, scenarios=scenarios)

    def _call(self, system: int, draw: Draw, chunk: Chunk) -> Replications:
        """The outputs of one of the `systems`."""
        simulator, like = self.systems[system][1], chunk.parameters
        try:
            with torch.no_grad():
                named = _by_name(simulator(draw), self.wanted)
        except Exception as error:
            problem = f"raised {type(error).__name__}: {error}"
            if _NOTHING_TO_AVERAGE.search(str(error)):
                problem = f"{problem.rstrip('.')}. {_EMPTY}"
            raise self.failure(problem, chunk.first, like, system) from error
        faults = [_fault(name, value, len(like)) for name, value in named.items()]
        for problem in filter(None, faults or ["returned no outputs"]):
            raise self.failure(problem, chunk.first, like, system)
        tallies = {name: named.pop(name) for name in list(named) if isinstance(named[name], Tally)}
        return Replications(
            like,
            {name: x.detach().to(like.device).to(like, copy=True) for name, x in named.items()},
            like[:, :0],
            tallies={
                k: Tallies.of(x.values, x.counted, self.wanted.get(k, EVENLY)).to(like.device)
                for k, x in tallies.items()
            },
        )

    def require_finite(self, name: str, first: int, part: Replications, system: int) -> None:
        """Refuse replications, from number `first`, that lack a finite value for this output."""
        if name not in part.columns:
            raise self.failure(f"left out {name!r}", first, part.parameters, system)
        values = totals_of(part.columns[name])
        if not math.isfinite(values.sum()) and not values.isfinite().all():
            row = int((~values.isfinite()).nonzero()[0])
            seen = f"{'NaN' if values[row].isnan() else 'infinity'} for {name!r}"
            if name in part.tallies:
                seen += ", among a Tally's values. Leave those out, or mark them in counted"
            elif values[row].isnan():
                seen += f". {_EMPTY}"
            raise self.failure(
                f"returned {seen}", first + row, part.parameters[row : row + 1], system
            )

    def failure(
        self, problem: str, first: int, parameters: Tensor, system: int | None = None
    ) -> SimulatorError:
        """The error for a fault in the replications from number `first`, at these parameters."""
        moments = self.inputs.moments(parameters)
        ranges = zip(moments.amin(0).tolist(), moments.amax(0).tolist(), strict=True)
        where = ", ".join(
            f"{name}={low:.8g}" if low == high else f"{name}={low:.6g} to {high:.6g}"
            for name, (low, high) in zip(self.inputs.moment_names, ranges, strict=True)
        )
        last = first + len(moments)
        which = (
            f"replication {last}" if len(moments) == 1 else f"replications {first + 1} to {last}"
        )
        who = "simulator" if system is None else self.systems[system][0]
        error = SimulatorError(
            f"The {who} {problem.rstrip('.')}.\nThis was in {which}, at {where}. "
            f"The same call with the seed rng={self.seeds.root} reproduces it."
        )
        error.seed, error.moments = self.seeds.root, moments
        return error


def _by_name(returned: object, wanted: Iterable[str]) -> dict[str, Any]:
    """What a simulator returned, with any wanted outputs that it only works out on request."""
    if not isinstance(returned, Mapping):
        returned = {SINGLE_OUTPUT: returned}
    on_request = [name for name in wanted if name in getattr(returned, "makers", ())]
    return {str(name): _from_numpy(returned[name]) for name in (*returned, *on_request)}


def _from_numpy(value: object) -> object:
    numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
    return torch.from_numpy(np.array(value, np.float64)) if numeric else value


def _fault(name: str, value: object, n: int) -> str | None:
    """What is wrong with an output for `n` rows, if anything."""
    if isinstance(value, Tally):
        if value.values.ndim == 2 and len(value.values) == n:
            return None
        return (
            f"returned a Tally of shape {tuple(value.values.shape)} for {name!r}, where {n} × n "
            "values were expected: a row for each row of the draw"
        )
    if isinstance(value, Tensor) and value.shape == (n,):
        return None
    seen = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
    return (
        f"returned {seen} for {name!r}, where a tensor of shape ({n},) was expected: one value "
        "for each row of the draw. For a value for each individual, return a Tally"
    )


def _totals(part: Replications) -> dict[str, Tensor]:
    totals = {name: totals_of(column) for name, column in part.columns.items()}
    return totals | {
        f"{i} {k}": x for i, own in part.scenarios.items() for k, x in _totals(own).items()
    }
