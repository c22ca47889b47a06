"""What to simulate: the contract, vectorised models, and adapters for other people's models."""

from .contract import SINGLE_OUTPUT, Draw, Outputs, Simulator, Source
from .markovian import MM1, MM1K, MMInfinity
from .network import ActivityNetwork
from .paired import difference
from .queue import Queue
from .scalar import ScalarSource, per_replication

__all__ = [
    "MM1",
    "MM1K",
    "SINGLE_OUTPUT",
    "ActivityNetwork",
    "Draw",
    "MMInfinity",
    "Outputs",
    "Queue",
    "ScalarSource",
    "Simulator",
    "Source",
    "difference",
    "per_replication",
]
