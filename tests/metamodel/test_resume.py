"""A budget that grows, from a result or from a checkpoint."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import iuq_gp as iuq
from iuq_gp.simulators import Tally
from tests.expected import warns_of

pytestmark = pytest.mark.slow

DATA = np.random.default_rng(0).permutation(stats.expon.ppf((np.arange(100) + 0.5) / 100))
INPUTS = {"wait": iuq.Input(DATA, "exponential")}
MEDIAN = iuq.Quantile("wait", 0.5)
FIRST_DRAWS = []
PROBED = 4  # the replications of a vectorised model that are run again


def model(draw):
    waits = draw["wait"](100)
    own = torch.rand(draw.batch_size, generator=draw.generator, dtype=torch.float64)
    FIRST_DRAWS.extend(zip(own.tolist(), (waits[:, 0] / draw["wait"].mean).tolist(), strict=True))
    return {"wait": Tally(waits), "mean": waits.mean(1), "noisy": waits.mean(1) + 4 * own}


def run(budget, simulator=model, inputs=INPUTS, **options):
    return iuq.metamodel_bootstrap(simulator, inputs, budget=budget, n_resamples=400, **options)


def assert_all_new(n):
    assert len(FIRST_DRAWS) == n + PROBED
    assert all(len(set(np.round(column, 12))) == n for column in zip(*FIRST_DRAWS, strict=True))


@pytest.fixture(autouse=True)
def _forget():
    FIRST_DRAWS.clear()


@pytest.fixture(scope="module")
def earlier():
    return run(60, output="mean", rng=0)


def test_a_loaded_result_grows_by_exactly_the_new_replications(tmp_path):
    first = run(300, output=MEDIAN, rng=0)
    first.save(tmp_path / "result")
    later = run(1000, resume=iuq.load(tmp_path / "result"))
    assert_all_new(1000)
    assert (later.n_replications, later.measure) == (1000, MEDIAN)
    assert sum(later.endpoint_standard_errors) < sum(first.endpoint_standard_errors)
    exact = later.bootstrap_moments[:, 0] * np.log(2)
    assert torch.allclose(later.bootstrap_distribution, exact, rtol=0.02)


def test_a_checkpoint_takes_a_larger_budget_and_refuses_a_smaller_one(tmp_path):
    options = {"output": "mean", "runner": iuq.Runner(checkpoint=tmp_path / "run")}
    run(100, rng=0, **options)
    later = run(250, **options)
    assert_all_new(250)
    assert torch.allclose(later.bootstrap_distribution, later.bootstrap_moments[:, 0], rtol=0.01)
    with pytest.raises(iuq.InputError, match="budget was 250 and is now 100"):
        run(100, **options)


def test_the_replications_that_the_warning_asks_for_are_enough():
    with warns_of(iuq.InadequateBudgetWarning, "too-few-replications", "noisy") as caught:
        first = run(200, output="noisy", rng=0)
    budget = int(re.search(r"budget to ([\d,]+),", caught[0].message.remedy)[1].replace(",", ""))
    later = run(budget, resume=first)
    assert later.adequacy.tolerance / 4 < later.adequacy.endpoint_error < later.adequacy.tolerance


def test_doubt_about_a_family_is_still_covered_after_resuming():
    inputs = {"wait": iuq.Input(DATA)}
    later = run(200, inputs=inputs, resume=run(100, inputs=inputs, output="mean", rng=0))
    assert len(FIRST_DRAWS) - PROBED == later.n_replications == 200
    assert later._family_uncertainty is not None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inputs": {"wait": iuq.Input(DATA[1:], "exponential")}}, "'wait' was 100 values.* 99"),
        ({"inputs": {"wait": iuq.Input(DATA, "gamma")}}, "family of 'wait' was exponential"),
        ({"simulator": lambda draw: {"mean": draw["wait"].mean}}, "simulator"),
        ({"output": "other"}, "no output 'other'"),
        ({"budget": 59}, "the new total"),
        ({"resume": "result.iuq"}, "iuq.load"),
    ],
)
def test_another_study_is_refused_with_the_difference_named(earlier, changes, message):
    FIRST_DRAWS.clear()
    with pytest.raises(iuq.InputError, match=message):
        run(**{"budget": 100, "resume": earlier} | changes)
    assert not FIRST_DRAWS


@pytest.mark.filterwarnings("ignore::iuq_gp.errors.SmallSampleWarning")
def test_a_version_1_result_is_resumed():
    """The file keeps no data, so any with its size and moments will do."""
    old = iuq.load(Path(__file__).parents[1] / "fixtures" / "results-v1" / "metamodel.iuq")
    ((name, fit),) = old.inputs.items()
    mean, std = fit.moments.values()
    values = stats.gamma((mean / std) ** 2).ppf((np.arange(fit.size) + 0.5) / fit.size)
    values = mean + std * stats.zscore(np.random.default_rng(0).permutation(values), ddof=1)

    def moments(draw):
        x = draw[name](50)
        FIRST_DRAWS.extend(x[:, 0].tolist())
        return {old.output: x.mean(1), "square": x.square().mean(1)}

    later = run(old.n_replications + 100, moments, {name: iuq.Input(values, "gamma")}, resume=old)
    assert len(FIRST_DRAWS) == 100 + PROBED
    assert torch.allclose(later.bootstrap_distribution, later.bootstrap_moments[:, 0], rtol=0.02)
    with pytest.raises(iuq.InputError, match=f"{name!r} was gamma"):
        run(1000, moments, {name: iuq.Input(2 * values, "gamma")}, resume=old)
