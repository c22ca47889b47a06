"""Inputs with so few distinct values that most of their knots are missing."""

import numpy as np
import pytest

import iuq_gp as iuq

RNG = np.random.default_rng(0)
MINUTES, COIN = RNG.gamma(3, 2, 150), RNG.random(150) < 0.3
COLUMNS = {
    "three labels": RNG.choice(["a", "b", "c"], 150),
    "two labels": np.where(COIN, "yes", "no"),
    "one label": ["same"] * 150,
    "constant": np.full(150, 4.0),
    "two values": 2.0 + 5 * COIN,
    "boolean": COIN,
}
OTHERS = {
    "constant": iuq.Input(COLUMNS["constant"], "empirical"),
    "two values": iuq.Input(COLUMNS["two values"], "empirical"),
    "grouped": iuq.Input(COIN, "empirical", by=np.arange(150) // 3),
    "censored": iuq.Input(COLUMNS["two values"], "empirical", censored=COIN),
    "table": iuq.Joint({"kind": COLUMNS["three labels"], "flag": COIN}),
}

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::iuq_gp.errors.IUQWarning")]


def assert_interval_of_the_mean(simulator, inputs):
    result = iuq.metamodel_bootstrap(simulator, inputs, budget=400, n_resamples=1000, rng=0)
    error = MINUTES.std() / 150**0.5
    expected = MINUTES.mean() + 1.96 * error * np.array([-1, 1])
    assert result.confidence_interval == pytest.approx(expected, abs=0.6 * error)


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_joint_column_with_few_values(kind):
    jobs = iuq.Joint({"minutes": MINUTES, "kind": COLUMNS[kind]})
    assert_interval_of_the_mean(lambda draw: draw["job"](50)["minutes"].mean(1), {"job": jobs})


@pytest.mark.parametrize("kind", OTHERS)
def test_an_input_with_few_values(kind):
    def mean(draw):
        draw["other"](50)
        return draw["minutes"](50).mean(1)

    inputs = {"minutes": iuq.Input(MINUTES, "empirical"), "other": OTHERS[kind]}
    assert_interval_of_the_mean(mean, inputs)
