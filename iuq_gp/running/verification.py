"""Checking that a model behaves as it did, before its stored replications are reused.

1. Run the probe's chunks again. If their outputs are the stored ones, it is the same model.
2. If some differ, run those again. If the new outputs repeat, the model has changed: refuse it.
3. If they do not, or if the random numbers may not be those of the stored run, only a large change
   can be seen: by a sign test on new replications, or in the model's constants. Otherwise warn.
"""

import itertools
import math
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import IUQWarning
from ..seeds import Seeds
from .inspection.identity import Edits
from .probe import FEW_ROWS, Figures, Key, Sample, figures_of
from .replications import Chunk, Replications

# Tolerances for another machine's rounding, as shares of an output's range and of its magnitude.
_OF_RANGE, _OF_SIZE = 1e-5, 1e-12
# A rare event of a model's unseeded randomness looks like an edit until it happens again. So unless
# this many ordinary replications differ, the repeats go on for as long as they are cheap.
_MANY_DIFFER = 3
_LEAST_REPEATS, _MOST_REPEATS, _MOST_SECONDS = 2, 500, 2.0
_FALSE_REFUSALS = 1e-4  # α of the sign tests together
_LEAST_SHIFT = 0.1  # in standard deviations of the output; less may be the drift of a clock
_FIGURES = ("a total of ", "a count of ", "a least value of ", "a greatest value of ")


@dataclass(frozen=True)
class Verdict:
    """What running stored replications again has shown.

    Attributes
    ----------
    change : str or None
        How the model has changed, as a clause for an error message.
    reproduced : bool
        Whether the outputs under study were the stored ones.
    """

    change: str | None = None
    reproduced: bool = False
    warning: IUQWarning | None = None


@dataclass(frozen=True)
class Verifier:
    """Reruns stored replications with the current model, to check that it has not changed.

    Attributes
    ----------
    run : callable
        From chunks and a root seed to their replications, in order.
    names : list of str
        Each scenario's simulator, or the only one, as messages call it.
    outputs : collection of str
        The outputs under study.
    """

    run: Callable[[Sequence[Chunk], int], list[Replications]]
    names: list[str]
    outputs: Collection[str]
    seeds: Seeds
    chunk_size: int | None

    def verdict(
        self, samples: Sequence[Sample], stored: Replications | None, n_rows: int, edits: Edits
    ) -> Verdict:
        """Check the model against a probe's `samples`.

        `stored` has independent replications for the sign test, whose rows are numbered below
        `n_rows`. A large chunk is run again only if there are `edits` to suspect.
        """
        if not edits.any:
            samples = [
                s for s in samples if not s.is_extreme or len(s.chunk.parameters) <= FEW_ROWS
            ]
        again = self._figures(samples)
        if change := self._change_of_kind(samples, again):
            return Verdict(change)
        tolerances = _tolerances(samples)
        differing = [
            _differences(sample.figures, now, tolerances)
            for sample, now in zip(samples, again, strict=True)
        ]
        if change := self._repeatable_change(samples, again, differing, tolerances):
            return Verdict("; ".join([*edits.numbers, change]))

        unverified = {key for each in differing for key in each if key[1] in self.outputs}
        if samples and not unverified:
            return Verdict(reproduced=True, warning=_unseen_edit(edits) if edits.numbers else None)
        if edits.numbers:
            return Verdict("; ".join(edits.numbers))
        if stored is not None and (change := self._shift(stored, n_rows)):
            return Verdict(change)
        return Verdict(
            warning=_not_reproduced(all(s.same_draws for s in samples) and bool(samples))
        )

    def _figures(self, samples: Sequence[Sample]) -> list[Figures]:
        """What the model gives now for each sample's chunk."""
        found: dict[Sample, Figures] = {}
        for seed in dict.fromkeys(sample.seed for sample in samples):
            own = [sample for sample in samples if sample.seed == seed]
            parts = self.run([sample.chunk for sample in own], seed)
            found.update(zip(own, map(figures_of, parts), strict=True))
        return [found[sample] for sample in samples]

    def _change_of_kind(self, samples: Sequence[Sample], again: Sequence[Figures]) -> str | None:
        """Describe any output under study that is gone, or switched between number and tally."""
        for sample, now in zip(samples, again, strict=True):
            for (system, name), then in sample.figures.items():
                new = now.get((system, name))
                if name in self.outputs and (new is None or new.shape != then.shape):
                    return (
                        f"the {self.names[system]} gave {_kind(then)} for {name!r}, and now gives "
                        f"{_kind(new)}"
                    )
        return None

    def _repeatable_change(
        self,
        samples: Sequence[Sample],
        again: Sequence[Figures],
        differing: Sequence[dict[Key, Tensor]],
        tolerances: Figures,
    ) -> str | None:
        """Describe a difference from the stored outputs that recurs in every rerun, if any does."""
        # For each output that differs, the number of ordinary replications in which it does.
        suspects: dict[Key, int] = {}
        for sample, masks in zip(samples, differing, strict=True):
            for key, mask in masks.items() if sample.same_draws else ():
                n = 0 if sample.is_extreme else int(mask.any(1).sum())
                suspects[key] = suspects.get(key, 0) + n

        start = time.monotonic()
        for n_repeats in itertools.count():
            own = [
                i for i, s in enumerate(samples) if s.same_draws and suspects.keys() & differing[i]
            ]
            if not own:
                return None
            is_clear = max(suspects.values()) >= _MANY_DIFFER
            is_costly = n_repeats >= _MOST_REPEATS or time.monotonic() - start > _MOST_SECONDS
            if n_repeats >= _LEAST_REPEATS and (is_clear or is_costly):
                break
            for i, now in zip(own, self._figures([samples[i] for i in own]), strict=True):
                for key in _differences(again[i], now, tolerances):
                    suspects.pop(key, None)

        # Scenarios share their draws, so a change to one can move those after it. Name the first.
        key = min(suspects, key=lambda key: (key[0], key[1] not in self.outputs))
        i = next(i for i in own if key in differing[i])
        row, column = differing[i][key].nonzero()[0].tolist()
        then, now_ = (float(each[key][row, column]) for each in (samples[i].figures, again[i]))
        figure = _FIGURES[column] if again[i][key].shape[1] > 1 else ""
        return (
            f"the {self.names[key[0]]} gave {figure}{then:.9g} for {key[1]!r} in a stored "
            f"replication, and now gives {now_:.9g} from the same random numbers"
        )

    def _shift(self, stored: Replications, n_rows: int) -> str | None:
        """A sign test: describe any output that is always higher, or lower, than its stored values.

        If the model is the same, each sign is as likely as the other. The test ends as soon as
        every output has shown both, which seldom takes more than a few replications.
        """
        spreads = {
            key: float(each[:, 0].std(correction=0))
            for key, each in figures_of(stored).items()
            if key[1] in self.outputs
        }
        n_needed = math.ceil(math.log2(2 * max(len(spreads), 1) / _FALSE_REFUSALS))
        gaps: dict[Key, list[float]] = {key: [] for key in spreads}
        order = torch.randperm(len(stored), generator=self.seeds.generator("probe"), device="cpu")
        for rows in order.split(min(FEW_ROWS, self.chunk_size or FEW_ROWS))[: 4 * n_needed]:
            chosen = torch.zeros_like(order, dtype=torch.bool).index_fill_(0, rows, True)
            part = stored[chosen.to(stored.parameters.device)]
            then = figures_of(part)
            if not gaps.keys() & then:
                continue
            chunk = Chunk(n_rows, part.parameters, members=part.members)
            now = figures_of(self.run([chunk], self.seeds.root)[0])
            n_rows += len(part)
            for key in sorted(gaps.keys() & then.keys() & now.keys()):
                gaps[key] += (now[key][:, 0] - then[key][:, 0]).tolist()
                least, greatest = min(gaps[key]), max(gaps[key])
                if not (least > 0 or greatest < 0):
                    del gaps[key]
                elif len(gaps[key]) >= n_needed:
                    n, mean = len(gaps[key]), sum(gaps[key]) / len(gaps.pop(key))
                    if abs(mean) > _LEAST_SHIFT * spreads[key]:
                        return (
                            f"the {self.names[key[0]]} gives a {'higher' if mean > 0 else 'lower'} "
                            f"{key[1]!r} than the stored one in each of {n} new replications, by "
                            f"{abs(mean):.3g} on average"
                        )
        return None


def _tolerances(samples: Sequence[Sample]) -> Figures:
    """For each output, how far its values or its tally's summary may move by rounding alone."""
    tables: dict[tuple[Key, int], list[Tensor]] = {}
    for sample in samples:
        for key, figures in sample.figures.items():
            tables.setdefault((key, figures.shape[1]), []).append(figures)
    tolerances = {}
    for (key, _), parts in tables.items():
        least, greatest = torch.cat(parts).nan_to_num(0, 0, 0).aminmax(dim=0)
        tolerances[key] = _OF_RANGE * (greatest - least) + _OF_SIZE * greatest.maximum(-least)
    return tolerances


def _differences(then: Figures, now: Figures, tolerances: Figures) -> dict[Key, Tensor]:
    """For each output that differs between `then` and `now`, a mask of the differing entries."""
    masks = {}
    for key, old in then.items():
        if key in now and key in tolerances and now[key].shape == old.shape:
            new, tolerance = now[key], tolerances[key][: old.shape[1]]
            same = (new == old) | ((new - old).abs() <= tolerance) | (new.isnan() & old.isnan())
            if not same.all():
                masks[key] = ~same
    return masks


def _kind(figures: Tensor | None) -> str:
    if figures is None:
        return "nothing"
    return "a number" if figures.shape[1] == 1 else "a Tally"


_IF_CHANGED = "If the model has changed, start afresh, without the checkpoint or the saved run."


def _unseen_edit(edits: Edits) -> IUQWarning:
    return IUQWarning(
        f"Since the stored replications ran, {'; '.join(edits.numbers)}. The few that were run "
        "again gave the same outputs, so all were kept. If the change matters in others, the "
        "answer is partly the earlier model's.",
        code="model-not-verified",
        remedy="If it can affect an output, start afresh, without the checkpoint or saved run.",
    )


def _not_reproduced(same_draws: bool) -> IUQWarning:
    reason = "The stored replications may have had other random numbers than they would have now"
    remedy = _IF_CHANGED
    if same_draws:
        reason = "The model does not give the same output twice from the same random numbers"
        remedy += " To have it checked, take all of its randomness from `seed` or draw.generator."
    return IUQWarning(
        f"{reason}, so it could not be checked that they are this model's. They were kept. If it "
        "has changed, the answer is partly the earlier model's.",
        code="model-not-verified",
        remedy=remedy,
    )
