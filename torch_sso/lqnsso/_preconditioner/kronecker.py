"""The Kronecker preconditioner: coordinates in which a move Z is the move L Z Rᵀ of a weight matrix."""

import math
from collections.abc import Callable, Collection, Iterable
from typing import Any

import torch
from torch import Tensor

from torch_sso._vector.flat import FlatView
from torch_sso._vector.matrix_view import MatrixStack, batches_of_one_shape, block_size
from torch_sso.lqnsso._preconditioner.factor import Blocks, block_squares, correction, inverted
from torch_sso.lqnsso._preconditioner.packed import Packed, is_worth_packing

_LONG_SIDE = 256  # a longer one is diagonal, unless the other side is wide enough to pay for its blocks
_WIDE_ENOUGH = 16
_STACK_ENTRIES = 2**20  # larger temporaries leave the cache, and the allocator maps them afresh each time

Vectors = Callable[[], Iterable[Tensor]]  # flat vectors, a few at a time, as the rows of matrices
Sides = list[list[Blocks | None]]  # for each stack, its left and right one; None is the identity


class Kronecker:
    """A left and a right factor for each parameter that is not `left_out`.

    `factors` has them as float64 blocks on the host. They are the same on every rank: a sharded side is
    diagonal, and each rank uses its part of it. If it was fitted before the parameters were sharded, it keeps
    its blocks, and the ranks gather the rows for it.
    """

    def __init__(self, view: FlatView, largest_block: int, left_out: Collection[int] = ()) -> None:
        self._view, self.left_out = view, left_out
        self._like = torch.zeros(0, dtype=view.dtype, device=view.device)
        members = [index for index in range(len(view.params)) if index not in left_out]
        batches = batches_of_one_shape(view, members, _STACK_ENTRIES)
        self._stacks = [MatrixStack(view, members) for members in batches]
        self.shapes = [stack.shape for stack in self._stacks]
        self.reset(largest_block)

    def reset(self, largest_block: int) -> None:
        self._packed: Packed | None = None
        factors = [[self._identity(stack, side, largest_block) for side in (0, 1)] for stack in self._stacks]
        # A side of length 1 would only repeat the other side's scale.
        self.sides = [([i for i in (0, 1) if s[i] > 1] or [0]) if all(s) else [] for s in self.shapes]
        self.replace(factors)

    def replace(self, factors: list[list[Tensor]]) -> None:
        """Also copies them to the parameters' device and dtype."""
        self.factors = factors
        self._gathers = self._view.ranks.shards > 1 and any(left.shape[-1] > 1 for left, _ in factors)
        if self._packed:
            return self._packed.replace(self._by_shape(self._packed.stacks))
        self._forward = self._applied(lambda factor: factor)
        self._backward = self._applied(lambda factor: factor.mT)

    def move(self, coordinates: Tensor) -> Tensor:
        """Turn a move in these coordinates into the parameters' move, in place."""
        if packed := self._packing():
            return packed.multiply(coordinates, coordinates, transposed=False)
        rows = coordinates[None]
        return self.apply(self._forward, rows, rows)[0]

    def gradient(self, gradient: Tensor) -> Tensor:
        """A gradient in these coordinates."""
        if packed := self._packing():
            return packed.multiply(gradient, torch.empty_like(gradient), transposed=True)
        rows = gradient[None]
        return self.apply(self._backward, rows, rows.clone() if self.left_out else torch.empty_like(rows))[0]

    def apply(self, sides: Sides, rows: Tensor, out: Tensor) -> Tensor:
        """Multiply each parameter's part X of each row to `left X rightᵀ`. `out` may be `rows`."""
        for stack, (left, right) in zip(self._stacks, sides):
            if out is rows and not (left or right):
                continue
            given = stack.gather(rows)
            matrices = self._from_left(left, stack, given)
            if right and out is rows and right.write_from_right(matrices, given):
                continue
            stack.scatter(right.times(matrices.mT).mT if right else matrices, out)
        return out

    def fit(self, moves: Vectors, changes: Vectors, pairs: int, power: float) -> tuple[Sides, Sides]:
        """Fit the left factors to secant pairs in today's coordinates, and then the right ones.

        Returns what carries moves into the new coordinates, and what carries gradients.
        """
        for_moves, for_gradients = self._unchanged(), self._unchanged()
        self._forward = self._backward = []  # to be replaced, so they need not add to the peak of memory
        for side in (0, 1):
            for index, sums in self._sums(side, (moves, for_moves), (changes, for_gradients)).items():
                stack, factor = self._stacks[index], self.factors[index][side]
                step = correction(factor, sums[0], sums[1], pairs * stack.shape[1 - side], power)
                self.factors[index][side] = factor @ step
                for_moves[index][side] = self._blocks(index, side, inverted(step))
                for_gradients[index][side] = self._blocks(index, side, step.mT)
        self.replace(self.factors)
        return for_moves, for_gradients

    def state(self) -> list[list[Any]]:
        return [[factor.contiguous().numpy() for factor in pair] for pair in self.factors]

    def load(self, state: list[list[Any]]) -> None:
        self._packed = None
        self.replace([[torch.from_numpy(factor) for factor in pair] for pair in state])

    def _from_left(self, left: Blocks | None, stack: MatrixStack, matrices: Tensor) -> Tensor:
        if left and self._gathers and left.size > 1:
            return left.times(self._whole(stack, matrices))[:, :, stack.rows]
        return left.times(matrices) if left else matrices

    def _whole(self, stack: MatrixStack, matrices: Tensor) -> Tensor:
        """With the rows of all ranks."""
        whole = matrices.new_zeros(*matrices.shape[:2], *stack.shape)
        whole[:, :, stack.rows] = matrices
        return self._view.ranks.total(whole)

    def _packing(self) -> Packed | None:
        if not self._packed and not self._gathers and is_worth_packing(self._view):
            members = sorted(member for stack in self._stacks for member in stack.members)
            batches = batches_of_one_shape(self._view, members, math.inf)
            stacks = [MatrixStack(self._view, each) for each in batches]
            self._packed = Packed(self._view, stacks, self._by_shape(stacks))
        return self._packed

    def _by_shape(self, stacks: list[MatrixStack]) -> list[list[Tensor]]:
        """The factors of the stacks of each shape, joined."""
        pairs = {stack.members[0]: pair for stack, pair in zip(self._stacks, self.factors)}
        return [
            [torch.cat(side) for side in zip(*(pairs[member] for member in stack.members if member in pairs))]
            for stack in stacks
        ]

    def _identity(self, stack: MatrixStack, side: int, largest_block: int) -> Tensor:
        length, other = stack.shape[side], stack.shape[1 - side]
        sharded = side == 0 and self._view.ranks.shards > 1
        diagonal = not stack.is_matrix or sharded or (length > _LONG_SIDE and other < _WIDE_ENOUGH)
        size = 1 if diagonal or not length else block_size(length, largest_block)
        return torch.eye(size, dtype=torch.float64, device="cpu").repeat(
            stack.count, -(-length // size), 1, 1
        )

    def _blocks(self, index: int, side: int, blocks: Tensor) -> Blocks | None:
        rows = None if side else self._stacks[index].rows
        return Blocks(blocks, self._like, rows) if side in self.sides[index] else None

    def _applied(self, form: Callable[[Tensor], Tensor]) -> Sides:
        return [
            [self._blocks(index, side, form(factor)) for side, factor in enumerate(pair)]
            for index, pair in enumerate(self.factors)
        ]

    def _unchanged(self) -> Sides:
        return [[None, None] for _ in self._stacks]

    def _sums(self, side: int, *kinds: tuple[Vectors, Sides]) -> dict[int, Tensor]:
        """For each stack with a factor on `side`, the blocks of Σ X Xᵀ over each kind of row.

        For the right side, X is the transpose, after the left side's correction. One host synchronisation.
        """
        fitted = [index for index, sides in enumerate(self.sides) if side in sides]
        shapes = [(len(kinds), *self.factors[index][side].shape) for index in fitted]
        sizes = [torch.Size(shape).numel() for shape in shapes]
        joined, shards = self._like.new_zeros(sum(sizes)), self._view.ranks.shards
        totals = [part.view(shape) for part, shape in zip(joined.split_with_sizes(sizes), shapes)]
        for kind, (rows, corrections) in enumerate(kinds):
            for vectors in rows():
                for index, total in zip(fitted, totals):
                    stack, left = self._stacks[index], corrections[index][0]
                    matrices = stack.gather(vectors)
                    if side:
                        matrices = self._from_left(left, stack, matrices).mT
                    if total.shape[-1] == 1:
                        own = slice(None) if side else stack.rows
                        total[kind, :, own, 0, 0] += matrices.square().sum((0, 3))
                    elif self._gathers and not side:
                        total[kind] += block_squares(self._whole(stack, matrices), total.shape[-1]) / shards
                    else:
                        total[kind] += block_squares(matrices, total.shape[-1])
        parts = self._view.ranks.total(joined).cpu().double().split_with_sizes(sizes)
        return {index: part.view(shape) for index, part, shape in zip(fitted, parts, shapes)}
