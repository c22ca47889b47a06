"""Each size in a benchmark has a full value, and a tiny one that only shows that the code runs.

The choice is an environment variable, so that it reaches the processes that a benchmark starts.
`python -m benchmarks.tiny` sets it.
"""

import multiprocessing
import os

TINY = bool(os.environ.get("IUQ_TINY_BENCHMARKS"))


def scaled(full, tiny):
    return tiny if TINY else full


def some(cases, n_tiny=1):
    """All of the cases, or the first few in a tiny run."""
    return list(cases)[: scaled(None, n_tiny)]


# Options for the metamodel, whose defaults are what a full run measures.
EFFORT = scaled({}, {"n_resamples": 500})
# A new process spends seconds on importing torch, so a tiny run starts as few as it can.
PROCESSES = multiprocessing.get_context(scaled("spawn", "fork"))
N_WORKERS = scaled(2, 1)
