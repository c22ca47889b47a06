"""Finding the overloaded resamples of a baseline method, and what the output is at them."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..intervals import Interval
from ..measures.measure import Measure
from ..results.boundary import Boundary, Evidence, overload_from
from ..results.family import FamilyUncertainty
from ..results.overload import Overload
from .run import Run

_ENOUGH_FOR_A_BOUNDARY = 2000


class Stability:
    """Which of a method's resamples are overloaded. Only the stable ones are to be simulated.

    Parameters
    ----------
    resamples : Tensor, B × D
    bootstrap : bool
        Whether they are bootstrap resamples, so that more can be drawn to locate the overload.

    Attributes
    ----------
    stable : Tensor, B
        True for each resample that is not overloaded.
    """

    def __init__(self, run: Run, resamples: Tensor, *, bootstrap: bool = True) -> None:
        self._run, self._bootstrap = run, bootstrap
        self._parameters = torch.cat([run.question.fitted, resamples])
        self._unstable = run.execution.unstable(self._parameters)
        if not bootstrap:
            self._unstable[0] = False
        self._stated = run.execution.stated_means(self._parameters[self._unstable])
        self.stable = ~self._unstable[1:]

    def overload(
        self, means: Tensor, at: Tensor | None = None, measure: Measure | None = None
    ) -> Overload:
        """The `Overload`, given output `means` at the parameters `at` or the stable resamples."""
        moments = self._run.question.inputs.moments
        measure = measure or self._run.question.measure
        stated = measure.when_unstable(self._stated)
        terms = (measure.plain_terms(batch.columns) for batch in self._run.execution.finished)
        seen = torch.cat([means[:0], *(means if each is None else each for each in terms)])
        at = self._parameters[1:][self.stable] if at is None else at
        return overload_from(
            moments(self._parameters),
            self._unstable,
            stated,
            Evidence(moments(at), means, seen, measure.is_share()),
            boundary=self._boundary if stated is None else None,
            is_difference=self._run.systems_compared is not None,
        )

    def spread(self, values: Tensor) -> Tensor:
        """Expand `values` of the stable resamples to all `B` resamples, with 0 at the others."""
        return values.new_zeros(len(self.stable)).masked_scatter(self.stable, values)

    @cached_property
    def _boundary(self) -> Boundary | None:
        question, parameters, unstable = self._run.question, self._parameters, self._unstable
        if unstable.all() or not unstable.any():
            return None
        if not self._bootstrap:
            parameters, unstable = parameters[1:], unstable[1:]
        elif len(parameters) < _ENOUGH_FOR_A_BOUNDARY:
            more = question.resample(_ENOUGH_FOR_A_BOUNDARY, "stability")
            parameters = torch.cat([parameters, more])
            unstable = torch.cat([unstable, self._run.execution.unstable(more)])
        moments = question.inputs.moments(parameters)
        return None if unstable.all() else Boundary.between(moments, unstable)


def result_fields(
    run: Run,
    overload: Overload,
    interval: Interval,
    values: Tensor | None = None,
    measure: Measure | None = None,
) -> dict[str, Any]:
    """The fields of a `Result`, from the run and its overload. It issues the overload's warnings.

    `values` are the measure's estimates at the resamples of `resample_for_interval`.
    """
    measure = measure or run.question.measure
    family_uncertainty = None
    if values is not None:
        drawn = {name for batch in run.execution.finished for name in batch.drawn}
        families = tuple(name for name in run.question.inputs.uncertain_families if name in drawn)
        level = run.question.confidence_level
        family_uncertainty = FamilyUncertainty.among(families, values, overload, level)
    run.warning_log.warn(*overload.warnings(measure.label, interval))
    if measure.is_share():
        interval = Interval(*(min(max(end, 0.0), 1.0) for end in interval))
    return run.result_fields() | {
        "output": measure.label,
        "confidence_interval": interval,
        "systems_compared": run.systems_compared,
        "_measure": measure,
        "_family_uncertainty": family_uncertainty,
        "_overload": overload if overload.chance else None,
    }
