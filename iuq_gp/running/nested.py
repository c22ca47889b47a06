"""Nested experiments: the same number of replications at each of several resamples."""

import math
from typing import Any

import torch
from torch import Tensor

from ..errors import InadequateBudgetWarning
from ..results.parts import describe_inputs
from .study import Study


def replicate(
    study: Study, parameters: Tensor, n: int, *, first_stream: int | None = None
) -> Tensor:
    """The output of `n` replications at each of `k × D` parameters, `k × n`.

    They are independent, unless `first_stream` is given: column j then has the common random
    numbers of stream `first_stream + j`.
    """
    k = len(parameters)
    if k * n == 0:
        return parameters.new_zeros(k, n)
    streams = None
    if first_stream is not None:
        streams = torch.arange(first_stream, first_stream + n, device=study.device).repeat(k)
    replications = study.simulate(parameters.repeat_interleave(n, dim=0), streams=streams)
    return replications.outputs[study.output].view(k, n)


def replicate_fit(study: Study, n: int, *, first_stream: int | None = None) -> Tensor:
    """`n` outputs at the inputs fitted to all of the data; infinite where those are unstable."""
    if study.unstable(study.fitted).item():
        return study.fitted.new_full((n,), math.inf)
    return replicate(study, study.fitted, n, first_stream=first_stream)[0]


def row_variances(outputs: Tensor) -> Tensor:
    """The sample variance of each row of `k × n` outputs; exactly 0 for a constant row."""
    return (outputs - outputs[:, :1]).var(1)


def no_variation(output: str, value: float) -> InadequateBudgetWarning:
    """The warning for an experiment whose replications all gave `value`."""
    return InadequateBudgetWarning(
        f"Every replication at every resample gave {value:g} for {output!r}, so the interval "
        "has no width. If other values are rare but possible, it is wrong: raise the budget or "
        "lengthen the runs."
    )


def common_fields(study: Study) -> dict[str, Any]:
    """The fields of a `Result` that a finished study settles."""
    return {
        "output": study.output,
        "confidence_level": study.confidence_level,
        "n_replications": study.spent,
        "inputs": describe_inputs(study.inputs),
        "seed": study.seeds.root,
        "warnings": tuple(study.warnings),
    }
