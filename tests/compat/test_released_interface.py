"""A user's own method, written against the imports that the first release documented."""

import numpy as np
import pytest
from iuq_gp.results.parts import percentile_interval
from iuq_gp.running.nested import common_fields, replicate, replicate_fit
from iuq_gp.running.study import Study
from scipy import stats

import iuq_gp as iuq


def plain_bootstrap(simulator, inputs, *, output=None, rng=None, runner=None):
    """The example of that release's architecture page, word for word."""
    options = {"budget": None, "confidence_level": 0.95, "settings": {"method": "plain"}}
    with Study(simulator, inputs, output=output, rng=rng, runner=runner, **options) as study:
        means = replicate(study, study.resample(200), 50).mean(1)
        return iuq.Result(
            method="plain bootstrap",
            estimate=float(replicate_fit(study, 50).mean()),
            confidence_interval=percentile_interval(means, study.confidence_level),
            bootstrap_distribution=means,
            **common_fields(study),
        )


def test_the_released_example_gives_the_interval_of_a_mean():
    data = np.random.default_rng(0).normal(10, 1, 100)
    result = plain_bootstrap(lambda draw: draw["x"].mean, {"x": iuq.Input(data, "normal")}, rng=1)
    error = data.std() / 10
    quantile_error = error * np.sqrt(0.025 * 0.975 / 200) / stats.norm.pdf(1.96)
    expected = stats.norm.interval(0.95, data.mean(), error)
    assert result.confidence_interval == pytest.approx(expected, abs=3 * quantile_error)
    assert result.estimate == pytest.approx(data.mean())
    assert (result.output, result.n_replications, result.seed) == ("output", 201 * 50, 1)
