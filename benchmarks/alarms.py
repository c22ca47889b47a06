"""How often sound data and sound models get a warning. Run by `benchmarks.adaptive alarms`."""

import math
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import iuq_gp as iuq
from iuq_gp.inputs.collection import InputSet
from iuq_gp.simulators import MM1, Queue, difference, per_replication

from . import problems
from .problems import exponential, gamma
from .sizes import scaled, some
from .tables import header, percentage, row

SIZES = some([30, 100, 1000])
EDGES = [480, 510, 540]
OF_DATA_OR_MODEL = (iuq.IUQWarning, iuq.BootstrapBiasWarning)
"""Exactly these classes. The others judge a sample's size, order or fit, or the budget."""


def observed(inputs, size, rng):
    return {
        name: iuq.Input(distribution.rvs(size, random_state=rng), family)
        for name, (family, distribution) in inputs.items()
    }


def chosen(*distributions):
    return partial(observed, {str(k): ("auto", each) for k, each in enumerate(distributions)})


def dated(per_day, count_empty_days, size, rng):
    """A log of `size` working days, which leaves out weekends and a few holidays."""
    weekdays = pd.bdate_range("2024-01-01", periods=size + size // 20)
    dates = weekdays[np.sort(rng.choice(len(weekdays), size, replace=False))]
    labels = dates.repeat(rng.poisson(per_day, size))
    times = rng.uniform(EDGES[0], EDGES[-1], len(labels))
    return {"arrival": iuq.Arrivals(times, EDGES, labels, size if count_empty_days else None)}


def data_sets():
    def named(problem):
        families = ", ".join(dict.fromkeys(family for family, _ in problem.inputs.values()))
        return families, lambda size, rng: problem.with_size(size).draw_inputs(rng)

    others = {
        "a": ("weibull", stats.weibull_min(1.5)),
        "b": ("normal", stats.norm()),
        "c": ("beta", stats.beta(2, 5)),
    }
    mixed = replace(problems.QUEUE, inputs=others)
    return dict(map(named, (problems.QUEUE, problems.PROFIT, problems.DISCRETE, mixed))) | {
        "auto: gamma, lognormal": chosen(stats.gamma(2), stats.lognorm(0.6)),
        "auto: poisson, party sizes": chosen(stats.poisson(4), stats.binom(6, 0.37, loc=1)),
        "auto: normal, 2% of it negative": chosen(stats.norm(2)),
        "dated arrivals: 20 a day, with holidays": partial(dated, 20, False),
        "dated arrivals: 2 a day, with days=": partial(dated, 2, True),
    }


def data_alarms(n_datasets):
    def warned(draw, size, rng):
        try:
            return bool(InputSet(draw(size, rng)).warnings())
        except iuq.InputError:
            return True

    header("Data sets with a false warning or error, %", "Inputs", *map(str, SIZES))
    for name, draw in data_sets().items():
        rngs = {size: np.random.default_rng(size) for size in SIZES}
        found = [[warned(draw, size, rngs[size]) for _ in range(n_datasets)] for size in SIZES]
        row(name, *map(percentage, found))


@per_replication
def clinic(draw, seed):
    """A day's mean wait, with a rare branch and randomness of its own."""
    own, backlog, waits = np.random.default_rng(seed), 0.0, [0.0]
    while (gap := draw["arrival"]()) < math.inf:
        waits.append(max(0.0, backlog - gap))
        backlog = waits[-1] + draw["service"]() + (draw["repair"]() if own.random() < 0.02 else 0)
    return np.mean(waits)


@per_replication
def takings(draw, seed):
    return sum(draw["bill"]() for _ in range(5) for _ in range(draw["party"]()))


@per_replication
def late(draw, seed):
    """An output that is often the same from one replication to the next."""
    return float(sum(draw["service"]() for _ in range(3)) > 2 * draw["arrival"]())


def profit(draw):
    """It falls with the load, and leaves its value under overload to be inferred."""
    return 10 - Queue(customers=50)(draw)["wait"]


profit.unstable = MM1().unstable


def sound_models():
    """By name: the simulator, its output, and how to draw 100 observations of its inputs."""

    def sampled(**inputs):
        return partial(observed, inputs, 100)

    def day(rng):
        return dated(20, False, 40, rng) | sampled(service=("auto", stats.gamma(3)))(rng)

    queue = sampled(arrival=exponential(1), service=gamma(3, 0.8))
    markovian = sampled(arrival=exponential(1), service=exponential(0.8))
    pair = difference(*(Queue(n, customers=50, steady_state=True) for n in (1, 2)))
    known = (problems.PROFIT, problems.FAILURE, problems.WAVES, problems.MAXIMUM, problems.WIDE)
    return {p.name: (p.simulator, p.output, p.draw_inputs) for p in known} | {
        "Queue on a dated day": (Queue(horizon=60), "wait", day),
        "MM1's utilisation, near overload": (MM1(), "utilisation", markovian),
        "Difference of queues, near overload": (pair, "wait", queue),
        "Profit, near overload": (profit, None, queue),
        "per_replication: clinic": (
            clinic,
            None,
            lambda rng: day(rng) | sampled(repair=exponential(5))(rng),
        ),
        "per_replication: takings": (
            takings,
            None,
            sampled(party=("auto", stats.binom(6, 0.37, loc=1)), bill=("auto", stats.gamma(4))),
        ),
        "per_replication: late or not": (late, None, queue),
    }


def analysis_alarms(n_datasets):
    """The metamodel is far slower than the direct bootstrap, so it takes every fourth data set."""
    columns = ("Analyses", "About the model or kind of data %", "With order and fit %")
    header("Whole analyses with a false warning", "Model", *columns)
    everything = []
    for name, (simulator, output, draw) in some(sound_models().items()):
        found = []
        for seed in range(n_datasets):
            method = iuq.direct_bootstrap if seed % 4 else iuq.metamodel_bootstrap
            inputs = draw(np.random.default_rng(seed))
            with warnings.catch_warnings(record=True, action="always") as issued:
                method(simulator, inputs, output=output, budget=400, rng=seed)
            warned = any(warning.category in OF_DATA_OR_MODEL for warning in issued)
            found.append((warned, warned or bool(InputSet(inputs).warnings())))
        row(name, len(found), *map(percentage, zip(*found, strict=True)))
        everything += found
    row("All", len(everything), *map(percentage, zip(*everything, strict=True)))


def alarms(n_datasets=scaled(1000, 1)):
    data_alarms(n_datasets)
    analysis_alarms(max(n_datasets // 10, 2))
