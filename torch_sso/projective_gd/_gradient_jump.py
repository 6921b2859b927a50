"""The default jump of ProjectiveGD: a surface fitted to the mean gradients of recent windows."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso._vector.flat import Buffer
from torch_sso._vector.matrices import Array
from torch_sso.projective_gd._jump import Jumper, JumpResult
from torch_sso.projective_gd._surfaces import forward_minimum
from torch_sso.projective_gd._weight_decay import complete_gradient
from torch_sso.report import JumpOutcome

_EARLY_ALIGNMENT = 0.6  # the least cosine between a jump and the newest move, until the history is full


class GradientJumper(Jumper):
    """Jumps forward along `directions` (S), the differences between the mean iterates of past windows.

    `curvature` (B) holds each direction's products with the changes in mean gradient from its own
    window on, so no past gradient is stored but the last.
    """

    saved = ("count", "started", "curvature", "lengths")

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        view = self.view
        self._x, self._gradient = (view.split(self._new_vector(view.device)) for _ in range(2))
        self._last_x, self._last_gradient = (self._new_vector(self.device) for _ in range(2))
        self.buffers = {
            "x_sum": self._x.vector,
            "gradient_sum": self._gradient.vector,
            "last_x": self._last_x,
            "last_gradient": self._last_gradient,
        }
        self.count, self.started = 0, False
        self.curvature: Array = np.zeros((0, 0))
        self.lengths: list[float] = []

    def record(self, loss: Tensor | None) -> None:
        sums, dense = list(self._x.pieces), list(self.view.tensors())
        for piece, grad in zip(self._gradient.pieces, self.view.gradients()):
            if grad is not None and grad.layout is torch.strided:
                sums.append(piece)
                dense.append(grad)
            elif grad is not None:
                piece.add_(grad.to(piece.dtype))
        torch._foreach_add_(sums, dense)
        self.count += 1

    def window_is_full(self) -> bool:
        return self.count >= self.settings.period

    def jump(self, inner: torch.optim.Optimizer, movable: list[bool], active: list[bool]) -> JumpResult:
        try:
            return self._end_window(inner, movable, active)
        except BaseException:
            self._drop_directions()  # the history may be half written
            raise
        finally:
            self._clear_window()

    def forget(self) -> None:
        self._drop_directions()
        self._clear_window()

    def average(self) -> Tensor | None:
        if not self.started:
            return None
        mean = self._last_x.clone()
        for earlier_windows, direction in enumerate(self.directions, 1):
            mean.sub_(direction, alpha=earlier_windows / (len(self.directions) + 1))
        return mean.to(self.view.device)

    def _clear_window(self) -> None:
        self._x.vector.zero_()
        self._gradient.vector.zero_()
        self.count = 0

    def _drop_directions(self) -> None:
        self.started, self.directions, self.lengths, self.curvature = False, [], [], np.zeros((0, 0))

    def _end_window(
        self, inner: torch.optim.Optimizer, movable: list[bool], active: list[bool]
    ) -> JumpResult:
        view, old = self.view, self.directions
        x, gradient = self._x.vector.div_(self.count), self._gradient.vector.div_(self.count)
        complete_gradient(inner, view, self._gradient, self._x, active)
        if not all(map(math.isfinite, view.dots((x, x), (gradient, gradient)))):
            return JumpResult(JumpOutcome.NON_FINITE)
        if not self.started:
            self._last_x.copy_(x)
            self._last_gradient.copy_(gradient)
            self.started = True
            return JumpResult(JumpOutcome.WARMING_UP)

        # From here on the two sums serve as scratch space.
        move = _advance(self._last_x, x)
        change = _advance(self._last_gradient, gradient)
        *column, square = self._products([*old, move], change, (move, move))
        view.scale(gradient.copy_(self._last_gradient), movable)
        # The newest move is left out: it shares its noise with this gradient, and always looks downhill.
        slope = np.array(self._products(old, gradient))
        if not np.isfinite([*column, square, *slope]).all():
            self._drop_directions()
            return JumpResult(JumpOutcome.NON_FINITE)
        weights = forward_minimum(slope, self.curvature) if old else slope
        limit = self.settings.max_jump * max(self.lengths, default=0.0)
        self._combine(weights, self._gradient)
        self._append(move, np.array(column), math.sqrt(square))
        if not weights.any():
            return JumpResult(JumpOutcome.NO_DESCENT if old else JumpOutcome.WARMING_UP)
        if len(old) < self.settings.subspace_dim:
            # At a good rate the first windows are far from quadratic, and jumps along them do lasting harm.
            shift = self._gradient.vector
            overlap, shift_square = view.dots((shift, move), (shift, shift))
            if overlap < _EARLY_ALIGNMENT * math.sqrt(shift_square * square):
                return JumpResult(JumpOutcome.WARMING_UP)
        return self._take(self._gradient, self._x, movable, limit, int((weights > 0).sum()))

    def _products(self, rows: list[Tensor], vector: Tensor, *more: tuple[Tensor, Tensor]) -> list[float]:
        """Each row times `vector`. Rows of another dtype or device are converted one at a time."""
        products = [torch.dot(row.to(vector), vector) for row in rows] + [torch.dot(a, b) for a, b in more]
        return self.view.ranks.total(torch.stack(products)).tolist() if products else []

    def _combine(self, weights: Array, out: Buffer) -> None:
        out.vector.zero_()
        for weight, direction in zip(weights, self.directions):
            if weight:
                out.vector.add_(direction.to(out.vector.device), alpha=min(weight, 1e30))

    def _append(self, move: Tensor, column: Array, length: float) -> None:
        curvature = np.pad(self.curvature, (0, 1))
        curvature[-1] = curvature[:, -1] = column
        drop = int(len(self.directions) == self.settings.subspace_dim)
        slot = self.directions[0] if drop else self._new_direction()
        self.directions = [*self.directions[drop:], slot.copy_(move)]
        self.lengths, self.curvature = [*self.lengths[drop:], length], curvature[drop:, drop:]


def _advance(last: Tensor, current: Tensor) -> Tensor:
    """Store `current` in `last`, and return `current` overwritten with the difference."""
    before = last.to(current.device, copy=True)
    last.copy_(current)
    return current.sub_(before)
