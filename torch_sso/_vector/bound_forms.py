"""The ways in which people write bounds, each read as a low and a high side."""

import math
from typing import Any

import numpy as np
from scipy.optimize import Bounds as SciPyBounds
from torch import Tensor

Side = Tensor | np.ndarray | float | list[Any] | tuple[Any, ...] | None
Bounds = tuple[Side, ...] | list[Any] | Tensor | np.ndarray | SciPyBounds


def two_sides(bounds: Any) -> tuple[Any, Any]:
    """Lists become arrays, and the sides are not checked otherwise."""
    if isinstance(bounds, SciPyBounds):  # which turns a number into an array of one
        low, high = (
            side.reshape(()) if side.size == 1 else side for side in map(np.asarray, sides_of(bounds))
        )
        return low, high
    is_array = isinstance(bounds, Tensor | np.ndarray)
    if not (bounds.ndim if is_array else isinstance(bounds, tuple | list)):
        _refuse(bounds)
    if is_array:
        are_pairs = bounds.shape[1:] == (2,)
    else:
        # Two arrays are two sides, whatever their length.
        kinds = (tuple, list) if len(bounds) == 2 else (tuple, list, Tensor, np.ndarray)
        are_pairs = all(isinstance(each, kinds) and _is_pair(each) for each in bounds)
    if are_pairs and len(bounds) == 2:
        (a, b), (c, d) = bounds.tolist() if is_array else bounds
        are_pairs, are_sides = _is_range(a, b) and _is_range(c, d), _is_range(a, c) and _is_range(b, d)
        if are_pairs and are_sides and (b != c or b is None):
            raise TypeError(
                f"These bounds are ambiguous. As a pair for each entry, as in SciPy, they are {a} to {b} and "
                f"{c} to {d}. As the lows and the highs, as in BoTorch, they are {a} to {c} and {b} to {d}. "
                "Give the sides as two tensors: bounds=(low, high)."
            )
    if are_pairs and len(bounds):
        bounds = bounds.T if is_array else list(zip(*bounds))
    if len(bounds) != 2:
        _refuse(bounds)
    return _from_list(bounds[0], -math.inf), _from_list(bounds[1], math.inf)


def sides_of(bounds: SciPyBounds) -> list[Any]:
    return [bounds.lb, bounds.ub]


def describe(value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"a {type(value).__name__} of length {len(value)}"
    if isinstance(value, Tensor | np.ndarray):
        return f"{value.dtype} in the shape {tuple(value.shape)}"
    return type(value).__name__


def _is_range(low: Any, high: Any) -> bool:
    """Whether a finite number lies in it."""
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    return bool(-math.inf < high >= low < math.inf)


def _is_pair(item: Any) -> bool:
    if isinstance(item, tuple | list):
        return len(item) == 2 and not any(isinstance(x, tuple | list) or getattr(x, "ndim", 0) for x in item)
    return bool(item.shape == (2,))


def _from_list(side: Any, open_end: float) -> Any:
    def numbers(item: Any) -> Any:
        if isinstance(item, tuple | list):
            return list(map(numbers, item))
        return open_end if item is None else item.tolist() if isinstance(item, Tensor | np.ndarray) else item

    if not isinstance(side, tuple | list) and getattr(side, "dtype", None) != np.dtype(object):
        return side
    try:
        return np.array(numbers(numbers(side)))
    except ValueError:
        raise TypeError("The lists in bounds have uneven lengths. Give each shape its own group.") from None


def _refuse(bounds: Any) -> None:
    raise TypeError(
        "bounds must be a pair (low, high), a pair for each entry, a 2 × d tensor or scipy.optimize.Bounds, "
        f"got {describe(bounds)}."
    )
