"""Censored inputs against SciPy's fits and its Kaplan–Meier curve."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import iuq_gp as iuq
from iuq_gp.inputs.censored_fit import CensoredFit
from iuq_gp.inputs.collection import InputSet
from iuq_gp.inputs.empirical import unit_counts
from iuq_gp.inputs.families import BY_NAME
from iuq_gp.inputs.schemes import NONPARAMETRIC

from .kinds import codes, has_spread, near_zero, sampler, seeded

EXACT = {
    "exponential": stats.expon(0, 300),
    "gamma": stats.gamma(0.7, 0, 1e-3),
    "lognormal": stats.lognorm(1.2, 0, 50),
    "weibull": stats.weibull_min(2.5, 0, 1e4),
    "normal": stats.norm(-3, 2),
}


def censor(exact, n, seed=0):
    """Half of the lives are cut short, each at its own time."""
    lives, limits = exact.rvs((2, n), random_state=seed)
    return np.minimum(lives, limits), limits < lives


def scipy_fit(family, values, mask):
    def optimizer(function, start, args, disp):
        return optimize.fmin(function, start, args, xtol=1e-7, ftol=1e-9, disp=0)

    unit, kind = values.std(), EXACT[family].dist
    data = stats.CensoredData.right_censored(values / unit, mask)
    fit = kind(*kind.fit(data, optimizer=optimizer, **({} if family == "normal" else {"floc": 0})))
    return [unit * fit.mean(), unit * fit.std()][: 1 + (family != "exponential")]


@pytest.mark.slow
@pytest.mark.parametrize("n", [14, 300])
@pytest.mark.parametrize("family", EXACT)
def test_fits_agree_with_scipy_on_the_data_and_on_resamples(family, n):
    values, mask = censor(EXACT[family], n)
    fitted = iuq.Input(values, family, censored=mask).fitted
    assert fitted.tolist() == pytest.approx(scipy_fit(family, values, mask), rel=1e-4)
    fit = CensoredFit(BY_NAME[family](), torch.tensor(values), torch.tensor(mask), "")
    counts = unit_counts(torch.tensor([[1.0], [2]], dtype=torch.float64), n)
    for moments, times in zip(fit.moments(counts @ fit.terms()), counts.long(), strict=True):
        expected = scipy_fit(family, values.repeat(times), mask.repeat(times))
        assert moments.tolist() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("family", "exact"),
    [
        ("poisson", stats.poisson(6)),
        ("negative_binomial", stats.nbinom(3, 0.3)),
        ("beta", stats.beta(2, 3)),
    ],
)
def test_other_families_recover_their_moments(family, exact):
    lives, limit = exact.rvs(3000, random_state=0), exact.ppf(0.6)
    model = iuq.Input(np.minimum(lives, limit), family, censored=lives > limit)
    error = model.resample(100, seeded()).std(0)
    truth = torch.tensor([exact.mean(), exact.std()])[: len(error)]
    assert ((model.fitted - truth).abs() < 4 * error).all()
    assert (error < 0.05 * truth).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", [*EXACT, "empirical"])
def test_resamples_without_an_event_can_be_simulated(family):
    values = np.r_[3.0, 0, 0, np.linspace(1, 20, 27)]
    model = iuq.Input(values, family, censored=np.arange(30) > 1)
    resamples = model.resample(300, seeded())
    assert resamples.isfinite().all()
    assert sampler(model, resamples, 300).draw(5).isfinite().all()
    assert "few-uncensored-values" in codes(x=model)


def test_a_large_sample_with_few_events_keeps_their_error():
    lives = np.random.default_rng(0).exponential(1000, 50_000)
    model = iuq.Input(np.minimum(lives, 2), "exponential", censored=lives > 2)
    rates = 1 / model.resample(2000, seeded())[:, 0]
    assert has_spread(rates * model.fitted, (lives <= 2).sum() ** -0.5)


def test_auto_chooses_by_likelihood():
    for family in ("lognormal", "weibull", "normal"):
        values, mask = censor(EXACT[family], 2000)
        assert iuq.Input(values, censored=mask).family.name == family


@pytest.mark.parametrize("mean", [4, 60])
def test_auto_keeps_censored_counts_whole(mean):
    sales, sold_out = censor(stats.nbinom(mean, 0.5), 80)
    inputs = InputSet({"x": iuq.Input(sales, censored=sold_out)}).with_family_uncertainty()
    model, resamples = inputs["x"], inputs.resample(3, seeded())
    from_data = inputs.resample_by(NONPARAMETRIC, resamples[:2], seeded())
    rows = torch.cat([resamples, inputs.centre(NONPARAMETRIC), from_data])
    drawn = sampler(model, rows, 6).draw(500)
    assert drawn.equal(drawn.round())


def test_an_empirical_input_is_the_kaplan_meier_curve_up_to_the_largest_value():
    values, mask = censor(stats.poisson(20), 60)
    values, mask = np.r_[values, 40], np.r_[mask, True]
    model = iuq.Input(values, "empirical", censored=mask)
    keyed, keys = model.distribution.keyed, torch.tensor([[0.0], [7]], dtype=torch.float64)
    for weights, times in zip(keyed.weights(keys), unit_counts(keys, 61).long(), strict=True):
        curve = stats.ecdf(
            stats.CensoredData.right_censored(values.repeat(times), mask.repeat(times))
        )
        found = [float(weights[keyed.atoms <= x].sum()) for x in range(41)]
        assert found == pytest.approx([*curve.cdf.evaluate(range(40)), 1])
    assert near_zero(sampler(model).draw(20_000)[0] - model.fitted[0])
    assert "up to the largest value" in model.description


def test_an_unseen_tail_is_named_unless_the_family_is():
    lives = EXACT["weibull"].rvs(200, random_state=0)
    arguments = {"data": np.minimum(lives, 8000), "censored": lives > 8000}
    assert codes(x=iuq.Input(family="empirical", **arguments)) == ["unobserved-tail"]
    assert codes(x=iuq.Input(**arguments)) == ["unobserved-tail"]
    assert not codes(x=iuq.Input(family="weibull", **arguments))
    assert codes(x=iuq.Input(family="exponential", **arguments)) == ["poor-family-fit"]


def test_a_mask_of_false_changes_nothing():
    values = EXACT["gamma"].rvs(40, random_state=0)
    assert iuq.Input(values, censored=[0] * 40).fitted.equal(iuq.Input(values).fitted)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "mask", "message"),
    [
        ("gamma", [True, False], "4 values but 2 marks"),
        ("gamma", [True] * 4, "no uncensored value"),
        ("empirical", np.ones(4), "no uncensored value"),
        ("gamma", [0, 1, 2, 0], "2 in censored at position 2"),
        ("gamma", pd.array([True, None, False, False]), "position 1"),
        ("gamma", ["no", "yes", "no", "no"], "'no' in censored"),
        ("gamma", "status", "a mark for each value"),
        ("categorical", [0, 1, 0, 0], "cannot take"),
        ("weibull", [1, 1, 1, 0], "no best weibull fit"),
    ],
)
def test_bad_censoring_is_refused(family, mask, message):
    with pytest.raises(iuq.InputError, match=message):
        iuq.Input([1, 2, 3, 4], family, censored=mask)
