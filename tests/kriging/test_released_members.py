"""The members that `StochasticKriging` had in the first release."""

import copy
from dataclasses import replace

import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler

import iuq_gp as iuq

from .cases import NEW, dense_kriging, replications, sigma_of, summarised


def test_a_surface_predicts_as_its_model_did_when_it_was_taken(model):
    model, X = copy.deepcopy(model)
    surface = model.surface()
    mean, variance = model.predict(X)
    model.train_targets += 1
    next(model.covar_module.parameters()).data += 1
    assert torch.allclose(surface(X), mean)
    slope = surface.slope(surface.latent_mean(X))
    assert torch.allclose(surface.latent_variance(X) * slope**2, variance, rtol=1e-4)
    assert torch.allclose(surface.kriging.variance(surface.project(X)), surface.latent_variance(X))
    assert not surface(X).requires_grad


def test_a_surface_gives_the_hyperparameters_and_covariances(fitted):
    surface, X = fitted.surface(), replications()[0]
    covariance, points = surface.covariance, surface.features(X)
    assert (covariance.kernel, covariance.slope_variance, covariance.nugget) == ("gaussian", 0, 0)
    expected = torch.from_numpy(sigma_of(fitted, X)(X.numpy(), X.numpy())) / surface.scale**2
    assert torch.allclose(covariance(points, points), expected)
    assert torch.allclose(covariance.correlations(points, points) * covariance.variance, expected)
    assert torch.allclose(covariance.diagonal(points), expected.diagonal())


def test_noise_models_and_fantasies_have_surfaces(fitted):
    assert torch.allclose(fitted.noise_model.surface()(NEW), fitted.noise_variance(NEW))
    fantasy = fitted.fantasize(NEW[:2], SobolQMCNormalSampler(torch.Size([3]), seed=0))
    assert torch.allclose(fantasy.surface()(NEW), fantasy.predict(NEW)[0])


def test_a_model_holds_an_edited_surface_of_other_data():
    data = summarised()
    surface = iuq.StochasticKriging(*data).fit().surface()
    scales = torch.tensor([0.9, 1.7], dtype=torch.float64)
    model = iuq.StochasticKriging(*summarised(12, seed=3))
    model.hold(replace(surface, covariance=replace(surface.covariance, lengthscales=scales)))
    assert torch.allclose(model.covar_module.base_kernel.lengthscale[0], scales)
    expected, _ = dense_kriging(sigma_of(model, data[0]), *data, NEW)
    assert model.predict(NEW)[0].numpy() == pytest.approx(expected, abs=1e-6)
    with pytest.raises(iuq.InputError, match="same kernel and link"):
        iuq.StochasticKriging(*data, kernel="matern").hold(surface)


def test_the_old_buffers_are_readable_but_hidden():
    X, means, noise = summarised()
    model = iuq.StochasticKriging(X, means, noise, kernel="matern")
    assert model.kernel == "matern"
    assert torch.allclose(model.offset + model.scale * model.targets, means[:, 0])
    assert torch.allclose(model.centre, X.mean(0))
    assert torch.allclose(model.projection.diagonal(), 1 / X.std(0, correction=0))
    assert not model.logged.any()
    assert not model.shift.any()
    assert not {"surface", "hold", "kernel", "targets", "offset"} & set(dir(model))


@pytest.mark.parametrize("keep_transforms", [False, True])
def test_a_state_loads_whole_with_either_value_of_keep_transforms(fitted, keep_transforms):
    model = iuq.StochasticKriging.from_replications(*replications(seed=5))
    model.load_state_dict(fitted.state_dict(), keep_transforms=keep_transforms)
    assert torch.equal(model.predict(NEW)[0], fitted.predict(NEW)[0])
