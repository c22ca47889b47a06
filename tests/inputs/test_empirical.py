"""Resamples that are known by a key, and the steps that measure their shape."""

import numpy as np
import pytest
import torch
from scipy import stats

import iuq_gp as iuq
from iuq_gp.inputs.collection import InputSet
from iuq_gp.inputs.distribution import Stream
from iuq_gp.inputs.empirical import Binned, Independent
from iuq_gp.inputs.pareto_tail import ParetoTail, TailOfFormat2, _on_atoms, _posterior

KEYS = torch.arange(1.0, 4001, dtype=torch.float64)[:, None]


def ordered(size):
    return torch.from_numpy(np.sort(np.random.default_rng(0).lognormal(0, 1, size)))


@pytest.mark.parametrize(("kind", "size"), [(Independent, 50), (Binned, 5000)])
def test_resamples_vary_as_the_bootstraps_do(kind, size):
    values = ordered(size)
    terms = torch.stack([values, (values > values.quantile(0.9)).double()], dim=1)
    means = kind(values).averages(KEYS, terms)
    errors = terms.std(0, correction=0) / size**0.5
    assert ((means.mean(0) - terms.mean(0)).abs() < 4 * errors / len(KEYS) ** 0.5).all()
    assert means.std(0).tolist() == pytest.approx(errors.tolist(), rel=4 / len(KEYS) ** 0.5)
    assert torch.allclose(kind(values).averages(0 * KEYS[:1], terms)[0], terms.mean(0))


@pytest.mark.slow
@pytest.mark.parametrize("by_inversion", [False, True])
@pytest.mark.parametrize(
    "keyed",
    [
        Independent(ordered(30)),
        Binned(ordered(3000)),
        ParetoTail(Independent(ordered(30))),
        ParetoTail(Binned(ordered(3000))),
        TailOfFormat2(Independent(ordered(30)), np.inf),
    ],
)
def test_draws_and_averages_follow_each_resamples_weights(keyed, by_inversion):
    keys, n = keyed.draw_keys(12, torch.Generator().manual_seed(0)), 30_000
    weights, u = keyed.weights(keys), ((torch.arange(n) + 0.5) / n).double().expand(12, n)
    drawn = keyed.atoms[keyed.picks(keys, u, ordered=by_inversion)]
    assert drawn.mean(1).tolist() == pytest.approx((weights @ keyed.atoms).tolist(), rel=2e-3)
    assert torch.allclose(keyed.averages(keys, keyed.atoms[:, None])[:, 0], weights @ keyed.atoms)
    assert not by_inversion or (drawn.diff() >= 0).all()


def test_two_thirds_of_the_resamples_go_beyond_the_data_unless_those_are_capped():
    values = ordered(60)
    keyed = ParetoTail(Independent(values))
    weights = keyed.weights(keyed.draw_keys(4000, torch.Generator().manual_seed(0)))
    beyond = weights[:, keyed.atoms > values[-1]].sum(1) > 0
    assert stats.binomtest(int(beyond.sum()), 4000, 2 / 3).pvalue > 0.001
    assert torch.allclose(weights.sum(1), torch.ones(4000).double())
    assert ParetoTail(Independent(values.clamp_max(2))).atoms.max() == 2


def test_the_tails_posterior_is_scipys_likelihood_times_the_prior():
    excesses = ordered(9)
    scales, shapes, chances = (x.numpy() for x in _posterior(excesses))
    likelihood = stats.genpareto.pdf(excesses.numpy()[:, None], shapes, scale=scales).prod(0)
    expected = likelihood * stats.norm.pdf(shapes, 0.1, 0.15)
    assert chances == pytest.approx(expected / expected.sum(), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [-0.4, 0.05, 0.45])
def test_a_tail_on_atoms_keeps_its_mean_up_to_the_last_atom(shape):
    atoms = torch.tensor([0, 0, 0.3, 1, 1, 2.5, 8], dtype=torch.float64)
    (weights,) = _on_atoms(atoms, atoms.new_tensor([1.5]), atoms.new_tensor([shape]))
    expected = stats.genpareto(shape, scale=1.5).expect(lambda x: min(x, 8))
    assert (float(weights.sum()), float(weights @ atoms)) == pytest.approx((1, expected))


@pytest.mark.slow
@pytest.mark.parametrize("fine", [False, True])
@pytest.mark.parametrize("family", ["empirical", "auto", "gamma", "lognormal", "poisson"])
def test_the_steps_are_control_variates_with_a_mean_of_zero(family, fine):
    data = (4 * ordered(200)).ceil() if family == "poisson" else ordered(200)
    inputs = (
        InputSet({"x": iuq.Input(data, family)}).with_family_uncertainty().with_steps(48, fine=fine)
    )
    generator, steps, n = torch.Generator().manual_seed(0), inputs.steps["x"], 4000
    resample = inputs.resample(1, generator)
    others = [
        inputs.resample_by(s, resample, generator) for s in inputs.schemes if s.draws_from_data
    ]
    for parameters in [resample, *others]:
        rows = parameters.expand(n, -1)
        sampler = inputs["x"].sampler(rows, Stream(generator))
        values = sampler.draw(50)
        controls = inputs.centred(steps.counts(sampler.views(values), values * 0 + 1), rows)
        assert (controls.mean(0).abs() <= 4.5 * controls.std(0) / n**0.5 + 1e-3).all()
        assert controls.std(0).median() > 0.5


def extremes_of(draws_until):
    """4,000 rows of an empirical input, each counted as far as it says, and their controls."""
    inputs = InputSet({"x": iuq.Input(ordered(200), "empirical")}).with_steps(48)
    generator = torch.Generator().manual_seed(0)
    rows = inputs.resample(1, generator).expand(4000, -1)
    values = inputs["x"].sampler(rows, Stream(generator)).draw(10)
    counts = inputs.steps["x"].counts(values[..., None], draws_until(values).double())
    return values, inputs.centred(counts, rows)[:, :2]


def test_the_least_and_greatest_of_a_fixed_number_of_draws_are_control_variates():
    values, controls = extremes_of(torch.ones_like)
    assert (controls.mean(0).abs() < 4 * controls.std(0) / len(values) ** 0.5).all()
    for extreme, control in zip(values.aminmax(dim=1), controls.T, strict=True):
        assert np.corrcoef(extreme, control)[0, 1] > 0.98


def test_they_are_left_out_where_the_values_decide_how_many_are_drawn():
    _, controls = extremes_of(lambda values: values.cumsum(1) - values < 5)
    assert not controls.any()
