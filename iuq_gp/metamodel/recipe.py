"""What the metamodel-assisted bootstrap leaves to a recipe: where to simulate, and how to fit."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, Self

from gpytorch.kernels import Kernel

from ..intervals import Interval
from ..kriging.kernels import signature
from ..kriging.surface import Surface
from ..running.run import Run
from .adequacy import Adequacy
from .estimator import Fit
from .experiment import Batch, Experiment
from .region import Region

if TYPE_CHECKING:
    from .response import Response


class Recipe(ABC):
    """The base of the frozen dataclasses `Adaptive` and `Classic`.

    Attributes
    ----------
    log_design : bool
        Whether the ellipsoid is over the logs of positive moments.
    controls : bool
        Whether replications record control variates.
    """

    default_interval: ClassVar[str]
    log_design: ClassVar[bool]
    controls: ClassVar[bool]
    kernel: str | Kernel | None

    def __repr__(self) -> str:
        # A checkpoint compares this text, and version 1 had no kernel in it.
        options = {name: value for name, value in vars(self).items() if name != "kernel"}
        if self.kernel != type(self).kernel:
            options["kernel"] = (
                signature(self.kernel) if isinstance(self.kernel, Kernel) else self.kernel
            )
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in options.items())})"

    def under(self, budget: int | None) -> Self:
        """The recipe with the defaults that apply under this budget."""
        return self

    def affords_rivals(self, n_moments: int, budget: int | None) -> bool:
        """Whether it can also simulate chosen families' rivals."""
        return False

    @abstractmethod
    def check_budget(self, run: Run) -> None:
        """Refuse a budget that cannot pay for the smallest design."""

    @abstractmethod
    def first_batches(self, run: Run, region: Region) -> list[Batch]:
        """For each world, its centre and points that fill its region."""

    @abstractmethod
    def next_batch(
        self, run: Run, region: Region, experiment: Experiment, responses: Sequence["Response"]
    ) -> Batch | None:
        """More replications; None once there are enough, or the budget is spent."""

    @abstractmethod
    def fit(
        self, experiment: Experiment, output: str, previous: Fit | None, last: bool | None
    ) -> Fit:
        """The metamodel of an output over the named moments.

        After a batch, `last` says whether the budget allows no other. It is None for an output
        that is fitted only once, to replications that have already been run.
        """

    @abstractmethod
    def at_fit(
        self, experiment: Experiment, output: str, surface: Surface
    ) -> tuple[float, Interval]:
        """The mean output at the fitted inputs, and the usual interval for it."""

    @abstractmethod
    def adequacy(self, experiment: Experiment, surface: Surface, error: float) -> Adequacy:
        """The recipe's test that it had enough replications, given the ends' relative error."""
