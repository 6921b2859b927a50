"""Stopping: the tolerances, and telling a minimum that rounding hides from a run that is stuck."""

import math
from dataclasses import dataclass

from torch_sso._loop.line import ClosureLine
from torch_sso._loop.objective import FLOAT32_EPSILON, Point
from torch_sso._loop.rule import Arrival, Direction, Move, Rule, Setting
from torch_sso._loop.survey import FEW_ENTRIES, Finding, Survey
from torch_sso._loop.walker import Walker
from torch_sso.report import StopReason

_PATIENCE = 10  # iterations with neither a lower loss nor a smaller gradient
_SHORT_PATIENCE = 3  # where a survey is complete
_FUTILE_MOVES, _MOST_SURVEYS = 2, 16
_WELL_HIDDEN = 0.1  # the gain that a direction promises, over the noise


@dataclass
class Progress:
    """The best that has been seen of one objective, across steps."""

    dead_end: str | None = None  # why the last step stopped, if another from there would end the same way
    lowest_loss: float = math.inf
    lowest_gradient_norm: float = math.inf
    idle_iterations: int = 0
    futile_moves: int = 0  # in a row, that changed neither the point nor the loss by more than rounding
    noise: float = 0.0  # the most that searches have met since the last gain that stood out from it
    surveys: int = 0  # how many of the next iterations are to come from surveys
    rescues: int = 0  # how often a survey has led out of a dead end

    def restart(self, point: Point) -> None:
        self.lowest_loss, self.lowest_gradient_norm = point.loss, point.gradient_norm
        self.idle_iterations, self.dead_end, self.noise, self.surveys = 0, None, 0.0, 0

    def count_idle(self, point: Point) -> int:
        self.idle_iterations += 1
        if point.loss < self.lowest_loss - self.noise:
            noise = self.noise * min(0.9, abs(point.loss) / (abs(self.lowest_loss) or 1))
            self.restart(point)
            self.noise = noise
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
        self._finding, self._otherwise = Finding(False), StopReason.STALLED
        self._first_slopes = entry.gradient.abs() if self._view.dimension <= FEW_ENTRIES else None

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

    def before_iteration(self, point: Point) -> StopReason | None:
        if self._progress.surveys and not self.way_on:
            return self._at_dead_end(point, StopReason.STALLED)
        return None

    def after_move(self, move: Move) -> StopReason | None:
        if reason := self._within_tolerance(move):
            return reason
        if self._has_vanished(move) and self._is_minimum(move.new):
            return StopReason.TOLERANCE_GRAD
        progress, is_futile = self._progress, self._is_futile(move)
        progress.futile_moves = progress.futile_moves + 1 if is_futile else 0
        if progress.futile_moves == _FUTILE_MOVES and not self.way_on and self._is_minimum(move.new):
            return self._end(StopReason.PRECISION)
        idle = progress.count_idle(move.new) if self._rule.descends and not self.way_on else 0
        is_due = idle == (_SHORT_PATIENCE if self._view.dimension <= FEW_ENTRIES else _PATIENCE)
        if is_due and self._setting.objective.epsilon <= FLOAT32_EPSILON and self._is_minimum(move.new):
            return self._end(StopReason.PRECISION)
        if idle == _PATIENCE:
            self._rule.reset()  # the model may be at fault rather than rounding
        elif idle == 2 * _PATIENCE:
            progress.idle_iterations = 0
            # A half-precision loss can stand still for this long while the fit goes on improving.
            if self._setting.objective.epsilon > FLOAT32_EPSILON:
                progress.restart(move.new)
                return StopReason.STALLED
            return self._at_dead_end(move.new, StopReason.STALLED)
        return None

    def after_way_on(self, move: Move) -> StopReason | None:
        """Each time that the rule gets stuck, twice as many iterations are left to complete surveys."""
        finding, self._finding, progress = self._finding, Finding(False), self._progress
        if move.old.loss - move.new.loss <= finding.least_gain:
            progress.surveys = 0
            return self._end(StopReason.PRECISION if finding.is_near else self._otherwise)
        left = progress.surveys - 1 if finding.is_complete else 0
        progress.restart(move.new)
        progress.surveys, progress.futile_moves, progress.rescues = left, 0, progress.rescues + (not left)
        return StopReason.TOLERANCE_GRAD if self._is_stationary(move.new) else None

    def after_first_failure(self, line: ClosureLine, point: Point) -> StopReason | None:
        """The rule gets another try, from nothing, unless it had already come down to rounding errors."""
        direction, step = line.direction, line.first_step
        is_hidden = abs(direction.slope) * step <= _WELL_HIDDEN * self._noise(point)
        if (is_hidden or step * direction.length <= 4 * self._walker.resolution) and self._is_minimum(point):
            return self._end(StopReason.PRECISION)
        self._rule.reset()
        return None

    def after_failure(self, line: ClosureLine, point: Point) -> StopReason | None:
        """The reason why a search failed even though the rule had been reset."""
        if line.met_non_finite and not line.met_finite:
            return StopReason.NON_FINITE
        reason = self._at_dead_end(point, StopReason.LINE_SEARCH_FAILED)
        if line.met_non_finite or line.best.step:
            self._progress.dead_end = None  # the next step may fare otherwise
        return reason

    @property
    def way_on(self) -> Direction | None:
        """What a survey has found for the next iteration."""
        return self._finding.way_on

    def _at_dead_end(self, point: Point, otherwise: StopReason) -> StopReason | None:
        if self._is_minimum(point, otherwise):
            return self._end(StopReason.PRECISION)
        return None if self.way_on else self._end(otherwise)

    def _is_minimum(self, point: Point, otherwise: StopReason = StopReason.STALLED) -> bool:
        """Survey it. If the step's calls or iterations run out, the next step does that again."""
        progress, may_help = (
            self._progress,
            self._rule.takes_help and self._setting.arrival is not Arrival.NEW_BATCH,
        )
        surveys = progress.surveys or min(2**progress.rescues, _MOST_SURVEYS)
        progress.surveys, self._otherwise = surveys * may_help, otherwise
        finding = Survey(self._walker, self._rule, self._setting, point, progress.noise).run(
            self._first_slopes
        )
        self._finding = finding if may_help else Finding(finding.is_minimum)
        progress.surveys = surveys if self.way_on else 0
        return finding.is_minimum

    def _end(self, reason: StopReason) -> StopReason:
        # What is not convergence may come from a setting, such as lr, that the next step changes.
        if reason is not StopReason.STALLED:
            self._progress.dead_end = reason.value
        return reason

    def _noise(self, point: Point) -> float:
        return max(2 * self._setting.objective.epsilon * abs(point.loss), self._progress.noise)

    def _is_futile(self, move: Move) -> bool:
        (old, new, direction, step), epsilon = move, self._setting.objective.epsilon
        if not self._rule.descends or epsilon > FLOAT32_EPSILON:
            return False
        noise = self._noise(old)
        return abs(new.loss - old.loss) <= noise and (
            step * direction.length <= self._walker.resolution
            or -direction.slope * step <= epsilon**0.75 * noise
        )

    def _within_tolerance(self, move: Move) -> StopReason | None:
        if self._is_stationary(move.new):
            return StopReason.TOLERANCE_GRAD
        return StopReason.TOLERANCE_CHANGE if move.new is not move.old and self._is_small(move) else None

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
            and move.old.loss - move.new.loss <= 0.01 * abs(move.old.loss)
        )

    def _is_small(self, move: Move) -> bool:
        old, new, direction, step = move
        fall, change, relative = abs(new.loss - old.loss), self._tolerance_change, self._tolerance_relative
        if relative > 0 and fall <= relative * max(abs(old.loss), abs(new.loss), 1):
            return True
        return change > 0 and (
            fall < change or self._view.is_within(direction.vector, direction.length, change / step)
        )
