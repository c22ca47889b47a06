"""`resume=`: checking that an earlier result is of the same study, and taking its replications."""

import sys
from collections.abc import Iterator
from dataclasses import asdict, replace

import torch
from torch import Tensor

from ..errors import InputError
from ..inputs.collection import InputSet
from ..inputs.fitted import FittedInput
from ..running.inspection.identity import Identity, identify
from ..running.question import Question, settled
from ..running.replications import Replications
from ..running.run import Run
from ..simulators import declarations
from .design import Batch
from .experiment import Experiment


def identity_of(run: Run) -> dict[str, dict[str, str]]:
    """The facts about a run's simulator and data that a later call must share to resume it."""
    identity = identify(run.execution.simulator, run.question.inputs, {})
    return asdict(replace(identity, versions={"bytecode": str(sys.implementation.cache_tag)}))


def require_same_study(fresh: Experiment, earlier: Experiment, run: Run) -> None:
    """Refuse replications of other data or another simulator, and settle the run's measures."""
    if differences := list(_differences(fresh, earlier, run)):
        raise InputError(
            f"resume is the result of another study: {'; '.join(differences)}. Pass the same "
            "simulator and inputs, or leave resume out to start afresh."
        )
    run.question.measures = settled(run.question.measures, list(earlier.main.columns))


def require_budget_to_keep(run: Run, n_replications: int) -> None:
    """Refuse a budget below an earlier result's replications, and raise the cap by as many."""
    run.budget.cap += n_replications
    run.budget.require(n_replications, "to keep those of resume. The budget is the new total")


def earlier_replications(
    fresh: Experiment, earlier: Experiment, question: Question
) -> Iterator[tuple[Batch, Replications]]:
    """Each stratum of an `earlier` experiment, in the form that a state can be told."""
    for stratum in earlier.strata:
        ran = stratum.replications()
        ran = replace(ran, parameters=_with_family_keys(ran.parameters, question.inputs))
        if not _same_knots(fresh, earlier):  # a control variate of 0 says nothing, and does no harm
            padding = (0, fresh.n_knots)
            controls = torch.nn.functional.pad(earlier.moment_controls(stratum), padding)
            ran = replace(ran, controls=controls)
        ran, point = ran.to(question.device), stratum.point.to(question.device)
        yield Batch(ran.parameters, point, stratum.design.stage.to(question.device)[point]), ran


def _differences(fresh: Experiment, earlier: Experiment, run: Run) -> Iterator[str]:
    if earlier.identity:
        now, then = Identity(**fresh.identity), Identity(**earlier.identity)
        yield from now.differences(then, finished=not now.upgrades(then))
    elif list(fresh.inputs) != list(earlier.inputs):  # a file of format 1 has only the fits
        yield f"the inputs were {list(earlier.inputs)} and are now {list(fresh.inputs)}"
    else:
        for name, fit in fresh.inputs.items():
            old, new = _described(earlier.inputs[name]), _described(fit)
            if old != new:
                yield f"{name!r} was {old} and is now {new}"
        if not earlier.main.fixed_by_moments:
            yield "an earlier release saved it, without its empirical inputs' resamples"
    offered, kept = declarations(run.execution.simulator).outputs, earlier.main
    if offered is not None and not set(kept.outputs) <= set(offered):
        yield f"the outputs were {list(kept.outputs)} and are now {list(offered)}"
    missing = [name for name in run.question.outputs if name not in kept.columns]
    if missing and run.question.measures:
        yield f"it holds no output {missing[0]!r}"
    if len(earlier.strata) > len(fresh.strata):
        yield "it covers the uncertainty about families, and this interval or recipe does not"


def _described(fit: FittedInput) -> str:
    moments = ", ".join(f"{name} {value:.9g}" for name, value in fit.moments.items())
    return f"{fit.description}, {fit.size:,}: {moments}"


def _same_knots(one: Experiment, other: Experiment) -> bool:
    return list(one.steps) == list(other.steps) and all(
        torch.equal(steps.knots.cpu(), other.steps[name].knots.cpu())
        for name, steps in one.steps.items()
    )


def _with_family_keys(parameters: Tensor, inputs: InputSet) -> Tensor:
    """Parameters from a run that took the chosen families as right, in today's columns.

    An input whose family is uncertain has one more column, which for these rows says "the family".
    """
    if parameters.shape[1] == len(inputs.fitted):
        return parameters
    keys = [inputs.columns[name].stop - 1 for name in inputs.uncertain_families]
    widened = inputs.fitted.to(parameters).repeat(len(parameters), 1)
    widened[:, [column for column in range(len(inputs.fitted)) if column not in keys]] = parameters
    return widened
