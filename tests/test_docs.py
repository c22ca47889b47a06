"""The examples in the manual and the docstrings run, as do the notebooks, and links resolve."""

import doctest
import importlib
import inspect
import os
import re
import warnings
from pathlib import Path

import nbclient
import nbformat
import pytest
import torch
from jupyter_client import KernelManager
from matplotlib import pyplot

import designs
import iuq_gp as iuq
import simulators

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def examples(page):
    """Each example's code, its own text, and any output that is shown after it.

    The text is the code with the paragraphs on either side of it.
    """
    pieces = re.split(r"^```py\w*\n(.*?)^```", page.read_text(encoding="utf-8"), flags=re.M | re.S)
    found = []
    for before, code, after in zip(pieces[::2], pieces[1::2], pieces[2::2], strict=False):
        around = (before.strip().split("\n\n")[-1], after.strip().split("\n\n")[0])
        text = " ".join([code, *(p for p in around if not p.startswith("|"))])
        shown = re.match(r"\s*```text\n(.*?)^```", after, flags=re.M | re.S)
        found.append((code, text, shown and shown[1]))
    return found


def gist(output):
    """A summary's first sentence, without the decimals that another machine may change."""
    return re.sub(r"\d+\.\d+", "#", " ".join(output.split())).partition(". ")[0]


def warnings_named(text):
    return set(re.findall(r"\w+Warning\b", text)) & set(iuq.__all__)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_a_pages_examples_print_and_warn_as_their_text_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, mismatches = {"__name__": "__main__"}, {}
    for number, (code, text, shown) in enumerate(examples(page), start=1):
        with warnings.catch_warnings(record=True, action="always", category=iuq.IUQWarning) as seen:
            exec(compile(code, f"{page.name}, example {number}", "exec"), names)
        if {warning.category.__name__ for warning in seen} != warnings_named(text):
            mismatches[number] = warnings_named(text), [repr(warning.message) for warning in seen]
        printed = capsys.readouterr().out
        assert not shown or gist(shown) == gist(printed)
    pyplot.close("all")
    assert not mismatches


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.S)
    for target in re.findall(r"\]\((?!https?:)(.*?)\)", prose):
        path, _, anchor = target.partition("#")
        linked = page.parent / path if path else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), target


def test_the_index_leads_to_every_page_and_notebook():
    text = (ROOT / "docs" / "index.md").read_text(encoding="utf-8")
    others = [path.name for path in [*PAGES[1:], *NOTEBOOKS] if path.name != "index.md"]
    assert [name for name in others if not re.search(rf"[(/]{name}\)", text)] == []


def test_the_readmes_figures_are_those_of_one_benchmark():
    def section(page, title):
        return page.read_text(encoding="utf-8").split(f"\n## {title}\n")[1].split("\n## ")[0]

    coverage = section(ROOT / "docs" / "benchmarks.md", "Coverage")
    (row,) = re.findall(r"^\| GI/G/1/50 queue .*", coverage, re.M)
    measured = set(re.findall(r"\| ([\d.]+)", row))
    assert set() < set(re.findall(r"\d+\.\d+", section(PAGES[0], "Figures"))) <= measured


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*iuq.__all__, *simulators.__all__, *designs.__all__]
    assert [name for name in names if not re.search(rf"`{name}\b", text)] == []


def test_public_functions_say_what_they_return_and_have_an_example():
    for_annotations = {"Declarations", "Draw", "Outputs", "ScalarSource", "Simulator", "Source"}
    for_wrappers = {"Lineup", "Scenarios", "SharedDraw", "unstable_rows", "values_when_unstable"}
    lacking = []
    for package in (iuq, simulators, designs):
        for name in set(package.__all__) - for_annotations - for_wrappers:
            thing = getattr(package, name)
            if callable(thing) and not name.endswith(("Warning", "Error")):
                sections = ["Examples"] if inspect.isclass(thing) else ["Returns", "Examples"]
                lacking += [(name, each) for each in sections if f"{each}\n" not in thing.__doc__]
    assert not lacking


def docstring_examples():
    for package in ("iuq_gp", "simulators", "designs"):
        for path in sorted((ROOT / package).rglob("*.py")):
            if ">>>" in path.read_text(encoding="utf-8"):
                name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
                module = importlib.import_module(name.removesuffix(".__init__"))
                yield from (t for t in doctest.DocTestFinder().find(module, globs={}) if t.examples)


def test_the_docstrings_examples_give_their_outputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, analyses, failures = doctest.DocTestRunner(verbose=False), {}, []
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        for test in docstring_examples():
            # Many start with the same analysis. Its result is frozen, so it need only run once.
            lines = [example.source for example in test.examples]
            n = next((i for i, x in enumerate(lines, 1) if re.match("(result|answer) = ", x)), 0)
            if (start := "".join(lines[:n])) not in analyses:
                exec(start, analyses.setdefault(start, {}))
            test.globs, test.examples = dict(analyses[start]), test.examples[n:]
            runner.run(test, out=failures.append)
    pyplot.close("all")
    assert runner.tries > 0
    assert not failures, "".join(failures)


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One for all of the notebooks, since each would spend seconds on importing torch."""
    manager = KernelManager()
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    manager.start_kernel(cwd=tmp_path_factory.mktemp("notebooks"), env=environment)
    yield manager
    manager.shutdown_kernel(now=True)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_with_its_plots_and_no_unnamed_warning(path, kernel):
    def n_plots(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    saved = nbformat.read(path, as_version=4)
    expected = n_plots(saved)
    saved.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))  # no name comes from another
    client = nbclient.NotebookClient(saved, km=kernel, timeout=300)
    try:
        run = client.execute()
    finally:
        client.kc.stop_channels()
    assert n_plots(run) == expected > 0
    outputs = [output for cell in run.cells for output in cell.get("outputs", [])]
    issued = "".join(output.text for output in outputs if output.get("name") == "stderr")
    assert warnings_named(issued) <= warnings_named(" ".join(cell.source for cell in run.cells))
