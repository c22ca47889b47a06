"""The warnings that point to another kind of input, and the sound data that must not get them."""

import numpy as np
import pytest
import torch
from scipy import stats

import iuq_gp as iuq
from iuq_gp.inputs.checks import pair_warnings, pile_warnings

from .kinds import codes, warnings_of

pytestmark = pytest.mark.slow


def test_correlated_columns_point_to_joint():
    first, noise, other = np.random.default_rng(0).gamma(4, 1, (3, 60))
    (warning,) = warnings_of(a=iuq.Input(first), b=iuq.Input(other), c=iuq.Input(first + noise))
    assert (warning.code, warning.subject) == ("correlated-inputs", "a")
    assert "'c'" in warning.finding
    assert "'b'" not in warning.finding
    assert not codes(a=iuq.Input(first), b=iuq.Input(0.8 * first))
    assert not codes(a=iuq.Input(np.sort(first)), b=iuq.Input(np.sort(other)[::-1]))


@pytest.mark.parametrize("exact", [stats.lognorm(2), stats.bernoulli(0.04), stats.poisson(0.3)])
def test_independent_columns_seldom_do(exact):
    tables = torch.tensor(exact.rvs((300, 3, 50), random_state=0)).double()
    alarms = sum(any(pair_warnings(dict(zip("abc", t, strict=True)), 0.002)) for t in tables)
    assert alarms <= stats.binom.isf(1e-4, 300, 0.002)


@pytest.mark.parametrize("decimals", [0, 6])
def test_a_pile_at_the_maximum_points_to_censored(decimals):
    values = np.random.default_rng(0).gamma(2, 30, 80).round(decimals).clip(0, 100)
    (warning,) = warnings_of(x=iuq.Input(values, "empirical"))
    assert (warning.code, warning.subject) == ("possible-censoring", "x")
    assert "100.0" in warning.remedy
    assert not codes(x=iuq.Input(values, "empirical", censored=values > 100))


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: rng.uniform(0, 40, n).round(),
        lambda rng, n: (60 * rng.beta(3, 1, n)).round(),
        lambda rng, n: rng.binomial(50, 0.9, n),
        lambda rng, n: rng.poisson(9, n).clip(0, 12),
        lambda rng, n: rng.gamma(2, 9, n) // 5 * 5,
        lambda rng, n: rng.uniform(0, 1.2, n).clip(0, 1),
    ],
)
def test_rounded_values_and_natural_ceilings_seldom_do(draw):
    rng = np.random.default_rng(0)
    samples = (torch.tensor(draw(rng, n)).double() for n in (30, 100, 1000) * 100)
    alarms = sum(any(pile_warnings("x", values, 0.003)) for values in samples)
    assert alarms <= stats.binom.isf(1e-4, 300, 0.003)
