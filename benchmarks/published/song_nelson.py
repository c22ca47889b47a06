"""Tables 1 and 2 of Song and Nelson (2013): an activity network, and remote order taking.

Run with `python -m benchmarks.published.song_nelson`.

The paper's order-taking data are not published. Ours are exponential, with its sample sizes and
sample means.
"""

import argparse
import warnings

import numpy as np
from scipy import stats

from iuq_gp import Input, IUQWarning
from iuq_gp.baselines.regression import RegressionResult, regression_contributions
from simulators import ActivityNetwork, RemoteOrders

from ..sizes import scaled

BUDGET, OBSERVATIONS = 10_000, 100
N_NETWORKS, N_ORDER_SYSTEMS = scaled((200, 30), (1, 1))
FIGURES = ["x1", "x2", "x3", "x4", "x5", "γ̂", "γ̂, lower bound", "γ̂, upper bound", "γ̃"]
# By resamples: the average of each figure, and its standard error.
TABLE_1 = {
    50: (
        [0.00901, 0.00334, 0.00739, 0.00276, 0.00855, 9.778, 7.146, 13.298, 10.392],
        [0.00045, 0.00030, 0.00043, 0.00021, 0.00047, 0.145, 0.138, 0.167, 0.115],
    ),
    10_000: (
        [0.00859, 0.00290, 0.00644, 0.00312, 0.00901, None, None, None, 10.243],
        [0.00036, 0.00022, 0.00039, 0.00023, 0.00041, None, None, None, 0.092],
    ),
}
# Observations, their mean in seconds, and the input's share.
TABLE_2 = {
    "arrival1": (351, 307.0, 0.01558),
    "arrival2": (153, 701.3, 0.02079),
    "arrival3": (421, 256.1, 0.01139),
    "arrival4": (261, 413.0, 0.00691),
    "arrival5": (342, 308.9, 0.00262),
    "arrival6": (354, 304.4, 0.00868),
    "arrival7": (472, 228.5, 0.00209),
    "order": (150, 84.8, 0.92882),
    "moving": (70, 5.4, 0.00312),
}


def network_study(seed: int, n_resamples: int, paired: bool = False) -> list[float]:
    rng = np.random.default_rng(seed)
    inputs = {name: Input(rng.exponential(1, OBSERVATIONS), "empirical") for name in FIGURES[:5]}
    result = regression_contributions(
        ActivityNetwork(),
        inputs,
        budget=BUDGET,
        n_resamples=n_resamples,
        common_random_numbers=paired,
        rng=seed,
    )
    variances = [part.variance for part in result.contributions.values()]
    interval = result.gamma_interval or (np.nan, np.nan)
    return [*variances, result.gamma, *interval, result.gamma_regression]


def network_truth(n: int = scaled(2_000_000, 10_000)) -> list[float]:
    """The contributions and γ to first order in 1/m, by NumPy alone.

    A contribution is Var E[Y | X] / m. Two runs that share only X have that variance as their
    covariance.
    """

    def duration(x: np.ndarray) -> np.ndarray:
        return np.max([x[0] + x[3], x[0] + x[2] + x[4], x[1] + x[4]], axis=0)

    first, second = np.random.default_rng(0).exponential(1, (2, 5, n))
    y, other = duration(first), duration(second)
    variances = []
    for activity in range(5):
        shared = duration(np.where(np.arange(5)[:, None] == activity, first, second))
        variances.append(np.cov(y, shared - other)[0, 1] / OBSERVATIONS)
    gamma = np.sqrt(BUDGET * sum(variances) / y.var())
    return [*variances, gamma, np.nan, np.nan, gamma]


def order_study(seed: int) -> RegressionResult:
    rng, inputs = np.random.default_rng(seed), {}
    for name, (size, mean, _) in TABLE_2.items():
        values = rng.exponential(1, size)
        inputs[name] = Input(values * mean / values.mean(), "empirical")
    budget = scaled(BUDGET, 500)
    return regression_contributions(
        RemoteOrders(), inputs, budget=budget, n_nominal=budget // 10, rng=seed
    )


def cell(mean: float | None, error: float | None, digits: int) -> str:
    if mean is None or np.isnan(mean):
        return ""
    return f"{mean:.{digits}f}" + ("" if error is None else f" ± {error:.{digits}f}")


def print_table(header: list[str], rows: list[list[str]]) -> None:
    for cells in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(cells)} |", flush=True)


def network_table(n_datasets: int) -> None:
    def ours(n_resamples: int, paired: bool = False) -> tuple[np.ndarray, np.ndarray]:
        runs = np.array([network_study(seed, n_resamples, paired) for seed in range(n_datasets)])
        if n_resamples == BUDGET:
            runs[:, FIGURES.index("γ̂")] = np.nan
        return runs.mean(0), runs.std(0, ddof=1) / np.sqrt(n_datasets)

    columns = {
        "B = 50, R = 200": ours(50),
        "Published for B = 50": TABLE_1[50],
        "B = 10,000, R = 1": ours(10_000),
        "Published for B = 10,000": TABLE_1[10_000],
        "B = 50, common random numbers": ours(50, paired=True),
        "True, to first order": (network_truth(), [None] * len(FIGURES)),
    }
    rows = [
        [name, *(cell(mean[k], error[k], 5 if k < 5 else 2) for mean, error in columns.values())]
        for k, name in enumerate(FIGURES)
    ]
    print(f"Activity network: means ± standard errors over {n_datasets} data sets.\n")
    print_table(["Figure", *columns], rows)


def order_table(n_datasets: int) -> None:
    results = [order_study(seed) for seed in range(n_datasets)]
    figures = {
        f"Share of {name}": ([r.contributions[name].share for r in results], share, 4)
        for name, (_, _, share) in TABLE_2.items()
    }
    figures["γ̂, lower bound"] = ([r.gamma_interval.low for r in results], 15.5, 1)
    figures["γ̂, upper bound"] = ([r.gamma_interval.high for r in results], 19.4, 1)
    rows = [
        [
            name,
            cell(np.mean(values), stats.sem(values), digits),
            cell(np.std(values, ddof=1), None, digits),
            cell(published, None, digits),
        ]
        for name, (values, published, digits) in figures.items()
    ]
    print(f"\nRemote order taking: means ± standard errors over {n_datasets} data sets.\n")
    print_table(["Figure", "Ours", "Standard deviation of one run", "Published, one run"], rows)


def main(n_networks: int = N_NETWORKS, n_order_systems: int = N_ORDER_SYSTEMS) -> None:
    """Print both tables beside the published figures."""
    with warnings.catch_warnings(action="ignore", category=IUQWarning):
        network_table(n_networks)
        order_table(n_order_systems)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--networks", type=int, default=N_NETWORKS, help="data sets for the network"
    )
    parser.add_argument(
        "--orders", type=int, default=N_ORDER_SYSTEMS, help="data sets for order taking"
    )
    arguments = parser.parse_args()
    main(arguments.networks, arguments.orders)
