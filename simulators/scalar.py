"""The adapter for models that run one replication at a time in plain Python."""

import functools
import inspect
import itertools
import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NoReturn, Self

import numpy as np
import torch
from torch import Tensor

from .contract import SINGLE_OUTPUT, Draw, Source, declarations
from .tally import Tally

# Values are drawn in large blocks: between a model's events torch's code falls out of the CPU's
# cache, so that one call costs as much as a few thousand values. The last size repeats.
_BLOCK_SIZES = (1024, 2000, 2000, 2000, 2000, 16_384)
_USAGE = "Write draw['name']() for an input's next value, or draw['name'].sample(n) for an array."
# Checking a source's arguments would slow every call, so misuse is told from Python's own message.
_MISUSE = re.compile(r"ScalarSource|__next__\(\) takes|^expected 0 arguments")


class Whole(float):
    """A whole-number draw: a float that also serves where an int is needed, as in `range`."""

    __slots__ = ()

    def __index__(self) -> int:
        return int(self)


def _staying_whole(operation: Callable[..., Any]) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        value = operation(*operands)
        whole = all(isinstance(operand, int | Whole) for operand in operands)
        return Whole(value) if whole and value.is_integer() else value

    return method


# Arithmetic on whole numbers gives a `Whole` again, so that `range(n + 1)` works too.
for _name in ("add", "sub", "mul", "floordiv", "mod"):
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(Whole, _method, _staying_whole(getattr(float, _method)))


def _in_python(drawn: Tensor, labels: Sequence[Any] | None) -> tuple[Iterator[Any], Iterator[Any]]:
    """Iterators over one row's raw numbers, and over them as labels or floats, kept in step."""
    numbers: list[float] = drawn.tolist()[0]
    block = iter(numbers)
    if labels is not None:
        return block, map(labels.__getitem__, map(int, block))
    return block, map(Whole, block) if all(map(float.is_integer, numbers)) else block


def _as_array(values: list[Any], whole: type) -> Any:
    """Numbers or labels as an array, or rows as a dict of arrays. A `Whole` gets dtype `whole`."""
    if values and isinstance(values[0], dict):
        return {name: _as_array([row[name] for row in values], whole) for name in values[0]}
    kinds = set(map(type, values))
    if kinds <= {float, Whole}:
        return np.array(values, whole if values and type(values[0]) is Whole else np.float64)
    plain = kinds <= {int, float} or kinds in ({str}, {bool})
    return np.array(values) if plain else np.fromiter(values, object)


def _by_column(function: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, dict):
        return {name: function(column) for name, column in value.items()}
    return function(value)


class _Blocks:
    """An input's values in blocks that grow, each as an iterator of floats, labels or rows."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._block: Iterator[Any] = iter(())
        self._sizes = iter(_BLOCK_SIZES)
        self._n_drawn = 0

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Iterator[Any]:
        size = next(self._sizes, _BLOCK_SIZES[-1])
        drawn: Any = self._source(size)
        labels = getattr(self._source, "labels", None)
        self._n_drawn += size
        if isinstance(drawn, Tensor):
            self._block, values = _in_python(drawn, labels)
            return values
        columns = [_in_python(drawn[name], (labels or {}).get(name)) for name in drawn]
        self._block, names = columns[0][0], list(drawn)
        rows = zip(*(values for _, values in columns), strict=True)
        return (dict(zip(names, row, strict=True)) for row in rows)

    @property
    def count(self) -> int:
        return self._n_drawn - operator.length_hint(self._block)


class ScalarSource(functools.partial[Any]):
    """One uncertain input of one replication: call it, or `.sample()`, for the next value.

    That is a float, a label if the input is from counts, or a dict by column if it is joint.
    """

    # As a partial of an iterator's `__next__`, a call runs no Python code between blocks.

    _source: Any
    _blocks: _Blocks

    def __new__(cls, source: Source) -> Self:
        blocks = _Blocks(source)
        self = super().__new__(cls, itertools.chain.from_iterable(blocks).__next__)
        self._source, self._blocks = source, blocks
        return self

    def __repr__(self) -> str:
        return "<an input of one replication: call it for the next value>"

    def sample(self, size: int | None = None) -> Any:
        """The next value, or with `size` a NumPy array of the next values.

        Returns
        -------
        float or numpy.ndarray
        """
        if size is None:
            return self.func()
        return _as_array([self.func() for _ in range(size)], np.float64)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: object = None) -> Any:
        """Like `sample`, but as in SciPy: any shape, and ints for whole numbers.

        `random_state` is there for code written for SciPy. An input has a stream of its own.

        Returns
        -------
        float, int or numpy.ndarray
        """
        values = [self.func() for _ in range(1 if size is None else int(np.prod(size)))]

        def shaped(array: Any) -> Any:
            return array.item() if size is None else array.reshape(size)

        return _by_column(shaped, _as_array(values, np.int64))

    @property
    def mean(self) -> Any:
        """The mean of this replication's distribution: a float, or floats by column."""
        if isinstance(getattr(self._source, "labels", None), tuple):
            return float(self._label_values() @ self.probabilities)
        return _by_column(float, self._source.mean)

    @property
    def std(self) -> Any:
        """The standard deviation of this replication's distribution, in the form of `mean`."""
        if isinstance(getattr(self._source, "labels", None), tuple):
            return float((self._label_values() - self.mean) ** 2 @ self.probabilities) ** 0.5
        return _by_column(float, self._source.std)

    @property
    def labels(self) -> Any:
        """The labels of an input from counts, as a tuple, or those of a joint input by column."""
        return self._source.labels

    @property
    def probabilities(self) -> list[float]:
        """The chance of each of the `labels` in this replication."""
        chances: list[float] = self._source.probabilities.tolist()[0]
        return chances

    def _label_values(self) -> Any:
        if not all(isinstance(label, Real) for label in self.labels):
            raise ValueError(f"The labels {self.labels!r:.80} have no mean. Use .probabilities.")
        return np.array(self.labels, np.float64)

    @property
    def count(self) -> int:
        """How many values have been handed out."""
        return self._blocks.count

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Ciw copies its distributions. A true copy would hand out the same values twice.
        return self


class _Sources(dict[str, ScalarSource]):
    def __missing__(self, name: str) -> ScalarSource:
        raise KeyError(f"There is no input {name!r}. The inputs are: {', '.join(self)}.")

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"draw has no attribute {name!r}. {_USAGE}")

    def __call__(self, *arguments: object) -> NoReturn:
        raise TypeError(f"draw cannot be called. {_USAGE}")


Model = Callable[[Mapping[str, ScalarSource], int], float | Tally | Mapping[str, float | Tally]]


class _PerReplication:
    chunk_size = 1

    def __init__(self, model: Model) -> None:
        functools.update_wrapper(self, model, updated=())
        self.model = model
        declared = vars(declarations(model))
        functions = ("unstable", "exact_means", "day_mismatches", "start_up_bias")
        for name in ("inputs", "outputs", "when_unstable", *functions):
            if declared[name] is not None:
                setattr(self, name, declared[name])

    def __call__(self, draw: Draw) -> dict[str, Tensor | Tally]:
        if draw.batch_size != 1:
            raise ValueError(
                f"A per_replication model runs one row at a time; got {draw.batch_size}. "
                "Set `chunk_size = 1` on the simulator that wraps it."
            )
        sources = _Sources({name: ScalarSource(draw[name]) for name in draw})
        seed = torch.randint(
            2**31 - 1, (), generator=draw.generator, dtype=torch.long, device=draw.device
        )
        try:
            returned = self.model(sources, int(seed))
        except TypeError as error:
            if _MISUSE.search(str(error)):
                error.args = (f"{error}. {_USAGE}",)
            raise
        for name, source in sources.items():
            count = torch.full((1,), source.count, dtype=torch.long, device=draw.device)
            draw[name].used(count, unseen=True)
        outputs = returned if hasattr(returned, "items") else {SINGLE_OUTPUT: returned}
        return {name: _as_row(name, value) for name, value in outputs.items()}


def _as_row(name: str, value: Any) -> Tensor | Tally:
    if isinstance(value, Tally):
        return Tally(*(x.reshape(1, -1) for x in (value.values, value.counted) if x is not None))
    try:
        return torch.full((1,), float(value), dtype=torch.float64, device="cpu")
    except (TypeError, ValueError):
        raise ValueError(
            f"Expected the model to return one number for {name!r}; got {value!r:.80}. For a "
            "value for each customer, return Tally(values)."
        ) from None


def per_replication(model: Model) -> Callable[[Draw], dict[str, Any]]:
    """Turn `model(draw, seed)`, which runs one replication, into a simulator.

    `draw[name]()` gives the next value of an input as a Python float, and `seed` is an integer
    for any other randomness. The model returns one number or `Tally`, or several by name.

    Returns
    -------
    callable
        A simulator, for any method.

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
    >>> from iuq_gp.simulators import per_replication
    >>> @per_replication
    ... def day(draw, seed):
    ...     return {"work": sum(draw["x"]() for _ in range(200))}
    >>> round(iuq.metamodel_bootstrap(day, inputs, budget=200, rng=1).estimate, -2)
    1000.0
    """
    try:
        inspect.signature(model, follow_wrapped=False).bind(None, None)
    except TypeError:
        raise ValueError(
            "per_replication takes a function of two arguments, as in `def model(draw, seed)`; "
            f"got {model!r:.80}."
        ) from None
    except ValueError:
        pass  # a compiled function with no signature to check
    return _PerReplication(model)
