"""What every method must do, the online one included."""

import math
import random
from functools import partial

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from scipy import stats

import iuq_gp as iuq
from tests.expected import warns_of

BUDGET = 1200


def online(simulator, inputs, *, budget, **options):
    """A quantifier that starts with `budget` replications."""
    return iuq.OnlineQuantifier(
        simulator, inputs, particles=budget // 3, replications=3, **options
    ).result()


METHODS = {
    "metamodel": partial(iuq.metamodel_bootstrap, n_resamples=1000),
    "classic": partial(iuq.metamodel_bootstrap, n_resamples=1000, recipe=iuq.Classic()),
    "direct": iuq.direct_bootstrap,
    "shrunk": partial(iuq.direct_bootstrap, shrink=True),
    "screening": iuq.screening_bootstrap,
    "likelihood ratio": partial(iuq.likelihood_ratio_bootstrap, n_resamples=400),
    "regression": iuq.regression_contributions,
    "paired regression": partial(iuq.regression_contributions, common_random_numbers=True),
    "online": online,
}
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::iuq_gp.IUQWarning")]

DATA = np.random.default_rng(0).permutation(stats.expon.ppf((np.arange(40) + 0.5) / 40))
DATA = 5 * DATA / DATA.mean()
NAME = "<b>$x$"  # which must stay text, in a page and in a plot


class Average:
    """The mean of 40 draws, and a count of the replications."""

    outputs = ("mean", "twice")

    def __init__(self):
        self.n_replications = 0

    def __call__(self, draw):
        self.n_replications += draw.batch_size
        mean = draw[NAME](40).mean(1)
        return {"mean": mean, "twice": 2 * mean}


def run(method, simulator=None, inputs=None, **options):
    inputs = {NAME: iuq.Input(DATA, "exponential")} if inputs is None else inputs
    options = {"output": "mean", "budget": BUDGET, "rng": 0} | options
    return method(Average() if simulator is None else simulator, inputs, **options)


def global_state():
    generators = (torch.get_rng_state().tolist(), np.random.get_state()[1].tolist())
    return *generators, random.getstate(), torch.get_num_threads(), torch.is_grad_enabled()


@pytest.fixture(scope="module", params=METHODS.values(), ids=METHODS)
def method(request):
    return request.param


@pytest.fixture(scope="module")
def simulator(method):
    return Average()


@pytest.fixture(scope="module")
def result(method, simulator):
    return run(method, simulator)


def test_the_interval_is_that_of_a_mean(method, result):
    error = DATA.std() / math.sqrt(len(DATA))
    assert result.estimate == pytest.approx(5, abs=error / 2)
    expected = (5 - 2 * error, 5 + 2 * error)
    if method is online:  # its interval is the posterior's, which lies further to the right
        expected = stats.invgamma.interval(0.95, len(DATA), scale=DATA.sum())
    # Noise and the skew of an exponential's mean move an end by under a standard error.
    assert result.confidence_interval == pytest.approx(expected, abs=error)
    assert (result.n_unstable, result.overload_probability) == (0, 0)


def test_every_replication_is_counted_and_within_the_budget(result, simulator):
    assert 0.8 * BUDGET <= simulator.n_replications == result.n_replications <= BUDGET


def test_one_seed_gives_one_result_and_nothing_else_is_touched(method, result):
    data, before = DATA.copy(), global_state()
    inputs = {NAME: (model := iuq.Input(data, "exponential"))}
    again = run(method, inputs=inputs, rng=result.seed)
    assert repr(again) == repr(result)
    assert torch.equal(again.bootstrap_distribution, result.bootstrap_distribution)
    assert global_state() == before
    assert inputs == {NAME: model}
    assert data.tolist() == model.data.tolist() == DATA.tolist()


def test_a_lower_level_and_another_output_give_their_own_interval(method, result):
    other = run(method, output="twice", confidence_level=0.5, rng=1)
    assert (other.output, other.confidence_level, other.seed) == ("twice", 0.5, 1)
    ratio = other.confidence_interval.width / result.confidence_interval.width
    assert ratio == pytest.approx(2 * stats.norm.isf(0.25) / stats.norm.isf(0.025), rel=0.3)


def test_a_saved_result_opens_whole(result, tmp_path):
    result.save(tmp_path / "result.iuq")
    loaded = iuq.load(tmp_path / "result.iuq")
    assert type(loaded) is type(result)
    assert loaded._repr_html_() == result._repr_html_()
    assert loaded.to_frame().equals(result.to_frame())
    assert torch.equal(loaded.bootstrap_distribution, result.bootstrap_distribution)


def test_the_summary_the_frame_and_the_plot_show_the_answer(result):
    (row,) = result.to_frame().itertuples()
    assert (row.estimate, row.low, row.high) == (result.estimate, *result.confidence_interval)
    headings = [section.heading for section in result.sections()]
    assert (headings[0], headings[-2:]) == ("Mean of mean", ["Reasons for caution", "Method"])
    assert f"Estimate {result.estimate:.2f}" in repr(result)
    assert NAME in repr(result)
    assert NAME not in result._repr_html_()
    figure = result.plot()
    low, high = figure.axes[0].get_xlim()
    pyplot.close(figure)
    assert low < result.confidence_interval.low < result.confidence_interval.high < high


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 3}, "too small|particles"),
        ({"confidence_level": 95}, "between 0 and 1"),
        ({"output": "meen"}, "Did you mean 'mean'"),
        ({"output": None}, "several outputs"),
        ({"rng": "one"}, "rng"),
        ({"runner": 2}, "Runner"),
        ({"inputs": {}}, "at least one input"),
        ({"inputs": {NAME: DATA}}, "names to fitted inputs"),
    ],
)
def test_bad_input_is_refused_before_any_replication(method, options, message):
    simulator = Average()
    with pytest.raises(iuq.InputError, match=message):
        run(method, simulator, **options)
    assert simulator.n_replications == 0


def test_a_failure_names_its_seed_and_keeps_the_finished_replications(method):
    average = Average()

    def fragile(draw):
        return 1 / 0 if average.n_replications else average(draw)

    with pytest.raises(iuq.SimulatorError, match=r"(?s)ZeroDivisionError.*rng=7") as caught:
        run(method, fragile, rng=7)
    assert len(caught.value.replications) == average.n_replications > 0


def test_overload_is_never_simulated_and_warnings_are_kept(method):
    class Limited(Average):
        when_unstable = -math.inf

        def unstable(self, draw):
            return draw[NAME].mean > limit

        def __call__(self, draw):
            assert (draw[NAME].rows <= limit).all()
            return {name: -values for name, values in super().__call__(draw).items()}

    few = DATA[:25]
    limit = few.mean() + few.std() / 5  # one standard error up
    with warns_of(iuq.SmallSampleWarning, "small-sample", NAME):
        result = run(method, Limited(), {NAME: iuq.Input(few, "exponential")})
    assert "small-sample" in [warning.code for warning in result.warnings]
    assert result.confidence_interval.low == -math.inf
    assert -few.mean() < result.confidence_interval.high < 0
    assert result.overload_probability == pytest.approx(stats.norm.sf(1), abs=0.1)
    assert "no lower end" in repr(result)
