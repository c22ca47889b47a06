"""What to simulate: the contract, vectorised models, and adapters for other people's models."""

from .ciw_adapter import ciw_distribution
from .contract import (
    EVERY_OUTPUT,
    SINGLE_OUTPUT,
    Declarations,
    Draw,
    Outputs,
    Simulator,
    Source,
    declarations,
    unstable_rows,
    values_when_unstable,
)
from .lineup import Lineup, Scenarios, SharedDraw
from .markovian import MM1, MM1K, MMInfinity
from .network import ActivityNetwork
from .orders import RemoteOrders
from .paired import difference
from .queue import Queue
from .scalar import ScalarSource, per_replication
from .tally import Tally

__all__ = [
    "EVERY_OUTPUT",
    "MM1",
    "MM1K",
    "SINGLE_OUTPUT",
    "ActivityNetwork",
    "Declarations",
    "Draw",
    "Lineup",
    "MMInfinity",
    "Outputs",
    "Queue",
    "RemoteOrders",
    "ScalarSource",
    "Scenarios",
    "SharedDraw",
    "Simulator",
    "Source",
    "Tally",
    "ciw_distribution",
    "declarations",
    "difference",
    "per_replication",
    "unstable_rows",
    "values_when_unstable",
]
