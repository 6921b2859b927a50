"""A start that is a dict of tensors, as one vector for each problem."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sso._vector.bound_forms import describe, two_sides


class Unnamed(NamedTuple):
    """A problem in one tensor. `by_name` gives a tensor in that shape the form of the user's start."""

    fun: Callable[..., Any]
    x0: Any
    bounds: Any
    by_name: Callable[[Tensor], Any]


def unnamed(fun: Callable[..., Any], x0: Any, bounds: Any, batched: bool) -> Unnamed:
    if not isinstance(x0, Mapping) or not callable(fun):
        if isinstance(bounds, Mapping) and callable(fun):
            raise TypeError("Bounds by name need an x0 that is a dict.")
        return Unnamed(fun, x0, bounds, lambda x: x)
    names = _Names(x0, batched)
    sides = None if bounds is None else names.sides(bounds)
    return Unnamed(lambda x, *args: fun(names.split(x), *args), names.start, sides, names.split)


class _Names:
    """Numbers, lists and arrays take the tensors' dtype and device. In a batch, a number serves all rows."""

    def __init__(self, x0: Mapping[Any, Any], batched: bool) -> None:
        values = {name: _as_tensor(name, value) for name, value in x0.items()}
        given = [each for each in x0.values() if isinstance(each, Tensor) and each.is_floating_point()]
        if not values or len({(each.dtype, each.device) for each in given}) > 1:
            found = ", ".join(f"{name}: {each.dtype} on {each.device}" for name, each in values.items())
            raise ValueError(f"x0 needs tensors of one dtype on one device, got {found or 'none'}.")
        rows = {len(each) for each in values.values() if each.dim()} if batched else set()
        if batched and len(rows) != 1:
            found = ", ".join(f"{name}: {tuple(each.shape)}" for name, each in values.items())
            raise ValueError(f"With batched=True, x0's tensors need a row for each problem, got {found}.")
        self._batch = tuple(rows)
        self._shapes = {name: each.shape[len(rows) :] for name, each in values.items()}
        like = given[0] if given else torch.zeros((), dtype=torch.float64)
        self.start = self._joined({name: each.to(like) for name, each in values.items()}, "start")

    def split(self, x: Tensor) -> dict[Any, Tensor]:
        parts = x.split([shape.numel() for shape in self._shapes.values()], -1)
        return {
            name: part.reshape(x.shape[:-1] + shape)
            for (name, shape), part in zip(self._shapes.items(), parts)
        }

    def sides(self, bounds: Any) -> tuple[Tensor, Tensor]:
        """From a pair for some of the names, or one pair for all."""
        bounds = bounds if isinstance(bounds, Mapping) else dict.fromkeys(self._shapes, bounds)
        if unknown := [name for name in bounds if name not in self._shapes]:
            raise ValueError(f"There are bounds for {unknown}, but x0 has only {list(self._shapes)}.")
        lows, highs = {}, {}
        for name in self._shapes:
            pair = (None, None) if bounds.get(name) is None else two_sides(bounds[name])
            lows[name], highs[name] = map(exact_side, pair, (-math.inf, math.inf))
        return self._joined(lows, "low bound"), self._joined(highs, "high bound")

    def _joined(self, values: dict[Any, Tensor], what: str) -> Tensor:
        parts = []
        for name, shape in self._shapes.items():
            try:
                parts.append(values[name].expand((*self._batch, *shape)).reshape(*self._batch, shape.numel()))
            except RuntimeError as error:
                raise ValueError(
                    f"The {what} of {name!r} has shape {tuple(values[name].shape)}, which does not broadcast "
                    f"to {(*self._batch, *shape)}."
                ) from error
        return torch.cat(parts, -1)


def exact_side(side: Any, if_open: float) -> Tensor:
    """In float64 on the host, with any graph that it has."""
    side = if_open if side is None else side
    return side.cpu().double() if isinstance(side, Tensor) else torch.from_numpy(np.array(side, float))


def _as_tensor(name: Any, value: Any) -> Tensor:
    try:
        tensor = value.detach() if isinstance(value, Tensor) else torch.tensor(np.array(value))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"x0[{name!r}] must be a tensor or numbers, got {describe(value)}.") from error
    if tensor.is_complex():
        raise TypeError(f"x0[{name!r}] is complex. Give its real and imaginary parts a name each.")
    return tensor
