"""Measures, lists of outputs and larger budgets, from a study file."""

from dataclasses import dataclass

import pytest

import iuq_gp as iuq
from iuq_gp import api
from iuq_gp.cli import main
from iuq_gp.cli.study import read_study
from iuq_gp.simulators import Queue

from .project import INPUTS, STUDY, ends, in_python

pytestmark = pytest.mark.slow

GROWING = STUDY.replace('recipe = { name = "Classic", n_design = 12 }', "")
WARD = """
    from dataclasses import dataclass

    from iuq_gp.simulators import per_replication

    @per_replication
    def function(draw, seed, beds: int = 1):
        return beds * draw["service"].mean + draw["arrival"]() / 1000

    def vectorised(draw, beds):
        return beds * draw["service"].mean + draw["arrival"](1)[:, 0] / 1000

    @dataclass
    class Class:
        beds: int
        calls: int = 0

        def __call__(self, draw):
            self.calls += 1
            return vectorised(draw, self.beds)
"""


@pytest.fixture
def rows_run(monkeypatch):
    sizes, call = [], Queue.__call__
    monkeypatch.setattr(
        Queue, "__call__", lambda self, draw: sizes.append(draw.batch_size) or call(self, draw)
    )
    return sizes


def test_a_list_of_measures_gives_what_python_gives(project):
    listed = """[
        { share = "each_wait", above = 2 }, { quantile = "each_wait", p = 0.9 }, "wait",
        { ratio = ["wait", "time_in_system"] }, { mean = "utilisation" },
        { share = "wait", at_most = 0.5 },
    ]"""
    measures = [iuq.Share("each_wait", above=2), iuq.Quantile("each_wait", 0.9), "wait"]
    measures += [iuq.Ratio("wait", "time_in_system"), "utilisation", iuq.Share("wait", at_most=0.5)]
    figures = project.figures(STUDY.replace('"time_in_system"', listed))
    options = {"confidence_level": 0.9, "n_resamples": 500, "recipe": iuq.Classic(12), "rng": 0}
    expected = in_python(
        iuq.metamodel_bootstrap, Queue(2, customers=20), output=measures, budget=130, **options
    )
    found = [[row["output"], row["estimate"], *ends(row)] for row in figures["outputs"]]
    assert found == expected.table()[["output", "estimate", "low", "high"]].to_numpy().tolist()
    assert figures["outputs"][0].items() <= figures.items()


@pytest.mark.usefixtures("no_replications")
@pytest.mark.parametrize(
    ("output", "message"),
    [
        ('{ quantile = "wait" }', "[method]: output: quantile needs p, a number"),
        ('{ quantile = "wait", p = 95 }', "between 0 and 1"),
        ('{ quantile = "wait", p = 0.9, above = 1 }', "above goes with share"),
        ('{ quantile = "wait", share = "wait" }', "either quantile or share"),
        ('{ share = "wait" }', "one finite limit"),
        ('{ share = "wait", atmost = 1 }', "Did you mean 'at_most'?"),
        ('{ share = "wait", above = "60" }', "Did you mean above = 60?"),
        ('["wait", { share = "each_wiat", above = 1 }]', "Did you mean 'each_wait'?"),
        ('{ ratio = "wait" }', "2 outputs"),
        ('{ percentile = "wait" }', "is no measure"),
        ('[["wait"]]', "is no measure"),
        ("[]", "The list is empty"),
    ],
)
def test_a_bad_measure_is_refused(project, output, message):
    assert message in project.error(STUDY.replace('"time_in_system"', output))


def test_an_exported_measure_can_be_named_at_once(project, monkeypatch):
    @dataclass(frozen=True)
    class TailMean(iuq.Quantile):
        side: str = "upper"

    monkeypatch.setattr(api, "TailMean", TailMean, raising=False)
    monkeypatch.setattr(api, "__all__", [*api.__all__, "TailMean"])
    output = '{ tail_mean = "wait", p = 0.9, side = "lower" }'
    project.write("study.toml", STUDY.replace('"time_in_system"', output))
    assert read_study(project.study).method.keywords["output"] == TailMean("wait", 0.9, "lower")


def test_resuming_runs_only_the_further_replications(project, rows_run):
    project.figures(GROWING, "--save", "r.iuq")
    assert sum(rows_run) == 130
    figures = project.figures(GROWING, "--resume", "r.iuq", "--budget", "200", "--save", "r.iuq")
    assert figures["n_replications"] == iuq.load("r.iuq").n_replications == 200

    assert "The budget is the new total" in project.error(GROWING, "--resume", "r.iuq")
    flags = ["--budget", "300", "--resume", "r.iuq"]
    assert "servers=3" in project.error(GROWING.replace("servers = 2", "servers = 3"), *flags)
    assert "the study uses that file" in project.error(GROWING, *flags, "--json", "r.iuq")
    direct = INPUTS + '[simulator]\nname = "Queue"\n[method]\nname = "direct_bootstrap"'
    assert "metamodel_bootstrap can" in project.error(direct, *flags)
    assert "--resume: Cannot read gone.iuq" in project.error(GROWING, "--resume", "gone.iuq")
    assert sum(rows_run) == 200 + 4  # the first chunk is run again, to check the model


def test_a_checkpoint_takes_a_larger_budget(project, rows_run):
    study = GROWING + 'checkpoint = "progress.iuq"'
    project.figures(study)
    assert project.figures(study, "--budget", "200")["n_replications"] == sum(rows_run) - 4 == 200


@pytest.mark.parametrize("budget", ["0", "-5", "many"])
def test_a_budget_is_a_count(budget, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["run", "study.toml", "--budget", budget])
    assert "no number of replications" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["function", "vectorised", "Class"])
def test_a_models_arguments_are_used_and_tell_studies_apart(project, name):
    project.write("ward.py", WARD)
    method = '[method]\nrecipe = { name = "Classic", n_design = 12 }\nbudget = 65\nrng = 0'
    study = f'{INPUTS}[simulator]\nname = "ward.py:{name}"\nbeds = 20\n{method}'
    figures = project.figures(study, "--save", "r.iuq")
    mean = figures["inputs"]["service"]["moments"]["mean"]
    assert figures["estimate"] == pytest.approx(20 * mean, rel=1e-3)
    message = project.error(study.replace("= 20", "= 25"), "--resume", "r.iuq", "--budget", "130")
    assert "beds was 20 and is now 25" in message
    assert "Did you mean 'beds'?" in project.error(study.replace("beds", "bed"))
