"""Arrivals whose rate changes with the time of day."""

import copy
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..errors import InputError, IUQWarning, PoorFitWarning
from ..limits import MAX_MOMENTS, whole_number
from ..threads import one_thread
from .checks import as_observations, require
from .columns import aligned
from .daily_counts import DailyCounts, checked_table, counted, number_days, span, uncounted_days
from .distribution import Distribution, Stream
from .families import Gamma
from .model import InputModel

_MOST_DAYS = 100_000
# A period's two halves may hold arrivals in the ratio 5 to 3. A rounded clock can give 3 to 2.
_HARMLESS_IMBALANCE = 0.25


class Arrivals(InputModel):
    """Poisson arrivals at a rate that is constant between `edges`, with one moment a period.

    With 10 days or more the bootstrap resamples whole days. With fewer it redraws each period's
    count from a Poisson distribution. Where daily totals clearly vary more than Poisson counts do,
    each replication multiplies its rates by a gamma factor with mean 1, whose variance is one more
    moment, "day_variance". The unit that is resampled is then always the day.

    A simulator's clock starts at `edges[0]`. `draw[name]` gives the gaps between arrivals from
    then on, and infinite gaps once `edges[-1]` has passed. Its `mean` and `std` are those of the
    gaps at the day's average rate.

    Parameters
    ----------
    times : list, array, Series or tensor
        Each arrival's time of day, in any order and in the simulator's unit of time. Times outside
        the edges are left out, with a warning.
    edges : list, array, Series or tensor
        Increasing times, one more than there are periods. A period includes its start, and the
        last one its end too.
    by : list, array, Series or tensor, optional
        A label for the day of each arrival. By default all are from one day.
    days : int, optional
        How many days were observed, empty ones included. The default is the number of labels.
        Without `by`, the times are those of all these days together.

    Attributes
    ----------
    edges : Tensor, periods + 1
    counts : Tensor, days × periods
        Empty days come last. Without `by` there is one row, for all days together.
    fitted : Tensor, periods
        Arrivals per unit of time.
    size : int
        The number of days if they are resampled, and otherwise of arrivals.

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> times, days = [8.5, 9.2, 9.9, 8.1, 9.4, 9.6], ["Mon"] * 3 + ["Tue"] * 3
    >>> iuq.Arrivals(times, edges=[8, 9, 10], by=days).fitted.tolist()  # an hour
    [1.0, 2.0]
    """

    _in_first_half: Tensor | None = None

    @one_thread
    def __init__(self, times: Any, edges: Any, by: Any = None, days: int | None = None) -> None:
        self.edges = _checked_edges(edges)
        if hasattr(times, "spread_within"):  # read from a table of counts by period
            times = times.spread_within(self.edges.numpy(force=True))
        times, by = aligned({"times": times, "by": by}, "Arrivals").values()
        times = as_observations(times, "Arrivals' times")
        day_of, labels = number_days(by, len(times))
        n_days = len(labels)
        if days is not None:
            seen = f"With {counted(n_days, 'label')} in by, days" if by is not None else "days"
            n_days = whole_number(seen, days, n_days, _MOST_DAYS)
        self._n_days = n_days
        self._unchecked_labels = labels if days is None else []
        inside = (times >= self.edges[0]) & (times <= self.edges[-1])
        if inside.sum() < 2:
            raise InputError(
                f"Arrivals needs at least 2 times between the edges, {span(self.edges)}; the "
                f"times run from {float(times.min()):g} to {float(times.max()):g}. Give both in "
                "the same unit and from the same origin, such as seconds since midnight."
            )
        self._n_times = len(times)
        times = times[inside]
        day_of = day_of[inside]

        n_rows = 1 if by is None else n_days
        n_periods = len(self.edges) - 1
        periods = _periods(self.edges, times)
        cells = torch.bincount(day_of * n_periods + periods, minlength=n_rows * n_periods)
        self.counts = cells.reshape(n_rows, n_periods).to(times)
        early = times < (self.edges[periods] + self.edges[periods + 1]) / 2
        self._in_first_half = torch.bincount(periods[early], minlength=n_periods).to(times)

        self._fit()

    @classmethod
    @one_thread
    def from_counts(cls, counts: Any, edges: Any) -> Self:
        """Arrivals from a table of counts, with a row for each day and a column for each period.

        Include the days on which nobody came. A single list of counts is one day.

        Returns
        -------
        Arrivals

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> iuq.Arrivals.from_counts([[18, 42], [22, 38]], edges=[8, 10, 12]).fitted.tolist()
        [10.0, 20.0]
        """
        self = cls.__new__(cls)
        self.edges = _checked_edges(edges)
        self.counts = checked_table(counts, len(self.edges) - 1, _MOST_DAYS)
        self._n_days, self._n_times = len(self.counts), int(self.counts.sum())
        self._unchecked_labels = []
        self._fit()
        return self

    def _fit(self, *, days_may_differ: bool = True) -> None:
        daily = DailyCounts(self.counts, self.edges, self._n_days, days_may_differ)
        rates = _BusyDays if daily.days_differ else _Rates
        super().__init__(daily, rates(self.edges, float(self.counts.sum()) / self._n_days))
        self.fitted = daily.fitted[: len(self.edges) - 1]
        self._days_differ = daily.days_differ
        self._unit = "whole days" if daily.units == "days" else "Poisson counts"
        self.description += f", from {daily.units}"
        if self._n_days > len(self.counts):
            self.description += f" on {self._n_days:,} days"
        if daily.days_differ:
            spread = float(daily.fitted[-1].sqrt())
            self.description += f"; days differ, so simulated days vary by {spread:.0%}"

    def _as_in_format_1(self) -> InputModel:
        # That release simulated every day as an average one.
        if not self._days_differ:
            return self
        average = copy.copy(self)
        average._fit(days_may_differ=False)
        return average

    def __repr__(self) -> str:
        return (
            f"Arrivals({int(self.counts.sum()):,} arrivals; {counted(self._n_days, 'day')}; "
            f"{counted(len(self.fitted), 'period')}, {span(self.edges)}; {self._unit} resampled)"
        )

    def warnings(self, name: str, level: float) -> list[IUQWarning]:
        return [
            *self._left_out(name),
            *uncounted_days(name, self._unchecked_labels, self._n_times),
            *super().warnings(name, level / 2),
            *self._uneven_periods(name, level / 2),
        ]

    def _left_out(self, name: str) -> Iterator[IUQWarning]:
        """A warning if some of the times lie outside the edges."""
        if n_outside := self._n_times - int(self.counts.sum()):
            yield IUQWarning(
                f"Input {name!r} leaves out {n_outside:,} of its {self._n_times:,} times, which "
                f"lie outside the edges ({span(self.edges)}).",
                code="arrivals-outside-edges",
                subject=name,
                remedy="Widen the edges, or remove those times if that is intended.",
            )

    def _uneven_periods(self, name: str, level: float) -> Iterator[IUQWarning]:
        """A warning if a chi-squared test finds arrivals uneven between the halves of periods."""
        if self._in_first_half is None:
            return
        totals = self.counts.sum(0)
        terms = (2 * self._in_first_half - totals) ** 2 / totals.clamp_min(1)
        freedom = int((totals > 0).sum())
        worst = int(terms.argmax())
        harmless = freedom + _HARMLESS_IMBALANCE**2 * float(totals.sum())
        if terms.sum() >= max(harmless, stats.chi2.isf(level, freedom)):
            yield PoorFitWarning(
                f"The rate of {name!r} changes within its periods, more than chance allows: of the "
                f"{int(totals[worst]):,} arrivals from {span(self.edges[worst : worst + 2])}, "
                f"{int(self._in_first_half[worst]):,} came in the first half. The interval does "
                "not count that error.",
                code="rate-varies-within-period",
                subject=name,
                remedy="Use more edges.",
            )


class _Rates(Distribution):
    """Gaps between the arrivals of a Poisson process, whose parameters are the periods' rates.

    A process of rate 1 is mapped through the inverse of the cumulative rate function.
    """

    name = "rate by period"

    def __init__(self, edges: Tensor, per_day: float) -> None:
        self._edges = edges - edges[0]
        self.day = (float(edges[0]), float(edges[-1]), per_day)
        self.moment_names = tuple(f"rate{period}" for period in range(len(edges) - 1))

    def _expected(self, rates: Tensor) -> Tensor:
        """The expected number of arrivals up to each edge, `batch × (periods + 1)`."""
        return torch.nn.functional.pad(rates * self._edges.to(rates).diff(), (1, 0)).cumsum(1)

    def draw(self, parameters: Tensor, stream: Stream, n: int) -> Tensor:
        rates = parameters
        expected = self._expected(parameters)
        unit_start, start = stream.state or (expected[:, :1], expected[:, :1])
        unit_clock = stream.uniforms(rates, n).neg_().log1p_().neg_().cumsum_(1).add_(unit_start)
        # Searching from the right passes over periods whose rate is 0.
        period = torch.searchsorted(expected, unit_clock, right=True).sub_(1)
        closed = period == rates.shape[1]
        period.clamp_max_(rates.shape[1] - 1)
        elapsed = (unit_clock - expected.gather(1, period)).div_(rates.gather(1, period))
        clock = elapsed.add_(self._edges.to(rates)[period])
        stream.state = unit_clock[:, -1:], clock[:, -1:]
        return clock.diff(dim=1, prepend=start).clamp_min_(0).masked_fill_(closed, torch.inf)

    def feasible(self, moments: Tensor) -> Tensor:
        return (moments >= 0).all(-1)

    def mean_and_std(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        mean = self._edges[-1].to(parameters) / self._expected(parameters)[:, -1]
        return mean, mean

    def controls(self, parameters: Tensor, values: Tensor, counted: Tensor) -> Tensor:
        """Control variates, `batch × p`: each period's arrivals less their expected number.

        Both stop at the last counted arrival. That is a stopping time, so the mean is zero.
        """
        edges = self._edges.to(values)
        gaps = torch.where(counted, values, 0)
        clock = gaps.cumsum(1)
        arrived = (counted & clock.isfinite()).to(values)
        counts = torch.zeros_like(parameters).scatter_add_(1, _periods(edges, clock), arrived)
        exposure = (gaps.sum(1, keepdim=True) - edges[:-1]).clamp_min_(0)
        return counts - parameters * torch.minimum(exposure, edges.diff())


class _BusyDays(_Rates):
    """Rates that each replication multiplies by its own gamma factor, of mean 1.

    The last parameter is the factor's variance. `realised` appends the factor itself.
    """

    def __init__(self, edges: Tensor, per_day: float) -> None:
        super().__init__(edges, per_day)
        self._n_periods = len(edges) - 1
        self.moment_names = (*self.moment_names, "day_variance")

    def realised(self, parameters: Tensor, stream: Stream) -> Tensor:
        moments = torch.nn.functional.pad(parameters[:, -1:].sqrt(), (1, 0), value=1)
        factor = Gamma().quantile(moments, stream.uniforms(parameters, 1))
        return torch.cat([parameters, factor], dim=1)

    def _rates(self, parameters: Tensor) -> Tensor:
        return parameters[:, : self._n_periods] * parameters[:, -1:]

    def draw(self, parameters: Tensor, stream: Stream, n: int) -> Tensor:
        return super().draw(self._rates(parameters), stream, n)

    def mean_and_std(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        return super().mean_and_std(parameters[:, : self._n_periods])

    def controls(self, parameters: Tensor, values: Tensor, counted: Tensor) -> Tensor:
        """Control variates: `_Rates`'s, the daily factor's z-score, and that squared less 1."""
        variance, factor = parameters[:, -2:].split(1, dim=1)
        score = torch.where(variance > 0, (factor - 1) / variance.sqrt(), 0)
        of_counts = super().controls(self._rates(parameters), values, counted)
        return torch.cat([of_counts, score, score**2 - (variance > 0).to(score)], dim=1)


def _periods(edges: Tensor, times: Tensor) -> Tensor:
    """The number of the period in which each time falls."""
    return torch.bucketize(times, edges[1:-1], right=True)


def _checked_edges(edges: Any) -> Tensor:
    label = "Arrivals' edges"
    if np.isscalar(edges) or edges is None or (hasattr(edges, "__len__") and len(edges) < 2):
        raise InputError(
            f"{label} must list the times at which periods start and end, such as "
            f"range(8 * 3600, 17 * 3600 + 1, 3600); got {edges!r:.80}."
        )
    values = as_observations(edges, label)
    if len(values) - 1 > MAX_MOMENTS:
        raise InputError(
            f"{label} make {len(values) - 1:,} periods, and the limit is {MAX_MOMENTS}. "
            "Use longer periods."
        )
    rising = values.diff(prepend=values.new_full((1,), -torch.inf)) > 0
    require(rising, values, label, "Each edge must be later than the one before.")
    return values
