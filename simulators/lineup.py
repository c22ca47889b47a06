"""What several simulators that share their draws declare together."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .contract import Draw, Simulator, declarations, unstable_rows


class Lineup:
    """Simulators by the words that name them in a message, such as "scenario 8"."""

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
    """Alternatives, of which the runner calls any that a row names."""

    def unstable(self, draw: Draw) -> Tensor:
        """The rows where none can be simulated."""
        return self.overloaded(draw).all(1)

    def __call__(self, _: Draw) -> Tensor:
        raise TypeError("Scenarios are run one by one, by compare_scenarios.")
