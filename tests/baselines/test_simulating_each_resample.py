"""What the methods that simulate at each resample must do, beyond the contract of them all."""

import math
import warnings
from functools import partial

import numpy as np
import pytest
import torch

from iuq_gp import InadequateBudgetWarning, Input, InputError, IUQWarning, Runner
from iuq_gp.baselines.direct import direct_bootstrap
from iuq_gp.baselines.regression import regression_contributions
from iuq_gp.baselines.screening import screening_bootstrap
from iuq_gp.inputs.arrivals import Arrivals
from iuq_gp.simulators import MM1, ActivityNetwork, Queue, RemoteOrders, per_replication
from tests.expected import warns_of

pytestmark = pytest.mark.slow

METHODS = {
    "direct": direct_bootstrap,
    "shrunk": partial(direct_bootstrap, shrink=True),
    "screening": screening_bootstrap,
    "regression": regression_contributions,
    "paired regression": partial(regression_contributions, common_random_numbers=True),
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
lenient = pytest.mark.filterwarnings("ignore::iuq_gp.IUQWarning")


def exponential(mean, size=60, family="exponential"):
    """Observations with exactly this mean."""
    values = np.random.default_rng(size).exponential(size=size)
    return Input(values * mean / values.mean(), family)


def average(draw):
    return draw["x"](20).mean(1)


def never_called(draw):
    raise AssertionError("a replication ran")


@lenient
@every_method
@pytest.mark.parametrize("budget", [320, 777])
def test_a_tight_or_uneven_budget_is_kept(method, budget):
    rows = []

    def counted(draw):
        rows.append(draw.batch_size)
        return average(draw)

    result = method(counted, {"x": exponential(1)}, budget=budget, rng=0)
    assert 0.8 * budget <= sum(rows) == result.n_replications <= budget
    assert result.confidence_interval.low < 1 < result.confidence_interval.high


@every_method
def test_no_budget_stops_on_the_methods_own_test(method):
    result = method(average, {"x": exponential(1)}, rng=0)
    assert result.n_replications < 100_000
    assert not result.warnings


@every_method
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 7}, "budget of 7 replications is too small"),
        ({"budget": 100, "n_resamples": 200}, "too small"),
        ({"n_resamples": 3}, "resamples"),
        ({"n_resamples": 200_000}, "default cap"),
        ({"n_resamples": 50.5}, "whole number"),
    ],
)
def test_bad_settings_are_refused_before_any_replication(method, options, message):
    with pytest.raises(InputError, match=message):
        method(never_called, {"x": exponential(1, 10)}, rng=0, **options)


@lenient
@every_method
def test_a_call_without_a_seed_reports_the_one_that_repeats_it(method):
    run = partial(method, average, {"x": exponential(1)}, budget=320)
    result = run()
    assert torch.equal(run(rng=result.seed).bootstrap_distribution, result.bootstrap_distribution)


@lenient
@every_method
@pytest.mark.parametrize(
    "simulator", [ActivityNetwork(), MM1(), RemoteOrders(stores=2, agents=1, customers=5, warmup=0)]
)
def test_no_tensor_relies_on_the_default_device(method, simulator):
    families = ["empirical", "gamma", "exponential", "exponential", "exponential"]
    inputs = {
        name: exponential(0.8**k, 30 + k, families[k]) for k, name in enumerate(simulator.inputs)
    }
    options = {"output": simulator.outputs[0], "budget": 500, "rng": 0, "runner": Runner("cpu")}
    expected = method(simulator, inputs, **options)
    with torch.device("meta"):
        result = method(simulator, inputs, **options)
    assert result.confidence_interval == expected.confidence_interval


@lenient
@every_method
def test_inputs_of_every_kind_with_a_model_in_plain_python(method):
    rng = np.random.default_rng(0)
    inputs = {
        "arrivals": Arrivals(rng.uniform(0, 2, 200), [0, 1, 2]),
        "kind": Input(rng.integers(3, size=50), "categorical"),
        "rare": Input([0] * 38 + [1] * 2, "bernoulli"),
        "fixed": Input([2.1] * 10, "gamma"),
        "tied": Input([1, 1, 1, 1, 2, 2, 3, 5], "empirical"),
    }

    @per_replication
    def model(draw, seed):
        return sum(min(source(), 5) for source in draw.values())

    result = method(model, inputs, budget=320, rng=0)
    truth = 0.01 + float(sum(inputs[name].data.mean() for name in list(inputs)[1:]))
    assert result.confidence_interval.low < truth < result.confidence_interval.high


@lenient
@every_method
def test_unstable_resamples_are_infinite_and_never_simulated(method):
    inputs = {"arrival": exponential(1), "service": exponential(0.85, 61)}
    result = method(MM1(), inputs, output="wait", budget=2000, rng=0)  # it would return infinity
    assert result.n_unstable > 0
    assert 0 < result.estimate < math.inf
    assert result.confidence_interval.low < result.estimate
    assert result.confidence_interval.high == math.inf
    assert "no upper end" in repr(result)


@lenient
@pytest.mark.parametrize("name", ["direct", "shrunk", "screening"])
@pytest.mark.parametrize("load", [1.1, 1.6, 10])
def test_an_overloaded_system(name, load):
    inputs = {"arrival": exponential(1), "service": exponential(load, 61)}
    queue = Queue(customers=20, steady_state=True)
    result = METHODS[name](queue, inputs, output="wait", budget=2000, rng=0)
    assert result.estimate == result.confidence_interval.high == math.inf
    assert math.isfinite(result.confidence_interval.low) == (load == 1.1)
    assert "unstable" in repr(result)


@every_method
def test_an_event_that_never_occurs_is_not_passed_off_as_certain(method):
    with warns_of(InadequateBudgetWarning, "no-variation", "output"):
        result = method(lambda d: d["x"](1)[:, 0] > 30, {"x": exponential(1)}, budget=2000, rng=0)
    assert result.confidence_interval == (0, 0)


@every_method
@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1, 1e6)])
def test_the_answer_follows_the_outputs_units(method, scale, offset):
    options = {"inputs": {"x": exponential(1)}, "budget": 2000, "rng": 0}
    with warnings.catch_warnings(action="ignore", category=IUQWarning):
        plain = method(average, **options)
        moved = method(lambda draw: offset + scale * average(draw), **options)
    ends = [(end - offset) / scale for end in moved.confidence_interval]
    assert ends == pytest.approx(plain.confidence_interval, rel=1e-6)
    assert len(moved.warnings) == len(plain.warnings)
