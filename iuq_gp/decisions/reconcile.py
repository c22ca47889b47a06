"""Every scenario's measure at every resample, reconciled from two kinds of surface.

Each scenario has a surface for its *level*, and each edge of the tree one for a *difference*.
Shared draws make a difference far more precise than its two levels.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..measures.measure import Measure, Range
from ..metamodel.experiment import Experiment, Stratum
from ..metamodel.interval import error_inflation, joint_errors, normals
from ..metamodel.surfaces import Metamodel, Predictor
from .edges import Edge

_DRAWS = 32


class Prediction(NamedTuple):
    """One surface at the fitted inputs, and then at a stratum's `n` resamples.

    Attributes
    ----------
    means, variances : Tensor, 1 + n
        Under overload the variance is infinite, and the mean is the known value or NaN.
    errors : Tensor, (draws + 1) × m
        At `m` sampled resamples: joint draws of the surface's error, and last a draw of the
        nugget, which is the variation that the surface cannot see.
    magnitude : float
        The unit of the errors. That of the variances is its square.
    """

    means: Tensor
    variances: Tensor
    errors: Tensor
    magnitude: float

    @classmethod
    def of(
        cls, predictor: Predictor, rows: Tensor, generator: torch.Generator, *, exact: bool
    ) -> Self:
        """A predictor's prediction, with errors drawn at these `rows` of its resamples.

        Unless they are to be `exact`, the variances are estimated from those draws, to save time.
        """
        surface, overload = predictor.surface, predictor.resamples.overload
        points = torch.cat([predictor.centre, predictor.resamples.moments])
        latent, inflation = surface.latent_mean(points), error_inflation(surface)
        means, sampled = surface.output(latent), latent[1 + rows]
        shifts = joint_errors(surface, points[1 + rows], sampled, generator)[:_DRAWS] * inflation
        nugget = surface.nugget.sqrt() * normals(generator, sampled, 1, len(sampled))
        magnitude = predictor.fit.magnitude
        errors = surface.output(sampled + torch.cat([shifts, nugget])) - means[1 + rows]
        errors = (errors / magnitude).float()
        if exact:
            variances = surface.latent_variance(points) * inflation**2
        else:
            drawn = shifts.square().mean(0)
            variances = drawn.median().expand_as(means).index_put((1 + rows,), drawn)
        variances = (variances + surface.nugget) * (surface.slope(latent) / magnitude) ** 2

        if not predictor.terms.any():  # such as the difference between two equal scenarios
            means, variances, errors = map(torch.zeros_like, (means, variances, errors))

        unstable, (low, high) = predictor.stratum.unstable[: len(means)], overload.bounds.unbind(1)
        at_fit = means.new_tensor([math.nan if overload.at_fit is None else overload.at_fit])
        overloaded = torch.cat([at_fit, low.masked_fill(low != high, math.nan)])
        return cls(
            torch.where(unstable, overloaded, means),
            variances.clamp_min(0).masked_fill(unstable, math.inf),
            errors.nan_to_num(0).masked_fill(unstable[1 + rows], 0),
            magnitude,
        )

    @classmethod
    def overloaded(cls, stratum: Stratum, value: float, rows: Tensor) -> Self:
        """The prediction for a scenario that is overloaded everywhere, with this value there."""
        like = stratum.fitted.new_zeros(1 + len(stratum.resamples.moments))
        errors = like.new_zeros(_DRAWS + 1, len(rows)).float()
        return cls(like + value, like + math.inf, errors, 1.0)

    def in_magnitude(self, magnitude: float) -> "Prediction":
        """The same prediction, with its errors and variances in another unit."""
        if magnitude == self.magnitude or not self.errors.any():
            return self
        factor = self.magnitude / magnitude
        variances = (self.variances * factor * factor).where(self.variances.isfinite(), math.inf)
        return Prediction(self.means, variances, self.errors * factor, magnitude)


@dataclass(frozen=True)
class Reconciled:
    """The reconciled predictions for all scenarios in one stratum.

    Attributes
    ----------
    means : Tensor, scenarios × (1 + n)
        At the fitted inputs, and then at each resample. NaN where overload leaves one unknown.
    n_first : int
        The number of resamples of the stratum's first scheme.
    rows : Tensor, m
        A sample of each scheme's resamples, in order.
    sampled_sizes : list of int
        How many of those each scheme has.
    draws : Tensor, scenarios × draws × m
        Posterior draws of the true values at those rows.
    nugget : Tensor, scenarios × m
        A draw of the variation that the surfaces cannot see there.
    """

    means: Tensor
    n_first: int
    rows: Tensor
    sampled_sizes: list[int]
    draws: Tensor
    nugget: Tensor

    @property
    def distribution(self) -> Tensor:
        """The means at the resamples of the first scheme."""
        return self.means[:, 1 : 1 + self.n_first]

    @property
    def sampled(self) -> Tensor:
        """The means at `rows`."""
        return self.means[:, 1 + self.rows]

    def with_simulation_error(self) -> tuple[Tensor, ...]:
        """For each scheme, the values at its sampled resamples with one error draw each.

        They vary with both the input uncertainty and the simulation's.
        """
        column = torch.arange(len(self.rows), device=self.rows.device)
        values = self.draws[:, column % self.draws.shape[1], column] + self.nugget
        return torch.split(values, self.sampled_sizes, dim=1)


def stated_value(experiment: Experiment, measure: Measure) -> float:
    """A scenario's typical value of the measure under overload; NaN if it states none."""
    stated = measure.when_unstable(experiment.main.stated)
    return math.nan if stated is None else float(stated.median())


def reconcile(
    stratum: Stratum,
    rows: Tensor,
    levels: Sequence[Prediction],
    differences: Mapping[Edge, Prediction],
    ranges: Sequence[Range],
    ranks: bool,
) -> Reconciled:
    """The weighted least-squares compromise, at each resample, between levels and differences.

    The differences mostly prevail, and the levels only settle where all the scenarios lie together.
    The edges form a tree, so one pass towards the root and one back solve it exactly.

    The levels' errors are correlated, so the combined errors are too small. That cancels out for a
    goal that `ranks` the scenarios. For any other goal, each scenario keeps the errors of its own
    level, or takes those of a parent from which it never differs.
    """
    magnitude = max((level.magnitude for level in levels if level.errors.any()), default=1.0)
    levels = [level.in_magnitude(magnitude) for level in levels]
    differences = {edge: gap.in_magnitude(magnitude) for edge, gap in differences.items()}
    means, variances, errors, _ = (list(column) for column in zip(*levels, strict=True))
    own_errors = list(errors)
    both_stable = {
        (child, parent): (gap.variances + variances[child] + variances[parent]).isfinite()
        for (child, parent), gap in differences.items()
    }

    def move(scenario: int, other: int, sign: int, gap: Prediction, gain: Tensor) -> None:
        """Move a scenario's prediction the fraction `gain` towards the other's, ± their gap."""
        aim = means[other] + sign * gap.means
        means[scenario] = torch.where(gain > 0, means[scenario].lerp(aim, gain), means[scenario])
        aim = errors[other] + sign * gap.errors
        errors[scenario] = errors[scenario].lerp(aim, gain[1 + rows].float())

    for (child, parent), gap in reversed(list(differences.items())):
        total = variances[parent] + variances[child] + gap.variances
        gain = (variances[parent] / total).nan_to_num(0) * both_stable[child, parent]
        move(parent, child, -1, gap, gain)
        variances[parent] = torch.where(gain > 0, variances[parent] * (1 - gain), variances[parent])
    for (child, parent), gap in differences.items():
        gain = (variances[child] / (variances[child] + gap.variances)).nan_to_num(1)
        move(child, parent, 1, gap, gain * both_stable[child, parent])
        if not gap.variances[levels[child].variances.isfinite()].any():
            own_errors[child] = own_errors[parent]

    table, draws, nuggets = [], [], []
    errors = errors if ranks else own_errors
    for mean, error, known, level in zip(means, errors, ranges, levels, strict=True):
        error = error.to(mean) * magnitude
        mean = torch.where(level.variances.isfinite(), mean.clamp(known.low, known.high), mean)
        table.append(known.applied(mean))
        draws.append(known.applied(mean[1 + rows] + error[:-1]))
        with_nugget = known.applied(mean[1 + rows] + error[-1])
        nuggets.append((with_nugget - table[-1][1 + rows]).nan_to_num(0))
    resamples = stratum.resamples
    stops = rows.new_tensor([own.stop for own in resamples.slices.values()])
    sizes = torch.searchsorted(stops, rows, right=True).bincount().tolist()
    return Reconciled(
        torch.stack(table), resamples.n_first, rows, sizes, torch.stack(draws), torch.stack(nuggets)
    )


def corrected(metamodel: Metamodel, means: Sequence[Tensor]) -> Metamodel:
    """The metamodel, shifted to give these `1 + n` means in each stratum wherever it is stable."""
    predictors = []
    for predictor, mean in zip(metamodel.predictors, means, strict=False):
        unstable = predictor.stratum.unstable[: len(mean)]
        correction = (mean - predictor.means()).masked_fill(unstable, 0).nan_to_num(0, 0, 0)
        predictors.append(replace(predictor, correction=correction))
    return replace(metamodel, predictors=predictors)
