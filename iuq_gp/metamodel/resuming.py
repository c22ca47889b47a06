"""Building on an earlier result's replications."""

import sys
from dataclasses import asdict, replace

import torch

from ..errors import InputError
from ..inputs.collection import InputSet
from ..running.inspection.identity import Identity, identify
from ..running.question import settled
from ..running.replications import Replications
from ..running.run import Run
from .experiment import Batch, Experiment


def identity_of(run: Run) -> dict[str, dict[str, str]]:
    """What a later call must share with this one, to build on it."""
    identity = identify(run.execution.simulator, run.question.inputs, {})
    return asdict(replace(identity, versions={"bytecode": str(sys.implementation.cache_tag)}))


def require_same_study(fresh: Experiment, earlier: Experiment, run: Run) -> None:
    """Refuse replications of other data or another simulator, and settle the run's measures."""
    if differences := _differences(fresh, earlier, run):
        raise InputError(
            f"resume is the result of another study: {'; '.join(differences)}. Pass the same "
            "simulator and inputs, or leave resume out to start afresh."
        )
    run.question.measures = settled(run.question.measures, list(earlier.columns))


def resumed(fresh: Experiment, earlier: Experiment, run: Run, n_done: int) -> Experiment:
    """A `fresh` experiment with an `earlier` one's rows, which cost `n_done` replications."""
    inputs = run.question.inputs
    run.budget.cap += n_done
    run.budget.require(n_done, "to keep those of resume. The budget is the new total")
    run.execution.follow(earlier.n_replications, n_done)
    for world in earlier.worlds:
        parameters = _with_keys(world, inputs)[world.point].to(run.question.device)
        controls = world.controls
        if not _same_knots(fresh, earlier):  # a control variate of 0 says nothing, and does no harm
            controls = torch.nn.functional.pad(world.own_controls, (0, fresh.n_knots))
        ran = Replications(parameters, world.outputs, controls, tallies=world.tallies)
        point, stage = (x.to(parameters.device) for x in (world.point, world.design.stage))
        fresh = fresh.extended(Batch(parameters, point, stage[point]), ran.to(point.device), inputs)
    return fresh


def _differences(fresh: Experiment, earlier: Experiment, run: Run) -> list[str]:
    found = []
    if earlier.identity:
        now, then = Identity(**fresh.identity), Identity(**earlier.identity)
        found += now.differences(then, finished=not now.upgrades(then))
    elif list(fresh.inputs) != list(earlier.inputs):  # an earlier release kept only the fits
        found.append(f"the inputs were {list(earlier.inputs)} and are now {list(fresh.inputs)}")
    else:
        for name, fit in fresh.inputs.items():
            old = earlier.inputs[name]
            figures = [f"{x.description}, {x.size:,}: {_rounded(x.moments)}" for x in (old, fit)]
            found += [f"{name!r} was {figures[0]} and is now {figures[1]}"] * (len({*figures}) > 1)
        if not earlier.fixed_by_moments:
            found.append("an earlier release saved it, without its empirical inputs' resamples")
    offered = getattr(run.execution.simulator, "outputs", None)
    if offered is not None and not set(earlier.outputs) <= set(offered):
        found.append(f"the outputs were {list(earlier.outputs)} and are now {list(offered)}")
    if missing := [name for name in run.question.outputs if name not in earlier.columns]:
        found += [f"it holds no output {missing[0]!r}"] * bool(run.question.measures)
    if earlier.rival is not None and fresh.rival is None:
        found.append("it covers the doubt about families, and this interval or recipe does not")
    return found


def _rounded(moments: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.9g}" for name, value in moments.items())


def _same_knots(one: Experiment, other: Experiment) -> bool:
    return list(one.steps) == list(other.steps) and all(
        torch.equal(steps.knots.cpu(), other.steps[name].knots.cpu())
        for name, steps in one.steps.items()
    )


def _with_keys(world: Experiment, inputs: InputSet) -> torch.Tensor:
    """The design's parameters, with the key of the family for inputs that were not yet doubted."""
    parameters = world.design.parameters
    if parameters.shape[1] == len(inputs.fitted):
        return parameters
    keys = [inputs.columns[name].stop - 1 for name in inputs.uncertain_families]
    widened = inputs.fitted.to(parameters).repeat(len(parameters), 1)
    widened[:, [column for column in range(len(inputs.fitted)) if column not in keys]] = parameters
    return widened
