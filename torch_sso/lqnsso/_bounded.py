"""The adaptive direction under bounds."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sso._loop.objective import Point
from torch_sso._loop.rule import Direction, Move, Setting
from torch_sso._vector.box import Box
from torch_sso._vector.flat import FlatView
from torch_sso._vector.matrices import Array
from torch_sso.lqnsso._adaptive import AdaptiveRule, Secant
from torch_sso.lqnsso._box_model import BoxModel
from torch_sso.lqnsso._face import Face
from torch_sso.lqnsso._network_rule import NetworkRule

_SHORTEST_HISTORY = 10
_RESERVED = 4  # rows: an iteration may add three, and a checkpoint has the face too
_LONGEST_SCALE = 3  # γ over ‖s‖ / ‖y‖, while the face changes
# H / γ along the held entries, and the same where the model's move did not fit the box.
_FLATTEST, _FLATTEST_IF_BLOCKED = 1e3, 10
# Held entries make an iteration read the history six times or more, so a large problem keeps a short one.
_LARGE, _SHORT_HISTORY = 2**15, 18


class _Proposal(NamedTuple):
    """A direction that the bounds have shaped, and the gradient, in the basis's space."""

    vector: Tensor
    gradient: Tensor
    changes_face: bool


class BoundedRule(AdaptiveRule):
    """Goes to the model's minimum inside the box. While no bound is in the way, that is the usual iteration.

    Otherwise the move does not lie in the span, so the basis grows by s and y instead of by the gradient.
    y includes the held entries, which keeps the model true to the loss whichever are free next.
    """

    box: Box

    def __init__(self, view: FlatView, history_size: int, box: Box) -> None:
        self.box, history_size = box, max(history_size, _SHORTEST_HISTORY)
        super().__init__(view, history_size)
        self.capacity = min(history_size, view.dimension + 1) + 1
        if history_size <= view.dimension:
            self._history_size -= _RESERVED
        self._longest = self._shortened = self._history_size
        if len(box.members) == len(view.params) and view.dimension > _LARGE:
            self._shortened = min(self._longest, _SHORT_HISTORY)
            self.basis.rows.at_once = self._shortened + _RESERVED
        self._face = Face(view, self.basis)
        self._proposal: _Proposal | None = None
        self._scale_range: tuple[float, float] | None = None  # for γ, if the last move changed the face

    def state(self) -> dict[str, Any]:
        return {**super().state(), "face": self._face.state(), "history_size": self._history_size}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self._face.load(state["face"])
        self._history_size = state["history_size"]

    def steepest(self, point: Point, setting: Setting) -> Direction:
        """A probe that ran through a narrow box would see none of the curvature in it."""
        direction = super().steepest(point, setting)
        room = self.box.downhill_side(point.gradient) - point.x
        reach = self.view.norm(room.masked_fill_(direction.vector == 0, 0))
        direction.step = min(direction.step, 0.1 * reach / direction.length)
        return direction

    def _coordinates(self, point: Point) -> Array:
        self._history_size = self._longest if point.held is None else self._shortened
        if point.held is not None and len(self.basis):
            return self.basis.project(self._as_row(point.projected), point.gradient_norm)
        return super()._coordinates(point._replace(gradient=point.projected))

    def _direction(self, point: Point, setting: Setting, step: float) -> Direction:
        view, straight, self._proposal = self.view, step * setting.lr, None
        # A little too far, so that rounding cannot leave an entry just short of its bound.
        low, high = self._limits(point, setting, straight * (1 - 8 * view.limits.eps))
        if point.held is None:
            direction = super()._direction(point, setting, step)
            if not view.anywhere(direction.vector != direction.vector.clamp(low, high)):
                direction.straight = straight
                return direction
        changed = self._face.move_to(torch.zeros_like(self._face.held) if point.held is None else point.held)
        gradient, model = self._as_row(point.projected), BoxModel(view, self.basis, self._face, self.model)
        best, has_grown = model.minimum(gradient, self.gradient, low, high)
        self._stiffen_face(_FLATTEST if best.share == 1 else _FLATTEST_IF_BLOCKED)
        self._proposal = _Proposal(best.move, gradient, changed or has_grown)
        vector, length = self._as_move(best.move.clone(), view.norm(best.move, best.square))
        return Direction(vector, best.slope, length, step * best.share, straight=straight)

    def _stiffen_face(self, flattest: float) -> None:
        """No move tests the curvature along held entries, so the updates can wear it away without limit."""
        gram, most = self._face.gram().numpy(), flattest * self.model.unexplored_scale
        if (self.model.matrix() * gram).sum() > 10 * most:
            self.model.stiffen(gram / most)

    def _limits(self, point: Point, setting: Setting, step: float) -> list[Tensor]:
        """The range of a direction's entries, within which `step` along it stays in the box."""
        factors = [1 / scale if scale else 1.0 for scale in setting.objective.scales]
        return [
            self.view.scale((side - point.x).div_(step), factors) for side in (self.box.low, self.box.high)
        ]

    def _secant(self, move: Move, setting: Setting) -> Secant:
        (old, new, direction, step), view, proposal = move, self.view, self._proposal
        self._proposal = self._scale_range = None
        may_have_bent = step > direction.straight
        if proposal is None:
            bent = may_have_bent and view.anywhere((new.x == self.box.low) | (new.x == self.box.high))
            if new.held is None and not bent:
                return super()._secant(move, setting)
            proposal = _Proposal(self.basis.combine(self._heading), self._as_row(old.gradient), True)
        s = proposal.vector if step == 1 else step * proposal.vector
        if may_have_bent:
            s.clamp_(*self._limits(old, setting, 1.0))
        y = self._as_row((new.gradient - old.gradient).nan_to_num_(0, 0, 0))  # a held one may be infinite
        moved = torch.where(s == 0, 0, y)
        ss, yy, sy, moved_yy, slope = view.dots(
            (s, s), (y, y), (s, y), (moved, moved), (s, proposal.gradient)
        )
        s_norm, y_norm, change = view.norm(s, ss), view.norm(y, yy), np.zeros(0)
        self.last_move = self.basis.extend(s, s_norm) if s_norm else np.zeros(0)
        if 0 < y_norm < math.inf:
            change = self.basis.extend(y, y_norm)
        self._take_gradient(new)
        if proposal.changes_face:
            scale, norm = self.model.unexplored_scale, view.norm(moved, moved_yy)
            self._scale_range = (
                (sy / norm / norm, _LONGEST_SCALE * s_norm / norm) if sy > 0 and norm else (scale, math.inf)
            )
        shift = self.last_move
        expected = self.model.solve(shift)
        secant = Secant(shift, self._padded(change), expected, -slope, float(shift @ expected))
        if not secant.predicted >= 0:
            self.reset()  # the clamped gradient would hide a broken model from the loop, by leading downhill
        return secant

    def _kept(self) -> tuple[list[Array], int]:
        """With held entries the gradient is not in the span, and the last pair shapes the next move."""
        if self._history_size < self._longest and self.last_pair:
            return self.last_pair, self._history_size // 3  # which halves the cost of compressing
        return super()._kept()

    def _steer(self, ratio: float, minibatch: bool) -> None:
        """On a new face, a wrong prediction says little about γ and nothing about what was learned."""
        if self._scale_range is None:
            super()._steer(ratio, minibatch)
        else:
            least, most = self._scale_range
            steered = self.model.unexplored_scale * (ratio if ratio > 1 else ratio**0.5)
            self.model.unexplored_scale = min(max(steered, least), most)


class BoundedMetricRule(BoundedRule, NetworkRule):
    """Only the free parameters have a metric, so the box is the same in the basis's space."""
