"""Every method on every device here, whatever torch's defaults are. CUDA joins where it exists."""

from contextlib import contextmanager

import numpy as np
import pytest
import torch

import iuq_gp as iuq
from iuq_gp.comparison import METHODS
from iuq_gp.simulators import Queue

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::iuq_gp.errors.IUQWarning")]
DATA = np.random.default_rng(0).gamma(2, size=(2, 60))


def online(simulator, inputs, budget, **options):
    quantifier = iuq.OnlineQuantifier(simulator, inputs, particles=budget, **options)
    quantifier.update({"arrival": DATA[0, :5]})
    return quantifier.result()


@contextmanager
def other_defaults():
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"), torch.no_grad():
            yield
    finally:
        torch.set_default_dtype(dtype)


@pytest.mark.parametrize("method", [*METHODS.values(), online], ids=[*METHODS, "online"])
@pytest.mark.parametrize("surroundings", [other_defaults, torch.inference_mode])
def test_the_callers_torch_settings_change_nothing(method, surroundings, device):
    def run():
        inputs = {
            "arrival": iuq.Input(DATA[0], "gamma"),
            "service": iuq.Input(DATA[1], "lognormal"),
        }
        options = {"output": "wait", "budget": 400, "rng": 0, "runner": iuq.Runner(device)}
        return method(Queue(capacity=5, customers=40), inputs, **options)

    expected = run()
    with surroundings():
        result = run()
    assert result.bootstrap_distribution.device.type == device
    assert result.confidence_interval == pytest.approx(expected.confidence_interval, rel=1e-6)


def test_nor_do_they_change_a_comparison_of_tallies_with_doubt_and_overload(device):
    def run():
        inputs = {"arrival": iuq.Input(DATA[0], "exponential"), "service": iuq.Input(1.7 * DATA[1])}
        desks = {n: Queue(servers=n, customers=30, steady_state=True) for n in (2, 3)}
        options = {"budget": 160, "n_resamples": 300, "rng": 0, "runner": iuq.Runner(device)}
        measures = [iuq.Share("each_wait", above=1), iuq.Quantile("each_wait", 0.95)]
        return iuq.compare_scenarios(desks, inputs, output=measures, best="min", **options)

    expected = run()
    with other_defaults():
        answer = run()
        assert answer.plan_data(10).observations == expected.plan_data(10).observations
    assert answer.results[3].bootstrap_distribution.device.type == device
    assert list(answer.table().high) == pytest.approx(list(expected.table().high), rel=1e-6)
