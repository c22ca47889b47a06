"""Outputs that are huge, tiny, far from 0, split by a gap, or infinite under overload."""

import math
from functools import cache, partial

import numpy as np
import pytest
import torch
from gpytorch.kernels import RQKernel, ScaleKernel

import iuq_gp as iuq
from iuq_gp.metamodel.surfaces import fit_metamodel
from iuq_gp.simulators import Tally

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::iuq_gp.IUQWarning")]

SMALL = {"budget": 300, "n_resamples": 1000, "rng": 1}
FACTORS = [1e-200, 1e200]


def two_inputs(family="gamma"):
    rng = np.random.default_rng(0)
    return {
        "x": iuq.Input(rng.gamma(3, 1, 60), family),
        "y": iuq.Input(rng.exponential(1, 60), "exponential"),
    }


def jobs(draw, factor=1.0, shift=0.0, speed=1.0):
    values = draw["x"](12).double() / speed + draw["y"](12).double()
    scaled = factor * values + shift
    return {"mean": scaled.mean(1), "each": Tally(scaled), "first": 1 + values[:, 0]}


METHODS = {
    "adaptive": partial(iuq.metamodel_bootstrap, output="mean", **SMALL),
    "classic": partial(iuq.metamodel_bootstrap, output="mean", recipe=iuq.Classic(), **SMALL),
    "quantile": partial(iuq.metamodel_bootstrap, output=iuq.Quantile("each", 0.9), **SMALL),
    "ratio": partial(iuq.metamodel_bootstrap, output=iuq.Ratio("mean", "first"), **SMALL),
    "direct": partial(iuq.direct_bootstrap, output="mean", budget=2000, shrink=True, rng=1),
    "direct quantile": partial(
        iuq.direct_bootstrap, output=iuq.Quantile("each", 0.9), budget=2000, rng=1
    ),
    "screening": partial(iuq.screening_bootstrap, output="mean", budget=2000, rng=1),
    "likelihood ratio": partial(iuq.likelihood_ratio_bootstrap, output="mean", budget=500, rng=1),
    "regression": partial(iuq.regression_contributions, output="mean", budget=2000, rng=1),
    "online": lambda model, inputs: iuq.OnlineQuantifier(
        model, inputs, output="mean", particles=200, rng=1
    ).result(),
}


@cache
def answer(method, **change):
    family = "auto" if method == "adaptive" else "gamma"
    return METHODS[method](partial(jobs, **change), two_inputs(family))


def assert_rescaled(found, plain, factor):
    close = partial(pytest.approx, abs=0.01 * plain.confidence_interval.width)
    assert found.estimate / factor == close(plain.estimate)
    assert [end / factor for end in found.confidence_interval] == close(
        list(plain.confidence_interval)
    )
    assert [w.code for w in found.warnings] == [w.code for w in plain.warnings]
    for name, part in plain.contributions.items():
        assert found.contributions[name].share == pytest.approx(part.share, abs=0.01)
    if plain.variance_split:
        share = plain.variance_split.data_share
        assert found.variance_split.data_share == pytest.approx(share, abs=0.01)


@pytest.mark.parametrize("factor", FACTORS)
@pytest.mark.parametrize("method", METHODS)
def test_a_scaled_output_gives_the_same_answer_rescaled(method, factor, tmp_path):
    found, plain = answer(method, factor=factor), answer(method)
    found.save(tmp_path / "result.iuq")
    loaded = iuq.load(tmp_path / "result.iuq")
    assert_rescaled(loaded, plain, factor)
    assert repr(loaded) == repr(found)
    for words in ("Limited input data cause", "matters most", "are tied"):
        assert (words in repr(found)) == (words in repr(plain))


@pytest.mark.parametrize("factor", FACTORS)
def test_a_scaled_output_has_the_same_plan_and_model_and_a_report(factor, tmp_path):
    found, plain = answer("adaptive", factor=factor), answer("adaptive")
    plans = found.plan_data(100), plain.plan_data(100)
    assert plans[0].observations == pytest.approx(plans[1].observations, abs=1)
    assert plans[0].expected_width / factor == pytest.approx(plans[1].expected_width, rel=0.01)
    means = [each.model.posterior(plain.design_points[:3]).mean for each in (found, plain)]
    assert torch.allclose(means[0] / factor, means[1], rtol=0.01)
    assert "Limited input data cause" in found.report(tmp_path / "page.html").read_text("utf-8")


@cache
def comparison(factor):
    teams = {speed: partial(jobs, factor=factor, speed=speed) for speed in (1.0, 1.05, 1.3)}
    return iuq.compare_scenarios(teams, two_inputs(), output="mean", best="min", **SMALL)


@pytest.mark.parametrize("factor", FACTORS)
def test_scaled_scenarios_give_the_same_decision(factor):
    found, plain = comparison(factor), comparison(1.0)
    assert (found.choice, found.contenders) == (plain.choice, plain.contenders)
    assert found.probabilities == pytest.approx(plain.probabilities, abs=0.01)
    assert found.plan_data(100).observations == pytest.approx(
        plain.plan_data(100).observations, abs=1
    )
    assert_rescaled(found.results[1.0], plain.results[1.0], factor)
    assert_rescaled(found.difference(1.0, 1.3), plain.difference(1.0, 1.3), factor)
    assert repr(found).count("%") == repr(plain).count("%")


@pytest.mark.parametrize("method", ["quantile", "direct quantile", "classic"])
def test_a_shifted_output_gives_the_same_answer_shifted(method):
    found, plain = answer(method, shift=1e9), answer(method)
    # Far from 0 a log link is all but the identity, so the two fits need not be the same one.
    errors = list(getattr(plain, "endpoint_standard_errors", [1e-4]))
    ends = [end - 1e9 for end in found.confidence_interval]
    assert ends == pytest.approx(list(plain.confidence_interval), abs=3 * max(errors))
    if method != "direct quantile":
        assert found.endpoint_standard_errors == pytest.approx(errors, rel=0.5)


def test_a_quantile_of_whole_numbers_far_from_zero_is_whole():
    def counts(draw):
        return Tally((3 * draw["x"](12).double()).round() + 1e9)

    median, inputs = iuq.Quantile("output", 0.5), {"x": two_inputs()["x"]}
    result = iuq.metamodel_bootstrap(counts, inputs, output=median, **SMALL)
    assert result.confidence_interval.width > 0
    assert all(end == round(end) for end in result.confidence_interval)


def stays(draw, limit):
    """Between 240 and 241, or between 2,000 and 2,001 for a draw above the limit."""
    values = draw["x"](12).double()
    each = 240 + values.frac() + 1760 * (values > limit)
    return {"each": Tally(each), "first": each[:, 0]}


@pytest.mark.parametrize(
    ("output", "limit", "options"),
    [
        (iuq.Quantile("each", 0.5), 2.7, {}),
        (iuq.Quantile("first", 0.5), 2.7, {}),
        (iuq.Quantile("each", 0.5), 3.0, {"recipe": iuq.Classic()}),
        ("first", 8, {"recipe": iuq.Classic()}),
        ("first", 8, {}),
        (iuq.Share("first", above=1000), 8, {"interval": "percentile"}),
        (iuq.Share("each", above=1000), 10, {"recipe": iuq.Classic()}),
    ],
)
def test_the_answer_stays_inside_the_range_of_the_values(output, limit, options):
    model, inputs = partial(stays, limit=limit), {"x": two_inputs()["x"]}
    result = iuq.metamodel_bootstrap(model, inputs, output=output, **SMALL, **options)
    least, most = (0, 1) if isinstance(output, iuq.Share) else (240, 2001)
    figures = [result.estimate, *result.confidence_interval, *result.conditional_interval]
    figures += result.bootstrap_distribution.tolist()
    assert least <= min(figures) < max(figures) <= most


@pytest.mark.parametrize("method", [iuq.direct_bootstrap, iuq.regression_contributions])
def test_a_baseline_stays_inside_the_range_of_the_values(method):
    model, inputs = partial(stays, limit=8), {"x": two_inputs()["x"]}
    result = method(model, inputs, output="first", budget=600, rng=1)
    assert result.confidence_interval.low >= 240
    assert (result._usual_interval or result.confidence_interval).low >= 240


@pytest.mark.parametrize(
    ("kernel", "applies"),
    [
        ("gaussian", True),
        (ScaleKernel(RQKernel()), True),
        (ScaleKernel(RQKernel(ard_num_dims=2)), False),
        (ScaleKernel(RQKernel(active_dims=[0])), False),
    ],
)
def test_the_surface_over_the_learned_moment_has_the_users_kernel(kernel, applies):
    def mean(draw):
        return draw["x"](12).mean(1)

    recipe, inputs = iuq.Adaptive(kernel=kernel), {"x": two_inputs("auto")["x"]}
    result = iuq.metamodel_bootstrap(mean, inputs, recipe=recipe, **SMALL)
    with torch.no_grad():
        learned = fit_metamodel(result._experiment, result.measure, recipe._fit).predictors[-1]
    assert learned.coordinates is not None
    assert learned.surface.structure.kernel == (kernel if applies else "matern")


class NearCapacity:
    """`shift + sign / (1 − load)`, plus noise."""

    def __init__(self, sign, shift, noise=0.01):
        self.sign, self.shift, self.noise = sign, shift, noise
        self.when_unstable = sign * math.inf

    def __call__(self, draw):
        load = draw["load"].mean.double().flatten()
        noise = self.noise * (draw["load"](1)[:, 0] - load)
        return self.shift + self.sign * (1 / (1 - load) + noise)

    def unstable(self, draw):
        return draw["load"].mean.flatten() >= 1


def near_capacity(model, **options):
    values = np.random.default_rng(0).exponential(1, 100)
    inputs = {"load": iuq.Input(0.98 * values / values.mean(), "gamma")}
    return iuq.metamodel_bootstrap(model, inputs, interval="percentile", **SMALL, **options)


@pytest.mark.parametrize(("sign", "shift"), [(1, 0), (-1, 0), (-1, 10), (1, -10), (1, 1000)])
def test_the_finite_end_is_sharp_whichever_way_the_output_diverges(sign, shift, tmp_path):
    near_capacity(NearCapacity(sign, shift)).save(tmp_path / "result.iuq")
    result = iuq.load(tmp_path / "result.iuq")
    finite, infinite = result.confidence_interval[::sign]
    load = result.bootstrap_moments[:, 0].kthvalue(25 if sign > 0 else 26)
    exact = shift + sign / (1 - float(load.values))
    assert infinite == sign * math.inf
    assert finite == pytest.approx(exact, abs=0.05)
    assert result.adequacy.passed
    predicted = result.model.posterior(result.bootstrap_moments[load.indices][None]).mean
    assert predicted.item() == pytest.approx(exact, abs=0.05)


def test_an_infinite_end_does_not_hide_the_error_in_the_finite_one():
    result = near_capacity(NearCapacity(1, 0, noise=100))
    # The stable resamples' median is under 20, and their least value is above 1.
    assert result.endpoint_standard_errors.low > 0
    assert result.adequacy.endpoint_error > result.endpoint_standard_errors.low / 40


def test_classic_says_when_its_surface_falls_below_an_output_that_never_does():
    def steep(draw):
        return draw["x"](1)[:, 0] * (draw["x"].mean.flatten() - 3).clamp_min(0) ** 2

    inputs = {"x": two_inputs()["x"]}
    result = iuq.metamodel_bootstrap(steep, inputs, recipe=iuq.Classic(), **SMALL)
    assert result.confidence_interval.low == 0
    assert "negative-endpoint" in [warning.code for warning in result.warnings]


def test_the_standard_errors_of_classic_hold_on_a_steep_and_noisy_response():
    def steep(draw):
        x, y = draw["x"].mean.flatten(), draw["y"].mean.flatten()
        return (x / y) ** 4 * draw["x"](1)[:, 0] / x

    rng = np.random.default_rng(0)
    inputs = {name: iuq.Input(rng.exponential(1, 50), "exponential") for name in "xy"}
    scores = []
    for seed in range(20):
        options = SMALL | {"budget": 1000, "rng": seed}
        result = iuq.metamodel_bootstrap(steep, inputs, recipe=iuq.Classic(), **options)
        x, y = result.bootstrap_moments.T
        exact = float(((x / y) ** 4).kthvalue(975).values)
        miss = result.confidence_interval.high - exact
        scores.append(miss / result.endpoint_standard_errors.high)
    # These are the 0.1% and 99.9% points of the root mean square of 20 standard normals.
    assert 0.54 < np.sqrt(np.mean(np.square(scores))) < 1.51
