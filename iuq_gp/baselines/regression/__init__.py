"""Each input's contribution, from a small diagnostic experiment (Song and Nelson 2013)."""

from .procedure import regression_contributions
from .result import RegressionResult

__all__ = ["RegressionResult", "regression_contributions"]
