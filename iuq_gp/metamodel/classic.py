"""The recipe of Barton, Nelson and Xie (2013), §4.1 to §4.3."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from gpytorch.kernels import Kernel

from ..intervals import Interval, t_interval
from ..kriging.equations import Kriging
from ..kriging.features import Features
from ..kriging.fitting import fit_hyperparameters
from ..kriging.kernels import Structure, check_kernel
from ..kriging.model import StochasticKriging
from ..kriging.noise import noise_of_means, noise_surface
from ..kriging.surface import Means, Surface
from ..limits import MAX_DESIGN_POINTS, fraction, whole_number
from ..running.run import Run
from .adequacy import Adequacy
from .bounds import bounds
from .estimator import Fit
from .experiment import Batch, Experiment
from .recipe import Recipe
from .region import Region, spread
from .response import Response

_REPLICATIONS = 10


@dataclass(frozen=True, repr=False)
class Classic(Recipe):
    """The published recipe: equal replications on a Latin hypercube, and a Gaussian kernel.

    Parameters
    ----------
    n_design : int, optional
        Design points. The default is ten for each moment, or as many as the budget allows.
    replications : int, optional
        Replications at each point to start with, and to add each time the adequacy check fails.
        By default a budget is spent at once, and without one the step is 10.
    tolerance : float
        How far the check's coverage may be from the confidence level.
    kernel : str or gpytorch.kernels.Kernel
        "gaussian", "matern", or any kernel. That is copied, and acts on the standardised moments.

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
    >>> def mean(draw):
    ...     return draw["x"](50).mean(1)
    >>> recipe = iuq.Classic(n_design=20)
    >>> result = iuq.metamodel_bootstrap(mean, inputs, budget=900, recipe=recipe, rng=1)
    >>> len(result.design_points)  # and one at the fitted inputs
    21
    """

    default_interval: ClassVar = "percentile"
    log_design: ClassVar = False
    controls: ClassVar = False

    n_design: int | None = None
    replications: int | None = None
    tolerance: float = 0.005
    kernel: str | Kernel = "gaussian"

    def __post_init__(self) -> None:
        check_kernel(self.kernel)
        for name, most in (("n_design", MAX_DESIGN_POINTS), ("replications", None)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(name, getattr(self, name), 2, most))
        fraction("tolerance", self.tolerance)

    def check_budget(self, run: Run) -> None:
        k, each = self._n_design(run), self.replications or 2
        run.budget.require(
            (k + 1) * each,
            f"for {each} at each of {k:,} design points and at the fitted inputs. Raise the "
            "budget, or lower n_design",
        )

    def _n_design(self, run: Run) -> int:
        d = len(run.question.inputs.moment_names)
        if self.n_design is not None or run.budget.limit is None:
            return self.n_design or 10 * d
        return min(10 * d, max(2 * d + 2, run.budget.limit // (self.replications or 2) - 1))

    def first_batches(self, run: Run, region: Region) -> list[Batch]:
        centre, points = region.centres[0], region.hypercube(self._n_design(run))
        each, extra = self.replications or _REPLICATIONS, 0
        if run.budget.limit is not None and self.replications is None:
            each, extra = divmod(run.budget.limit, len(centre) + len(points))
        at_centre, elsewhere = spread(each + extra, centre), spread(each * len(points), points)
        return [region.experiment.design.batch((centre, 0, at_centre), (points, 1, elsewhere))]

    def next_batch(
        self, run: Run, region: Region, experiment: Experiment, responses: Sequence[Response]
    ) -> Batch | None:
        """As many again at every point, until the adequacy check passes."""
        design, each = experiment.design, self.replications or _REPLICATIONS
        cap = run.budget.limit or max(run.budget.cap, 5 * each * len(design.points))
        n = min(each, (cap - run.budget.spent) // len(design.points)) * len(design.points)
        coverages = [self._coverage(r.views[0].given, r.named.model) for r in responses]
        if run.budget.limit and self.replications is None:  # some is left only after a resume
            n = run.budget.left
        elif all(self._passes(experiment, coverage) for coverage in coverages):
            n = 0
        if n == 0:
            return None
        if run.budget.limit is None:
            progress = (
                f"coverage {coverages[0]:.1%}, stops within {self.tolerance:.1%} of the level"
            )
            run.execution.show(bounds(responses[0], rough=True).interval, progress)
        point = torch.repeat_interleave(spread(n, design.points))
        return Batch(design.parameters[point], point, design.stage[point])

    def fit(
        self, experiment: Experiment, output: str, previous: Fit | None, last: bool | None
    ) -> Fit:
        """Stochastic kriging by maximum likelihood, on the hypercube's points alone."""
        points = experiment.design.points
        statistics = experiment.statistics(experiment.outputs[output])
        features = Features.standardising(points)
        noise = noise_surface(points, statistics.variances, statistics.counts, features)
        data = Means(points, statistics.means, noise_of_means(noise, points, statistics))
        data = Means(*(column[experiment.design.stage > 0] for column in data))
        structure = Structure(self.kernel, nugget=not experiment.fixed_by_moments, prior=False)
        model = StochasticKriging.through(data, features, "identity", structure)
        fit_hyperparameters(model)
        model.noise_model = noise
        return Fit(model)

    def at_fit(
        self, experiment: Experiment, output: str, surface: Surface
    ) -> tuple[float, Interval]:
        """The mean of the replications at the fitted inputs, and Student's interval for it."""
        values = experiment.outputs[output][experiment.design.stage[experiment.point] == 0]
        return float(values.mean()), t_interval(values, experiment.confidence_level)

    def adequacy(self, experiment: Experiment, surface: Surface, error: float) -> Adequacy:
        """The paper's steps 6 and 7."""
        coverage = self._coverage(experiment, surface)
        return Adequacy(self._passes(experiment, coverage), self.tolerance, error, coverage)

    def _passes(self, experiment: Experiment, coverage: float) -> bool:
        return abs(coverage - experiment.confidence_level) <= self.tolerance

    def _coverage(self, experiment: Experiment, surface: Surface) -> float:
        """The share of resamples that would stay inside the interval with more replications."""
        cloud, known = experiment.cloud.first(1), surface.noise
        now = int((experiment.design.stage[experiment.point] > 0).sum()) / len(known)
        noise = known * now / (now + (self.replications or _REPLICATIONS)) + surface.nugget
        sharper = Kriging(
            surface.covar_module, surface.kriging.points, surface.train_targets, noise
        )
        before, after = (
            cloud.overload.filled(surface.output(kriging.means(surface.features(cloud.moments))))
            for kriging in (surface.kriging, sharper)
        )
        low, high = cloud.overload.interval(before, experiment.confidence_level)
        # Ties and unstable resamples put more than the level inside any interval, so the figure
        # is the level plus the change.
        inside = [float(((low <= v) & (v <= high)).double().mean()) for v in (before, after)]
        return experiment.confidence_level + inside[1] - inside[0]
