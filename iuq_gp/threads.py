"""Holding OpenMP and every BLAS to one thread while this library computes.

Our algebra is small, so more threads gain little, and their busy waiting makes two analyses on one
machine many times slower than one. Sums also round by how they are split between threads.

`torch.set_num_threads` is of no use here: once it has been called, large batched LU solves hang or
fail for the rest of the process, in the user's code too.
"""

import ctypes
import functools
import itertools
import sys
import threading
from collections.abc import Callable
from contextlib import ContextDecorator
from typing import Any

import scipy.linalg  # noqa: F401 - SciPy has a BLAS of its own, which must be loaded to be found
import torch
from threadpoolctl import ThreadpoolController

_Undo = list[tuple[Callable[[int], object], int]]


class _ThisThread(threading.local):
    depth = 0
    n_modules = 0
    undo: _Undo


class _OneThread(ContextDecorator):
    """Limits OpenMP and BLAS to one thread, as a context manager or a decorator.

    It may be nested, and entered by many threads at once. Each entry looks for libraries that an
    import has loaded since the last.
    """

    def __init__(self) -> None:
        self._mine = _ThisThread()
        self._lock = threading.Lock()
        self._n_inside = 0
        self._undo: _Undo = []

    def __enter__(self) -> None:
        if not self._mine.depth:
            torch.get_num_threads()  # torch sets a thread's count on first use, over any limit
            self._mine.undo, self._mine.n_modules = [], 0
            with self._lock:
                self._n_inside += 1
        if self._mine.n_modules != len(sys.modules):
            self._mine.n_modules = len(sys.modules)
            with self._lock:
                of_process, of_thread = _libraries(self._mine.n_modules)
                self._undo += _hold(of_process)
                self._mine.undo += _hold(of_thread)
            if (set_mkl := _torch_mkl()) is not None:
                self._mine.undo.append((set_mkl, set_mkl(1)))
        self._mine.depth += 1

    def __exit__(self, *error: object) -> None:
        self._mine.depth -= 1
        if not self._mine.depth:
            with self._lock:
                self._n_inside -= 1
                _release(self._mine.undo)
                if not self._n_inside:
                    _release(self._undo)


one_thread = _OneThread()


def _hold(libraries: list[Any]) -> _Undo:
    """Set each library to one thread, and return the setters and counts that undo that."""
    undo = [(_setter(each), n) for each in libraries if (n := each.num_threads or 1) > 1]
    for set_count, _ in undo:
        set_count(1)
    return undo


@functools.lru_cache(maxsize=32)
def _setter(library: Any) -> Any:
    # Recent threadpoolctl lets only the Python thread that set OpenBLAS's count change it again,
    # and here the last thread out restores what the first one in has set.
    if library.internal_api == "openblas" and library.threading_layer == "pthreads":
        for prefix, suffix in itertools.product(("", "scipy_"), ("", "64_", "_64")):
            if found := getattr(library.dynlib, f"{prefix}openblas_set_num_threads{suffix}", None):
                return found
    return library.set_num_threads


def _release(undo: _Undo) -> None:
    while undo:
        set_count, n = undo.pop()
        set_count(n)


@functools.lru_cache(maxsize=1)
def _libraries(n_modules: int) -> tuple[list[Any], list[Any]]:
    """The loaded libraries whose thread count is process-wide, and those with one per thread.

    The search takes milliseconds, so it is made again only once `n_modules` has changed.
    """
    found = ThreadpoolController().lib_controllers
    shared = [each for each in found if getattr(each, "threading_layer", None) == "pthreads"]
    return shared, [each for each in found if each not in shared]


@functools.cache
def _torch_mkl() -> Callable[[int], int] | None:
    """The function that sets the thread count of torch's own MKL, which threadpoolctl misses.

    It returns the old count.

    That MKL follows OpenMP's count only until it is given one of its own, as by MKL_NUM_THREADS.
    """
    return getattr(ctypes.CDLL(torch._C.__file__), "MKL_Set_Num_Threads_Local", None)
