"""Time and peak memory of large jobs, beside a tenth of each. Every job has its own process.

python -m benchmarks.scale
"""

import resource
import sys
import warnings

import numpy as np
import torch

import iuq_gp as iuq

from .problems import QUEUE, own_noise
from .sizes import EFFORT, PROCESSES, scaled
from .tables import header, row
from .timing import seconds


def predictions(n):
    X = torch.rand(40, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    model = iuq.StochasticKriging(X, X.sum(1).sin(), 0.01 + 0 * X[:, 0]).fit()
    new = torch.rand(n, 4, dtype=torch.float64)
    return lambda: model.predict(new)


def replications(n):
    inputs = QUEUE.draw_inputs(np.random.default_rng(0))
    return lambda: iuq.direct_bootstrap(QUEUE.simulator, inputs, output="wait", budget=n, rng=0)


def observations(n):
    data = np.random.default_rng(0).gamma(2, size=n)
    return lambda: iuq.metamodel_bootstrap(
        lambda draw: draw["x"](10).amax(1), {"x": iuq.Input(data)}, budget=600, rng=0, **EFFORT
    )


def moments(n):
    rng = np.random.default_rng(0)
    inputs = {f"step{i}": iuq.Input(rng.gamma(2, size=100), "gamma") for i in range(n // 2)}

    def line(draw):
        times = torch.stack([draw[name](20) for name in draw])
        return times.amax(0).mean(1) + 0.1 * own_noise(draw)

    return lambda: iuq.metamodel_bootstrap(line, inputs, budget=scaled(None, 400), rng=0, **EFFORT)


JOBS = [
    ("Predictions with variances", predictions, scaled(1_000_000, 1000)),
    ("Replications of the paper's queue", replications, scaled(1_000_000, 1000)),
    ("Observations in an input, whole analysis", observations, scaled(1_000_000, 500)),
    ("Moments, whole analysis with no budget", moments, scaled(100, 20)),
]


def measure(job, n):
    """Seconds, and the process's peak memory in GB."""
    with warnings.catch_warnings(action="ignore", category=iuq.IUQWarning):
        taken = seconds(job(n))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return taken, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def main():
    header("Scale", "Job", "Size", "Seconds", "Times a tenth of the size", "Peak memory, GB")
    with PROCESSES.Pool(1, maxtasksperchild=1) as pool:
        for name, job, n in JOBS:
            (small, _), (large, peak) = (pool.apply(measure, (job, size)) for size in (n // 10, n))
            row(name, f"{n:,}", f"{large:.3g}", f"{large / small:.1f}", f"{peak:.2f}")


if __name__ == "__main__":
    main()
