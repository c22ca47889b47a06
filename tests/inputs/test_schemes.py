"""Which resampling schemes each kind of input lists, and how a set of inputs applies them."""

import numpy as np
import pytest
import torch

import iuq_gp as iuq
from iuq_gp.errors import Note
from iuq_gp.inputs.collection import InputSet
from iuq_gp.inputs.distribution import Parametric
from iuq_gp.inputs.families import Gamma
from iuq_gp.inputs.fit import Values
from iuq_gp.inputs.model import InputModel
from iuq_gp.inputs.schemes import BOOTSTRAP, NONPARAMETRIC, PARAMETRIC, Scheme

from .kinds import seeded, warnings_of

RNG = np.random.default_rng(0)
TIMES = RNG.gamma(3, 1, 201)
UNEQUAL_DAYS = RNG.poisson(RNG.gamma(3, 1, (30, 1)) * [10, 20])


@pytest.mark.parametrize(
    ("model", "further"),
    [
        (iuq.Input(TIMES[:200], "gamma"), [PARAMETRIC]),
        (iuq.Input(TIMES, "gamma"), [PARAMETRIC]),
        (iuq.Input(TIMES[:50]), [NONPARAMETRIC]),
        (iuq.Input(TIMES.clip(max=5)), [PARAMETRIC, NONPARAMETRIC]),
        (iuq.Input(TIMES[:50], "empirical"), []),
        (iuq.Input(TIMES, "gamma", censored=TIMES > 5), [PARAMETRIC]),
        (iuq.Input.from_summary(mean=2, std=1, n=50, family="lognormal"), [PARAMETRIC]),
        (iuq.Input.from_summary(mean=2, std=1, n=50, family="gamma"), []),
        (iuq.Input.from_counts({"a": 29, "b": 90}), [PARAMETRIC]),
        (iuq.Input.from_counts({"a": 30, "b": 90, "c": 0}), [PARAMETRIC]),
        (iuq.Arrivals.from_counts(UNEQUAL_DAYS, [0, 1, 2]), [PARAMETRIC]),
        (iuq.Joint({"a": TIMES}), []),
    ],
)
def test_each_kind_lists_its_schemes(model, further):
    assert InputSet({"x": model}).with_family_uncertainty().schemes == (BOOTSTRAP, *further)


def test_a_scheme_redraws_only_the_inputs_that_list_it():
    given = {"chosen": iuq.Input(TIMES), "small": iuq.Input(TIMES[:50], "gamma")}
    inputs = InputSet(given).with_family_uncertainty()
    assert inputs.schemes == (BOOTSTRAP, PARAMETRIC, NONPARAMETRIC)
    resamples = inputs.resample(5, seeded())
    for scheme, redrawn in [(PARAMETRIC, "small"), (NONPARAMETRIC, "chosen")]:
        rows = inputs.resample_by(scheme, resamples, seeded(1))
        changed = [n for n, at in inputs.columns.items() if not rows[:, at].equal(resamples[:, at])]
        assert changed == [redrawn]
        assert inputs.draws_from_data(rows).tolist() == [scheme.draws_from_data] * 5
    assert inputs.centre(PARAMETRIC).equal(inputs.fitted[None])
    assert inputs.centre(NONPARAMETRIC)[0, :3].tolist() == pytest.approx(
        [TIMES.mean(), TIMES.std(), 0]
    )


def test_a_new_scheme_needs_only_to_be_listed():
    doubled = Scheme("doubled", "doubled")

    class Doubling(Values):
        def schemes(self):
            return super().schemes() | {doubled: lambda n, _: 2 * self.fitted.expand(n, -1)}

    model = InputModel(Doubling(torch.tensor(TIMES), Gamma()), Parametric(Gamma()))
    inputs = InputSet({"x": model})
    assert inputs.schemes == (BOOTSTRAP, PARAMETRIC, doubled)
    rows = inputs.resample_by(doubled, inputs.resample(3, seeded()), seeded())
    assert rows[:, 0].tolist() == pytest.approx([2 * TIMES.mean()] * 3)


def test_the_nonparametric_bootstrap_makes_a_poor_fit_a_note():
    rng = np.random.default_rng(0)
    inputs = InputSet({"x": iuq.Input(rng.gamma(9, 1, 300) + 30 * rng.integers(2, size=300))})
    (plain,) = warnings_of(**inputs)
    (covered,) = warnings_of(**inputs.with_family_uncertainty())
    assert (type(plain), type(covered)) == (iuq.PoorFitWarning, Note)
    assert (covered.code, covered.subject) == (plain.code, "x") == ("poor-family-fit", "x")
    assert plain.finding != covered.finding
    assert plain.remedy != covered.remedy


def test_the_released_names_give_the_same_schemes():
    model = iuq.Input(TIMES[:50], "exponential")
    samples = model.family.sample(model.fitted.expand(4, -1), 50, seeded())
    assert model.resample_fit(4, seeded())[:, 0].tolist() == pytest.approx(samples.mean(1).tolist())
    assert iuq.Arrivals.from_counts(UNEQUAL_DAYS, [0, 1, 2]).resample_fit(4, seeded()) is None
    assert model.doubted() is model.earlier is model
    assert model.rivals(4, seeded()) is None
    rows = iuq.Input(TIMES).doubted().rivals(4, seeded())
    assert (rows[:, -1] > 0).tolist() == [False, True, True, True, True]
