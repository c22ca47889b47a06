"""One row for each model: whether each kind of workers gives the numbers of one."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from distributed import Client, LocalCluster

import iuq_gp as iuq
from iuq_gp.running.series import series

from ..sizes import N_WORKERS, scaled, some
from ..tables import row
from .records import Settings


def compare(place, models):
    rng, grid = np.random.default_rng(0), -np.log1p(-(np.arange(100) + 0.5) / 100)
    means = {"arrival": 1.0, "service": 1.4}
    inputs = {name: iuq.Input(m * rng.permutation(grid), "gamma") for name, m in means.items()}
    Settings.servers = 2  # a worker that imported the module afresh would miss this

    def analyse(model, runner=None):
        with warnings.catch_warnings(action="ignore", category=iuq.InadequateBudgetWarning):
            result = iuq.direct_bootstrap(
                model, inputs, budget=scaled(100, 50), rng=1, runner=runner
            )
        about_model = [w for w in result.warnings if type(w) is iuq.IUQWarning]
        return result.bootstrap_distribution.tolist(), about_model

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    local |= {"protocol": "tcp", "processes": scaled(True, False)}
    with (
        series(iuq.Runner(workers=N_WORKERS), 0) as (processes, _),
        ThreadPoolExecutor(2) as threads,
        LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        Client(cluster) as client,
    ):
        runners = [processes, iuq.Runner(workers=threads), iuq.Runner(workers=client)]
        for model in some(models):
            expected, about_model = analyse(model)
            same = [analyse(model, runner) == (expected, []) for runner in runners]
            verdicts = ["same" if each else "DIFFERENT" for each in same]
            row(place, model.__name__, len(about_model), *verdicts)
