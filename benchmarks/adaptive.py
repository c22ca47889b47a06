"""The default recipe on problems whose true response is known.

python -m benchmarks.adaptive [accuracy] [coverage] [small_samples] [shares] [plans] [alarms]
    [bottleneck]
"""

from functools import partial

import numpy as np
from scipy import stats

import iuq_gp as iuq

from . import problems
from .alarms import alarms
from .command import run_parts
from .equal_budget import BOTTLENECK
from .problems import PROBLEMS, QUEUE, SMALL_SAMPLE_PROBLEMS, Problem, exponential
from .sizes import EFFORT, scaled, some
from .tables import header, paired_ratio, row, with_error

ROUNDING = 1e-6  # of the width: an error this small counts as within any standard error


def repeat(problem, n_datasets, measure=None, **options):
    """Problems with many moments take far longer, so they get half as many data sets."""
    return iuq.coverage_study(
        iuq.metamodel_bootstrap,
        problem.simulator,
        problem.draw_inputs,
        problem.truth,
        n_datasets=max(2, n_datasets // (2 if len(problem.inputs) >= 10 else 1)),
        measure=measure,
        output=problem.output,
        budget=problem.budget,
        rng=problem.size,
        **(options | EFFORT),
    )


def percentile_interval(values):
    return np.quantile(values, [0.025, 0.975], method="inverted_cdf")


def holds(problem, values):
    low, high = percentile_interval(values)
    return low <= problem.truth <= high


def endpoint_errors(problem, recipe, n_datasets):
    def measure(result):
        ideal = percentile_interval(problem.response(result.bootstrap_moments.numpy()))
        misses, width = np.abs(result.confidence_interval - ideal), np.ptp(ideal)
        within = misses <= 2 * np.array(result.endpoint_standard_errors) + ROUNDING * width
        negative = result.confidence_interval.low < 0 <= ideal[0]
        return {"error": misses.mean() / width, "within": within.mean(), "negative": negative}

    options = {"recipe": recipe, "interval": "percentile", "n_resamples": 2000}
    return repeat(problem, n_datasets, measure, **options)


def accuracy(n_datasets=scaled(80, 2)):
    """Both recipes see the same data sets and resamples, so the ratio's error is a paired one."""
    columns = ("Classic %", "Adaptive %", "Ratio", "Within 2 SE %", "Negative bounds %")
    header("Endpoint error", "Problem", "Observations", "Budget", *columns)
    ratios = {}
    for problem in some([*(QUEUE.with_size(size) for size in (10, 50, 500)), *PROBLEMS]):
        old, new = (
            endpoint_errors(problem, r, n_datasets) for r in (iuq.Classic(), iuq.Adaptive())
        )
        before, after = old.runs["error"], new.runs["error"]
        ratios[problem.name] = after.mean() / before.mean()
        row(
            *(problem.name, problem.size, f"{problem.budget:,}"),
            *(with_error(study.mean("error"), 2, 100) for study in (old, new)),
            paired_ratio(after, before, 3),
            with_error(new.mean("within"), 0, 100),
            " / ".join(f"{100 * study.mean('negative')[0]:.0f}" for study in (old, new)),
        )
    noisy = [ratio for name, ratio in ratios.items() if name != problems.NOISE_FREE.name]
    print(
        f"\nGeometric mean of the ratio at 100 observations: {stats.gmean([*ratios.values()]):.2f},"
        f" or {stats.gmean(noisy):.2f} without the noise-free problem."
    )


def coverages(problem, n_datasets, **options):
    """A study that also records whether the usual, percentile and ideal intervals cover."""

    def measure(result):
        ideal = problem.response(result.bootstrap_moments.numpy())
        usual = result.conditional_interval
        return {
            "usual": usual.low <= problem.truth <= usual.high,
            "percentile": holds(problem, result.bootstrap_distribution.numpy()),
            "ideal": holds(problem, ideal),
            "ideal width": np.ptp(percentile_interval(ideal)),
        }

    study = repeat(problem, n_datasets, measure, **options)
    study.runs["widening"] = study.runs["width"] / study.runs["ideal width"]
    return study


def coverage(n_datasets=scaled(400, 2)):
    columns = ("Default %", "Percentile %", "Ideal %", "Usual %", "Width over ideal", "Warned %")
    header("Coverage at 100 observations", "Problem", *columns)
    for problem in some(PROBLEMS):
        study = coverages(problem, n_datasets)
        row(
            problem.name,
            *(
                with_error(study.mean(c), scale=100)
                for c in ("covered", "percentile", "ideal", "usual")
            ),
            f"{study.runs['widening'].median():.2f}",
            f"{100 * study.mean('warned')[0]:.0f}",
        )


def small_samples(n_datasets=scaled(400, 2)):
    """The smallest samples decide the default, so only they get the slower calibrated interval."""
    columns = ("Ideal percentile %", "Percentile %", "Coverage %", "Width over ideal")
    header("Coverage on small samples", "Problem", "Observations", "Interval", *columns)
    for size, interval in some([(10, "expanded"), (10, "calibrated"), (30, "expanded")]):
        for problem in some(SMALL_SAMPLE_PROBLEMS):
            study = coverages(problem.with_size(size), n_datasets, interval=interval)
            row(
                *(problem.name, size, interval),
                *(with_error(study.mean(c), scale=100) for c in ("ideal", "percentile", "covered")),
                f"{study.runs['widening'].median():.2f}",
            )


def additive_effects(mean, variance):
    return variance * np.array([1, 2, 3]) ** 2


def interacting_effects(mean, variance):
    """Of (a − 1)(b − 1) + c/10. The two factors share their interaction equally."""
    a, b, c = variance
    shared = a * b / 2
    return np.array([(mean[1] - 1) ** 2 * a + shared, (mean[0] - 1) ** 2 * b + shared, c / 100])


def averages(draw, n):
    return (draw[name](n).mean(1) for name in "abc")


def additive(draw):
    a, b, c = averages(draw, 20)
    return a + 2 * b + 3 * c


def interacting(draw):
    a, b, c = averages(draw, 1000)
    return (a - 1) * (b - 1) + c / 10


def shares(n_datasets=scaled(30, 1)):
    header("Shares against closed forms", "Response", "Mean error", "Largest error")
    for simulator, effects in some(
        [(additive, additive_effects), (interacting, interacting_effects)]
    ):
        errors = []
        for seed in range(n_datasets):
            data = np.random.default_rng(seed).exponential(size=(3, 100))
            inputs = {
                name: iuq.Input(x, "exponential") for name, x in zip("abc", data, strict=True)
            }
            result = iuq.metamodel_bootstrap(simulator, inputs, budget=2000, rng=seed, **EFFORT)
            exact = effects(data.mean(1), data.var(1) / 100)
            errors.append(
                [part.share for part in result.contributions.values()] - exact / sum(exact)
            )
        name = simulator.__name__.capitalize()
        row(name, f"{np.abs(errors).mean():.3f}", f"{np.abs(errors).max():.3f}")


def plans(n_datasets=scaled(100, 1)):
    """Collect what `plan_data(600)` advises, analyse again, and compare the widths."""
    header("Data plans", "Problem", "Width after, over before", "Width after, over the forecast")
    unequal = Problem("Weighted sum", additive, dict.fromkeys("abc", exponential(1)), None)
    for problem in some([QUEUE, problems.PROFIT, problems.DISCRETE, unequal]):
        widths, options = [], {"output": problem.output, "budget": 2000, **EFFORT}
        for seed in range(n_datasets):
            rng = np.random.default_rng(seed)
            inputs = problem.draw_inputs(rng)
            plan = iuq.metamodel_bootstrap(
                problem.simulator, inputs, rng=seed, **options
            ).plan_data(600)
            for name, (family, distribution) in problem.inputs.items():
                more = distribution.rvs(size=plan.observations[name], random_state=rng)
                inputs[name] = iuq.Input(np.append(inputs[name].data.numpy(), more), family)
            after = iuq.metamodel_bootstrap(problem.simulator, inputs, rng=seed, **options)
            widths.append(
                [plan.current_width, plan.expected_width, after.confidence_interval.width]
            )
        before, forecast, after = np.transpose(widths)
        row(problem.name, f"{after.mean() / before.mean():.2f}", paired_ratio(after, forecast))


def bottleneck(n_datasets=scaled(100, 2)):
    """How often the slowest of 30 inputs is missed, and whether with a warning."""
    columns = ("Data sets", "Coverage %", "Bias warning in misses", "Any warning in misses")
    header(BOTTLENECK.name, "Method", *columns)
    methods = {
        "metamodel": (partial(iuq.metamodel_bootstrap, **EFFORT), max(2, n_datasets // 2)),
        "direct": (iuq.direct_bootstrap, n_datasets),
        "screening": (iuq.screening_bootstrap, n_datasets),
        "regression": (iuq.regression_contributions, n_datasets),
        "online": (online, max(2, n_datasets // 2)),
    }

    def measure(result):
        return {"biased": any(isinstance(w, iuq.BootstrapBiasWarning) for w in result.warnings)}

    for name, (method, n) in methods.items():
        problem = (BOTTLENECK.simulator, BOTTLENECK.draw_inputs, BOTTLENECK.truth)
        study = iuq.coverage_study(
            method, *problem, n_datasets=n, measure=measure, budget=BOTTLENECK.budget, rng=0
        )
        misses = study.runs[~study.runs["covered"]]
        counts = (f"{misses[column].sum()} of {len(misses)}" for column in ("biased", "warned"))
        row(name, n, with_error(study.mean("covered"), 0, 100), *counts)


def online(simulator, inputs, *, budget, rng):
    return iuq.OnlineQuantifier(simulator, inputs, particles=budget // 2, rng=rng).result()


if __name__ == "__main__":
    run_parts(__doc__, (accuracy, coverage, small_samples, shares, plans, alarms, bottleneck))
