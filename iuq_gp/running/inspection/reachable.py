"""Finding the user's own code behind a simulator, and the variables that this code can read."""

import dis
import functools
import inspect
import itertools
import sys
import sysconfig
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

from ...simulators import Lineup, Queue

CONTAINERS = (list, dict, set, deque, tuple)
_OURS = {__name__.partition(".")[0], Queue.__module__.partition(".")[0]}
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))
# Attributes that lead to the same thing in another form, and so add nothing to a label.
_UNLABELLED = ("__call__", "__class__", "__func__", "__self__", "__wrapped__", "fget")
_METHODS: dict[type, tuple[str, ...]] = {
    MethodType: ("__func__", "__self__"),
    BuiltinMethodType: ("__self__",),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget",),
}
_ALWAYS_ENTERED = (FunctionType, SimpleNamespace, functools._lru_cache_wrapper)
BUILT_IN = Queue.__module__.rpartition(".")[0] + "."
_MOST_VARIABLES, _MOST_ITEMS, _DEEPEST = 2000, 30, 3


class Variable(NamedTuple):
    """A value that the simulator can read, and that outlives one call of it.

    Attributes
    ----------
    label : str
        The path to the value, as in "the simulator's helper's waits". Checkpoints store it.
    depth : int
        The number of containers and objects that enclose the value.
    declared : bool
        Whether it is set like an option: in the model's module, a closure, a default, a partial
        function, a frozen dataclass, or an attribute named after an argument of its class.
    """

    label: str
    value: Any
    in_closure: bool = False
    depth: int = 0
    declared: bool = False

    def part(self, name: object, value: Any, **changes: Any) -> "Variable":
        """The variable for a `value` that this one holds under `name`."""
        label = self.label if name in _UNLABELLED else f"{self.label}'s {name}"
        return self._replace(label=label, value=value, **{"declared": False} | changes)


class Reachable:
    """The functions and variables reachable from a simulator now, without entering libraries.

    Attributes
    ----------
    variables : list of Variable
    functions : dict of functions
        The user's functions, by label.
    codes : list of code objects
        The bytecode of those functions, and of any functions inside them.
    imported : dict of modules
        The user's modules that are imported inside functions.
    """

    def __init__(self, simulator: Any, name: str = "the simulator") -> None:
        self.variables: list[Variable] = []
        self.functions: dict[str, FunctionType] = {}
        self.codes: list[CodeType] = []
        self.imported: dict[str, ModuleType] = {}
        self._homes = set(_home_packages(simulator))
        seen: dict[int, Any] = {}
        waiting = deque([Variable(name, simulator, declared=True)])
        while waiting and len(self.variables) < _MOST_VARIABLES:
            found = waiting.popleft()
            self.variables.append(found)
            if id(found.value) not in seen:
                seen[id(found.value)] = found.value
                waiting.extend(self._parts(found))

    def owns(self, module: object) -> bool:
        """Whether the module of this name is the user's: not installed, or the model's own."""
        package = module.partition(".")[0] if isinstance(module, str) else "builtins"
        if package in _OURS:
            return False
        names = getattr(sys.modules.get(package), "__dict__", {})
        file = names.get("__file__") or next(iter(names.get("__path__", ())), None)
        if package == "__main__" or file is None:
            return package not in sys.stdlib_module_names
        return _is_plain_source(package, file) and (
            package in self._homes or not _is_installed(package, file)
        )

    def mentions(self, text: str) -> bool:
        """Whether the string `text` is among the model's constants, variables or their items."""
        constants = [constant for code in self.codes for constant in code.co_consts]
        values = [*constants, *(found.value for found in self.variables)]
        items = (v if isinstance(v, (*CONTAINERS, frozenset)) else [v] for v in values)
        return any(type(item) is str and item == text for item in itertools.chain(*items))

    def _parts(self, found: Variable) -> Iterator[Variable]:
        """The variables that `found` holds directly, such as its items and attributes."""
        value, kind, deeper = found.value, type(found.value), found.depth + 1
        if issubclass(kind, ModuleType | type):
            if self.owns(value.__name__ if issubclass(kind, ModuleType) else value.__module__):
                for name, part in list(vars(value).items()):
                    if not name.startswith("__") or type(part) is FunctionType:
                        yield found.part(name, part, in_closure=False, depth=0)
                yield from (found.part("base", base) for base in getattr(value, "__bases__", ()))
        elif issubclass(kind, CONTAINERS):
            if deeper > _DEEPEST:
                return
            items = list(value.items() if isinstance(value, dict) else enumerate(value))
            for key, part in items[:_MOST_ITEMS]:
                yield Variable(f"{found.label}[{key!r}]", part, found.in_closure, deeper)
        elif kind is functools.partial:
            named = {f"argument {i}": part for i, part in enumerate(value.args)} | value.keywords
            for name, part in {"function": value.func, **named}.items():
                yield found.part(name, part, declared=True)
        elif kind in _METHODS:
            yield from (found.part(name, getattr(value, name)) for name in _METHODS[kind])
        elif (
            kind in _ALWAYS_ENTERED
            or kind.__module__.startswith(BUILT_IN)
            or self.owns(kind.__module__)
        ):
            names = dict(getattr(value, "__dict__", {})) if deeper <= _DEEPEST else {}
            systems = names.pop("systems", {}) if issubclass(kind, Lineup) else {}
            for name, part in systems.items():
                yield found.part(name, part, declared=True)
            frozen = getattr(getattr(kind, "__dataclass_params__", None), "frozen", False)
            options = () if found.depth else _options_of(kind)
            for name, part in names.items():
                option = frozen or name in options
                depth = found.depth if callable(part) else deeper
                yield found.part(name, part, depth=depth, declared=option)
            yield found.part("__class__", kind)
            if kind is FunctionType and self.owns(value.__globals__.get("__name__")):
                yield from self._read_by(found)

    def _read_by(self, found: Variable) -> Iterator[Variable]:
        """The globals, imported modules, defaults and closure variables of a function."""
        function: FunctionType = found.value
        space, codes = function.__globals__, list(nested_code(function.__code__))
        self.codes += codes
        if not found.depth and not hasattr(function, "__wrapped__"):
            self.functions.setdefault(found.label, function)
        at_home = space is next(iter(self.functions.values()), function).__globals__
        read = names_in(function.__code__, "LOAD_GLOBAL", "LOAD_NAME")
        held = {name: space[name] for name in read if name in space}
        imports = names_in(function.__code__, "IMPORT_NAME")
        imports += tuple(f"{space.get('__package__')}.{name}".rstrip(".") for name in imports)
        for name in [*imports, *(name.partition(".")[0] for name in imports)]:
            if name in sys.modules and self.owns(name):
                held[name] = self.imported[name] = sys.modules[name]
        parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
        held |= {p.name: p.default for p in parameters if p.default is not p.empty}
        for name, value in held.items():
            yield found.part(name, value, in_closure=False, depth=0, declared=at_home)
        for name, cell in zip(codes[0].co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not yet assigned
                yield found.part(name, cell.cell_contents, in_closure=True, depth=0, declared=True)


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """A code object, followed by those of the functions and classes defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


@functools.lru_cache(maxsize=4096)
def names_in(code: CodeType, *operations: str) -> tuple[str, ...]:
    """The names on which this code, or any inside it, performs these bytecode operations."""
    steps = (step for each in nested_code(code) for step in dis.get_instructions(each))
    return tuple(dict.fromkeys(step.argval for step in steps if step.opname in operations))


def _options_of(kind: type) -> set[str]:
    """The attributes that are named after a class's arguments, and that no later method assigns."""
    methods = [m for base in kind.__mro__ for m in vars(base).values() if type(m) is FunctionType]
    options, assigned = set(), set()
    for method in methods:
        if method.__name__ in ("__init__", "__post_init__"):
            options |= {prefix + n for n in method.__code__.co_varnames for prefix in ("", "_")}
        else:
            assigned |= set(names_in(method.__code__, "STORE_ATTR"))
    return options - assigned


def _home_packages(simulator: Any) -> Iterator[str]:
    """The packages in which the simulator was written."""
    for part in simulator.systems.values() if isinstance(simulator, Lineup) else ():
        yield from _home_packages(part)
    function = inspect.unwrap(simulator)
    if isinstance(function, functools.partial):
        yield from _home_packages(function.func)
    yield str(getattr(function, "__module__", None)).partition(".")[0]


@functools.cache
def _is_plain_source(package: str, file: str) -> bool:
    """Whether a package is neither Python's own nor, even in part, compiled."""
    if package in sys.stdlib_module_names and Path(file).is_relative_to(_STANDARD_LIBRARY):
        return False
    parts = [m for name, m in sys.modules.copy().items() if name.partition(".")[0] == package]
    files = [str(getattr(module, "__dict__", {}).get("__file__")) for module in parts]
    return not any(each.endswith(tuple(EXTENSION_SUFFIXES)) for each in files)


@functools.cache
def _is_installed(package: str, file: str) -> bool:
    path = Path(file)
    if {"site-packages", "dist-packages"} & set(path.parts):
        return True
    folder = path.parent.parent if path.stem == "__init__" else path.parent
    return any(folder.glob(f"{package}-*.dist-info"))
