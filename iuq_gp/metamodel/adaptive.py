"""The default recipe: fill the ellipsoid, then simulate where the endpoints lie."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from gpytorch.kernels import Kernel
from scipy import special

from ..intervals import Interval
from ..kriging.kernels import check_kernel
from ..kriging.surface import Surface
from ..limits import fraction
from ..running.run import Run
from .adequacy import LARGE_ERROR, Adequacy, next_round_size
from .allocation import endpoint_resamples
from .bounds import bounds
from .estimator import Fit, estimate
from .experiment import Batch, Experiment
from .recipe import Recipe
from .region import Region, spread
from .response import Response
from .uncertainty import distrust

_FIRST_SHARE = 0.3
_RIVALS_SHARE, _LEAST_FOR_RIVALS = 0.1, 20
_ROUNDS = 2
_TOLERANCE = 0.02


@dataclass(frozen=True, repr=False)
class Adaptive(Recipe):
    """Spend 30% of the replications on the ellipsoid, and the rest near the endpoints.

    Parameters
    ----------
    tolerance : float, optional
        Stop once both endpoints' standard errors are within this fraction of the width. By
        default a budget is spent in full, and without one the fraction is 0.02.
    kernel : str or gpytorch.kernels.Kernel, optional
        "gaussian", "matern", or any kernel. That is copied, and acts on the standardised moments or
        their logs. By default the better of the first two is chosen.

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> from gpytorch.kernels import RQKernel, ScaleKernel
    >>> recipe = iuq.Adaptive(tolerance=0.05, kernel=ScaleKernel(RQKernel()))
    """

    default_interval: ClassVar = "expanded"
    log_design: ClassVar = True
    controls: ClassVar = True

    tolerance: float | None = None
    kernel: str | Kernel | None = None

    def __post_init__(self) -> None:
        if self.kernel is not None:
            check_kernel(self.kernel)
        if self.tolerance is not None:
            fraction("tolerance", self.tolerance)

    def under(self, budget: int | None) -> "Adaptive":
        untold = budget is None and self.tolerance is None
        return replace(self, tolerance=_TOLERANCE) if untold else self

    def affords_rivals(self, n_moments: int, budget: int | None) -> bool:
        return budget is None or budget >= _least(n_moments) + 2 * _LEAST_FOR_RIVALS

    def check_budget(self, run: Run) -> None:
        d = len(run.question.inputs.moment_names)
        remedy = "Raise the budget, or use fewer uncertain inputs."
        n = run.budget.n_systems
        each = f" for each of {n} scenarios" * (n > 1)
        run.budget.require(n * _least(d), f"to fit a metamodel over {d} moments{each}", remedy)

    def first_batches(self, run: Run, region: Region) -> list[Batch]:
        d, budget = len(run.question.inputs.moment_names), run.budget.total // run.budget.n_systems
        budget = budget if self.tolerance is None else min(budget, 200 + 100 * d)
        n = max(round(_FIRST_SHARE * budget), _least(d))
        k = max(min(10 * d, 40 + 4 * d, n // 3), _least_points(d), min(20, n // 5))
        designs = [(region.hypercube(k), n, max(4, min(n // 8, n - 2 * k)))]
        if (rival := region.experiment.rival) is not None:
            n = max(round(_RIVALS_SHARE * budget), _LEAST_FOR_RIVALS)
            stable = region.resamples[1][~rival.cloud.unstable]
            designs.append((stable[: min(max(n // 3, 9), 24)], n, max(2, n // 8)))
        batches = []
        for (points, n, n_at_centre), centre in zip(designs, region.centres, strict=False):
            at_centre = spread(n_at_centre, centre)
            parts = (centre, 0, at_centre), (points, 1, spread(n - int(at_centre.sum()), points))
            batches.append(region.experiment.design.batch(*parts))
        return batches

    def next_batch(
        self, run: Run, region: Region, experiment: Experiment, responses: Sequence[Response]
    ) -> Batch | None:
        if (left := run.budget.left) < 2:
            return None
        stage = max(experiment.last_stage, 1) + 1
        n = left if stage > _ROUNDS + region.rounds_resumed or left < 8 else left // 2
        if self.tolerance is not None:
            found = [bounds(response, rough=True) for response in responses]
            error = max(each.relative_error for each in found)
            progress = f"end error {min(error, 9.99):.1%}, stops at {self.tolerance:.1%}"
            run.execution.show(found[0].interval, progress)
            # Only points near the endpoints can show that the surface is wrong there.
            if error <= self.tolerance and stage > 2:
                return None
            n = next_round_size(run.budget, error / self.tolerance)
        k = min(n // 2, 24 + len(run.question.inputs.moment_names))
        groups, batches = endpoint_resamples(responses, k, n), []
        for index, world in enumerate(experiment.worlds):
            own = [
                (region.resamples[index][rows], total) for i, rows, total in groups if i == index
            ]
            parts = [(points, stage, spread(total, points)) for points, total in own]
            batches += [world.design.batch(*parts)] if parts else []
        return Batch.join(batches)

    def fit(
        self, experiment: Experiment, output: str, previous: Fit | None, last: bool | None
    ) -> Fit:
        if last is None:  # the noise model gains from the axes that a first fit finds
            previous = estimate(experiment, output, self.kernel, search=False)
        search = last is not False or self.tolerance is not None
        return estimate(experiment, output, self.kernel, previous, search=search)

    def at_fit(
        self, experiment: Experiment, output: str, surface: Surface
    ) -> tuple[float, Interval]:
        """The surface at the fitted inputs, and its interval there."""
        latent = surface.latent_mean(experiment.fitted)
        error = surface.latent_variance(experiment.fitted).sqrt() * distrust(surface)
        error = error * (not surface.is_constant)
        reach = error * float(special.ndtri((1 + experiment.confidence_level) / 2))
        centre, *ends = surface.output(torch.cat([latent, latent - reach, latent + reach])).tolist()
        return centre, Interval(*ends)

    def adequacy(self, experiment: Experiment, surface: Surface, error: float) -> Adequacy:
        tolerance = self.tolerance or LARGE_ERROR
        return Adequacy(error <= tolerance, tolerance, error)


def _least(d: int) -> int:
    return 2 * _least_points(d) + 4


def _least_points(d: int) -> int:
    return 2 * d + 6
