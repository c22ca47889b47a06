"""Everything that the online method remembers. Saved files hold these records."""

from dataclasses import dataclass

from torch import Tensor

from ...errors import IUQWarning
from ...results.overload import OVERLOAD, Overload
from ...stored import DOCUMENTS
from ...stored.layouts import (
    ANY,
    ARRAY,
    FLAG,
    NUMBER,
    TEXT,
    WARNING,
    WHOLE,
    by_name,
    fields,
    one_of,
    record,
    sequence,
)
from . import conjugate, grid
from .posterior import Posterior


@dataclass(frozen=True)
class Settings:
    """The options of an `OnlineQuantifier`, and the root of its seeds."""

    particles: int
    replications: int | None
    confidence_level: float
    resampling: str
    restart_threshold: float
    seed: int


@dataclass(frozen=True)
class Particles:
    """Draws from the posterior at the last restart, in order of their mean outputs.

    Attributes
    ----------
    parameters : Tensor, M × D
    means : Tensor, M
        NaN, and last, where the system is overloaded and its mean unknown.
    variances : Tensor, M
        Of those means; 0 with one replication each.
    log_weights : Tensor, M
    replications : int
        Of each stable particle.
    random : bool
        Whether the simulator drew any values or its replications differed.
    least_ratios : Tensor, c
        For each of the posteriors' coordinates, the ratio of variances that calls for a restart.
    counted : Overload or None
        None if no particle is overloaded, or in a file from before it was kept.
    """

    parameters: Tensor
    means: Tensor
    variances: Tensor
    log_weights: Tensor
    replications: int
    random: bool
    least_ratios: Tensor
    counted: Overload | None = None

    @property
    def overload(self) -> Overload:
        """Which particles are overloaded, and their means."""
        return self.counted or Overload.infinite(self.means.isinf())


@dataclass(frozen=True)
class State:
    """What an update replaces. Its size does not grow with the observations.

    Attributes
    ----------
    output : str or None
        None until the simulator has revealed it.
    checked : dict of int
        Each input's number of observations when its data were last checked.
    """

    output: str | None
    posteriors: dict[str, Posterior]
    particles: Particles
    n_updates: int
    n_restarts: int
    n_replications: int
    checked: dict[str, int]
    warnings: dict[str, IUQWarning]


@dataclass(frozen=True)
class Saved:
    """A whole quantifier but for its code: the simulator, and any family of the user's own.

    Attributes
    ----------
    families : dict
        Each input's family: its name, whether it is built in, and its number of moments.
    history : Tensor, (1 + updates) × 5
        The columns of `HISTORY`.
    """

    settings: Settings
    state: State
    families: dict[str, tuple[str, bool, int]]
    observations: dict[str, Tensor]
    history: Tensor


HISTORY = ("n_observations", "estimate", "low", "high", "n_restarts")


POSTERIOR = one_of(
    exponential=(conjugate.ExponentialPosterior, {"count": WHOLE, "total": NUMBER}),
    poisson=(conjugate.PoissonPosterior, {"count": WHOLE, "total": NUMBER}),
    categorical=(conjugate.CategoricalPosterior, {"counts": sequence(NUMBER)}),
    normal=(conjugate.NormalPosterior, {"count": WHOLE, **fields(NUMBER, "mean squares")}),
    constant=(conjugate.Constant, {"value": NUMBER}),
    grid=(grid.GridPosterior, {"scale": TEXT, **fields(ARRAY, "points edges log_masses")}),
)
_KEYS = {
    "settings": record(
        Settings,
        **fields(WHOLE, "particles replications seed"),
        **fields(NUMBER, "confidence_level restart_threshold"),
        resampling=TEXT,
    ),
    "state": record(
        State,
        output=TEXT,
        posteriors=by_name(POSTERIOR),
        particles=record(
            Particles,
            **fields(ARRAY, "parameters means variances log_weights least_ratios"),
            replications=WHOLE,
            random=FLAG,
            overload=("counted", OVERLOAD),
        ),
        **fields(WHOLE, "n_updates n_restarts n_replications"),
        checked=by_name(WHOLE),
        warnings=by_name(WARNING),
    ),
    "families": by_name(sequence(ANY)),  # a name, whether it is built in, and its number of moments
    "observations": by_name(ARRAY),
    "history": ARRAY,
}

DOCUMENTS.register("online_state", **_KEYS)(Saved)
