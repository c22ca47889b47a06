"""The exponential families in natural form: log f(x) = η · T(x) − A, up to a term in x alone."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .continuous import Beta, Exponential, Gamma, Lognormal, Normal
from .discrete import Bernoulli, Categorical, Poisson
from .family import Family

_TINY = torch.finfo(torch.float64).tiny
_LOG_ZERO = -1e30  # in place of −∞, whose product with a count of 0 is undefined


class NaturalForm(ABC):
    """One family's natural form. Moments are `batch × p`, and `typical` is one such row."""

    def __init__(self, typical: Tensor) -> None:
        self.typical = typical

    @abstractmethod
    def terms(self, values: Tensor) -> list[Tensor]:
        """The sufficient statistics T of each value, all finite."""

    @abstractmethod
    def coefficients(self, moments: Tensor) -> list[Tensor]:
        """η, then −A: the columns that multiply the sums of `terms`, then the number of values."""

    @abstractmethod
    def margins(self, moments: Tensor) -> Tensor:
        """How far η lies inside each edge of the natural parameter space, `batch × edges`.

        A ratio of densities has finite variance if the sampler's margins are under twice the
        target's, or those are infinite (Feng and Song 2019, proposition 1).
        """


class _Exponential(NaturalForm):
    def terms(self, values: Tensor) -> list[Tensor]:
        return [values]

    def coefficients(self, moments: Tensor) -> list[Tensor]:
        return [-1 / moments, -moments.log()]

    def margins(self, moments: Tensor) -> Tensor:
        return 1 / moments


class _Gamma(NaturalForm):
    def terms(self, values: Tensor) -> list[Tensor]:
        return [values.clamp_min(_TINY).log_(), values]

    def coefficients(self, moments: Tensor) -> list[Tensor]:
        shape, rate = self.margins(moments).split(1, dim=-1)
        return [shape, -rate, shape * rate.log() - shape.lgamma()]

    def margins(self, moments: Tensor) -> Tensor:
        shape, scale = Gamma().parameters(moments)
        return torch.cat([shape, 1 / scale], dim=-1)


class _Normal(NaturalForm):
    """In standard units of the typical member, so that a large mean costs no precision."""

    def parameters(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        return moments[:, :1], moments[:, 1:]

    def terms(self, values: Tensor) -> list[Tensor]:
        centre, unit = self.parameters(self.typical)
        standard = (values - centre).div_(unit)
        return [standard, standard.square()]

    def coefficients(self, moments: Tensor) -> list[Tensor]:
        centre, unit = self.parameters(self.typical)
        mean, precision = (self.parameters(moments)[0] - centre) / unit, self.margins(moments)
        return [mean * precision, -precision / 2, (precision.log() - mean**2 * precision) / 2]

    def margins(self, moments: Tensor) -> Tensor:
        return (self.parameters(self.typical)[1] / self.parameters(moments)[1]).square()


class _Lognormal(_Normal):
    def parameters(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        return Lognormal().parameters(moments)

    def terms(self, values: Tensor) -> list[Tensor]:
        return super().terms(values.clamp_min(_TINY).log_())


class _Beta(NaturalForm):
    """A draw at the last float before 0 or 1 stands for all that lie beyond it.

    Small shapes put many there. Their probability is the density times gap / shape.
    """

    def terms(self, values: Tensor) -> list[Tensor]:
        gap = torch.finfo(values.dtype).eps / 2
        below, above = values.clamp_min(_TINY), (1 - values).clamp_min_(gap)
        return [below.log(), above.log(), (below == _TINY).to(values), (above == gap).to(values)]

    def coefficients(self, moments: Tensor) -> list[Tensor]:
        a, b = Beta().parameters(moments)
        return [a, b, -a.log(), -b.log(), (a + b).lgamma() - a.lgamma() - b.lgamma()]

    def margins(self, moments: Tensor) -> Tensor:
        return torch.cat(Beta().parameters(moments), dim=-1)


class _Poisson(NaturalForm):
    def terms(self, values: Tensor) -> list[Tensor]:
        return [values]

    def coefficients(self, moments: Tensor) -> list[Tensor]:
        return [moments.log().clamp_min(_LOG_ZERO), -moments]

    def margins(self, moments: Tensor) -> Tensor:
        return _possible(moments)


class _Categorical(NaturalForm):
    def terms(self, values: Tensor) -> list[Tensor]:
        return [values == category for category in range(self.typical.shape[1] + 1)]

    def coefficients(self, moments: Tensor) -> list[Tensor]:
        logs = Categorical().probabilities(moments).log().clamp_min(_LOG_ZERO)
        return [logs, torch.zeros_like(logs[:, :1])]

    def margins(self, moments: Tensor) -> Tensor:
        return _possible(Categorical().probabilities(moments))


def _possible(rates: Tensor) -> Tensor:
    """Margins that only ask the sampler to be able to give whatever the target can."""
    return torch.ones_like(rates).masked_fill_(rates == 0, torch.inf)


_FORMS: dict[type[Family], type[NaturalForm]] = {
    Exponential: _Exponential,
    Gamma: _Gamma,
    Normal: _Normal,
    Lognormal: _Lognormal,
    Beta: _Beta,
    Poisson: _Poisson,
    Categorical: _Categorical,
    Bernoulli: _Categorical,
}


def natural_form(family: Family, typical: Tensor) -> NaturalForm | None:
    """The form of a built-in exponential family. A subclass has none: its density may differ."""
    form = _FORMS.get(type(family))
    return None if form is None else form(typical)
