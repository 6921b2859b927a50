"""Directions and secants under bounds."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sso._solver.objective import Point
from torch_sso._solver.rule import Direction, Move, Setting
from torch_sso._vector.box import Box
from torch_sso._vector.flat import FlatView
from torch_sso.lqnsso._preconditioner import Preconditioner
from torch_sso.lqnsso._step import Free
from torch_sso.lqnsso._step.active_set import ActiveSet
from torch_sso.lqnsso._step.box_model import BoxModel
from torch_sso.lqnsso._subspace import Subspace
from torch_sso.lqnsso._subspace.curvature import Secant

SHORTEST_HISTORY = 10
_RESERVED = 4  # rows: an iteration may add three, and a checkpoint has the active set too
# The most for γ over ‖s‖ / ‖y‖, while the active set changes. Without it, a run in which one entry after
# another reaches its bound can take a hundred times the calls.
_LONGEST_SCALE = 3
# H / γ along the active entries, and the same where the model's move did not fit the box.
_FLATTEST, _FLATTEST_IF_BLOCKED = 1e3, 10
# Active entries make an iteration read the history six times or more, so a large problem keeps a short one.
_LARGE, _SHORT_HISTORY = 2**15, 18


class _Proposal(NamedTuple):
    """A direction that the bounds have shaped, and the gradient, in the basis's space."""

    vector: Tensor
    gradient: Tensor
    changes_active_set: bool


class Boxed:
    """Goes to the model's minimum inside the box. While no bound is in the way, it leaves that to `Free`.

    Otherwise the move does not lie in the span, so the basis grows by s and y instead of by the gradient.
    y includes the active entries, which keeps the model true to the loss whichever are free next. Only the
    parameters without bounds have a preconditioner, so the box is the same in the basis's space.
    """

    def __init__(self, view: FlatView, space: Subspace, preconditioner: Preconditioner, box: Box) -> None:
        self._view, self._space, self._preconditioner, self.box = view, space, preconditioner, box
        self._free, self.active_set = Free(space, preconditioner), ActiveSet(view, space.basis)
        space.usual, space.longest = (
            size - _RESERVED * (size <= view.dimension) for size in (space.usual, space.longest)
        )
        space.size = space.shortened = space.usual
        if len(box.members) == len(view.params) and view.dimension > _LARGE:
            space.shortened = min(space.usual, _SHORT_HISTORY)
            space.basis.rows.at_once = space.shortened + _RESERVED
        self._proposal: _Proposal | None = None

    def direction(self, point: Point, setting: Setting) -> Direction:
        view, space, straight, self._proposal = self._view, self._space, setting.lr, None
        # A little too far, so that rounding cannot leave an entry just short of its bound.
        low, high = self._limits(point, setting, straight * (1 - 8 * view.limits.eps))
        if point.active is None:
            direction = self._free.direction(point, setting)
            if not view.anywhere(direction.vector != direction.vector.clamp(low, high)):
                direction.straight = straight
                return direction
        space.unsettle()  # the model in the box costs the cube of the history's size
        changed = self.active_set.move_to(
            torch.zeros_like(self.active_set.mask) if point.active is None else point.active
        )
        gradient = self._preconditioner.as_row(point.projected)
        model = BoxModel(view, space.basis, self.active_set, space.model)
        best, has_grown = model.minimum(gradient, space.gradient, low, high)
        self._stiffen_active(_FLATTEST if best.share == 1 else _FLATTEST_IF_BLOCKED)
        self._proposal = _Proposal(best.move, gradient, changed or has_grown)
        vector, length = self._preconditioner.as_move(best.move.clone(), view.norm(best.move, best.square))
        return Direction(vector, best.slope, length, best.share, straight=straight)

    def secant(self, move: Move, setting: Setting) -> Secant:
        (old, new, direction, step), view, space = move, self._view, self._space
        proposal, self._proposal, as_row = self._proposal, None, self._preconditioner.as_row
        may_have_bent = step > direction.straight
        if proposal is None:
            bent = may_have_bent and view.anywhere((new.x == self.box.low) | (new.x == self.box.high))
            if new.active is None and not bent:
                return self._free.secant(move, setting)
            proposal = _Proposal(space.basis.combine(self._free.heading), as_row(old.gradient), True)
        s = proposal.vector if step == 1 else step * proposal.vector
        if may_have_bent:
            s.clamp_(*self._limits(old, setting, 1.0))
        y = as_row((new.gradient - old.gradient).nan_to_num_(0, 0, 0))  # an active one may be infinite
        moved = torch.where(s == 0, 0, y)
        ss, yy, sy, moved_yy, slope = view.dots(
            (s, s), (y, y), (s, y), (moved, moved), (s, proposal.gradient)
        )
        s_norm, y_norm, most_scale = view.norm(s, ss), view.norm(y, yy), None
        space.last_move = space.basis.extend(s, s_norm) if s_norm else np.zeros(0)
        change = space.basis.extend(y, y_norm) if 0 < y_norm < math.inf else np.zeros(0)
        space.take_gradient(new)
        if proposal.changes_active_set:
            norm = view.norm(moved, moved_yy)
            most_scale = _LONGEST_SCALE * s_norm / norm if sy > 0 and norm else math.inf
        shift, expected = space.last_move, space.model.solve(space.last_move)
        return Secant(shift, space.padded(change), expected, -slope, float(shift @ expected), most_scale)

    def _stiffen_active(self, flattest: float) -> None:
        """No move tests the curvature along active entries, so the updates can wear it away without limit."""
        model = self._space.model
        gram, most = self.active_set.gram().numpy(), flattest * model.unexplored_scale
        if (model.matrix() * gram).sum() > 10 * most:
            model.stiffen(gram / most)

    def _limits(self, point: Point, setting: Setting, step: float) -> list[Tensor]:
        """The range of a direction's entries, within which `step` along it stays in the box."""
        factors = [1 / scale if scale else 1.0 for scale in setting.objective.scales]
        return [
            self._view.scale((side - point.x).div_(step), factors) for side in (self.box.low, self.box.high)
        ]
