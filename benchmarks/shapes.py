"""Chosen families on data that no family fits, and the empirical input.

python -m benchmarks.shapes [coverage] [widths] [empirical] [cost] [--datasets N] [--real FILE ...]
    [--sizes N ...] [--outputs NAME ...]

Each real file holds one column of values, which is taken as a population to sample from.
"""

import itertools
import resource
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from scipy import stats

import iuq_gp as iuq

from .command import run_parts
from .sizes import EFFORT, PROCESSES, scaled, some
from .tables import header, paired_ratio, percentage, row
from .timing import race

LOAD, CUSTOMERS, BUDGET = 0.7, 50, 600
OUTPUTS = ("mean", "share", "wait", "longest")
_N_VALUES = scaled(200_000, 1000)
_GRID = (np.arange(_N_VALUES) + 0.5) / _N_VALUES


def two_kinds(u):
    slow = np.arange(len(u)) % 5 == 0
    return np.where(slow, stats.gamma(8, scale=5 / 8).ppf(u), stats.gamma(4, scale=1 / 4).ppf(u))


SHAPES = {
    "Two kinds of job": two_kinds,
    "Shifted exponential": stats.expon(2).ppf,
    "Capped gamma": lambda u: stats.gamma(2).ppf(u).clip(max=4.5),
    "Log-logistic, shape 3": stats.fisk(3).ppf,
}
FAMILIES = {"gamma": stats.gamma(2).ppf, "lognormal": stats.lognorm(0.6).ppf}


class Population:
    """Equally likely values with a mean of 1, and a model of four outputs of them."""

    def __init__(self, values):
        self.values = np.sort(values / np.mean(values))
        self.threshold = float(np.quantile(self.values, 0.9))

    def __call__(self, draw):
        """All read the same jobs. Jobs that an output ignores would only add noise to it."""
        jobs = draw["service"](CUSTOMERS)
        backlog = (jobs[:, :-1] - draw["arrival"](CUSTOMERS - 1)).cumsum(1)
        return {
            "mean": jobs.mean(1),
            "share": (jobs > self.threshold).double().mean(1),
            "longest": jobs.unflatten(1, (-1, 10)).amax(2).mean(1),
            "wait": (backlog - backlog.cummin(1).values.clamp_max(0)).sum(1) / CUSTOMERS,
        }

    def exact(self, values, weights):
        """The outputs, but for the wait, where sorted values have `... × m` weights."""
        up_to = weights.cumsum(-1)
        return {
            "mean": weights @ values,
            "share": weights @ (values > self.threshold),
            "longest": np.diff(up_to**10, prepend=0) @ values,
            "shortest": -np.diff((1 - up_to) ** 10, prepend=1) @ values,
        }

    def truths(self, n=scaled(1_000_000, 1000)):
        """The wait is by Lindley's recursion, to about 0.2%."""
        rng, wait, total = np.random.default_rng(0), np.zeros(n), 0.0
        for _ in range(CUSTOMERS - 1):
            wait = (wait + rng.choice(self.values, n) - rng.exponential(1 / LOAD, n)).clip(min=0)
            total += wait.mean()
        equal = np.full(len(self.values), 1 / len(self.values))
        return self.exact(self.values, equal) | {"wait": total / CUSTOMERS}

    def observed(self, size, seed, family="auto"):
        rng = np.random.default_rng([size, seed])
        service = iuq.Input(rng.choice(self.values, size), family)
        return {
            "service": service,
            "arrival": iuq.Input(rng.exponential(1 / LOAD, size), "exponential"),
        }

    def results(self, size, seed, family="auto", outputs=OUTPUTS):
        """One run serves every output. It is placed for the wait, which is the noisiest."""
        inputs = self.observed(size, seed, family)
        first = iuq.metamodel_bootstrap(
            self, inputs, output="wait", budget=BUDGET, rng=seed, **EFFORT
        )
        return {name: first.for_output(name) for name in outputs}


def populations(options):
    made = {name: Population(quantile(_GRID)) for name, quantile in some(SHAPES.items())}
    return made | {path.stem: Population(iuq.read_column(path)) for path in options.real}


def coverage(options):
    """A silent miss is an interval that lacks the true value, and has no warning."""
    outputs = options.outputs
    columns = (*outputs, "Truth above", "Silent misses", "Warned")
    header('Coverage with "auto", %', "Shape", "Observations", *columns)
    for size in options.sizes:
        for name, population in populations(options).items():
            truths, held, above, warned = population.truths(), [], [], []
            for seed in range(options.datasets):
                results = population.results(size, seed, outputs=outputs)
                ends = {key: result.confidence_interval for key, result in results.items()}
                held.append([ends[key].low <= truths[key] <= ends[key].high for key in outputs])
                above.append([truths[key] > ends[key].high for key in outputs])
                warned.append([bool(results[key].warnings) for key in outputs])
            rates = (np.mean(each, 0) for each in (above, ~np.logical_or(held, warned), warned))
            lists = (", ".join(f"{100 * x:.1f}" for x in each) for each in rates)
            row(name, size, *map(percentage, np.transpose(held)), *lists)


def widths(options):
    header('Width with "auto" over that with the right family', "Family", "Observations", *OUTPUTS)
    for family, quantile in some(FAMILIES.items()):
        population = Population(quantile(_GRID))
        for size in options.sizes:
            pairs = [
                [
                    [
                        r.confidence_interval.width
                        for r in population.results(size, seed, f).values()
                    ]
                    for f in ("auto", family)
                ]
                for seed in range(options.datasets)
            ]
            row(family, size, *map(paired_ratio, *np.transpose(pairs, (1, 2, 0))))


def empirical(options):
    """The ideal interval is from 20,000 resamples of NumPy's."""
    header("An empirical input", "Shape", "Observations", "Output", "Endpoint error %", "Warned %")
    cases = [("Two kinds of job", 60), ("Log-logistic, shape 3", 300)]
    for (name, size), output in some(itertools.product(cases, ["shortest", "share"])):
        population, errors, warned = Population(SHAPES[name](_GRID)), [], []

        def model(draw, output=output, threshold=population.threshold):
            ten = draw["service"](10)
            return ten.amin(1) if output == "shortest" else (ten > threshold).double().mean(1)

        for seed in range(options.datasets):
            service = population.observed(size, seed, "empirical")["service"]
            result = iuq.metamodel_bootstrap(
                model,
                {"service": service},
                budget=BUDGET,
                interval="percentile",
                rng=seed,
                **EFFORT,
            )
            weights = np.random.default_rng(seed).multinomial(size, [1 / size] * size, 20_000)
            exact = population.exact(np.sort(service.data.numpy()), weights / size)[output]
            ideal = np.quantile(exact, [0.025, 0.975])
            if width := np.ptp(ideal):  # a share has none if no value is above its threshold
                errors.append(np.abs(result.confidence_interval - ideal).mean() / width)
            warned.append(bool(result.warnings))
        row(name, size, output, percentage(errors), percentage(warned))


def sized(size, family):
    """The seconds of one analysis, and the peak memory in GB of a process that has run it."""
    population = Population(FAMILIES["gamma"](_GRID))
    with warnings.catch_warnings(action="ignore", category=iuq.IUQWarning):
        population.results(100, 0, family, ())
        start = time.perf_counter()
        population.results(size, 0, family, ())
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def cost(options):
    header("Seconds for an analysis", "Observations", "Named", '"auto"', "Ratio")
    population, seeds = Population(FAMILIES["gamma"](_GRID)), some(range(3))
    for size in some([60, 300, 3000]):
        works = (
            lambda f=f, size=size: [population.results(size, seed, f, ()) for seed in seeds]
            for f in ("gamma", "auto")
        )
        named, chosen = np.divide(race(*works, rounds=2), len(seeds))
        row(size, f"{named:.2f}", f"{chosen:.2f}", f"{chosen / named:.2f}")
    sizes = some([300, 3000, 100_000])
    header("Seconds and peak GB, by observations", "Family", *(f"{size:,}" for size in sizes))
    for family in some(["auto", "empirical"]):
        with PROCESSES.Pool(1) as pool:
            figures = [pool.apply(sized, (size, family)) for size in sizes]
        row(family, *(f"{seconds:.1f} s, {peak:.2f} GB" for seconds, peak in figures))


if __name__ == "__main__":
    flags = {
        "--datasets": {"type": int, "default": scaled(200, 1)},
        "--sizes": {"type": int, "nargs": "*", "default": some([60, 300])},
        "--outputs": {"nargs": "*", "choices": OUTPUTS, "default": OUTPUTS},
        "--real": {"type": Path, "nargs": "*", "default": []},
    }
    with torch.no_grad():
        run_parts(__doc__, (coverage, widths, empirical, cost), flags)
