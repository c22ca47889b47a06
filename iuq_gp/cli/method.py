"""A study file's `[method]` and `[runner]` tables."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..comparison import METHODS
from ..decisions import compare_scenarios
from ..errors import InputError, within
from ..metamodel import Adaptive, Classic
from ..results.result import load
from ..running.runner import Runner
from .inputs import resolve
from .measures import output_from
from .tables import Table, arguments_for, checked, name_in, unknown_name

# A study file names the function, and gives the options that a partial would fix.
_METHODS: dict[str, Callable[..., Any]]
_METHODS = {m.__name__: m for m in METHODS.values() if not isinstance(m, functools.partial)}
_COMPARE, _GOALS = compare_scenarios.__name__, ("best", "at_least", "at_most")
_METHODS[_COMPARE] = compare_scenarios
_RECIPES: dict[str, type[Adaptive | Classic]] = {"Adaptive": Adaptive, "Classic": Classic}
_GIVEN = ("simulator", "scenarios", "inputs", "runner", "resume")

Method = functools.partial[Any]
"""A method with its options, still to be given a simulator or scenarios, inputs and a runner."""


def method_from(table: Table, *, compares: bool) -> Method:
    """The method that the table names, for a study that `compares` scenarios or has none."""
    name = name_in(table, "direct_bootstrap", _COMPARE if compares else "metamodel_bootstrap")
    if name not in _METHODS:
        raise unknown_name("method", name, _METHODS)
    if compares and name != _COMPARE:
        raise InputError(f"{name} takes one simulator. With [scenarios], leave the name out.")
    if not compares and (asked := [key for key in (name, *table) if key in (_COMPARE, *_GOALS)]):
        raise InputError(
            f"{asked[0]} is for choosing between scenarios, and the study has none. Add a line "
            "[scenarios], and then a list such as servers = [5, 6, 7]."
        )
    if "resume" in table:
        raise InputError("resume is a flag of the command, as in --resume saved.iuq.")
    spellings = {"rng": int, "output": Any, "recipe": Any}
    options = arguments_for(_METHODS[name], table, _GIVEN, spellings)
    if "output" in options:
        options["output"] = output_from(options["output"])
    if "recipe" in options:
        with within("recipe"):
            options["recipe"] = _recipe(options["recipe"])
    return functools.partial(_METHODS[name], **options)


def resuming(method: Method, path: Path) -> Method:
    """The method, building on the replications that were saved at `path`."""
    if "resume" not in inspect.signature(method.func).parameters:
        raise InputError(
            f"{method.func.__name__} cannot build on a saved result. metamodel_bootstrap can."
        )
    return functools.partial(method, resume=load(path))


def runner_from(table: Table, folder: Path) -> Runner:
    """The runner, with its checkpoint beside the study file."""
    options = checked(table, {"workers": int, "checkpoint": str, "device": str, "progress": bool})
    if "checkpoint" in options:
        options["checkpoint"] = resolve(options["checkpoint"], folder)
    return Runner(**options)


def _recipe(value: Any) -> Adaptive | Classic:
    table = {"name": value} if isinstance(value, str) else value
    if not isinstance(table, dict):
        raise InputError('Write it like "Classic", or like { name = "Classic", n_design = 40 }.')
    name = name_in(table, "Classic")
    if name not in _RECIPES:
        raise unknown_name("recipe", name, _RECIPES)
    return _RECIPES[name](**arguments_for(_RECIPES[name], table))
