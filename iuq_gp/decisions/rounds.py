"""Where to simulate which scenarios: all of them everywhere first, then where it matters."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..metamodel.adaptive import Adaptive
from ..metamodel.adequacy import LARGE_ERROR, next_round_size
from ..metamodel.allocation import endpoint_resamples
from ..metamodel.bounds import bounds
from ..metamodel.experiment import Batch
from ..metamodel.region import Region, spread
from ..running.run import Run
from ..simulators import Scenarios
from .fits import Fits
from .goal import Goal
from .links import ways_between
from .trial import Trial

_ROUNDS, _LEAST_ROWS = 3, 20
_POINTS = 24  # for each link that a round works on, and as many again for the intervals
_MOST_POINTS = 600
_MOST_GUIDES = 6  # scenarios whose endpoints place one round's points
_SETTLED = 0.01  # an error in a chance, below which replications do more for the intervals
_RIVALS_SHARE = 0.2


class Points(NamedTuple):
    """Design points of one world: `k × D` parameters, each one's rows and its scenarios."""

    world: int
    parameters: Tensor
    counts: Tensor
    members: Tensor


class Round(NamedTuple):
    """Rows to run, and which scenarios on each."""

    batch: Batch
    members: Tensor


def first_round(
    run: Run, region: Region, trial: Trial, recipe: Adaptive, scenarios: Scenarios
) -> Round | None:
    """A single analysis's first design, for every world that has none yet."""
    rounds = []
    for index, batch in enumerate(recipe.first_batches(run, region)):
        if len(trial.shared.worlds[index].point):
            continue
        masks = [run.execution.unstable(batch.parameters, s) for s in scenarios.systems.values()]
        members = ~torch.stack(masks, dim=1) & trial.runnable(index)
        rounds += [
            Round(batch, members),
            *_for_the_seldom_stable(region, trial, index, batch, members),
        ]
    if not rounds:
        return None
    joined = _joined(rounds)
    reason = "to also cover the doubt about families, which resume did not"
    run.budget.require(run.budget.spent + int(joined.members.sum()), reason)
    return joined


def _for_the_seldom_stable(
    region: Region, trial: Trial, world: int, batch: Batch, members: Tensor
) -> Iterator[Round]:
    """For a scenario that is overloaded at many of the points, some of its own in their place."""
    label, everywhere = (
        int(batch.point.max()) + 1,
        trial.shared.worlds[world].cloud.leading_rows(10**4),
    )
    stable, n_points = trial.stable(world, everywhere), len(batch.point.unique())
    for scenario in trial.runnable(world).nonzero()[:, 0].tolist():
        saved = len(members) - int(members[:, scenario].sum())
        lacking = n_points - len(batch.point[members[:, scenario]].unique())
        if lacking > n_points // 4 and saved > 1:
            rows = everywhere[stable[:, scenario]][: min(lacking, saved // 2)]
            point = torch.repeat_interleave(spread(saved, rows))
            own = torch.zeros_like(members[:saved])
            own[:, scenario] = True
            yield Round(
                Batch(region.resamples[world][rows[point]], label + point, point * 0 + 1), own
            )
            label += len(rows)


def next_round(
    run: Run, region: Region, trial: Trial, fits: Fits, goal: Goal, recipe: Adaptive
) -> Round | None:
    """More rows; None once the answer is sharp enough, or the budget is spent."""
    if (left := run.budget.left) < 2:
        return None
    stage = max(trial.shared.last_stage, 1) + 1
    rounds_left = max(_ROUNDS + region.rounds_resumed + 2 - stage, 1)
    n = left if left < _LEAST_ROWS * rounds_left * len(trial.scenarios) else left // rounds_left
    error = float(goal.errors(fits.panels[0]).max())
    if recipe.tolerance is not None:
        excess = _excess(run, fits, goal, error, recipe.tolerance)
        if excess <= 1 and stage > 2:
            return None
        n = next_round_size(run.budget, excess)
    share = goal.share * min(error / (recipe.tolerance or _SETTLED), 1) ** 2
    groups = list(_at_the_decision(region, trial, fits, goal, round(share * n), stage))
    spent = sum(int((group.counts * group.members.sum(1)).sum()) for group in groups)
    groups += _at_the_endpoints(region, trial, fits, n - spent, stage)
    rounds, labels = [], [len(world.design.points) for world in trial.shared.worlds]
    for world, parameters, counts, members in groups:
        point = torch.repeat_interleave(counts)
        batch = Batch(parameters[point], labels[world] + point, torch.full_like(point, stage))
        labels[world] += len(counts)
        rounds.append(Round(batch, members[point]))
    return _joined(rounds, n)


def _excess(run: Run, fits: Fits, goal: Goal, error: float, tolerance: float) -> float:
    """How many times too large the errors are. Beside a decision, intervals need only be sound."""
    found = [bounds(response, rough=True) for response in fits.responses if response]
    # A scenario that never varies, such as doing nothing, is no reason to go on with the others.
    found = [each for each in found if math.isfinite(each.relative_error)] or found
    worst = max(found, key=lambda each: each.relative_error)
    excess = max(
        error / tolerance, worst.relative_error / (LARGE_ERROR if goal.decides else tolerance)
    )
    run.execution.show(worst.interval, f"errors {min(excess, 99):.1f} times the tolerance")
    return excess


def _at_the_decision(
    region: Region, trial: Trial, fits: Fits, goal: Goal, n: int, stage: int
) -> Iterator[Points]:
    """About `n` replications, each as likely to go to a resample as its answer is to be wrong."""
    shares = [1.0] if len(fits.panels) == 1 else [1 - _RIVALS_SHARE, _RIVALS_SHARE]
    for world, (panel, share) in enumerate(zip(fits.panels, shares, strict=True)):
        rows, first, second = goal.turning(panel)
        if not len(rows) or share * n < 4:
            continue
        generator = trial.shared.generator("decision", world, stage)
        drawn = torch.randint(len(rows), (_MOST_POINTS,), generator=generator, device="cpu")
        rows, first, second = (column[drawn.to(rows.device)] for column in (rows, first, second))
        ways = ways_between(fits.links, first, second, len(trial.scenarios))
        members = ways & trial.stable(world, rows)
        rows, members = rows[members.any(1)], members[members.any(1)]
        # As many points as leave the busiest scenario its usual number, and each point two rows.
        affordable = (2 * members.sum(1).cumsum(0) <= share * n) & (
            members.cumsum(0).amax(1) <= _POINTS
        )
        if k := int(affordable.sum()):
            n_rows = int(share * n * k / members[:k].sum())
            yield Points(
                world, region.resamples[world][rows[:k]], spread(n_rows, rows[:k]), members[:k]
            )


def _at_the_endpoints(
    region: Region, trial: Trial, fits: Fits, n: int, stage: int
) -> Iterator[Points]:
    """At least `n` replications, of all scenarios together, near the ends of their intervals."""
    responses = [response for response in fits.responses if response]
    n_rows = max(-(-n // len(responses)), 2)
    step = -(-len(responses) // min(_MOST_GUIDES, max(n_rows // 6, 1)))
    guides = responses[stage % step :: step]
    k = max(min(n_rows // 2, _POINTS) // len(guides) ** 0.5, 1)
    for world, rows, total in endpoint_resamples(guides, int(k), n_rows) if n > 0 else ():
        members = trial.stable(world, rows)
        total = -(-total * len(responses) * len(rows) // int(members.sum()))  # some are overloaded
        yield Points(world, region.resamples[world][rows], spread(total, rows), members)


def _joined(rounds: Iterable[Round], n: int | None = None) -> Round:
    """The rounds' rows, up to `n` replications."""
    batches, masks = zip(*rounds, strict=True)
    batch, members = Batch.join(batches), torch.cat(masks)
    if n is not None:
        members = members & (members.flatten().cumsum(0) <= n).view_as(members)
    kept = members.any(1)
    return Round(Batch(*(column[kept] for column in batch)), members[kept])
