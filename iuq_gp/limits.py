"""The sizes past which a request is refused at once, and checks on numeric settings."""

from numbers import Integral, Real

from .errors import InputError

MAX_MEASURES = 100
MAX_SCENARIOS = 200
MAX_MOMENTS = 200
MAX_DESIGN_POINTS = 5_000
MAX_OBSERVATIONS = 10_000_000
MAX_CENSORED = 1_000_000
MAX_SUMMARISED = 10**12
MAX_RESAMPLES = 10_000_000


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """Return `value` as an int, or refuse it unless it is whole and in range. 1e4 is whole."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if whole and isinstance(value, Real) and not isinstance(value, bool):
        number = value.__trunc__()
        if least <= int(number) and (most is None or int(number) <= most):
            return int(number)
    allowed = f"{least:,} or more" if most is None else f"from {least:,} to {most:,}"
    raise InputError(f"{name} must be a whole number, {allowed}; got {value!r}.")


def fraction(name: str, value: object) -> float:
    """Return `value` as a float, or refuse it unless it lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95 for 95%; got {value!r}.")
    return float(value)
