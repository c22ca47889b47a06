"""The likelihood-ratio bootstrap against closed forms and a plain loop."""

import math

import numpy as np
import pytest
import torch
from matplotlib import pyplot

from iuq_gp import errors, stored
from iuq_gp.baselines.likelihood_ratio import likelihood_ratio_bootstrap
from iuq_gp.errors import InputError, WeightDegeneracyWarning
from iuq_gp.inputs.arrivals import Arrivals
from iuq_gp.inputs.collection import InputSet
from iuq_gp.inputs.input import Input
from iuq_gp.seeds import Seeds
from iuq_gp.simulators import MM1, SINGLE_OUTPUT, Queue, per_replication
from tests.expected import warns_of
from tests.inputs.density_cases import (
    MOMENTS,
    FromZero,
    Logistic,
    NoDensity,
    ideal_input,
    ideal_sample,
    never_called,
    scipy_log_density,
)

WEIGHTS = ["mixture", "individual"]
quiet = pytest.mark.filterwarnings("ignore::iuq_gp.errors.IUQWarning")


def resamples(inputs, n, seed):
    return InputSet(inputs).resample(n, Seeds(seed).generator("resamples"))


def average(n):
    return lambda draw: draw["x"](n).mean(1)


def endpoint_error(result, truth):
    low, high = np.quantile(truth, [0.025, 0.975], method="inverted_cdf")
    interval = result.confidence_interval
    return (abs(interval.low - low) + abs(interval.high - high)) / 2 / (high - low)


class Recorder:
    """Sums a random number of each input's values, and keeps what it was given."""

    def __init__(self):
        self.paths, self.sums = [], []

    def __call__(self, draw):
        counts = torch.randint(6, (draw.batch_size,), generator=draw.generator)
        values = {name: draw[name](5) for name in draw}
        for name in draw:
            draw[name].used(counts)
        paths = [{n: x[row, :k].numpy() for n, x in values.items()} for row, k in enumerate(counts)]
        self.paths += paths
        self.sums += [sum(x.sum() for x in path.values()) for path in paths]
        return np.array(self.sums[-len(paths) :])


@quiet
@pytest.mark.parametrize("normalise", [True, False])
@pytest.mark.parametrize("weights", WEIGHTS)
def test_estimates_are_the_papers_equations_2_and_3(weights, normalise, monkeypatch):
    monkeypatch.setattr("iuq_gp.baselines.likelihood_ratio.estimators._BLOCK", 50)
    names = ["exponential", "poisson", "logistic"] if weights == "mixture" else ["exponential"]
    inputs, simulator = {name: ideal_input(name, 8) for name in names}, Recorder()
    result = likelihood_ratio_bootstrap(
        simulator,
        inputs,
        budget=25,
        n_resamples=10,
        confidence_level=0.8,
        weights=weights,
        normalise=normalise,
        rng=0,
    )
    columns = InputSet(inputs).columns
    targets = torch.cat([InputSet(inputs).fitted[None], resamples(inputs, 10, 0)]).numpy()

    def densities(row):
        logs = np.zeros(25)
        for name in names:
            lengths = [len(path[name]) for path in simulator.paths]
            values = np.concatenate([path[name] for path in simulator.paths])
            terms = scipy_log_density(name, row[columns[name]], values)
            np.add.at(logs, np.repeat(range(25), lengths), terms)
        return np.exp(logs)

    table = np.array([densities(row) for row in targets])
    if weights == "mixture":
        ratios = table / table[np.arange(25) % 11].mean(0)
    else:
        ratios = table / densities(np.maximum(targets[0], targets.max() / 2))
    means = ratios @ simulator.sums / (ratios.sum(1) if normalise else 25)
    np.testing.assert_allclose([result.estimate, *result.bootstrap_distribution], means, rtol=1e-3)
    sizes = ratios.sum(1) ** 2 / (ratios**2).sum(1)
    np.testing.assert_allclose(result.effective_sample_sizes, sizes[1:], rtol=1e-3)
    assert result.n_replications == len(simulator.paths) == 25


@pytest.mark.slow
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("name", MOMENTS)
def test_every_family_reaches_its_ideal_interval(name, weights):
    inputs, n_paths = {"x": ideal_input(name, 200)}, 10_000
    result = likelihood_ratio_bootstrap(
        average(8), inputs, budget=n_paths, n_resamples=100, weights=weights, rng=1
    )
    mean, std = inputs["x"].family.mean_and_std(resamples(inputs, 100, 1))
    standard_errors = std / (8 * result.effective_sample_sizes).sqrt()
    assert ((result.bootstrap_distribution - mean).abs() < 4 * standard_errors).all()
    assert result.effective_sample_sizes.min() > n_paths / 10
    assert result.finite_variance.all()


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("weights", WEIGHTS)
def test_the_error_falls_as_the_root_of_the_budget(weights):
    inputs = {"a": ideal_input("exponential", 60), "b": ideal_input("gamma", 80)}

    def product(draw):
        return draw["a"](5).mean(1) * draw["b"](5).mean(1)

    def mean_error(budget):
        found = []
        for seed in range(8):
            result = likelihood_ratio_bootstrap(
                product, inputs, budget=budget, n_resamples=201, weights=weights, rng=seed
            )
            moments = resamples(inputs, 201, seed).numpy()
            truth = np.sort(moments[:, 0] * moments[:, 1])
            ideal = truth[[5, 194]]
            found.append(np.abs(result.confidence_interval - ideal).mean() / np.ptp(ideal))
        return np.mean(found)

    # A hundredfold budget should leave a tenth. Each mean of 8 is good to about a quarter.
    assert mean_error(10_000) < mean_error(100) / 3


def test_without_a_budget_it_stops_when_the_endpoints_are_precise():
    inputs = {"x": ideal_input("exponential")}
    result = likelihood_ratio_bootstrap(average(10), inputs, n_resamples=999, rng=0)
    assert result.endpoint_noise <= 0.03
    assert 1000 < result.n_replications < 20_000
    assert endpoint_error(result, resamples(inputs, 999, 0)[:, 0]) < 4 * 0.03


def test_an_event_never_seen_runs_to_the_cap_and_warns():
    with warns_of(errors.InadequateBudgetWarning, "no-variation", SINGLE_OUTPUT):
        result = likelihood_ratio_bootstrap(
            lambda draw: draw["x"](1)[:, 0] > 1e3,
            {"x": ideal_input("exponential")},
            n_resamples=99,
            rng=0,
        )
    assert result.n_replications == 20_000


def test_noisy_endpoints_warn():
    with warns_of(errors.InadequateBudgetWarning, "too-few-replications", SINGLE_OUTPUT):
        likelihood_ratio_bootstrap(average(1), {"x": ideal_input("exponential")}, budget=100, rng=0)


@pytest.mark.parametrize("weights", WEIGHTS)
def test_long_paths_warn_with_the_effective_sample_size(weights):
    inputs = {"x": ideal_input("gamma", 40)}
    with warns_of(WeightDegeneracyWarning, "small-effective-sample", SINGLE_OUTPUT):
        result = likelihood_ratio_bootstrap(
            average(5000), inputs, budget=200, n_resamples=199, weights=weights, rng=0
        )
    assert result.bootstrap_distribution.isfinite().all()
    assert "WeightDegeneracyWarning" in repr(result)


def test_a_range_that_moves_is_covered_by_both_weights():
    inputs = {"x": Input(np.linspace(0.01, 1.99, 100), FromZero())}
    for weights in WEIGHTS:
        result = likelihood_ratio_bootstrap(
            average(4), inputs, budget=5000, n_resamples=99, weights=weights, rng=0
        )
        mean = resamples(inputs, 99, 0)[:, 0]
        standard_errors = mean / (3 * 4 * result.effective_sample_sizes).sqrt()
        assert ((result.bootstrap_distribution - mean).abs() < 4 * standard_errors).all()


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("weights", WEIGHTS)
def test_awkward_data(weights):
    def run(data, family):
        inputs = {"x": Input(data, family)}
        result = likelihood_ratio_bootstrap(average(3), inputs, budget=4000, weights=weights, rng=0)
        assert result.bootstrap_distribution.isfinite().all()
        return result, resamples(inputs, 1000, 0)

    result, moments = run([0] * 38 + [1] * 2, "bernoulli")
    none = moments[:, 0] == 0
    assert none.any()
    assert result.bootstrap_distribution[none].abs().max() < 1e-12

    result, moments = run([1, 1, 1, 1, 2, 2, 3, 5], "gamma")
    assert not result.finite_variance[moments[:, 1] == 0].any()
    result, _ = run([1] * 9 + [2], "normal")
    assert "infinite-weight-variance" in [warning.code for warning in result.warnings]
    result, _ = run([3] * 10, "gamma")
    assert result.confidence_interval == (3, 3)


def test_a_constant_input_may_be_read():
    inputs = {"x": ideal_input("exponential"), "fee": Input([3] * 10, "normal")}
    with pytest.warns(errors.SmallSampleWarning):
        result = likelihood_ratio_bootstrap(
            lambda draw: average(20)(draw) + draw["fee"].mean, inputs, budget=2000, rng=0
        )
    assert endpoint_error(result, resamples(inputs, 1000, 0)[:, 0] + 3) < 4 * result.endpoint_noise


@pytest.mark.slow
def test_a_model_that_draws_until_it_stops():
    @per_replication
    def arrivals_by_time_20(draw, seed):
        clock, count = draw["x"](), 0
        while clock < 20:
            clock, count = clock + draw["x"](), count + 1
        return count

    inputs = {"x": ideal_input("exponential", 50)}
    result = likelihood_ratio_bootstrap(
        arrivals_by_time_20, inputs, budget=800, n_resamples=99, rng=0
    )
    mean = 20 / resamples(inputs, 99, 0)[:, 0]
    standard_errors = (mean / result.effective_sample_sizes).sqrt()
    assert ((result.bootstrap_distribution - mean).abs() < 4 * standard_errors).all()


@quiet
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("limit", [0, 1.9, 2.2])
def test_unstable_resamples_are_infinite_and_never_simulated(weights, limit):
    class Bounded:
        def unstable(self, draw):
            return draw["x"].mean >= limit

        def __call__(self, draw):
            assert (draw["x"].rows < limit).all()
            return average(10)(draw)

    inputs = {"x": ideal_input("exponential")}
    result = likelihood_ratio_bootstrap(Bounded(), inputs, budget=500, weights=weights, rng=0)
    assert torch.equal(
        result.bootstrap_distribution.isinf(), resamples(inputs, 1000, 0)[:, 0] >= limit
    )
    assert math.isinf(result.estimate) == (limit < 2)
    assert "no upper end" in repr(result)


def test_the_data_are_checked_once_when_nothing_is_stable():
    inputs = {"arrival": Input([1, 2], "exponential"), "service": ideal_input("normal")}
    with pytest.warns(errors.SmallSampleWarning):
        result = likelihood_ratio_bootstrap(Queue(steady_state=True), inputs, output="wait", rng=0)
    assert (len(result.warnings), result.n_replications) == (1, 0)


def test_a_simulator_that_reads_moments_is_refused_at_its_first_call():
    calls = []

    def simulator(draw):
        calls.append(draw.batch_size)
        return draw["x"](1)[:, 0] + draw["x"].mean

    with pytest.raises(InputError, match="reads the mean or standard deviation of 'x'"):
        likelihood_ratio_bootstrap(simulator, {"x": ideal_input("gamma")}, rng=0)
    assert len(calls) == 1
    queue = {"arrival": ideal_input("exponential"), "service": ideal_input("beta")}
    with pytest.raises(InputError, match="reads the mean"):
        likelihood_ratio_bootstrap(MM1(), queue, output="wait", rng=0)


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        (Input([1, 2, 3], "empirical"), {}, "'x' is empirical"),
        (Input([1, 2, 3], NoDensity()), {}, "no log_density"),
        (Arrivals([1, 2], [0, 3]), {}, "Arrivals"),
        (ideal_input("gamma"), {"budget": 19}, "at least 20"),
        (ideal_input("gamma"), {"n_resamples": 10}, "at least 40"),
        (ideal_input("gamma"), {"weights": "mix"}, "Unknown weights"),
        (ideal_input("gamma"), {"normalise": "no"}, "True or False"),
    ],
)
def test_refusals_come_before_any_replication(model, options, reason):
    with pytest.raises(InputError, match=reason):
        likelihood_ratio_bootstrap(never_called, {"x": model}, **options)


def test_a_density_that_is_not_a_number_is_an_error():
    class Broken(Logistic):
        def log_density(self, moments, values):
            return values.log() + moments[:, :1]

    inputs = {"x": Input(ideal_sample("logistic", 50), Broken())}
    with pytest.raises(InputError, match="log_density is NaN"):
        likelihood_ratio_bootstrap(average(5), inputs, budget=100, rng=0)


def test_a_seed_repeats_and_a_result_saves_and_plots(tmp_path):
    inputs = {"arrival": ideal_input("exponential", 50), "service": ideal_input("weibull", 50)}
    state = torch.get_rng_state()
    first, second = (
        likelihood_ratio_bootstrap(Queue(customers=20), inputs, output="wait", budget=2000, rng=0)
        for _ in range(2)
    )
    assert torch.equal(first.bootstrap_distribution, second.bootstrap_distribution)
    assert torch.equal(state, torch.get_rng_state())
    first.save(tmp_path / "result")
    assert repr(stored.read(tmp_path / "result")) == repr(first)
    assert "effective sample size" in repr(first)
    pyplot.close(first.plot())


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("weights", WEIGHTS)
def test_every_tensor_has_an_explicit_device(weights):
    def run():
        return likelihood_ratio_bootstrap(
            lambda draw: sum(draw[name](2).mean(1) for name in draw),
            {name: ideal_input(name, 30) for name in MOMENTS},
            budget=30,
            n_resamples=50,
            weights=weights,
            rng=0,
        )

    expected = run().confidence_interval
    with torch.device("meta"):
        assert run().confidence_interval == expected
