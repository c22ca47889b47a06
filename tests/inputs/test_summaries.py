"""Inputs from a summary or from counts, against the sampling distributions of their moments."""

import warnings

import ciw
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import iuq_gp as iuq
from iuq_gp.inputs.schemes import PARAMETRIC
from iuq_gp.simulators import ciw_distribution, difference, per_replication

from .kinds import codes, has_spread, near_zero, seeded, warnings_of

EXACT = {
    "exponential": stats.expon(0, 3),
    "gamma": stats.gamma(2, 0, 5),
    "lognormal": stats.lognorm(0.3, 0, 1e-4),
    "weibull": stats.weibull_min(1.5),
    "normal": stats.norm(0, 2),
    "beta": stats.beta(2, 5),
    "bernoulli": stats.bernoulli(0.25),
    "poisson": stats.poisson(3),
    "negative_binomial": stats.nbinom(3, 0.05),
}


@pytest.mark.parametrize("n", [200, 400, 10**10])
@pytest.mark.parametrize("family", EXACT)
def test_resamples_vary_as_samples_of_the_family_do(family, n):
    mean, variance, kurtosis = map(float, EXACT[family].stats("mvk"))
    std = None if family in ("exponential", "bernoulli", "poisson") else variance**0.5
    model = iuq.Input.from_summary(mean=mean, std=std, n=n, family=family)
    resamples = model.resample(2000, seeded())
    assert model.size == n
    assert near_zero(resamples[:, 0] - mean)
    assert has_spread(resamples[:, 0], (variance / n) ** 0.5)
    if std:
        assert near_zero(resamples[:, 1] ** 2 / variance - 1)
        assert has_spread(resamples[:, 1] ** 2, variance * ((kurtosis + 2) / n) ** 0.5, 0.02)


def test_a_rare_event_among_very_many_stays_a_count():
    model = iuq.Input.from_summary(mean=2e-9, n=10**9, family="poisson")
    assert near_zero((model.resample(4000, seeded()) < 1e-10).double() - np.exp(-2))


@pytest.mark.parametrize(
    ("figures", "message"),
    [
        ({"mean": -1, "std": 1, "family": "gamma"}, "mean=-1 and std=1, which no gamma"),
        ({"mean": 0, "family": "exponential"}, "no exponential"),
        ({"mean": 0.5, "std": 0.6, "family": "beta"}, "at most mean"),
        ({"mean": 37, "family": "bernoulli"}, "not a percentage"),
        ({"mean": 5, "std": 1, "family": "negative_binomial"}, "poisson"),
        ({"mean": 5, "std": -1, "family": "normal"}, "never negative"),
        ({"mean": 5, "family": "lognormal"}, "needs std"),
        ({"mean": 5, "std": 5, "family": "exponential"}, "takes no std"),
        ({"mean": np.nan, "family": "poisson"}, "finite number for mean"),
        ({"mean": "5", "family": "poisson"}, "finite number for mean"),
        ({"mean": 5, "family": "poisson", "n": 1}, "number of observations"),
        ({"mean": 5, "family": "poisson", "n": 7.5}, "number of observations"),
        ({"mean": 0.5, "family": "categorical"}, "from_counts"),
        ({"mean": 5, "std": 1}, "Name one"),
        ({"mean": 5, "std": 1, "family": "empirical"}, "Name one"),
        ({"mean": 5, "std": 1, "family": "gama"}, "Did you mean 'gamma'"),
    ],
)
def test_a_bad_summary_is_refused(figures, message):
    with pytest.raises(iuq.InputError, match=message):
        iuq.Input.from_summary(**{"n": 50} | figures)


def test_what_cannot_vary_or_is_small_is_named():
    summary = iuq.Input.from_summary
    assert codes(x=summary(mean=3, std=0, n=50, family="gamma")) == ["constant-data"]
    assert codes(x=summary(mean=0, n=50, family="bernoulli")) == ["unobserved-category"]
    assert codes(x=summary(mean=3, n=12, family="exponential")) == ["small-sample"]
    (warning,) = warnings_of(x=iuq.Input.from_counts({"a": 30, "b": 0, "c": 9}))
    assert warning.code == "unobserved-category"
    assert "'b'" in warning.finding


@pytest.mark.parametrize("total", [1, 10**9])
def test_counts_are_resampled_as_multinomial(total):
    counts = np.array([30, 0, 15, 5]) * total
    model = iuq.Input.from_counts(pd.Series(counts, list("abcd")))
    assert (model.labels, model.size) == (tuple("abcd"), 50 * total)
    assert model.probabilities.tolist() == pytest.approx([0.6, 0, 0.3, 0.1])
    resamples = model.resample(4000, seeded())
    assert not resamples[:, 0].any()
    assert has_spread(resamples[:, 1], (0.3 * 0.7 / model.size) ** 0.5)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ({"a": 3, "b": -1}, "count of 'b'.*got -1"),
        ({"a": 0.7, "b": 0.3}, "not its share"),
        ({"a": 3, "b": np.nan}, "count of 'b'"),
        ({"a": 0, "b": 0}, "total"),
        ({"a": 3}, "from 2 to"),
        ([3, 4], "a dict or a Series"),
        (pd.Series([1, 2], ["a", "a"]), "twice"),
    ],
)
def test_bad_counts_are_refused(counts, message):
    with pytest.raises(iuq.InputError, match=message):
        iuq.Input.from_counts(counts)


def run(simulator, **inputs):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = iuq.direct_bootstrap(simulator, inputs, n_resamples=40, budget=80, rng=0)
    assert "input-unused" not in [each.message.code for each in caught]
    return result


def test_a_model_draws_labels_and_a_vectorised_one_their_positions():
    route = iuq.Input.from_counts({"home": 310, ("ward", 2): 90, None: 0})

    @per_replication
    def one_at_a_time(draw, seed):
        source = draw["route"]
        assert source.labels == ("home", ("ward", 2), None)
        assert sum(source.probabilities) == pytest.approx(1)
        labels = [source(), *source.sample(19)]
        assert set(labels) <= {"home", ("ward", 2)}
        return labels.count("home") / 20

    def vectorised(draw):
        assert draw["route"].probabilities.shape == (draw.batch_size, 3)
        return (draw["route"](20) == draw["route"].labels.index("home")).double().mean(1)

    assert not run(difference(one_at_a_time, vectorised), route=route).bootstrap_distribution.any()
    low, high = run(lambda d: d["route"].probabilities[:, 0], route=route).confidence_interval
    assert low < 310 / 400 < high


def test_ciw_takes_numeric_labels_as_batch_sizes_and_refuses_others():
    @per_replication
    def arrivals(draw, seed):
        sizes = ciw_distribution(draw["party"])
        assert 2 <= sizes.mean <= 5
        each = [ciw.dists.Deterministic(1.0)]
        simulation = ciw.Simulation(
            ciw.create_network(
                arrival_distributions=each,
                service_distributions=each,
                number_of_servers=[1],
                batching_distributions=[sizes],
            )
        )
        simulation.simulate_until_max_time(1.5)
        assert simulation.nodes[0].number_of_individuals in (2, 5)
        return simulation.nodes[0].number_of_individuals

    run(arrivals, party=iuq.Input.from_counts({np.int64(2): 30, 5: 20}))
    with pytest.raises(iuq.SimulatorError, match="draws numbers"):
        iuq.direct_bootstrap(arrivals, {"party": iuq.Input.from_counts({"a": 30, "b": 20})})


@pytest.mark.slow
def test_a_small_count_extends_at_least_as_far_as_its_jeffreys_interval():
    inputs = {"x": iuq.Input.from_counts({"good": 198, "bad": 2})}
    result = iuq.metamodel_bootstrap(
        lambda d: d["x"].probabilities[:, 1], inputs, budget=200, rng=0
    )
    assert result.confidence_interval.high > stats.beta(2.5, 198.5).ppf(0.965)


def test_a_lognormal_summary_also_has_the_basic_bootstraps_resamples():
    observations = iuq.Input.from_summary(mean=2, std=2, n=40, family="lognormal").observations
    product = observations.resample(50, seeded()) * observations.schemes()[PARAMETRIC](50, seeded())
    assert product.numpy() == pytest.approx(4)


@pytest.mark.parametrize("blank", [float("nan"), pd.NA])
def test_a_tables_blank_std_is_none(blank):
    gaps = iuq.Input.from_summary(mean=1.2, std=blank, n=90.0, family="exponential")
    assert gaps.fitted.tolist() == [1.2]
    with pytest.raises(iuq.InputError, match="needs std"):
        iuq.Input.from_summary(mean=1.2, std=blank, n=90, family="gamma")
