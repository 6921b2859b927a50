"""The step to the model's minimum, and its secant pair: without bounds here, and with them in `box`."""

import math

from torch import Tensor

from torch_sso._solver.objective import Point
from torch_sso._solver.rule import Direction, Move, Setting
from torch_sso.lqnsso._preconditioner import Preconditioner
from torch_sso.lqnsso._subspace import Subspace
from torch_sso.lqnsso._subspace.curvature import Secant

_SMALLEST = 1e-20  # a row whose square is below this may have lost entries to underflow


class Free:
    """Moves lie in the span, so an iteration reads the history twice: for the gradient and for the step."""

    active_set = None

    def __init__(self, space: Subspace, preconditioner: Preconditioner) -> None:
        self._space, self._preconditioner = space, preconditioner

    def direction(self, point: Point, setting: Setting) -> Direction:
        space = self._space
        self.heading = heading = -space.model.times(space.gradient)
        vector, length = self._preconditioner.as_move(
            space.basis.combine(heading), math.sqrt(heading @ heading)
        )
        direction = Direction(vector, float(heading @ space.gradient), length)
        if not vector.is_cpu:
            self._rough_norm, direction.foresee = point.gradient_norm, self._foresee
        return direction

    def _foresee(self, gradient: Tensor) -> Tensor:
        """Most trials are accepted, so each one's gradient goes into the basis at once."""
        return self._space.basis.begin_extending(self._preconditioner.as_row(gradient), self._rough_norm)

    def secant(self, move: Move, setting: Setting) -> Secant:
        """Take in a move along the last direction, and the gradient at its end."""
        space = self._space
        before, space.last_move = space.gradient, move.step * self.heading
        if move.new.foreseen and _SMALLEST < move.new.foreseen[-1] < 1 / _SMALLEST:
            self._preconditioner.note(move.new.gradient)
            space.take_foreseen(move.new, self._rough_norm)
        else:
            space.take_gradient(move.new)
        shift, before = space.last_move, space.padded(before)
        descent = -float(shift @ before)
        return Secant(shift, space.gradient - before, -move.step * before, descent, move.step * descent)
