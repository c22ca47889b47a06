"""Whether the default interval holds on both sides where the data or the output are skewed.

python -m benchmarks.tails [heavy] [largest] [target] [rare] [sizes] [--datasets N]
"""

import numpy as np
import torch
from scipy import stats

import iuq_gp as iuq
from iuq_gp.inputs.collection import InputSet
from iuq_gp.simulators import Tally

from .command import run_parts
from .sizes import EFFORT, scaled, some
from .tables import header, percentage, row

DATASETS, BUDGET = scaled(200, 1), scaled(600, 150)
COLUMNS = ("Coverage %", "Truth below %", "Truth above %", "Warned %", "Silent misses %")


def study(name, simulator, observe, truth, n_datasets, **options):
    """Print how often the interval holds the truth, and on which side it misses."""
    rows = []
    for seed in range(n_datasets):
        inputs = observe(np.random.default_rng(seed))
        result = iuq.metamodel_bootstrap(
            simulator, inputs, rng=seed, **({"budget": BUDGET} | EFFORT | options)
        )
        low, high = result.confidence_interval
        held, warned = low <= truth <= high, bool(result.warnings)
        rows.append([held, truth < low, truth > high, warned, not (held or warned)])
    row(name, *map(percentage, np.transpose(rows)))


def mean_of_50(draw):
    return draw["x"](50).mean(1)


def heavy(n_datasets=DATASETS):
    header("The mean of a lognormal with σ = 1.5, from 50 observations", "Family", *COLUMNS)
    for family in some(("auto", "lognormal")):

        def observe(rng, family=family):
            return {"x": iuq.Input(rng.lognormal(0, 1.5, 50), family)}

        study(family, mean_of_50, observe, np.exp(1.5**2 / 2), n_datasets)


def largest(n_datasets=DATASETS):
    header("The largest of 8 equal means, from 50 observations each", "Family", *COLUMNS)

    def slowest(draw):
        return torch.stack([draw[name].mean for name in draw]).amax(0)

    def observe(rng):
        return {f"x{i}": iuq.Input(rng.exponential(1, 50), "exponential") for i in range(8)}

    study("exponential", slowest, observe, 1.0, n_datasets)


def target(n_datasets=DATASETS):
    """The first scenario's true mean is 0.1% above the limit, so it should seldom be chosen."""
    header("A scenario that just misses its target: lognormal, σ = 1, 60 observations", "Chosen %")
    scenarios = {"just misses": mean_of_50, "meets": lambda draw: mean_of_50(draw) / 2}
    options = {"at_most": np.exp(0.5) / 1.001, "budget": BUDGET, **EFFORT}
    chosen = []
    for seed in range(n_datasets):
        inputs = {"x": iuq.Input(np.random.default_rng(seed).lognormal(0, 1, 60))}
        answer = iuq.compare_scenarios(scenarios, inputs, rng=seed, **options)
        chosen.append(answer.choice == "just misses")
    row(percentage(chosen))


def rare(n_datasets=DATASETS):
    """Each replication has 400 orders of five gamma tasks, whose total is a gamma too."""
    header('Tail measures from 100 observations, with "auto"', "Measure", *COLUMNS)
    total = stats.gamma(5 * 2)

    def orders(draw):
        return Tally(draw["x"](2000).unflatten(1, (-1, 5)).sum(2))

    def observe(rng):
        return {"x": iuq.Input(rng.gamma(2, 1, 100))}

    cases = {
        "99th percentile": (iuq.Quantile("output", 0.99), total.ppf(0.99)),
        "Probability of 0.001": (iuq.Share("output", above=total.isf(0.001)), 0.001),
    }
    for name, (measure, truth) in some(cases.items()):
        study(name, orders, observe, truth, n_datasets, output=measure)


def second_moment_width(model, seed):
    """The width of the envelope for mean² + std², with the true response and plain percentiles."""
    inputs, generator = InputSet({"x": model}).with_family_uncertainty(), torch.Generator()
    bootstrap, ends = inputs.resample(scaled(1000, 100), generator.manual_seed(seed)), []
    for scheme in inputs.schemes:
        rows = inputs.resample_by(scheme, bootstrap, generator)
        ends.append(np.quantile(inputs.moments(rows).square().sum(1), [0.025, 0.975]))
    return np.ptp(ends)


def sizes(n_datasets=DATASETS):
    """The sizes are those at which the resampling of each kind of input changes."""
    header("One more observation", "Input", "Observations", "Change in the median width %")

    def summary(values):
        figures = {"mean": values.mean(), "std": values.std(ddof=1), "n": len(values)}
        return iuq.Input.from_summary(**figures, family="lognormal")

    kinds = {
        "Named lognormal": (lambda values: iuq.Input(values, "lognormal"), (200,)),
        '"auto"': (iuq.Input, (30, 56, 200, 2000)),
        "Summary": (summary, (300,)),
    }
    for name, (make, switches) in some(kinds.items()):
        for size in switches:
            widths = []
            for seed in range(n_datasets):
                values = np.random.default_rng(seed).lognormal(0, 1, size + 1)
                widths.append([second_moment_width(make(x), seed) for x in (values[:-1], values)])
            before, after = np.transpose(widths)
            row(name, f"{size:,} to {size + 1:,}", f"{100 * (np.median(after / before) - 1):+.1f}")


if __name__ == "__main__":
    with torch.no_grad():
        run_parts(__doc__, (heavy, largest, target, rare, sizes))
