"""The negative binomial against SciPy, up to its edge at the Poisson."""

import numpy as np
import pytest
import torch
from scipy import stats

import iuq_gp as iuq
from iuq_gp.inputs.families import NegativeBinomial
from iuq_gp.inputs.families.likelihood import DirectLikelihood, likelihood

from .kinds import codes, near_zero, seeded

FAMILY = NegativeBinomial()


@pytest.mark.parametrize(
    "exact",
    [stats.nbinom(0.3, 0.1), stats.nbinom(4, 0.5), stats.nbinom(2e4, 0.999), stats.poisson(6)],
)
def test_it_agrees_with_scipy(exact):
    moments = torch.tensor([[exact.mean(), exact.std()]])
    values, u = np.arange(-1.0, 60), np.array([1e-9, 0.01, 0.37, 0.9, 1 - 1e-9])
    at = torch.tensor(values)[None]
    assert FAMILY.log_density(moments, at)[0].numpy() == pytest.approx(exact.logpmf(values))
    assert FAMILY.cdf(moments, at)[0].numpy() == pytest.approx(exact.cdf(values))
    assert FAMILY.quantile(moments, torch.tensor(u)[None])[0].tolist() == exact.ppf(u).tolist()
    drawn, knots = FAMILY.sample(moments, 20_000, seeded()).T.numpy(), exact.ppf(u[1:4])
    assert near_zero((drawn <= knots) - exact.cdf(knots))


def test_resamples_that_vary_too_little_are_poisson():
    model = iuq.Input(np.random.default_rng(0).poisson(0.1, 30), "negative_binomial")
    resamples = model.resample(2000, seeded())
    assert FAMILY.feasible(resamples).all()
    assert (resamples[:, 1] == resamples[:, 0].sqrt()).any()
    assert (resamples[:, 0] == 0).any()
    drawn = FAMILY.sample(resamples, 5, seeded())
    assert FAMILY.log_density(resamples, drawn).isfinite().all()
    assert not drawn[resamples[:, 0] == 0].any()


def test_counts_that_vary_far_too_little_fit_poorly():
    steady = iuq.Input(np.random.default_rng(0).binomial(12, 0.8, 100), "negative_binomial")
    assert "poor-family-fit" in codes(x=steady)


def test_its_likelihood_is_the_sum_of_its_densities():
    members = torch.tensor([[3.0, 2.5], [4, 2], [1, 4]], dtype=torch.float64)
    values, counts = FAMILY.sample(members, 9, seeded()), torch.tensor([9, 0, 4])
    fast, slow = likelihood(FAMILY, members), DirectLikelihood(FAMILY, members)
    torch.testing.assert_close(*(x.evaluate(x.summarise(values, counts)) for x in (fast, slow)))


@pytest.mark.slow
def test_auto_chooses_it_only_for_counts_that_vary_more_than_poisson():
    rng = np.random.default_rng(0)

    def share_chosen(draw):
        return np.mean([isinstance(iuq.Input(draw()).family, NegativeBinomial) for _ in range(20)])

    assert share_chosen(lambda: rng.negative_binomial(2, 0.3, 150)) > 0.7
    assert share_chosen(lambda: rng.poisson(5, 150)) < 0.2
    assert share_chosen(lambda: 1 + rng.negative_binomial(1, 0.3, 150)) == 0
    assert share_chosen(lambda: rng.gamma(2, 30, 150).round()) == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::iuq_gp.errors.InadequateBudgetWarning")
@pytest.mark.parametrize("exact", [stats.nbinom(3, 0.4), stats.poisson(4)])
def test_the_methods_that_need_its_density(exact):
    data = exact.rvs(150, random_state=0)
    inputs, width = {"x": iuq.Input(data, "negative_binomial")}, 3.92 * stats.sem(data)
    weighted = iuq.likelihood_ratio_bootstrap(lambda d: d["x"](4).mean(1), inputs, rng=0)
    assert weighted.confidence_interval.width == pytest.approx(width, rel=0.2)
    online = iuq.OnlineQuantifier(lambda d: d["x"].mean + 0 * d["x"].std, inputs, rng=0)
    assert online.update({"x": 4}).width == pytest.approx(width, rel=0.2)
