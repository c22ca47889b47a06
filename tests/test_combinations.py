"""Features in combination. Every pair of all of them takes minutes, so that is a benchmark."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks.combinations import ACTIONS, FEATURES, SMALL, Case, check, sample

pytestmark = pytest.mark.slow

# Those that differ most in the code that they run. Every pair of them occurs here.
MAIN_FEATURES = [
    ["auto", "joint with labels", "arrivals by day"],
    ["mean", "share", "quantile"],
    ["one system", "least", "at most"],
    list(ACTIONS),
]
ONCE_FAULTY = [Case("arrivals by day", "quantile", "least", "saving", 153467)]


def other_cases():
    """Each other value once, with few comparisons of scenarios, since those take the longest."""
    kinds, measures, goals = (
        [value for value in every if value not in main]
        for every, main in zip(FEATURES[:3], MAIN_FEATURES[:3], strict=True)
    )
    rows = zip(
        kinds,
        itertools.cycle(measures),
        itertools.chain(goals, itertools.repeat("one system")),
        itertools.cycle(ACTIONS),
        itertools.count(),
    )
    return list(itertools.starmap(Case, rows))


CASES = sample(0, features=MAIN_FEATURES) + other_cases() + ONCE_FAULTY


@pytest.fixture(scope="module")
def pool():
    with ThreadPoolExecutor(2) as threads:
        yield threads


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_combination_gives_an_answer_in_range_that_survives_saving(case, pool):
    check(case, SMALL, pool)


def test_every_value_is_tested_here():
    for position, values in enumerate(FEATURES):
        assert {case[position] for case in CASES} == set(values)


def test_the_benchmarks_sample_holds_every_pair():
    cases = sample(1, 500)
    assert len(cases) == 500
    for first, second in itertools.combinations(range(len(FEATURES)), 2):
        pairs = {(case[first], case[second]) for case in cases}
        assert pairs == set(itertools.product(FEATURES[first], FEATURES[second]))
