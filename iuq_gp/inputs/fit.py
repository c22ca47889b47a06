"""Fitting a family to complete, independent values by their moments, and testing that fit."""

import math
from collections.abc import Iterator

import torch
from scipy import stats
from torch import Tensor

from ..errors import IUQWarning, PoorFitWarning
from .checks import value_warnings
from .families import Categorical, Family
from .model import Observations
from .resampling import block_sizes, resample_averages, resample_rows_twice
from .schemes import PARAMETRIC, Resampler, Scheme

POOR_FIT = "poor-family-fit"
"""The code of the warning that a family is too far from its data."""

_DRAWN_UP_TO = 300  # observations; a larger sample from a family is counted on a grid
_GRID_LIMIT, _GRID_POINTS = 8.0, 161  # the largest normal score of that grid, and its size
_CHECKED_VALUES = 2000
_NULL_SAMPLES = 150
_NULL_SIZE = 300
HARMLESS_DISTANCE = 0.03
_NEVER_SIGNIFICANT = 0.9  # √m · distance; the smallest 1% point of any fitted family is above it


def sample_moments(family: Family, samples: Tensor, centre: float) -> Tensor:
    """The moments, `... × p`, of `... × m` samples whose mean is near `centre`."""
    averages = family.statistics(samples, centre).mean(-2)
    return family.moments(averages, centre, samples.shape[-1])


def parametric_bootstrap(
    family: Family, fitted: Tensor, centre: float, size: int, n: int, generator: torch.Generator
) -> Tensor:
    """The moments, `n × p`, of `n` samples of `size`, each drawn from the `fitted` distribution."""
    if size > _DRAWN_UP_TO:
        return _counted_on_grid(family, fitted, centre, size, n, generator)
    rows = block_sizes(n, size)
    samples = (family.sample(fitted.expand(each, -1), size, generator) for each in rows)
    return torch.cat([sample_moments(family, block, centre) for block in samples])


def _counted_on_grid(
    family: Family, fitted: Tensor, centre: float, size: int, n: int, generator: torch.Generator
) -> Tensor:
    """A parametric bootstrap whose cost is free of `size`: it draws counts on a quantile grid."""
    scores = torch.linspace(
        -_GRID_LIMIT, _GRID_LIMIT, _GRID_POINTS, dtype=fitted.dtype, device="cpu"
    )
    values = family.quantile(fitted[None], torch.special.ndtr(scores).clamp_min(1e-16)[None])[0]
    chances = (-(scores**2) / 2).softmax(0)
    if family.discrete:
        values = values.unique()
        steps = family.cdf(fitted[None], (values[None, 1:] + values[None, :-1]) / 2)[0]
        chances = steps.diff(prepend=steps.new_zeros(1), append=steps.new_ones(1)).clamp_min(0)
    terms, blocks = family.statistics(values, centre), []
    for rows in block_sizes(n, len(values)):
        counts = torch.poisson((size * chances).expand(rows, -1), generator)
        blocks.append(counts @ terms / counts.sum(1, keepdim=True))
    moments = family.moments(torch.cat(blocks), centre, size)
    # The grid's own error is small, but not next to the spread of a huge sample.
    centred = moments + (fitted - family.moments(chances @ terms, centre, 2**62))
    return torch.where(family.feasible(centred)[:, None], centred, moments)


def half_step_of(family: Family, values: Tensor, distinct: Tensor | None = None) -> float:
    """Half of the step that the values seem to be rounded to, or 0 if no two are equal."""
    if family.discrete:
        return 0.5
    distinct = values.unique() if distinct is None else distinct
    return float(distinct.diff().min()) / 2 if 1 < len(distinct) < len(values) else 0.0


def distance(family: Family, values: Tensor) -> float:
    """The Kolmogorov distance between the data and the family fitted to them by moments.

    Ties mean that the data were rounded, so each value then stands for the whole interval that
    rounds to it. So times recorded in whole seconds do not count against a continuous family.
    """
    moments = sample_moments(family, values[None], float(values.mean()))
    distinct, counts = values.unique(return_counts=True)
    half_step = half_step_of(family, values, distinct)
    counts = counts.to(values)
    kept = slice(None, None, math.ceil(len(distinct) / _CHECKED_VALUES))
    up_to = counts.cumsum(0)
    below = family.cdf(moments, distinct[None, kept] - half_step)
    above = family.cdf(moments, distinct[None, kept] + half_step)
    gaps = torch.cat(
        [(up_to - counts)[kept] / len(values) - below, up_to[kept] / len(values) - above]
    )
    return float(gaps.abs().max())


def misfit(family: Family, values: Tensor, level: float) -> float | None:
    """The Kolmogorov distance if it is both harmful and significant at `level`, or else None."""
    observed = distance(family, values)
    scaled = observed * math.sqrt(len(values))
    if observed < HARMLESS_DISTANCE or scaled < _NEVER_SIGNIFICANT:
        return None
    # Fitting by moments changes the distance's null distribution, so simulate it. The seed is
    # fixed because whether data fit should not depend on an analysis's `rng`.
    generator = torch.Generator().manual_seed(len(values))
    centre = float(values.mean())
    size = min(len(values), _NULL_SIZE if family.discrete else _CHECKED_VALUES)
    fitted = sample_moments(family, values[None], centre).expand(_NULL_SAMPLES, -1)
    samples = family.sample(fitted, size, generator).sort(dim=1).values
    model = family.cdf(sample_moments(family, samples, centre), samples)
    steps = torch.searchsorted(samples, samples, right=True).to(model) / size - model
    if not family.discrete:
        steps = torch.maximum(steps, 1 / size - steps)
    logs = (steps.abs().amax(1) * math.sqrt(size)).log()
    logs = logs[logs.isfinite()]
    # So few samples cannot show a small level's quantile, so take it from a lognormal fit to them.
    limit = logs.mean() + stats.norm.isf(level) * logs.std()
    return observed if math.log(scaled) > limit else None


def poor_fit(name: str, family: Family, gap: float) -> IUQWarning:
    """The warning for a family whose Kolmogorov distance from the data is `gap`."""
    return PoorFitWarning(
        f"The {family.name} family fits {name!r} poorly: its distribution function is up to "
        f"{gap:.2f} away from the data's, more than chance allows. An interval from that family "
        "alone does not count that error.",
        code=POOR_FIT,
        subject=name,
        remedy="Try another family, or 'empirical'.",
    )


class Values(Observations):
    """Complete, independent values, to which a family is fitted by their moments."""

    values: Tensor

    def __init__(self, values: Tensor, family: Family) -> None:
        self.values = values
        self.size = len(values)
        self.recorded = {"the data": values}
        self._family = family
        self._centre = float(values.mean())
        self._constant = bool(values.min() == values.max())
        self.fitted = sample_moments(family, values, self._centre)

    def _statistics(self, values: Tensor) -> Tensor:
        return self._family.statistics(values, self._centre)

    def resample(self, n: int, generator: torch.Generator) -> Tensor:
        if self._constant:
            return self.fitted.repeat(n, 1)
        averages = resample_averages(self.values, self._statistics, n, generator)
        return self._family.moments(averages, self._centre, self.size)

    def schemes(self) -> dict[Scheme, Resampler]:
        schemes = super().schemes()
        if not self._constant and not isinstance(self._family, Categorical):
            schemes[PARAMETRIC] = self._parametric_bootstrap
        return schemes

    def _parametric_bootstrap(self, n: int, generator: torch.Generator) -> Tensor:
        return parametric_bootstrap(
            self._family, self.fitted, self._centre, self.size, n, generator
        )

    def resample_twice(
        self, n_outer: int, n_inner: int, generator: torch.Generator
    ) -> Tensor | None:
        averages = resample_rows_twice(self._statistics(self.values), n_outer, n_inner, generator)
        return None if averages is None else self._family.moments(averages, self._centre, self.size)

    def warnings(self, name: str, level: float) -> Iterator[IUQWarning]:
        yield from value_warnings(name, self.values, level * 2 / 3)
        if not self._constant and (gap := misfit(self._family, self.values, level / 3)):
            yield poor_fit(name, self._family, gap)
