"""Building simulators from a study file's `[simulator]` and `[scenarios]` tables.

A simulator is a built-in class, or a function or class that is imported from the user's file.
"""

import functools
import importlib.util
import inspect
import itertools
import linecache
import math
import os
import re
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from .. import simulators
from ..errors import InputError, SimulatorError, within
from ..limits import MAX_SCENARIOS
from ..simulators import Simulator, per_replication
from .tables import Table, arguments_for, as_toml, name_in, resolve, unknown_name

_BUILT_IN = {
    name: value
    for name, value in inspect.getmembers(simulators, inspect.isclass)
    if list(inspect.signature(value.__call__).parameters) == ["self", "draw"]
}
_PER_REPLICATION: Any = type(per_replication(lambda draw, seed: 0.0))


class SimulatorSpec(NamedTuple):
    """A simulator that a study asks for, but that has not been built yet.

    `table` has its name and arguments, `place` is its location in the study file, for messages,
    and `file` is the user's Python file, or None for a built-in simulator.
    """

    table: Table
    place: str
    file: Path | None


def simulator_from(table: Table, place: str, folder: Path) -> SimulatorSpec:
    """Check which simulator a table names, without opening the user's file."""
    with within(place):
        name = name_in(table, "Queue")
        file, _, attribute = name.rpartition(":")
        if file.endswith(".py") and attribute.isidentifier():
            return SimulatorSpec(table, place, resolve(file, folder))
        if name in _BUILT_IN:
            return SimulatorSpec(table, place, None)
        advice = 'Name your own by its file and function, as in "my_model.py:model".'
        raise InputError(f"{unknown_name('simulator', name, _BUILT_IN)} {advice}")


@contextmanager
def load_simulators(specs: Iterable[SimulatorSpec]) -> Iterator[list[Simulator]]:
    """Build the simulators, which can be run for as long as the context lasts."""
    with ExitStack() as stack:
        module_of = functools.cache(lambda file: stack.enter_context(_imported(file)))
        built = []
        for table, place, file in specs:
            with within(place):
                name = table["name"].rpartition(":")[2]
                target = _BUILT_IN[name] if file is None else _find(module_of(file), name)
                built.append(_build(target, table))
        yield built


def _find(module: ModuleType, name: str) -> Any:
    """The object called `name` in the user's module. The error lists the module's functions."""
    if hasattr(module, name):
        return getattr(module, name)
    names = [
        key
        for key, value in vars(module).items()
        if callable(value)
        and not key.startswith("_")
        and (getattr(value, "__module__", None) == module.__name__ or hasattr(value, "outputs"))
    ]
    if not names:
        raise InputError(f"{module.__file__} defines no {name!r}, nor any other function.")
    raise unknown_name("function", name, names)


def _build(target: Any, table: Table) -> Any:
    """Make a simulator of the class or function `target`, with the arguments in `table`."""
    if not inspect.isclass(target):
        return target if table.keys() == {"name"} else _with_arguments(target, table)
    arguments = arguments_for(target, table)
    try:
        return target(**arguments)
    except Exception as error:
        kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
        raise InputError(f"{kind}{error}") from error


def _with_arguments(target: Any, table: Table) -> Any:
    """Bind the table's values to a function's parameters after its ``draw`` and any ``seed``."""
    function = target.model if isinstance(target, _PER_REPLICATION) else target
    n_supplied = 1 if function is target else 2
    names = list(inspect.signature(function).parameters) if inspect.isfunction(function) else []
    if len(names) <= n_supplied:
        key = next(key for key in table if key != "name")
        raise InputError(
            f"Unknown key {key!r}. To take it from the study file, the simulator must be a class, "
            f"or a function with such a parameter, as in def model(draw, seed, {key}=1)."
        )
    if hasattr(target, "unstable"):
        raise InputError(
            "The function has unstable(), which would not see the study file's arguments. Make "
            "the simulator a class, with unstable as a method."
        )
    bound = functools.partial(function, **arguments_for(function, table, names[:n_supplied]))
    simulator = bound if function is target else per_replication(bound)
    declared = ("inputs", "outputs", "tallies", "chunk_size")
    vars(simulator).update({key: vars(target)[key] for key in declared if key in vars(target)})
    return simulator


_EXAMPLES = (
    "Give an argument a list of values, as in servers = [5, 6, 7], or give each scenario a table, "
    "such as [scenarios.today] and then servers = 5."
)


def scenarios_from(table: Table, simulator: Table) -> dict[str, Table]:
    """The `[simulator]` table of each scenario, by its label.

    `table` is the study's `[scenarios]`, which holds either lists of arguments' values or a table
    for each scenario. A scenario takes from `simulator` whatever it does not change.
    """
    if table and all(isinstance(value, list) for value in table.values()):
        table = _combinations(table)
    if not table:
        raise InputError(f"It is empty. {_EXAMPLES}")
    for key, value in table.items():
        if not isinstance(value, dict | list):
            raise InputError(
                f"Cannot use {key} = {as_toml(value):.60}: it is one value. What all scenarios "
                f"share goes in [simulator]. {_EXAMPLES}"
            )
    if not all(isinstance(value, dict) for value in table.values()):
        raise InputError(f"Its lists and tables are mixed. {_EXAMPLES}")
    return {label: _overridden(simulator, changes) for label, changes in table.items()}


def _combinations(lists: Table) -> Table:
    """Make a scenario of each combination of values, with the last list changing fastest."""
    for key, values in lists.items():
        if not values or len(set(map(as_toml, values))) < len(values):
            raise InputError(f"{key} must list values, each once; got {as_toml(values):.80}.")
    if (n := math.prod(map(len, lists.values()))) > MAX_SCENARIOS:
        raise InputError(
            f"The lists make {n:,} scenarios, and the most is {MAX_SCENARIOS}. Leave out values, "
            "or give a table to each combination that matters."
        )
    tables = (dict(zip(lists, row, strict=True)) for row in itertools.product(*lists.values()))
    return {", ".join(f"{k} = {as_toml(v)}" for k, v in each.items()): each for each in tables}


def _overridden(simulator: Table, changes: Table) -> Table:
    # One simulator's arguments mean nothing to another.
    another = "name" in simulator and changes.get("name", simulator["name"]) != simulator["name"]
    return changes if another else simulator | changes


_FRAME = re.compile(r'^[ |]*File "(.+)", line (\d+)', re.MULTILINE)
_PACKAGE = Path(__file__).resolve().parent.parent


@contextmanager
def _imported(path: Path) -> Iterator[ModuleType]:
    """Import the user's file. Within the context, files beside it are importable, by workers too.

    An error that the user's code raises in the context gets its file and line as a note.
    """
    if not path.is_file():
        raise InputError(f"Cannot read {path}: there is no such file.")
    path = path.resolve()
    before = set(sys.modules)
    # Last on the path, a neighbour called queue.py cannot replace the module that torch needs.
    sys.path.append(str(path.parent))
    importlib.invalidate_caches()
    try:
        yield _execute(path)
    except SystemExit as error:
        failure = SimulatorError(f"The model called exit({error.code!r}).")
        _add_location_note(failure, error, path.parent)
        raise failure from error
    except (InputError, SimulatorError) as error:
        if error.__cause__ is not None:
            _add_location_note(error, error.__cause__, path.parent)
        raise
    finally:
        if str(path.parent) in sys.path:
            del sys.path[-1 - sys.path[::-1].index(str(path.parent))]
        for name in set(sys.modules) - before:
            file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
            if isinstance(file, str) and _is_user_file(Path(file), path.parent):
                del sys.modules[name]


@contextmanager
def standard_library_first() -> Iterator[None]:
    """Keep a file such as queue.py in the working directory from breaking workers as they start."""
    # Set the variable only on a clash, since it also reaches any Python program the model starts.
    clash = any(file.stem in sys.stdlib_module_names for file in Path().glob("*.py"))
    if not clash or "PYTHONSAFEPATH" in os.environ:
        yield
        return
    os.environ["PYTHONSAFEPATH"] = "1"
    try:
        yield
    finally:
        os.environ.pop("PYTHONSAFEPATH", None)


def _execute(path: Path) -> ModuleType:
    """Run the user's file as a module."""
    # Workers import a module by its name. If that name would find another module, this one is kept
    # out of sys.modules, which makes cloudpickle send its functions and classes by value.
    importable = _is_importable(path)
    name = path.stem if importable else "iuq_user_model"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        reason = error.msg if isinstance(error, SyntaxError) else error
        raise InputError(f"Cannot import {path.name}: {type(error).__name__}: {reason}") from error
    finally:
        if not importable:
            del sys.modules[name]
    return module


def _is_importable(path: Path) -> bool:
    """Whether `import` of the file's name would load this file."""
    if "." in path.stem or path.stem in sys.modules:
        return False
    spec = importlib.util.find_spec(path.stem)
    return spec is not None and spec.origin == str(path)


def _add_location_note(error: BaseException, cause: BaseException, folder: Path) -> None:
    """Add to `error` the line of the user's code at which its `cause` was raised."""
    # A worker's traceback arrives as text, so text is what every case has in common.
    trace = "".join(traceback.format_exception(cause))
    unhandled = trace.split("\nDuring handling of the above exception")[-1]
    # SimPy's `run` raises a copy of a process's error, so search the chain from its first error.
    for block in unhandled.split("\nThe above exception was the direct cause"):
        frames = [(f, n) for f, n in _FRAME.findall(block) if _is_user_file(Path(f), folder)]
        if frames:
            file, line = frames[-1]
            code = linecache.getline(file, int(line)).strip()
            note = f"At {file}, line {line}:\n    {code:.200}"
            if note not in getattr(error, "__notes__", ()):  # each scenario's file would add it
                error.add_note(note)
            return


def _is_user_file(file: Path, folder: Path) -> bool:
    """Whether `file` is the user's own code in `folder`, and not part of a library."""
    # The folder may hold a virtual environment, or Python itself.
    libraries = [_PACKAGE, Path(linecache.__file__).resolve().parent]
    return (
        file.is_relative_to(folder)
        and not {"site-packages", "dist-packages"} & set(file.relative_to(folder).parts)
        and not any(file.is_relative_to(library) for library in libraries)
    )
