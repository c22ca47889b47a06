"""Intervals on skewed data, biased outputs and rare events."""

import numpy as np
import pytest
import torch
from scipy import stats

import iuq_gp as iuq
from benchmarks.tails import second_moment_width

pytestmark = pytest.mark.slow

SMALL = {"budget": 300, "n_resamples": 2000, "rng": 0}


def mean_of(draw):
    return draw["x"].mean


def codes(findings):
    return [(each.code, each.subject) for each in findings]


def test_the_upper_end_of_a_skewed_mean_goes_beyond_the_bootstraps():
    data = np.random.default_rng(0).lognormal(0, 1.5, 50)
    result = iuq.metamodel_bootstrap(mean_of, {"x": iuq.Input(data)}, **SMALL)
    bca = stats.bootstrap((data,), np.mean, rng=np.random.default_rng(0)).confidence_interval
    assert result.confidence_interval.high > bca.high
    assert 0 < result.confidence_interval.low < bca.low


@pytest.mark.filterwarnings("ignore::iuq_gp.IUQWarning")
def test_the_largest_of_tied_means_gets_the_basic_bootstraps_lower_end():
    inputs = {
        name: iuq.Input.from_summary(mean=10, std=1, n=100, family="normal") for name in "abcd"
    }
    result = iuq.metamodel_bootstrap(
        lambda draw: torch.stack([draw[name].mean for name in draw]).amax(0),
        inputs,
        **(SMALL | {"budget": 600}),
    )
    low, high = (stats.norm(10, 0.1).ppf(p**0.25) for p in (0.025, 0.975))
    assert low > 9.97  # so the percentiles alone would hardly reach below the estimate
    assert result.confidence_interval == pytest.approx(
        (20 - high, high), abs=0.15 * (high - 10) * 2
    )


def test_skewness_alone_does_not_move_the_lower_end():
    inputs = {"x": iuq.Input.from_summary(mean=0, std=5, n=10_000, family="normal")}
    result = iuq.metamodel_bootstrap(lambda draw: (10 * draw["x"].mean).exp() - 1, inputs, **SMALL)
    expected = np.expm1(stats.norm.interval(0.95, 0, 0.5))
    assert result.confidence_interval == pytest.approx(expected, abs=0.05 * np.ptp(expected))


@pytest.mark.parametrize("size", [200, 300])
def test_one_more_observation_makes_no_jump(size):
    ratios = []
    for seed in range(25):
        values = np.random.default_rng(seed).lognormal(0, 1, size + 1)
        few, more = (iuq.Input(x, "lognormal") for x in (values[:-1], values))
        ratios.append(second_moment_width(more, seed) / second_moment_width(few, seed))
    assert abs(np.mean(np.log(ratios))) < 3 * stats.sem(np.log(ratios))


def test_a_model_that_never_draws_spends_nothing_on_the_family():
    data = np.random.default_rng(0).gamma(9, 1, 300) + 30 * (np.arange(300) % 7 == 0)
    inputs = {"x": iuq.Input(np.random.default_rng(0).permutation(data))}

    def model(draw):
        return draw["x"].mean + draw["x"].std

    first = iuq.metamodel_bootstrap(model, inputs, **SMALL)
    more = iuq.metamodel_bootstrap(model, inputs, budget=400, n_resamples=2000, resume=first)
    answer = iuq.compare_scenarios({1: model, 2: lambda d: 2 * model(d)}, inputs, **SMALL)
    for result in (first, more, answer.results[1]):
        assert len(result._experiment.strata) == 1
        assert codes(result.notes) == [("family-is-the-models", "x")]
    assert codes(answer.notes) == [("family-is-the-models", "x")]
    for result in (first, iuq.direct_bootstrap(model, inputs, budget=1000, rng=0)):
        assert "Drawing from the data" not in " ".join(str(result).split())


def costly(draw):
    accident = torch.rand(draw.batch_size, generator=draw.generator) < 0.005
    return draw["x"](20).mean(1) + 100 * accident


@pytest.mark.filterwarnings("ignore::iuq_gp.InadequateBudgetWarning")
def test_a_few_replications_that_carry_the_mean_get_a_warning_whose_remedy_works():
    inputs = {"x": iuq.Input.from_summary(mean=5, std=2, n=60, family="gamma")}
    runs = [
        iuq.metamodel_bootstrap(costly, inputs, **(SMALL | {"budget": 600, "rng": seed}))
        for seed in range(4)
    ]
    for run in runs:
        assert bool(run.warnings) == bool((run._experiment.main.outputs["output"] > 50).any())
    first = next(run for run in runs if ("rare-event", "output") in codes(run.warnings))
    assert "rarer than 1 in 200 replications" in " ".join(str(first).split())
    assert "rarer than 3 in 60 observations" in " ".join(str(first).split())
    more = iuq.metamodel_bootstrap(costly, inputs, budget=20_000, n_resamples=2000, resume=first)
    assert more.estimate == pytest.approx(5.5, abs=4 * 100 * (0.005 / 20_000) ** 0.5)
