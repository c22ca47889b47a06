"""Table 2 of Yi, Xie and Zhou (2015): screening against equal allocation on an M/M/1/50 queue.

Run with `python -m benchmarks.published.yi_xie_zhou`.

The paper resamples empirical distributions, and takes its true percentiles from long runs with
errors of up to 2%. Here the inputs are exponential, so the truth is a closed form, and a run can
start in the steady state instead of warming up. `--warmup 150` adds the paper's warm-up, which
leaves each run's distribution alone but weakens the common random numbers.
"""

import argparse
import math
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from iuq_gp import Input, IUQWarning, direct_bootstrap, screening_bootstrap
from simulators import MM1K, Draw
from simulators.waiting import serve

from ..sizes import scaled, some

CAPACITY, OBSERVATIONS, LEVEL, TOLERANCE = 50, 100, 0.99, 0.05
BUDGET = scaled(10**8, 10_000)  # in a full run, never reached
N_DATASETS = scaled(60, 1)
SHORT_RUNS = tuple(some([(500, 10), (1000, 10)]))
# (resamples, run length): mean and standard deviation in % of the relative error over 100 runs,
# for screening and then equal allocation, at the lower and then the upper percentile.
PUBLISHED = {
    (500, 10): [[(0.71, 0.50), (2.04, 1.63)], [(2.26, 2.02), (5.21, 4.38)]],
    (1000, 10): [[(0.47, 0.39), (1.86, 1.65)], [(2.13, 1.80), (4.47, 4.30)]],
    (500, 100): [[(0.94, 1.74), (1.42, 1.14)], [(3.20, 7.94), (3.84, 4.20)]],
}


@dataclass(frozen=True)
class SteadyQueue:
    """The time-average number in an M/M/1/50 system that starts in its steady state."""

    length: float
    warmup: float

    def __call__(self, draw: Draw) -> Tensor:
        gap, service, end = draw["arrival"].mean, draw["service"].mean, self.warmup + self.length
        states = torch.arange(CAPACITY + 1, device=draw.device)
        cumulative = ((service / gap).log()[:, None] * states).softmax(1).cumsum(1)
        uniform = (-draw["arrival"](1) / gap[:, None]).exp()
        present = (cumulative < uniform).sum(1, keepdim=True).clamp_max(CAPACITY)

        clock = draw["arrival"](math.ceil(end / float(gap.min()))).cumsum(1)
        while clock[:, -1].min() < end:
            clock = torch.cat([clock, clock[:, -1:] + draw["arrival"](16).cumsum(1)], dim=1)
        # Those present at time 0 take the first places; everyone else keeps their service time.
        n, most = clock.shape[1], int(present.max())
        place = torch.arange(n + most, device=draw.device) - present
        clock = torch.where(place < 0, 0, clock.gather(1, place.clamp(0, n - 1)))
        services = draw["service"](CAPACITY + n + most).gather(1, place + CAPACITY)

        total = torch.zeros_like(gap)
        for visits in serve(clock, services, None, 1, CAPACITY):
            departure = (visits.arrival + visits.wait + visits.service).clamp_max(end)
            stays = (departure - visits.arrival.clamp_min(self.warmup)).clamp_min(0)
            piece = (stays * (visits.position < n + most)).sum(1)
            total[visits.rows] = total[visits.rows] * visits.continues + piece
        return total / self.length


def experiment(seed: int, n_resamples: int, queue: SteadyQueue) -> tuple[np.ndarray, int, int]:
    """Relative errors in % (end × method), the replications, and the ends inside their CI_k."""
    rng = np.random.default_rng([n_resamples, seed])
    inputs = {
        "arrival": Input(rng.exponential(1 / 6, OBSERVATIONS), "exponential"),
        "service": Input(rng.exponential(1 / 10, OBSERVATIONS), "exponential"),
    }
    options = {"n_resamples": n_resamples, "confidence_level": LEVEL, "rng": seed}
    ideal = direct_bootstrap(MM1K(CAPACITY), inputs, output="number_in_system", **options)
    screened = screening_bootstrap(queue, inputs, budget=BUDGET, tolerance=TOLERANCE, **options)
    # Screening gives the point estimate 5% on top of its search, and equal allocation 10% of all.
    searched = round(screened.n_replications / 1.05)
    equal = direct_bootstrap(queue, inputs, budget=round(searched / 0.9), **options)

    truth = ideal.confidence_interval
    found = np.array([[end.estimate for end in screened.endpoints], equal.confidence_interval])
    held = sum(
        end.interval.low <= value <= end.interval.high
        for end, value in zip(screened.endpoints, truth, strict=True)
    )
    return 100 * np.abs(found / truth - 1).T, searched, held


def main(
    n_datasets: int = N_DATASETS,
    warmup: float = 0,
    settings: tuple[tuple[int, int], ...] = SHORT_RUNS,
) -> None:
    """Print the mean relative error of each percentile, in %, beside the published one."""
    print(f"Mean relative error in % ± its standard error, over {n_datasets} data sets.\n")
    print("| Resamples | Run length | End | Screening | Published | Equal allocation | Published |")
    print("|---|---|---|---|---|---|---|")
    notes = []
    for n_resamples, length in settings:
        queue = SteadyQueue(length, warmup)
        with warnings.catch_warnings(action="ignore", category=IUQWarning):
            runs = [experiment(seed, n_resamples, queue) for seed in range(n_datasets)]
        errors, replications, held = map(np.array, zip(*runs, strict=True))
        for k, side in enumerate(("lower", "upper")):
            cells = [f"{n_resamples:,}", str(length), side]
            for method, (mean, deviation) in enumerate(PUBLISHED[n_resamples, length][k]):
                ours = errors[:, k, method]
                cells.append(f"{ours.mean():.2f} ± {stats.sem(ours):.2f}")
                cells.append(f"{mean:.2f} ± {deviation / 10:.2f}")
            print(f"| {' | '.join(cells)} |", flush=True)
        notes.append(
            f"With {n_resamples:,} resamples and run length {length} the search took "
            f"{replications.mean():,.0f} ± {stats.sem(replications):,.0f} replications, and "
            f"{held.sum()} of {2 * n_datasets} true percentiles lay in their 95% intervals."
        )
    print("", *notes, sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=N_DATASETS)
    parser.add_argument("--warmup", type=float, default=0)
    parser.add_argument("--row", choices=[f"{b},{length}" for b, length in PUBLISHED])
    arguments = parser.parse_args()
    rows = SHORT_RUNS if arguments.row is None else (tuple(map(int, arguments.row.split(","))),)
    main(arguments.datasets, arguments.warmup, rows)
