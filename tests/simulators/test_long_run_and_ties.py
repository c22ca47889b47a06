"""Runs that are mostly start-up, and instants that only rounding tells apart."""

import dataclasses
import re
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

import iuq_gp as iuq
from iuq_gp.simulators import ActivityNetwork, Queue, RemoteOrders, difference

from .test_queue import Recorded, RecordedDraw

pytestmark = pytest.mark.slow


def erlang_c(servers, load):
    blocked = stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)
    return blocked / (1 - load / servers * (1 - blocked))


class Gamma:
    def __init__(self, mean, shape, rows, rng):
        self.mean = torch.full((rows,), float(mean), dtype=torch.float64)
        self.std = self.mean / shape**0.5
        self._sample = lambda n: rng.gamma(shape, mean / shape, (rows, n))

    def __call__(self, n):
        return torch.from_numpy(self._sample(n))

    def used(self, counts, unseen=False):
        pass


def poisson_calls(load, rows, shape=1):
    """A draw with a mean service time of 180."""
    rng, draw = np.random.default_rng(0), RecordedDraw(np.ones((rows, 1)), np.ones((rows, 1)))
    draw.update(arrival=Gamma(180 / load, 1, rows, rng), service=Gamma(180, shape, rows, rng))
    draw.generator.manual_seed(0)
    return draw


def assert_mean(values, exact):
    error = float(values.std()) / len(values) ** 0.5
    assert float(values.mean()) == pytest.approx(exact, abs=4 * error)


def service_levels(queue, draw):
    tally = queue(draw)["each_wait"]
    return ((tally.values <= 20) & tally.counted).sum(1).double() / tally.counted.sum(1)


@pytest.mark.parametrize(("servers", "load"), [(192, 190), (200, 190), (3, 2.7)])
def test_a_steady_state_with_no_run_length_follows_erlang_c(servers, load):
    queue = dataclasses.replace(Queue(steady_state=True), servers=servers)
    exact = 1 - erlang_c(servers, load) * np.exp(-(servers - load) * 20 / 180)
    assert_mean(service_levels(queue, poisson_calls(load, 600)), exact)
    assert repr(queue) == repr(Queue(servers, customers=1000, steady_state=True))


@pytest.mark.parametrize(("load", "shape"), [(0.995, 4), (0.9, 0.5)])
def test_one_server_in_a_steady_state_follows_pollaczek_and_khinchine(load, shape):
    waits = Queue(steady_state=True)(poisson_calls(load, 1000, shape))["wait"]
    assert_mean(waits, 180 * load / (1 - load) * (1 + 1 / shape) / 2)


def test_a_steady_state_with_no_waiting_room_follows_erlang_b():
    blocked = Queue(192, 192, steady_state=True)(poisson_calls(190, 200))["blocked"]
    assert_mean(blocked, stats.poisson.pmf(192, 190) / stats.poisson.cdf(192, 190))


def calls(load):
    means = {"arrival": 180 / load, "service": 180}
    return {
        name: iuq.Input.from_summary(mean=mean, n=10**6, family="exponential")
        for name, mean in means.items()
    }


def start_up_warnings(queue, load, output="wait"):
    with warnings.catch_warnings(action="ignore", category=iuq.IUQWarning):
        result = iuq.direct_bootstrap(queue, calls(load), output=output, budget=50, rng=0)
    return [found for found in result.warnings if found.code == "start-up"]


def test_a_run_that_is_mostly_start_up_is_flagged_with_a_warm_up_that_mends_it():
    (warning,) = start_up_warnings(Queue(200), 190)
    mended = Queue(200, warmup=int(re.search(r"warmup=(\d+)", warning.remedy)[1]))
    assert not start_up_warnings(mended, 190)
    exact = 1 - erlang_c(200, 190) * np.exp(-10 * 20 / 180)
    assert_mean(service_levels(mended, poisson_calls(190, 600)), exact)


@pytest.mark.parametrize(
    ("queue", "load", "output", "flagged"),
    [
        (Queue(192), 190, "wait", True),
        (Queue(192, warmup=100), 190, "wait", True),
        (Queue(192, customers=2000, steady_state=True), 190, "wait", True),
        (difference(Queue(192), Queue(400)), 190, "wait", True),
        (Queue(500), 400, "utilisation", True),
        (Queue(500), 400, "wait", False),  # nobody waits in the long run either
        (Queue(192, steady_state=True), 190, "wait", False),
        (Queue(192, horizon=900), 190, "wait", False),
        (Queue(192, customers=500), 190, "wait", False),
        (Queue(), 0.8, "wait", False),
    ],
)
def test_start_up_is_flagged_only_where_it_is_unintended_and_matters(queue, load, output, flagged):
    assert len(start_up_warnings(queue, load, output)) == flagged


def test_a_comparison_flags_the_start_up_of_its_choice():
    with warnings.catch_warnings(action="ignore", category=iuq.IUQWarning):
        answer = iuq.compare_scenarios(
            {n: Queue(n) for n in (192, 196)},
            calls(190),
            output="wait",
            at_most=30,
            budget=80,
            n_resamples=400,
            rng=0,
        )
    assert [each.subject for each in answer.warnings if each.code == "start-up"] == ["192"]
    assert [each.subject for each in answer.notes if each.code == "start-up"] == ["196"]


MINUTES = np.random.default_rng(0).choice([5.0, 10.0, 15.0], (5, 20, 1000))


@pytest.mark.parametrize("unit", [60, 1440, 100, 1 / 60])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"servers": 2},
        {"capacity": 2},
        {"servers": 2, "capacity": 2},
        {"capacity": 3, "abandonment": True},
        {"horizon": 600},
    ],
)
def test_a_queue_gives_one_answer_in_any_unit(options, unit):
    def figures(unit):
        own = options | ({"horizon": options["horizon"] / unit} if "horizon" in options else {})
        outputs = Queue(**own)(RecordedDraw(*MINUTES[:3] / unit))
        tally = outputs["each_wait"]
        counts = [((tally.values <= x / unit) & tally.counted).sum(1) for x in (0, 5, 10, 1e9)]
        scaled = [
            x * (unit if name in ("wait", "time_in_system") else 1) for name, x in outputs.items()
        ]
        return torch.stack([*scaled, *counts])

    torch.testing.assert_close(figures(unit), figures(1), rtol=1e-9, atol=1e-9)


def recorded(names, unit, values):
    draw = RecordedDraw(values[0], values[0])
    draw.update({name: Recorded(own / unit) for name, own in zip(names, values, strict=True)})
    return draw


@pytest.mark.parametrize("unit", [60, 100])
def test_so_do_the_other_models(unit):
    def figures(unit):
        project = ActivityNetwork(deadline=30 / unit)
        days = project(recorded(project.inputs, unit, MINUTES.reshape(5, -1, 1)))
        centre = RemoteOrders(stores=3, agents=2)
        times = MINUTES * np.array([2, 3, 2, 1, 1])[:, None, None]
        waits = centre(recorded(centre.inputs, unit, times))["wait"]
        return torch.cat([days["late"], days["duration"] <= 35 / unit, waits * unit])

    torch.testing.assert_close(figures(unit), figures(1), rtol=1e-9, atol=1e-9)
