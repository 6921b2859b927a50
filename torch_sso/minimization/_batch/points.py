"""Each problem's accepted point, and its trial."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_sso._solver.criteria import active_set
from torch_sso.minimization._batch.rows import Positions, are_finite, choose, dot, norm


class Trial(NamedTuple):
    """Beside the accepted point. What is not `is_finite` has no rise and no change."""

    x: Tensor
    loss: Tensor
    gradient: Tensor
    is_finite: Tensor
    shift: Tensor  # s
    change: Tensor  # y
    rise: Tensor
    descent: Tensor  # -sᵀg
    bend: Tensor  # sᵀy


class Points(Positions):
    """With the loss and the gradient there."""

    def begin(self, loss: Tensor, gradient: Tensor) -> None:
        self.loss, self.gradient, self.first_loss = loss, gradient, loss
        self._project()

    def trial(self, x: Tensor, loss: Tensor, gradient: Tensor) -> Trial:
        free = (
            gradient.masked_fill(active_set(x, gradient, self.low, self.high), 0)
            if self.has_box
            else gradient
        )
        is_finite = are_finite(loss + norm(free))
        shift, change = x - self.x, choose(is_finite, gradient - self.gradient, 0)
        if self.has_box:
            change.nan_to_num_(0, 0, 0)  # an active entry's slope may be infinite
        rise = choose(is_finite, loss - self.loss, 0)
        descent = -dot(shift, self.projected)
        return Trial(x, loss, gradient, is_finite, shift, change, rise, descent, dot(shift, change))

    def accept(self, trial: Trial, is_accepted: Tensor) -> None:
        self.x, self.gradient = (
            choose(is_accepted, trial.x, self.x),
            choose(is_accepted, trial.gradient, self.gradient),
        )
        self.loss = torch.where(is_accepted, trial.loss, self.loss)
        self._project()

    def _project(self) -> None:
        self.projected = self.gradient
        if self.has_box:
            self.active = active_set(self.x, self.gradient, self.low, self.high)
            self.projected = self.gradient.masked_fill(self.active, 0)
        self.gradient_norm = norm(self.projected)
