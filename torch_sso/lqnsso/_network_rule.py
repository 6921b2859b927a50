"""LQNSSO with a metric, which on minibatches whitens the noise and goes with momentum."""

from typing import Any

import numpy as np

from torch_sso._loop.objective import Point
from torch_sso._loop.rule import Arrival, Move, Setting
from torch_sso._vector.matrices import Array
from torch_sso.lqnsso._metric_rule import MetricRule
from torch_sso.lqnsso._noise import Noise

_BLOCK = 128
_MOMENTUM = 0.9
_LEAST_SLOPE = 0.3  # the batch's own slope along the direction, over the momentum's
# The first trial starts at three times this, while the signal outweighs the noise, and is twice it at the
# given batch.
_STEP, _EARLY_BATCHES = 0.15, 50
_SLOW_MOMENTUM = 0.99  # of a second mean, which starts from zero after the early batches
_GIVE = 0.4  # how far the step yields to that mean; a constant rate does better with more, a falling one less
_LONGEST_TRIAL, _MOST_GATHERED = 0.8, 8  # for the batches that share one move


class NetworkRule(MetricRule):
    """A `MetricRule` until the steps are minibatches. It starts afresh when they begin, and when they end.

    A batch says little about the directions in which the loss is flat, and with momentum, long steps along
    them ruin the run. So there the model may only shorten steps: H stays at or below γ.

    A move costs a second closure call, and a short one gains less than a new batch would. So once the steps
    are short, several batches go into the means, and then make one move for all.
    """

    saved = (*MetricRule.saved, "momentum", "slow_momentum", "gathered")

    def reset(self) -> None:
        super().reset()
        self.noise: Noise | None = None
        self.momentum: Array = np.zeros(0)
        self.slow_momentum: Array = np.zeros(0)
        self.gathered = 0  # batches since the last move

    @np.errstate(all="ignore")
    def begin(self, point: Point, setting: Setting) -> None:
        is_batch = setting.arrival is Arrival.NEW_BATCH
        if is_batch != (self.noise is not None):
            self.reset()
            if is_batch:
                self.metric.reset(_BLOCK)
                self.noise = Noise(self.metric)
        # Symmetric factors change slowly, so the basis and the model go on as they are.
        if self.noise and point.gradient_norm and self.noise.add(point.projected / point.gradient_norm):
            self._count_fit()
        super().begin(point, setting)
        if self.noise and self.noise.batches and len(self.basis):
            weight = max(1 - _MOMENTUM, 1 / self.noise.batches) if len(self.momentum) else 1.0
            gradient = self.weights.in_steps * self.gradient
            self.momentum = (1 - weight) * self._padded(self.momentum) + weight * gradient
            if self.noise.batches > _EARLY_BATCHES:
                slow = self._padded(self.slow_momentum)
                self.slow_momentum = _SLOW_MOMENTUM * slow + (1 - _SLOW_MOMENTUM) * gradient

    def gathers(self, point: Point, setting: Setting) -> bool:
        # A move beside held entries has no momentum, so it would lose the gathered batches.
        if not len(self.slow_momentum) or point.held is not None:
            return False
        count = self.gathered + 2  # with this batch and the next
        if waits := count <= _MOST_GATHERED and count * self._share() * setting.lr <= _LONGEST_TRIAL:
            self.gathered += 1
        return waits

    @np.errstate(all="ignore")
    def observe(self, move: Move, setting: Setting) -> None:
        self.gathered = 0
        super().observe(move, setting)
        if self.noise:
            self.model.limit_to_scale()

    def state(self) -> dict[str, Any]:
        return {**super().state(), "noise": self.noise.state() if self.noise else None}

    def load(self, state: dict[str, Any]) -> None:
        if state["noise"]:
            self.metric.reset(_BLOCK)
            self.noise = Noise(self.metric)
            self.noise.load(state["noise"])
        super().load({"slow_momentum": np.zeros(0), "gathered": 0, **state})

    def _batch_step(self) -> float:
        return (self.gathered + 1) * self._share()

    def _share(self) -> float:
        """One batch's part of the first trial. It gives way as the slow mean adds to the pull."""
        batches = self.noise.batches if self.noise else 0
        grown = 1 - _SLOW_MOMENTUM ** max(batches - _EARLY_BATCHES, 0)
        return _STEP * (1 + 2 / (1 + batches / _EARLY_BATCHES)) / (1 + _GIVE * grown)

    def _pull(self) -> Array:
        """Both means, with as much more of the gradient as it takes to lead downhill on this batch."""
        if not len(self.momentum):
            return self.gradient
        momentum = self._padded(self.momentum) + self._padded(self.slow_momentum)
        image = self.model.times(self.gradient)
        square, own = momentum @ self.model.times(momentum), self.gradient @ image
        # A gradient shorter than the means is asked for less, or it would be blown up to far beyond them.
        lack = _LEAST_SLOPE * np.sqrt(square) * np.sqrt(min(square, own)) - momentum @ image
        return momentum + np.maximum(lack, 0) / own * self.gradient

    def _steer(self, ratio: float, minibatch: bool) -> None:
        if self.noise:  # more gently than without momentum, because all of H follows
            self.model.unexplored_scale *= ratio ** (0.5 if ratio > 1 else 0.2)
        else:
            super()._steer(ratio, minibatch)

    def _kept(self) -> tuple[list[Array], int]:
        needed, size = super()._kept()
        means = [self._padded(mean) for mean in (self.momentum, self.slow_momentum) if len(mean)]
        return needed + means, size

    def _rotate(self, rotation: Array) -> None:
        self.momentum, self.slow_momentum = (
            self._padded(mean) @ rotation if len(mean) else mean
            for mean in (self.momentum, self.slow_momentum)
        )
        super()._rotate(rotation)
