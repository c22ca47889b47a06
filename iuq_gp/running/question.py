"""What a method is asked: its inputs and their resamples, its measures and its confidence level."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..errors import InputError, unknown
from ..inputs.collection import InputSet
from ..inputs.schemes import NONPARAMETRIC
from ..intervals import require_resamples
from ..limits import MAX_MEASURES, MAX_RESAMPLES, whole_number
from ..measures.measure import Mean, Measure
from ..seeds import Seeds
from ..simulators import SINGLE_OUTPUT
from .replications import Replications


@dataclass
class Question:
    """The inputs and their resamples, the measures wanted, and the confidence level.

    Attributes
    ----------
    measures : tuple of Measure
        Empty until the first replication, if neither the call nor the simulator names an output.
    device : torch.device
        Where parameters and replications are kept.
    resamples : dict of Tensor
        The resamples drawn so far. A checkpoint keeps them, in case the random streams change.
    pools : bool
        Whether the method accepts quantiles, tallies and lists of measures, and not only one mean.
    """

    inputs: InputSet
    measures: tuple[Measure, ...]
    confidence_level: float
    seeds: Seeds
    device: torch.device
    resamples: dict[str, Tensor] = field(default_factory=dict)
    pools: bool = False

    @property
    def measure(self) -> Measure:
        """The first measure, which the result is about."""
        return self.measures[0] if self.measures else Mean(SINGLE_OUTPUT)

    @property
    def outputs(self) -> list[str]:
        """The simulator's outputs that the measures read."""
        return [name for measure in (self.measure, *self.measures[1:]) for name in measure.outputs]

    @property
    def fitted(self) -> Tensor:
        """The parameters fitted to all of the data, `1 × D`."""
        return self.inputs.fitted[None].to(self.device)

    def terms(self, replications: Replications) -> Tensor:
        """One value for each replication, such that the measure is the mean of those values."""
        terms = self.measure.plain_terms(replications.columns)
        assert terms is not None
        return terms

    def resample(self, n_resamples: int, label: str = "resamples") -> Tensor:
        """The `n × D` parameters of bootstrap resamples; for one seed, the same in every method."""
        n = whole_number("n_resamples", n_resamples, 2, MAX_RESAMPLES)
        if (key := f"{n} {label}") not in self.resamples:
            self.resamples[key] = self.inputs.resample(n, self.seeds.generator(label))
        return self.in_current_layout(self.resamples[key])

    def in_current_layout(self, parameters: Tensor) -> Tensor:
        """Convert the `n × D′` parameters of an earlier call to this call's `n × D` and device.

        An input whose family is uncertain has one more column, which a small budget leaves out.
        That column is dropped, or added with the value that means "draw from the family".
        """
        parameters, inputs = parameters.to(self.device), self.inputs
        if parameters.shape[1] == len(inputs.fitted):
            return parameters
        wide = inputs.with_family_uncertainty()
        keys = [wide.columns[name].stop - 1 for name in wide.uncertain_families]
        others = [column for column in range(len(wide.fitted)) if column not in keys]
        if parameters.shape[1] > len(inputs.fitted):
            return parameters[:, others]
        widened = inputs.fitted.to(parameters).repeat(len(parameters), 1)
        widened[:, others] = parameters
        return widened

    def resample_for_interval(self, n_resamples: int) -> Tensor:
        """The resamples for a percentile interval. Too few for its confidence level are refused.

        If an input's family is uncertain, every other resample comes from the nonparametric
        bootstrap. Where the two schemes disagree, the correct one then has twice the nominal tail
        probability beyond one end of the interval, and none beyond the other.
        """
        resamples = self.resample(n_resamples)
        require_resamples(len(resamples), self.confidence_level)
        if NONPARAMETRIC in self.inputs.schemes:
            generator = self.seeds.generator(NONPARAMETRIC.seed_label)
            redrawn = self.inputs.resample_by(NONPARAMETRIC, resamples[1::2], generator)
            key = f"{len(redrawn) + 1} rivals"  # as released checkpoints have it
            resamples = resamples.clone()
            resamples[1::2] = self.resamples.setdefault(key, redrawn.cpu())
        return resamples


Output = str | Measure | Sequence[str | Measure] | None
"""A method's `output`: a name, which stands for its mean; a measure; or a list of these."""


def measures_of(output: Output) -> tuple[Measure, ...]:
    """The measures that a method's `output` argument asks for, each once."""
    if output is None:
        return ()
    listed = list(output) if isinstance(output, list | tuple) else [output]
    if not 0 < len(listed) <= MAX_MEASURES or not all(isinstance(x, str | Measure) for x in listed):
        raise InputError(
            "output must be an output's name, a measure such as iuq.Quantile('wait', 0.95), or a "
            f"list of 1 to {MAX_MEASURES} of these; got {output!r:.80}."
        )
    return tuple(dict.fromkeys(x if isinstance(x, Measure) else Mean(str(x)) for x in listed))


def settled(
    measures: tuple[Measure, ...], names: Sequence[str], on_request: Sequence[str] = ()
) -> tuple[Measure, ...]:
    """Check the measures against the simulator's output `names` and its tallies `on_request`.

    Return the measures, or if there are none, the mean of the simulator's only output.
    """
    if not measures and len(names) > 1:
        raise InputError(f"The simulator has several outputs. Set output= to one of {list(names)}.")
    known = [*names, *on_request]
    if missing := [name for measure in measures for name in measure.outputs if name not in known]:
        raise unknown("output", missing[0], known)
    return measures or measures_of(names[0])


def require_average(measures: tuple[Measure, ...], tallies: Collection[str]) -> None:
    """Refuse any measures but a single average over replications, as most methods must."""
    if len(measures) > 1:
        seen = "a list of outputs"
    elif not all(measure.is_average for measure in measures):
        seen = f"the {measures[0].label}"
    elif tallied := [name for measure in measures for name in measure.outputs if name in tallies]:
        seen = f"the tally {tallied[0]!r}"
    else:
        return
    raise InputError(
        f"This method takes the mean or a share of one plain output, and not {seen}. Use "
        "metamodel_bootstrap or direct_bootstrap."
    )
