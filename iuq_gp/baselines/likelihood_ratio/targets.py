"""The distributions whose mean output is wanted, and which of them weights can reach."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ...errors import InputError
from ...inputs.families import Family
from ...inputs.families.likelihood import point_masses
from ...results.overload import Overload
from ...running.run import Run
from ...running.stability import Stability
from .averages import Estimates
from .sampling import nearest


class Targets:
    """The fitted inputs in row 0, then the resamples.

    Attributes
    ----------
    parameters : Tensor, (1 + B) × D
    families : dict of Family
        Of the inputs that vary from row to row.
    unstable, weighted : Tensor, 1 + B
        The rows that are overloaded, and those that get weights. Any other row makes an input
        a constant, which no path from a density can stand for.
    """

    def __init__(self, run: Run, families: Mapping[str, Family], n_resamples: int) -> None:
        fitted = run.question.fitted
        self.parameters = torch.cat([fitted, run.question.resample(n_resamples)])
        self.stability = Stability(run, self.parameters[1:])
        self.unstable = torch.cat([run.execution.unstable(fitted), ~self.stability.stable])
        self.families, self.weighted = {}, ~self.unstable
        for name, family in families.items():
            moments = self.parameters[:, run.question.inputs.columns[name]]
            if (moments != moments[0]).any():
                self.families[name] = family
                self.weighted &= ~point_masses(family, moments)
        if not (self.weighted.any() or self.unstable.all()):
            raise InputError(
                "The system is only stable at resamples in which an input is constant, and those "
                "have no likelihood ratio. Use direct_bootstrap, or collect more data."
            )

    def expand(self, values: Tensor, fill: float) -> Tensor:
        """A value for every row, from those of the weighted rows and `fill` for the rest."""
        full = values.new_full(self.weighted.shape, fill)
        full[self.weighted] = values[: int(self.weighted.sum())]
        return full

    def complete(self, estimates: Estimates) -> tuple[Estimates, Overload]:
        """Estimates for every row. One that no path reached borrows its nearest neighbour's."""
        means, variances = (self.expand(values, torch.nan) for values in estimates[:2])
        known = means.isfinite()
        missing = ~known & ~self.unstable
        if missing.any() and known.any():
            donors = nearest(self.parameters[missing], self.parameters[known])
            means[missing], variances[missing] = means[known][donors], variances[known][donors]
        overload = self.stability.overload(means[1:][self.stability.stable])
        at_fit = means.new_tensor([overload.estimate(float(means[0]))])
        return Estimates(
            torch.cat([at_fit, overload.filled(means[1:])]),
            variances.masked_fill(self.unstable, 0),
            self.expand(estimates.effective_sizes, 0).masked_fill(self.unstable, torch.inf),
        ), overload
