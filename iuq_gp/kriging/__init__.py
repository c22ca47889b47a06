"""Stochastic kriging: dense float64 algebra, and the GPyTorch model that wraps it."""

import warnings

# It warns of torch.jit as it loads, which would stop a program that treats warnings as errors.
with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
    import linear_operator  # noqa: F401
