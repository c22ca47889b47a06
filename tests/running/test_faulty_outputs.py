"""Outputs that cannot be analysed stop the run with an error that says whose they are."""

import pytest
import torch

import iuq_gp as iuq
from iuq_gp.simulators import Tally, per_replication
from tests.running.cases import inputs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::iuq_gp.errors.IUQWarning")]


def test_a_tally_that_turns_into_a_number_is_refused_before_it_is_saved(tmp_path):
    def waits(draw, seed):
        return [draw["service"]() for _ in range(3 if seed % 10 else 0)]

    faulty = per_replication(lambda draw, seed: Tally(w) if (w := waits(draw, seed)) else 0.0)
    corrected = per_replication(lambda draw, seed: Tally(waits(draw, seed)))
    options = {"budget": 100, "n_resamples": 40, "rng": 1}
    runner = iuq.Runner(checkpoint=tmp_path / "run")
    with pytest.raises(iuq.SimulatorError, match=r"a number for .* a Tally"):
        iuq.direct_bootstrap(faulty, inputs(), runner=runner, **options)
    resumed = iuq.direct_bootstrap(corrected, inputs(), runner=runner, **options)
    assert repr(resumed) == repr(iuq.direct_bootstrap(corrected, inputs(), **options))


@pytest.mark.parametrize("output", ["wait", ["total", "wait"]])
def test_the_scenario_whose_tally_is_always_empty_is_named(output):
    def desk(is_open):
        def model(draw):
            x = draw["service"](5)
            return {"wait": Tally(x, torch.full_like(x, is_open)), "total": x.sum(1)}

        return model

    scenarios = {"open": desk(True), "shut": desk(False)}
    with pytest.raises(iuq.InputError, match=r"scenario shut.*empty"):
        iuq.compare_scenarios(scenarios, inputs(), output=output, budget=120, n_resamples=100)
