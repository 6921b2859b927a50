"""The preconditioner's product with one vector, in the few launches that an accelerator wants."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_sso._vector.flat import FlatView
from torch_sso._vector.matrix_view import MatrixStack
from torch_sso._vector.transfer import can_write_product, upload

_LARGEST = 2**25  # entries. Above this, launches matter less than the five vectors that packing takes.


def is_worth_packing(view: FlatView) -> bool:
    return view.device.type != "cpu" and can_write_product(view.device) and view.length <= _LARGEST


class _Group(NamedTuple):
    """All matrices of one shape, whose sides have blocks of these `sizes`."""

    stack: MatrixStack
    sizes: tuple[int, int]

    def packed(self, matrices: Tensor) -> Tensor:
        """Padded with zeros to whole blocks, in the order: row in its block, block, matrix, column."""
        (count, rows, columns), (left, right) = matrices.shape, self.sizes
        whole = F.pad(matrices, (0, -columns % right, 0, -rows % left))
        return whole.view(count, whole.shape[1] // left, left, whole.shape[2]).permute(2, 1, 0, 3)


class _Product(NamedTuple):
    """Of a batch of `blocks` with the `source`, from the left."""

    blocks: Tensor
    source: Tensor
    target: Tensor


class Packed:
    """Gathers a vector into an order in which each side of each shape is one strided batch of products.

    `factors` has a left and a right one for each of the `stacks`, as in `Kronecker`.
    """

    def __init__(self, view: FlatView, stacks: list[MatrixStack], factors: list[list[Tensor]]) -> None:
        self._view, self.stacks = view, stacks
        self._groups = [
            _Group(stack, (left.shape[-1], right.shape[-1])) for stack, (left, right) in zip(stacks, factors)
        ]
        places = torch.arange(1, view.length + 1, dtype=torch.int32, device="cpu")[None]  # 0 is padding
        parts = [group.packed(group.stack.gather(places)[0]) for group in self._groups]
        self._shapes = [part.shape for part in parts]
        order = torch.cat([places[0, :0], *(part.flatten() for part in parts)])
        is_left_out = places.new_ones(view.length + 1, dtype=torch.bool).index_fill_(0, order.long(), False)
        order = torch.cat([order, places[0, is_left_out[1:]]])
        self._buffers = torch.zeros(2, len(order), dtype=view.dtype, device=view.device)
        # A product goes from one buffer to the other, so a group with blocks on one side ends in the second.
        ends = torch.arange(len(order), dtype=torch.int32, device="cpu")
        for group, own in zip(self._groups, self._split(ends)):
            own += len(order) * ((group.sizes[0] > 1) != (group.sizes[1] > 1))
        back = ends.new_empty(view.length + 1).index_put_((order,), ends)[1:]
        self._back, self._order = upload(back, view.device), upload(order.sub_(1).clamp_(0), view.device)
        self.replace(factors)

    def replace(self, factors: list[list[Tensor]]) -> None:
        """By others with the same sizes of blocks."""
        view, self._products = self._view, []
        diagonal = torch.ones(self._buffers.shape[1], dtype=view.dtype, device="cpu")
        views = zip(self._split(diagonal), *map(self._split, self._buffers))
        for group, (left, right), (scales, here, there) in zip(self._groups, factors, views):
            stack, (height, width) = group.stack, group.sizes
            rows = left[:, stack.rows, 0] if height == 1 else left.new_ones(stack.count, stack.shape[0], 1)
            columns = right[:, :, 0] if width == 1 else right.new_ones(stack.count, stack.shape[1], 1)
            scales.copy_(group.packed(rows.to(view.dtype) * columns.mT.to(view.dtype)))
            if height > 1:
                batches = (each.flatten(1, 2).transpose(0, 1) for each in (here, there))
                self._products.append(_Product(self._uploaded(left.transpose(0, 1)), *batches))
                here, there = there, here
            if width > 1 and here.numel():
                shape = math.prod(here.shape[:2]), -1, width
                batches = (each.view(shape).permute(1, 2, 0) for each in (here, there))
                self._products.append(_Product(self._uploaded(right), *batches))
        self._diagonal = upload(diagonal, view.device)

    def multiply(self, vector: Tensor, out: Tensor, transposed: bool) -> Tensor:
        """Each matrix X becomes L X Rᵀ, or Lᵀ X R. `out` may be `vector`."""
        torch.index_select(vector, 0, self._order, out=self._buffers[0]).mul_(self._diagonal)
        for blocks, source, target in self._products:
            torch.bmm(blocks.mT if transposed else blocks, source, out=target)
        return torch.index_select(self._buffers.view(-1), 0, self._back, out=out)

    def _split(self, packed: Tensor) -> list[Tensor]:
        sizes = [shape.numel() for shape in self._shapes]
        return [part.view(shape) for part, shape in zip(packed[: sum(sizes)].split(sizes), self._shapes)]

    def _uploaded(self, blocks: Tensor) -> Tensor:
        return upload(blocks.flatten(0, 1), self._view.device, self._view.dtype)
