"""A group's bounds in a checkpoint's body, where they add no key to those that older releases saved."""

import math
from typing import Any

import torch

from torch_sso._checkpoint.snapshot import decode_array, encode_array
from torch_sso._vector.bound_forms import Bounds
from torch_sso._vector.bounds import exact_sides


def encode_bounds(bounds: Bounds | None) -> list[Any] | None:
    return None if bounds is None else [encode_array(side.numpy()) for side in exact_sides(bounds)]


def decode_bounds(encoded: list[Any] | None) -> Bounds | None:
    """Each side is None, a number, or a float64 tensor on the host."""
    if encoded is None:
        return None
    low, high = (
        torch.from_numpy(side) if side.ndim else None if math.isinf(side) else float(side)
        for side in map(decode_array, encoded)
    )
    return low, high
