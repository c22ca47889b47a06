"""Seeded results for every method, kind of input, measure and goal, to show that none has moved.

Record them before a change that should alter no number, and check them after it:

    python -m benchmarks.pinned record before.json
    python -m benchmarks.pinned check before.json [words that a case's name must hold]

It uses public names only, so a copy of it also runs in the checkout of an earlier release. The
figures depend on the machine's floating-point library, so compare them on one machine.
"""

import json
import math
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import iuq_gp as iuq
from iuq_gp.simulators import MM1, Queue, Tally, difference, per_replication

TOLERANCE = 1e-6  # relative: an optimiser magnifies a change in the last bit about this far
SMALL = {"budget": 400, "n_resamples": 1500, "rng": 1}


def kinds_of_input():
    rng = np.random.default_rng(0)
    times, lives = rng.gamma(3, 1, 80), rng.weibull(1.5, 90) * 4
    days = rng.poisson(rng.gamma(12, 1 / 12, (30, 1)) * [6, 12])
    return {
        "named": iuq.Input(times, "gamma"),
        "auto": iuq.Input(times),
        "auto, large": iuq.Input(rng.lognormal(1, 0.5, 3000)),
        "empirical": iuq.Input(times, "empirical"),
        "whole numbers": iuq.Input(rng.poisson(4, 70)),
        "censored": iuq.Input(np.minimum(lives, 5), "weibull", censored=lives > 5),
        "censored, auto": iuq.Input(np.minimum(lives, 5), censored=lives > 5),
        "groups": iuq.Input(times + np.repeat(rng.uniform(0, 1, 20), 4), by=np.arange(80) // 4),
        "summary": iuq.Input.from_summary(mean=3, std=2, n=60, family="lognormal"),
        "categories": iuq.Input.from_counts({1: 40, 2: 25, 6: 9}),
        "joint": iuq.Joint({"first": times, "second": times / 2 + rng.gamma(2, 1, 80)}),
        "arrivals": iuq.Arrivals(rng.uniform(0, 20, 90), [0, 10, 20]),
        "arrivals by day": iuq.Arrivals.from_counts(days, [0, 10, 20]),
    }


def jobs(draw, factor=1.0):
    values = draw["x"](12)
    values = values["first"] + values["second"] if isinstance(values, dict) else values
    values = factor * values.double().clamp_max(50)
    return {"mean": values.mean(1), "longest": values.amax(1), "each": Tally(values)}


def mean_job(draw):
    return jobs(draw)["mean"]


@per_replication
def scalar_job(draw, seed):
    return max(draw["x"](), draw["x"]()) + np.random.default_rng(seed).normal()


def queue_inputs(load, family="auto"):
    rng = np.random.default_rng(1)
    return {
        "arrival": iuq.Input(rng.exponential(1, 100), "exponential"),
        "service": iuq.Input(rng.exponential(load, 100), family),
    }


MEASURES = {
    "mean": "mean",
    "tally": "each",
    "share": iuq.Share("each", at_most=4),
    "share of runs": iuq.Share("longest", above=8),
    "quantile": iuq.Quantile("each", 0.9),
    "quantile of runs": iuq.Quantile("longest", 0.8),
    "ratio": iuq.Ratio("longest", "mean"),
    "several": ["mean", iuq.Quantile("each", 0.5), iuq.Share("each", above=6)],
}
GOALS = {
    "no goal": {},
    "least": {"best": "min"},
    "greatest": {"best": "max"},
    "at most": {"at_most": 3.2},
    "at least": {"at_least": 2.9},
}
TEAMS = {factor: partial(jobs, factor=factor) for factor in (1.1, 1.0, 0.97)}


def resumed(method, subject, inputs, **options):
    first = method(subject, inputs, **(SMALL | options))
    with tempfile.TemporaryDirectory() as folder:
        first.save(Path(folder, "first.iuq"))
        first = iuq.load(Path(folder, "first.iuq"))
    return method(subject, inputs, budget=2 * first.n_replications, n_resamples=1500, resume=first)


def grown(method, subject, inputs, **options):
    with tempfile.TemporaryDirectory() as folder:
        options = SMALL | options | {"runner": iuq.Runner(checkpoint=Path(folder, "run.iuq"))}
        method(subject, inputs, **options)
        return method(subject, inputs, **(options | {"budget": options["budget"] + 150}))


def online(inputs):
    quantifier = iuq.OnlineQuantifier(mean_job, inputs, particles=300, rng=1)
    for value in (2.5, 7.0, 0.4):
        quantifier.update({"x": value})
    return quantifier.result()


def cases():
    """Each case's name, and a function that gives its answer."""
    kinds, found = kinds_of_input(), {}
    named, auto = {"x": kinds["named"]}, {"x": kinds["auto"]}
    metamodel = partial(iuq.metamodel_bootstrap, **SMALL)
    direct = partial(iuq.direct_bootstrap, budget=4000, n_resamples=200, rng=1)
    compare = partial(iuq.compare_scenarios, **(SMALL | {"budget": 900}))
    for kind, model in kinds.items():
        found[f"metamodel, {kind}"] = partial(metamodel, jobs, {"x": model}, output="longest")
        found[f"direct, {kind}"] = partial(direct, jobs, {"x": model}, output="longest")
    for name, output in MEASURES.items():
        found[f"metamodel, {name}"] = partial(metamodel, jobs, auto, output=output)
        found[f"direct, {name}"] = partial(direct, jobs, auto, output=output)
    for name, goal in GOALS.items():
        found[f"scenarios, {name}"] = partial(compare, TEAMS, auto, output="mean", **goal)
    for name in ("quantile", "several"):
        options = {"output": MEASURES[name], "best": "min"}
        found[f"scenarios, {name}"] = partial(compare, TEAMS, named, **options)
    for kind in ("empirical", "joint", "arrivals by day"):
        inputs = {"x": kinds[kind]}
        found[f"scenarios, {kind}"] = partial(compare, TEAMS, inputs, output="mean", at_most=3.2)
    for interval in ("percentile", "calibrated"):
        found[f"metamodel, {interval}"] = partial(metamodel, mean_job, auto, interval=interval)
    for name, recipe in {
        "classic": iuq.Classic(),
        "classic in rounds": iuq.Classic(n_design=10, replications=5),
        "tolerance": iuq.Adaptive(tolerance=0.05),
        "own kernel": iuq.Adaptive(kernel="gaussian"),
    }.items():
        found[f"metamodel, {name}"] = partial(metamodel, mean_job, auto, recipe=recipe)
    for name, method in {
        "shrunk": partial(iuq.direct_bootstrap, shrink=True),
        "screening": iuq.screening_bootstrap,
        "likelihood ratio": iuq.likelihood_ratio_bootstrap,
        "likelihood ratio, individual": partial(
            iuq.likelihood_ratio_bootstrap, weights="individual"
        ),
        "regression": iuq.regression_contributions,
    }.items():
        found[f"baseline, {name}"] = partial(method, mean_job, auto, budget=3000, rng=1)

    steady = {n: Queue(servers=n, customers=60, steady_state=True) for n in (1, 2, 3)}
    wait, busy, near = {"output": "wait"}, queue_inputs(1.75), queue_inputs(0.9)
    exponential = queue_inputs(0.9, "exponential")
    pair = difference(Queue(customers=30), Queue(servers=2, customers=30))
    return found | {
        "baseline, online": partial(online, named),
        "metamodel, no budget": partial(metamodel, mean_job, named, budget=None),
        "metamodel, small budget": partial(metamodel, mean_job, auto, budget=40),
        "metamodel, scalar model": partial(metamodel, scalar_job, auto),
        "metamodel, difference": partial(metamodel, pair, near, **wait),
        "metamodel, overload": partial(metamodel, steady[1], near, **wait),
        "metamodel, overload, calibrated": partial(
            metamodel, MM1(), exponential, interval="calibrated", **wait
        ),
        "direct, overload": partial(direct, steady[1], near, **wait),
        "scenarios, overload, least": partial(compare, steady, busy, best="min", **wait),
        "scenarios, overload, at most": partial(compare, steady, busy, at_most=3, **wait),
        "scenarios, no budget": partial(compare, TEAMS, named, output="mean", budget=None),
        "scenarios, calibrated": partial(
            compare, TEAMS, named, output="mean", at_most=3.2, interval="calibrated"
        ),
        "metamodel, resumed": partial(resumed, iuq.metamodel_bootstrap, mean_job, auto),
        "metamodel, resumed from few": partial(
            resumed, iuq.metamodel_bootstrap, mean_job, auto, budget=55
        ),
        "metamodel, grown checkpoint": partial(grown, iuq.metamodel_bootstrap, mean_job, auto),
        "scenarios, resumed": partial(
            resumed, iuq.compare_scenarios, TEAMS, auto, output="mean", at_most=3.2, budget=600
        ),
        "scenarios, grown checkpoint": partial(
            grown, iuq.compare_scenarios, TEAMS, auto, output="mean", best="min", budget=600
        ),
    }


def figures_of_result(result):
    distribution = result.bootstrap_distribution
    figures = {
        "estimate": result.estimate,
        "interval": list(result.confidence_interval),
        "replications": result.n_replications,
        "distribution": distribution[:: len(distribution) // 7].tolist(),
        "overload": result.overload_probability,
        "contributions": [[c.variance, c.standard_error] for c in result.contributions.values()],
        "warnings": sorted(type(warning).__name__ for warning in result.warnings),
    }
    if result.variance_split:
        figures["split"] = [result.variance_split.data, result.variance_split.simulation]
    if hasattr(result, "adequacy"):
        plan = result.plan_data(100)
        figures |= {
            "conditional": list(result.conditional_interval),
            "errors": list(result.endpoint_standard_errors),
            "adequacy": [result.adequacy.passed, result.adequacy.endpoint_error],
            "design": result.design_points.sum(0).tolist(),
            "plan": [plan.observations, plan.expected_width, plan.to_settle_overload],
        }
    return figures


def figures_of(answer):
    """The numbers of a result or of a comparison, as plain values."""
    if isinstance(answer, iuq.Result):
        return [figures_of_result(answer.for_output(measure)) for measure in answer.measures]
    plan = answer.plan_data(100)
    return {
        "results": [figures_of(result) for result in answer.results.values()],
        "decision": [answer.choice, answer.contenders, answer.expected_regret],
        "probabilities": list(answer.probabilities.values()),
        "difference": figures_of(answer.difference(*answer.labels[1:])),
        "plan": [plan.observations, plan.expected_width],
        "warnings": sorted(type(warning).__name__ for warning in answer.warnings),
    }


def differences(then, now, place=""):
    """A line for each figure that has moved by more than rounding."""
    if isinstance(then, dict) and isinstance(now, dict) and then.keys() == now.keys():
        for key in then:
            yield from differences(then[key], now[key], f"{place}.{key}")
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for index, pair in enumerate(zip(then, now, strict=True)):
            yield from differences(*pair, f"{place}[{index}]")
    elif isinstance(then, float) and isinstance(now, float):
        both_unknown = math.isnan(then) and math.isnan(now)
        if not both_unknown and not math.isclose(then, now, rel_tol=TOLERANCE, abs_tol=1e-12):
            yield f"{place}: {then!r} is now {now!r}"
    elif then != now:
        yield f"{place}: {then!r} is now {now!r}"


def answers(words):
    for name, run in cases().items():
        if all(word in name for word in words):
            with warnings.catch_warnings(action="ignore"):
                yield name, json.loads(json.dumps(figures_of(run())))


def main(command, path, *words):
    """Record or check, and return the number of cases that have moved."""
    if command == "record":
        Path(path).write_text(json.dumps(dict(answers(words))), encoding="utf-8")
        return 0
    recorded, n_checked, n_moved = json.loads(Path(path).read_text(encoding="utf-8")), 0, 0
    for name, figures in answers(words):
        moved = list(differences(recorded[name], figures))
        n_checked, n_moved = n_checked + 1, n_moved + bool(moved)
        for line in moved[:3]:
            print(f"{name}: {line}", flush=True)
    print(f"{n_moved} of {n_checked} cases have moved.")
    return n_moved


if __name__ == "__main__":
    sys.exit(bool(main(*sys.argv[1:])))
