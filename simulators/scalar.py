"""The adapter for models that run one replication at a time in plain Python."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor

from .contract import SINGLE_OUTPUT, Draw, Source

_FIRST_BLOCK, _LARGEST_BLOCK = 256, 16_384


class ScalarSource:
    """One uncertain input of one replication: call it, or `.sample()`, for the next float."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._waiting: list[float] = []
        self._n_drawn = 0

    def __call__(self) -> float:
        if not self._waiting:
            block = min(max(self._n_drawn, _FIRST_BLOCK), _LARGEST_BLOCK)
            self._waiting = self._source(block)[0].tolist()[::-1]
            self._n_drawn += block
        return self._waiting.pop()

    sample = __call__

    @property
    def mean(self) -> float:
        """The mean of this replication's distribution."""
        return float(self._source.mean)

    @property
    def std(self) -> float:
        """The standard deviation of this replication's distribution."""
        return float(self._source.std)

    @property
    def count(self) -> int:
        """How many values have been handed out."""
        return self._n_drawn - len(self._waiting)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Ciw copies its distributions. A true copy would hand out the same values twice.
        return self


class _Sources(dict[str, ScalarSource]):
    def __missing__(self, name: str) -> ScalarSource:
        raise KeyError(f"There is no input {name!r}. The inputs are: {', '.join(self)}.")


Model = Callable[[Mapping[str, ScalarSource], int], float | Mapping[str, float]]


class _PerReplication:
    chunk_size = 1

    def __init__(self, model: Model) -> None:
        functools.update_wrapper(self, model, updated=())
        self.model = model

    def __call__(self, draw: Draw) -> dict[str, Tensor]:
        if draw.batch_size != 1:
            raise ValueError(
                f"A per_replication model runs one row at a time; got {draw.batch_size}. "
                "Set `chunk_size = 1` on the simulator that wraps it."
            )
        sources = _Sources({name: ScalarSource(draw[name]) for name in draw})
        seed = int(torch.randint(2**31 - 1, (), generator=draw.generator, device=draw.device))
        returned = self.model(sources, seed)
        for name, source in sources.items():
            draw[name].used(torch.tensor([source.count], device=draw.device), unseen=True)
        outputs = returned if hasattr(returned, "items") else {SINGLE_OUTPUT: returned}
        return {name: _as_row(name, value) for name, value in outputs.items()}


def _as_row(name: str, value: Any) -> Tensor:
    try:
        return torch.tensor([float(value)], dtype=torch.float64, device="cpu")
    except (TypeError, ValueError):
        raise ValueError(
            f"Expected the model to return one number for {name!r}; got {value!r:.80}."
        ) from None


def per_replication(model: Model) -> Callable[[Draw], dict[str, Tensor]]:
    """Turn `model(draw, seed)`, which runs one replication, into a simulator.

    `draw[name]()` gives the next value of an input as a Python float, and `seed` is an integer
    for any other randomness. The model returns one number, or numbers by name.
    """
    return _PerReplication(model)
