"""The `Measure` interface, and the ratios of means: `Mean`, `Share` and `Ratio`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..errors import InadequateBudgetWarning, InputError
from ..kriging.noise import PointStatistics
from ..magnitude import magnitude_of, root_mean_square
from ..simulators import EVERY_OUTPUT
from ..stored.layouts import NUMBER, TEXT, Kinds
from .groups import Groups  # part of the interface of `Measure`
from .tallies import Focus, Tallies

Columns = Mapping[str, Tensor | Tallies]
"""The outputs of `n` replications by name: `n` values of a plain output, or `n` tallies."""

_CLEARLY_NONZERO = 4.0  # standard errors between a denominator's mean and 0
_BY_CHANCE = 1e-6  # a run of zero denominators that is less likely than this is not chance


class Range(NamedTuple):
    """What is known of the values that a measure can take.

    The metamodel's link function keeps its predictions between `low` and `high`. Predictions are
    then clamped to `floor` and `ceiling`, and rounded to a multiple of `step` unless that is 0.
    """

    low: float = -math.inf
    high: float = math.inf
    floor: float = -math.inf
    ceiling: float = math.inf
    step: float = 0.0

    def with_(self, other: Self) -> "Range":
        """The smallest range that contains both this one and `other`."""
        return Range(
            min(self.low, other.low),
            max(self.high, other.high),
            min(self.floor, other.floor),
            max(self.ceiling, other.ceiling),
            min(self.step, other.step),
        )

    def reaching(self, bounds: Tensor) -> "Range":
        """Widen `floor` and `ceiling` to hold the measure's `n × 2` bounds under overload."""
        is_known = bounds[:, :1] == bounds[:, 1:]
        reached = bounds[is_known | bounds.isfinite()]
        if not len(reached):
            return self
        least, most = float(reached.min()), float(reached.max())
        return self._replace(floor=min(self.floor, least), ceiling=max(self.ceiling, most))

    def applied(self, values: Tensor) -> Tensor:
        """Round and clamp a metamodel's predictions to values that the measure can take."""
        kept = values
        if self.step:
            kept = (values / self.step).round() / (1 / self.step) + 0  # adding 0 turns −0 into 0
        return torch.where(values.isfinite(), kept.clamp(self.floor, self.ceiling), values)

    def errors(self, values: Tensor, errors: Tensor) -> Tensor:
        """The predictions' standard `errors`, or 0 where rounding or clamping fixes the value."""
        spread = self.applied(values + 3 * errors) - self.applied(values - 3 * errors)
        return torch.where(spread == 0, 0, errors)


MEASURES = Kinds()
"""The measures that a saved result can hold. Each registers its stored name and its fields."""


class Measure(ABC):
    """A number that the replications at one set of inputs estimate, such as a mean or a quantile.

    A new measure is one module and its export from `api.py`. The module holds a frozen dataclass
    that derives from this class and supplies `label`, `outputs`, `terms` and `estimates`. Decorate
    it with `MEASURES.register(stored_name, field=LAYOUT, ...)` so that its results can be saved,
    and call `_require_names` from its `__post_init__`. Every other member has a safe default.
    """

    @property
    @abstractmethod
    def label(self) -> str:
        """The measure's name in messages and results. Different measures need different labels."""

    @property
    def heading(self) -> str:
        """The measure's name as it is written at the start of a line."""
        return self.label[0].upper() + self.label[1:]

    @property
    @abstractmethod
    def outputs(self) -> tuple[str, ...]:
        """The names of the simulator's outputs that the measure reads."""

    @property
    def focus(self) -> Focus:
        """The limits and quantile levels near which a long tally should keep extra values."""
        return Focus()

    @property
    def is_average(self) -> bool:
        """Whether, for a plain output, the measure is the mean of one value per replication.

        Such a measure must supply `plain_terms`, and every batch method can then take it.
        """
        return False

    @property
    def is_linear(self) -> bool:
        """Whether the measure of a difference between two systems is the difference of theirs."""
        return False

    @property
    def underlying(self) -> "Measure":
        """The measure itself or, for a difference between scenarios, the measure compared."""
        return self

    def unit_from(self, units: Sequence[str]) -> str | None:
        """The measure's unit, given the `units` of its outputs; None if it is the same unit."""
        return None

    def plain_terms(self, columns: Columns) -> Tensor | None:
        """One value per replication, whose mean is the measure; None if they need pooling."""
        return None

    @abstractmethod
    def terms(self, columns: Columns, groups: Groups) -> tuple[Tensor, Range]:
        """Linearise the measure for the metamodel, which fits these values as it would an output.

        Returns `n` values, one for each replication, and the measure's `Range`. In each group their
        expectation must be the measure, to first order, even if the group has one replication. The
        usual form is a smoothed estimate (`groups.smoothed`) plus the replication's influence on
        it.
        """

    @abstractmethod
    def estimates(self, columns: Columns, groups: Groups) -> tuple[Tensor, Tensor]:
        """Estimate the measure in each group from its own replications, for the direct bootstrap.

        Returns the `k` estimates and their `k` standard errors. With one replication in a group
        the error may be NaN, but the estimate must be finite.
        """

    def limits(self, columns: Columns, groups: Groups) -> tuple[float, float]:
        """The least and the greatest value that these replications allow the measure to take."""
        return -math.inf, math.inf

    def when_unstable(self, stated: Mapping[str, Tensor]) -> Tensor | None:
        """The measure under overload, from the outputs' means there; None if they do not fix it."""
        return None

    def is_share(self) -> bool | None:
        """Whether the measure always lies between 0 and 1; None if that depends on the model."""
        return False

    def shortfall(self, columns: Columns, k: int) -> InadequateBudgetWarning | None:
        """A warning if these replications are too few to give `k` estimates of the measure."""
        return None

    def may_hide_variation(self, columns: Columns) -> bool:
        """Whether equal estimates in all groups could mean that a rare event has not been seen."""
        return True

    def _require_names(self) -> None:
        """Refuse a measure whose `outputs` are not all strings."""
        for name in self.outputs:
            if not isinstance(name, str):
                raise InputError(
                    f"{type(self).__name__} takes the name of an output, such as 'wait'; "
                    f"got {name!r:.80}."
                )


def focus_of(measures: Iterable[Measure], output: str) -> Focus:
    """Combine the `focus` of all the measures that read `output`."""
    each = [measure.focus for measure in measures if output in measure.outputs]
    return Focus(*(sum(parts, ()) for parts in zip(*each, strict=True)))


def stated_for(output: str, stated: Mapping[str, Tensor]) -> Tensor | None:
    """The means under overload that the simulator states for `output`, if it states any."""
    return stated.get(output, stated.get(EVERY_OUTPUT))


def counts_of(column: Tensor | Tallies) -> Tensor:
    """The number of individuals in each replication, which is 1 for a plain output."""
    return column.counts if isinstance(column, Tallies) else torch.ones_like(column)


def totals_of(column: Tensor | Tallies) -> Tensor:
    """The sum of a tally's values in each replication, or a plain output as it is."""
    return column.totals if isinstance(column, Tallies) else column


def require_individuals(counts: Tensor, name: str) -> None:
    """Refuse the tally `name` if its `counts` show it to be empty in every replication."""
    if len(counts) and not counts.any():
        raise InputError(
            f"The tally {name!r} is empty in all {len(counts):,} replications so far. Check that "
            "the model adds to it. If it only seldom does, lengthen the runs or raise the budget."
        )


class _Quotient(Measure):
    """A measure that is the mean of each replication's numerator over that of its denominator."""

    @abstractmethod
    def _parts(self, columns: Columns) -> tuple[Tensor, Tensor | None]:
        """The `n` numerators, and the `n` denominators or None if those are all 1."""

    @abstractmethod
    def _range(self, columns: Columns) -> Range:
        """The `low` and `high` of the measure's `Range`; the other fields keep their defaults."""

    def limits(self, columns: Columns, groups: Groups) -> tuple[float, float]:
        return self._range(columns)[:2]

    def _check(self, denominators: Tensor, groups: Groups) -> None:
        """Refuse these denominators, if they leave the measure undefined."""
        require_individuals(denominators, self.outputs[0])

    def plain_terms(self, columns: Columns) -> Tensor | None:
        numerators, denominators = self._parts(columns)
        return numerators if denominators is None else None

    def terms(self, columns: Columns, groups: Groups) -> tuple[Tensor, Range]:
        # The ratio of a few replications is biased. Linearising about a smoothed ratio leaves a
        # bias that is only the product of two small errors.
        top, bottom = self._parts(columns)
        known = Range(*self._range(columns)[:2], *self.limits(columns, groups))
        if bottom is None:
            return top, known
        self._check(bottom, groups)
        sizes = groups.sizes(bottom)
        if (bottom == sizes).all():
            return top / bottom, known
        ratio = groups.smoothed_ratio(top, bottom, sizes)
        return ratio + (top - ratio * bottom) / sizes, known

    def estimates(self, columns: Columns, groups: Groups) -> tuple[Tensor, Tensor]:
        top, bottom = self._parts(columns)
        if bottom is None:
            return groups.means(top)
        n, tops, bottoms = (groups.sums(each) for each in (torch.ones_like(top), top, bottom))
        self._check(bottom, groups)
        own = groups.index_of
        ratios = groups.ratios(top, bottom)
        # The jackknife takes out the bias of a ratio of few replications.
        rest = bottoms[own] - bottom
        left_out = torch.where(rest != 0, (tops[own] - top) / rest, ratios[own])
        means, errors = groups.means(n[own] * ratios[own] - (n[own] - 1) * left_out)
        # A group with under two nonzero denominators takes the spread of all single ratios.
        overall = root_mean_square((top / bottom)[bottom != 0] - ratios.mean())
        filled = groups.sums((bottom != 0).to(top))
        return means.clamp(*self.limits(columns, groups)), torch.where(filled > 1, errors, overall)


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

    def _extremes(self, columns: Columns) -> tuple[Tensor, Tensor]:
        column = columns[self.name]
        return (column, column) if isinstance(column, Tensor) else column.extremes()

    def limits(self, columns: Columns, groups: Groups) -> tuple[float, float]:
        return groups.limits(*self._extremes(columns), super().limits(columns, groups))

    def _range(self, columns: Columns) -> Range:
        lows, highs = self._extremes(columns)
        if not len(lows) or lows.min() < 0:
            return Range()
        # Values under 1 may just be small. Only a repeated maximum of exactly 1 shows a limit.
        return Range(0, 1 if highs.max() == 1 and (highs == 1).sum() > 1 else math.inf)

    def when_unstable(self, stated: Mapping[str, Tensor]) -> Tensor | None:
        return stated_for(self.name, stated)

    @property
    def is_linear(self) -> bool:
        return True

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

    def unit_from(self, units: Sequence[str]) -> str:
        return " per ".join(units)

    def _parts(self, columns: Columns) -> tuple[Tensor, Tensor]:
        return totals_of(columns[self.a]), totals_of(columns[self.b])

    def _range(self, columns: Columns) -> Range:
        return Range(0) if all((part >= 0).all() for part in self._parts(columns)) else Range()

    def limits(self, columns: Columns, groups: Groups) -> tuple[float, float]:
        (top, bottom), by_sign = self._parts(columns), super().limits(columns, groups)
        if (bottom < 0).any() or top[bottom == 0].any():
            return by_sign
        # The ratio of the means is then a weighted average of the replications' own ratios.
        lows, highs = ((top / bottom).where(bottom > 0, end) for end in (math.inf, -math.inf))
        return groups.limits(lows, highs, by_sign)

    def _check(self, denominators: Tensor, groups: Groups) -> None:
        if _mean_can_be_zero(denominators, groups):
            raise InputError(
                f"The {self.label} has a denominator that can be zero: the replications at some "
                f"plausible inputs give {self.b!r} a mean of 0, or of either sign. Ask for the two "
                "means instead, or lengthen the runs if it is only rare."
            )

    def when_unstable(self, stated: Mapping[str, Tensor]) -> Tensor | None:
        top, bottom = (stated_for(name, stated) for name in self.outputs)
        return None if top is None or bottom is None else top / bottom


def _mean_can_be_zero(values: Tensor, groups: Groups) -> bool:
    """Whether some group's true mean is 0 or of the opposite sign, beyond what chance explains."""
    values = values * values.mean().sign() / magnitude_of(values)
    counts, means, variances = PointStatistics.of(values, groups.index_of, groups.k)
    if not (means <= 0).any():
        return False
    if values.min() >= 0:
        seen = (means > 0)[groups.index_of]
        # Compare the largest all-zero group with how often a zero occurs in the other groups.
        often = (values[seen] == 0).to(values).mean() + 1 / seen.sum().sqrt()
        return not seen.any() or bool(often ** counts[means == 0].max() * groups.k < _BY_CHANCE)
    errors = (groups.variance(values).maximum(variances) / counts).sqrt()
    return bool(
        values.mean() <= _CLEARLY_NONZERO * values.std() / len(values) ** 0.5
        or ((means < -_CLEARLY_NONZERO * errors).any() and len(values) > groups.k)
        or (groups.smooth is not None and groups.smoothed(values).min() <= 0)
    )


def row_variances(values: Tensor) -> Tensor:
    """The sample variance of each row of `k × n` values; exactly 0 for a constant row."""
    return (values - values[:, :1]).var(1)
