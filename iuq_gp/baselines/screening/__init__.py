"""Sequential screening for the two percentiles (Yi, Xie and Zhou 2015)."""

from .procedure import ScreeningResult, screening_bootstrap

__all__ = ["ScreeningResult", "screening_bootstrap"]
