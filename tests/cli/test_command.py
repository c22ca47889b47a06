"""The `iuq` command, against the same analyses written in Python."""

import codecs
import json
import os
import re
import signal
import subprocess
import sys
import textwrap
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import iuq_gp as iuq
from iuq_gp.cli import main
from iuq_gp.cli.study import read_study
from iuq_gp.cli.tables import read_document
from iuq_gp.simulators import MM1, Queue

from .project import INPUTS, PAGE, SAMPLE, STUDY, ends, in_python

OWN = """
[inputs.x]
file = "log.csv"
column = "weight"
family = "gamma"

[simulator]
name = "my_model.py:model"

[method]
name = "direct_bootstrap"
budget = 80
n_resamples = 40
rng = 3
"""
MEAN = "def model(draw):\n    return draw['x'].mean\n"


@pytest.mark.slow
def test_the_version_1_sample_gives_what_python_gives(project):
    figures = project.figures(STUDY, "--save", "out.iuq")
    expected = in_python(
        iuq.metamodel_bootstrap,
        Queue(servers=2, customers=20),
        output="time_in_system",
        budget=130,
        confidence_level=0.9,
        n_resamples=500,
        recipe=iuq.Classic(n_design=12),
        rng=0,
    )
    assert project.printed == f"{expected}\n" == f"{iuq.load('out.iuq')}\n"
    assert ends(figures) == expected.confidence_interval
    assert figures["estimate"] == expected.estimate
    assert figures["conditional_interval"] == expected.conditional_interval._asdict()
    assert figures["contributions"]["service"]["share"] == expected.contributions["service"].share
    assert (figures["version"], figures["seed"], figures["n_resamples"]) == (1, "0", 500)
    assert [fit["size"] for fit in figures["inputs"].values()] == [78, 80]
    documented = PAGE[PAGE.index("## JSON") :]
    assert [key for key in figures if f"`{key}" not in documented] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("direct_bootstrap", {"shrink": True, "n_resamples": 50}),
        ("screening_bootstrap", {"n_resamples": 40}),
        ("likelihood_ratio_bootstrap", {"weights": "individual", "n_resamples": 50}),
        ("regression_contributions", {"n_nominal": 30}),
    ],
)
def test_every_method_gives_what_python_gives(project, name, options):
    options = {"output": "time_in_system", "budget": 1000, "rng": 5, **options}
    keys = "".join(f"{key} = {json.dumps(value)}\n" for key, value in options.items())
    tables = f'[simulator]\nname = "Queue"\ncustomers = 5\n[method]\nname = "{name}"\n{keys}'
    expected = in_python(getattr(iuq, name), Queue(customers=5), **options)
    assert ends(project.figures(INPUTS + tables)) == expected.confidence_interval


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "table", "output"),
    [
        ("arrival service", 'name = "MM1K"\ncapacity = 1', "time_in_system"),
        ("arrival service", 'name = "MMInfinity"', "time_in_system"),
        ("a b", 'name = "ActivityNetwork"\npredecessors = { b = ["a"] }', "duration"),
        ("arrival1 order moving", 'name = "RemoteOrders"\nstores = 1\ncustomers = 5', "wait"),
    ],
)
def test_built_in_simulators_take_their_arguments(project, names, table, output):
    inputs = "".join(f'[inputs.{n}]\nfile = "log.csv"\ncolumn = 4\n' for n in names.split())
    method = f'{OWN[OWN.index("[method]") :]}output = "{output}"'
    low, high = ends(project.figures(f"{inputs}[simulator]\n{table}\n{method}"))
    mean = pd.read_csv(SAMPLE / "log.csv").weight.mean()
    assert low <= {"time_in_system": mean, "duration": 2 * mean, "wait": 0}[output] <= high


def test_edges_may_be_clock_times_or_numbers(project):
    arrivals = 'arrivals = "arrived"\nby = "day"\nunit = "h"\nedges = [08:00:00, 09:30:00, 12]'
    project.write("study.toml", OWN.replace('column = "weight"\nfamily = "gamma"', arrivals))
    early = (pd.read_csv(SAMPLE / "log.csv").arrived < "09:30:00").sum()
    rates = read_study(project.study).sources["x"].read().fitted.tolist()
    assert rates == pytest.approx([early / 3, (80 - early) / 5])
    project.write("study.toml", project.study.read_text().replace("edges", "days = 4\nedges"))
    rates = read_study(project.study).sources["x"].read().fitted.tolist()
    assert rates == pytest.approx([early / 6, (80 - early) / 10])


def test_pairs_formats_and_conditions_in_a_study(project):
    rows = ["13|5,23h50,14|5,0h10,AGENT", "14|5,0h05,16|5,0h05,AGENT", "14|5,0h25,14|5,0h30,HANG"]
    project.write("log.csv", "\n".join(["d,t,d2,t2,outcome", *rows, "14|5,9h00,14|5,9h01,AGENT"]))
    common = 'file = "log.csv"\nunit = "min"\nformat = "%d|%m %Hh%M"\nfamily = "exponential"\n'
    study = f"""[inputs.a]\n{common}gaps = ["d", "t"]\nwhere.t.between = [22:00:00, "2:00"]
        [inputs.b]\n{common}durations = [["d", "t"], ["d2", "t2"]]\nwhere.outcome = "AGENT"
        [simulator]\nname = "Queue"
    """
    project.write("study.toml", study)
    means = [source.read().fitted.item() for source in read_study(project.study).sources.values()]
    assert means == pytest.approx([(15 + 20) / 2, (20 + 2880 + 1) / 3])


@pytest.mark.slow
@pytest.mark.parametrize("example", re.findall(r"```toml\n(.*?)```", PAGE, re.S), ids=len)
def test_the_documented_studies_run(project, example):
    project.write("my_model.py", re.search(r"```python\n(.*?)```", PAGE, re.S)[1])
    figures = project.figures(example)
    for each in figures.get("scenarios", [figures]):
        assert 0 <= ends(each)[0] < ends(each)[1]
    assert 0 < figures["n_replications"] <= int(re.search(r"budget = (\d+)", example)[1])
    assert (project.folder / "progress.iuq").exists() == ("checkpoint" in example)


@pytest.mark.usefixtures("no_replications")
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget", "budgte", "[method]: Unknown key 'budgte'. Did you mean 'budget'?"),
        ("rng", "seed", "Did you mean 'rng'?"),
        ("servers", "SERVERS", "[simulator]: Unknown key 'SERVERS'. Did you mean 'servers'?"),
        ("gaps", "gap", "[inputs.arrival]: Unknown key 'gap'. Did you mean 'gaps'?"),
        ("workers", "worker", "[runner]: Unknown key 'worker'. Did you mean 'workers'?"),
        ("[runner]", "[runer]", "Did you mean 'runner'?"),
        ("n_design", "n_desing", "recipe: Unknown key 'n_desing'. Did you mean 'n_design'?"),
        ('name = "Queue"', 'nmae = "Queue"', "Did you mean 'name'?"),
        ('"Queue"', '"queue"', "Did you mean 'Queue'?"),
        ('"Queue"', '"my_model.py"', '"my_model.py:model"'),
        ('"Queue"', '"gone.py:model"', "gone.py: there is no such file"),
        ('"metamodel_bootstrap"', '"direct"', "Did you mean 'direct_bootstrap'?"),
        ('"Classic"', '"classic"', "Did you mean 'Classic'?"),
        ('"gamma"', '"gama"', "[inputs.service]: Unknown family 'gama'. Did you mean 'gamma'?"),
        ('"time_in_system"', '"wiat"', "Did you mean 'wait'?"),
        ('"log.csv"', '"gone.csv"', "gone.csv: No such file"),
        ("= 130", '= "130"', 'a whole number; got "130". Did you mean budget = 130?'),
        ("= false", '= "no"', "Did you mean progress = false?"),
        ("servers = 2", "servers = true", "servers must be a whole number; got true."),
        ("servers = 2", "servers = 0", "[simulator]: servers must be a whole number, 1 or more"),
        ("rng = 0", 'rng = "0"', "Did you mean rng = 0?"),
        ('by = "day"', "skip_rows = 3", "Did you mean skip_rows = [3]?"),
        ('by = "day"', 'column = "day"', "Give either column or gaps"),
        ('by = "day"', "edges = [1, 2]", "edges goes with arrivals or daily_counts, and not with"),
        ('gaps = "arrived"', 'arrivals = "arrived"', "family goes with column or gaps or dura"),
        ('"arrived"\nby', '"arrived"\ndays = 3\nby', "days goes with arrivals"),
        ('by = "day"', 'where.day = "Mno"', "Did you mean 'Mon'?"),
        ('by = "day"', "where.weight.over = 1", "[inputs.arrival]: Unknown test"),
        ('by = "day"', 'where = "Mon"', "where must map columns"),
        ('["start", "end"]', '"start"', "durations must name two columns"),
        ('file = "log.csv"', "", "The key 'file' is missing"),
        ("version = 1", "version = 2\nnovelty = 1", "Upgrade iuq-gp"),
        ('"Queue"', "Queue", "line 19, column 8).\n    name = Queue\nPut text in quotes"),
        ('"Queue"', "“Queue”", "straight quotes"),
        ("= false", "= False", "lower case"),
        ("0.9", "0,9", "Write numbers like 0.95"),
        ("rng = 0", "rng = 0\nrng = 1", "only once"),
        ('"log.csv"', r'"data\log.csv"', "forward slashes"),
        ('"log.csv"', r'"data\times.csv"', "forward slashes"),
        (STUDY, "", "Each input needs a table"),
    ],
    ids=lambda value: value[:16],
)
def test_a_mistake_is_named_before_any_replication(project, old, new, message):
    assert message in project.error(STUDY.replace(old, new))


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("utf-32"),
        lambda text: text.replace("\n", "\r").encode(),
    ],
)
def test_a_study_reads_the_same_however_it_was_saved(tmp_path, save):
    (tmp_path / "study.toml").write_bytes(save('[inputs."café"]\nfile = "é.csv"\n'))
    assert read_document(tmp_path / "study.toml") == {"inputs": {"café": {"file": "é.csv"}}}


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "study.toml").write_bytes('[inputs.x]\nfile = "é.csv"\n'.encode("cp1252"))
    with pytest.raises(iuq.InputError, match="line 2: the text is not UTF-8"):
        read_document(tmp_path / "study.toml")


@pytest.mark.usefixtures("no_replications")
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--json", "gone/out.json"], "there is no folder gone"),
        (["--report", "my study"], "it is a folder"),
        (["--save", "x" * 300], "too long"),
        (["--json", "my study/log.csv"], "the study uses that file"),
        (["--report", "my study/../my study/study.toml"], "the study uses that file"),
        (["--json", "out", "--report", "./out"], "--json names the same file"),
    ],
)
def test_an_unwritable_output_is_refused_at_once(project, flags, message):
    assert message in project.error(STUDY, *flags)
    assert os.listdir() == ["my study"]


def test_an_output_that_fails_late_does_not_cost_the_others(project):
    Path("out").mkdir()
    remove = "    import shutil; shutil.rmtree('out', ignore_errors=True)\n    return"
    project.write("my_model.py", MEAN.replace("    return", remove))
    status, printed, errors = project.run(OWN, "--save", "out/r.iuq", "--json", "r.json")
    assert (status, errors) == (2, "iuq: Cannot write out/r.iuq: its folder does not exist.\n")
    assert "confidence interval" in printed
    assert json.loads(Path("r.json").read_text())["n_replications"] <= 80


def test_an_infinite_endpoint_is_strict_json(project):
    inputs = [f'[inputs.{name}]\nfile = "log.csv"\ncolumn = "weight"\n' for name in MM1.inputs]
    method = OWN[OWN.index("[method]") :] + 'output = "wait"'
    figures = project.figures("".join(inputs) + '[simulator]\nname = "MM1"\n' + method)
    assert ends(figures)[1] == "Infinity"
    assert 10 < figures["n_unstable"] < 30


def test_each_warning_appears_once_in_the_summary(project):
    project.write("log.csv", "id,weight\n1,2.5\n2,\n3,1.5\n4,3\n5,2.2\n6,0.9\n7,4.1\n")
    warn = "    import warnings; warnings.warn('Mind the gap', RuntimeWarning)\n    return"
    project.write("my_model.py", MEAN.replace("    return", warn))
    with warnings.catch_warnings(action="always"):
        listed = project.figures(OWN, "--save", "saved.iuq")["warnings"]
    found = iuq.load("saved.iuq").warnings
    assert (found[0].code, found[0].subject) == ("blank-cells", "weight")
    assert isinstance(found[1], iuq.SmallSampleWarning)
    assert found[-1].code == "external-warning"
    assert "my_model.py, line 2" in found[-1].finding
    assert "Mind the gap" in found[-1].finding
    assert [warning["message"] for warning in listed] == list(map(str, found))
    summary = " ".join(project.printed.split())
    assert [summary.count(warning.finding) for warning in found] == [1] * len(found)


def test_a_class_takes_arguments_and_leaves_no_module_behind(project):
    project.write("neighbour.py", "OFFSET = 100")
    source = """
        from __future__ import annotations
        from dataclasses import dataclass
        import neighbour

        @dataclass
        class Model:
            factor: float

            def __call__(self, draw):
                return self.factor * draw["x"].mean + neighbour.OFFSET
    """
    # The standard library has this name too.
    project.write("queue.py", source)
    path, queue = list(sys.path), sys.modules["queue"]
    study = OWN.replace('"my_model.py:model"', '"queue.py:Model"\nfactor = 10')
    low, high = ends(project.figures(study))
    mean = pd.read_csv(SAMPLE / "log.csv").weight.mean()
    assert mean - 0.5 < (low - 100) / 10 < mean < (high - 100) / 10 < mean + 0.5
    assert (sys.path, sys.modules["queue"], sys.modules.get("neighbour")) == (path, queue, None)


def test_a_class_gets_values_as_written_and_checks_the_types_that_toml_lacks(project):
    source = """
        from pathlib import Path

        class Model:
            def __init__(self, n: int, x: float, to: Path, ab: tuple[int], v: list[str], **k):
                raise ValueError(repr((n, x, to, ab, v, k)))
    """
    project.write("my_model.py", source)
    keys = 'n = 2e1\nx = 3\nto = "a"\nab = [1]\nv = ["b"]\nz = 1.0'
    study = OWN.replace(':model"', f':Model"\n{keys}')
    assert "(20, 3, 'a', [1], ['b'], {'z': 1.0})" in project.error(study)
    assert 'Did you mean v = ["b"]?' in project.error(study.replace('["b"]', '"b"'))


@pytest.mark.parametrize(
    ("source", "status", "words", "line"),
    [
        ("import math\ndef model(draw:\n", 2, "SyntaxError", 2),
        ("\n\nimport not_installed", 2, "No module named 'not_installed'", 3),
        ("import json\ndef model(draw):\n    json.loads('')", 1, "JSONDecodeError", 3),
        ("def model(draw):\n    raise SystemExit(0)", 1, "exit(0)", 2),
        (
            "import simpy\ndef visit(env):\n    yield env.timeout(1 / 0)\n"
            "def model(draw):\n    env = simpy.Environment()\n"
            "    env.process(visit(env))\n    env.run()",
            1,
            "ZeroDivisionError",
            3,
        ),
    ],
    ids=["syntax", "import", "library", "exit", "simpy"],
)
def test_a_fault_in_the_model_gives_its_line(project, source, status, words, line):
    project.write("my_model.py", source)
    message = project.error(OWN, status=status)
    assert words in message
    assert f"my_model.py, line {line}:" in message


def test_a_misspelt_function_gets_a_suggestion(project):
    project.write("my_model.py", MEAN)
    assert "Did you mean 'model'?" in project.error(OWN.replace(":model", ":modle"))


@pytest.mark.slow
def test_workers_import_neighbours_and_report_their_line(project):
    Path("queue.py").write_text("raise SystemExit('A worker took this for the standard module.')")
    project.write("my_model.py", "import parts\n\ndef model(draw):\n    return parts.mean(draw)")
    source = """\
        def mean(draw):
            if draw.batch_size > 4 and BROKEN:
                raise OSError("No licence")
            return draw["x"](3).mean(1)
    """
    project.write("parts.py", textwrap.dedent(source) + "BROKEN = True")
    study = OWN + '[runner]\nworkers = 2\ncheckpoint = "progress"\nprogress = false'
    message = project.error(study, status=1)
    assert "parts.py, line 3:" in message
    assert "resumes from" in message
    project.write("parts.py", textwrap.dedent(source) + "BROKEN = False")
    assert project.figures(study.replace("workers = 2", "")) == project.figures(OWN)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_is_one_line(project):
    wait = "import time\ndef model(draw):\n    open('started', 'w').close()\n    time.sleep(60)"
    project.write("my_model.py", wait)
    project.write("study.toml", OWN)
    # A shell's background job, as a test run may be, starts with Ctrl-C ignored.
    start = "import signal, runpy; signal.signal(2, signal.default_int_handler); "
    start += "runpy.run_module('iuq_gp', run_name='__main__')"
    command = [sys.executable, "-c", start, "run", project.study]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while not Path("started").exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        assert process.communicate()[1] == "iuq: Interrupted.\n"
    assert process.returncode == 130


@pytest.mark.parametrize(("flag", "answer"), [("--help", "demo"), ("--version", iuq.__version__)])
def test_help_does_not_import_torch(flag, answer):
    command = [sys.executable, "-X", "importtime", "-m", "iuq_gp", flag]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert answer in done.stdout
    assert "iuq_gp.cli" in done.stderr
    assert not re.search(r"\b(torch|numpy)\b", done.stderr)


@pytest.mark.slow
def test_the_command_writes_the_results_own_report(project):
    project.write("my_model.py", "def model(draw):\n    return draw['x'](1)[:, 0]")
    inputs = '[inputs.x]\nfile = "log.csv"\ncolumn = 4\n[simulator]\nname = "my_model.py:model"\n'
    method = '[method]\nname = "direct_bootstrap"\nbudget = 500\nn_resamples = 100\nrng = 1\n'
    project.figures(inputs + method, "--report", "r.html", "--save", "r.iuq")
    assert iuq.load("r.iuq").report("own.html").read_bytes() == Path("r.html").read_bytes()


def test_the_demo_refuses_a_report_that_it_cannot_write_before_it_runs(tmp_path, capsys):
    assert main(["demo", "--report", str(tmp_path)]) == 2
    printed = capsys.readouterr()
    assert (printed.out, "it is a folder" in printed.err) == ("", True)


def test_the_template_holds_the_papers_study_and_replaces_nothing(tmp_path, capsys):
    assert main(["demo", "--write", str(tmp_path / "new")]) == 0
    data = pd.read_csv(tmp_path / "new" / "observations.csv")
    for values, shape, scale in [(data.gap, 2, 5 / 3), (data.service, 3, 1)]:
        assert len(values) == 500
        assert values.mean() == pytest.approx(shape * scale, abs=4 * scale * np.sqrt(shape / 500))
    study = tmp_path / "new" / "study.toml"
    queue = {"name": "Queue", "capacity": 50, "warmup": 300, "customers": 1000}
    assert read_study(study).simulator.table == queue
    study.write_text("mine")
    assert main(["demo", "--write", str(tmp_path / "new")]) == 2
    assert "exists already" in capsys.readouterr().err
    assert study.read_text() == "mine"
