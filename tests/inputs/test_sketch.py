"""What a result keeps of each input's data and of its fit."""

import numpy as np
import pytest
import torch
from scipy import stats

import iuq_gp as iuq
from iuq_gp.inputs.collection import InputSet
from iuq_gp.inputs.fitted import describe_inputs

GRID = 0.0011  # one of the 1,000 even draws


def sketches(model):
    return describe_inputs(InputSet({"x": model}).with_family_uncertainty())["x"].sketches


def values(n=400):
    return np.random.default_rng(0).gamma(3, 2, n)


def gamma(mean, std):
    return stats.gamma((mean / std) ** 2, scale=std**2 / mean)


@pytest.mark.parametrize("options", [{}, {"by": np.arange(400) // 8}], ids=["plain", "groups"])
def test_values_are_binned_beside_the_fits_own_probabilities(options):
    data, state = values(), torch.get_rng_state()
    (sketch,) = sketches(iuq.Input(data, "gamma", **options))
    assert torch.equal(torch.get_rng_state(), state)
    edges = sketch.places.numpy()
    inside = (data >= edges[:-1, None]) & (data < np.nextafter(edges[1:, None], np.inf))
    assert sketch.seen.numpy() == pytest.approx(inside.mean(1))
    expected = np.diff(gamma(data.mean(), data.std(ddof=1)).cdf(edges))
    assert sketch.simulated.numpy() == pytest.approx(expected, abs=GRID)


def test_a_sketch_stays_small_and_an_outlier_does_not_flatten_it():
    (sketch,) = sketches(iuq.Input(np.append(values(200_000), 1e9), "empirical"))
    assert len(sketch.seen) <= 31
    assert sketch.seen.max() < 0.2
    assert sketch.seen.sum() > 0.99


def test_rounded_data_fill_their_bins_evenly():
    (sketch,) = sketches(iuq.Input(np.tile(np.arange(0, 220, 5.0), 9)))
    counts = np.unique(sketch.seen[sketch.seen > 0][1:-1].numpy())
    assert len(counts) == 1


def test_a_summary_has_only_its_fit():
    (sketch,) = sketches(iuq.Input.from_summary(mean=6, std=2, n=50, family="gamma"))
    assert sketch.seen is None
    expected = np.diff(gamma(6, 2).cdf(sketch.places.numpy()))
    assert sketch.simulated.numpy() == pytest.approx(expected, abs=GRID)


def test_censored_values_are_shown_by_their_kaplan_meier_curve():
    lives, limits = values(), np.random.default_rng(1).uniform(0, 15, 400)
    data, censored = np.minimum(lives, limits), lives > limits
    (sketch,) = sketches(iuq.Input(data, "exponential", censored=censored))
    places = sketch.places.numpy()
    curve = stats.ecdf(stats.CensoredData.right_censored(data, censored)).sf
    assert sketch.seen.numpy() == pytest.approx(curve.evaluate(places))
    expected = np.exp(-places * (~censored).sum() / data.sum())
    assert sketch.simulated.numpy() == pytest.approx(expected, abs=GRID)


def test_labels_and_joint_columns_keep_their_names():
    (counts,) = sketches(iuq.Input.from_counts({"home": 30, 7: 10}))
    assert (counts.labels, counts.seen.tolist()) == (("home", "7"), [0.75, 0.25])
    size, kind = sketches(iuq.Joint({"size": [1, 1, 1, 4], "kind": ["b", "a", "b", "b"]}))
    assert (size.part, size.labels, size.seen.tolist()) == ("size", ("1", "4"), [0.75, 0.25])
    assert (kind.part, kind.labels, kind.seen.tolist()) == ("kind", ("a", "b"), [0.25, 0.75])


@pytest.mark.parametrize("spread", [0, 0.3])
def test_arrivals_show_their_rates_and_the_spread_of_their_days(spread):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.outer(1 + spread * rng.uniform(-1, 1, 60), [40, 90]))
    rates, days = sketches(iuq.Arrivals.from_counts(counts, [0, 1, 3]))
    assert rates.simulated.numpy() == pytest.approx(counts.mean(0) / [1, 2])
    mean, variance = counts.sum(1).mean(), counts.sum(1).var(ddof=1)
    p = mean / variance
    totals = stats.nbinom(mean * p / (1 - p), p) if spread else stats.poisson(mean)
    expected = np.diff(totals.cdf(days.places.numpy()))
    assert days.simulated.numpy() == pytest.approx(expected, abs=GRID)


def test_a_family_that_cannot_be_sketched_costs_only_its_picture():
    class OnlySamples(iuq.Family):
        def quantile(self, moments, u):
            raise NotImplementedError

    assert sketches(iuq.Input(values(), OnlySamples)) == ()
