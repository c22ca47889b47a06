"""Models in plain Python, SimPy and Ciw against the vectorised queue and closed forms."""

import copy
import math
import statistics

import ciw
import numpy as np
import pytest
import simpy
import torch
from scipy import stats

import iuq_gp as iuq
from iuq_gp.errors import SimulatorError
from iuq_gp.inputs.arrivals import Arrivals
from iuq_gp.simulators import Queue, ciw_distribution, declarations, difference, per_replication
from tests.running.cases import inputs, lindley, study

HORIZON = 40


@per_replication
def in_simpy(draw, seed):
    env, waits = simpy.Environment(), []
    desk = simpy.Resource(env, capacity=2)

    def customer(duration):
        arrived = env.now
        with desk.request() as turn:
            yield turn
            waits.append(env.now - arrived)
            yield env.timeout(duration)

    def door():
        while (gap := draw["arrival"]()) < math.inf:
            yield env.timeout(gap)
            env.process(customer(draw["service"].sample()))

    env.process(door())
    env.run()
    return {"wait": np.mean(waits)}


@per_replication
def in_ciw(draw, seed):
    ciw.seed(seed)
    network = ciw.create_network(
        arrival_distributions=[ciw_distribution(draw["arrival"])],
        service_distributions=[ciw_distribution(draw["service"])],
        number_of_servers=[2],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(100 * HORIZON)
    return {"wait": np.mean([record.waiting_time for record in simulation.get_all_records()])}


def run(simulator, n=1, options=None, **changes):
    with study(simulator, **changes) as one:
        return one.simulate(one.fitted.expand(n, -1), **options or {})


@pytest.mark.parametrize("model", [in_simpy, in_ciw])
def test_other_libraries_agree_with_the_queue_on_the_same_values(model):
    times = np.concatenate([np.linspace(0, 19.9, 20), np.linspace(20, 40, 60)])
    rush = inputs() | {"arrival": Arrivals(times, [0, 20, HORIZON])}
    queue = Queue(servers=2, horizon=HORIZON)
    assert run(difference(model, queue), 5, inputs=rush).outputs["wait"].abs().max() < 1e-9
    assert run(model, 5, inputs=rush).outputs["wait"].min() > 0


@pytest.mark.parametrize("n", [1, 1024, 1025, 30_000])
def test_values_come_in_order_as_floats_and_are_counted(n):
    seen = []

    def model(draw, seed):
        source = draw["service"]
        readers = [source, source.sample, copy.deepcopy(source), copy.copy(source)]
        seen.extend(readers[i % 4]() for i in range(n))
        seen.extend(source.sample(3).tolist())
        return draw["arrival"].std

    paths = run(per_replication(model), options={"paths": True}).paths
    assert (paths["service"].counts.item(), paths["arrival"].counts.item()) == (n + 3, 0)
    assert seen == paths["service"].values[0, : n + 3].tolist()
    assert {type(value) for value in seen} == {float}


@pytest.mark.slow
def test_each_replication_draws_from_its_own_distribution():
    def model(draw, seed):
        source = ciw_distribution(draw["service"])
        scale = source.variance / source.mean
        fitted = stats.gamma(source.mean / scale, scale=scale)
        draw["arrival"]()
        return {"u": fitted.cdf(source.sample()), "mean": source.mean, "seed": seed}

    with study(per_replication(model), output="u") as one:
        rows = one.resample(300) * torch.linspace(0.1, 10, 300, dtype=torch.float64)[:, None]
        outputs = one.simulate(rows).outputs
    assert torch.equal(outputs["mean"], rows[:, 2])
    assert stats.kstest(outputs["u"].numpy(), "uniform").pvalue > 1e-4
    assert len(outputs["seed"].unique()) == 300


def test_common_random_numbers_cover_the_seed_too():
    streams = torch.tensor([4, 9, 4])
    first, other, again = run(per_replication(lindley), 3, {"streams": streams}).outputs["output"]
    assert first == again != other


@pytest.mark.parametrize("name", ["exact_means", "day_mismatches", "start_up_bias"])
def test_a_model_keeps_the_functions_that_it_declares(name):
    def model(draw, seed):
        return 0

    setattr(model, name, print)
    assert getattr(declarations(per_replication(model)), name) is print


def test_a_model_may_declare_rows_unstable():
    def model(draw, seed):
        return 0.0

    model.unstable = lambda draw: draw["service"].mean >= draw["arrival"].mean
    with study(per_replication(model)) as one:
        rows = one.resample(50)
        assert torch.equal(one.unstable(rows), rows[:, 2] >= rows[:, 0])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda draw, seed: None, "one number for 'output'; got None"),
        (lambda draw, seed: {"waits": [1, 2]}, "one number for 'waits'"),
        (lambda draw, seed: math.nan, "returned NaN.*no customers. Return a value for that case"),
        (lambda draw, seed: np.mean([]), "no customers"),
        (lambda draw, seed: statistics.mean([]), "no customers"),
        (lambda draw, seed: sum([]) / 0, "no customers"),
        (lambda draw, seed: max([]), "no customers"),
        (lambda draw, seed: draw["servise"](), "no input 'servise'.*arrival, service"),
        (lambda draw, seed: draw["service"](5), r"expected 0 arguments"),
        (lambda draw, seed: ciw_distribution(draw["service"]()), "takes an input"),
    ],
)
def test_a_faulty_model_is_explained(model, message):
    with pytest.raises(SimulatorError, match=message):
        run(per_replication(model))


@pytest.mark.parametrize("model", [lambda draw: 0, 3])
def test_a_model_takes_the_draw_and_a_seed(model):
    with pytest.raises(ValueError, match="two arguments"):
        per_replication(model)


@pytest.mark.parametrize(
    "model",
    [
        lambda draw, seed: draw["x"](30),
        lambda draw, seed: draw["x"](size=30),
        lambda draw, seed: draw("x"),
        lambda draw, seed: draw.x(),
        lambda draw, seed: draw["x"] + 1,
    ],
)
def test_a_wrong_use_of_the_draw_is_told_the_right_one(model):
    inputs = {"x": iuq.Input(np.arange(40) + 0.5, "empirical")}
    with pytest.raises(iuq.SimulatorError, match=r"Write draw\['name'\]\(\)"):
        iuq.direct_bootstrap(per_replication(model), inputs, budget=100)


def with_parties(family):
    return inputs() | {"party": iuq.Input(np.random.default_rng(0).poisson(3, 60), family)}


@pytest.mark.filterwarnings("ignore::iuq_gp.errors.IUQWarning")
@pytest.mark.parametrize("family", ["poisson", "empirical"])
def test_a_whole_number_draw_serves_as_an_int_and_as_a_float(family):
    def model(draw, seed):
        n = draw["party"]()
        assert len(range(n)) == len([0] * n) == len(np.zeros(n)) == len(range(2 * n + 1)) // 2 == n
        assert isinstance(n, float)
        assert (n.is_integer(), f"{n + 0.5:.2}") == (True, f"{int(n)}.5")
        with pytest.raises(TypeError):
            range(n * 0.5)
        return n

    for simulator in (per_replication(model), difference(*[per_replication(model)] * 2)):
        assert len(run(simulator, 5, inputs=with_parties(family))) == 5


def test_a_whole_number_input_is_a_batch_size_in_ciw():
    def model(draw, seed):
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.Deterministic(1.0)],
            batching_distributions=[ciw_distribution(draw["party"])],
            service_distributions=[ciw.dists.Deterministic(0.01)],
            number_of_servers=[1],
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(5.5)
        return len(simulation.get_all_records())

    party = {"party": with_parties("poisson")["party"]}
    part = run(per_replication(model), options={"paths": True}, inputs=party)
    assert part.outputs["output"] == part.paths["party"].values[0, :5].sum()


def test_a_source_answers_as_a_scipy_distribution_does():
    seen = {}

    def model(draw, seed):
        seen.update({name: (draw[name].rvs(), draw[name].rvs(size=(2, 3))) for name in draw})
        return 0

    part = run(per_replication(model), options={"paths": True}, inputs=with_parties("poisson"))
    for name, kind in [("service", float), ("party", int)]:
        one, many = seen[name]
        assert (type(one), many.dtype, many.shape) == (kind, kind, (2, 3))
        assert [one, *many.flat] == part.paths[name].values[0, :7].tolist()
