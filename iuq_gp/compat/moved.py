"""The names that the old modules in `paths.OLD_MODULES` gave.

Most are today's objects. `Study` and its three functions were the first release's interface for
users' own methods, and now wrap `Run`.
"""

# ruff: noqa: F401 - the import hook reads these names
from operator import attrgetter
from typing import Any

from torch import Tensor

from ..baselines.direct import DirectResult, direct_bootstrap
from ..baselines.likelihood_ratio import LikelihoodRatioResult, likelihood_ratio_bootstrap
from ..baselines.online import OnlineQuantifier, OnlineResult
from ..baselines.regression import RegressionResult, regression_contributions
from ..baselines.screening import ScreeningResult, screening_bootstrap
from ..decisions import ScenarioResult, compare_scenarios
from ..errors import IUQWarning
from ..intervals import Interval, percentile_interval
from ..measures.measure import row_variances
from ..metamodel import Adaptive, Classic, MetamodelResult, metamodel_bootstrap
from ..results.checks import no_variation
from ..running.run import Run

_PARTS = {
    "question": ("confidence_level", "device", "fitted", "inputs", "resample", "seeds"),
    "execution": ("simulate", "unstable"),
}
_MOVED = {name: f"{part}.{name}" for part, names in _PARTS.items() for name in names} | {
    "budget": "budget.limit",
    "output": "question.measure.label",
    "require_budget": "budget.require",
    "spent": "budget.spent",
}


class Study:
    """A `Run` with its parts' attributes side by side."""

    def __init__(self, simulator: Any, inputs: Any, *, settings: Any, **options: Any) -> None:
        self.run = Run(simulator, inputs, settings=settings, **options)
        self.settings = dict(settings)

    def warn(self, warning: IUQWarning) -> None:
        """Issue a warning and keep it for the result."""
        self.run.warning_log.warn(warning)

    def __getattr__(self, name: str) -> Any:
        return attrgetter(_MOVED.get(name, name))(vars(self).get("run"))

    def __enter__(self) -> "Study":
        return self

    def __exit__(self, *error: Any) -> None:
        self.run.__exit__(*error)


def replicate(
    study: Study, parameters: Tensor, n: int, *, first_stream: int | None = None
) -> Tensor:
    return study.run.execution.terms(parameters, n, first_stream=first_stream)


def replicate_fit(study: Study, n: int, *, first_stream: int | None = None) -> Tensor:
    return study.run.execution.terms_at_fit(n, first_stream=first_stream)


def common_fields(study: Study) -> dict[str, Any]:
    return study.run.result_fields()
