import copy
import pickle

import numpy as np
import pytest
import torch
from botorch.models.model import Model
from botorch.sampling import SobolQMCNormalSampler
from botorch.settings import propagate_grads
from gpytorch import kernels
from gpytorch.means import ZeroMean

import iuq_gp as iuq
from iuq_gp.kriging import equations

from .cases import NEW, dense_kriging, noise_std, replications, sigma_of, summarised, truth


def assert_predicts(model, sigma, data):
    mean, variance = model.predict(NEW)
    expected = dense_kriging(sigma, *data, NEW)
    assert mean.numpy() == pytest.approx(expected[0], abs=1e-6)
    assert variance.numpy() == pytest.approx(expected[1], rel=1e-4)


@pytest.mark.parametrize("k", [40, 810])
def test_predictions_equal_the_papers_equations(k):
    data = summarised(k)
    model = iuq.StochasticKriging(*data)
    mean = (model.fit() if k < 100 else model).predict(NEW)[0]
    assert_predicts(model, sigma_of(model, data[0]), data)
    assert torch.equal(mean, model.predict(NEW)[0])


def test_the_fit_finds_the_surface_and_the_noise(fitted):
    mean, variance = fitted.predict(NEW)
    assert (mean - truth(NEW)).abs().mean() < 0.05
    assert ((mean - truth(NEW)).abs() < 4 * variance.sqrt()).all()
    added = fitted.posterior(NEW, observation_noise=True).variance[:, 0] - variance
    assert (added.sqrt() / noise_std(NEW)).log().abs().max() < 0.3


def test_tiny_units_give_the_same_answer_rescaled():
    X, means, noise = summarised()
    plain = iuq.StochasticKriging(X, means, noise).fit().posterior(NEW)
    tiny = iuq.StochasticKriging(X, means * 1e-6, noise * 1e-12).fit().posterior(NEW)
    assert torch.allclose(tiny.mean * 1e6, plain.mean, atol=1e-6)
    assert torch.allclose(tiny.variance * 1e12, plain.variance, rtol=1e-4)


@pytest.mark.slow
def test_many_predictions_form_no_joint_covariance(fitted):
    many = NEW.repeat(4000, 1)  # a joint covariance would take 115 GB
    posterior = fitted.posterior(many)
    assert torch.allclose(posterior.variance[-30:, 0], fitted.predict(NEW)[1])


def test_equal_rows_without_noise_are_pooled():
    model = iuq.StochasticKriging([[0], [1], [1], [2]], [0, 1, 3, 0], [0, 0, 0, 0]).fit()
    assert float(model.predict([[1]])[0]) == pytest.approx(2, abs=1e-4)


def test_a_point_with_no_events_does_not_pin_the_surface():
    X = torch.linspace(0, 1, 30, dtype=torch.float64)[:, None]
    Y = np.random.default_rng(0).random((30, 20)) < 0.08
    mean, variance = iuq.StochasticKriging.from_replications(X, Y).fit().predict(X[~Y.any(1)])
    assert len(mean) > 0
    assert (mean > 0.02).all()
    assert (variance > 1e-5).all()


def test_equal_outputs_give_that_constant():
    mean, variance = (
        iuq.StochasticKriging.from_replications(NEW, torch.full((30, 3), 7.0))
        .fit()
        .predict(NEW + 1)
    )
    assert (mean == 7).all()
    assert (variance < 1e-20).all()


def test_float32_and_ragged_data_are_fitted_in_float64(fitted):
    X, Y = replications()
    ragged = [row[: 1 if i == 0 else None].float() for i, row in enumerate(Y)]
    mean, _ = iuq.StochasticKriging.from_replications(X.float(), ragged).fit().predict(NEW.float())
    assert mean.dtype == torch.float32
    assert (mean - fitted.predict(NEW)[0]).abs().max() < 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0], [1]], [0, np.nan], [1, 1]), "train_Y has a NaN"),
        (([[0], [1]], [0, 1], [1, -1]), "negative"),
        (([[0], [1]], [0, 1, 2], [1, 1]), "shape"),
        ((np.zeros((5001, 1)), [], []), "5,000 design points"),
    ],
)
def test_bad_training_data_are_refused(arguments, message):
    with pytest.raises(iuq.InputError, match=message):
        iuq.StochasticKriging(*arguments)


@pytest.mark.slow
def test_copies_and_casts_predict_the_same(model):
    model, X = model
    mean = model.predict(X)[0]
    assert isinstance(model, Model)
    assert torch.equal(pickle.loads(pickle.dumps(model)).predict(X)[0], mean)
    duplicate = copy.deepcopy(model)
    duplicate.load_state_dict(model.state_dict())
    assert torch.allclose(
        duplicate.to(torch.float32).predict(X.float())[0], mean.float(), atol=1e-3
    )


def test_batched_posteriors_have_gradients(model):
    model, X = model
    posterior = model.posterior(X.reshape(5, 2, 3, 2))
    assert posterior.rsample(torch.Size([4])).shape == (4, 5, 2, 3, 1)
    joint = posterior.distribution.covariance_matrix
    assert torch.allclose(
        joint.diagonal(dim1=-2, dim2=-1).flatten(), model.predict(X)[1], rtol=1e-3
    )
    assert torch.autograd.gradcheck(
        model.predict, X[:2].clone().requires_grad_(), eps=1e-5, atol=1e-4
    )


def test_conditioning_follows_the_kalman_update(fitted):
    x, y, noise = NEW[:1], torch.tensor([[5.0]]), torch.tensor([[0.01]])
    mean, variance = fitted.predict(x)
    after = fitted.condition_on_observations(x, y, noise=noise).predict(x)
    gain = variance / (variance + 0.01)
    assert float(after[0]) == pytest.approx(float(mean + gain * (5 - mean)), rel=1e-5)
    assert float(after[1]) == pytest.approx(float((1 - gain) * variance), rel=1e-5)


def test_fantasies_are_batched_and_differentiable(model):
    model, X = model
    candidates = X[:6].reshape(3, 2, 2).clone().requires_grad_()
    fantasy = model.fantasize(candidates, SobolQMCNormalSampler(torch.Size([4]), seed=0))
    posterior = fantasy.posterior(X[:5])
    assert fantasy.batch_shape == (4, 3)
    assert posterior.rsample().shape == (1, 4, 3, 5, 1)
    assert (posterior.distribution.variance.flatten(0, 1)[0, 0] < model.predict(X[:1])[1]).all()
    posterior.mean.square().sum().backward()
    assert candidates.grad.abs().sum() > 0


def test_leave_one_out_equals_leaving_each_point_out():
    X, means, noise = summarised()
    model = iuq.StochasticKriging(X, means, noise).fit()
    scale = model.scale
    with torch.no_grad():
        predicted, variances = model.left_out(), model.kriging.leave_one_out()[1] * scale**2
    for left_out in (0, 17):
        kept = torch.arange(40) != left_out
        mean, variance = dense_kriging(
            sigma_of(model, X), X[kept], means[kept], noise[kept], X[~kept]
        )
        assert predicted[left_out] == pytest.approx(mean[0])
        assert variances[left_out] == pytest.approx(variance[0] + float(noise[left_out]), rel=1e-5)


def test_predictions_follow_each_change_that_gpytorch_allows():
    X, means, noise = summarised()
    model = iuq.StochasticKriging(X, means, noise).fit()
    assert_predicts(model, sigma_of(model, X), (X, means, noise))

    model.covar_module.base_kernel.lengthscale = 0.8
    assert_predicts(model, sigma_of(model, X), (X, means, noise))

    model.likelihood.noise = 9 * model.likelihood.noise
    assert_predicts(model, sigma_of(model, X), (X, means, 9 * noise))

    model.covar_module = kernels.ScaleKernel(kernels.MaternKernel(0.5))
    sigma = sigma_of(model, X, lambda squares: np.exp(-np.sqrt(squares)))
    assert_predicts(model, sigma, (X, means, 9 * noise))

    other = summarised(25, seed=3)
    targets, latent_noise = model.outcome_transform(other[1][:, 0], other[2][:, 0])
    model.set_train_data(other[0], targets, strict=False)
    with pytest.raises(iuq.InputError, match=r"set likelihood\.noise to match"):
        model.predict(NEW)
    model.likelihood.noise = latent_noise
    assert_predicts(model, sigma, other)

    model.fit()
    assert_predicts(model, sigma_of(model, X, lambda squares: np.exp(-np.sqrt(squares))), other)


def test_another_mean_module_takes_the_place_of_the_estimated_trend(fitted):
    model = copy.deepcopy(fitted)
    model.mean_module = ZeroMean()
    mean, variance = model.predict(NEW[:1] + 100)
    outcome = model.outcome_transform
    assert float(mean) == pytest.approx(float(outcome.offset))
    assert float(variance) == pytest.approx(
        (model.covar_module.outputscale * outcome.scale**2).item()
    )


def test_repeated_posteriors_factorise_once(fitted, monkeypatch):
    model, calls, factorise = copy.deepcopy(fitted), [], equations.factorise
    monkeypatch.setattr(equations, "factorise", lambda *a: calls.append(1) or factorise(*a))
    for _ in range(3):
        model.posterior(NEW).variance.sum().backward()
    assert len(calls) == 1


@pytest.mark.parametrize("copies", [1, 60])
def test_a_posterior_is_untouched_by_later_changes(fitted, copies):
    model, X = copy.deepcopy(fitted), NEW.repeat(copies, 1)
    posterior = model.posterior(X)
    model.covar_module.outputscale = 50.0
    expected = fitted.posterior(NEW).distribution.covariance_matrix
    assert torch.allclose(posterior.distribution.covariance_matrix[:30, :30], expected)


def test_the_whole_gradient_in_a_hyperparameter_equals_finite_differences(fitted):
    model = copy.deepcopy(fitted)
    raw = model.covar_module.raw_outputscale
    with propagate_grads(True):
        (gradient,) = torch.autograd.grad(model.posterior(NEW).mean.square().sum(), raw)
    before = model.predict(NEW)[0].square().sum()
    raw.data += 1e-6
    assert gradient.item() == pytest.approx(
        float(model.predict(NEW)[0].square().sum() - before) / 1e-6, rel=1e-3
    )


def test_calling_the_model_gives_the_latent_posterior(model):
    model, X = model
    mean, variance = model.outcome_transform.untransform(model(X).mean, model(X).variance)
    assert torch.allclose(torch.stack([mean, variance]), torch.stack(model.predict(X)))


def test_a_users_kernel_is_copied_and_fitted():
    data, kernel = summarised(), kernels.ScaleKernel(kernels.RQKernel(ard_num_dims=2))
    before = copy.deepcopy(kernel.state_dict())
    model = iuq.StochasticKriging(*data, kernel=kernel).fit()
    alpha = model.covar_module.base_kernel.alpha.item()
    assert_predicts(model, sigma_of(model, data[0], lambda s: (1 + s / 2 / alpha) ** -alpha), data)
    assert (model.predict(NEW)[0] - truth(NEW)).abs().mean() < 0.05
    torch.testing.assert_close(kernel.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        ("matérn", "Did you mean 'matern'"),
        (kernels.RBFKernel, "a GPyTorch Kernel"),
        (kernels.RBFKernel(ard_num_dims=3), "cannot take 2 standardised inputs"),
        (kernels.RBFKernel(active_dims=[2]), "cannot take 2 standardised inputs"),
        (kernels.RBFKernel(batch_shape=torch.Size([2])), "3 × 3 matrix"),
    ],
)
def test_a_kernel_that_cannot_work_is_refused(kernel, message):
    with pytest.raises(iuq.InputError, match=message):
        iuq.StochasticKriging(*summarised(), kernel=kernel)


def test_one_dimensional_observations_each_go_to_their_own_point(fitted):
    X, Y, noise = NEW[:2], torch.tensor([3.0, -2.0]), torch.tensor([1e-9, 1e-9])
    after = fitted.condition_on_observations(X, Y, noise=noise).predict(X)[0]
    assert after.tolist() == pytest.approx([3, -2], abs=1e-2)
    for wrong in (Y[:1], Y[None], Y.repeat(2)):
        with pytest.raises(iuq.InputError, match="Y must have the shape"):
            fitted.condition_on_observations(X, wrong)


@pytest.mark.parametrize("kernel", ["gaussian", "matern"])
@pytest.mark.parametrize("k", [30, 200])
def test_noise_free_data_have_honest_variances(kernel, k):
    def forrester(x):
        return (6 * x - 2) ** 2 * torch.sin(12 * x - 4)

    X = torch.linspace(0, 1, k, dtype=torch.float64)[:, None]
    model = iuq.StochasticKriging(X, forrester(X), 0 * X, kernel=kernel).fit()
    new = replications(500)[0][:, :1]
    mean, variance = model.predict(new)
    assert ((mean - forrester(new)[:, 0]).abs() <= 2 * variance.sqrt()).double().mean() >= 0.9
    assert variance.sqrt().mean() < 0.05
