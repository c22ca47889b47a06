"""Quantiles, shares and ratios against closed forms and brute force.

python -m benchmarks.measures [accuracy] [several] [resuming] [coverage] [large_tallies]
"""

import heapq
import resource
import tempfile
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from scipy import special

import iuq_gp as iuq
from iuq_gp.simulators import Queue, Tally

from .adaptive import percentile_interval
from .command import run_parts
from .sizes import EFFORT, PROCESSES, scaled, some
from .tables import header, paired_ratio, percentage, row

PLAIN = {"interval": "percentile", "n_resamples": 2000, **EFFORT}
QUIET, BUSY, OVERHEAD = 150, 300, 100  # patients a day, and a day's fixed cost
MEASURES = {
    "Pooled mean": "wait",
    "95th percentile": iuq.Quantile("wait", 0.95),
    "Share": iuq.Share("wait", at_most=2),
    "Ratio": iuq.Ratio("cost", "treated"),
    "Plain mean": "treated",
}


def gamma_cdf(x, mean, std):
    return special.gammainc((mean / std) ** 2, x * mean / std**2)


@dataclass(frozen=True)
class Clinic:
    """A busy day has twice the patients, who wait twice as long.

    `busy` says what makes one: an "input" above 1.1, the model's "own" coin, or "nothing", in
    which case every day has so many `patients`.
    """

    busy: str
    patients: int = 200

    def draw_inputs(self, rng):
        inputs = {"wait": iuq.Input(rng.gamma(2, 0.5, 100), "gamma")}
        load = {"load": iuq.Input(rng.exponential(1, 100), "exponential")}
        return inputs | load if self.busy == "input" else inputs

    def __call__(self, draw):
        if self.busy == "nothing":
            waits = draw["wait"](self.patients)
            return {"wait": Tally(waits), "first": waits[:, 0]}
        if self.busy == "input":
            busy = draw["load"](1) > 1.1
        else:
            busy = torch.rand(draw.batch_size, 1, generator=draw.generator) < 1 / 3
        waits, came = draw["wait"](BUSY) * (1 + busy), busy | (torch.arange(BUSY) < QUIET)
        draw["wait"].used(came.sum(1), unseen=True)
        cost = OVERHEAD + (waits * came).sum(1)
        return {"wait": Tally(waits, came), "cost": cost, "treated": came.sum(1)}

    def exact(self, measure, moments):
        mean, std = moments[:, :2].T
        chance = {"nothing": 0, "own": 1 / 3, "input": np.exp(-1.1 / moments[:, -1])}[self.busy]
        treated = QUIET + (BUSY - QUIET) * chance
        on_busy_days = BUSY * chance / treated

        def share(x):
            quiet, busy = (gamma_cdf(x / factor, mean, std) for factor in (1, 2))
            return quiet + on_busy_days * (busy - quiet)

        if isinstance(measure, iuq.Quantile):
            low, high = 0 * mean, 40 * mean
            for _ in range(30):
                enough = share(middle := (low + high) / 2) >= measure.p
                low, high = np.where(enough, low, middle), np.where(enough, middle, high)
            return high
        if isinstance(measure, iuq.Share):
            return share(measure.at_most)
        wait = mean * (1 + on_busy_days)
        return {"wait": wait, "treated": treated}.get(measure, wait + OVERHEAD / treated)

    def analyse(self, seed, output, budget, simulator=None, **options):
        inputs = self.draw_inputs(np.random.default_rng(seed))
        options = {"output": output, "budget": budget, "rng": seed, **PLAIN, **options}
        return iuq.metamodel_bootstrap(simulator or self, inputs, **options)

    def misses(self, result, measure):
        """Each end's distance from the ideal one over the width, and over its standard error."""
        ideal = percentile_interval(self.exact(measure, result.bootstrap_moments.numpy()))
        distances = np.abs(result.confidence_interval - ideal)
        return distances / np.ptp(ideal), distances / np.array(result.endpoint_standard_errors)


@cache
def alone(clinic, measure, budget, n_datasets):
    """The misses, `data sets × 2 × 2`, of calls for this measure alone."""
    results = (clinic.analyse(seed, measure, budget) for seed in range(n_datasets))
    return np.array([clinic.misses(result, measure) for result in results])


def accuracy(n_datasets=scaled(20, 1)):
    header("Endpoint error", "Busy days", "Measure", "Budget", "Error %", "Within 2 SE %")
    pooled = list(MEASURES.items())[:4]
    plain = iuq.Quantile("first", 0.9)
    cases = [
        (
            Clinic("nothing"),
            "95th percentile of 200 values a run",
            MEASURES["95th percentile"],
            600,
        ),
        (Clinic("nothing", 1), "90th percentile of a run's only value", plain, 6000),
        (Clinic("nothing"), "90th percentile of the first of its 200", plain, 6000),
        *((Clinic("input"), *measure, 600) for measure in pooled),
        *((Clinic("own"), *measure, 3000) for measure in pooled),
    ]
    for clinic, name, measure, budget in some(cases):
        errors, scores = alone(clinic, measure, budget, n_datasets).swapaxes(0, 1)
        error = percentage(errors.mean(1), 2)
        row(clinic.busy, name, f"{budget:,}", error, f"{100 * (scores <= 2).mean():.0f}")


def several(n_datasets=scaled(20, 1)):
    header("Five outputs on 600 replications", "Measure", "Alone %", "Together %", "Ratio")
    clinic = Clinic("input")
    results = [clinic.analyse(seed, [*MEASURES.values()], 600) for seed in range(n_datasets)]
    for name, measure in some(MEASURES.items()):
        own = alone(clinic, measure, 600, n_datasets)[:, 0].mean(1)
        shared = np.mean([clinic.misses(r.for_output(measure), measure)[0] for r in results], 1)
        errors = (percentage(each, 2) for each in (own, shared))
        row(name, *errors, paired_ratio(shared, own))


def resuming(n_datasets=scaled(40, 1)):
    columns = ("New replications", "Seeds used twice", "At once %", "Resumed %", "Ratio")
    header("A pooled mean, from 300 replications to 1,000", *columns)
    clinic, resumed, new, repeats = Clinic("own"), [], set(), 0
    for seed in range(n_datasets):
        with mock.patch.object(
            Clinic, "__call__", autospec=True, side_effect=Clinic.__call__
        ) as spy:
            first = clinic.analyse(seed, "wait", 300)
            n_calls, later = spy.call_count, clinic.analyse(seed, "wait", 1000, resume=first)
        draws = [call.args[1] for call in spy.call_args_list]
        del draws[n_calls]  # the first chunk is run again, to check the model
        new.add(sum(draw.batch_size for draw in draws[n_calls:]))
        repeats += len(draws) - len({draw.generator.initial_seed() for draw in draws})
        resumed.append(clinic.misses(later, "wait")[0].mean())
    errors = alone(clinic, "wait", 1000, n_datasets)[:, 0].mean(1), np.array(resumed)
    figures = (percentage(each, 2) for each in errors)
    row(", ".join(map(str, new)), repeats, *figures, paired_ratio(*errors[::-1]))


SERVERS, HORIZON, SERVICE = 2, 60, 1.4


def brute_force(n_days):
    """Every wait, and each day's mean wait and time in the system, by a plain loop."""
    rng, waits, days = np.random.default_rng(0), [], []
    for _ in range(n_days):
        arrivals = np.sort(rng.uniform(0, HORIZON, rng.poisson(HORIZON)))
        services, free, own = rng.gamma(2, SERVICE / 2, len(arrivals)), [0.0] * SERVERS, []
        for arrival, service in zip(arrivals.tolist(), services.tolist(), strict=True):
            start = max(arrival, free[0])
            heapq.heapreplace(free, start + service)
            own.append(start - arrival)
        waits.append(np.array(own))
        days.append((sum(own) / len(own), (sum(own) + services.sum()) / len(own)))
    return np.concatenate(waits), np.array(days)


def coverage(n_datasets=scaled(400, 1)):
    """The default interval. The first measure places the replications, and the rest use them."""
    waits, days = brute_force(scaled(100_000, 100))
    truths = {
        iuq.Quantile("each_wait", 0.9): np.quantile(waits, 0.9),
        "each_wait": waits.mean(),
        iuq.Share("each_wait", at_most=1): np.mean(waits <= 1),
        iuq.Ratio("wait", "time_in_system"): np.divide(*days.mean(0)),
    }
    queue, records = Queue(servers=SERVERS, horizon=HORIZON), []
    for seed in range(n_datasets):
        rng = np.random.default_rng(seed)
        inputs = {
            "arrival": iuq.Input(rng.exponential(1, 100), "exponential"),
            "service": iuq.Input(rng.gamma(2, SERVICE / 2, 100), "gamma"),
        }
        options = {"output": next(iter(truths)), "budget": 600, "n_resamples": 1000, "rng": seed}
        result = iuq.metamodel_bootstrap(queue, inputs, **options)
        each = [result.for_output(measure) for measure in truths]
        records.append([(*one.confidence_interval, one.adequacy.passed) for one in each])
    header("Coverage on a queue", "Measure", "Truth", "Coverage %", "Too few replications %")
    columns = np.transpose(records, (1, 2, 0))
    for one, truth, (low, high, passed) in zip(each, truths.values(), columns, strict=True):
        covered = percentage((low <= truth) & (truth <= high))
        row(one.output, f"{truth:.3f}", covered, f"{100 - 100 * passed.mean():.0f}")


def large_tallies():
    """In a process of its own, so that the peak is this job's."""
    columns = ("Peak memory, GB", "Result, MB", "Checkpoint, MB")
    header("10,000 values in each of 20,000 replications", *columns, "Percentile", "Share")
    with PROCESSES.Pool(1, warnings.simplefilter, ("ignore",)) as pool:
        pool.apply(one_large_run)


def one_large_run(size=scaled(10_000, 500), p=0.95):
    """The last two figures are the error that compression gives an end, over its standard error.

    The simulator also counts its values exactly, at the share's limit and at the true percentile.
    What the tallies get wrong of those counts is an output like any other. It is averaged as a
    surface with each end's own kriging weights would average it.
    """

    def model(draw):
        waits, mean = draw["wait"](size), draw["wait"].mean[:, None]
        under = [(waits <= limit).sum(1) for limit in (-np.log(1 - p) * mean, 1)]
        return {"wait": Tally(waits), "under 0": under[0], "under 1": under[1]}

    inputs = {"wait": iuq.Input(np.random.default_rng(0).exponential(1, 100), "exponential")}
    measures = [iuq.Quantile("wait", p), iuq.Share("wait", at_most=1)]
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("result", "checkpoint")]
        options = {
            "budget": scaled(20_000, 300),
            "rng": 0,
            "runner": iuq.Runner(checkpoint=files[1]),
        }
        result = iuq.metamodel_bootstrap(model, inputs, output=measures, **PLAIN, **options)
        result.save(files[0])
        sizes = [f"{file.stat().st_size / 1e6:.0f}" for file in files]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6

    experiment, ratios = result._experiment.main, []
    means = experiment.design.points[experiment.point]
    counted = experiment.tallies["wait"].at_most(torch.cat([-np.log(1 - p) * means, means**0], 1))
    for index, (measure, slope) in enumerate(
        zip(measures, (means[:, 0] / (1 - p), 1), strict=True)
    ):
        lost = (counted[:, index] - experiment.outputs[f"under {index}"]) / size * slope
        ratios.append(f"{error_over_noise(result.for_output(measure), lost):.3f}")
    row(f"{peak:.2f}", *sizes, *ratios)


@torch.no_grad()
def error_over_noise(result, lost):
    """The larger end's root mean square error from each replication's loss, over its own."""
    model, (counts, means, variances) = result.model, result._experiment.main.statistics(lost)
    kriging, slopes = model.kriging, model.slope(model.kriging.fitted())
    order = result.bootstrap_distribution.argsort()
    ends = result.bootstrap_moments[order[[len(order) // 40, -len(order) // 40]]]
    trends, weights = kriging.solve(torch.eye(len(counts), dtype=torch.float64))
    at_ends = model.covar_module(model.features(ends), kriging.points).to_dense() @ weights.T
    effects = (at_ends + trends[:, 0]) * model.slope(model.latent_mean(ends))[:, None] / slopes
    # The chance part by its variance, which one run would show poorly, and any bias as it is.
    bias = effects.sum(1) * (means @ counts / counts.sum())
    errors = (effects**2 @ (variances / counts) + bias**2).sqrt()
    return float((errors / torch.tensor(result.endpoint_standard_errors)).max())


if __name__ == "__main__":
    run_parts(__doc__, (accuracy, several, resuming, coverage, large_tallies))
