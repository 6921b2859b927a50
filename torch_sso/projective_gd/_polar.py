"""Approximate polar factors of many matrices at once, block by block along the shorter side."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_sso._vector.flat import FlatView
from torch_sso._vector.matrix_view import block_size, matrix_shape

_BLOCK = 128
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)  # Jordan et al.'s, from Muon
_BATCH_ENTRIES = 2**17  # of the Gram matrices that go together, which bounds the temporaries
_PADDING = 2**18  # multiplications per product that cost less than a batch of their own


class _Strip(NamedTuple):
    """Blocks of one matrix, as views of shape (blocks, size, other side)."""

    source: Tensor
    target: Tensor


class Polar:
    """Writes the polar factors of some parameters' pieces of `source` into those of `target`.

    Each Newton-Schulz step multiplies X by a polynomial in XXᵀ, so all three are made on that small matrix.
    Matrices of any shape can then share a batch.
    """

    def __init__(
        self, view: FlatView, members: list[int], source: list[Tensor], target: list[Tensor]
    ) -> None:
        self._view = view
        strips = [strip for index in members for strip in self._cut(index, source[index], target[index])]
        self._batches: list[list[_Strip]] = []
        size = held = 0
        for strip in sorted(strips, key=lambda strip: -strip.source.shape[1]):
            count, own_size, _ = strip.source.shape
            if (
                not size
                or (held + count) * size**2 > _BATCH_ENTRIES
                or count * (size**3 - own_size**3) > _PADDING
            ):
                self._batches.append([])
                size, held = own_size, 0
            self._batches[-1].append(strip)
            held += count

    def __call__(self) -> None:
        for batch in self._batches:
            counts, size = [len(strip.source) for strip in batch], batch[0].source.shape[1]
            gram = batch[0].source.new_zeros(sum(counts), size, size)
            for (source, _), part in zip(batch, gram.split_with_sizes(counts)):
                _multiply(source, source.mT, _corner(part, source))
            factors = self._factors(self._view.ranks.total(gram))
            for (source, target), part in zip(batch, factors.split_with_sizes(counts)):
                _multiply(_corner(part, source), source, target)

    def _cut(self, index: int, *pieces: Tensor) -> list[_Strip]:
        """A shard is cut along its columns, which every rank has whole."""
        rows, columns = matrix_shape(self._view.params[index])
        flip = self._view.ranks.shards > 1 or rows > columns
        side = columns if flip else rows
        size = block_size(side, _BLOCK)
        whole, most = side - side % size, max(1, _BATCH_ENTRIES // size**2) * size
        matrices = [piece.view(piece.numel() // columns, columns) for piece in pieces]
        wide = [matrix.T if flip else matrix for matrix in matrices]
        spans = [(start, min(start + most, whole), size) for start in range(0, whole, most)]
        spans += [(whole, side, side - whole)] * (whole < side)
        return [_Strip(*(matrix[a:b].unflatten(0, (-1, each)) for matrix in wide)) for a, b, each in spans]

    def _factors(self, gram: Tensor) -> Tensor:
        """What three steps multiply each block by, after it is scaled to a norm of 1."""
        square = gram.diagonal(dim1=1, dim2=2).sum(1).clamp_min_(self._view.limits.tiny).view(-1, 1, 1)
        gram /= square
        (a, b, c), product = _NEWTON_SCHULZ, None
        for remaining in (2, 1, 0):
            factor = torch.baddbmm(gram, gram, gram, beta=b, alpha=c)
            factor.diagonal(dim1=1, dim2=2).add_(a)
            product = factor * square.rsqrt_() if product is None else torch.bmm(factor, product)
            if remaining:
                gram = torch.bmm(torch.bmm(factor, gram), factor)
        assert product is not None
        return product


def _corner(padded: Tensor, blocks: Tensor) -> Tensor:
    size = blocks.shape[1]
    return padded if size == padded.shape[1] else padded[:, :size, :size]


def _multiply(left: Tensor, right: Tensor, out: Tensor) -> None:
    # A product straight into a strided tensor would be made one block at a time.
    if out.is_contiguous():
        torch.bmm(left, right, out=out)
    elif out.stride(1) == 1:
        out.mT.copy_(torch.bmm(right.mT, left.mT))
    else:
        out.copy_(torch.bmm(left, right))
