"""A group's bounds in a checkpoint's body."""

import math
from typing import Any

import torch

from torch_sso._vector.bound_forms import Bounds
from torch_sso._vector.bounds import exact_sides


def encode_bounds(bounds: Bounds | None) -> list[Any] | None:
    return None if bounds is None else [side.numpy() for side in exact_sides(bounds)]


def decode_bounds(sides: list[Any] | None) -> Bounds | None:
    """Each side is None, a number, or a float64 tensor on the host. A tool may have dropped their arrays."""
    if sides is None or any(side is None for side in sides):
        return None
    low, high = (
        torch.from_numpy(side) if side.ndim else None if math.isinf(side) else float(side) for side in sides
    )
    return low, high
