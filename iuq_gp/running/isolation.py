"""Keeping a simulator and the process's global state from affecting each other.

Ciw and salabim seed the global generators, and many models draw from them. Around each call the
generators are seeded for that chunk and then put back, so such a model repeats on any worker and
leaves no trace.
"""

import random
import sys
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from types import FrameType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch

from ..errors import InputError
from ..threads import one_thread

_DASK_MODULES = (
    "dask.sizeof",
    "distributed.comm.core",
    "distributed.protocol.compression",
    "distributed.scheduler",
    "distributed.utils_comm",
)

_dask_generator = random.Random()
_dask_random = SimpleNamespace(
    **{name: getattr(_dask_generator, name, getattr(random, name)) for name in random.__all__}
)


@dataclass
class Isolation:
    """The global state in which one simulator's calls run.

    Threads share the generators and the model's variables, so calls take turns until one is seen
    to leave both alone. `uses_generators` and `keeps_state` are None until that is known. `modules`
    are a worker's copies of the user's modules that the model imports as it runs.
    """

    device: torch.device
    dtype: torch.dtype = field(default_factory=torch.get_default_dtype)
    uses_generators: bool | None = None
    keeps_state: bool | None = None
    modules: dict[str, ModuleType] = field(default_factory=dict)

    @contextmanager
    def call(self, seed: int) -> Iterator[None]:
        """The context for one call of the simulator, with the global generators set to `seed`."""
        separate_dask()
        with one_thread:
            if inside_simulator():
                assert _turn.owner is not None
                _turn.owner.keeps_state = True  # its inner analysis reseeds the generators
                with _borrowed(self, seed):
                    yield
                return
            _turn.join(self, seed)
            try:
                yield
            finally:
                _turn.leave()

    @property
    def overlapped(self) -> bool:
        """Whether other threads' calls may have run at the same time as the current one."""
        return _turn.owner is self and _turn.overlapped

    def reseed(self, seed: int) -> None:
        """Seed the global generators for another call within the same `call` context."""
        # All three are Mersenne Twisters, which equal seeds could put in step.
        random.seed(seed)
        np.random.seed((seed ^ 1) % 2**32)
        for generator in self.generators():
            generator.manual_seed(seed ^ 2)
        if hasattr(ciw := sys.modules.get("ciw"), "rng"):
            vars(ciw)["rng"] = np.random.default_rng(seed)

    def restart(self, seed: int) -> None:
        """Reseed the global generators between scenarios, noting if the last one drew from them."""
        if self.overlapped:  # calls overlap only if the model uses no global generator
            return
        if not self.uses_generators:
            left_at = _probe(self)
            self.reseed(seed)
            if _probe(self) != left_at:
                self.uses_generators = True
        self.reseed(seed)

    def generators(self) -> list[torch.Generator]:
        """Torch's global generators that the simulator may use."""
        if self.device.type != "cuda":
            return [torch.default_generator]
        torch.cuda.init()
        return [torch.default_generator, torch.cuda.default_generators[self.device.index or 0]]


class _Turn:
    """The simulator calls now running. The first saves global state, and the last restores it."""

    def __init__(self) -> None:
        self.threads: set[int] = set()
        self.owner: Isolation | None = None
        self.overlapped = False
        self._changed = threading.Condition()
        self._restore = ExitStack()

    def join(self, isolation: Isolation, seed: int) -> None:
        with self._changed:
            while self.threads and (
                self.owner is not isolation
                or (isolation.uses_generators, isolation.keeps_state) != (False, False)
            ):
                if not self._changed.wait(0.5) and awaited_by(self.threads):
                    raise InputError(
                        "A model waits for another thread to run an analysis, which must wait for "
                        "the model. Call the analysis directly from the model."
                    )
            self.overlapped = bool(self.threads)
            if not self.threads:
                self.owner = isolation
                self._restore.enter_context(_borrowed(isolation, seed))
            self.threads.add(threading.get_ident())

    def leave(self) -> None:
        with self._changed:
            self.threads.remove(threading.get_ident())
            if not self.threads:
                self.owner = None
                self._changed.notify_all()
                self._restore.close()


_turn = _Turn()


def inside_simulator() -> bool:
    """Whether this thread is in a simulator's call, as when a model runs an analysis of its own."""
    return threading.get_ident() in _turn.threads


@contextmanager
def _borrowed(isolation: Isolation, seed: int) -> Iterator[None]:
    """Seed the global generators, note whether they are used, and restore all global state."""
    with ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state(legacy=False))
        for generator in isolation.generators():
            restore.callback(generator.set_state, generator.get_state())
        if hasattr(ciw := sys.modules.get("ciw"), "rng"):
            restore.callback(setattr, ciw, "rng", vars(ciw)["rng"])
        for name, module in isolation.modules.items():
            if name in sys.modules:
                restore.callback(sys.modules.__setitem__, name, sys.modules[name])
            else:
                restore.callback(sys.modules.pop, name, None)
            sys.modules[name] = module
        restore.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(isolation.dtype)
        isolation.reseed(seed)
        if isolation.uses_generators:
            yield
            return
        untouched = _probe(isolation)
        isolation.reseed(seed)
        yield
        isolation.uses_generators = isolation.uses_generators or _probe(isolation) != untouched


def _probe(isolation: Isolation) -> list[float]:
    """One draw from each global generator. Comparing draws is quicker than comparing states."""
    drawn = [
        torch.rand((), generator=generator, dtype=torch.float64, device=generator.device)
        for generator in isolation.generators()
    ]
    return [random.random(), np.random.random(), *map(float, drawn)]


def runs_on(executor: Any) -> bool:
    """Whether the current thread is one of the executor's worker threads."""
    return threading.current_thread() in tuple(getattr(executor, "_threads", ()))


def awaited_by(threads: Iterable[int]) -> bool:
    """Whether any of `threads` is waiting for the current thread or its task: a deadlock."""
    frames = sys._current_frames()
    tasks = _owners(frames[threading.get_ident()], "run")
    mine = [threading.current_thread(), *(getattr(task, "future", None) for task in tasks)]
    awaited = [o for thread in threads for o in _owners(frames.get(thread), "result", "join")]
    return any(isinstance(a, Future | threading.Thread) and a is m for a in awaited for m in mine)


def _owners(frame: FrameType | None, *methods: str) -> Iterator[Any]:
    """The `self` of each frame on a stack that is running a method with one of these names."""
    while frame is not None:
        if frame.f_code.co_name in methods:
            yield frame.f_locals.get("self")
        frame = frame.f_back


def separate_dask() -> None:
    """Give Dask a `random` generator of its own, if Dask is loaded in this process.

    Dask draws from the global one whenever it sizes a message or picks a worker, in a thread beside
    the one that simulates. That would take values, at unrepeatable moments, from any model that
    uses the module, as Ciw does. The change is never undone, since a thread could be in the middle
    of a draw whenever it was made again.
    """
    if "distributed" not in sys.modules:
        return
    for module in _DASK_MODULES:
        names = getattr(sys.modules.get(module), "__dict__", {})
        if names.get("random") is random:
            names["random"] = _dask_random
        if names.get("randint") is random.randint:
            names["randint"] = _dask_random.randint
