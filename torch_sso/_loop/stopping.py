"""Stopping: the tolerances, and telling a minimum that rounding hides from a run that is stuck."""

import math
from dataclasses import dataclass

import torch

from torch_sso._loop.line import ClosureLine
from torch_sso._loop.objective import Point
from torch_sso._loop.rule import Direction, Move, Rule, Setting
from torch_sso._loop.walker import Walker
from torch_sso.report import StopReason

_PATIENCE = 10  # iterations with neither a lower loss nor a smaller gradient
_FUTILE_MOVES = 2
_RETREATS = 6
_COARSEST = 2**-8  # the unit roundoff of bfloat16; a margin on top of that would call anything converged
_FLOAT32_EPSILON = torch.finfo(torch.float32).eps


@dataclass
class Progress:
    """The best that has been seen of one objective, across steps."""

    dead_end: str | None = None  # why the last step stopped, if another from there would end the same way
    lowest_loss: float = math.inf
    lowest_gradient_norm: float = math.inf
    idle_iterations: int = 0
    futile_moves: int = 0  # in a row, that changed neither the point nor the loss by more than rounding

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
        # A negative tolerance is torch's way to say "never", and so is 0 here.
        tolerance = setting.options["tolerance_grad"]
        self._tolerance_grad = None if tolerance is None else max(tolerance, 0.0)
        self._tolerance_change = max(setting.options["tolerance_change"] or 0.0, 0.0)
        self._tolerance_relative = setting.options.get("tolerance_relative") or 0.0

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
        if self._is_small(move) or self._is_relatively_small(move):
            return StopReason.TOLERANCE_CHANGE
        progress = self._progress
        progress.futile_moves = progress.futile_moves + 1 if self._is_futile(move) else 0
        if progress.futile_moves == _FUTILE_MOVES and self._has_ended(move.new):
            return StopReason.PRECISION
        idle = self._progress.count_idle(move.new) if self._rule.descends else 0
        if idle == _PATIENCE:
            self._rule.reset()  # the model may be at fault rather than rounding
        elif idle == 2 * _PATIENCE:
            self._progress.restart(move.new)
            # A half-precision loss can stand still for this long while the fit goes on improving.
            if self._setting.objective.epsilon > _FLOAT32_EPSILON:
                return StopReason.STALLED
            return self._dead_end(move.new, StopReason.STALLED)
        return None

    def after_first_failure(self, line: ClosureLine, point: Point) -> StopReason | None:
        """The rule gets another try, from nothing, unless it had already come down to rounding errors."""
        futile = line.first_step * line.direction.length <= 4 * self._walker.resolution
        if futile and self._has_ended(point):
            return StopReason.PRECISION
        self._rule.reset()
        return None

    def after_failure(self, line: ClosureLine, point: Point) -> StopReason:
        """The reason why a search failed even though the rule had been reset."""
        if line.met_non_finite and not line.met_finite:
            return StopReason.NON_FINITE
        reason = self._dead_end(point, StopReason.LINE_SEARCH_FAILED)
        if line.met_non_finite or line.best.step:
            self._progress.dead_end = None  # the next step may fare otherwise
        return reason

    def _dead_end(self, point: Point, otherwise: StopReason) -> StopReason:
        reason = StopReason.PRECISION if self._is_at_precision(point) else otherwise
        # What is not convergence may come from a setting, such as lr, that the next step changes.
        if reason is not StopReason.STALLED:
            self._progress.dead_end = reason.value
        return reason

    def _is_futile(self, move: Move) -> bool:
        epsilon = self._setting.objective.epsilon
        return (
            move.step * move.direction.length <= self._walker.resolution
            and abs(move.new.loss - move.old.loss) <= 2 * epsilon * abs(move.old.loss)
            and self._rule.descends
            and epsilon <= _FLOAT32_EPSILON
        )

    def _has_ended(self, point: Point) -> bool:
        return self._dead_end(point, StopReason.STALLED) is StopReason.PRECISION

    def _is_stationary(self, point: Point) -> bool:
        if not self._tolerance_grad or self._rule.constrained:
            return not point.gradient_norm
        return self._view.is_within(point.projected, point.gradient_norm, self._tolerance_grad)

    def _has_vanished(self, move: Move) -> bool:
        """With no tolerance given: whether the gradient has shrunk to a rounding error of what it was."""
        epsilon = self._view.limits.eps
        return (
            self._tolerance_grad is None
            and move.new.gradient_norm <= epsilon * self._entry.gradient_norm
            # A small gradient alone proves little after a start high up a steep wall.
            and move.step * move.direction.length <= epsilon * self._setting.x_norm
            and self._is_at_precision(move.new)
        )

    def _is_small(self, move: Move) -> bool:
        old, new, direction, step = move
        change = self._tolerance_change
        if not change or new is old:
            return False
        return abs(new.loss - old.loss) < change or self._view.is_within(
            direction.vector, direction.length, change / step
        )

    def _is_relatively_small(self, move: Move) -> bool:
        old, new, tolerance = move.old.loss, move.new.loss, self._tolerance_relative
        is_judged = tolerance > 0 and move.new is not move.old
        return is_judged and abs(old - new) <= tolerance * max(abs(old), abs(new), 1)

    def _is_at_precision(self, point: Point) -> bool:
        """Whether rounding would hide the way to the minimum along the gradient, for two closure calls.

        The probe is long and ignores `lr`. The run's own steps are no evidence: they are also tiny at a
        kink, under a tiny rate or with a model gone wrong.
        """
        view, walker = self._view, self._walker
        x_norm = view.norm(point.x)
        direction = self._rule.steepest(point, self._setting._replace(x_norm=x_norm))
        if not direction.slope < 0:
            return True
        line = ClosureLine(walker, self._rule, self._setting, point, direction)
        step = min(direction.step, direction.max_step)
        trials = (line(min(step, line.max_step) * 0.01**retreats) for retreats in range(_RETREATS))
        probe = next((trial for trial in trials if math.isfinite(trial.loss)), None)
        walker.come_back()
        if self._setting.objective.calls_left:
            self._setting.objective.call()  # so that `.grad` and the closure's own log end at the point
        if probe is None:
            return False
        if probe.step < step and probe.slope <= direction.slope:
            return False  # still falling, towards a wall
        to_minimum = probe.step
        if probe.slope > direction.slope:
            to_minimum *= direction.slope / (direction.slope - probe.slope)
        tiny = view.limits.tiny
        x_resolution = min(4 * view.epsilon, _COARSEST) * x_norm + math.sqrt(tiny)
        loss_resolution = min(64 * line.epsilon, _COARSEST) * abs(point.loss) + tiny
        to_minimum = min(to_minimum, direction.max_step)
        return (
            -direction.slope * to_minimum <= loss_resolution or to_minimum * direction.length <= x_resolution
        )
