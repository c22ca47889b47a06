"""Table 1 of Feng and Song (2019): 90% intervals for the time in an M/M/1/10 queue.

Run `python -m benchmarks.published.feng_song [data sets]`.
"""

import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from iuq_gp import Input, IUQWarning, Result, direct_bootstrap, likelihood_ratio_bootstrap
from iuq_gp.coverage import CoverageStudy, coverage_study
from iuq_gp.inputs.model import InputModel
from iuq_gp.inputs.schemes import PARAMETRIC
from iuq_gp.simulators import MM1K, Queue, Simulator

from ..sizes import scaled, some

MEANS = {"arrival": 1 / 0.9, "service": 1.0}
EXACT = MM1K(10)
QUEUE = Queue(capacity=10, warmup=50, customers=150)
TRUTH = float(EXACT.means(*MEANS.values())["time_in_system"])

# By resamples, method and replications: coverage %, its standard error, width, its standard error.
PUBLISHED = {
    (1000, "true response", 1): (89.97, 0.30, 6.04, 0.015),
    (1000, "direct", 1): (97.53, 0.16, 8.38, 0.020),
    (1000, "mixture", 1000): (89.85, 0.30, 6.05, 0.017),
    (1000, "mixture", 100): (90.26, 0.30, 6.72, 0.025),
    (1000, "individual", 1000): (87.94, 0.33, 7.69, 0.129),
    (1000, "individual", 100): (83.89, 0.37, 10.71, 0.184),
    (100, "true response", 1): (89.25, 0.31, 5.97, 0.016),
    (100, "direct", 10): (90.70, 0.29, 6.24, 0.017),
    (100, "mixture", 1000): (89.14, 0.31, 5.98, 0.017),
    (100, "mixture", 100): (89.30, 0.31, 6.48, 0.024),
    (100, "individual", 1000): (86.01, 0.35, 7.38, 0.078),
    (100, "individual", 100): (83.47, 0.37, 10.50, 0.377),
}


class ParametricInput(Input):
    """Resampled from its fitted distribution, as in the paper, and known to suit its family."""

    def resample(self, n: int, generator: torch.Generator) -> Tensor:
        return self.observations.schemes()[PARAMETRIC](n, generator)

    def warnings(self, name: str, level: float) -> list[IUQWarning]:
        return []


def make_inputs(rng: np.random.Generator) -> Mapping[str, InputModel]:
    return {n: ParametricInput(rng.exponential(m, 50), "exponential") for n, m in MEANS.items()}


def study(
    method: Callable[..., Result], simulator: Simulator, n_datasets: int, **options: Any
) -> CoverageStudy:
    """Every row sees the same data sets."""
    options |= {"output": "time_in_system", "confidence_level": 0.9}
    return coverage_study(
        method, simulator, make_inputs, TRUTH, n_datasets=n_datasets, rng=2019, **options
    )


def cells(found: CoverageStudy) -> str:
    return (
        f"{100 * found.coverage:.1f} ± {100 * found.coverage_standard_error:.1f} | "
        f"{found.width:.2f} ± {found.width_standard_error:.2f} | {found.mean('warned')[0]:.0%}"
    )


def main(n_datasets: int = scaled(400, 2)) -> None:
    print(f"{n_datasets:,} data sets a row; ± is one standard error.\n")
    print(
        "| B | Method | R | Published coverage % | Published width | Coverage % | Width | Warned |"
    )
    print("|---" * 8 + "|")
    for (size, name, n), (coverage, error, width, width_error) in some(PUBLISHED.items(), 3):
        published = f"{coverage:.2f} ± {error:.2f} | {width:.2f} ± {width_error:.2f}"
        if name in ("true response", "direct"):
            # The budget holds two more replications for the point estimate.
            simulator = QUEUE if name == "direct" else EXACT
            budget = size * n + 2 if n == 1 else size * (n + 1)
            found = study(direct_bootstrap, simulator, n_datasets, n_resamples=size, budget=budget)
            print(f"| {size:,} | {name} | {n} | {published} | {cells(found)} |", flush=True)
            continue
        options = {"n_resamples": size, "budget": n, "weights": name}
        found = study(likelihood_ratio_bootstrap, QUEUE, n_datasets, normalise=False, **options)
        print(f"| {size:,} | {name} | {n:,} | {published} | {cells(found)} |", flush=True)
        if size == 1000:
            found = study(likelihood_ratio_bootstrap, QUEUE, n_datasets, **options)
            print(f"| {size:,} | {name}, normalised | {n:,} | | | {cells(found)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
