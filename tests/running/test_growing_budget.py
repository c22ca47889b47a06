"""A larger budget keeps the replications, although it chooses other knots and columns."""

import numpy as np
import pytest

import iuq_gp as iuq

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::iuq_gp.errors.IUQWarning"),
]
A, B = np.random.default_rng(0).gamma(4, size=(2, 80))


@pytest.mark.parametrize("through", ["checkpoint", "resume"])
@pytest.mark.parametrize(
    ("n_scenarios", "family", "budgets"),
    [
        (3, "gamma", (400, 600)),
        (1, "auto", (70, 400)),
        (2, "auto", (140, 800)),
        (1, "auto", (70, 110, 150)),
    ],
)
def test_a_larger_budget_runs_the_rest(n_scenarios, family, budgets, through, tmp_path):
    inputs, seen = {"a": iuq.Input(A, family), "b": iuq.Input(B, family)}, set()

    def scaled(factor):
        def model(draw):
            total = factor * (draw["a"](20) + draw["b"](20)).mean(1)
            seen.update(total.tolist())
            return total

        return model

    options = {"n_resamples": 200, "rng": 1}
    if through == "checkpoint":
        options["runner"] = iuq.Runner(checkpoint=tmp_path / "run")
    for budget in budgets:
        if n_scenarios == 1:
            answer = first = iuq.metamodel_bootstrap(scaled(1), inputs, budget=budget, **options)
        else:
            scenarios = {n: scaled(n) for n in range(1, n_scenarios + 1)}
            answer = iuq.compare_scenarios(scenarios, inputs, best="min", budget=budget, **options)
            first = answer.results[1]
        if through == "resume":
            options["resume"] = answer
        assert answer.n_replications == len(seen) == budget
    assert first.estimate == pytest.approx(A.mean() + B.mean(), abs=0.15)
    assert (first._family_uncertainty is not None) == (family == "auto")
    assert not {"checkpoint-versions", "model-not-verified"} & {w.code for w in answer.warnings}
