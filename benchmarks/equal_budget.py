"""Every interval method at the same budget, on problems whose true response is known.

Run with `python -m benchmarks.equal_budget`.

Endpoint error is measured from the ideal interval on 10,000 resamples, so a method that can only
afford a few resamples is charged for that.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from iuq_gp import InputError, Result, coverage_study
from iuq_gp.comparison import METHODS
from iuq_gp.coverage import CoverageStudy
from iuq_gp.inputs.collection import InputSet
from iuq_gp.intervals import percentile_interval
from iuq_gp.seeds import Seeds
from iuq_gp.simulators import MM1K, Queue

from .problems import Problem, exponential, own_noise
from .sizes import scaled, some

IDEAL_RESAMPLES = scaled(10_000, 100)

# Its runs are long enough to leave a bias that is small next to the interval's width.
QUEUE = Problem(
    "M/M/1/10 queue",
    Queue(capacity=10, warmup=100, customers=200),
    {"arrival": exponential(1), "service": exponential(0.8)},
    lambda x: MM1K(10).means(*torch.from_numpy(x).T)["number_in_system"].numpy(),
    budget=2000,
    output="number_in_system",
)

LONGER_TASK = Problem(
    "Longer of two tasks, one draw each",
    lambda draw: torch.maximum(draw["a"](1), draw["b"](1))[:, 0],
    {"a": exponential(1), "b": exponential(1)},
    lambda x: x.sum(1) - x.prod(1) / x.sum(1),
    budget=2000,
)


def staffing_cost(load, ceil):
    """Whole crews for three sites, each of which covers a tenth of a unit of load."""
    return ceil(10 * load + 0.5).sum(1)


STEPS = Problem(
    "Response with jumps",
    lambda draw: (
        staffing_cost(torch.stack([draw[name].mean for name in draw], dim=1), torch.ceil)
        + 0.1 * own_noise(draw)
    ),
    {f"site{i}": exponential(0.5) for i in range(3)},
    lambda x: staffing_cost(x, np.ceil),
    budget=2000,
)

N_STATIONS = scaled(30, 2)
BOTTLENECK = Problem(
    f"Slowest of {N_STATIONS} inputs",
    lambda draw: torch.stack([draw[name].mean for name in draw]).amax(0) + 0.02 * own_noise(draw),
    {f"station{i}": exponential(2 - i / 20) for i in range(N_STATIONS)},
    lambda x: x.max(1),
    budget=2000,
)

PROBLEMS = [QUEUE, replace(QUEUE, budget=50), LONGER_TASK, STEPS, BOTTLENECK]


def study(method: Callable[..., Result], problem: Problem, n_datasets: int) -> CoverageStudy:
    """One method's intervals, with the endpoint error and the processor time of each."""
    latest = {}

    def timed(simulator, inputs, **options) -> Result:
        start = time.process_time()
        result = method(simulator, inputs, **options)
        latest.update(inputs=InputSet(inputs), seconds=time.process_time() - start)
        return result

    def measure(result: Result) -> dict[str, float]:
        moments = latest["inputs"].resample(IDEAL_RESAMPLES, Seeds(result.seed).generator("ideal"))
        means = torch.as_tensor(problem.response(moments.numpy()))
        ideal = percentile_interval(means, result.confidence_level)
        error = np.abs(np.subtract(result.confidence_interval, ideal)).mean() / ideal.width
        return {
            "error": error,
            "relative width": result.confidence_interval.width / ideal.width,
            "ideal covered": ideal.low <= problem.truth <= ideal.high,
            "seconds": latest["seconds"],
        }

    return coverage_study(
        timed,
        problem.simulator,
        problem.draw_inputs,
        problem.truth,
        n_datasets=n_datasets,
        measure=measure,
        output=problem.output,
        budget=problem.budget,
        rng=0,
    )


def row(name: str, runs: CoverageStudy) -> str:
    def figure(column: str, scale: float, digits: int) -> str:
        mean, error = runs.mean(column)
        return f"{scale * mean:.{digits}f} ± {scale * error:.{digits}f}"

    cells = [name, figure("error", 100, 1), figure("covered", 100, 0)]
    cells += [figure("relative width", 1, 2), f"{100 * runs.mean('warned')[0]:.0f}"]
    return f"| {' | '.join(cells)} | {runs.mean('seconds')[0]:.2f} |"


def main(n_datasets: int) -> None:
    """Print a table for each problem."""
    for problem in some(PROBLEMS):
        print(f"{problem.name}: budget {problem.budget:,}, {n_datasets} data sets.\n")
        print("| Method | Endpoint error % | Coverage % | Width / ideal | Warned % | Seconds |")
        print("|---|---|---|---|---|---|")
        notes = {}
        for name, method in METHODS.items():
            try:
                runs = study(method, problem, n_datasets)
            except InputError as error:
                print(f"| {name} | does not apply | | | | |")
                notes[name] = f"{name.capitalize()}: {error}"
                continue
            print(row(name, runs), flush=True)
            notes[None] = f"The ideal interval's coverage is {runs.mean('ideal covered')[0]:.0%}."
        print("", *notes.values(), "", sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=scaled(30, 2))
    main(parser.parse_args().datasets)
