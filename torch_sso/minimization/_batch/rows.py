"""State with one row for each unfinished problem, and arithmetic on rows."""

import copy
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

Part = TypeVar("Part", bound="Rowwise")
_STACKED = 16  # entries in a row


class Rowwise:
    """Each of its tensors has a row for each problem."""

    def keep(self, rows: Tensor) -> None:
        keep_each([self], rows)

    def close_up(self, holes: Tensor, movers: Tensor, count: int) -> None:
        """Keep `count` rows, after the `movers` have filled the `holes`. No tensor may share its memory."""
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(self, name, value.index_put_((holes,), value.index_select(0, movers))[:count])

    def only(self: Part, rows: Tensor) -> Part:
        part = copy.copy(self)
        part.keep(rows)
        return part


class Positions(Rowwise):
    """`x` is held in the widest dtype, and has values of the problem's `dtype`."""

    def __init__(self, x: Tensor, sides: list[Tensor] | None) -> None:
        self.dtype, self.has_box, self.x = x.dtype, bool(sides), widened(x)
        if sides:
            self.low, self.high = (side.reshape(x.shape).to(self.x) for side in sides)

    def placed(self, move: Tensor) -> Tensor:
        """Within the box, and rounded to the `dtype`. A row that would not be finite stays where it is."""
        new = self.x + move
        new = (new.clamp_(self.low, self.high) if self.has_box else new).to(self.dtype).to(self.x.dtype)
        return choose(norm(new - new) == 0, new, self.x)


def keep_each(parts: list[Rowwise], rows: Tensor) -> None:
    """On an accelerator, tensors of one kind are stacked first, which saves launches."""
    kinds: dict[Any, list[tuple[Rowwise, str, Tensor]]] = defaultdict(list)
    for part in parts:
        for name, value in vars(part).items():
            if isinstance(value, Tensor):
                is_small = not rows.is_cpu and value.shape[1:].numel() <= _STACKED
                kinds[(value.dtype, value.shape) if is_small else id(value)].append((part, name, value))
    for alike in kinds.values():
        tensors = [tensor for _, _, tensor in alike]
        if len(tensors) > 2:
            kept = list(torch.stack(tensors).index_select(1, rows))
        else:
            kept = [tensor.index_select(0, rows) for tensor in tensors]
        for (part, name, _), tensor in zip(alike, kept):
            setattr(part, name, tensor)


def joined(parts: Sequence[Part]) -> Part:
    whole = copy.copy(parts[-1])
    for name, value in vars(whole).items():
        if isinstance(value, Tensor):
            setattr(whole, name, torch.cat([getattr(part, name) for part in parts]))
    return whole


def fill(rows: Tensor, value: float, *tensors: Tensor) -> None:
    """`tensor[rows] = value` would wait for the device, to send it the value."""
    for tensor in tensors:
        tensor.index_fill_(0, rows, value)


def rows_of(mask: Tensor, count: int) -> Tensor:
    """Where `mask` holds. Knowing the `count` spares a synchronisation."""
    return mask.view(torch.uint8).argsort(descending=True, stable=True)[:count]


def widened(x: Tensor) -> Tensor:
    """In float64, unless the device has none."""
    try:
        return x.double()
    except TypeError:
        return x


def dot(first: Tensor, second: Tensor) -> Tensor:
    return torch.linalg.vecdot(first, second)


def norm(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=1)


def choose(mask: Tensor, chosen: Tensor, other: Tensor | float) -> Tensor:
    """Row by row, so that nothing of the other is left, even if that is NaN."""
    if not isinstance(other, Tensor):
        other = constant(other, chosen.dtype, chosen.device)
    return torch.where(mask.view(-1, *[1] * (chosen.dim() - 1)), chosen, other)


@cache
def constant(value: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Given a number, `torch.where` would make this again with every call."""
    return torch.full((), value, dtype=dtype, device=device)


def are_finite(values: Tensor) -> Tensor:
    """In half the operations of torch's."""
    return values.abs() < math.inf


def unless(mask: Tensor, exception: Tensor) -> Tensor:
    """`mask & ~exception` in one operation."""
    return mask > exception


def times(vectors: Tensor, matrices: Tensor) -> Tensor:
    return torch.bmm(vectors.contiguous().view(len(vectors), 1, -1), matrices)[:, 0]
