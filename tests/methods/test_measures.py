"""Quantiles, shares and ratios through the methods, against closed forms."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats
from tqdm import tqdm

import iuq_gp as iuq
from iuq_gp.running import execution
from iuq_gp.simulators import Queue, Tally, per_replication
from tests.expected import warns_of

pytestmark = pytest.mark.slow

DATA = np.random.default_rng(0).permutation(stats.expon.ppf((np.arange(100) + 0.5) / 100))
INPUTS = {"wait": iuq.Input(DATA, "exponential")}
PLAIN = {"interval": "percentile", "n_resamples": 400, "rng": 0}


def clinic(draw):
    """One day in four has three times the patients, who wait twice as long."""
    busy = torch.rand(draw.batch_size, 1, generator=draw.generator) < 0.25
    waits, came = draw["wait"](30) * (1 + busy), busy | (torch.arange(30) < 10)
    return {
        "wait": Tally(waits, came),
        "first": waits[:, 0] / (1 + busy[:, 0]),
        "cost": 15 + (waits * came).sum(1),
        "treated": came.sum(1),
    }


# Half of the patients come on busy days. With u = exp(−x/2μ), a share (u + u²)/2 wait over x.
EXACT = {
    "wait": lambda mean: 1.5 * mean,
    iuq.Quantile("wait", 0.9): lambda mean: -2 * mean * math.log((1.8**0.5 - 1) / 2),
    iuq.Share("wait", at_most=2): lambda mean: 1 - (np.exp(-1 / mean) + np.exp(-2 / mean)) / 2,
    iuq.Ratio("cost", "treated"): lambda mean: 1 + 1.5 * mean,
}


@pytest.fixture(scope="module")
def result():
    return iuq.metamodel_bootstrap(clinic, INPUTS, output=list(EXACT), budget=3000, **PLAIN)


def assert_near_the_ideal(result, exact, most=0.1):
    means = result.bootstrap_moments[:, 0].numpy()
    ideal = np.quantile(exact(means), [0.025, 0.975], method="inverted_cdf")
    errors = np.array(result.endpoint_standard_errors)
    assert (np.abs(result.confidence_interval - ideal) < 3.5 * errors).all()
    assert errors.max() < most * np.ptp(ideal)


@pytest.mark.parametrize("measure", EXACT, ids=str)
def test_each_of_a_list_of_measures_is_near_its_ideal_interval(result, measure):
    assert_near_the_ideal(result.for_output(measure), EXACT[measure])
    assert result.for_output(measure).contributions["wait"].share == 1


def test_the_table_has_a_row_for_each_and_the_result_is_the_first(result):
    table = result.table()
    assert list(table["output"]) == [
        "wait",
        "90th percentile of wait",
        "share of wait at most 2",
        "ratio of cost to treated",
    ]
    assert tuple(table.loc[0, ["low", "high"]]) == result.confidence_interval
    assert set(table["n_replications"]) == {3000}


@pytest.mark.filterwarnings("ignore::iuq_gp.errors.InadequateBudgetWarning")
def test_a_loaded_result_gives_a_measure_that_was_not_asked_for(result, tmp_path):
    result.save(tmp_path / "result")
    loaded = iuq.load(tmp_path / "result")
    assert loaded.table().equals(result.table())
    # The median of a third of the replications has a standard error of 12% of the width.
    median = loaded.for_output(iuq.Quantile("first", 0.5))
    assert_near_the_ideal(median, lambda mean: mean * math.log(2), most=0.15)


def test_four_times_the_data_are_forecast_to_halve_the_width(result):
    width = result.confidence_interval.width
    assert result.width_after({}) == pytest.approx(width)
    assert result.width_after({"wait": 300}) == pytest.approx(width / 2, rel=0.1)
    for bad, message in (({"wiat": 1}, "'wait'"), ({"wait": -1}, "whole"), (300, "by input")):
        with pytest.raises(iuq.InputError, match=message):
            result.width_after(bad)


def test_the_direct_bootstrap_pools_every_measure():
    found = iuq.direct_bootstrap(
        clinic, INPUTS, output=list(EXACT), budget=30_000, n_resamples=40, rng=0
    )
    means = iuq.metamodel_bootstrap(
        lambda draw: draw["wait"].mean, INPUTS, budget=40, **PLAIN | {"n_resamples": 40}
    ).bootstrap_moments[:, 0]
    for measure, exact in EXACT.items():
        one = found.for_output(measure)
        errors = one.bootstrap_distribution.numpy() - exact(means.numpy())
        assert abs(errors.mean()) < 3 * stats.sem(errors)
        assert errors.var() == pytest.approx(one.variance_split.simulation, rel=0.6)


@pytest.mark.parametrize("method", [iuq.metamodel_bootstrap, iuq.direct_bootstrap])
def test_a_quantile_deep_in_a_pile_is_exact_and_needs_no_warning(method):
    def mostly_zero(draw):
        return Tally((draw["wait"](100) - 2).clamp_min(0))

    median = iuq.Quantile("output", 0.5)
    found = method(mostly_zero, INPUTS, output=median, budget=200, n_resamples=50, rng=0)
    assert (found.estimate, *found.confidence_interval) == (0, 0, 0)


@pytest.mark.filterwarnings("ignore::iuq_gp.errors.IUQWarning")  # the run is short for its load
@pytest.mark.parametrize("method", [iuq.metamodel_bootstrap, iuq.direct_bootstrap])
def test_overload_gives_each_measure_its_own_bound(method):
    inputs = {"arrival": INPUTS["wait"], "service": iuq.Input(0.93 * DATA[::-1], "exponential")}
    measures = [iuq.Quantile("each_wait", 0.9), iuq.Share("each_wait", at_most=1)]
    queue = Queue(steady_state=True, customers=100)
    table = method(queue, inputs, output=measures, budget=150, n_resamples=50, rng=0).table()
    assert 0 < table["low"][0] < table["high"][0] == math.inf
    assert 0 == table["low"][1] < table["high"][1] < 1


@per_replication
def day(draw, seed):
    waits = [draw["wait"]() for _ in range(seed % 3)]
    return {"wait": Tally(waits), "never": Tally([]), "zero": 0, "cost": 1 + sum(waits)}


@pytest.mark.filterwarnings("ignore::iuq_gp.errors.InadequateBudgetWarning")
def test_tallies_of_single_replications_are_the_same_on_workers_and_from_a_checkpoint(tmp_path):
    def run(**runner):
        options = {"output": iuq.Quantile("wait", 0.5), "budget": 200, "n_resamples": 40, "rng": 0}
        return iuq.direct_bootstrap(day, INPUTS, runner=iuq.Runner(**runner), **options)

    with ThreadPoolExecutor(2) as threads:
        first = run(workers=threads, checkpoint=tmp_path / "run")
    for other in (run(), run(checkpoint=tmp_path / "run")):
        assert torch.equal(other.bootstrap_distribution, first.bootstrap_distribution)


@pytest.mark.filterwarnings("ignore::iuq_gp.errors.InadequateBudgetWarning")
def test_the_direct_bootstrap_survives_an_empty_tally_at_the_fitted_inputs():
    def elsewhere(draw):
        away = (draw["wait"].mean - DATA.mean()).abs() > 1e-9
        return Tally(draw["wait"](50), away[:, None].expand(-1, 50))

    found = iuq.direct_bootstrap(elsewhere, INPUTS, budget=400, rng=0)
    assert found.estimate == pytest.approx(DATA.mean(), abs=0.05)


@pytest.mark.parametrize("method", [iuq.metamodel_bootstrap, iuq.direct_bootstrap])
@pytest.mark.parametrize(
    ("output", "message"),
    [
        (iuq.Quantile("wiat", 0.5), "Did you mean 'wait'"),
        (["wait", 3], "output must be"),
        ([], "output must be"),
        ("never", "'never' is empty in all"),
        (iuq.Ratio("cost", "zero"), "denominator that can be zero"),
    ],
)
def test_a_measure_that_cannot_be_had_is_refused(method, output, message):
    with pytest.raises(iuq.InputError, match=message):
        method(day, INPUTS, output=output, budget=50, n_resamples=40, rng=0)


@pytest.mark.parametrize("method", [iuq.metamodel_bootstrap, iuq.direct_bootstrap])
def test_a_quantile_beyond_the_replications_gets_a_warning(method):
    with warns_of(iuq.InadequateBudgetWarning, "quantile-beyond-replications"):
        method(
            clinic, INPUTS, output=iuq.Quantile("first", 0.999), budget=100, n_resamples=40, rng=0
        )


def online(simulator, inputs, **options):
    return iuq.OnlineQuantifier(simulator, inputs, **options).result()


@pytest.mark.parametrize(
    "method",
    [iuq.screening_bootstrap, iuq.likelihood_ratio_bootstrap, iuq.regression_contributions, online],
)
@pytest.mark.parametrize(
    "output", ["wait", iuq.Quantile("cost", 0.5), iuq.Ratio("cost", "treated"), ["cost", "first"]]
)
def test_the_other_methods_name_one_that_can(method, output):
    with pytest.raises(iuq.InputError, match="Use metamodel_bootstrap"):
        method(clinic, INPUTS, output=output, rng=0)


@pytest.mark.parametrize(
    ("method", "cap", "test"),
    [(iuq.metamodel_bootstrap, 20_000, "end error"), (iuq.direct_bootstrap, 100_000, "noise")],
)
def test_with_no_budget_the_bar_shows_the_cap_the_interval_and_the_test(
    method, cap, test, capsys, monkeypatch
):
    monkeypatch.setattr(execution, "tqdm", partial(tqdm, mininterval=0))

    def mean(draw):
        return draw["wait"](100).mean(1)

    method(mean, INPUTS, n_resamples=200, rng=0, runner=iuq.Runner(progress=True))
    shown = capsys.readouterr().err
    assert all(words in shown for words in (f"/{cap}", ", [0.", test, "stops at"))


def test_the_richer_control_variates_take_the_noise_out_of_a_capped_output():
    def capped(draw):
        return draw["wait"](5).clamp_max(1).mean(1)

    found = iuq.metamodel_bootstrap(capped, INPUTS, budget=400, **PLAIN)
    # Two powers of each draw leave a standard error of about 5% of the width.
    assert_near_the_ideal(found, lambda mean: -mean * np.expm1(-1 / mean), most=0.02)
