"""Confidence intervals for simulations that count the error in their fitted inputs."""
