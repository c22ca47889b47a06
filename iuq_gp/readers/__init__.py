"""Observations from CSV, TSV, xlsx and one-value-a-line files, as people save them."""

from .options import FileOptions
from .readers import read_column, read_durations, read_gaps, read_times
from .records import read_censored

__all__ = [
    "FileOptions",
    "read_censored",
    "read_column",
    "read_durations",
    "read_gaps",
    "read_times",
]
