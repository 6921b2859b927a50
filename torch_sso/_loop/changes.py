"""Tells minibatches, which get one cautious iteration each, from other changes of the objective."""

import math
from typing import Any

from torch import Tensor

from torch_sso._loop.rule import own
from torch_sso._vector.flat import FlatView
from torch_sso._vector.matrix_view import looks_like_a_network

_SCHEDULE, _NOISE = 0.4, -0.5  # mean cosines between successive jumps of the gradient; a schedule's is above
_MEMORY = 20  # jumps in that mean
_CARRIED = 2 / 3  # the share of a step's gain that must hold on the next objective, to earn credit
_MOST_CREDIT = 10
_OTHER_GRADIENT = 0.03  # the least jump that tells two objectives apart, over the gradient at the last change
_LARGE, _STRIDE = 2**20, 61  # above so many entries, a sample of them gives the cosine


class Changes:
    """Evidence from two sources, either of which is reason to go on iterating.

    A schedule moves the gradient the same way each time, whereas noise takes back what it gave. And while
    a step's gain carries over to the next objective, noise does no harm. Each time that it does earns
    `credit` for a time that a step turns out to have done harm.
    """

    saved = ("minibatch", "credit", "trend", "jumps", "gradient_norm")

    def __init__(self, view: FlatView) -> None:
        self._view = view
        # Fitting a network to single batches does lasting harm. Other models get the benefit of the doubt.
        self._first_credit = 0 if looks_like_a_network(view.params) else 2
        self._sample = slice(None, None, _STRIDE if view.dimension > _LARGE else 1)
        self.forget()

    def forget(self) -> None:
        """The objective has stayed the same, so whatever changes it is not a minibatch loop."""
        self.minibatch, self.credit, self.trend, self.jumps = False, self._first_credit, 0.0, 0
        self.last_jump: Tensor | None = None
        self.gradient_norm = 0.0  # on entering the last objective that was new

    def note_change(self, gradient_norm: float) -> None:
        self.gradient_norm = gradient_norm or self.gradient_norm

    def is_coincidence(self, old: Tensor, new: Tensor) -> bool:
        """Whether it changes yet again, by the gradients at a point where two steps found the same loss.

        Some two batches of a long run have equal losses, and in half precision many do.
        """
        if not self.gradient_norm:
            return False
        if self.minibatch and not self._view.norm(old):
            return True  # batches that are all fitted look alike
        # An entry that was zero may have been held still, by a mask or by a closure that clamps.
        return self._view.norm((new - old).mul_(old != 0)) > _OTHER_GRADIENT * self.gradient_norm

    def needs_carry(self, old: Tensor, new: Tensor, is_suspect: bool) -> bool:
        """Take in two objectives' gradients at one point. Return whether `weigh` has to decide.

        Steps that overfit each batch in the same way pass for a schedule, so one that `is_suspect` counts.
        """
        self._follow(new[self._sample] - old[self._sample])
        if self.trend <= _SCHEDULE:
            return not self.minibatch
        was_minibatch, self.minibatch, self.credit = self.minibatch, False, max(self.credit, 1)
        return is_suspect and not was_minibatch

    def weigh(self, carry: float) -> None:
        """Take in the share of the last step's gain that holds on the new objective, or NaN if unknown."""
        if carry >= _CARRIED:
            self.credit = min(self.credit + 1, _MOST_CREDIT)
        elif carry < 0 or (math.isnan(carry) and self.trend <= _SCHEDULE):
            self.credit -= 1
        self.minibatch = self.credit <= 0
        if self.minibatch and self.trend > _SCHEDULE:
            self.trend, self.last_jump = _NOISE, None

    def state(self) -> dict[str, Any]:
        jump = None
        if self.last_jump is not None:
            jump = self._view.zeros()
            jump[self._sample] = self.last_jump
        return {**{name: getattr(self, name) for name in self.saved}, "last_jump": jump}

    def load(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in self.saved if name in state})
        self.last_jump = (
            None if state["last_jump"] is None else own(state["last_jump"][self._sample], self._view)
        )

    def _follow(self, jump: Tensor) -> None:
        last, self.last_jump = self.last_jump, jump
        if last is not None:
            overlap, square, last_square = self._view.dots((jump, last), (jump, jump), (last, last))
            lengths = math.sqrt(square) * math.sqrt(last_square)
            if 0 < lengths < math.inf:
                self.jumps = min(self.jumps + 1, _MEMORY)
                self.trend += (overlap / lengths - self.trend) / self.jumps
