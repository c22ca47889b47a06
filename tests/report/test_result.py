"""The page that `Result.report` writes."""

import math
import re
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

import iuq_gp as iuq
from iuq_gp.inputs.sketch import Sketch
from iuq_gp.intervals import Interval
from iuq_gp.measures.measure import Mean
from iuq_gp.report.charts import draw_sketch
from iuq_gp.report.notation import Notation
from iuq_gp.results.overload import Overload
from tests.expected import warns_of

from .pages import AWKWARD, Page

pytestmark = pytest.mark.slow

OLD = sorted((Path(__file__).parent.parent / "fixtures" / "results-v1").glob("*.iuq"))
NAME, OTHER, UNIT = AWKWARD[:3]


def answer(measure, estimate, low, high, **fields):
    fields = {"bootstrap_distribution": torch.ones(50).double(), "inputs": {}, **fields}
    return iuq.Result(
        method="test",
        output=measure.label,
        _measure=measure,
        estimate=estimate,
        confidence_interval=Interval(low, high),
        confidence_level=0.9,
        n_replications=1,
        seed=0,
        **fields,
    )


@pytest.fixture(scope="module")
def result():
    """A mean whose variance is 4/100 from one input and 1/100 from the other."""
    inputs = {
        NAME: iuq.Input.from_summary(mean=10, std=2, n=100, family="normal"),
        OTHER: iuq.Input.from_summary(mean=5, std=1, n=100, family="normal"),
        "=1+1": iuq.Input.from_counts(dict.fromkeys(AWKWARD, 40)),
    }

    def model(draw):
        return {"$y$": sum(draw[n](50).mean(1) for n in (NAME, OTHER)) + 0 * draw["=1+1"](1)[:, 0]}

    return iuq.metamodel_bootstrap(model, inputs, budget=400, n_resamples=2000, rng=1)


@pytest.fixture(scope="module")
def page(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "page.html"
    return Page(result.report(path, "</title><b>", units={"$y$": UNIT, NAME: "$u$"}))


def test_the_page_stands_alone_and_keeps_its_order(page, result):
    assert not {"script", "link", "b"} & set(page.tags)
    assert {link.partition(",")[0] for link in page.links} == {"data:image/svg+xml;base64"}
    assert page.headings == [
        "Results",
        "How sure the answer is",
        "Which data matter, and what more would buy",
        "Reasons for caution",
        "The data, and what was simulated",
        "Technical details",
    ]
    shown, _, folded = page.text.partition("Technical details")
    for detail in ("rng=1", f"iuq-gp {iuq.__version__}", "design points", result._answer()[0]):
        assert detail in folded
        assert detail not in shown


def test_users_text_stays_text_on_the_page_and_in_its_plots(page):
    assert page.title == page.texts[1] == "</title><b>"
    assert {NAME, OTHER, "=1+1"} <= set(page.texts)
    assert {*AWKWARD, f"Mean of $y$ ({UNIT})", f"{NAME} ($u$)"} <= page.drawn


def test_the_figures_are_the_results_and_the_forecasts_follow_the_closed_form(page, result):
    shown = re.fullmatch(
        rf"The mean of \$y\$ is about (.*) {UNIT}, .* 95% sure .* between (.*) and (.*) {UNIT}\.",
        page.answer,
    )
    figures = [result.estimate, *result.confidence_interval]
    assert list(map(float, shown.groups())) == pytest.approx(figures, abs=0.005)
    usual = re.search(rf"The usual interval would be (?:(\S+) to )?(\S+) {UNIT}", page.text)
    ends = [float(end or usual[2]) for end in usual.groups()]
    assert ends == pytest.approx(result.conditional_interval, abs=0.005)
    for row, variance in [(NAME, 3 / 5), (OTHER, 4.5 / 5), ("every input", 1 / 2)]:
        gain = float(page.row(f"Twice the data on {row}")[-1].rstrip("%")) / 100
        assert gain == pytest.approx(1 - math.sqrt(variance), abs=0.03)


def test_a_saved_result_gives_the_same_page_whatever_matplotlibs_settings(tmp_path):
    inputs = {"x": iuq.Input(np.random.default_rng(0).gamma(3, size=60), "gamma")}
    result = iuq.direct_bootstrap(lambda d: d["x"](900).mean(1), inputs, n_resamples=99, rng=1)
    result.save(tmp_path / "saved")
    expected, backend = result.report(tmp_path / "a").read_bytes(), matplotlib.get_backend()
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        matplotlib.use("pdf")
        try:
            before = dict(matplotlib.rcParams), pyplot.get_fignums()
            assert iuq.load(tmp_path / "saved").report(tmp_path / "b").read_bytes() == expected
            assert (dict(matplotlib.rcParams), pyplot.get_fignums()) == before
        finally:
            matplotlib.use(backend)


@pytest.mark.usefixtures("no_diagnostics")
@pytest.mark.parametrize("path", OLD, ids=lambda path: path.stem)
def test_every_methods_version_1_file_has_a_report(path, tmp_path):
    result = iuq.load(path)
    page = Page(result.report(tmp_path / "page.html"))
    assert page.title.endswith(f"ean of {result.output}")
    assert "their data cannot be drawn" in page.text
    assert all(page.row(name) for name in result.inputs)


@pytest.mark.usefixtures("no_plots")
def test_each_measure_gets_its_kind_of_unit(tmp_path):
    ratio = iuq.Ratio("beds", "stays")
    result = answer(iuq.Share("wait", at_most=240), 0.8123, 0.7712, 0.8567)._beside(
        [
            answer(iuq.Quantile("wait", 0.95), 312.34, 280.12, 371.9),
            answer(iuq.Ratio("cost", "treated"), 1234.5, 1180.1, 1302.2),
            answer(ratio, 0.5, 0.4, 0.7),
            answer(Mean("busy"), 0.99961, 0.97, 1.0),
        ]
    )
    units = {"wait": "minutes", "cost": "£", "treated": "patient", ratio: "beds", "busy": "share"}
    page = Page(result.report(tmp_path / "page.html", units=units))
    assert page.title == "Share of wait at most 240 minutes, and 4 other outputs"
    assert page.rows[:6] == [
        ["Output", "Estimate", "90% interval"],
        ["Share of wait at most 240 minutes", "81.2%", "77.1% to 85.7%"],
        ["95th percentile of wait", "312 minutes", "280 to 372 minutes"],
        ["Ratio of cost to treated", "£1,234 per patient", "£1,180 to £1,302 per patient"],
        ["Ratio of beds to stays", "0.50 beds", "0.40 to 0.70 beds"],
        ["Mean of busy", "99.96%", "97.00% to 100.00%"],
    ]
    rows = Page(result.report(tmp_path / "page.html", units="hours")).rows
    assert [row[1] for row in rows[2:6]] == [
        "312 hours",
        "1,234 cost per treated",
        "0.50 beds per stays",
        "0.9996",
    ]


@pytest.mark.parametrize(
    ("value", "doubt", "share", "text"),
    [
        (0.0004, 3, False, "0.0004"),  # a difference that rules out 0 must not show as 0
        (0.99997, 0.2, True, "99.997%"),
        (1_234_567, 200_000, False, "1,230,000"),
        (117, 300, False, "117"),
        (-2.345e-9, 1e-10, False, "−2.35e−09"),
        (1000.00123, 0.001, False, "1,000.0012"),
    ],
)
def test_a_number_shows_the_digits_that_matter(value, doubt, share, text):
    assert Notation("x", "%" * share, share).value(value, doubt) == text


@pytest.mark.parametrize(
    ("estimate", "low", "high", "words"),
    [
        (5, 2, math.inf, "about 5.0 h, and we are 90% sure that it is at least 2.0 h, but it"),
        (-5, -math.inf, -2, "at most −2.0 h, but it has no lower limit"),
        (math.inf, 2, math.inf, "appears to be overloaded, so the mean of wait has no estimate"),
        (math.inf, math.inf, math.inf, "is overloaded, so the mean of wait has no limit"),
        (0, -math.inf, math.inf, "the data set no limit on it"),
    ],
)
@pytest.mark.usefixtures("no_diagnostics")
def test_an_infinite_end_is_put_in_words(estimate, low, high, words, tmp_path):
    overload = Overload.infinite(torch.arange(50) < 10)
    result = answer(Mean("wait"), estimate, low, high, _overload=overload)
    page = Page(result.report(tmp_path / "page.html", units="h"))
    assert words in page.answer
    assert "cannot keep up is 20%" in page.text
    assert not re.search(r"\b(inf|nan)\b", page.text)


@pytest.mark.usefixtures("no_plots")
def test_every_warning_is_shown_and_flagged_beside_the_answer(tmp_path):
    warnings = [iuq.SmallSampleWarning(f"<{n}>") for n in range(9)] + [iuq.IUQWarning("last")]
    result = answer(Mean("wait"), 2, 1, 3)
    assert "Take care" not in Page(result.report(tmp_path / "page.html")).text
    page = Page(replace(result, warnings=tuple(warnings)).report(tmp_path / "page.html"))
    assert set(map(str, warnings)) <= set(page.texts)
    assert page.text.index("Take care: some data are scarce; something") < page.text.index(
        "Results"
    )


@pytest.mark.usefixtures("no_plots")
def test_the_client_gets_a_warnings_finding_and_the_analyst_its_remedy(tmp_path):
    def model(draw):
        return draw["a: use b"](1)[:, 0] + 30 * torch.randn(
            draw.batch_size, generator=draw.generator
        )

    inputs = {"a: use b": iuq.Input(np.arange(1.0, 61).clip(max=50.5), "gamma")}
    with pytest.warns(iuq.IUQWarning):
        result = iuq.metamodel_bootstrap(model, inputs, budget=60, n_resamples=400, rng=1)
    text = Page(result.report(tmp_path / "page.html")).text
    client, analyst = text.split("Technical details")
    assert "'a: use b' has 10 of its 60 values at the maximum" in client
    assert "so the interval may miss the true value" in client
    assert "replications were not enough" in client
    for remedy in ("censored=", "resume", "Raise the budget"):
        assert remedy not in client
        assert remedy in analyst


@pytest.mark.parametrize(
    ("unit", "label", "top"), [("min", "Arrivals an hour", 120), ("", "Arrivals a unit of time", 2)]
)
def test_a_rate_of_arrivals_says_in_what_time(unit, label, top):
    rates = torch.tensor([2.0, 0.5])
    sketch = Sketch(kind="rates", places=torch.tensor([0.0, 60, 180]), seen=rates, simulated=rates)
    draw_sketch(panel := Figure().subplots(), sketch, Notation("calls", unit))
    assert (panel.get_ylabel(), panel.dataLim.ymax) == (label, top)


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize(("name", "heading"), [("service level", "Service level"), ("pH", "pH")])
def test_an_output_goes_by_the_users_name(tmp_path, name, heading):
    result = answer(iuq.Share("each_wait", at_most=20), 0.8, 0.7, 0.9)
    with warns_of(iuq.IUQWarning, "unused-name"):
        page = Page(result.report(tmp_path / "page.html", names=[name, "spare"]))
    assert page.title == heading
    assert page.answer.startswith(f"The {name} is about 80")
    assert "each_wait" not in page.text.split("Technical details")[0]


@pytest.mark.usefixtures("no_plots")
def test_bad_arguments_get_a_clear_error_and_replace_nothing(tmp_path):
    result, path = answer(Mean("wait"), 2, 1, 3), tmp_path / "page.html"
    path.write_text("old")
    for arguments, options, message in [
        ([tmp_path / "no" / "page.html"], {}, "Cannot write .*page.html: its folder"),
        ([tmp_path], {}, "it is not a file"),
        ([None], {}, "needs a path"),
        ([path, 3], {}, "title must be text"),
        ([path], {"units": {"wait": 60}}, "units must be text"),
        ([path], {"names": {"wait": "delay"}}, "names must be text"),
    ]:
        with pytest.raises(iuq.InputError, match=message):
            result.report(*arguments, **options)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
    with warns_of(iuq.IUQWarning, "unused-unit", "wiat"):
        result.report(path, units={"wiat": "minutes"})
