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

    def only(self: Part, rows: Tensor) -> Part:
        part = copy.copy(self)
        part.keep(rows)
        return part


def rows_of(mask: Tensor, count: int) -> Tensor:
    """Where `mask` holds. Knowing the `count` spares a synchronisation."""
    return mask.to(torch.uint8).argsort(descending=True, stable=True)[:count]


def dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(1)


def norm(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=1)


def choose(mask: Tensor, chosen: Tensor, other: Tensor | float) -> Tensor:
    """Row by row, so that nothing of the other is left, even if that is NaN."""
    return torch.where(mask[:, None], chosen, other)


def times(vectors: Tensor, matrices: Tensor) -> Tensor:
    return torch.bmm(vectors.contiguous().view(len(vectors), 1, -1), matrices)[:, 0]
