"""Every method puts overloaded resamples where each output really goes."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

import iuq_gp as iuq
from iuq_gp.simulators import MM1, MM1K, Queue, difference, per_replication
from tests.expected import warns_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::iuq_gp.IUQWarning")]
SIZE = 60
INFINITY = math.inf


def online(simulator, inputs, *, output=None, rng):
    return iuq.OnlineQuantifier(simulator, inputs, output=output, rng=rng).result()


METHODS = {
    "metamodel": partial(iuq.metamodel_bootstrap, budget=300, n_resamples=2000),
    "direct": partial(iuq.direct_bootstrap, budget=2400, n_resamples=1000),
    "screening": partial(iuq.screening_bootstrap, budget=8000, n_resamples=1000),
    "regression": partial(iuq.regression_contributions, budget=400),
    "online": online,
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def exponential(mean, seed, size=SIZE):
    """The quantiles of an exponential, shuffled, and scaled to have exactly this mean."""
    values = np.random.default_rng(seed).permutation(
        stats.expon.ppf((np.arange(size) + 0.5) / size)
    )
    return iuq.Input(values * mean / values.mean(), "exponential")


def at_load(load, size=SIZE):
    return {"arrival": exponential(1, 0, size), "service": exponential(load, 1, size)}


def load_at(chance, load=0.85):
    """A ratio of two means of exponentials has an F distribution."""
    return load * stats.f.ppf(chance, 2 * SIZE, 2 * SIZE)


def overloaded(draw):
    return draw["service"].mean >= draw["arrival"].mean


def model(formula, **attributes):
    """A noise-free model of the load, which must never be run when overloaded."""

    def simulator(draw):
        assert not overloaded(draw).any()
        return formula(draw["service"].mean / draw["arrival"].mean)

    vars(simulator).update(unstable=overloaded, **attributes)
    return simulator


# Each output's formula in the load, and its long-run mean under overload.
OUTPUTS = {
    "queue length": (lambda load: load / (1 - load), INFINITY),
    "profit": (lambda load: 10 - load / (1 - load), -INFINITY),
    "utilisation": (lambda load: load, 1),
    "service level": (lambda load: 1 - load**3, 0),
    "wait in days": (lambda load: load**4 / 1000, INFINITY),
}


@every_method
@pytest.mark.parametrize(
    ("output", "stated"), [*((output, False) for output in OUTPUTS), ("service level", True)]
)
def test_each_output_gets_its_own_bound(method, output, stated):
    formula, limit = OUTPUTS[output]
    simulator = model(formula, when_unstable=limit) if stated else model(formula)
    result = method(simulator, at_load(0.85), rng=0)
    falls = limit <= 0
    near, far = result.confidence_interval[::-1] if falls else result.confidence_interval
    assert far == limit
    if method is not METHODS["regression"]:  # which only claims to suit a plane
        # Three standard errors of a 2.5% point among 1,000 are 1.5 points.
        assert sorted([formula(load_at(0.01)), near, formula(load_at(0.04))])[1] == near
    chance = stats.f.sf(1 / 0.85, 2 * SIZE, 2 * SIZE)
    assert result.overload_probability == pytest.approx(chance, abs=0.04)
    assert result.n_unstable == (result.bootstrap_distribution == limit).sum() > 0
    assert f"overloaded is {result.overload_probability:.0%}" in " ".join(repr(result).split())
    assert not [w for w in result.warnings if type(w) is iuq.IUQWarning]


@pytest.mark.parametrize("weights", ["mixture", "individual"])
@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.parametrize(
    ("of_values", "of_load", "limit"),
    [
        (lambda a, s: 9.0 * (s > a), lambda load: 9 * load / (1 + load), INFINITY),
        (lambda a, s: -9.0 * (s > a), lambda load: -9 * load / (1 + load), -INFINITY),
        (lambda a, s: 1.0 * (s > a), lambda load: load / (1 + load), 1),
        (lambda a, s: 1.0 * (s < a), lambda load: 1 / (1 + load), 0),
    ],
)
def test_likelihood_ratios_too(weights, stated, of_values, of_load, limit):
    def simulator(draw):
        return of_values(draw["arrival"](1), draw["service"](1))[:, 0]

    simulator.unstable, simulator.when_unstable = overloaded, limit if stated else None
    result = iuq.likelihood_ratio_bootstrap(
        simulator, at_load(0.85), budget=4000, n_resamples=400, weights=weights, rng=0
    )
    near, far = result.confidence_interval[:: -1 if limit <= 0 else 1]
    assert far == limit
    assert near == pytest.approx(of_load(load_at(0.025)), rel=0.12)


@every_method
def test_the_built_in_models_state_theirs(method):
    run = partial(method, inputs=at_load(0.8), rng=0)
    assert run(MM1(), output="utilisation").confidence_interval.high == 1
    assert run(MM1(), output="blocked").confidence_interval == (0, 0)


@pytest.mark.parametrize(
    ("output", "limit"), [("wait", INFINITY), ("utilisation", 1), ("blocked", 0)]
)
def test_so_does_a_simulated_queue(output, limit):
    queue = Queue(customers=10, steady_state=True)
    result = iuq.direct_bootstrap(queue, at_load(0.9), output=output, budget=400, rng=0)
    assert result.confidence_interval.high == limit


@every_method
def test_a_stated_value_may_vary_by_row(method):
    def lost_work(load):
        return (load - 1).clamp_min(0) + load / 100

    simulator = model(
        lost_work, when_unstable=lambda draw: lost_work(draw["service"].mean / draw["arrival"].mean)
    )
    high = method(simulator, at_load(0.85), rng=0).confidence_interval.high
    assert load_at(0.96) * 1.01 - 1 < high < load_at(0.99) * 1.01 - 1


@every_method
def test_an_output_with_no_trend_counts_against_both_ends(method):
    def simulator(draw):
        return draw["other"](50).mean(1) + 0 * (draw["arrival"].mean + draw["service"].mean)

    simulator.unstable = overloaded
    with warns_of(iuq.IUQWarning, "overload-unknown"):
        result = method(simulator, at_load(0.85) | {"other": exponential(5, 2)}, rng=0)
    assert result.confidence_interval == (-INFINITY, INFINITY)
    assert result.n_unstable == result.bootstrap_distribution.isnan().sum()
    assert result.estimate == pytest.approx(5, rel=0.1)


def test_a_profit_that_first_rises_with_the_load_is_judged_near_overload():
    simulator = model(lambda load: 100 * load - 0.5 / (1 - load))
    low, high = METHODS["direct"](simulator, at_load(0.8), rng=0).confidence_interval
    assert low == -INFINITY
    assert high == pytest.approx(100.0 - 2 * math.sqrt(50), rel=0.01)


def test_a_small_rising_output_that_may_not_be_a_share_is_flagged():
    with warns_of(iuq.IUQWarning, "overload-assumed-share"):
        result = METHODS["direct"](model(lambda load: 0.2 + load / 10), at_load(0.85), rng=0)
    assert result.confidence_interval.high == 1


def test_a_per_replication_model_states_them_too():
    def profit(draw, seed):
        return {"profit": -draw["service"]() / draw["arrival"].mean}

    profit.unstable, profit.when_unstable = overloaded, {"profit": -7}
    result = iuq.direct_bootstrap(per_replication(profit), at_load(0.85), budget=100, rng=0)
    assert (result.bootstrap_distribution == -7).sum() == result.n_unstable > 0


@pytest.mark.parametrize(
    ("stated", "error", "message"),
    [
        ({"proft": 0}, iuq.InputError, "Did you mean 'profit'"),
        ("none", iuq.SimulatorError, "when_unstable"),
        (torch.zeros(3), iuq.SimulatorError, "when_unstable"),
    ],
)
def test_a_bad_statement_is_refused_before_any_replication(stated, error, message):
    simulator = model(lambda load: pytest.fail("it ran"), when_unstable=stated, outputs=["profit"])
    with pytest.raises(error, match=message):
        iuq.direct_bootstrap(simulator, at_load(0.85), rng=0)


@pytest.mark.parametrize(
    ("interval", "outputs"),
    [("percentile", ["profit", "utilisation", "service level"]), ("calibrated", ["profit"])],
)
def test_another_output_of_a_loaded_result_gets_its_own_bound(interval, outputs, tmp_path):
    simulator = model(lambda load: {name: pair[0](load) for name, pair in OUTPUTS.items()})
    simulator.when_unstable = {"utilisation": 1}
    METHODS["metamodel"](
        simulator, at_load(0.85), output="queue length", interval=interval, rng=0
    ).save(tmp_path / "result.iuq")
    loaded = iuq.load(tmp_path / "result.iuq")
    for output in outputs:
        formula, limit = OUTPUTS[output]
        near, far = loaded.for_output(output).confidence_interval[:: -1 if limit <= 0 else 1]
        assert far == limit
        gaps, services = loaded.bootstrap_moments.T
        ideal = (services / gaps).quantile(0.025)
        slack = 0.005 if interval == "percentile" else 0.08  # the others are wider on purpose
        assert sorted([formula(ideal - slack), near, formula(ideal + 0.005)])[1] == near


@pytest.mark.parametrize("name", ["metamodel", "direct", "screening", "online"])
@pytest.mark.parametrize("output", ["profit", "utilisation"])
def test_an_overloaded_fit(name, output):
    formula, limit = OUTPUTS[output]
    result = METHODS[name](model(formula), at_load(1.15), rng=0)
    assert result.estimate == limit
    assert limit in result.confidence_interval
    assert result.confidence_interval.width > 0


@pytest.mark.parametrize("name", ["direct", "screening", "online"])
def test_certain_overload(name):
    run = partial(METHODS[name], inputs=at_load(10), rng=0)
    result = run(MM1(), output="utilisation")
    assert (result.estimate, *result.confidence_interval) == (1, 1, 1)
    assert result.overload_probability == 1
    assert run(MM1(), output="wait").confidence_interval == (INFINITY, INFINITY)
    unstated = run(model(OUTPUTS["profit"][0]))
    assert unstated.confidence_interval == (-INFINITY, INFINITY)
    assert unstated.warnings[-1].code == "overload-unknown"


def test_an_online_quantifier_keeps_its_bounds_through_updates_and_files(tmp_path):
    simulator = model(OUTPUTS["service level"][0])
    quantifier = iuq.OnlineQuantifier(simulator, at_load(0.85), rng=0)
    quantifier.save(tmp_path / "state.iuq")
    quantifier = iuq.OnlineQuantifier.load(tmp_path / "state.iuq", simulator)
    assert quantifier.update({"service": 0.85}).low == 0
    assert quantifier.result().n_unstable > 0
    assert quantifier.update({"service": [0.3] * 200}).low > 0
    assert quantifier.result().n_unstable == 0


@every_method
@pytest.mark.parametrize("sign", [1, -1])
def test_a_difference_with_either_system_overloaded(method, sign):
    run = partial(method, difference(*[MM1(), MM1K(5)][::sign]), at_load(0.85), rng=0)
    assert run(output="wait").confidence_interval[sign > 0] == sign * INFINITY
    # The gap in utilisation is at its widest, 1/6, at a load of 1.
    gap = run(output="utilisation").confidence_interval[sign > 0]
    assert sign * gap == pytest.approx(1 / 6, abs=0.02)


def test_a_difference_with_both_systems_overloaded():
    queues = difference(*(Queue(n, customers=20, steady_state=True) for n in (1, 2)))
    run = partial(iuq.direct_bootstrap, queues, at_load(2), n_resamples=1000, rng=0)
    with warns_of(iuq.IUQWarning, "overload-unknown"):
        assert run(output="wait").confidence_interval == (-INFINITY, INFINITY)
    low, high = run(output="utilisation").confidence_interval
    assert low == 0
    assert high == pytest.approx(1 - load_at(0.025, 2) / 2, abs=0.04)


def test_two_systems_that_overload_apart_go_to_opposite_tails():
    def station(name):
        def simulator(draw):
            return 1 / (1 - draw[name].mean)

        simulator.unstable = lambda draw: draw[name].mean >= 1
        return simulator

    inputs = {"a": exponential(0.84, 0), "b": exponential(0.82, 1)}
    result = METHODS["direct"](difference(station("a"), station("b")), inputs, rng=0)
    assert result.confidence_interval == (-INFINITY, INFINITY)
    values = result.bootstrap_distribution
    for mean, limit in ((0.84, INFINITY), (0.82, -INFINITY)):
        chance = stats.gamma.sf(SIZE / mean, SIZE)
        assert float((values == limit).double().mean()) == pytest.approx(chance, abs=0.03)


@every_method
def test_the_summary_of_a_difference_says_what_it_is(method):
    result = method(difference(MM1K(3), MM1K(9)), at_load(0.85), output="wait", rng=0)
    text = " ".join(repr(result).split())
    assert text.startswith("Difference in the mean of wait")
    assert "first system, MM1K(capacity=3), minus the second, MM1K(capacity=9)" in text
    assert "rules out 0: the second system has the higher mean" in text


def test_the_summary_of_a_difference_says_when_it_may_be_zero():
    twins = difference(lambda draw: draw["arrival"].mean, lambda draw: draw["service"].mean)
    assert "holds 0" in repr(METHODS["direct"](twins, at_load(1), rng=0))


@pytest.mark.parametrize(("load", "output"), [(0.85, "profit"), (1.15, "queue length")])
def test_a_plan_says_what_more_data_do_for_overload(load, output):
    def chance(size):
        return stats.f.sf(1 / load, 2 * size, 2 * size)

    result = METHODS["metamodel"](model(OUTPUTS[output][0]), at_load(load), rng=0)
    plan = result.plan_data(120)
    assert plan.current_overload == result.overload_probability
    assert plan.expected_overload == pytest.approx(chance(SIZE + 60), abs=0.025)
    assert "infinity" not in repr(plan)
    needed = sum(plan.to_settle_overload.values())
    doubt = chance(SIZE + needed / 2)
    assert 0.012 < min(doubt, 1 - doubt) < 0.035
    for name, n in plan.to_settle_overload.items():
        assert f"{n:,} observations of {name}" in " ".join(repr(plan).split())
    assert math.isfinite(result.plan_data(2 * needed).expected_width) == (load < 1)


def test_a_plan_admits_when_no_data_would_settle_overload():
    plan = METHODS["metamodel"](MM1(), at_load(0.99999), output="wait", rng=0).plan_data(100)
    assert plan.to_settle_overload is None
    assert "too near its capacity" in repr(plan)
