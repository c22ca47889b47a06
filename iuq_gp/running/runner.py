"""Where and how replications run."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch

from ..errors import InputError
from .job import Chunk, Job
from .replications import Replications


@dataclass(frozen=True)
class Runner:
    """Where and how replications run. It holds settings only, so one can serve many calls.

    Parameters
    ----------
    device : str or torch.device, optional
        Where to sample, simulate and fit. The default is the CPU.
    progress : bool, optional
        Show a progress bar. By default one appears in a terminal or notebook after two seconds.
    """

    device: str | torch.device | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        self.torch_device()

    def torch_device(self) -> torch.device:
        """The device, once it has been seen to work."""
        try:
            device = torch.device("cpu" if self.device is None else self.device)
            torch.Generator(device)
            return torch.zeros(1, device=device).device
        except (AssertionError, ImportError, RuntimeError, TypeError) as error:
            raise InputError(
                f"The device {self.device!r} is unavailable ({str(error).splitlines()[0][:100]}). "
                "Use device='cpu', or install a build of torch that supports it."
            ) from None

    def run(self, job: Job, chunks: Sequence[Chunk]) -> Iterator[Replications]:
        """The chunks' replications, in order."""
        return map(job.run, chunks)
