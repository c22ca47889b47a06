"""Every kind of input, from a study file to the values that a model draws."""

import numpy as np
import pandas as pd
import pytest

import iuq_gp as iuq
from iuq_gp.cli.inputs import data_source

from .project import ends

MODEL = """
    from iuq_gp.simulators import per_replication

    @per_replication
    def model(draw, seed):
        clock = arrivals = 0
        while (clock := clock + draw["log"]()) < 4:
            arrivals += 1
        order = draw["order"]()
        return {
            "arrivals": arrivals,
            "first call": min(draw["table"](), 4),
            "minutes": order["weight"] * (order["day"] == "Mon"),
            "home": draw["route"]() == "home",
        } | {name: draw[name].mean for name in ("stay", "life", "grouped")}
"""
INPUTS = """
    [inputs]
    stay = { mean = 7.4, std = 8.6, n = 120, family = "lognormal" }
    route.counts = { home = 310, "care home" = 42 }
    order = { file = "log.csv", columns = ["weight"], labels = ["day"] }
    grouped = { file = "log.csv", column = "weight", by = "batch", family = "gamma" }
    table = { daily_counts = [[12, 30], [0, 0], [9, 41]], edges = [0, 1, 4] }

    [inputs.life]
    file = "log.csv"
    column = "weight"
    censored = { state = { not = "failed" } }
    family = "exponential"

    [inputs.log]
    file = "log.csv"
    arrivals = "arrived"
    by = "day"
    days = 3
    unit = "h"
    edges = [08:00:00, 12:00:00]
"""


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::iuq_gp.errors.IUQWarning")
def test_every_kind_gives_what_python_gives(project):
    log = pd.read_csv(project.folder / "log.csv")
    log = log.assign(batch=log.index // 4, state=np.where(log.index % 3, "failed", "running"))
    log.to_csv(project.folder / "log.csv", index=False)
    project.write("model.py", MODEL)
    hours = pd.to_timedelta(log.arrived).dt.total_seconds() / 3600
    inputs = {
        "stay": iuq.Input.from_summary(mean=7.4, std=8.6, n=120, family="lognormal"),
        "route": iuq.Input.from_counts({"home": 310, "care home": 42}),
        "order": iuq.Joint(log[["weight", "day"]]),
        "grouped": iuq.Input(log.weight, "gamma", by=log.batch),
        "table": iuq.Arrivals.from_counts([[12, 30], [0, 0], [9, 41]], [0, 1, 4]),
        "life": iuq.Input(log.weight, "exponential", censored=log.state == "running"),
        "log": iuq.Arrivals(hours, [8, 12], by=log.day, days=3),
    }
    outputs = ["arrivals", "first call", "minutes", "home", "stay", "life", "grouped"]
    method = (
        f'name = "direct_bootstrap"\noutput = {outputs}\nbudget = 80\nn_resamples = 40\nrng = 0'
    )
    figures = project.figures(f'{INPUTS}[simulator]\nname = "model.py:model"\n[method]\n{method}')

    exec((project.folder / "model.py").read_text(), space := {})
    options = {"output": outputs, "budget": 80, "n_resamples": 40, "rng": 0}
    expected = iuq.direct_bootstrap(space["model"], inputs, **options)
    found = [ends(row) for row in figures["outputs"]]
    np.testing.assert_allclose(found, expected.table()[["low", "high"]], rtol=1e-6)
    counted = {name: (fit["size"], fit["units"]) for name, fit in figures["inputs"].items()}
    assert counted == {name: (fit.size, fit.units) for name, fit in expected.inputs.items()}


def read_input(folder, text, **table):
    (folder / "table.csv").write_text(text)
    return data_source({"file": "table.csv", **table}, folder).read()


def codes(model):
    return {warning.code for warning in model.warnings("x", 0.01)}


def test_a_life_table(tmp_path):
    text = "hours,failed,quantity\n560,1,30\n150,1,20\n800,0,40\n340,1,10\n"
    keys = {"column": "hours", "event": "failed", "count": "quantity", "family": "exponential"}
    life = read_input(tmp_path, text, **keys)
    time_on_test = 560 * 30 + 150 * 20 + 800 * 40 + 340 * 10
    assert (life.size, float(life.fitted[0])) == (100, pytest.approx(time_on_test / 60))
    with pytest.raises(iuq.InputError, match="not both"):
        read_input(tmp_path, text, censored="failed", **keys)


def test_a_frequency_table_of_rounded_values(tmp_path):
    nights, counts = [3, 1, 5, 2, 4], [60, 40, 15, 80, 30]
    text = "nights,n\n" + "".join(f"{a},{b}\n" for a, b in zip(nights, counts, strict=True))
    stay = read_input(tmp_path, text, column="nights", count="n", rounded_to=1, family="gamma")
    expected = iuq.Input(nights, "gamma", counts=counts, rounded_to=1)
    assert stay.fitted.tolist() == expected.fitted.tolist()
    joint = read_input(tmp_path, text, columns=["nights"], count="n")
    assert joint.size == sum(counts)
    for model in (stay, joint):
        assert not any(isinstance(w, iuq.DependentDataWarning) for w in model.warnings("x", 0.01))


def test_arrivals_counted_by_period(tmp_path):
    text = "day,from,calls\n1,8:00,90\n1,9:00,300\n2,8:00,0\n2,9:00,0\n3,8:00,60\n3,9:00,330\n"
    keys = {"arrivals": "from", "by": "day", "count": "calls", "unit": "h"}
    arrivals = read_input(tmp_path, text, edges=[8, 9, 10], **keys)
    assert arrivals.fitted.tolist() == [50, 210]
    assert "rate-varies-within-period" not in codes(arrivals)
    assert read_input(tmp_path, text, edges=[8, 9], **keys).fitted.tolist() == [50]
    with pytest.raises(iuq.InputError, match="cuts through"):
        read_input(tmp_path, text, edges=[8, 8.5, 10], **keys)
