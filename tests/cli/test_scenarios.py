"""Scenarios in a study file, against the same comparison written in Python."""

from pathlib import Path

import pytest

import iuq_gp as iuq
from iuq_gp.cli.study import read_study
from iuq_gp.simulators import Queue

from .project import INPUTS, PAGE, ends, in_python

STUDY = f"""
title = "Desks <b>"
units = {{ wait = "jiffies" }}
names = "SLA <i>"
{INPUTS}
[simulator]
name = "Queue"
customers = 20

[scenarios]
servers = [2, 4]

[method]
output = "wait"
at_most = 1
budget = 200
n_resamples = 300
rng = 0
"""
LISTED = "[scenarios]\nservers = [2, 4]"


@pytest.mark.slow
def test_a_comparison_gives_what_python_gives_and_resumes(project):
    figures = project.figures(STUDY, "--save", "r.iuq", "--report", "r.html")
    page = Path("r.html").read_text(encoding="utf-8")
    assert "<title>Desks &lt;b&gt;</title>" in page
    assert "jiffies" in page
    assert "whose SLA &lt;i&gt; is at most 1 jiffies" in page
    desks = {f"servers = {n}": Queue(n, customers=20) for n in (2, 4)}
    options = {"output": "wait", "at_most": 1, "budget": 200, "n_resamples": 300, "rng": 0}
    expected = in_python(iuq.compare_scenarios, desks, **options)
    assert project.printed == f"{expected}\n" == f"{iuq.load('r.iuq')}\n"
    found = [[s["label"], s["estimate"], *ends(s), s["probability"]] for s in figures["scenarios"]]
    columns = ["scenario", "estimate", "low", "high", "probability"]
    assert found == expected.to_frame()[columns].to_numpy().tolist()
    assert (figures["choice"], figures["contenders"]) == (expected.choice, expected.contenders)
    assert figures["choice"] in desks
    assert (figures["format"], figures["goal"]) == ("iuq-gp comparison", {"at_most": 1})
    documented = PAGE[PAGE.index("A comparison has") :]
    assert [key for key in figures if f"`{key}`" not in documented] == []

    flags = ["--resume", "r.iuq", "--budget", "240"]
    assert "customers=30" in project.error(STUDY.replace("= 20\n", "= 30\n"), *flags)
    assert "other scenarios" in project.error(STUDY.replace("[2, 4]", "[2, 3]"), *flags)
    more = project.figures(STUDY.replace("at_most = 1", 'best = "min"'), *flags)
    assert figures["n_replications"] < more["n_replications"] <= 240
    assert (more["goal"], more["expected_regret"]) == ({"best": "min"}, pytest.approx(0, abs=1e-3))


@pytest.mark.parametrize(
    ("scenarios", "expected"),
    [
        (
            "[scenarios]\nservers = [1, 2]\ncustomers = [5, 3]",
            {
                f"servers = {s}, customers = {c}": {"name": "Queue", "servers": s, "customers": c}
                for s, c in [(1, 5), (1, 3), (2, 5), (2, 3)]
            },
        ),
        (
            '[scenarios.today]\n[scenarios."two desks"]\nservers = 2\n[scenarios.x]\nname = "MM1"',
            {
                "today": {"name": "Queue", "customers": 20},
                "two desks": {"name": "Queue", "customers": 20, "servers": 2},
                "x": {"name": "MM1"},
            },
        ),
    ],
)
def test_scenarios_build_on_the_simulator_in_order(project, scenarios, expected):
    project.write("study.toml", STUDY.replace(LISTED, scenarios))
    found = [(label, model.table) for label, model in read_study(project.study).scenarios.items()]
    assert found == list(expected.items())


def test_models_in_two_files_need_no_simulator_table(project):
    project.write("a.py", "def model(draw, desks):\n    return draw['service'].mean / desks")
    project.write("b.py", "def model(draw):\n    return draw['arrival'].mean / missing")
    scenarios = '[scenarios]\nx = { name = "a.py:model", desks = 2 }\ny = { name = "b.py:model" }'
    message = project.error(f"{INPUTS}{scenarios}\n[method]\nbudget = 200", status=1)
    assert "scenario y" in message
    assert message.count("b.py, line 2:") == 1


@pytest.mark.usefixtures("no_replications")
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[2, 4]", "2", "[scenarios]: Cannot use servers = 2: it is one value"),
        ("[2, 4]", "[2, 4]\ncustomers = 5", "Cannot use customers = 5"),
        ("[2, 4]", "[2, 4]\n[scenarios.x]", "lists and tables are mixed"),
        ("[2, 4]", "[2]", "from 2 to 200 scenarios; got 1"),
        ("[2, 4]", "[]", "must list values"),
        ("[2, 4]", "[2, 4, 2]", "each once"),
        ("[2, 4]", "[2, 0]", "scenario 'servers = 0': servers must be a whole number"),
        ("[2, 4]", f"{list(range(1, 21))}\nwarmup = {list(range(11))}", "make 220 scenarios"),
        ("servers = [", "server = [", "Did you mean 'servers'?"),
        ("servers = [2, 4]", "", "It is empty"),
        (LISTED, "", "at_most is for choosing between scenarios"),
        ("at_most = 1", 'at_most = 1\nbest = "min"', "Give one goal"),
        ("at_most = 1", 'name = "direct_bootstrap"', "takes one simulator"),
        ("budget = 200", "budget = 10", "budget"),
        ('"wait"', '"abandoned"', 'For scenario "servers = 2": Unknown output'),
        ('"Desks <b>"', "3", "title must be text"),
        ('"jiffies"', "60", "units must be"),
    ],
    ids=lambda value: value[:16],
)
def test_a_mistake_is_named_before_any_replication(project, old, new, message):
    assert message in project.error(STUDY.replace(old, new))
