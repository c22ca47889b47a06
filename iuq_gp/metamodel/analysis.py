"""From a fitted response to an interval, its error, the inputs' contributions and warnings."""

import math
from dataclasses import replace
from typing import Any

import torch

from ..errors import IUQWarning, warn
from ..intervals import Interval
from ..results.checks import bias_warnings, no_variation
from ..results.family import FamilyUncertainty
from ..variance import VarianceSplit, contributions_from
from .adequacy import Adequacy, concerns, unexplained_warning
from .bounds import Bounds, bounds
from .experiment import Experiment
from .recipe import Recipe
from .response import Response, View
from .shapley import shapley_effects
from .tail import tail_warnings
from .uncertainty import standardised_residuals

_MUCH_UNEXPLAINED = 0.25


def analyse(
    experiment: Experiment,
    response: Response,
    recipe: Recipe,
    data_warnings: tuple[IUQWarning, ...],
    *,
    one_of_several: bool = False,
    quiet: bool = False,
) -> dict[str, Any]:
    """The fields of a `MetamodelResult`. Unless `quiet`, it issues its own warnings."""
    found, output, (main, *rivals) = bounds(response), response.output, response.views
    cloud, values, error = main.given.cloud, found.values[0], found.errors[0]
    adequacy = recipe.adequacy(main.given, response.named.model, found.relative_error)
    adequacy, doubts = _adequacy_concerns(response, found, adequacy)
    if shortfall := response.measure.shortfall(experiment.columns, 1):
        adequacy, doubts = replace(adequacy, passed=False), [shortfall]

    effects, sampling_errors = shapley_effects(main, values - _correction(main)[1:])
    from_data = float(effects.sum()) + error.unexplained
    if error.unexplained > max(_MUCH_UNEXPLAINED * from_data, 2 * error.variance):
        widened = experiment.interval != "percentile"
        doubts.append(unexplained_warning(error.unexplained / from_data, widened))
    overload = cloud.first(1).overload
    distribution = overload.filled(values[: cloud.parts[0]])
    estimate, conditional = _at_fit(main, output, recipe)
    if overload.at_fit is None and from_data > 4 * error.variance:
        at_fit = float(main.fit.model.mean_at(main.placed.fitted) + _correction(main)[0])
        doubts += bias_warnings(distribution, at_fit, 0.0, len(experiment.inputs))
    doubts += tail_warnings(response.views[-1], response.influence, found.values[-1])
    guesses = [
        view.given.cloud.overload.warnings(output, found.interval) for view in response.views
    ]
    doubts += next(filter(None, guesses), [])
    family_doubt = None
    for rival in rivals:
        answers = (estimate, found.intervals[0], _at_fit(rival, output, recipe)[0])
        family_doubt = FamilyUncertainty(experiment.doubted, *answers, found.intervals[1])
    if one_of_several:
        doubts = [type(warning)(f"For {output!r}: {warning}") for warning in doubts]
    for warning in () if quiet else doubts:
        warn(warning)
    return dict(  # noqa: C408 - it reads as the call that it becomes
        method="metamodel-assisted bootstrap",
        output=output,
        estimate=estimate,
        confidence_interval=found.interval,
        confidence_level=experiment.confidence_level,
        bootstrap_distribution=main.given.range.applied(distribution),
        n_replications=experiment.n_replications,
        inputs=experiment.inputs,
        seed=experiment.seed,
        warnings=(*data_warnings, *doubts),
        variance_split=VarianceSplit(from_data, error.variance),
        contributions=contributions_from(
            experiment.inputs, effects, sampling_errors.hypot(error.contributions)
        ),
        systems_compared=experiment.systems_compared,
        _overload=overload if overload.chance else None,
        _measure=response.measure,
        _family_uncertainty=family_doubt,
        conditional_interval=conditional,
        endpoint_standard_errors=found.standard_errors,
        adequacy=adequacy,
        recipe=recipe,
        _experiment=replace(experiment, cloud=cloud, nested=main.given.nested),
        _model=response.named.model,
        _data_warnings=data_warnings,
    )


def _at_fit(view: View, output: str, recipe: Recipe) -> tuple[float, Interval]:
    if (overloaded := view.given.cloud.overload.at_fit) is not None:
        return overloaded, Interval(overloaded, overloaded)
    estimate, ends = recipe.at_fit(view.placed, output, view.fit.model)
    figures, known = view.given.fitted.new_tensor([estimate, *ends]), view.given.range
    if view.correction is not None:
        figures = (figures + view.correction[0]).clamp(known.low, known.high)
    estimate, low, high = known.applied(figures).tolist()
    return estimate, Interval(low, high)


def _correction(view: View) -> torch.Tensor:
    none = view.given.fitted.new_zeros(1 + len(view.given.cloud.moments))
    return none if view.correction is None else view.correction


def _adequacy_concerns(
    response: Response, found: Bounds, adequacy: Adequacy
) -> tuple[Adequacy, list[IUQWarning]]:
    """Whether the replications were enough, and the surfaces that set the ends fit them."""
    views, output = response.views, response.output
    replications = torch.cat([view.given.outputs[output] for view in views])
    if math.isinf(found.relative_error):
        return replace(adequacy, passed=False), [no_variation(output, float(replications[0]))]
    residuals = torch.cat([standardised_residuals(views[i].fit.model) for i in {*found.setters}])
    given = views[found.setters[0]].given.cloud.overload.sets(found.interval)[0]
    low, widened = (
        math.inf if given or views[0].given.range.low < 0 else found.interval.low,
        views[0].given.interval != "percentile",
    )
    return adequacy, concerns(adequacy, residuals, low, len(replications), widened)
