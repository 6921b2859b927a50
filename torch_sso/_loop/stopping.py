"""Stopping: the tolerances, and telling a minimum that rounding hides from a run that is stuck."""

import math
from dataclasses import dataclass

import torch

from torch_sso._loop.objective import Point
from torch_sso._loop.rule import Direction, Move, Rule, Setting
from torch_sso._loop.walker import ClosureLine, Walker
from torch_sso.report import StopReason

_PATIENCE = 10  # iterations with neither a lower loss nor a smaller gradient
_FLOAT32_EPSILON = torch.finfo(torch.float32).eps


@dataclass
class Progress:
    """The best that has been seen of one objective, across steps."""

    dead_end: str | None = None  # why the last step stopped, if another from there would end the same way
    lowest_loss: float = math.inf
    lowest_gradient_norm: float = math.inf
    idle_iterations: int = 0

    def restart(self, point: Point) -> None:
        self.lowest_loss, self.lowest_gradient_norm = point.loss, point.gradient_norm
        self.idle_iterations, self.dead_end = 0, None

    def count_idle(self, point: Point) -> int:
        self.idle_iterations += 1
        if point.loss < self.lowest_loss:
            self.restart(point)
        elif point.gradient_norm < self.lowest_gradient_norm:
            self.lowest_gradient_norm, self.idle_iterations = point.gradient_norm, 0
        return self.idle_iterations


class Stopping:
    """One step's stop tests. Each returns the reason to stop, or None to go on."""

    def __init__(
        self, walker: Walker, rule: Rule, setting: Setting, progress: Progress, entry: Point
    ) -> None:
        self._walker, self._view, self._rule = walker, walker.view, rule
        self._setting, self._progress, self._entry = setting, progress, entry
        self._tolerance_grad = setting.options["tolerance_grad"]

    def on_entry(self) -> StopReason | None:
        if not self._setting.lr:
            return StopReason.ZERO_LR
        if self._is_stationary(self._entry):
            return StopReason.TOLERANCE_GRAD
        return StopReason(self._progress.dead_end) if self._progress.dead_end else None

    def before_search(self, direction: Direction) -> StopReason | None:
        """Under a constraint the gradient need not vanish, but the feasible part of it does."""
        tolerance = self._tolerance_grad or 0.0
        settled = self._rule.constrained and self._view.is_within(
            direction.vector, direction.length, tolerance
        )
        return StopReason.TOLERANCE_GRAD if settled else None

    def after_move(self, move: Move) -> StopReason | None:
        if self._is_stationary(move.new) or self._has_vanished(move):
            return StopReason.TOLERANCE_GRAD
        if self._is_small(move):
            return StopReason.TOLERANCE_CHANGE
        idle = self._progress.count_idle(move.new) if self._rule.descends else 0
        if idle == _PATIENCE:
            self._rule.reset()  # the model may be at fault rather than rounding
        elif idle == 2 * _PATIENCE:
            self._progress.restart(move.new)
            # A half-precision loss can stand still for this long while the fit goes on improving.
            if self._setting.objective.epsilon <= _FLOAT32_EPSILON:
                self._progress.dead_end = StopReason.PRECISION.value
            return StopReason.PRECISION
        return None

    def after_failure(self, line: ClosureLine) -> StopReason:
        """The reason why a search failed even though the rule had been reset."""
        reason = self._failure_reason(line)
        if not (line.met_non_finite or line.best.step):
            self._progress.dead_end = reason.value
        return reason

    def _is_stationary(self, point: Point) -> bool:
        if not self._tolerance_grad or self._rule.constrained:
            return not point.gradient_norm
        return self._view.is_within(point.gradient, point.gradient_norm, self._tolerance_grad)

    def _has_vanished(self, move: Move) -> bool:
        """With no tolerance given: whether the gradient has shrunk to a rounding error of what it was."""
        epsilon = torch.finfo(self._view.dtype).eps
        return (
            self._tolerance_grad is None
            and move.new.gradient_norm <= epsilon * self._entry.gradient_norm
            # A small gradient alone proves little after a start high up a steep wall.
            and move.step * move.direction.length <= epsilon * self._setting.x_norm
        )

    def _is_small(self, move: Move) -> bool:
        old, new, direction, step = move
        change = self._setting.options["tolerance_change"]
        if not change or new is old:
            return False
        return abs(new.loss - old.loss) < change or self._view.is_within(
            direction.vector, direction.length, change / step
        )

    def _failure_reason(self, line: ClosureLine) -> StopReason:
        """Tell a minimum that rounding hides from a loss on which no search can work."""
        view, start, probe = self._view, line.start, line.first_finite
        if probe is None:
            return StopReason.NON_FINITE if line.met_non_finite else StopReason.PRECISION
        if probe.slope <= start.slope:
            return StopReason.LINE_SEARCH_FAILED
        to_minimum = probe.step * start.slope / (start.slope - probe.slope)
        tiny = torch.finfo(view.dtype).tiny
        loss_resolution = 64 * line.epsilon * abs(start.loss) + tiny
        x_resolution = 4 * view.epsilon * view.norm(self._walker.x.vector) + math.sqrt(tiny)
        shows = (
            -start.slope * to_minimum > loss_resolution and to_minimum * line.direction.length > x_resolution
        )
        return StopReason.LINE_SEARCH_FAILED if shows else StopReason.PRECISION
