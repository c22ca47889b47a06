"""The online method against exact posteriors and a plain loop."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from scipy import integrate, special, stats
from torch.utils._python_dispatch import TorchDispatchMode

from iuq_gp import errors, stored
from iuq_gp.baselines.online import OnlineQuantifier
from iuq_gp.errors import InputError, SimulatorError
from iuq_gp.inputs.arrivals import Arrivals
from iuq_gp.inputs.input import Input
from iuq_gp.simulators import MM1, SINGLE_OUTPUT, per_replication
from tests.expected import warns_of
from tests.inputs.density_cases import (
    MOMENTS,
    FromZero,
    Logistic,
    NoDensity,
    ideal_input,
    ideal_sample,
    never_called,
    scipy_log_density,
    scipy_twin,
)

pytestmark = pytest.mark.slow

FIXTURE = Path(__file__).parent.parent / "fixtures" / "online_v1.iuq"
RESAMPLING = ["systematic", "multinomial"]
quiet = pytest.mark.filterwarnings("ignore::iuq_gp.errors.IUQWarning")


def mean_of_x(draw):
    return draw["x"].mean


def std_of_x(draw):
    return draw["x"].std


def total(draw):
    return sum(draw[name](50).mean(1) for name in draw)


def stream(name, size, seed=0):
    return scipy_twin(name, MOMENTS[name]).rvs(size=size, random_state=seed).astype(float)


def assert_tails(interval, cdf, n_effective, tail=0.05):
    """Each endpoint cuts off its share of the exact posterior, within four standard errors."""
    error = math.sqrt(tail * (1 - tail) / n_effective)
    assert abs(cdf(interval.low) - tail) < 4 * error
    assert abs(1 - cdf(interval.high) - tail) < 4 * error


def quadrature(first, second, log_posterior):
    """The distribution functions of the two coordinates of a density on a fine grid."""
    masses = special.softmax(log_posterior)
    return [
        lambda x, axis=axis, m=m: np.interp(x, axis, m.cumsum() - m / 2)
        for axis, m in ((first, masses.sum(1)), (second, masses.sum(0)))
    ]


def exact_cdfs(name, x):
    """Of the posterior of the input's mean, then of its standard deviation if that is free."""
    n, mean, std = len(x), x.mean(), x.std(ddof=1)
    match name:
        case "exponential":
            return [stats.invgamma(n, scale=x.sum()).cdf]
        case "poisson":
            return [stats.gamma(x.sum() + 0.5, scale=1 / n).cdf]
        case "bernoulli":
            return [stats.beta(x.sum() + 0.5, n - x.sum() + 0.5).cdf]
        case "categorical":
            draws = stats.dirichlet(np.bincount(x.astype(int)) + 0.5).rvs(400_000, 0) @ [0, 1, 2]
            return [lambda value: (draws < value).mean()]
        case "normal":
            variance = stats.invgamma((n - 1) / 2, scale=(n - 1) * std**2 / 2)
            return [stats.t(n - 1, mean, std / math.sqrt(n)).cdf, lambda s: variance.cdf(s**2)]
    means = mean + std / math.sqrt(n) * np.linspace(-6, 8, 90)
    stds = std * np.exp(np.linspace(-6, 8, 91) / math.sqrt(n))
    m, s = means[:, None, None], stds[None, :, None]
    # The prior in the grid's own coordinates, which are the mean and the log of the deviation.
    prior = -np.log(m) if name != "logistic" else 0 * m
    match name:
        case "gamma":
            logs = stats.gamma.logpdf(x, (m / s) ** 2, scale=s**2 / m)
        case "lognormal":
            v = np.log1p((s / m) ** 2)
            logs = stats.lognorm.logpdf(x, np.sqrt(v), scale=m * np.exp(-v / 2))
            prior = prior + np.log(-np.expm1(-v) / v)
        case "weibull":
            t = np.geomspace(0.05, 5, 5000)
            variation = np.sqrt(special.gamma(1 + 2 * t) / special.gamma(1 + t) ** 2 - 1)
            t = np.interp(s / m, variation, t)
            logs = stats.weibull_min.logpdf(x, 1 / t, scale=m / special.gamma(1 + t))
        case "beta":
            size = m * (1 - m) / s**2 - 1
            logs = stats.beta.logpdf(x, m * size, (1 - m) * size)
            prior = np.log((size + 1) / size / m / (1 - m))
        case "logistic":
            logs = stats.logistic.logpdf(x, m, s * math.sqrt(3) / math.pi)
    return quadrature(means, stds, logs.sum(-1) + prior[..., 0])


@quiet
@pytest.mark.parametrize("name", MOMENTS)
def test_the_interval_is_the_exact_posteriors(name):
    data, particles = np.concatenate([ideal_sample(name, 30), stream(name, 70)]), 10_000
    for simulator, cdf in zip((mean_of_x, std_of_x), exact_cdfs(name, data), strict=False):
        online = OnlineQuantifier(
            simulator,
            {"x": ideal_input(name, 30)},
            particles=particles,
            replications=1,
            confidence_level=0.9,
            rng=0,
        )
        online.update({"x": data[30:80]})
        for value in data[80:]:
            interval = online.update({"x": value})
        assert_tails(interval, cdf, particles / 2)


@pytest.mark.parametrize("resampling", RESAMPLING)
def test_the_error_falls_as_the_root_of_the_particles(resampling):
    data = np.concatenate([ideal_sample("exponential", 50), stream("exponential", 10)])
    exact = stats.invgamma(60, scale=data.sum()).interval(0.95)

    def mean_error(particles):
        found = []
        for seed in range(8):
            inputs = {"x": Input(data[:50], "exponential")}
            online = OnlineQuantifier(
                mean_of_x, inputs, particles=particles, resampling=resampling, rng=seed
            )
            intervals = [online.update({"x": value}) for value in data[50:]]
            found.append(np.abs(np.subtract(intervals[-1], exact)).mean())
        return np.mean(found)

    # A hundredfold sample should leave a tenth. Each mean of 8 is good to about a quarter.
    assert mean_error(10_000) < mean_error(100) / 3


def test_an_update_is_a_weighted_quantile_and_simulates_nothing():
    online = OnlineQuantifier(mean_of_x, {"x": ideal_input("exponential")}, rng=0)
    means, spent = online.result().bootstrap_distribution.numpy(), online.n_replications
    for value in (2.5, 0.4, 3.0):
        interval = online.update({"x": value})
    logs = [scipy_log_density("exponential", [mean], [2.5, 0.4, 3.0]).sum() for mean in means]
    steps = special.softmax(logs).cumsum()
    assert interval == tuple(means[np.searchsorted(steps, [0.0245, 0.9745])])
    assert (online.n_restarts, online.n_replications) == (0, spent)


def test_a_posterior_that_moves_restarts_before_a_tail_is_bare():
    online = OnlineQuantifier(mean_of_x, {"x": ideal_input("normal", 400)}, particles=5000, rng=0)
    # This moves the posterior by 0.7 of its deviation. Its variance stays and the effective share
    # is e^(−0.49), but only 0.4% of the particles lie above the new 97.5% point.
    online.update({"x": [1002.0] * 14})
    assert online.n_restarts == 1


def test_the_papers_particles_never_keep_too_little_variance():
    data = np.concatenate([ideal_sample("exponential", 50), stream("exponential", 150)])
    inputs = {"x": Input(data[:50], "exponential")}
    online = OnlineQuantifier(mean_of_x, inputs, particles=200, resampling="multinomial", rng=0)
    for n in range(51, 201):
        before = online.n_restarts
        online.update({"x": data[n - 1]})
        rates = 1 / online.result().bootstrap_distribution
        assert online.n_restarts > before or rates.var() >= 0.95 * n / data[:n].sum() ** 2
    assert 0 < online.n_restarts < 150


def test_two_inputs_and_unstable_particles():
    gaps, times = ideal_sample("exponential", 60), 0.9 * ideal_sample("exponential", 40)
    inputs = {"arrival": Input(gaps, "exponential"), "service": Input(times, "exponential")}
    online = OnlineQuantifier(
        MM1(), inputs, output="number_in_system", particles=20_000, confidence_level=0.9, rng=0
    )
    assert online.confidence_interval.high == math.inf
    assert "no upper end" in repr(online)
    more = 1.5 * stream("exponential", 200)
    online.update({"arrival": more})
    interval = online.update({"arrival": 3.0, "service": [1.0, 2.0]})
    load = stats.f(
        2 * 261, 2 * 42, scale=(times.sum() + 3) / 42 * 261 / (gaps.sum() + more.sum() + 3)
    )
    assert_tails(interval, lambda number: load.cdf(number / (1 + number)), 10_000)
    pyplot.close(online.plot())


def test_a_system_that_starts_wholly_unstable():
    gaps = ideal_sample("exponential", 50)
    inputs = {"arrival": Input(gaps, "exponential"), "service": Input(9 * gaps, "exponential")}
    online = OnlineQuantifier(MM1(), inputs, output="wait", rng=0)
    assert (online.confidence_interval.low, online.n_replications) == (math.inf, 0)
    pyplot.close(online.plot())


@quiet
def test_an_observation_that_no_particle_allows_causes_a_restart():
    online = OnlineQuantifier(
        mean_of_x,
        {"x": Input(np.linspace(0.02, 1, 50), FromZero())},
        particles=4000,
        confidence_level=0.9,
        rng=0,
    )
    assert_tails(online.confidence_interval, stats.pareto(50, scale=0.5).cdf, 4000)
    assert_tails(online.update({"x": 3.0}), stats.pareto(51, scale=1.5).cdf, 4000)
    assert online.n_restarts == 1


@quiet
def test_a_posterior_from_five_observations():
    x = ideal_sample("gamma", 5)
    online = OnlineQuantifier(
        lambda draw: (draw["x"].mean / draw["x"].std) ** 2,
        {"x": Input(x, "gamma")},
        particles=20_000,
        confidence_level=0.9,
        rng=0,
    )

    def density(k):
        logs = special.gammaln(5 * k) - 5 * special.gammaln(k)
        return math.exp(logs + k * (np.log(x).sum() - 5 * np.log(x.sum()))) / k

    whole = integrate.quad(density, 0, 100)[0]
    assert_tails(
        online.confidence_interval, lambda k: integrate.quad(density, 0, k)[0] / whole, 20_000
    )


def test_many_inputs_do_not_restart_at_every_step():
    inputs = {f"x{i}": ideal_input("normal", 200) for i in range(20)}
    online = OnlineQuantifier(lambda draw: sum(draw[n].mean for n in draw), inputs, rng=0)
    for i, value in enumerate(stream("normal", 40)):
        online.update({f"x{i % 20}": value})
    # Two more observations of each input leave e^(−40 / 100) of the particles, or about two thirds.
    assert online.n_restarts <= 4


def test_replications_grow_with_the_noise():
    data = ideal_sample("exponential", 100)
    inputs = {"x": Input(data, "exponential")}
    online = OnlineQuantifier(total, inputs, particles=2000, confidence_level=0.9, rng=0)
    # A replication has twice the posterior's variance, so 5% takes about 40 of them.
    assert 30 <= online.n_replications / 2000 <= 50
    assert online.result().variance_split.data_share > 0.9
    noisy = stats.invgamma(100, scale=data.sum()).rvs(400_000, random_state=0)
    noisy *= stats.gamma(2000, scale=1 / 2000).rvs(400_000, random_state=1)
    assert_tails(online.confidence_interval, lambda value: (noisy < value).mean(), 2000)
    for replications, code in ((1, "noise-unmeasured"), (2, "too-few-replications")):
        with warns_of(errors.InadequateBudgetWarning, code, SINGLE_OUTPUT):
            online = OnlineQuantifier(total, inputs, replications=replications, rng=0)
        online.update({"x": 2.0})  # warns no more
        assert len(online.warnings) == 1


@quiet
def test_a_per_replication_model():
    model = per_replication(lambda draw, seed: draw["x"].mean + 1e-6 * draw["x"]())
    data = ideal_sample("exponential", 50)
    online = OnlineQuantifier(
        model, {"x": Input(data, "exponential")}, particles=300, confidence_level=0.9, rng=0
    )
    assert online.n_replications == 600
    assert_tails(online.update({"x": 2}), stats.invgamma(51, scale=data.sum() + 2).cdf, 150)


def test_a_constant_input_is_held_until_it_varies():
    with warns_of(errors.SmallSampleWarning, "constant-data", "x"):
        online = OnlineQuantifier(mean_of_x, {"x": Input([3] * 40, "normal")}, rng=0)
    assert online.update({"x": 3}) == (3, 3)
    assert online.update({"x": 3.5}).width > 0
    assert online.n_restarts == 1
    assert not online.warnings


def test_equal_counts_leave_a_posterior_that_rests_on_the_prior():
    with warns_of(errors.SmallSampleWarning, "posterior-rests-on-prior", "x"):
        online = OnlineQuantifier(mean_of_x, {"x": Input([0] * 40, "bernoulli")}, rng=0)
    assert online.confidence_interval.width > 0


def test_an_event_never_seen_warns_until_it_is():
    with warns_of(errors.InadequateBudgetWarning, "no-variation", SINGLE_OUTPUT):
        online = OnlineQuantifier(
            lambda draw: (draw["x"](1)[:, 0] > 1e6) + (draw["x"].mean - 5).clamp_min(0),
            {"x": ideal_input("exponential", 1000)},
            particles=40,
            rng=0,
        )
    with pytest.warns((errors.DependentDataWarning, errors.PoorFitWarning)):
        online.update({"x": stream("exponential", 3000) * 10})
    assert errors.InadequateBudgetWarning not in map(type, online.warnings)


def test_a_drifting_stream_warns():
    online = OnlineQuantifier(mean_of_x, {"x": ideal_input("normal", 50)}, rng=0)
    with warns_of(errors.DependentDataWarning, "trend", "x"):
        online.update({"x": stream("normal", 300) + np.linspace(0, 4, 300)})


@quiet
@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        ({"a": 1.0, "b": math.nan}, "'b' has the value nan at position 0"),
        ({"a": [1.0, -2.0]}, "'a' has the value -2 at position 1"),
        ({"b": 0.0}, "gamma density is 0 or infinite"),
        ({"c": 3}, "categories 0 … 2"),
        ({"a": "soon"}, "cannot use"),
        ({"a": None}, "'a'"),
        ({"a": [[1, 2], [3, 4]]}, "one column"),
        ({"a": 1.0, "d": 1.0}, "Unknown input 'd'"),
        (1.0, "by input"),
        ({"a": [1e308, 1e308]}, "'a'"),
    ],
)
def test_a_bad_observation_changes_nothing(bad, reason):
    names = {"a": "exponential", "b": "gamma", "c": "categorical"}
    inputs = {key: ideal_input(name, 30) for key, name in names.items()}
    online, twin = (
        OnlineQuantifier(total, inputs, particles=40, replications=2, rng=0) for _ in "12"
    )
    with pytest.raises(InputError, match=reason):
        online.update(bad)
    for quantifier in (online, twin):
        quantifier.update({"a": stream("exponential", 100), "b": torch.tensor(1.0), "c": []})
    assert online.to_frame().equals(twin.to_frame())


def test_a_failed_restart_changes_nothing():
    broken = []

    def simulator(draw):
        return draw["x"].mean * (math.nan if broken else 1)

    inputs = {"x": ideal_input("exponential", 30)}
    online, twin = (OnlineQuantifier(simulator, inputs, rng=7) for _ in "12")
    broken.append(True)
    with pytest.raises(SimulatorError, match="rng=7 "):
        online.update({"x": stream("exponential", 500)})
    broken.clear()
    for quantifier in (online, twin):
        quantifier.update({"x": stream("exponential", 500)})
    assert online.to_frame().equals(twin.to_frame())


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        (Input([1, 2, 3], "empirical"), {}, "'x' is empirical"),
        (Input([1, 2, 3], NoDensity()), {}, "no log_density"),
        (Arrivals([1, 2], [0, 3]), {}, "Arrivals"),
        (Input([0, 1, 2, 3, 5], "gamma"), {}, "value 0 at position 0"),
        (Input([1, 1 + 1e-7, 1 + 3e-7], "gamma"), {}, "Use 'normal'"),
        (Input([1, 200], "lognormal"), {}, "overflow"),
        (ideal_input("gamma"), {"particles": 39}, "from 40"),
        (ideal_input("gamma"), {"replications": 0}, "replications"),
        (ideal_input("gamma"), {"restart_threshold": 1}, "restart_threshold"),
        (ideal_input("gamma"), {"resampling": "none"}, "Unknown resampling"),
    ],
)
def test_refusals_come_before_any_replication(model, options, reason):
    with pytest.raises(InputError, match=reason):
        OnlineQuantifier(never_called, {"x": model}, rng=0, **options)


class Work(TorchDispatchMode):
    """Counts the values that torch's operations return."""

    values = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        returned = function(*args, **(kwargs or {}))
        self.values += returned.numel() if isinstance(returned, torch.Tensor) else 1
        return returned


@quiet
@pytest.mark.parametrize("name", ["exponential", "normal", "categorical", "gamma"])
def test_an_update_does_the_same_work_after_many_observations(name):
    def work(size):
        online = OnlineQuantifier(mean_of_x, {"x": ideal_input(name, size)}, rng=0)
        with Work() as counter:
            online.update({"x": ideal_sample(name, 1)})
        assert online.n_restarts == 0
        return counter.values

    assert work(10_000) == work(100)


def every_family(resampling):
    inputs = {name: ideal_input(name, 30) for name in MOMENTS}
    return OnlineQuantifier(
        total, inputs, particles=50, replications=2, resampling=resampling, rng=3
    )


def feed(online, seeds):
    for seed in seeds:
        online.update({name: stream(name, 20 if seed % 2 else 1, seed) for name in MOMENTS})
    return online


@quiet
@pytest.mark.parametrize("resampling", RESAMPLING)
def test_a_saved_state_resumes_exactly(resampling, tmp_path):
    state, path = torch.get_rng_state(), tmp_path / "state"
    online = feed(every_family(resampling), range(2))
    online.save(path)
    with pytest.raises(InputError, match=r"families=\{'logistic': Logistic\(\)\}"):
        OnlineQuantifier.load(path, total)
    resumed = OnlineQuantifier.load(path, total, families={"logistic": Logistic()})
    restarts = resumed.n_restarts
    assert feed(resumed, range(2, 5)).to_frame().equals(feed(online, range(2, 5)).to_frame())
    assert resumed.n_restarts > restarts
    assert repr(resumed) == repr(online)
    assert torch.equal(state, torch.get_rng_state())

    online.result().save(path)
    assert repr(stored.read(path)) == repr(online)
    with pytest.raises(InputError, match="holds no OnlineQuantifier"):
        OnlineQuantifier.load(path, total)


@quiet
def test_a_version_1_file_still_resumes():
    """It holds the mean of x after 50 ideal observations and then 1, 2 and 3, at 90%.

    Its other inputs are there to hold every kind of posterior.
    """
    online = OnlineQuantifier.load(FIXTURE, mean_of_x)
    assert online.to_frame().shape == (4, 5)
    seen = ideal_sample("exponential", 50).sum() + 6
    assert_tails(online.confidence_interval, stats.invgamma(53, scale=seen).cdf, 100)
    others = {name: ideal_sample(name, 1) for name in ("gamma", "normal", "poisson", "categorical")}
    assert_tails(online.update({"x": 2, **others}), stats.invgamma(54, scale=seen + 2).cdf, 100)
    more = stream("exponential", 946)
    assert_tails(
        online.update({"x": more}), stats.invgamma(1000, scale=seen + 2 + more.sum()).cdf, 200
    )


@quiet
@pytest.mark.parametrize("resampling", RESAMPLING)
def test_every_tensor_has_an_explicit_device(resampling, tmp_path):
    expected = repr(feed(every_family(resampling), range(2)))
    with torch.device("meta"):
        feed(every_family(resampling), [0]).save(tmp_path / "state")
        online = OnlineQuantifier.load(tmp_path / "state", total, families={"logistic": Logistic()})
        assert repr(feed(online, [1])) == expected
        pyplot.close(online.plot())
