"""Observations, the families fitted to them, and their bootstrap."""
