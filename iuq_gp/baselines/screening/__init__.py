"""Sequential screening for the two percentiles (Yi, Xie and Zhou 2015)."""

from .procedure import screening_bootstrap
from .result import ScreeningResult

__all__ = ["ScreeningResult", "screening_bootstrap"]
