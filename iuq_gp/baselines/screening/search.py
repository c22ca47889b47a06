"""The two-phase search for the percentiles, section 3.1 of Yi, Xie and Zhou (2015)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from scipy import stats
from torch import Tensor

from ...intervals import Interval
from ...magnitude import magnitude_of
from ...measures.measure import row_variances
from ...running.run import Run

_PAIRS_PER_BLOCK = 2**18
_ESTIMATION_ERROR = 0.02  # α₀, the chance that a resample's mean lies outside its own interval
_SCREENING_ERROR = 0.015  # α_I; twice this and the estimation error make 5% for each percentile
_PHASE_ONE_ERROR = 0.8 * _SCREENING_ERROR
_GROWTH = 1.5  # R, the factor by which the replications grow in each round
_PHASE_ONE_SHARE = 0.6  # the most of the budget for phase I, whose outputs the restart discards
_NEGLIGIBLE = 0.4  # of an end's distance from the median: a fifth of a symmetric interval
RESTART_STREAM = 2**40  # the first random number stream after the restart


def count_below_and_above(outputs: Tensor, critical: float) -> tuple[Tensor, Tensor]:
    """For each row of `k × n` paired outputs, how many others may be below it, and above it.

    Row j may be below row i unless its mean is higher by over `critical` standard errors of their
    paired differences (W_ij). Memory does not grow with the number of pairs.
    """
    k, n = outputs.shape
    outputs = outputs / magnitude_of(outputs)
    means = outputs.mean(1)
    # Noise that all rows share cancels in their differences. Removing it first avoids rounding.
    deviations = outputs - means[:, None]
    deviations = (deviations - deviations.mean(0)) * (critical / math.sqrt(n * (n - 1)))
    squares = torch.linalg.vecdot(deviations, deviations)
    below, above = means.new_empty(k, dtype=torch.long), means.new_empty(k, dtype=torch.long)
    step = max(1, _PAIRS_PER_BLOCK // k)
    for start in range(0, k, step):
        rows = slice(start, start + step)
        margin = torch.addmm(squares, deviations[rows], deviations.T, alpha=-2)
        margin.add_(squares[rows, None]).clamp_min_(0).sqrt_()
        lead = means - means[rows, None]
        below[rows] = (lead <= margin).sum(1)
        above[rows] = (lead >= margin.neg_()).sum(1)
    return below - 1, above - 1  # every row has counted itself


@dataclass
class Survivors:
    """The resamples that may still be one of the two percentiles: the paper's set I^k.

    Attributes
    ----------
    members : Tensor, k
        The indices of the surviving resamples.
    outputs : Tensor, k × n
        Their outputs. The replications in a column share their random numbers.
    rank : int
        The percentile's rank among them, from 1.
    allowance : float
        The part of α_I, the chance of screening out the true percentile, that is still unspent.
    history : list of int
        The number of survivors after each round.
    restart : int or None
        The number of rounds before the restart; None until there has been one.
    """

    members: Tensor
    outputs: Tensor
    rank: int
    allowance: float
    history: list[int] = field(default_factory=list)
    restart: int | None = None

    def __len__(self) -> int:
        return len(self.members)

    @property
    def n(self) -> int:
        """The number of replications at each member."""
        return self.outputs.shape[1]

    @property
    def estimate(self) -> float:
        """The percentile's point estimate: the `rank`-th smallest of the members' sample means."""
        return float(self.outputs.mean(1).kthvalue(self.rank).values)

    @property
    def critical(self) -> float:
        """The quantile of Student's t for the interval of one member's mean."""
        return float(stats.t.isf(_ESTIMATION_ERROR / 2, self.n - 1))

    def std(self) -> Tensor:
        """The standard deviation of a replication at each member."""
        magnitude = magnitude_of(self.outputs)
        return row_variances(self.outputs / magnitude).sqrt() * magnitude

    def std_at_rank(self) -> float:
        """The standard deviation of a replication at the member with the `rank`-th lowest mean."""
        return float(self.std()[self.outputs.mean(1).kthvalue(self.rank).indices])

    def screen(self, error: float) -> None:
        """Drop the members clearly below or above the rank, spending `error` of α_I (Theorem 1)."""
        self.allowance -= error
        if len(self) > 1:
            critical = float(stats.t.isf(error / (len(self) - 1), self.n - 1))
            below, above = count_below_and_above(self.outputs, critical)
            too_low, too_high = below < self.rank - 1, above < len(self) - self.rank
            keep = ~(too_low | too_high)
            self.members, self.outputs = self.members[keep], self.outputs[keep]
            self.rank -= int(too_low.sum())
        self.history.append(len(self))

    def interval(self, jump: float) -> Interval:
        """The interval for the percentile, equation (2).

        A member whose outputs are all equal may only have missed a rare event. Its half-width
        allows for one that moves the output by `jump`, at the highest rate that could go unseen.
        """
        means, std = self.outputs.mean(1), self.std()
        unseen = jump * -math.log(_ESTIMATION_ERROR / 2) / self.n
        margin = torch.where(std > 0, self.critical * std / math.sqrt(self.n - 1), unseen)
        return Interval(float((means - margin).min()), float((means + margin).max()))


class Search:
    """The survivors for each percentile, and the replications that the search may use.

    Parameters
    ----------
    resamples : Tensor, B × D
        The parameters of the stable resamples.
    limit : int
        The most replications to use.
    tolerance : float or None
        β. If None, the search spends the budget, or without one stops at `negligible_width`.

    Attributes
    ----------
    ends : list of Survivors
        One for each percentile to be found. The methods' argument `k` is an index into this list.
    sides : list of int
        For each of `ends`, 0 if it is the lower end and 1 if the upper.
    first_means : Tensor, B
    output_range : Interval
        The range of all the outputs so far.
    """

    def __init__(self, run: Run, resamples: Tensor, limit: int, tolerance: float | None) -> None:
        self._run, self._resamples = run, resamples
        self._limit, self._tolerance = limit, tolerance
        self.output_range = Interval(math.inf, -math.inf)
        self._jump = 0.0  # the largest difference between two outputs at one resample
        self._all_indices = torch.arange(len(resamples), device=run.question.device)

    def first_round(self, n_initial: int) -> None:
        """Run `n_initial` replications (n₀) at every resample, with common random numbers."""
        self._first_outputs = self._resamples.new_zeros(0, n_initial)
        if len(self._resamples):
            self._first_outputs = self._simulate(self._all_indices, n_initial, 0)
        self.first_means = self._first_outputs.mean(1)

    def aim_at(self, ranks: Mapping[int, int]) -> None:
        """Set the percentiles to find. `ranks` maps a side to its rank, counted from 1."""
        self.sides = list(ranks)
        self.ends = [
            Survivors(self._all_indices, self._first_outputs, rank, _SCREENING_ERROR)
            for rank in ranks.values()
        ]
        self.first_estimates = [end.estimate for end in self.ends]

    def phase_one(self) -> None:
        """Screen both ends on shared replications, until they are precise or a restart is due."""
        rounds = [
            self._rounds_needed(end, end.std_at_rank(), self._target_width(k))
            for k, end in enumerate(self.ends)
        ]
        active = list(range(len(self.ends)))
        while True:
            for k in active:
                self.ends[k].screen(_PHASE_ONE_ERROR / rounds[k])
            active = [
                k
                for k in active
                if len(self.ends[k]) > 1
                and len(self.ends[k].history) < rounds[k]
                and not self._finished(k)
            ]
            ends = [self.ends[k] for k in active]
            if not ends or not self._affords_another_round(ends):
                return
            self._extend(ends, _grown(ends[0].n) - ends[0].n)

    def restart(self) -> None:
        """Replace the outputs that chose the survivors, and so are biased, with fresh ones.

        Where the budget cannot replace them all, few were screened out and the outputs are kept.
        """
        for k, end in enumerate(self.ends):
            affordable = self._replications_left // sum(map(len, self.ends[k:]))
            if affordable >= end.n:
                n = min(_grown(end.n), affordable)
                end.outputs = self._simulate(end.members, n, RESTART_STREAM)
                end.restart = len(end.history)

    def phase_two(self) -> None:
        """Add replications and screen until both percentiles are precise or the budget ends."""
        for k, end in enumerate(self.ends):
            if end.restart is not None:
                self._screen_again(k)
        spent = [0] * len(self.ends)
        while active := [
            k
            for k, end in enumerate(self.ends)
            if len(end) <= self._replications_left and not self._finished(k)
        ]:
            # Two ends that are at the same stream can share the replications of common members.
            together = len({_next_stream(self.ends[k]) for k in active}) == 1
            if (
                not together
                or len(_union([self.ends[k] for k in active])) > self._replications_left
            ):
                turn = [min(active, key=spent.__getitem__)]
            else:
                turn = active
            ends = [self.ends[k] for k in turn]
            affordable = max(
                1, self._replications_left * len(turn) // len(active) // len(_union(ends))
            )
            n = min(_grown(ends[0].n) - ends[0].n, affordable)
            self._extend(ends, n)
            for k in turn:
                spent[k] += n * len(self.ends[k])
                self._screen_again(k)

    def interval(self, k: int) -> Interval:
        """The interval for percentile `k`; unbounded until any two outputs have differed."""
        return self.ends[k].interval(self._jump if self.output_range.width else math.inf)

    def distance_from_median(self, k: int) -> float:
        """How far percentile `k` lies from the median."""
        first = self.first_estimates
        distance = abs(first[k] - float(self.first_means.median()))
        if len(self.ends) == 1:
            return distance
        # Noise can inflate the first round's spread, so only its proportions are used.
        share = max(distance / (first[1] - first[0]), 0.1) if first[1] > first[0] else 0.5
        return share * max(self.ends[1].estimate - self.ends[0].estimate, 0)

    def negligible_width(self, k: int) -> float:
        """The width of `interval` below which simulation error hardly affects the answer."""
        return _NEGLIGIBLE * self.distance_from_median(k)

    def requested_width(self, k: int) -> float:
        """The width of `interval` that the tolerance asks for (L_k); infinite without one."""
        if self._tolerance is None:
            return math.inf
        return self._tolerance * abs(self.first_estimates[k])

    @property
    def _replications_left(self) -> int:
        return self._limit - self._run.budget.spent

    def _target_width(self, k: int) -> float:
        """The width of `interval` at which the search for end `k` stops; 0 to spend the budget."""
        if self._tolerance is not None:
            return self.requested_width(k)
        return self.negligible_width(k) if self._run.budget.limit is None else 0.0

    def _finished(self, k: int) -> bool:
        return self.interval(k).width <= self._target_width(k)

    def _rounds_needed(self, end: Survivors, std: float, width: float) -> int:
        """The rounds, this one included, until one member's interval is `width` wide (M and P)."""
        root = min(2 * std * end.critical / width if width else math.inf, math.sqrt(self._limit))
        return math.ceil(math.log(max(root**2 / end.n, 1), _GROWTH)) + 1

    def _screen_again(self, k: int) -> None:
        """Screen end `k`, spending an even share of its α_I over the rounds left, equation (3)."""
        end = self.ends[k]
        rounds = self._rounds_needed(end, float(end.std().max()), self._target_width(k) / len(end))
        # The count of rounds is an estimate, so the last one must leave something over.
        end.screen(end.allowance / max(rounds, 2))

    def _affords_another_round(self, ends: list[Survivors]) -> bool:
        """Whether the budget favours another round of phase I for these ends over a restart."""
        n = _grown(ends[0].n)
        cost = len(_union(ends)) * (n - ends[0].n)
        if sum(len(end) * end.n for end in self.ends) > self._replications_left:
            return (
                cost <= self._replications_left
            )  # only fewer survivors can make a restart affordable
        restart = sum(len(end) * min(n, _grown(end.n)) for end in self.ends)
        within_share = self._run.budget.spent + cost <= _PHASE_ONE_SHARE * self._limit
        return within_share and cost + restart <= self._replications_left

    def _extend(self, ends: list[Survivors], n: int) -> None:
        """Add `n` replications at every member of `ends`, which must be at the same stream."""
        members = _union(ends)
        outputs = self._simulate(members, n, _next_stream(ends[0]))
        for end in ends:
            rows = torch.searchsorted(members, end.members)
            end.outputs = torch.cat([end.outputs, outputs[rows]], dim=1)

    def _simulate(self, members: Tensor, n: int, stream: int) -> Tensor:
        """The `k × n` outputs at `k` members, with common random numbers from `stream` on."""
        outputs = self._run.execution.terms(self._resamples[members], n, first_stream=stream)
        low, high = outputs.aminmax(dim=1)
        self._jump = max(self._jump, float((high - low).max()))
        self.output_range = Interval(
            min(self.output_range.low, float(low.min())),
            max(self.output_range.high, float(high.max())),
        )
        return outputs


def _grown(n: int) -> int:
    return math.ceil(_GROWTH * n)


def _union(ends: list[Survivors]) -> Tensor:
    members: Tensor = torch.cat([end.members for end in ends]).unique()
    return members


def _next_stream(end: Survivors) -> int:
    return end.n + (0 if end.restart is None else RESTART_STREAM)
