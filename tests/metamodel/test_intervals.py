"""The main method's numbers, against closed forms."""

import math
import warnings

import numpy as np
import pytest
import torch
from gpytorch import kernels
from scipy import stats

import iuq_gp as iuq
from iuq_gp.metamodel.controls import controlled
from iuq_gp.metamodel.planning import allocate
from iuq_gp.simulators import Queue, difference

pytestmark = pytest.mark.slow


def exponentials(size=100, seed=0, **means):
    rng = np.random.default_rng(seed)
    return {name: iuq.Input(rng.exponential(m, size), "exponential") for name, m in means.items()}


def noise(draw):
    return torch.randn(draw.batch_size, generator=draw.generator, dtype=torch.float64)


def ratio(draw):
    return draw["a"](20).mean(1) / draw["b"].mean + 0.1 * noise(draw)


def ideal(values):
    ordered, n = np.sort(np.asarray(values)), len(values)
    return ordered[[math.ceil(n / 40) - 1, 39 * n // 40 - 1]]


def endpoint_misses(result, values):
    ends = ideal(values)
    return (np.array(result.confidence_interval) - ends) / (ends[1] - ends[0])


def analyse(simulator, inputs, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", iuq.IUQWarning)
        return iuq.metamodel_bootstrap(
            simulator, inputs, **{"n_resamples": 2000, "rng": 0} | options
        )


def kinds(result):
    return [type(warning) for warning in result.warnings]


@pytest.mark.parametrize("recipe", [iuq.Classic(), iuq.Adaptive()])
def test_the_interval_converges_to_the_ideal_one(recipe):
    result = analyse(
        ratio, exponentials(a=1, b=2), budget=20_000, recipe=recipe, interval="percentile"
    )
    a, b = result.bootstrap_moments.T
    assert np.abs(endpoint_misses(result, a / b)).max() < 0.02
    assert list(result.confidence_interval) == list(ideal(result.bootstrap_distribution))
    assert result.n_replications == 20_000
    assert torch.allclose(
        result.model.predict(result.bootstrap_moments)[0], result.bootstrap_distribution
    )


def test_the_default_interval_covers_at_its_level_where_the_usual_one_fails():
    """At 80%, a few dozen data sets can tell an interval of half the width, or of twice."""
    n, level = 60, 0.8
    study = iuq.coverage_study(
        iuq.metamodel_bootstrap,
        lambda draw: draw["x"](2).amax(1),
        lambda rng: {"x": iuq.Input(rng.exponential(2, 80), "exponential")},
        truth=3.0,
        n_datasets=n,
        measure=lambda r: {"usual": r.conditional_interval.low <= 3 <= r.conditional_interval.high},
        confidence_level=level,
        budget=800,
        n_resamples=400,
        rng=0,
    )
    least, most = stats.binom.interval(0.995, n, level)
    assert study.runs["usual"].sum() < least <= study.runs["covered"].sum() <= most


@pytest.mark.parametrize("recipe", [iuq.Adaptive, iuq.Classic])
@pytest.mark.parametrize(
    "kernel",
    [kernels.ScaleKernel(kernels.RQKernel()), kernels.MaternKernel() + kernels.LinearKernel()],
    ids=["rational quadratic", "sum"],
)
def test_a_users_kernel_is_the_one_fitted_and_gives_the_ideal_interval(kernel, recipe):
    before = [raw.clone() for raw in kernel.parameters()]
    options = {"budget": 3000, "recipe": recipe(kernel=kernel), "interval": "percentile"}
    result = analyse(ratio, exponentials(a=1, b=2), **options)
    a, b = result.bootstrap_moments.T
    assert np.abs(endpoint_misses(result, a / b)).mean() < 0.05
    fitted = result.model.covar_module
    assert [*map(type, fitted.modules())] == [*map(type, kernel.modules())]
    assert all(map(torch.equal, kernel.parameters(), before))
    assert not any(map(torch.equal, fitted.parameters(), (raw.double() for raw in before)))


@pytest.mark.parametrize(
    ("name", "kind"), [("gaussian", kernels.RBFKernel), ("matern", kernels.MaternKernel)]
)
def test_a_named_kernel_is_the_only_one_that_adaptive_tries(name, kind):
    result = analyse(ratio, exponentials(a=1, b=2), budget=200, recipe=iuq.Adaptive(kernel=name))
    assert type(result.model.covar_module.kernels[0].base_kernel) is kind


def test_a_kernel_for_another_number_of_moments_is_refused_before_any_replication():
    recipe = iuq.Adaptive(kernel=kernels.RBFKernel(ard_num_dims=3))
    with pytest.raises(iuq.InputError, match="cannot take 2 standardised inputs"):
        analyse(lambda draw: pytest.fail("it was called"), exponentials(a=1, b=2), recipe=recipe)


def test_adaptive_beats_classic_and_knows_its_error():
    errors, scores = {iuq.Classic: [], iuq.Adaptive: []}, []
    for seed in range(10):
        for recipe, found in errors.items():
            inputs = exponentials(seed=seed, a=1, b=1)
            result = analyse(
                ratio, inputs, budget=300, recipe=recipe(), interval="percentile", rng=seed
            )
            a, b = result.bootstrap_moments.T
            found.append(np.abs(endpoint_misses(result, a / b)).mean())
        scores += list(
            (result.confidence_interval - ideal(a / b)) / result.endpoint_standard_errors
        )
    assert np.mean(errors[iuq.Adaptive]) < 0.6 * np.mean(errors[iuq.Classic])
    low, high = stats.chi2.interval(0.999, len(scores))
    assert low < np.square(scores).sum() < high


def test_the_conditional_interval_is_students_at_the_fitted_inputs():
    inputs, seen = exponentials(a=1, b=2), []

    def recording(draw):
        values = ratio(draw)
        seen.append(values[draw["a"].mean == inputs["a"].fitted])
        return values

    result, at_fit = analyse(recording, inputs, budget=500, recipe=iuq.Classic()), torch.cat(seen)
    assert result.conditional_interval == pytest.approx(
        stats.ttest_1samp(at_fit, 0).confidence_interval()
    )
    assert result.estimate == pytest.approx(float(at_fit.mean()))


def noisy(level):
    return lambda draw: draw["a"].mean + draw["b"].mean + level * noise(draw)


def test_classic_adds_replications_until_its_check_passes_or_the_budget_ends():
    inputs, recipe = exponentials(a=1, b=1), iuq.Classic(20, replications=10)
    enough = analyse(noisy(1), inputs, recipe=recipe)
    assert enough.adequacy.passed
    assert abs(enough.adequacy.coverage - 0.95) <= 0.005
    assert enough.n_replications > 210
    short = analyse(noisy(1), inputs, recipe=recipe, budget=enough.n_replications - 210)
    assert not short.adequacy.passed
    assert iuq.InadequateBudgetWarning in kinds(short)


def test_without_a_budget_adaptive_stops_at_its_tolerance():
    loose, tight = (
        analyse(noisy(0.3), exponentials(a=1, b=1), recipe=r) for r in (iuq.Adaptive(0.05), None)
    )
    assert loose.n_replications < tight.n_replications < 20_000
    assert tight.adequacy.passed
    assert max(tight.endpoint_standard_errors) <= 0.02 * tight.confidence_interval.width


def test_when_noise_swamps_the_data_the_interval_covers_it_and_warns():
    result = analyse(noisy(30), exponentials(a=1, b=1), budget=400)
    assert result.confidence_interval.width > 0.85 * 2 * 1.96 * 30 / 400**0.5
    assert result.variance_split.data_share < 0.5
    assert iuq.InadequateBudgetWarning in kinds(result)


def test_the_expanded_interval_takes_hesterbergs_percentiles():
    data = np.random.default_rng(0).normal(size=12)
    result = analyse(lambda draw: draw["x"].mean, {"x": iuq.Input(data, "empirical")}, budget=100)
    tail = stats.norm.cdf((12 / 11) ** 0.5 * stats.t.ppf(0.025, 11))
    means = np.sort(result.bootstrap_moments[:, 0])
    expected = means[[math.ceil(2000 * tail) - 1, math.floor(2000 * (1 - tail)) - 1]]
    assert result.confidence_interval == pytest.approx(expected, abs=1e-3)


def test_a_small_sample_also_resamples_from_its_fitted_family():
    data = np.linspace(0.8, 1.2, 10)  # far tighter than an exponential's own samples
    result = analyse(lambda draw: draw["x"].mean, {"x": iuq.Input(data, "exponential")}, budget=100)
    tail = stats.norm.cdf((10 / 9) ** 0.5 * stats.t.ppf(0.025, 9))
    assert result.confidence_interval == pytest.approx(
        stats.gamma(10, scale=0.1).interval(1 - 2 * tail), rel=0.12
    )


def test_the_calibrated_interval_matches_a_plain_double_bootstrap():
    rng = np.random.default_rng(0)
    data = rng.exponential(1, 40)
    inputs = {"x": iuq.Input(data, "empirical")}
    result = analyse(
        lambda draw: draw["x"].mean, inputs, budget=100, interval="calibrated", n_resamples=20_000
    )
    below = [
        (rng.choice(rng.choice(data, 40), (500, 40)).mean(1) <= data.mean()).mean()
        for _ in range(2000)
    ]
    levels = np.quantile(below, [0.025, 0.975]).clip([0, 0.975], [0.025, 1])
    expected = np.quantile(rng.choice(data, (20_000, 40)).mean(1), levels)
    assert result.confidence_interval == pytest.approx(
        expected, abs=0.08 * (expected[1] - expected[0])
    )
    assert result.confidence_interval.high > ideal(result.bootstrap_distribution)[1]


def test_a_small_probability_gets_a_positive_lower_bound():
    inputs = exponentials(30, a=1)
    result = analyse(
        lambda draw: (draw["a"](100) > 5).double().mean(1),
        inputs,
        budget=1500,
        interval="percentile",
    )
    assert result.confidence_interval.low > 0
    assert np.abs(endpoint_misses(result, (-5 / result.bootstrap_moments[:, 0]).exp())).max() < 0.15


def test_control_variates_remove_explained_noise_without_bias():
    generator, k, n = torch.Generator().manual_seed(0), 2000, 3
    controls = torch.empty(k * n, 2, dtype=torch.float64).exponential_(generator=generator) - 1
    point, ones = torch.arange(k).repeat(n), torch.ones(k, dtype=torch.float64)
    values = 5 + 2 * controls[:, 0] + 0.2 * torch.randn(k * n, generator=generator)
    corrected = controlled(values, controls, point, ones, 0 * ones)
    assert float(corrected.std()) == pytest.approx(0.2, rel=0.05)
    assert float(corrected.mean()) == pytest.approx(5, abs=4 * 0.2 / (k * n) ** 0.5)
    assert controlled(values, controls[:, 1:], point, ones, 0 * ones) is None
    assert controlled(values, controls + 0.5, point, ones, 0 * ones) is None


def test_shares_match_closed_forms():
    inputs = exponentials(a=1, b=2, c=1)
    additive = analyse(
        lambda d: d["a"].mean + d["b"].mean + 0 * d["c"].mean,
        inputs,
        budget=200,
        n_resamples=10_000,
    )
    variances = np.array([inputs[name].data.var(correction=0) / 100 for name in "ab"] + [0])
    parts = list(additive.contributions.values())
    assert [part.share for part in parts] == pytest.approx(variances / variances.sum(), abs=0.03)
    assert parts[1].variance == pytest.approx(variances[1], rel=0.06)
    assert parts[1].sensitivity == pytest.approx(-variances[1] / 100, rel=0.06)

    # a·b about the fitted means is pure interaction, which a and b share equally.
    a, b = (float(inputs[name].fitted) for name in "ab")
    interacting = analyse(
        lambda d: 6 * (d["a"].mean - a) * (d["b"].mean - b) + d["c"].mean,
        inputs,
        budget=300,
        n_resamples=10_000,
    )
    joint, alone = 36 * variances[0] * variances[1], inputs["c"].data.var(correction=0) / 100
    expected = np.array([joint / 2, joint / 2, alone]) / float(joint + alone)
    assert [p.share for p in interacting.contributions.values()] == pytest.approx(
        expected, abs=0.03
    )


def test_the_plan_is_the_best_split_of_its_budget():
    variances, sizes, costs = {"a": 3.0, "b": 1.0, "c": 0.0}, {"a": 40, "b": 25, "c": 10}, {"b": 2}

    def remaining(a, b):
        return 3 * 40 / (40 + a) + 25 / (25 + b)

    plan = allocate(variances, sizes, 200, costs)
    assert (plan["a"] + 2 * plan["b"], plan["c"]) == (200, 0)
    best = min(remaining(200 - 2 * b, b) for b in range(101))
    assert remaining(plan["a"], plan["b"]) == pytest.approx(best, rel=1e-3)
    with pytest.raises(iuq.InputError, match="Unknown input 'd'"):
        allocate(variances, sizes, 10, {"d": 1})


def test_the_forecast_width_follows_the_root_of_the_sample_size():
    result = analyse(
        lambda d: d["a"].mean, exponentials(300, a=1), budget=100, interval="percentile"
    )
    plan = result.plan_data(900)
    assert plan.observations == {"a": 900}
    assert repr(plan).split()[-4:] == ["Input", "Observations", "a", "900"]
    assert plan.expected_width == pytest.approx(plan.current_width / 2, rel=0.02)


def test_another_output_comes_from_the_same_replications():
    def two(draw):
        return {"ratio": ratio(draw), "total": (draw["a"](20) - draw["b"](20)).mean(1)}

    other = analyse(
        two, exponentials(a=1, b=2), output="ratio", budget=1000, interval="percentile"
    ).for_output("total")
    a, b = other.bootstrap_moments.T
    assert (other.output, other.n_replications) == ("total", 1000)
    assert np.abs(endpoint_misses(other, a - b)).max() < 0.08
    with pytest.raises(iuq.InputError, match="Did you mean 'total'"):
        other.for_output("totl")


def test_a_difference_shows_that_another_server_helps():
    gain = difference(Queue(1, customers=60), Queue(2, customers=60))
    result = analyse(gain, exponentials(arrival=1, service=0.7), output="wait", budget=300)
    assert result.confidence_interval.low > 0


@pytest.mark.filterwarnings("ignore::iuq_gp.errors.IUQWarning")  # the run is short for its load
def test_unstable_resamples_are_infinite_and_never_simulated():
    class Watched(Queue):
        def __call__(self, draw):
            assert not self.unstable(draw).any()
            return super().__call__(draw)

    queue = Watched(customers=100, steady_state=True)
    result = analyse(queue, exponentials(60, arrival=1, service=1), output="wait", budget=200)
    arrival, service = result.bootstrap_moments.T
    assert torch.equal(result.bootstrap_distribution.isinf(), service >= arrival)
    assert 0 < result.confidence_interval.low < result.confidence_interval.high == math.inf
    assert f"unstable at {result.n_unstable:,} of the 2,000 resamples" in str(result)
    with pytest.raises(iuq.InputError, match="unstable"):
        analyse(queue, exponentials(arrival=1, service=5), output="wait", budget=200)


def test_what_an_empirical_inputs_moments_leave_out_is_still_covered():
    data = np.random.default_rng(0).lognormal(0, 1.2, 200)
    inputs, share = {"x": iuq.Input(data, "empirical")}, (data < 0.5).mean()
    result = analyse(lambda draw: (draw["x"](2000) < 0.5).double().mean(1), inputs, budget=600)
    exact = 2 * 1.96 * (share * (1 - share) / 200) ** 0.5
    assert result.confidence_interval.width == pytest.approx(exact, rel=0.1)
    assert not kinds(result)


@pytest.mark.parametrize("recipe", [iuq.Classic(), iuq.Adaptive()])
@pytest.mark.parametrize(
    ("data", "family"),
    [
        ([4.0] * 10, "gamma"),
        ([0, 1, 2, 3, 5], "gamma"),
        ([1, 1, 1, 1, 2, 2, 3, 5], "weibull"),
        ([1, 1] + [0] * 38, "bernoulli"),
        ([1, 3], "lognormal"),
        ([0, 0, 1, 1, 0.5], "beta"),
        ([0, 3, 3, 1, 0, 3], "categorical"),
    ],
)
def test_awkward_data_give_the_bootstrap_of_their_mean(data, family, recipe):
    def mean(draw):
        return draw["x"](2000).mean(1)

    result = analyse(
        mean, {"x": iuq.Input(data, family)}, budget=300, recipe=recipe, interval="percentile"
    )
    moments = result.bootstrap_moments
    expected = ideal(
        moments @ moments.new_tensor([1, 2, 3]) if family == "categorical" else moments[:, 0]
    )
    assert result.confidence_interval == pytest.approx(
        expected, abs=0.04 * (expected[1] - expected[0]) + 1e-12
    )


def test_a_response_at_its_minimum_gets_a_warning_of_bias():
    inputs = exponentials(a=1, b=1, c=1)

    def bowl(draw):
        return sum((draw[name].mean - inputs[name].fitted) ** 2 for name in inputs)

    assert "bootstrap-bias-high" in [w.code for w in analyse(bowl, inputs, budget=200).warnings]
    assert not analyse(ratio, exponentials(a=1, b=1), budget=600).warnings


@pytest.mark.parametrize("recipe", [iuq.Classic(), iuq.Adaptive()])
def test_an_event_that_never_happened_is_not_reported_as_impossible(recipe):
    result = analyse(
        lambda draw: draw["a"](1)[:, 0] > 50, exponentials(a=1), budget=200, recipe=recipe
    )
    assert kinds(result) == [iuq.InadequateBudgetWarning]
    assert not result.adequacy.passed
    assert result.confidence_interval == result.conditional_interval == (0, 0)


def test_without_a_budget_the_search_for_a_rare_event_goes_on():
    result = analyse(lambda draw: draw["a"](1)[:, 0] > 50, exponentials(a=1))
    assert result.n_replications == 20_000


@pytest.mark.parametrize("seed", range(4))
def test_a_probability_near_one_stays_a_probability(seed):
    inputs = exponentials(seed=seed, a=1)
    result = analyse(lambda draw: draw["a"](1)[:, 0] < 4, inputs, budget=600, rng=seed)
    assert 0.5 < result.confidence_interval.low < result.confidence_interval.high <= 1


def test_zeros_and_ones_give_the_probability_within_its_standard_errors():
    scores = []
    for seed in range(8):
        inputs = exponentials(30, seed, a=1, b=4)
        options = {"budget": 8000, "interval": "percentile", "rng": seed}
        result = analyse(lambda draw: (draw["a"](1) > draw["b"](1))[:, 0], inputs, **options)
        a, b = result.bootstrap_moments.T
        misses = result.confidence_interval - ideal(a / (a + b))
        scores += list(misses / result.endpoint_standard_errors)
        assert result.adequacy.passed
    low, high = stats.chi2.interval(0.999, len(scores))
    assert low < np.square(scores).sum() < high
    assert result.model.link == "logit"


def test_a_points_own_outputs_have_no_say_in_its_correction():
    controls, rest = torch.from_numpy(np.random.default_rng(0).normal(size=(2, 200, 1)))
    point, ones = torch.arange(200) // 10, torch.ones(20, dtype=torch.float64)
    values = 2 * controls[:, 0] + rest[:, 0]
    nudged = values + 0.01 * controls[:, 0] * (point == 0)
    before, after = (y - controlled(y, controls, point, ones, 0 * ones) for y in (values, nudged))
    assert torch.allclose(before[:10], after[:10], rtol=1e-12, atol=0)
    assert not torch.allclose(before[10:20], after[10:20], rtol=1e-6, atol=0)
