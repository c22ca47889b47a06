"""The public names, which `iuq_gp` loads from here."""

from .baselines.direct import direct_bootstrap
from .baselines.likelihood_ratio import likelihood_ratio_bootstrap
from .baselines.online import OnlineQuantifier
from .baselines.regression import regression_contributions
from .baselines.screening import screening_bootstrap
from .comparison import compare
from .compat import attach_aliases
from .coverage import coverage_study
from .decisions import ScenarioResult, compare_scenarios
from .errors import (
    BootstrapBiasWarning,
    DependentDataWarning,
    InadequateBudgetWarning,
    InputError,
    IUQWarning,
    PoorFitWarning,
    SimulatorError,
    SmallSampleWarning,
    WeightDegeneracyWarning,
)
from .inputs.arrivals import Arrivals
from .inputs.families import Family
from .inputs.input import Input
from .inputs.joint import Joint
from .kriging.model import StochasticKriging
from .measures.measure import Ratio, Share
from .measures.quantile import Quantile
from .metamodel import Adaptive, Classic, metamodel_bootstrap
from .readers import read_censored, read_column, read_durations, read_gaps, read_times
from .results.result import Result, load
from .running.runner import Runner

attach_aliases()

__all__ = [
    "Adaptive",
    "Arrivals",
    "BootstrapBiasWarning",
    "Classic",
    "DependentDataWarning",
    "Family",
    "IUQWarning",
    "InadequateBudgetWarning",
    "Input",
    "InputError",
    "Joint",
    "OnlineQuantifier",
    "PoorFitWarning",
    "Quantile",
    "Ratio",
    "Result",
    "Runner",
    "ScenarioResult",
    "Share",
    "SimulatorError",
    "SmallSampleWarning",
    "StochasticKriging",
    "WeightDegeneracyWarning",
    "compare",
    "compare_scenarios",
    "coverage_study",
    "direct_bootstrap",
    "likelihood_ratio_bootstrap",
    "load",
    "metamodel_bootstrap",
    "read_censored",
    "read_column",
    "read_durations",
    "read_gaps",
    "read_times",
    "regression_contributions",
    "screening_bootstrap",
]
