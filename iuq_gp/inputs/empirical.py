"""The empirical distribution of a resample, for data that no family fits.

Storing every resample's values would take resamples × observations of memory. A resample is
known by a key instead, from which its values are rebuilt when they are needed. Its parameters
are `(mean, std, key)`, and the key 0 stands for the observations themselves.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..seeds import keyed_uniforms
from .model import Sampler, Stream
from .resampling import block_sizes


def _members(keys: Tensor, positions: Tensor, size: int) -> Tensor:
    """Which observation stands at each position of the resamples with these `batch × 1` keys."""
    picks = (keyed_uniforms(keys.long(), positions) * size).long()
    return torch.where(keys == 0, positions, picks)


def empirical_parameters(values: Tensor, keys: Tensor) -> Tensor:
    """The parameters, `n × 3`, of the resamples of sorted `values` with these `n × 1` keys."""
    positions = torch.arange(len(values), device=values.device)
    rows = []
    for block in keys.split(block_sizes(len(keys), len(values))):
        resamples = values[_members(block, positions, len(values))]
        mean = resamples.mean(1, keepdim=True)
        std = (resamples - mean).norm(dim=1, keepdim=True) / math.sqrt(len(values))
        rows.append(torch.cat([mean, std * (std > 1e-14 * mean.abs()), block], dim=1))
    return torch.cat(rows)


@dataclass
class EmpiricalSampler(Sampler):
    """Draws each row's values from that row's resample of the sorted `values`."""

    values: Tensor
    parameters: Tensor
    stream: Stream

    def draw(self, n: int) -> Tensor:
        size, keys = len(self.values), self.parameters[:, 2:]
        positions = (self.stream.uniforms(self.parameters, n) * size).long().clamp_max_(size - 1)
        if self.stream.keys is None:
            return self.values[_members(keys, positions, size)]
        # Common random numbers need inversion, so each resample has to be put in order.
        everyone = torch.arange(size, device=keys.device)
        rows = block_sizes(len(keys), size)
        members = [
            _members(block, everyone, size).sort(dim=1).values.gather(1, ranks)
            for block, ranks in zip(keys.split(rows), positions.split(rows), strict=True)
        ]
        return self.values[torch.cat(members)]

    def mean_and_std(self) -> tuple[Tensor, Tensor]:
        return self.parameters[:, 0], self.parameters[:, 1]
