"""The functions that release 0.1 gave to users' own methods. New code uses `Run`."""

from typing import Any

from torch import Tensor

from ..measures.measure import row_variances
from ..results.checks import no_variation
from .study import Study

__all__ = ["common_fields", "no_variation", "replicate", "replicate_fit", "row_variances"]


def replicate(study: Study, parameters: Tensor, n: int, **options: int | None) -> Tensor:
    return study.run.execution.terms(parameters, n, **options)


def replicate_fit(study: Study, n: int, **options: int | None) -> Tensor:
    return study.run.execution.terms_at_fit(n, **options)


def common_fields(study: Study) -> dict[str, Any]:
    return study.run.result_fields()
