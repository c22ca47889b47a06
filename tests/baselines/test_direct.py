"""The direct bootstrap, against a response that is known exactly."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import iuq_gp as iuq
from iuq_gp import InadequateBudgetWarning, Input, InputError, coverage_study
from iuq_gp.baselines.direct import direct_bootstrap
from iuq_gp.simulators import SINGLE_OUTPUT
from tests.expected import warns_of

pytestmark = pytest.mark.slow

lenient = pytest.mark.filterwarnings("ignore::iuq_gp.InadequateBudgetWarning")
DATA = np.random.default_rng(0).normal(10, 1, 50)
INPUTS = {"x": Input(DATA, "normal")}
DATA_VARIANCE, NOISE_VARIANCE = DATA.var() / 50, DATA.var()


def exact(draw):
    return draw["x"].mean


def noisy(draw):
    return draw["x"](1)[:, 0]


@pytest.mark.parametrize("shrink", [False, True])
def test_without_noise_it_is_scipys_bootstrap(shrink):
    result = direct_bootstrap(exact, INPUTS, n_resamples=10_000, shrink=shrink, rng=0)
    expected = stats.bootstrap([DATA], np.mean, method="percentile", n_resamples=10_000, rng=0)
    error = math.sqrt(2 * DATA_VARIANCE * 0.025 * 0.975 / 10_000) / stats.norm.pdf(1.96)
    assert result.confidence_interval == pytest.approx(expected.confidence_interval, abs=4 * error)
    assert result.estimate == pytest.approx(DATA.mean())
    assert result.shrinkage == 1


@lenient
@pytest.mark.parametrize("shrink", [False, True])
def test_it_converges_to_the_ideal_interval(shrink):
    ideal = direct_bootstrap(exact, INPUTS, n_resamples=200, rng=1).confidence_interval
    errors = []
    for budget in (1000, 20_000, 400_000):
        result = direct_bootstrap(
            noisy, INPUTS, budget=budget, n_resamples=200, shrink=shrink, rng=1
        )
        errors.append(np.abs(np.subtract(result.confidence_interval, ideal)).max())
        assert errors[-1] < 4 * math.sqrt(NOISE_VARIANCE / result.replications_per_resample)
    assert errors[-1] < errors[0]
    assert not result.warnings


@lenient
def test_shrinking_removes_the_variance_that_noise_adds():
    options = {"budget": 200_000, "n_resamples": 4000, "rng": 2}
    plain = direct_bootstrap(noisy, INPUTS, **options)
    shrunk = direct_bootstrap(noisy, INPUTS, shrink=True, **options)
    inflated = DATA_VARIANCE + NOISE_VARIANCE / plain.replications_per_resample
    error = inflated * math.sqrt(2 / 4000)
    assert float(plain.bootstrap_distribution.var()) == pytest.approx(inflated, abs=4 * error)
    assert plain.variance_split.data == pytest.approx(DATA_VARIANCE, abs=4 * error)
    assert float(shrunk.bootstrap_distribution.var()) == pytest.approx(DATA_VARIANCE, abs=4 * error)
    assert float(shrunk.bootstrap_distribution.var()) > plain.variance_split.data


def test_shrinking_keeps_its_coverage_when_noise_dominates():
    study = coverage_study(
        direct_bootstrap,
        noisy,
        lambda rng: {"x": Input(rng.normal(size=200), "normal")},
        0,
        n_datasets=150,
        budget=1000,
        shrink=True,
        rng=0,
    )
    assert study.coverage > 0.95 - 3 * math.sqrt(0.95 * 0.05 / 150)
    assert study.runs["warned"].all()


@pytest.mark.parametrize("options", [{}, {"n_resamples": 1900}, {"shrink": True}])
def test_noise_earns_a_warning(options):
    with warns_of(InadequateBudgetWarning, "too-few-replications", SINGLE_OUTPUT):
        direct_bootstrap(noisy, INPUTS, budget=2000, rng=0, **options)


def test_shrinking_a_quiet_end_earns_a_warning():
    def skewed(draw):
        level = (8 * (draw["x"].mean - 10)).exp()
        noise = torch.randn(draw.batch_size, generator=draw.generator)
        return level * (1 + 2 * noise)

    with warns_of(InadequateBudgetWarning, "uneven-noise", SINGLE_OUTPUT):
        direct_bootstrap(skewed, INPUTS, budget=20_000, shrink=True, rng=0)


def test_the_usual_interval_is_students_at_the_fitted_inputs():
    inputs, at_fit = {"x": Input(np.random.default_rng(0).normal(size=50), "normal")}, []

    def model(draw):
        values = draw["x"](400).mean(1)
        at_fit.extend(values[draw["x"].mean == inputs["x"].fitted[0]].tolist())
        return values

    result = direct_bootstrap(model, inputs, budget=1000, n_resamples=100, rng=1)
    expected = stats.ttest_1samp(at_fit, 0).confidence_interval()
    assert result._usual_interval == pytest.approx(tuple(expected))


def test_shrink_is_a_switch():
    with pytest.raises(InputError, match="True or False"):
        direct_bootstrap(noisy, INPUTS, shrink=0.5)


def test_noise_that_two_replications_cannot_measure_gets_a_warning():
    inputs = {"x": iuq.Input(np.arange(40) + 0.5, "empirical")}
    with warns_of(InadequateBudgetWarning, "noise-unmeasured", SINGLE_OUTPUT):
        iuq.direct_bootstrap(
            lambda draw: draw["x"](20_000).mean(1), inputs, budget=42, n_resamples=40, rng=0
        )


def test_a_ratio_from_one_replication_at_each_resample_gets_a_warning():
    def model(draw):
        values = draw["x"](4)
        return {"total": values.sum(1), "first": values[:, 0]}

    ratio = iuq.Ratio("total", "first")
    with warns_of(InadequateBudgetWarning, "too-few-replications-to-pool", ratio.label):
        direct_bootstrap(model, INPUTS, output=ratio, budget=120, n_resamples=100, rng=0)
