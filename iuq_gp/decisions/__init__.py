"""Comparing scenarios on shared resamples and draws."""

from . import saved  # noqa: F401
from .compare import compare_scenarios
from .result import ScenarioResult

__all__ = ["ScenarioResult", "compare_scenarios"]
