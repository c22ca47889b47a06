"""From an input's observations to its posterior."""

from typing import Any

import numpy as np
from torch import Tensor

from ...errors import InputError
from ...inputs import families
from ...inputs.checks import as_observations, require
from ...inputs.families import Family
from ...inputs.families.likelihood import point_masses
from ...inputs.fit import sample_moments
from ...inputs.model import InputModel
from .conjugate import (
    CategoricalPosterior,
    Constant,
    ExponentialPosterior,
    NormalPosterior,
    PoissonPosterior,
)
from .grid import GridPosterior
from .posterior import Posterior

_MOST_TOTAL_SHAPE = 2e13  # the shape times the observations; the likelihood's terms are this large
_NO_DENSITY_AT = {
    families.Gamma: (0,),
    families.Lognormal: (0,),
    families.Weibull: (0,),
    families.Beta: (0, 1),
}
# By exact type, since a subclass may have another density.
_CONJUGATE_PRIORS: dict[type[Family], Posterior] = {
    families.Exponential: ExponentialPosterior(),
    families.Poisson: PoissonPosterior(),
    families.Normal: NormalPosterior(),
    families.Lognormal: NormalPosterior(),
}


def plain_values(name: str, model: InputModel) -> Tensor:
    """The input's observations, if they are complete, independent values."""
    if (values := model.observations.values) is None:
        raise InputError(
            f"OnlineQuantifier needs each input's own complete, independent values, and {name!r} "
            f"is {model.description}. Use metamodel_bootstrap or direct_bootstrap."
        )
    return values


def checked_observations(name: str, family: Family, data: Any) -> Tensor:
    """One value or many as a tensor, if the family gives each of them a likelihood."""
    label = f"Input {name!r}"
    if isinstance(data, Tensor | np.ndarray):
        data = data.reshape(1) if data.ndim == 0 else data
    elif not hasattr(data, "__len__"):
        data = [data]
    values = as_observations(data, label, least=0)
    support = family.support
    if type(family) is families.Categorical:
        support = f"the categories 0 … {len(family.moment_names)} of its first observations"
    require(family.supports(values), values, label, f"The {family.name} family takes {support}.")
    for edge in _NO_DENSITY_AT.get(type(family), ()):
        advice = (
            f"A {family.name} density is 0 or infinite there, which leaves no posterior. If the "
            "value was rounded, give the middle of the range that it stands for."
        )
        require(values != edge, values, label, advice)
    return values


def fit_posterior(name: str, family: Family, values: Tensor) -> Posterior:
    """The posterior from all of an input's observations: conjugate if there is one."""
    fitted = sample_moments(family, values, float(values.mean()))
    if values.min() == values.max() and point_masses(family, fitted[None]).all():
        return Constant(float(values[0]))
    if type(family) in (families.Bernoulli, families.Categorical):
        return CategoricalPosterior((0.5,) * (len(fitted) + 1)).updated(family, values)
    if type(family) in _CONJUGATE_PRIORS:
        return _CONJUGATE_PRIORS[type(family)].updated(family, values)
    if len(fitted) > 2:
        raise InputError(
            f"The family {family.name} of {name!r} has {len(fitted)} moments, and the online "
            "method takes your own families with one or two. Use a batch method."
        )
    if isinstance(family, families.Gamma | families.Beta):
        shape = float(fitted[0] / fitted[1]) ** 2
        if shape * len(values) > _MOST_TOTAL_SHAPE:
            raise InputError(
                f"The observations of {name!r} vary so little about their mean that rounding would "
                f"swamp a {family.name} likelihood. Use 'normal', which is all but the same here."
            )
    grid = GridPosterior.fit(family, values, fitted)
    if grid is None:
        raise InputError(
            f"Input {name!r} has no proper posterior: either no {family.name} distribution could "
            f"have given all {len(values):,} observations, or they are too few to settle one."
        )
    return grid
