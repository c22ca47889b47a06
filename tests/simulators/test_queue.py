import heapq
import re
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import iuq_gp as iuq
from iuq_gp.running.inspection.identity import _text
from iuq_gp.simulators import Queue, difference


class Recorded:
    """A source that hands out given values in order."""

    def __init__(self, values):
        self.values, self.position = torch.as_tensor(values), 0
        self.mean = self.values.mean(1)

    def __call__(self, n):
        self.position += n
        return self.values[:, self.position - n : self.position].clone()

    def used(self, counts, unseen=False):
        self.counts = counts


class RecordedDraw(dict):
    def __init__(self, gaps, services, patience=None):
        super().__init__(arrival=Recorded(gaps), service=Recorded(services))
        if patience is not None:
            self["patience"] = Recorded(patience)
        self.batch_size, self.device, self.generator = (
            len(gaps),
            torch.device("cpu"),
            torch.Generator(),
        )


DEPARTS, GIVES_UP, ARRIVES = range(3)  # the order of events at one instant


def event_loop(gaps, services, patience, queue):
    """The queue as a plain list of events, with its state integrated between them."""
    clock = np.cumsum(np.asarray(gaps, dtype=float))[
        : queue.warmup + (queue.customers or len(gaps))
    ]
    end = min(clock[-1], queue.horizon or np.inf)
    begin = clock[queue.warmup - 1] if queue.warmup else 0.0
    events = [(time, ARRIVES, customer) for customer, time in enumerate(clock) if time <= end]
    offered = max(len(events) - queue.warmup, 0)
    line, busy, now, present, working, visits = [], 0, 0.0, 0.0, 0.0, {}
    while events:
        time, event, customer = heapq.heappop(events)
        span = max(min(time, end) - max(now, begin), 0)
        present, working, now = present + span * (busy + len(line)), working + span * busy, time
        if event == DEPARTS:
            busy -= 1
        elif event == GIVES_UP and customer in line:
            line.remove(customer)
            visits[customer] = (now - clock[customer], 0, True)
        elif event == ARRIVES and (queue.capacity is None or busy + len(line) < queue.capacity):
            line.append(customer)
            if queue.abandonment:
                heapq.heappush(events, (now + patience[customer], GIVES_UP, customer))
        if line and busy < queue.servers:
            first, busy = line.pop(0), busy + 1
            heapq.heappush(events, (now + float(services[first]), DEPARTS, first))
            visits[first] = (now - clock[first], services[first], False)
    measured = [visit for customer, visit in sorted(visits.items()) if customer >= queue.warmup]
    waits, work, gave_up = np.reshape(measured, (-1, 3)).T
    outputs = {
        "wait": waits.sum() / max(len(waits), 1),
        "time_in_system": (waits + work).sum() / max(len(waits), 1),
        "number_in_system": present / (end - begin),
        "blocked": (offered - len(waits)) / max(offered, 1),
        "utilisation": working / (end - begin) / queue.servers,
        "abandoned": gave_up.sum() / max(offered, 1),
    }
    return {name: outputs[name] for name in queue.outputs}, waits


def assert_matches_loop(queue, *times):
    outputs = queue(RecordedDraw(*times))
    tally = outputs["each_wait"]
    for row, own in enumerate(zip(*times, strict=True)):
        expected, waits = event_loop(*own, queue)
        assert {name: float(v[row]) for name, v in outputs.items()} == pytest.approx(
            expected, abs=1e-9
        )
        np.testing.assert_allclose(tally.values[row][tally.counted[row]], waits, atol=1e-9)


@pytest.mark.slow
@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    servers=st.integers(1, 4),
    places=st.none() | st.integers(0, 6) | st.just(70),
    warmup=st.sampled_from([0, 1, 25]),
    load=st.sampled_from([0.3, 1, 4]),
    ties=st.booleans(),
    run=st.sampled_from([(230, None), (None, 150.0), (70, 150.0)]),
    patient=st.sampled_from([None, None, 0, 0.5, 5, np.inf]),
    small_pieces=st.booleans(),
    library=st.sampled_from([np, torch]),
    seed=st.integers(0, 99),
)
def test_the_queue_equals_an_event_loop(
    servers, places, warmup, load, ties, run, patient, small_pieces, library, seed
):
    times = np.random.default_rng(seed).exponential(2, (3, 3, 400))
    times *= np.array([1, load * servers, patient or 0])[:, None, None]
    capacity, (customers, horizon) = None if places is None else servers + places, run
    options = {"horizon": horizon, "abandonment": patient is not None}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("simulators.waiting._library", lambda like: library)
        if small_pieces:
            patch.setattr("simulators.waiting._STEP_ROWS", 2)
            patch.setattr("simulators.waiting._STEP_VALUES", 50)
            patch.setattr("simulators.waiting._PIECE_VALUES", 50)
        queue = Queue(servers, capacity, customers, warmup, **options)
        assert_matches_loop(queue, *(times.round() if ties else times))


def erlang_a(rate, service, patience, servers, capacity):
    """The long-run means of M/M/c+M, from the balance of its births and deaths."""
    present = np.arange((capacity or 300) + 1)
    busy = np.minimum(present, servers)
    waiting = present - busy
    chance = np.cumprod([1, *(rate / (busy / service + waiting / patience)[1:])])
    chance /= chance.sum()
    admitted = rate * (1 - chance[-1])
    return {
        "wait": chance @ waiting / admitted,
        "time_in_system": chance @ present / admitted,
        "number_in_system": chance @ present,
        "blocked": chance[-1],
        "utilisation": chance @ busy / servers,
        "abandoned": chance @ waiting / patience / rate,
    }


@pytest.mark.parametrize(
    ("service", "servers", "capacity"), [(0.9, 1, None), (7, 8, None), (12, 8, None), (4, 3, 6)]
)
def test_abandonment_follows_erlang_a(service, servers, capacity):
    times = np.random.default_rng(0).exponential([[[1]], [[service]], [[5]]], (3, 200, 3200))
    outputs = Queue(servers, capacity, 3000, 200, abandonment=True)(RecordedDraw(*times))
    for name, exact in erlang_a(1, service, 5, servers, capacity).items():
        error = float(outputs[name].std()) / 200**0.5
        assert float(outputs[name].mean()) == pytest.approx(exact, abs=4 * error + 1e-12), name


def test_only_a_queue_with_abandonment_names_it():
    plain, impatient = Queue(), Queue(abandonment=True)
    released = "Queue(servers=1, capacity=None, customers=1000, warmup=0, steady_state=False, "
    assert repr(plain) == _text(plain) == released + "horizon=None)"
    assert repr(impatient) == _text(impatient) == released + "horizon=None, abandonment=True)"
    assert plain.inputs == Queue.inputs == ("arrival", "service")
    assert impatient.inputs == (*Queue.inputs, "patience")
    assert impatient.outputs == (*Queue.outputs, "abandoned")


def test_a_day_that_ends_early_uses_only_its_own_patience():
    gaps = np.array([[1, 1, np.inf, np.inf], [np.inf] * 4])
    draw = RecordedDraw(gaps, np.full((2, 4), 3.0), np.full((2, 4), 0.5))
    outputs = Queue(customers=4, abandonment=True)(draw)
    assert (outputs["abandoned"].tolist(), outputs["wait"].tolist()) == ([0.5, 0], [0.25, 0])
    assert draw["patience"].counts.tolist() == [2, 0]


@pytest.mark.slow
def test_an_analysis_with_abandonment_is_never_overloaded():
    means = {"arrival": 1, "service": 3, "patience": 5}
    inputs = {
        name: iuq.Input.from_summary(mean=mean, n=200, family="exponential")
        for name, mean in means.items()
    }
    queue = Queue(2, customers=400, warmup=50, steady_state=True, abandonment=True)
    result = iuq.metamodel_bootstrap(queue, inputs, output="abandoned", budget=400, rng=0)
    exact = erlang_a(1, 3, 5, 2, None)["abandoned"]
    assert result.estimate == pytest.approx(exact, rel=0.02)
    assert result.confidence_interval.high < 0.6
    assert queue.exact_means(RecordedDraw(np.ones((1, 1)), np.ones((1, 1)))) == {"blocked": 0}


@pytest.mark.slow
def test_short_waits_survive_a_million_float32_arrivals():
    gaps, services = (
        np.random.default_rng(0).exponential([[[1]], [[0.01]]], (2, 1, 10**6)).astype("f4")
    )
    wait = total = 0.0
    for gap, service in zip(gaps[0, 1:].tolist(), services[0].tolist(), strict=False):
        wait = max(wait + service - gap, 0)
        total += wait
    outputs = Queue(customers=10**6)(RecordedDraw(gaps, services))
    assert float(outputs["wait"]) == pytest.approx(total / 10**6, rel=1e-6)


def test_arrivals_that_stop_are_not_customers():
    draw = RecordedDraw(np.array([[1, 1, np.inf, np.inf]]), np.full((1, 4), 3.0))
    outputs = Queue(customers=4)(draw)
    assert (float(outputs["wait"]), float(outputs["blocked"])) == (1, 0)
    assert (draw["arrival"].counts, draw["service"].counts) == (3, 2)


def test_only_an_overloaded_steady_state_queue_without_a_limit_is_unstable():
    draw = RecordedDraw(np.ones((3, 1)), np.array([[1.9], [2.0], [2.1]]))
    assert Queue(2, steady_state=True).unstable(draw).tolist() == [False, True, True]
    assert not Queue(2).unstable(draw).any()
    assert not Queue(2, capacity=9, steady_state=True).unstable(draw).any()


def test_a_difference_feeds_both_systems_the_same_values():
    gaps, services = np.random.default_rng(1).exponential(1, (2, 4, 60))
    a, b = Queue(1, customers=40), Queue(2, customers=60)
    waits = [queue(RecordedDraw(gaps, services))["wait"] for queue in (a, b)]
    assert torch.equal(difference(a, b)(RecordedDraw(gaps, services))["wait"], waits[0] - waits[1])


def test_a_difference_repeats_the_simulators_own_randomness():
    def noise(draw):
        return torch.rand(draw.batch_size, generator=draw.generator)

    assert (
        difference(noise, noise)(RecordedDraw(np.ones((5, 1)), np.ones((5, 1))))["output"] == 0
    ).all()


@pytest.mark.parametrize(
    "settings",
    [
        {"servers": 0},
        {"servers": 2, "capacity": 1},
        {"customers": 2.5},
        {"horizon": -1},
        {"abandonment": 60},
    ],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValueError, match=list(settings)[-1]):
        Queue(**settings)


def test_a_negative_time_is_refused():
    with pytest.raises(ValueError, match="'service' gave the negative time"):
        Queue(customers=2)(RecordedDraw(np.ones((1, 2)), np.array([[1.0, -1.0]])))


def run_on_a_day(queue):
    """The warnings about the queue on a day from 480 to 540, with 120 arrivals."""
    service = iuq.Input(np.random.default_rng(0).exponential(0.2, 50), "exponential")
    inputs = {"arrival": iuq.Arrivals(np.linspace(480, 540, 120), [480, 540]), "service": service}
    with warnings.catch_warnings(action="ignore", category=iuq.IUQWarning):
        result = iuq.direct_bootstrap(queue, inputs, output="wait", budget=50, rng=0)
    return [found for found in result.warnings if found.code == "day-mismatch"]


@pytest.mark.parametrize(
    ("queue", "figures"),
    [
        (Queue(horizon=540), ["540", "60", "480", "540"]),
        (Queue(horizon=1), ["1", "60", "480", "540"]),
        (Queue(customers=50), ["50", "120"]),
        (Queue(horizon=60, warmup=100), ["100", "120"]),
        (Queue(horizon=60, steady_state=True), ["60", "480", "540"]),
        (difference(Queue(1, horizon=120), Queue(2, horizon=120)), ["120", "60", "480", "540"]),
    ],
)
def test_a_run_that_does_not_fit_the_day_is_flagged(queue, figures):
    (warning,) = run_on_a_day(queue)
    assert re.findall(r"\d+", warning.finding) == figures
    assert warning.subject == "arrival"
    assert warning.remedy


@pytest.mark.parametrize("queue", [Queue(horizon=60), Queue(horizon=30), Queue()])
def test_a_whole_day_or_a_morning_is_not(queue):
    assert not run_on_a_day(queue)
