"""Opening saved results."""

from . import storage
from .errors import InputError
from .results.result import Result


def load(path: storage.PathLike) -> Result:
    """The result that `result.save(path)` wrote, with its tensors on the CPU."""
    value = storage.read(path)
    if not isinstance(value, Result):
        raise InputError(
            f"{path} holds no result. An online state opens with OnlineQuantifier.load, since it "
            "needs its simulator."
        )
    return value
