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

- Up to 200 complete, independent values, unless categorical: the parametric bootstrap, which fits
  the family again to samples drawn from the fit. So too for 10 to 200 days of arrivals that differ.
- Counts of categories, if one that was seen is under 30: a Dirichlet posterior of the shares.
- A family fitted to censored data with up to 200 uncensored values, and a lognormal summary of up
  to 2,000: the basic bootstrap, which reflects each resample's moments in the fitted ones.

Other inputs do not list this scheme, and keep their ordinary resamples under it.
"""

NONPARAMETRIC = Scheme("nonparametric", "rivals", draws_from_data=True)
"""Simulate each resample's own values, which guards against a wrongly chosen family."""

SCHEMES = (BOOTSTRAP, PARAMETRIC, NONPARAMETRIC)
