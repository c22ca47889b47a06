import copy
import itertools
import math
from dataclasses import astuple

import numpy as np
import pytest
import torch
from gpytorch import kernels
from gpytorch.constraints import Interval
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import NormalPrior
from scipy import optimize

import iuq_gp as iuq
from iuq_gp.kriging import fitting
from iuq_gp.kriging.features import Features
from iuq_gp.kriging.fitting import (
    AnalyticObjective,
    GeneralObjective,
    _minimise,
    fit_hyperparameters,
)
from iuq_gp.kriging.kernels import Structure, covariances
from iuq_gp.kriging.surface import Means, Surface

from .cases import summarised

STRUCTURES = [Structure(prior=False), Structure(), Structure("matern", None, 0, nugget=True)]
# The search over surfaces, the noise model, the pilot and Classic build only structures from this
# product. With 4 features, 0, 1 or 2 own scales leave a shared one, and the rotations use the last
# two with a positive least slope variance.
EVERY_STRUCTURE = [
    Structure(*options)
    for options in itertools.product(
        ["gaussian", "matern"], [None, 0, 1, 2], [None, 0, 0.3], [False, True], [False, True]
    )
]


def surface(structure):
    X, means, noise = summarised()
    data = Means(X, means[:, 0], noise[:, 0])
    return Surface.through(data, Features.standardising(X), "identity", structure)


def wide_surface(structure, d=4, link="identity", noise=0.01):
    generator = torch.Generator().manual_seed(0)
    X = torch.rand(30, d, generator=generator, dtype=torch.float64)
    errors = math.sqrt(noise) * torch.randn(30, generator=generator, dtype=torch.float64)
    means = 2 + (3 * X[:, 0]).sin() + X[:, -1] ** 2 + errors
    data = Means(X, means, torch.full_like(means, noise))
    return Surface.through(data, Features.standardising(X, log=True), link, structure)


def assert_twins(model, tolerance=1e-7):
    analytic, general = AnalyticObjective(model), GeneralObjective(model)
    x = analytic.trials()[1]
    x = x - np.cos(np.arange(len(x))) / 2
    analytic.apply(x)
    # The analytic argument is the length scales and then always three variances. The general one
    # starts with τ², omits absent variances, and ends with the constant, which has no effect.
    n_scales = len(x) - 3
    order = [n_scales, *range(n_scales)]
    if model.structure.least_slope_variance is not None:
        order.append(n_scales + 1)
    if model.structure.nugget:
        order.append(n_scales + 2)
    assert general.current()[:-1] == pytest.approx(x[order])
    assert general.bounds[:, :-1] == pytest.approx(analytic.bounds[:, order])
    value, gradient = general(general.current())
    assert analytic(x)[0] == pytest.approx(value, abs=tolerance)
    assert analytic(x)[1][order] == pytest.approx(gradient[:-1], abs=tolerance)
    assert not np.delete(analytic(x)[1], order).any()
    assert gradient[-1] == 0


@pytest.mark.parametrize("in_numpy", [True, False])
@pytest.mark.parametrize("structure", EVERY_STRUCTURE, ids=lambda s: str(astuple(s)))
def test_the_two_objectives_have_equal_values_gradients_and_bounds(
    structure, in_numpy, monkeypatch
):
    monkeypatch.setattr(fitting, "_NUMPY_UP_TO", 1000 if in_numpy else 0)
    assert_twins(wide_surface(structure))


@pytest.mark.parametrize("kernel", ["gaussian", "matern"])
@pytest.mark.parametrize(("d", "own_scales"), [(1, None), (1, 0), (2, 1), (12, 0)])
def test_the_two_objectives_agree_in_other_dimensions_and_under_a_link(kernel, d, own_scales):
    assert_twins(wide_surface(Structure(kernel, own_scales, 0.3, nugget=True), d, "log"))


def test_the_two_objectives_agree_without_noise_where_the_jitter_matters():
    # The covariance's condition number is near 1e12 here, so only about four digits survive.
    model = wide_surface(Structure("gaussian", None, 0), d=1, noise=0.0)
    assert_twins(model, tolerance=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("structure", [*STRUCTURES, Structure("matern", 1, 0.3, nugget=True)])
def test_the_two_objectives_have_the_same_minimum(structure):
    objectives = [kind(wide_surface(structure)) for kind in (AnalyticObjective, GeneralObjective)]
    analytic, general = (
        _minimise(each, [trial.clip(*each.bounds) for trial in each.trials()])[1]
        for each in objectives
    )
    assert analytic == pytest.approx(general, abs=0.1)


def test_a_general_fit_keeps_shared_length_scales_and_the_least_slope_variance():
    model = wide_surface(Structure("matern", 1, 5.0, nugget=True))
    model.likelihood.requires_grad_(False)
    nugget = model.nugget.item()
    fit_hyperparameters(model)
    stationary, linear = model.covar_module.kernels
    own, *shared = stationary.base_kernel.lengthscale[0].tolist()
    assert own != shared[0] == shared[1] == shared[2]
    assert linear.variance.item() == pytest.approx(5)
    assert model.nugget.item() == nugget


@pytest.mark.parametrize("structure", [*STRUCTURES, Structure(kernels.RQKernel())])
def test_the_score_is_gpytorchs_marginal_likelihood(structure):
    model = surface(structure)
    score, k = fit_hyperparameters(model), len(model.train_targets)
    model.settle_constant()
    mll = ExactMarginalLogLikelihood(model.likelihood, model).train()
    theirs = mll(model(*model.train_inputs), model.train_targets).item()
    assert score == pytest.approx(k * (theirs + math.log(2 * math.pi) / 2), abs=1e-5)


def test_the_gradient_of_shared_length_scales_equals_finite_differences():
    objective = AnalyticObjective(surface(Structure("matern", 0, 0, nugget=True)))
    x = objective.trials()[0] - np.arange(4) / 9
    numeric = optimize.approx_fprime(x, lambda x: objective(x)[0], 1e-6)
    assert objective(x)[1] == pytest.approx(numeric, abs=2e-3)


def test_a_fit_keeps_to_a_kernels_constraints_priors_and_frozen_parameters():
    base = kernels.RQKernel(
        lengthscale_constraint=Interval(0.2, 0.3), alpha_constraint=Interval(5, 6, transform=None)
    ).initialize(alpha=5.5)
    fixed = kernels.LinearKernel().requires_grad_(False)
    kernel = kernels.ScaleKernel(base, outputscale_prior=NormalPrior(7, 0.01)) + fixed
    scaled, linear = iuq.StochasticKriging(*summarised(), kernel=kernel).fit().covar_module.kernels
    assert 0.25 < scaled.base_kernel.lengthscale.item() <= 0.3001
    assert 5 <= scaled.base_kernel.alpha.item() <= 6
    assert scaled.outputscale.item() == pytest.approx(7, abs=0.03)
    assert linear.variance.item() == pytest.approx(fixed.variance.item())


def test_freezing_part_of_a_built_in_kernel_is_respected(fitted):
    model = copy.deepcopy(fitted)
    assert fitting._is_built_in(model)
    model.covar_module.base_kernel.lengthscale = 0.5
    model.covar_module.base_kernel.requires_grad_(False)
    assert model.fit().covar_module.base_kernel.lengthscale[0].tolist() == pytest.approx([0.5] * 2)
    assert model.covar_module.outputscale != fitted.covar_module.outputscale


@pytest.mark.slow
@pytest.mark.parametrize("surroundings", [torch.no_grad, torch.inference_mode])
def test_a_users_kernel_is_fitted_where_gradients_are_off(surroundings):
    def run():
        return iuq.StochasticKriging(*summarised(), kernel=kernels.RQKernel()).fit()

    with surroundings():
        model = run()
        model.posterior(summarised()[0])
    X = summarised()[0].requires_grad_()
    assert torch.equal(model.predict(X)[0], run().predict(X)[0])


@pytest.mark.parametrize("name", ["matern", "gaussian"])
def test_covariances_at_many_points_equal_gpytorchs_own(name):
    generator = torch.Generator().manual_seed(0)
    a, b = (torch.randn(n, 3, generator=generator, dtype=torch.float64) for n in (600, 20))
    kernel = Structure(name, least_slope_variance=0).covar_module(3, torch.Size())
    kernel.kernels[0].outputscale = 2.5
    kernel.kernels[0].base_kernel.lengthscale = torch.tensor([0.4, 1.0, 7.0], dtype=torch.float64)
    a[:20] = b
    with torch.no_grad():
        assert torch.allclose(
            covariances(kernel, a, b), kernel(a, b).to_dense(), rtol=0, atol=1e-12
        )
