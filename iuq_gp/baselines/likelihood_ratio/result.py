"""The result of the likelihood-ratio bootstrap."""

import math
from dataclasses import dataclass

from torch import Tensor

from ...report.text import percent
from ...results.result import RESULT_KEYS, Result
from ...stored import DOCUMENTS
from ...stored.layouts import (
    ARRAY,
    NUMBER,
    TEXT,
)


@DOCUMENTS.register(
    "likelihood_ratio",
    **RESULT_KEYS,
    weights=TEXT,
    endpoint_noise=NUMBER,
    effective_sample_sizes=ARRAY,
    finite_variance=ARRAY,
)
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LikelihoodRatioResult(Result):
    """A `Result` with the diagnostics of its weights.

    Attributes
    ----------
    effective_sample_sizes : Tensor, B
        The effective number of paths behind each resample's mean; infinite where the system is
        unstable, as that needs none.
    finite_variance : Tensor, B
        Whether each resample's ratio meets the finite-variance condition.
    endpoint_noise : float
        The standard error of a mean near the noisier endpoint, over the interval's width.
    """

    weights: str
    effective_sample_sizes: Tensor
    finite_variance: Tensor
    endpoint_noise: float

    def _method(self) -> list[str]:
        sizes = self.effective_sample_sizes[self.effective_sample_sizes.isfinite()]
        if not len(sizes):
            return super()._method()
        failing = int((~self.finite_variance).sum())
        lines = [
            f"With {self.weights} weights the effective sample size is "
            f"{float(sizes.median()):,.0f} at the median resample and {float(sizes.min()):,.0f} at "
            "the worst. The finite-variance condition "
            + (f"fails at {failing:,} of them." if failing else "holds at all of them.")
        ]
        if self.variance_split is not None and math.isfinite(self.endpoint_noise):
            lines.append(
                f"An endpoint's standard error is {percent(self.endpoint_noise)} of the width."
            )
        return [*super()._method(), " ".join(lines)]
