"""Log weights, resampling, and the likelihoods that weights are made from."""

import math

import numpy as np
import pytest
import torch
from scipy import special

from iuq_gp.baselines.weights import Weights
from iuq_gp.errors import InputError
from iuq_gp.inputs import families
from iuq_gp.inputs.families.likelihood import DirectLikelihood, likelihood
from iuq_gp.results.checks import endpoint_noise
from tests.inputs.density_cases import MOMENTS, Logistic, ideal_input, scipy_log_density, scipy_twin


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def seeded():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize("offset", [0, -1e6, 1e6])
def test_weights_agree_with_scipy_at_any_scale(offset):
    logs = np.random.default_rng(0).normal(0, 3, (4, 50))
    weights = Weights.from_logs(tensor(logs + offset))
    expected = special.softmax(logs, axis=1)
    np.testing.assert_allclose(weights.normalised(), expected, rtol=1e-8)
    np.testing.assert_allclose(weights.effective_size, 1 / (expected**2).sum(1), rtol=1e-8)


def test_no_weight_at_all_is_an_error_that_says_why():
    weights = Weights.from_logs(tensor([-math.inf] * 3))
    assert weights.effective_size == 0
    with pytest.raises(InputError, match="Every weight is zero"):
        weights.systematic(3, 0.5)


def test_extreme_offsets_pick_only_particles_with_weight():
    weights = Weights.from_logs(tensor([0, *[0.1] * 10, 0, 0]).log())
    assert weights.systematic(10, math.nextafter(1, 0))[-1] == 10
    assert weights.systematic(10, 0)[0] == 1


def test_resampling_follows_the_weights():
    shares, n = tensor([0.5, 0, 0.123, 0.377]), 10_000
    weights = Weights.from_logs(shares.log())
    assert ((weights.systematic(n, 0.3).bincount() - n * shares).abs() <= 1).all()
    errors = (n * shares * (1 - shares)).sqrt()
    assert ((weights.multinomial(n, seeded()).bincount() - n * shares).abs() <= 4 * errors).all()


def test_more_particles_than_float32_can_count():
    n = 2**24 + 4
    weights = Weights(tensor(1.0).expand(n), tensor(0.0))
    assert weights.pick(tensor([(n - 2.5) / n, (n - 1.5) / n])).tolist() == [n - 3, n - 2]


@pytest.mark.parametrize("name", MOMENTS)
def test_likelihoods_agree_with_a_loop_over_scipy(name):
    model = ideal_input(name, 30)
    members = model.resample(6, seeded())
    values, counts = model.family.sample(members[:4], 12, seeded()), torch.tensor([12, 5, 1, 0])
    values[1, 5:] = 0  # as padding leaves them
    fast = likelihood(model.family, members)
    logs = fast.evaluate(fast.summarise(values, counts))
    slow = np.array(
        [
            [scipy_log_density(name, m, x[:n]).sum() for x, n in zip(values, counts, strict=True)]
            for m in members.tolist()
        ]
    )
    np.testing.assert_allclose(logs - logs[0], slow - slow[0], atol=1e-8)


def test_weibull_interpolation_holds_over_a_wide_range_of_shapes():
    family = families.Weibull()
    members = torch.stack([torch.ones(40), torch.logspace(-1.5, 1, 40)], dim=1).double()
    values, counts = family.sample(members, 300, seeded()), torch.full((40,), 300)
    fast, slow = (
        model.evaluate(model.summarise(values, counts))
        for model in (likelihood(family, members), DirectLikelihood(family, members))
    )
    torch.testing.assert_close(fast - fast.diag(), slow - slow.diag(), rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize(
    ("family", "moments"),
    [
        (families.Gamma(), [[1, 10], [1.05, 10]]),  # shape 0.01
        (families.Beta(), [[0.5, 0.49], [0.52, 0.487]]),  # a quarter of the draws round to 1
    ],
)
def test_ratios_have_mean_one_where_draws_underflow(family, moments):
    members, n = tensor(moments), 100_000
    model = likelihood(family, members)
    values = family.sample(members[:1], n, seeded()).T
    logs = model.evaluate(model.summarise(values, torch.ones(n, dtype=torch.long)))
    ratios = (logs[1] - logs[0]).exp()
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / math.sqrt(n)


@pytest.mark.parametrize(
    ("name", "sampler", "finite", "infinite"),
    [
        ("exponential", [1], [1.9], [2.1]),
        ("normal", [0, 1], [0.5, 1.35], [0, 1.5]),
        ("gamma", [2, 1], [2, 1.3], [2, 1.5]),
        ("lognormal", [1, 0.2], [1, 0.26], [1, 0.32]),
        ("weibull", [1, 0.5], [1.2, 0.5], [1, 0.7]),
        ("beta", [0.5, 0.1], [0.5, 0.13], [0.5, 0.15]),
        ("logistic", [0, 1], [0, 1.7], [0, 2.3]),
    ],
)
def test_the_finite_variance_condition_matches_the_integral(name, sampler, finite, infinite):
    family = Logistic() if name == "logistic" else families.BY_NAME[name]()
    targets = tensor([finite, infinite])
    verdicts = likelihood(family, targets).finite_variance(targets, tensor([sampler]))
    assert verdicts[:, 0].tolist() == [True, False]
    # The second moment is the integral of the ratio over u, so u × ratio must fall in the tail.
    for target, converges in ((finite, True), (infinite, False)):
        twin, u = scipy_twin(name, target), np.array([1e-80, 1e-100])
        x = twin.ppf(u) if name == "beta" else twin.isf(u)
        logs = twin.logpdf(x) - scipy_log_density(name, sampler, x) + np.log(u)
        assert (logs[1] < logs[0]) == converges


def test_endpoint_noise_takes_the_noisier_finite_end():
    means = torch.arange(1, 101, dtype=torch.float64)
    variances = torch.where(means > 50, 9.0, 1.0)
    assert endpoint_noise(means, variances, 0.9) == pytest.approx(3 / 90)
    unstable = means.masked_fill(means > 80, math.inf)
    assert endpoint_noise(unstable, variances, 0.9) == pytest.approx(1 / 72)
    assert endpoint_noise(means * 0, variances * 0, 0.9) == math.inf
