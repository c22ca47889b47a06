"""The warning for an output that resampling pushes one way."""

from functools import partial

import numpy as np
import pytest
import torch

import iuq_gp as iuq

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::iuq_gp.IUQWarning")]


def online(simulator, inputs, rng):
    return iuq.OnlineQuantifier(simulator, inputs, particles=400, rng=rng).result()


METHODS = {
    "metamodel": partial(iuq.metamodel_bootstrap, budget=400, n_resamples=1000),
    "direct": partial(iuq.direct_bootstrap, budget=2000),
    "screening": partial(iuq.screening_bootstrap, budget=2000),
    "online": online,
}


def stations(means):
    values = np.random.default_rng(0).exponential(size=100)
    return {
        f"s{i}": iuq.Input(values * m / values.mean(), "exponential") for i, m in enumerate(means)
    }


def biased(result):
    return [w for w in result.warnings if isinstance(w, iuq.BootstrapBiasWarning)]


def means(draw):
    return torch.stack([draw[name].mean for name in draw])


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_the_slowest_of_many_similar_inputs_is_flagged(method):
    inputs = stations(2 - np.arange(30) / 20)
    (warning,) = biased(method(lambda draw: means(draw).amax(0), inputs, rng=0))
    assert isinstance(warning, iuq.SmallSampleWarning)
    assert (warning.code, warning.subject) == ("bootstrap-bias-high", "output")


@pytest.mark.parametrize("name", ["direct", "screening", "online"])
def test_a_skewed_response_to_as_many_inputs_is_not(name):
    result = METHODS[name](lambda draw: means(draw).sum(0).exp(), stations([1] * 30), rng=0)
    assert not biased(result)


def test_the_fastest_is_too_low():
    result = METHODS["direct"](lambda draw: means(draw).amin(0), stations([1] * 8), rng=0)
    assert biased(result)[0].code == "bootstrap-bias-low"


def test_likelihood_ratios_see_a_response_at_its_minimum():
    def bowl(draw):
        first, second = (draw["x"](2) - 1).T
        return first * second  # its mean is the square of the input's mean less 1

    values = np.random.default_rng(0).normal(size=10)
    inputs = {"x": iuq.Input(1 + values - values.mean(), "normal")}
    assert biased(iuq.likelihood_ratio_bootstrap(bowl, inputs, n_resamples=200, rng=0))


def test_a_rare_event_that_most_resamples_miss_is_no_bias():
    result = METHODS["direct"](lambda draw: draw["s0"](1)[:, 0] > 5, stations([1]), rng=0)
    assert not biased(result)
