"""Our calls run on one thread of every library, and leave the counts as they found them."""

import ctypes
import re
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from threadpoolctl import ThreadpoolController

import iuq_gp as iuq
from iuq_gp.comparison import METHODS
from iuq_gp.simulators import Queue
from iuq_gp.threads import one_thread

pytestmark = pytest.mark.slow

LIBRARIES = ThreadpoolController()


def counts():
    """The thread counts that NumPy, SciPy and torch would use here."""
    in_torch = re.findall(r"get_max_threads\(\) : (\d+)", torch.__config__.parallel_info())
    return {each.num_threads for each in LIBRARIES.lib_controllers} | set(map(int, in_torch))


@pytest.fixture(autouse=True)
def _two_threads():
    torch.get_num_threads()
    set_mkl = getattr(ctypes.CDLL(torch._C.__file__), "MKL_Set_Num_Threads_Local", int)
    with LIBRARIES.limit(limits=2):
        before = set_mkl(2)
        yield
        set_mkl(before)


def test_the_limit_nests_and_is_lifted_after_an_error():
    before = counts()

    @one_thread
    def fail():
        with one_thread:
            assert counts() == {1}
        assert counts() == {1}
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        fail()
    assert counts() == before != {1}


def test_the_limit_holds_until_the_last_thread_leaves():
    before, entered, left = counts(), threading.Event(), threading.Event()

    @one_thread
    def outlast():
        entered.set()
        left.wait(timeout=60)
        return counts()

    with ThreadPoolExecutor(1) as executor:
        with one_thread:
            later = executor.submit(outlast)
            entered.wait(timeout=60)
        left.set()
        assert later.result() == {1}
    assert counts() == before


def test_a_simulator_gets_one_thread_of_every_library():
    seen = set()

    def simulator(draw):
        seen.update(counts())
        return draw["x"].mean

    data = np.random.default_rng(0).exponential(size=40)
    iuq.direct_bootstrap(simulator, {"x": iuq.Input(data, "exponential")}, budget=100, rng=0)
    assert seen == {1}


class HeavyCalls(torch.overrides.TorchFunctionMode):
    """Notes the torch functions that get a sizeable tensor while more threads are allowed."""

    def __init__(self):
        super().__init__()
        self.held, self.loose = 0, set()

    def __torch_function__(self, function, types, arguments=(), options=None):
        if any(type(each) is torch.Tensor and each.numel() >= 1000 for each in arguments):
            if torch.get_num_threads() > 1:
                self.loose.add(function.__name__)
            else:
                self.held += 1
        return function(*arguments, **options or {})


def online(simulator, inputs, budget, **options):
    quantifier = iuq.OnlineQuantifier(simulator, inputs, **options)
    quantifier.update({"arrival": 1.0})
    return quantifier.result()


@pytest.mark.filterwarnings("ignore::iuq_gp.errors.IUQWarning")
@pytest.mark.parametrize("method", [*METHODS.values(), online], ids=[*METHODS, "online"])
def test_a_methods_whole_call_runs_on_one_thread(method):
    data, before = np.random.default_rng(0).gamma(2, size=(2, 1000)), counts()
    with HeavyCalls() as calls:
        inputs = {"arrival": iuq.Input(data[0], "gamma"), "service": iuq.Input(data[1] / 2)}
        result = method(Queue(customers=10), inputs, output="wait", budget=400, rng=0)
        if hasattr(result, "plan_data"):
            result.for_output("utilisation").plan_data(100)
    assert (calls.loose, counts()) == (set(), before)
    assert calls.held


def test_a_pool_that_is_loaded_after_the_first_call_is_limited(tmp_path):
    found = LIBRARIES.select(internal_api="openmp").lib_controllers
    if not found:
        pytest.skip("there is no OpenMP library to load a copy of")
    script = (
        "import ctypes, sys\n"
        "from iuq_gp.threads import one_thread\n"
        "with one_thread: pass\n"
        "import wave\n"  # such a library comes with an import
        "late = ctypes.CDLL(sys.argv[1])\n"
        "late.omp_set_num_threads(2)\n"
        "with one_thread: assert late.omp_get_max_threads() == 1\n"
        "assert late.omp_get_max_threads() == 2\n"
    )
    subprocess.run(
        [sys.executable, "-c", script, shutil.copy(found[0].filepath, tmp_path)], check=True
    )
