"""A user's `bounds`: checking them, and fitting them to a parameter's dtype."""

import math
import numbers
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso._vector.bound_forms import describe, two_sides
from torch_sso._vector.ranks import is_sharded


def exact_sides(bounds: Any) -> list[Tensor]:
    """Low and high as whole float64 tensors on the host, each in its own shape."""
    return [_exact(side, name) for side, name in zip(two_sides(bounds), ("low", "high"))]


def fitted_sides(bounds: Any, params: list[Tensor]) -> list[list[Tensor]]:
    """For each parameter, the lowest and highest values of its dtype inside `bounds`, or raise."""
    for param in params:
        if not param.is_floating_point():
            raise TypeError(
                f"bounds need real floating-point parameters, got {param.dtype}. Put the others in a "
                'group of their own, with "bounds": None.'
            )
    lows, highs = (
        _shared_out(side, name, params) for side, name in zip(exact_sides(bounds), ("low", "high"))
    )
    rounded = cache(_rounded_inwards)  # parameters mostly share their sides
    return [rounded(low, high, param.dtype) for low, high, param in zip(lows, highs, params)]


def _shared_out(side: Tensor, name: str, params: list[Tensor]) -> list[Tensor]:
    """A side with a value for each entry of the group is cut up in order, and any other is broadcast."""
    sizes = {id(param): param.numel() for param in params}
    if side.shape == (count := sum(sizes.values()),):
        parts = dict(zip(sizes, side.split(list(sizes.values()))))
        return [parts[id(param)].view(param.shape) for param in params]
    for param in params:
        pairs = zip(reversed(side.shape), reversed(param.shape))
        if side.dim() > param.dim() or any(size not in (1, full) for size, full in pairs):
            raise ValueError(
                f"The {name} bound has shape {tuple(side.shape)}, which does not broadcast to a parameter of "
                f"shape {tuple(param.shape)}, nor has a value for each of the group's {count} entries. "
                "Give each shape its own parameter group."
            )
    return [side] * len(params)


def _exact(side: Any, name: str) -> Tensor:
    if side is None:
        side = -math.inf if name == "low" else math.inf
    if isinstance(side, numbers.Real):
        side = np.array(float(side))
    if isinstance(side, np.ndarray) and side.dtype.kind in "biuf":
        side = torch.from_numpy(side.astype(np.float64))
    if not isinstance(side, Tensor) or side.is_complex():
        raise TypeError(f"The {name} bound must be None, or one or more real numbers, got {describe(side)}.")
    whole: Any = side.detach()
    exact = (whole.full_tensor() if is_sharded(whole) else whole).cpu().to_dense().double()
    if exact.isnan().any():
        raise ValueError(f"The {name} bound holds NaN. Use None or an infinite entry for an open side.")
    return exact


def _rounded_inwards(low: Tensor, high: Tensor, dtype: torch.dtype) -> list[Tensor]:
    if (low > high).any():
        raise ValueError(f"The low bound is above the high one: {_first(low > high, low, high)}.")
    lowest, highest = low.to(dtype), high.to(dtype)
    up, down = lowest.new_tensor(math.inf), lowest.new_tensor(-math.inf)
    inner_low = torch.where(lowest.double() < low, lowest.nextafter(up), lowest)
    inner_high = torch.where(highest.double() > high, highest.nextafter(down), highest)
    if (fixed := low == high).any():  # at the nearest value that there is
        inner_low, inner_high = (torch.where(fixed, lowest, side) for side in (inner_low, inner_high))
    if (empty := (inner_low > inner_high) | (inner_low == up) | (inner_high == down)).any():
        raise ValueError(f"No finite {dtype} value lies within the bounds {_first(empty, low, high)}.")
    return [inner_low, inner_high]


def _first(mask: Tensor, low: Tensor, high: Tensor) -> str:
    index = tuple(mask.nonzero()[0].tolist())
    pair = tuple(side.expand(mask.shape)[index].item() for side in (low, high))
    return f"{pair} at index {index}" if index else str(pair)
