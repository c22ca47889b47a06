"""Every batch method resumes from a checkpoint, with a model in plain Python."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch

import iuq_gp as iuq
from iuq_gp.simulators import per_replication
from tests.running.cases import PROBED, inputs, watched

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::iuq_gp.errors.IUQWarning")]

METHODS = [
    (iuq.metamodel_bootstrap, {"n_resamples": 200}),
    (iuq.direct_bootstrap, {"n_resamples": 40}),
    (iuq.screening_bootstrap, {"n_resamples": 40}),
    (iuq.likelihood_ratio_bootstrap, {"n_resamples": 40}),
    (iuq.regression_contributions, {}),
]
BUDGET = 320


@pytest.mark.parametrize(("method", "options"), METHODS)
def test_a_method_resumes_on_other_workers_to_the_uninterrupted_result(method, options, tmp_path):
    def run(before, **settings):
        return method(watched(before), inputs(), budget=BUDGET, **options, **settings)

    def interrupt(seed):
        if len(calls) == 90:
            raise KeyboardInterrupt
        calls.append(seed)

    calls, path = [], tmp_path / "run.iuq"
    with pytest.raises(KeyboardInterrupt):
        run(interrupt, runner=iuq.Runner(checkpoint=path), rng=3)
    with ThreadPoolExecutor(2) as threads:
        resumed = run(calls.append, runner=iuq.Runner(workers=threads, checkpoint=path))
    whole = run(lambda seed: None, rng=3)
    assert whole.n_replications < len(calls) <= whole.n_replications + PROBED
    assert torch.equal(resumed.bootstrap_distribution, whole.bootstrap_distribution)
    assert repr(resumed) == repr(whole)


@pytest.mark.parametrize("budget", [120, 200])
def test_a_version_1_checkpoint_keeps_its_replications_under_todays_design(budget, tmp_path):
    """The first release ran 70 of 120 replications, at points that today's would not choose."""
    path = shutil.copy(Path(__file__).parents[1] / "fixtures/checkpoint-v1-metamodel.iuq", tmp_path)
    data, calls = np.random.default_rng(0).gamma(4, size=100).round(3), []

    @per_replication
    def model(draw, seed):
        calls.append(seed)
        return sum(draw["x"]() for _ in range(20)) / 20

    options = {"budget": budget, "n_resamples": 200, "runner": iuq.Runner(checkpoint=path)}
    result = iuq.metamodel_bootstrap(model, {"x": iuq.Input(data)}, **options)
    assert result.n_replications == budget
    assert budget - 70 < len(calls) <= budget - 70 + PROBED
    assert "model-not-verified" not in [warning.code for warning in result.warnings]
    assert result.estimate == pytest.approx(data.mean(), abs=0.02)
    assert "checkpoint-omits-uncertainty" in [warning.code for warning in result.warnings]
