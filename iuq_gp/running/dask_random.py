"""Keeping Dask's own threads off the generator of Python's `random` module.

Dask draws from it whenever it sizes a message or picks a worker, in a thread beside the one that
simulates. That would steal values, at unrepeatable moments, from any model that uses the module,
as Ciw does. Dask needs no particular values, so it is given a generator of its own. The change
stays, since a thread could be in the middle of a draw whenever it was made again.
"""

import random
import sys
from types import SimpleNamespace

_USERS = (
    "dask.sizeof",
    "distributed.comm.core",
    "distributed.protocol.compression",
    "distributed.scheduler",
    "distributed.utils_comm",
)

_generator = random.Random()
_stand_in = SimpleNamespace(
    **{name: getattr(_generator, name, getattr(random, name)) for name in random.__all__}
)


def separate_dask() -> None:
    """Give Dask its own generator, if it is loaded in this process."""
    if "distributed" not in sys.modules:
        return
    for module in _USERS:
        names = getattr(sys.modules.get(module), "__dict__", {})
        if names.get("random") is random:
            names["random"] = _stand_in
        if names.get("randint") is random.randint:
            names["randint"] = _stand_in.randint
