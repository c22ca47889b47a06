"""Coverage and width of the default interval for each kind of input.

python -m benchmarks.input_kinds [data sets] [words of the cases to run ...]
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

import iuq_gp as iuq
from iuq_gp.inputs.collection import InputSet
from iuq_gp.seeds import Seeds

from .sizes import EFFORT, scaled
from .tables import header, percentage, row

BUDGET, N_RESAMPLES = 600, scaled(10_000, 100)
COSTS, CHANCES = np.array([1.0, 2, 5, 12]), np.array([0.6, 0.25, 0.1, 0.05])
TIME, LIFE, DEMAND = stats.gamma(3), stats.weibull_min(1.5), stats.nbinom(3, 0.3)
PER_PERIOD, DAY_VARIANCE, CAPACITY = np.array([10, 20, 10]), 0.1, 45


class Case(NamedTuple):
    observe: Callable  # from a NumPy generator to the input
    simulate: Callable  # from the input's source to outputs
    response: Callable  # from the input and n × D parameters to n exact mean outputs
    truth: float


def summary(rng):
    values = TIME.rvs(40, random_state=rng)
    return iuq.Input.from_summary(mean=values.mean(), std=values.std(ddof=1), n=40, family="gamma")


def counts(rng):
    return iuq.Input.from_counts(dict(zip("abcd", rng.multinomial(100, CHANCES), strict=True)))


def censored(rng):
    lives, limits = LIFE.rvs((2, 100), random_state=rng)
    return iuq.Input(np.minimum(lives, limits), "weibull", censored=limits < lives)


def groups(rng):
    day = np.arange(15).repeat(rng.integers(10, 31, 15))
    slowness = rng.gamma(16, 1 / 16, 15)
    return iuq.Input(TIME.rvs(len(day), random_state=rng) * slowness[day], "gamma", by=day)


def joint(rng):
    logs = rng.multivariate_normal([0, 0.2], 0.25 * np.array([[1, 0.8], [0.8, 1]]), 100)
    return iuq.Joint({"load": np.exp(logs[:, 0]), "strength": np.exp(logs[:, 1])})


def overloaded(rows):
    return (rows["load"] > rows["strength"]).double()


def share_overloaded(model, parameters):
    rows = model.distribution
    terms = overloaded(rows.shown(rows.keyed.atoms))[:, None]
    return rows.keyed.averages(torch.from_numpy(parameters[:, -1:]), terms)[:, 0].numpy()


def unequal_days(rng):
    factors = rng.gamma(1 / DAY_VARIANCE, DAY_VARIANCE, (30, 1))
    return iuq.Arrivals.from_counts(rng.poisson(factors * PER_PERIOD), range(4))


def excess(mean, variance, level):
    """E(N − level)₊ of a negative binomial, through E(level − N)₊."""
    p = np.minimum(mean / variance, 1 - 1e-9)
    return mean - level + stats.nbinom.cdf(np.arange(level)[:, None], mean * p / (1 - p), p).sum(0)


def turned_away(model, parameters):
    mean = parameters[:, :3].sum(1)
    return excess(mean, mean + parameters[:, 3:].sum(1) * mean**2, CAPACITY)


def mean_of(n):
    return lambda source: source(n).mean(1)


CASES = {
    "Summary of 40 gamma times; share above 5": Case(
        summary,
        lambda source: (source(50) > 5).double().mean(1),
        lambda _, p: stats.gamma.sf(5, (p[:, 0] / p[:, 1]) ** 2, scale=p[:, 1] ** 2 / p[:, 0]),
        TIME.sf(5),
    ),
    "Counts of 100 in four categories; mean cost": Case(
        counts,
        lambda source: torch.from_numpy(COSTS)[source(50).long()].mean(1),
        lambda _, p: COSTS[0] + p @ (COSTS[1:] - COSTS[0]),
        COSTS @ CHANCES,
    ),
    "100 Weibull lives, half censored; mean life": Case(
        censored, mean_of(50), lambda _, p: p[:, 0], LIFE.mean()
    ),
    "15 groups of 10 to 30 times; mean": Case(groups, mean_of(50), lambda _, p: p[:, 0], 3.0),
    "Joint, 100 rows correlated 0.8; chance that load exceeds strength": Case(
        joint,
        lambda source: overloaded(source(50)).mean(1),
        share_overloaded,
        stats.norm.sf(0.2 / 0.1**0.5),
    ),
    "Arrivals counted on 30 unequal days; number over capacity": Case(
        unequal_days,
        lambda source: (source(200).isfinite().sum(1) - CAPACITY).clamp_min(0).double(),
        turned_away,
        turned_away(None, np.array([[*PER_PERIOD, DAY_VARIANCE]]))[0],
    ),
    "60 negative binomial demands; shortage over 10": Case(
        lambda rng: iuq.Input(DEMAND.rvs(60, random_state=rng), "negative_binomial"),
        lambda source: (source(50) - 10).clamp_min(0).mean(1),
        lambda _, p: excess(p[:, 0], p[:, 1] ** 2, 10),
        excess(DEMAND.mean(), DEMAND.var(), 10)[0],
    ),
}


def one_data_set(case, seed):
    """Whether the interval covers, whether the ideal one does, their widths' ratio, any warning."""
    inputs = {"x": case.observe(np.random.default_rng(seed))}
    with warnings.catch_warnings(action="ignore", category=iuq.IUQWarning):
        result = iuq.metamodel_bootstrap(
            lambda draw: case.simulate(draw["x"]), inputs, budget=BUDGET, rng=seed, **EFFORT
        )
    resamples = InputSet(inputs).resample(N_RESAMPLES, Seeds(seed).generator("resamples"))
    low, high = np.quantile(case.response(inputs["x"], resamples.numpy()), [0.025, 0.975])
    found = result.confidence_interval
    covers = found.low <= case.truth <= found.high
    return covers, low <= case.truth <= high, found.width / (high - low), bool(result.warnings)


def main(n_datasets=scaled(200, 1), *words):
    columns = ("Coverage %", "Ideal %", "Width over ideal", "Warned %")
    header("Kinds of input", "Input and output", *columns)
    for name, case in CASES.items():
        if not words or any(word in name for word in words):
            covers, ideal, ratios, warned = np.array(
                [one_data_set(case, seed) for seed in range(int(n_datasets))]
            ).T
            shares = map(percentage, (covers, ideal))
            row(name, *shares, f"{np.median(ratios):.2f}", f"{100 * warned.mean():.0f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
