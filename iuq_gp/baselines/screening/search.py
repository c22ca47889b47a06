"""The two phases of the search for the percentiles, section 3.1 of the paper."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ...intervals import Interval
from ...running.run import Run
from .contenders import Contenders

_SCREENING_ERROR = 0.015  # α_I; twice this and the estimation error make 5% for each percentile
_PHASE_ONE_ERROR = 0.8 * _SCREENING_ERROR
_GROWTH = 1.5  # R
_PHASE_ONE_SHARE = 0.6  # of the replications, at most, since the restart discards them
_NEGLIGIBLE = 0.4  # of an end's distance from the median: a fifth of a symmetric interval
RESTART_STREAM = 2**40


class Search:
    """The contenders for each percentile to be found, and the replications that they may use.

    Parameters
    ----------
    resamples : Tensor, B × D
        The stable ones.
    limit : int
        The most replications to use.
    tolerance : float or None
        β. With None the search ends on the budget, or without one on `negligible`.

    Attributes
    ----------
    ends : list of Contenders
    sides : list of int
        For each of those, 0 if it is the lower end and 1 if the upper.
    first_means : Tensor, B
    seen : Interval
        The range of all the outputs so far.
    """

    def __init__(
        self,
        run: Run,
        resamples: Tensor,
        n_initial: int,
        limit: int,
        tolerance: float | None,
    ) -> None:
        self._run, self._resamples = run, resamples
        self._limit, self._tolerance = limit, tolerance
        self.seen, self._jump = Interval(math.inf, -math.inf), 0.0
        self._everyone = torch.arange(len(resamples), device=run.question.device)
        self._first_outputs = resamples.new_zeros(0, n_initial)
        if len(resamples):
            self._first_outputs = self._simulate(self._everyone, n_initial, 0)
        self.first_means = self._first_outputs.mean(1)

    def aim_at(self, ranks: Mapping[int, int]) -> None:
        """Look for the percentiles with these ranks among the resamples, from 1, by side."""
        self.sides = list(ranks)
        self.ends = [
            Contenders(self._everyone, self._first_outputs, rank, _SCREENING_ERROR)
            for rank in ranks.values()
        ]
        self.first_estimates = [end.estimate for end in self.ends]

    def phase_one(self) -> None:
        """Screen both ends on the same replications, until each has met a reason to stop."""
        rounds = [
            self._rounds(end, end.std_at_rank(), self._target(k)) for k, end in enumerate(self.ends)
        ]
        going = list(range(len(self.ends)))
        while True:
            for k in going:
                self.ends[k].screen(_PHASE_ONE_ERROR / rounds[k])
            going = [
                k
                for k in going
                if len(self.ends[k]) > 1
                and len(self.ends[k].history) < rounds[k]
                and not self._finished(k)
            ]
            ends = [self.ends[k] for k in going]
            if not ends or not self._another_round(ends):
                return
            self._extend(ends, _grown(ends[0].n) - ends[0].n)

    def restart(self) -> None:
        """Replace the outputs that chose the survivors, and so are biased, with fresh ones.

        Where the budget cannot replace them all, few were screened out and the outputs are kept.
        """
        for k, end in enumerate(self.ends):
            affordable = self._left // sum(map(len, self.ends[k:]))
            if affordable >= end.n:
                n = min(_grown(end.n), affordable)
                end.outputs = self._simulate(end.members, n, RESTART_STREAM)
                end.restart = len(end.history)

    def phase_two(self) -> None:
        """Screen and add replications until both percentiles are precise, or none are left."""
        for k, end in enumerate(self.ends):
            if end.restart is not None:
                self._screen_again(k)
        spent = [0] * len(self.ends)
        while going := [
            k for k, end in enumerate(self.ends) if len(end) <= self._left and not self._finished(k)
        ]:
            # Ends that have reached the same stream can share the members they have in common.
            together = len({_next_stream(self.ends[k]) for k in going}) == 1
            if not together or len(_union([self.ends[k] for k in going])) > self._left:
                turn = [min(going, key=spent.__getitem__)]
            else:
                turn = going
            ends = [self.ends[k] for k in turn]
            affordable = max(1, self._left * len(turn) // len(going) // len(_union(ends)))
            n = min(_grown(ends[0].n) - ends[0].n, affordable)
            self._extend(ends, n)
            for k in turn:
                spent[k] += n * len(self.ends[k])
                self._screen_again(k)

    def interval(self, k: int) -> Interval:
        """The interval for percentile `k`; unbounded until any two outputs have differed."""
        return self.ends[k].interval(self._jump if self.seen.width else math.inf)

    def reach(self, k: int) -> float:
        """How far percentile `k` lies from the median."""
        first = self.first_estimates
        distance = abs(first[k] - float(self.first_means.median()))
        if len(self.ends) == 1:
            return distance
        # Noise can inflate the first round's spread, so only its proportions are used.
        share = max(distance / (first[1] - first[0]), 0.1) if first[1] > first[0] else 0.5
        return share * max(self.ends[1].estimate - self.ends[0].estimate, 0)

    def negligible(self, k: int) -> float:
        """The width of `interval` below which simulation error hardly affects the answer."""
        return _NEGLIGIBLE * self.reach(k)

    def requested(self, k: int) -> float:
        """The width of `interval` that the tolerance asks for (L_k); infinite without one."""
        if self._tolerance is None:
            return math.inf
        return self._tolerance * abs(self.first_estimates[k])

    @property
    def _left(self) -> int:
        return self._limit - self._run.budget.spent

    def _target(self, k: int) -> float:
        if self._tolerance is not None:
            return self.requested(k)
        return self.negligible(k) if self._run.budget.limit is None else 0.0

    def _finished(self, k: int) -> bool:
        return self.interval(k).width <= self._target(k)

    def _rounds(self, end: Contenders, std: float, width: float) -> int:
        """The rounds, this one included, until a member's own interval is that narrow (M, P)."""
        root = min(2 * std * end.critical / width if width else math.inf, math.sqrt(self._limit))
        return math.ceil(math.log(max(root**2 / end.n, 1), _GROWTH)) + 1

    def _screen_again(self, k: int) -> None:
        """Screen with an even share of the allowance over the rounds to come, equation (3)."""
        end = self.ends[k]
        rounds = self._rounds(end, float(end.std().max()), self._target(k) / len(end))
        # The count of rounds is an estimate, so the last one must leave something over.
        end.screen(end.allowance / max(rounds, 2))

    def _another_round(self, ends: list[Contenders]) -> bool:
        """Whether the budget favours another round of phase I for these ends over a restart."""
        n = _grown(ends[0].n)
        cost = len(_union(ends)) * (n - ends[0].n)
        if sum(len(end) * end.n for end in self.ends) > self._left:
            return cost <= self._left  # only fewer survivors can make a restart affordable
        restart = sum(len(end) * min(n, _grown(end.n)) for end in self.ends)
        within_share = self._run.budget.spent + cost <= _PHASE_ONE_SHARE * self._limit
        return within_share and cost + restart <= self._left

    def _extend(self, ends: list[Contenders], n: int) -> None:
        """Add `n` replications at every member of these ends, which have reached one stream."""
        members = _union(ends)
        outputs = self._simulate(members, n, _next_stream(ends[0]))
        for end in ends:
            rows = torch.searchsorted(members, end.members)
            end.outputs = torch.cat([end.outputs, outputs[rows]], dim=1)

    def _simulate(self, members: Tensor, n: int, stream: int) -> Tensor:
        outputs = self._run.execution.terms(self._resamples[members], n, first_stream=stream)
        low, high = outputs.aminmax(dim=1)
        self._jump = max(self._jump, float((high - low).max()))
        self.seen = Interval(
            min(self.seen.low, float(low.min())), max(self.seen.high, float(high.max()))
        )
        return outputs


def _grown(n: int) -> int:
    return math.ceil(_GROWTH * n)


def _union(ends: list[Contenders]) -> Tensor:
    members: Tensor = torch.cat([end.members for end in ends]).unique()
    return members


def _next_stream(end: Contenders) -> int:
    return end.n + (0 if end.restart is None else RESTART_STREAM)
