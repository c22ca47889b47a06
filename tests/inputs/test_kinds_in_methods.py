"""Every kind of input through the methods, a checkpoint, workers, a saved file and a study file."""

import pickle
import tomllib

import numpy as np
import pandas as pd
import pytest
import torch

import iuq_gp as iuq
from iuq_gp.cli.inputs import data_source
from iuq_gp.inputs.collection import InputSet
from iuq_gp.running.question import Question
from iuq_gp.seeds import CPU, Seeds

pytestmark = pytest.mark.filterwarnings("ignore::iuq_gp.errors.InadequateBudgetWarning")

RNG = np.random.default_rng(0)
LIVES, LIMITS, DAY = RNG.gamma(3, 1, 120), RNG.gamma(3, 2, 120), np.arange(120) // 3
SEEN, CUT = np.minimum(LIVES, LIMITS), LIMITS < LIVES
DAILY = RNG.poisson(RNG.gamma(5, 0.2, (40, 1)) * [4, 8])


def kinds(**changed):
    return {
        "summary": iuq.Input.from_summary(mean=3, std=2, n=400, family="gamma"),
        "counts": iuq.Input.from_counts({"a": 20, "b": 35}),
        "censored": iuq.Input(SEEN, "exponential", censored=CUT, by=DAY),
        "curve": iuq.Input(SEEN, "empirical", censored=CUT),
        "groups": iuq.Input(LIVES, by=DAY),
        "joint": iuq.Joint({"a": LIVES, "b": LIMITS}),
        "days": iuq.Arrivals.from_counts(DAILY, [0, 1, 2]),
    } | changed


def total(draw):
    plain = sum(draw[name](60).mean(1) for name in draw if name not in ("joint", "days"))
    return plain + draw["joint"](60)["a"].mean(1) + draw["days"](80).isfinite().sum(1) / 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::iuq_gp.errors.PoorFitWarning")
def test_the_metamodel_takes_them_all_and_counts_their_units(tmp_path):
    inputs = InputSet(kinds())
    result = iuq.metamodel_bootstrap(total, inputs, budget=600, n_resamples=1000, rng=0)
    means = inputs.moments(Question(inputs, (), 0.95, Seeds(0), CPU).resample(1000)).numpy()
    weights = {"days.rate0": 0.25, "days.rate1": 0.25, "counts.p(b)": 1, "joint.b.mean": 0}
    exact = means @ [weights.get(name, name.endswith("mean")) for name in inputs.moment_names]
    low, high = np.quantile(exact, [0.025, 0.975])
    assert result.confidence_interval == pytest.approx((low, high), abs=0.15 * (high - low))
    assert set(result.contributions) == set(inputs)

    result.save(tmp_path / "saved.iuq")
    loaded = iuq.load(tmp_path / "saved.iuq")
    assert all(words in str(loaded) for words in ("40 groups", "120 rows", "40 days"))
    plan = loaded.plan_data(200)
    assert f"{plan.observations['days']} days" in str(plan)


def direct(inputs, **runner):
    options = {"n_resamples": 40, "budget": 80, "rng": 0, "runner": iuq.Runner(**runner)}
    return iuq.direct_bootstrap(total, inputs, **options).bootstrap_distribution


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::iuq_gp.errors.PoorFitWarning")
def test_a_checkpoint_repeats_them_and_refuses_other_data(tmp_path):
    path, expected = tmp_path / "run.db", direct(kinds())
    assert direct(pickle.loads(pickle.dumps(kinds())), checkpoint=path).equal(expected)
    assert direct(kinds(), checkpoint=path).equal(expected)
    others = {
        "summary": iuq.Input.from_summary(mean=3, std=2, n=401, family="gamma"),
        "counts": iuq.Input.from_counts({"b": 20, "a": 35}),
        "censored": iuq.Input(SEEN, "exponential", censored=np.roll(CUT, 1), by=DAY),
        "groups": iuq.Input(LIVES, by=np.arange(120) % 40),
        "joint": iuq.Joint({"b": LIVES, "a": LIMITS}),
        "days": iuq.Arrivals.from_counts(DAILY[:, ::-1], [0, 1, 2]),
    }
    inputs = kinds()
    for name, other in others.items():
        with pytest.raises(iuq.InputError, match=f"of '{name}' was"):
            direct(inputs | {name: other}, checkpoint=path)


def test_resamples_of_resamples_spread_as_resamples_do():
    for name, model in kinds().items():
        generator = torch.Generator().manual_seed(0)
        if (twice := model.resample_twice(50, 100, generator)) is not None:
            spread = float(model.resample(1000, generator)[:, 0].std())
            assert float(twice[..., 0].std(1).mean()) == pytest.approx(spread, rel=0.2), name


def test_a_method_that_cannot_take_one_names_another():
    def never(draw):
        raise AssertionError

    for name, model in kinds().items():
        weighted = [iuq.likelihood_ratio_bootstrap] * (name in ("curve", "joint", "days"))
        for method in (iuq.OnlineQuantifier, *weighted):
            with pytest.raises(iuq.InputError, match=f"'{name}'.*metamodel_bootstrap"):
                method(never, {name: model})


def from_study(text, folder):
    log = {"seen": SEEN, "life": LIVES, "limit": LIMITS, "cut": CUT, "day": DAY, "start": 0}
    frame = pd.DataFrame(log | {"state": np.where(CUT, "running", "failed")})
    pd.concat([frame[:1].assign(day=-1), frame]).to_csv(folder / "log.csv", index=False)
    pd.DataFrame(DAILY, columns=["am", "pm"]).to_csv(folder / "days.csv", index=False)
    log = 'file = "log.csv"; where = { day = { at_least = 0 } }'
    return data_source(tomllib.loads(text.replace("LOG", log).replace(";", "\n")), folder).read()


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("summary", 'mean = 3; std = 2; n = 400; family = "gamma"'),
        ("counts", "counts = { a = 20, b = 35 }"),
        ("censored", 'LOG; column = "seen"; censored = "cut"; by = "day"; family = "exponential"'),
        (
            "curve",
            'LOG; durations = ["start", "seen"]; censored.state = "running"; family = "empirical"',
        ),
        ("groups", 'LOG; column = "life"; by = "day"'),
        ("joint", 'LOG; columns = ["life", "limit"]'),
        ("days", 'file = "days.csv"; daily_counts = ["am", "pm"]; edges = [0, 1, 2]'),
        ("days", f'daily_counts = {DAILY.tolist()}; edges = [00:00:00, 01:00:00, 2]; unit = "h"'),
    ],
)
def test_a_study_file_gives_the_same_input(name, text, tmp_path):
    found, expected = from_study(text, tmp_path), kinds()[name]
    assert (found.description, found.size) == (expected.description, expected.size)
    torch.testing.assert_close(found.fitted, expected.fitted)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('mean = 3; family = "poisson"', "'n' is missing"),
        ('mean = 3; n = 9; family = "poisson"; file = "log.csv"', "file goes with"),
        ('LOG; column = "seen"; censored = "state"', "does not say whether"),
        ('daily_counts = ["am"]; edges = [0, 1]', "a column of the file"),
        ("counts = { a = 20, b = -1 }", "count of 'b'"),
    ],
)
def test_a_bad_table_is_refused(text, message, tmp_path):
    with pytest.raises(iuq.InputError, match=message):
        from_study(text, tmp_path)
