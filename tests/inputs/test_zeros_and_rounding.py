"""A point mass at 0, and values that were rounded."""

import numpy as np
import pytest
import torch
from scipy import stats

import iuq_gp as iuq
from iuq_gp.inputs.collection import InputSet

from .kinds import codes, has_spread, near_zero, sampler, seeded

RNG = np.random.default_rng(0)
DELAYS = RNG.gamma(3, 10, 200) * (RNG.random(200) > 0.6)
POSITIVE = (DELAYS > 0).mean()
STAYS = RNG.gamma(2, 1.5, 300).round()


def draws(model, n=20_000, keys=None):
    return sampler(model, keys=keys).draw(n)[0].numpy()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["auto", "gamma", "lognormal", "weibull", "exponential"])
@pytest.mark.parametrize(
    "options", [{}, {"by": np.arange(200) // 2}, {"censored": DELAYS > 60}, {"rounded_to": 1}]
)
def test_zeros_are_a_point_mass_with_an_uncertain_share(family, options):
    model = iuq.Input(np.ceil(DELAYS) if "rounded_to" in options else DELAYS, family, **options)
    for keys in (None, torch.tensor([7])):
        values = draws(model, keys=keys)
        assert near_zero((values > 0) - POSITIVE)
        assert near_zero(values - float(sampler(model).mean_and_std()[0]))
    assert model.moment_names[-1] == "p(0)"
    if "by" not in options:
        shares = model.resample(400, seeded())[:, -1]
        assert has_spread(shares, (POSITIVE * (1 - POSITIVE) / 200) ** 0.5)


def test_the_positive_values_keep_their_own_moments():
    model = iuq.Input(DELAYS, "lognormal")
    positive, _ = model.family.split(model.fitted)
    assert positive.tolist() == pytest.approx(
        [DELAYS[DELAYS > 0].mean(), DELAYS[DELAYS > 0].std(ddof=1)]
    )
    assert codes(delay=iuq.Input(DELAYS, "gamma")) == []


def test_whole_numbers_keep_their_share_of_zeros():
    values = draws(iuq.Input(np.ceil(DELAYS).astype(int)))
    assert (values == values.round()).all()
    assert near_zero((values > 0) - POSITIVE)


@pytest.mark.parametrize("family", ["auto", "gamma", "lognormal", "exponential"])
@pytest.mark.parametrize("unit", [1, 60])
def test_zeros_from_a_coarse_clock_are_no_point_mass(family, unit):
    gaps = np.floor(np.random.default_rng(1).exponential(12, 3000)) / unit
    assert "p(0)" not in iuq.Input(gaps, family).moment_names
    assert "p(0)" not in iuq.Input(np.array([0, 1, 2, 3, 5]) / unit, family).moment_names


def test_resamples_of_the_data_have_the_same_moments_as_the_family():
    inputs = InputSet({"delay": iuq.Input(DELAYS)}).with_family_uncertainty()
    centre = inputs.centre(inputs.schemes[-1])[0]
    positive = DELAYS[DELAYS > 0]
    assert centre.tolist() == pytest.approx([positive.mean(), positive.std(), 1 - POSITIVE, 0])
    overall = torch.cat(sampler(inputs["delay"], centre).mean_and_std())
    assert overall.tolist() == pytest.approx([DELAYS.mean(), DELAYS.std()])


def share_positive(draw):
    return (draw["delay"](10) > 0).double().mean(1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::iuq_gp.errors.InadequateBudgetWarning")
@pytest.mark.parametrize(
    ("method", "family"),
    [
        (iuq.metamodel_bootstrap, "auto"),
        (iuq.metamodel_bootstrap, "gamma"),
        (iuq.likelihood_ratio_bootstrap, "gamma"),
    ],
)
def test_the_share_above_zero_has_its_binomial_interval(method, family):
    inputs = {"delay": iuq.Input(DELAYS, family)}
    result = method(share_positive, inputs, budget=4000, n_resamples=1000, rng=0)
    expected = np.array(stats.binom.interval(0.95, 200, POSITIVE)) / 200
    assert result.confidence_interval == pytest.approx(expected, abs=0.025)


@pytest.mark.slow
def test_a_share_far_out_among_steady_positive_values():
    rng = np.random.default_rng(0)
    model = iuq.Input(rng.gamma(100, 0.3, 100) * (rng.random(100) > 0.6), "gamma")
    result = iuq.metamodel_bootstrap(
        lambda draw: (draw["delay"](100) > 34).double().mean(1),
        {"delay": model},
        budget=1000,
        n_resamples=2000,
        interval="percentile",
        rng=0,
    )
    mean, std, zeros = model.resample(4000, seeded()).numpy().T
    exact = (1 - zeros) * stats.gamma.sf(34, (mean / std) ** 2, scale=std**2 / mean)
    low, high = np.quantile(exact, [0.025, 0.975])
    assert result.confidence_interval == pytest.approx((low, high), abs=0.1 * (high - low))


def test_the_online_method_refuses_a_point_mass_at_once():
    with pytest.raises(iuq.InputError, match="metamodel_bootstrap"):
        iuq.OnlineQuantifier(share_positive, {"delay": iuq.Input(DELAYS, "exponential")})


@pytest.mark.slow
@pytest.mark.parametrize("cut", [np.inf, 5])
def test_the_fit_to_rounded_values_is_scipys(cut):
    censored, seen = cut < STAYS, np.minimum(STAYS, cut)
    cells = np.column_stack([np.maximum(seen - 0.5, 0), seen + 0.5])[~censored]
    shape, _, scale = stats.gamma.fit(
        stats.CensoredData(interval=cells, right=seen[censored]), floc=0
    )
    model = iuq.Input(seen, "gamma", rounded_to=1, censored=censored)
    assert model.fitted.tolist() == pytest.approx([shape * scale, shape**0.5 * scale], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["auto", "exponential", "empirical"])
@pytest.mark.parametrize("options", [{}, {"by": np.arange(300) // 3}, {"censored": STAYS > 7}])
def test_rounded_values_give_one_answer_in_any_unit(family, options):
    days, weeks = (iuq.Input(STAYS * u, family, rounded_to=u, **options) for u in (1, 1 / 7))
    assert draws(days, 200) == pytest.approx(7 * draws(weeks, 200), rel=1e-4)


@pytest.mark.parametrize("family", ["auto", "empirical"])
def test_draws_are_of_the_real_values(family):
    real, days = stats.gamma(4, scale=0.75), np.arange(20)
    counts = (50_000 * (real.cdf(days + 0.5) - real.cdf(days - 0.5))).round()
    values = draws(iuq.Input(days, family, counts=counts, rounded_to=1), 50_000)
    assert values.min() > 0
    assert near_zero(np.column_stack([(values > 3) - real.sf(3), (values - 3) ** 2 - real.var()]))


@pytest.mark.parametrize(
    ("data", "family", "step", "words"),
    [
        (STAYS, "gamma", 0, "positive number"),
        (STAYS, "gamma", True, "positive number"),
        (STAYS, "gamma", 24, "whole steps"),
        (STAYS, "poisson", 1, "draws whole numbers"),
        ([2, 3, 3, 2], "gamma", 1, "no peak"),
    ],
)
def test_bad_rounding_is_refused(data, family, step, words):
    with pytest.raises(iuq.InputError, match=words):
        iuq.Input(data, family, rounded_to=step)


@pytest.mark.parametrize(
    ("options", "limit", "warned"),
    [
        ({}, 3, True),
        ({"family": "empirical"}, 3, True),
        ({}, 3.5, False),
        ({}, 240, False),
        ({"rounded_to": 1}, 3, False),
        ({"family": "gamma"}, 3, False),
        ({"family": "negative_binomial"}, 3, False),
    ],
)
def test_a_limit_on_the_grid_of_the_draws_gets_a_warning(options, limit, warned):
    inputs = InputSet({"stay": iuq.Input(STAYS, **options)})
    for simulated in (inputs, inputs.with_family_uncertainty()):
        assert ("limit-on-grid" in [each.code for each in simulated.warnings([limit])]) == warned


def test_a_method_warns_of_a_limit_on_the_grid():
    def stay(draw):
        return draw["stay"](1)[:, 0]

    inputs, share = {"stay": iuq.Input(STAYS, "empirical")}, iuq.Share("output", above=3)
    with pytest.warns(iuq.IUQWarning) as caught:
        iuq.direct_bootstrap(stay, inputs, output=share, n_resamples=40, budget=400, rng=0)
    assert "limit-on-grid" in [each.message.code for each in caught]


@pytest.mark.parametrize(("layout", "n_parameters"), [(1, 4), (2, 5)])
def test_an_earlier_checkpoint_gets_the_plain_family(layout, n_parameters):
    inputs = InputSet({"chosen": iuq.Input(DELAYS), "named": iuq.Input(DELAYS, "weibull")})
    earlier = inputs.with_family_uncertainty().earlier(layout)
    assert [m.description for m in earlier.values()] == ["gamma, chosen from the data", "weibull"]
    assert len(earlier.fitted) == n_parameters
