"""The result of the metamodel-assisted bootstrap, and how it is made from a fitted metamodel."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar, cast

import pandas as pd
from torch import Tensor

from ..errors import InputError, IUQWarning, Note, amended, unknown, warn
from ..inputs.fit import POOR_FIT
from ..inputs.schemes import NONPARAMETRIC_MOMENTS
from ..intervals import Interval
from ..kriging.model import StochasticKriging
from ..kriging.surface import small_algebra
from ..limits import whole_number
from ..measures.measure import Measure
from ..report.description import Drawing, Forecasts
from ..report.plots import panels
from ..results.checks import bias_warnings
from ..results.family import FamilyUncertainty
from ..results.result import RESULT_KEYS, Result
from ..running.question import measures_of
from ..stored import DOCUMENTS
from ..variance import VarianceSplit, contributions_from
from . import diagnostics
from .adequacy import Adequacy, check_adequacy, tail_warnings, unexplained_warnings
from .contributions import shapley_effects
from .experiment import Experiment
from .interval import IntervalEstimate, estimate_interval
from .planning import DataPlan, Forecast, plan
from .recipes import Adaptive, Classic
from .saved import METAMODEL_KEYS
from .surfaces import Metamodel, Predictor, fit_metamodel
from .tails import envelope

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

METHOD = "metamodel-assisted bootstrap"
_R = TypeVar("_R", bound=Result)


@DOCUMENTS.register("metamodel", **RESULT_KEYS, **METAMODEL_KEYS)
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MetamodelResult(Result):
    """A `Result` with the metamodel behind it.

    Attributes
    ----------
    conditional_interval : Interval
        The interval that counts simulation error only, as if the fitted inputs were exact.
    endpoint_standard_errors : Interval
        How far each endpoint may be from the one that the true response would give.
    adequacy : Adequacy
        Whether there were enough replications.
    recipe : Adaptive or Classic
    """

    conditional_interval: Interval
    endpoint_standard_errors: Interval
    adequacy: Adequacy
    recipe: Adaptive | Classic
    _experiment: Experiment
    _model: StochasticKriging
    _data_warnings: tuple[IUQWarning, ...]

    @property
    def interval(self) -> str:
        """The kind of interval: "percentile", "expanded" or "calibrated"."""
        return self._experiment.interval

    @property
    def bootstrap_moments(self) -> Tensor:
        """The moments, `B × d`, behind `bootstrap_distribution`."""
        return self._experiment.main.resamples.first_scheme().moments

    @property
    def moment_names(self) -> list[str]:
        """The names of the `d` moments, such as "arrival.mean"."""
        return [f"{name}.{moment}" for name, fit in self.inputs.items() for moment in fit.moments]

    @property
    def design_points(self) -> Tensor:
        """The moments, `k × d`, at which replications were run."""
        return self._experiment.main.design.points

    @cached_property
    @small_algebra
    def model(self) -> StochasticKriging:
        """The BoTorch model behind the interval. It is a copy, so changing it changes no figure."""
        model = copy.deepcopy(self._model)
        model.settle_constant()
        return model

    @small_algebra
    def for_output(self, name: str | Measure) -> "MetamodelResult":
        """The result for another output's mean, or any measure, from the same replications.

        Returns
        -------
        MetamodelResult

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
        >>> def model(draw):
        ...     days = draw["x"](50).mean(1)
        ...     return {"days": days, "cost": 200 * days}
        >>> result = iuq.metamodel_bootstrap(model, inputs, output="days", rng=1)
        >>> round(result.for_output("cost").estimate, -1)
        1000.0
        """
        measure, *rest = measures_of(name)
        if rest:
            first, *others = (self.for_output(each) for each in (measure, *rest))
            return first._beside(others)
        if measure in self.measures:
            return cast(MetamodelResult, super().for_output(measure))
        for output in measure.outputs:
            _require_output(self._experiment, output)
        metamodel = fit_metamodel(self._experiment, measure, self.recipe._fit)
        result = result_of(metamodel, self.recipe, self._data_warnings)
        for warning in result._own_warnings:
            warn(warning)
        return result

    @small_algebra
    def width_after(self, observations: Mapping[str, int]) -> float:
        """The interval's width to expect after so many more observations of each input.

        They count the unit that is resampled, such as days. The forecast assumes that new data look
        like the old, and that simulation error stays as it is.

        Returns
        -------
        float

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
        >>> result = iuq.metamodel_bootstrap(lambda draw: draw["x"](50).mean(1), inputs, rng=1)
        >>> round(result.width_after({"x": 240}) / result.confidence_interval.width, 1)
        0.5
        """
        if not isinstance(observations, Mapping):
            raise InputError(
                "width_after takes further observations by input, such as {'service': 400}; got "
                f"{observations!r:.80}."
            )
        for name in observations.keys() - self.inputs.keys():
            raise unknown("input", name, self.inputs)
        extra = {k: whole_number(f"The number for {k!r}", n, 0) for k, n in observations.items()}
        return self._forecast.width_after(extra)

    @cached_property
    def _forecast(self) -> Forecast:
        return Forecast(
            self._experiment,
            self._model,
            self._experiment.main.boundary(),
            self.confidence_interval.width,
            simulation_share=1 - self.variance_split.data_share if self.variance_split else 0.0,
            family_uncertainty=self._family_uncertainty,
        )

    @small_algebra
    def plan_data(self, n: float, costs: Mapping[str, float] | None = None) -> DataPlan:
        """How to spend `n` more observations, and the width to expect.

        With `costs`, the price of one observation of each input (1 if left out), `n` is the
        amount to spend.

        Returns
        -------
        DataPlan

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
        >>> result = iuq.metamodel_bootstrap(lambda draw: draw["x"](50).mean(1), inputs, rng=1)
        >>> result.plan_data(100, costs={"x": 4}).observations
        {'x': 25}
        """
        variances = {name: part.share for name, part in self.contributions.items()}
        return plan(self._forecast, variances, n, costs)

    @small_algebra
    def leave_one_out(self) -> pd.DataFrame:
        """Each design point's mean, its prediction from the others, and the standard residual.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
        >>> result = iuq.metamodel_bootstrap(lambda draw: draw["x"](50).mean(1), inputs, rng=1)
        >>> list(result.leave_one_out())
        ['observed', 'predicted', 'residual', 'x.mean', 'x.std']
        """
        names = ["observed", "predicted", "residual", *self.moment_names]
        return pd.DataFrame(diagnostics.leave_one_out(self._model).numpy(force=True), columns=names)

    def plot(self) -> "Figure":
        """Plot the measure over the resamples with both intervals, and where replications were run.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
        >>> result = iuq.metamodel_bootstrap(lambda draw: draw["x"](50).mean(1), inputs, rng=1)
        >>> result.plot().savefig("interval.png")
        """
        figure, (left, right) = panels(2)
        self._draw_distribution(left)
        self._draw_design(right)
        return figure

    def plot_diagnostics(self) -> "Figure":
        """Plot each design point against its prediction from the others, and the residuals.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import iuq_gp as iuq
        >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
        >>> result = iuq.metamodel_bootstrap(lambda draw: draw["x"](50).mean(1), inputs, rng=1)
        >>> result.plot_diagnostics().savefig("diagnostics.png")
        """
        figure, (left, right) = panels(2)
        table = self.leave_one_out()
        diagnostics.draw_predictions(left, table, self._quantity)
        diagnostics.draw_residuals(right, table, self._quantity)
        return figure

    @small_algebra
    def _draw_design(self, panel: "Axes") -> None:
        diagnostics.draw_design(
            panel, self._experiment, self._model, self.moment_names, self._quantity
        )

    def _diagnostics(self) -> dict[str, Drawing]:
        left_out: dict[str, Any] = {"table": self.leave_one_out(), "output": self._quantity}
        return super()._diagnostics() | {
            "The inputs at which the simulation was run.": self._draw_design,
            "Each point against its prediction from the others. Some have few runs.": partial(
                diagnostics.draw_predictions, **left_out
            ),
            "The errors of those predictions.": partial(diagnostics.draw_residuals, **left_out),
        }

    @property
    def _own_warnings(self) -> tuple[IUQWarning, ...]:
        """The warnings about this metamodel, without those about the data and the simulator."""
        return tuple(warning for warning in self.warnings if warning not in self._data_warnings)

    @property
    def _outputs(self) -> list[str]:
        return list(self._experiment.main.columns)

    @property
    def _usual_interval(self) -> Interval | None:
        return self.conditional_interval if self._experiment.main.ran_at_fit else None

    @property
    def _forecasts(self) -> Forecasts:
        return Forecasts(self.width_after, lambda: self.plan_data(1)._settling())

    def _sources(self) -> list[str]:
        interval, errors = self.confidence_interval, []
        for index, is_overload in enumerate(self._overloaded.sets(interval)):
            if math.isfinite(interval[index]) and not is_overload:
                error = float(f"{self.endpoint_standard_errors[index]:.2g}")
                errors.append(f"{error:,g} at the {('lower', 'upper')[index]} end")
        return [f"Simulation leaves a standard error of {' and '.join(errors)}."] if errors else []

    def _method(self) -> list[str]:
        verdict = "passed" if self.adequacy.passed else "failed"
        return [
            *super()._method(),
            f"{type(self.recipe).__name__} recipe, {len(self.design_points):,} design points, "
            f"{self.interval} interval; the check for enough replications {verdict}.",
        ]


def _require_output(experiment: Experiment, name: str) -> None:
    if name not in experiment.main.columns:
        error = unknown("output", name, experiment.main.columns)
        if name.startswith("each"):
            error = InputError(
                f"{error} A built-in model's tally is only kept if output= names it."
            )
        raise error
    experiment.require_finite(name)


def result_of(
    metamodel: Metamodel, recipe: Adaptive | Classic, data_warnings: tuple[IUQWarning, ...]
) -> MetamodelResult:
    """The last steps: the interval, the adequacy check, and the inputs' contributions.

    The result keeps its warnings, and it is for the caller to issue them.
    """
    experiment, main = metamodel.experiment, metamodel.predictors[0]
    data_warnings = with_own_families(experiment, data_warnings)
    found = estimate_interval(metamodel)
    verdict = recipe._adequacy(metamodel, found.relative_error)
    adequacy, warnings = check_adequacy(metamodel, found, verdict)

    means, error = found.means[0], found.errors[0]
    own_means = means if main.correction is None else means - main.correction[1:]
    effects, sampling_errors = shapley_effects(metamodel, own_means)
    from_data = float(effects.sum()) + error.unexplained

    bootstrap = main.resamples.first_scheme()
    overload = bootstrap.overload
    distribution = overload.filled(means[: bootstrap.n_first])
    estimate, conditional = _at_fit(metamodel, main, recipe)

    warnings += unexplained_warnings(metamodel, found, from_data)
    if overload.at_fit is None and from_data > 4 * error.variance:
        at_fit = float(main.surface.mean_at(main.centre))
        at_fit += 0.0 if main.correction is None else float(main.correction[0])
        n_inputs = len(experiment.inputs)
        warnings += bias_warnings(distribution, at_fit, 0.0, n_inputs, metamodel.measure.label)
    warnings += tail_warnings(metamodel, found)
    for predictor in metamodel.predictors:
        if assumed := predictor.resamples.overload.warnings(
            metamodel.measure.label, found.interval
        ):
            warnings += assumed
            break

    return MetamodelResult(
        method=METHOD,
        output=metamodel.measure.label,
        estimate=estimate,
        confidence_interval=found.interval,
        confidence_level=experiment.confidence_level,
        bootstrap_distribution=metamodel.range.applied(distribution),
        n_replications=experiment.n_replications,
        inputs=experiment.inputs,
        seed=experiment.seed,
        warnings=(*data_warnings, *warnings),
        variance_split=VarianceSplit._of(from_data, error.variance, main.fit.magnitude),
        contributions=contributions_from(
            experiment.inputs,
            effects,
            sampling_errors.hypot(error.contributions),
            main.fit.magnitude,
        ),
        systems_compared=experiment.systems_compared,
        conditional_interval=conditional,
        endpoint_standard_errors=found.standard_errors,
        adequacy=adequacy,
        recipe=recipe,
        _overload=overload if overload.chance else None,
        _measure=metamodel.measure,
        _family_uncertainty=_family_uncertainty(metamodel, found, recipe),
        _experiment=experiment,
        _model=metamodel.over_moments.model,
        _data_warnings=data_warnings,
    )


def with_own_families(
    experiment: Experiment, data_warnings: tuple[IUQWarning, ...]
) -> tuple[IUQWarning, ...]:
    """The data's warnings, with a note in place of poor fit for a family never drawn from."""
    if NONPARAMETRIC_MOMENTS not in experiment.main.resamples.schemes:
        return data_warnings
    names = experiment.uncertain_families
    notes = [
        Note(
            f"The model reads the moments of {name!r} and never draws from it, so any family is "
            "the model's own. The interval does not count the chance that this family is wrong.",
            code="family-is-the-models",
            subject=name,
        )
        for name in names
    ]
    kept = [each for each in data_warnings if each.code != POOR_FIT or each.subject not in names]
    return tuple(dict.fromkeys([*kept, *notes]))


def _at_fit(
    metamodel: Metamodel, predictor: Predictor, recipe: Adaptive | Classic
) -> tuple[float, Interval]:
    """The estimate in one stratum, and its interval for simulation error only."""
    if (overloaded := predictor.resamples.overload.at_fit) is not None:
        return overloaded, Interval(overloaded, overloaded)
    estimate, ends = recipe._at_fit(predictor, metamodel.experiment.confidence_level)
    figures, known = predictor.centre.new_tensor([estimate, *ends]), metamodel.range
    if predictor.correction is not None:
        figures = (figures + predictor.correction[0]).clamp(known.low, known.high)
    estimate, low, high = known.applied(figures).tolist()
    return estimate, Interval(low, high)


def _family_uncertainty(
    metamodel: Metamodel, found: IntervalEstimate, recipe: Adaptive | Classic
) -> FamilyUncertainty | None:
    """The answers with the chosen families and with the data themselves, if both were simulated."""
    if len(metamodel.predictors) == 1:
        return None
    answers: list[Any] = []
    for predictor in metamodel.predictors:
        ends = envelope(found.by_scheme[scheme] for scheme in predictor.resamples.schemes)
        answers += [_at_fit(metamodel, predictor, recipe)[0], Interval(*ends.tolist())]
    return FamilyUncertainty(metamodel.experiment.uncertain_families, *answers)


def combined(results: Sequence[_R]) -> _R:
    """One result for a list of outputs, in which each metamodel's warnings name their output."""

    def labelled(result: _R) -> _R:
        if len(results) == 1 or not isinstance(result, MetamodelResult):
            return result
        own = [
            amended(warning, finding=f"For {result.output!r}: {warning.finding}")
            for warning in result._own_warnings
        ]
        return replace(result, warnings=(*result._data_warnings, *own))

    first, *others = map(labelled, results)
    return first._beside(others)
