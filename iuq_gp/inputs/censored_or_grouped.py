"""Values that are censored, rounded or in groups."""

import math
from collections.abc import Iterator

import torch
from scipy import stats
from torch import Tensor

from ..errors import IUQWarning, SmallSampleWarning
from .censored_fit import CensoredFit
from .checks import (
    constant_warning,
    is_sorted,
    order_warnings,
    size_warnings,
    within_group_warnings,
)
from .columns import Rows
from .empirical import (
    Grouped,
    KaplanMeier,
    KeyedResamples,
    few_enough,
    keyed_values,
    sum_by_group,
    unit_counts,
)
from .families import Family
from .fit import HARMLESS_DISTANCE, half_step_of, poor_fit, sample_moments
from .model import Observations, RawData
from .resampling import (
    basic_bootstrap,
    block_sizes,
    nested_by_scaling,
    resample_rows,
    resample_rows_twice,
)
from .rounding import spread_over_cells
from .schemes import PARAMETRIC, Resampler, Scheme
from .sketch import Draws, Sketch, of_survival, of_values
from .zeros import WithZeros

_FEW_EVENTS = 15  # an event is an uncensored value
_FEW_IN_EFFECT = 10  # groups
_NULL_RESAMPLES, _CHECKED_TIMES, _LEAST_AT_RISK = 150, 200, 10
_TAIL_ATOMS = 16


class Sample(RawData):
    """Values that are censored, rounded or grouped. The bootstrap resamples whole groups.

    Attributes
    ----------
    data, censored, groups : Tensor, m
        Each value, whether it is a lower bound, and the number of its group. Without `by`, each
        value is a group of its own.
    step : float
        What the values were rounded to, or 0.
    exact_zeros : bool
        Whether the zeros are a point mass, and not small values that were rounded down.
    """

    def __init__(self, rows: Rows, step: float, exact_zeros: bool) -> None:
        self.data = data = rows.values
        self.step, self.exact_zeros = step, exact_zeros
        self.recorded = {"the data": data}
        self.censored = torch.zeros_like(data, dtype=torch.bool)
        if rows.censored is not None:
            self.censored = rows.censored
        self.groups = torch.arange(len(data), device="cpu")
        if rows.groups is not None:
            self.groups, self.units = rows.groups, "groups"
        self.size = int(self.groups.max()) + 1
        self.recorded |= {"the censoring": self.censored, "the groups": self.groups}

    def _real_values(self) -> Tensor:
        """The data, with each rounded, uncensored value replaced by a plausible unrounded one."""
        if not self.step:
            return self.data
        moved = ~self.censored & (self.data != 0) if self.exact_zeros else ~self.censored
        return self.data.masked_scatter(moved, spread_over_cells(self.data[moved], self.step))

    def keyed(self, fit: tuple[Family, Tensor] | None = None) -> KeyedResamples:
        """The bootstrap resamples as empirical distributions; Kaplan–Meier's under censoring.

        `fit`, a family and its moments, gives the tail beyond the largest recorded value.
        """
        real = self._real_values()
        if not self.censored.any():
            if self.units != "groups":
                return keyed_values(real)
            values, order = real.sort(stable=True)
            return Grouped(values, self.groups[order])
        tail = None
        if fit is not None:
            family, moments = fit
            largest = real.max()
            levels = (
                torch.arange(_TAIL_ATOMS, 0, -1, device="cpu").to(moments) - 0.5
            ) / _TAIL_ATOMS
            beyond = family.log_survival(moments[None], largest.view(1, 1)).exp() * levels
            tail = family.quantile(moments[None], 1 - beyond.clamp_min(1e-15))[0].maximum(largest)
            tail = tail.round() if real.equal(real.round()) else tail
        return KaplanMeier(real, self.censored, self.groups, tail)

    def share_unseen(self) -> float:
        """The Kaplan–Meier estimate of the chance of exceeding every uncensored value."""
        curve = KaplanMeier(self.data, self.censored, self.groups)
        return float(curve.survival(self.data.new_zeros(1, 1))[0, -1])

    def sketches(self, draws: Draws) -> tuple[Sketch, ...]:
        if not self.censored.any():
            return (of_values(self._real_values(), draws()),)
        curve = KaplanMeier(self.data, self.censored, self.groups)
        survival = curve.survival(self.data.new_zeros(1, 1))[0]
        return (of_survival(self.data, curve.times, survival, draws()),)

    def warnings(self, name: str, level: float) -> Iterator[IUQWarning]:
        n_events = int((~self.censored).sum())
        sizes = self.groups.bincount().to(self.data)
        if n_events == len(self.data) and self.data.min() == self.data.max():
            yield constant_warning(name, self.data)
            return
        yield from size_warnings(name, self.size, self.units)
        if n_events < min(_FEW_EVENTS, len(self.data)):
            yield SmallSampleWarning(
                f"Only {n_events} of the {len(self.data):,} values of {name!r} are uncensored. "
                f"Below {_FEW_EVENTS}, intervals can hold the true value less often than stated.",
                code="few-uncensored-values",
                subject=name,
                remedy="Observe more, or for longer, if you can.",
            )
        effective = float(sizes.sum() ** 2 / (sizes @ sizes))
        if effective < min(_FEW_IN_EFFECT, self.size / 2):
            yield SmallSampleWarning(
                f"The {self.size:,} groups of {name!r} are so unequal that they count as about "
                f"{effective:.0f}: the largest holds {sizes.max() / sizes.sum():.0%} of the "
                "values. The interval may be too narrow.",
                code="unequal-groups",
                subject=name,
                remedy="Collect more groups that are as large as the largest.",
            )
        # Censored lifetimes shorten towards the end of a study, even if real ones have no trend.
        # Sorted values have lost the order of their groups too.
        if n_events < len(self.data) or is_sorted(self.data):
            return
        means = sum_by_group(self.data[:, None], self.groups)[:, 0] / sizes
        between = list(order_warnings(name, means, level / 3, self.units))
        within = list(within_group_warnings(name, self.data, self.groups, level / 3))
        yield from within
        yield from (each for each in between if not (within and each.code == "autocorrelation"))


class _ByMoments:
    """A family's fit to complete values by their moments, with the interface of `CensoredFit`."""

    def __init__(self, family: Family, values: Tensor) -> None:
        self.family = family
        self._values = values
        self._centre = float(values.mean())
        self.fitted = sample_moments(family, values, self._centre)

    def terms(self) -> Tensor:
        statistics = self.family.statistics(self._values, self._centre)
        return torch.cat([statistics, torch.ones_like(statistics[:, :1])], dim=1)

    def moments(self, sums: Tensor) -> Tensor:
        if self._values.min() == self._values.max():
            return self.fitted.expand(*sums.shape[:-1], -1).clone()
        return self.family.moments(sums[..., :-1] / sums[..., -1:], self._centre, len(self._values))


class _ZerosAndLikelihood:
    """Fits the share of zeros, and a `CensoredFit` to the rest. It has that class's interface."""

    def __init__(self, family: WithZeros, sample: Sample, label: str) -> None:
        self._zero = (sample.data == 0) & ~sample.censored
        rest = ~self._zero
        self._positive = CensoredFit(
            family.positive, sample.data[rest], sample.censored[rest], label, sample.step
        )
        self.fitted = torch.cat([self._positive.fitted, self._zero.double().mean()[None]])

    def terms(self) -> Tensor:
        positive = self._positive.terms()
        terms = positive.new_zeros(len(self._zero), positive.shape[1])
        terms[~self._zero] = positive
        return torch.column_stack([terms, self._zero, ~self._zero])

    def moments(self, sums: Tensor) -> Tensor:
        zeros = (sums[:, -2:-1] / sums[:, -2:].sum(1, keepdim=True)).clamp(0, 1)
        return torch.cat([self._positive.moments(sums[:, :-2]), zeros], dim=1)


class FittedSample(Observations):
    """A family fitted to each resample: by likelihood if censored or rounded, else by moments."""

    def __init__(self, sample: Sample, family: Family, label: str) -> None:
        self._sample, self._family = sample, family
        self.size, self.units, self.recorded = sample.size, sample.units, sample.recorded
        self._fit: CensoredFit | _ByMoments | _ZerosAndLikelihood
        if not (sample.censored.any() or sample.step):
            self._fit = _ByMoments(family, sample.data)
        elif isinstance(family, WithZeros):
            self._fit = _ZerosAndLikelihood(family, sample, label)
        else:
            self._fit = CensoredFit(family, sample.data, sample.censored, label, sample.step)
        self.fitted = self._fit.fitted
        self._terms = sum_by_group(self._fit.terms(), sample.groups)

    def resample(self, n: int, generator: torch.Generator) -> Tensor:
        return self._fit.moments(resample_rows(self._terms, n, generator) * self.size)

    def schemes(self) -> dict[Scheme, Resampler]:
        schemes = super().schemes()
        if self._sample.censored.any():
            schemes[PARAMETRIC] = self._basic_bootstrap
        return schemes

    def _basic_bootstrap(self, n: int, generator: torch.Generator) -> Tensor:
        return basic_bootstrap(self.fitted, self.resample(n, generator), self._family)

    def resample_twice(
        self, n_outer: int, n_inner: int, generator: torch.Generator
    ) -> Tensor | None:
        if not isinstance(self._fit, _ByMoments):  # so many fits by likelihood would take minutes
            outer, inner = (self.resample(n, generator) for n in (n_outer, n_inner))
            return nested_by_scaling(self.fitted, outer, inner, self._family)
        averages = resample_rows_twice(self._terms, n_outer, n_inner, generator)
        return None if averages is None else self._fit.moments(averages * self.size)

    def sketches(self, draws: Draws) -> tuple[Sketch, ...]:
        return self._sample.sketches(draws)

    def warnings(self, name: str, level: float) -> Iterator[IUQWarning]:
        yield from self._sample.warnings(name, level)
        if gap := self._misfit(level / 3):
            yield poor_fit(name, self._family, gap)

    def _misfit(self, level: float) -> float | None:
        """The fit's largest gap to the Kaplan–Meier curve if significant at `level`, or None."""
        sample, family = self._sample, self._family
        curve = KaplanMeier(sample.data, sample.censored, sample.groups)
        last_of_ties = curve.times.diff(append=curve.times.new_full((1,), torch.inf)) > 0
        places = (last_of_ties & (curve.at_risk >= _LEAST_AT_RISK)).nonzero()[:, 0]
        if not len(places) or self.size < _FEW_IN_EFFECT:
            return None
        places = places[:: math.ceil(len(places) / _CHECKED_TIMES)]
        keys = torch.arange(_NULL_RESAMPLES + 1, device="cpu").to(sample.data)[:, None]
        terms = sum_by_group(self._terms, few_enough(torch.arange(self.size, device="cpu")))
        moments = self._fit.moments(unit_counts(keys, len(terms)) @ terms)
        times = curve.times[places] + (sample.step / 2 or half_step_of(family, sample.data))
        blocks = keys.split(block_sizes(len(keys), len(sample.data)))
        gaps = torch.cat([curve.survival(block)[:, places] for block in blocks])
        gaps += family.cdf(moments, times.expand(len(keys), -1)) - 1
        observed = float(gaps[0].abs().max())
        logs = (gaps[1:] - gaps[0]).abs().amax(1).log()
        logs = logs[logs.isfinite()]
        if not observed > HARMLESS_DISTANCE or len(logs) < 2:
            return None
        limit = logs.mean() + stats.t.isf(level, self.size - 1) * logs.std()
        return observed if math.log(observed) > limit else None
