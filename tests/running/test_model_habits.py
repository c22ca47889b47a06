"""Habits of a model that spoil its answer earn a warning, and their sound neighbours earn none."""

import random
import sqlite3
import warnings
from contextlib import closing

import ciw
import numpy as np
import pytest
import torch
from scipy import stats

import iuq_gp as iuq
from iuq_gp.running.checkpoint import _archive, _unarchive
from iuq_gp.simulators import MM1, per_replication
from tests.running.cases import PROBED, inputs, lindley, study

waits = []
totals = {"wait": 0.0}


class Customer:
    count = 0


def warnings_of(simulator, n=8, **changes):
    """The warnings that a short run keeps, which must be the ones that it issues."""
    with warnings.catch_warnings(record=True, action="always") as issued:
        with study(simulator, **changes) as one:
            one.simulate(one.resample(n))
        kept = one.warnings
    assert kept == [each.message for each in issued]
    return kept


def codes(simulator, **changes):
    return [(warning.code, warning.subject) for warning in warnings_of(simulator, **changes)]


def n_of(seed):
    return 1 + seed % 2000


RANDOMNESS = {
    "default_rng": lambda s, n: np.random.default_rng(s).random(n).mean(),
    "spawned": lambda s, n: np.random.default_rng(np.random.SeedSequence(s).spawn(2)[1]).random(),
    "random.seed": lambda s, n: random.seed(s) or sum(random.random() for _ in range(n)),
    "Random": lambda s, n: random.Random(s).random(),
    "np.random.seed": lambda s, n: np.random.seed(s) or sum(np.random.rand() for _ in range(n)),
    "scipy": lambda s, n: stats.norm.rvs(random_state=s),
    "ciw.seed": lambda s, n: ciw.seed(s) or ciw.dists.Exponential(1).sample(),
    "torch": lambda s, n: torch.manual_seed(s) and float(torch.rand(n).sum()),
}


@pytest.mark.slow
@pytest.mark.parametrize("noise", RANDOMNESS.values(), ids=RANDOMNESS)
def test_a_constant_seed_is_reported(noise):
    fixed = per_replication(lambda draw, seed: noise(42, n_of(seed)) + lindley(draw, seed))
    sound = per_replication(lambda draw, seed: noise(seed, n_of(seed)) + lindley(draw, seed))
    assert codes(fixed) == [("constant-seed", None)]
    assert codes(sound) == []


@pytest.mark.parametrize(
    "noise",
    [
        lambda seed: random.seed(1234567) or np.random.seed(1234567) or 0,  # never drawn from
        lambda seed: random.seed(1234567) or random.seed(seed) or random.random(),
        lambda seed: np.random.default_rng(0).random() * np.random.default_rng(seed).random(),
        lambda seed: random.random() + np.random.rand(),
    ],
)
def test_a_constant_seed_that_does_no_harm_is_not_reported(noise):
    assert codes(per_replication(lambda draw, seed: noise(seed) + lindley(draw, seed))) == []


def visit(draw):
    for _ in range(3):
        Customer.count += 1
        waits.append(draw["service"]() + draw["arrival"]())
        totals["wait"] += waits[-1]


@pytest.mark.parametrize(
    ("output", "leaks"),
    [
        (lambda: np.mean(waits), True),
        (lambda: totals["wait"], True),
        (lambda: waits[-1] / Customer.count, True),
        (lambda: np.mean(waits[-3:]), False),
    ],
)
def test_state_that_is_never_reset_is_reported_if_it_reaches_the_output(output, leaks):
    kept = warnings_of(per_replication(lambda draw, seed: visit(draw) or output()))
    assert [warning.code for warning in kept] == (["state-leak"] if leaks else [])
    assert all("'waits'" in warning.finding for warning in kept)


def test_state_that_the_models_own_object_never_resets_is_reported():
    class Clinic:
        def __init__(self):
            self.stays = []

        def run(self, draw, seed):
            self.stays += [draw["service"](), draw["arrival"]()]
            return np.mean(self.stays)

    [warning] = warnings_of(per_replication(Clinic().run))
    assert warning.code == "state-leak"
    assert "'stays'" in warning.finding


def test_reading_only_a_mean_is_reported_where_the_family_has_a_spread():
    def model(draw, seed):
        return np.random.default_rng(seed).exponential(draw["service"].mean) + draw["arrival"]()

    assert codes(per_replication(model)) == [("only-mean-used", "service")]
    exponential = {name: iuq.Input(each.data, "exponential") for name, each in inputs().items()}
    assert codes(per_replication(model), inputs=exponential) == []
    assert codes(MM1(), inputs=exponential, output="utilisation") == []
    assert codes(MM1(), output="utilisation") == [("only-mean-used", name) for name in inputs()]
    assert codes(lambda draw: draw["service"].mean / draw["arrival"].mean) == []
    assert codes(lambda draw: draw["service"].std + draw["arrival"](1)[:, 0]) == []


@pytest.mark.parametrize(
    ("model", "most"),
    [
        (lambda draw, seed: draw["arrival"](), 4),
        (lambda draw, seed: draw["service"] and draw["arrival"](), 32),
    ],
)
def test_an_unused_input_is_reported_after_the_first_replications(model, most):
    calls = []
    counted = per_replication(lambda draw, seed: calls.append(seed) or model(draw, seed))
    with pytest.raises(iuq.IUQWarning) as raised:
        iuq.direct_bootstrap(counted, inputs(), budget=400, rng=0)
    assert (raised.value.code, raised.value.subject) == ("input-unused-so-far", "service")
    assert len(calls) == most


def test_a_rare_branch_leaves_no_warning_on_the_result():
    calls = []

    def rarely(draw, seed):
        calls.append(seed)
        return draw["arrival"]() + (draw["service"]() if len(calls) == 110 else 0)

    with pytest.warns(iuq.IUQWarning) as issued, study(per_replication(rarely)) as one:  # noqa: PT031
        one.simulate(one.resample(100))
        one.simulate(one.resample(20))
    assert [each.message.code for each in issued] == ["input-unused-so-far"]
    assert one.warnings == []


@pytest.mark.parametrize("as_text", [False, True])
def test_a_checkpoint_keeps_a_warning_even_if_an_earlier_release_stored_its_text(as_text, tmp_path):
    path, calls = tmp_path / "run.iuq", []

    @per_replication
    def fixed(draw, seed):
        calls.append(None)
        return random.Random(42).random() + lindley(draw, seed)

    [first] = warnings_of(fixed, runner=iuq.Runner(checkpoint=path))
    if as_text:
        with closing(sqlite3.connect(path)) as database, database:
            for row, blob in database.execute("SELECT first, content FROM chunks").fetchall():
                arrays, header = _unarchive(blob)
                del header["warnings"]
                update = "UPDATE chunks SET content = ? WHERE first = ?"
                database.execute(update, (_archive(arrays, header), row))
    [again] = warnings_of(fixed, runner=iuq.Runner(checkpoint=path))
    assert 8 < len(calls) <= 8 + PROBED
    assert (again.code, str(again)) == ("constant-seed", str(first))
    assert as_text or again == first


def test_the_second_releases_names_for_warnings_work():
    fixed = per_replication(lambda draw, seed: random.Random(1).random() + lindley(draw, seed))
    with warnings.catch_warnings(action="ignore"), study(fixed) as one:
        ran = one.simulate(one.resample(4))
        for _ in range(2):
            one.run.doubts.note({"own": "A text."})
    assert ran.doubts == {"seed": str(ran.warnings[0])}
    assert [warning.code for warning in one.warnings] == ["constant-seed", "own"]
