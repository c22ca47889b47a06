"""Timing that is fair between peers."""

import statistics
import time

from .sizes import scaled


def seconds(work, clock=time.perf_counter):
    start = clock()
    work()
    return clock() - start


def race(*works, rounds=5, clock=time.perf_counter):
    """The median seconds of each. They take turns, after one run each that is not counted."""
    times = [[seconds(work, clock) for work in works] for _ in range(scaled(rounds, 1) + 1)]
    return [statistics.median(column) for column in zip(*times[1:], strict=True)]
