"""The surfaces of a comparison: one for each scenario, and one for each link between two."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from ..measures.measure import Mean, Measure, Range
from ..metamodel.cloud import ROUGH_RESAMPLES
from ..metamodel.experiment import Experiment
from ..metamodel.recipe import Recipe
from ..metamodel.response import Response, respond
from .goal import Best, Goal
from .links import Link, spanning_links
from .panel import Panel, Trace, panel_of, stated_value
from .trial import Trial

_GUIDING = 1000  # resamples at which errors are judged between rounds
_GROWTH, _LEVELS_GROWTH = 1.15, 8  # in replications, before a surface is fitted again


@dataclass(frozen=True)
class Fitted:
    """A response, its trace in each world, and the number of replications behind it."""

    response: Response
    traces: list[Trace]
    n_replications: int


@dataclass(frozen=True)
class Fits:
    """The surfaces of one measure, and each world's panel.

    A scenario that is never simulated has no level. A difference is kept under the order of its
    two scenarios that makes it mostly positive, where a log link can follow it.
    """

    levels: list[Fitted | None]
    differences: dict[Link, Fitted]
    links: list[Link]
    panels: list[Panel]

    @property
    def responses(self) -> list[Response | None]:
        return _responses(self.levels)


def fit_all(
    trial: Trial, measure: Measure, goal: Goal, recipe: Recipe, before: Fits | None, last: bool
) -> Fits:
    """Fit everything if this is the `last` time, and otherwise what the next round depends on."""
    worlds, tail = trial.shared.worlds, (1 - trial.shared.confidence_level) / 2
    size, ranks = max(ROUGH_RESAMPLES, round(10 / tail)), isinstance(goal, Best)
    samples = [
        world.cloud.leading_rows(size) if last else world.cloud.first(1).leading_rows(_GUIDING)
        for world in worlds
    ]

    def fit(experiment: Experiment, of: Measure, old: Fitted | None, name: str) -> Fitted:
        # A ranking rests on the differences, so it can go on with levels that are out of date.
        growth = _LEVELS_GROWTH if ranks and of is measure else _GROWTH
        if old and not last and experiment.n_replications < growth * old.n_replications:
            return old
        response = respond(experiment, of, recipe, old.response if old else None, last=last)
        views = zip(response.views, samples, strict=False)
        traces = [Trace.of(view, rows, name, everywhere=last) for view, rows in views]
        return Fitted(response, traces, experiment.n_replications)

    levels = [
        fit(each, measure, before.levels[i] if before else None, f"level {i}")
        if len(each.point)
        else None
        for i, each in enumerate(trial.scenarios)
    ]
    ranges = [level.response.views[0].given.range if level else Range() for level in levels]
    own = [_level_traces(trial, measure, levels, i, rows) for i, rows in enumerate(samples)]
    means = [torch.stack([trace.means for trace in traces]) for traces in own]

    rough = (
        before.panels[0] if before else panel_of(worlds[0], samples[0], own[0], {}, ranges, ranks)
    )
    links = spanning_links(trial, _responses(levels), goal.close(rough))
    known, differences = before.differences if before else {}, {}
    for link in links if last or ranks else ():
        is_higher = bool((means[0][link[0]] - means[0][link[1]]).nanmedian() >= 0)
        pair = link if link in known or (is_higher and link[::-1] not in known) else link[::-1]
        if (experiment := trial.paired(pair, measure, means)) is not None:
            differences[pair] = fit(experiment, Mean(measure.label), known.get(pair), f"{pair}")
    links = [link for link in links if link in differences or link[::-1] in differences]
    panels = [
        panel_of(world, samples[i], own[i], _along(links, differences, i), ranges, ranks)
        for i, world in enumerate(worlds)
    ]
    return Fits(levels, differences, links, panels)


def _responses(levels: Sequence[Fitted | None]) -> list[Response | None]:
    return [level.response if level else None for level in levels]


def _level_traces(
    trial: Trial, measure: Measure, levels: Sequence[Fitted | None], world: int, rows: torch.Tensor
) -> list[Trace]:
    return [
        level.traces[world]
        if level and len(level.traces) > world
        else Trace.overloaded(trial.shared.worlds[world], stated_value(each, measure), rows)
        for level, each in zip(levels, trial.scenarios, strict=True)
    ]


def _along(links: Sequence[Link], differences: dict[Link, Fitted], world: int) -> dict[Link, Trace]:
    """Each link's scenario minus its parent, in one world."""
    traces = {}
    for link in links:
        sign, surface = (
            (1, differences[link]) if link in differences else (-1, differences[link[::-1]])
        )
        if len(surface.traces) > world:
            means, variances, errors = surface.traces[world]
            traces[link] = Trace(sign * means, variances, sign * errors)
    return traces
