"""Likelihood ratios of whole sample paths, over all the inputs."""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from ...inputs.families import Family
from ...inputs.families.likelihood import LinearLikelihood, likelihood
from ...running.replications import Paths
from ..weights import Weights

_BLOCK = 2**16  # ratios a step: small enough to stay in the CPU's cache


class PathLikelihood:
    """The likelihood of a path under each of the `m × D` `members`.

    `families` holds the inputs that differ between members; the others cancel from every ratio.
    """

    def __init__(
        self, families: Mapping[str, Family], columns: Mapping[str, slice], members: Tensor
    ) -> None:
        self.members, self.columns = members, columns
        self.parts = {
            name: likelihood(family, members[:, columns[name]]) for name, family in families.items()
        }
        self._linear = {n: p for n, p in self.parts.items() if isinstance(p, LinearLikelihood)}
        self._others = {n: p for n, p in self.parts.items() if n not in self._linear}
        coefficients = [part.coefficients for part in self._linear.values()]
        self._coefficients = torch.cat([members[:, :0], *coefficients], dim=1)

    def log_ratios(
        self, paths: Mapping[str, Paths], samplers: slice, shares: Tensor
    ) -> Iterator[Tensor]:
        """The logs of each member's likelihood over the mixture's, in blocks of `m × some paths`.

        The mixture draws from the members in `samplers` with these `shares`. With one sampler
        this is the ratio of Feng and Song's equation (2), and otherwise that of (3).
        """
        n_paths = len(next(iter(paths.values())).counts)
        summaries = {name: self._summarise(name, paths[name]) for name in self.parts}
        statistics = torch.cat(
            [self.members.new_empty(n_paths, 0), *(summaries[name] for name in self._linear)], dim=1
        )
        step = max(1, _BLOCK // len(self.members))
        for start in range(0, n_paths, step):
            block = slice(start, start + step)
            logs = statistics[block] @ self._coefficients.T
            for name, part in self._others.items():
                logs += part.evaluate(summaries[name][block]).T
            mixture = Weights.from_logs(logs[:, samplers])
            yield logs.sub_(((mixture.relative @ shares).log_() + mixture.log_largest)[:, None]).T

    def _summarise(self, name: str, paths: Paths) -> Tensor:
        values = paths.values.to(self.members.device).to(self.members)
        if not values.shape[1]:
            values = values.new_ones(len(values), 1)
        return self.parts[name].summarise(values, paths.counts.to(values.device))

    def finite_variance(self, targets: Tensor, samplers: Tensor) -> Tensor:
        """Whether each target's ratio to a mixture of the samplers has finite variance.

        A mixture's density is at least a share of any one sampler's, so one that suits is enough.
        """
        verdicts = []
        for block in targets.split(max(1, _BLOCK // len(samplers))):
            suits = block.new_ones(len(block), len(samplers), dtype=torch.bool)
            for name, part in self.parts.items() if len(block) else ():
                own = self.columns[name]
                suits &= part.finite_variance(block[:, own], samplers[:, own])
            verdicts.append(suits.any(1))
        return torch.cat(verdicts)
