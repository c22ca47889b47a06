"""Several simulators on the same draws: what they declare together, and how they share a draw."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .contract import Draw, Simulator, Source, declarations, unstable_rows

_Drawn = dict[str | None, Tensor]  # by column, or under None for an input that has no columns
_BY_ROW = ("mean", "std", "probabilities")


class Lineup:
    """Several simulators, keyed by their names in messages, such as "scenario 8"."""

    def __init__(self, systems: Mapping[str, Simulator]) -> None:
        self.systems = dict(systems)
        declared = [declarations(system) for system in systems.values()]
        self.inputs = tuple(dict.fromkeys(name for each in declared for name in each.inputs))
        sizes = [each.chunk_size for each in declared if each.chunk_size is not None]
        if sizes:
            self.chunk_size = min(sizes)

    def overloaded(self, draw: Draw) -> Tensor:
        """Where each system is unstable, `batch × systems`."""
        return torch.stack([unstable_rows(s, draw) for s in self.systems.values()], dim=1)

    def day_mismatches(self, *day: Any) -> list[str]:
        """The ways in which any system's run does not fit an input's day, each given once."""
        checks = [declarations(system).day_mismatches for system in self.systems.values()]
        return list(dict.fromkeys(text for check in checks if check for text in check(*day)))


class Scenarios(Lineup):
    """The alternatives of one comparison. The runner picks which of them run in each row."""

    def unstable(self, draw: Draw) -> Tensor:
        """The rows at which every scenario is unstable, so that none can be simulated."""
        return self.overloaded(draw).all(1)

    def __call__(self, _: Draw) -> Tensor:
        raise TypeError("Scenarios are run one by one, by compare_scenarios.")


@dataclass
class _Replay:
    """A `Source` for some rows, which first repeats the values that earlier simulators drew."""

    source: Source
    drawn: _Drawn
    rows: Tensor
    position: int = 0
    counts: Tensor | None = None
    unseen: bool = True

    def __call__(self, n: int | None = None, /) -> Any:
        if n is None:
            return self.source()  # type: ignore[call-arg]  # which raises, and says what to write
        start, self.position = self.position, self.position + n
        missing = self.position - max((block.shape[1] for block in self.drawn.values()), default=0)
        if missing > 0 or not self.drawn:
            fresh: Any = self.source(missing)
            for column, block in ({None: fresh} if isinstance(fresh, Tensor) else fresh).items():
                self.drawn[column] = torch.cat([self.drawn.get(column, block[:, :0]), block], dim=1)
        values = {key: self._own(x[:, start : self.position]) for key, x in self.drawn.items()}
        return values.get(None, values)

    def __getattr__(self, name: str) -> Any:
        value = getattr(object.__getattribute__(self, "source"), name)
        if name not in _BY_ROW:
            return value
        if isinstance(value, Mapping):
            return {column: self._own(each) for column, each in value.items()}
        return self._own(value)

    def _own(self, values: Tensor) -> Tensor:
        return values.index_select(0, self.rows)  # a copy, as a simulator may work in place

    def used(self, counts: Tensor, *, unseen: bool = False) -> None:
        self.counts, self.unseen = counts, unseen


class _Turn(dict[str, _Replay]):
    """The `Draw` that one of the simulators receives."""

    def __init__(self, draw: Draw, drawn: Mapping[str, _Drawn], rows: Tensor) -> None:
        super().__init__({name: _Replay(draw[name], drawn[name], rows) for name in draw})
        self._draw, self.batch_size = draw, len(rows)
        self.device, self.generator = draw.device, draw.generator

    def __missing__(self, name: str) -> Source:
        return self._draw[name]  # which raises, and lists the inputs


class SharedDraw:
    """Gives each simulator the same values of every input, and the same other randomness."""

    def __init__(self, draw: Draw) -> None:
        self._draw, self._state = draw, draw.generator.get_state()
        self._drawn: dict[str, _Drawn] = {name: {} for name in draw}
        self._turns: list[_Turn] = []

    def turn(self, rows: Tensor | None = None) -> Draw:
        """The draw for the next simulator, with only the given `rows` or by default all of them."""
        draw = self._draw
        draw.generator.set_state(self._state)
        rows = torch.arange(draw.batch_size, device=draw.device) if rows is None else rows
        self._turns.append(_Turn(draw, self._drawn, rows))
        return self._turns[-1]

    def close(self) -> None:
        """Pass on to `Source.used` the most values of each input that any simulator needed."""
        for name in self._draw:
            most = torch.zeros(self._draw.batch_size, dtype=torch.long, device=self._draw.device)
            for own in (turn[name] for turn in self._turns):
                counts = own.position if own.counts is None else own.counts
                most[own.rows] = most[own.rows].clamp_min(
                    torch.as_tensor(counts, dtype=most.dtype, device=most.device)
                )
            self._draw[name].used(most, unseen=all(turn[name].unseen for turn in self._turns))
