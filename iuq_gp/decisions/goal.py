"""What a comparison is to decide, and the verdict that a panel gives."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from .panel import Panel

_CLOSE = 0.005  # a chance of winning


class Verdict(NamedTuple):
    """A decision, with scenarios by their positions.

    Attributes
    ----------
    probabilities, errors : tuple of float
        Each one's chance of being best or of meeting the target, and its error from simulation.
    least, most : tuple of float
        For a target: the range of that chance over all kinds of resample, with simulation error.
    needed : float
        The chance that counts as sure: the confidence level, raised for small samples.
    """

    probabilities: tuple[float, ...] = ()
    errors: tuple[float, ...] = ()
    choice: int | None = None
    contenders: tuple[int, ...] = ()
    expected_regret: float | None = None
    least: tuple[float, ...] = ()
    most: tuple[float, ...] = ()
    needed: float = 1.0


class Turning(NamedTuple):
    """Resamples at which simulation error could change the answer between two scenarios, or one."""

    rows: Tensor
    first: Tensor
    second: Tensor


@dataclass(frozen=True)
class Goal:
    """No goal: a plain table. Its subclasses decide something.

    Attributes
    ----------
    share : float
        The most of each later round that goes to the decision, and not to the intervals.
    """

    share: ClassVar[float] = 0.0

    @property
    def decides(self) -> bool:
        return self.share > 0

    def wins(self, values: Tensor) -> Tensor:
        """How far each of `scenarios × ...` values counts as a success, from 0 to 1."""
        return torch.ones_like(values)

    def close(self, panel: Panel) -> Tensor:
        """The scenarios between which differences matter most."""
        return torch.ones_like(panel.means[:, 0], dtype=torch.bool)

    def errors(self, panel: Panel) -> Tensor:
        """The error that simulation leaves in each scenario's chance of success."""
        found = self.wins(panel.sampled[:, : panel.sampled_parts[0]]).mean(-1, keepdim=True)
        return (self._drawn_chances(panel) - found).square().mean(1).sqrt()

    def turning(self, panel: Panel) -> Turning:
        """One entry for each draw and resample where the answer differs from the panel's."""
        return Turning(*[panel.rows[:0]] * 3)

    def verdict(self, panels: Sequence[Panel], doubt: float) -> Verdict:
        """The decision, with a chance of `doubt` of a wrong claim."""
        return Verdict()

    def _drawn_chances(self, panel: Panel) -> Tensor:
        """Each scenario's chance of success under each draw, taken one at a time to save memory."""
        draws = panel.draws[..., : panel.sampled_parts[0]].unbind(1)
        return torch.stack([self.wins(draw).mean(-1) for draw in draws], dim=1)

    def _chances(self, panel: Panel) -> Verdict:
        chances = self.wins(panel.distribution).mean(1)
        return Verdict(tuple(chances.tolist()), tuple(self.errors(panel).tolist()))


@dataclass(frozen=True)
class Best(Goal):
    """The scenario with the least measure ("min") or the greatest ("max")."""

    share: ClassVar = 0.9
    direction: str

    def losses(self, values: Tensor) -> Tensor:
        """Values of which less is better. One that is unknown is the worst."""
        losses = values if self.direction == "min" else -values
        return losses.masked_fill(losses.isnan(), math.inf)

    def wins(self, values: Tensor) -> Tensor:
        losses = self.losses(values)
        best = (losses == losses.amin(0)).to(values)
        return best / best.sum(0)

    def close(self, panel: Panel) -> Tensor:
        return self._drawn_chances(panel).mean(1) >= min(_CLOSE, 0.5 / len(panel.means))

    def turning(self, panel: Panel) -> Turning:
        usual, winners = (self.losses(x).argmin(0) for x in (panel.sampled, panel.draws))
        draw, column = (winners != usual).nonzero().T
        return Turning(panel.rows[column], winners[draw, column], usual[column])

    def verdict(self, panels: Sequence[Panel], doubt: float) -> Verdict:
        losses = self.losses(panels[0].distribution)
        regrets = (losses - losses.amin(0)).nan_to_num(0, math.inf)
        # Among scenarios that can all be overloaded, the least often so.
        infinite, finite = regrets.isinf().sum(1), regrets.nan_to_num(posinf=0).mean(1)
        choice = int(finite.masked_fill(infinite > infinite.min(), math.inf).argmin())
        kept = {choice}
        for values in (part for panel in panels for part in panel.mixed()):
            kept |= _not_ruled_out(self.losses(values), doubt, kept)
        return self._chances(panels[0])._replace(
            choice=choice,
            contenders=tuple(sorted(kept)),
            expected_regret=float(regrets[choice].mean()),
            needed=1 - doubt,
        )


def _not_ruled_out(losses: Tensor, doubt: float, known: set[int]) -> set[int]:
    """Those that no other beats, by simultaneous bounds on their differences from the others.

    This is multiple comparison with the best (Hsu 1984), with the bounds taken from the ranks of
    the resamples (Besag, Green, Higdon and Mengersen 1995), so that it needs no finite variance.
    """
    kept, (n_scenarios, n) = set(), losses.shape
    for scenario in set(range(n_scenarios)) - known:
        others = torch.cat([losses[:scenario], losses[scenario + 1 :]])
        gaps = (losses[scenario] - others).nan_to_num(0, math.inf, -math.inf)
        no_worse = float((gaps <= 0).double().mean(1).min())
        if no_worse >= doubt:
            kept.add(scenario)
        elif no_worse * (n_scenarios - 1) >= doubt:
            ranks = torch.searchsorted(gaps.sort().values, gaps, right=True).amin(0)
            kept |= {scenario} if no_worse >= float(ranks.double().quantile(doubt)) / n else set()
    return kept


@dataclass(frozen=True)
class Target(Goal):
    """The first scenario whose measure is surely `at_least` a `limit`, or else at most it."""

    share: ClassVar = 0.5
    limit: float
    at_least: bool

    def wins(self, values: Tensor) -> Tensor:
        return (values >= self.limit if self.at_least else values <= self.limit).to(values)

    def turning(self, panel: Panel) -> Turning:
        scenario, _, column = (
            (self.wins(panel.draws) != self.wins(panel.sampled)[:, None]).nonzero().T
        )
        return Turning(panel.rows[column], scenario, scenario)

    def verdict(self, panels: Sequence[Panel], doubt: float) -> Verdict:
        parts = [panels[0].distribution, *(part for panel in panels for part in panel.mixed())]
        least, most = torch.stack([self.wins(part).mean(1) for part in parts]).aminmax(dim=0)
        meets = least >= 1 - doubt
        return self._chances(panels[0])._replace(
            choice=next(iter(meets.nonzero()[:, 0].tolist()), None),
            contenders=tuple((~meets & (most > doubt)).nonzero()[:, 0].tolist()),
            least=tuple(least.tolist()),
            most=tuple(most.tolist()),
            needed=1 - doubt,
        )


def goal_of(best: str | None, at_least: float | None, at_most: float | None) -> Goal:
    """The goal that these arguments of `compare_scenarios` state."""
    given = {"best": best, "at_least": at_least, "at_most": at_most}
    given = {name: value for name, value in given.items() if value is not None}
    if len(given) > 1:
        raise InputError(
            f"Give one goal: best=, at_least= or at_most=; got {' and '.join(given)}. To find the "
            "cheapest scenario that meets a target, list them from the cheapest up."
        )
    for name, value in given.items():
        if name == "best":
            if not isinstance(value, str) or value not in ("min", "max"):
                raise InputError(f"best must be 'min' or 'max'; got {value!r:.80}.")
            return Best(value)
        if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
            raise InputError(f"{name} must be a finite number; got {value!r:.80}.")
        return Target(float(value), name == "at_least")
    return Goal()
