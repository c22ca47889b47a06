"""Reasons to distrust an online interval. Each has a key, so that it is issued only once."""

import math
import re
from collections.abc import Mapping

from torch import Tensor

from ...errors import BootstrapBiasWarning, InadequateBudgetWarning, IUQWarning, SmallSampleWarning
from ...inputs.checks import SMALL_SAMPLE
from ...inputs.families import Family
from ...inputs.input import Input
from ...report.text import percent
from .conjugate import Constant
from .posterior import Posterior
from .state import Particles

TOLERATED_NOISE = 0.2  # of the variance, which widens an interval by 12%
_FIRST_FALSE_ALARMS = 0.036
_LATER_FALSE_ALARMS = 0.001  # at each of the later looks, of which there can be twenty


def data_warnings(
    observations: Mapping[str, Tensor],
    families: Mapping[str, Family],
    posteriors: Mapping[str, Posterior],
    first: bool,
) -> dict[str, IUQWarning]:
    """Trends, dependence, poor fit and small samples among these inputs' observations."""
    level = (_FIRST_FALSE_ALARMS if first else _LATER_FALSE_ALARMS) / len(families)
    found = {}
    for name, values in observations.items():
        for concern in Input(values, families[name]).warnings(name, level):
            if values.min() == values.max() and not isinstance(posteriors[name], Constant):
                concern = SmallSampleWarning(
                    f"All {len(values):,} observations of {name!r} equal {float(values[0]):g}, so "
                    "its posterior rests on the family and the prior. Collect more if you can."
                )
            found[f"{type(concern).__name__} {name}"] = concern
    return found


def key_of(warning: IUQWarning) -> str:
    """The key of a warning that each restart may find again, with other figures in it."""
    if isinstance(warning, BootstrapBiasWarning):
        return "bias"
    return re.sub(r"\b\d[\d,.]*", "", f"{type(warning).__name__} {warning}")


def outgrown(observations: Mapping[str, Tensor]) -> set[str]:
    """The keys of the warnings that a restart ends, unless it finds them again."""
    return {"noise", "overload", "bias"} | {
        f"{SmallSampleWarning.__name__} {name}"
        for name, values in observations.items()
        if len(values) >= SMALL_SAMPLE and values.min() < values.max()
    }


def noise_warnings(particles: Particles, noise: float) -> dict[str, IUQWarning]:
    """A warning if simulation noise makes up much of the interval, or cannot be measured."""
    n = particles.replications
    if particles.random and n == 1:
        seen = "simulation noise cannot be measured, and may make the interval far too wide"
    elif noise == math.inf:
        seen = "the interval has no width, as happens when an event is too rare to be seen"
    elif noise > TOLERATED_NOISE:
        seen = (
            f"simulation noise is {percent(min(noise, 1))} of the variance at an endpoint, over "
            f"the {percent(TOLERATED_NOISE)} allowed, so the interval may be too wide"
        )
    else:
        return {}
    counted = "1 replication" if n == 1 else f"{n:,} replications"
    message = f"With {counted} a particle, {seen}. Raise replications, or lengthen each run."
    return {"noise": InadequateBudgetWarning(message)}
