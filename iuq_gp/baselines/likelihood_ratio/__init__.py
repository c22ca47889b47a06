"""The bootstrap that reweights one set of sample paths (Feng and Song 2019)."""

from .procedure import LikelihoodRatioResult, likelihood_ratio_bootstrap

__all__ = ["LikelihoodRatioResult", "likelihood_ratio_bootstrap"]
