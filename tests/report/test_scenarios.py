"""The page for a comparison of scenarios."""

import re
import warnings

import pytest

import iuq_gp as iuq

from .pages import AWKWARD, Page

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::iuq_gp.errors.InadequateBudgetWarning"),
    pytest.mark.usefixtures("no_diagnostics"),
]
LABELS = AWKWARD[:3]


def compare(**options):
    """Waits that are normal about 10, 8 and 6, with a standard deviation of 2."""
    inputs = {"=1+1": iuq.Input.from_summary(mean=10, std=2, n=400, family="normal")}

    def scenario(less):
        return lambda draw: {"wait": iuq.simulators.Tally(draw["=1+1"](200) - less)}

    scenarios = dict(zip(LABELS, map(scenario, (0, 2, 4)), strict=True))
    return iuq.compare_scenarios(scenarios, inputs, budget=450, n_resamples=400, rng=1, **options)


def test_a_target_is_stated_in_the_measures_own_terms(tmp_path):
    answer = compare(output=iuq.Share("wait", at_most=10), at_least=0.75)
    answer.save(tmp_path / "saved")
    page = Page(iuq.load(tmp_path / "saved").report(tmp_path / "page.html", units="$u$"))
    assert page.title == "Share of wait at most 10 $u$: 3 scenarios compared"
    assert page.answer.startswith(f"Choose scenario {LABELS[1]}:")
    assert "share of wait at most 10 $u$ is at least 75%" in page.answer
    assert [page.row(label)[-1] for label in LABELS] == ["Fails it", "Choice", "Meets it"]
    shares = [float(page.row(label)[0].rstrip("%")) for label in LABELS]
    assert shares == pytest.approx([50, 84.1, 97.7], abs=1)
    assert set(LABELS) <= page.drawn
    assert "script" not in page.tags
    assert page.headings[1:] == [
        "How sure the answer is",
        "Which data matter, and what more would buy",
        "Reasons for caution",
        "The data, and what was simulated",
        "Technical details",
    ]

    # Two shares differ by points, and the unit is still that of their limit.
    gap = answer.difference(LABELS[1], LABELS[0]).report(tmp_path / "gap.html", units="$u$")
    shown = re.search(r"at most 10 \$u\$ is about (\S+) points", Page(gap).answer)
    assert float(shown[1]) == pytest.approx(34.1, abs=1)


def test_the_best_comes_first_with_every_scenario_in_units(tmp_path, monkeypatch):
    monkeypatch.setattr("iuq_gp.report.comparison._MOST_DRAWN", 2)
    page = Page(compare(best="min").report(tmp_path / "page.html", "=1+1", units="£"))
    assert page.title == "=1+1"
    assert page.answer.startswith(f"Choose scenario {LABELS[2]}: it has the lowest mean of wait")
    means = [float(page.row(label)[0].removeprefix("£")) for label in LABELS]
    assert means == pytest.approx([10, 8, 6], abs=0.05)
    assert [label in page.drawn for label in LABELS] == [False, True, True]


@pytest.mark.usefixtures("no_plots")
def test_a_high_chance_that_was_passed_over_is_explained_beside_the_decision(tmp_path):
    def page(limit):
        return Page(iuq.compare_scenarios(scenarios, inputs, at_most=limit, **how).report(path))

    # The mean's error is 1, and with 4 degrees of freedom 2.05 errors are not enough for 95%.
    with warnings.catch_warnings(action="ignore", category=iuq.SmallSampleWarning):
        inputs = {"x": iuq.Input.from_summary(mean=10, std=5**0.5, n=5, family="normal")}
        scenarios = {n: lambda draw, n=n: draw["x"](50).mean(1) - n for n in (0, 20)}
        path, how = tmp_path / "page.html", {"budget": 200, "n_resamples": 1000, "rng": 1}
        high, low = (page(limit).texts[3] for limit in (12.05, 10.5))
    assert re.search(r"chance of 9[0-4](\.\d+)?%\. That is inconclusive: it takes 95%", high)
    assert re.search(r"chance of [67]\d%\.", low)
