"""Targets that make no sense, equal scenarios, the chances shown, and what is only a note."""

import json
import warnings

import numpy as np
import pytest
import torch

import iuq_gp as iuq
from iuq_gp.cli.json_output import as_json
from iuq_gp.report.sentences import as_chance
from iuq_gp.simulators import Tally
from tests.expected import warns_of

from .cases import compare, demand, vendors

pytestmark = pytest.mark.slow


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=iuq.IUQWarning):
        return compare(*arguments, **options)


def codes(findings):
    return {(each.code, each.subject) for each in findings}


@pytest.mark.parametrize(
    ("goal", "advice"),
    [
        ({"at_most": 5}, r"at_most=0\.05"),
        ({"at_least": 90}, r"at_least=0\.9\b"),
        ({"at_most": 1}, r"Every scenario.*at_most=0\.01"),
        ({"at_least": 0}, "Every scenario"),
        ({"at_most": -0.1}, "No scenario"),
        ({"at_most": 240}, "belongs in the Share"),
    ],
)
def test_a_target_outside_a_shares_range_is_refused_before_any_replication(goal, advice):
    rows = []
    with pytest.raises(iuq.InputError, match=advice):
        compare(vendors(rows), output=iuq.Share("profit", at_most=0), **goal)
    assert not rows


def test_a_percentage_as_the_target_for_a_plain_fraction_is_flagged():
    def short(stock):
        return lambda draw: (draw["demand"](200) > stock).double().mean(1)

    scenarios = {stock: short(stock) for stock in (100, 700)}
    with warns_of(iuq.IUQWarning, "target-outside-range", "output"):
        compare(scenarios, output=None, at_most=5)
    mended = quietly(scenarios, output=None, at_most=0.05)
    assert mended.choice == 700
    assert ("target-outside-range", "output") not in codes(mended.warnings)


def shop(cap=np.inf, shift=0.0):
    def day(draw):
        wanted = draw["demand"](8)
        sizes = wanted[:, :4].clamp_max(cap) + shift
        return {"size": sizes[:, 0], "cost": wanted[:, 1], "each": Tally(sizes, wanted[:, 4:] > 40)}

    return day


@pytest.mark.parametrize("output", [iuq.Quantile("size", 0.9), iuq.Ratio("size", "cost"), "each"])
def test_identical_scenarios_have_equal_chances_and_no_difference(output):
    answer = quietly(dict.fromkeys("abc", shop()), output=output, best="max", budget=500)
    assert list(answer.probabilities.values()) == pytest.approx([1 / 3] * 3)
    assert answer.contenders == list("abc")
    with warnings.catch_warnings(action="ignore", category=iuq.IUQWarning):
        difference = answer.difference("c", "b")
    assert (difference.estimate, *difference.confidence_interval) == pytest.approx((0, 0, 0))


def test_scenarios_that_differ_only_beyond_the_quantile_are_tied_among_others():
    scenarios = {"a": shop(), "less": shop(shift=-9), "capped": shop(cap=400), "twin": shop()}
    answer = quietly(scenarios, output=iuq.Quantile("size", 0.5), best="max", budget=700)
    exact = {"a": 1 / 3, "less": 0, "capped": 1 / 3, "twin": 1 / 3}
    assert answer.probabilities == pytest.approx(exact, abs=0.01)


def test_warnings_about_two_inputs_name_each_its_own():
    rng = np.random.default_rng(0)
    inputs = {name: iuq.Input(rng.lognormal(0, 1, 12), "normal") for name in ("s1", "s2")}
    scenarios = {name: lambda draw, name=name: draw[name](50).mean(1) for name in inputs}
    answer = quietly(scenarios, inputs, output=None, best="min")
    first, second = (
        {each.code for each in answer.warnings if each.subject == name} for name in inputs
    )
    assert first & second
    for each in answer.warnings:
        if each.subject in inputs:
            assert {name for name in inputs if name in each.finding} == {each.subject}


def five_values():
    with warnings.catch_warnings(action="ignore", category=iuq.SmallSampleWarning):
        return {"x": iuq.Input.from_summary(mean=10, std=5**0.5, n=5, family="normal")}


def test_a_scenario_meets_the_target_exactly_if_its_chance_reaches_the_level():
    shifts = (2.05, 0.0, -1.9, -2.2, -9.0)
    scenarios = {x: lambda draw, x=x: draw["x"].mean + x for x in shifts}
    answer = quietly(scenarios, five_values(), output=None, at_most=10)
    chances = answer.probabilities
    assert answer.contenders == [x for x in shifts if 0.05 < chances[x] < 0.95]
    assert answer.choice == next(x for x in shifts if chances[x] >= 0.95)
    assert (answer.results[-1.9].bootstrap_distribution <= 10).double().mean() > 0.95
    assert -1.9 in answer.contenders
    assert "it takes 95%" in answer.sections()[0].paragraphs[1]
    assert answer.to_frame().probability.tolist() == list(chances.values())
    written = json.loads(as_json(answer))["scenarios"]
    assert [each["probability"] for each in written] == list(chances.values())


def test_the_best_has_no_chance_above_the_level_while_another_is_not_ruled_out():
    scenarios = {"new": lambda draw: draw["x"].mean - 2, "old": lambda d: 10 + d["x"].mean / 1e3}
    answer = quietly(scenarios, five_values(), output=None, best="min")
    assert (answer.choice, answer.contenders) == ("new", ["new", "old"])
    assert 0.8 < answer.probabilities["new"] < 0.95
    assert sum(answer.probabilities.values()) == pytest.approx(1)


@pytest.mark.parametrize(
    ("chance", "level", "text"),
    [(0.947, 0.95, "94.7%"), (0.953, 0.95, "95%"), (0.052, 0.95, "5.2%"), (0.997, 0.999, "99.7%")],
)
def test_rounding_never_takes_an_inconclusive_chance_to_the_level(chance, level, text):
    assert as_chance(chance, level) == text


@pytest.mark.parametrize("goal", [{"best": "max"}, {"at_least": 50}])
def test_what_cannot_change_the_decision_is_a_note(goal, tmp_path):
    def swamped(draw):
        return draw["demand"].mean / 100

    swamped.unstable = lambda draw: draw["demand"].mean > 135
    swamped.when_unstable = -np.inf
    scenarios = {
        "idle": lambda draw: torch.zeros_like(draw["demand"].mean),
        "swamped": swamped,
        "busy": lambda draw: draw["demand"](400).mean(1),
    }
    answer = compare(scenarios, demand(), output=None, budget=300, **goal)
    assert (answer.choice, answer.warnings) == ("busy", ())
    assert ("no-variation", "idle") in codes(answer.notes)
    assert ("no-variation", "output") in codes(answer.results["idle"].warnings)
    sections = {each.heading: each.paragraphs for each in answer.sections()}
    assert sections["Reasons for caution"] == ["None found."]
    page = answer.report(tmp_path / "page.html").read_text().split("Technical details")[0]
    assert "Take care" not in page
    assert 'class="topic warns"' not in page
    assert "For scenario idle" in page
    assert "overload in scenario swamped" in page
