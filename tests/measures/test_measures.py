"""Measures and tallies on their own, against NumPy and closed forms."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

import iuq_gp as iuq
from iuq_gp.kriging.features import Features
from iuq_gp.kriging.surface import small_algebra
from iuq_gp.measures.measure import Groups, Mean, Range, focus_of
from iuq_gp.measures.tallies import KEPT, Tallies
from iuq_gp.metamodel.fit import pilot_means
from iuq_gp.simulators import Tally


def tallies(values, counted=None):
    return Tallies.of(torch.tensor(values), None if counted is None else torch.tensor(counted))


def groups_at(points, n):
    """`n` replications at each point of a line, smoothed as an analysis does."""
    line, k = torch.tensor(points)[:, None], len(points)
    smooth = partial(pilot_means, line, Features.standardising(line))
    return Groups(torch.arange(k).repeat_interleave(n), k, smooth)


def unsmoothed(k, n):
    return Groups(torch.arange(k).repeat_interleave(n), k)


@small_algebra
def terms(measure, column, groups):
    values, known = measure.terms({"x": column}, groups)
    return values.numpy(), known


def test_short_tallies_are_kept_whole_however_they_are_joined_and_cut():
    rng = np.random.default_rng(0)
    parts = [(rng.poisson(3, (5, m)) / 2, rng.random((5, m)) < 0.7) for m in (0, 40, 3, KEPT)]
    rows = [
        row[kept] for values, counted in parts for row, kept in zip(values, counted, strict=True)
    ]
    joined = Tallies.join([tallies(*part) for part in parts])[3:]
    limits = np.array([-1, 0, 1.5, 1.7, 99])
    counted = joined.at_most(torch.tensor(limits).expand(17, -1))
    assert counted.tolist() == [(row[:, None] <= limits).sum(0).tolist() for row in rows[3:]]
    assert joined.totals.tolist() == [row.sum() for row in rows[3:]]


@pytest.mark.slow
@pytest.mark.parametrize("size", [10_000, 40_000])
@pytest.mark.parametrize("share", [0.5, 0.95, 0.999])
def test_a_long_tally_loses_far_less_than_its_sampling_error(size, share):
    values = np.maximum(np.random.default_rng(0).exponential(size=(30, size)) - 0.3, 0)
    kept, limit = tallies(values), -math.log(1 - share) - 0.3
    counted = kept.at_most(torch.tensor([0, limit]).double().expand(30, -1)).numpy()
    errors = counted[:, 1] - (values <= limit).sum(1)
    assert all(block.values.shape[1] == KEPT for block in kept.blocks)
    assert counted[:, 0].tolist() == (values == 0).sum(1).tolist()
    assert np.sqrt(np.mean(errors**2)) < 0.15 * math.sqrt(size * share * (1 - share))


def test_a_long_tally_keeps_more_where_it_will_be_read():
    values = np.random.default_rng(0).exponential(size=(60, 10_000))
    measures = [iuq.Share("x", above=2), iuq.Quantile("x", 0.5), iuq.Quantile("y", 0.1), Mean("x")]
    kept = Tallies.of(torch.tensor(values), focus=focus_of(measures, "x"))
    limits = np.array([2, math.log(2)])
    errors = kept.at_most(torch.tensor(limits).expand(60, -1)).numpy()
    errors -= (values[..., None] <= limits).sum(1)
    assert not errors[:, 0].any()
    assert np.sqrt(np.mean(errors[:, 1] ** 2)) < 0.025 * math.sqrt(10_000 / 4)


@pytest.mark.parametrize(
    ("values", "step"),
    [([3, 5, 8], 1), ([0, 20, 30], 10), ([0.3, 0.1 + 0.2, 0.7], 0.1), ([1, math.pi], 0), ([0], 0)],
)
def test_values_on_a_grid_are_recognised(values, step):
    assert tallies(np.array([values], float)).step() == step


def test_each_groups_own_estimates_are_those_of_its_pooled_individuals():
    rng = np.random.default_rng(0)
    values, counted = rng.exponential(size=(600, 30)), rng.random((600, 30)) < rng.random((600, 1))
    values *= counted.sum(1, keepdims=True)  # busy days have longer waits
    columns = {"x": tallies(values, counted), "n": torch.tensor(counted.sum(1)).double()}
    pools = [v[c] for v, c in zip(np.split(values, 3), np.split(counted, 3), strict=True)]
    for measure, exact in [
        (Mean("x"), np.mean),
        (iuq.Ratio("x", "n"), np.mean),
        (iuq.Share("x", above=20), lambda pool: np.mean(pool > 20)),
        (iuq.Quantile("x", 0.9), partial(np.quantile, q=0.9, method="weibull")),
    ]:
        estimates, _ = measure.estimates(columns, unsmoothed(3, 200))
        assert estimates.tolist() == pytest.approx([exact(pool) for pool in pools], rel=3e-3)


@pytest.mark.parametrize("measure", [Mean("x"), iuq.Share("x", above=2), iuq.Quantile("x", 0.8)])
def test_the_stated_variance_is_that_between_equal_groups(measure):
    rng = np.random.default_rng(0)
    busy = rng.random((400 * 30, 1)) < 0.3
    values = rng.exponential(size=(len(busy), 12)) * (1 + busy)
    column = tallies(values, busy | (np.arange(12) < 5))
    estimates, errors = measure.estimates({"x": column}, unsmoothed(400, 30))
    variances = errors**2
    assert float(variances.mean() / estimates.var()) == pytest.approx(1, abs=0.25)


SCALES = np.linspace(1, 3, 300)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "m", "p", "distribution"),
    [
        (2, 1, 0.9, stats.expon()),
        (3, 1, 0.5, stats.lognorm(1.5)),
        (2, 4, 0.1, stats.norm(-5)),
        (2, 100, 0.95, stats.weibull_min(0.4)),
    ],
)
def test_a_quantile_has_no_bias_and_the_right_noise_with_few_values_at_a_point(
    n, m, p, distribution
):
    scales = SCALES[::3].repeat(3).repeat(n)[:, None]
    values = scales * distribution.rvs((len(scales), m), random_state=0)
    found, _ = terms(iuq.Quantile("x", p), tallies(values), groups_at(SCALES[::3], 3 * n))
    errors = found / scales[:, 0] - distribution.ppf(p)
    noise = math.sqrt(p * (1 - p) / m) / distribution.pdf(distribution.ppf(p))
    assert abs(errors.mean()) < 3 * noise / math.sqrt(len(errors))
    assert errors.std() == pytest.approx(noise, rel=0.4)


def test_a_quantile_follows_a_shape_that_changes():
    powers = np.linspace(0.3, 4, 30)
    values = np.random.default_rng(0).exponential(size=(300, 400)) ** powers.repeat(10)[:, None]
    found, _ = terms(iuq.Quantile("x", 0.95), tallies(values), groups_at(powers, 10))
    logs = np.log(found.reshape(30, 10).mean(1)) / powers - math.log(math.log(20))
    assert np.abs(logs).max() < 4 * math.sqrt(19 / 4000) / math.log(20)


@pytest.mark.slow
@pytest.mark.parametrize(
    "shaped",
    [lambda x: np.maximum(x - 3, 0), lambda x: np.minimum(x, 3), np.floor, lambda x: x // 1 * 2.5],
    ids=["pile at 0", "cap", "whole", "grid"],
)
def test_a_quantile_lands_on_a_value_that_many_share(shaped):
    scales = np.linspace(1, 3, 25)
    values = np.random.default_rng(0).exponential(size=(500, 200)) * scales.repeat(20)[:, None]
    found, known = terms(iuq.Quantile("x", 0.8), tallies(shaped(values)), groups_at(scales, 20))
    found = known.applied(torch.tensor(found).view(25, 20).mean(1)).numpy()
    exact, error = scales * math.log(5), scales * math.sqrt(4 / 4000)
    assert ((shaped(exact - 4 * error) <= found) & (found <= shaped(exact + 4 * error))).all()


def test_an_end_that_no_error_could_move_has_none():
    ends, errors = torch.tensor([-1.0, -0.1, 2.0]), torch.full((3,), 0.125)
    assert Range(floor=0).errors(ends, errors).tolist() == [0, 0.125, 0.125]


def test_a_point_with_one_individual_is_not_taken_for_exact():
    rng = np.random.default_rng(0)
    values, counted = rng.exponential(size=(1500, 1)), rng.random((1500, 1)) < 0.25
    values[0], counted[:15] = 9, np.arange(15)[:, None] == 0
    found, _ = terms(Mean("x"), tallies(values, counted), groups_at(SCALES[:100], 15))
    assert abs(found[:15].mean() - 1) < 2 * stats.sem(found[:15])


def test_only_the_measure_makes_a_probability():
    hours, groups = torch.linspace(0.1, 0.9, 10).double(), unsmoothed(2, 5)
    assert terms(Mean("x"), hours, groups)[1].high == math.inf
    assert terms(iuq.Share("x", at_most=0.5), hours, groups)[1][:2] == (0, 1)


def test_a_denominator_is_refused_if_its_mean_reaches_zero_and_not_for_chance_zeros():
    rng, groups, ratio = np.random.default_rng(0), unsmoothed(100, 3), iuq.Ratio("a", "b")

    def estimates(b):
        return ratio.estimates({"a": 2 * torch.tensor(b), "b": torch.tensor(b)}, groups)[0]

    for sound in (rng.poisson(0.5, 300) * 1.0, rng.normal(1, 1.5, 300), -rng.exponential(1, 300)):
        assert estimates(sound).tolist() == pytest.approx([2] * 100)
    for unsound in (np.zeros(300), rng.normal(0, 1, 300), np.linspace(-1, 9, 300)):
        with pytest.raises(iuq.InputError, match="denominator that can be zero"):
            estimates(unsound)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        *((partial(iuq.Quantile, "x", p), "between 0 and 1") for p in (0, 1, 95, math.nan, "0.5")),
        (partial(iuq.Quantile, 0.5, "x"), "name of an output"),
        (partial(iuq.Ratio, "x", 2), "name of an output"),
        (partial(iuq.Share, "x"), "one finite limit"),
        (partial(iuq.Share, "x", at_most=1, above=2), "one finite limit"),
        (partial(iuq.Share, "x", above=math.inf), "one finite limit"),
        (partial(Tally, 3.0), "numbers in a list"),
        (partial(Tally, ["3"]), "numbers in a list"),
        (partial(Tally, [1, 2], [True]), "for each value"),
        (partial(Tally, [1, 2], [0, 2]), "for each value"),
    ],
)
def test_a_bad_measure_or_tally_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
