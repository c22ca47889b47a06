"""Checking and running a study file, and reading its `[method]` and `[runner]` tables."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..comparison import METHODS
from ..decisions import compare_scenarios
from ..errors import InputError, SimulatorError, within
from ..metamodel import Adaptive, Classic
from ..results.result import load
from ..running.runner import Runner
from .inputs import DataSource, data_source
from .measures import output_from
from .simulator import (
    SimulatorSpec,
    load_simulators,
    scenarios_from,
    simulator_from,
    standard_library_first,
)
from .tables import (
    Table,
    arguments_for,
    check_table,
    name_in,
    read_document,
    resolve,
    unknown_name,
)
from .warning_log import Answer, collecting_warnings

Method = functools.partial[Any]
"""A method with its options, still to be given a simulator or scenarios, inputs and a runner."""

FORMAT_VERSION = 1
_TOP_LEVEL_KEYS: Table = {
    "version": int,
    "title": str,
    "units": str | dict[str, str],
    "names": str | list[str],
}
_TOP_LEVEL_KEYS |= dict.fromkeys(("inputs", "simulator", "scenarios", "method", "runner"), dict)


@dataclass(frozen=True)
class StudyFile:
    """A checked study file. None of the files that it names has been opened yet.

    It has either one `simulator` or `scenarios` by label. `title`, `units` and `names` are passed
    to the report.
    """

    path: Path
    sources: dict[str, DataSource]
    simulator: SimulatorSpec | None
    scenarios: dict[str, SimulatorSpec]
    method: Method
    runner: Runner
    title: str | None
    units: str | dict[str, str] | None
    names: str | list[str] | None

    @property
    def files(self) -> list[Path]:
        """The files that the study needs, which no output may replace."""
        named = [self.path, self.runner.checkpoint, *(model.file for model in self._simulators)]
        return [Path(p) for p in named + [source.path for source in self.sources.values()] if p]

    @property
    def _simulators(self) -> list[SimulatorSpec]:
        return [self.simulator] if self.simulator else list(self.scenarios.values())

    def run(self) -> Answer:
        """Read the inputs and run the method. Warnings are kept on the result, and not issued."""
        with collecting_warnings() as with_warnings, load_simulators(self._simulators) as built:
            simulated = (
                built[0] if self.simulator else dict(zip(self.scenarios, built, strict=True))
            )
            inputs = {}
            for name, source in self.sources.items():
                with within(f"{self.path}, [inputs.{name}]"):
                    inputs[name] = source.read()
            try:
                with within(str(self.path)), standard_library_first():
                    answer = self.method(simulated, inputs, runner=self.runner)
            except (KeyboardInterrupt, SimulatorError) as error:
                if self.runner.checkpoint and Path(self.runner.checkpoint).exists():
                    error.add_note(f"The same command resumes from {self.runner.checkpoint}.")
                raise
        return with_warnings(answer)


def read_study(path: Path, budget: int | None = None) -> StudyFile:
    """Read and check the study file at `path`. A `budget` replaces its own."""
    document, folder = read_document(path), path.parent
    with within(str(path)):
        _check_outline(document)
    sources = {}
    for name, table in document["inputs"].items():
        with within(f"{path}, [inputs.{name}]"):
            sources[name] = data_source(table, folder)
    simulator, scenarios = None, {}
    if "scenarios" in document:
        with within(f"{path}, [scenarios]"):
            tables = scenarios_from(document["scenarios"], document.get("simulator", {}))
        for label, table in tables.items():
            scenarios[label] = simulator_from(table, f"{path}, scenario {label!r}", folder)
    else:
        simulator = simulator_from(document["simulator"], f"{path}, [simulator]", folder)
    with within(f"{path}, [method]"):
        table = document.get("method", {}) | ({} if budget is None else {"budget": budget})
        method = _method_from(table, compares=bool(scenarios))
    with within(f"{path}, [runner]"):
        runner = _runner_from(document.get("runner", {}), folder)
    title, units, names = map(document.get, ("title", "units", "names"))
    return StudyFile(path, sources, simulator, scenarios, method, runner, title, units, names)


def _check_outline(document: Table) -> None:
    """Check the format version, the top-level keys, and that there are inputs and a simulator."""
    # The version comes first, since a later format's keys would be reported as misspelt.
    version = check_table({"version": document.get("version", 1)}, _TOP_LEVEL_KEYS)["version"]
    if version != FORMAT_VERSION:
        advice = "Upgrade iuq-gp." if version > FORMAT_VERSION else "Write version = 1."
        raise InputError(
            f"The file has format version {version}, and this release reads version "
            f"{FORMAT_VERSION}. {advice}"
        )
    for key in ("simulator", "method"):
        if isinstance(name := document.get(key), str):
            raise InputError(f'{key} must be a table: a line [{key}], and then name = "{name}".')
    check_table(document, _TOP_LEVEL_KEYS)
    inputs = document.get("inputs", {})
    if not inputs or not all(isinstance(table, dict) for table in inputs.values()):
        raise InputError(
            'Each input needs a table: a line such as [inputs.service], and then file = "log.csv". '
            "For an example: iuq demo --write my-study"
        )
    if "simulator" not in document and "scenarios" not in document:
        raise InputError('The simulator is missing: a line [simulator], and then name = "Queue".')


# The partials in METHODS are left out: a study file names the function and gives its options.
_METHODS: dict[str, Callable[..., Any]]
_METHODS = {m.__name__: m for m in METHODS.values() if not isinstance(m, functools.partial)}
_COMPARE = compare_scenarios.__name__
_GOALS = ("best", "at_least", "at_most")
_METHODS[_COMPARE] = compare_scenarios
_RECIPES: dict[str, type[Adaptive | Classic]] = {"Adaptive": Adaptive, "Classic": Classic}
_SUPPLIED_BY_COMMAND = ("simulator", "scenarios", "inputs", "runner", "resume")


def _method_from(table: Table, *, compares: bool) -> Method:
    """Read the `[method]` table. `compares` says whether the study has scenarios."""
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
    type_overrides = {"rng": int, "output": Any, "recipe": Any}
    options = arguments_for(_METHODS[name], table, _SUPPLIED_BY_COMMAND, type_overrides)
    if "output" in options:
        options["output"] = output_from(options["output"])
    if "recipe" in options:
        with within("recipe"):
            options["recipe"] = _recipe(options["recipe"])
    return functools.partial(_METHODS[name], **options)


def resuming(method: Method, path: Path) -> Method:
    """A copy of `method` that builds on the replications of the result saved at `path`."""
    if "resume" not in inspect.signature(method.func).parameters:
        raise InputError(
            f"{method.func.__name__} cannot build on a saved result. metamodel_bootstrap can."
        )
    return functools.partial(method, resume=load(path))


def _runner_from(table: Table, folder: Path) -> Runner:
    """Read the `[runner]` table. Its checkpoint's path is relative to the study's `folder`."""
    options = check_table(
        table, {"workers": int, "checkpoint": str, "device": str, "progress": bool}
    )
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
