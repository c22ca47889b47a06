"""Resampling schemes: the ways of drawing plausible inputs from the data.

No one scheme covers well for all data. So each input lists the schemes that apply to it, and the
default interval is the envelope of the intervals that they give. To add a scheme, define it, and
list it in `Observations.schemes` of the inputs that have it.
"""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Generator, Tensor


@dataclass(frozen=True)
class Scheme:
    """One way to draw plausible inputs.

    Attributes
    ----------
    name : str
        Its name in saved results.
    seed_label : str
        The label of its random stream. Changing it changes every seeded result.
    draws_from_data : bool
        Whether its resamples are simulated as empirical distributions in place of the family that
        "auto" chose. They then need replications of their own.
    """

    name: str
    seed_label: str
    draws_from_data: bool = False


Resampler = Callable[[int, Generator], Tensor]
"""Draws `n` rows of one input's parameters by one scheme, on the CPU."""

BOOTSTRAP = Scheme("bootstrap", "resamples")
"""Draw the observed units with replacement, and fit the input again. Every input has it."""

PARAMETRIC = Scheme("parametric", "refits")
"""Use a model of the data, which guards against a small sample whose resamples vary too little.

- Complete, independent values, unless categorical: the parametric bootstrap, which fits the family
  again to samples drawn from the fit. So too for 10 or more days of arrivals that differ. Where a
  Pareto tail is added to such values, it takes this scheme's place.
- Counts of categories: a Dirichlet posterior of the shares.
- A family fitted to censored data, and a lognormal summary: the basic bootstrap, which reflects
  each resample's moments in the fitted ones.

Other inputs do not list this scheme, and keep their ordinary resamples under it. It applies at
every size, so that no interval jumps when an observation is added. With many observations and the
right family it agrees with the ordinary bootstrap, and adds nothing to the envelope.
"""

NONPARAMETRIC = Scheme("nonparametric", "rivals", draws_from_data=True)
"""Simulate each resample's own values, mostly with a Pareto tail beyond them.

This guards against a wrongly chosen family, and against large values that the sample lacks.
"""

NONPARAMETRIC_MOMENTS = Scheme("nonparametric moments", "rivals")
"""The moments of those resamples, for a model that reads an input's moments and never draws."""

SCHEMES = (BOOTSTRAP, PARAMETRIC, NONPARAMETRIC, NONPARAMETRIC_MOMENTS)
