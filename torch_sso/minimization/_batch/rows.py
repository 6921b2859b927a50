"""State with one row for each unfinished problem, and arithmetic on rows."""

import copy
from typing import TypeVar

import torch
from torch import Tensor

Part = TypeVar("Part", bound="Rowwise")


class Rowwise:
    """Each of its tensors has a row for each problem."""

    def keep(self, rows: Tensor) -> None:
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(self, name, value.index_select(0, rows))

    def close_up(self, holes: Tensor, movers: Tensor, count: int) -> None:
        """Keep `count` rows, after the `movers` have filled the `holes`. No tensor may share its memory."""
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(self, name, value.index_copy_(0, holes, value.index_select(0, movers))[:count])

    def only(self: Part, rows: Tensor) -> Part:
        part = copy.copy(self)
        part.keep(rows)
        return part


def rows_of(mask: Tensor, count: int) -> Tensor:
    """Where `mask` holds. Knowing the `count` spares a synchronisation."""
    return mask.to(torch.uint8).argsort(descending=True, stable=True)[:count]


def dot(first: Tensor, second: Tensor) -> Tensor:
    return torch.linalg.vecdot(first, second)


def is_within(sizes: Tensor, share: float, limits: Tensor) -> Tensor:
    """In every entry of a row. A reduction of floats is several times as fast as one of booleans."""
    return torch.sub(sizes, limits, alpha=share).amax(1) <= 0


def norm(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=1)


def choose(mask: Tensor, chosen: Tensor, other: Tensor | float) -> Tensor:
    """Row by row, so that nothing of the other is left, even if that is NaN."""
    return torch.where(mask[:, None], chosen, other)


def times(vectors: Tensor, matrices: Tensor) -> Tensor:
    return torch.bmm(vectors.contiguous().view(len(vectors), 1, -1), matrices)[:, 0]
