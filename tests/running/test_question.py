"""A method asks the question for its measure, and the measure for its number."""

import pytest
import torch
from scipy import stats

import iuq_gp as iuq
from iuq_gp.comparison import METHODS
from iuq_gp.measures.measure import Groups, Mean
from tests.running.cases import inputs


def test_the_mean_and_its_noise_are_scipys():
    values = torch.randn(3, 9, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    means, errors = Mean("y").estimates({"y": values.flatten()}, Groups(torch.arange(27) // 9, 3))
    assert means.numpy() == pytest.approx(values.numpy().mean(1))
    assert errors.numpy() == pytest.approx(stats.sem(values.numpy(), axis=1))


def both(draw):
    return {name: draw[name](1)[:, 0] for name in draw}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::iuq_gp.errors.IUQWarning")
@pytest.mark.parametrize("name", [name for name in METHODS if name != "metamodel"])
def test_a_share_is_the_mean_of_its_indicator_in_every_method(name):
    def by_hand(draw):
        return both(draw)["service"] > 1

    expected = METHODS[name](by_hand, inputs(), budget=400, rng=0)
    result = METHODS[name](both, inputs(), output=iuq.Share("service", above=1), budget=400, rng=0)
    assert (result.output, result.estimate) == ("share of service above 1", expected.estimate)
    low, high = expected.confidence_interval
    assert result.confidence_interval == (max(low, 0), min(high, 1))


def test_a_budget_and_a_cap_each_say_what_is_too_small():
    with pytest.raises(iuq.InputError, match=r"budget of 30 .* at least 42 .* lower n_resamples"):
        iuq.direct_bootstrap(both, inputs(), budget=30)
    with pytest.raises(iuq.InputError, match=r"default cap of 100,000 .* Set a budget"):
        iuq.direct_bootstrap(both, inputs(), n_resamples=60_000)
