"""A stochastic activity network, vectorised over replications."""

import functools
import graphlib
import math
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from .contract import Draw
from .ties import TOLERANCE, without_rounding_error

_FIVE_ACTIVITIES = {"x1": (), "x2": (), "x3": ("x1",), "x4": ("x1",), "x5": ("x2", "x3")}


class ActivityNetwork:
    """A project in which each activity starts once all of its predecessors have finished.

    Each activity takes one value of the input with its name. The output `duration` is the time at
    which the last activity finishes.

    Parameters
    ----------
    predecessors : dict, optional
        For each activity, the activities that it waits for; any graph without a cycle. One that
        waits for nothing needs no entry of its own. The default is the network of Song and Nelson
        (2013), whose duration is max(x1 + x4, x1 + x3 + x5, x2 + x5).
    deadline : float, optional
        Adds the output `late`: 1 if the duration exceeds the deadline, and otherwise 0.

    Examples
    --------
    >>> from iuq_gp.simulators import ActivityNetwork
    >>> project = ActivityNetwork({"ship": ["build", "manual"]}, deadline=30)
    >>> sorted(project.inputs), project.outputs
    (['build', 'manual', 'ship'], ('duration', 'late'))
    """

    def __init__(
        self,
        predecessors: Mapping[str, Iterable[str]] | None = None,
        *,
        deadline: float | None = None,
    ) -> None:
        if deadline is not None and not math.isfinite(deadline):
            raise ValueError(f"deadline must be a finite time; got {deadline!r}.")
        self.predecessors = _checked(_FIVE_ACTIVITIES if predecessors is None else predecessors)
        self.deadline = deadline
        try:
            self.inputs = tuple(graphlib.TopologicalSorter(self.predecessors).static_order())
        except graphlib.CycleError as error:
            cycle = " → ".join(error.args[1])
            raise ValueError(f"The activities wait for each other in a cycle: {cycle}.") from None
        self.outputs = ("duration",) if deadline is None else ("duration", "late")

    def __repr__(self) -> str:
        return f"ActivityNetwork({self.predecessors!r}, deadline={self.deadline!r})"

    def __call__(self, draw: Draw) -> dict[str, Tensor]:
        finish: dict[str, Tensor] = {}
        for activity in self.inputs:
            finish[activity] = draw[activity](1)[:, 0]
            if earlier := [finish[name] for name in self.predecessors.get(activity, ())]:
                finish[activity] = finish[activity] + functools.reduce(torch.maximum, earlier)
        duration = functools.reduce(torch.maximum, finish.values())
        duration = without_rounding_error(duration, duration)
        if self.deadline is None:
            return {"duration": duration}
        late = duration > self.deadline + TOLERANCE * abs(self.deadline)
        return {"duration": duration, "late": late.to(duration)}


def _checked(predecessors: Mapping[str, Iterable[str]]) -> dict[str, tuple[str, ...]]:
    example = "such as {'build': ['design'], 'test': ['build']}"
    if not isinstance(predecessors, Mapping) or not predecessors:
        raise ValueError(f"predecessors must be a dict with at least one activity, {example}.")
    graph = {}
    for activity, earlier in predecessors.items():
        listed = isinstance(earlier, Iterable) and not isinstance(earlier, str)
        names = tuple(earlier) if listed else (earlier,)
        if not all(isinstance(name, str) for name in (activity, *names)):
            raise ValueError(
                f"predecessors must map names to lists of names, {example}; "
                f"got {activity!r}: {earlier!r}."
            )
        # The order of a set changes from one process to the next.
        graph[activity] = tuple(sorted(map(str, names)))
    return graph
