"""`compare_scenarios` against closed forms.

python -m benchmarks.scenarios [chances] [contenders] [targets] [information] [growth]
"""

import argparse
import time

import numpy as np
import torch
from scipy import special, stats

import iuq_gp as iuq

from .command import run_parts
from .sizes import EFFORT, scaled, some
from .tables import average, header, row

BUDGET, SIZE = scaled(2400, 400), 100


def limited_mean(mean, std, limit):
    """E min(X, limit) and P(X ≤ limit), for a gamma X."""
    shape, scale = (mean / std) ** 2, std**2 / mean
    below = special.gammainc(shape, limit / scale)
    return mean * special.gammainc(shape + 1, limit / scale) + limit * (1 - below), below


class Newsvendor:
    """One day's profit from each of six orders, with gamma demand."""

    name, best, output, truth = "Newsvendor, six orders", "max", "profit", (100.0, 50.0)
    labels = tuple(some(range(65, 95, 5), 2))

    def inputs(self, rng):
        return {"demand": iuq.Input(rng.gamma(4, 25, SIZE), "gamma")}

    def scenario(self, order):
        return lambda draw: {"profit": 5 * draw["demand"](1)[:, 0].clamp_max(order) - 3 * order}

    def exact(self, order, mean, std):
        return 5 * limited_mean(mean, std, order)[0] - 3 * order


class Replacement:
    """The cost an hour of replacing a part at an age, or at five times the price when it fails."""

    name, best, truth = "Replacement age, five ages", "min", (100.0, 50.0)
    output, labels = iuq.Ratio("cost", "hours"), (35, 42, 50, 58, 66)

    def inputs(self, rng):
        return {"life": iuq.Input(rng.gamma(4, 25, SIZE), "gamma")}

    def scenario(self, age):
        def cycles(draw):
            lives = draw["life"](20)
            return {"cost": (1.0 + 4 * (lives < age)).sum(1), "hours": lives.clamp_max(age).sum(1)}

        return cycles

    def exact(self, age, mean, std):
        hours, failed = limited_mean(mean, std, age)
        return (1 + 4 * failed) / hours


class Suppliers:
    """The later of our own work and a supplier's. Each has data of its own, so little cancels."""

    name, best, output = "Five suppliers, an input each", "min", "days"
    labels, truth = tuple("abcde"), (6.0, 10.0, 10.3, 10.6, 11.0, 11.5)

    def inputs(self, rng):
        means = zip(("own", *self.labels), self.truth, strict=True)
        return {key: iuq.Input(rng.exponential(mean, SIZE), "exponential") for key, mean in means}

    def scenario(self, name):
        return lambda draw: {"days": draw["own"](10).maximum(draw[name](10)).mean(1)}

    def exact(self, name, own, *others):
        theirs = others[self.labels.index(name)]
        return own + theirs - own * theirs / (own + theirs)


class Spares:
    """The cost of holding too many spares or too few, for ten months of Poisson demand."""

    name, best, output, truth = "Spares, six stocks", "min", "cost", (40.0,)
    labels = tuple(some(range(42, 48), 2))

    def inputs(self, rng):
        return {"demand": iuq.Input(rng.poisson(40, SIZE), "poisson")}

    def scenario(self, stock):
        def months(draw):
            left = stock - draw["demand"](10)
            return {"cost": (left.clamp_min(0) + 3 * (-left).clamp_min(0)).mean(1)}

        return months

    def exact(self, stock, mean):
        over = stock * stats.poisson.cdf(stock, mean) - mean * stats.poisson.cdf(stock - 1, mean)
        return over + 3 * (over - stock + mean)


PROBLEMS = (Newsvendor(), Replacement(), Suppliers(), Spares())


def scenarios(problem):
    return {label: problem.scenario(label) for label in problem.labels}


def figures(problem, values):
    """The chances of being best and the expected regret, from `scenarios × resamples` values."""
    losses = np.asarray(values) * (1 if problem.best == "min" else -1)
    chances = np.bincount(losses.argmin(0), minlength=len(losses)) / losses.shape[1]
    return chances, losses.mean(1).min() - losses.min(0).mean()


def chances(options):
    """The separate analyses have the same seed, and so the same resamples."""
    columns = [f"{what}, {how}" for how in ("together", "apart") for what in ("Chance", "Regret %")]
    header(f"Errors at {BUDGET:,} replications", "Problem", *columns, "Within 2 SE %")
    for problem in some(each for each in PROBLEMS if each.name.startswith(options.only)):
        errors, within = [], []
        for seed in range(options.datasets or scaled(16, 1)):
            inputs, systems = problem.inputs(np.random.default_rng(seed)), scenarios(problem)
            common = {"output": problem.output, "rng": seed, **EFFORT}
            answer = iuq.compare_scenarios(
                systems, inputs, best=problem.best, budget=BUDGET, **common
            )
            moments = answer.results[answer.choice].bootstrap_moments.numpy().T
            ideal, regret = figures(problem, [problem.exact(x, *moments) for x in systems])
            found = [(list(answer.probabilities.values()), answer.expected_regret)] * 2
            if options.apart:
                each = [
                    iuq.metamodel_bootstrap(one, inputs, budget=BUDGET // len(systems), **common)
                    for one in systems.values()
                ]
                found[1] = figures(problem, [one.bootstrap_distribution.numpy() for one in each])
            errors.append([(np.abs(p - ideal).max(), abs(r / regret - 1)) for p, r in found])
            margin = 2 * np.array(answer._verdict.errors) + 1e-3
            within.append(np.mean(np.abs(found[0][0] - ideal) <= margin))
        errors = np.reshape(errors, (-1, 4)).T
        cells = map(average, errors, (3, 1, 3, 1), (1, 100, 1, 100))
        row(problem.name, *cells, average(within, 0, 100))


def contenders(options):
    header("The truly best among the contenders", "Problem", "Held %", "Contenders", "Warned %")
    problem, found = Spares(), []
    best = min(problem.labels, key=lambda label: problem.exact(label, *problem.truth))
    for seed in range(options.datasets or scaled(400, 1)):
        inputs = problem.inputs(np.random.default_rng(seed))
        answer = iuq.compare_scenarios(
            scenarios(problem), inputs, best="min", budget=BUDGET, rng=seed, **EFFORT
        )
        found.append((best in answer.contenders, len(answer.contenders), bool(answer.warnings)))
    row(problem.name, *map(average, np.transpose(found), (1, 2, 1), (100, 1, 100)))


def targets(options):
    """The hardest case: one of the scenarios fails the target by next to nothing."""
    problem = Spares()
    header("A choice said to meet a target", "Problem", "Fails %", "No choice %", "Contenders")
    stocks, found = some(range(46, 51), 2), []
    served = {x: stats.poisson.cdf(x, *problem.truth) for x in stocks}
    systems = {x: lambda draw, x=x: (draw["demand"](20) <= x).double().mean(1) for x in stocks}
    target = served[47] + 1e-4
    for seed in range(options.datasets or scaled(400, 1)):
        inputs = problem.inputs(np.random.default_rng(seed))
        answer = iuq.compare_scenarios(
            systems, inputs, at_least=target, budget=1000, rng=seed, **EFFORT
        )
        fails = served.get(answer.choice, 1) < target
        found.append((fails, answer.choice is None, len(answer.contenders)))
    row(
        "Months without a shortage",
        *map(average, np.transpose(found), (1, 1, 2), (100, 100, 1)),
    )


def information(options):
    """A net benefit p₁ − p₂ against 0, with p₁ ~ N(1, 1) and p₂ ~ N(0, 2²)."""
    exact = 5**0.5 * stats.norm.pdf(5**-0.5) - stats.norm.sf(5**-0.5)
    inputs = {
        name: iuq.Input.from_summary(mean=mean, std=100 * error, n=10_000, family="normal")
        for name, mean, error in (("p1", 1, 1), ("p2", 0, 2))
    }
    systems = {
        "act": lambda draw: draw["p1"].mean - draw["p2"].mean,
        "wait": lambda draw: 0 * draw["p1"].mean,
    }
    header("The value of perfect information", "Resamples", "Ours", "Exact", "Mean error %")
    for n in scaled([10_000, 200_000], [500]):
        found = np.array(
            [
                iuq.compare_scenarios(
                    systems, inputs, best="max", budget=400, n_resamples=n, rng=seed
                ).expected_regret
                for seed in range(options.datasets or scaled(6, 1))
            ]
        )
        errors = average(np.abs(found / exact - 1), 1, 100)
        row(f"{n:,}", average(found, 4), f"{exact:.5f}", errors)


def growth(options):
    header(
        "Seconds outside the simulator, at 400 replications a scenario",
        "Scenarios",
        "In all",
        "Each",
    )
    problem, inside = Newsvendor(), []

    def timed(simulator):
        def run(draw):
            start = time.process_time()
            outputs = simulator(draw)
            inside.append(time.process_time() - start)
            return outputs

        return run

    inputs = problem.inputs(np.random.default_rng(0))
    for n in scaled((2, 5, 20, 50), (3,)):  # the first is to warm up
        systems = {order: timed(problem.scenario(order)) for order in np.linspace(60, 100, n)}
        start, inside[:] = time.process_time(), []
        iuq.compare_scenarios(systems, inputs, best="max", budget=400 * n, rng=0, **EFFORT)
        seconds = time.process_time() - start - sum(inside)
        if n > 2:
            row(n, f"{seconds:.1f}", f"{seconds / n:.2f}")


if __name__ == "__main__":
    flags = {
        "--only": {"default": "", "help": "the start of a problem's name"},
        "--apart": {"action": argparse.BooleanOptionalAction, "default": True},
    }
    with torch.no_grad():
        run_parts(__doc__, (chances, contenders, targets, information, growth), flags)
