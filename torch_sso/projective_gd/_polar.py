"""Approximate polar factors of many matrices at once, block by block along the shorter side."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sso._vector.matrix_view import block_size, matrix_shape
from torch_sso._vector.ranks import is_sharded
from torch_sso.projective_gd._space import Space

_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)  # Jordan et al.'s, from Muon
_PADDING = 2**18  # multiplications per product that cost less than a batch of their own


def sharded_sides(param: Any) -> set[int]:
    """0 if the matrix's rows are spread over ranks, and 1 if its columns are."""
    placements = param.placements if is_sharded(param) else ()
    return {min(placement.dim, 1) for placement in placements if hasattr(placement, "dim")}


class _Strip(NamedTuple):
    """Blocks of one matrix, as views of shape (blocks, size, other side), and the same in short parts."""

    member: int
    source: Tensor
    parts: list[tuple[Tensor, Tensor]]  # of the source and the target


class Polar:
    """Writes the polar factors of the matrices in `sources` into `targets`, which may be narrower.

    Each Newton-Schulz step multiplies X by a polynomial in XXᵀ, so all three are made on that small matrix.
    Matrices of any shape can then share a batch.
    """

    def __init__(
        self, space: Space, sources: dict[int, Tensor], targets: dict[int, Tensor], block: int
    ) -> None:
        self._space, self._block = space, block
        # Of the Gram matrices in a batch. It sets the order of collectives, so it is the same on all ranks.
        self._entries = max(2**17, sum(space.sizes) // 256)
        kinds: dict[Any, list[_Strip]] = defaultdict(list)
        for member, source in sources.items():
            kind = source.device, source.dtype, space.shards.layout_of(member)
            kinds[kind] += self._cut(member, source, targets[member])
        self._batches = [batch for strips in kinds.values() for batch in self._batched(strips)]

    def __call__(self) -> None:
        for batch in self._batches:
            counts, size = [len(strip.source) for strip in batch], batch[0].source.shape[1]
            gram = batch[0].source.new_zeros(sum(counts), size, size)
            for (_, source, _), part in zip(batch, gram.split_with_sizes(counts)):
                _multiply(source, source.mT, _corner(part, source))
            factors = _factors(self._space.shards.add_up(gram, batch[0].member))
            for strip, factor in zip(batch, factors.split_with_sizes(counts)):
                for source, target in strip.parts:
                    _multiply(_corner(factor, source), source, target)

    def _cut(self, member: int, *tensors: Tensor) -> list[_Strip]:
        """A shard is cut along the side that every rank has whole."""
        param = self._space.params[member]
        (rows, columns), sharded = matrix_shape(param), sharded_sides(param)
        flip = 0 in sharded or (not sharded and rows > columns)
        side = columns if flip else rows
        size = block_size(side, self._block)
        whole, most = side - side % size, max(1, self._entries // size**2) * size
        matrices = [tensor.view(len(tensor), math.prod(tensor.shape[1:])) for tensor in tensors]
        wide = [matrix.T if flip else matrix for matrix in matrices]
        spans = [(start, min(start + most, whole), size) for start in range(0, whole, most)]
        spans += [(whole, side, side - whole)] * (whole < side)
        strips = []
        for start, stop, each in spans:
            views = [matrix[start:stop].unflatten(0, (-1, each)) for matrix in wide]
            length = max(1, self._space.piece_size // (stop - start))
            strips.append(_Strip(member, views[0], list(zip(*(view.split(length, 2) for view in views)))))
        return strips

    def _batched(self, strips: list[_Strip]) -> list[list[_Strip]]:
        batches: list[list[_Strip]] = []
        size = held = 0
        for strip in sorted(strips, key=lambda strip: -strip.source.shape[1]):
            count, own, _ = strip.source.shape
            if not size or (held + count) * size**2 > self._entries or count * (size**3 - own**3) > _PADDING:
                batches.append([])
                size, held = own, 0
            batches[-1].append(strip)
            held += count
        return batches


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


def _corner(padded: Tensor, blocks: Tensor) -> Tensor:
    size = blocks.shape[1]
    return padded if size == padded.shape[1] else padded[:, :size, :size]


def _multiply(left: Tensor, right: Tensor, out: Tensor) -> None:
    # A product straight into a strided tensor would be made one block at a time.
    if out.is_contiguous() and out.dtype == left.dtype:
        torch.bmm(left, right, out=out)
    elif out.stride(1) == 1:
        out.mT.copy_(torch.bmm(right.mT, left.mT))
    else:
        out.copy_(torch.bmm(left, right))
