"""The history's vectors: their storage, and every pass over it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sso._vector.allocation import allocate
from torch_sso._vector.matrices import Array
from torch_sso._vector.transfer import can_write_product, upload

# Long rows are multiplied as a batch of short blocks. That uses every core, which a matrix-vector
# product does not, and keeps float32 sums accurate to 1e-7 where one long sum of 1e7 terms loses 1e-3.
_BLOCK_WIDTH = 8192
_MAX_CHUNK_ROWS = 40
ACCELERATOR_ENTRIES = 2**24  # a temporary this large is nothing to an accelerator, and saves it launches


class Row(NamedTuple):
    """Two views of one vector."""

    vector: Tensor
    blocks: Tensor  # padded with zeros, in the shape (blocks, 1, width)


class Rows:
    """Up to `capacity` vectors with the length, dtype and device of `like`.

    They live in chunks that are added as they are needed, so growth never copies. The first has room for
    `at_once` rows or more. One ends at the `brief` number of rows and one at the `usual`, and each later one
    at most doubles the room. The ends depend on nothing else, so a resumed run rounds as the original does.
    Views are kept, because a small model would notice the cost of making them.
    """

    def __init__(self, like: Tensor, capacity: int, usual: int) -> None:
        self._capacity, self._usual, self._length = capacity, usual, like.numel()
        self.at_once, self.brief = 8, 0
        self._blocks = 2 * math.ceil(self._length / (2 * _BLOCK_WIDTH)) if self._length > 1024 else 1
        self._width = 16 * max(1, math.ceil(self._length / (16 * self._blocks)))
        self.padded_length = self._blocks * self._width
        self._like = like.new_zeros(self.padded_length)
        self.spare = Row(self._like[: self._length], self._like.view(self._blocks, 1, self._width))
        self._host_dtype = np.float64 if like.dtype == torch.float64 else np.float32
        self._chunks: list[Tensor] = []
        self._rows: list[Row] = []
        self._batches: dict[int, tuple[list[Tensor], list[Tensor]]] = {}

    def __getitem__(self, index: int) -> Row:
        while index >= (held := len(self._rows)):
            # Every chunk costs a call per pass, which matters more than memory while rows are short.
            entries = 2**20 if self._like.is_cpu else 4 * ACCELERATOR_ENTRIES
            rows = max(min(max(self.at_once, 2 * held), _MAX_CHUNK_ROWS), entries // self.padded_length)
            most = min(self._capacity, self._usual if held < self._usual else 2 * held)
            most = min(most, self.brief) if held < self.brief else most
            shape = (min(rows, 1024, most - held), self.padded_length)
            if not shape[0]:
                raise IndexError(f"the basis has room for {self._capacity} rows")
            chunk = allocate(shape, self._like.dtype, self._like.device, "history_size")
            blocks = chunk.view(-1, self._blocks, 1, self._width)
            views = list(map(Row, chunk[:, : self._length].unbind(), blocks.unbind()))
            self._rows, self._chunks = self._rows + views, [*self._chunks, chunk]  # both, or neither
        return self._rows[index]

    def products(self, row: Row, count: int) -> Tensor:
        """Those of `row` with the first `count` rows."""
        parts = [torch.bmm(row.blocks, batch) for batch in self._batched(count)[1]]
        return _joined(parts, 2).sum((0, 1))

    def masked_products(self, first: int, count: int, mask: Tensor) -> Tensor:
        """Among `count` rows, those of each from `first` on with all, over the entries in `mask`."""
        products = []
        for index in range(first, count):
            torch.mul(self[index].vector, mask.view(torch.uint8), out=self.spare.vector)
            products.append(self.products(self.spare, count))
        return torch.stack(products)

    def gram(self, count: int) -> Tensor:
        products = self._like.new_zeros(count, count)
        for part in self._slices(count):
            products += part @ part.T
        return products

    def combine(self, weights: Array, out: Row, keep: bool) -> None:
        """Write the first rows' weighted sum to `out`, or add it."""
        batches = self._batched(len(weights))[0]
        # NumPy is quicker than torch at arrays this small.
        repeated = weights.astype(self._host_dtype)[None, None].repeat(self._blocks, 0)
        each = upload(torch.from_numpy(repeated), self._like.device)
        parts = each.split_with_sizes([b.shape[1] for b in batches], 2) if len(batches) > 1 else [each]
        for batch, part in zip(batches, parts):
            if can_write_product(batch.device):
                out.blocks.baddbmm_(part, batch, beta=int(keep))
            else:
                out.blocks.copy_(out.blocks.baddbmm(part, batch, beta=int(keep)))
            keep = True

    def columns(self, places: Tensor, count: int) -> Tensor:
        """These columns of the first rows."""
        return _joined([rows.gather(1, places.expand(len(rows), -1)) for rows in self._first(count)], 0)

    def mix(self, weights: Tensor, measure: bool) -> Tensor:
        """Replace the rows by `weights @ rows`, in place. If asked, return their products with each other."""
        (count, size), weights = weights.shape, upload(weights, self._like.device, self._like.dtype)
        self[max(count - 1, 0)]  # makes room
        targets, start = list(self._first(count)), 0
        counts = [len(target) for target in targets]
        products = weights.new_zeros(count, count)
        for part in self._slices(size):
            mixed, stop = weights @ part, start + part.shape[1]
            for target, piece in zip(targets, mixed.split_with_sizes(counts)):
                target[:, start:stop] = piece
            if measure:
                products += mixed @ mixed.T
            start = stop
        return products

    def between(self, start: int, stop: int) -> Iterator[Tensor]:
        """These rows, as a matrix for each chunk that has some."""
        for chunk in self._first(stop):
            if start < len(chunk):
                yield chunk[max(start, 0) :, : self._length]
            start -= len(chunk)

    def _slices(self, count: int) -> Iterator[Tensor]:
        """The first rows, in slices narrow enough that copies come to a few vectors, and few to launch."""
        sources, length = list(self._first(count)), self.padded_length
        step = max(640, min(length // 32, max(_BLOCK_WIDTH, length // 2048)))
        if not self._like.is_cpu:  # there a slice need not fit into a cache
            step = max(length // 32, ACCELERATOR_ENTRIES // max(count, 1))
        for start in range(0, length, step):
            yield _joined([source[:, start : start + step] for source in sources], 0)

    def _batched(self, count: int) -> tuple[list[Tensor], list[Tensor]]:
        """The first `count` rows, as views of shape (blocks, rows, width), and their transposes."""
        if count not in self._batches:
            batches = [
                rows.view(-1, self._blocks, self._width).transpose(0, 1) for rows in self._first(count)
            ]
            self._batches[count] = batches, [batch.mT for batch in batches]
        return self._batches[count]

    def _first(self, count: int) -> Iterator[Tensor]:
        for chunk in self._chunks:
            if count > 0:
                yield chunk[:count]
            count -= len(chunk)


def _joined(parts: list[Tensor], dim: int) -> Tensor:
    return torch.cat(parts, dim) if len(parts) > 1 else parts[0]
