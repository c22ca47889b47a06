"""Observations from CSV, TSV, xlsx and one-value-a-line files, as people save them."""

from .cells import FileOptions
from .readers import read_censored, read_column, read_durations, read_gaps, read_times

__all__ = [
    "FileOptions",
    "read_censored",
    "read_column",
    "read_durations",
    "read_gaps",
    "read_times",
]
