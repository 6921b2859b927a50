"""Parameters of one shape as a batch of matrices, with Adam's moments along their axes."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_sso._vector.flat import FlatView, entry_count, local
from torch_sso._vector.matrix_view import block_size, matrix_shape
from torch_sso._vector.ranks import is_cut
from torch_sso.lqnsso._stochastic.axes import Axes

_BLOCK = 64
_LONG, _LOPSIDED = 256, 16  # a side that is this long, and this many times the other, has no axes
_FLOOR = 1e-8  # of a matrix's mean square: below it, an axis has only rounding to show
_SAMPLED_WHOLE = 4096  # entries
# Multiples of 3 come late, or a sample would keep to one place of a kernel.
_STRIDES = (16, 8, 10, 14, 20, 11, 13, 17, 19, 12, 15, 9, 7, 5, 6, 4, 3, 2, 1)


class Form(NamedTuple):
    """This rank's part of a parameter as a matrix. A side without axes has blocks of size 1."""

    rows: int
    columns: int
    left: int
    right: int
    stride: int  # between the columns that are sampled
    whole_left: int  # what `left` is where the parameter is not sharded

    @classmethod
    def of(cls, param: Tensor, may_turn: bool) -> "Form":
        sides, part = matrix_shape(param), local(param)
        may_turn = may_turn and param.dim() > 1
        left, right = (
            block_size(side, _BLOCK) if may_turn and 1 < side <= max(_LONG, _LOPSIDED * other) else 1
            for side, other in (sides, sides[::-1])
        )
        rows, columns = (len(part), sides[1]) if param.dim() > 1 or is_cut(param) else (1, part.numel())
        width = columns + -columns % right
        stride = (
            next(each for each in _STRIDES if not width % each) if math.prod(sides) > _SAMPLED_WHOLE else 1
        )
        return cls(rows, columns, 1 if is_cut(param) else left, right, stride, left)

    @property
    def padded(self) -> tuple[int, int]:
        return self.rows + -self.rows % self.left, self.columns + -self.columns % self.right


class Stack:
    """`mean` and `square` are in the shape (matrices × blocks of columns, rows, columns in a block)."""

    def __init__(self, view: FlatView, members: list[int], form: Form) -> None:
        self.members, self.form, self._ranks = members, form, view.ranks
        (height, width), count = form.padded, len(members)
        self.shape, self._strips = (
            torch.Size([count, height, width]),
            width // form.right if form.right > 1 else 1,
        )
        self._entries = entry_count(view.params[members[0]])  # over all ranks
        self._is_padded = form.padded != form[:2]
        like = torch.zeros(0, dtype=view.dtype, device=view.device)
        self.mean, self.square = (self.in_strips(like.new_zeros(self.shape)) for _ in range(2))
        self.left, self.right = (
            Axes(count * side // size, size, like, view.ranks) if size > 1 else None
            for side, size in ((height, form.left), (width, form.right))
        )

    def flat_parts(self, tensors: list[Tensor]) -> list[Tensor]:
        """One for each member, as vectors that make a tensor of the stack's `shape` when they are joined."""
        if not self._is_padded:
            return [tensor.reshape(-1) for tensor in tensors]
        (count, height, width), (rows, columns, *_) = self.shape, self.form
        matrices = torch.stack(tensors).view(count, rows, columns)
        return [F.pad(matrices, (0, width - columns, 0, height - rows)).view(-1)]

    def cropped(self, matrices: Tensor, shape: torch.Size) -> tuple[Tensor, ...]:
        """Each member's, in the `shape` of its parameter."""
        if self._is_padded:
            matrices = matrices[:, : self.form.rows, : self.form.columns]
        return matrices.reshape(len(self.members), *shape).unbind()

    def to_axes(self, matrices: Tensor, observes: bool) -> Tensor:
        if self.left:
            matrices = torch.bmm(self.left.vectors, self._in_bands(matrices))
            if observes:
                self.left.observe(matrices)
            matrices = matrices.view(self.shape)
        strips = self.in_strips(matrices)
        if self.right:
            strips = torch.bmm(strips, self.right.vectors.mT)
            if observes:
                self.right.observe(strips.mT)
        return strips

    def from_axes(self, strips: Tensor) -> Tensor:
        matrices = self.whole(torch.bmm(strips, self.right.vectors) if self.right else strips)
        return (
            torch.bmm(self.left.vectors.mT, self._in_bands(matrices)).view(self.shape)
            if self.left
            else matrices
        )

    def refresh(self) -> None:
        """The mean turns with the axes exactly, and the squares as if its entries were independent."""
        if self.left:
            turn = self.left.refresh()
            self.mean, self.square = (
                self.in_strips(torch.bmm(weights, self._in_bands(self.whole(each))).view(self.shape))
                for weights, each in ((turn, self.mean), (turn.square(), self.square))
            )
        if self.right:
            turn = self.right.refresh().mT
            self.mean, self.square = torch.bmm(self.mean, turn), torch.bmm(self.square, turn.square())
        if self.left or self.right:
            squares = self.square.view(len(self.members), self.shape[1:].numel())
            sums = self._ranks.total(squares.sum(1, keepdim=True))
            squares.clamp_min_(sums.mul_(_FLOOR / max(self._entries, 1)))

    def in_strips(self, matrices: Tensor) -> Tensor:
        if self._strips == 1:
            return matrices
        count, height, width = self.shape
        strips = matrices.view(count, height, self._strips, width // self._strips).transpose(1, 2)
        return strips.flatten(0, 1).contiguous()

    def whole(self, strips: Tensor) -> Tensor:
        """The inverse of `in_strips`."""
        if self._strips == 1:
            return strips
        return strips.unflatten(0, (len(self.members), self._strips)).transpose(1, 2).reshape(self.shape)

    def _in_bands(self, matrices: Tensor) -> Tensor:
        return matrices.reshape(-1, self.form.left, self.shape[2])
