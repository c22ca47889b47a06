import copy
import io
import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import optimize

import iuq_gp as iuq
from iuq_gp.kriging import likelihood
from iuq_gp.kriging.features import Features
from iuq_gp.kriging.likelihood import Objective, Structure
from iuq_gp.kriging.module import SurfaceModule
from iuq_gp.kriging.surface import Observations, fit_surface


def truth(X):
    return torch.sin(4 * X[..., 0]) + X[..., 1] ** 2


def noise_std(X):
    return 0.06 + 0.65 * X[..., 0]


def replications(k=40, n=20, seed=0):
    generator = torch.Generator().manual_seed(seed)
    X = torch.rand(k, 2, generator=generator, dtype=torch.float64)
    errors = torch.randn(k, n, generator=generator, dtype=torch.float64)
    return X, truth(X)[:, None] + noise_std(X)[:, None] * errors


def summarised(k=40):
    X, Y = replications(k)
    return X, Y.mean(1, keepdim=True), Y.var(1, keepdim=True) / Y.shape[1]


NEW = replications(30, seed=1)[0]


@pytest.fixture(scope="module")
def fitted():
    return iuq.StochasticKriging.from_replications(*replications()).fit()


@pytest.fixture(scope="module", params=["kriging", "metamodel"])
def model(request, fitted):
    """A model, and points in its domain."""
    if request.param == "kriging":
        return fitted, NEW
    rng = np.random.default_rng(0)
    inputs = {name: iuq.Input(rng.exponential(1, 40), "exponential") for name in "ab"}
    result = iuq.metamodel_bootstrap(
        lambda draw: draw["a"](30).mean(1) / draw["b"].mean ** 4, inputs, budget=400, rng=0
    )
    assert result.model.link == "log"
    return result.model, result.bootstrap_moments[:30]


def paper_equations(model, X, means, noise, new):
    """Equations 8 and 9, and the mean squared error with an estimated trend, in data units."""
    X, means, noise, new = (np.asarray(a) for a in (X, means.flatten(), noise.flatten(), new))
    theta = 0.5 / (model.covar_module.base_kernel.lengthscale[0].detach().numpy() * X.std(0)) ** 2
    tau2 = model.covar_module.outputscale.item() * model.scale.item() ** 2

    def sigma(a, b):
        return tau2 * np.exp(-((a[:, None] - b) ** 2) @ theta)

    inverse, ones, cross = (
        np.linalg.inv(sigma(X, X) + np.diag(noise)),
        np.ones(len(X)),
        sigma(new, X),
    )
    beta = ones @ inverse @ means / (ones @ inverse @ ones)
    trend = (1 - cross @ inverse @ ones) ** 2 / (ones @ inverse @ ones)
    return beta + cross @ inverse @ (means - beta), tau2 - ((cross @ inverse) * cross).sum(
        1
    ) + trend


@pytest.mark.parametrize("k", [40, 810])
def test_predictions_equal_the_papers_equations(k):
    data = summarised(k)
    model = iuq.StochasticKriging(*data)
    mean, variance = (model.fit() if k < 100 else model).predict(NEW)
    expected = paper_equations(model, *data, NEW)
    assert mean.numpy() == pytest.approx(expected[0], abs=1e-6)
    assert variance.numpy() == pytest.approx(expected[1], rel=1e-4)
    assert torch.equal(mean, model.predict(NEW)[0])


def test_the_fit_finds_the_surface_and_the_noise(fitted):
    mean, variance = fitted.predict(NEW)
    assert (mean - truth(NEW)).abs().mean() < 0.05
    assert ((mean - truth(NEW)).abs() < 4 * variance.sqrt()).all()
    added = fitted.posterior(NEW, observation_noise=True).variance[:, 0] - variance
    assert (added.sqrt() / noise_std(NEW)).log().abs().max() < 0.3


@pytest.mark.parametrize("in_numpy", [True, False])
@pytest.mark.parametrize(
    "structure", [Structure(prior=False), Structure("matern", 0, 0.1, nugget=True, prior=False)]
)
def test_the_objective_is_gpytorchs_marginal_likelihood(structure, in_numpy, monkeypatch):
    monkeypatch.setattr(likelihood, "_NUMPY_UP_TO", 1000 * in_numpy)
    X, means, noise = summarised()
    data = Observations(X, means[:, 0], noise[:, 0])
    surface, score = fit_surface(data, Features.standardising(X), "identity", structure)
    module = SurfaceModule(surface).train()
    theirs = ExactMarginalLogLikelihood(module.likelihood, module)(module(X), module.train_targets)
    assert score == pytest.approx(len(X) * (theirs - surface.scale.log()).item(), abs=1e-5)


@pytest.mark.parametrize("structure", [Structure(), Structure("matern", 0, 0, nugget=True)])
def test_the_analytic_gradient_equals_finite_differences(structure):
    X, means, noise = summarised()
    objective = Objective(structure, 3 * X, means[:, 0], noise[:, 0])
    logs = objective.typical - 0.7 - np.arange(len(objective.typical)) / 9
    numeric = optimize.approx_fprime(logs, lambda x: objective(x)[0], 1e-6)
    assert objective(logs)[1] == pytest.approx(numeric, abs=2e-3)


def test_leave_one_out_equals_leaving_each_point_out(fitted):
    kriging = fitted.surface().kriging
    residuals, variances = kriging.leave_one_out()
    for left_out in (0, 17):
        kept = torch.arange(40) != left_out
        rest = type(kriging)(
            kriging.covariance, kriging.points[kept], kriging.targets[kept], fitted.noise[kept]
        )
        point = kriging.points[~kept]
        assert residuals[left_out] == pytest.approx(
            float(kriging.targets[left_out] - rest.mean(point))
        )
        assert variances[left_out] == pytest.approx(
            float(rest.variance(rest.project(point)) + fitted.noise[left_out]), rel=1e-5
        )


def test_tiny_units_give_the_same_answer_rescaled():
    X, means, noise = summarised()
    plain = iuq.StochasticKriging(X, means, noise).fit().posterior(NEW)
    tiny = iuq.StochasticKriging(X, means * 1e-6, noise * 1e-12).fit().posterior(NEW)
    assert torch.allclose(tiny.mean * 1e6, plain.mean, atol=1e-6)
    assert torch.allclose(tiny.variance * 1e12, plain.variance, rtol=1e-4)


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


def test_a_state_dict_restores_a_fresh_model_noise_included(fitted):
    file = io.BytesIO()
    torch.save(fitted.state_dict(), file)
    fresh = iuq.StochasticKriging.from_replications(*replications(seed=5))
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    for name in ("mean", "variance"):
        ours, theirs = (
            getattr(m.posterior(NEW, observation_noise=True), name) for m in (fresh, fitted)
        )
        assert torch.equal(ours, theirs)
    assert torch.equal(fresh.likelihood.noise, fitted.likelihood.noise)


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


@pytest.mark.filterwarnings("ignore:.*(fused|compil|C\\+\\+).*")
def test_botorch_can_optimise_an_acquisition_function(model):
    model, X = model
    bounds = torch.stack([X.amin(0), X.amax(0)])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        acquisition = qLogNoisyExpectedImprovement(model, X[:10])
        best, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=2, raw_samples=32)
    assert model.predict(best)[0] >= model.predict(X)[0].quantile(0.9)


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
