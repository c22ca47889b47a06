"""Sequential screening, against plain loops and a response that is known exactly."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.utils._python_dispatch import TorchDispatchMode

from iuq_gp import InadequateBudgetWarning, Input, InputError, coverage_study
from iuq_gp.baselines.direct import direct_bootstrap
from iuq_gp.baselines.screening import screening_bootstrap, search
from iuq_gp.simulators import SINGLE_OUTPUT
from tests.expected import warns_of

lenient = pytest.mark.filterwarnings("ignore::iuq_gp.InadequateBudgetWarning")
RNG = np.random.default_rng(0)
INPUTS = {name: Input(RNG.exponential(1, 40), "exponential") for name in "ab"}


def longer(draw):
    return torch.maximum(draw["a"](10), draw["b"](10)).mean(1)


def exact(draw):
    a, b = draw["a"].mean, draw["b"].mean
    return a + b - a * b / (a + b)


def ideal(n_resamples, rng):
    return direct_bootstrap(exact, INPUTS, n_resamples=n_resamples, rng=rng).confidence_interval


@pytest.mark.parametrize("rank", [1, 3, 20, 39])
def test_screening_agrees_with_the_papers_rule_in_plain_loops(rank, monkeypatch):
    monkeypatch.setattr(search, "_PAIRS_PER_BLOCK", 300)
    rng = np.random.default_rng(rank)
    outputs = np.linspace(0, 8, 40)[:, None] + 100 * rng.normal(size=12) + rng.normal(size=(40, 12))
    outputs[5] = outputs[4]
    t, means = stats.t.ppf(1 - 0.01 / 39, 11), outputs.mean(1)
    survivors, n_low = [], 0
    for i in range(40):
        w = {j: t * np.std(outputs[i] - outputs[j], ddof=1) / 12**0.5 for j in range(40) if j != i}
        high_enough = sum(means[j] <= means[i] + w[j] for j in w) >= rank - 1
        low_enough = sum(means[j] >= means[i] - w[j] for j in w) >= 40 - rank
        n_low += not high_enough
        if high_enough and low_enough:
            survivors.append(i)

    end = search.Survivors(torch.arange(40), torch.from_numpy(outputs), rank, 0.015)
    end.screen(0.01)
    assert end.members.tolist() == survivors
    assert 1 < len(survivors) < 40
    assert end.rank == rank - n_low
    assert end.estimate == pytest.approx(np.sort(means)[rank - 1])


@pytest.mark.slow
def test_no_tensor_holds_all_pairs_of_5000_resamples():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            value = function(*args, **(kwargs or {}))
            self.size = max(self.size, value.numel() if torch.is_tensor(value) else 0)
            return value

    outputs = torch.from_numpy(np.random.default_rng(0).normal(size=(5000, 30)))
    with Largest() as largest:
        search.count_below_and_above(outputs, 4.0)
    assert largest.size < 5000**2 / 50


def test_without_noise_it_finds_the_ideal_interval_and_stops():
    result = screening_bootstrap(exact, INPUTS, budget=100_000, n_resamples=500, rng=3)
    assert result.confidence_interval == pytest.approx(ideal(500, 3))
    assert result.n_replications < 20_000


@pytest.mark.slow
@lenient
def test_it_converges_to_the_ideal_interval():
    errors, target = [], ideal(200, 1)
    for budget in (2000, 200_000):
        result = screening_bootstrap(longer, INPUTS, budget=budget, n_resamples=200, rng=1)
        errors.append(np.abs(np.subtract(result.confidence_interval, target)).max())
    assert errors[1] < errors[0]
    assert not result.warnings
    for end, value in zip(result.endpoints, target, strict=True):
        assert end.interval.low <= value <= end.interval.high
        assert end.interval.width < 0.1 * target.width
        assert end.restart is not None
        assert list(end.survivors) == sorted(end.survivors, reverse=True)


@pytest.mark.slow
@lenient
def test_each_end_lies_in_its_interval_95_percent_of_the_time():
    held = [
        end.interval.low <= value <= end.interval.high
        for seed in range(40)
        for end, value in zip(
            screening_bootstrap(longer, INPUTS, budget=3000, n_resamples=80, rng=seed).endpoints,
            ideal(80, seed),
            strict=True,
        )
    ]
    assert np.mean(held) > 0.95 - 3 * math.sqrt(0.95 * 0.05 / 40)


@lenient
def test_the_restart_uses_fresh_common_random_numbers():
    uniforms = []

    def recorded(draw):
        values = draw["a"](1)[:, 0]
        uniforms.extend((values / draw["a"].mean).round(decimals=9).tolist())
        return values

    result = screening_bootstrap(recorded, {"a": INPUTS["a"]}, budget=4000, n_resamples=40, rng=0)
    assert all(end.restart is not None for end in result.endpoints)
    assert len(set(uniforms[:1200])) == 30
    assert set(uniforms[:1200]).isdisjoint(uniforms[-1000:])


def test_the_papers_stopping_rule():
    result = screening_bootstrap(longer, INPUTS, n_resamples=200, tolerance=0.05, rng=2)
    for end, reported in zip(result.endpoints, result.confidence_interval, strict=True):
        assert reported == end.estimate
        # The width is set from the first round's estimate, whose relative error is about 5%.
        assert end.interval.width < 0.05 * end.estimate * (1 + 4 * 0.05)
    with pytest.raises(InputError, match="tolerance"):
        screening_bootstrap(longer, INPUTS, tolerance=0)


def test_a_tolerance_that_is_loose_next_to_the_width_earns_a_warning():
    with warns_of(InadequateBudgetWarning, "tolerance-too-loose", SINGLE_OUTPUT):
        screening_bootstrap(lambda d: 1000 + longer(d), INPUTS, tolerance=0.05, rng=0)


@pytest.mark.slow
def test_widening_keeps_the_coverage_when_the_common_error_dominates():
    study = coverage_study(
        screening_bootstrap,
        lambda draw: draw["x"](1)[:, 0],
        lambda rng: {"x": Input(rng.normal(size=400), "normal")},
        0,
        n_datasets=80,
        budget=400,
        rng=0,
    )
    assert study.coverage > 0.95 - 3 * math.sqrt(0.95 * 0.05 / 80)
    assert study.runs["warned"].all()


def test_survivors_that_missed_a_rare_event_are_not_taken_as_exact():
    end = search.Survivors(torch.arange(3), torch.zeros(3, 50), 1, 0.015)
    assert end.interval(jump=1).high >= stats.beta.ppf(0.99, 1, 50)


@pytest.mark.filterwarnings("ignore::iuq_gp.errors.IUQWarning")
def test_the_restart_reuses_no_random_numbers_of_the_first_round():
    streams = []

    def simulator(draw):
        values = draw["x"](20)
        streams.extend((values[:, 0] / draw["x"].mean).round(decimals=8).tolist())
        return values.mean(1)

    inputs = {"x": Input(np.random.default_rng(0).exponential(size=50), "exponential")}
    result = screening_bootstrap(simulator, inputs, budget=3000, n_resamples=40, rng=0)
    assert all(end.restart for end in result.endpoints)
    first_round, later = set(streams[: 30 * 40]), set(streams[30 * 40 :])
    assert len(first_round) == 30
    assert not first_round & later
