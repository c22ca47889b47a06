"""Reading a study file's key ``output``, which names outputs and measures.

Any measure that the package exports can be named. Its key is its class's name in lower case, with
underscores between words. That key's value names the outputs, and the other keys are the class's
other arguments, so that ``{ quantile = "wait", p = 0.9 }`` is ``Quantile("wait", p=0.9)``.
"""

import inspect
import re
from itertools import takewhile
from typing import Annotated, Any, NamedTuple

from msgspec import Meta

from .. import api
from ..errors import InputError, within
from ..measures.measure import Mean, Measure
from .tables import Table, as_toml, check_table, describe_type, keys_of, kind_of

_EXAMPLES = (
    'Write a name like "wait", a measure like { quantile = "wait", p = 0.95 }, '
    '{ share = "wait", at_most = 60 } or { ratio = ["cost", "treated"] }, or a list of these.'
)


class _Spelling(NamedTuple):
    """How a study file writes a measure: its class, its keys' `types`, and the `required` keys."""

    build: type[Measure]
    types: Table
    required: list[str]


def output_from(value: Any) -> str | Measure | list[str | Measure]:
    """Read the key ``output``: an output's name, a table for a measure, or a list of these."""
    with within("output"):
        if value == []:
            raise InputError(f"The list is empty. {_EXAMPLES}")
        return list(map(_measure_from, value)) if isinstance(value, list) else _measure_from(value)


def _measure_from(value: Any) -> str | Measure:
    if isinstance(value, str):
        return value
    spellings = _spellings()
    if not isinstance(value, dict) or value.keys().isdisjoint(spellings):
        raise InputError(f"{as_toml(value):.80} is no measure. {_EXAMPLES}")
    key = kind_of(value, {key: spelling.types for key, spelling in spellings.items()})
    build, types, required = spellings[key]
    for name in required:
        if name not in value:
            raise InputError(f"{key} needs {name}, {describe_type(types[name])}. {_EXAMPLES}")
    arguments = check_table(value, types)
    outputs = arguments.pop(key)
    return build(*([outputs] if isinstance(outputs, str) else outputs), **arguments)


def _spellings() -> dict[str, _Spelling]:
    """A `_Spelling` for the mean and each exported measure, under the key that selects it."""
    spellings = {}
    for build in (Mean, *(getattr(api, name) for name in api.__all__)):
        if inspect.isclass(build) and issubclass(build, Measure) and not inspect.isabstract(build):
            key = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", build.__name__).lower()
            spellings[key] = _spelling(key, build)
    return spellings


def _spelling(key: str, build: type[Measure]) -> _Spelling:
    types, required = keys_of(build)
    n = len(list(takewhile(lambda name: types[name] is str, required)))
    rule = Meta(min_length=n, max_length=n, description=f"{key} must list {n} outputs. {_EXAMPLES}")
    own: Table = {key: str if n == 1 else Annotated[list[str], rule]}
    others = {name: kind for name, kind in types.items() if name not in required[:n]}
    return _Spelling(build, own | others, required[n:])
