"""LQNSSO's direction for a few entries, where a basis would only cost time: H is a dense NumPy matrix."""

import math

import numpy as np
import torch
from scipy.linalg.lapack import dposv
from torch import Tensor

from torch_sso._solver.objective import Point
from torch_sso._solver.rule import Direction, Move, Rule, Setting
from torch_sso._vector.box import Box
from torch_sso._vector.flat import FlatView
from torch_sso._vector.matrices import Array
from torch_sso.lqnsso._subspace.curvature import InverseHessian, Secant
from torch_sso.lqnsso._update import GROWTH, SecantUpdate, typical_sizes

_ROUNDS = 4


class DenseRule(Rule):
    """For vectors on the host. `best_model` is the last that has learned a curvature."""

    takes_help = True

    def __init__(self, view: FlatView, box: Box | None) -> None:
        self.box, self._update = box, SecantUpdate(self)
        self._sides = [_array(box.low), _array(box.high)] if box else None
        self.best_model: InverseHessian | None = None
        super().__init__(view)

    def reset(self) -> None:
        size = self.view.length
        self.model = InverseHessian(math.nan, np.stack([np.zeros((size, size)), np.eye(size)]))
        self.last_pair: list[Array] = []
        self.calibrated, self._longest_move = False, 0.0
        self._update.reset()

    def keep_pair(self, shift: Array, change: Array) -> None:
        """There is no preconditioner to fit."""

    @np.errstate(all="ignore")
    def propose(self, point: Point, setting: Setting) -> Direction:
        if not self._longest_move:
            self._update.begin(self, point, setting, _array(typical_sizes(point.x)))
        gradient = self._pull = _array(point.projected)
        move = -self.model.times(gradient)
        if self._sides:
            # A little too far, so that rounding cannot leave an entry just short of its bound.
            x, stretch = _array(point.x), 1 + 4 * self.view.limits.eps
            low, high = ((side - x) * stretch for side in self._sides)
            active = None if point.active is None else point.active.numpy()
            move, self._pull = _minimum_in_box(self.model, move, gradient, active, low, high)
        length = math.hypot(*move.tolist())
        step = min(1.0, GROWTH * self._longest_move / length) if self._longest_move and length else 1.0
        vector = torch.from_numpy(move if self.view.dtype is torch.float64 else move.astype(np.float32))
        return Direction(vector, float(move @ gradient), length, step, straight=1.0)

    @np.errstate(all="ignore")
    def observe(self, move: Move, setting: Setting) -> None:
        old, new, direction, step = move
        self._longest_move = max(self._longest_move, step * direction.length)
        shift, change = _array(new.x) - _array(old.x), _array(new.gradient) - _array(old.gradient)
        if self._sides and not math.isfinite(change @ change):
            change[~np.isfinite(change)] = 0  # an active entry's slope may be infinite
        expected = -step * self._pull
        secant = Secant(shift, change, expected, -step * direction.slope, float(shift @ expected))
        self._update.learn(secant, move, setting)
        if self.calibrated:
            self.best_model = self.model


def _array(vector: Tensor) -> Array:
    return vector.numpy().astype(np.float64, copy=False)


def _minimum_in_box(
    model: InverseHessian, free: Array, gradient: Array, active: Array | None, low: Array, high: Array
) -> tuple[Array, Array]:
    """Return the move d, and the p for which d = -Hp. `free` is -H times the projected `gradient`.

    Each round fixes the entries that the last one took outside, beginning with the `active` set.
    """
    fixed, move, pull, matrix = np.zeros(len(free), bool), free, gradient, None
    outside, clamped, shortened, least = active, np.zeros(len(free)), None, 0.0
    for _ in range(_ROUNDS):
        if outside is not None:
            fixed, matrix = fixed | outside, model.matrix() if matrix is None else matrix
            (index,) = fixed.nonzero()
            rows = matrix.take(index, 0)
            _, forces, has_failed = dposv(rows.take(index, 1), (clamped - free)[index])
            if has_failed:
                break
            move, pull = free + forces @ rows, gradient.copy()
            move[index], pull[index] = clamped[index], gradient[index] - forces
        clamped = np.minimum(np.maximum(move, low), high)
        outside = clamped != move
        if not np.count_nonzero(outside):
            if shortened is None:
                return move, pull
            break
        # Fixing several entries at once may cost the model more than stopping at the first bound does.
        share = (clamped[outside] / move[outside]).min()
        if (value := share * (move @ gradient - share * (move @ pull) / 2)) < least:
            shortened, least = (share * move, share * pull), value
    if clamped @ gradient < 0 and move @ gradient - move @ pull / 2 <= least:
        return clamped, pull
    move = np.minimum(np.maximum(-model.unexplored_scale * gradient, low), high)
    return shortened or (move, -move / model.unexplored_scale)
