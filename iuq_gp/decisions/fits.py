"""The surfaces of a comparison: each scenario's own (its *level*), and differences of pairs."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..measures.measure import Mean, Measure, Range
from ..metamodel.experiment import Experiment
from ..metamodel.fit import Purpose
from ..metamodel.resample import ROUGH_RESAMPLES
from ..metamodel.surfaces import FitSurface, Metamodel, fit_metamodel
from .edges import Edge, spanning_tree
from .goal import Goal
from .joint_design import JointDesign
from .reconcile import Prediction, Reconciled, reconcile, stated_value

_INTERIM_RESAMPLES = 1000  # at which errors are judged between rounds
_GROWTH, _LEVELS_GROWTH = 1.15, 8  # growth in replications that makes a surface be refitted


@dataclass(frozen=True)
class Fitted:
    """A metamodel, and its prediction in each of its strata."""

    metamodel: Metamodel
    predictions: list[Prediction]


@dataclass(frozen=True)
class Fits:
    """All the surfaces of one measure.

    Attributes
    ----------
    levels : list
        By scenario; None for one that is never simulated.
    differences : dict
        By pair of scenarios, the fit of their difference. Each pair is ordered to make that mostly
        positive, so that a log link can be used.
    edges : list of Edge
        Those of the tree whose difference was fitted.
    reconciled : list of Reconciled
        By stratum.
    """

    levels: list[Fitted | None]
    differences: dict[Edge, Fitted]
    edges: list[Edge]
    reconciled: list[Reconciled]

    @property
    def metamodels(self) -> list[Metamodel | None]:
        """Each scenario's metamodel of its level."""
        return _metamodels(self.levels)


def fit_all(
    design: JointDesign,
    measure: Measure,
    goal: Goal,
    fit_surface: FitSurface,
    purpose: Purpose,
    before: Fits | None,
) -> Fits:
    """Fit the levels and the differences, and reconcile them.

    For a `NEXT_ROUND`, only what that round depends on is fitted, and the rest is as `before`.
    """
    strata, is_final = design.shared.strata, purpose is Purpose.FINAL
    samples = _sampled_rows(design.shared, is_final)

    def fit(
        experiment: Experiment, of: Measure, old: Fitted | None, growth: float, seed_label: str
    ) -> Fitted:
        previous = old.metamodel if old else None
        n_before = previous.experiment.n_replications if previous else 0
        if old and not is_final and experiment.n_replications < growth * n_before:
            return old
        metamodel = fit_metamodel(experiment, of, fit_surface, purpose, previous)
        predictions = [
            Prediction.of(predictor, rows, experiment.generator(seed_label), exact=is_final)
            for predictor, rows in zip(metamodel.predictors, samples, strict=False)
        ]
        return Fitted(metamodel, predictions)

    # A ranking rests on the differences, so it can go on with levels that are out of date.
    growth = _LEVELS_GROWTH if goal.ranks else _GROWTH
    levels: list[Fitted | None] = []
    for i, each in enumerate(design.scenarios):
        old = before.levels[i] if before else None
        levels.append(
            fit(each, measure, old, growth, f"level {i}") if each.n_replications else None
        )
    ranges = [level.metamodel.range if level else Range() for level in levels]
    own = [_level_predictions(design, measure, levels, i, rows) for i, rows in enumerate(samples)]
    means = [torch.stack([each.means for each in predictions]) for predictions in own]

    if before is None:
        rough = reconcile(strata[0], samples[0], own[0], {}, ranges, goal.ranks)
    else:
        rough = before.reconciled[0]
    edges = spanning_tree(design, _metamodels(levels), goal.close(rough))
    known, differences = before.differences if before else {}, {}
    for edge in edges if is_final or goal.ranks else ():
        is_higher = bool((means[0][edge[0]] - means[0][edge[1]]).nanmedian() >= 0)
        pair = edge if edge in known or (is_higher and edge[::-1] not in known) else edge[::-1]
        if (experiment := design.paired(pair, measure, means)) is not None:
            gap = Mean(measure.label)
            differences[pair] = fit(experiment, gap, known.get(pair), _GROWTH, f"{pair}")

    edges = [edge for edge in edges if edge in differences or edge[::-1] in differences]
    reconciled = [
        reconcile(stratum, samples[i], own[i], _along(edges, differences, i), ranges, goal.ranks)
        for i, stratum in enumerate(strata)
    ]
    return Fits(levels, differences, edges, reconciled)


def _sampled_rows(shared: Experiment, is_final: bool) -> list[Tensor]:
    """For each stratum, the resamples at which the surfaces' errors are drawn."""
    tables = [stratum.resamples for stratum in shared.strata]
    if not is_final:
        return [table.first_scheme().leading_rows(_INTERIM_RESAMPLES) for table in tables]
    size = max(ROUGH_RESAMPLES, round(10 / ((1 - shared.confidence_level) / 2)))
    return [table.leading_rows(size) for table in tables]


def _metamodels(levels: Sequence[Fitted | None]) -> list[Metamodel | None]:
    return [level.metamodel if level else None for level in levels]


def _level_predictions(
    design: JointDesign,
    measure: Measure,
    levels: Sequence[Fitted | None],
    stratum: int,
    rows: Tensor,
) -> list[Prediction]:
    """Each scenario's prediction in one stratum, whether or not it was simulated there."""
    return [
        level.predictions[stratum]
        if level and stratum < len(level.predictions)
        else Prediction.overloaded(design.shared.strata[stratum], stated_value(each, measure), rows)
        for level, each in zip(levels, design.scenarios, strict=True)
    ]


def _along(
    edges: Sequence[Edge], differences: dict[Edge, Fitted], stratum: int
) -> dict[Edge, Prediction]:
    """For each edge, the prediction of its scenario minus the parent, in one stratum."""
    found = {}
    for edge in edges:
        sign, pair = (1, edge) if edge in differences else (-1, edge[::-1])
        predictions = differences[pair].predictions
        if stratum < len(predictions):
            gap = predictions[stratum]
            found[edge] = gap._replace(means=sign * gap.means, errors=sign * gap.errors)
    return found
