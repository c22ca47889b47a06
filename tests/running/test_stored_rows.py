"""Replications are data: a later run finds them by row, whatever it would have asked for."""

import math
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import torch

import iuq_gp as iuq
from iuq_gp.running import execution
from iuq_gp.running.run import Run
from iuq_gp.seeds import Seeds
from iuq_gp.simulators import per_replication

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::iuq_gp.errors.IUQWarning")]
FIXTURES = Path(__file__).parent.parent / "fixtures"
INPUTS = {"x": iuq.Input([(7 * i % 40 + 1) / 8 for i in range(40)], "exponential")}


def opened(simulator, path):
    runner = iuq.Runner(checkpoint=path)
    return Run(simulator, INPUTS, "mean", None, 0.95, 1, runner, {"method": "rows"})


def means(low, high):
    return torch.arange(low, high, dtype=torch.float64)[:, None]


def counting(sizes):
    def simulator(draw):
        sizes.append(draw.batch_size)
        noise = torch.rand(draw.batch_size, generator=draw.generator, dtype=torch.float64)
        return {"mean": draw["x"].mean, "value": draw["x"](2).sum(1), "noise": noise}

    return simulator


def test_rows_are_found_in_other_chunks_and_batches_and_holes_are_filled(tmp_path, monkeypatch):
    path, sizes, options = tmp_path / "run.iuq", [], {"controls": True, "paths": True}
    monkeypatch.setattr(execution, "_LARGEST_CHUNK", 5)
    with opened(counting([]), path) as run:
        before = run.execution.simulate(means(1, 25), **options)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("DELETE FROM chunks WHERE first = 9")

    monkeypatch.setattr(execution, "_LARGEST_CHUNK", 3)
    with opened(counting(sizes), path) as run:
        assert run.execution.n_stored == 24
        batches = [run.execution.simulate(rows, **options) for rows in means(1, 29).split(7)]
        assert run.execution.n_stored == 0
    after, kept = before.join(batches), [*range(9), *range(14, 24)]
    assert sizes == [4, 3, 2, 3, 1]  # the first chunk is run again, to check the model
    assert after.outputs["mean"].tolist() == list(range(1, 29))
    assert torch.equal(after.outputs["value"][kept], before.outputs["value"][kept])
    assert torch.equal(after.controls[kept], before.controls[kept])
    assert torch.equal(after.paths["x"].values.sum(1), after.outputs["value"])
    assert len(after.outputs["noise"].unique()) == 28  # so no seed was used twice


@pytest.mark.parametrize("version", [1, 2])
def test_any_design_takes_stored_rows_where_they_ran(version, tmp_path):
    """Each file holds an unfinished run at the means 1 to 12, less its sixth replication."""
    path = shutil.copy(FIXTURES / f"checkpoint-v{version}-rows.iuq", tmp_path)
    calls = []

    @per_replication
    def model(draw, seed):
        calls.append(seed)
        return {"mean": draw["x"].mean, "seed": seed}

    with pytest.raises(iuq.InputError, match="other input parameters"), opened(model, path) as run:
        run.execution.simulate(means(101, 116))
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (version,)
    for _ in range(2):
        with opened(model, path) as run:
            found = run.execution.simulate(means(101, 116), any_design=True)
        expected = [1, 2, 3, 4, 5, 106, 7, 8, 9, 10, 11, 12, 113, 114, 115]
        assert found.parameters[:, 0].tolist() == found.outputs["mean"].tolist() == expected
        assert set(calls) <= set(found.outputs["seed"].tolist())
        assert len(found.outputs["seed"].unique()) == 15
        assert "model-not-verified" not in [warning.code for warning in run.warnings]


@pytest.mark.parametrize(
    "method",
    [
        iuq.direct_bootstrap,
        iuq.screening_bootstrap,
        iuq.likelihood_ratio_bootstrap,
        iuq.regression_contributions,
    ],
)
def test_a_method_keeps_its_replications_when_the_streams_change(method, tmp_path, monkeypatch):
    def analyse(most):
        def simulator(draw):
            if sum(sizes) >= most:
                raise KeyboardInterrupt
            sizes.append(draw.batch_size)
            return draw["x"](3).mean(1)

        simulator.chunk_size = 50
        return method(simulator, INPUTS, budget=400, rng=1, runner=runner)

    sizes, runner, seed = [], iuq.Runner(checkpoint=tmp_path / "run.iuq"), Seeds.seed
    with pytest.raises(KeyboardInterrupt):
        analyse(200)
    monkeypatch.setattr(Seeds, "seed", lambda self, *labels: seed(self, "another", *labels))
    result = analyse(math.inf)
    assert 0 < sum(sizes) - result.n_replications <= 60  # for the check on the model
    assert "checkpoint-versions" in [warning.code for warning in result.warnings]
