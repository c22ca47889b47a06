"""What screening reports beyond the interval."""

from dataclasses import dataclass

from ...intervals import INTERVAL, Interval
from ...report.text import bounds
from ...results.result import RESULT_KEYS, Result
from ...stored import DOCUMENTS
from ...stored.layouts import (
    NUMBER,
    WHOLE,
    record,
    sequence,
)


@dataclass(frozen=True)
class ScreenedEndpoint:
    """The search for one percentile of the bootstrap distribution.

    Attributes
    ----------
    estimate : float
        The paper's point estimate. The result's interval ends there, unless it had to be widened.
    interval : Interval
        Holds, with 95% confidence, the percentile that unlimited simulation would give (CI_k).
    survivors : tuple of int
        How many resamples were left after each round of screening.
    restart : int or None
        The rounds before the restart (J_k); None if the budget could not pay for one.
    """

    estimate: float
    interval: Interval
    survivors: tuple[int, ...]
    restart: int | None


@DOCUMENTS.register(
    "screening",
    **RESULT_KEYS,
    endpoints=sequence(
        record(
            ScreenedEndpoint,
            estimate=NUMBER,
            interval=INTERVAL,
            survivors=sequence(WHOLE),
            restart=WHOLE,
        )
    ),
)
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ScreeningResult(Result):
    """The result of `screening_bootstrap`.

    Only the two percentiles are simulated with care. `bootstrap_distribution` is a sketch: the
    first round's means, shifted and scaled so that its percentiles are the final estimates.

    Attributes
    ----------
    endpoints : tuple of ScreenedEndpoint
        The lower and the upper one.
    """

    endpoints: tuple[ScreenedEndpoint, ScreenedEndpoint]

    def _method(self) -> list[str]:
        details = [
            f"Screening left {end.survivors[-1]:,} of them for the {side} end, which unlimited "
            f"simulation would put in {bounds(end.interval)}."
            for side, end in zip(("lower", "upper"), self.endpoints, strict=True)
            if end.survivors
        ]
        return [*super()._method(), *details]
