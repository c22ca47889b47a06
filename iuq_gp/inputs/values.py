"""Complete, independent values, from which a family's moments are estimated."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..errors import IUQWarning
from .checks import value_warnings
from .families import Categorical, Family
from .fit import fit_warnings, refitted, sample_moments
from .observations import Observations
from .resampling import resample_averages, resample_rows_twice

_SMALL_SAMPLE_CORRECTIONS_UP_TO = 200


class Values(Observations):
    """Each value is resampled on its own."""

    values: Tensor

    def __init__(self, values: Tensor, family: Family) -> None:
        self.values, self.size, self.recorded = values, len(values), {"the data": values}
        self._family, self._centre = family, float(values.mean())
        self._constant = bool(values.min() == values.max())
        self.fitted = sample_moments(family, values, self._centre)

    def _statistics(self, values: Tensor) -> Tensor:
        return self._family.statistics(values, self._centre)

    def resample(self, n: int, generator: torch.Generator) -> Tensor:
        if self._constant:
            return self.fitted.repeat(n, 1)
        averages = resample_averages(self.values, self._statistics, n, generator)
        return self._family.moments(averages, self._centre, self.size)

    def resample_fit(self, n: int, generator: torch.Generator) -> Tensor | None:
        small = self.size <= _SMALL_SAMPLE_CORRECTIONS_UP_TO
        if self._constant or not small or isinstance(self._family, Categorical):
            return None
        return refitted(self._family, self.fitted, self._centre, self.size, n, generator)

    def resample_twice(
        self, n_outer: int, n_inner: int, generator: torch.Generator
    ) -> Tensor | None:
        averages = resample_rows_twice(self._statistics(self.values), n_outer, n_inner, generator)
        return None if averages is None else self._family.moments(averages, self._centre, self.size)

    def warnings(self, name: str, level: float) -> Iterator[IUQWarning]:
        yield from value_warnings(name, self.values, level * 2 / 3)
        if not self._constant:
            yield from fit_warnings(name, self._family, self.values, level / 3)
