"""The result for a scenario or a difference that overload leaves nothing to fit a surface to."""

import math

from torch import Tensor

from ..errors import IUQWarning
from ..measures.measure import Measure
from ..metamodel.experiment import Experiment
from ..results.overload import Overload
from ..results.result import Result


def unfitted_result(
    experiment: Experiment, measure: Measure, means: Tensor, warnings: tuple[IUQWarning, ...]
) -> Result:
    """The percentiles of `means`: at the fitted inputs, and then at the resamples."""
    n, level = experiment.cloud.parts[0], experiment.confidence_level
    values, limits = means[1 : 1 + n], (0, 1) if measure.is_share() else (-math.inf, math.inf)
    ends = values[:, None].where(~values.isnan()[:, None], values.new_tensor(limits))
    unstable = experiment.cloud.unstable[:n] | ~values.isfinite()
    basis = "unseen" if values.isnan().all() else "stated"
    overload = Overload(unstable, ends, basis, None if means[0].isfinite() else float(means[0]))
    interval = overload.interval(values, level)
    return Result(
        method="metamodel-assisted bootstrap",
        output=measure.label,
        estimate=float(means[0]),
        confidence_interval=interval,
        confidence_level=level,
        bootstrap_distribution=values,
        n_replications=experiment.n_replications,
        inputs=experiment.inputs,
        seed=experiment.seed,
        warnings=(*warnings, *overload.warnings(measure.label, interval)),
        _overload=overload if overload.chance else None,
        _measure=measure,
    )
