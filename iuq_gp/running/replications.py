"""A request for replications (`Chunk`), and what they produce (`Replications`)."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..errors import IUQWarning
from ..measures.tallies import Tallies


@dataclass(frozen=True)
class Chunk:
    """The rows of one simulator call. A chunk and a `Job` fix the outputs on any worker.

    Attributes
    ----------
    first : int
        The number, within the run, of the chunk's first replication. It seeds the chunk.
    parameters : Tensor, batch × D
    streams : Tensor, batch, optional
        Integers. Rows with the same one get common random numbers, in any chunk.
    controls, paths : bool
        Whether to record the control variates, and the values that were drawn.
    members : Tensor, batch × scenarios, optional
        True for each scenario that is to run on a row's draws.
    """

    first: int
    parameters: Tensor
    streams: Tensor | None = None
    controls: bool = False
    paths: bool = False
    members: Tensor | None = None

    def rows(self, start: int, end: int) -> "Chunk":
        """The chunk that holds this one's rows from `start` up to, but not including, `end`."""
        streams, members = (x if x is None else x[start:end] for x in (self.streams, self.members))
        return Chunk(
            self.first + start, self.parameters[start:end], streams, *self.records, members
        )

    def to(self, device: torch.device) -> "Chunk":
        """A copy of this chunk on `device`."""
        streams, members = (x if x is None else x.to(device) for x in (self.streams, self.members))
        return Chunk(self.first, self.parameters.to(device), streams, *self.records, members)

    @property
    def records(self) -> tuple[bool, bool]:
        return self.controls, self.paths

    @property
    def label(self) -> tuple[str, int]:
        """The label that seeds all of the chunk's randomness apart from the inputs' draws."""
        # One generator serves the whole chunk, so it can be a common stream only for a single row.
        if self.streams is not None and len(self.parameters) == 1:
            return "common", int(self.streams)
        return "own", self.first


class Paths(NamedTuple):
    """One input's drawn values, `n × length`, and how many of them each row used, `n`."""

    values: Tensor
    counts: Tensor


@dataclass(frozen=True)
class Replications:
    """Finished replications, with a row for each.

    Attributes
    ----------
    parameters : Tensor, n × D
    outputs : dict of Tensor, each n
    controls : Tensor, n × c
        Control variates, each with mean zero. There are no columns unless they were asked for.
    paths : dict of Paths
        The values drawn from each input. It is empty unless they were asked for.
    drawn, read : frozenset of str
        The inputs that the simulator drew from, and those whose moments it read.
    values_per_row : int
        The most values drawn for any row, over all inputs.
    read_std : frozenset of str
        The inputs whose standard deviation the simulator read.
    warnings : tuple of IUQWarning
        What was seen to be wrong with the model as it ran.
    tallies : dict of Tallies
        The outputs that have a value for each individual.
    members : Tensor, n × scenarios, optional
        Which scenarios ran on each row's draws. Each of those counts as a replication.
    scenarios : dict of Replications
        For each column of `members`, that scenario's outputs at the rows where it ran.
    """

    parameters: Tensor
    outputs: dict[str, Tensor]
    controls: Tensor
    paths: dict[str, Paths] = field(default_factory=dict)
    drawn: frozenset[str] = frozenset()
    read: frozenset[str] = frozenset()
    values_per_row: int = 0
    read_std: frozenset[str] = frozenset()
    warnings: tuple[IUQWarning, ...] = ()
    tallies: dict[str, Tallies] = field(default_factory=dict)
    members: Tensor | None = None
    scenarios: dict[int, "Replications"] = field(default_factory=dict)

    @property
    def costs(self) -> Tensor:
        """The number of replications that each row counts for in the budget."""
        return costs_of(self.parameters, self.members)

    @property
    def columns(self) -> dict[str, Tensor | Tallies]:
        """The plain outputs and the tallies together, by name."""
        return {**self.outputs, **self.tallies}

    @property
    def by_system(self) -> dict[int, "Replications"]:
        """Each scenario's replications by its position, or the only simulator's under 0."""
        return self.scenarios or {0: self}

    def __len__(self) -> int:
        return len(self.parameters)

    def __getitem__(self, rows: slice | Tensor) -> Self:
        """The replications in the rows that a slice or a mask selects."""
        if self.members is not None:
            wanted = self.members.new_zeros(len(self))
            wanted[rows] = True
            own = {i: part[wanted[self.members[:, i]]] for i, part in self.scenarios.items()}
            own = {i: part for i, part in own.items() if len(part)}
            self = replace(self, members=self.members[rows], scenarios=own)
        return replace(
            self,
            parameters=self.parameters[rows],
            outputs={name: values[rows] for name, values in self.outputs.items()},
            controls=self.controls[rows],
            tallies={name: tallies[rows] for name, tallies in self.tallies.items()},
            paths={name: Paths(p.values[rows], p.counts[rows]) for name, p in self.paths.items()},
        )

    def to(self, device: torch.device) -> Self:
        """A copy of these replications on `device`, without their paths."""
        return replace(
            self,
            parameters=self.parameters.to(device),
            outputs={name: values.to(device) for name, values in self.outputs.items()},
            controls=self.controls.to(device),
            tallies={name: tallies.to(device) for name, tallies in self.tallies.items()},
            paths={},
        )

    def bare(self) -> Self:
        """A copy without control variates or drawn values, so that any batches can be joined."""
        return replace(self, controls=self.controls[:, :0], paths={})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """The parts' rows in order, with the outputs that all of them have."""
        names = [name for name in parts[0].outputs if all(name in p.outputs for p in parts)]
        tallied = [name for name in parts[0].tallies if all(name in p.tallies for p in parts)]
        members = [part.members for part in parts if part.members is not None]
        return cls(
            members=torch.cat(members) if members else None,
            scenarios={
                i: Replications.join([part.scenarios[i] for part in parts if i in part.scenarios])
                for i in sorted({i for part in parts for i in part.scenarios})
            },
            tallies={name: Tallies.join([p.tallies[name] for p in parts]) for name in tallied},
            parameters=torch.cat([part.parameters for part in parts]),
            outputs={name: torch.cat([part.outputs[name] for part in parts]) for name in names},
            controls=torch.cat([part.controls for part in parts]),
            paths={name: _join_paths([p.paths[name] for p in parts]) for name in parts[0].paths},
            drawn=frozenset().union(*(part.drawn for part in parts)),
            read=frozenset().union(*(part.read for part in parts)),
            values_per_row=max(part.values_per_row for part in parts),
            read_std=frozenset().union(*(part.read_std for part in parts)),
            warnings=tuple({w.code: w for part in parts for w in part.warnings}.values()),
        )


def costs_of(parameters: Tensor, members: Tensor | None) -> Tensor:
    """The number of replications in each row: one, or one for each scenario that runs there."""
    if members is None:
        return parameters.new_ones(len(parameters), dtype=torch.long)
    return members.sum(1)


def _join_paths(parts: list[Paths]) -> Paths:
    length = max(part.values.shape[1] for part in parts)
    padded = [torch.nn.functional.pad(p.values, (0, length - p.values.shape[1])) for p in parts]
    return Paths(torch.cat(padded), torch.cat([part.counts for part in parts]))
