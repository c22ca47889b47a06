"""Allocating replications: all scenarios on the first design, then where the answer is unsure."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..metamodel.adequacy import LARGE_ERROR, next_round_size
from ..metamodel.allocation import allocate_to_endpoints
from ..metamodel.design import SPACE_FILLING, Batch, DesignSpace, IsUnstable, share_evenly
from ..metamodel.interval import estimate_interval
from ..metamodel.recipes import Round
from ..metamodel.resample import WORKING_RESAMPLES
from .edges import paths_between
from .fits import Fits
from .goal import Goal
from .joint_design import JointDesign

_LATER_ROUNDS, _LEAST_ROWS = 3, 20
_POINTS = 24  # in a round: for the busiest scenario's decision, and again for the intervals
_MOST_POINTS = 600
_MOST_GUIDES = 6  # scenarios whose endpoints place one round's points
_SETTLED = 0.01  # an error in a chance, below which replications do more for the intervals
_NONPARAMETRIC_SHARE = 0.2


class _Points(NamedTuple):
    """Some `rows` of a stratum's resamples, how often each is run, and by which scenarios."""

    stratum: int
    rows: Tensor
    counts: Tensor
    members: Tensor


def first_batch(
    design: JointDesign,
    space: DesignSpace,
    stratum: int,
    batch: Batch,
    is_unstable: Sequence[IsUnstable],
) -> Batch:
    """A stratum's first design, run by each scenario wherever that scenario is stable.

    A scenario that is overloaded at many of the points gets some of its own in their place.
    """
    overloaded = torch.stack([each(batch.parameters) for each in is_unstable], dim=1)
    members = ~overloaded & design.runnable(stratum)
    batches = [replace(batch, members=members)]

    resamples = design.shared.strata[stratum].resamples.leading_rows(WORKING_RESAMPLES)
    stable = design.stable(stratum, resamples)
    n_points, next_point = len(batch.point.unique()), int(batch.point.max()) + 1
    for scenario in design.runnable(stratum).nonzero()[:, 0].tolist():
        n_saved = len(members) - int(members[:, scenario].sum())
        n_lacking = n_points - len(batch.point[members[:, scenario]].unique())
        if n_lacking > n_points // 4 and n_saved > 1:
            rows = resamples[stable[:, scenario]][: min(n_lacking, n_saved // 2)]
            parameters = space.resamples[stratum].parameters[rows]
            own = Batch.at_new_points(
                next_point, (parameters, SPACE_FILLING, share_evenly(n_saved, rows))
            )
            alone = torch.zeros_like(members[:n_saved])
            alone[:, scenario] = True
            batches.append(replace(own, members=alone))
            next_point += len(rows)
    return _joined(batches)


def next_batch(
    design: JointDesign, fits: Fits, goal: Goal, tolerance: float | None, this_round: Round
) -> Batch | None:
    """The next round: first for the decision, and then for the ends of the intervals.

    It is None once the answer is within the `tolerance`, or the budget is spent.
    """
    space, budget, stage = this_round.space, this_round.budget, this_round.stage
    if budget.left < 2:
        return None
    rounds_left = max(_LATER_ROUNDS + 1 - this_round.number, 1)
    n = budget.left
    if n >= _LEAST_ROWS * rounds_left * len(design.scenarios):
        n //= rounds_left
    error = float(goal.errors(fits.reconciled[0]).max())
    if tolerance is not None:
        excess = _excess(fits, goal, error, tolerance, this_round)
        if excess <= 1 and stage > SPACE_FILLING + 1:
            return None
        n = next_round_size(budget, excess)

    share = goal.share * min(error / (tolerance or _SETTLED), 1) ** 2
    groups = list(_for_the_decision(design, fits, goal, round(share * n), stage))
    spent = sum(int((group.counts * group.members.sum(1)).sum()) for group in groups)
    if spent < n:
        groups += _for_the_endpoints(design, fits, n - spent, stage)

    batches, n_points = [], [len(each.design.points) for each in design.shared.strata]
    for stratum, rows, counts, members in groups:
        parameters = space.resamples[stratum].parameters[rows]
        batch = Batch.at_new_points(n_points[stratum], (parameters, stage, counts))
        batches.append(replace(batch, members=members.repeat_interleave(counts, dim=0)))
        n_points[stratum] += len(rows)
    return _joined(batches, most=n)


def _excess(fits: Fits, goal: Goal, error: float, tolerance: float, this_round: Round) -> float:
    """The largest ratio of a simulation error to its limit. `error` is that of the chances.

    Beside a decision, the intervals need only pass the usual check for enough replications.
    """
    found = [estimate_interval(each, rough=True) for each in fits.metamodels if each]
    # A scenario that never varies, such as doing nothing, is no reason to go on with the others.
    found = [each for each in found if math.isfinite(each.relative_error)] or found
    worst = max(found, key=lambda each: each.relative_error)
    allowed = LARGE_ERROR if goal.decides else tolerance
    excess = max(error / tolerance, worst.relative_error / allowed)
    this_round.show(worst.interval, f"errors {min(excess, 99):.1f} times the tolerance")
    return excess


def _for_the_decision(
    design: JointDesign, fits: Fits, goal: Goal, n: int, stage: int
) -> Iterator[_Points]:
    """About `n` replications, at resamples where simulation error often changes the answer.

    A resample is run by the two scenarios that change places, and by those between them on the
    tree.
    """
    shares = [1.0]
    if len(fits.reconciled) > 1:
        shares = [1 - _NONPARAMETRIC_SHARE, _NONPARAMETRIC_SHARE]
    for stratum, (predictions, share) in enumerate(zip(fits.reconciled, shares, strict=True)):
        reversals = goal.reversals(predictions)
        if not len(reversals.rows) or share * n < 4:
            continue
        generator = design.shared.generator("decision", stratum, stage)
        drawn = torch.randint(
            len(reversals.rows), (_MOST_POINTS,), generator=generator, device="cpu"
        )
        rows, first, second = (column[drawn.to(column.device)] for column in reversals)
        members = paths_between(fits.edges, first, second, len(design.scenarios))
        members &= design.stable(stratum, rows)
        rows, members = rows[members.any(1)], members[members.any(1)]
        # Take points while each can have two rows, and no scenario has more than `_POINTS`.
        affordable = 2 * members.sum(1).cumsum(0) <= share * n
        if k := int((affordable & (members.cumsum(0).amax(1) <= _POINTS)).sum()):
            n_rows = int(share * n * k / members[:k].sum())
            yield _Points(stratum, rows[:k], share_evenly(n_rows, rows[:k]), members[:k])


def _for_the_endpoints(design: JointDesign, fits: Fits, n: int, stage: int) -> Iterator[_Points]:
    """At least `n` replications, of all scenarios together, near the ends of their intervals."""
    metamodels = [each for each in fits.metamodels if each]
    n_rows = max(math.ceil(n / len(metamodels)), 2)
    step = math.ceil(len(metamodels) / min(_MOST_GUIDES, max(n_rows // 6, 1)))
    guides = metamodels[stage % step :: step]
    k = max(min(n_rows // 2, _POINTS) // len(guides) ** 0.5, 1)
    for stratum, rows, total in allocate_to_endpoints(guides, int(k), n_rows):
        members = design.stable(stratum, rows)
        # Where some scenarios are overloaded, a row costs less, so more rows are run.
        total = math.ceil(total * len(metamodels) * len(rows) / int(members.sum()))
        yield _Points(stratum, rows, share_evenly(total, rows), members)


def _joined(batches: Sequence[Batch], most: int | None = None) -> Batch:
    """Join the batches, keep at most `most` replications, and drop rows that no scenario runs."""
    batch = Batch.join(batches)
    members = batch.members
    assert members is not None
    if most is not None:
        members = members & (members.flatten().cumsum(0) <= most).view_as(members)
    return replace(batch, members=members)[members.any(1)]
