"""The facts that tell one run from another, as text that an error message can quote.

Checkpoints and saved results store these facts, so their names and wording must never change.
"""

import dataclasses
import hashlib
import inspect
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import import_module
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ...inputs.collection import InputSet
from ...inputs.distribution import Stream
from ...seeds import Seeds
from ...simulators import Scenarios, declarations
from ..isolation import Isolation
from .reachable import BUILT_IN, Reachable, names_in, nested_code

_STREAM_LIBRARIES = ("iuq_gp", "numpy", "scipy", "torch")
# The text of a number, of a tuple that starts with one, or of a built-in simulator. Other texts and
# flags are mostly paths and switches for logging, which change no output.
_NUMBER = re.compile(r"\(*-?(inf|\d).*|\w+\(.*")

LAYOUT = "the inputs' layout"
"""The setting that numbers how releases simulate the same data. If it is absent, it is 1."""

SCENARIOS = "the list of scenarios"
"""A setting that only a comparison has."""
FIRST_DRAWS = "the checksum of the first random draws"
"""One of the `stream_facts`, which the first two releases did not store."""

Facts = dict[str, str]


class Edits(NamedTuple):
    """Whether `any` of a model's code or constants changed, and a phrase for each changed number.

    Neither proves a change in behaviour: the same source has other bytecode under another Python.
    """

    any: bool = False
    numbers: tuple[str, ...] = ()


@dataclass(frozen=True)
class Identity:
    """Facts about a run, by name.

    Attributes
    ----------
    settings : dict
        The data and settings. They must match for a run to resume.
    built_in : dict
        The options of a built-in simulator. They must match if both runs have one.
    code : dict
        The code and constants of a user's simulator. A change only calls for a closer look at its
        behaviour; see `verification`.
    versions : dict
        The `stream_facts`. A change gives only a warning.
    """

    settings: Facts = field(default_factory=dict)
    built_in: Facts = field(default_factory=dict)
    code: Facts = field(default_factory=dict)
    versions: Facts = field(default_factory=dict)

    def differences(self, earlier: "Identity") -> list[str]:
        """Each reason why this run cannot use the replications of the `earlier` one."""
        return _differences(earlier.settings | earlier.built_in, self.settings | self.built_in)

    def edits(self, earlier: "Identity") -> Edits:
        """How the code and constants of the user's model differ from the `earlier` run's."""
        numbers = {
            name: fact
            for name, fact in self.code.items()
            if _NUMBER.fullmatch(fact) and _NUMBER.fullmatch(earlier.code.get(name, ""))
        }
        return Edits(self.code != earlier.code, tuple(_differences(earlier.code, numbers)))

    def under_budget_of(self, later: "Identity") -> "Identity":
        """This identity without its budget, unless `later` lowers it: a budget may only rise."""
        old, new = (each.settings.get("budget", "") for each in (self, later))
        if old.isdecimal() and new.isdecimal() and int(new) < int(old):
            return self
        # A recipe's default tolerance follows from having no budget.
        free = ("budget", "recipe") if "None" in (old, new) and old != new else ("budget",)
        kept = {name: fact for name, fact in self.settings.items() if name not in free}
        return dataclasses.replace(self, settings=kept)

    def upgrades(self, earlier: "Identity") -> list[str]:
        """Each library whose version has changed since the `earlier` run."""
        return _differences(earlier.versions, self.versions)


def identify(simulator: Any, inputs: InputSet, settings: Mapping[str, Any]) -> Identity:
    """The identity of a run of `simulator` on `inputs` with these `settings`."""
    facts = {name: _text(value) for name, value in settings.items()}
    facts["the list of inputs"] = repr(list(inputs))
    facts[LAYOUT] = "3"
    for name, model in inputs.items():
        facts[f"the family of {name!r}"] = model.description
        for words, value in model.observations.recorded.items():
            facts[f"{words} of {name!r}"] = _text(value)
    systems = {"the simulator": simulator}
    if isinstance(simulator, Scenarios):
        systems = simulator.systems
        facts[SCENARIOS] = ", ".join(systems)
    identity = Identity(facts)
    for name, system in systems.items():
        if _is_built_in(system):
            identity.built_in[name] = _text(system)
        else:
            identity.code.update(_code_facts(Reachable(system, name)))
    return identity


def stream_facts(inputs: InputSet, parameters: Tensor) -> Facts:
    """The versions of the libraries behind the random streams, and a checksum of a few draws.

    The draws, at `1 × D` parameters and on their device, show a change that no version does.
    """
    facts = {name: str(import_module(name).__version__) for name in _STREAM_LIBRARIES}
    # A family of the user's may fail to draw. The first replication reports that in full.
    with suppress(Exception), Isolation(parameters.device).call(0):
        drawn: list[float] = []
        for name, model in inputs.items():
            stream = Stream(Seeds(0).generator("input", name, 0, device=parameters.device))
            sampler = model.sampler(parameters[:, inputs.columns[name]], stream)
            drawn += sampler.draw(4).flatten().tolist()
        facts[FIRST_DRAWS] = _checksum(" ".join(f"{value:.5g}" for value in drawn).encode())
    return facts


def _differences(earlier: Facts, now: Facts) -> list[str]:
    return [
        f"{name} was {earlier[name]} and is now {now[name]}"
        for name in now
        if name in earlier and earlier[name] != now[name]
    ]


def _text(value: Any) -> str:
    """A text for `value` that is the same for equal values, in any process."""
    if isinstance(value, Tensor | np.ndarray):
        array = value.numpy(force=True) if isinstance(value, Tensor) else value
        return f"{array.size:,} values with checksum {_checksum(array.astype('<f8').tobytes())}"
    if isinstance(value, Real) and not isinstance(value, bool):
        whole = isinstance(value, Integral) or float(value).is_integer()
        return repr(value.__trunc__() if whole else float(value))
    if isinstance(value, frozenset | set):
        return repr(sorted(map(_text, value)))
    if dataclasses.is_dataclass(value):
        # An option that is newer than a checkpoint must not tell the two runs apart.
        names = [
            f.name
            for f in dataclasses.fields(value)
            if not (f.metadata.get("silent_default") and getattr(value, f.name) == f.default)
        ]
        options = ", ".join(f"{name}={_text(getattr(value, name))}" for name in names)
        return f"{type(value).__name__}({options})"
    if _is_built_in(value) and (pair := declarations(value).pair):
        return f"difference({', '.join(map(_text, pair))})"
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _checksum(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=6).hexdigest()


def _is_built_in(simulator: Any) -> bool:
    if not type(simulator).__module__.startswith(BUILT_IN) or hasattr(simulator, "__wrapped__"):
        return False
    return all(map(_is_built_in, declarations(simulator).pair))


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return isinstance(value, Real | str | None) or _is_built_in(value)


def _code_facts(reachable: Reachable) -> Facts:
    """Checksums of the user's functions, and the constants that they read but never assign.

    Bytecode is used because a console keeps no source, and a new comment should change nothing.
    """
    assigned = {
        n for code in reachable.codes for n in names_in(code, "STORE_GLOBAL", "STORE_DEREF")
    }
    facts = {
        found.label: _text(found.value)
        for found in reachable.variables
        if found.declared and _is_constant(found.value)
    }
    for label, function in reachable.functions.items():
        text = [
            (c.co_code, c.co_names, [_text(k) for k in c.co_consts if not inspect.iscode(k)])
            for c in nested_code(function.__code__)
        ]
        facts[label] = f"code with checksum {_checksum(repr(text).encode())}"
    return {label: fact for label, fact in facts.items() if assigned.isdisjoint(label.split("'s "))}
