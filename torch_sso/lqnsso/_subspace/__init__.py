"""The span of past gradients, the model inside it, and all that is kept as coordinates in it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso._solver.objective import Point
from torch_sso._solver.rule import Memory
from torch_sso._vector.matrices import Array
from torch_sso.lqnsso._history_size import HistorySize
from torch_sso.lqnsso._subspace.basis import Basis
from torch_sso.lqnsso._subspace.curvature import InverseHessian


class Subspace(Memory):
    """Pads its vectors when the `basis` (D) grows beyond them, and rotates them when it is compressed.

    It is full above `size` directions. That is the `usual` number, the `longest` once the objective has
    held for a while, or `shortened` while a bound is active. `row_of` gives a point's gradient as a vector of
    the basis's space.
    """

    saved = ("gradient", "last_move", "last_pair", "pairs", "calibrated", "age", "wait", "fitted_at")

    def __init__(
        self, basis: Basis, history: HistorySize, row_of: Callable[[Point], Tensor], most_pairs: int
    ) -> None:
        self.basis, self._row_of, self._most_pairs = basis, row_of, most_pairs
        self.usual, self.longest = history.usual, history.longest
        self.size = self.shortened = self.usual
        self._limit = self.longest

    def reset(self) -> None:
        self.basis.clear()
        # The moves on this objective: so far, before the history may be long, and at the last fit.
        self.age = self.wait = self.fitted_at = 0
        self.model, self.calibrated = InverseHessian(1.0), False
        self.gradient: Array = np.zeros(0)
        self.last_move: Array = np.zeros(0)
        self.last_pair: list[Array] = []
        self.pairs: list[list[Array]] = []  # each with sᵀy = 1; they are padded when they are read

    def is_full(self) -> bool:
        return len(self.basis) > self.size

    def unsettle(self) -> None:
        """The objective has changed, or a bound is in the way."""
        self.age = self.fitted_at = 0
        self.wait, self.size = self.usual, min(self.size, self.usual)

    def limit(self, size: int | None) -> None:
        """Keep to `size` until this is called again."""
        self._limit = size or self.longest
        self.size = min(self.size, self._limit)

    def _free_size(self) -> int:
        return self.longest if self.age >= self.wait else self.usual

    def padded(self, coordinates: Array) -> Array:
        size, known = len(self.basis.factor), len(coordinates)
        if known == size:
            return coordinates
        padded = np.zeros(size)
        padded[:known] = coordinates
        return padded

    def take_gradient(self, point: Point) -> None:
        """Extend the basis by it, unless a bound is active."""
        basis, row, norm = self.basis, self._row_of(point), point.gradient_norm
        if not norm:
            self.gradient = np.zeros(len(basis))
        elif point.active is not None and len(basis):
            self.gradient = basis.project(row, norm)
        else:
            self.gradient = basis.extend(row, norm, exact=row is point.projected)
        self._follow_gradient(point)

    def take_foreseen(self, point: Point, rough_norm: float) -> None:
        """As `take_gradient`, where the basis has begun to extend itself by it."""
        self.gradient = self.basis.extend_by_next(np.array(point.foreseen), rough_norm, exact=False)
        self._follow_gradient(point)

    def _follow_gradient(self, point: Point) -> None:
        if point.gradient_norm:
            self.size = min(self.shortened if point.active is not None else self._free_size(), self._limit)
        self.model.grow(len(self.basis))
        self.last_move, *self.last_pair = map(self.padded, [self.last_move, *self.last_pair])

    def keep_pair(self, shift: Array, change: Array) -> None:
        if self._most_pairs:
            root = math.sqrt(shift @ change)
            self.pairs = [*self.pairs, [shift / root, change / root]][-self._most_pairs :]

    def compress(self) -> None:
        """To half the size."""
        self.basis.rotate(self._compress_model(self.size // 2))

    def _compress_model(self, size: int) -> Array:
        """Keep what the next move needs, and then the most unusual directions. Return the rotation."""
        needed = [self.gradient, self.model.times(self.gradient), self.last_move]
        if (
            self.size == self.shortened < self.usual and self.last_pair
        ):  # the gradient is not in the span then
            needed, size = self.last_pair, self.size // 3  # which halves the cost of compressing
        rotation = self.model.compress(needed, min(self.size, max(len(needed), size)))
        self.gradient, self.last_move = self.gradient @ rotation, self.last_move @ rotation
        self.last_pair, self.pairs = [], []  # they no longer lie in the span
        return rotation

    def state(self) -> dict[str, Any]:
        model = {"scale": self.model.unexplored_scale, "parts": self.model.parts}
        return {**super().state(), "basis": self.basis.state(), "model": model, "history_size": self.size}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self.size, basis = min(state["history_size"], self.longest), state["basis"]
        self.model = InverseHessian(state["model"]["scale"], state["model"]["parts"])
        if len(basis["rows"]) > self.basis.capacity:  # sharded parameters have a shorter history
            rotation, rows = self._compress_model(self.size), torch.stack(basis["rows"])
            weights = (torch.from_numpy(rotation).T @ torch.from_numpy(basis["factor"])).to(rows)
            basis = {"factor": np.eye(len(weights)), "rows": list(weights @ rows)}
        self.basis.load(basis)
