"""The default direction of LQNSSO: BFGS in the span of past gradients."""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from torch_sso._loop.objective import Point
from torch_sso._loop.rule import Arrival, Direction, Move, Rule, Setting
from torch_sso._vector.flat import FlatView
from torch_sso._vector.matrices import Array
from torch_sso.line_search import Armijo
from torch_sso.lqnsso._basis import Basis
from torch_sso.lqnsso._batch_weights import BatchWeights
from torch_sso.lqnsso._curvature import InverseHessian, conjugated, damped, end_curvature, overshoot

_MINIBATCH_STEP = 0.25
_BATCH_DECREASE = 0.1  # of what the slope promises; a step far out on a flat tail falls short of it
_GROWTH = 10  # the most that a first trial may be, over the longest move so far
_TIMID = 1.2  # predicted over observed curvature
_TIMID_STREAK = 4


class Secant(NamedTuple):
    """What a move has shown. The vectors are coordinates."""

    shift: Array  # s
    change: Array  # y
    expected: Array  # the y of the model
    descent: float  # -sᵀg at the start
    predicted: float  # the sᵀy of the model


class AdaptiveRule(Rule):
    """A reduced-Hessian method that steers its scale, and compresses its history instead of dropping it.

    Every array here holds coordinates in `basis` (D), so an iteration reads the history twice: to
    project the new gradient and to build the step. docs/lqnsso-method.md gives the formulas. An unbounded
    loss can overflow the model, silently: its direction is then not finite, and the loop resets it.
    """

    saved: ClassVar[tuple[str, ...]] = (
        "gradient",
        "last_move",
        "last_pair",
        "calibrated",
        "timid_streak",
        "longest_move",
        "steps",
    )

    def __init__(self, view: FlatView, history_size: int, rows: int = 0) -> None:
        """`rows` is how many the basis must have room for, if that is more than its span needs."""
        # A secant pair needs the old gradient and the step, so two directions is the least that works.
        self._history_size = max(history_size, 2)
        self.capacity = min(self._history_size, view.dimension) + 1
        self.basis = Basis(view.zeros(), max(self.capacity, rows), view.dimension, view.ranks.total)
        self.steps = 0
        super().__init__(view)

    def reset(self) -> None:
        self.basis.clear()
        self.model = InverseHessian(1.0)
        self.gradient: Array = np.zeros(0)
        self.last_move: Array = np.zeros(0)
        self.last_pair: list[Array] = []
        self.calibrated = False
        self.timid_streak = 0
        self.longest_move = 0.0
        self.weights = BatchWeights()

    @np.errstate(all="ignore")
    def begin(self, point: Point, setting: Setting) -> None:
        self.steps += 1
        if setting.changed:
            self.last_pair = []
        if (
            setting.arrival is Arrival.NEW_BATCH
            and self.steps == 2
            and setting.options["minibatch"] == "on_change"
        ):
            self.reset()  # the first step fitted the model to a single batch
        if setting.arrival is not Arrival.RESUMED:
            self._compress_if_full()
            if len(self.basis):
                self._take_gradient(point)
        if setting.arrival is Arrival.NEW_BATCH:
            self.weights.add(point.gradient_norm)

    @np.errstate(all="ignore")
    def propose(self, point: Point, setting: Setting) -> Direction:
        self._compress_if_full()
        if not len(self.basis):
            self._take_gradient(point)
            self.model.unexplored_scale = self.first_length(point, setting) / point.gradient_norm
        step = self._batch_step() if setting.arrival is Arrival.NEW_BATCH else 1.0
        direction = self._direction(point, setting, step)
        if setting.arrival is Arrival.NEW_BATCH:
            direction.search = Armijo(_BATCH_DECREASE)
        if self.longest_move and direction.length:
            direction.step = min(direction.step, _GROWTH * self.longest_move / direction.length / setting.lr)
        return direction

    @np.errstate(all="ignore")
    def observe(self, move: Move, setting: Setting) -> None:
        minibatch = setting.arrival is Arrival.NEW_BATCH
        self.longest_move = max(self.longest_move, move.step * move.direction.length)
        shift, change, expected, descent, predicted = self._secant(move, setting)
        observed = float(shift @ change)
        if not (1e-290 < predicted < math.inf and descent > 0):
            return
        # After a step that meets the Wolfe conditions on a fixed objective, the pair can be trusted.
        trusted = observed > 0.09 * descent and not setting.changed
        if observed > 0.09 * descent and not minibatch:
            self._note_pair(shift, change)
        drop = move.old.loss - move.new.loss
        drop_is_sound = drop > 300 * setting.objective.epsilon * abs(move.old.loss)
        if not minibatch and observed > 0 and drop_is_sound:
            change *= end_curvature(drop, descent, observed)
        if not self.calibrated and observed > 1e-3 * descent:
            length = math.hypot(*change)
            self.model.unexplored_scale, self.calibrated = float(shift @ change) / length / length, True
        else:
            if not trusted:
                change = damped(shift, change, expected)
            excess = 1.0
            if minibatch:
                change = expected + self.weights.in_model * (change - expected)
                excess = overshoot(drop, descent, observed) ** self.weights.in_model if drop_is_sound else 1.0
            self._steer(predicted / float(shift @ change) / excess, minibatch)
        if self.last_pair:
            shift, change = conjugated(shift, change, *self.last_pair)
        self.last_pair = [] if minibatch else [shift, change]
        self.model.update(shift, change)

    def state(self) -> dict[str, Any]:
        model = {"scale": self.model.unexplored_scale, "parts": self.model.parts}
        return {
            **super().state(),
            "basis": self.basis.state(),
            "model": model,
            "typical": self.weights.typical,
        }

    def load(self, state: dict[str, Any]) -> None:
        super().load({"longest_move": 0.0, **state})  # format 1 has none
        self.basis.load(state["basis"])
        self.model = InverseHessian(state["model"]["scale"], state["model"]["parts"])
        self.weights = BatchWeights(state.get("typical", 0.0))

    def _secant(self, move: Move, setting: Setting) -> Secant:
        """Take in a move and the gradient at its end."""
        before, self.last_move = self.gradient, move.step * self._heading
        self._take_gradient(move.new)
        shift, before = self.last_move, self._padded(before)
        pulled, descent = self._padded(self._pulled), -float(shift @ before)
        predicted = move.step * -float(shift @ pulled)
        return Secant(shift, self.gradient - before, -move.step * pulled, descent, predicted)

    def _steer(self, ratio: float, minibatch: bool) -> None:
        """Rescale the model by predicted over observed curvature.

        BFGS soon mends steps that are too long and is slow to mend short ones, so γ rises more readily
        than it falls. A batch overstates the curvature along its own gradient, so there it falls less still.
        """
        if minibatch:
            self.model.unexplored_scale *= ratio if ratio > 1 else ratio**0.35
            return
        self.model.unexplored_scale *= ratio if ratio > 1 else ratio**0.5
        # What was learned goes stale as the loss flattens, which shows as one short step after another.
        self.timid_streak = self.timid_streak + 1 if ratio > _TIMID else 0
        power = 1.25 if self.timid_streak >= _TIMID_STREAK else 0.25
        self.model.scale_learned(min(max(ratio, 0.5), 2.0) ** power)

    def _take_gradient(self, point: Point) -> None:
        if point.gradient_norm:
            self.gradient = self._coordinates(point)
        else:
            self.gradient = np.zeros(len(self.basis))
        self.model.grow(len(self.basis))
        self.last_move, *self.last_pair = map(self._padded, [self.last_move, *self.last_pair])

    def _batch_step(self) -> float:
        return _MINIBATCH_STEP * self.weights.in_steps

    def _pull(self) -> Array:
        """What H turns into the direction."""
        return self.gradient

    def _direction(self, point: Point, setting: Setting, step: float) -> Direction:
        self._pulled = self._pull()
        heading = self._heading = -self.model.times(self._pulled)
        vector, length = self._as_move(self.basis.combine(heading), math.sqrt(heading @ heading))
        return Direction(vector, float(heading @ self.gradient), length, step)

    def _coordinates(self, point: Point) -> Array:
        """Extend the basis by the gradient, and return its coordinates."""
        vector = self._as_row(point.gradient)
        return self.basis.extend(vector, point.gradient_norm, exact=vector is point.gradient)

    def _as_move(self, vector: Tensor, length: float) -> tuple[Tensor, float]:
        """Turn a vector of the basis's space into the parameters' move, in place, and give its length."""
        return vector, length

    def _as_row(self, gradient: Tensor) -> Tensor:
        """A gradient as a vector of the basis's space."""
        return gradient

    def _note_pair(self, shift: Array, change: Array) -> None:
        """See a secant pair of a step that met the Wolfe conditions, before any correction."""

    def _padded(self, coordinates: Array) -> Array:
        size, known = len(self.basis.factor), len(coordinates)
        if known == size:
            return coordinates
        padded = np.zeros(size)
        padded[:known] = coordinates
        return padded

    def _compress_if_full(self) -> None:
        if len(self.basis) > self._history_size:
            self._compress()

    def _compress(self) -> None:
        if not np.isfinite(self.model.matrix() / self.model.unexplored_scale).all():
            self.reset()
        else:
            needed, size = self._kept()
            self._rotate(self.model.compress(needed, min(self._history_size, max(len(needed), size))))

    def _kept(self) -> tuple[list[Array], int]:
        """What a compression must keep, and how many directions it keeps in all."""
        return [self.gradient, self.model.times(self.gradient), self.last_move], self._history_size // 2

    def _rotate(self, rotation: Array) -> None:
        self.basis.rotate(rotation)
        self.gradient, self.last_move = self.gradient @ rotation, self.last_move @ rotation
        self.last_pair = []  # it no longer lies in the span
