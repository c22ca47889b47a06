"""Checks for habits of a model that would spoil its answer without any error.

`FirstCalls` looks for a constant seed, for variables that threads must not share, and for a state
leak: variables that are never reset, so that each replication builds on the last. `InputUsage`
looks for inputs that the model ignores, wholly or apart from their means.
"""

import pickle
import random
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from numbers import Number, Real
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
import torch

from ...errors import IUQWarning
from ...inputs.collection import InputSet
from ...inputs.model import InputModel
from ..isolation import Isolation
from ..replications import Replications
from .reachable import CONTAINERS, Reachable, Variable

_PACKAGE = str(Path(__file__).parents[2])
_MOST_EVENTS = 20_000
_CALLS_TO_SEE_GROWTH = 4
_LARGEST_COMPARED = 2**16
_UNUSED_TWISTER = 624  # a Mersenne Twister's position between its seeding and its first draw
_FROM_THE_SYSTEM = 2**100  # entropy this large came from the system, and not from a seed
_OWN = "a generator of its own"

Mark = tuple[str, object]
"""A generator's name for a message, and a value that tells one of its streams from another."""

# The replications after which an unused input is reported. One that the model's code names may be
# waiting for a rare branch, and is given longer.
_ALERT_IF_UNNAMED, _ALERT_IF_NAMED = 4, 32
_SAMPLING = re.compile("rand|rng|generator|rvs|dist|sample|expo|variate", re.IGNORECASE)
_WIRING = "This is usually a wiring fault: check that the model uses the draw."


class FirstCalls:
    """The seed and state checks on a simulator's first few calls in this process."""

    def __init__(self, simulator: Any, isolation: Isolation) -> None:
        self._simulator, self._isolation = simulator, isolation
        self._state: list[object] | None = None
        self._marks: dict[object, set[Mark]] = {}
        self._sizes: list[dict[str, float]] = []
        self._has_code = True

    @contextmanager
    def call(self, label: object, *, in_thread: bool) -> Iterator[list[IUQWarning]]:
        """Observe the call with the seed label `label`. Warnings are added to the yielded list."""
        warnings: list[IUQWarning] = []
        if not self._sizes:
            self._has_code = bool(Reachable(self._simulator).codes)
            self._sizes.append(_sizes(self._simulator))
        first = in_thread and self._state is None
        if first:
            self._state = _state(self._simulator)
        if not self._has_code or len(self._marks) >= 2 or label in self._marks:
            yield warnings
        else:
            with _Streams(self.changed if first else None) as streams:
                yield warnings
            self._marks[label] = streams.marks
            if len(self._marks) == 2 and (fixed := _constant_generators(*self._marks.values())):
                warnings.append(_constant_seed_warning(fixed))
        if first and not self.changed():
            self._isolation.keeps_state = False
        if len(self._sizes) <= _CALLS_TO_SEE_GROWTH:
            self._sizes.append(_sizes(self._simulator))

    def changed(self) -> bool:
        """Whether the model has changed its variables, in which case threads must take turns."""
        if not self._isolation.keeps_state and self._state != _state(self._simulator):
            self._isolation.keeps_state = True
        return bool(self._isolation.keeps_state)

    def growing_variables(self) -> list[str]:
        """The labels of variables that grew over the first calls. They are returned only once."""
        if len(self._sizes) != _CALLS_TO_SEE_GROWTH + 1:
            return []
        series = {k: [sizes.get(k, 0) for sizes in self._sizes] for k in self._sizes[-1]}
        self._sizes.append({})
        steps = {label: [b - a for a, b in pairwise(sizes)] for label, sizes in series.items()}
        # A list that each call clears can grow by chance, but seldom by much more in total than in
        # its largest step. A variable that grows by 1 a call merely counts the calls.
        return [
            k for k, s in steps.items() if min(s) >= 0 and sum(s) > 1.5 * max(s) and max(s) != 1
        ]


def state_leak_warning(variables: list[str]) -> IUQWarning:
    """The warning for a model whose `variables` grow from call to call, changing its output."""
    named = ", ".join(sorted({repr(label.rpartition("'s ")[2]) for label in variables})[:3])
    return IUQWarning(
        "The model gave another output when a replication was run again, and it carries "
        f"{named} over from one call to the next. Replications then depend on those before "
        "them, so the interval is wrong.",
        code="state-leak",
        remedy="Reset such lists and counters at the start of the model.",
    )


def _sizes(simulator: Any) -> dict[str, float]:
    """By label, the length of each container and the value of each number, outside closures."""
    return {
        found.label: len(value) if isinstance(value, CONTAINERS) else float(value)
        for found in Reachable(simulator).variables
        if not found.in_closure and isinstance(value := found.value, (*CONTAINERS, Real))
    }


def _state(simulator: Any) -> list[object]:
    """A snapshot of the model's variables, which differs from a later one if any has changed."""
    variables = Reachable(simulator).variables
    # A closure that holds a lock or the like was written for threads.
    locks = (threading.__name__, "_thread")
    if any(type(v.value).__module__ in locks and v.in_closure for v in variables):
        variables = [found for found in variables if not found.in_closure]
    state = [_fingerprint(found) for found in variables]
    if "salabim" in sys.modules:
        # salabim keeps the current simulation in a global variable, so no two states may be equal.
        state.append(object())
    return state


def _fingerprint(found: Variable) -> object:
    value = found.value
    if isinstance(value, Number | str | None):
        return repr(value)
    if isinstance(value, CONTAINERS):
        items = list(value.values() if isinstance(value, dict) else value)
        return len(items), hash(tuple(map(id, items[:_LARGEST_COMPARED])))
    if not callable(value) and found.depth < 2:
        with suppress(Exception):  # an array, a data frame or a generator changes in place
            if (getattr(value, "nbytes", 0) or sys.getsizeof(value)) < _LARGEST_COMPARED:
                array = value.numpy(force=True) if isinstance(value, torch.Tensor) else value
                return id(value), hash(pickle.dumps(array))
    return id(value)


class _Streams:
    """Records the random streams that a call seeds and draws from, using Python's profiler.

    `periodic_check` is called at ever longer intervals while the model runs.
    """

    def __init__(self, periodic_check: Callable[[], object] | None) -> None:
        self.marks: set[Mark] = set()
        self._periodic_check = periodic_check
        self._n_events = 0
        self._next_look = 1
        self._seeded: dict[random.Random, object] = {}
        self._twisters: dict[Any, str] = {np.random: "NumPy's global generator"}

    def __enter__(self) -> "_Streams":
        self._active = sys.getprofile() is None
        if self._active:
            sys.setprofile(self._event)
        return self

    def __exit__(self, *error: object) -> None:
        if self._active:
            sys.setprofile(None)
        self._mark_twisters()
        for generator, seed in self._seeded.items():
            if seed is not None and generator.getstate()[1][-1] != _UNUSED_TWISTER:
                shared = generator is getattr(random.random, "__self__", None)
                self.marks.add(("Python's random module" if shared else _OWN, repr(seed)))
        seed = torch.initial_seed()
        if not torch.get_rng_state().equal(torch.Generator().manual_seed(seed).get_state()):
            self.marks.add(("torch's global generator", seed))

    def _event(self, frame: FrameType, event: str, argument: Any) -> None:
        self._n_events += 1
        code = frame.f_code
        if code is Isolation.reseed.__code__ or self._n_events > _MOST_EVENTS:
            sys.setprofile(None)  # `reseed` starts an analysis inside the model, with its own seeds
        elif event == "call" and code is random.Random.seed.__code__:
            self._seeded[frame.f_locals["self"]] = frame.f_locals["a"]
        elif event == "call" and code.co_name == "inner":
            self._mark_sequence(frame)
        elif event == "return" and "RandomState" in code.co_names:
            for value in (argument, *frame.f_locals.values()):
                if type(value) is np.random.RandomState and value is not np.random.mtrand._rand:
                    self._twisters[value] = _OWN
        if self._n_events >= self._next_look:
            self._next_look += 1 + self._next_look // 3
            self._mark_twisters()
            if self._periodic_check is not None:
                self._periodic_check()

    def _mark_sequence(self, frame: FrameType) -> None:
        # NumPy's generators are compiled, but hand their SeedSequence to one Python wrapper.
        arguments, caller = frame.f_locals.get("args"), frame.f_back
        sequence = arguments[0] if type(arguments) is tuple and arguments else None
        if type(sequence) is not np.random.SeedSequence or caller is None:
            return
        chosen = not isinstance(sequence.entropy, int) or sequence.entropy < _FROM_THE_SYSTEM
        if chosen and not caller.f_code.co_filename.startswith(_PACKAGE):
            self.marks.add((_OWN, repr(sequence)))

    def _mark_twisters(self) -> None:
        for generator, name in self._twisters.items():
            state = generator.get_state(legacy=False)["state"]
            if state.get("pos", _UNUSED_TWISTER) != _UNUSED_TWISTER:
                self.marks.add((name, state["key"][:4].tobytes()))


def _constant_generators(first: set[Mark], second: set[Mark]) -> list[str]:
    """The generators that gave two calls the same stream."""
    names = {name for name, _ in first & second}
    # If another generator does follow the seed, the constant one just builds fixed model data.
    if any(name == _OWN for name, _ in first ^ second):
        names.discard(_OWN)
    return sorted(names)


def _constant_seed_warning(generators: list[str]) -> IUQWarning:
    return IUQWarning(
        f"The model ignores `seed`: it starts {' and '.join(generators)} from the same value in "
        "every call. Replications then repeat that randomness, so the interval is too narrow and "
        "in the wrong place.",
        code="constant-seed",
        remedy="Pass `seed` on, as in np.random.default_rng(seed), ciw.seed(seed) or salabim's "
        "Environment(random_seed=seed). A vectorised simulator has draw.generator.",
    )


class InputUsage:
    """A record of which inputs the simulator has drawn from or read, over all replications."""

    def __init__(self, simulator: Any, inputs: InputSet) -> None:
        self._simulator, self._inputs = simulator, inputs
        self._n_seen = 0
        self._unused = list(inputs)
        self._mean_only = [name for name, model in inputs.items() if _has_shape(model)]
        self._alerted = False

    def add(self, part: Replications) -> list[IUQWarning]:
        """Count these replications. At most once, return early warnings of inputs not yet used."""
        n_before = self._n_seen
        self._n_seen += len(part)
        self._unused = [name for name in self._unused if name not in part.drawn | part.read]
        self._mean_only = [n for n in self._mean_only if n not in part.drawn | part.read_std]
        if self._alerted or not self._unused:
            return []
        suspects = self._unused if self._n_seen >= _ALERT_IF_NAMED else []
        if n_before < _ALERT_IF_UNNAMED <= self._n_seen < _ALERT_IF_NAMED:
            reachable = Reachable(self._simulator)
            suspects = [name for name in self._unused if not reachable.mentions(name)]
        self._alerted = bool(suspects)
        return [
            IUQWarning(
                f"In its first replications the simulator never drew from or read {name!r}.",
                code="input-unused-so-far",
                subject=name,
                remedy=f"{_WIRING} If only a rare branch needs it, the run can go on.",
            )
            for name in suspects
        ]

    def warnings(self) -> list[IUQWarning]:
        """A warning for each input that no replication has used, or has used only the mean of."""
        found = [
            IUQWarning(
                f"In {self._n_seen:,} replications the simulator never drew from or read "
                f"{name!r}, so that uncertainty is missing from the interval.",
                code="input-unused",
                subject=name,
                remedy=_WIRING,
            )
            for name in self._unused
            if self._n_seen
        ]
        mean_only = [name for name in self._mean_only if name not in self._unused]
        if mean_only and self._assumes_a_family():
            found += [
                IUQWarning(
                    f"The simulator reads only the mean of {name!r}, so the spread and the family "
                    "of the data have no effect on the output.",
                    code="only-mean-used",
                    subject=name,
                    remedy="If the model samples such values itself, take them from the draw "
                    "instead. If it assumes a family, as MM1 does the exponential, give the input "
                    "that family, so that its fit is checked.",
                )
                for name in mean_only
            ]
        return found

    def _assumes_a_family(self) -> bool:
        """Whether the model is built in or samples for itself, unlike a plain formula of means."""
        codes = Reachable(self._simulator).codes
        return not codes or any(_SAMPLING.search(name) for c in codes for name in c.co_names)


def _has_shape(model: InputModel) -> bool:
    """Whether an input has a positive std. A "normal" one is taken for an uncertain constant."""
    spread = "std" in model.moment_names and model.fitted[model.moment_names.index("std")] > 0
    return bool(spread) and model.description != "normal"
