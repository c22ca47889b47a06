"""What a simulator is given and what it returns.

A simulator is any callable from a `Draw` to outputs. It may also have the attributes below,
which `declarations` reads.

`inputs`, `outputs`
    The names it reads and returns, so that a wrong name is caught before any replication.
`tallies`
    The names of further outputs, which its mapping only works out when asked for them by name.
`unstable(draw)`
    A boolean for each row, from the inputs' moments alone: true where the system is overloaded
    and has no steady state. Those rows are never simulated.
`when_unstable`
    The long-run mean at such rows: a number, which may be ±inf, or numbers by output. A function
    of the draw may return either, with a tensor for a value that varies by row. NaN says that
    there is no mean. For an output that is left out, the methods infer it from the stable rows.
`chunk_size`
    The most rows to pass in one call. A chunk is also the unit of parallel and of saved work.
`exact_means(draw)`
    By output, the means that are known without simulation at any load. `difference` needs them
    at rows where only the other system is unstable.
`day_mismatches(name, start, end, n_arrivals)`
    Called before the first replication for each input that gives one day's arrivals and then
    stops. The day runs from `start` to `end`, and has `n_arrivals` arrivals on average. It returns
    a list with a text for each way in which the run does not fit that day, such as a horizon in
    another unit. Each text becomes a warning with the code "day-mismatch".
`start_up_bias(draw, outputs)`
    Called with one row, at the fitted inputs, and the names of the outputs that were asked for. It
    returns a list with a text if the run is meant for the long run but is biased by how it starts.
    That becomes a warning with the code "start-up". It is not called if an input is `Arrivals`.
`pair`, `systems_compared`
    Set by `difference`: the two simulators that it subtracts, and their names.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Protocol

import torch
from torch import Tensor

from .tally import Tally

Outputs = Tensor | Tally | Mapping[str, Tensor | Tally]
"""Tensors of shape `batch` or tallies by name, or one of them."""

SINGLE_OUTPUT = "output"
EVERY_OUTPUT = "*"


class Source(Protocol):
    """One uncertain input, with its own parameters in each row and its own random stream.

    A joint input gives a dict by column wherever another gives a tensor. An input from counts draws
    positions among its `labels`, and also has `probabilities` of shape `batch × labels`.
    """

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
        Likelihood ratios then skip the rest. `unseen=True` promises that `counts` does not depend
        on the later values either, which lets control variates skip them too.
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
        """The generator for any randomness other than the uncertain inputs."""

    def __getitem__(self, name: str, /) -> Source: ...

    def __iter__(self) -> Iterator[str]: ...


Simulator = Callable[[Draw], Outputs]


class Mismatch(str):
    """A text for `day_mismatches` or `start_up_bias` that keeps its finding and remedy apart."""

    finding: str
    remedy: str

    @classmethod
    def of(cls, finding: str, remedy: str) -> "Mismatch":
        text = cls(f"{finding} {remedy}")
        text.finding, text.remedy = finding, remedy
        return text


@dataclass(frozen=True)
class Declarations:
    """A simulator's optional attributes, which this module's docstring describes.

    An attribute that the simulator lacks is an empty tuple or None. `chunk_size` is as the
    simulator gave it, and has not been checked.
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...] | None
    tallies: tuple[str, ...]
    unstable: Callable[[Draw], Any] | None
    when_unstable: Any
    chunk_size: int | None
    exact_means: Callable[[Draw], Mapping[str, Tensor | float]] | None
    day_mismatches: Callable[[str, float, float, float], Iterable[str]] | None
    pair: tuple[Simulator, ...]
    systems_compared: tuple[str, str] | None
    start_up_bias: Callable[[Draw, Collection[str]], Iterable[str]] | None


def declarations(simulator: object) -> Declarations:
    """Read what a simulator declares about itself in its optional attributes.

    Returns
    -------
    Declarations

    Examples
    --------
    >>> from iuq_gp.simulators import Queue, declarations
    >>> declarations(Queue()).tallies, declarations(lambda draw: 0).outputs
    (('each_wait',), None)
    """
    outputs = getattr(simulator, "outputs", None)
    return Declarations(
        inputs=tuple(getattr(simulator, "inputs", ())),
        outputs=None if outputs is None else tuple(outputs),
        tallies=tuple(getattr(simulator, "tallies", ())),
        unstable=getattr(simulator, "unstable", None),
        when_unstable=getattr(simulator, "when_unstable", None),
        chunk_size=getattr(simulator, "chunk_size", None),
        exact_means=getattr(simulator, "exact_means", None),
        day_mismatches=getattr(simulator, "day_mismatches", None),
        pair=getattr(simulator, "pair", ()),
        systems_compared=getattr(simulator, "systems_compared", None),
        start_up_bias=getattr(simulator, "start_up_bias", None),
    )


def draw_times(draw: Draw, name: str, n: int) -> Tensor:
    """The next `batch × n` values of an input, as float64. A negative time is refused."""
    values = draw[name](n)
    if values.amin() < 0:
        raise ValueError(
            f"The input {name!r} gave the negative time {float(values.min()):.4g}. "
            "Use a family without negative values, such as gamma."
        )
    return values.double()  # a float32 clock loses short waits late in a long run


def require_whole(model: object, **least: int) -> None:
    """Refuse a model whose named options are not whole numbers of at least these sizes."""
    for name, minimum in least.items():
        if not isinstance(value := getattr(model, name), Integral) or int(value) < minimum:
            raise ValueError(f"{name} must be a whole number, {minimum} or more; got {value!r}.")


def unstable_rows(simulator: Simulator, draw: Draw) -> Tensor:
    """`batch` booleans, true at the rows where a simulator declares itself overloaded."""
    unstable = declarations(simulator).unstable
    verdict = False if unstable is None else unstable(draw)
    return torch.as_tensor(verdict, device=draw.device).bool().expand(draw.batch_size)


def values_when_unstable(simulator: Simulator, draw: Draw) -> dict[str, Tensor]:
    """A simulator's `when_unstable` as `batch` values by output, or under `EVERY_OUTPUT`.

    Returns
    -------
    dict of Tensor
    """
    stated = declarations(simulator).when_unstable
    stated = stated(draw) if callable(stated) else stated
    if not isinstance(stated, Mapping):
        stated = {} if stated is None else {EVERY_OUTPUT: stated}
    return {
        name: torch.as_tensor(value, dtype=torch.float64, device=draw.device).expand(
            draw.batch_size
        )
        for name, value in stated.items()
    }
