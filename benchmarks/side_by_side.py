"""Two default analyses at once, in two processes with no thread settings, against one alone.

python -m benchmarks.side_by_side

It needs two idle cores. The target is a ratio of at most 1.5 for every method.
"""

import os
import statistics
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import iuq_gp as iuq
from iuq_gp.comparison import METHODS
from iuq_gp.simulators import Queue

from .sizes import PROCESSES, scaled
from .tables import header, row
from .timing import seconds

SECONDS = scaled(3.0, 0.01)  # for each method, alone and then together
start_line = None


def online(simulator, inputs, **options):
    quantifier = iuq.OnlineQuantifier(simulator, inputs, **options)
    for gap in np.random.default_rng(1).exponential(1.0, 50):
        quantifier.update({"arrival": gap})


def analyse(name):
    rng = np.random.default_rng(0)
    inputs = {
        "arrival": iuq.Input(rng.exponential(1.0, 100), "gamma"),
        "service": iuq.Input(rng.gamma(3.0, 0.2, 100), "gamma"),
    }
    with warnings.catch_warnings(action="ignore", category=iuq.IUQWarning):
        METHODS.get(name, online)(Queue(customers=30), inputs, output="wait", rng=1)


def keep(barrier):
    global start_line
    start_line = barrier


def timed(name, limit):
    """The seconds of each analysis that began within `limit`, once both processes are here."""
    start_line.wait()
    times, end = [], time.perf_counter() + limit
    while time.perf_counter() < end:
        times.append(seconds(lambda: analyse(name)))
    return times


def main():
    for name in [name for name in os.environ if name.endswith("_THREADS")]:
        del os.environ[name]
    header("Median seconds of an analysis", "Method", "Alone", "Two at once", "Ratio")
    with ProcessPoolExecutor(2, PROCESSES, keep, (PROCESSES.Barrier(2),)) as pool:
        for name in scaled([*METHODS, "online"], ["online"]):
            list(pool.map(timed, [name] * 2, [0.01] * 2))  # each loads what the method needs
            alone = statistics.median(max(pool.map(timed, [name] * 2, [SECONDS, 0]), key=len))
            both = max(map(statistics.median, pool.map(timed, [name] * 2, [SECONDS] * 2)))
            row(name, f"{alone:.2f}", f"{both:.2f}", f"{both / alone:.2f}")


if __name__ == "__main__":
    main()
