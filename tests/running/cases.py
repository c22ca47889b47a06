"""A small adaptive study, and simulators for it, shared by the tests of the runner."""

import numpy as np
import torch
from iuq_gp.running.study import Study
from scipy import stats

from iuq_gp.inputs.input import Input
from iuq_gp.simulators import per_replication

N_REPLICATIONS = 30
PROBED = 6  # the most replications that are run again to check a model of one output


def inputs(scale=1.0, size=60):
    quantiles = stats.expon.ppf((np.arange(size) + 0.5) / size)
    values = np.random.default_rng(0).permutation(quantiles)
    return {"arrival": Input(values, "gamma"), "service": Input(0.8 * scale * values, "gamma")}


def study(simulator, runner=None, **changes):
    data = changes.pop("inputs", None) or inputs()
    arguments = {"inputs": data, "output": None, "budget": None, "confidence_level": 0.95}
    arguments |= {"rng": 1, "runner": runner, "settings": {"method": "test", "rounds": 2}}
    return Study(simulator, **arguments | changes)


def analyse(simulator, runner=None, **changes):
    """Every number from two batches, of which the second depends on the first."""
    with study(simulator, runner, **changes) as one:
        rows = one.resample(20)
        first = one.simulate(rows, controls=True)
        worst = rows[first.outputs[one.output].argmax()].expand(10, -1)
        second = one.simulate(worst, streams=torch.arange(10) // 2, paths=True)
    outputs = [*first.outputs.values(), *second.outputs.values()]
    numbers = [*outputs, first.controls, *second.paths["service"]]
    return torch.cat([part.flatten() for part in numbers]).tolist()


def lindley(draw, seed):
    wait = 0.0
    for _ in range(20):
        wait = max(0.0, wait + draw["service"]() - draw["arrival"]())
    return wait + seed / 2**31


def watched(before):
    """`lindley` as a simulator. `before(seed)` may count, raise, or return another output."""
    return per_replication(lambda draw, seed: before(seed) or lindley(draw, seed))


def seeds_in_order():
    seeds = []
    analyse(watched(seeds.append))
    return seeds
