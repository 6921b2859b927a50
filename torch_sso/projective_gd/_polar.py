"""Approximate polar factors of many matrices at once, block by block along the shorter side."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_sso._vector.matrix_view import block_size, matrix_shape, sharded_sides
from torch_sso._vector.transfer import can_write_product
from torch_sso.projective_gd._layout import Stack, Vector
from torch_sso.projective_gd._space import Space

_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)  # Jordan et al.'s, from Muon
_PADDING = 2**18  # multiplications per product that cost a CPU less than a batch of their own


class _Strip(NamedTuple):
    """Blocks of one stack, as a view of shape (matrices, blocks, size, other side), and in short parts."""

    member: int
    source: Tensor
    parts: list[tuple[Tensor, Tensor]]  # of the source and the target

    @property
    def blocks(self) -> int:
        return self.source.shape[0] * self.source.shape[1]

    @property
    def size(self) -> int:
        return self.source.shape[2]


class Polar:
    """Writes the polar factors of the matrices in `sources` into `targets`, which may be narrower.

    Each Newton-Schulz step multiplies X by a polynomial in XXᵀ, so all three are made on that small matrix.
    Matrices of any shape can then share a batch.
    """

    def __init__(
        self, space: Space, stacks: list[Stack], sources: Vector, targets: Vector, block: int
    ) -> None:
        self._space, self._block = space, block
        # Of the Gram matrices in a batch. It sets the order of collectives, so it is the same on all ranks.
        self._entries = max(2**17, space.layout.whole_piece_size // 8)
        self._padding = _PADDING if space.device.type == "cpu" else math.inf
        kinds: dict[Any, list[_Strip]] = defaultdict(list)
        for members, size in stacks:
            source, target = (each.run(members[0], 0, len(members) * size) for each in (sources, targets))
            kind = source.device, source.dtype, space.shards.layout_of(members[0])
            kinds[kind] += self._cut(members, source, target)
        self._batches = [batch for strips in kinds.values() for batch in self._batched(strips)]

    def __call__(self) -> None:
        for batch in self._batches:
            grams = [_gram(strip.source, batch[0].size) for strip in batch]
            gram = torch.cat(grams) if len(grams) > 1 else grams[0]
            del grams
            factors = _factors(self._space.shards.add_up(gram, batch[0].member))
            for strip, factor in zip(batch, factors.split_with_sizes([strip.blocks for strip in batch])):
                corner = factor if strip.size == batch[0].size else factor[:, : strip.size, : strip.size]
                for source, target in strip.parts:
                    _multiply(corner, _as_batch(source), target)

    def _cut(self, members: list[int], *tensors: Tensor) -> list[_Strip]:
        """A shard is cut along the side that every rank has whole."""
        param, own = self._space.params[members[0]], self._space.shapes[members[0]]
        (rows, columns), sharded = matrix_shape(param), sharded_sides(param)
        flip = 0 in sharded or (not sharded and rows > columns)
        side = columns if flip else rows
        size = block_size(side, self._block)
        whole, most = side - side % size, max(1, self._entries // (len(members) * size**2)) * size
        matrices = [tensor.view(len(members), own[0], math.prod(own[1:])) for tensor in tensors]
        wide = [matrix.mT if flip else matrix for matrix in matrices]
        spans = [(start, min(start + most, whole), size) for start in range(0, whole, most)]
        spans += [(whole, side, side - whole)] * (whole < side)
        strips = []
        for start, stop, each in spans:
            views = [matrix[:, start:stop].unflatten(1, (-1, each)) for matrix in wide]
            length = max(1, self._space.layout.piece_size // (len(members) * (stop - start)))
            strips.append(_Strip(members[0], views[0], list(zip(*(view.split(length, 3) for view in views)))))
        return strips

    def _batched(self, strips: list[_Strip]) -> list[list[_Strip]]:
        batches: list[list[_Strip]] = []
        size = held = 0
        for strip in sorted(strips, key=lambda strip: -strip.size):
            is_full = (held + strip.blocks) * size**2 > self._entries
            if not size or is_full or strip.blocks * (size**3 - strip.size**3) > self._padding:
                batches.append([])
                size, held = strip.size, 0
            batches[-1].append(strip)
            held += strip.blocks
        return batches


def _as_batch(blocks: Tensor) -> Tensor:
    """With one leading dimension. If that takes a copy, it is not a transposing one."""
    return blocks.mT.flatten(0, 1).mT if blocks.stride(2) == 1 else blocks.flatten(0, 1)


def _gram(blocks: Tensor, size: int) -> Tensor:
    """Padded with zeros to this `size`."""
    batch = _as_batch(blocks)
    gram, lack = torch.bmm(batch, batch.mT), size - batch.shape[1]
    return F.pad(gram, (0, lack, 0, lack)) if lack else gram


def _factors(gram: Tensor) -> Tensor:
    """What three steps multiply each block by, after it is scaled to a norm of 1."""
    square = gram.diagonal(dim1=1, dim2=2).sum(1).clamp_min_(torch.finfo(gram.dtype).tiny).view(-1, 1, 1)
    gram /= square
    (a, b, c), product = _NEWTON_SCHULZ, None
    for remaining in (2, 1, 0):
        factor = torch.baddbmm(gram, gram, gram, beta=b, alpha=c)
        factor.diagonal(dim1=1, dim2=2).add_(a)
        product = factor * square.rsqrt_() if product is None else torch.bmm(factor, product)
        if remaining:
            torch.bmm(torch.bmm(factor, gram), factor, out=gram)
    assert product is not None
    return product


def _multiply(left: Tensor, right: Tensor, out: Tensor) -> None:
    # A product straight into a strided tensor would be made one block at a time.
    if out.is_contiguous() and out.dtype == left.dtype and can_write_product(out.device):
        torch.bmm(left, right, out=out.flatten(0, 1))
    elif out.stride(2) == 1:
        out.mT.copy_(torch.bmm(right.mT, left.mT).view(out.mT.shape))
    else:
        out.copy_(torch.bmm(left, right).view(out.shape))
