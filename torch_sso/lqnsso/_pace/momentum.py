"""Two running means of the batches' gradients, and the batches that share one move."""

from typing import Any

import numpy as np

from torch_sso._loop.rule import Memory
from torch_sso._vector.matrices import Array
from torch_sso.lqnsso._coordinates import Learned
from torch_sso.lqnsso._subspace import Subspace

_MOMENTUM = 0.9
_LEAST_SLOPE = 0.3  # the batch's own slope along the direction, over the momentum's
# The first trial starts at three times this, while the signal outweighs the noise, and is twice it at the
# given batch.
_STEP, _EARLY_BATCHES = 0.15, 50
_SLOW_MOMENTUM = 0.99  # of a second mean, which starts from zero after the early batches
_GIVE = 0.4  # how far the step yields to that mean; a constant rate does better with more, a falling one less
_LONGEST_TRIAL, _MOST_GATHERED = 0.8, 8  # for the batches that share one move


class Momentum(Memory):
    """The means are kept by `space`, and the batches are counted by `coordinates`.

    A move costs a second closure call, and a short one gains less than a new batch would. So once the steps
    are short, several batches go into the means, and then make one move for all.
    """

    def __init__(self, space: Subspace, coordinates: Learned) -> None:
        self._space, self._coordinates = space, coordinates

    def reset(self) -> None:
        self.gathered = 0  # batches since the last move

    @property
    def batches(self) -> int:
        return self._coordinates.noise.batches if self._coordinates.noise else 0

    def add(self, gradient: Array) -> None:
        space = self._space
        if self.batches and len(space.basis):
            weight = max(1 - _MOMENTUM, 1 / self.batches) if space.means else 1.0
            fast, slow, *_ = *map(space.padded, space.means), 0.0, 0.0
            space.means = [(1 - weight) * fast + weight * gradient]
            if self.batches > _EARLY_BATCHES:
                space.means.append(_SLOW_MOMENTUM * slow + (1 - _SLOW_MOMENTUM) * gradient)

    def gathers(self, lr: float) -> bool:
        count = self.gathered + 2  # with this batch and the next
        has_room = count <= _MOST_GATHERED and count * self._share() * lr <= _LONGEST_TRIAL
        if waits := has_room and len(self._space.means) == 2:
            self.gathered += 1
        return waits

    def plan(self) -> tuple[Array, float]:
        """Both means pull, with as much more of the gradient as it takes to lead downhill on this batch."""
        model, gradient = self._space.model, self._space.gradient
        means, step = list(map(self._space.padded, self._space.means)), (self.gathered + 1) * self._share()
        if not means:
            return gradient, step
        momentum, image = sum(means[1:], means[0]), model.times(gradient)
        square, own = momentum @ model.times(momentum), gradient @ image
        # A gradient shorter than the means is asked for less, or it would be blown up to far beyond them.
        lack = _LEAST_SLOPE * np.sqrt(square) * np.sqrt(min(square, own)) - momentum @ image
        return momentum + np.maximum(lack, 0) / own * gradient, step

    def end_move(self) -> None:
        """H may only shorten steps. A batch says little about flat directions, and long ones ruin the run."""
        self.gathered = 0
        if self.batches:
            self._space.model.limit_to_scale()

    def state(self) -> dict[str, Any]:
        fast, slow, *_ = *self._space.means, np.zeros(0), np.zeros(0)
        return {"momentum": fast, "slow_momentum": slow, "gathered": self.gathered}

    def load(self, state: dict[str, Any]) -> None:
        means = state["momentum"], state.get("slow_momentum", np.zeros(0))
        self._space.means, self.gathered = list(filter(len, means)), state.get("gathered", 0)

    def _share(self) -> float:
        """One batch's part of the first trial. It gives way as the slow mean adds to the pull."""
        grown = 1 - _SLOW_MOMENTUM ** max(self.batches - _EARLY_BATCHES, 0)
        return _STEP * (1 + 2 / (1 + self.batches / _EARLY_BATCHES)) / (1 + _GIVE * grown)
