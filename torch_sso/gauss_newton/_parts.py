"""The Jacobian's columns for one parameter: as sums of outer products, or written out."""

from typing import NamedTuple

import torch
from torch import Tensor


class Layer(NamedTuple):
    """Row i is Σₖ left[i, k] ⊗ right[i, k], in the parameter's shape."""

    left: Tensor
    right: Tensor

    @property
    def width(self) -> int:
        return self.left.shape[2] * self.right.shape[2]

    @property
    def is_wide(self) -> bool:
        """Whether `products` costs less than those of the `dense` rows."""
        return 2 * self.left.shape[1] ** 2 * (self.left.shape[2] + self.right.shape[2] + 8) < self.width

    def times(self, vector: Tensor) -> Tensor:
        return ((self.left @ vector.view(self.left.shape[2], -1)) * self.right).sum((1, 2))

    def transposed_times(self, weights: Tensor) -> Tensor:
        return (self.left.flatten(0, 1).T @ (self.right * weights[:, None, None]).flatten(0, 1)).flatten()

    def dense(self, rows: slice) -> Tensor:
        return torch.bmm(self.left[rows].mT, self.right[rows]).flatten(1)

    def products(self, rows: slice, others: slice) -> Tensor:
        """The inner products of these rows with those, without forming either."""
        slots = self.left.shape[1]
        left, right = (side[rows].flatten(0, 1) @ side[others].flatten(0, 1).T for side in self)
        return left.mul_(right).view(-1, slots, left.shape[1] // slots, slots).sum((1, 3))


class Columns(NamedTuple):
    matrix: Tensor

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    @property
    def is_wide(self) -> bool:
        return False

    def times(self, vector: Tensor) -> Tensor:
        return self.matrix @ vector

    def transposed_times(self, weights: Tensor) -> Tensor:
        return weights @ self.matrix

    def dense(self, rows: slice) -> Tensor:
        return self.matrix[rows]


Part = Layer | Columns
