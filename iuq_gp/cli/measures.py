"""A study file's `output`: a name, a table for a measure, or a list of these.

Each kind of measure is a function in `_KINDS`, whose parameters are the table's keys.
"""

from collections.abc import Callable
from typing import Annotated, Any

from msgspec import Meta

from ..errors import InputError, within
from ..measures.measure import Mean, Measure, Ratio, Share
from ..measures.quantile import Quantile
from .tables import checked, keys_of, kind_of, spelt

_EXAMPLES = (
    'Write a name like "wait", a measure like { quantile = "wait", p = 0.95 }, '
    '{ share = "wait", at_most = 60 } or { ratio = ["cost", "treated"] }, or a list of these.'
)
_LEVEL = 'quantile needs a number p, as in { quantile = "wait", p = 0.95 }.'
_PAIR = 'ratio must name two outputs, as in { ratio = ["cost", "treated"] }.'


def _mean(mean: str) -> Measure:
    return Mean(mean)


def _quantile(quantile: str, p: Annotated[float, Meta(description=_LEVEL)]) -> Measure:
    return Quantile(quantile, p)


def _share(share: str, at_most: float | None = None, above: float | None = None) -> Measure:
    if (at_most is None) == (above is None):
        raise InputError(
            f"share needs either at_most or above, as in {{ share = {spelt(share)}, above = 60 }}."
        )
    return Share(share, at_most=at_most, above=above)


def _ratio(
    ratio: Annotated[list[str], Meta(min_length=2, max_length=2, description=_PAIR)],
) -> Measure:
    return Ratio(*ratio)


_KINDS: dict[str, Callable[..., Measure]] = {
    "mean": _mean,
    "quantile": _quantile,
    "share": _share,
    "ratio": _ratio,
}


def output_from(value: Any) -> str | Measure | list[str | Measure]:
    """A method's `output` argument."""
    with within("output"):
        if value == []:
            raise InputError(f"The list is empty. {_EXAMPLES}")
        return list(map(_one, value)) if isinstance(value, list) else _one(value)


def _one(value: Any) -> str | Measure:
    if isinstance(value, str):
        return value
    if not isinstance(value, dict) or value.keys().isdisjoint(_KINDS):
        raise InputError(f"{spelt(value):.80} is no measure. {_EXAMPLES}")
    function = _KINDS[kind_of(value, _KINDS)]
    return function(**checked(value, *keys_of(function)))
