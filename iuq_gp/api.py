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
from .inputs.input import Input
from .results.result import Result
from .running.runner import Runner

__all__ = [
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
    "WeightDegeneracyWarning",
    "coverage_study",
]
