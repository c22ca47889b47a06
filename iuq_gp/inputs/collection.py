"""A study's inputs side by side, as one matrix of parameters."""

import itertools
from collections.abc import Iterable, Iterator, Mapping

import torch
from torch import Tensor

from ..errors import InputError, IUQWarning
from ..limits import MAX_MOMENTS
from .checks import pair_warnings
from .families import Family
from .model import InputModel
from .schemes import Scheme
from .shape import USUAL_KNOTS, Steps

_FALSE_ALARMS = 0.036  # for all the checks on all the inputs together
_FALSE_PAIRS = 0.002  # the chance of a false warning that two inputs are correlated
_LEAST_KNOTS, _MOST_KNOTS = 2, 48
# So few knots add little to a family's own control variates, and over many inputs they fill memory.
_TOO_COARSE = 4


class InputSet(Mapping[str, InputModel]):
    """Named inputs, in the order given.

    Methods pass *parameters* around, `n × D`: each input's columns in turn. They are the `n × d`
    moments, except that an input that can draw from its data has one more column: the key, or seed,
    of the resample that it draws from (see `empirical.py`).

    Attributes
    ----------
    columns, moment_columns : dict of slice
        Where each input stands among the parameters, and among the moments.
    moment_names : tuple of str
        Such as "service.mean".
    fitted : Tensor, D
        The parameters that are estimated from all of the data.
    steps : dict of Steps
        Each input's knots: thresholds above which a replication counts its draws, for control
        variates (see `shape.py`). Empty until `with_steps`.
    """

    def __init__(self, inputs: Mapping[str, InputModel]) -> None:
        example = "such as {'service': iuq.Input(times)}"
        if not isinstance(inputs, Mapping) or not inputs:
            raise InputError(f"inputs must be a dict with at least one input, {example}.")
        for name, model in inputs.items():
            if not isinstance(name, str) or not isinstance(model, InputModel):
                raise InputError(
                    f"inputs must map names to fitted inputs, {example}; "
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
        return all(model.distribution.fixed_by_moments for model in self.values())

    def earlier(self, layout: int = 1) -> "InputSet":
        """The inputs as the release that wrote checkpoints of format `layout` simulated them."""
        if layout == 1:
            return InputSet({name: model._as_in_format_1() for name, model in self.items()})
        return InputSet({name: model._as_in_format_2() for name, model in self.items()})

    def with_family_uncertainty(self) -> "InputSet":
        """The inputs, with the nonparametric bootstrap added wherever "auto" chose the family."""
        return InputSet({name: model._with_family_uncertainty() for name, model in self.items()})

    @property
    def uncertain_families(self) -> tuple[str, ...]:
        """The names of the inputs that are simulated both from a family and from their data."""
        return tuple(
            name
            for name, model in self.items()
            if any(scheme.draws_from_data for scheme in model.observations.schemes())
        )

    def draws_from_data(self, parameters: Tensor) -> Tensor:
        """Whether each row of `n × D` parameters simulates data in place of a chosen family."""
        keys = [self.columns[name].stop - 1 for name in self.uncertain_families]
        return (parameters[:, keys] >= 0).any(1)

    def from_families(self, parameters: Tensor) -> Tensor:
        """A copy of `n × D` parameters in which "auto" inputs draw from families, not from data."""
        keys = [self.columns[name].stop - 1 for name in self.uncertain_families]
        parameters = parameters.clone()
        parameters[:, keys] = self.fitted[keys].to(parameters)
        return parameters

    def with_steps(self, most: int, *, fine: bool = False) -> "InputSet":
        """A copy whose `steps` share about `most` knots, or are empty if each would get too few.

        An input whose family was named gets at most `USUAL_KNOTS`, unless `fine` is set.
        """
        uncertain = self.uncertain_families

        def steps(name: str, n_knots: int) -> Steps | None:
            model = self[name]
            if model.distribution.fixed_by_moments and name not in uncertain and not fine:
                n_knots = min(n_knots, USUAL_KNOTS)
                if _LEAST_KNOTS < n_knots <= _TOO_COARSE:
                    return None
            found = model.distribution.steps(n_knots, model.observations.fitted)
            return found if found and found.knots.numel() else None

        stepped = InputSet(self)
        names = [name for name in self if steps(name, _LEAST_KNOTS)]
        knots_each = min(most // max(len(names), 1), _MOST_KNOTS)
        if knots_each >= _LEAST_KNOTS:
            stepped.steps = {name: found for name in names if (found := steps(name, knots_each))}
        return stepped

    def resample(self, n: int, generator: torch.Generator) -> Tensor:
        """The parameters of `n` bootstrap resamples, each input resampled on its own."""
        return torch.cat([model.resample(n, generator) for model in self.values()], dim=1)

    @property
    def schemes(self) -> tuple[Scheme, ...]:
        """The schemes that any input lists: the bootstrap first, those that draw from data last."""
        listed = dict.fromkeys(s for model in self.values() for s in model.observations.schemes())
        return tuple(sorted(listed, key=lambda scheme: scheme.draws_from_data))

    def resample_by(self, scheme: Scheme, resamples: Tensor, generator: torch.Generator) -> Tensor:
        """The `n × D` bootstrap `resamples`, with each input that lists `scheme` redrawn by it."""
        parameters = resamples.clone()
        for name, model in self.items():
            if resampler := model.observations.schemes().get(scheme):
                parameters[:, self.columns[name]] = resampler(len(resamples), generator)
        return parameters

    def centre(self, scheme: Scheme) -> Tensor:
        """The parameters, `1 × D`, of the original data, around which `scheme` resamples."""
        return torch.cat([model.observations.centre(scheme) for model in self.values()])[None]

    def moments(self, parameters: Tensor) -> Tensor:
        """Select the moment columns, `... × d`, of `... × D` parameters."""
        no_keys = len(self.fitted) == len(self.moment_names)
        return parameters if no_keys else parameters[..., self._moment_index]

    def nearest_parameters(self, moments: Tensor, resamples: Tensor) -> Tensor:
        """Parameters with these moments; an empirical input takes its nearest of `resamples`."""
        columns = [
            model.distribution.parameters_near(
                moments[:, self.moment_columns[name]], resamples[:, self.columns[name]]
            )
            for name, model in self.items()
        ]
        return torch.cat(columns, dim=1)

    def survival(self, parameters: Tensor) -> Tensor:
        """Each row's chance of a draw above each knot of the `steps`, `n × knots`."""
        return torch.cat([parameters[:, :0], *self._survival_by_input(parameters)], dim=1).float()

    def centred(self, controls: Tensor, parameters: Tensor) -> Tensor:
        """Centre the counts of draws above knots, which are the last columns of `n × c` controls.

        The result has the inputs' own controls, then the least and greatest draw of each empirical
        input, then the centred counts above each knot. All have mean zero.
        """
        widths = [steps.knots.numel() + 1 for steps in self.steps.values()]
        own, *counts = controls.split([controls.shape[1] - sum(widths), *widths], dim=1)
        distinct, index = parameters.unique_consecutive(dim=0, return_inverse=True)
        extremes, above = [], []
        for name, each, survival in zip(
            self.steps, counts, self._survival_by_input(distinct), strict=True
        ):
            above.append(each[:, :-1] - each[:, -1:] * survival[index])
            if not self[name].distribution.fixed_by_moments and len(self.steps[name].knots) == 1:
                extremes.append(self.steps[name].extremes(each, survival[index]))
        return torch.cat([own, *extremes, *above], dim=1)

    def _survival_by_input(self, parameters: Tensor) -> list[Tensor]:
        return [
            self[name].distribution.survival(parameters[:, self.columns[name]], steps)
            for name, steps in self.steps.items()
        ]

    def feasible(self, moments: Tensor) -> Tensor:
        """Whether each row of `n × d` moments can be simulated."""
        each = [
            model.distribution.feasible(moments[:, self.moment_columns[name]])
            for name, model in self.items()
        ]
        return torch.stack(each).all(0)

    def warnings(self, limits: Iterable[float] = ()) -> list[IUQWarning]:
        """The warnings about each input's data, and about inputs that are correlated.

        `limits` are the thresholds of any `Share` measures, which rounded data may lie on.
        """
        level = _FALSE_ALARMS / len(self)
        found = [each for name, model in self.items() for each in model.warnings(name, level)]
        for limit, name in itertools.product(dict.fromkeys(limits), self):
            found += self[name]._limit_warnings(name, limit)
        columns = {
            name: model.observations.values
            for name, model in self.items()
            if model.observations.values is not None and model._in_time_order
        }
        return [*found, *pair_warnings(columns, _FALSE_PAIRS)]


def _slices(widths: dict[str, int]) -> dict[str, slice]:
    """Each name's slice of columns, when blocks of these widths stand side by side."""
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
