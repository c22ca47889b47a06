"""What a simulator is given and what it returns.

A simulator is any callable from a `Draw` to outputs. It may also have these attributes:

`inputs`, `outputs`
    The names it reads and returns, so that a wrong name is caught before any replication.
`unstable(draw)`
    A boolean for each row, from the inputs' moments alone: true where the mean output is
    infinite. Those rows are never simulated.
`chunk_size`
    The most rows to pass in one call. A chunk is also the unit of parallel and of saved work.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Protocol

import torch
from torch import Tensor

Outputs = Tensor | Mapping[str, Tensor]
"""Tensors of shape `batch` by name, or one such tensor."""

SINGLE_OUTPUT = "output"


class Source(Protocol):
    """One uncertain input, with its own parameters in each row and its own random stream."""

    def __call__(self, n: int, /) -> Tensor:
        """The next `n` values of every row, `batch × n`."""

    @property
    def mean(self) -> Tensor:
        """The mean of each row's distribution, `batch`."""

    @property
    def std(self) -> Tensor:
        """The standard deviation of each row's distribution, `batch`."""

    def used(self, counts: Tensor, *, unseen: bool = False) -> None:
        """Report that each row's outputs depend only on its first `counts` values.

        Count every value that the row looked at, including the one that told it to stop.
        Likelihood ratios then skip the rest. `unseen=True` promises that later values had no say
        in the count either, which lets control variates skip them too.
        """


class Draw(Protocol):
    """A batch of replications' inputs, by name."""

    @property
    def batch_size(self) -> int:
        """The number of rows, one for each replication."""

    @property
    def device(self) -> torch.device:
        """Where the drawn tensors live."""

    @property
    def generator(self) -> torch.Generator:
        """The stream for randomness that is no uncertain input."""

    def __getitem__(self, name: str, /) -> Source: ...

    def __iter__(self) -> Iterator[str]: ...


Simulator = Callable[[Draw], Outputs]


def named(outputs: Outputs) -> Mapping[str, Tensor]:
    """Outputs by name, where a lone tensor is called "output"."""
    return outputs if isinstance(outputs, Mapping) else {SINGLE_OUTPUT: outputs}
