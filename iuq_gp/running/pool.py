"""The processes behind `Runner(workers=n)`.

This module imports no torch, so that a new worker sets up its signals before that slow import.
"""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing import resource_tracker
from typing import Any

from joblib.externals import loky  # type: ignore[import-untyped]

_THREAD_LIMITS = (
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class _Pool(loky.ProcessPoolExecutor):  # type: ignore[misc]
    _started = False

    def submit(self, *task: Any) -> Any:
        if self._started:
            return super().submit(*task)
        self._started = True
        with _ctrl_c_deferred():
            return super().submit(*task)


@contextmanager
def _ctrl_c_deferred() -> Iterator[None]:
    """Hold back Ctrl-C while processes start, so that they ignore it and none is half started."""
    if os.name != "posix":
        yield
        return
    resource_tracker.ensure_running()  # starting it later would unblock the signal
    pressed: list[int] = []
    handler = signal.getsignal(signal.SIGINT)
    in_main_thread = threading.current_thread() is threading.main_thread()
    handles = in_main_thread and handler is not None
    if handles:
        signal.signal(signal.SIGINT, lambda number, frame: pressed.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        if handles:
            signal.signal(signal.SIGINT, handler)
        if pressed:
            signal.raise_signal(signal.SIGINT)


def start_pool(workers: int) -> Executor:
    """A pool of single-threaded processes, which start with its first task.

    It is not loky's reusable pool, whose workers would go on running the old code of a module
    that the user has since corrected.
    """
    pool: Executor = _Pool(
        workers,
        initializer=_prepare_worker,
        initargs=(os.getpid(),),
        env=dict.fromkeys(_THREAD_LIMITS, "1"),
    )
    return pool


def stop_pool(pool: Executor, *, at_once: bool) -> None:
    """End the pool's processes. With `at_once`, kill them without waiting for their tasks."""
    pool.shutdown(wait=True, kill_workers=at_once)  # type: ignore[call-arg]


def _prepare_worker(parent: int) -> None:
    # Ctrl-C reaches every process of a terminal. The parent alone handles it, and ends the pool.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
    threading.Thread(target=_exit_without, args=(parent,), daemon=True).start()
    # Loky retires a worker that has grown by 300 MB, with a warning that hangs it under -W error.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = float("inf")
    # The first chunk runs on one worker alone, and the others can load torch meanwhile.
    import_module("..inputs.input", __package__)


def _exit_without(parent: int) -> None:
    """End this worker once its parent is gone, since a killed parent cannot do so."""
    if sys.platform == "win32":  # where an orphan keeps its parent's id
        windows = import_module("_winapi")
        with suppress(OSError):  # the parent is gone already
            handle = windows.OpenProcess(windows.SYNCHRONIZE, False, parent)
            windows.WaitForSingleObject(handle, windows.INFINITE)
    else:
        while os.getppid() == parent:
            time.sleep(0.5)
    os._exit(1)
