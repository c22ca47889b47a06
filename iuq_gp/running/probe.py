"""The probe: a few finished chunks, kept so that a later call can run them again.

`verification` says how their outputs tell a changed model from the same one.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..measures.measure import totals_of
from ..measures.tallies import Tallies
from ..stored.layouts import ARRAY, FLAG, TEXT, WHOLE, Layout, by_name, record, sequence
from .replications import Chunk, Replications

FEW_ROWS = 4
"""How many early replications of each scenario the probe keeps, whatever their outputs."""
_MOST_EXTREMES = 4

Key = tuple[int, str]
"""A scenario's position, or 0 for the only simulator, and the name of one of its outputs."""
Figures = dict[Key, Tensor]
"""Each output as `rows × 1` values, or a tally as `rows × 4`: its total, count and extremes."""


def figures_of(part: Replications) -> Figures:
    """Each output's values, or each tally's summary, on the CPU, for comparing two runs."""

    def figures(column: Tensor | Tallies) -> Tensor:
        if isinstance(column, Tallies):
            return torch.column_stack([column.totals, column.counts, *column.extremes()])
        return column[:, None]

    return {
        (system, name): figures(column).cpu()
        for system, own in part.by_system.items()
        for name, column in own.columns.items()
    }


@dataclass(frozen=True, eq=False)
class Sample:
    """One finished chunk. Its draws depend on its size and its first row, so it is kept whole.

    Attributes
    ----------
    seed : int
        The root seed that it ran under. A result that was resumed may hold several.
    same_draws : bool
        Whether running it now is known to give it the random numbers that it had then.
    is_extreme : bool
        Whether it was kept only because it holds an output's least or greatest value.
    """

    chunk: Chunk
    seed: int
    figures: Figures
    same_draws: bool = True
    is_extreme: bool = False


@dataclass(eq=False)
class Probe:
    """Each scenario's first replications, and those with the extremes of the outputs under study.

    A branch that the model seldom takes, and that matters to an output, is likely to have been
    taken where that output was greatest or least.

    Attributes
    ----------
    fitted : Tensor, 1 × D
    streams : dict
        The `stream_facts` of the run at those parameters.
    earlier : tuple of Sample
        The samples of the runs that this one goes on from.
    """

    fitted: Tensor
    streams: dict[str, str]
    earlier: tuple[Sample, ...] = ()
    _first: dict[tuple[int, int], tuple[tuple[float, int], Sample]] = field(default_factory=dict)
    _extreme: dict[tuple[int, Key], tuple[tuple[float, int], Sample]] = field(default_factory=dict)

    def offer(
        self, chunk: Chunk, part: Replications, seed: int, outputs: Iterable[str], same_draws: bool
    ) -> None:
        """Keep a finished chunk if it is the smallest and earliest, or has an extreme output.

        Ties go to the earlier chunk, so the order in which workers finish makes no difference.
        """
        ranked: list[tuple[dict[Any, Any], object, float]] = []
        for system, own in part.by_system.items():
            place = chunk.first % FEW_ROWS if len(part) == 1 else 0
            ranked.append((self._first, (system, place), len(part)))
            for name in own.columns.keys() & outputs:
                least, greatest = map(float, totals_of(own.columns[name]).aminmax())
                ranked.append((self._extreme, (0, (system, name)), -greatest))
                ranked.append((self._extreme, (1, (system, name)), least))
        sample = None
        for kept, key, score in ranked:
            if key not in kept or (score, chunk.first) < kept[key][0]:
                sample = sample or Sample(chunk, seed, figures_of(part), same_draws)
                kept[key] = (score, chunk.first), sample

    @property
    def samples(self) -> tuple[Sample, ...]:
        """Each kept chunk once: the early ones, preferring an earlier run's, then the extremes."""
        first = [each for each in self.earlier if not each.is_extreme]
        covered = {system for each in first for system, _ in each.figures}
        for (system, _), (_, sample) in sorted(self._first.items()):
            if system not in covered and sample not in first:
                first.append(sample)
        extreme = [self._extreme[key][1] for key in sorted(self._extreme)]
        others = [each for each in dict.fromkeys(extreme) if each not in first][:_MOST_EXTREMES]
        older = [each for each in self.earlier if each.is_extreme][:_MOST_EXTREMES]
        return (*first, *(replace(each, is_extreme=True) for each in others), *older)


def _sample_to_plain(sample: Sample) -> dict[str, Any]:
    # One array holds all the figures, since a comparison may have thousands of outputs.
    chunk, figures = sample.chunk, sample.figures
    return {
        **_SAMPLE_KEYS.dump(sample),
        "chunk": _CHUNK.dump(chunk),
        "outputs": [[system, name, *each.shape] for (system, name), each in figures.items()],
        "figures": torch.cat([each.flatten() for each in figures.values()]),
    }


def _sample_from_plain(keys: Mapping[str, Any]) -> Sample:
    parts = ARRAY.load(keys["figures"]).split([n * k for _, _, n, k in keys["outputs"]])
    figures = {
        (system, name): part.view(n, k)
        for (system, name, n, k), part in zip(keys["outputs"], parts, strict=True)
    }
    return Sample(_CHUNK.load(keys["chunk"]), figures=figures, **_SAMPLE_KEYS.load(keys))


_CHUNK = record(Chunk, first=WHOLE, parameters=ARRAY, streams=ARRAY, paths=FLAG, members=ARRAY)
_SAMPLE_KEYS = record(dict, seed=WHOLE, same_draws=FLAG, is_extreme=FLAG)
PROBE = record(
    lambda fitted, streams, samples: Probe(fitted, streams, samples),
    fitted=ARRAY,
    streams=by_name(TEXT),
    samples=sequence(Layout(_sample_to_plain, _sample_from_plain)),
)
