"""The bootstrap that reweights one set of sample paths (Feng and Song 2019)."""

from .method import likelihood_ratio_bootstrap
from .result import LikelihoodRatioResult

__all__ = ["LikelihoodRatioResult", "likelihood_ratio_bootstrap"]
