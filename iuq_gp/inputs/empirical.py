"""Empirical distributions of bootstrap resamples, which are simulated in place of a family.

Storing every resample's values would take resamples × observations of memory. So a resample is
known by a *key*, the seed from which its values are rebuilt when they are needed. The key 0 stands
for the observations themselves. An empirical distribution's parameters are its moments, and then
its key.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from ..errors import IUQWarning
from ..seeds import keyed_uniforms
from .checks import value_warnings
from .distribution import Distribution, Stream
from .families import Normal, Poisson
from .fit import Values
from .model import KeyedObservations, RawData
from .resampling import block_sizes
from .shape import Steps
from .zeros import WithZeros, mixed_with_zeros

KEYS = 2**24
"""The key of a plain resample is below this."""

_EXACT_UP_TO = 2_000  # observations; more are `Binned`
_NO_CORRECTION = 2**62  # a size at which dividing by the size less one changes nothing
_MOST_UNITS = 2_000  # groups
_MOST_TERMS = 2**23  # held as floats at one time
_BINS, _SINGLES = 300, 40  # the bins in all, and the bins of one value at each end


class KeyedResamples(ABC):
    """A data set's bootstrap resamples, each a discrete distribution on the same `atoms`.

    Every method takes `keys`, `batch × 1` whole numbers held as floats, one for each resample.

    Attributes
    ----------
    atoms : Tensor, a or a × columns
        The values that can be drawn. A single column is sorted, so that drawing is inversion.
    """

    atoms: Tensor

    @abstractmethod
    def weights(self, keys: Tensor) -> Tensor:
        """Each atom's probability, `batch × a`, on the keys' device."""

    def draw_keys(self, n: int, generator: torch.Generator) -> Tensor:
        """The keys of `n` resamples, drawn at random."""
        return torch.randint(1, KEYS, (n, 1), generator=generator, device=generator.device).double()

    def averages(self, keys: Tensor, terms: Tensor) -> Tensor:
        """Each resample's mean, `batch × s`, of `a × s` values that have a row for each atom."""
        distinct, index = keys[:, 0].unique(return_inverse=True)
        terms = terms.to(keys)
        blocks = block_sizes(len(distinct), len(terms))
        means = [self.weights(block[:, None]) @ terms for block in distinct.split(blocks)]
        return torch.cat([terms[:0], *means])[index]

    def picks(self, keys: Tensor, u: Tensor, *, ordered: bool) -> Tensor:
        """The index of the atom that each of the `batch × n` uniforms `u` draws.

        If `ordered`, a larger uniform never draws an earlier atom, as common random numbers need.
        """
        rows = block_sizes(len(keys), len(self.atoms))
        picks = []
        for block, own in zip(keys.split(rows), u.split(rows), strict=True):
            distinct, index = block[:, 0].unique(return_inverse=True)
            steps = self.weights(distinct[:, None]).cumsum(1)[index]
            picks.append(torch.searchsorted(steps, own * steps[:, -1:]))
        return torch.cat(picks)


def members(keys: Tensor, positions: Tensor, size: int) -> Tensor:
    """The index, below `size`, of the unit at each position of the resamples with these keys."""
    picks = (keyed_uniforms(keys.long(), positions) * size).long()
    return torch.where(keys == 0, positions, picks)


def unit_counts(keys: Tensor, size: int) -> Tensor:
    """How often each of `size` units occurs in the resamples with these keys, `batch × size`."""
    picks = members(keys, torch.arange(size, device=keys.device), size)
    counts = keys.new_zeros(len(keys), size)
    return counts.scatter_add_(1, picks, counts.new_ones(1).expand_as(counts))


class Independent(KeyedResamples):
    """Resamples of independent values, each of which is one atom."""

    def __init__(self, atoms: Tensor) -> None:
        self.atoms = atoms

    def weights(self, keys: Tensor) -> Tensor:
        return unit_counts(keys, len(self.atoms)).div_(len(self.atoms))

    def picks(self, keys: Tensor, u: Tensor, *, ordered: bool) -> Tensor:
        if ordered:
            return super().picks(keys, u, ordered=True)
        size = len(self.atoms)
        return members(keys, (u * size).long().clamp_max_(size - 1), size)


class Binned(KeyedResamples):
    """Resamples of many independent values, at a cost that does not grow with their number.

    Neighbours in rank share a bin, which gets one Poisson weight. The bins shrink towards both
    ends, where each holds one value. So a probability loses only about a thousandth of its
    bootstrap variation.
    """

    def __init__(self, atoms: Tensor) -> None:
        self.atoms = atoms
        size = len(atoms)
        half = torch.logspace(0, 1, _BINS // 4, size / 2, dtype=atoms.dtype, device="cpu")
        even = torch.linspace(0, size / 2, _BINS // 4, dtype=atoms.dtype, device="cpu")
        ranks = torch.cat([half, even, torch.arange(_SINGLES, device="cpu")]).long()
        self._edges = torch.cat([ranks, size - ranks]).unique()

    def _masses(self, keys: Tensor) -> Tensor:
        """Each bin's probability, `batch × bins`."""
        sizes = self._edges.diff().to(keys)
        u = keyed_uniforms(keys.long(), torch.arange(len(sizes), device=keys.device))
        # The Cornish–Fisher expansion of a Poisson count. Bins of one value use an exact table.
        z = torch.special.ndtri(u)
        counts = (sizes + sizes.sqrt() * z + (z**2 - 1) / 6).clamp_min_(0)
        table = Poisson().cdf(keys.new_ones(1), torch.arange(12, device=keys.device).to(keys))
        counts = torch.where(sizes == 1, torch.bucketize(u, table), counts)
        counts = torch.where(keys == 0, sizes, counts)
        return counts / counts.sum(1, keepdim=True)

    def weights(self, keys: Tensor) -> Tensor:
        sizes = self._edges.diff().to(keys.device)
        return torch.repeat_interleave(self._masses(keys) / sizes, sizes, dim=1)

    def averages(self, keys: Tensor, terms: Tensor) -> Tensor:
        bins = terms.to(keys).split(self._edges.diff().tolist())
        pooled = torch.stack([each.mean(0) for each in bins])
        blocks = keys.split(block_sizes(len(keys), len(pooled)))
        return torch.cat([pooled[:0], *(self._masses(block) @ pooled for block in blocks)])

    def picks(self, keys: Tensor, u: Tensor, *, ordered: bool) -> Tensor:
        masses = self._masses(keys)
        edges = self._edges.to(keys.device)
        steps = masses.cumsum(1)
        u = u * steps[:, -1:]
        chosen = torch.searchsorted(steps, u)
        from_end = (steps.gather(1, chosen) - u) / masses.gather(1, chosen)
        last = edges[chosen + 1] - 1
        sizes = edges.diff()[chosen]
        return torch.sub(last, (from_end * sizes).long().minimum(sizes - 1))


def keyed_values(values: Tensor) -> KeyedResamples:
    """The resamples of independent values: exact for up to 2,000 values, and binned for more."""
    return (Independent if len(values) <= _EXACT_UP_TO else Binned)(values.sort().values)


def sum_by_group(terms: Tensor, groups: Tensor) -> Tensor:
    """Add up the rows of `m × s` terms within each group, which gives `groups × s` sums."""
    return terms.new_zeros(int(groups.max()) + 1, terms.shape[1]).index_add_(0, groups, terms)


def few_enough(groups: Tensor) -> Tensor:
    """Group numbers, merged at random into 2,000 groups if there are more, to bound the cost.

    Unions of independent groups are independent too, and so many give a standard error to 2%.
    """
    if (size := int(groups.max()) + 1) <= _MOST_UNITS:
        return groups
    shuffled = torch.randperm(size, generator=torch.Generator().manual_seed(size), device="cpu")
    return shuffled[groups] % _MOST_UNITS


class Grouped(KeyedResamples):
    """Resamples of whole groups, such as days or patients. Each atom is one observation."""

    def __init__(self, atoms: Tensor, groups: Tensor) -> None:
        self.atoms = atoms
        self._groups = few_enough(groups)
        self._sizes, self._members = self._groups.bincount(), self._groups.argsort(stable=True)

    def _of_a_member(self, keys: Tensor) -> Tensor:
        """The probability of one atom of each group, `batch × groups`."""
        counts = unit_counts(keys, len(self._sizes))
        return counts / (counts @ self._sizes.to(keys))[:, None]

    def weights(self, keys: Tensor) -> Tensor:
        return self._of_a_member(keys)[:, self._groups.to(keys.device)]

    def averages(self, keys: Tensor, terms: Tensor) -> Tensor:
        distinct, index = keys[:, 0].unique(return_inverse=True)
        sums = sum_by_group(terms.to(keys), self._groups.to(keys.device))
        blocks = distinct[:, None].split(block_sizes(len(distinct), len(sums)))
        return torch.cat([sums[:0], *(self._of_a_member(block) @ sums for block in blocks)])[index]

    def picks(self, keys: Tensor, u: Tensor, *, ordered: bool) -> Tensor:
        if ordered:
            return super().picks(keys, u, ordered=True)
        # Lay a resample's groups end to end, and see in which of them each place falls.
        sizes, members = self._sizes.to(keys.device), self._members.to(keys.device)
        ends = (unit_counts(keys, len(sizes)).long() * sizes).cumsum(1)
        places = (u * ends[:, -1:]).long().minimum(ends[:, -1:] - 1)
        group = torch.searchsorted(ends, places, right=True)
        return members[(sizes.cumsum(0) - sizes)[group] + places % sizes[group]]


class KaplanMeier(KeyedResamples):
    """Kaplan and Meier's (1958) estimate from each resample of right-censored values.

    The atoms are the uncensored values, and then the `tail`. The probability that is left after the
    last uncensored value is shared equally among the tail's values. By default the tail is the
    largest recorded value alone (Efron 1967).
    """

    def __init__(
        self, values: Tensor, censored: Tensor, groups: Tensor, tail: Tensor | None = None
    ) -> None:
        # At a tie the censored values come last, since they were still at risk at that time.
        order = censored.to(values).argsort(stable=True)
        order = order[values[order].argsort(stable=True)]
        self._events = (~censored[order]).nonzero()[:, 0]
        self._groups = few_enough(groups)[order]
        self._n_groups = int(self._groups.max()) + 1
        self.times, self.at_risk = values[order][self._events], len(values) - self._events
        self.atoms = torch.cat([self.times, values.max()[None] if tail is None else tail])

    def survival(self, keys: Tensor) -> Tensor:
        """The chance of outlasting each of the uncensored `times` in turn, `batch × events`."""
        counts = unit_counts(keys, self._n_groups)[:, self._groups.to(keys.device)]
        events = self._events.to(keys.device)
        so_far = counts.cumsum(1)
        ending, later = counts[:, events], so_far[:, -1:] - so_far[:, events]
        return (ending / (ending + later).clamp_min_(1)).neg_().add_(1).cumprod_(1)

    def weights(self, keys: Tensor) -> Tensor:
        survival = self.survival(keys)
        n_tail = len(self.atoms) - len(self.times)
        drops = (-survival).diff(dim=1, prepend=-torch.ones_like(keys))
        return torch.cat([drops, (survival[:, -1:] / n_tail).expand(-1, n_tail)], dim=1)


class _OwnMoments(Normal):
    """Computes the mean and the standard deviation of an empirical distribution."""

    def moments(self, averages: Tensor, centre: float, size: int) -> Tensor:
        # An empirical distribution's own variance divides by the size, not the size less one.
        return super().moments(averages, centre, _NO_CORRECTION)


class UnfittedValues(Values):
    """Independent values that no family is fitted to."""

    def __init__(self, values: Tensor) -> None:
        super().__init__(values, _OwnMoments())

    def warnings(self, name: str, level: float) -> Iterator[IUQWarning]:
        return value_warnings(name, self.values, level * 2 / 3)


class Empirical(Distribution):
    """Draws each row's values from the resample that the row's key names.

    The first `n_seen` atoms (by default all) were observed, and any others extend the tail. With
    `zeros_apart` the moments are as in `WithZeros`: the positive values', then the share of zeros.
    """

    name = "empirical"
    fixed_by_moments = False

    def __init__(
        self, keyed: KeyedResamples, n_seen: int | None = None, zeros_apart: bool = False
    ) -> None:
        self.keyed, self.zeros_apart = keyed, zeros_apart
        self._n_seen = n_seen or len(keyed.atoms)
        self.has_tail = self._n_seen < len(keyed.atoms)

    def moments(self, keys: Tensor) -> Tensor:
        """The moments of the resamples with these `batch × 1` keys."""
        atoms = self.keyed.atoms
        family = WithZeros(_OwnMoments()) if self.zeros_apart else _OwnMoments()
        centre = float(atoms[: self._n_seen].mean())
        averages = self.keyed.averages(keys, family.statistics(atoms, centre))
        return family.moments(averages, centre, _NO_CORRECTION)

    def resample(self, n: int, generator: torch.Generator) -> Tensor:
        """The parameters of `n` bootstrap resamples, whose keys are drawn at random."""
        return self._parameters(self.keyed.draw_keys(n, generator))

    def fitted(self) -> Tensor:
        """The parameters of the observations themselves, whose key is 0."""
        return self._parameters(self.keyed.atoms.new_zeros(1, 1))[0]

    def _parameters(self, keys: Tensor) -> Tensor:
        return torch.cat([self.moments(keys), keys], dim=1)

    def mean_and_std(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        if self.zeros_apart:
            return mixed_with_zeros(*parameters[:, :3].unbind(1))
        return super().mean_and_std(parameters)

    def draw(self, parameters: Tensor, stream: Stream, n: int) -> Tensor:
        u = stream.uniforms(parameters, n)
        ordered = stream.keys is not None
        return self.keyed.atoms.to(u)[self.keyed.picks(parameters[:, -1:], u, ordered=ordered)]

    def steps(self, n_knots: int, fitted: Tensor) -> Steps:
        return Steps.among(self.views(self.keyed.atoms), n_knots, self._n_seen)

    def survival(self, parameters: Tensor, steps: Steps) -> Tensor:
        above = self.views(self.keyed.atoms)[..., None] > steps.knots.cpu()
        blocks = above.flatten(1).split(max(1, _MOST_TERMS // len(above)), dim=1)
        return torch.cat([self.keyed.averages(parameters[:, -1:], x) for x in blocks], dim=1)


class EmpiricalObservations(KeyedObservations):
    """Data whose resamples are simulated as empirical distributions."""

    def __init__(self, data: RawData, distribution: Empirical) -> None:
        super().__init__(data, distribution.fitted())
        self._distribution = distribution

    def resample(self, n: int, generator: torch.Generator) -> Tensor:
        return self._distribution.resample(n, generator)
