"""One call of the simulator: build its draw, run it, check what it returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ..errors import SimulatorError
from ..inputs.collection import InputSet
from ..inputs.model import Stream
from ..seeds import Seeds, keyed_uniforms
from ..simulators import SINGLE_OUTPUT, Simulator
from .draw import BatchDraw, InputSource
from .isolation import Isolation
from .replications import Replications


@dataclass(frozen=True)
class Chunk:
    """The rows of one simulator call. With its job it fixes the outcome, wherever it runs.

    Attributes
    ----------
    first : int
        The number, within the study, of the chunk's first replication. It seeds the chunk.
    parameters : Tensor, batch × D
    streams : Tensor, batch, optional
        Integers. Rows with the same one get common random numbers, in any chunk.
    controls, paths : bool
        Whether to record those.
    """

    first: int
    parameters: Tensor
    streams: Tensor | None = None
    controls: bool = False
    paths: bool = False

    @property
    def label(self) -> tuple[str, int]:
        """Names the chunk's randomness that is no uncertain input."""
        # A generator can only be common to the rows of a stream when it serves one row.
        if self.streams is not None and len(self.parameters) == 1:
            return "common", int(self.streams)
        return "own", self.first


@dataclass(frozen=True)
class Job:
    """What all the chunks of a study share."""

    simulator: Simulator
    inputs: InputSet
    seeds: Seeds
    device: torch.device
    isolation: Isolation = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "isolation", Isolation(self.device))

    def draw(self, chunk: Chunk) -> BatchDraw:
        """A fresh draw for the chunk's rows."""
        dtype = torch.float32 if self.device.type == "mps" else torch.float64
        parameters = chunk.parameters.to(dtype).to(self.device)
        sources = {}
        for name, model in self.inputs.items():
            stream = Stream(self.seeds.generator("input", name, chunk.first, device=self.device))
            if chunk.streams is not None:
                start = chunk.streams.new_tensor(self.seeds.seed("common", name))
                stream.keys = (keyed_uniforms(start, chunk.streams) * 2**52).long()
            rows = parameters[:, self.inputs.columns[name]]
            keep = chunk.controls or chunk.paths
            sources[name] = InputSource(model.sampler(rows, stream), rows, keep)
        generator = self.seeds.generator("simulator", *chunk.label, device=self.device)
        return BatchDraw(sources, len(parameters), self.device, generator)

    def run(self, chunk: Chunk) -> Replications:
        """Simulate the chunk."""
        with self.isolation.call(self.seeds.seed("global", *chunk.label)):
            return self._run(chunk)

    def run_in_turn(
        self, chunks: Sequence[Chunk], accept: Callable[[Chunk, Replications], None]
    ) -> None:
        """Like `run` for each chunk, but quicker. No other thread may be running this job."""
        with self.isolation.call(0):
            for chunk in chunks:
                self.isolation.reseed(self.seeds.seed("global", *chunk.label))
                accept(chunk, self._run(chunk))

    def _run(self, chunk: Chunk) -> Replications:
        draw = self.draw(chunk)
        try:
            with torch.no_grad():
                returned = self.simulator(draw)
        except Exception as error:
            problem = f"raised {type(error).__name__}: {error}"
            raise self.failure(problem, chunk.first, chunk.parameters) from error
        named = returned if isinstance(returned, Mapping) else {SINGLE_OUTPUT: returned}
        if not named:
            raise self.failure("returned no outputs", chunk.first, chunk.parameters)
        sources, like = draw.sources, chunk.parameters
        controls = [s.controls() for s in sources.values()] if chunk.controls else [like[:, :0]]
        return Replications(
            parameters=like,
            outputs={str(name): self._column(name, value, chunk) for name, value in named.items()},
            controls=torch.cat(controls, dim=1).to(like.device).to(like),
            paths={name: source.paths() for name, source in sources.items() if chunk.paths},
            drawn=frozenset(name for name, source in sources.items() if source.n_drawn),
            read=frozenset(name for name, source in sources.items() if source.was_read),
            values_per_row=sum(source.n_drawn for source in sources.values()),
        )

    def _column(self, name: str, value: object, chunk: Chunk) -> Tensor:
        like = chunk.parameters
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            value = torch.from_numpy(value.astype(np.float64))
        if isinstance(value, Tensor) and value.shape == (len(like),):
            return value.detach().to(like.device).to(like, copy=True)
        seen = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        problem = (
            f"returned {seen} for {name!r}, where a tensor of shape ({len(like)},) was expected: "
            "one value for each row of the draw"
        )
        raise self.failure(problem, chunk.first, like)

    def failure(self, problem: str, first: int, parameters: Tensor) -> SimulatorError:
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
        error = SimulatorError(
            f"The simulator {problem.rstrip('.')}.\nThis was in {which}, at {where}. "
            f"The same call with the seed rng={self.seeds.root} reproduces it."
        )
        error.seed, error.moments = self.seeds.root, moments
        return error
