"""The methods on arrivals whose rate changes by period."""

import numpy as np
import pytest
from scipy import stats

import iuq_gp as iuq
from iuq_gp.simulators import Queue
from tests.running.cases import inputs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::iuq_gp.errors.IUQWarning")]


def count_arrivals(draw):
    return draw["arrival"](200).isfinite().sum(1)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (iuq.metamodel_bootstrap, {"interval": "percentile", "budget": 2000}),
        (iuq.direct_bootstrap, {"shrink": True, "budget": 25_000}),
    ],
)
def test_the_interval_for_a_count_of_arrivals_is_that_of_a_poisson_count(method, options):
    # One period is empty, so one moment never varies.
    times = np.concatenate([np.linspace(0, 0.99, 20), np.linspace(2, 3, 60)])
    door = {"arrival": iuq.Arrivals(times, [0, 1, 2, 3])}
    result = method(count_arrivals, door, n_resamples=1000, rng=0, **options)
    quantile_error = np.sqrt(0.025 * 0.975 / 1000 * 80) / stats.norm.pdf(1.96)
    tolerance = 4 * quantile_error + 0.5  # counts are whole numbers
    assert result.confidence_interval == pytest.approx(
        stats.poisson.interval(0.95, 80), abs=tolerance
    )


def test_likelihood_ratios_say_why_they_take_no_arrivals():
    door = inputs() | {"arrival": iuq.Arrivals(np.linspace(0, 40, 40), [0, 20, 40])}
    with pytest.raises(iuq.InputError, match="'arrival'"):
        iuq.likelihood_ratio_bootstrap(Queue(horizon=40), door, output="wait")
