"""The groups' bounds as two flat vectors, and what they mean for points, gradients and moves."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_sso._vector.bound_forms import SciPyBounds, sides_of
from torch_sso._vector.bounds import fitted_sides
from torch_sso._vector.flat import FlatView, Groups
from torch_sso._vector.ranks import is_sharded


def bounded_members(params: list[Tensor], groups: Groups) -> list[int]:
    """The places of those among `params` whose group has bounds."""
    bounded = {id(param) for group in groups if group.get("bounds") is not None for param in group["params"]}
    return [index for index, param in enumerate(params) if id(param) in bounded] if bounded else []


class Box:
    """`low` and `high` hold values of the parameters' own dtypes, so rounding cannot leave the box."""

    def __init__(self, view: FlatView, members: list[int]) -> None:
        self._view, self.members = view, members
        self.low, self.high = view.zeros().fill_(-math.inf), view.zeros().fill_(math.inf)
        self._read: list[Any] = []  # copies of the bounds as they were last read

    def refresh(self, groups: Groups) -> None:
        """Follow any change to the groups' bounds, or raise."""
        view, given = self._view, [group.get("bounds") for group in groups]
        watched = [sides_of(each) if isinstance(each, SciPyBounds) else each for each in given]
        if _same(watched, self._read):
            return
        fitted: dict[int, list[Tensor]] = {}
        for group, bounds in zip(groups, given):
            if bounds is not None:
                fitted.update(zip(map(id, group["params"]), fitted_sides(bounds, group["params"])))
        for side, (vector, unbounded) in enumerate(((self.low, -math.inf), (self.high, math.inf))):
            for param, piece in zip(view.params, view.split(vector.fill_(unbounded)).pieces):
                if id(param) in fitted:
                    piece.copy_(_own_part(fitted[id(param)][side], param))
        self._read = _copied(watched)

    def clamp(self, x: Tensor) -> Tensor:
        """In place."""
        return x.clamp_(self.low, self.high)

    def clamped_piece(self, member: int, piece: Tensor) -> Tensor:
        """A copy of one parameter's part of a point."""
        span = slice(*self._view.offsets[member : member + 2])
        return piece.clamp(self.low[span].view(piece.shape), self.high[span].view(piece.shape))


def _own_part(side: Tensor, param: Any) -> Tensor:
    if not is_sharded(param) or not side.dim():
        return side
    from torch.distributed.tensor import distribute_tensor

    whole = side.to(param.device).expand(param.shape).contiguous()
    return distribute_tensor(whole, param.device_mesh, param.placements).to_local()


def _copied(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_copied(item) for item in value]
    if isinstance(value, Tensor):
        return value.detach().clone()
    return value.copy() if hasattr(value, "copy") else value


def _same(value: Any, copy: Any) -> bool:
    """By value, because a tensor's version does not count writes through `.data` or NumPy."""
    if isinstance(value, tuple | list):
        return isinstance(copy, list) and len(value) == len(copy) and all(map(_same, value, copy))
    if isinstance(value, Tensor):
        alike = type(copy) is type(value.detach()) and (copy.device, copy.dtype) == (
            value.device,
            value.dtype,
        )
        return alike and torch.equal(value, copy)
    if type(value) is not type(copy) or getattr(value, "shape", ()) != getattr(copy, "shape", ()):
        return False
    return bool((value == copy).all() if hasattr(value, "shape") else value == copy)
