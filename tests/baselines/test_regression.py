"""Contributions and γ, against responses whose variance decomposition is known."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats

from iuq_gp import InadequateBudgetWarning, Input, InputError, PoorFitWarning
from iuq_gp.baselines.direct import direct_bootstrap
from iuq_gp.baselines.regression import regression_contributions
from iuq_gp.baselines.regression.analysis import gamma_by_anova, moment_covariance
from iuq_gp.simulators import MM1, SINGLE_OUTPUT
from tests.expected import warns_of

lenient = pytest.mark.filterwarnings("ignore::iuq_gp.IUQWarning")
RNG = np.random.default_rng(0)
A, B = RNG.exponential(1, 40), RNG.normal(5, 1, 100)
INPUTS = {"a": Input(A, "exponential"), "b": Input(B, "normal")}
VARIANCES = {"a": A.var() / 40, "b": 4 * B.var() / 100}


def total(draw):
    return (draw["a"](4) - 2 * draw["b"](4)).mean(1)


@pytest.mark.parametrize(("family", "ddof"), [("gamma", 1), ("empirical", 0)])
def test_moment_covariance_equals_that_of_all_possible_resamples(family, ddof):
    data = [0.5, 1.0, 1.7, 2.0, 6.0]
    resamples = np.array(list(itertools.product(data, repeat=5)))
    expected = np.cov([resamples.mean(1), resamples.var(1, ddof=ddof)], ddof=0)
    np.testing.assert_allclose(moment_covariance(Input(data, family), torch.Generator()), expected)


def test_a_linear_response_without_noise_is_decomposed_exactly():
    def linear(draw):
        return draw["a"].mean - 2 * draw["b"].mean

    result = regression_contributions(linear, INPUTS, budget=100, rng=0)
    for name, part in result.contributions.items():
        assert part.variance == pytest.approx(VARIANCES[name])
        assert part.share == pytest.approx(VARIANCES[name] / sum(VARIANCES.values()))
        assert part.sensitivity == pytest.approx(-VARIANCES[name] / INPUTS[name].size)
    expected = stats.norm.interval(0.95, A.mean() - 2 * B.mean(), sum(VARIANCES.values()) ** 0.5)
    assert result.confidence_interval == pytest.approx(expected)
    assert result.gamma == math.inf


@lenient
def test_variances_categories_and_constants_as_regressors():
    kinds = np.random.default_rng(1).integers(3, size=80)
    inputs = {"b": INPUTS["b"], "kind": Input(kinds, "categorical"), "fixed": Input([0.1] * 30)}

    def response(draw):
        return draw["b"].std ** 2 + draw["kind"].mean + draw["fixed"].mean

    parts = regression_contributions(response, inputs, budget=100, rng=0).contributions
    of_variance = (stats.moment(B, 4) - B.var() ** 2 * 97 / 99) / 100
    assert parts["b"].variance == pytest.approx(of_variance)
    assert parts["kind"].variance == pytest.approx(kinds.var() / 80, rel=4 * math.sqrt(2 / 10_000))
    assert parts["fixed"].variance == 0


def test_the_f_ratio_is_scipys():
    outputs = RNG.normal(size=(12, 7)) + RNG.normal(size=(12, 1))
    gamma, _ = gamma_by_anova(torch.from_numpy(outputs), 100, 0.95)
    assert gamma == pytest.approx(math.sqrt(100 / 7 * (stats.f_oneway(*outputs).statistic - 1)))


@pytest.mark.slow
@lenient
@pytest.mark.parametrize("paired", [False, True])
def test_gamma_interval_covers_and_standard_errors_are_calibrated(paired):
    n = 200
    options = {"budget": 2000, "n_nominal": 500, "common_random_numbers": paired}
    results = [regression_contributions(total, INPUTS, rng=seed, **options) for seed in range(n)]
    noise = (A.mean() ** 2 + A.var() / 40 + 4 * B.var()) / 4
    gamma = math.sqrt(500 * sum(VARIANCES.values()) / noise)
    covered = [r.gamma_interval.low <= gamma <= r.gamma_interval.high for r in results]
    assert np.mean(covered) == pytest.approx(0.95, abs=3 * math.sqrt(0.95 * 0.05 / n))

    found = np.array([r.contributions["a"].variance for r in results])
    claimed = np.array([r.contributions["a"].standard_error ** 2 for r in results])
    excess = (found - found.mean()) ** 2 - claimed
    assert abs(excess.mean()) < 4 * stats.sem(excess)
    # A squared slope is too large, on average, by the slope's variance: about σ² / N at most.
    assert (
        -4 * stats.sem(found) < found.mean() - VARIANCES["a"] < noise / 2000 + 4 * stats.sem(found)
    )


@lenient
def test_one_replication_at_each_resample_gives_the_regressions_gamma():
    result = regression_contributions(total, INPUTS, budget=20_000, n_resamples=20_000, rng=0)
    gamma = math.sqrt(20_000 * sum(VARIANCES.values()) / (A.mean() ** 2 / 4 + B.var()))
    assert result.gamma_interval is None
    # γ is the length of the vector of the slopes' t statistics, so its standard error is 1.
    assert result.gamma == result.gamma_regression == pytest.approx(gamma, abs=4)


@lenient
def test_the_interval_follows_a_bend():
    def curved(draw):
        return (2 * draw["b"].mean).exp()

    inputs = {"b": INPUTS["b"]}
    ideal = direct_bootstrap(curved, inputs, n_resamples=10_000, rng=0).confidence_interval
    result = regression_contributions(curved, inputs, budget=2000, n_resamples=1000, rng=0)
    error = 2 * B.std() / 10 * math.sqrt(0.025 * 0.975 / 10_000) / stats.norm.pdf(1.96)
    np.testing.assert_allclose(np.log(result.confidence_interval), np.log(ideal), atol=4 * error)


def test_a_response_that_no_plane_fits_earns_a_warning():
    def kinked(draw):
        return (draw["b"].mean - B.mean()).abs() + draw["a"].mean / 10

    with warns_of((PoorFitWarning, InadequateBudgetWarning), "nonlinear-response", SINGLE_OUTPUT):
        regression_contributions(kinked, INPUTS, budget=100, rng=0)


def test_noisy_contributions_earn_a_warning():
    with warns_of(InadequateBudgetWarning, "too-few-replications", SINGLE_OUTPUT):
        regression_contributions(total, INPUTS, budget=100, rng=0)


def test_an_unstable_fit_is_refused():
    inputs = {"arrival": INPUTS["a"], "service": INPUTS["b"]}
    with pytest.raises(InputError, match="no finite mean"):
        regression_contributions(MM1(), inputs, output="wait", rng=0)
