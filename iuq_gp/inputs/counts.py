"""How often each of some labelled categories was seen."""

from collections.abc import Hashable, Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, IUQWarning, SmallSampleWarning
from ..limits import MAX_MOMENTS, MAX_SUMMARISED, whole_number
from .checks import SMALL_SAMPLE, size_warnings
from .families import Categorical
from .observations import Observations, as_bytes
from .parametric import Parametric
from .resampling import numpy_generator
from .sketch import Draws, Sketch, of_labels


class Counts(Observations):
    """Multinomial resamples. The parameters are the shares of all categories but the first."""

    def __init__(self, counts: Tensor, labels: Sequence[Hashable]) -> None:
        self._counts, self._labels, self.size = counts.numpy(), labels, round(float(counts.sum()))
        self._shares = self._counts / self._counts.sum()
        self.fitted = torch.from_numpy(self._shares[1:].copy())
        self.recorded = {"the data": counts, "the labels": as_bytes(labels)}

    def resample(self, n: int, generator: torch.Generator) -> Tensor:
        counts = numpy_generator(generator).multinomial(self.size, self._shares, n)
        return torch.from_numpy(counts[:, 1:] / self.size)

    def resample_fit(self, n: int, generator: torch.Generator) -> Tensor | None:
        """Shares from a Dirichlet posterior, which reaches further above a small count.

        The prior is Jeffreys's, but never worth more than two observations in all.
        """
        seen = self._counts > 0
        if seen.sum() < 2 or self._counts[seen].min() >= SMALL_SAMPLE:
            return None
        shapes = (self._counts + min(0.5, 2 / seen.sum())) * seen
        weights = numpy_generator(generator).gamma(shapes, size=(n, len(shapes)))
        return torch.from_numpy(weights[:, 1:] / weights.sum(1, keepdims=True))

    def resample_twice(self, n_outer: int, n_inner: int, generator: torch.Generator) -> Tensor:
        rng = numpy_generator(generator)
        outer = rng.multinomial(self.size, self._shares, (n_outer, 1)) / self.size
        counts = rng.multinomial(self.size, outer, (n_outer, n_inner))
        return torch.from_numpy(counts[..., 1:] / self.size)

    def sketches(self, draws: Draws) -> tuple[Sketch, ...]:
        return (of_labels(self._labels, torch.from_numpy(self._shares)),)

    def warnings(self, name: str, level: float) -> Iterator[IUQWarning]:
        yield from size_warnings(name, self.size, self.units)
        if unseen := [repr(x) for x, n in zip(self._labels, self._counts, strict=True) if not n]:
            named = ", ".join(unseen[:3]) + ", ..." * (len(unseen) > 3)
            yield SmallSampleWarning(
                f"Input {name!r} has no case of {named} in {self.size:,} observations, so that is "
                "never drawn and adds nothing to the interval. Its real chance may be as high as "
                f"{1 - 0.05 ** (1 / self.size):.2g}. "
                "If it can happen and matters, collect more, or join it to a similar category."
            )


class Labelled(Parametric):
    """Draws the positions of labels."""

    def __init__(self, labels: tuple[Hashable, ...]) -> None:
        super().__init__(Categorical(len(labels)))
        self.labels, self.name = labels, "categorical, from counts"
        names = tuple(f"p({label})" for label in labels[1:])
        self.moment_names = names if len(set(names)) == len(names) else self.moment_names

    def probabilities(self, parameters: Tensor) -> Tensor:
        return Categorical().probabilities(parameters)


def checked_counts(counts: Any) -> tuple[Tensor, tuple[Hashable, ...]]:
    """The counts and the labels of a dict or a Series."""
    if not hasattr(counts, "items") or getattr(counts, "ndim", 1) != 1:
        raise InputError(
            "from_counts takes a dict or a Series of counts by label, such as "
            f"{{'home': 310, 'ward': 42}}; got {counts!r:.80}."
        )
    labels = tuple(key.item() if isinstance(key, np.generic) else key for key, _ in counts.items())
    if not 2 <= len(labels) <= MAX_MOMENTS + 1:
        raise InputError(
            f"from_counts takes from 2 to {MAX_MOMENTS + 1} categories; got {len(labels):,}. List "
            "every outcome, and join rare ones if they are many."
        )
    if repeated := [label for i, label in enumerate(labels) if label in labels[:i]]:
        raise InputError(f"from_counts has the label {repeated[0]!r} twice. Add its counts up.")
    numbers = [_count(label, n) for label, (_, n) in zip(labels, counts.items(), strict=True)]
    whole_number("The total of from_counts's counts", sum(numbers), 2, MAX_SUMMARISED)
    return torch.tensor(numbers, dtype=torch.float64, device="cpu"), labels


def _count(label: Hashable, count: object) -> int:
    count = count.item() if isinstance(count, Tensor | np.generic) else count
    if isinstance(count, Real) and 0 < float(count) < 1:
        raise InputError(
            f"The count of {label!r} is {count}. Give how often each category was seen, and not "
            "its share: the uncertainty depends on the number of observations."
        )
    return whole_number(f"The count of {label!r}", count, 0)
