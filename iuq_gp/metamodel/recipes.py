"""Recipes: the choices that the method leaves open, of where to simulate and how to fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import torch
from gpytorch.kernels import Kernel
from scipy import special

from ..intervals import Interval, t_interval
from ..kriging.kernels import check_kernel, signature
from ..limits import MAX_DESIGN_POINTS, fraction, whole_number
from ..running.budget import Budget
from .adequacy import LARGE_ERROR, Adequacy, coverage_with_more, next_round_size
from .allocation import allocate_to_endpoints
from .design import AT_FIT, SPACE_FILLING, Batch, DesignSpace, share_evenly
from .experiment import Experiment
from .fit import Domain, Fit, Purpose, TrainingData, fit_adaptive, fit_classic
from .interval import error_inflation, estimate_interval
from .surfaces import Metamodel, Predictor

_FIRST_SHARE, _LATER_ROUNDS = 0.3, 2
_NONPARAMETRIC_SHARE, _LEAST_NONPARAMETRIC = 0.1, 20
_TOLERANCE_WITHOUT_BUDGET = 0.02
_CLASSIC_REPLICATIONS = 10


class Round(NamedTuple):
    """What a round of replications is planned from, besides the fits so far.

    Attributes
    ----------
    stage : int
        The stage that its design points will have.
    number : int
        Its place, from 1, among this call's rounds after the first design.
    show : callable
        It takes the interval so far and a note on the stopping test, for the progress bar.
    """

    space: DesignSpace
    budget: Budget
    stage: int
    number: int
    show: Callable[[Interval, str], None]


class Recipe(ABC):
    """The base of `Adaptive` and `Classic`. Users choose one, and the method calls its steps.

    Attributes
    ----------
    default_interval : str
    log_design : bool
        Whether the ellipsoid is over the logs of the positive moments.
    controls : bool
        Whether replications record control variates.
    """

    default_interval: ClassVar[str]
    log_design: ClassVar[bool]
    controls: ClassVar[bool]
    kernel: str | Kernel | None

    def __repr__(self) -> str:
        # Checkpoints compare this text, and those of format 1 have no kernel in it.
        options = {name: value for name, value in vars(self).items() if name != "kernel"}
        if isinstance(self.kernel, Kernel):
            options["kernel"] = signature(self.kernel)
        elif self.kernel != type(self).kernel:
            options["kernel"] = self.kernel
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in options.items())})"

    def _with_budget(self, budget: int | None) -> Self:
        """The recipe with the defaults that apply under this budget."""
        return self

    def _affords_nonparametric(self, n_moments: int, budget: int | None) -> bool:
        """Whether the budget also covers replications that draw from the data themselves."""
        return False

    @abstractmethod
    def _check_budget(self, n_moments: int, budget: Budget) -> None:
        """Refuse a budget that cannot pay for the smallest design."""

    @abstractmethod
    def _first_batches(
        self, experiment: Experiment, space: DesignSpace, budget: Budget
    ) -> list[Batch]:
        """The first design of each stratum: its fitted inputs, and points that fill its region."""

    @abstractmethod
    def _next_batch(self, metamodels: Sequence[Metamodel], this_round: Round) -> Batch | None:
        """The next round's replications; None once there are enough or the budget is spent."""

    @abstractmethod
    def _fit(
        self, data: TrainingData, domain: Domain, previous: Fit | None, purpose: Purpose
    ) -> Fit:
        """Fit the surface from the inputs' moments to the measure."""

    @abstractmethod
    def _at_fit(self, predictor: Predictor, confidence_level: float) -> tuple[float, Interval]:
        """The measure at the fitted inputs, and an interval that counts simulation error only."""

    @abstractmethod
    def _adequacy(self, metamodel: Metamodel, endpoint_error: float) -> Adequacy:
        """Check whether there were enough replications."""


@dataclass(frozen=True, repr=False)
class Classic(Recipe):
    """The published recipe: equal replications on a Latin hypercube, and a Gaussian kernel.

    It follows Barton, Nelson and Xie (2013), §4.1 to §4.3. Unlike the paper, it keeps the design
    to moments that are stable and that the families can have, and corrects the adequacy check for
    ties. Its endpoints' standard errors count how far the ends lie from a more flexible fit's.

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

    @property
    def _step(self) -> int:
        return self.replications or _CLASSIC_REPLICATIONS

    def _n_design(self, d: int, budget: Budget) -> int:
        if self.n_design is not None or budget.limit is None:
            return self.n_design or 10 * d
        return min(10 * d, max(2 * d + 2, budget.limit // (self.replications or 2) - 1))

    def _check_budget(self, n_moments: int, budget: Budget) -> None:
        k, each = self._n_design(n_moments, budget), self.replications or 2
        reason = f"for {each} at each of {k:,} design points and at the fitted inputs"
        budget.require((k + 1) * each, reason, "Raise the budget, or lower n_design.")

    def _first_batches(
        self, experiment: Experiment, space: DesignSpace, budget: Budget
    ) -> list[Batch]:
        centre = space.centre(0)
        points = space.latin_hypercube(self._n_design(experiment.main.fitted.shape[1], budget))
        each, extra = self._step, 0
        if budget.limit is not None and self.replications is None:
            each, extra = divmod(budget.limit, len(centre) + len(points))
        at_fit = (centre, AT_FIT, share_evenly(each + extra, centre))
        elsewhere = (points, SPACE_FILLING, share_evenly(each * len(points), points))
        return [Batch.at_new_points(0, at_fit, elsewhere)]

    def _next_batch(self, metamodels: Sequence[Metamodel], this_round: Round) -> Batch | None:
        """Add replications at every point until the check passes, or spend a budget at once."""
        budget, design = this_round.budget, metamodels[0].experiment.main.design
        k = len(design.points)
        if budget.limit and self.replications is None:
            n = budget.left  # the first design spends it all, so any that is left is a resume's
        else:
            checks = [self._adequacy(metamodel, 0.0) for metamodel in metamodels]
            if all(check.passed for check in checks):
                return None
            cap = budget.limit or max(budget.cap, 5 * self._step * k)
            n = min(self._step, (cap - budget.spent) // k) * k
            if budget.limit is None:
                note = (
                    f"coverage {checks[0].coverage:.1%}, stops within {self.tolerance:.1%} of the "
                    "level"
                )
                this_round.show(estimate_interval(metamodels[0], rough=True).interval, note)
        if n == 0:
            return None
        point = torch.repeat_interleave(share_evenly(n, design.points))
        return Batch(design.parameters[point], point, design.stage[point])

    def _fit(
        self, data: TrainingData, domain: Domain, previous: Fit | None, purpose: Purpose
    ) -> Fit:
        return fit_classic(data, domain, self.kernel)

    def _at_fit(self, predictor: Predictor, confidence_level: float) -> tuple[float, Interval]:
        """The mean of the replications at the fitted inputs, and Student's interval for it."""
        stratum = predictor.stratum
        values = predictor.terms[stratum.design.stage[stratum.point] == AT_FIT]
        return float(values.mean()), t_interval(values, confidence_level)

    def _adequacy(self, metamodel: Metamodel, endpoint_error: float) -> Adequacy:
        coverage = coverage_with_more(metamodel, self._step)
        passed = abs(coverage - metamodel.experiment.confidence_level) <= self.tolerance
        return Adequacy(passed, self.tolerance, endpoint_error, coverage)


@dataclass(frozen=True, repr=False)
class Adaptive(Recipe):
    """The default recipe: 30% of the replications fill the ellipsoid, and the rest go to the ends.

    Parameters
    ----------
    tolerance : float, optional
        Stop once both endpoints' standard errors are within this fraction of the width. By
        default a budget is spent in full, and without one the fraction is 0.02.
    kernel : str or gpytorch.kernels.Kernel, optional
        "gaussian", "matern", or any kernel. That is copied, and acts on the standardised moments or
        their logs. By default the better of the first two is chosen.

        An "auto" or empirical input adds a surface over two or three learned coordinates, which
        often sets the ends. It has this kernel too, unless that is tied to the moments by
        `ard_num_dims`, `active_dims` or its own code. Then, and by default, it is Matérn, as the
        model of the noise always is.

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

    def _with_budget(self, budget: int | None) -> Self:
        if budget is None and self.tolerance is None:
            return replace(self, tolerance=_TOLERANCE_WITHOUT_BUDGET)
        return self

    def _affords_nonparametric(self, n_moments: int, budget: int | None) -> bool:
        least = _least_replications(n_moments) + 2 * _LEAST_NONPARAMETRIC
        return budget is None or budget >= least

    def _check_budget(self, n_moments: int, budget: Budget) -> None:
        reason = f"to fit a metamodel over {n_moments} moments"
        if budget.n_systems > 1:
            reason += f" for each of {budget.n_systems} scenarios"
        remedy = "Raise the budget, or use fewer uncertain inputs."
        budget.require(budget.n_systems * _least_replications(n_moments), reason, remedy)

    def _first_batches(
        self, experiment: Experiment, space: DesignSpace, budget: Budget
    ) -> list[Batch]:
        d, total = experiment.main.fitted.shape[1], budget.total // budget.n_systems
        if self.tolerance is not None:
            total = min(total, 200 + 100 * d)

        def first_design(stratum: int, points: torch.Tensor, n: int, n_at_fit: int) -> Batch:
            centre = space.centre(stratum)
            at_fit = share_evenly(n_at_fit, centre)
            elsewhere = share_evenly(n - int(at_fit.sum()), points)
            groups = (centre, AT_FIT, at_fit), (points, SPACE_FILLING, elsewhere)
            return Batch.at_new_points(0, *groups)

        n = max(round(_FIRST_SHARE * total), _least_replications(d))
        k = max(min(10 * d, 40 + 4 * d, n // 3), _least_points(d), min(20, n // 5))
        batches = [first_design(0, space.latin_hypercube(k), n, max(4, min(n // 8, n - 2 * k)))]
        for index, stratum in enumerate(experiment.strata[1:], start=1):
            # An empirical distribution cannot be set to arbitrary moments, so these are resamples.
            stable = space.resamples[index].parameters[~stratum.resamples.unstable]
            n = max(round(_NONPARAMETRIC_SHARE * total), _LEAST_NONPARAMETRIC)
            k = min(max(n // 3, 9), 24)
            batches.append(first_design(index, stable[:k], n, max(2, n // 8)))
        return batches

    def _next_batch(self, metamodels: Sequence[Metamodel], this_round: Round) -> Batch | None:
        space, budget, stage, number, show = this_round
        if budget.left < 2:
            return None
        n = budget.left if number >= _LATER_ROUNDS or budget.left < 8 else budget.left // 2
        if self.tolerance is not None:
            found = [estimate_interval(metamodel, rough=True) for metamodel in metamodels]
            error = max(each.relative_error for each in found)
            note = f"end error {min(error, 9.99):.1%}, stops at {self.tolerance:.1%}"
            show(found[0].interval, note)
            # Only points near the endpoints can show that the surface is wrong there, so at least
            # one round of them is run.
            if error <= self.tolerance and stage > SPACE_FILLING + 1:
                return None
            n = next_round_size(budget, error / self.tolerance)

        strata = metamodels[0].experiment.strata
        k = min(n // 2, 24 + strata[0].fitted.shape[1])
        allocations, batches = allocate_to_endpoints(metamodels, k, n), []
        for index, stratum in enumerate(strata):
            groups = [
                (space.resamples[index].parameters[rows], stage, share_evenly(total, rows))
                for own, rows, total in allocations
                if own == index
            ]
            if groups:
                batches.append(Batch.at_new_points(len(stratum.design.points), *groups))
        return Batch.join(batches)

    def _fit(
        self, data: TrainingData, domain: Domain, previous: Fit | None, purpose: Purpose
    ) -> Fit:
        if purpose is Purpose.ONE_OFF:  # the noise model gains from the axes that a first fit finds
            previous = fit_adaptive(data, domain, self.kernel, search=False)
        # Under a tolerance, any round may turn out to be the last.
        search = purpose is not Purpose.NEXT_ROUND or self.tolerance is not None
        return fit_adaptive(data, domain, self.kernel, previous, search=search)

    def _at_fit(self, predictor: Predictor, confidence_level: float) -> tuple[float, Interval]:
        """The surface at the fitted inputs, and its posterior interval there."""
        surface = predictor.surface
        latent = surface.latent_mean(predictor.centre)
        error = surface.latent_variance(predictor.centre).sqrt() * error_inflation(surface)
        half = error * float(special.ndtri((1 + confidence_level) / 2))
        estimate, *ends = surface.output(torch.cat([latent, latent - half, latent + half])).tolist()
        return estimate, Interval(*ends)

    def _adequacy(self, metamodel: Metamodel, endpoint_error: float) -> Adequacy:
        tolerance = self.tolerance or LARGE_ERROR
        return Adequacy(endpoint_error <= tolerance, tolerance, endpoint_error)


def _least_points(n_moments: int) -> int:
    return 2 * n_moments + 6


def _least_replications(n_moments: int) -> int:
    return 2 * _least_points(n_moments) + 4
