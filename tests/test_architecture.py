"""The structure that docs/architecture.md describes. Imports inside functions count too."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# A part may import only those in earlier layers.
LAYERS = [
    {"designs", "simulators", "errors"},
    {"atomic", "dates", "limits", "magnitude", "seeds", "threads"},
    {"stored"},
    {"intervals"},
    {"inputs", "kriging"},
    {"measures", "variance"},
    {"report"},
    {"results"},
    {"running"},
    {"metamodel", "baselines", "coverage"},
    {"decisions", "comparison"},
    {"compat", "readers"},
    {"api"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]
RANK = {part: rank for rank, layer in enumerate(LAYERS) for part in layer}


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


PATHS = {
    name_of(path): path
    for package in ("iuq_gp", "designs", "simulators")
    for path in (ROOT / package).rglob("*.py")
}
NODES = {
    name: list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    for name, path in PATHS.items()
}


def imports(module):
    """The modules of ours that one imports."""
    package = ".".join(PATHS[module].relative_to(ROOT).parts[:-1])
    found = set()
    for node in NODES[module]:
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            members = [f"{source}.{alias.name}" for alias in node.names]
            found |= {member if member in PATHS else source for member in members}
    return found & PATHS.keys()


def part_of(module):
    names = module.split(".")
    return names[0] if names[0] != "iuq_gp" else [*names, "__init__"][1]


def within(package):
    return [name for name in PATHS if f"{name}.".startswith(f"{package}.")]


def calls(module):
    return [node for node in NODES[module] if isinstance(node, ast.Call)]


def test_each_part_imports_only_from_earlier_layers():
    wrong = [
        (module, other)
        for module in PATHS
        for other in imports(module)
        if part_of(other) != part_of(module) and RANK[part_of(other)] >= RANK[part_of(module)]
    ]
    assert not wrong


def test_there_is_no_import_cycle():
    TopologicalSorter({module: imports(module) for module in PATHS}).prepare()


def test_no_baseline_imports_another():
    methods = {"direct", "screening", "likelihood_ratio", "regression", "online"}
    for module in within("iuq_gp.baselines")[1:]:
        used = {name.split(".")[2] for name in imports(module) if part_of(name) == "baselines"}
        assert used & methods <= set(module.split(".")), module


@pytest.mark.parametrize("leaf", ["designs", "simulators"])
def test_the_leaves_import_nothing_else_of_ours(leaf):
    assert {name.split(".")[0] for module in within(leaf) for name in imports(module)} == {leaf}


def test_only_the_runner_calls_a_simulator():
    callers = {
        part_of(module)
        for module in within("iuq_gp")
        for call in calls(module)
        if ast.unparse(call.func).split(".")[-1] == "simulator"
    }
    assert callers == {"running"}


@pytest.mark.parametrize("package", ["iuq_gp.report", "iuq_gp.stored"])
def test_rendering_reads_no_private_attribute(package):
    private = [
        (module, ast.unparse(node))
        for module in within(package)
        for node in NODES[module]
        if isinstance(node, ast.Attribute)
        and re.match("_(?!_|replace$)", node.attr)  # a named tuple's `_replace` is public
        and ast.unparse(node.value) != "self"
    ]
    assert not private


def test_every_warning_has_a_code_that_the_manual_lists():
    manual = " ".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    made = [
        (module, {keyword.arg: keyword.value for keyword in call.keywords})
        for module in within("iuq_gp")
        for call in calls(module)
        if re.fullmatch(r"\w+Warning", ast.unparse(call.func))
    ]
    assert [module for module, keywords in made if "code" not in keywords] == []
    codes = {k["code"].value for _, k in made if isinstance(k["code"], ast.Constant)}
    assert len(codes) > 30
    assert [code for code in sorted(codes) if f"`{code}`" not in manual] == []
