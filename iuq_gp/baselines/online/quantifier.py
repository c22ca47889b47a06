"""The object that users update, plot and save, and the result that it gives."""

import dataclasses
import math
from array import array
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ... import stored
from ...atomic import PathLike
from ...errors import InputError, IUQWarning, unknown, warn
from ...inputs.collection import InputSet, families_with_densities
from ...inputs.families import BY_NAME, Categorical, Family
from ...inputs.fitted import describe_inputs
from ...inputs.input import Input
from ...inputs.model import InputModel
from ...intervals import Interval, least_resamples
from ...limits import MAX_OBSERVATIONS, MAX_RESAMPLES, fraction, whole_number
from ...report import plots
from ...report.plots import quantity
from ...results.result import RESULT_KEYS, Result
from ...running.inspection.identity import Edits
from ...running.run import Run
from ...running.runner import Runner
from ...seeds import Rng, Seeds
from ...simulators import SINGLE_OUTPUT, Simulator, declarations
from ...stored import DOCUMENTS
from ...stored.layouts import WHOLE
from ...threads import one_thread
from ...variance import split_of
from .algorithm import Model, equally_weighted, start, step
from .posteriors import checked_observations, plain_values
from .state import HISTORY, Saved, Settings, State

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDE_RANGE = 50  # past this ratio, the early intervals would flatten the late ones
_RESAMPLING = ("systematic", "multinomial")


@DOCUMENTS.register("online", **RESULT_KEYS, n_updates=WHOLE, n_restarts=WHOLE)
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class OnlineResult(Result):
    """A `Result` whose interval is a credible one, and whose resamples are the particles.

    `estimate` is the posterior median of the mean output.
    """

    n_updates: int
    n_restarts: int
    _draws: ClassVar = "Particles"
    _interval_name: ClassVar = "credible interval"

    def _method(self) -> list[str]:
        return [
            f"Online particles: {len(self.bootstrap_distribution):,} particles, "
            f"{self.n_updates:,} updates, {self.n_restarts:,} restarts, "
            f"{self.n_replications:,} replications, rng={self.seed}."
        ]


def _plot_history(history: Tensor, title: str, confidence_level: float) -> "Figure":
    """The interval and estimate against the observations so far, with a tick at each restart."""
    seen, estimate, low, high, restarts = history.numpy(force=True).T
    figure, (panel,) = plots.panels(1)
    values = np.concatenate([estimate, low, high])
    finite = values[np.isfinite(values)]
    bottom, top = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    if 0 < _WIDE_RANGE * bottom < top:
        panel.set_yscale("log")
        factor = (top / bottom) ** 0.035
        bottom, ticks_at, top = bottom / factor**2, bottom / factor, top * factor**2
    else:
        margin = 0.035 * (top - bottom) or 0.025 * abs(top) or 0.25
        bottom, ticks_at, top = bottom - 2 * margin, bottom - margin, top + 2 * margin
    note = " (no end where it reaches the edge)" if np.isinf([low, high]).any() else ""
    label = f"{100 * confidence_level:g}% interval{note}"
    low, high = low.clip(bottom, top), high.clip(bottom, top)
    if len(seen) == 1:
        panel.vlines(seen, low, high, color=plots.GREY, linewidth=12, label=label)
    else:
        panel.fill_between(seen, low, high, color=plots.GREY, linewidth=0, label=label)
    panel.plot(seen, estimate, ".-" if len(seen) < 30 else "-", color=plots.BLUE, label="Estimate")
    restarted = seen[1:][np.diff(restarts) > 0]
    if restarted.size:
        heights = np.full_like(restarted, ticks_at)
        panel.plot(restarted, heights, "|", color=plots.ORANGE, label="Restart")
    panel.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]
    panel.set(xlabel="Observations of all inputs", ylabel=plots.plain(title, 40))
    panel.set(ylim=(bottom, top))
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize="small")
    return figure


class OnlineQuantifier:
    """A credible interval for the mean output that follows observations as they arrive.

    Particles are drawn from the inputs' posterior and simulated. New observations only reweight
    them, until they no longer stand for the posterior; a *restart* then simulates fresh ones.

    Parameters
    ----------
    simulator, output, rng, runner
        As for `metamodel_bootstrap`.
    inputs : dict of Input
        The observations so far. Every input needs a family with a density.
    particles : int
        The number of particles, M.
    replications : int, optional
        The replications of each particle, N. By default each restart takes from 2 to 50, as many
        as bring simulation noise under 5% of the variance.
    resampling : {"systematic", "multinomial"}
        "systematic" always resamples the particles of the last restart, by the weights that they
        have gathered since, and also restarts when their effective number has halved or a tail of
        the interval has lost two thirds of its particles.
        "multinomial" is the paper's: each update resamples the previous one's particles at random,
        which loses more of them every time.
    restart_threshold : float
        β. Restart when the particles' variance in any parameter is under this share of the
        posterior's.

    References
    ----------
    Zhou and Liu (2018), Online quantification of input uncertainty for parametric models, Winter
    Simulation Conference.

    Examples
    --------
    >>> import numpy as np
    >>> import iuq_gp as iuq
    >>> def mean(draw):
    ...     return draw["x"].mean
    >>> inputs = {"x": iuq.Input(np.random.default_rng(0).exponential(5, 100), "exponential")}
    >>> online = iuq.OnlineQuantifier(mean, inputs, rng=1)
    >>> before = online.confidence_interval
    >>> online.update({"x": 40.0}).high > before.high
    True
    """

    @one_thread
    def __init__(
        self,
        simulator: Simulator,
        inputs: Mapping[str, InputModel],
        *,
        output: str | None = None,
        particles: int = 1000,
        replications: int | None = None,
        confidence_level: float = 0.95,
        resampling: Literal["systematic", "multinomial"] = "systematic",
        restart_threshold: float = 0.95,
        rng: Rng = None,
        runner: Runner | None = None,
    ) -> None:
        if resampling not in _RESAMPLING:
            raise unknown("resampling", resampling, _RESAMPLING)
        level = fraction("confidence_level", confidence_level)
        fewest = least_resamples(level)
        if replications is not None:
            replications = whole_number("replications", replications, 1)
        settings = Settings(
            whole_number(
                f"For a {100 * level:g}% interval, particles", particles, fewest, MAX_RESAMPLES
            ),
            replications,
            level,
            resampling,
            fraction("restart_threshold", restart_threshold),
            Seeds.from_rng(rng).root,
        )
        families = families_with_densities(InputSet(inputs), "OnlineQuantifier")
        observations = {
            name: checked_observations(name, families[name], plain_values(name, model))
            for name, model in inputs.items()
        }
        self._attach(simulator, families, observations, settings, runner)
        if not isinstance(output, str | None):
            raise InputError(
                f"OnlineQuantifier takes the name of one plain output; got {output!r:.80}. Use "
                "metamodel_bootstrap or direct_bootstrap."
            )
        self._commit(start(self._model, settings, observations, output), {}, {})

    def _attach(
        self,
        simulator: Simulator,
        families: dict[str, Family],
        observations: Mapping[str, Tensor],
        settings: Settings,
        runner: Runner | None,
    ) -> None:
        """Set up everything but the state, for a new quantifier or for a loaded one."""
        if isinstance(runner, Runner) and runner.checkpoint is not None:
            raise InputError("An OnlineQuantifier takes no checkpoint. Use its save and load.")
        inputs = {name: Input(observations[name], family) for name, family in families.items()}
        self._model = Model(simulator, InputSet(inputs), families, runner)
        self._settings = settings
        self._systems_compared = declarations(simulator).systems_compared
        # Appending to an `array` costs the same however long it is, unlike joining tensors.
        self._observations = {name: _as_array(observations[name]) for name in families}
        self._history = array("d")

    @one_thread
    def update(self, observations: Mapping[str, Any]) -> Interval:
        """Take in one value or many for any of the inputs, and return the new interval.

        Many values count as one step. If anything raises, the quantifier is as it was before.

        Returns
        -------
        Interval

        Examples
        --------
        >>> import numpy as np
        >>> import iuq_gp as iuq
        >>> def mean(draw):
        ...     return draw["x"].mean
        >>> inputs = {"x": iuq.Input(np.random.default_rng(0).exponential(5, 100), "exponential")}
        >>> online = iuq.OnlineQuantifier(mean, inputs, rng=1)
        >>> online.update({"x": [4.2, 0.7]}) == online.confidence_interval
        True
        """
        if not isinstance(observations, Mapping):
            raise InputError(
                "update takes new observations by input, such as "
                f"{{{next(iter(self._observations))!r}: 1.5}}; got {observations!r:.80}."
            )
        new = {}
        for name, data in observations.items():
            if name not in self._observations:
                raise unknown("input", name, self._observations)
            values = checked_observations(name, self._model.families[name], data)
            if len(self._observations[name]) + len(values) > MAX_OBSERVATIONS:
                raise InputError(f"Input {name!r} would pass {MAX_OBSERVATIONS:,} observations.")
            if len(values):
                new[name] = values
        if new:
            state = step(
                self._model, self._settings, self._state, new, lambda: self._observations_with(new)
            )
            self._commit(state, new, self._state.warnings)
        return self.confidence_interval

    def _commit(
        self, state: State, new: Mapping[str, Tensor], issued: Mapping[str, IUQWarning]
    ) -> None:
        """Adopt `state`, record its interval, and issue its warnings that are not in `issued`."""
        particles = equally_weighted(self._settings, state)
        interval = particles.overload.interval(particles.means, self._settings.confidence_level)
        # Unknown means are sorted last. If they are a minority, use the median of the known ones.
        known = int((~particles.means.isnan()).sum())
        middle = math.ceil(known / 2) - 1 if 2 * known > len(particles.means) else -1
        figures = [float(particles.means[middle]), *interval]
        for warning in particles.overload.warnings(state.output or SINGLE_OUTPUT, interval):
            state = dataclasses.replace(state, warnings=state.warnings | {"overload": warning})
        # Warn before changing anything, since a filter can turn a warning into an error.
        for key, warning in state.warnings.items():
            if key not in issued:
                warn(warning)
        self._state = state
        for name, values in new.items():
            self._observations[name] += _as_array(values)
        n_observations = sum(map(len, self._observations.values()))
        self._history.extend([n_observations, *figures, state.n_restarts])

    def _observations_with(self, new: Mapping[str, Tensor]) -> dict[str, Tensor]:
        old = {name: _as_tensor(values) for name, values in self._observations.items()}
        return old | {name: torch.cat([old[name], values]) for name, values in new.items()}

    @property
    def confidence_interval(self) -> Interval:
        """The present credible interval."""
        return Interval(*self._history[-3:-1])

    @property
    def n_restarts(self) -> int:
        """How many times the particles have been replaced by fresh ones."""
        return self._state.n_restarts

    @property
    def n_replications(self) -> int:
        """All the replications so far."""
        return self._state.n_replications

    @property
    def warnings(self) -> tuple[IUQWarning, ...]:
        """The warnings that still apply. Each was issued once, when it was first found."""
        return tuple(self._state.warnings.values())

    @one_thread
    def result(self) -> OnlineResult:
        """The present answer as a `Result`, with its summary and its plot of the particles.

        Returns
        -------
        OnlineResult

        Examples
        --------
        >>> import numpy as np
        >>> import iuq_gp as iuq
        >>> def mean(draw):
        ...     return draw["x"].mean
        >>> inputs = {"x": iuq.Input(np.random.default_rng(0).exponential(5, 100), "exponential")}
        >>> online = iuq.OnlineQuantifier(mean, inputs, rng=1)
        >>> online.result().n_updates
        0
        """
        particles = equally_weighted(self._settings, self._state)
        families = self._model.families
        inputs = {
            name: Input(values, families[name])
            for name, values in self._observations_with({}).items()
        }
        split = None
        if particles.means.isfinite().all() and particles.replications > 1:
            split = split_of(particles.means, particles.variances, particles.magnitude)
        return OnlineResult(
            method="online particle method",
            output=self._state.output or SINGLE_OUTPUT,
            estimate=self._history[-4],
            confidence_interval=self.confidence_interval,
            confidence_level=self._settings.confidence_level,
            bootstrap_distribution=particles.means.clone(),
            n_replications=self.n_replications,
            inputs=describe_inputs(InputSet(inputs)),
            seed=self._settings.seed,
            warnings=self.warnings,
            variance_split=split,
            systems_compared=self._systems_compared,
            _overload=particles.counted,
            n_updates=self._state.n_updates,
            n_restarts=self.n_restarts,
        )

    def __repr__(self) -> str:
        return repr(self.result())

    def _repr_html_(self) -> str:
        return self.result()._repr_html_()

    def to_frame(self) -> pd.DataFrame:
        """A row for the start and for each update: the observations so far, and the interval.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import numpy as np
        >>> import iuq_gp as iuq
        >>> def mean(draw):
        ...     return draw["x"].mean
        >>> inputs = {"x": iuq.Input(np.random.default_rng(0).exponential(5, 100), "exponential")}
        >>> online = iuq.OnlineQuantifier(mean, inputs, rng=1)
        >>> len(online.to_frame())
        1
        """
        frame = pd.DataFrame(self._history_table().numpy(), columns=list(HISTORY))
        return frame.astype({"n_observations": int, "n_restarts": int})

    def plot(self) -> "Figure":
        """The interval over time, with the restarts.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import numpy as np
        >>> import iuq_gp as iuq
        >>> def mean(draw):
        ...     return draw["x"].mean
        >>> inputs = {"x": iuq.Input(np.random.default_rng(0).exponential(5, 100), "exponential")}
        >>> online = iuq.OnlineQuantifier(mean, inputs, rng=1)
        >>> online.plot().savefig("online.png")
        """
        output = self._state.output or SINGLE_OUTPUT
        return _plot_history(
            self._history_table(),
            quantity(output, self._systems_compared),
            self._settings.confidence_level,
        )

    def _history_table(self) -> Tensor:
        return _as_tensor(self._history).reshape(-1, len(HISTORY))

    def save(self, path: PathLike) -> None:
        """Write the whole state to one file, which `OnlineQuantifier.load` resumes exactly.

        Examples
        --------
        >>> import numpy as np
        >>> import iuq_gp as iuq
        >>> def mean(draw):
        ...     return draw["x"].mean
        >>> inputs = {"x": iuq.Input(np.random.default_rng(0).exponential(5, 100), "exponential")}
        >>> online = iuq.OnlineQuantifier(mean, inputs, rng=1)
        >>> online.save("online.iuq")
        """
        families = {name: _saved_form(family) for name, family in self._model.families.items()}
        saved = Saved(
            self._settings,
            self._state,
            families,
            self._observations_with({}),
            self._history_table(),
        )
        stored.save(saved, path)

    @classmethod
    @one_thread
    def load(
        cls,
        path: PathLike,
        simulator: Simulator,
        *,
        families: Mapping[str, Family] | None = None,
        runner: Runner | None = None,
    ) -> Self:
        """Resume a saved quantifier, which keeps its particles.

        A file holds no code, so pass the same `simulator`, and in `families`, by input, any that
        are your own. A few replications are run again, and another simulator is refused.

        Returns
        -------
        OnlineQuantifier

        Examples
        --------
        >>> import numpy as np
        >>> import iuq_gp as iuq
        >>> def mean(draw):
        ...     return draw["x"].mean
        >>> inputs = {"x": iuq.Input(np.random.default_rng(0).exponential(5, 100), "exponential")}
        >>> online = iuq.OnlineQuantifier(mean, inputs, rng=1)
        >>> online.save("online.iuq")
        >>> resumed = iuq.OnlineQuantifier.load("online.iuq", mean)
        >>> resumed.update({"x": 4.2}) == online.update({"x": 4.2})
        True
        """
        saved = stored.read(path)
        if not isinstance(saved, Saved):
            raise InputError(f"{path} holds no OnlineQuantifier. A result opens with iuq.load.")
        given = dict(families or {})
        for name in given.keys() - saved.families.keys():
            raise unknown("input", name, saved.families)
        found = {
            name: _family_from_saved(name, *kind, given.get(name))
            for name, kind in saved.families.items()
        }
        self = cls.__new__(cls)
        self._attach(simulator, found, saved.observations, saved.settings, runner)
        with self._model.run(saved.settings, saved.state.output, 0) as run:
            _require_same_model(run, saved.state, path)
        device = run.question.device
        fields = vars(saved.state.particles).items()
        moved: Any = {key: value.to(device) for key, value in fields if isinstance(value, Tensor)}
        counted = saved.state.particles.counted
        particles = dataclasses.replace(
            saved.state.particles, **moved, counted=counted and counted.to(device)
        )
        self._state = dataclasses.replace(saved.state, particles=particles)
        self._history = _as_array(saved.history)
        return self


def _require_same_model(run: Run, state: State, path: PathLike) -> None:
    """Refuse a simulator that does not reproduce the few replications saved in `state.probe`."""
    if state.probe is None:
        return
    verdict = run.execution.verify(run.execution.samples_of(state.probe), None, 0, Edits())
    if verdict.warning is not None:
        warn(verdict.warning)
    if (change := verdict.change) is not None:
        raise InputError(
            f"{path} was saved with another simulator: {change}. Pass the same one, or make a new "
            "OnlineQuantifier."
        )


def _saved_form(family: Family) -> tuple[str, bool, int]:
    """A family as a file holds it: its name, whether it is built in, and its number of moments."""
    return family.name, BY_NAME.get(family.name) is type(family), len(family.moment_names)


def _family_from_saved(
    name: str, kind: str, built_in: bool, n_moments: int, given: object
) -> Family:
    """Rebuild the family of input `name`, or check that the `given` one matches the saved one."""
    if built_in and given is None:
        return Categorical(n_moments + 1) if kind == Categorical.name else BY_NAME[kind]()
    if isinstance(given, Family) and _saved_form(given) == (kind, built_in, n_moments):
        return given
    raise InputError(
        f"The input {name!r} was saved with the family {kind}; got {given!r}. Pass an instance of "
        f"it, as in families={{{name!r}: {kind}()}}."
    )


def _as_array(values: Tensor) -> "array[float]":
    return array("d", values.numpy().tobytes())


def _as_tensor(values: "array[float]") -> Tensor:
    return torch.from_numpy(np.array(values, dtype=np.float64))
