"""Each input's contribution, from a small diagnostic experiment (Song and Nelson 2013)."""

from .procedure import RegressionResult, regression_contributions

__all__ = ["RegressionResult", "regression_contributions"]
