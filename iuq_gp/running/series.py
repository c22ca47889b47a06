"""Several studies that make up one call, as in a comparison of methods."""

import itertools
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field

from ..seeds import Rng, Seeds
from .checkpoint import Checkpoint
from .identity import Identity
from .pool import start_pool, stop_pool
from .runner import Runner, checked_runner


@dataclass(frozen=True)
class SeriesRunner(Runner):
    """A runner whose studies take their places in the checkpoint by the order they start in."""

    numbers: Iterator[int] = field(default_factory=lambda: itertools.count(1), repr=False)


@contextmanager
def series(runner: Runner | None, rng: Rng) -> Iterator[tuple[Runner, int]]:
    """A runner and a seed for a fixed sequence of studies.

    The studies share one pool of processes, and one checkpoint even if a method occurs twice.
    With `rng=None` the seed is that of the run being resumed.
    """
    runner, seed = checked_runner(runner), Seeds.from_rng(rng).root
    if runner.checkpoint is not None:
        resumed = Checkpoint(runner.checkpoint, "series", Identity(), seed, any_seed=rng is None)
        with closing(resumed):
            resumed.open()
            resumed.keep_seed()
        seed = resumed.seed
    pool = None
    if isinstance(runner.workers, int) and runner.workers > 1:
        pool = start_pool(runner.workers)
    finished = False
    try:
        workers = pool or runner.workers
        yield SeriesRunner(runner.device, workers, runner.checkpoint, runner.progress), seed
        finished = True
    finally:
        if pool is not None:
            stop_pool(pool, at_once=not finished)
