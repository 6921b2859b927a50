"""The default direction of LQNSSO: BFGS in the span of past gradients."""

import math
from typing import Any

import numpy as np

from torch_sso._core.flat import FlatView
from torch_sso._core.objective import Point
from torch_sso._core.rule import Direction, Rule
from torch_sso.line_search import Armijo
from torch_sso.subspace._basis import Array, Basis
from torch_sso.subspace._curvature import InverseHessian

_MINIBATCH_STEP = 0.25
_DAMPING = 0.2


class AdaptiveRule(Rule):
    """A reduced-Hessian method that steers its scale, and compresses its history instead of dropping it.

    `gradient`, `last_move` and the direction are coordinates in `basis` (D), so an iteration reads the
    history twice: to project the new gradient and to build the step.
    """

    saved = ("gradient", "last_move", "calibrated")

    def __init__(self, view: FlatView, history_size: int) -> None:
        # A secant pair needs the old gradient and the step, so two directions is the least that works.
        self._history_size = max(history_size, 2)
        self.capacity = min(self._history_size, view.dimension) + 1
        self.basis = Basis(view.zeros(), self.capacity, view.dimension, view.ranks.total)
        super().__init__(view)

    def reset(self) -> None:
        self.basis.clear()
        self.model = InverseHessian(1.0)
        self.gradient: Array = np.zeros(0)
        self.last_move: Array = np.zeros(0)
        self.calibrated = False

    def begin(self, point: Point) -> None:
        if len(self.basis) and not self.setting.continues:
            self._compress_if_full()
            self._take_gradient(point)

    def propose(self, point: Point) -> Direction:
        if not len(self.basis):
            self._take_gradient(point)
            self.model.unexplored_scale = self.first_length(point) / point.gradient_norm
        self._compress_if_full()
        self._heading = heading = -self.model.times(self.gradient)
        direction = Direction(
            self.basis.combine(heading), float(heading @ self.gradient), math.sqrt(heading @ heading)
        )
        if self.setting.minibatch:
            direction.step, direction.search = _MINIBATCH_STEP, Armijo()
        return direction

    def observe(self, old: Point, new: Point, direction: Direction, step: float) -> None:
        before = self.gradient
        self.last_move = step * self._heading
        self._take_gradient(new)
        move, before = self.last_move, self._padded(before)
        change = self.gradient - before
        descent = -float(move @ before)
        predicted, observed = step * descent, float(move @ change)
        if not predicted > 0:
            return
        if not self.calibrated and observed > 1e-3 * descent:
            length = math.hypot(*change)
            self.model.unexplored_scale = observed / length / length
            self.calibrated = True
        else:
            # After a step that meets the Wolfe conditions on a fixed objective, the pair can be trusted.
            if (self.setting.changed or observed < 0.09 * descent) and observed < _DAMPING * predicted:
                weight = (1 - _DAMPING) * predicted / (predicted - observed)
                change = weight * change - (1 - weight) * step * before
                observed = _DAMPING * predicted
            ratio = predicted / observed
            self.model.unexplored_scale *= ratio if ratio > 1 else math.sqrt(ratio)
        self.model.update(move, change)

    def state(self) -> dict[str, Any]:
        model = {"scale": self.model.unexplored_scale, "parts": self.model.parts}
        return {**super().state(), "basis": self.basis.state(), "model": model}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self.basis.load(state["basis"])
        self.model = InverseHessian(state["model"]["scale"], state["model"]["parts"])

    def _take_gradient(self, point: Point) -> None:
        if point.gradient_norm:
            self.gradient = self.basis.extend(point.gradient, point.gradient_norm)
        else:
            self.gradient = np.zeros(len(self.basis))
        self.model.grow(len(self.basis))
        self.last_move = self._padded(self.last_move)

    def _padded(self, coordinates: Array) -> Array:
        padded = np.zeros(len(self.basis))
        padded[: len(coordinates)] = coordinates
        return padded

    def _compress_if_full(self) -> None:
        if len(self.basis) > self._history_size:
            needed = [self.gradient, self.model.times(self.gradient), self.last_move]
            size = min(self._history_size, max(len(needed), self._history_size // 2))
            rotation = self.model.compress(needed, size)
            self.basis.rotate(rotation)
            self.gradient, self.last_move = self.gradient @ rotation, self.last_move @ rotation
