"""The decisions, against closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import iuq_gp as iuq
from iuq_gp.decisions.best import _p_value
from iuq_gp.decisions.edges import paths_between
from iuq_gp.simulators import MM1, Queue
from tests.expected import warns_of

from .cases import ORDERS, compare, demand, profit, vendor, vendors

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def best():
    rows = []
    answer = compare(vendors(rows), best="max", budget=1600, n_resamples=4000)
    means = answer.results[40].bootstrap_moments[:, 0]
    return answer, torch.stack([profit(order, means) for order in ORDERS]), rows


def test_the_chances_the_choice_and_the_regret_are_those_of_the_true_response(best):
    answer, exact, _ = best
    chances = exact.argmax(0).bincount(minlength=4) / exact.shape[1]
    assert list(answer.probabilities.values()) == pytest.approx(chances.tolist(), abs=0.05)
    assert answer.choice == ORDERS[exact.mean(1).argmax()]
    regret = exact.amax(0).mean() - exact.mean(1).max()
    assert answer.expected_regret == pytest.approx(float(regret), rel=0.15)
    assert {ORDERS[i] for i in range(4) if chances[i] > 0.06} <= set(answer.contenders)
    assert {ORDERS[i] for i in range(4) if chances[i] < 0.002}.isdisjoint(answer.contenders)


def test_the_budget_counts_every_scenario_and_goes_to_the_contenders(best):
    answer, _, rows = best
    each = {order: sum(n for own, n in rows if own == order) for order in ORDERS}
    assert sum(each.values()) == answer.n_replications == 1600
    assert each == {order: result.n_replications for order, result in answer.results.items()}
    assert each[answer.choice] > 2 * min(each.values())


def test_the_results_and_their_differences_agree_with_the_decision(best):
    answer, exact, _ = best
    values = torch.stack([result.bootstrap_distribution for result in answer.results.values()])
    shares = values.argmax(0).bincount(minlength=4) / values.shape[1]
    assert list(answer.probabilities.values()) == pytest.approx(shares.tolist())
    difference = answer.difference(48, 64)
    assert torch.allclose(difference.bootstrap_distribution, values[1] - values[3])
    ideal = (exact[1] - exact[3]).quantile(exact.new_tensor([0.025, 0.975])).tolist()
    assert difference.confidence_interval == pytest.approx(ideal, abs=0.1 * (ideal[1] - ideal[0]))
    assert "scenario 48, minus the second, scenario 64" in " ".join(str(difference).split())
    with pytest.raises(iuq.InputError, match="Unknown scenario 50"):
        answer.difference(48, 50)


def test_the_summary_the_frame_and_the_plot_show_every_scenario(best):
    answer = best[0]
    first = answer.sections()[0]
    assert str(answer.choice) in first.paragraphs[0]
    assert [row[0] for row in first.table[1:]] == list(map(str, ORDERS))
    frame = answer.to_frame().set_index("scenario")
    assert frame.probability.to_dict() == answer.probabilities
    assert list(frame.index[frame.contender]) == answer.contenders
    labels = answer.plot().axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == list(map(str, ORDERS))


def normals(**moments):
    return {
        name: iuq.Input.from_summary(mean=mean, std=100 * error, n=10_000, family="normal")
        for name, (mean, error) in moments.items()
    }


def test_the_regret_is_the_value_of_perfect_information():
    scenarios = {
        "act": lambda draw: draw["a"].mean - draw["b"].mean,
        "wait": lambda draw: 0 * draw["a"].mean,
    }
    inputs, n = normals(a=(1, 1), b=(0, 2)), 40_000
    with warns_of(iuq.IUQWarning, "no-variation", "wait"):
        answer = compare(scenarios, inputs, output=None, best="max", n_resamples=n)
    exact = 5**0.5 * stats.norm.pdf(5**-0.5) - stats.norm.sf(5**-0.5)
    assert answer.expected_regret == pytest.approx(exact, abs=3.5 / n**0.5)  # a loss has sd 0.97
    assert answer.probabilities["act"] == pytest.approx(stats.norm.cdf(5**-0.5), abs=0.01)
    assert answer.results["wait"].confidence_interval == pytest.approx((0, 0), abs=1e-9)


def test_a_target_gives_the_first_that_surely_meets_it_and_the_data_that_would_settle_the_rest():
    shifts = {"none": -3.0, "some": 1.0, "enough": 3.0, "ample": 6.0}
    scenarios = {label: lambda draw, x=x: draw["a"].mean + x for label, x in shifts.items()}
    answer = compare(scenarios, normals(a=(0, 1)), output=None, at_least=0, n_resamples=10_000)
    assert (answer.choice, answer.contenders, answer.expected_regret) == ("enough", ["some"], None)
    exact = {label: stats.norm.cdf(shift) for label, shift in shifts.items()}
    assert answer.probabilities == pytest.approx(exact, abs=0.012)
    assert answer._closest.to_settle["a"] == pytest.approx(10_000 * (1.1 * 1.645**2 - 1), rel=0.25)
    assert "would settle whether scenario some meets the target" in " ".join(str(answer).split())
    never = compare(vendors(orders=(40, 48)), at_most=-20, budget=400)
    assert (never.choice, never.contenders) == (None, [])


def test_a_noisy_scenario_casts_no_doubt_on_a_quiet_one():
    scenarios = {
        "noisy": lambda draw: 9 + draw["demand"](1)[:, 0].sin() * 50,
        "quiet": lambda draw: draw["demand"](200).mean(1) / 1000,
    }
    with warns_of(iuq.InadequateBudgetWarning, "uncertain-chances"):
        answer = compare(scenarios, output=None, at_most=8, budget=120)
    assert (answer.choice, answer.contenders) == ("quiet", ["noisy"])
    assert answer._verdict.least[1] == 1


def test_an_input_that_moves_all_scenarios_alike_gets_no_data():
    scenarios = {
        "old": lambda draw: draw["shared"].mean,
        "new": lambda draw: draw["shared"].mean + draw["own"].mean,
    }
    answer = compare(scenarios, normals(shared=(0, 10), own=(0.5, 1)), output=None, best="min")
    assert answer.plan_data(5000).observations == {"shared": 0, "own": 5000}
    assert answer.results["new"].plan_data(5000).observations["shared"] == 5000


def test_equal_scenarios_are_said_to_be_tied():
    with warns_of(iuq.IUQWarning, "no-variation"):
        answer = compare({"a": vendor(50), "b": vendor(50), "c": vendor(5)}, best="max")
    assert answer.probabilities == {"a": 0.5, "b": 0.5, "c": 0}
    assert (answer.contenders, answer.expected_regret) == (["a", "b"], 0)
    assert "are tied" in answer.sections()[0].paragraphs[0]


@pytest.mark.filterwarnings("ignore::iuq_gp.errors.InadequateBudgetWarning")
def test_an_overloaded_scenario_is_never_simulated_there_and_never_wins():
    rng = np.random.default_rng(0)
    inputs = {
        "arrival": iuq.Input(rng.exponential(1, 100), "exponential"),
        "service": iuq.Input(rng.exponential(2, 100), "exponential"),
    }
    scenarios = {n: Queue(servers=n, customers=100, steady_state=True) for n in (1, 2, 4)}
    answer = compare(scenarios, inputs, output="wait", best="min", budget=450)
    arrival, service = answer.results[4].bootstrap_moments.T
    overloaded = service >= 2 * arrival
    assert 0.1 < overloaded.double().mean() < 0.9
    assert torch.equal(answer.results[2].bootstrap_distribution.isinf(), overloaded)
    assert (answer.results[2].design_points.diff() < answer.results[2].design_points[:, :1]).all()
    assert (answer.choice, answer.contenders, answer.results[1].n_replications) == (4, [4], 0)
    assert answer.results[1].confidence_interval == (math.inf, math.inf)
    assert answer.difference(2, 4).confidence_interval.high == math.inf
    assert "overload in scenarios 1" in " ".join(str(answer).split())


@pytest.mark.filterwarnings("ignore::iuq_gp.errors.IUQWarning")
def test_an_unknown_value_under_overload_counts_as_the_worst():
    def reckless(draw):
        return {"profit": 1e6 + draw["demand"].mean}

    reckless.unstable = lambda draw: True
    answer = compare({"reckless": reckless, "sober": vendor(50)}, best="max")
    assert answer.probabilities == {"reckless": 0, "sober": 1}
    assert "counts as the worst" in " ".join(str(answer).split())


@pytest.mark.filterwarnings("ignore::iuq_gp.errors.InadequateBudgetWarning")
def test_with_no_goal_it_is_a_table_of_every_output():
    inputs = demand()
    answer = compare(vendors(orders=(40, 64)), inputs, output=["profit", "sold"], budget=400)
    assert (answer.probabilities, answer.choice, answer.contenders) == ({}, None, [])
    table = answer.table().set_index(["scenario", "output"])
    mean = inputs["demand"].data.mean()
    assert table.estimate[64, "sold"] == pytest.approx(float(mean), rel=0.01)
    assert table.estimate[40, "profit"] == pytest.approx(float(profit(40, mean)), rel=0.03)


def test_a_wrong_family_leaves_open_what_the_data_themselves_would_choose():
    rng = np.random.default_rng(0)
    times = np.where(rng.random(300) < 0.2, rng.normal(5, 0.2, 300), rng.normal(1, 0.1, 300))
    scenarios = {
        "between": lambda draw: ((draw["x"](50) - 3).abs() < 1).double().mean(1),
        "steady": lambda draw: 0.05 + 0 * draw["x"].mean,
    }
    with pytest.warns(iuq.IUQWarning):
        answer = compare(scenarios, {"x": iuq.Input(times)}, output=None, best="min", budget=600)
    # The family fills the gap that the data show.
    assert answer.results["between"].bootstrap_distribution.min() > 0.05
    assert answer.probabilities["between"] > 0.05
    assert "between" in answer.contenders
    assert "family chosen for x" in " ".join(str(answer).split())


def test_without_a_budget_it_stops_once_the_chances_are_known():
    answer = compare(vendors(orders=(48, 56)), best="max", budget=None)
    assert answer.n_replications < 20_000
    assert max(answer._verdict.errors) <= 0.02


def test_a_scenario_may_read_only_some_inputs_or_only_their_means():
    rng = np.random.default_rng(0)
    inputs = {
        name: iuq.Input(rng.exponential(mean, 200), "exponential")
        for name, mean in (("arrival", 1), ("service", 0.4), ("walk", 2))
    }
    scenarios = {"queue": MM1(), "walk": lambda draw: {"wait": draw["walk"](200).mean(1)}}
    answer = compare(scenarios, inputs, output="wait", best="min", budget=400)
    assert answer.choice == "queue"
    assert answer.results["walk"].contributions["walk"].share > 0.95


@pytest.mark.parametrize("n_scenarios", [2, 10])
def test_the_best_of_equals_stays_among_the_contenders_at_the_stated_level(n_scenarios):
    generator, n = torch.Generator().manual_seed(0), 400
    noise = torch.randn(n_scenarios, 1000, generator=generator)
    errors = torch.randn(n, n_scenarios, 1, generator=generator)
    kept = sum(_p_value(noise + error, 0, 0.1) >= 0.1 for error in errors)
    assert stats.binomtest(kept, n, 0.9).pvalue > 0.001


def test_the_way_between_two_scenarios_follows_the_tree():
    links = [(1, 0), (2, 1), (3, 1), (4, 0)]
    ways = paths_between(links, torch.tensor([2, 2, 3, 5]), torch.tensor([3, 4, 3, 0]), 6)
    assert [row.nonzero()[:, 0].tolist() for row in ways] == [[1, 2, 3], [0, 1, 2, 4], [3], [0, 5]]
