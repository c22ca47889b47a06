"""The methods side by side."""

import warnings

import numpy as np
import pytest
from matplotlib import pyplot

from iuq_gp import Input, InputError, Runner, SmallSampleWarning
from iuq_gp.baselines.direct import direct_bootstrap
from iuq_gp.comparison import METHODS, compare

pytestmark = pytest.mark.slow

DATA = np.random.default_rng(0).exponential(1, 60)


def average(draw):
    return {"<mean> $x$": draw["x"](30).mean(1)}


@pytest.fixture(scope="module")
def comparison():
    return compare(average, {"x": Input(DATA, "empirical")}, budget=2000, rng=0)


def test_each_row_is_the_method_run_on_its_own(comparison):
    frame = comparison.to_frame().set_index("method")
    alone = direct_bootstrap(average, {"x": Input(DATA, "empirical")}, budget=2000, rng=0)
    assert list(frame.index) == list(METHODS)
    assert tuple(frame.loc["direct", ["low", "high"]]) == alone.confidence_interval
    ran = frame.drop("likelihood ratio")
    assert ran["n_replications"].between(1, 2000).all()
    assert ((ran["low"] < DATA.mean()) & (DATA.mean() < ran["high"])).all()


def test_a_method_that_does_not_apply_says_why(comparison):
    assert list(comparison.refusals) == ["likelihood ratio"]
    assert "empirical" in comparison.to_frame().set_index("method").loc["likelihood ratio", "note"]
    for text in (repr(comparison), comparison._repr_html_()):
        assert "does not apply" in text
        assert "empirical" in text
    assert "<mean>" not in comparison._repr_html_()


def test_the_plot_has_a_row_for_each_method(comparison):
    figure = comparison.plot()
    figure.canvas.draw()
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == list(METHODS)
    pyplot.close(figure)


def test_a_warning_about_the_data_is_issued_once():
    with warnings.catch_warnings(record=True, action="always") as caught:
        comparison = compare(average, {"x": Input(DATA[:5], "exponential")}, budget=30, rng=0)
    assert [warning.category for warning in caught] == [SmallSampleWarning]
    assert "too small" in comparison.refusals["screening"]


def test_a_comparison_resumes_from_its_checkpoint(tmp_path):
    inputs, runner = {"x": Input(DATA, "exponential")}, Runner(checkpoint=tmp_path / "run.iuq")
    first, again = (compare(average, inputs, budget=400, runner=runner) for _ in range(2))
    assert not first.refusals
    assert first.to_frame().drop(columns="seconds").equals(again.to_frame().drop(columns="seconds"))
    with pytest.raises(InputError, match=r"^(?!No method).*budget"):
        compare(average, inputs, budget=500, runner=runner)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 2000, "output": "wait"}, r"^Unknown output"),
        ({"budget": 1}, "No method applies"),
        ({"budget": None}, "budget"),
    ],
)
def test_a_fault_that_stops_every_method_is_raised(options, message):
    with pytest.raises(InputError, match=message):
        compare(average, {"x": Input(DATA, "exponential")}, rng=0, **options)
