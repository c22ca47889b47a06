"""The difference between two simulators that are fed the same random numbers."""

import re
from collections.abc import Collection, Mapping

import torch
from torch import Tensor

from .contract import (
    EVERY_OUTPUT,
    SINGLE_OUTPUT,
    Draw,
    Simulator,
    declarations,
    unstable_rows,
    values_when_unstable,
)
from .lineup import Lineup, SharedDraw
from .tally import Tally


class _Side:
    """What is known without simulation about one of the two systems."""

    def __init__(self, simulator: Simulator, draw: Draw) -> None:
        self.unstable = unstable_rows(simulator, draw)
        self.stated = values_when_unstable(simulator, draw)
        exact_means = declarations(simulator).exact_means
        self._exact = {} if exact_means is None else exact_means(draw)

    def means(self, output: str) -> tuple[Tensor, Tensor]:
        """An output's mean in each row, or 0 if it is unknown, and a mask of where it is known."""
        stated = self.stated.get(output, self.stated.get(EVERY_OUTPUT))
        means = torch.where(
            self.unstable, 0 if stated is None else stated, self._exact.get(output, 0)
        )
        return means, torch.where(self.unstable, stated is not None, output in self._exact)


class _Difference(Lineup):
    def __init__(self, a: Simulator, b: Simulator) -> None:
        super().__init__({"first system": a, "second system": b})
        first, second = declarations(a).outputs, declarations(b).outputs
        if first is not None and second is not None:
            self.outputs = _shared(list(first), list(second))

    @property
    def pair(self) -> tuple[Simulator, ...]:
        return tuple(self.systems.values())

    @property
    def systems_compared(self) -> tuple[str, ...]:
        names = (getattr(s, "__name__", None) or repr(s) for s in self.pair)
        return tuple(re.sub(r" at 0x[0-9a-fA-F]+", "", name) for name in names)

    def __repr__(self) -> str:
        return f"difference({', '.join(self.systems_compared)})"

    def unstable(self, draw: Draw) -> Tensor:
        """The rows where either system is unstable."""
        return self.overloaded(draw).any(1)

    def when_unstable(self, draw: Draw) -> dict[str, Tensor]:
        """The differences that follow from what the two systems state; ∞ − ∞ is NaN."""
        sides = [_Side(simulator, draw) for simulator in self.pair]
        stated = {}
        for name in declarations(self).outputs or sides[0].stated | sides[1].stated:
            (first, first_known), (second, second_known) = (side.means(name) for side in sides)
            # An infinite mean fixes the difference, whatever the stable system's mean is.
            first_known = first_known | (second.isinf() & ~sides[0].unstable)
            second_known = second_known | (first.isinf() & ~sides[1].unstable)
            if (first_known & second_known).all():
                stated[name] = first - second
        return stated

    def start_up_bias(self, draw: Draw, outputs: Collection[str]) -> list[str]:
        """The ways in which either system's start biases these outputs, each given once."""
        checks = [declarations(system).start_up_bias for system in self.pair]
        return list(dict.fromkeys(x for check in checks if check for x in check(draw, outputs)))

    def __call__(self, draw: Draw) -> dict[str, Tensor]:
        shared, outputs = SharedDraw(draw), []
        for simulator in self.pair:
            returned = simulator(shared.turn())
            named = returned if isinstance(returned, Mapping) else {SINGLE_OUTPUT: returned}
            outputs.append({key: x for key, x in named.items() if not isinstance(x, Tally)})
        shared.close()
        first, second = outputs
        # Booleans cannot be subtracted, and an indicator is a common output.
        return {
            name: first[name] * 1.0 - second[name] * 1.0
            for name in _shared(list(first), list(second))
        }


def _shared(first: list[str], second: list[str]) -> tuple[str, ...]:
    names = tuple(name for name in first if name in second)
    if not names:
        raise ValueError(
            f"The two simulators share no output to subtract: {first} against {second}. A tally "
            "does not count as one; compare_scenarios compares the measures of tallies."
        )
    return names


def difference(a: Simulator, b: Simulator) -> Simulator:
    """The simulator of `a` minus `b`, for every output that both have.

    Both see the same input parameters and the same drawn values in each replication, so most of
    the input error and the simulation noise that they share cancels.

    Returns
    -------
    callable
        A simulator, for any method.

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
    >>> from iuq_gp.simulators import difference
    >>> def work(jobs):
    ...     return lambda draw: draw["x"](jobs).sum(1)
    >>> extra = difference(work(300), work(100))
    >>> round(iuq.direct_bootstrap(extra, inputs, shrink=True, rng=1).estimate, -2)
    1000.0
    """
    return _Difference(a, b)
