"""Dependence between successive values is still reported when they are given in groups."""

import numpy as np
import pytest
import torch
from scipy import signal, stats

import iuq_gp as iuq
from iuq_gp.inputs.checks import within_group_warnings

from .kinds import warnings_of

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("block", [5, 20, 100])
@pytest.mark.parametrize("family", ["lognormal", "empirical"])
def test_blocks_do_not_silence_autocorrelation(block, family):
    noise = np.random.default_rng(0).normal(0, 0.3, 2000)
    values = np.exp(signal.lfilter([1], [1, -0.6], noise))
    (found,) = (
        each
        for each in warnings_of(x=iuq.Input(values, family, by=np.arange(2000) // block))
        if isinstance(each, iuq.DependentDataWarning)
    )
    assert (found.code, found.subject) == ("autocorrelation", "x")


@pytest.mark.parametrize("size", [3, 12])
@pytest.mark.parametrize("rare", [False, True])
def test_groups_that_only_differ_in_level_seldom_get_the_warning(size, rare):
    rng, groups = np.random.default_rng(0), np.arange(40).repeat(size)
    alarms = 0
    for _ in range(300):
        values = rng.gamma(3, 2, len(groups)) * rng.gamma(4, 1, 40)[groups]
        values = torch.tensor(values > 70 if rare else values).double()
        alarms += len(list(within_group_warnings("x", values, torch.tensor(groups), 0.02)))
    assert alarms <= stats.binom.isf(0.001, 300, 0.02)
