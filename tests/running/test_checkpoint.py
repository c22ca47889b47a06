"""A run that stops resumes to the same numbers, and no other run can use its checkpoint."""

import math
import os
import shutil
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
import torch

from iuq_gp.errors import InputError, IUQWarning, SimulatorError
from iuq_gp.inputs.arrivals import Arrivals
from iuq_gp.inputs.input import Input
from iuq_gp.running.checkpoint import Checkpoint
from iuq_gp.running.inspection.identity import Identity, identify
from iuq_gp.running.replications import Chunk
from iuq_gp.running.runner import Runner
from iuq_gp.running.series import series
from iuq_gp.simulators import Queue, difference, per_replication
from tests.running.cases import (
    N_REPLICATIONS,
    PROBED,
    analyse,
    inputs,
    lindley,
    seeds_in_order,
    study,
    watched,
)

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
MODEL = per_replication(lindley)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.iuq"


@pytest.fixture
def runner(path):
    return Runner(checkpoint=path)


def after_probe(calls, stored):
    """The calls that follow the few which run `stored` replications again."""
    n = next((i for i, seed in enumerate(calls) if seed not in stored), len(calls))
    assert min(len(stored), 1) <= n <= PROBED
    return calls[n:]


def stopping(after, fault):
    calls = []

    def before(seed):
        calls.append(seed)
        if len(calls) <= after:
            return None
        if isinstance(fault, float):
            return fault
        raise fault

    return watched(before)


@pytest.mark.parametrize("after", [0, 1, 13, 24])
@pytest.mark.parametrize("fault", [KeyboardInterrupt, ValueError, math.nan])
def test_a_stopped_run_resumes_with_the_simulator_fixed(runner, path, after, fault):
    with pytest.raises((KeyboardInterrupt, SimulatorError)):
        analyse(stopping(after, fault), runner)
    calls = []
    assert analyse(watched(calls.append), runner) == analyse(MODEL)
    rest = seeds_in_order()[after:]
    assert calls[-len(rest) :] == rest
    assert len(after_probe(calls[: -len(rest)], seeds_in_order()[:after])) == 0
    assert list(path.parent.iterdir()) == [path]


def test_a_run_resumes_under_another_torch_and_says_so(runner, monkeypatch):
    with monkeypatch.context() as earlier, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        earlier.setattr(torch, "__version__", "1.0")
        analyse(stopping(13, KeyboardInterrupt), runner)
    calls = []
    with pytest.warns(IUQWarning) as issued:
        analyse(watched(calls.append), runner)
    [warning] = [each.message for each in issued]
    assert warning.code == "checkpoint-versions"
    assert torch.__version__ in warning.finding
    assert after_probe(calls, seeds_in_order()[:13]) == seeds_in_order()[13:]


def test_a_finished_run_simulates_only_its_probe(runner):
    calls = []
    simulator = watched(calls.append)
    assert analyse(simulator, runner) == analyse(simulator, runner)
    assert N_REPLICATIONS < len(calls) <= N_REPLICATIONS + PROBED


def test_vectorised_chunks_resume(runner):
    sizes = []

    def simulator(draw):
        sizes.append(draw.batch_size)
        if len(sizes) == 3:
            raise KeyboardInterrupt
        return Queue(customers=20)(draw)

    with pytest.raises(KeyboardInterrupt):
        analyse(simulator, runner, output="wait")
    assert analyse(simulator, runner, output="wait") == analyse(Queue(customers=20), output="wait")
    assert sizes == [4, 16, 10, 4, 10]


def test_a_run_with_no_seed_resumes_with_the_one_it_drew(runner):
    with pytest.raises(SimulatorError) as caught:
        analyse(stopping(5, ValueError), runner, rng=None)
    assert analyse(MODEL, runner, rng=None) == analyse(MODEL, rng=caught.value.seed)


def test_replications_that_finished_out_of_order_are_kept(path):
    order, overtaken, finished = seeds_in_order(), threading.Event(), []

    def before(seed):
        if seed == order[1]:
            overtaken.wait(timeout=60)
            raise ValueError
        finished.append(seed)
        if len(finished) == 3:
            overtaken.set()

    with ThreadPoolExecutor(2) as executor, pytest.raises(SimulatorError, match="replication 2,"):
        analyse(watched(before), Runner(workers=executor, checkpoint=path))
    calls = []
    assert analyse(watched(calls.append), Runner(checkpoint=path)) == analyse(MODEL)
    assert len(finished) >= 3
    assert sorted(finished + after_probe(calls, finished)) == sorted(order)


def test_a_killed_process_resumes(runner, path):
    script = (
        "import psutil, sys\n"
        "from tests.running.cases import *\n"
        "from iuq_gp.running.runner import Runner\n"
        "fatal = seeds_in_order()[17]\n"
        "die = watched(lambda seed: seed == fatal and psutil.Process().kill())\n"
        "analyse(die, Runner(checkpoint=sys.argv[1]))\n"
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    assert subprocess.run([sys.executable, "-c", script, path], env=environment).returncode
    calls = []
    assert analyse(watched(calls.append), runner) == analyse(MODEL)
    assert after_probe(calls, seeds_in_order()[:17]) == seeds_in_order()[17:]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"inputs": inputs(scale=1 + 1e-12)}, "the data of 'service' was 60 values"),
        ({"inputs": inputs() | {"service": Input([1, 2], "weibull")}}, "gamma and is now weibull"),
        ({"inputs": dict(reversed(inputs().items()))}, "the list of inputs"),
        ({"rng": 0}, r"\(rng\) was 1 and is now 0"),
        ({"budget": 500}, "budget was None and is now 500"),
        ({"confidence_level": 0.9}, "confidence_level was 0.95 and is now 0.9"),
        ({"output": "blocked"}, "output was 'wait' and is now 'blocked'"),
        ({"settings": {"method": "test", "rounds": 3}}, "rounds was 2 and is now 3"),
        ({"simulator": Queue(2, customers=9)}, r"Queue\(servers=1.*is now Queue\(servers=2"),
    ],
)
def test_another_study_is_refused_with_the_difference_named(runner, change, named):
    arguments = {"simulator": Queue(customers=9), "runner": runner, "output": "wait"}
    with pytest.raises(KeyboardInterrupt), study(**arguments) as one:  # noqa: PT012
        one.simulate(one.fitted)
        raise KeyboardInterrupt
    with pytest.raises(InputError, match=named):
        study(**arguments | change)


def test_a_finished_run_does_not_answer_for_an_edited_model(runner):
    def with_staff(staff):
        return per_replication(lambda draw, seed: lindley(draw, seed) / staff)

    assert analyse(with_staff(2), runner) == analyse(with_staff(2), runner)
    with pytest.raises(InputError, match="the simulator's staff was 2 and is now 3"):
        analyse(with_staff(3), runner)
    with pytest.raises(InputError, match=r"the simulator gave .* and now gives"):
        analyse(MODEL, runner)


def test_paired_simulators_and_arrivals_are_told_apart():
    def differences(first, second):
        earlier, now = (identify(s, {"arrival": a}, {}) for s, a in (first, second))
        return [*now.differences(earlier), *now.edits(earlier).numbers]

    door = Arrivals([1, 2, 7], [0, 5, 10])
    for other in (Queue(), MODEL):
        two, three = ((difference(other, Queue(servers)), door) for servers in (2, 3))
        assert not differences(two, (difference(other, Queue(2)), door))
        assert "servers=3" in differences(two, three)[0]
    assert "the counts" in differences((MODEL, door), (MODEL, Arrivals([1, 6, 7], [0, 5, 10])))[0]
    assert "the edges" in differences((MODEL, door), (MODEL, Arrivals([1, 2, 7], [0, 4, 10])))[0]


def test_other_rows_are_never_answered_from_the_checkpoint(runner):
    with study(MODEL, runner) as one:
        one.simulate(one.fitted)
    with pytest.raises(InputError, match="other input parameters"), study(MODEL, runner) as one:
        one.simulate(one.fitted * 1.001)


def test_a_call_that_finished_nothing_binds_no_later_one(runner):
    with pytest.raises(InputError, match="Unknown output"):
        analyse(MODEL, runner, output="wiat")
    assert analyse(MODEL, runner, rng=2) == analyse(MODEL, rng=2)


def test_methods_share_a_path(runner):
    calls = []
    simulator = watched(calls.append)
    for method in "abab":
        analyse(simulator, runner, settings={"method": method})
    assert 2 * N_REPLICATIONS < len(calls) <= 2 * (N_REPLICATIONS + PROBED)


def test_a_series_resumes_with_its_seed_and_one_method_twice(runner):
    def both(simulator):
        with series(runner, None) as (shared, seed):
            return seed, [analyse(simulator, shared, rng=seed + i) for i in range(2)]

    with pytest.raises(KeyboardInterrupt):
        both(stopping(N_REPLICATIONS + 4, KeyboardInterrupt))
    calls = []
    seed, results = both(watched(calls.append))
    assert results == [analyse(MODEL, rng=seed + i) for i in range(2)]
    assert N_REPLICATIONS - 4 < len(calls) <= N_REPLICATIONS - 4 + 2 * PROBED


def test_two_runs_cannot_use_one_path_at_once(runner):
    with study(MODEL, runner) as one:
        one.simulate(one.fitted)
        with pytest.raises(InputError, match="another run is using it"):
            study(MODEL, runner)


@pytest.mark.parametrize("content", [b"x", b"arrival,service\n1,2\n", None])
def test_other_files_are_refused_and_left_alone(runner, path, content):
    if content is None:
        with closing(sqlite3.connect(path)) as database:
            database.execute("CREATE TABLE patients (name)")
    else:
        path.write_bytes(content)
    before = path.read_bytes()
    with pytest.raises(InputError, match="not an iuq-gp checkpoint"):
        study(MODEL, runner)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("PRAGMA user_version = 3", "format version 3"),
        ("UPDATE chunks SET content = substr(content, 1, 99)", "damaged"),
        ("UPDATE studies SET identity = '{'", "damaged"),
    ],
)
def test_a_damaged_or_newer_checkpoint_is_refused(runner, path, damage, message):
    analyse(MODEL, runner)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(damage)
    with pytest.raises(InputError, match=message):
        analyse(MODEL, runner)


def test_a_path_that_cannot_be_written_is_refused(tmp_path):
    for path, message in [(tmp_path, "is a folder"), (tmp_path / "a" / "b", "does not exist")]:
        with pytest.raises(InputError, match=message):
            study(MODEL, Runner(checkpoint=path))


def test_a_version_1_checkpoint_still_opens(path):
    shutil.copy(ROOT / "tests" / "fixtures" / "checkpoint-v1.iuq", path)
    with pytest.raises(InputError, match="budget was 100 and is now 200"):
        Checkpoint(path, "sample", Identity({"budget": "200"}), 7, any_seed=False)
    rows = torch.tensor([[1.0, 0.5], [2.0, 0.25]], dtype=torch.float64)
    with closing(Checkpoint(path, "sample", Identity({"budget": "100"}), 0, any_seed=True)) as kept:
        [(_, part)] = kept.find(Chunk(4, rows, torch.tensor([3, 3]), controls=True, paths=True))
        assert kept.find(Chunk(0, rows)) == []
    assert kept.seed == 7
    assert {name: v.tolist() for name, v in part.outputs.items()} == {"a": [1.5, 2], "b": [0, -1]}
    assert part.controls.tolist() == [[0.5], [-0.5]]
    assert [field.tolist() for field in part.paths["service"]] == [[[1, 2], [3, 4]], [2, 1]]
    assert (part.drawn, part.read, part.values_per_row) == ({"service"}, set(), 2)
