"""Closures with a state that follows the parameters, such as the power iteration of `spectral_norm`."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torch_sso._loop.objective import Point
from torch_sso._vector.flat import FlatView

_ONWARDS = 0.5  # the least cosine between two jumps of the gradient; noise gives -0.5
_STEADY = 1.03  # the most that a schedule's jumps differ in length


@dataclass
class Drift:
    """Such a state moves the gradient on in one direction, less or more with each call at one point."""

    is_found: bool = False
    tests_left: int = 3  # while it is not

    def follow(
        self, view: FlatView, before: Tensor, point: Point, repeat: Callable[[Point], Point | None]
    ) -> Point | None:
        """If it explains why the gradient at `point` is no longer `before`, the point as it is by now."""
        if not (self.is_found or self.tests_left):
            return None
        self.tests_left = max(self.tests_left - 1, 0)
        jump = point.gradient - before
        if (again := repeat(point)) is None:
            return None
        cosine, ratio = _compare(view, jump, jump := again.gradient - point.gradient)
        if not ratio:
            self.tests_left = 0
        if not cosine > _ONWARDS:
            return None
        if self.is_found:
            return again
        later = again.gradient.clone()
        if (last := repeat(point)) is None:
            return None
        cosine, ratio = _compare(view, jump, last.gradient - later)
        self.is_found = cosine > _ONWARDS and not 1 / _STEADY < ratio < _STEADY
        return last if cosine > _ONWARDS else None


def _compare(view: FlatView, first: Tensor, second: Tensor) -> tuple[float, float]:
    """Their cosine, and the second's length over the first's."""
    overlap, *squares = view.dots((first, second), (first, first), (second, second))
    length, next_length = (square**0.5 for square in squares)
    return (overlap / length / next_length, next_length / length) if length and next_length else (0.0, 0.0)
