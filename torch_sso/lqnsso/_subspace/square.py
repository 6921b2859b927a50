"""Square float64 matrices that grow by a row and a column in each iteration, and their products."""

import numpy as np
import torch

from torch_sso._vector.matrices import Array

# Rows at a time. In a large matrix, a power of two would crowd the columns into few lines of the cache.
_SMALL_ROOM, _ROOM = 8, 56
# Up to this side NumPy is quicker. Above it, NumPy would wake a second pool of threads to fight torch's.
_SMALL = 128


class Square:
    """`values`, in the shape (..., side, side), are the corner of a larger array of zeros.

    The layout depends on the side alone, so a resumed run rounds as the original does.
    """

    def __init__(self, values: Array) -> None:
        self._place(values, values.shape[-1])
        self.grow(values.shape[-1])

    def grow(self, side: int) -> None:
        """By zeros."""
        if side > self._whole.shape[-1]:
            self._place(self.values, side)
        self._rows: Array = self._whole[..., :side, :]  # NumPy is twice as quick on whole rows
        self.values: Array = self._rows[..., :side]

    def multiply(self, index: int, factor: float) -> None:
        """One matrix of the stack."""
        rows = self._rows[index]
        if len(rows) <= _SMALL:
            rows *= factor
        else:
            torch.from_numpy(rows).mul_(factor)

    def add_crossed(self, shared: Array, others: Array) -> None:
        """Add uvᵀ + vuᵀ to each matrix of the stack, with u `shared` and v its row of `others`."""
        count, side, room = self._rows.shape
        padded = np.zeros((count, 3, room))  # u, v and u again
        padded[:, ::2, :side], padded[:, 1, :side] = shared, others
        pairs = padded[:, :2, :side]
        if side <= _SMALL:
            self._rows += pairs.transpose(0, 2, 1) @ padded[:, 1:]
        else:
            for matrix, pair in zip(torch.from_numpy(self.values), torch.tensor(pairs, device="cpu")):
                matrix.addmm_(pair.T, pair.flip(0))

    def _place(self, values: Array, side: int) -> None:
        unit = _SMALL_ROOM if side <= _SMALL else _ROOM
        room, old = -(-side // unit) * unit, values.shape[-1]
        whole = torch.zeros(*values.shape[:-2], room, room, dtype=torch.float64, device="cpu").numpy()
        whole[..., :old, :old] = values
        self._whole = whole


def times(matrix: Array, vector: Array) -> Array:
    """For a stack of matrices, a stack of products."""
    if len(vector) <= _SMALL:
        return matrix @ vector
    stack, column = torch.from_numpy(matrix), torch.tensor(vector, device="cpu")  # which aligns it
    return (stack @ column if stack.dim() == 2 else torch.stack([each @ column for each in stack])).numpy()
