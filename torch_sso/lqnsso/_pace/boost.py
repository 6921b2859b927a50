"""The length of a move on minibatches, as the batches after it judge it."""

import math
from typing import Any

from torch import Tensor

from torch_sso._loop.rule import Memory, own
from torch_sso._vector.flat import FlatView
from torch_sso.lqnsso._subspace.curvature import Secant

_LEAST, _MOST = 0.4, 100.0
# A run can bear more if its batches agree, or if its rate has fallen in so many steps in a row.
_TRUSTED, _FALLS, _LEAST_IF_CALM = 0.4, 5, 1.0
_RATE, _AIM = 0.25, 0.2  # the aim is a slope, over the typical size of one
# Far beyond what a batch vouches for, a move can spoil pretrained weights while the loss still slopes down.
_BOLD, _CAUTION = 4.0, 0.1  # above this factor, the aim rises by so much with its logarithm
_WEIGHT = 0.2  # of a new verdict in the running means


class Boost(Memory):
    """A `factor` on the first trial, which grows while later batches still slope down along the last move.

    A deep network's loss on one batch is rough, so the curvature that a batch shows is far above the true
    one. The same slopes give the `trust`: how well they agree with that of the move's own batch.
    """

    saved = ("factor", "trust", "slopes", "slope_size", "step", "was_cut", "own_slopes", "lr", "falls")

    def __init__(self, view: FlatView) -> None:
        self._view = view

    def reset(self) -> None:
        self.factor, self.trust, self.slope_size, self.lr, self.falls = _LEAST, 0.3, 0.0, 0.0, 0
        self._direction: Tensor | None = None  # of the last move, which went `step` along it
        self.step, self.was_cut = 0.0, False
        self.slopes: list[float] = []  # downhill, over the whole move
        self.own_slopes: list[float] = []  # those of the move's own batch, before and after it

    @property
    def is_trusted(self) -> bool:
        return self.trust > _TRUSTED

    def add_batch(self, gradient: Tensor, weight: float, lr: float) -> None:
        self.falls, self.lr = self.falls + 1 if lr < self.lr else 0, lr
        if self._direction is not None:
            (slope,) = self._view.dots((gradient, self._direction))
            self.slopes.append(-weight * self.step * slope)

    def follow(self, direction: Tensor, step: float, was_cut: bool) -> None:
        """`direction` must hold until `judge`. A move that `was_cut` is no reason to try for more."""
        self._direction, self.step, self.was_cut, self.own_slopes = direction, step, was_cut, []

    def compare(self, secant: Secant, overshoot: float) -> None:
        """On a rough loss any two slopes agree, but it falls by less than they promise, by `overshoot`."""
        self.own_slopes = [secant.descent, secant.descent - float(secant.shift @ secant.change), overshoot]

    def judge(self) -> None:
        """Close the case of the last move."""
        slope = sum(self.slopes) / max(len(self.slopes), 1)
        self._direction, self.slopes = None, []
        if 0 < abs(slope) < math.inf:
            self.slope_size += (abs(slope) - self.slope_size) * (_WEIGHT if self.slope_size else 1)
            aim = _AIM + _CAUTION * max(math.log(self.factor / _BOLD), 0)
            # A low rate is the user's wish, and is not made up for.
            growth = _RATE * (slope / self.slope_size - aim) * min(self.lr, 1)
            self.factor *= math.exp(min(growth, 0) if self.was_cut else growth)
            if self.own_slopes:
                before, after, overshoot = self.own_slopes
                self.trust += _WEIGHT * (max(1 - abs(after - slope) / before, -1) / overshoot - self.trust)
        is_calm = self.is_trusted or self.falls >= _FALLS
        self.factor = min(max(self.factor, _LEAST_IF_CALM if is_calm else _LEAST), _MOST)

    def state(self) -> dict[str, Any]:
        return {**super().state(), "direction": self._direction}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self._direction = own(state["direction"], self._view)
