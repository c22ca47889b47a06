import pytest
import torch
from scipy import stats

from iuq_gp.designs import (
    Ellipsoid,
    acceptance_plan,
    cube_to_ball,
    ellipsoid_design,
    enclosing_ellipsoid,
    maximin_latin_hypercube,
)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def normal_sampler(d, generator):
    mixing = torch.randn(d, d, generator=generator, dtype=torch.float64) * torch.logspace(-6, 6, d)
    return lambda n: torch.randn(n, d, generator=generator, dtype=torch.float64) @ mixing


@pytest.mark.slow
def test_the_acceptance_plan_has_its_level_and_power():
    n, c = acceptance_plan()
    assert stats.binom.cdf(c, n, 0.99) <= 0.005
    assert stats.binom.cdf(c, n, 0.97) >= 0.95
    smaller = [(stats.binom.cdf(k, n - 1, 0.99), stats.binom.cdf(k, n - 1, 0.97)) for k in range(n)]
    assert not any(level <= 0.005 and power >= 0.95 for level, power in smaller)


@pytest.mark.parametrize("d", [1, 2, 7])
def test_the_ellipsoid_holds_fresh_points_in_any_units(d):
    sample = normal_sampler(d, seeded())
    ellipsoid = enclosing_ellipsoid(sample)
    assert ellipsoid.rank == d
    assert 0.975 < ellipsoid.contains(sample(20_000)).double().mean() < 0.998


def test_the_ellipsoid_is_the_smallest_that_holds_its_share():
    points = normal_sampler(3, seeded())(1000)
    assert Ellipsoid.around(points, 0.9).contains(points).sum() == 900


def test_an_ellipsoid_that_fails_its_test_is_fitted_again():
    sample, calls = normal_sampler(2, seeded()), []

    def narrow_at_first(n):
        calls.append(n)
        return sample(n) * (0.3 if len(calls) == 1 else 1)

    ellipsoid = enclosing_ellipsoid(narrow_at_first)
    assert len(calls) > 2
    assert ellipsoid.contains(sample(5000)).double().mean() > 0.95


def test_flat_points_get_a_design_in_their_own_plane():
    x = torch.randn(500, generator=seeded(), dtype=torch.float64)
    ellipsoid = Ellipsoid.around(torch.stack([x, 1 - x, torch.full_like(x, 0.1)], dim=1))
    design = ellipsoid_design(ellipsoid, 10, generator=seeded())
    assert ellipsoid.rank == 1
    assert torch.allclose(design[:, 0] + design[:, 1], torch.ones_like(x[:10]))
    assert (design[:, 2] == 0.1).all()


def test_the_hypercube_is_latin_and_better_spread_than_a_random_one():
    points = maximin_latin_hypercube(30, 3, generator=seeded())
    assert ((points * 30).floor().sort(0).values == torch.arange(30)[:, None]).all()
    plain = [stats.qmc.LatinHypercube(3, rng=seed).random(30) for seed in range(50)]
    closest = torch.stack([torch.pdist(torch.from_numpy(design)).min() for design in plain])
    assert torch.pdist(points).min() > closest.quantile(0.85)


@pytest.mark.parametrize("d", [1, 2, 3, 6])
def test_the_polar_map_keeps_uniform_points_uniform(d):
    ball = cube_to_ball(torch.rand(5000, d, generator=seeded(), dtype=torch.float64))
    assert stats.kstest(ball.norm(dim=1) ** d, "uniform").pvalue > 1e-3
    marginal = stats.beta((d + 1) / 2, (d + 1) / 2, loc=-1, scale=2)
    for coordinate in ball.T:
        assert stats.kstest(coordinate, marginal.cdf).pvalue > 1e-3


def test_the_design_stays_feasible_without_piling_up_on_the_boundary():
    ellipsoid = Ellipsoid.around(torch.randn(999, 2, generator=seeded(), dtype=torch.float64) + 1)
    design = ellipsoid_design(ellipsoid, 200, feasible=lambda x: (x > 0).all(1), generator=seeded())
    assert (design > 0).all()
    assert ellipsoid.contains(design).all()
    assert (design.amin(1) < 0.02).sum() < 10
    with pytest.raises(ValueError, match="centre"):
        ellipsoid_design(ellipsoid, 5, feasible=lambda x: (x < 0).all(1))
