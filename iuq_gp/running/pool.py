"""The processes behind `Runner(workers=n)`."""

import os
import signal
import threading
import time
from concurrent.futures import Executor
from importlib import import_module

from joblib.externals import loky  # type: ignore[import-untyped]

_THREAD_LIMITS = (
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def start_pool(workers: int) -> Executor:
    """A pool of single-threaded processes, which start with its first task.

    It is not loky's reusable pool, whose workers would go on running the old code of a module
    that the user has since corrected.
    """
    pool: Executor = loky.ProcessPoolExecutor(
        workers,
        initializer=_prepare_worker,
        initargs=(os.getpid(),),
        env=dict.fromkeys(_THREAD_LIMITS, "1"),
    )
    return pool


def stop_pool(pool: Executor, *, at_once: bool) -> None:
    """End the processes, `at_once` if nobody wants what they are working on."""
    pool.shutdown(wait=True, kill_workers=at_once)  # type: ignore[call-arg]


def _prepare_worker(parent: int) -> None:
    # Ctrl-C reaches every process of a terminal. The parent alone handles it, and ends the pool.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=_exit_without, args=(parent,), daemon=True).start()
    # The first chunk runs on one worker alone, and the others can load torch meanwhile.
    import_module("..inputs.input", __package__)


def _exit_without(parent: int) -> None:
    """A parent that was killed cannot end its workers."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)
