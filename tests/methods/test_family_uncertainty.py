"""An interval that survives the wrong family, and an empirical input's learned moment."""

import numpy as np
import pytest

import iuq_gp as iuq
from tests.expected import warns_of

pytestmark = pytest.mark.slow


def two_kinds(size=300):
    rng = np.random.default_rng(0)
    return np.where(rng.random(size) < 0.2, rng.gamma(50, 0.1, size), rng.gamma(4, 0.25, size))


def long_jobs(draw):
    return (draw["x"](200) > 3.5).double().mean(1)


@pytest.mark.filterwarnings("ignore::iuq_gp.errors.PoorFitWarning")
@pytest.mark.parametrize(
    ("method", "budget"), [(iuq.metamodel_bootstrap, 600), (iuq.direct_bootstrap, 8000)]
)
def test_a_chosen_family_that_is_wrong_is_covered_and_a_named_one_is_trusted(method, budget):
    data = two_kinds()
    share = np.mean(data > 3.5)
    error = (share * (1 - share) / len(data)) ** 0.5
    result = method(long_jobs, {"x": iuq.Input(data)}, budget=budget, rng=0)
    assert result.confidence_interval.high == pytest.approx(share + 1.8 * error, abs=0.6 * error)
    assert "The family of x is uncertain" in " ".join(str(result).split())
    assert result.n_replications <= budget

    family = result.inputs["x"].description.partition(",")[0]
    named = method(long_jobs, {"x": iuq.Input(data, family)}, budget=budget, rng=0)
    assert named.confidence_interval.high < share
    assert "is uncertain" not in str(named)


@pytest.mark.filterwarnings("ignore::iuq_gp.errors.PoorFitWarning")
def test_a_budget_that_cannot_cover_the_uncertainty_says_so():
    with warns_of(iuq.InadequateBudgetWarning, "family-uncertainty-not-covered"):
        iuq.metamodel_bootstrap(long_jobs, {"x": iuq.Input(two_kinds())}, budget=50, rng=0)


@pytest.mark.parametrize("size", [60, 300])
def test_an_empirical_inputs_shortest_has_sharp_endpoints_and_no_warning(size):
    data = np.sort(two_kinds(size))
    inputs = {"x": iuq.Input(np.random.default_rng(0).permutation(data), "empirical")}
    result = iuq.metamodel_bootstrap(
        lambda draw: draw["x"](10).amin(1), inputs, budget=600, interval="percentile", rng=0
    )
    up_to = np.random.default_rng(0).multinomial(size, [1 / size] * size, 20_000).cumsum(1) / size
    ideal = np.quantile(-np.diff((1 - up_to) ** 10, prepend=1) @ data, [0.025, 0.975])
    assert result.confidence_interval == pytest.approx(ideal, abs=0.05 * np.ptp(ideal))


def test_an_output_that_rests_on_the_few_largest_values_gets_a_warning():
    inputs = {"x": iuq.Input(np.random.default_rng(0).lognormal(0, 1, 60), "empirical")}
    with warns_of(iuq.SmallSampleWarning, "unseen-tail", "x"):
        iuq.metamodel_bootstrap(lambda draw: draw["x"](50).amax(1), inputs, budget=600, rng=0)
    iuq.metamodel_bootstrap(lambda draw: draw["x"](50).median(1).values, inputs, budget=600, rng=0)
