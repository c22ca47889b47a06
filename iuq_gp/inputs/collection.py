"""A study's inputs side by side, as one matrix of parameters."""

import itertools
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from ..errors import InputError, IUQWarning
from ..limits import MAX_MOMENTS
from .checks import pair_warnings
from .choice import UncertainFamily
from .families import Family
from .model import InputModel
from .schemes import BOOTSTRAP, NONPARAMETRIC, PARAMETRIC, Scheme
from .shape import USUAL_KNOTS, Steps

_FALSE_ALARMS = 0.036  # for all the checks on all the inputs together
_FALSE_PAIRS = 0.002
_LEAST_KNOTS, _MOST_KNOTS = 2, 48
_TOO_COARSE = 4  # knots: a family has control variates of its own, and many inputs' fill memory


class InputSet(Mapping[str, InputModel]):
    """Named inputs, in the order given.

    Methods pass *parameters* around, `n × D`: each input's columns in turn. They are the `n × d`
    moments, except that an empirical input has one more column to say which resample it is.

    Attributes
    ----------
    columns, moment_columns : dict of slice
        Where each input stands among the parameters, and among the moments.
    moment_names : tuple of str
    fitted : Tensor, D
    steps : dict of Steps
        By input. Replications' controls end with a column for each of their knots.
    """

    def __init__(self, inputs: Mapping[str, InputModel]) -> None:
        example = "such as {'service': iuq.Input(times)}"
        if not isinstance(inputs, Mapping) or not inputs:
            raise InputError(f"inputs must be a dict with at least one input, {example}.")
        for name, model in inputs.items():
            if not isinstance(name, str) or not isinstance(model, InputModel):
                raise InputError(
                    f"inputs must map names to Input, Joint or Arrivals objects, {example}; "
                    f"got {type(model).__name__} for {name!r}."
                )
        self._inputs = dict(inputs)
        self.steps: dict[str, Steps] = {}
        self.moment_names = tuple(
            f"{name}.{moment}" for name, model in self.items() for moment in model.moment_names
        )
        if len(self.moment_names) > MAX_MOMENTS:
            raise InputError(
                f"The inputs have {len(self.moment_names)} moments, and the limit is "
                f"{MAX_MOMENTS}. Fix the least important inputs inside the simulator."
            )
        self.fitted = torch.cat([model.observations.fitted for model in self.values()])
        self.columns = _slices({name: len(m.observations.fitted) for name, m in self.items()})
        self.moment_columns = _slices({name: len(m.moment_names) for name, m in self.items()})
        self._moment_index = [
            self.columns[name].start + offset
            for name, model in self.items()
            for offset in range(len(model.moment_names))
        ]

    def __getitem__(self, name: str) -> InputModel:
        return self._inputs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._inputs)

    def __len__(self) -> int:
        return len(self._inputs)

    @property
    def fixed_by_moments(self) -> bool:
        """Whether the moments alone settle every input's distribution."""
        return all(model.fixed_by_moments for model in self.values())

    def earlier(self) -> "InputSet":
        """The inputs as they were simulated for a checkpoint of format 1."""
        return InputSet({name: model.earlier for name, model in self.items()})

    def with_family_uncertainty(self) -> "InputSet":
        """The inputs, with `rivals` to each family that the user did not name."""
        return InputSet({name: model.with_family_uncertainty() for name, model in self.items()})

    @property
    def uncertain_families(self) -> tuple[str, ...]:
        """The inputs that have rivals."""
        return tuple(name for name, model in self.items() if isinstance(model, UncertainFamily))

    def draws_from_data(self, parameters: Tensor) -> Tensor:
        """Which of `n × D` parameters came from `rivals`."""
        keys = [self.columns[name].stop - 1 for name in self.uncertain_families]
        return (parameters[:, keys] >= 0).any(1)

    def with_steps(self, most: int, *, fine: bool = False) -> "InputSet":
        """The inputs with about this many `steps` in all, or none if that is too few to share.

        Unless they are to be `fine`, a named family gets only the usual few.
        """

        def steps(model: InputModel, n_knots: int) -> Steps | None:
            if model.fixed_by_moments and not isinstance(model, UncertainFamily) and not fine:
                n_knots = min(n_knots, USUAL_KNOTS)
                if _LEAST_KNOTS < n_knots <= _TOO_COARSE:
                    return None
            found = model.distribution.steps(n_knots, model.observations.fitted)
            return found if found and found.knots.numel() else None

        stepped, wanting = InputSet(self), [n for n, m in self.items() if steps(m, _LEAST_KNOTS)]
        each = min(most // max(len(wanting), 1), _MOST_KNOTS)
        for name in wanting if each >= _LEAST_KNOTS else ():
            if found := steps(self[name], each):
                stepped.steps[name] = found
        return stepped

    def resample(self, n: int, generator: torch.Generator) -> Tensor:
        """The parameters of `n` bootstrap resamples, each input resampled on its own."""
        return torch.cat([model.resample(n, generator) for model in self.values()], dim=1)

    @property
    def schemes(self) -> tuple[Scheme, ...]:
        """The resampling schemes that any input lists, with the ordinary bootstrap first."""
        tried = [m.observations.resample_fit(2, torch.Generator()) for m in self.values()]
        parametric = [PARAMETRIC] if any(each is not None for each in tried) else []
        return (BOOTSTRAP, *parametric, *([NONPARAMETRIC] if self.uncertain_families else []))

    def resample_by(self, scheme: Scheme, resamples: Tensor, generator: torch.Generator) -> Tensor:
        """The `n × D` bootstrap `resamples`, with each input that lists `scheme` redrawn by it."""
        n, tried = len(resamples), {}
        for name, model in self.items():
            if scheme == PARAMETRIC:
                tried[name] = model.observations.resample_fit(n, generator)
            elif (rows := model.rivals(n, generator)) is not None:
                tried[name] = rows[1:]
        return self._replaced(resamples, tried)

    def centre(self, scheme: Scheme) -> Tensor:
        """The parameters, `1 × D`, that stand for all of the data under a scheme."""
        if not scheme.draws_from_data:
            return self.fitted[None]
        tried = {name: model.rivals(1, torch.Generator()) for name, model in self.items()}
        first = {name: rows[:1] for name, rows in tried.items() if rows is not None}
        return self._replaced(self.fitted[None], dict(first))

    def _replaced(self, parameters: Tensor, tried: dict[str, Tensor | None]) -> Tensor:
        changed = {name: columns for name, columns in tried.items() if columns is not None}
        parameters = parameters.clone()
        for name, columns in changed.items():
            parameters[:, self.columns[name]] = columns
        return parameters

    def moments(self, parameters: Tensor) -> Tensor:
        """The moments, `... × d`, among `... × D` parameters."""
        no_keys = len(self.fitted) == len(self.moment_names)
        return parameters if no_keys else parameters[..., self._moment_index]

    def nearest_parameters(self, moments: Tensor, resamples: Tensor) -> Tensor:
        """Parameters with these moments; an empirical input takes its nearest of `resamples`."""
        columns = [
            m.parameters_near(moments[:, self.moment_columns[n]], resamples[:, self.columns[n]])
            for n, m in self.items()
        ]
        return torch.cat(columns, dim=1)

    def survival(self, parameters: Tensor) -> Tensor:
        """Each row's chance of a draw above each knot of the `steps`, `n × knots`."""
        return torch.cat([parameters[:, :0], *self._shares(parameters)], dim=1).float()

    def centred(self, controls: Tensor, parameters: Tensor) -> Tensor:
        """Controls that end with each input's `Steps.counts`, less the expectations of those.

        An empirical input's least and greatest draws come before the counts.
        """
        widths = [steps.knots.numel() + 1 for steps in self.steps.values()]
        own, *counts = controls.split([controls.shape[1] - sum(widths), *widths], dim=1)
        distinct, index = parameters.unique_consecutive(dim=0, return_inverse=True)
        extremes, above = [], []
        for name, each, shares in zip(self.steps, counts, self._shares(distinct), strict=True):
            above.append(each[:, :-1] - each[:, -1:] * shares[index])
            if not self[name].fixed_by_moments and len(self.steps[name].knots) == 1:
                extremes.append(self.steps[name].extremes(each, shares[index]))
        return torch.cat([own, *extremes, *above], dim=1)

    def _shares(self, parameters: Tensor) -> list[Tensor]:
        return [
            self[name].distribution.survival(parameters[:, self.columns[name]], steps)
            for name, steps in self.steps.items()
        ]

    def feasible(self, moments: Tensor) -> Tensor:
        """Whether each row of `n × d` moments can be simulated."""
        each = [m.feasible(moments[:, self.moment_columns[name]]) for name, m in self.items()]
        return torch.stack(each).all(0)

    def warnings(self) -> list[IUQWarning]:
        """Every reason to distrust the data."""
        level = _FALSE_ALARMS / len(self)
        each = [found for name, model in self.items() for found in model.warnings(name, level)]
        columns = {n: v for n, m in self.items() if (v := m.observations.values) is not None}
        return [*each, *pair_warnings(columns, _FALSE_PAIRS)]


def _slices(widths: dict[str, int]) -> dict[str, slice]:
    stops = zip(widths.items(), itertools.accumulate(widths.values()), strict=True)
    return {name: slice(stop - width, stop) for (name, width), stop in stops}


def families_with_densities(inputs: Mapping[str, InputModel], method: str) -> dict[str, Family]:
    """Each input's family, or an error that says why `method` cannot take that input."""
    families = {}
    for name, model in inputs.items():
        if not model.family or type(model.family).log_density is Family.log_density:
            raise InputError(
                f"{method} weights by the density of independent values, and the input {name!r} is "
                f"{model.distribution.name} ({type(model).__name__}), which has no log_density. "
                "Use an iuq.Input whose family has one, or metamodel_bootstrap."
            )
        families[name] = model.family
    return families
