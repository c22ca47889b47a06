"""The default analysis here and in another checkout, taking turns. Run it on an idle machine.

git worktree add ../before COMMIT && python -m benchmarks.against_checkout ../before
"""

import os
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from .sizes import scaled
from .tables import header, row

_TIMER = """
import sys, time, warnings
import numpy as np
import iuq_gp as iuq
from benchmarks import problems

warnings.simplefilter("ignore")
for line in sys.stdin:
    name, seed = line.split()
    problem = getattr(problems, name)
    inputs = problem.draw_inputs(np.random.default_rng(int(seed)))
    options = {"output": problem.output, "budget": problem.budget, "rng": int(seed)}
    start = time.perf_counter()
    iuq.metamodel_bootstrap(problem.simulator, inputs, **options)
    print(time.perf_counter() - start, flush=True)
"""


def timer(folder):
    path = str(Path(folder).resolve())
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"PYTHONPATH": path}
    return subprocess.Popen([sys.executable, "-c", _TIMER], cwd=path, env=environment, **pipes)


def seconds(process, name, seed):
    time.sleep(0.1)  # the other's threads may still be spinning
    print(name, seed, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def main(other=None):
    """With no other checkout it races this one against itself, which shows the timing's noise."""
    header("Seconds for the default analysis", "Problem", "Here", "There", "Ratio")
    with ExitStack() as stack:
        ours = stack.enter_context(timer("."))
        timers = [ours, ours if other is None else stack.enter_context(timer(other))]
        for name, n in scaled([("QUEUE", 20), ("PROFIT", 20), ("WIDE", 3)], [("PROFIT", 1)]):
            times = [[seconds(each, name, seed) for each in timers] for seed in range(n + 1)]
            here, there = np.mean(times[1:], axis=0)
            row(name.capitalize(), f"{here:.3f}", f"{there:.3f}", f"{here / there:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
