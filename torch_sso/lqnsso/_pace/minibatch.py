"""The pace on minibatches: one cautious iteration for each."""

import math

from torch_sso._loop.objective import Point
from torch_sso._loop.rule import Direction, Memory, Setting
from torch_sso._vector.matrices import Array
from torch_sso.line_search import Armijo
from torch_sso.lqnsso._pace import calibrate
from torch_sso.lqnsso._pace.momentum import Momentum
from torch_sso.lqnsso._subspace import Subspace
from torch_sso.lqnsso._subspace.curvature import Secant, damped

_STEP = 0.25
_SEARCH = Armijo(0.1)  # of what the slope promises; a step far out on a flat tail falls short of it
# A batch overstates the curvature along its own gradient, so γ is slow to fall. With momentum all of H
# follows γ, which then moves more gently both ways.
_STEERING, _STEERING_WITH_MOMENTUM = (1.0, 0.35), (0.5, 0.2)
_RATE = 0.05  # of a new batch in the running mean square of the gradients' lengths
_WILD = 4.0  # a longer gradient, over the typical one, counts as if it had this length
_EASY = 2 / 3  # a shorter one has less say in the model
_UNCHECKED_GROWTH = 1.5  # the longest move that is not checked, over the last one that was


class Minibatch(Memory):
    """Weighs each batch by its gradient's length, so that none can ruin a run. A metric brings `momentum`.

    A batch that is already fitted is flat, which says nothing about how long a step the others can bear.
    And a wild one would throw the parameters far off, and rule a running mean for hundreds of steps.
    """

    saved = ("typical", "unchecked", "checked_length")

    def __init__(self, space: Subspace, momentum: Momentum | None) -> None:
        self._space, self._momentum = space, momentum

    def reset(self) -> None:
        self.typical = 0.0  # the root mean square of the gradients' lengths, or 0 before the first
        self.in_steps = self.in_model = 1.0  # the weights of the latest batch's gradient and curvature
        self.unchecked, self.checked_length = 0, 0.0  # the moves since the last checked one, and its length
        self._planned, self._is_limited = 0.0, False

    def add_batch(self, point: Point, setting: Setting) -> None:
        if length := point.gradient_norm:
            self.typical = self.typical or length
            relative = min(length / self.typical, _WILD)
            self.in_steps = min(_WILD * self.typical / length, 1.0)
            self.in_model = min(relative / _EASY, 1.0) ** 2
            self.typical *= math.sqrt(1 - _RATE + _RATE * relative**2)
            if self._momentum:
                self._momentum.add(point, self.in_steps, setting)

    def gathers(self, point: Point, setting: Setting) -> bool:
        # A move beside held entries has no momentum, so it would lose the gathered batches.
        may_gather = point.held is None and setting.options["check_every"] == 1
        return self._momentum is not None and may_gather and self._momentum.gathers(setting.lr)

    def plan(self, point: Point, setting: Setting) -> tuple[Array, float]:
        """What H turns into the direction, and the first trial along that."""
        if self._momentum:
            return self._momentum.plan(point, self.typical, self._is_checked(setting))
        return self._space.gradient, _STEP * self.in_steps

    def restrain(self, direction: Direction, setting: Setting) -> None:
        direction.search, direction.is_checked = _SEARCH, self._is_checked(setting)
        self._planned, natural = setting.lr * direction.step, direction.step * direction.length
        longest = self._momentum.longest_move(setting.x_norm, natural) if self._momentum else math.inf
        self._is_limited = self._planned * direction.length > longest
        if not direction.is_checked:
            longest = min(longest, _UNCHECKED_GROWTH * self.checked_length)
        if direction.length:
            direction.step = min(direction.step, longest / direction.length / setting.lr)

    def follow(self, direction: Direction, step: float) -> None:
        """The parameters have moved. The direction's vector must hold until the next `plan`."""
        self.unchecked += 1
        if direction.is_checked:
            self.unchecked, self.checked_length = 0, step * direction.length
        if self._momentum:
            self._momentum.gathered = 0
            was_cut = self._is_limited or (direction.is_checked and step < 0.99 * self._planned)
            self._momentum.boost.follow(direction.vector, step, was_cut)

    def regret(self) -> None:
        self.checked_length = 0.0  # so that the next move is checked
        self._space.model.unexplored_scale /= 2
        if self._momentum:
            self._momentum.boost.reset()

    def learn(self, secant: Secant, drop: float | None, has_changed: bool) -> None:
        space, (shift, change, expected, descent, predicted, *_) = self._space, secant
        observed, momentum = float(shift @ change), self._momentum
        excess = overshoot(drop, descent, observed) ** self.in_model if drop else 1.0
        if not calibrate(space, secant, observed):
            change = expected + self.in_model * (damped(shift, change, expected) - expected)
            powers = _STEERING_WITH_MOMENTUM if momentum and momentum.is_gentle else _STEERING
            secant.steer(space.model, predicted / float(shift @ change) / excess, powers)
        space.model.update(shift, change)
        if momentum:
            momentum.learn(secant, excess)

    def _is_checked(self, setting: Setting) -> bool:
        is_early = self._momentum.is_starting if self._momentum else not self._space.calibrated
        return is_early or not self.checked_length or self.unchecked + 1 >= setting.options["check_every"]


def overshoot(drop: float, descent: float, curvature: float) -> float:
    """The fall in loss that both slopes promise, over the real one, and at least 1.

    A quadratic gives 1. A step far out on a flat tail, such as cross-entropy's, gives more, whereas its
    secant shows the less curvature the further it went.
    """
    return max((descent - curvature / 2) / drop, 1.0)
