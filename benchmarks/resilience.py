"""One result from any workers, after a Dask worker is killed, and after kills at random moments.

python -m benchmarks.resilience
"""

import random
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch

import iuq_gp as iuq
from iuq_gp.simulators import per_replication

from .sizes import EFFORT, N_WORKERS, scaled
from .workers_speed import mean_wait

BUDGET = scaled(400, 100)
KILLS = scaled(6, 1)
CUSTOMERS = scaled(500, 20)


def analyse(runner: iuq.Runner, log: Path, rng: int | None = 1) -> Any:
    """A SimPy model that also uses the global generator. Each replication adds a line to `log`."""

    @per_replication
    def model(draw: Mapping[str, Any], seed: int) -> float:
        wait = mean_wait(
            draw["arrival"], lambda: draw["service"]() * random.uniform(0.9, 1.1), CUSTOMERS
        )
        with log.open("a") as file:
            print(seed, file=file)
        return wait

    data = np.random.default_rng(0)
    inputs = {
        "arrival": iuq.Input(data.exponential(1.0, 60), "exponential"),
        "service": iuq.Input(data.gamma(4.0, 0.12, 60), "gamma"),
    }
    return iuq.metamodel_bootstrap(model, inputs, budget=BUDGET, rng=rng, runner=runner, **EFFORT)


def same(first: Any, second: Any) -> bool:
    equal = torch.equal(first.bootstrap_distribution, second.bootstrap_distribution)
    return equal and repr(first) == repr(second)


def n_lines(log: Path) -> int:
    return len(log.read_text().splitlines()) if log.exists() else 0


def check_workers(folder: Path) -> None:
    from distributed import Client, LocalCluster

    alone = analyse(iuq.Runner(), folder / "alone")
    print(
        f"{N_WORKERS} processes:",
        same(alone, analyse(iuq.Runner(workers=N_WORKERS), folder / "processes")),
    )
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        runner, log = iuq.Runner(workers=client), folder / "killed"
        print("Dask:", same(alone, analyse(runner, folder / "dask")))
        victim = psutil.Process(cluster.workers[0].pid)

        def kill_midway() -> None:
            while n_lines(log) < BUDGET // 3:
                time.sleep(0.01)
            victim.kill()

        threading.Thread(target=kill_midway, daemon=True).start()
        equal = same(alone, analyse(runner, log))
        print(f"Dask, a worker killed: {equal} (it is gone: {not victim.is_running()})")


def check_kills(folder: Path) -> None:
    """Kill a run with `rng=None` again and again, on one worker and on two in turn."""
    log, path, orphans = folder / "log", folder / "run.iuq", []
    for index, moment in enumerate(sorted(random.sample(range(5, BUDGET - 30), KILLS))):
        workers, moment = 1 + index % 2, max(moment, n_lines(log) + 1)
        command = [sys.executable, "-m", "benchmarks.resilience", path, log, str(workers)]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            while n_lines(log) < moment and process.poll() is None:
                time.sleep(random.uniform(0, 0.02))
            children = psutil.Process(process.pid).children(recursive=True)
            process.kill()
        alive = psutil.wait_procs(children, timeout=10)[1]
        orphans += [child for child in alive if child.status() != psutil.STATUS_ZOMBIE]
        print(f"  killed with {workers} worker(s) after {moment} calls")
    resumed = analyse(iuq.Runner(checkpoint=path), log, rng=None)
    whole = analyse(iuq.Runner(), folder / "whole", rng=resumed.seed)
    print(
        f"{KILLS} kills: {same(whole, resumed)}; {n_lines(log)} calls for "
        f"{whole.n_replications} replications; {len(orphans)} processes left behind"
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        check_workers(Path(folder))
        check_kills(Path(folder))


if __name__ == "__main__":
    if len(sys.argv) == 4:
        analyse(iuq.Runner(None, int(sys.argv[3]), sys.argv[1]), Path(sys.argv[2]), rng=None)
    else:
        main()
