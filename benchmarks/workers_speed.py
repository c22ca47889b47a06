"""How much faster two workers run a SimPy model, and what the sampler adds to a replication.

python -m benchmarks.workers_speed
"""

import random
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import simpy

from iuq_gp import Input, Runner
from iuq_gp.running.run import Run
from iuq_gp.simulators import per_replication

from .sizes import N_WORKERS, scaled

Sample = Callable[[], float]


def mean_wait(gap: Sample, service: Sample, customers: int) -> float:
    """One server in SimPy: about the least work that a model can do for each value it draws."""
    env = simpy.Environment()
    server, waits = simpy.Resource(env), []

    def customer() -> Iterator[Any]:
        arrived = env.now
        with server.request() as turn:
            yield turn
            waits.append(env.now - arrived)
            yield env.timeout(service())

    def door() -> Iterator[Any]:
        for _ in range(customers):
            yield env.timeout(gap())
            env.process(customer())

    env.process(door())
    env.run()
    return sum(waits) / customers


def open_run(model: Any, workers: int = 1) -> Run:
    # The data are fixed quantiles in a shuffled order, so that they raise no warning.
    rng, grid = np.random.default_rng(0), -np.log1p(-(np.arange(500) + 0.5) / 500)
    means = {"arrival": 1.0, "service": 0.8}
    return Run(
        per_replication(model),
        {name: Input(mean * rng.permutation(grid), "gamma") for name, mean in means.items()},
        output=None,
        budget=None,
        confidence_level=0.95,
        rng=1,
        runner=Runner(workers=workers, progress=False),
        settings={"method": "benchmark"},
    )


def speed_up(customers: int, replications: int, rounds: int) -> dict[str, float]:
    """Median ratios of wall time, one worker to two, with and without starting the processes."""

    def model(draw: Mapping[str, Sample], seed: int) -> float:
        return mean_wait(draw["arrival"], draw["service"], customers)

    def timed(workers: int) -> tuple[float, float]:
        start = time.perf_counter()
        with open_run(model, workers) as run:
            run.execution.simulate(run.question.resample(12))
            ready = time.perf_counter()
            run.execution.simulate(run.question.resample(replications))
            simulating = time.perf_counter() - ready
        return simulating, time.perf_counter() - start

    pairs = [(timed(1), timed(N_WORKERS)) for _ in range(rounds)]
    return {
        "replication_ms": statistics.median(1e3 * one[0] / replications for one, _ in pairs),
        "running": statistics.median(one[0] / two[0] for one, two in pairs),
        "whole_call": statistics.median(one[1] / two[1] for one, two in pairs),
        "start_seconds": statistics.median(
            (two[1] - two[0]) - (one[1] - one[0]) / 2 for one, two in pairs
        ),
    }


def sampler_cost(customers: int, rounds: int, batch: int = 5) -> dict[str, float]:
    """CPU time through `Run`, over that of the bare model with other sources of values.

    Each round times all the variants in turn, and the figures are medians over rounds.
    """

    def model(draw: Mapping[str, Sample], seed: int) -> float:
        return mean_wait(draw["arrival"], draw["service"], customers)

    def seconds(work: Callable[[], object]) -> float:
        start = time.process_time()
        work()
        return time.process_time() - start

    own, rng = random.Random(0), np.random.default_rng(0)

    def from_lists() -> float:
        values = [rng.exponential([[1.0], [0.8]], (2, customers)).tolist() for _ in range(batch)]
        return seconds(lambda: [mean_wait(g.pop, s.pop, customers) for g, s in values])

    def from_random() -> float:
        gap, service = (lambda: own.gammavariate(1.01, 1)), (lambda: own.gammavariate(1.01, 0.8))
        return seconds(lambda: [mean_wait(gap, service, customers) for _ in range(batch)])

    with open_run(model) as run:
        rows = run.question.fitted.expand(batch, -1)
        run.execution.simulate(rows)
        times = [
            (from_lists(), seconds(lambda: run.execution.simulate(rows)), from_random())
            for _ in range(rounds)
        ]
    return {
        "replication_ms": statistics.median(1e3 * free / batch for free, _, _ in times),
        "over_free": statistics.median(ours / free - 1 for free, ours, _ in times),
        "over_random": statistics.median(ours / usual - 1 for _, ours, usual in times),
    }


def report_sampler() -> None:
    print("Sampler and runner together (target: adds under 5%)")
    for customers, rounds in scaled([(1000, 60), (5000, 15)], [(100, 2)]):
        cost = sampler_cost(customers, rounds)
        print(
            f"  {customers:,} customers, {cost['replication_ms']:.1f} ms a replication: "
            f"{cost['over_free']:+.1%} against values drawn beforehand, "
            f"{cost['over_random']:+.1%} against random.gammavariate"
        )


def report_workers() -> None:
    speed = speed_up(*scaled((5000, 100, 3), (50, 10, 1)))
    print(
        f"Two workers against one, {speed['replication_ms']:.0f} ms a replication (target: 1.7)\n"
        f"  {speed['running']:.2f} times as fast once started; {speed['whole_call']:.2f} over the "
        f"whole call, of which starting and stopping take {speed['start_seconds']:.1f} s"
    )


def main() -> None:
    report_sampler()
    report_workers()


if __name__ == "__main__":
    main()
