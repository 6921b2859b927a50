"""Closures that change the parameters themselves, as those that clamp them do."""

import torch
from torch import Tensor

from torch_sso._vector.flat import FlatView


class Edits:
    """One step's knowledge of a closure's edits.

    An entry that the closure puts back where it was, while the gradient pushes it on, is at a bound. It
    is held, out of the gradient and the direction, until the gradient turns round.
    """

    def __init__(self, view: FlatView) -> None:
        self._view = view
        self.seen = False
        self._outwards: Tensor | None = None  # 1 at an upper bound, -1 at a lower one, and 0 if free

    def hold(self, origin: Tensor, gradient: Tensor, placed: Tensor, actual: Tensor) -> Tensor:
        """Take in a trial that the closure moved from `placed` to `actual`. Return which entries it holds."""
        outwards = (placed - actual).sign_().mul_(actual == origin)
        held = outwards * gradient < 0
        self._outwards = torch.where(held, outwards, 0 if self._outwards is None else self._outwards)
        return held

    def mask_gradient(self, gradient: Tensor) -> None:
        if self._outwards is not None:
            gradient.masked_fill_(self._outwards * gradient < 0, 0)

    def mask_direction(self, vector: Tensor, gradient: Tensor) -> None:
        """Release the entries whose masked `gradient` is not 0, and keep `vector` off the rest."""
        if self._outwards is not None:
            self._outwards.mul_(gradient == 0)
            vector.mul_(self._outwards == 0)
