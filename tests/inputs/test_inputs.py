import re

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import iuq_gp as iuq
from iuq_gp.inputs.checks import order_warnings
from iuq_gp.inputs.collection import InputSet
from iuq_gp.inputs.distribution import Stream

from .kinds import codes, warnings_of


def seeded():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize("wrap", [list, np.array, pd.Series, torch.tensor, pd.DataFrame])
def test_any_container_gives_the_sample_moments(wrap):
    assert iuq.Input(wrap([0, 1, 2, 3, 5]), "gamma").fitted.tolist() == pytest.approx(
        [2.2, 3.7**0.5]
    )


def test_the_data_are_copied():
    data = np.array([3.0, 1.0, 2.0])
    fitted = iuq.Input(data, "empirical")
    assert data.tolist() == [3, 1, 2]
    data[0] = 9
    assert fitted.data[0] == 3


@pytest.mark.parametrize(
    ("data", "family", "message"),
    [
        ([1, np.nan, 2], "auto", "nan at position 1"),
        (
            pd.Series([1, 2, -3], name="service"),
            "gamma",
            "'service' has the value -3 at position 2",
        ),
        ([0.5, 1.5], "beta", "1.5 at position 1"),
        ([0, 1, 2], "bernoulli", "only 0 and 1"),
        ([1, 2.5], "poisson", "whole numbers"),
        ([0, 1e6], "categorical", "Number the categories"),
        ([1], "auto", "at least 2"),
        ([[1, 2], [3, 4]], "auto", "one column"),
        (["a", "b"], "auto", "cannot use"),
        (pd.to_timedelta([1, 2], "s"), "auto", "they are times"),
        ([1, 2], "gama", "Did you mean 'gamma'"),
        (np.broadcast_to(1.0, 10**7 + 1), "auto", "limit"),
    ],
)
def test_bad_data_are_refused_with_the_reason(data, family, message):
    with pytest.raises(iuq.InputError, match=message):
        iuq.Input(data, family)


def test_too_many_moments_are_refused():
    with pytest.raises(iuq.InputError, match="202 moments"):
        InputSet(dict.fromkeys(map(str, range(101)), iuq.Input([1, 2], "gamma")))


@pytest.mark.parametrize(("family", "ddof"), [("gamma", 1), ("empirical", 0)])
def test_resampled_moments_match_a_plain_bootstrap(family, ddof):
    rng = np.random.default_rng(0)
    data = 1e9 + rng.exponential(1, 25)
    plain = rng.choice(data, (4000, 25))
    ours = iuq.Input(data, family).resample(4000, seeded())
    assert stats.ks_2samp(ours[:, 0], plain.mean(1)).pvalue > 1e-3
    assert stats.ks_2samp(ours[:, 1], plain.std(1, ddof=ddof)).pvalue > 1e-3


def test_the_large_sample_bootstrap_keeps_spread_and_rare_events():
    rng, m, n = np.random.default_rng(0), 50_000, 4000
    data = rng.lognormal(0, 1, m)
    moments = iuq.Input(data, "lognormal").resample(n, seeded()).numpy()
    exact = np.cov([data, (data - data.mean()) ** 2]) / m
    assert np.cov([moments[:, 0], moments[:, 1] ** 2]) == pytest.approx(exact, rel=0.15, abs=0)
    assert moments[:, 0].mean() == pytest.approx(data.mean(), abs=4 * (exact[0, 0] / n) ** 0.5)
    rare = iuq.Input(np.arange(m) < 2, "bernoulli").resample(n, seeded())
    assert stats.binomtest(int((rare == 0).sum()), n, np.exp(-2)).pvalue > 1e-3


def test_a_constant_resample_has_exactly_no_spread():
    moments = iuq.Input([0.1] * 4 + [0.2, 0.2, 0.3, 0.5], "gamma").resample(5000, seeded())
    assert stats.binomtest(int((moments[:, 1] == 0).sum()), 5000, 2**-8 + 4**-8).pvalue > 1e-3


@pytest.mark.parametrize("keys", [None, torch.zeros(3, dtype=torch.long)])
def test_an_empirical_input_draws_from_the_resample_that_its_moments_describe(keys):
    model, n = iuq.Input(np.arange(12) ** 2, "empirical"), 50_000
    parameters = model.resample(3, seeded())
    values = model.sampler(parameters, Stream(seeded(), keys)).draw(n)
    assert ((values.mean(1) - parameters[:, 0]).abs() < 4 * parameters[:, 1] / n**0.5).all()
    assert all(len(row.unique()) < 12 for row in values)
    if keys is not None:
        assert (
            values[1, values[0].argsort()[:50]].max() <= values[1, values[0].argsort()[-50:]].min()
        )


@pytest.mark.parametrize(
    ("distribution", "name"),
    [
        (stats.lognorm(0.6), "lognormal"),
        (stats.weibull_min(4), "weibull"),
        (stats.gamma(4), "gamma"),
        (stats.norm(0, 1), "normal"),
        (stats.beta(2, 0.7), "beta"),
        (stats.poisson(4), "poisson"),
        (stats.bernoulli(0.3), "bernoulli"),
        (stats.binom(3, 0.7), "categorical"),
    ],
)
def test_auto_finds_the_family(distribution, name):
    assert iuq.Input(distribution.rvs(20_000, random_state=0)).description.startswith(name)


def test_auto_survives_zeros_and_ties():
    seconds = np.random.default_rng(0).gamma(0.6, 20, 400).round()
    assert iuq.Input(seconds).family.name in ("gamma", "weibull")
    assert codes(gaps=iuq.Input(seconds)) == []


def test_auto_keeps_small_counts_whole():
    counts = np.random.default_rng(0).negative_binomial(4, 0.55, 200)
    assert iuq.Input(counts).description == "negative_binomial, chosen from the data"
    assert iuq.Input(counts + 1).description == "empirical, chosen from the data"


@pytest.mark.parametrize(
    ("data", "message"),
    [("sales.csv", "read_column"), (pd.DataFrame({"day": ["Mon"], "sold": [3]}), "one column")],
)
def test_a_path_or_a_whole_table_is_refused_with_the_remedy(data, message):
    with pytest.raises(iuq.InputError, match=message):
        iuq.Input(data)


@pytest.mark.slow
def test_a_warning_of_dependence_quotes_a_correlation_beyond_the_limit_that_it_quotes():
    noise = np.random.default_rng(0).normal(size=(200, 31))
    samples = noise[:, 1:] + noise[:, :-1]  # a lag-1 correlation of 0.5, which is near the limit
    said = [
        w.finding
        for x in samples
        for w in order_warnings("x", torch.tensor(x), 0.01, "observations")
    ]
    figures = re.findall(r"\+([\d.]+)\)[^±+]*±([\d.]+)", " ".join(said))
    assert len(figures) > 10
    assert all(float(seen) >= float(limit) for seen, limit in figures)


def test_each_fault_in_the_data_gets_its_warning():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=201)
    two_peaks = noise + 6 * rng.integers(2, size=201)
    cases = [
        (iuq.Input(noise[:12]), iuq.SmallSampleWarning, "small-sample"),
        (iuq.Input([2.0] * 40), iuq.SmallSampleWarning, "constant-data"),
        (iuq.Input(noise + np.linspace(0, 1.5, 201)), iuq.DependentDataWarning, "trend"),
        (iuq.Input(np.diff(noise)), iuq.DependentDataWarning, "autocorrelation"),
        (iuq.Input(two_peaks, "normal"), iuq.PoorFitWarning, "poor-family-fit"),
        (iuq.Input(rng.gamma(4, 1, 200), "exponential"), iuq.PoorFitWarning, "poor-family-fit"),
    ]
    for model, kind, code in cases:
        assert [(type(w), w.code, w.subject) for w in warnings_of(x=model)] == [(kind, code, "x")]
    assert codes(x=iuq.Input(np.sort(noise))) == []


@pytest.mark.slow
@pytest.mark.parametrize("size", [30, 150])
def test_sound_data_rarely_get_a_warning(size):
    rng, n = np.random.default_rng(size), 200
    truths = {
        "gamma": stats.gamma(0.4),
        "lognormal": stats.lognorm(1.3),
        "poisson": stats.poisson(2),
        "bernoulli": stats.bernoulli(0.2),
    }
    warned = sum(
        bool(codes(**{k: iuq.Input(t.rvs(size, random_state=rng), k) for k, t in truths.items()}))
        for _ in range(n)
    )
    assert stats.binomtest(warned, n, 0.05, alternative="greater").pvalue > 0.01


def draws(model, parameters=None):
    parameters = model.fitted[None] if parameters is None else parameters
    return model.sampler(parameters, Stream(seeded())).draw(20_000)


@pytest.mark.parametrize("size", [12, 50, 500])
def test_auto_gives_no_empty_parties(size):
    for seed in range(10):
        parties = iuq.Input(1 + np.random.default_rng(seed).binomial(6, 0.37, size))
        assert draws(parties).min() >= 1
        # A design point need not be a resample.
        assert draws(parties, 0.9 * parties.fitted[None]).min() >= 1


@pytest.mark.parametrize(
    "counts",
    [
        1 + np.random.default_rng(0).negative_binomial(2, 0.15, 200),
        [1.0, 13, 3, 1, 9, 6, 2, 11],
        np.random.default_rng(0).integers(-3, 4, 50),
    ],
)
def test_auto_draws_counts_whole(counts):
    values = draws(iuq.Input(counts))
    assert (values == values.round()).all()
    assert values.min() >= 1 or min(counts) < 1
    assert float(values.mean()) == pytest.approx(np.mean(counts), abs=0.04 * np.std(counts))


@pytest.mark.slow
def test_likelihood_ratios_weight_a_rounded_input_by_its_density():
    counts = iuq.Input(np.random.default_rng(0).negative_binomial(1, 0.1, 200))
    result = iuq.likelihood_ratio_bootstrap(lambda d: d["n"](5).mean(1), {"n": counts}, rng=0)
    exact = 2 * 1.96 * float(counts.data.std()) / 200**0.5
    assert result.confidence_interval.width == pytest.approx(exact, rel=0.15)


def test_auto_keeps_losses_negative():
    assert draws(iuq.Input(-np.random.default_rng(0).exponential(size=60))).max() < 0


@pytest.mark.parametrize(
    ("distribution", "stray"),
    [
        (stats.gamma(3), -0.02),
        (stats.uniform(0, 9), -0.02),
        (stats.norm(20, 2), -1),
        (stats.expon(), -999),
    ],
)
def test_a_stray_negative_duration_is_named(distribution, stray):
    durations = distribution.rvs(60, random_state=0)
    durations[17] = stray
    try:
        found = warnings_of(x=iuq.Input(durations))
        messages = [each.finding for each in found if each.code == "stray-negative-values"]
    except iuq.InputError as error:
        messages = [str(error)]
    assert any(f"{stray} at position 17" in message for message in messages)


@pytest.mark.parametrize(
    "times",
    [
        [np.timedelta64(90, "s"), np.timedelta64(2, "m"), np.timedelta64(45, "s")],
        [90.0, np.timedelta64(2, "m"), 45.0],
        [np.datetime64("2024-05-06"), np.datetime64("2024-05-06T10")],
        [pd.Timedelta(90, "s"), pd.Timedelta(2, "m")],
    ],
)
@pytest.mark.parametrize("use", [iuq.Input, lambda times: iuq.Arrivals(times, [0, 1e9])])
def test_times_among_objects_are_not_read_as_bare_numbers(times, use):
    with pytest.raises(iuq.InputError, match="they are times"):
        use(pd.Series(times, dtype=object))
