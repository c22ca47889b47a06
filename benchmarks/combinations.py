"""Features in combination: each kind of input, measure, goal and action with each of the others.

    python -m benchmarks.combinations [--cases 500] [--seed 0]

The cases are sampled so that every pair of values occurs, and any further ones are random. A case
must raise nothing, keep its answers inside the output's range, and be the same after loading.

To add a feature, add a line to `INPUTS`, `MEASURES`, `GOALS` or `ACTIONS`. Most of their lines come
from `benchmarks.pinned`, which holds those that the releases have too.
"""

import argparse
import itertools
import random
import sys
import tempfile
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

import iuq_gp as iuq
from benchmarks import pinned
from benchmarks.sizes import N_WORKERS, PROCESSES, scaled, some


def kinds_of_input():
    rng = np.random.default_rng(1)
    times, labels = rng.gamma(3, 1, 90), rng.choice(["walk-in", "booked", "urgent"], 90)
    single = pinned.kinds_of_input() | {
        "joint with labels": iuq.Joint({"first": times, "second": times / 2, "kind": labels}),
        "frequency table": iuq.Input([0.5, 1.5, 2.5, 4.5, 8.5], counts=[9, 25, 30, 18, 4]),
        "rounded": iuq.Input(times.round(), rounded_to=1),
        "many zeros": iuq.Input(2 * times * (rng.random(90) < 0.4)),
    }
    pair = {"x": iuq.Input(times), "pace": iuq.Input(rng.gamma(20, 0.04, 50))}
    return {name: {"x": kind} for name, kind in single.items()} | {"two, auto": pair}


def jobs(draw, factor=1.0):
    """Twelve values from 0 to 50, times the factor and any pace, which is at most 1."""
    pace = draw["pace"](1).clamp(0.1, 1) if "pace" in draw else 1
    return pinned.jobs(draw, factor * pace)


def range_of(measure):
    """The values that a measure of `jobs` can take, for factors of at most 1.1."""
    if isinstance(measure, iuq.Share):
        return 0, 1
    return (1, 12) if isinstance(measure, iuq.Ratio) else (0, 55)


class Size(NamedTuple):
    budget: int  # for each system and input
    n_resamples: int
    n_scenarios: int
    draws_images: bool


FULL, SMALL = Size(200, 1500, 3, draws_images=True), Size(60, 200, 2, draws_images=False)


@dataclass(frozen=True)
class Study:
    """One call of the library with all but its budget and runner, and the means to act on it."""

    call: partial
    budget: int
    folder: Path
    pool: object

    def run(self, growth=1, **options):
        answer = self.call(budget=growth * self.budget, **options)
        assert answer.n_replications == growth * self.budget, "The budget was not spent."
        return answer

    def loaded(self, answer):
        answer.save(self.folder / "answer.iuq")
        return iuq.load(self.folder / "answer.iuq")


def resuming(study):
    return study.run(3, resume=study.loaded(study.run()))


def growing_a_checkpoint(study):
    runner = iuq.Runner(checkpoint=study.folder / "checkpoint.iuq")
    study.run(runner=runner)
    return study.run(3, runner=runner)


def with_workers(study):
    return study.run(runner=iuq.Runner(workers=study.pool))


def reporting(study):
    answer = study.run()
    assert "</html>" in answer.report(study.folder / "report.html").read_text(encoding="utf-8")
    return answer


INPUTS = kinds_of_input()
MEASURES = pinned.MEASURES
GOALS = {"one system": None} | pinned.GOALS
ACTIONS = {
    "saving": Study.run,  # the answer of every action is saved and loaded
    "resuming": resuming,
    "growing a checkpoint": growing_a_checkpoint,
    "workers": with_workers,
    "report": reporting,
}
FEATURES = [list(each) for each in (INPUTS, MEASURES, GOALS, ACTIONS)]


class Case(NamedTuple):
    kind: str
    measure: str
    goal: str
    action: str
    seed: int

    def __str__(self):
        return " / ".join(map(str, self))


def pairs_in(values):
    """Each pair among one value of every feature. A value goes with its feature's position."""
    return set(itertools.combinations(enumerate(values), 2))


def sample(seed, n_cases=0, features=FEATURES):
    """Cases in which every pair of values occurs, and then random ones up to `n_cases` in all.

    Each case is one that adds the most new pairs.
    """
    rng = random.Random(seed)
    candidates = {values: pairs_in(values) for values in itertools.product(*features)}
    order = rng.sample(list(candidates), len(candidates))
    missing, chosen = set().union(*candidates.values()), []
    while missing:
        chosen.append(max(order, key=lambda values: len(candidates[values] & missing)))
        missing -= candidates[chosen[-1]]
    chosen += rng.choices(order, k=max(n_cases - len(chosen), 0))
    return [Case(*values, rng.randrange(10**6)) for values in chosen]


def call_of(case, size):
    """The library's call for a case, and the number of systems that it simulates."""
    output, goal = MEASURES[case.measure], GOALS[case.goal]
    options = {"output": output, "n_resamples": size.n_resamples, "rng": case.seed}
    if goal is None:
        return partial(iuq.metamodel_bootstrap, jobs, INPUTS[case.kind], **options), 1
    if isinstance(output, iuq.Share):  # the goals' targets are times, and a share's is under 1
        goal = {key: value / 10 if key.startswith("at_") else value for key, value in goal.items()}
    teams = {f: partial(jobs, factor=f) for f in list(pinned.TEAMS)[: size.n_scenarios]}
    return partial(iuq.compare_scenarios, teams, INPUTS[case.kind], **options, **goal), len(teams)


def figures_of(answer):
    """What must be the same after loading: the summary, and the table to the last digit."""
    return repr(answer), answer.table().to_dict("list")


def check(case, size, pool):
    """Run a case, and raise an error if anything is wrong with it."""
    call, n_systems = call_of(case, size)
    no_images = mock.patch("iuq_gp.report.page.image", return_value=("", ""))
    with (
        tempfile.TemporaryDirectory() as folder,
        nullcontext() if size.draws_images else no_images,
        warnings.catch_warnings(action="ignore", category=iuq.IUQWarning),
    ):
        warnings.simplefilter("error", RuntimeWarning)
        study = Study(call, n_systems * size.budget * len(INPUTS[case.kind]), Path(folder), pool)
        answer = ACTIONS[case.action](study)
        np.testing.assert_equal(figures_of(study.loaded(answer)), figures_of(answer))
    for result in [answer] if n_systems == 1 else answer.results.values():
        for measure in result.measures:
            one, (least, most) = result.for_output(measure), range_of(measure)
            low, high = one.confidence_interval
            assert least <= low <= high <= most, f"The {measure.label} is in [{low}, {high}]."
            assert least <= one.estimate <= most, f"The {measure.label} is {one.estimate}."


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=0, help="at least as many as cover all pairs")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    cases, n_faults = some(sample(options.seed, options.cases), 2), 0
    with ProcessPoolExecutor(N_WORKERS, PROCESSES) as pool:
        for case in cases:
            try:
                check(case, scaled(FULL, SMALL), pool)
            except Exception:
                n_faults += 1
                print(f"Fault in {case}\n{traceback.format_exc(limit=-4)}", flush=True)
    print(f"{n_faults} faults in {len(cases)} combinations.")
    return n_faults


if __name__ == "__main__":
    sys.exit(bool(main()))
