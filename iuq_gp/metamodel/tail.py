"""Whether an output rests on an upper tail that the data barely show."""

from collections.abc import Iterator

from torch import Tensor

from ..errors import IUQWarning, SmallSampleWarning
from .influence import Influence
from .response import View

_LARGE_SHIFT = 0.1  # standard deviations of the output over the resamples
_MORE_THAN_A_MEAN = 1.4


def tail_shifts(view: View, influence: Influence, values: Tensor) -> dict[str, float]:
    """By input, how far one observation further out in the tail would surely move the output.

    The unit is the standard deviation of the `values` at the view's resamples. A shift that is
    not clearly more than that of the input's own mean counts as 0, as the interval covers those.
    """
    world, rises, start, shifts = view.given, influence.rises, 0, {}
    rows = (~world.cloud.unstable).nonzero()[: min(4000, world.cloud.parts[0]), 0]
    shares, standard = world.cloud.shares[rows].to(rises), values[rows] - values[rows].mean()
    standard = standard / standard.std().clamp_min(1e-300)
    for name, steps in world.steps.items():
        own, probe = slice(start, start := start + steps.knots.numel()), steps.probe.flatten()
        learned = shares[:, own] @ rises[own]
        slope = (learned * standard).mean() / learned.var().clamp_min(1e-300)
        error = (probe @ influence.covariance[own, own] @ probe).abs().sqrt()
        shift = slope.abs() * ((probe @ rises[own]).abs() - error)
        of_mean = probe @ steps.rises.flatten() / (shares[:, own] @ steps.rises.flatten()).std()
        shifts[name] = float(shift * (shift > _MORE_THAN_A_MEAN * of_mean))
    return shifts


def tail_warnings(view: View, influence: Influence | None, values: Tensor) -> Iterator[IUQWarning]:
    """A warning for each input whose few largest values carry the output."""
    if influence is None or view.given.fixed_by_moments:
        return
    for name, shift in tail_shifts(view, influence, values).items():
        if shift > _LARGE_SHIFT:
            yield SmallSampleWarning(
                f"The output rests on the upper tail of {name!r}, which its "
                f"{view.given.inputs[name].size:,} observations barely show. If the real tail is "
                "heavier than they suggest, the true value may lie outside the interval. Collect "
                "more, or name a family whose tail you know to be right."
            )
