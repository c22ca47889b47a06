"""The metamodel against a direct bootstrap on treat-sim 3.0.0, a published SimPy model.

python -m benchmarks.treat_sim

The package is used as installed. Seven of its distributions are fitted to synthetic observations
of its own default distributions. Its arrival profile stays fixed.
"""

import argparse
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from treat_sim.model import DEFAULT_RESULTS_COLLECTION_PERIOD, Scenario, single_run

import iuq_gp as iuq
from iuq_gp.inputs.collection import InputSet
from iuq_gp.seeds import Seeds
from iuq_gp.simulators import per_replication

from .sizes import scaled

Floats = NDArray[np.float64]

OUTPUT = "02a_registration_wait"
MINUTES = scaled(DEFAULT_RESULTS_COLLECTION_PERIOD, 240)
UNCERTAIN = {  # name: the scenario's attribute, the family, observations
    "triage": ("triage_dist", "exponential", 60),
    "registration": ("reg_dist", "lognormal", 30),
    "examination": ("exam_dist", "normal", 30),
    "treatment": ("nt_treat_dist", "lognormal", 30),
    "stabilisation": ("trauma_dist", "exponential", 30),
    "needs treatment": ("nt_p_treat_dist", "bernoulli", 100),
    "is trauma": ("p_trauma_dist", "bernoulli", 200),
}


class UncertainScenario(Scenario):  # type: ignore[misc]
    def __init__(self, draw: Mapping[str, Any]) -> None:
        self.draw = draw
        super().__init__()

    def init_sampling(self) -> None:
        # single_run calls this again, which would undo distributions set from outside.
        super().init_sampling()
        for name, (attribute, _, _) in UNCERTAIN.items():
            setattr(self, attribute, self.draw[name])


@per_replication
def treatment_centre(draw: Mapping[str, Any], seed: int) -> float:
    outputs = single_run(UncertainScenario(draw), rc_period=MINUTES, random_no_set=seed)
    return float(outputs[OUTPUT].iloc[0])


def observed_inputs() -> dict[str, iuq.Input]:
    truth = Scenario(random_number_set=0)
    return {
        name: iuq.Input([getattr(truth, attribute).sample() for _ in range(size)], family)
        for name, (attribute, family, size) in UNCERTAIN.items()
    }


def main_effects(means: Floats, moments: Floats, columns: Mapping[str, slice]) -> Floats:
    """Each input's variance in a least-squares fit, quadratic in each moment, to resample means.

    The part that the coefficients' own error adds is subtracted.
    """
    z = (moments - moments.mean(0)) / moments.std(0)
    blocks = [np.hstack([z[:, c], z[:, c] ** 2 - 1]) for c in columns.values()]
    design = np.hstack([np.ones((len(z), 1)), *blocks])
    coefficients, residual, *_ = np.linalg.lstsq(design, means)
    noise = residual[0] / (len(z) - design.shape[1])
    parts = np.split(coefficients[1:], np.cumsum([block.shape[1] for block in blocks])[:-1])
    return np.array(
        [
            (b @ part).var() - noise * len(part) / len(z)
            for b, part in zip(blocks, parts, strict=True)
        ]
    )


def compare(metamodel: Any, direct: Any, inputs: InputSet) -> pd.DataFrame:
    """The two answers, with the direct one's standard errors from resampling its resamples."""
    shrunk = direct.bootstrap_distribution.numpy()
    means = shrunk.mean() + (shrunk - shrunk.mean()) / direct.shrinkage
    moments = inputs.resample(len(means), Seeds(direct.seed).generator("resamples")).numpy()

    def figures(rows: NDArray[np.intp]) -> Floats:
        variances = main_effects(means[rows], moments[rows], inputs.moment_columns)
        ends = np.quantile(shrunk[rows], [0.025, 0.975])
        return np.array([*ends, variances.sum(), *(variances / variances.sum())])

    rng = np.random.default_rng(0)
    errors = np.std(
        [figures(rng.integers(len(means), size=len(means))) for _ in range(scaled(300, 2))], 0
    )
    parts = [metamodel.contributions[name] for name in inputs]
    total = sum(part.variance for part in parts)
    return pd.DataFrame(
        {
            "metamodel": [*metamodel.confidence_interval, total, *(part.share for part in parts)],
            "direct": [*direct.confidence_interval, *figures(np.arange(len(means)))[2:]],
            "direct's standard error": errors,
        },
        index=["low", "high", "sum of contributions", *(f"share of {name}" for name in inputs)],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("--budget", type=int, default=scaled(1500, 150), help="for the metamodel")
    parser.add_argument("--direct-budget", type=int, default=scaled(8900, 100))
    parser.add_argument(
        "--resamples", type=int, default=scaled(2000, 40), help="for the direct bootstrap"
    )
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--checkpoint")
    options = parser.parse_args()

    inputs, start = observed_inputs(), time.perf_counter()
    runner = iuq.Runner(workers=options.workers, checkpoint=options.checkpoint)
    metamodel = iuq.metamodel_bootstrap(
        treatment_centre, inputs, budget=options.budget, interval="percentile", rng=1, runner=runner
    )
    print(metamodel, end="\n\n", flush=True)
    direct = iuq.direct_bootstrap(
        treatment_centre,
        inputs,
        budget=options.direct_budget,
        n_resamples=options.resamples,
        shrink=True,
        rng=2,
        runner=runner,
    )
    print(direct, end="\n\n")
    print(compare(metamodel, direct, InputSet(inputs)).round(3).to_string())
    print(f"\n{time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
