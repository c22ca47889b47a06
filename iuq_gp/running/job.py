"""One call of the simulator: build its draw, run it, and check what it returns."""

import copy
import math
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..errors import SimulatorError
from ..inputs.collection import InputSet
from ..inputs.distribution import Stream
from ..inputs.model import Sampler
from ..inputs.shape import Steps
from ..measures.measure import totals_of
from ..measures.tallies import EVENLY, Focus, Tallies
from ..seeds import Seeds, keyed_uniforms
from ..simulators import SINGLE_OUTPUT, Draw, Scenarios, SharedDraw, Simulator, Tally
from .inspection.habits import FirstCalls, state_leak_warning
from .isolation import Isolation
from .probe import Figures, figures_of
from .replications import Chunk, Paths, Replications

_T = TypeVar("_T")
_NOTHING_TO_AVERAGE = re.compile(r"empty|at least one data point|division by zero")
_EMPTY = (
    "The likely cause is a mean or a ratio over nothing, such as np.mean([]) in a replication with "
    "no customers. Return a value for that case, as in `np.mean(waits) if waits else 0.0`, or "
    "lengthen the run."
)


@dataclass
class InputSource:
    """What a simulator gets as `draw[name]`: a `Source` that records how it is used."""

    sampler: Sampler
    rows: Tensor  # this input's parameters, a row for each replication
    keep: bool  # whether to record the values that are drawn
    n_drawn: int = 0
    was_read: bool = False
    std_was_read: bool = False
    _blocks: list[Tensor] = field(default_factory=list)
    _counts: Tensor | None = None
    _drawn_when_counted: int = 0
    _rest_unseen: bool = False  # whether the model never looked at the values that it left unused

    def __call__(self, n: int | None = None, /) -> Any:
        if n is None:
            raise TypeError(
                "Say how many values each row needs, as in draw['service'](100), or put "
                "@per_replication on a model that takes one value at a time."
            )
        if operator.index(n) <= 0:
            return self.sampler.shown(self.rows.new_empty(len(self.rows), n))
        values = self.sampler.draw(int(n))
        self.n_drawn += int(n)
        if self.keep:
            self._blocks.append(values.clone())  # the simulator may work in place
        return self.sampler.shown(values)

    @property
    def mean(self) -> Any:
        self.was_read = True
        return self.sampler.shown_moment(self.sampler.mean_and_std()[0].clone())

    @property
    def std(self) -> Any:
        self.was_read = self.std_was_read = True
        return self.sampler.shown_moment(self.sampler.mean_and_std()[1].clone())

    @property
    def labels(self) -> Any:
        if self.sampler.labels is None:
            raise AttributeError("Only an input from Input.from_counts, or a Joint, has labels.")
        return copy.copy(self.sampler.labels)

    @property
    def probabilities(self) -> Tensor:
        if (chances := self.sampler.probabilities()) is None:
            raise AttributeError("Only an input from Input.from_counts has probabilities.")
        self.was_read = True
        return chances

    def used(self, counts: Tensor, *, unseen: bool = False) -> None:
        if counts.shape != (len(self.rows),):
            raise ValueError(
                f"used() takes counts of shape ({len(self.rows)},); got {tuple(counts.shape)}."
            )
        self._counts, self._rest_unseen = counts.clone(), unseen
        self._drawn_when_counted = self.n_drawn

    def paths(self) -> Paths:
        """All of the values that were drawn, and how many of them each row used."""
        blocks = self._blocks or [self.rows.new_empty(len(self.rows), 0)]
        values = blocks[0] if len(blocks) == 1 else torch.cat(blocks, dim=1)
        if self._counts is None:
            counts = torch.full(
                (len(values),), self.n_drawn, dtype=torch.long, device=values.device
            )
        else:
            counts = self._counts.long().clamp(0, self._drawn_when_counted)
        return Paths(values, counts)

    def controls(self, steps: Steps | None) -> tuple[Tensor, Tensor]:
        """The input's own control variates, `batch × c`, and counts of draws above each knot."""
        values, counts = self.paths()
        # A count chosen after seeing the values would bias the sums (Wald's identity fails).
        if not self._rest_unseen:
            counts = torch.full_like(counts, self.n_drawn)
        counted = (
            torch.arange(self.n_drawn, dtype=torch.long, device=values.device) < counts[:, None]
        )
        above = (
            steps.counts(self.sampler.views(values), counted.to(values)) if steps else values[:, :0]
        )
        return self.sampler.controls(values, counted), above


@dataclass(frozen=True)
class BatchDraw:
    """The `draw` that a simulator receives: the inputs of one batch of replications, by name."""

    sources: dict[str, InputSource]
    batch_size: int
    device: torch.device
    generator: torch.Generator

    def __getitem__(self, name: str, /) -> InputSource:
        if name not in self.sources:
            raise KeyError(f"There is no input {name!r}. The inputs are: {', '.join(self)}.")
        return self.sources[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.sources)


@dataclass
class Job:
    """A simulator with all that it needs to run any chunk. This is what a worker is sent.

    `wanted` maps each output that the measures read to their quantile levels and share thresholds.
    """

    simulator: Simulator
    inputs: InputSet
    seeds: Seeds
    device: torch.device
    wanted: Mapping[str, Focus] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.isolation = Isolation(self.device)
        self._first_calls = FirstCalls(self.simulator, self.isolation)
        self._first_outcome: tuple[Chunk, Figures] | None = None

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
        """Each scenario's simulator, or the only one, paired with its name in error messages."""
        if isinstance(self.simulator, Scenarios):
            return [(f"simulator of {name}", s) for name, s in self.simulator.systems.items()]
        return [("simulator", self.simulator)]

    def ask(self, name: str, function: Callable[[Draw], _T], parameters: Tensor) -> _T:
        """Call a simulator's hook, such as `unstable`, at `n × D` parameters; errors say `name`."""
        try:
            with self.isolation.call(self.seeds.seed("global", "unstable")):
                return function(self.draw(Chunk(0, parameters)))
        except Exception as error:
            raise SimulatorError(
                f"The simulator's {name} raised {type(error).__name__}: {error}"
            ) from error

    def blank_controls(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Zeros shaped like one row's control variates: the inputs' own, and counts above knots."""
        with self.isolation.call(0):
            sources = self.draw(Chunk(0, parameters, controls=True)).sources
            for source in sources.values():
                source(1)
            own, counts = self._controls(sources)
        return torch.zeros_like(own), torch.zeros_like(counts)

    def _controls(self, sources: Mapping[str, InputSource]) -> tuple[Tensor, Tensor]:
        pairs = [source.controls(self.inputs.steps.get(name)) for name, source in sources.items()]
        own, counts = (torch.cat(columns, dim=1) for columns in zip(*pairs, strict=True))
        return own, counts

    def run(self, chunk: Chunk) -> Replications:
        """Simulate the chunk, perhaps while other threads simulate others."""
        with self.isolation.call(self.seeds.seed("global", *chunk.label)):
            try:
                part = self._run_checked(chunk, in_thread=True)
            except SimulatorError:
                if not self._disturbed():
                    raise
            else:
                if not self._disturbed():
                    return part
        return self.run(chunk)  # the model is now known to keep state, so this runs alone

    def _disturbed(self) -> bool:
        """Whether another thread ran beside this call, in a model that changes its variables."""
        return self.isolation.overlapped and self._first_calls.changed()

    def run_in_turn(
        self, chunks: Sequence[Chunk], accept: Callable[[Chunk, Replications], None]
    ) -> None:
        """Simulate chunks in order, more quickly than `run`. No other thread may run this job."""
        with self.isolation.call(0):
            for chunk in chunks:
                self.isolation.reseed(self.seeds.seed("global", *chunk.label))
                accept(chunk, self._run_checked(chunk, in_thread=False))

    def _run_checked(self, chunk: Chunk, in_thread: bool) -> Replications:
        """Simulate the chunk, and attach any warning of a constant seed or a state leak."""
        with self._first_calls.call(chunk.label, in_thread=in_thread) as warnings:
            part = self._run(chunk)
        self._first_outcome = self._first_outcome or (chunk, figures_of(part))
        # With many rows in a call, a mere count of the rows would look like a leak.
        variables = self._first_calls.growing_variables() if len(part) == 1 else []
        if variables and not self._repeats(*self._first_outcome):
            warnings.append(state_leak_warning(variables))
        return replace(part, warnings=tuple(warnings)) if warnings else part

    def _repeats(self, chunk: Chunk, outputs: Figures) -> bool:
        """Whether a rerun of the chunk gives `outputs`; if so, growing variables are harmless."""
        self.isolation.reseed(self.seeds.seed("global", *chunk.label))
        try:
            again = figures_of(self._run(chunk))
        except SimulatorError:
            return False
        return again.keys() == outputs.keys() and all(
            again[name].shape == values.shape
            and again[name].allclose(values, rtol=1e-9, atol=0, equal_nan=True)
            for name, values in outputs.items()
        )

    def _run(self, chunk: Chunk) -> Replications:
        draw = self.draw(chunk)
        part = self._call(0, draw, chunk) if chunk.members is None else self._scenarios(draw, chunk)
        sources, like = draw.sources, chunk.parameters
        controls = self._controls(sources) if chunk.controls else (like[:, :0],)
        return replace(
            part,
            controls=torch.cat(controls, dim=1).to(like.device).to(like),
            paths={name: source.paths() for name, source in sources.items() if chunk.paths},
            drawn=frozenset(name for name, source in sources.items() if source.n_drawn),
            read=frozenset(name for name, source in sources.items() if source.was_read),
            values_per_row=sum(source.n_drawn for source in sources.values()),
            read_std=frozenset(name for name, source in sources.items() if source.std_was_read),
        )

    def _scenarios(self, draw: Draw, chunk: Chunk) -> Replications:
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
        """Call the simulator at position `system` of `systems`, and check its outputs' shapes."""
        simulator, like = self.systems[system][1], chunk.parameters
        try:
            with torch.no_grad():
                named = _by_name(simulator(draw), self.wanted)
        except Exception as error:
            problem = f"raised {type(error).__name__}: {error}"
            if _NOTHING_TO_AVERAGE.search(str(error)):
                problem = f"{problem.rstrip('.')}. {_EMPTY}"
            raise self.failure(problem, chunk.first, like, system) from error
        if not named:
            raise self.failure("returned no outputs", chunk.first, like, system)
        for name, value in named.items():
            if fault := _fault(name, value, len(like)):
                raise self.failure(fault, chunk.first, like, system)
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
    """A simulator's return value as a dict, with any `wanted` outputs that it computes lazily."""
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
