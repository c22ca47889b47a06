"""What the diagnostic experiment reports beyond the contributions."""

from dataclasses import dataclass

import pandas as pd

from ...intervals import INTERVAL, Interval
from ...report.text import bounds, number
from ...results.result import RESULT_KEYS, Result
from ...stored import DOCUMENTS
from ...stored.layouts import (
    NUMBER,
    WHOLE,
)


@DOCUMENTS.register(
    "regression",
    **RESULT_KEYS,
    gamma=NUMBER,
    gamma_regression=NUMBER,
    gamma_interval=INTERVAL,
    n_nominal=WHOLE,
)
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RegressionResult(Result):
    """The result of `regression_contributions`.

    `estimate` is the regression's value at the fitted inputs, `confidence_interval` is a normal
    approximation about it, and `bootstrap_distribution` holds the resamples' noisy means.

    Attributes
    ----------
    gamma : float
        The standard deviation that limited data cause, over the standard error of a mean of
        `n_nominal` replications: γ = √n σ_I / σ, by the analysis of variance. With one
        replication at each resample it is `gamma_regression`.
    gamma_interval : Interval or None
        At the confidence level; None with one replication at each resample.
    gamma_regression : float
        The same ratio from the contributions and the regression's residuals (the paper's γ̃).
    """

    gamma: float
    gamma_interval: Interval | None
    gamma_regression: float
    n_nominal: int

    def to_frame(self) -> pd.DataFrame:
        low, high = self.gamma_interval or (float("nan"), float("nan"))
        return super().to_frame().assign(gamma=self.gamma, gamma_low=low, gamma_high=high)

    def _sources(self) -> list[str]:
        if self.gamma == float("inf"):
            return [*super()._sources(), "The simulation has no noise, so γ is infinite."]
        interval = self.gamma_interval
        detail = "" if interval is None else f" ({self._level} interval {bounds(interval)})"
        return [
            *super()._sources(),
            f"For a mean of {self.n_nominal:,} replications, the error from the data is "
            f"γ = {number(self.gamma, self.gamma)} times that from simulation{detail}.",
        ]

    def _method(self) -> list[str]:
        return [
            *super()._method(),
            "The interval is a normal approximation, which suits a nearly linear response.",
        ]
