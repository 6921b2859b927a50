"""The damped least-squares solution, from a factor of the smaller of JJᵀ and JᵀJ."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_sso._vector.transfer import on_any_device
from torch_sso.gauss_newton._jacobian import Jacobian
from torch_sso.gauss_newton._parts import Layer

_STRIP = 256  # the fewest rows of a strip; several strips spare nearly half of a symmetric product


class NormalEquations:
    """Only the lower triangle of the Gram matrix is filled. No temporary has much over `scratch` entries."""

    def __init__(self, jacobian: Jacobian, like: Tensor, scratch: int) -> None:
        self.jacobian, self._scratch = jacobian, scratch
        self._by_rows = jacobian.shape[0] <= jacobian.shape[1]
        self._gram = like.new_zeros(min(jacobian.shape), min(jacobian.shape))
        if self._by_rows:
            self._add_rows()
        else:
            for rows in self._row_blocks():
                _add_square(self._gram, rows.T)
        self._diagonal = self._gram.diagonal().clone()
        self.trace = float(self._diagonal.sum())
        self._factor: Tensor | None = None

    def factor(self, damping: float) -> bool:
        """Return whether the matrix is positive definite with it."""
        self._factor = None  # so that there are never two
        self._gram.diagonal().copy_(self._diagonal + damping)
        self._factor, failure = on_any_device(torch.linalg.cholesky_ex, self._gram)
        return not failure

    def solve(self, wanted: Tensor) -> Tensor:
        """The s that minimises ‖Js - wanted‖² + damping ‖s‖²."""
        assert self._factor is not None
        right = wanted if self._by_rows else self.jacobian.transposed_times(wanted)
        half = torch.linalg.solve_triangular(self._factor, right[:, None], upper=False)
        solution: Tensor = torch.linalg.solve_triangular(self._factor.T, half, upper=True)[:, 0]
        return self.jacobian.transposed_times(solution) if self._by_rows else solution

    def column_norms(self) -> Tensor:
        squares = torch.zeros_like(self._diagonal[:1])
        for rows in self._row_blocks():
            squares = squares + rows.square_().sum(0)
        return squares.sqrt()

    def _row_blocks(self) -> Iterator[Tensor]:
        count, size = self.jacobian.shape
        for rows in _slices(count, self._scratch // size):
            yield torch.cat([part.dense(rows) for part in self.jacobian.parts], 1)

    def _add_rows(self) -> None:
        count = len(self._gram)
        for part in self.jacobian.parts:
            if not isinstance(part, Layer):
                _add_square(self._gram, part.matrix)
            elif (slots := part.left.shape[1]) and part.is_wide:
                strips = list(_slices(count, min(math.isqrt(self._scratch), 4 * _STRIP) // slots))
                for index, rows in enumerate(strips):
                    for others in strips[: index + 1]:
                        self._gram[rows, others] += part.products(rows, others)
            elif slots:
                for left in part.left.split(max(self._scratch // count // part.right.shape[2], 1), 2):
                    _add_square(self._gram, Layer(left, part.right).dense(slice(None)))


def _add_square(gram: Tensor, matrix: Tensor) -> None:
    """Add `matrix @ matrix.T` to the lower triangle."""
    for rows in _slices(len(matrix), max(_STRIP, len(matrix) // 8)):
        gram[rows, : rows.stop].addmm_(matrix[rows], matrix[: rows.stop].T)


def _slices(count: int, size: int) -> Iterator[slice]:
    size = max(size, 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))
