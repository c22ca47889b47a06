"""The main method's contract with its caller: errors, seeds, state, files and pictures."""

import math
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot

import iuq_gp as iuq
from iuq_gp.simulators import Queue
from tests.expected import warns_of

pytestmark = pytest.mark.slow

QUANTILES = (np.arange(1, 61) * 0.618034) % 1  # evenly spread values in no order
DATA = -np.log(QUANTILES[np.random.default_rng(0).permutation(60)])
INPUTS = {"<script>": iuq.Input(DATA, "exponential"), "$x_1^$": iuq.Input(2 * DATA, "gamma")}


def total(draw):
    first, second = (draw[name](50).mean(1) for name in INPUTS)
    return {"total": first + second, "product": first * second}


def run(simulator=total, inputs=INPUTS, **options):
    defaults = {"output": "total", "budget": 200, "n_resamples": 1000, "rng": 0}
    return iuq.metamodel_bootstrap(simulator, inputs, **defaults | options)


@pytest.fixture(scope="module")
def result():
    return run()


def never(draw):
    pytest.fail("a replication was spent")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 10}, "at least 28"),
        ({"budget": 50, "recipe": iuq.Classic(40)}, "at least 82"),
        ({"budget": 2.5}, "budget must be a whole number"),
        ({"confidence_level": 95}, "such as 0.95"),
        ({"n_resamples": 20}, "at least 40 resamples"),
        ({"n_resamples": 10**7 + 1}, "10,000,000"),
        ({"interval": "expand"}, "Did you mean 'expanded'"),
        ({"recipe": "classic"}, "iuq.Classic"),
        ({"rng": "seed"}, "rng must be"),
        ({"inputs": {"x": DATA}}, "iuq.Input"),
        ({"simulator": Queue()}, "reads 'arrival', 'service'"),
        ({"simulator": Queue}, "such as Queue"),
        ({"simulator": lambda draw, seed: 1}, "per_replication"),
        (
            {"simulator": Queue(), "inputs": dict.fromkeys(Queue.inputs, INPUTS["<script>"])},
            "Unknown output",
        ),
    ],
)
def test_bad_calls_are_refused_before_any_replication(options, message):
    with pytest.raises(iuq.InputError, match=message):
        run(**{"simulator": never} | options)


def test_an_unavailable_device_and_too_many_points_are_refused():
    with pytest.raises(iuq.InputError, match="unavailable"):
        iuq.Runner(device="cuda:99")
    with pytest.raises(iuq.InputError, match="5,000"):
        iuq.Classic(5001)


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (lambda draw: 1 / 0, "ZeroDivisionError"),
        (lambda draw: draw["typo"](3), "no input 'typo'"),
        (lambda draw: draw["<script>"](3), r"shape \(4, 3\)"),
        (lambda draw: 1.0, "returned float"),
        (lambda draw: draw["<script>"].mean * math.nan, "NaN"),
    ],
)
def test_a_faulty_simulator_is_reported_with_its_parameters_and_seed(simulator, message):
    with pytest.raises(iuq.SimulatorError, match=message) as caught:
        run(simulator, output=None, rng=7)
    assert "<script>.mean=" in str(caught.value)
    assert "rng=7" in str(caught.value)


def test_a_late_fault_keeps_the_finished_replications():
    rows = []

    def tiring(draw):
        if sum(rows) > 50:
            raise RuntimeError("tired")
        rows.append(draw.batch_size)
        return total(draw)

    with pytest.raises(iuq.SimulatorError) as caught:
        run(tiring)
    assert len(caught.value.replications.outputs["total"]) == sum(rows)


def test_an_input_that_is_never_used_is_pointed_out():
    with warns_of(iuq.IUQWarning, "input-unused", "spare") as caught:
        run(inputs=INPUTS | {"spare": INPUTS["<script>"]}, budget=300)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("generator", [np.random.default_rng, torch.Generator().manual_seed])
def test_a_generator_gives_a_seed_and_moves_on(generator):
    first, rng = run(rng=generator(5)).seed, generator(5)
    assert run(rng=rng).seed == first != run(rng=rng).seed


def test_one_seed_gives_one_result_whatever_the_global_state(result):
    state, dtype = torch.get_rng_state(), torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.no_grad(), torch.device("meta"):
            again = run(runner=iuq.Runner(device="cpu"))
            assert again.model.predict(again.bootstrap_moments)[0].device.type == "cpu"
            assert again.plan_data(50).observations == result.plan_data(50).observations
    finally:
        torch.set_default_dtype(dtype)
    assert torch.equal(again.bootstrap_distribution, result.bootstrap_distribution)
    assert torch.equal(state, torch.get_rng_state())
    assert run(rng=1).confidence_interval != result.confidence_interval


@pytest.mark.filterwarnings("ignore::iuq_gp.errors.IUQWarning")
@pytest.mark.parametrize("options", [{"recipe": iuq.Classic()}, {"interval": "calibrated"}])
@pytest.mark.parametrize("family", ["weibull", "empirical"])
def test_no_tensor_is_made_without_a_device(device, family, options):
    with torch.device("meta"):
        inputs = {"arrival": iuq.Input(DATA), "service": iuq.Input(DATA, family)}
        queue = Queue(2, capacity=5, customers=30, steady_state=True)
        found = run(queue, inputs, output="wait", runner=iuq.Runner(device), **options)
        model = iuq.StochasticKriging.from_replications(
            found.design_points, found.design_points
        ).fit()
    assert found.bootstrap_distribution.device.type == model.moments.device.type == device
    assert found.confidence_interval.low < found.estimate < found.confidence_interval.high


def test_the_summary_gives_the_answer_first_and_keeps_names_as_text(result):
    text, html = str(result), result._repr_html_()
    order = [
        "confidence interval",
        "of the uncertainty",
        "$x_1^$ matters most",
        "Reasons for caution",
    ]
    assert sorted(order, key=text.index) == order
    assert "<script>" not in html
    assert "&lt;script&gt;" in html
    assert result.moment_names == ["<script>.mean", "$x_1^$.mean", "$x_1^$.std"]
    assert result.to_frame().loc[0, "high"] == result.confidence_interval.high


@pytest.mark.parametrize("plot", ["plot", "plot_diagnostics", "plot_contributions"])
def test_plots_draw_names_that_are_no_valid_formula(result, plot):
    figure = getattr(result, plot)()
    figure.canvas.draw()
    assert all(panel.has_data() for panel in figure.axes)
    pyplot.close(figure)


def test_a_saved_result_opens_whole(result, tmp_path):
    result.save(tmp_path / "result.iuq")
    loaded, X = iuq.load(tmp_path / "result.iuq"), result.bootstrap_moments[:5]
    assert str(loaded) == str(result)
    ours, theirs = (r.model.posterior(X, observation_noise=True) for r in (loaded, result))
    assert torch.equal(ours.variance, theirs.variance)
    assert (
        loaded.for_output("product").confidence_interval
        == result.for_output("product").confidence_interval
    )
    assert [path.name for path in tmp_path.iterdir()] == ["result.iuq"]


def test_a_version_1_result_still_opens():
    """The file is of the mean and the square of 50 draws from a gamma input."""
    old = iuq.load(Path(__file__).parents[1] / "fixtures" / "results-v1" / "metamodel.iuq")
    mean, std = old.bootstrap_moments.T
    assert torch.allclose(old.model.predict(old.bootstrap_moments)[0], mean, rtol=0.02)
    assert torch.allclose(
        old.for_output("square").bootstrap_distribution, mean**2 + std**2, rtol=0.05
    )
    assert "Adaptive recipe" in str(old)


def test_a_foreign_or_newer_file_is_refused(tmp_path):
    (tmp_path / "text").write_text("no result")
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("contents.json", '{"format": "iuq-gp", "version": 99}')
    for name, message in (
        ("text", "not saved by"),
        ("newer", "Upgrade"),
        ("absent", "Cannot read"),
    ):
        with pytest.raises(iuq.InputError, match=message):
            iuq.load(tmp_path / name)


@pytest.mark.parametrize(
    "name", ["direct", "screening", "likelihood_ratio", "regression", "online"]
)
def test_the_other_methods_version_1_results_still_open(name):
    """Beside each file is the frame of the result that wrote it."""
    path = Path(__file__).parents[1] / "fixtures" / "results-v1" / name
    old, frame = iuq.load(path.with_suffix(".iuq")), pd.read_csv(path.with_suffix(".csv"))
    pd.testing.assert_frame_equal(old.to_frame()[frame.columns], frame)
    assert "only 25 observations" in str(old)
