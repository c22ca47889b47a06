"""Arrivals from a table of counts, and the gamma factor of days that differ."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import iuq_gp as iuq
from iuq_gp.inputs.collection import InputSet

from .kinds import codes, has_spread, near_zero, sampler, seeded

EDGES = [10, 20, 25, 40]


def table(n_days, variance):
    rng = np.random.default_rng(0)
    factors = rng.gamma(1 / variance, variance, (n_days, 1)) if variance else np.ones((n_days, 1))
    return rng.poisson(factors * [5, 10, 15])


def test_counts_give_what_their_times_give():
    counts = table(40, 0.2)
    times = np.tile([11.0, 21, 30], 40).repeat(counts.ravel())
    logged = iuq.Arrivals(times, EDGES, np.arange(40).repeat(counts.sum(1)))
    counted = iuq.Arrivals.from_counts(pd.DataFrame(counts), EDGES)
    assert counted.fitted.tolist() == pytest.approx(counts.mean(0) / np.diff(EDGES))
    assert counted.resample(5, seeded()).equal(logged.resample(5, seeded()))
    assert "days differ" in counted.description
    assert not codes(x=counted)


def test_poisson_days_get_no_factor():
    assert iuq.Arrivals.from_counts(table(40, 0), EDGES).moment_names == ("rate0", "rate1", "rate2")
    assert iuq.Arrivals.from_counts([5, 10, 15], EDGES).size == 30


def test_simulated_days_vary_as_the_observed_ones_do():
    totals, model = table(40, 0.2).sum(1), iuq.Arrivals.from_counts(table(40, 0.2), EDGES)
    source = sampler(model, rows=8000)
    drawn = torch.cat([source.draw(10), source.draw(170)], dim=1).isfinite().sum(1).numpy()
    p = totals.mean() / totals.var(ddof=1)
    exact, knots = stats.nbinom(totals.mean() * p / (1 - p), p), [10, 20, 30, 45, 60]
    assert near_zero((drawn[:, None] <= knots) - exact.cdf(knots))
    earlier = InputSet({"x": model}).earlier()
    assert not earlier.moment_names[3:]
    assert codes(**earlier) == ["daily-variation-not-simulated"]


@pytest.mark.parametrize("n_counted", [0, 12, 60])
def test_controls_have_mean_zero_at_a_stopping_time(n_counted):
    source = sampler(iuq.Arrivals.from_counts(table(40, 0.2), EDGES), rows=8000)
    counted = (torch.arange(60) < n_counted).expand(8000, -1)
    assert near_zero(source.controls(source.draw(60), counted))


def test_a_few_unequal_days_count_as_days():
    totals, model = table(6, 0.2).sum(1), iuq.Arrivals.from_counts(table(6, 0.2), EDGES)
    resampled = model.resample(4000, seeded())[:, :3] @ model.edges.diff()
    assert has_spread(resampled, stats.sem(totals))
    assert codes(x=model) == ["small-sample"]
    assert (model.size, model.observations.units) == (6, "days")


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([[1, 2, 3], [4, -5, 6]], "-5 in row 1, column 1"),
        ([[1, 2.5, 3]], "not averages"),
        ([[1, 2, 3], [1, None, 3]], "Column 1.*position 1"),
        (np.ones((3, 7)), "transposing"),
        ([[1, 2, 3], [1, 2]], "a row for each day"),
        (np.zeros((4, 3)), "at least 2 arrivals"),
        ("counts.csv", "a row for each day"),
    ],
)
def test_bad_counts_are_refused(counts, message):
    with pytest.raises(iuq.InputError, match=message):
        iuq.Arrivals.from_counts(counts, EDGES)
