"""Stored replications are reused only for a model that gives them again."""

import json
import sqlite3
import time
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import torch

import iuq_gp as iuq
from iuq_gp.running.inspection.identity import LAYOUT
from iuq_gp.simulators import Queue, Tally, per_replication

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::iuq_gp.errors.IUQWarning"),
]
INPUTS = {"x": iuq.Input(np.random.default_rng(0).exponential(3, 300), "exponential")}
UNCHECKED = "model-not-verified"
UNSEEDED = np.random.default_rng(0)  # by the run, that is: it goes on from call to call


def analyse(simulator, budget=60, method=iuq.metamodel_bootstrap, inputs=INPUTS, **options):
    return method(simulator, inputs, budget=budget, n_resamples=100, **{"rng": 1} | options)


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.fixture(params=["checkpoint", "resume"])
def twice(request, tmp_path):
    """Analyse a model, and return a function that goes on from there with any model."""

    def begin(simulator, **options):
        if request.param == "checkpoint":
            options["runner"] = iuq.Runner(checkpoint=tmp_path / "run")
            analyse(simulator, **options)
        else:
            analyse(simulator, **options).save(tmp_path / "saved")
            options["resume"] = iuq.load(tmp_path / "saved")
        return lambda other: analyse(other, **options)

    return begin


def staffed(roster):
    return lambda draw: draw["x"](20).mean(1) / sum(roster)


def test_an_edited_scenario_is_refused_and_named(twice):
    roster = [5, 5]
    scenarios = {"lean": staffed([4, 4]), "full": staffed(roster)}
    again = twice(scenarios, method=iuq.compare_scenarios, best="min")
    assert UNCHECKED not in codes(again(scenarios))
    roster[1] = 7
    with pytest.raises(iuq.InputError, match="scenario full gave"):
        again(scenarios)


def test_a_modules_parameter_is_seen(twice):
    class Scaled(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.scale = torch.nn.Parameter(torch.ones(()))

        def forward(self, draw):
            return self.scale * draw["x"](20).mean(1)

    model = Scaled()
    again = twice(model)
    model.scale.data.fill_(1.001)
    with pytest.raises(iuq.InputError, match="simulator gave"):
        again(model)


def test_a_change_in_another_output_or_in_a_tallys_spread_is_seen(twice):
    settings = {"price": 1.0, "pooling": 0.0}

    def model(draw):
        x = draw["x"](20)
        each = x.lerp(x.mean(1, keepdim=True), settings["pooling"])
        return {"mean": x.mean(1), "cost": settings["price"] * x.sum(1), "each": Tally(each)}

    again = twice(model, output="mean")
    settings["price"] = 2.0
    with pytest.raises(iuq.InputError, match="'cost'"):
        again(model)
    settings.update(price=1.0, pooling=0.5)
    with pytest.raises(iuq.InputError, match="'each'"):
        again(model)


def test_a_change_in_a_rare_branch_is_seen(twice):
    prices = {"failure": 100}

    @per_replication
    def model(draw, seed):
        return draw["x"]() + (prices["failure"] if seed % 40 == 0 else 0)

    again = twice(model, budget=200)
    prices["failure"] = 200
    with pytest.raises(iuq.InputError, match="simulator gave"):
        again(model)


def test_a_rare_branch_of_a_vectorised_model_is_seen_once_a_constant_has_changed(twice):
    def priced(price):
        def model(draw):
            fails = torch.rand(draw.batch_size, generator=draw.generator) < 0.02
            return draw["x"](5).mean(1) + price * fails

        return model

    again = twice(priced(100), budget=300)
    with pytest.raises(iuq.InputError, match="price was 100 and is now 200"):
        again(priced(200))


def test_the_same_model_in_other_code_is_accepted(twice):
    def rewritten(draw):
        """Other bytecode, as under another version of Python."""
        values = draw["x"](20)
        return values.sum(1) / 20

    assert UNCHECKED not in codes(twice(lambda draw: draw["x"](20).mean(1))(rewritten))


def test_a_timing_among_the_outputs_does_no_harm(twice):
    model = per_replication(lambda draw, seed: {"x": draw["x"](), "clock": time.perf_counter()})
    assert UNCHECKED not in codes(twice(model, output="x")(model))


@pytest.mark.parametrize(
    "noise",
    [
        lambda: UNSEEDED.normal(),
        lambda: 50.0 * (UNSEEDED.random() < 0.1),
        lambda: time.perf_counter() / 10,
    ],
)
def test_a_model_that_cannot_repeat_itself_resumes_with_a_warning(twice, noise):
    shift = [0]
    model = per_replication(lambda draw, seed: draw["x"]() + noise() + shift[0])
    again = twice(model, budget=150)
    assert UNCHECKED in codes(again(model))
    shift[0] = 1000
    with pytest.raises(iuq.InputError, match="higher"):
        again(model)


@pytest.mark.parametrize("method", [iuq.direct_bootstrap, iuq.metamodel_bootstrap])
def test_an_unfinished_checkpoint_refuses_a_fix_that_changes_its_replications(method, tmp_path):
    calls, factor, runner = [], [1], iuq.Runner(checkpoint=tmp_path / "run")

    @per_replication
    def model(draw, seed):
        calls.append(seed)
        assert len(calls) != 30
        return factor[0] * draw["x"]()

    with pytest.raises(iuq.SimulatorError):
        analyse(model, 300, method, runner=runner)
    factor[0] = 2
    with pytest.raises(iuq.InputError, match="simulator gave"):
        analyse(model, 300, method, runner=runner)


def test_a_result_that_was_resumed_under_other_seeds_is_still_checked(tmp_path):
    result = analyse(staffed([1]))
    for rng, budget in [(2, 80), (3, 100)]:
        result.save(tmp_path / "saved")
        result = analyse(staffed([1]), budget, rng=rng, resume=iuq.load(tmp_path / "saved"))
        assert UNCHECKED not in codes(result)
    with pytest.raises(iuq.InputError, match="simulator gave"):
        analyse(staffed([1.01]), 120, resume=result)


def test_files_that_hold_no_probe_resume_and_refuse_a_large_change(tmp_path):
    runner = iuq.Runner(checkpoint=tmp_path / "run")
    result = analyse(staffed([1]), runner=runner)
    older = replace(result._experiment, probe=None)
    older.identity["settings"][LAYOUT] = "2"  # as the second release has it
    with closing(sqlite3.connect(runner.checkpoint)) as database, database:
        [(identity,)] = database.execute("SELECT identity FROM studies")
        identity = json.dumps(json.loads(identity) | {"versions": {}})
        database.execute("UPDATE studies SET identity = ?", (identity,))
    for stored in ({"runner": runner}, {"resume": replace(result, _experiment=older)}):
        assert UNCHECKED not in codes(analyse(staffed([1]), **stored))
        with pytest.raises(iuq.InputError, match="lower"):
            analyse(staffed([10]), **stored)
        assert UNCHECKED in codes(analyse(staffed([1.01]), **stored))


def test_a_part_of_a_comparison_resumes_only_its_own_scenario():
    inputs = {"arrival": iuq.Input(INPUTS["x"].data / 2.5, "exponential"), "service": INPUTS["x"]}
    queues = {n: Queue(servers=n, customers=100) for n in (3, 4)}
    answer = analyse(queues, 120, iuq.compare_scenarios, inputs, output="wait")
    for part in (answer.results[3], answer.difference(4, 3)):
        with pytest.raises(iuq.InputError, match="comparison"):
            analyse(queues[4], 150, inputs=inputs, resume=part)
    assert analyse(queues[3], 150, inputs=inputs, resume=answer.results[3]).n_replications == 150


def test_an_online_state_refuses_another_simulator(tmp_path):
    online = iuq.OnlineQuantifier(staffed([1]), INPUTS, rng=1)
    online.update({"x": 2.0})
    online.save(path := tmp_path / "online")
    iuq.OnlineQuantifier.load(path, staffed([1])).save(path)
    with pytest.raises(iuq.InputError, match="another simulator"):
        iuq.OnlineQuantifier.load(path, staffed([2]))


def test_an_output_that_was_nan_is_not_resumed():
    def model(draw):
        x = draw["x"](1)[:, 0]
        return {"x": x, "gappy": x.where(x > 1, torch.nan)}

    first = analyse(model, output="x")
    with pytest.raises(iuq.InputError, match="'gappy' is NaN or infinite in"):
        analyse(model, output=iuq.Share("gappy", at_most=3), resume=first)
