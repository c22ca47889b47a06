"""Intervals that follow a stream of observations (Zhou and Liu 2018)."""

from .quantifier import OnlineQuantifier, OnlineResult

__all__ = ["OnlineQuantifier", "OnlineResult"]
