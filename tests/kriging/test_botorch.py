"""What BoTorch's users do to a model. Each test runs on `SingleTaskGP` too, as the reference."""

import copy
import subprocess
import sys

import pytest
import torch
from botorch.acquisition import qKnowledgeGradient
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.cross_validation import batch_cross_validation, efficient_loo_cv, gen_loo_cv_folds
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import ListSampler, SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood

import iuq_gp as iuq

from .cases import NEW, summarised, truth

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(fused|compil|C\\+\\+).*")]
LEVEL, UNIT = 280, 20  # far from the standardised scale, so that wrong units show


def data(k=40):
    X, means, noise = summarised(k)
    return X, LEVEL + UNIT * means, UNIT**2 * noise


def errors(values):
    return (values.detach().flatten() - LEVEL - UNIT * truth(NEW)).abs() / UNIT


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.fixture(scope="module", params=[SingleTaskGP, iuq.StochasticKriging])
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def trained(kind):
    model = kind(*data())
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


@pytest.fixture
def gp(trained):
    model = copy.deepcopy(trained)
    model.posterior(NEW)  # SingleTaskGP cannot condition before it has predicted
    return model


def test_fit_gpytorch_mll_raises_the_likelihood_and_finds_the_surface(kind, gp):
    def score(model):
        mll = ExactMarginalLogLikelihood(model.likelihood, model).train()
        return mll(model(*model.train_inputs), model.train_targets)

    assert errors(gp.posterior(NEW).mean).mean() < 0.05
    assert score(gp) > score(kind(*data()))


def test_the_posterior_has_its_shapes_samples_and_gradients(gp):
    X = NEW.reshape(5, 6, 2).clone().requires_grad_()
    posterior = gp.posterior(X)
    samples = SobolQMCNormalSampler(torch.Size([1024]), seed=0)(posterior)
    assert samples.shape == (1024, 5, 6, 1)
    assert torch.allclose(samples.mean(0), posterior.mean, atol=0.01 * UNIT)
    assert torch.allclose(samples.var(0), posterior.variance, rtol=0.05)
    (posterior.mean.sum() + posterior.variance.sum()).backward()
    assert all(leaf.grad.abs().sum() > 0 for leaf in (X, *gp.covar_module.parameters()))


def test_conditioning_moves_the_mean_and_leaves_the_original(gp):
    before = gp.posterior(NEW[:2]).mean.detach()
    Y = before + torch.tensor([[10.0], [-10.0]])
    after = gp.condition_on_observations(NEW[:2], Y, noise=torch.full_like(Y, 2e-6))
    assert torch.allclose(after.posterior(NEW[:2]).mean, Y, atol=0.1)
    assert torch.equal(gp.posterior(NEW[:2]).mean, before)


def test_fantasies_average_to_the_posterior(gp):
    fantasy = gp.fantasize(
        NEW[:6].reshape(3, 2, 2), SobolQMCNormalSampler(torch.Size([512]), seed=0)
    )
    before, after = gp.posterior(NEW[:4]), fantasy.posterior(NEW[:4])
    assert after.mean.shape == (512, 3, 4, 1)
    assert torch.allclose(after.mean.mean(0), before.mean, atol=0.02)
    assert torch.allclose(after.mean.var(0) + after.variance.mean(0), before.variance, rtol=0.02)


@pytest.mark.filterwarnings("ignore:Non-strict enforcement")  # of SingleTaskGP against itself
def test_a_fantasy_at_no_points_changes_nothing(gp):
    fantasy = gp.fantasize(NEW[:0], SobolQMCNormalSampler(torch.Size([3]), seed=0))
    assert fantasy.batch_shape == (3,)
    assert torch.allclose(fantasy.posterior(NEW).mean, gp.posterior(NEW).mean.expand(3, -1, -1))


def test_a_model_list_predicts_conditions_fantasises_and_fits(kind, gp):
    X, means, noise = data()
    pair = ModelListGP(gp, kind(X, -means, noise))
    fit_gpytorch_mll(SumMarginalLogLikelihood(pair.likelihood, pair))
    before = pair.posterior(NEW).distribution.mean.detach()  # only a joint normal has one
    assert errors(before[:, 0]).mean() < 0.05
    assert errors(-before[:, 1]).mean() < 0.05
    Y = before[:2] + torch.tensor([[10.0, -5.0], [-10.0, 5.0]])
    after = pair.condition_on_observations([NEW[:2]] * 2, Y, noise=torch.ones_like(Y))
    for i, member in enumerate(pair.models):
        joint = member.posterior(NEW[:2]).distribution.covariance_matrix
        kalman = joint @ torch.linalg.solve(joint + torch.eye(2), (Y - before[:2])[:, i])
        assert torch.allclose(after.posterior(NEW[:2]).mean[..., i] - before[:2, i], kalman)
    samplers = ListSampler(*(SobolQMCNormalSampler(torch.Size([4]), seed=s) for s in (0, 1)))
    assert pair.fantasize(NEW[:2], samplers).posterior(NEW).mean.shape == (4, 30, 2)


def assert_paths_have_the_posteriors_spread(model, X):
    with torch.no_grad():
        values, posterior = draw_matheron_paths(model, torch.Size([2000]))(X), model.posterior(X)
    spread = posterior.variance[:, 0].sqrt()
    # Random features add their own error, so the bounds are wider than sampling alone needs.
    assert ((values.median(0).values - posterior.mean[:, 0]).abs() < 0.15 * spread).all()
    assert (values.std(0) / spread).log().abs().mean() < 0.2


def test_pathwise_samples_follow_the_posterior(gp):
    assert_paths_have_the_posteriors_spread(gp, NEW)


def test_pathwise_samples_follow_the_posterior_of_an_analysis(analysis):
    assert_paths_have_the_posteriors_spread(analysis.model, analysis.bootstrap_moments[:30])


WITHOUT_A_DISPATCHER = """
import pytest, torch
from botorch.sampling.pathwise import draw_matheron_paths, update_strategies
del update_strategies.GaussianUpdate

import iuq_gp as iuq
model = iuq.StochasticKriging([[0], [1], [2]], [0, 1, 4], [1e-6] * 3).fit()
assert model.posterior(torch.ones(1, 1)).rsample().item() == pytest.approx(1, abs=0.1)
with pytest.raises(ImportError, match="Pathwise sampling of this model needs .*GaussianUpdate"):
    draw_matheron_paths(model, torch.Size([2]))
"""


def test_a_rename_in_botorchs_pathwise_sampling_breaks_nothing_else():
    done = subprocess.run([sys.executable, "-c", WITHOUT_A_DISPATCHER], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def test_efficient_cross_validation_is_in_the_datas_units(gp):
    results = efficient_loo_cv(gp)
    assert torch.allclose(results.observed_Y[:, 0], data()[1])
    assert torch.allclose(results.observed_Yvar[:, 0], data()[2])
    residuals = (results.posterior.mean - results.observed_Y) / results.posterior.variance.sqrt()
    assert 0.7 < residuals.square().mean().sqrt() < 1.4


def test_batch_cross_validation_fits_each_fold(kind):
    results = batch_cross_validation(kind, ExactMarginalLogLikelihood, gen_loo_cv_folds(*data(20)))
    assert results.posterior.mean.shape == (20, 1, 1)
    assert (results.posterior.mean - results.observed_Y).abs().mean() < 0.25 * UNIT


def test_a_state_dict_carries_the_fit(kind, gp):
    fresh = kind(*data())
    fresh.load_state_dict(gp.state_dict())
    assert torch.allclose(fresh.posterior(NEW).mean, gp.posterior(NEW).mean)


def test_an_acquisition_function_finds_the_peak(gp):
    bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
    acquisition = qLogNoisyExpectedImprovement(gp, NEW)
    best, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=2, raw_samples=32)
    assert truth(best) > 1.8


def test_the_knowledge_gradient_differentiates_through_its_fantasies(gp):
    X = NEW[:10].reshape(2, 5, 2).clone().requires_grad_()
    assert torch.autograd.gradcheck(qKnowledgeGradient(gp, 4), X)


def test_the_model_of_an_analysis_can_be_trained_and_optimised_without_changing_it(analysis):
    result = copy.deepcopy(analysis)
    model, X, table = result.model, result.bootstrap_moments[:30], result.leave_one_out()
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert torch.allclose(model.predict(X)[0], result.bootstrap_distribution[:30], rtol=0.02)
    assert result.leave_one_out().equals(table)
    bounds = torch.stack([X.amin(0), X.amax(0)])
    acquisition = qLogNoisyExpectedImprovement(model, X[:10])
    best, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=2, raw_samples=32)
    assert model.predict(best)[0] >= model.predict(X)[0].quantile(0.9)
