"""Resamples whose upper tail is drawn from a generalised Pareto posterior.

A sample from a skewed distribution usually lacks its rarest large values, and so does every plain
resample of it. An interval from those is too low. So the k largest of m observations, with k about
√m, are also taken as the excesses of a generalised Pareto distribution over the next largest
(Pickands 1975). A resample then draws that distribution's scale σ and shape ξ from their posterior.
"""

import math

import torch
from torch import Tensor

from ..seeds import keyed_uniforms
from .empirical import KEYS, KeyedResamples
from .resampling import block_sizes
from .shape import top_of

_SHARE_WITH_TAIL = 2 / 3
_LEAST_EXCESSES = 5
# The prior is flat in log σ. The shape's is normal, and stops short of an infinite variance.
_SHAPE_MEAN, _SHAPE_STD, _LEAST_SHAPE, _MOST_SHAPE = 0.1, 0.15, -0.49, 0.45
_GRID_SHAPES, _GRID_SCALES = 24, 40
# The atoms that are added beyond the data, as multiples of the largest observed excess.
_BEYOND = (1.2, 1.5, 2.0, 3.0, 5.0, 10.0)


class ParetoTail(KeyedResamples):
    """Wraps the resamples `seen`, and gives two thirds of them a Pareto tail for their top values.

    Such a resample has a key of `KEYS` or more. The tail takes the probability of the k + 1 largest
    observations, since a new value exceeds the (k + 1)th largest with the chance (k + 1)/(m + 1).
    The tail's atoms are those observations and a few larger values, up to `limit`.
    If the three largest values are equal, the data look capped, and no resample has a tail.
    """

    def __init__(self, seen: KeyedResamples, limit: float = math.inf) -> None:
        values = seen.atoms
        n_excesses = min(max(_LEAST_EXCESSES, round(math.sqrt(len(values)))), len(values) - 1)
        self._seen, self._threshold = seen, len(values) - n_excesses - 1  # the threshold's index
        threshold = values[self._threshold]
        excesses = values[-n_excesses:] - threshold
        self._is_capped = bool(values[-min(3, len(values))] == values[-1])
        if self._is_capped:
            self.atoms = values
            return
        beyond = threshold + excesses[-1] * values.new_tensor(_BEYOND)
        if (values == values.round()).all():
            beyond = beyond.ceil()
        self.atoms = torch.cat([values, beyond.clamp_max(limit)])
        scales, shapes, chances = _posterior(excesses)
        self._cumulative = chances.cumsum(0)
        self._tails = _on_atoms(self.atoms[self._threshold :] - threshold, scales, shapes)

    def draw_keys(self, n: int, generator: torch.Generator) -> Tensor:
        keys = super().draw_keys(n, generator)
        if self._is_capped:
            return keys
        return torch.where(keys < _SHARE_WITH_TAIL * KEYS, keys + KEYS, keys)

    def _tail_of(self, keys: Tensor) -> Tensor:
        """The index of each resample's (σ, ξ) on the posterior's grid, `batch`."""
        u = keyed_uniforms(keys.long(), keys.new_full((1,), -2, dtype=torch.long))[:, 0]
        cumulative = self._cumulative.to(u)
        return torch.searchsorted(cumulative, u * cumulative[-1])

    def weights(self, keys: Tensor) -> Tensor:
        seen = self._seen.weights(keys)
        if self._is_capped:
            return seen
        plain = torch.nn.functional.pad(seen, (0, len(_BEYOND)))
        in_tail = seen[:, self._threshold :].sum(1, keepdim=True)
        tail = in_tail * self._tails.to(keys)[self._tail_of(keys)]
        with_tail = torch.cat([seen[:, : self._threshold], tail], dim=1)
        return torch.where(keys >= KEYS, with_tail, plain)

    def averages(self, keys: Tensor, terms: Tensor) -> Tensor:
        if self._is_capped:
            return self._seen.averages(keys, terms)
        terms, n_seen = terms.to(keys), len(self._seen.atoms)
        has_tail, means = keys[:, 0] >= KEYS, terms.new_empty(len(keys), terms.shape[1])
        means[~has_tail] = self._seen.averages(keys[~has_tail], terms[:n_seen])
        # The largest values' terms are set aside, and one more column adds up their weight.
        lower = torch.nn.functional.pad(terms[:n_seen], (0, 1))
        lower[self._threshold :] = 0
        lower[self._threshold :, -1] = 1
        parts = self._seen.averages(keys[has_tail], lower)
        tails = (self._tails.to(keys) @ terms[self._threshold :])[self._tail_of(keys[has_tail])]
        means[has_tail] = parts[:, :-1] + parts[:, -1:] * tails
        return means

    def picks(self, keys: Tensor, u: Tensor, *, ordered: bool) -> Tensor:
        has_tail, picks = keys[:, 0] >= KEYS, torch.empty_like(u, dtype=torch.long)
        if not has_tail.all():
            picks[~has_tail] = self._seen.picks(keys[~has_tail], u[~has_tail], ordered=ordered)
        if has_tail.any():
            picks[has_tail] = self._picks_with_tail(keys[has_tail], u[has_tail])
        return picks

    def _picks_with_tail(self, keys: Tensor, u: Tensor) -> Tensor:
        """Draw by inversion, so that the uniforms which fall in the tail are spread over it."""
        lower = self._seen.picks(keys, u, ordered=True)
        is_largest = torch.arange(len(self._seen.atoms), device=keys.device) >= self._threshold
        in_tail = self._seen.averages(keys, is_largest[:, None])
        along = (1 - (1 - u) / in_tail.clamp_min(1e-300)).clamp(0, 1)
        steps, rows = self._tails.to(u).cumsum(1), block_sizes(len(keys), self._tails.shape[1])
        blocks = zip(self._tail_of(keys).split(rows), along.split(rows), strict=True)
        upper = torch.cat([torch.searchsorted(steps[tail], own) for tail, own in blocks])
        upper = self._threshold + upper.clamp_max(steps.shape[1] - 1)
        return torch.where(lower >= self._threshold, upper, lower)


def _posterior(excesses: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The generalised Pareto posterior on a grid: each point's scale, shape and probability."""
    shapes = torch.linspace(_LEAST_SHAPE, _MOST_SHAPE, _GRID_SHAPES, device="cpu").to(excesses)
    steps = torch.linspace(-5, 5, _GRID_SCALES, device="cpu").to(excesses)
    # Given ξ, log σ is within a few times 1/√k of where the distribution's mean is the data's.
    scales = excesses.mean() * (1 - shapes[:, None]) * (steps / math.sqrt(len(excesses))).exp()
    scales, shapes = scales.flatten(), shapes.repeat_interleave(_GRID_SCALES)
    bases = 1 + (shapes / scales)[:, None] * excesses
    log_likelihood = -len(excesses) * scales.log() - (1 + 1 / shapes) * bases.log().sum(1)
    log_likelihood = log_likelihood.masked_fill(bases.amin(1) <= 0, -math.inf)
    log_prior = -(((shapes - _SHAPE_MEAN) / _SHAPE_STD) ** 2) / 2
    return scales, shapes, (log_likelihood + log_prior).softmax(0)


def _on_atoms(atoms: Tensor, scales: Tensor, shapes: Tensor) -> Tensor:
    """Each generalised Pareto distribution as probabilities, `grid × a`, on `a` rising atoms.

    A value between two atoms is shared between them so as to keep its mean. The chance of passing
    an atom is then the survival function's average between that atom and the next.
    """
    scales, shapes = scales[:, None], shapes[:, None]
    bases = (1 + shapes * atoms / scales).clamp_min(0)
    survival = bases ** (-1 / shapes)
    area_beyond = scales / (1 - shapes) * bases * survival
    gaps = atoms.diff()
    is_tie = gaps <= 1e-9 * atoms[-1]
    passing = torch.where(is_tie, survival[:, :-1], -area_beyond.diff() / gaps)
    ones = torch.ones_like(scales)
    return (-passing.diff(prepend=ones, append=0 * ones)).clamp_min(0)


class TailOfFormat2(KeyedResamples):
    """The earlier form of the tail, kept so that checkpoints of format 2 can be finished.

    In a quarter of the resamples, the largest value is moved to one of five atoms beyond it. Those
    are quantiles of a generalised Pareto excess with the shape 0.2, each half as likely as
    the last.
    """

    _SHAPE, _CHANCES = 0.2, (0.75, 0.375, 0.1875, 0.09, 0.03)

    def __init__(self, seen: KeyedResamples, limit: float) -> None:
        self._seen, values = seen, seen.atoms
        n_top, mean_excess = top_of(values)
        scale = mean_excess * n_top**self._SHAPE * (1 - self._SHAPE)
        beyond = values.new_tensor(self._CHANCES) ** -self._SHAPE
        tail = values[-1] + scale * (beyond - 1) / self._SHAPE
        tail = tail.round() if (values == values.round()).all() else tail
        self.atoms = torch.cat([values, tail.clamp_max(limit)])

    def _largest(self, keys: Tensor) -> Tensor:
        """The index, `batch × 1`, of the atom that replaces the largest observation."""
        u = keyed_uniforms(keys.long(), keys.new_full((1,), -2, dtype=torch.long))
        halvings = (0.25 / u).log2().ceil().clamp(0, len(self._CHANCES)).long()
        return len(self._seen.atoms) - 1 + halvings.masked_fill(keys == 0, 0)

    def weights(self, keys: Tensor) -> Tensor:
        seen = self._seen.weights(keys)
        rest = torch.nn.functional.pad(seen[:, :-1], (0, 1 + len(self._CHANCES)))
        return rest.scatter_(1, self._largest(keys), seen[:, -1:])

    def picks(self, keys: Tensor, u: Tensor, *, ordered: bool) -> Tensor:
        picks = self._seen.picks(keys, u, ordered=ordered)
        return torch.where(picks == len(self._seen.atoms) - 1, self._largest(keys), picks)
