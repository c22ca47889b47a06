"""Estimating a method's coverage, by repeating it on data sets whose true answer is known."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .errors import InputError, IUQWarning
from .inputs.model import InputModel
from .limits import whole_number
from .results.result import Result
from .running.runner import Runner
from .running.series import series
from .seeds import Rng, Seeds
from .simulators import Simulator


@dataclass(frozen=True, repr=False, eq=False)
class CoverageStudy:
    """How often a method's intervals held the truth, and how wide they were.

    Attributes
    ----------
    runs : DataFrame
        A row for each data set: `estimate`, `low`, `high`, `width`, `covered`, `n_replications`,
        `warned`, and anything that `measure` returned.
    """

    truth: float
    runs: pd.DataFrame

    def mean(self, column: str) -> tuple[float, float]:
        """The mean of a column of `runs`, and its standard error."""
        values = self.runs[column].to_numpy(float)
        if not np.isfinite(values).all():
            return float(values.mean()), math.nan
        return float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values))

    @property
    def coverage(self) -> float:
        return self.mean("covered")[0]

    @property
    def coverage_standard_error(self) -> float:
        return self.mean("covered")[1]

    @property
    def width(self) -> float:
        return self.mean("width")[0]

    @property
    def width_standard_error(self) -> float:
        return self.mean("width")[1]

    def to_frame(self) -> pd.DataFrame:
        """A copy of `runs`."""
        return self.runs.copy()

    def __repr__(self) -> str:
        return (
            f"Over {len(self.runs):,} data sets the interval held the true value {self.truth:g} in "
            f"{self.coverage:.1%} (standard error {self.coverage_standard_error:.1%}).\n"
            f"Its mean width was {self.width:.4g} (standard error {self.width_standard_error:.2g}),"
            f" and {self.mean('warned')[0]:.0%} of the analyses gave a warning."
        )


def coverage_study(
    method: Callable[..., Result],
    simulator: Simulator,
    make_inputs: Callable[[np.random.Generator], Mapping[str, InputModel]],
    truth: float,
    *,
    n_datasets: int = 200,
    measure: Callable[[Result], Mapping[str, float]] | None = None,
    rng: Rng = None,
    runner: Runner | None = None,
    **options: Any,
) -> CoverageStudy:
    """Run `method` on fresh data sets, and count how often its interval holds `truth`.

    Parameters
    ----------
    method : callable
        Any method of this library, or a function with the same arguments.
    make_inputs : callable
        Given a NumPy generator, it draws one data set from the true distributions and returns
        the inputs. One `rng` gives every method the same data sets.
    measure : callable, optional
        Further figures to record from each result.
    **options
        Passed to `method`, such as `output` and `budget`.

    Returns
    -------
    CoverageStudy
        Its `coverage` and `width` have standard errors, and `runs` has a row for each data set.

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> def observe(rng):
    ...     return {"x": iuq.Input(rng.exponential(5, 100), "exponential")}
    >>> def exact(draw):
    ...     return draw["x"].mean
    >>> len(iuq.coverage_study(iuq.direct_bootstrap, exact, observe, 5, n_datasets=5, rng=1).runs)
    5
    """
    n_datasets = whole_number("n_datasets", n_datasets, 2)
    if not isinstance(truth, Real) or not math.isfinite(truth):
        raise InputError(f"truth must be a finite number; got {truth!r}.")
    if not callable(method) or not callable(make_inputs):
        raise InputError(
            "method and make_inputs must be functions, such as iuq.metamodel_bootstrap and "
            "lambda rng: {'service': iuq.Input(rng.exponential(1, 50))}."
        )
    rows = []
    with series(runner, rng) as (shared, seed), warnings.catch_warnings():
        warnings.simplefilter("ignore", IUQWarning)  # counted from the results instead
        seeds = Seeds(seed)
        options |= {} if runner is None else {"runner": shared}
        for index in range(n_datasets):
            inputs = make_inputs(np.random.default_rng(seeds.seed("data", index)))
            result = method(simulator, inputs, rng=seeds.seed("analysis", index), **options)
            rows.append({**_row(result, truth), **(measure(result) if measure else {})})
    return CoverageStudy(float(truth), pd.DataFrame(rows))


def _row(result: Result, truth: float) -> dict[str, float]:
    low, high = result.confidence_interval
    return {
        "estimate": result.estimate,
        "low": low,
        "high": high,
        "width": high - low,
        "covered": low <= truth <= high,
        "n_replications": result.n_replications,
        "warned": bool(result.warnings),
    }
