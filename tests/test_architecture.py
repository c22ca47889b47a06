"""Imports flow one way, and only the runner calls a simulator."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# A part may import only those in earlier layers.
LAYERS = [
    {"designs", "simulators", "errors"},
    {"atomic", "limits", "seeds", "threads"},
    {"stored"},
    {"intervals"},
    {"inputs", "kriging", "readers"},
    {"measures", "variance"},
    {"report"},
    {"results"},
    {"running"},
    {"metamodel", "baselines", "coverage"},
    {"decisions", "comparison"},
    {"compat"},
    {"api"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]
RANK = {part: rank for rank, layer in enumerate(LAYERS) for part in layer}


def imports(path):
    """The dotted names that a file imports, with relative ones resolved."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


def test_each_part_imports_only_from_earlier_layers():
    wrong = []
    for path in (ROOT / "iuq_gp").rglob("*.py"):
        own = path.relative_to(ROOT / "iuq_gp").with_suffix("").parts
        for name in imports(path):
            if name[0] != "iuq_gp":
                continue
            part = name[1] if name[1] in RANK else "__init__"
            other_method = own[0] == part == "methods" and own[1] != name[2]
            if part == "stored" and (path.name == "result.py" or path.name == "quantifier.py"):
                continue  # `save` is a method of what it saves
            if part == "report" and own[0] in ("results", "methods"):
                continue  # and so is `report`
            if other_method or (part != own[0] and RANK[part] >= RANK[own[0]]):
                wrong.append(f"{'/'.join(own)} imports {'.'.join(name)}")
    assert not wrong


@pytest.mark.parametrize("leaf", ["designs", "simulators"])
def test_the_leaves_import_nothing_else_of_ours(leaf):
    imported = {name[0] for path in (ROOT / leaf).glob("*.py") for name in imports(path)}
    assert imported & {"iuq_gp", "designs", "simulators"} == {leaf}


def test_only_the_runner_calls_a_simulator():
    callers = {
        path.parent.name
        for path in (ROOT / "iuq_gp").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] == "simulator"
    }
    assert callers == {"running"}
