"""Square float64 matrices that grow by a row and a column in each iteration, and their products."""

import torch

from torch_sso._vector.matrices import Array

_ROOM = 56  # rows at a time; a power of two would crowd the columns into few lines of the cache
# Up to this side NumPy is quicker. Above it, NumPy would wake a second pool of threads to fight torch's.
_SMALL = 128


class Square:
    """`values`, in the shape (..., side, side), are the corner of a larger array of zeros.

    The layout depends on the side alone, so a resumed run rounds as the original does.
    """

    def __init__(self, values: Array) -> None:
        self._place(values, values.shape[-1])

    def grow(self, side: int) -> None:
        """By zeros."""
        if side > self._whole.shape[-1]:
            self._place(self.values, side)
        self.values: Array = self._whole[..., :side, :side]

    def _place(self, values: Array, side: int) -> None:
        room, old = -(-side // _ROOM) * _ROOM, values.shape[-1]
        whole = torch.zeros(*values.shape[:-2], room, room, dtype=torch.float64, device="cpu").numpy()
        whole[..., :old, :old] = values
        self._whole, self.values = whole, whole[..., :side, :side]


def times(matrix: Array, vector: Array) -> Array:
    """For a stack of matrices, a stack of products."""
    if len(vector) <= _SMALL:
        return matrix @ vector
    stack, column = torch.from_numpy(matrix), torch.tensor(vector, device="cpu")  # which aligns it
    return (stack @ column if stack.dim() == 2 else torch.stack([each @ column for each in stack])).numpy()


def multiply(matrix: Array, factor: float) -> None:
    if len(matrix) <= _SMALL:
        matrix *= factor
    else:
        torch.from_numpy(matrix).mul_(factor)


def add_crossed(stack: Array, pairs: Array) -> None:
    """Add uvᵀ + vuᵀ to each matrix, for its pair of vectors (u, v)."""
    if stack.shape[-1] <= _SMALL:
        stack += pairs.transpose(0, 2, 1) @ pairs[:, ::-1].copy()
    else:
        for matrix, pair in zip(torch.from_numpy(stack), torch.tensor(pairs, device="cpu")):
            matrix.addmm_(pair.T, pair.flip(0))
