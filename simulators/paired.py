"""The difference between two simulators that are fed the same random numbers."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .contract import Draw, Simulator, Source, named


@dataclass
class _Replay:
    """A source that first repeats what its earlier reader drew."""

    source: Source
    drawn: list[Tensor] = field(default_factory=list)
    position: int = 0
    counts: Tensor | None = None
    unseen: bool = True

    def __call__(self, n: int, /) -> Tensor:
        missing = self.position + n - sum(block.shape[1] for block in self.drawn)
        if missing > 0 or not self.drawn:
            self.drawn[:] = [torch.cat([*self.drawn, self.source(missing)], dim=1)]
        self.position += n
        return self.drawn[0][:, self.position - n : self.position].clone()

    @property
    def mean(self) -> Tensor:
        return self.source.mean

    @property
    def std(self) -> Tensor:
        return self.source.std

    def used(self, counts: Tensor, *, unseen: bool = False) -> None:
        self.counts, self.unseen = counts, unseen


@dataclass
class _ReplayedDraw:
    sources: dict[str, _Replay]
    batch_size: int
    device: torch.device
    generator: torch.Generator

    def __getitem__(self, name: str, /) -> _Replay:
        if name not in self.sources:
            raise KeyError(f"There is no input {name!r}. The inputs are: {', '.join(self)}.")
        return self.sources[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.sources)

    def needed(self, name: str) -> Tensor:
        """How many values of an input each row depends on."""
        replay = self.sources[name]
        if replay.counts is not None:
            return replay.counts
        return torch.full((self.batch_size,), replay.position, device=self.device)


class _Difference:
    def __init__(self, a: Simulator, b: Simulator) -> None:
        self.pair = (a, b)
        self.inputs = tuple(dict.fromkeys(n for s in self.pair for n in getattr(s, "inputs", ())))
        if hasattr(a, "outputs") and hasattr(b, "outputs"):
            self.outputs = _shared(list(a.outputs), list(b.outputs))
        sizes = [s.chunk_size for s in self.pair if hasattr(s, "chunk_size")]
        if sizes:
            self.chunk_size = min(sizes)

    def __repr__(self) -> str:
        first, second = (getattr(s, "__name__", None) or repr(s) for s in self.pair)
        return f"difference({first}, {second})"

    def unstable(self, draw: Draw) -> Tensor:
        """The rows where the first system is unstable; the second may be so only with it."""
        never = torch.zeros(draw.batch_size, dtype=torch.bool, device=draw.device)
        first, second = (s.unstable(draw) if hasattr(s, "unstable") else never for s in self.pair)
        if (second & ~first).any():
            raise ValueError(
                "The second system is unstable at some resamples where the first is not, so the "
                "difference is minus infinity there. Swap the two, or compare finite runs."
            )
        return first

    def __call__(self, draw: Draw) -> dict[str, Tensor]:
        state = draw.generator.get_state()
        drawn: dict[str, list[Tensor]] = {name: [] for name in draw}
        replays, outputs = [], []
        for simulator in self.pair:
            sources = {name: _Replay(draw[name], drawn[name]) for name in draw}
            generator = draw.generator.set_state(state)
            replays.append(_ReplayedDraw(sources, draw.batch_size, draw.device, generator))
            outputs.append(named(simulator(replays[-1])))
        for name in draw:
            counts = torch.maximum(*(replay.needed(name) for replay in replays))
            draw[name].used(counts, unseen=all(replay[name].unseen for replay in replays))
        first, second = outputs
        # Booleans cannot be subtracted, and an indicator is a common output.
        return {
            name: first[name] * 1.0 - second[name] * 1.0
            for name in _shared(list(first), list(second))
        }


def _shared(first: list[str], second: list[str]) -> tuple[str, ...]:
    names = tuple(name for name in first if name in second)
    if not names:
        raise ValueError(f"The two simulators share no output: {first} against {second}.")
    return names


def difference(a: Simulator, b: Simulator) -> Simulator:
    """The simulator of `a` minus `b`, for every output that both have.

    Both see the same input parameters and the same drawn values in each replication, so most of
    the input error and the simulation noise that they share cancels.
    """
    return _Difference(a, b)
