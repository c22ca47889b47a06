"""One seed gives one result on any workers, and faults come back whole."""

import multiprocessing
import os
import random
import subprocess
import sys
import threading
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from types import ModuleType, SimpleNamespace
from unittest.mock import Mock

import ciw
import numpy as np
import psutil
import pytest
import torch
from distributed import Client, LocalCluster

from iuq_gp.errors import InputError, IUQWarning, SimulatorError
from iuq_gp.running import pool
from iuq_gp.running.runner import Runner
from iuq_gp.running.series import series
from iuq_gp.simulators import Queue, per_replication
from tests.running.cases import analyse, inputs, lindley, seeds_in_order, study, watched

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


@per_replication
def global_model(draw, seed):
    """Draws from every global generator, before and after seeding some of them."""
    total = random.random() + np.random.random() + float(torch.rand(())) + ciw.rng.random()
    ciw.seed(seed)
    np.random.seed(seed)
    time.sleep(0.001)  # lets another thread in
    return total + random.random() + np.random.random() + lindley(draw, seed)


def global_state():
    numpy = np.random.get_state()
    torch_state = torch.get_rng_state().tolist(), torch.get_default_dtype(), torch.get_num_threads()
    return random.getstate(), numpy[1].tolist(), numpy[2:], torch_state, ciw.rng


@pytest.fixture(scope="module")
def processes():
    with series(Runner(workers=2), 0) as (runner, _):
        yield runner


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as executor:
        yield Runner(workers=executor)


@pytest.fixture(scope="module")
def executor():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        yield Runner(workers=executor)


@pytest.fixture(scope="module")
def dask():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield Runner(workers=client)


@pytest.fixture(params=["processes", "threads", "executor", "dask"])
def runner(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def clinic(monkeypatch):
    # As a part of the package `tests`, it would take every test module along to the workers.
    monkeypatch.syspath_prepend(Path(__file__).parent)
    from tutorial_cases import clinic

    clinic.with_visits(10)
    return clinic


def test_any_workers_give_the_numbers_of_one(runner):
    assert analyse(global_model, runner) == analyse(global_model)
    queue = Queue(servers=2, customers=30)
    assert analyse(queue, runner, output="wait") == analyse(queue, output="wait")


@pytest.mark.parametrize("style", ["helper_list", "class_attributes", "late_import"])
def test_a_model_with_state_in_its_modules_gives_the_numbers_of_one_worker(runner, style, clinic):
    model = getattr(clinic, style)
    as_imported = analyse(model, runner)
    assert as_imported == analyse(model)
    clinic.with_visits(4)
    assert analyse(model, runner) == analyse(model) != as_imported


def test_a_worker_whose_model_holds_much_memory_stays_at_work(processes):
    def hold(n_bytes):
        sys.held = bytes([1]) * n_bytes
        time.sleep(0.6)
        return os.getpid()

    pids = [set(processes.workers.map(hold, [n] * 2)) for n in (0, 330_000_000, 330_000_000, 0)]
    assert len(set.union(*pids)) <= 2


def test_what_cannot_be_pickled_in_a_module_is_taken_from_the_workers_import(processes):
    from tests.running.tutorial_cases import locked

    assert analyse(locked.model, processes) == analyse(locked.model)
    with pytest.raises(InputError, match=r"serve_in_turn cannot be pickled, and shares .*done"):
        study(watched(lambda seed: locked.serve_in_turn(locked.done)), processes)


def test_a_notebook_that_has_run_its_model_can_still_send_it(processes, monkeypatch):
    notebook = ModuleType("__main__")
    exec((Path(__file__).parent / "tutorial_cases" / "simpy_bank.py").read_text(), vars(notebook))
    monkeypatch.setitem(sys.modules, "__main__", notebook)
    assert analyse(notebook.model) == analyse(notebook.model, processes)


def test_state_that_a_rare_branch_changes_is_not_shared_by_threads(threads):
    scratch, rare = [], seeds_in_order()[5:12]

    def before(seed):
        if seed in rare:
            scratch[:] = [seed]
            time.sleep(0.01)
            return scratch[0]

    assert analyse(watched(before), threads) == analyse(watched(before))


def within_a_minute(work):
    outcome = Future()

    def run():
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome.result(timeout=60)


def test_an_analysis_may_run_inside_the_executor_that_it_is_given(threads):
    data = inputs()

    def inner(runner):
        with study(per_replication(lindley), runner, inputs=data) as one:
            return float(one.simulate(one.resample(2)).outputs["output"].sum())

    def nested(runner):
        model = per_replication(lambda draw, seed: inner(runner) + lindley(draw, seed))
        return within_a_minute(lambda: analyse(model, runner))

    assert nested(threads) == nested(None)
    assert list(threads.workers.map(inner, [threads] * 3, timeout=60)) == [inner(None)] * 3
    waiting = watched(lambda seed: threads.workers.submit(inner, None).result())
    with pytest.raises(SimulatorError, match="Call the analysis directly"):
        within_a_minute(lambda: analyse(waiting, threads))


@pytest.mark.skipif(os.name != "posix", reason="It signals a process group.")
def test_ctrl_c_while_workers_start_leaves_them_silent():
    script = """
import os, psutil, signal, threading, time
from tests.running.cases import *
from iuq_gp.running.runner import Runner
def press():
    while not any("LokyProcess" in str(c.cmdline()) for c in psutil.Process().children()):
        time.sleep(0.005)
    time.sleep(0.05)
    os.killpg(0, signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Thread(target=press, daemon=True).start()
try:
    analyse(watched(lambda seed: time.sleep(1)), Runner(workers=2))
except KeyboardInterrupt:
    print("interrupted")
"""
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=120,
        start_new_session=True,
    )
    assert (done.stdout, done.stderr) == ("interrupted\n", "")


def test_a_fault_keeps_its_details(runner):
    bad = seeds_in_order()[7:9]

    def fail(seed):
        if seed in bad:
            raise ZeroDivisionError("no staff")

    with pytest.raises(SimulatorError) as here:
        analyse(watched(fail))
    with pytest.raises(SimulatorError, match="replication 8,") as there:
        analyse(watched(fail), runner)
    assert (str(there.value), there.value.seed) == (str(here.value), 1)
    assert torch.equal(there.value.moments, here.value.moments)
    assert isinstance(there.value.__cause__, ZeroDivisionError)
    finished = there.value.replications.outputs["output"]
    assert torch.equal(finished[:7], here.value.replications.outputs["output"])


def test_an_exception_that_cannot_travel_still_shows_its_traceback(processes):
    def fail(seed):
        raise ValueError(threading.Lock())

    with pytest.raises(SimulatorError, match="raised ValueError") as caught:
        analyse(watched(fail), processes)
    assert "in fail" in str(caught.value.__cause__)
    assert __file__ in str(caught.value.__cause__)


def test_a_job_with_much_data_reaches_the_workers(processes):
    large = inputs(size=30_000)
    model = per_replication(lindley)
    assert analyse(model, processes, inputs=large) == analyse(model, inputs=large)


def test_workers_take_the_default_dtype_and_one_thread(processes):
    def model(draw, seed):
        lindley(draw, seed)
        return {"bits": torch.finfo().bits, "threads": torch.get_num_threads()}

    torch.set_default_dtype(torch.float64)
    try:
        with study(per_replication(model), processes, output="bits") as one:
            outputs = one.simulate(one.resample(4)).outputs
    finally:
        torch.set_default_dtype(torch.float32)
    assert (outputs["bits"].tolist(), outputs["threads"].tolist()) == ([64] * 4, [1] * 4)


def test_a_killed_dask_worker_changes_nothing(dask, tmp_path):
    fatal, mark = seeds_in_order()[9], tmp_path / "killed"

    def die_once(seed):
        if seed == fatal and not mark.exists():
            mark.touch()
            psutil.Process().kill()

    assert analyse(watched(die_once), dask) == analyse(per_replication(lindley))
    assert mark.exists()


def test_a_script_without_a_guard_starts_processes_once_and_hears_of_a_crash(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import os, psutil\n"
        "from tests.running.cases import *\n"
        "from iuq_gp.running.runner import Runner\n"
        "from iuq_gp.errors import SimulatorError\n"
        "@per_replication\n"
        "def model(draw, seed):\n"
        "    if draw['service'].mean > 100:\n"
        "        os._exit(1)\n"
        "    return {'wait': lindley(draw, seed), 'process': os.getpid()}\n"
        "with study(model, Runner(workers=2), output='wait') as one:\n"
        "    batches = [one.simulate(one.resample(8)) for _ in range(3)]\n"
        "    try:\n"
        "        one.simulate(1000 * one.fitted)\n"
        "    except SimulatorError as error:\n"
        "        print('lost a worker' in str(error))\n"
        "used = {int(p) for batch in batches for p in batch.outputs['process']}\n"
        "print(len(used) <= 2, os.getpid() in used, any(map(psutil.pid_exists, used)))\n"
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, script], env=environment, capture_output=True, text=True, timeout=300
    )
    assert (done.stdout, done.stderr) == ("True\nTrue False False\n", "")


@pytest.mark.parametrize("workers", [None, "threads", "dask"])
def test_global_state_is_left_as_it_was(request, workers):
    runner = workers and request.getfixturevalue(workers)
    analyse(global_model, runner)
    np.random.standard_normal()  # leaves a second normal in NumPy's state
    before = global_state()
    analyse(global_model, runner)
    with pytest.raises(SimulatorError):
        analyse(watched(lambda seed: random.seed(seed) or 1 / 0), runner)
    assert global_state() == before


def test_global_generators_differ_between_replications_and_each_other():
    def model(draw, seed):
        lindley(draw, seed)
        return {"a": random.random(), "b": np.random.random(), "c": ciw.rng.random()}

    with study(per_replication(model), output="a") as one:
        outputs = one.simulate(one.resample(10)).outputs
    assert len(torch.cat(list(outputs.values())).unique()) == 30


def test_threads_overlap_when_the_model_leaves_global_generators_alone(threads):
    pair, meeting = seeds_in_order()[1:3], threading.Barrier(2)

    def meet(seed):
        if seed in pair:
            meeting.wait(timeout=60)

    with study(watched(meet), threads) as one:
        assert len(one.simulate(one.resample(3))) == 3


def test_a_simulator_may_run_a_study_of_its_own():
    inner = watched(lambda seed: None)

    def outer(seed):
        before = random.getstate()
        with study(inner) as one:
            one.simulate(one.fitted)
        assert random.getstate() == before

    with study(watched(outer)) as one:
        one.simulate(one.fitted)


def test_an_input_counts_as_unused_only_after_every_batch():
    calls = []

    def rarely(draw, seed):
        calls.append(seed)
        return draw["arrival"]() + (draw["service"]() if len(calls) == 25 else 0)

    analyse(per_replication(rarely))
    with pytest.warns(IUQWarning) as issued:
        analyse(per_replication(rarely))
    [warning] = [each.message for each in issued]
    assert (warning.code, warning.subject) == ("input-unused", "service")
    assert "30" in warning.finding


def test_what_cannot_reach_workers_is_refused():
    lock, closed = threading.Lock(), ThreadPoolExecutor(1)
    with pytest.raises(InputError, match="cannot be sent to other processes"):
        study(watched(lambda seed: lock.locked()), Runner(workers=2))
    closed.shutdown()
    with pytest.raises(InputError, match="takes no tasks"):
        analyse(per_replication(lindley), Runner(workers=closed))


@pytest.mark.parametrize(
    "options",
    [
        {"workers": 0},
        {"workers": -1},
        {"workers": 1.5},
        {"workers": True},
        {"workers": "4"},
        {"workers": None},
        {"checkpoint": True},
        {"checkpoint": ""},
        {"progress": "yes"},
        {"device": "abacus"},
    ],
)
def test_bad_settings_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Runner(**options)


def test_apples_device_is_refused_for_its_lack_of_float64():
    with pytest.raises(InputError, match="'mps' has no float64"):
        Runner(device="mps")


def test_a_simulator_gets_one_thread_and_torch_is_unharmed_afterwards():
    """After `torch.set_num_threads`, a batch of large LU solves fails or hangs."""
    script = """
import torch, iuq_gp as iuq
threads = set()
def simulator(draw):
    threads.add(torch.get_num_threads())
    return draw["x"].mean
iuq.direct_bootstrap(simulator, {"x": iuq.Input(range(40), "normal")}, budget=100)
assert threads == {1}
torch.linalg.solve(torch.rand(20, 200, 200).double(), torch.rand(20, 200, 1).double())
"""
    two_threads = os.environ | {"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", script], env=two_threads, timeout=120, check=True)


def test_a_dask_client_that_is_closed_in_mid_run_gives_an_error():
    script = (
        "import os, threading, time\n"
        "from distributed import Client, LocalCluster\n"
        "from tests.running.cases import *\n"
        "from iuq_gp import InputError, Runner\n"
        "cluster = LocalCluster(processes=False, n_workers=1, dashboard_address=None)\n"
        "client = Client(cluster)\n"
        "threading.Timer(2, client.close).start()\n"
        "threading.Timer(20, os._exit, [2]).start()\n"
        "try:\n"
        "    analyse(watched(lambda seed: time.sleep(1)), Runner(workers=client))\n"
        "except BaseException as error:\n"
        "    print(repr(error), flush=True)\n"
        "    os._exit(0 if isinstance(error, InputError) and 'closed' in str(error) else 1)\n"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == 0


def test_on_windows_a_worker_waits_on_its_parents_handle_and_exits(monkeypatch):
    windows, exits = Mock(), []
    with monkeypatch.context() as patched:
        patched.setattr(pool, "sys", SimpleNamespace(platform="win32"))
        patched.setattr(pool, "os", SimpleNamespace(_exit=exits.append))
        patched.setitem(sys.modules, "_winapi", windows)
        pool._exit_without(77)
    windows.OpenProcess.assert_called_once_with(windows.SYNCHRONIZE, False, 77)
    windows.WaitForSingleObject.assert_called_once_with(windows.OpenProcess(), windows.INFINITE)
    assert exits == [1]
