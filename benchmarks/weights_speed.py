"""The cost of mixture weights against their paths, and of online step 10,000 against step 10.

Run `python -m benchmarks.weights_speed`. Times are medians; run it on an idle machine.
"""

import copy
import statistics
import time
import warnings

import numpy as np

from iuq_gp.baselines.likelihood_ratio.estimators import WeightedAverages, mixture_sampling
from iuq_gp.baselines.online import OnlineQuantifier
from iuq_gp.errors import IUQWarning
from iuq_gp.inputs.collection import families_with_densities
from iuq_gp.inputs.input import Input
from iuq_gp.running.run import Run
from iuq_gp.simulators import MM1K, Queue

from .sizes import scaled

SIZE, LATE_STEP = scaled((1000, 10_000), (50, 20))
QUEUE = Queue(capacity=10, warmup=50, customers=150)


def make_inputs(family: str, seed: int) -> dict[str, Input]:
    rng = np.random.default_rng(seed)
    means = {"arrival": 1 / 0.9, "service": 1.0}
    return {name: Input(rng.exponential(mean, 50), family) for name, mean in means.items()}


def weights_and_paths(family: str, seed: int) -> tuple[float, float]:
    """Seconds from paths to every resample's mean, and seconds to simulate those paths."""
    with Run(
        QUEUE,
        make_inputs(family, seed),
        output="time_in_system",
        budget=None,
        confidence_level=0.9,
        rng=seed,
        runner=None,
        settings={"method": "weights_speed"},
    ) as run:
        targets = run.question.resample(SIZE)
        run.execution.simulate(run.question.fitted)  # the first call also checks the data
        began = time.perf_counter()
        run.execution.simulate(targets)  # timed without the cost of keeping paths
        simulating = time.perf_counter() - began
        batch = run.execution.simulate(targets, paths=True)

        began = time.perf_counter()
        sampling = mixture_sampling(
            run, families_with_densities(run.question.inputs, ""), targets, SIZE
        )
        averages, outputs = WeightedAverages(targets), batch.outputs["time_in_system"]
        for block in sampling.likelihood.log_ratios(
            batch.paths, sampling.samplers, sampling.shares
        ):
            averages.add(block, outputs[averages.n_paths : averages.n_paths + block.shape[1]])
        averages.estimates(normalise=True)
        return time.perf_counter() - began, simulating


def early_and_late_updates(repeats: int) -> tuple[float, float]:
    """Seconds for the update at step 10 and at step 10,000, neither with a restart."""
    gaps = np.random.default_rng(0).exponential(1 / 0.9, LATE_STEP)
    online = OnlineQuantifier(MM1K(10), make_inputs("exponential", 0), output="wait", rng=0)
    before = {}
    for step, gap in enumerate(gaps, start=1):
        if step in (10, LATE_STEP):
            before[step] = copy.deepcopy(online)
        online.update({"arrival": gap})
    seconds: dict[int, list[float]] = {step: [] for step in before}
    for gap in gaps[:repeats]:
        for step, saved in before.items():
            copied = copy.deepcopy(saved)
            began = time.perf_counter()
            copied.update({"arrival": gap})
            elapsed = time.perf_counter() - began
            if copied.n_restarts == saved.n_restarts:
                seconds[step].append(elapsed)
    return statistics.median(seconds[10]), statistics.median(seconds[LATE_STEP])


def main(repeats: int = scaled(15, 1)) -> None:
    print("| Work | Time (ms) | Against | Time (ms) | Ratio |")
    print("|---" * 5 + "|")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IUQWarning)
        for family in ("exponential", "gamma", "lognormal", "weibull"):
            times = [weights_and_paths(family, seed) for seed in range(repeats)]
            weights, paths = (statistics.median(column) for column in zip(*times, strict=True))
            print(
                f"| Mixture weights, {SIZE:,} × {SIZE:,}, {family} inputs | {1e3 * weights:.1f} | "
                f"Simulating the paths | {1e3 * paths:.1f} | {weights / paths:.2f} |"
            )
        early, late = early_and_late_updates(20 * repeats)
    print(
        f"| Online update at step {LATE_STEP:,} | {1e3 * late:.2f} | "
        f"At step 10 | {1e3 * early:.2f} | {late / early:.2f} |"
    )


if __name__ == "__main__":
    main()
