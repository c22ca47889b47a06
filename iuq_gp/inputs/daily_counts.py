"""The data behind `Arrivals`: counts by day and period, and the labels of the days."""

import datetime
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from scipy import stats
from torch import Tensor

from ..dates import ORDERS, read_date
from ..errors import InputError, IUQWarning, PoorFitWarning, SmallSampleWarning
from .checks import as_observations, first_few, size_warnings
from .distribution import Parametric
from .families import NegativeBinomial
from .model import Observations
from .resampling import block_sizes, numpy_generator, resample_counts
from .schemes import PARAMETRIC, Resampler, Scheme
from .sketch import Draws, Sketch, even_draws, of_values

_ENOUGH_DAYS = 10
_NEVER_EMPTY = 10  # arrivals a day; a busier system was closed or unobserved on a day with none
_HARMLESS_SHARE = 0.02  # of days without arrivals
_WEEKEND = (2, 3)  # day numbers modulo 7, as 1 January 1970 was a Thursday
_SPARSEST = 50  # days a label, past which whole numbers are more likely codes than days
_HARMLESS_DISPERSION, _DISPERSION_LEVEL = 1.2, 0.01


class DailyCounts(Observations):
    """Rates from `rows × periods` counts over `n_days`, with a row for each day or one for all.

    From 10 rows on, whole days are resampled. With fewer, the counts are redrawn from the fit.
    If `days_differ`, the rates are followed by the variance v of a daily factor, estimated from
    the daily totals N by Var N = E N + v · (E N)².
    """

    def __init__(self, counts: Tensor, edges: Tensor, n_days: int, days_may_differ: bool) -> None:
        self._counts = counts
        self._edges = edges
        self._exposure = n_days * edges.diff()
        self.recorded = {"the edges": edges, "the counts": counts}
        self._whole_days = len(counts) >= _ENOUGH_DAYS
        self._centre = float(counts.sum(1).mean())
        self.days_differ = days_may_differ and self._dispersion() is not None
        self.units = "days" if self._whole_days or self.days_differ else "arrivals"
        self.size = n_days if self.units == "days" else int(counts.sum())
        self.fitted = self._parameters(self._terms(counts).sum(0))

    def _dispersion(self) -> float | None:
        """The daily totals' variance / mean if significantly above Poisson's 1, or else None."""
        if not (freedom := len(self._counts) - 1):
            return None
        dispersion = float(self._counts.sum(1).var()) / self._centre
        limit = max(_HARMLESS_DISPERSION, stats.chi2.isf(_DISPERSION_LEVEL, freedom) / freedom)
        return dispersion if dispersion >= limit else None

    def _terms(self, counts: Tensor) -> Tensor:
        """Each day's counts, then its total's squared deviation from the observed mean total."""
        return torch.cat([counts, (counts.sum(-1, keepdim=True) - self._centre) ** 2], dim=-1)

    def _parameters(self, sums: Tensor) -> Tensor:
        """The rates and any day variance, from the `sums` of `_terms` over a resample's days."""
        rates = sums[..., :-1] / self._exposure
        days = len(self._counts)
        if not self.days_differ:
            return rates
        mean = sums[..., :-1].sum(-1, keepdim=True) / days
        variance = (sums[..., -1:] - days * (mean - self._centre) ** 2) / (days - 1)
        return torch.cat([rates, ((variance - mean) / mean**2).nan_to_num(0).clamp_min(0)], dim=-1)

    def resample(self, n: int, generator: torch.Generator) -> Tensor:
        return self._resample(self._counts, n, generator)

    def schemes(self) -> dict[Scheme, Resampler]:
        schemes = super().schemes()
        # Resampling a few days shows too little of the uncertainty about their variance.
        if self.days_differ and self._whole_days:
            schemes[PARAMETRIC] = partial(self._parametric_bootstrap, self.fitted)
        return schemes

    def resample_twice(self, n_outer: int, n_inner: int, generator: torch.Generator) -> Tensor:
        if self.days_differ and not self._whole_days:
            outer = self._parametric_bootstrap(self.fitted, n_outer, generator)
            return torch.stack(
                [self._parametric_bootstrap(fit, n_inner, generator) for fit in outer]
            )
        parameters = []
        for _ in range(n_outer):
            if self._whole_days:
                days = torch.randint(self.size, (self.size,), generator=generator, device="cpu")
                counts = self._counts[days]
            else:
                counts = torch.poisson(self._counts, generator)
            parameters.append(self._resample(counts, n_inner, generator))
        return torch.stack(parameters)

    def _resample(self, counts: Tensor, n: int, generator: torch.Generator) -> Tensor:
        if self._whole_days:
            terms = self._terms(counts)
            blocks = block_sizes(n, self.size)
            sums = [resample_counts(rows, self.size, generator) @ terms for rows in blocks]
            return self._parameters(torch.cat(sums))
        if self.days_differ:
            return self._parametric_bootstrap(self.fitted, n, generator)
        return torch.poisson(counts.sum(0).expand(n, -1), generator) / self._exposure

    def _parametric_bootstrap(self, fit: Tensor, n: int, generator: torch.Generator) -> Tensor:
        """The parametric bootstrap: estimates from `n` sets of days simulated at `fit`."""
        rng = numpy_generator(generator)
        variance = max(float(fit[-1]), 1e-12)
        expected = (fit[:-1] * self._edges.diff()).numpy().clip(1e-300)
        totals = rng.poisson(expected.sum() * rng.gamma(1 / variance, variance, (n, self.size)))
        by_period = rng.multinomial(totals.sum(1), expected / expected.sum())
        squares = ((totals - self._centre) ** 2).sum(1)
        return self._parameters(torch.from_numpy(np.column_stack([by_period, squares])))

    def sketches(self, draws: Draws) -> tuple[Sketch, ...]:
        """Pictures of the rates and, with enough days, of the spread of the daily totals."""
        rates = self.fitted[: len(self._edges) - 1]
        by_period = Sketch("rates", self._counts.sum(0) / self._exposure, rates, self._edges)
        if not self._whole_days:
            return (by_period,)
        mean, variance = self._centre, float(self.fitted[-1]) if self.days_differ else 0.0
        moments = rates.new_tensor([mean, (mean + variance * mean**2) ** 0.5])
        totals = of_values(self._counts.sum(1), even_draws(Parametric(NegativeBinomial()), moments))
        return by_period, replace(totals, part="arrivals in a day")

    def warnings(self, name: str, level: float) -> Iterator[IUQWarning]:
        yield from size_warnings(name, self.size, self.units)
        if empty := (self._counts.sum(0) == 0).nonzero()[:, 0].tolist():
            spans = ", ".join(span(self._edges[period : period + 2]) for period in empty[:3])
            more = f" and {len(empty) - 3} more" if len(empty) > 3 else ""
            yield SmallSampleWarning(
                f"Input {name!r} has no arrivals in {counted(len(empty), 'period')} ({spans}{more}"
                "), so the rate there is held at 0 and adds nothing to the interval.",
                code="empty-periods",
                subject=name,
                remedy="Unless the doors were closed, join each such period to a neighbour.",
            )
        if not self.days_differ and (dispersion := self._dispersion()):
            yield PoorFitWarning(
                f"The daily totals of {name!r} have {dispersion:.1f} times the variance of Poisson "
                "counts, but every replication of this run is an average day.",
                code="daily-variation-not-simulated",
                subject=name,
                remedy="Start the run afresh to simulate that variation.",
            )


def checked_table(counts: Any, n_periods: int, most_days: int) -> Tensor:
    """Check the user's `counts`, and return them as `days × n_periods` whole numbers."""
    label = "Arrivals' counts"
    table = np.asarray(counts.numpy(force=True) if isinstance(counts, Tensor) else counts, object)
    table = table[None] if table.ndim == 1 and all(map(np.isscalar, table)) else table
    if table.ndim != 2 or table.shape[1] != n_periods or len(table) > most_days:
        turned = " It may need transposing." if table.ndim == 2 and len(table) == n_periods else ""
        raise InputError(
            f"{label} need a row for each day, up to {most_days:,}, and a column for each of the "
            f"{counted(n_periods, 'period')} that the edges make; got the shape {table.shape}."
            f"{turned} Leave out any column of dates or totals."
        )
    columns = [
        as_observations(column, f"Column {j} of {label}", least=1)
        for j, column in enumerate(table.T)
    ]
    values = torch.stack(columns, dim=1)
    if len(wrong := ((values < 0) | (values != values.round())).nonzero()):
        day, period = wrong[0].tolist()
        raise InputError(
            f"{label} have {float(values[day, period]):g} in row {day}, column {period}, counting "
            "from 0. Give each day's own counts: whole numbers, 0 or more, and not averages."
        )
    if values.sum() < 2:
        raise InputError(f"{label} need at least 2 arrivals in all; got {int(values.sum())}.")
    return values


def span(edges: Tensor) -> str:
    """The range of the edges for a message, such as "8 to 17"."""
    return f"{float(edges[0]):g} to {float(edges[-1]):g}"


def counted(n: int, noun: str) -> str:
    """A number with its noun in the singular or the plural, such as "3 days"."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def number_days(by: Any, n: int) -> tuple[Tensor, list[Any]]:
    """Each arrival's day, numbered in the order of the labels, and those labels."""
    if by is None:
        return torch.zeros(n, dtype=torch.long, device="cpu"), [None]
    labels = by.numpy(force=True) if isinstance(by, Tensor) else by
    if not pd.api.types.is_list_like(labels, allow_sets=False) or getattr(labels, "ndim", 1) != 1:
        raise InputError(f"Arrivals' by must hold a label for each time; got {by!r:.80}.")
    try:
        days, distinct = pd.factorize(pd.Series(labels), sort=True)
    except TypeError as error:
        raise InputError(f"Arrivals cannot use by as labels of days: {error}.") from None
    if len(days) != n:
        raise InputError(f"Arrivals has {n:,} times but {len(days):,} labels in by.")
    if (days < 0).any():
        raise InputError(
            f"Arrivals' by has no label at position {int((days < 0).argmax())}, counting from 0. "
            "Give every time its day."
        )
    return torch.tensor(days, dtype=torch.long, device="cpu"), list(distinct)


def uncounted_days(name: str, labels: list[Any], n_arrivals: int) -> Iterator[IUQWarning]:
    """A warning if the day labels skip days that may have had no arrivals, or repeat a date.

    A day of the week on which nothing ever arrives is taken to be closed.
    """
    sparse = len(labels) > 1 and n_arrivals < _NEVER_EMPTY * len(labels)
    if not sparse or not (numbered := _day_numbers(labels)):
        return
    seen, dated = np.unique(numbered[0]), numbered[1]
    span = np.arange(seen[0], seen[-1] + 1)
    closed = (np.bincount(span % 7, minlength=7) >= 2) | (np.isin(range(7), _WEEKEND) & dated)
    closed[seen % 7] = False
    empty = np.setdiff1d(span[~closed[span % 7]], seen)
    if len(seen) < len(labels):
        yield IUQWarning(
            f"Input {name!r} has {len(labels):,} labels in by on only {len(seen):,} dates, and "
            "each label counts as a whole day, which lowers the rates.",
            code="day-labels-share-dates",
            subject=name,
            remedy="Give the dates alone, or say how many days were observed with days=.",
        )
    elif len(empty) > _HARMLESS_SHARE * (total := len(seen) + len(empty)):
        named = first_few(list(empty.astype("datetime64[D]") if dated else empty))
        yield IUQWarning(
            f"Input {name!r} has no arrivals on {len(empty):,} of the {total:,} days that its "
            f"labels span ({named}), and those days are not counted. "
            f"If they were observed, the rates are {total / len(seen):.2f} times too high.",
            code="uncounted-days",
            subject=name,
            remedy=f"If those days were observed, pass days={total}. If they were not, pass "
            f"days={len(seen)}.",
        )


def _day_numbers(labels: list[Any]) -> tuple[NDArray[np.int64], bool] | None:
    """The labels as day numbers, and whether they count from 1970; None if they are just names."""
    if all(isinstance(label, datetime.date | np.datetime64 | pd.Period) for label in labels):
        stamps = (x.start_time if isinstance(x, pd.Period) else pd.Timestamp(x) for x in labels)
        return np.array([x.date() for x in stamps], "datetime64[D]").astype(np.int64), True
    texts = [str(label).removesuffix(".0") for label in labels]
    tried = ([read_date(text, order) for text in texts] for order in ORDERS)
    if readings := [np.array(days) for days in tried if None not in days]:
        return min(readings, key=np.ptp), True
    if all(text.isdecimal() and len(text) < 10 for text in texts):
        numbers = np.array(texts).astype(np.int64)
        if np.ptp(numbers) <= _SPARSEST * len(numbers):
            return numbers, False
    return None
