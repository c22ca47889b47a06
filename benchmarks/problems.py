"""Problems whose mean response is known at any input moments."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import stats

import iuq_gp as iuq
from iuq_gp.simulators import Queue


@dataclass(frozen=True)
class Problem:
    """A simulator, its true inputs as (family, SciPy distribution), and its true response."""

    name: str
    simulator: Callable
    inputs: dict
    response: Callable  # from n × d moments to n mean outputs
    budget: int = 600
    size: int = 100
    output: str | None = None

    def draw_inputs(self, rng):
        return {
            name: iuq.Input(self._observe(family, distribution, rng), family)
            for name, (family, distribution) in self.inputs.items()
        }

    def _observe(self, family, distribution, rng):
        values = distribution.rvs(size=self.size, random_state=rng)
        # A category that was never seen would change the number of moments.
        if family == "categorical" and values.max() < distribution.support()[1]:
            return self._observe(family, distribution, rng)
        return values

    @property
    def truth(self):
        moments = []
        for family, distribution in self.inputs.values():
            if family == "categorical":
                moments += list(distribution.pk[1:])
            elif family in ("exponential", "poisson", "bernoulli"):
                moments.append(distribution.mean())
            else:
                moments += [distribution.mean(), distribution.std()]
        return float(self.response(np.array([moments]))[0])

    def with_size(self, size):
        return replace(self, size=size)


def exponential(mean):
    return "exponential", stats.expon(scale=mean)


def gamma(shape, mean):
    return "gamma", stats.gamma(shape, scale=mean / shape)


def lognormal(sigma, median):
    return "lognormal", stats.lognorm(sigma, scale=median)


def own_noise(draw):
    """Standard normal noise that no control variate can see."""
    shape, generator = (draw.batch_size,), draw.generator
    return torch.randn(shape, generator=generator, dtype=torch.float64, device=draw.device)


def queue_response(moments):
    from . import queue_truth  # needs Numba, which the other problems do not

    return queue_truth.queue_response(moments)


QUEUE = Problem(
    "GI/G/1/50 queue",
    Queue(capacity=50, warmup=300, customers=1000),
    {"arrival": gamma(2, 10 / 3), "service": gamma(3, 3)},
    queue_response,
    output="number_in_system",
)

PROFIT = Problem(
    "Profit that changes sign",
    lambda draw: (2 * draw["demand"](5).clamp_max(12) - draw["cost"](5)).mean(1),
    {"demand": exponential(10), "cost": lognormal(0.3, 13)},
    lambda x: -2 * x[:, 0] * np.expm1(-12 / x[:, 0]) - x[:, 1],
)


def failure_probability(x):
    variances = np.log1p((x[:, 1::2] / x[:, ::2]) ** 2)
    load, strength = (np.log(x[:, ::2]) - variances / 2).T
    return stats.norm.cdf((load - strength) / np.sqrt(variances.sum(1)))


FAILURE = Problem(
    "Probability near 0.003",
    lambda draw: (draw["load"](200) > draw["strength"](200)).double().mean(1),
    {"load": lognormal(0.3, 1), "strength": lognormal(0.2, 2.7)},
    failure_probability,
)


def waves(a, b, c, sin):
    return sin(8 * (a - 1) + 0.5) + 20 * (b - 1) * (c - 1) + 15 * (b - 0.9) ** 2 + 3 * c


WAVES = Problem(
    "No ridge: wave, saddle and bowl",
    lambda draw: waves(*(draw[n].mean for n in "abc"), torch.sin) + 0.5 * own_noise(draw),
    {name: exponential(1) for name in "abc"},
    lambda x: waves(*x.T, np.sin),
)


def expected_maximum(x):
    subsets = np.array(list(itertools.product((0, 1), repeat=x.shape[1]))[1:])
    return (1 / ((1 / x) @ subsets.T)) @ -((-1.0) ** subsets.sum(1))


MAXIMUM = Problem(
    "Maximum of 10 inputs",
    lambda draw: torch.stack([draw[name](20) for name in draw]).amax(0).mean(1),
    {f"task{i}": exponential(1 + i / 20) for i in range(10)},
    expected_maximum,
    budget=1500,
)


def loss_system(gap, service):
    weights = [(service / gap) ** n for n in range(11)]
    return sum(n * weight for n, weight in enumerate(weights)) / sum(weights)


NOISE_FREE = Problem(
    "Noise-free M/M/1/10",
    lambda draw: loss_system(draw["arrival"].mean, draw["service"].mean),
    {"arrival": exponential(1), "service": exponential(0.8)},
    lambda x: loss_system(*x.T),
)


def noisy_sum(name, noise):
    return Problem(
        name,
        lambda draw: draw["a"](1)[:, 0] + draw["b"](1)[:, 0] + noise * own_noise(draw),
        {"a": gamma(2, 1), "b": exponential(1)},
        lambda x: x[:, 0] + x[:, 2],
    )


def scrap(draw):
    """The size of the faulty ones among a Poisson number of orders, averaged over five days."""
    orders = draw["orders"](5).long()
    most = int(orders.max())
    losses = (draw["size"](5 * most) * draw["faulty"](5 * most)).reshape(len(orders), 5, most)
    return (losses * (torch.arange(most, device=draw.device) < orders[..., None])).sum(2).mean(1)


DISCRETE = Problem(
    "Discrete inputs",
    scrap,
    {
        "orders": ("poisson", stats.poisson(6)),
        "size": ("categorical", stats.rv_discrete(values=(range(4), (0.1, 0.4, 0.3, 0.2)))),
        "faulty": ("bernoulli", stats.bernoulli(0.25)),
    },
    lambda x: x[:, 0] * (x[:, 1:4] @ [1, 2, 3]) * x[:, 4],
)

_WEIGHTS = 0.9 ** np.arange(25)


def assembly(draw):
    times = torch.stack([draw[name](10) for name in draw], dim=-1)
    terms = times + 0.2 * times**2 + 0.5 * times * times.roll(1, dims=-1)
    return terms.mean(1) @ times.new_tensor(_WEIGHTS) + 0.5 * own_noise(draw)


def assembly_response(x):
    mean, std = x[:, ::2], x[:, 1::2]
    return (mean + 0.2 * (mean**2 + std**2) + 0.5 * mean * np.roll(mean, 1, axis=1)) @ _WEIGHTS


WIDE = Problem(
    "50 moments",
    assembly,
    {f"step{i}": gamma(2 + i % 3, 1) for i in range(25)},
    assembly_response,
    budget=3000,
)

PROBLEMS = [
    QUEUE,
    PROFIT,
    FAILURE,
    WAVES,
    MAXIMUM,
    NOISE_FREE,
    noisy_sum("Simulation error near the input error", 3),
    noisy_sum("Simulation error far above it", 30),
    DISCRETE,
    WIDE,
]

SMALL_SAMPLE_PROBLEMS = [
    QUEUE,
    Problem(
        "Ratio of two exponential means",
        lambda draw: draw["a"](20).mean(1) / draw["b"].mean,
        {"a": exponential(1), "b": exponential(1)},
        lambda x: x[:, 0] / x[:, 1],
    ),
    Problem(
        "Sum of two exponential means",
        lambda draw: (draw["a"](20) + draw["b"](20)).mean(1),
        {"a": exponential(1), "b": exponential(1)},
        lambda x: x.sum(1),
    ),
    Problem(
        "Lognormal second moment over an exponential mean",
        lambda draw: draw["a"](100).square().mean(1) / draw["b"].mean,
        {"a": lognormal(0.75, 1), "b": exponential(1)},
        lambda x: (x[:, 0] ** 2 + x[:, 1] ** 2) / x[:, 2],
    ),
]
