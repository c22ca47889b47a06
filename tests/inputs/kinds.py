"""Small helpers for the tests of each kind of input."""

import numpy as np
import torch

from iuq_gp.inputs.collection import InputSet
from iuq_gp.inputs.distribution import Stream


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def sampler(model, parameters=None, rows=1, keys=None):
    parameters = model.observations.fitted if parameters is None else parameters
    return model.sampler(parameters.expand(rows, -1), Stream(seeded(), keys))


def warnings_of(**inputs):
    return InputSet(inputs).warnings()


def codes(**inputs):
    """The codes of the inputs' warnings, each of which must name an input and give a remedy."""
    found = warnings_of(**inputs)
    assert all(warning.subject in inputs and warning.remedy for warning in found)
    return [warning.code for warning in found]


def near_zero(terms):
    """Whether each column's mean is within 4.5 standard errors of 0."""
    terms = np.asarray(terms)
    return (abs(terms.mean(0)) <= 4.5 * terms.std(0) / len(terms) ** 0.5 + 1e-12).all()


def has_spread(values, expected, slack=0.0):
    """Whether roughly normal values have this standard deviation, to 4.5 standard errors."""
    return abs(float(values.std()) / expected - 1) < 4.5 / (2 * len(values)) ** 0.5 + slack
