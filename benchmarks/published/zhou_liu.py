"""Tables 1 and 2 of Zhou and Liu (2018): an M/M/1 queue's length, as 1,000 arrivals are seen.

Run `python -m benchmarks.published.zhou_liu [runs]`.
"""

import functools
import math
import sys
import warnings
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from torch import Tensor

from iuq_gp import Input, IUQWarning, OnlineQuantifier
from iuq_gp.simulators import Draw

from ..sizes import scaled, some

ARRIVAL_RATE, SERVICE_RATE = 5.0, 10.0
HISTORY, HORIZON = 50, scaled(1000, 200)
TIMES = some([200, 600, 1000])
LEVEL = 0.9

PUBLISHED_RESTARTS = {100: 93, 1000: 48, 100_000: 3}
# By particles and time: the mean and standard deviation, over 1,000 runs, of the posterior mass in
# the interval less 0.9; for the particle method, then for the naive one.
PUBLISHED_MASS = {
    (100, 200): (-0.01507, 0.0891, -0.0918, 0.106),
    (100, 600): (-0.0185, 0.0953, -0.0856, 0.1032),
    (100, 1000): (-0.0240, 0.0950, -0.0911, 0.1075),
    (500, 200): (0.00332, 0.0575, -0.0381, 0.0685),
    (500, 600): (-0.00659, 0.0784, -0.0397, 0.0716),
    (500, 1000): (-0.0129, 0.0910, -0.0366, 0.0704),
    (1000, 200): (0.0125, 0.0398, -0.0268, 0.0619),
    (1000, 600): (0.00449, 0.0505, -0.0252, 0.0585),
    (1000, 1000): (-0.0000686, 0.0726, -0.025, 0.0614),
}

Resampling = Literal["systematic", "multinomial"]


class QueueLength:
    """The exact mean number in the system, at a known service rate."""

    def unstable(self, draw: Draw) -> Tensor:
        return draw["arrival"].mean * SERVICE_RATE <= 1

    def __call__(self, draw: Draw) -> Tensor:
        return (draw["arrival"].mean * SERVICE_RATE - 1).reciprocal()


class Run(NamedTuple):
    """The restarts, and at each of `TIMES` the posterior mass in each method's interval."""

    restarts: int
    masses: list[float]
    naive_masses: list[float]


def posterior_mass(gaps: NDArray[np.float64], low: float, high: float) -> float:
    rates = [SERVICE_RATE * (1 - 1 / (1 + length)) for length in (low, high)]
    return float(np.diff(stats.gamma.cdf(rates, len(gaps), scale=1 / gaps.sum()))[0])


def naive_mass(gaps: NDArray[np.float64], n: int, rng: np.random.Generator) -> float:
    """The naive method draws `n` fresh rates at each time, and interpolates their quantiles."""
    rates = rng.gamma(len(gaps), 1 / gaps.sum(), n)
    tails = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
    return posterior_mass(gaps, *np.quantile(rates / (SERVICE_RATE - rates), tails, method="hazen"))


@functools.cache
def run(particles: int, resampling: Resampling, seed: int) -> Run:
    rng = np.random.default_rng([2018, seed])
    gaps = rng.exponential(1 / ARRIVAL_RATE, HISTORY + HORIZON)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IUQWarning)
        online = OnlineQuantifier(
            QueueLength(),
            {"arrival": Input(gaps[:HISTORY], "exponential")},
            particles=particles,
            replications=1,
            confidence_level=LEVEL,
            resampling=resampling,
            rng=seed,
        )
        intervals = [online.update({"arrival": gap}) for gap in gaps[HISTORY:]]
    per_step = max(2, round((online.n_restarts + 1) * particles / HORIZON))
    return Run(
        online.n_restarts,
        [posterior_mass(gaps[: HISTORY + t], *intervals[t - 1]) for t in TIMES],
        [naive_mass(gaps[: HISTORY + t], per_step, rng) for t in TIMES],
    )


def summary(values: Sequence[float], digits: int = 1) -> str:
    """The mean ± its standard error, and the standard deviation in brackets."""
    mean, spread = np.mean(values), np.std(values, ddof=1)
    return f"{mean:.{digits}f} ± {spread / math.sqrt(len(values)):.{digits}f} ({spread:.{digits}f})"


def main(n_runs: int = scaled(30, 1)) -> None:
    print("Mean ± standard error (standard deviation of one run).\n")
    print("| Particles | Runs | Published restarts | Multinomial | Systematic |")
    print("|---" * 5 + "|")
    modes: tuple[Resampling, ...] = ("multinomial", "systematic")
    for particles, published in some(PUBLISHED_RESTARTS.items()):
        n = n_runs if particles <= 1000 else max(2, n_runs // 10)
        found = [summary([run(particles, m, s).restarts for s in range(n)]) for m in modes]
        print(f"| {particles:,} | {n} | {published} | {' | '.join(found)} |", flush=True)

    print(f"\nPosterior mass in the 90% interval, in %, over {n_runs} runs.\n")
    print("| Particles | Time | Published | Multinomial | Published naive | Naive | Systematic |")
    print("|---" * 7 + "|")
    for (particles, time), figures in some(PUBLISHED_MASS.items()):
        theirs = [
            f"{100 * LEVEL + error:.1f} ± {spread / math.sqrt(1000):.1f} ({spread:.1f})"
            for error, spread in 100 * np.reshape(figures, (2, 2))
        ]
        papers, defaults = ([run(particles, m, s) for s in range(n_runs)] for m in modes)
        at = TIMES.index(time)
        cells = [
            theirs[0],
            summary([100 * one.masses[at] for one in papers]),
            theirs[1],
            summary([100 * one.naive_masses[at] for one in papers]),
            summary([100 * one.masses[at] for one in defaults]),
        ]
        print(f"| {particles:,} | {time:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
