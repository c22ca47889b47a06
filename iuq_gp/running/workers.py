"""Handing chunks to an executor, the task that its workers run, and collecting the outcomes."""

import queue
import secrets
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError, SimulatorError
from .inspection.reachable import Reachable
from .isolation import inside_simulator, runs_on, separate_dask
from .job import Job
from .packing import pack, pack_with_modules, unpack
from .pool import start_pool, stop_pool
from .replications import Chunk, Replications

_TASK_SECONDS = 0.1  # long enough to hide the cost of a task, short enough to lose little
_ALWAYS_SENT_BYTES = 2**18
_LEAST_CLUSTER_SLOTS = 32  # a cluster that scales itself grows only when it sees a backlog

Accept = Callable[[Chunk, Replications], None]
_JOBS_KEPT = 2
_jobs: dict[str, Job] = {}
_jobs_lock = threading.Lock()


@dataclass
class TaskOutcome:
    """The replications of a task's finished chunks, in order, and any error that stopped it."""

    parts: list[Replications] = field(default_factory=list)
    seconds: float = 0.0
    error: BaseException | None = None
    cause: bytes | None = None
    trace: str = ""

    def failure(self) -> BaseException | None:
        """The error, with the cause and the traceback that pickling strips from it."""
        if self.error is not None and self.error.__cause__ is None and self.trace:
            try:
                cause = unpack(self.cause or b"")
                cause.add_note(f"In the worker:\n{self.trace}")
            except Exception:  # many exception classes cannot be rebuilt from their arguments
                cause = RuntimeError(f"In the worker:\n{self.trace}")
            self.error.__cause__ = cause
        return self.error


class Workers:
    """Runs a job's chunks in this thread, in a new pool, or on the user's executor or cluster."""

    def __init__(self, job: Job, workers: Any) -> None:
        # An analysis inside a model, or on the executor's own thread, would wait for itself. It
        # runs in this thread instead, which gives the same numbers.
        if runs_on(workers) or (inside_simulator() and not isinstance(workers, int)):
            workers = 1
        self._job, self._workers = job, workers
        self._pool: Executor | None = None
        self._busy = False
        self._chunk_seconds = _TASK_SECONDS
        local = workers == 1 or isinstance(workers, ThreadPoolExecutor)
        self._packed = None if local else pack_job(job)

    def close(self) -> None:
        """End the processes that were started for this job. A user's executor stays open."""
        pool, self._pool = self._pool, None
        if pool is not None:
            stop_pool(pool, at_once=self._busy)

    def run(self, chunks: Sequence[Chunk], accept: Accept, *, salvage: bool) -> None:
        """Pass each chunk to `accept` as it finishes, in any order.

        Of several faults the earliest chunk's is raised, as with one worker. With `salvage`,
        chunks that are running at a fault are waited for and accepted too.
        """
        if self._workers == 1:
            self._job.run_in_turn(chunks, accept)
        else:
            self._busy = True
            # Threads left running would go on changing this process's state.
            self._run_tasks(deque(chunks), accept, salvage or self._packed is None)
            self._busy = False

    def _run_tasks(self, waiting: deque[Chunk], accept: Accept, salvage: bool) -> None:
        separate_dask()
        executor, window = self._executor()
        tasks: dict[Future[Any], list[Chunk]] = {}
        ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        faults: dict[int, BaseException] = {}

        def submit(group: list[Chunk], resend: bool = False) -> None:
            try:
                future = self._submit(executor, group, resend)
            except Exception as error:
                self._require_open_client()
                if not isinstance(error, RuntimeError):
                    raise
                closed = f"The executor given as workers takes no tasks ({error}). Use a new one."
                fault = (
                    InputError(closed)
                    if self._pool is None
                    else self._lost_worker_error(error, group)
                )
                faults[group[0].first] = fault
            else:
                tasks[future] = group
                future.add_done_callback(ended.put)

        try:
            while True:
                while waiting and len(tasks) < window and not faults:
                    size = min(_TASK_SECONDS / self._chunk_seconds, len(waiting) / window)
                    submit([waiting.popleft() for _ in range(max(1, int(size)))])
                needed = [g for g in tasks.values() if not faults or g[0].first < min(faults)]
                if not (tasks if salvage else needed):
                    break
                future = self._next(ended)
                group = tasks.pop(future)
                if future.cancelled() and faults:
                    continue
                outcome = self._outcome(future, group)
                if outcome is None:
                    submit(group, resend=True)
                    continue
                faults |= self._collect(outcome, group, accept)
                if faults:
                    self._cancel([f for f, g in tasks.items() if g[0].first > min(faults)])
        except KeyboardInterrupt:
            for future, group in tasks.items():
                if salvage and future.done() and (outcome := self._outcome(future, group)):
                    self._collect(outcome, group, accept)
            raise
        finally:
            self._cancel(list(tasks))
        if faults:
            raise faults[min(faults)]

    def _cancel(self, futures: list[Future[Any]]) -> None:
        if self._pool is None:  # a pool of our own is shut down instead
            for future in futures:
                future.cancel()

    def _executor(self) -> tuple[Executor, int]:
        """The executor, and how many tasks it takes to keep its workers busy."""
        if isinstance(self._workers, int):
            self._pool = self._pool or start_pool(self._workers)
            return self._pool, 2 * self._workers
        if isinstance(self._workers, Executor):
            return self._workers, 2 * getattr(self._workers, "_max_workers", 128)
        self._require_open_client()
        slots = max(sum(self._workers.nthreads().values()), _LEAST_CLUSTER_SLOTS)
        return self._workers.get_executor(pure=False), 2 * slots

    def _require_open_client(self) -> None:
        is_dask = not isinstance(self._workers, int | Executor)
        if is_dask and self._workers.status in ("closing", "closed"):
            raise InputError("The Dask client given as workers is closed. Connect a new one.")

    def _next(self, ended: queue.SimpleQueue[Future[Any]]) -> Future[Any]:
        # A closed Dask client never ends its futures. And on Windows, Ctrl-C does not interrupt a
        # wait that has no timeout.
        while True:
            with suppress(queue.Empty):
                return ended.get(timeout=1)
            self._require_open_client()

    def _submit(self, executor: Executor, group: list[Chunk], resend: bool) -> Future[Any]:
        if self._packed is None:
            return executor.submit(run_chunks, self._job, group)
        # A job that holds much data goes only to the workers that say they lack it.
        name, job = self._packed
        sent = job if resend or len(job) <= _ALWAYS_SENT_BYTES else None
        return executor.submit(run_packed, name, sent, pack(group))

    def _outcome(self, future: Future[Any], group: list[Chunk]) -> TaskOutcome | None:
        try:
            returned = future.result()
        except Exception as error:
            self._require_open_client()
            return TaskOutcome(error=self._lost_worker_error(error, group))
        outcome: TaskOutcome | None = unpack(returned) if isinstance(returned, bytes) else returned
        return outcome

    def _collect(
        self, outcome: TaskOutcome, group: list[Chunk], accept: Accept
    ) -> dict[int, BaseException]:
        """Accept a task's finished chunks, and return its faults by chunk."""
        faults: dict[int, BaseException] = {}
        for chunk, part in zip(group, outcome.parts, strict=False):
            try:
                accept(chunk, part)
            except SimulatorError as error:
                faults[chunk.first] = error
        if (failure := outcome.failure()) is not None:
            faults[group[len(outcome.parts)].first] = failure
        elif outcome.seconds > 0:
            self._chunk_seconds = outcome.seconds / len(group)
        return faults

    def _lost_worker_error(self, cause: Exception, group: list[Chunk]) -> SimulatorError:
        problem = (
            f"lost a worker ({type(cause).__name__}), which crashed, ran out of memory or was "
            "stopped; any replication then running may be the reason"
        )
        error = self._job.failure(problem, group[0].first, group[0].parameters)
        error.__cause__ = cause
        return error


def run_chunks(job: Job, chunks: Sequence[Chunk]) -> TaskOutcome:
    """Simulate chunks until one fails."""
    outcome = TaskOutcome()
    start = time.perf_counter()
    try:
        for chunk in chunks:
            outcome.parts.append(job.run(chunk))
    except (SimulatorError, KeyboardInterrupt) as error:
        outcome.error = error
    outcome.seconds = time.perf_counter() - start
    return outcome


def pack_job(job: Job) -> tuple[str, bytes]:
    """A unique name under which workers cache the job, and the job as bytes."""
    try:
        reachable = Reachable(job.simulator)
        return secrets.token_hex(16), pack_with_modules((job, reachable.imported), reachable)
    except Exception as error:
        raise InputError(
            f"The simulator cannot be sent to other processes ({type(error).__name__}: {error}). "
            "Create open files, connections and locks inside it, or use workers=1."
        ) from error


def run_packed(name: str, packed_job: bytes | None, packed_chunks: bytes) -> bytes | None:
    """Run packed chunks in a worker process. Return None if the worker must be sent the job."""
    separate_dask()
    with _jobs_lock:
        if name not in _jobs:
            if packed_job is None:
                return None
            try:
                job, modules = unpack(packed_job)
            except Exception as error:
                message = (
                    f"A worker cannot load the simulator ({type(error).__name__}: {error}). "
                    "Every worker needs the packages that it uses, and the same iuq-gp."
                )
                return pack(TaskOutcome(error=InputError(message)))
            job.isolation.modules = modules
            _jobs[name] = job
            if len(_jobs) > _JOBS_KEPT:
                del _jobs[next(iter(_jobs))]
        job = _jobs[name]
    outcome = run_chunks(job, unpack(packed_chunks))
    if outcome.error is not None and (cause := outcome.error.__cause__) is not None:
        outcome.trace = "".join(traceback.format_exception(cause)).rstrip()
        outcome.error.__cause__ = outcome.error.__context__ = None
        with suppress(Exception):  # the traceback then stands in for it
            outcome.cause = pack(cause)
    return pack(outcome)
