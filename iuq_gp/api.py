"""The public names, which `iuq_gp` loads from here."""

from .coverage import coverage_study
from .errors import (
    DependentDataWarning,
    InadequateBudgetWarning,
    InputError,
    IUQWarning,
    PoorFitWarning,
    SimulatorError,
    SmallSampleWarning,
    WeightDegeneracyWarning,
)
from .inputs.families import Family
from .inputs.files import read_column, read_durations, read_gaps, read_times
from .inputs.input import Input
from .kriging.model import StochasticKriging
from .loading import load
from .methods.metamodel import Adaptive, Classic, metamodel_bootstrap
from .results.result import Result
from .running.runner import Runner

__all__ = [
    "Adaptive",
    "Classic",
    "DependentDataWarning",
    "Family",
    "IUQWarning",
    "InadequateBudgetWarning",
    "Input",
    "InputError",
    "PoorFitWarning",
    "Result",
    "Runner",
    "SimulatorError",
    "SmallSampleWarning",
    "StochasticKriging",
    "WeightDegeneracyWarning",
    "coverage_study",
    "load",
    "metamodel_bootstrap",
    "read_column",
    "read_durations",
    "read_gaps",
    "read_times",
]
