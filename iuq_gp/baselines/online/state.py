"""Everything that the online method remembers. Saved files hold these records."""

from dataclasses import dataclass

from torch import Tensor

from ...errors import IUQWarning
from ...results.overload import OVERLOAD, Overload
from ...running.probe import PROBE, Probe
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
from . import posteriors
from .posteriors import Posterior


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
        The simulation variances of those means (0 with one replication), over `magnitude`².
    log_weights : Tensor, M
    replications : int
        The number of replications at each stable particle.
    random : bool
        Whether the simulator drew any values or its replications differed.
    least_ratios : Tensor, c
        For each `Posterior.coordinates`, restart if particle / posterior variance falls below this.
    counted : Overload or None
        The overloaded particles. None if there are none, or if a loaded file did not store them.
    """

    parameters: Tensor
    means: Tensor
    variances: Tensor
    log_weights: Tensor
    replications: int
    random: bool
    least_ratios: Tensor
    counted: Overload | None = None
    magnitude: float = 1.0

    @property
    def overload(self) -> Overload:
        """Which particles are overloaded, and their means."""
        return self.counted or Overload.infinite(self.means.isinf())


@dataclass(frozen=True)
class State:
    """Everything that an update replaces. Its size does not grow with the observations.

    Attributes
    ----------
    output : str or None
        The output's name; None until a replication has shown it.
    checked : dict of int
        Each input's number of observations when its data were last checked.
    warnings : dict of IUQWarning
        Each has a key for its kind of problem, so that it is issued only once.
    probe : Probe, optional
        A few of the latest restart's replications, by which `load` checks the simulator.
    """

    output: str | None
    posteriors: dict[str, Posterior]
    particles: Particles
    n_updates: int
    n_restarts: int
    n_replications: int
    checked: dict[str, int]
    warnings: dict[str, IUQWarning]
    probe: Probe | None = None


@dataclass(frozen=True)
class Saved:
    """A quantifier as its file holds it, without the simulator or any family of the user's own.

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
    exponential=(posteriors.ExponentialPosterior, {"count": WHOLE, "total": NUMBER}),
    poisson=(posteriors.PoissonPosterior, {"count": WHOLE, "total": NUMBER}),
    categorical=(posteriors.CategoricalPosterior, {"counts": sequence(NUMBER)}),
    normal=(posteriors.NormalPosterior, {"count": WHOLE, **fields(NUMBER, "mean squares")}),
    constant=(posteriors.Constant, {"value": NUMBER}),
    grid=(posteriors.GridPosterior, {"scale": TEXT, **fields(ARRAY, "points edges log_masses")}),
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
            magnitude=NUMBER,
            overload=("counted", OVERLOAD),
        ),
        **fields(WHOLE, "n_updates n_restarts n_replications"),
        checked=by_name(WHOLE),
        warnings=by_name(WARNING),
        probe=PROBE,
    ),
    "families": by_name(sequence(ANY)),  # a name, whether it is built in, and its number of moments
    "observations": by_name(ARRAY),
    "history": ARRAY,
}

DOCUMENTS.register("online_state", **_KEYS)(Saved)
