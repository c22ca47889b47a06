"""Weighted means of the output for many targets, built up from paths that are then dropped."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..weights import Weights, effective_size

# A ratio has mean 1. An average far below it means that the paths missed the target's own region,
# however even the weights look.
_LEAST_AVERAGE_RATIO = 0.05


class Estimates(NamedTuple):
    """For each target: its mean output, that mean's variance, and the effective number of paths."""

    means: Tensor
    variances: Tensor
    effective_sizes: Tensor


class WeightedAverages:
    """Running sums for each of the `targets`, in memory that does not grow with the paths."""

    def __init__(self, targets: Tensor) -> None:
        self.n_paths = 0
        self._origin = targets.new_zeros(())  # the first output, so that squares keep precision
        self._log_unit = targets.new_full((len(targets),), torch.finfo(targets.dtype).min)
        self._sums = targets.new_zeros(2, len(targets))  # of w and wy
        self._squares = targets.new_zeros(3, len(targets))  # of w², w²y and w²y²

    def add(self, log_ratios: Tensor, outputs: Tensor) -> None:
        """Count `n` more paths, with their `targets × n` log ratios."""
        if not self.n_paths:
            self._origin = outputs[0]
        self.n_paths += len(outputs)
        centred = outputs - self._origin
        powers = torch.stack([torch.ones_like(centred), centred, centred.square()])
        weights = Weights.from_logs(log_ratios)
        log_unit = torch.maximum(self._log_unit, weights.log_largest)
        old, new = (self._log_unit - log_unit).exp_(), (weights.log_largest - log_unit).exp_()
        relative = weights.relative.T
        self._sums.mul_(old).addcmul_(powers[:2] @ relative, new)
        self._squares.mul_(old.square()).addcmul_(powers @ relative.square_(), new.square())
        self._log_unit = log_unit

    @property
    def defined(self) -> bool:
        """Whether every ratio so far was a number."""
        return not self._sums.isnan().any()

    def estimates(self, normalise: bool) -> Estimates:
        """Divide by the sum of the ratios if `normalise`, or else by the number of paths.

        A target at which every path is impossible has the mean NaN.
        """
        (total, weighted), (squares, cross, second) = self._sums, self._squares
        unit = self._log_unit.exp() / self.n_paths
        if normalise:
            shift = weighted / total
            means = self._origin + shift
            variances = (second - 2 * shift * cross + shift**2 * squares) / total**2
        else:
            means = unit * (weighted + self._origin * total)
            raw_second = second + 2 * self._origin * cross + self._origin**2 * squares
            variances = unit**2 * raw_second - means**2 / self.n_paths
        sizes = effective_size(total, squares)
        sizes = torch.where(unit * total < _LEAST_AVERAGE_RATIO, sizes.clamp_max(1), sizes)
        return Estimates(means, variances.clamp_min(0), sizes)
