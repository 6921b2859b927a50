"""An orthonormal basis that grows by one vector for one pass over its storage."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso._vector.allocation import allocate
from torch_sso._vector.matrices import Array

# Long rows are multiplied as a batch of short blocks. That uses every core, which a matrix-vector
# product does not, and keeps float32 sums accurate to 1e-7 where one long sum of 1e7 terms loses 1e-3.
_BLOCK_WIDTH = 8192
_MAX_CHUNK_ROWS = 40
# Orthogonality is lost in proportion to the square of this magnification of rounding errors.
_MAX_MAGNIFICATION = {torch.float32: 32.0, torch.float64: 1024.0}
_NEGLIGIBLE = {torch.float32: 1e-5, torch.float64: 1e-11}  # an eigenvalue of unit rows' products
_BATCH_ENTRIES = 2**20


class Basis:
    """The orthonormal rows `D = factor @ rows`, which are never formed.

    `rows` are the vectors as they arrived, and `factor` is a small float64 matrix that
    does the Gram-Schmidt process on their inner products. Only a vector that lies too nearly in the
    span for that is orthogonalised explicitly, for two more passes. Rows live in chunks that are added
    as they are needed, so growth never copies.

    `like` has the length, dtype and device of a vector. When vectors are sharded, `dimension` is their
    full length and `total` sums a small tensor over the shards.
    """

    def __init__(
        self, like: Tensor, capacity: int, dimension: int, total: Callable[[Tensor], Tensor] = lambda x: x
    ) -> None:
        self.capacity, self._dimension, self._total = capacity, dimension, total
        self._length = like.numel()
        self._blocks = 2 * math.ceil(self._length / (2 * _BLOCK_WIDTH)) if self._length > 1024 else 1
        self._width = 16 * max(1, math.ceil(self._length / (16 * self._blocks)))
        self._output = like.new_zeros(self._blocks * self._width)
        self._result = self._output[: self._length]
        self._chunks: list[Tensor] = []
        self._rows: list[Tensor] = []
        self.revision = 0  # changes whenever rows are replaced rather than added
        self._batches: dict[int, list[Tensor]] = {}
        self.clear()

    def clear(self) -> None:
        self.revision += 1
        self.factor: Array = np.zeros((0, 0))

    def __len__(self) -> int:
        return len(self.factor)

    def extend(self, vector: Tensor, norm: float, exact: bool = True) -> Array:
        """Add the part of `vector` outside the span, unless it is negligible, and return its coordinates.

        Unless it is `exact`, `norm` need only be near enough to keep squares in range.
        """
        size = len(self)
        row = self._row(size)
        torch.div(vector, norm, out=row[: self._length])
        coordinates, square = self._measure(row)
        if not exact and 0 < square < math.inf:
            length = math.sqrt(square)
            row.div_(length)
            norm, coordinates, square = norm * length, coordinates / length, 1.0
        if size == self._dimension:
            return norm * coordinates
        residual = self._append(coordinates, square)
        if not residual:
            self._combine(-coordinates, row, keep=True)
            correction, square = self._measure(row)
            coordinates += correction
            if square <= (8 * torch.finfo(row.dtype).eps) ** 2:
                return norm * coordinates
            length = math.sqrt(square)
            row.div_(length)
            residual = length * self._append(correction / length, 1.0)
        return norm * (np.concatenate([coordinates, [residual]]) if residual else coordinates)

    def combine(self, coordinates: Array) -> Tensor:
        """Return `Dᵀ coordinates`, in a buffer that the next call overwrites."""
        self._combine(coordinates, self._output, keep=False)
        return self._result

    def project(self, vector: Tensor, norm: float) -> Array:
        """The coordinates of the part of `vector` inside the span. `norm` is near its length."""
        row = self._row(len(self))
        torch.div(vector, norm, out=row[: self._length])
        return norm * self._measure(row)[0]

    def masked_products(self, first: int, mask: Tensor) -> Tensor:
        """Those of the `rows` from `first` on with all of them, over the entries in `mask`, on the host."""
        masked = self._output.new_zeros(len(self) - first, len(self._output))
        for index, row in enumerate(masked, first):
            torch.mul(self._row(index)[: self._length], mask, out=row[: self._length])
        blocks = masked.view(-1, self._blocks, self._width).transpose(0, 1)
        parts = [torch.bmm(blocks, batch.mT) for batch in self._batched(len(self))]
        return self._total(torch.cat(parts, 2).sum(0)).cpu().double()

    def columns(self, places: Tensor) -> Tensor:
        """These columns of the `rows`."""
        parts = [rows.gather(1, places.expand(len(rows), -1)) for rows in self._first(len(self))]
        return torch.cat(parts) if len(parts) > 1 else parts[0]

    def rotate(self, rotation: Array) -> None:
        """Replace `D` by `rotationᵀ D` in place. `rotation` has orthonormal columns."""
        weights = torch.from_numpy(rotation).T @ torch.from_numpy(self.factor)
        self._orthonormalise(self._mix(weights, measure=True))

    def write_out(self, coordinates: Array) -> None:
        """Overwrite the rows by the vectors with these `coordinates`. There is no basis until `adopt`."""
        self._mix(torch.from_numpy(coordinates) @ torch.from_numpy(self.factor), measure=False)
        self.clear()

    def batches(self, start: int, stop: int) -> list[Tensor]:
        """These rows, as views of so few that several copies of one are small beside the history."""
        most = max(1, min(self.capacity // 24, _BATCH_ENTRIES // len(self._output)))
        views: list[Tensor] = []
        held = 0
        for chunk in self._chunks:
            rows = chunk[max(start - held, 0) : max(stop - held, 0), : self._length]
            views += rows.split(most) if len(rows) else []
            held += len(chunk)
        return views

    def adopt(self, count: int) -> Array:
        """Make a basis of the first `count` rows, whatever they hold, and return their coordinates in it."""
        products = self._output.new_zeros(count, count)
        for part in self._slices(count):
            products += part @ part.T
        gram = self._total(products).cpu().double().nan_to_num(0, 0, 0)
        lengths = gram.diagonal().sqrt().clamp_min(1e-150)
        values, vectors = torch.linalg.eigh(gram / lengths / lengths[:, None])
        kept = values > _NEGLIGIBLE[self._output.dtype]
        roots, vectors = values[kept].sqrt(), vectors[:, kept]
        coordinates = lengths[:, None] * vectors * roots
        whitening = (vectors / roots).T / lengths
        if values[0] * _MAX_MAGNIFICATION[self._output.dtype] ** 2 > 1:
            self.factor = whitening.contiguous().numpy()
            return coordinates.numpy()
        root = self._orthonormalise(self._mix(whitening, measure=True))
        return (coordinates @ root).numpy()

    def state(self) -> dict[str, Any]:
        return {"factor": self.factor, "rows": [self._row(i)[: self._length] for i in range(len(self))]}

    def load(self, state: dict[str, Any]) -> None:
        for index, row in enumerate(state["rows"]):
            self._row(index)[: self._length] = row
        self.factor = state["factor"]
        if len(self) and state["rows"][0].dtype != self._output.dtype:
            self.rotate(np.eye(len(self)))

    def _mix(self, weights: Tensor, measure: bool) -> Tensor:
        """Replace the rows by `weights @ rows`, in place. If asked, return their products with each other."""
        (count, size), weights = weights.shape, weights.to(self._output)
        self.revision += 1
        for index in range(size, count):
            self._row(index)
        targets, start = list(self._first(count)), 0
        counts = [len(target) for target in targets]
        products = weights.new_zeros(count, count)
        for part in self._slices(size):
            mixed, stop = weights @ part, start + part.shape[1]
            for target, piece in zip(targets, mixed.split(counts)):
                target[:, start:stop] = piece
            if measure:
                products += mixed @ mixed.T
            start = stop
        return products

    def _slices(self, count: int) -> Iterator[Tensor]:
        """The first rows, in slices narrow enough that copies come to a few vectors, and few to launch."""
        sources, length = list(self._first(count)), len(self._output)
        step = max(640, min(length // 32, max(_BLOCK_WIDTH, length // 2048)))
        for start in range(0, length, step):
            parts = [source[:, start : start + step] for source in sources]
            yield torch.cat(parts) if len(parts) > 1 else parts[0]

    def _orthonormalise(self, products: Tensor) -> Tensor:
        """Set the factor from the rows' measured products, so that no rounding error carries over.

        Returns the rows' coordinates.
        """
        root = torch.linalg.cholesky(self._total(products).cpu().double())
        identity = torch.eye(len(root), dtype=root.dtype, device="cpu")
        self.factor = torch.linalg.solve_triangular(root, identity, upper=False).contiguous().numpy()
        return root

    def _append(self, coordinates: Array, square: float) -> float:
        """Accept the spare row if that is accurate. Return its distance from the span, or 0."""
        size = len(self)
        weights = coordinates @ self.factor
        remainder = square - coordinates @ coordinates
        if remainder * _MAX_MAGNIFICATION[self._output.dtype] ** 2 <= 1 + weights @ weights:
            return 0.0
        residual = math.sqrt(remainder)
        factor = np.zeros((size + 1, size + 1))
        factor[:size, :size] = self.factor
        factor[size, :size] = weights / -residual
        factor[size, size] = 1 / residual
        self.factor = factor
        return residual

    def _measure(self, row: Tensor) -> tuple[Array, float]:
        """The spare row's coordinates and squared length: one pass and one host synchronisation."""
        blocks = row.view(self._blocks, 1, self._width)
        parts = [torch.bmm(blocks, batch.mT) for batch in self._batched(len(self) + 1)]
        joined = torch.cat(parts, 2) if len(parts) > 1 else parts[0]
        products = self._total(joined.sum((0, 1))).cpu().numpy().astype(np.float64)
        return self.factor @ products[:-1], float(products[-1])

    def _combine(self, coordinates: Array, out: Tensor, keep: bool) -> None:
        batches = self._batched(len(self))
        weights = torch.from_numpy(coordinates @ self.factor).to(out).expand(self._blocks, 1, -1)
        blocks = out.view(self._blocks, 1, self._width)
        parts = weights.split_with_sizes([b.shape[1] for b in batches], 2) if len(batches) > 1 else [weights]
        for batch, part in zip(batches, parts):
            blocks.baddbmm_(part, batch, beta=int(keep))
            keep = True

    def _batched(self, count: int) -> list[Tensor]:
        """The first `count` rows, as views of shape (blocks, rows, width)."""
        if count not in self._batches:
            self._batches[count] = [
                rows.view(-1, self._blocks, self._width).transpose(0, 1) for rows in self._first(count)
            ]
        return self._batches[count]

    def _first(self, count: int) -> Iterator[Tensor]:
        for chunk in self._chunks:
            if count > 0:
                yield chunk[:count]
            count -= len(chunk)

    def _row(self, index: int) -> Tensor:
        while index >= (held := len(self._rows)):
            like = self._output
            # Every chunk costs a call per pass, which matters more than memory while rows are short.
            rows = max(min(max(8, 2 * held), _MAX_CHUNK_ROWS), 2**20 // len(like))
            shape = (min(rows, 1024, self.capacity - held), len(like))
            if not shape[0]:
                raise IndexError(f"the basis has room for {self.capacity} rows")
            self._chunks.append(allocate(shape, like.dtype, like.device, "history_size"))
            self._rows += self._chunks[-1].unbind()
        return self._rows[index]
