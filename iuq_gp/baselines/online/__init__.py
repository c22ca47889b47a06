"""Intervals that follow a stream of observations (Zhou and Liu 2018)."""

from .quantifier import OnlineQuantifier
from .result import OnlineResult

__all__ = ["OnlineQuantifier", "OnlineResult"]
