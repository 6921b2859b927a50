"""The span of past gradients, the model inside it, and all that is kept as coordinates in it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from torch_sso._loop.objective import Point
from torch_sso._loop.rule import Memory
from torch_sso._vector.matrices import Array
from torch_sso.lqnsso._subspace.basis import Basis
from torch_sso.lqnsso._subspace.curvature import InverseHessian, Secant

_LEAST_CURVATURE = 1e-3  # sᵀy over -sᵀg


class Subspace(Memory):
    """Pads its vectors when the `basis` (D) grows beyond them, and rotates them when it is compressed.

    It is full above `size` directions: `longest`, or `shortened` while entries are held. `row_of` gives a
    point's gradient as a vector of the basis's space.
    """

    saved = ("gradient", "last_move", "last_pair", "pairs", "calibrated")

    def __init__(self, basis: Basis, size: int, row_of: Callable[[Point], Tensor], most_pairs: int) -> None:
        self.basis, self._row_of, self._most_pairs = basis, row_of, most_pairs
        self.size = self.longest = self.shortened = size

    def reset(self) -> None:
        self.basis.clear()
        self.model, self.calibrated = InverseHessian(1.0), False
        self.gradient: Array = np.zeros(0)
        self.last_move: Array = np.zeros(0)
        self.last_pair: list[Array] = []
        self.means: list[Array] = []  # of the gradients; these and the pairs are padded when they are read
        self.pairs: list[list[Array]] = []  # each with sᵀy = 1

    def is_full(self) -> bool:
        return len(self.basis) > self.size

    def padded(self, coordinates: Array) -> Array:
        size, known = len(self.basis.factor), len(coordinates)
        if known == size:
            return coordinates
        padded = np.zeros(size)
        padded[:known] = coordinates
        return padded

    def take_gradient(self, point: Point) -> None:
        """Extend the basis by it, unless entries are held. Every growth of the basis ends with this."""
        basis, row, norm = self.basis, self._row_of(point), point.gradient_norm
        if not norm:
            self.gradient = np.zeros(len(basis))
        elif point.held is not None and len(basis):
            self.gradient = basis.project(row, norm)
        else:
            self.gradient = basis.extend(row, norm, exact=row is point.projected)
        if norm:
            self.size = self.longest if point.held is None else self.shortened
        self.model.grow(len(basis))
        self.last_move, *self.last_pair = map(self.padded, [self.last_move, *self.last_pair])

    def keep_pair(self, shift: Array, change: Array) -> None:
        if self._most_pairs:
            root = math.sqrt(shift @ change)
            self.pairs = [*self.pairs, [shift / root, change / root]][-self._most_pairs :]

    def calibrate(self, secant: Secant, observed: float) -> bool:
        """Set γ if this is the first pair with some `observed` curvature, and return whether it is."""
        if is_first := not self.calibrated and observed > _LEAST_CURVATURE * secant.descent:
            length, self.calibrated = math.hypot(*secant.change), True
            self.model.unexplored_scale = float(secant.shift @ secant.change) / length / length
        return is_first

    def compress(self) -> None:
        """To half the size: what the next move needs, and then the most unusual directions."""
        means, size = list(map(self.padded, self.means)), self.size // 2
        needed = [self.gradient, self.model.times(self.gradient), self.last_move, *means]
        if self.size < self.longest and self.last_pair:  # the gradient is not in the span then
            needed, size = self.last_pair, self.size // 3  # which halves the cost of compressing
        rotation = self.model.compress(needed, min(self.size, max(len(needed), size)))
        self.basis.rotate(rotation)
        kept = [self.gradient, self.last_move, *means]
        self.gradient, self.last_move, *self.means = (vector @ rotation for vector in kept)
        self.last_pair, self.pairs = [], []  # they no longer lie in the span

    def state(self) -> dict[str, Any]:
        model = {"scale": self.model.unexplored_scale, "parts": self.model.parts}
        return {**super().state(), "basis": self.basis.state(), "model": model, "history_size": self.size}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self.basis.load(state["basis"])
        self.size = state.get("history_size", self.size)
        self.model = InverseHessian(state["model"]["scale"], state["model"]["parts"])
