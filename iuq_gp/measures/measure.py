"""Which number is wanted from replications."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..errors import InadequateBudgetWarning, InputError
from ..kriging.noise import PointStatistics, sum_by_point
from ..simulators import EVERY_OUTPUT
from ..stored.layouts import (
    NUMBER,
    TEXT,
    Kinds,
)
from .tallies import Focus, Tallies

Columns = Mapping[str, Tensor | Tallies]

_FEW_FILLED = 10
_CLEAR, _BY_CHANCE = 4.0, 1e-6  # standard errors, and a probability


class Range(NamedTuple):
    """What is known of the values that a measure can take.

    A surface keeps between `low` and `high`. It may pass the `floor` and the `ceiling`, where the
    measure stops, and take any value where the measure is a multiple of a `step` other than 0.
    """

    low: float = -math.inf
    high: float = math.inf
    floor: float = -math.inf
    ceiling: float = math.inf
    step: float = 0.0

    def with_(self, other: Self) -> "Range":
        """The range that holds both."""
        return Range(
            min(self.low, other.low),
            max(self.high, other.high),
            min(self.floor, other.floor),
            max(self.ceiling, other.ceiling),
            min(self.step, other.step),
        )

    def applied(self, values: Tensor) -> Tensor:
        """The measure where a surface has these values."""
        kept = (values / self.step).round() / (1 / self.step) + 0 if self.step else values
        return torch.where(values.isfinite(), kept.clamp(self.floor, self.ceiling), values)

    def errors(self, values: Tensor, errors: Tensor) -> Tensor:
        """The standard errors of the measure, given those of a surface at these values."""
        reach = self.applied(values + 3 * errors) - self.applied(values - 3 * errors)
        return torch.where(reach == 0, 0, errors)


class Groups(NamedTuple):
    """Which of `k` sets of inputs each replication ran at, and how their figures may be smoothed.

    `smooth` takes `k` estimates and their variances, and returns better ones.
    """

    index_of: Tensor
    k: int
    smooth: Callable[[Tensor, Tensor], Tensor] | None = None

    def sums(self, values: Tensor) -> Tensor:
        """Of `n × ...` values, `k × ...`."""
        return sum_by_point(values, self.index_of, self.k)

    def means(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Each group's mean of `n` values, and its variance; NaN for that of one value."""
        counts, means, variances = PointStatistics.of(values, self.index_of, self.k)
        return means, (variances / counts).masked_fill(counts < 2, math.nan)

    def smoothed(self, values: Tensor, variance: Tensor | None = None) -> Tensor:
        """The mean of the values where each replication ran, with help from the other groups.

        `variance` is that of one value, if it is the same in every group.
        """
        statistics = PointStatistics.of(values, self.index_of, self.k)
        means = statistics.means
        if self.smooth is not None and statistics.variances.any():
            variances = statistics.steadied() if variance is None else variance
            means = self.smooth(means, variances / statistics.counts)
        return means[self.index_of]

    def sizes(self, counts: Tensor) -> Tensor:
        """The same for a denominator, whose overall mean stands in wherever it nears 0."""
        sizes, overall = self.smoothed(counts), counts.mean()
        return torch.where(sizes / overall > 1e-3, sizes, overall)

    def ratios(self, top: Tensor, bottom: Tensor) -> Tensor:
        """Each group's sum of `top` over its sum of `bottom`, or all groups' where that is 0."""
        tops, bottoms = self.sums(top), self.sums(bottom)
        return torch.where(bottoms != 0, tops / bottoms, tops.sum() / bottoms.sum())

    def smoothed_ratio(self, top: Tensor, bottom: Tensor, sizes: Tensor) -> Tensor:
        """The ratio where each replication ran, given the `sizes` of `bottom`."""
        own = self.ratios(top, bottom)
        empty, filled = (self.sums(rows.to(top)) for rows in (bottom == 0, bottom != 0))
        # About the ratio of a few individuals, the many empty replications would show no noise.
        sparse = (empty > 0) & (filled < _FEW_FILLED)
        start = torch.where(sparse, own.median(), own)[self.index_of]
        return self.smoothed(start + (top - start * bottom) / sizes)

    def variance(self, values: Tensor) -> Tensor:
        """The variance of one value about its group's mean, pooled over the groups."""
        counts, _, variances = PointStatistics.of(values, self.index_of, self.k)
        return variances @ (counts - 1) / max(len(values) - self.k, 1)


MEASURES = Kinds()
"""The measures that a saved result can hold. Each registers its own keys."""


class Measure(ABC):
    """A number that the replications at one set of inputs estimate."""

    @property
    @abstractmethod
    def label(self) -> str:
        """Its name in messages and results."""

    @property
    def heading(self) -> str:
        """Its name at the start of a line."""
        return self.label[0].upper() + self.label[1:]

    @property
    @abstractmethod
    def outputs(self) -> tuple[str, ...]:
        """The simulator's outputs that it reads."""

    @property
    def focus(self) -> Focus:
        """Where it reads a tally."""
        return Focus()

    @property
    def is_average(self) -> bool:
        """Whether, for a plain output, the measure is the mean of one value per replication."""
        return False

    def plain_terms(self, columns: Columns) -> Tensor | None:
        """A value for each replication whose mean is the measure, if there is such a thing."""
        return None

    @abstractmethod
    def terms(self, columns: Columns, groups: Groups) -> tuple[Tensor, Range]:
        """A value for each replication whose mean in each group is the measure, to first order."""

    @abstractmethod
    def estimates(self, columns: Columns, groups: Groups) -> tuple[Tensor, Tensor]:
        """Each group's estimate from its own replications alone, and the variance of that."""

    def when_unstable(self, stated: Mapping[str, Tensor]) -> Tensor | None:
        """Its value under overload, if that follows from the outputs' stated means."""
        return None

    def is_share(self) -> bool | None:
        """Whether it lies between 0 and 1 by its nature; None if only the model could say."""
        return False

    def shortfall(self, columns: Columns, k: int) -> InadequateBudgetWarning | None:
        """Why `k` estimates from these replications cannot be trusted, if there is a reason."""
        return None

    def may_hide_variation(self, columns: Columns) -> bool:
        """Whether equal estimates everywhere could mean that something rare has not been seen."""
        return True

    def _require_names(self) -> None:
        for name in self.outputs:
            if not isinstance(name, str):
                raise InputError(
                    f"{type(self).__name__} takes the name of an output, such as 'wait'; "
                    f"got {name!r:.80}."
                )


def focus_of(measures: Iterable[Measure], output: str) -> Focus:
    """Everywhere that these measures read one output."""
    each = [measure.focus for measure in measures if output in measure.outputs]
    return Focus(*(sum(parts, ()) for parts in zip(*each, strict=True)))


def stated_for(output: str, stated: Mapping[str, Tensor]) -> Tensor | None:
    """The means that are stated for one output, if any are."""
    return stated.get(output, stated.get(EVERY_OUTPUT))


def counts_of(column: Tensor | Tallies) -> Tensor:
    """The number of individuals in each replication."""
    return column.counts if isinstance(column, Tallies) else torch.ones_like(column)


def totals_of(column: Tensor | Tallies) -> Tensor:
    """The sum of their values."""
    return column.totals if isinstance(column, Tallies) else column


def require_individuals(counts: Tensor, name: str) -> None:
    """Refuse a tally with these counts, if it is always empty."""
    if len(counts) and not counts.any():
        raise InputError(
            f"The tally {name!r} is empty in all {len(counts):,} replications so far. Check that "
            "the model adds to it. If it only seldom does, lengthen the runs or raise the budget."
        )


class _Quotient(Measure):
    """The mean of one value of each replication, over that of another."""

    @abstractmethod
    def _parts(self, columns: Columns) -> tuple[Tensor, Tensor | None]:
        """The numerators, and the denominators unless those are all 1."""

    @abstractmethod
    def _range(self, columns: Columns) -> Range: ...

    def _check(self, denominators: Tensor, groups: Groups) -> None:
        """Refuse these denominators, if they leave the measure undefined."""
        require_individuals(denominators, self.outputs[0])

    def plain_terms(self, columns: Columns) -> Tensor | None:
        numerators, denominators = self._parts(columns)
        return numerators if denominators is None else None

    def terms(self, columns: Columns, groups: Groups) -> tuple[Tensor, Range]:
        # A few replications' own ratio is biased. About a smooth one, the bias is the product of
        # two small errors.
        top, bottom = self._parts(columns)
        if bottom is None:
            return top, self._range(columns)
        self._check(bottom, groups)
        sizes = groups.sizes(bottom)
        if (bottom == sizes).all():
            return top / bottom, self._range(columns)
        ratio = groups.smoothed_ratio(top, bottom, sizes)
        return ratio + (top - ratio * bottom) / sizes, self._range(columns)

    def estimates(self, columns: Columns, groups: Groups) -> tuple[Tensor, Tensor]:
        top, bottom = self._parts(columns)
        if bottom is None:
            return groups.means(top)
        n, tops, bottoms = (groups.sums(each) for each in (torch.ones_like(top), top, bottom))
        self._check(bottom, groups)
        own, ratios = groups.index_of, groups.ratios(top, bottom)
        # The jackknife takes out the bias of a ratio of few replications.
        rest = bottoms[own] - bottom
        left_out = torch.where(rest != 0, (tops[own] - top) / rest, ratios[own])
        means, variances = groups.means(n[own] * ratios[own] - (n[own] - 1) * left_out)
        unseen = ((top / bottom)[bottom != 0] - ratios.mean()).square().mean()
        known, filled = self._range(columns), groups.sums((bottom != 0).to(top))
        return means.clamp(known.low, known.high), torch.where(filled > 1, variances, unseen)


@MEASURES.register("mean", name=TEXT)
@dataclass(frozen=True)
class Mean(_Quotient):
    """The mean of one output, or of all the individuals in a tally."""

    name: str

    @property
    def label(self) -> str:
        return self.name

    @property
    def heading(self) -> str:
        return f"Mean of {self.name}"

    @property
    def outputs(self) -> tuple[str, ...]:
        return (self.name,)

    def _parts(self, columns: Columns) -> tuple[Tensor, Tensor | None]:
        if isinstance(column := columns[self.name], Tensor):
            return column, None
        return column.totals, column.counts

    def _range(self, columns: Columns) -> Range:
        column = columns[self.name]
        lows, highs = (column, column) if isinstance(column, Tensor) else column.extremes()
        if not len(lows) or lows.min() < 0:
            return Range()
        # Values under 1 may be hours. Only ones that stop at exactly 1 show that to be a limit.
        return Range(0, 1 if highs.max() == 1 and (highs == 1).sum() > 1 else math.inf)

    def when_unstable(self, stated: Mapping[str, Tensor]) -> Tensor | None:
        return stated_for(self.name, stated)

    @property
    def is_average(self) -> bool:
        return True

    def is_share(self) -> None:
        return None


@MEASURES.register("share", name=TEXT, at_most=NUMBER, above=NUMBER)
@dataclass(frozen=True)
class Share(_Quotient):
    """The share of a tally's individuals, or of replications, on one side of a limit.

    Parameters
    ----------
    name : str
        The output.
    at_most, above : float
        Give one. A value equal to the limit is `at_most` it.

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> iuq.Share("wait", at_most=240).label
    'share of wait at most 240'
    """

    name: str
    _: KW_ONLY
    at_most: float | None = None
    above: float | None = None

    def __post_init__(self) -> None:
        self._require_names()
        given = [limit for limit in (self.at_most, self.above) if limit is not None]
        if len(given) != 1 or not isinstance(given[0], Real) or not math.isfinite(given[0]):
            raise InputError(
                f"Share takes one finite limit, as in Share({self.name!r}, at_most=240) or "
                f"above=240; got at_most={self.at_most!r:.40} and above={self.above!r:.40}."
            )
        object.__setattr__(self, "at_most" if self.above is None else "above", float(given[0]))

    @property
    def _limit(self) -> float:
        return self.at_most or self.above or 0.0

    @property
    def focus(self) -> Focus:
        return Focus(limits=(self._limit,))

    @property
    def label(self) -> str:
        side = "at most" if self.above is None else "above"
        return f"share of {self.name} {side} {self._limit:.12g}"

    @property
    def outputs(self) -> tuple[str, ...]:
        return (self.name,)

    def _parts(self, columns: Columns) -> tuple[Tensor, Tensor | None]:
        column = columns[self.name]
        if isinstance(column, Tensor):
            return ((column <= self._limit) == (self.above is None)).to(column), None
        counts = column.counts
        within = column.at_most(torch.full_like(counts[:, None], self._limit))[:, 0]
        return within if self.above is None else counts - within, counts

    def _range(self, columns: Columns) -> Range:
        return Range(0, 1)

    def when_unstable(self, stated: Mapping[str, Tensor]) -> Tensor | None:
        means = stated_for(self.name, stated)
        if means is None or not means.isinf().all():
            return None
        return ((means < 0) == (self.above is None)).to(means)

    @property
    def is_average(self) -> bool:
        return True

    def is_share(self) -> bool:
        return True


@MEASURES.register("ratio", a=TEXT, b=TEXT)
@dataclass(frozen=True)
class Ratio(_Quotient):
    """The mean of one output over that of another, such as cost per patient.

    A tally counts as the sum of its values in each replication. Single replications may have a
    denominator of 0, but its mean must keep clear of 0.

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> iuq.Ratio("cost", "treated").label
    'ratio of cost to treated'
    """

    a: str
    b: str

    def __post_init__(self) -> None:
        self._require_names()

    @property
    def label(self) -> str:
        return f"ratio of {self.a} to {self.b}"

    @property
    def outputs(self) -> tuple[str, ...]:
        return (self.a, self.b)

    def _parts(self, columns: Columns) -> tuple[Tensor, Tensor]:
        return totals_of(columns[self.a]), totals_of(columns[self.b])

    def _range(self, columns: Columns) -> Range:
        return Range(0) if all((part >= 0).all() for part in self._parts(columns)) else Range()

    def _check(self, denominators: Tensor, groups: Groups) -> None:
        if _reaches_zero(denominators, groups):
            raise InputError(
                f"The {self.label} has a denominator that can be zero: the replications at some "
                f"plausible inputs give {self.b!r} a mean of 0, or of either sign. Ask for the two "
                "means instead, or lengthen the runs if it is only rare."
            )

    def when_unstable(self, stated: Mapping[str, Tensor]) -> Tensor | None:
        top, bottom = (stated_for(name, stated) for name in self.outputs)
        return None if top is None or bottom is None else top / bottom


def _reaches_zero(values: Tensor, groups: Groups) -> bool:
    """Whether some group's true mean is 0 or past it. A few values can get there by chance."""
    values = values * values.mean().sign()
    counts, means, variances = PointStatistics.of(values, groups.index_of, groups.k)
    if not (means <= 0).any():
        return False
    if values.min() >= 0:
        seen = (means > 0)[groups.index_of]
        # The longest run of zeros, against how often the other groups have one.
        often = (values[seen] == 0).to(values).mean() + 1 / seen.sum().sqrt()
        return not seen.any() or bool(often ** counts[means == 0].max() * groups.k < _BY_CHANCE)
    errors = (groups.variance(values).maximum(variances) / counts).sqrt()
    return bool(
        values.mean() <= _CLEAR * values.std() / len(values) ** 0.5
        or ((means < -_CLEAR * errors).any() and len(values) > groups.k)
        or (groups.smooth is not None and groups.smoothed(values).min() <= 0)
    )


def row_variances(values: Tensor) -> Tensor:
    """The sample variance of each row of `k × n` values; exactly 0 for a constant row."""
    return (values - values[:, :1]).var(1)
