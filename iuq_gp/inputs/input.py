"""An input whose draws are independent values from one distribution."""

import copy
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, Self

import torch
from torch import Tensor

from ..errors import DependentDataWarning, InputError, IUQWarning, PoorFitWarning, unknown
from ..threads import one_thread
from .censored_or_grouped import FittedSample, Sample
from .checks import pile_warnings, require
from .choice import (
    Chosen,
    are_counts,
    choose_family,
    choose_likeliest,
    nearest_continuous,
    stray_warnings,
)
from .columns import checked_rows
from .distribution import Distribution, Parametric
from .empirical import (
    Binned,
    Empirical,
    EmpiricalObservations,
    Independent,
    UnfittedValues,
    keyed_values,
)
from .families import BY_NAME, Beta, Categorical, Family, Gamma, NegativeBinomial
from .fit import Values
from .model import InputModel, Observations
from .rounding import apparent_step, checked_step, limit_warnings
from .summary import Counts, Labelled, checked_counts, summarised
from .uncertain_family import UncertainFamily
from .zeros import WithZeros, can_take_a_point_mass, zeros_are_a_point_mass

# The share of a distribution that may lie past the last event, with no warning.
_UNSEEN_IF_EMPIRICAL, _UNSEEN_IF_CHOSEN = 0.05, 0.25
_FEWEST_FOR_A_SHAPE = 3  # distinct values


class Input(InputModel):
    """Observations of one uncertain input, and the family fitted to them.

    The fit is by moments, or by likelihood if values are censored or rounded. Zeros that are more
    than a positive family and the data's grid explain are drawn as a point mass. Columns that are
    pandas Series are paired by index. For figures from a paper, see `from_summary`.

    Parameters
    ----------
    data : list, array, Series or tensor
        Independent observations, in the order in which they were made. They are copied.
    family : str or Family
        "exponential", "gamma", "lognormal", "weibull", "normal", "beta", "bernoulli", "poisson",
        "negative_binomial", "categorical" (values 0 … k − 1), "empirical" (draw from the data
        themselves), your own `Family`, or "auto" for the built-in family nearest to the data.
    censored : booleans, optional
        True where the real value is larger than the recorded one. "empirical" is then the
        Kaplan–Meier estimate, with all that outlasts the last event put at the largest value.
    by : labels, optional
        Each value's day, batch or patient. Whole groups are resampled, so only they need be
        independent. Draws are independent values from all the groups together.
    counts : whole numbers, optional
        How many observations each value stands for, in a frequency table.
    rounded_to : float, optional
        The step to whose nearest multiple the real values were rounded, in the unit of the data.
        Fits and draws are then of the real values.

    Attributes
    ----------
    data : Tensor
        One value for each observation. Empty for `from_summary` and `from_counts`.
    family : Family or None
        None for an empirical input.
    size : int
        The number of observations, or of groups.

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> iuq.Input([2.0, 4.0, 9.0], "exponential")
    Input(3 observations; exponential; mean 5)
    >>> iuq.Input([2.0, 4.0, 9.0], "exponential", censored=[False, False, True])
    Input(3 observations; exponential, 1 censored; mean 7.5)
    """

    _chosen = False  # whether "auto" chose the family
    _may_be_cut_off = False  # whether the user gave values without saying which are censored
    _step = 0.0  # what the values were rounded to
    _sample: Sample | None = None

    @one_thread
    def __init__(
        self,
        data: Any,
        family: str | Family = "auto",
        *,
        censored: Any = None,
        by: Any = None,
        counts: Any = None,
        rounded_to: float | None = None,
    ) -> None:
        name = getattr(data, "name", None)
        self._chosen = family == "auto"
        label = "The input"
        if isinstance(name, str):
            label = f"Input {name!r}"
        elif isinstance(family, str) and not self._chosen:
            label = f"The {family} input"
        self._rows = checked_rows(data, censored, by, counts, label, rounded=rounded_to is not None)
        self.data, mask = self._rows.values, self._rows.censored
        if rounded_to is not None:
            self._step = checked_step(rounded_to, self.data, label)
        self._censored = torch.zeros_like(self.data, dtype=torch.bool) if mask is None else mask
        self._may_be_cut_off = mask is None
        self._in_time_order = counts is None
        self._whole = self._chosen and not self._step and are_counts(data, self.data)

        # A family that is given as an object is taken just as it is.
        as_given = isinstance(family, Family)
        if self._chosen:
            family = self._choose(torch.ones_like(self._censored), label)
        elif family != "empirical":
            family = _resolve(family, self.data)
        self._plain_family = family
        exact_zeros = not as_given and self._has_point_mass(family)
        if self._censored.any() or by is not None or self._step:
            self._sample = Sample(self._rows, self._step, exact_zeros)
        if exact_zeros and isinstance(family, Family):
            family = self._with_zeros(family, label)
        self._fit(family, label)

    def _choose(self, kept: Tensor, label: str) -> Family | str:
        """The family that "auto" chooses for the values that are `kept`."""
        values, censored = self.data[kept], self._censored[kept]
        counts = self._whole and bool(kept.all())
        if self._step or censored.any():
            return choose_likeliest(values, censored, label, counts=counts, step=self._step)
        return (
            choose_family(values, label, counts=counts)
            if kept.all()
            else nearest_continuous(values)
        )

    def _has_point_mass(self, family: Family | str) -> bool:
        """Whether there are more zeros than rounding the draws of `family` would give."""
        values = self.data[~self._censored | (self.data != 0)]
        if not (values == 0).any():
            return False
        if not isinstance(family, Family):
            family = Gamma()  # for an empirical input, which must know if its zeros were rounded
        elif family.discrete or not (self._chosen or can_take_a_point_mass(family)):
            return False
        return zeros_are_a_point_mass(family, values, self._step or apparent_step(values))

    def _with_zeros(self, family: Family, label: str) -> Family | str:
        """`family` with a point mass at 0. "auto" chooses it anew from the nonzero values."""
        if not self._chosen:
            return WithZeros(family)
        kept = (self.data > 0) | self._censored
        if len(self.data[kept].unique()) < _FEWEST_FOR_A_SHAPE:
            return "empirical"
        positive = self._choose(kept, label)
        return WithZeros(positive) if isinstance(positive, Family) else positive

    def _fit(self, family: Family | str, label: str) -> None:
        """Fit `family` to the data, and describe the result."""
        super().__init__(*self._parts(family, label))
        if self._chosen:
            self.description += ", chosen from the data"
        if self._censored.any():
            self.description += f", {int(self._censored.sum()):,} censored"
            if not self.family:
                self.description += " (Kaplan-Meier, up to the largest value)"
        if self._step:
            self.description += f", from values rounded to {self._step:g}"
        if self._rows.groups is not None:
            self.description += ", by group"

    def _refitted(self, family: Family | str) -> Self:
        """A copy of this input with another family."""
        other = copy.copy(self)
        other._plain_family = family
        other._fit(family, "The input")
        return other

    @classmethod
    @one_thread
    def from_summary(
        cls, *, mean: float, std: float | None = None, n: int, family: str | Family = "auto"
    ) -> Self:
        """An input from the figures in a table or a paper. Resamples come from the fitted family.

        Parameters
        ----------
        mean : float
            For "bernoulli", the proportion.
        std : float, optional
            The standard deviation of the values, not of their mean. A family with one moment
            ("exponential", "poisson", "bernoulli") takes none. NaN counts as none.
        n : int
            The number of observations behind the figures.
        family : str or Family
            It must be named, since a summary cannot show it.

        Returns
        -------
        Input

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> iuq.Input.from_summary(mean=7.4, std=8.6, n=1320, family="lognormal")
        Input(1,320 observations; lognormal, from a summary; mean 7.4, std 8.6)
        """
        if family in ("auto", "empirical"):
            raise InputError(
                f"A summary does not show the shape of its data, so its family cannot be "
                f"{family!r}. Name one, such as family='gamma' or 'lognormal' for times, or "
                "'bernoulli' for a proportion."
            )
        family = _resolve(family, torch.zeros(2, dtype=torch.float64, device="cpu"))
        self = cls._without_values(summarised(mean, std, n, family), Parametric(family))
        self.description += ", from a summary"
        return self

    @classmethod
    @one_thread
    def from_counts(cls, counts: Any) -> Self:
        """An input whose values are labels, from a dict or a Series of how often each was seen.

        A `per_replication` model draws the label, and a vectorised one its position. The source
        also has the `labels`, and their `probabilities` in each replication.

        Returns
        -------
        Input

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> route = iuq.Input.from_counts({"home": 300, "ward": 100})
        >>> route.labels, route.probabilities.tolist()
        (('home', 'ward'), [0.75, 0.25])
        """
        numbers, labels = checked_counts(counts)
        return cls._without_values(Counts(numbers, labels), Labelled(labels))

    @classmethod
    def _without_values(cls, observations: Observations, distribution: Distribution) -> Self:
        self = cls.__new__(cls)
        InputModel.__init__(self, observations, distribution)
        self.data = self.fitted.new_empty(0)
        self._plain_family = distribution.family or "empirical"
        return self

    def _parts(self, family: str | Family, label: str) -> tuple[Observations, Distribution]:
        """Fit `family` to the data, and return the observations and the distribution."""
        data, sample = self.data, self._sample
        if isinstance(family, str):  # "empirical"
            empirical = Empirical(sample.keyed() if sample else keyed_values(data))
            return EmpiricalObservations(sample or UnfittedValues(data), empirical), empirical
        require(
            family.supports(data), data, label, f"The {family.name} family takes {family.support}."
        )
        fit = FittedSample(sample, family, label) if sample else Values(data, family)
        if not (fit.fitted.isfinite().all() and family.feasible(fit.fitted[None]).all()):
            raise InputError(
                f"{label} has the moments {fit.fitted.tolist()}, which no {family.name} "
                "distribution has. Choose another family."
            )
        return fit, Chosen(family, data, self._whole) if self._chosen else Parametric(family)

    def __repr__(self) -> str:
        fit = zip(self.moment_names, self.fitted.tolist(), strict=False)
        moments = ", ".join(f"{name} {value:.4g}" for name, value in fit)
        return f"Input({self.size:,} {self.observations.units}; {self.description}; {moments})"

    @property
    def labels(self) -> tuple[Hashable, ...] | None:
        """The labels of an input from counts, in order."""
        labels: tuple[Hashable, ...] | None = self.distribution.labels
        return labels

    @property
    def probabilities(self) -> Tensor | None:
        """The observed share of each of the `labels`."""
        shares = self.distribution.probabilities(self.fitted[None])
        return None if shares is None else shares[0]

    def _as_in_format_2(self) -> InputModel:
        # That release had no point mass at 0.
        if isinstance(self._plain_family, Family) and self.family is not self._plain_family:
            return self._refitted(self._plain_family)
        return self

    def _as_in_format_1(self) -> InputModel:
        # That release never chose the negative binomial, and never binned an empirical input.
        if (earlier := self._as_in_format_2()) is not self:
            return earlier._as_in_format_1()
        if self._sample is not None:
            return self
        if self._chosen and isinstance(self.family, NegativeBinomial):
            return self._refitted(choose_family(self.data, ""))._as_in_format_1()
        if not isinstance(getattr(self.distribution, "keyed", None), Binned):
            return self
        empirical = Empirical(Independent(self.data.sort().values))
        exact = InputModel(EmpiricalObservations(UnfittedValues(self.data), empirical), empirical)
        exact.description = self.description
        return exact

    def _with_family_uncertainty(self) -> InputModel:
        # A categorical family can take any shape, and equal values have none.
        if not self._chosen or not self.family or isinstance(self.family, Categorical):
            return self
        if self.data.min() == self.data.max():
            return self
        sample = self._sample
        fit = (self.family, self.fitted)
        return UncertainFamily(self, sample.keyed(fit) if sample else keyed_values(self.data))

    def warnings(self, name: str, level: float) -> list[IUQWarning]:
        found = super().warnings(name, level)
        if not self._in_time_order:
            found = [each for each in found if not isinstance(each, DependentDataWarning)]
        if self._chosen:
            found += stray_warnings(name, self.data)
        if self._may_be_cut_off and not isinstance(self.family, Beta | Categorical):
            found += pile_warnings(name, self.data, level / 12)
        return [*found, *self._unseen_tail(name)]

    def _limit_warnings(self, name: str, limit: float) -> Iterable[IUQWarning]:
        # Only draws that keep the data's rounding can equal the limit. Named counts are exact.
        on_grid = not self.family or (self._chosen and (self._whole or self.family.discrete))
        if self._step or not on_grid or not len(self.data):
            return ()
        return limit_warnings(name, self.data[~self._censored], limit)

    def _unseen_tail(self, name: str) -> Iterator[IUQWarning]:
        """Warn if much of the distribution lies past the censoring, unless the family was named."""
        if self._sample is None or (self.family and not self._chosen):
            return
        share = self._sample.share_unseen()
        if share > (_UNSEEN_IF_CHOSEN if self.family else _UNSEEN_IF_EMPIRICAL):
            assumed = (
                f"There the draws follow the {self.family.name} family, which the data cannot check"
                if self.family
                else "Those draws all equal it, so a mean or a long value is understated"
            )
            yield PoorFitWarning(
                f"About {share:.0%} of {name!r} outlasts every uncensored value, and the record "
                f"ends at {float(self.data.max()):g}. {assumed}.",
                code="unobserved-tail",
                subject=name,
                remedy="If the output depends on values that large, name a family that you trust, "
                "or observe for longer.",
            )


def _resolve(family: object, values: Tensor) -> Family:
    """The `Family` object for a name, a class or an object that the user gave."""
    family = BY_NAME.get(family, family) if isinstance(family, str) else family
    if isinstance(family, type) and issubclass(family, Family):
        return family.for_data(values)
    if not isinstance(family, Family):
        raise unknown("family", family, ["auto", *BY_NAME, "empirical"])
    return family
