"""What to simulate: the contract, vectorised models, and adapters for other people's models."""

from .contract import SINGLE_OUTPUT, Draw, Outputs, Simulator, Source
from .paired import difference
from .queue import Queue
from .scalar import ScalarSource, per_replication

__all__ = [
    "SINGLE_OUTPUT",
    "Draw",
    "Outputs",
    "Queue",
    "ScalarSource",
    "Simulator",
    "Source",
    "difference",
    "per_replication",
]
