"""Resampling schemes: the ways of drawing plausible inputs from the data.

No one scheme covers well for all data. So each input lists the schemes that apply to it, and the
default interval is the envelope of the intervals that they give.
"""

from dataclasses import dataclass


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


BOOTSTRAP = Scheme("bootstrap", "resamples")
"""Draw the observed units with replacement, and fit the input again. Every input has it."""

PARAMETRIC = Scheme("parametric", "refits")
"""Draw from a fitted model of the data, which guards against a small sample that is too tight."""

NONPARAMETRIC = Scheme("nonparametric", "rivals", draws_from_data=True)
"""Simulate each resample's own values, which guards against a wrongly chosen family."""

SCHEMES = (BOOTSTRAP, PARAMETRIC, NONPARAMETRIC)
