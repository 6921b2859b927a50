"""An orthonormal basis that grows by one vector for one pass over its storage."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso._vector.matrices import Array
from torch_sso.lqnsso._subspace.rows import ACCELERATOR_ENTRIES, Row, Rows
from torch_sso.lqnsso._subspace.square import Square, times

# Orthogonality is lost in proportion to the square of this magnification of rounding errors.
_MAX_MAGNIFICATION = {torch.float32: 32.0, torch.float64: 1024.0}
_NEGLIGIBLE = {torch.float32: 1e-5, torch.float64: 1e-11}  # an eigenvalue of unit rows' products
_BATCH_ENTRIES = 2**20


class Basis:
    """The orthonormal rows `D = factor @ rows`, which are never formed.

    `rows` are the vectors as they arrived, and `factor` is a small float64 matrix that
    does the Gram-Schmidt process on their inner products. Only a vector that lies too nearly in the
    span for that is orthogonalised explicitly, for two more passes.

    `like` has the length, dtype and device of a vector. When vectors are sharded, `dimension` is their
    full length and `total` sums a small tensor over the shards. Most runs need no more than the `usual` rows.
    """

    def __init__(
        self,
        like: Tensor,
        capacity: int,
        dimension: int,
        total: Callable[[Tensor], Tensor] = lambda x: x,
        usual: int = 0,
    ) -> None:
        self.capacity, self._dimension, self._total, self._dtype = capacity, dimension, total, like.dtype
        self._usual = min(usual or capacity, capacity)
        self.rows = Rows(like, capacity, self._usual)
        self.revision = 0  # changes whenever rows are replaced rather than added
        self.clear()

    def clear(self) -> None:
        self.revision += 1
        self.factor = np.zeros((0, 0))

    @property
    def factor(self) -> Array:
        return self._factor.values

    @factor.setter
    def factor(self, factor: Array) -> None:
        self._factor = Square(factor)

    def __len__(self) -> int:
        return len(self.factor)

    def extend(self, vector: Tensor, norm: float, exact: bool = True) -> Array:
        """Add the part of `vector` outside the span, unless it is negligible, and return its coordinates.

        Unless it is `exact`, `norm` need only be near enough to keep squares in range.
        """
        return self.extend_by_next(_on_host(self._total(self.begin_extending(vector, norm))), norm, exact)

    def begin_extending(self, vector: Tensor, norm: float) -> Tensor:
        """Make `vector / norm` the next row. Return this rank's share of its products with all the rows."""
        size = len(self.factor)
        row = self.rows[size]
        torch.div(vector, norm, out=row.vector)
        return self.rows.products(row, size + 1)

    def extend_by_next(self, products: Array, norm: float, exact: bool) -> Array:
        """The rest of `extend`, once the `products` are on the host."""
        size = len(self.factor)
        row, coordinates, square = self.rows[size], times(self.factor, products[:-1]), float(products[-1])
        if not exact and 0 < square < math.inf:
            length = math.sqrt(square)
            row.vector.div_(length)
            norm, coordinates, square = norm * length, coordinates / length, 1.0
        if size == self._dimension:
            return norm * coordinates
        residual = self._append(coordinates, square)
        if not residual:
            self.rows.combine(-times(self.factor.T, coordinates), row, keep=True)
            correction, square = self._measure(row)
            coordinates += correction
            if square <= (8 * torch.finfo(self._dtype).eps) ** 2:
                return norm * coordinates
            length = math.sqrt(square)
            row.vector.div_(length)
            residual = length * self._append(correction / length, 1.0)
        return norm * (np.concatenate([coordinates, [residual]]) if residual else coordinates)

    def combine(self, coordinates: Array) -> Tensor:
        """Return `Dᵀ coordinates`, in a buffer that the next call overwrites."""
        self.rows.combine(times(self.factor.T, coordinates), self.rows.spare, keep=False)
        return self.rows.spare.vector

    def project(self, vector: Tensor, norm: float) -> Array:
        """The coordinates of the part of `vector` inside the span. `norm` is near its length."""
        row = self.rows[len(self)]
        torch.div(vector, norm, out=row.vector)
        return norm * self._measure(row)[0]

    def rotate(self, rotation: Array) -> None:
        """Replace `D` by `rotationᵀ D` in place. `rotation` has orthonormal columns."""
        weights = torch.from_numpy(rotation).T @ torch.from_numpy(self.factor)
        self.revision += 1
        self._orthonormalise(self.rows.mix(weights, measure=True))

    def write_out(self, coordinates: Array) -> None:
        """Overwrite the rows by the vectors with these `coordinates`. There is no basis until `adopt`."""
        self.rows.mix(torch.from_numpy(coordinates) @ torch.from_numpy(self.factor), measure=False)
        self.clear()

    def batches(self, start: int, stop: int) -> list[Tensor]:
        """These rows, as views of so few that several copies of one are small beside the history."""
        held, length = max(self._usual, stop), self.rows.padded_length
        on_host = max(1, min(held // 24, _BATCH_ENTRIES // length))
        most = on_host if self.rows.spare.vector.is_cpu else max(1, held // 8, ACCELERATOR_ENTRIES // length)
        return [batch for rows in self.rows.between(start, stop) for batch in rows.split(most)]

    def adopt(self, count: int) -> Array:
        """Make a basis of the first `count` rows, whatever they hold, and return their coordinates in it."""
        gram = self._total(self.rows.gram(count)).cpu().double().nan_to_num(0, 0, 0)
        lengths = gram.diagonal().sqrt().clamp_min(1e-150)
        values, vectors = torch.linalg.eigh(gram / lengths / lengths[:, None])
        kept = values > _NEGLIGIBLE[self._dtype]
        roots, vectors = values[kept].sqrt(), vectors[:, kept]
        coordinates = lengths[:, None] * vectors * roots
        whitening = (vectors / roots).T / lengths
        if values[0] * _MAX_MAGNIFICATION[self._dtype] ** 2 > 1:
            self.factor = whitening.numpy()
            return coordinates.numpy()
        root = self._orthonormalise(self.rows.mix(whitening, measure=True))
        return (coordinates @ root).numpy()

    def state(self) -> dict[str, Any]:
        return {"factor": self.factor, "rows": [self.rows[i].vector for i in range(len(self))]}

    def load(self, state: dict[str, Any]) -> None:
        for index, row in enumerate(state["rows"]):
            self.rows[index].vector.copy_(row)
        self.factor = state["factor"]
        if len(self) and state["rows"][0].dtype != self._dtype:
            self.rotate(np.eye(len(self)))

    def _orthonormalise(self, products: Tensor) -> Tensor:
        """Set the factor from the rows' measured products, so that no rounding error carries over.

        Returns the rows' coordinates.
        """
        root = torch.linalg.cholesky(self._total(products).cpu().double())
        identity = torch.eye(len(root), dtype=root.dtype, device="cpu")
        self.factor = torch.linalg.solve_triangular(root, identity, upper=False).numpy()
        return root

    def _append(self, coordinates: Array, square: float) -> float:
        """Accept the next row if that is accurate. Return its distance from the span, or 0."""
        size = len(coordinates)
        weights = times(self.factor.T, coordinates)
        remainder = square - coordinates @ coordinates
        if remainder * _MAX_MAGNIFICATION[self._dtype] ** 2 <= 1 + weights @ weights:
            return 0.0
        residual = math.sqrt(remainder)
        self._factor.grow(size + 1)
        row = self.factor[size]
        np.divide(weights, -residual, out=row[:size])
        row[size] = 1 / residual
        return residual

    def _measure(self, row: Row) -> tuple[Array, float]:
        """The next row's coordinates and squared length: one pass and one host synchronisation."""
        products = _on_host(self._total(self.rows.products(row, len(self.factor) + 1)))
        return times(self.factor, products[:-1]), float(products[-1])


def _on_host(products: Tensor) -> Array:
    return products.cpu().numpy().astype(np.float64)
