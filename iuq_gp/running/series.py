"""Several runs that make up one call, as in a comparison of methods."""

import itertools
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field

from ..seeds import Rng, Seeds
from .checkpoint import Checkpoint
from .inspection.identity import Identity
from .pool import start_pool, stop_pool
from .runner import Runner, checked_runner


@dataclass(frozen=True)
class SeriesRunner(Runner):
    """A runner whose runs are named in the checkpoint by their order, and not by their method."""

    numbers: Iterator[int] = field(default_factory=lambda: itertools.count(1), repr=False)


def place_in_checkpoint(runner: Runner, method: str) -> str:
    """The name under which the checkpoint keeps the run that is starting."""
    return f"study {next(runner.numbers)}" if isinstance(runner, SeriesRunner) else method


@contextmanager
def series(runner: Runner | None, rng: Rng) -> Iterator[tuple[Runner, int]]:
    """A runner and a seed for a fixed sequence of runs.

    The runs share one pool of processes, and one checkpoint even if a method occurs twice.
    With `rng=None` the seed is that of the run being resumed.
    """
    runner, seed = checked_runner(runner), Seeds.from_rng(rng).root
    if runner.checkpoint is not None:
        resumed = Checkpoint(runner.checkpoint, "series", Identity(), seed, any_seed=rng is None)
        with closing(resumed):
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
