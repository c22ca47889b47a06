"""Stochastic kriging: dense float64 algebra, and the GPyTorch model that wraps it."""
