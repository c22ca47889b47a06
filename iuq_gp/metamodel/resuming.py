"""`resume=`: checking that an earlier result is of the same study, and taking its replications."""

from collections.abc import Iterator
from dataclasses import replace

import torch

from ..errors import InputError
from ..inputs.fitted import FittedInput
from ..inputs.schemes import NONPARAMETRIC_MOMENTS
from ..running.inspection.identity import LAYOUT, SCENARIOS, Identity
from ..running.probe import Sample, figures_of
from ..running.question import settled
from ..running.replications import Chunk, Replications
from ..running.run import Run
from ..simulators import declarations
from .design import Batch
from .experiment import Experiment

_PART_OF_COMPARISON = (
    "resume is one part of a comparison, and this simulator does not give its replications. Pass "
    "the whole answer to compare_scenarios, or leave resume out to start afresh."
)


def require_same_study(fresh: Experiment, earlier: Experiment, run: Run) -> None:
    """Refuse replications of other data or settings, and settle the run's measures."""
    if differences := list(_differences(fresh, earlier, run)):
        raise _another_study(differences)
    run.question.measures = settled(run.question.measures, list(earlier.main.columns))
    for name in run.question.outputs:
        earlier.require_finite(name)


def require_same_model(
    fresh: Experiment, earlier: Experiment, stored: Replications, run: Run
) -> None:
    """Refuse the replications of another model, by running a few of them again.

    `stored` has those of the `earlier` experiment's first stratum.
    """
    execution = run.execution
    now, then = Identity(**fresh.identity), Identity(**earlier.identity)
    is_part = SCENARIOS in then.settings and SCENARIOS not in now.settings
    if earlier.probe is None or is_part:
        # The first chunk can be rebuilt from the replications, unless its seed or draws differed
        # from today's. So a match shows that the model is the same, but a mismatch shows nothing.
        first = stored[: execution.first_chunk_size]
        chunk = Chunk(0, first.parameters, members=first.members)
        samples = [Sample(chunk, earlier.seed, figures_of(first), same_draws=False)]
    else:
        samples = execution.samples_of(earlier.probe)
    verdict = execution.verify(samples, stored, earlier.n_replications, now.edits(then))
    if is_part and not verdict.reproduced:
        raise InputError(_PART_OF_COMPARISON)
    if verdict.change is not None:
        raise _another_study([verdict.change])
    run.warning_log.warn(verdict.warning)
    if verdict.reproduced and len(samples) == 1:
        samples = [replace(samples[0], same_draws=True)]
    execution.probe.earlier = tuple(samples)


def require_budget_to_keep(run: Run, n_replications: int) -> None:
    """Refuse a budget below an earlier result's replications, and raise the cap by as many."""
    run.budget.cap += n_replications
    run.budget.require(n_replications, "to keep those of resume. The budget is the new total")


def earlier_replications(
    fresh: Experiment, earlier: Experiment, run: Run, *, controls: bool
) -> Iterator[tuple[Batch, Replications]]:
    """Yield each `earlier` stratum's design points and replications, ready for `State.tell`.

    `controls` says whether this run records control variates. Another budget or recipe may have
    had other ones, and those become 0: a control that says nothing, and does no harm.
    """
    question, width = run.question, 0
    if controls:
        blank = torch.cat(run.execution.blank_controls, dim=1)
        width = question.inputs.centred(blank, question.fitted).shape[1]
    for stratum in earlier.strata:
        ran = stratum.replications().to(question.device)
        kept = ran.controls.new_zeros(len(ran), width)
        own = earlier.moment_controls(stratum)
        if ran.controls.shape[1] == width and _same_knots(fresh, earlier):
            kept = ran.controls
        elif own.shape[1] == width - fresh.n_knots:
            kept[:, : own.shape[1]] = own
        ran = replace(ran, parameters=question.in_current_layout(ran.parameters), controls=kept)
        if NONPARAMETRIC_MOMENTS not in stratum.resamples.schemes:
            ran = replace(ran, drawn=frozenset(question.inputs))  # as far as is known
        point = stratum.point.to(question.device)
        yield Batch(ran.parameters, point, stratum.design.stage.to(question.device)[point]), ran


def _another_study(differences: list[str]) -> InputError:
    return InputError(
        f"resume is the result of another study: {'; '.join(differences)}. Pass the same "
        "simulator and inputs, or leave resume out to start afresh."
    )


def _differences(fresh: Experiment, earlier: Experiment, run: Run) -> Iterator[str]:
    if earlier.identity:
        # The layout is not compared: an input that it affects differs in its description too.
        now = Identity(**fresh.identity)
        now = replace(now, settings={k: v for k, v in now.settings.items() if k != LAYOUT})
        yield from now.differences(Identity(**earlier.identity))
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
