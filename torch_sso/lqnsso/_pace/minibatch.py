"""The pace on minibatches: one cautious iteration for each."""

import math

from torch_sso._loop.rule import Memory
from torch_sso._vector.matrices import Array
from torch_sso.line_search import Armijo
from torch_sso.lqnsso._pace import calibrate
from torch_sso.lqnsso._pace.momentum import Momentum
from torch_sso.lqnsso._subspace import Subspace
from torch_sso.lqnsso._subspace.curvature import Secant, damped

_STEP = 0.25
_DECREASE = 0.1  # of what the slope promises; a step far out on a flat tail falls short of it
# A batch overstates the curvature along its own gradient, so γ is slow to fall. With momentum all of H
# follows γ, which then moves more gently both ways.
_STEERING, _STEERING_WITH_MOMENTUM = (1.0, 0.35), (0.5, 0.2)
_RATE = 0.05  # of a new batch in the running mean square of the gradients' lengths
_WILD = 4.0  # a longer gradient, over the typical one, counts as if it had this length
_EASY = 2 / 3  # a shorter one has less say in the model


class Minibatch(Memory):
    """Weighs each batch by its gradient's length, so that none can ruin a run. A metric brings `momentum`.

    A batch that is already fitted is flat, which says nothing about how long a step the others can bear.
    And a wild one would throw the parameters far off, and rule a running mean for hundreds of steps.
    """

    saved = ("typical",)
    search = Armijo(_DECREASE)

    def __init__(self, space: Subspace, momentum: Momentum | None) -> None:
        self._space, self._momentum = space, momentum

    def reset(self) -> None:
        self.typical = 0.0  # the root mean square of the gradients' lengths, or 0 before the first
        self.in_steps = self.in_model = 1.0  # the weights of the latest batch's gradient and curvature

    def add_batch(self, length: float) -> None:
        if length:
            self.typical = self.typical or length
            relative = min(length / self.typical, _WILD)
            self.in_steps = min(_WILD * self.typical / length, 1.0)
            self.in_model = min(relative / _EASY, 1.0) ** 2
            self.typical *= math.sqrt(1 - _RATE + _RATE * relative**2)
        if self._momentum:
            self._momentum.add(self.in_steps * self._space.gradient)

    def plan(self) -> tuple[Array, float]:
        return self._momentum.plan() if self._momentum else (self._space.gradient, _STEP * self.in_steps)

    def learn(self, secant: Secant, drop: float | None, has_changed: bool) -> None:
        space, (shift, change, expected, descent, predicted, *_) = self._space, secant
        observed = float(shift @ change)
        if not calibrate(space, secant, observed):
            change = expected + self.in_model * (damped(shift, change, expected) - expected)
            excess = overshoot(drop, descent, observed) ** self.in_model if drop else 1.0
            powers = _STEERING_WITH_MOMENTUM if self._momentum and self._momentum.batches else _STEERING
            secant.steer(space.model, predicted / float(shift @ change) / excess, powers)
        space.model.update(shift, change)


def overshoot(drop: float, descent: float, curvature: float) -> float:
    """The fall in loss that both slopes promise, over the real one, and at least 1.

    A quadratic gives 1. A step far out on a flat tail, such as cross-entropy's, gives more, whereas its
    secant shows the less curvature the further it went.
    """
    return max((descent - curvature / 2) / drop, 1.0)
