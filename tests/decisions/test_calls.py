"""Bad input, shared random numbers, workers, checkpoints, saving and resuming."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import iuq_gp as iuq
from iuq_gp.simulators import Queue, Tally, per_replication

from .cases import compare, demand, vendor, vendors

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::iuq_gp.errors.InadequateBudgetWarning"),
]


def figures(answer):
    return answer.to_frame().to_dict("list"), answer.expected_regret


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"orders": [50]}, "from 2 to 200 scenarios; got 1"),
        ({"orders": range(201)}, "got 201"),
        ({"best": "max", "at_least": 3}, "one goal"),
        ({"best": "lowest"}, "'min' or 'max'"),
        ({"at_most": float("nan")}, "finite number"),
        ({"budget": 70}, "at least 80 .* each of 4 scenarios"),
        ({"recipe": iuq.Classic()}, "Adaptive"),
        ({"resume": "file.iuq"}, "answer of compare_scenarios"),
        ({"more": {"desk": Queue()}}, "scenario desk: .* reads 'arrival'"),
        ({"more": {"desk": 3}}, "scenario desk: .* must be a function"),
    ],
)
def test_bad_input_is_refused_before_any_replication(options, message):
    rows, options = [], dict(options)
    scenarios = vendors(rows, options.pop("orders", (1, 2, 3, 4))) | options.pop("more", {})
    with pytest.raises(iuq.InputError, match=message):
        compare(scenarios, **options)
    assert not rows


def test_a_scenario_that_lacks_the_output_is_named():
    def declared(draw):
        raise AssertionError

    declared.outputs = ("cost",)
    with pytest.raises(iuq.InputError, match=r"scenario b: Unknown output 'profit'"):
        compare({"a": vendor(1), "b": declared})
    with pytest.raises(iuq.InputError, match=r"scenario b: Unknown output 'profit'"):
        compare({"a": vendor(1), "b": lambda draw: {"cost": draw["demand"].mean}})
    with pytest.raises(iuq.SimulatorError, match="of scenario b raised ZeroDivisionError"):
        compare({"a": vendor(1), "b": lambda draw: 1 / 0})


def ward(extra, seen=None):
    @per_replication
    def model(draw, seed):
        stays = [draw["demand"]() for _ in range(3 + extra)]
        if seen is not None:
            seen.append((extra, stays[0], seed, random.random()))
        return {"stay": Tally([stay + extra for stay in stays])}

    return model


def test_scenarios_share_their_draws_their_seed_and_the_global_generators():
    seen = []
    compare({0: ward(0, seen), 1: ward(1, seen)}, output="stay", budget=80)
    first, second = ([row[1:] for row in seen if row[0] == extra] for extra in (0, 1))
    assert len(set(first)) == len(first)
    assert len(set(first) & set(second)) >= 38  # a round may end within a row


@pytest.mark.filterwarnings("ignore::iuq_gp.errors.PoorFitWarning")
def test_any_workers_give_the_numbers_of_one():
    scenarios, options = {0: ward(0), 5: ward(5)}, {"output": "stay", "best": "min", "budget": 80}
    with ThreadPoolExecutor(2) as pool:
        parallel = compare(scenarios, runner=iuq.Runner(workers=pool), **options)
    assert figures(parallel) == figures(compare(scenarios, **options))


def test_a_checkpoint_keeps_every_replication_and_accepts_a_larger_budget(tmp_path):
    calls, runner = {"left": 70, "made": 0}, iuq.Runner(checkpoint=tmp_path / "run.iuq")

    def flaky(extra):
        @per_replication
        def model(draw, seed):
            calls["made"], calls["left"] = calls["made"] + 1, calls["left"] - 1
            assert calls["left"], "a power cut"
            return Tally([min(draw["demand"](), 60 + extra) - extra / 2 for _ in range(4)])

        return model

    scenarios, options = {x: flaky(x) for x in (0, 9, 18)}, {"output": None, "best": "max"}
    with pytest.raises(iuq.SimulatorError, match="power cut"):
        compare(scenarios, budget=120, runner=runner, **options)
    resumed = compare(scenarios, budget=120, runner=runner, **options)
    assert calls["made"] <= 120 + 3 + 24  # the row that was cut, and at most 8 to check the models
    assert figures(resumed) == figures(compare(scenarios, budget=120, **options))

    calls["made"] = 0
    assert compare(scenarios, budget=300, runner=runner, **options).n_replications == 300
    assert 180 < calls["made"] <= 180 + 24
    with pytest.raises(iuq.InputError, match="list of scenarios was"):
        compare({x: flaky(x) for x in (0, 9)}, budget=300, runner=runner, **options)


def test_a_saved_answer_opens_whole_and_can_be_resumed(tmp_path):
    rows, labels = [], [("small", 1), 2.5, "<b>$x$"]
    scenarios = dict(zip(labels, vendors(rows, (40, 48, 56)).values(), strict=True))
    first = compare(scenarios, best="max", budget=150)
    first.save(tmp_path / "answer.iuq")
    opened = iuq.load(tmp_path / "answer.iuq")
    assert (list(opened.results), repr(opened)) == (labels, repr(first))
    assert repr(opened.plan_data(50)) == repr(first.plan_data(50))
    assert repr(opened.difference(*labels[:2])) == repr(first.difference(*labels[:2]))
    assert "<b>" not in opened._repr_html_()

    rows.clear()
    more = iuq.compare_scenarios(scenarios, demand(), resume=opened, budget=500, n_resamples=1000)
    assert (sum(n for _, n in rows), more.n_replications, more.seed) == (350 + 12, 500, first.seed)
    assert more.expected_regret is not None
    sold = more.results[2.5]._experiment.main.outputs["sold"]
    assert torch.equal(
        sold[: first.results[2.5].n_replications],
        first.results[2.5]._experiment.main.outputs["sold"],
    )
    assert len(sold.unique()) == len(sold)
    with pytest.raises(iuq.InputError, match="another study"):
        compare(scenarios, demand(99), resume=opened, budget=500)
    with pytest.raises(iuq.InputError, match="other scenarios"):
        compare(resume=opened, budget=500)
