"""Groups and joint rows against the variance of a ratio, and against NumPy."""

import numpy as np
import pandas as pd
import pytest
import torch

import iuq_gp as iuq
from iuq_gp.simulators import difference, per_replication

from .kinds import codes, has_spread, near_zero, sampler, seeded


def days(n_groups, seed=0):
    rng = np.random.default_rng(seed)
    day = rng.permutation(np.arange(n_groups).repeat(rng.integers(3, 12, n_groups)))
    return rng.gamma(9, 1, len(day)) * rng.lognormal(0, 0.3, n_groups)[day], day


@pytest.mark.slow
@pytest.mark.parametrize(("n_groups", "slack"), [(60, 0.02), (2500, 0.04)])
@pytest.mark.parametrize("family", ["gamma", "empirical"])
def test_whole_groups_are_resampled(family, n_groups, slack):
    values, day = days(n_groups)
    model = iuq.Input(values, family, by=[f"day {d}" for d in day])
    assert (model.size, float(model.fitted[0])) == (n_groups, pytest.approx(values.mean()))
    error = np.linalg.norm(np.bincount(day, values - values.mean())) / len(values)
    assert has_spread(model.resample(1500, seeded())[:, 0], error, slack)


@pytest.mark.parametrize("family", ["exponential", "weibull", "empirical"])
def test_copies_within_a_group_add_nothing_to_censored_values(family):
    lives, limits = np.random.default_rng(0).weibull(1.5, (2, 40))
    values, mask = np.minimum(lives, limits), limits < lives
    once = iuq.Input(values, family, censored=mask)
    thrice = iuq.Input(values.repeat(3), family, censored=mask.repeat(3), by=np.arange(120) // 3)
    resamples = (model.resample(200, seeded()) for model in (once, thrice))
    torch.testing.assert_close(*resamples, rtol=1e-3, atol=0)


@pytest.mark.parametrize("keys", [None, torch.tensor([3])])
def test_an_empirical_resample_draws_its_own_groups(keys):
    values, day = days(8)
    model = iuq.Input(values, "empirical", by=day)
    (resample,) = model.resample(1, seeded())
    drawn = sampler(model, resample, keys=keys).draw(20_000)[0].numpy()
    seen = np.isin(values, drawn)
    assert not seen.all()
    assert not set(day[seen]) & set(day[~seen])
    assert near_zero(drawn - float(resample[0]))


def test_few_and_unequal_groups_are_named():
    assert "small-sample" in codes(x=iuq.Input(days(15)[0], "gamma", by=days(15)[1]))
    values = np.random.default_rng(0).gamma(3, 1, 400)
    assert "unequal-groups" in codes(x=iuq.Input(values, by=np.arange(400).clip(0, 40)))


def test_a_table_is_the_subject_of_its_columns_warnings():
    noise = np.random.default_rng(0).normal(size=(2, 200))
    assert codes(x=iuq.Joint({"a": noise[0], "b": noise[1] + np.linspace(0, 3, 200)})) == ["trend"]
    assert codes(x=iuq.Joint({"a": noise[0, :9], "b": np.ones(9)})) == ["small-sample"]


@pytest.mark.parametrize(
    ("by", "message"),
    [
        (["a"] * 3, "a single group"),
        (["a", "b"], "3 values but 2 labels"),
        (["a", None, "b"], "position 1"),
        ("day", "a label for each value"),
        ([[1], [2], [3]], "labels of groups"),
    ],
)
def test_bad_groups_are_refused(by, message):
    with pytest.raises(iuq.InputError, match=message):
        iuq.Input([1, 2, 4], "gamma", by=by)


def orders(n=80):
    rng = np.random.default_rng(0)
    items = 1 + rng.poisson(3, n)
    kind = np.where(items > 4, "bulk", "small")
    return pd.DataFrame({"items": items, "time": items + rng.gamma(2, 0.5, n), "kind": kind})


def test_a_joint_input_has_the_moments_of_its_table():
    frame = orders()
    model, (items, time) = iuq.Joint(frame), frame[["items", "time"]].to_numpy().T
    expected = [items.mean(), items.std(), time.mean(), time.std(), np.corrcoef(items, time)[0, 1]]
    assert model.fitted[:-1].tolist() == pytest.approx([*expected, np.mean(items <= 4)])
    resamples = model.resample(2000, seeded())
    assert has_spread(resamples[:, 2] - resamples[:, 0], (time - items).std() / 80**0.5)
    source = sampler(model, resamples[0], 4000)
    counted = torch.ones(4000, 5, dtype=torch.bool)
    assert near_zero(source.controls(source.draw(5), counted))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::iuq_gp.errors.InadequateBudgetWarning")
def test_both_kinds_of_simulator_draw_the_same_whole_rows():
    frame = orders()
    rows = frame.to_dict("records")

    @per_replication
    def one_at_a_time(draw, seed):
        first, rest = draw["order"](), draw["order"].sample(3)
        assert first in rows
        assert len(range(first["items"])) == first["items"]
        assert (draw["order"].count, set(draw["order"].mean)) == (4, {"items", "time"})
        return first["items"] + (rest["kind"] == "small").sum()

    def vectorised(draw):
        first, rest = draw["order"](1), draw["order"](3)
        assert (rest["time"] > rest["items"]).all()
        return first["items"][:, 0] + (
            rest["kind"] == draw["order"].labels["kind"].index("small")
        ).sum(1)

    pair, inputs = difference(vectorised, one_at_a_time), {"order": iuq.Joint(frame)}
    result = iuq.direct_bootstrap(pair, inputs, n_resamples=40, budget=80, rng=0)
    assert not result.bootstrap_distribution.any()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"a": [1, 2, 3], "b": [1, 2]}, "'a' has 3, 'b' has 2"),
        ({"a": [1, 2], "b": [1, np.nan]}, "column 'b' has the value nan at position 1"),
        ({"a": [1, 2, 3], "b": ["x", None, "y"]}, "column 'b'.*position 1"),
        ({"a": [1, 2], "b": ["1.5", "2"]}, "numbers as text"),
        ({"a": range(30), "id": [f"p{i}" for i in range(30)]}, "30 different labels"),
        ({"a": [1], "b": [2]}, "at least 2"),
        ({}, "from 1 to"),
        (np.ones((5, 2)), "a DataFrame or a dict"),
        (pd.DataFrame([[1, 2], [3, 4]], columns=["a", "a"]), "twice"),
    ],
)
def test_bad_columns_are_refused(data, message):
    with pytest.raises(iuq.InputError, match=message):
        iuq.Joint(data)
