"""Bounds that the function imposes itself, by clamping the point that it is given."""

import torch
from torch import Tensor


class ImplicitBounds:
    """An entry that the function puts back where it was, while the gradient pushes it on, is at a bound.

    It stays out of the gradient and the direction until the gradient turns round.
    """

    def __init__(self) -> None:
        self.seen = False  # whether the function has moved a point
        self._outwards: Tensor | None = None  # 1 at an upper bound, -1 at a lower one, and 0 if free

    def activate(self, origin: Tensor, gradient: Tensor, placed: Tensor, actual: Tensor) -> Tensor:
        """Take in a trial that the function moved from `placed` to `actual`. Return its active set."""
        outwards = (placed - actual).sign_().mul_(actual == origin)
        active = outwards * gradient < 0
        self._outwards = torch.where(active, outwards, 0 if self._outwards is None else self._outwards)
        return active

    def mask_gradient(self, gradient: Tensor) -> None:
        if self._outwards is not None:
            gradient.masked_fill_(self._outwards * gradient < 0, 0)

    def mask_direction(self, vector: Tensor, gradient: Tensor) -> None:
        """Release the entries whose masked `gradient` is not 0, and keep `vector` off the rest."""
        if self._outwards is not None:
            self._outwards.mul_(gradient == 0)
            vector.mul_(self._outwards == 0)
