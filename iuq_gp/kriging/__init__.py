"""Stochastic kriging: one GPyTorch model, its exact algebra, and its fitting."""

import warnings

# linear_operator warns of torch.jit as it loads, in a category that depends on torch's version.
# That would be printed in every run, and would stop a program that treats warnings as errors.
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message=r".*torch\.jit")
    import linear_operator  # noqa: F401
