"""The speed of a call centre whose callers give up, as a ratio to a plain Numba loop.

python -m benchmarks.abandonment

Both sides run on one thread and take turns, and the times are the process's CPU time.
"""

import time
from functools import partial

import numpy as np
import torch

import iuq_gp as iuq
from iuq_gp.running.run import Run
from iuq_gp.simulators import Queue

from .queue_peers import centre_on_given_times, centre_with_variates
from .sizes import scaled
from .tables import header, row
from .timing import race

MEANS = {"arrival": 30.0, "service": 200.0, "patience": 340.0}
SERVERS, CUSTOMERS, REPLICATIONS = 8, 800, scaled(10_000, 20)
CENTRE = Queue(SERVERS, customers=CUSTOMERS, abandonment=True)


class Given:
    """A source of values that are already drawn."""

    def __init__(self, values):
        self.values = values

    def __call__(self, n):
        return self.values[:, :n]

    def used(self, counts, unseen=False):
        pass


def on_given_times(times, chunk, tally=False):
    shares = []
    for part in torch.from_numpy(times).split(chunk, dim=1):
        outputs = CENTRE(dict(zip(MEANS, map(Given, part), strict=True)))
        shares.append(outputs["abandoned"])
        if tally:
            outputs["each_wait"]
    return torch.cat(shares)


def with_variates(inputs, means):
    """Through the runner, as in an analysis."""
    options = {"budget": None, "confidence_level": 0.95, "rng": 0, "settings": {}}
    runner = iuq.Runner("cpu", progress=False)
    with Run(CENTRE, inputs, output="abandoned", runner=runner, **options) as run:
        return run.execution.simulate(torch.from_numpy(means)).outputs["abandoned"]


def main():
    torch.set_num_threads(1)
    rng = np.random.default_rng(0)
    means = np.tile(list(MEANS.values()), (REPLICATIONS, 1))
    times = rng.exponential(means.T[..., None], (3, REPLICATIONS, CUSTOMERS))
    inputs = {
        name: iuq.Input.from_summary(mean=mean, n=1000, family="exponential")
        for name, mean in MEANS.items()
    }
    ours, loop = partial(on_given_times, times), partial(centre_on_given_times, *times, SERVERS)
    pairs = {
        "Given times, in one call": (partial(ours, REPLICATIONS), loop),
        "Given times, 1,000 rows a call": (partial(ours, 1000), loop),
        "Given times, 1,000 rows a call, with `each_wait`": (partial(ours, 1000, True), loop),
        "Given times, 250 rows a call": (partial(ours, 250), loop),
        "With variates, through the runner": (
            partial(with_variates, inputs, means),
            partial(centre_with_variates, rng, means, SERVERS, CUSTOMERS),
        ),
    }
    title = f"{REPLICATIONS:,} replications of {CUSTOMERS} callers and {SERVERS} servers"
    header(title, "Work", "Ours, ms", "Numba, ms", "Times as fast", "Share who give up")
    for work, (a, b) in pairs.items():
        own, other = race(a, b, clock=time.process_time)
        shares = f"{a().mean():.4f} against {b()[1].mean():.4f}"
        row(work, f"{1e3 * own:.0f}", f"{1e3 * other:.0f}", f"{other / own:.2f}", shares)


if __name__ == "__main__":
    main()
