"""Argument checks whose errors name the argument and the accepted values."""

import math
from collections.abc import Collection
from numbers import Integral
from typing import Any


def count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `minimum`."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return int(value)


def number(name: str, value: Any, *, positive: bool = False, below: float | None = math.inf) -> float:
    """Return `value` as a float, if it is not negative and is less than `below` (None admits infinity)."""
    result = _as_float(value)
    if not (result > 0 if positive else result >= 0) or (below is not None and result >= below):
        interval = f"{'(' if positive else '['}0, {'inf]' if below is None else f'{below:g})'}"
        raise ValueError(f"{name} must be a number in {interval}, got {value!r}")
    return result


def real(name: str, value: Any) -> float:
    if math.isnan(result := _as_float(value)):
        raise ValueError(f"{name} must be a number, got {value!r}")
    return result


def _as_float(value: Any) -> float:
    try:
        return math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError, RuntimeError):
        return math.nan


def choice(name: str, value: Any, options: Collection[str | None]) -> None:
    if value not in tuple(options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")


def switch(name: str, value: Any) -> None:
    if value is not None and not isinstance(value, bool):
        raise ValueError(f"{name} must be True, False or None, got {value!r}")
