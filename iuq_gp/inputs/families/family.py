"""The base class of built-in and users' families."""

from abc import ABC, abstractmethod
from typing import Self

import torch
from torch import Tensor

from .variates import uniforms

_CDF_GRID = 2000


class Family(ABC):
    """A family of distributions, indexed by its moments.

    Subclass it and write `quantile`; that is enough for the bootstrap methods. Add `log_density`
    for likelihood ratios and the online method, and `cdf` too for censored data. Override
    `supports` and `feasible` if not every number, or every mean and standard deviation, is allowed.

    In every method `moments` is `batch × p`, with columns as in `moment_names`, and values are
    `batch × n` or broadcast to it. A row whose standard deviation is 0 is a constant.

    Attributes
    ----------
    name : str
        Shown in summaries; the class's name unless set.
    moment_names : tuple of str
        `("mean", "std")`, or `("mean",)` for a family with one parameter.
    support : str
        The allowed values in words, for error messages.
    discrete : bool
        Whether the values are whole numbers.

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> class Uniform(iuq.Family):
    ...     def quantile(self, moments, u):
    ...         mean, std = moments.split(1, dim=-1)
    ...         return mean + std * 12**0.5 * (u - 0.5)
    >>> iuq.Input([1.0, 2.0, 3.0], Uniform).fitted.tolist()
    [2.0, 1.0]
    """

    name: str
    moment_names: tuple[str, ...] = ("mean", "std")
    support: str = "values that it supports"
    discrete: bool = False

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__)

    def __repr__(self) -> str:
        return f"<{self.name} family>"

    @classmethod
    def for_data(cls, values: Tensor) -> Self:
        """The family to use for these observations."""
        return cls()

    @abstractmethod
    def quantile(self, moments: Tensor, u: Tensor) -> Tensor:
        """The inverse distribution function at probabilities `u`, all strictly inside (0, 1)."""

    def log_density(self, moments: Tensor, values: Tensor) -> Tensor:
        """The log density, or log probability, of each value; −∞ outside the support."""
        raise NotImplementedError(f"The family {self.name} has no log_density.")

    def sample(self, moments: Tensor, n: int, generator: torch.Generator) -> Tensor:
        """`batch × n` independent values. Override this where something beats inversion."""
        return self.quantile(moments, uniforms((len(moments), n), generator, moments.dtype))

    def cdf(self, moments: Tensor, values: Tensor) -> Tensor:
        """The distribution function; by default read off a grid of quantiles."""
        grid = (torch.arange(_CDF_GRID, device=moments.device).to(moments) + 0.5) / _CDF_GRID
        quantiles = self.quantile(moments, grid.expand(len(moments), -1)).contiguous()
        values = values.expand(len(moments), -1).contiguous()
        return torch.searchsorted(quantiles, values, right=True).to(moments) / _CDF_GRID

    def log_survival(self, moments: Tensor, values: Tensor) -> Tensor:
        """The log of the chance of a larger value. Override this for precision in the tail."""
        return (-self.cdf(moments, values)).log1p()

    def supports(self, values: Tensor) -> Tensor:
        """Whether each value is a possible observation."""
        return values.isfinite()

    def feasible(self, moments: Tensor) -> Tensor:
        """Whether each row of moments belongs to a member of the family, `batch`."""
        return (moments[..., 1:] >= 0).all(-1)

    def mean_and_std(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's mean and standard deviation, both `batch`."""
        if len(self.moment_names) == 2:
            return moments[..., 0], moments[..., 1]
        raise NotImplementedError(f"The one-parameter family {self.name} needs a mean_and_std.")

    def statistics(self, values: Tensor, centre: float) -> Tensor:
        """Each value's `s` statistics, `... × s`, whose sample averages give the moments.

        `centre` is a value near the mean, so that squares about it keep their precision.
        """
        return torch.stack([values, (values - centre) ** 2], dim=-1)

    def moments(self, averages: Tensor, centre: float, size: int) -> Tensor:
        """The moments, `... × p`, of samples of `size` with these averages of `statistics`."""
        mean, square = averages.unbind(-1)
        variance = square - (mean - centre) ** 2
        # A constant sample leaves only rounding error, of either sign.
        variance = torch.where(variance > 1e-12 * square, variance * size / (size - 1), 0)
        return torch.stack([mean, variance.sqrt()], dim=-1)[..., : len(self.moment_names)]


def takes_negatives(family: Family, like: Tensor) -> bool:
    """Whether the family has negative values. `like` gives the dtype and the device."""
    return bool(family.supports(like.new_tensor([-1.0, -1e-3])).any())
