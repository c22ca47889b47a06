"""An output with a value for each customer, job or part."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor


class Tally:
    """One value for each individual in a replication. It may be empty.

    Its mean, shares and quantiles are over the individuals of all replications together, so a
    busy day weighs more.

    Parameters
    ----------
    values : list, array or tensor
        In a `per_replication` model, any number of values. In a vectorised one, `batch × n`.
    counted : booleans, optional
        Of the same shape: false for a place that holds no individual, whatever its value.

    Examples
    --------
    >>> from iuq_gp.simulators import Tally
    >>> Tally([4.0, 0.0, 7.5], counted=[True, True, False])
    Tally(2 values)
    """

    def __init__(self, values: Any, counted: Any = None) -> None:
        self.values = _as_tensor(values, "values").double()
        self.counted = None
        if counted is not None:
            marks = _as_tensor(counted, "counted")
            if marks.shape != self.values.shape or not ((marks == 0) | (marks == 1)).all():
                raise ValueError(
                    f"A Tally's counted must hold true or false for each value, in the shape "
                    f"{tuple(self.values.shape)}; got {counted!r:.80}."
                )
            self.counted = marks.to(self.values.device).bool()

    def __repr__(self) -> str:
        n = self.values.numel() if self.counted is None else int(self.counted.sum())
        return f"Tally({n:,} values)"


def _as_tensor(values: Any, name: str) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach()
    try:
        listed = values if hasattr(values, "__array__") else list(values)
        if isinstance(values, str | Mapping) or np.asarray(listed).dtype.kind in "mMUSc":
            raise TypeError
        return torch.from_numpy(np.array(listed, dtype=np.float64))
    except (TypeError, ValueError):
        raise ValueError(
            f"A Tally's {name} must be numbers in a list; got {values!r:.80}."
        ) from None


class OnRequest(dict[str, Any]):
    """A dict of outputs, with further ones that `makers` compute only when they are looked up."""

    def __init__(self, outputs: Mapping[str, Any], **makers: Callable[[], Any]) -> None:
        super().__init__(outputs)
        self.makers = makers

    def __missing__(self, name: str) -> Any:
        return self.makers[name]()
