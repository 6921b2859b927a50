"""Where the parameters may go: anywhere, as here, or within a box."""

import math

from torch_sso._loop.objective import Point
from torch_sso._loop.rule import Direction, Move, Setting
from torch_sso._vector.matrices import Array
from torch_sso.lqnsso._coordinates import Coordinates
from torch_sso.lqnsso._subspace import Subspace
from torch_sso.lqnsso._subspace.curvature import Secant


class Free:
    """Moves lie in the span, so an iteration reads the history twice: for the gradient and for the step."""

    face = None

    def __init__(self, space: Subspace, coordinates: Coordinates) -> None:
        self._space, self._coordinates = space, coordinates

    def direction(self, point: Point, setting: Setting, pull: Array, step: float) -> Direction:
        space = self._space
        heading = -space.model.times(pull)
        self._pull, self.heading = pull, heading
        vector, length = self._coordinates.as_move(space.basis.combine(heading), math.sqrt(heading @ heading))
        return Direction(vector, float(heading @ space.gradient), length, step)

    def secant(self, move: Move, setting: Setting) -> Secant:
        """Take in a move along the last direction, and the gradient at its end."""
        space = self._space
        before, space.last_move = space.gradient, move.step * self.heading
        space.take_gradient(move.new)
        shift, before, pull = space.last_move, space.padded(before), space.padded(self._pull)
        predicted = move.step * -float(shift @ pull)
        return Secant(shift, space.gradient - before, -move.step * pull, -float(shift @ before), predicted)
