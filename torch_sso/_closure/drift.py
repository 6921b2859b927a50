"""Closures that do not repeat: by rounding, or by a state such as the power iteration of `spectral_norm`."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torch_sso._solver.objective import Point
from torch_sso._vector.flat import FlatView

_ONWARDS = 0.5  # the least cosine between two jumps of the gradient; noise gives -0.5
_ERRORS, _SCATTERS = 32, 4
_ROUNDING = 0.01  # of the gradient
_STEADY = 1.03  # the most that a schedule's jumps differ in length


@dataclass
class Drift:
    """Such a state moves the gradient on in one direction, less or more with each call at one point."""

    is_found: bool = False
    tests_left: int = 3  # while it is not
    scatter: float = 0.0  # the distance between two calls' gradients at one point, where that is no drift
    largest_loss: float = 0.0

    def follow(
        self, view: FlatView, before: Tensor, point: Point, repeat: Callable[[Point], Point | None]
    ) -> Point | None:
        """If it explains why the gradient at `point` is no longer `before`, the point as it is by now."""
        # A scatter that is no mere rounding may grow as the run goes on, so it is measured again.
        if not (self.is_found or self.tests_left or self.scatter > _ROUNDING * point.gradient_norm):
            return None
        self.tests_left = max(self.tests_left - 1, 0)
        jump = point.gradient - before
        if (again := repeat(point)) is None:
            return None
        cosine, ratio = _compare(view, jump, jump := again.gradient - point.gradient)
        if not ratio:
            self.tests_left = 0
        if not cosine > _ONWARDS:
            self.scatter = view.norm(jump) if ratio else 0.0
            return None
        if self.is_found:
            self.scatter = 0.0
            return again
        later = again.gradient.clone()
        if (last := repeat(point)) is None:
            return None
        cosine, ratio = _compare(view, jump, last.gradient - later)
        self.is_found = cosine > _ONWARDS and not 1 / _STEADY < ratio < _STEADY
        return last if cosine > _ONWARDS else None

    def is_rounding(self, view: FlatView, before: Tensor, point: Point, last: float, epsilon: float) -> bool:
        """Whether `point` differs from the `last` loss and gradient only as sums in a varying order do.

        A loss that has fallen far keeps the rounding errors of the large terms that cancel in it.
        """
        size = abs(point.loss)
        blur = math.sqrt(epsilon) * size + _ERRORS * epsilon * math.sqrt(size * self.largest_loss)
        if not self.scatter or abs(point.loss - last) > blur:
            return False
        self.tests_left = max(self.tests_left, 1)  # the scatter changes as the run goes on
        return view.norm(point.gradient - before) <= _SCATTERS * self.scatter


def _compare(view: FlatView, first: Tensor, second: Tensor) -> tuple[float, float]:
    """Their cosine, and the second's length over the first's."""
    overlap, *squares = view.dots((first, second), (first, first), (second, second))
    length, next_length = (square**0.5 for square in squares)
    return (overlap / length / next_length, next_length / length) if length and next_length else (0.0, 0.0)
