"""The result of the metamodel-assisted bootstrap."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import pandas as pd
import torch
from torch import Tensor

from ..errors import InputError, IUQWarning, unknown
from ..intervals import Interval
from ..kriging.model import StochasticKriging
from ..kriging.surface import small_algebra
from ..limits import whole_number
from ..measures.measure import Measure, totals_of
from ..report.plots import Drawing, panels
from ..results.result import Result
from ..running.question import measures_of
from . import plots
from .adaptive import Adaptive
from .adequacy import Adequacy
from .analysis import analyse
from .classic import Classic
from .experiment import Experiment
from .forecast import Forecast, Now
from .planning import DataPlan, plan
from .response import respond
from .uncertainty import leave_one_out

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MetamodelResult(Result):
    """A `Result` with the metamodel behind it.

    Attributes
    ----------
    conditional_interval : Interval
        The ordinary interval: for the mean output at the fitted inputs, as if they were exact.
    endpoint_standard_errors : Interval
        How far each endpoint may be from the one that the true response would give.
    adequacy : Adequacy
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
        cloud = self._experiment.cloud
        return cloud.moments[: cloud.parts[0]]

    @property
    def moment_names(self) -> list[str]:
        """The names of the `d` moments, such as "arrival.mean"."""
        return [f"{name}.{moment}" for name, fit in self.inputs.items() for moment in fit.moments]

    @property
    def design_points(self) -> Tensor:
        """The moments, `k × d`, at which replications were run."""
        return self._experiment.design.points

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
        experiment, (measure, *rest) = self._experiment, measures_of(name)
        if rest:
            first, *others = (self.for_output(each) for each in (measure, *rest))
            return first.beside(others)
        if measure in self.measures:
            return cast(MetamodelResult, super().for_output(measure))
        for output in measure.outputs:
            _require_output(experiment, output)
        response = respond(experiment, measure, self.recipe)
        return MetamodelResult(**analyse(experiment, response, self.recipe, self._data_warnings))

    @small_algebra
    def width_after(self, observations: Mapping[str, int]) -> float:
        """The interval's width to expect after so many more observations of each input.

        They count the unit that is resampled, such as days. The forecast assumes that the fits stay
        where they are, and that simulation error does too.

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
        noise = 1 - self.variance_split.data_share if self.variance_split else 0.0
        now = Now(self.confidence_interval.width, noise, self._family_uncertainty)
        return Forecast(self._experiment, self._model, self._experiment.boundary(), now)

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
        variances = {name: part.variance for name, part in self.contributions.items()}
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
        return pd.DataFrame(leave_one_out(self._model).numpy(force=True), columns=names)

    def plot(self) -> "Figure":
        """The measure over the resamples with both intervals, and where replications were run.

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
        """Each design point against its prediction from the others, and the residuals.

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
        (figure, (left, right)), table = panels(2), self.leave_one_out()
        plots.draw_predictions(left, table, self._quantity)
        plots.draw_residuals(right, table, self._quantity)
        return figure

    @small_algebra
    def _draw_design(self, panel: "Axes") -> None:
        plots.draw_design(panel, self._experiment, self._model, self.moment_names, self._quantity)

    def _diagnostics(self) -> dict[str, Drawing]:
        left_out: dict[str, Any] = {"table": self.leave_one_out(), "output": self._quantity}
        return super()._diagnostics() | {
            "The inputs at which the simulation was run.": self._draw_design,
            "Each point against its prediction from the others. Some have few runs.": partial(
                plots.draw_predictions, **left_out
            ),
            "The errors of those predictions.": partial(plots.draw_residuals, **left_out),
        }

    @property
    def _outputs(self) -> list[str]:
        return list(self._experiment.columns)

    @property
    def _usual_interval(self) -> Interval | None:
        ran_at_fit = (self._experiment.design.stage == 0).any()
        return self.conditional_interval if ran_at_fit else None

    def _sources(self) -> list[str]:
        pairs = zip(
            ("lower", "upper"),
            self.confidence_interval,
            self.endpoint_standard_errors,
            self._overloaded.sets(self.confidence_interval),
            strict=True,
        )
        errors = [
            f"{float(f'{e:.2g}'):,g} at the {side} end"
            for side, end, e, given in pairs
            if math.isfinite(end) and not given
        ]
        return super()._sources() + [
            f"Simulation leaves a standard error of {' and '.join(errors)}."
        ] * bool(errors)

    def _method(self) -> list[str]:
        verdict = "passed" if self.adequacy.passed else "failed"
        return [
            *super()._method(),
            f"{type(self.recipe).__name__} recipe, {len(self.design_points):,} design points, "
            f"{self.interval} interval; the check for enough replications {verdict}.",
        ]


def _require_output(experiment: Experiment, name: str) -> None:
    if name not in experiment.columns:
        hint = " A built-in model's tally is only kept if output= names it."
        error = unknown("output", name, experiment.columns)
        raise InputError(f"{error}{hint * name.startswith('each')}")
    values = torch.cat([totals_of(world.columns[name]) for world in experiment.worlds])
    if failed := int((~values.isfinite()).sum()):
        raise InputError(f"The output {name!r} is NaN or infinite in {failed:,} replications.")
