"""Where and how replications run."""

import os
import sys
from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Number
from typing import Any

import torch

from ..atomic import PathLike
from ..errors import InputError
from ..limits import whole_number

_MAX_WORKERS = 1024


@dataclass(frozen=True)
class Runner:
    """Where and how replications run. It holds settings only, so one can serve many calls.

    Parameters
    ----------
    device : str or torch.device, optional
        Where to sample, simulate and fit. The default is the CPU.
    workers : int, concurrent.futures.Executor or dask.distributed.Client
        A number above 1 starts that many processes for each call. An executor or a client is used
        as it is, and left open. One seed gives one result whatever the workers.
    checkpoint : path, optional
        A file that keeps each replication as it finishes. The same call then resumes from it, and
        a call with other data or settings is refused.
    progress : bool, optional
        Show a progress bar. By default one appears in a terminal or notebook after two seconds.

    Examples
    --------
    >>> import iuq_gp as iuq
    >>> inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=80, family="gamma")}
    >>> def mean(draw):
    ...     return draw["x"](500).mean(1)
    >>> runner = iuq.Runner(checkpoint="study.iuq")
    >>> first = iuq.direct_bootstrap(mean, inputs, budget=1000, rng=1, runner=runner)
    >>> again = iuq.direct_bootstrap(mean, inputs, budget=1000, rng=1, runner=runner)
    >>> again.confidence_interval == first.confidence_interval
    True
    """

    device: str | torch.device | None = None
    workers: int | Executor | Any = 1
    checkpoint: PathLike | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        self.torch_device()
        if isinstance(self.workers, Number):
            workers = whole_number("workers", self.workers, 1, _MAX_WORKERS)
            object.__setattr__(self, "workers", workers)
        elif not isinstance(self.workers, Executor) and not _is_dask_client(self.workers):
            raise InputError(
                "workers must be a number of processes, a concurrent.futures.Executor or a Dask "
                f"Client that is not asynchronous; got {self.workers!r:.80}."
            )
        if not isinstance(self.checkpoint, str | os.PathLike | None) or self.checkpoint == "":
            raise InputError(
                f"checkpoint must be a file's path, such as 'run.iuq'; got {self.checkpoint!r:.80}."
            )
        if self.progress not in (None, True, False):
            raise InputError(f"progress must be True, False or None; got {self.progress!r:.80}.")

    def torch_device(self) -> torch.device:
        """The torch device to use. One that does not work is refused with an `InputError`."""
        try:
            device = torch.device("cpu" if self.device is None else self.device)
            if device.type == "mps":
                raise InputError(
                    "The device 'mps' has no float64, which sampling and fitting need. "
                    "Use device='cpu'."
                )
            torch.Generator(device)
            return torch.zeros(1, device=device).device
        except (AssertionError, ImportError, RuntimeError, TypeError) as error:
            raise InputError(
                f"The device {self.device!r} is unavailable ({str(error).splitlines()[0][:100]}). "
                "Use device='cpu', or install a build of torch that supports it."
            ) from None


def checked_runner(runner: Runner | None) -> Runner:
    """Check a method's `runner` argument, and replace None by the default `Runner`."""
    if runner is not None and not isinstance(runner, Runner):
        raise InputError(f"runner must be an iuq.Runner; got {runner!r}.")
    return runner or Runner()


def _is_dask_client(workers: Any) -> bool:
    # Whoever holds a client has imported Dask, so there is no need to.
    dask = sys.modules.get("distributed")
    return dask is not None and isinstance(workers, dask.Client) and not workers.asynchronous
