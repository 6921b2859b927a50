"""A BFGS inverse Hessian in subspace coordinates, and the secant pairs that it learns from."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torch_sso._vector.matrices import Array
from torch_sso.lqnsso._subspace.square import Square, times


class InverseHessian:
    """`H = K + γA`, with `K` the learned curvature and `A` what the secant pairs leave unexplored.

    `parts` stacks `K` and `A`, and `unexplored_scale` is γ.
    """

    def __init__(self, unexplored_scale: float, parts: Array | None = None) -> None:
        self.unexplored_scale = unexplored_scale
        self._parts = Square(np.zeros((2, 0, 0)) if parts is None else parts)

    @property
    def parts(self) -> Array:
        return self._parts.values

    @classmethod
    def from_corrections(cls, scale: float, longer: Array, shorter: Array) -> "InverseHessian":
        """`H = UᵀU + (I / γ + WᵀW)⁻¹`, for the rows U of `longer` and W of `shorter`."""
        u, w = torch.from_numpy(longer), torch.from_numpy(shorter * math.sqrt(scale))
        values, vectors = torch.linalg.eigh((w.T @ w).nan_to_num(0, 0, 0))
        left = 1 / (1 + values.clamp_min(0))
        learned = u.T @ u + vectors * (scale * left * (1 - left)) @ vectors.T
        parts = torch.stack([learned, vectors * left**2 @ vectors.T])
        return cls(scale, _symmetric(parts))

    def grow(self, size: int) -> None:
        """Add unexplored coordinates until there are `size`."""
        old = self.parts.shape[1]
        if size > old:
            self._parts.grow(size)
            for index in range(old, size):
                self.parts[1, index, index] = 1.0

    def times(self, vector: Array) -> Array:
        learned, unexplored = times(self.parts, vector)
        return learned + self.unexplored_scale * unexplored

    def solve(self, vector: Array) -> Array:
        """The inverse of `times`. It is not finite if H is singular."""
        return torch.linalg.solve_ex(torch.from_numpy(self.matrix()), torch.from_numpy(vector))[0].numpy()

    def matrix(self) -> Array:
        return self.parts[0] + self.unexplored_scale * self.parts[1]

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.matrix() / self.unexplored_scale).all())

    def scale_learned(self, factor: float) -> None:
        self._parts.multiply(0, factor)

    def update(self, step: Array, change: Array) -> None:
        """Make `H @ change == step` for every γ. `step @ change` must be positive."""
        curvature = step @ change
        dual = change / curvature
        images = times(self.parts, dual)
        weights = images @ dual
        weights[0] += 1 / curvature
        self._parts.add_crossed(step, 0.5 * weights[:, None] * step - images)  # VᵀMV = M + s wᵀ + w sᵀ

    def stiffen(self, curvature: Array) -> None:
        """Add a semidefinite matrix to the inverse of H."""
        added, matrix = torch.from_numpy(curvature), torch.from_numpy(self.matrix())
        parts = torch.from_numpy(self.parts).clone()
        parts[0] += matrix @ added @ matrix
        shrink, _ = torch.linalg.inv_ex(torch.from_numpy(np.eye(len(matrix))) + matrix @ added)
        self._parts = Square(_symmetric(shrink @ parts @ shrink.T))

    def most_unusual(self, count: int) -> tuple[Array, Array]:
        """The eigenvalues of H / γ furthest from 1 on a log scale, and their eigenvectors as rows."""
        if not self.is_finite():
            raise OverflowError
        # Products this large go through torch: NumPy would wake a second pool of threads to fight its own.
        values, vectors = torch.linalg.eigh(torch.from_numpy(self.matrix() / self.unexplored_scale))
        order = values.clamp_min(1e-300).log().abs().argsort(descending=True, stable=True)[:count]
        return values[order].clamp_min(1e-14 * values[-1]).numpy(), vectors.T[order].numpy()

    def compress(self, needed: list[Array], size: int) -> Array:
        """Shrink to `size` coordinates and return the rotation (Q) onto them.

        They span `needed`, in order, and then the eigenvectors that γ alone would describe worst.
        """
        columns = torch.from_numpy(np.vstack([*needed, self.most_unusual(size)[1]])).T
        rotation = torch.linalg.qr(columns[:, :size]).Q
        self._parts = Square(_symmetric(rotation.T @ torch.from_numpy(self.parts) @ rotation))
        return rotation.contiguous().numpy()


def _symmetric(parts: torch.Tensor) -> Array:
    return ((parts + parts.mT) / 2).numpy()


class Secant(NamedTuple):
    """What a move has shown. The vectors are coordinates."""

    shift: Array  # s
    change: Array  # y
    expected: Array  # the y of the model
    descent: float  # -sᵀg at the start
    predicted: float  # the sᵀy of the model
    most_scale: float | None = None  # for γ, if the move changed the active set


def damped(step: Array, change: Array, expected: Array) -> Array:
    """Powell's damping: `change`, moved towards the model's Bs until a fifth of its curvature is left."""
    predicted, observed = step @ expected, step @ change
    if observed >= 0.2 * predicted:
        return change
    weight = 0.8 * predicted / (predicted - observed)
    return weight * change + (1 - weight) * expected
