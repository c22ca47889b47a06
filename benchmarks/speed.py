"""Our speed as a ratio to peers, all in one run. Run it on an idle machine.

python -m benchmarks.speed [queue] [fit] [analysis] [bootstrap] [other_fits] [--device cuda]
"""

import argparse
import multiprocessing
import time
import warnings
from functools import cache, partial
from importlib.util import find_spec

import numpy as np
import torch
from scipy import stats

import iuq_gp as iuq
from iuq_gp.running.run import Run

from . import fit_peers, queue_peers
from .problems import QUEUE
from .sizes import EFFORT, PROCESSES, scaled, some
from .tables import header, row
from .timing import race, seconds

PATIENCE = 60  # seconds for one fit by hetGPy or SMT


def report(work, peer, ours, theirs, note=""):
    row(work, f"{1e3 * ours:.4g}", peer, f"{1e3 * theirs:.4g}", f"{theirs / ours:.3g}", note)


def queue(device):
    """Each replication is at its own resample of 100 observations, as in an analysis."""
    inputs, rng = QUEUE.draw_inputs(np.random.default_rng(0)), np.random.default_rng(1)
    options = {"budget": None, "confidence_level": 0.95, "rng": 0, "settings": {}}

    def simulate(moments):
        runner = iuq.Runner(device, progress=False)
        with Run(QUEUE.simulator, inputs, output="wait", runner=runner, **options) as run:
            return run.execution.simulate(moments).outputs["time_in_system"].cpu()

    for n in scaled((1200, 12_000), (20,)):
        generator = torch.Generator().manual_seed(0)
        moments = torch.cat([model.resample(n, generator) for model in inputs.values()], dim=1)
        mean, std = moments[:, ::2].numpy(), moments[:, 1::2].numpy()
        shapes = np.stack([(mean / std) ** 2, std**2 / mean], axis=2).reshape(n, 4)
        works = (lambda m=moments: simulate(m), lambda s=shapes: queue_peers.in_numba(rng, s))
        ours, theirs = race(*works, rounds=9)
        means = " against ".join(f"{work().mean():.1f}" for work in works)
        report(f"`Queue`, {n:,} replications", "Numba", ours, theirs, f"Mean output {means}")
    first = some(shapes[:20].tolist())
    for name, model in (("SimPy", queue_peers.in_simpy), ("Ciw", queue_peers.in_ciw)):
        (theirs,) = race(lambda m=model: [m(*shape) for shape in first], rounds=3)
        report(f"`Queue`, one of those {n:,}", name, ours / n, theirs / len(first))


def smooth_data(k, d, seed):
    """Ten replications of a smooth response whose noise grows with it, and points to test on."""
    rng = np.random.default_rng(seed)
    weights = rng.normal(size=(2, d)) * 0.9 ** np.arange(d)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)

    def response(X):
        first, second = weights @ (X - 0.5).T
        return np.exp(2 * first) + np.sin(4 * second)

    X, new = (stats.qmc.LatinHypercube(d, seed=rng).random(n) for n in (k, 1000))
    spread = 0.3 * np.exp(2 * (X - 0.5) @ weights[0])
    Y = (response(X) + spread * rng.normal(size=(10, k))).T
    return X, np.ascontiguousarray(Y), new, response(new)


def queue_data(seed):
    """The paper's design, scaled to the unit cube, with resamples to test on."""
    inputs = QUEUE.draw_inputs(np.random.default_rng(seed))
    options = {"output": QUEUE.output, "budget": 615, "n_resamples": 1000, "rng": seed}
    result = iuq.metamodel_bootstrap(QUEUE.simulator, inputs, recipe=iuq.Classic(40), **options)
    X, new = result.design_points[1:].numpy(), result.bootstrap_moments.numpy()
    Y = result._experiment.main.outputs[QUEUE.output].view(41, 15)[1:].numpy()
    low, span = X.min(0), np.ptp(X, axis=0)
    return (X - low) / span, Y, (new - low) / span, QUEUE.response(new)


@cache
def fit_problems():
    seeds, (k, d) = some(range(20)), scaled((500, 50), (20, 5))
    return {
        "Fit 40 points in 4 dimensions, queue": [queue_data(seed) for seed in seeds],
        "Fit 40 points in 4 dimensions, smooth": [smooth_data(40, 4, seed) for seed in seeds],
        f"Fit {k} points in {d} dimensions": [smooth_data(k, d, seed) for seed in seeds[:2]],
    }


def in_ours(X, Y, device="cpu"):
    data = (torch.as_tensor(a, device=device) for a in (X, *fit_peers.means_and_variances(Y)))
    model = iuq.StochasticKriging(*data).fit()
    return lambda new: model.predict(new)[0].numpy(force=True)


def score(fitter, data, *options):
    """The seconds that one fit takes, and its prediction error over the response's spread."""
    X, Y, new, truth = data
    with warnings.catch_warnings(action="ignore"):
        start = time.perf_counter()
        predict = fitter(X, Y, *options)
        taken = time.perf_counter() - start
        return taken, np.sqrt(np.mean((predict(new) - truth) ** 2)) / truth.std()


def race_fits(name, score_peer, device):
    warm_up = smooth_data(20, 2, 0)
    score(in_ours, warm_up, device), score_peer(warm_up)
    for work, datasets in fit_problems().items():
        pairs = []
        for data in datasets:
            ours = score(in_ours, data, device)
            try:
                pairs.append((ours, score_peer(data)))
            except multiprocessing.TimeoutError:
                report(work, name, ours[0], PATIENCE, "At least: the peer was stopped")
                return
        (ours, our_error), (theirs, their_error) = np.mean(pairs, axis=0)
        report(work, name, ours, theirs, f"Error {our_error:.3f} against {their_error:.3f}")


def fit(device):
    race_fits("BoTorch", partial(score, fit_peers.in_botorch), device)


def other_fits(device):
    """In a process of their own, so that a fit that takes too long can be stopped."""
    for name, peer in (("hetGPy", fit_peers.in_hetgpy), ("SMT", fit_peers.in_smt)):
        if find_spec(name.lower()) is None:
            row("Fits", "", name, "", "", "Skipped: it is not installed")
            continue
        with PROCESSES.Pool(1) as pool:
            race_fits(name, partial(score_in, pool, peer), device)


def score_in(pool, peer, data):
    figures = pool.apply_async(score, (peer, data)).get(PATIENCE)
    time.sleep(0.3)  # its BLAS threads spin for a moment, and would slow our next fit
    return figures


def analysis(device):
    def ours(seed):
        inputs = QUEUE.draw_inputs(np.random.default_rng(seed))
        options = {"output": QUEUE.output, "budget": 600, "runner": iuq.Runner(device), **EFFORT}
        return seconds(
            lambda: iuq.metamodel_bootstrap(QUEUE.simulator, inputs, rng=seed, **options)
        )

    pairs = [
        (ours(seed), score(fit_peers.in_botorch, queue_data(seed))[0])
        for seed in some(range(21), 2)
    ]
    times = np.mean(pairs[1:], axis=0)
    report("Default analysis, 600 replications", "One BoTorch fit, queue", *times)


def bootstrap(device):
    """Resampling always runs on the CPU, so that a seed gives the same resamples anywhere."""
    data, n = np.random.default_rng(0).gamma(2, size=1000), scaled(10_000, 100)
    model, generator = iuq.Input(data, "gamma"), torch.Generator().manual_seed(0)

    def moments(values, axis):
        return np.stack([values.mean(axis), values.std(axis, ddof=1)])

    times = race(
        lambda: model.resample(n, generator),
        lambda: stats.bootstrap((data,), moments, n_resamples=n, method="percentile"),
    )
    report(f"Bootstrap, {n:,} resamples of 1,000", "SciPy", *times)


def main():
    parts = {part.__name__: part for part in (queue, fit, analysis, bootstrap, other_fits)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    options = parser.parse_args()
    title = f"On {options.device}, with {torch.get_num_threads()} torch threads"
    header(title, "Work", "Ours, ms", "Peer", "Peer, ms", "Times as fast", "Note")
    with warnings.catch_warnings(action="ignore", category=iuq.IUQWarning):
        for name in options.parts:
            parts[name](options.device)


if __name__ == "__main__":
    main()
