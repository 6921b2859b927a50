"""Stopping: the tolerances, and telling a minimum that rounding hides from a run that is stuck."""

import math
from dataclasses import dataclass

from torch_sso._solver.criteria import FLOAT32_EPSILON, is_small_fall
from torch_sso._solver.iterate import Iterate
from torch_sso._solver.line import SearchLine
from torch_sso._solver.minimum_test import Finding, examine
from torch_sso._solver.objective import Point
from torch_sso._solver.path import PathRecord
from torch_sso._solver.probe import Prober
from torch_sso._solver.rule import Arrival, Direction, Move, Rule, Setting
from torch_sso.report import StopReason

_PATIENCE = 10  # iterations with neither a lower loss nor a smaller gradient
_FUTILE_MOVES, _MOST_CHECKS = 2, 16
_WELL_HIDDEN = 0.1  # the gain that a direction promises, over the noise


@dataclass
class Progress:
    """The best that has been seen of one objective, across runs."""

    dead_end: str | None = None  # why the last run stopped, if another from there would end the same way
    lowest_loss: float = math.inf
    lowest_gradient_norm: float = math.inf
    idle_iterations: int = 0
    futile_moves: int = 0  # in a row, that changed neither the point nor the loss by more than rounding
    noise: float = 0.0  # the most that searches have met since the last gain that stood out from it
    checks: int = 0  # how many of the next iterations are to come from curvature checks
    rescues: int = 0  # how often a check has led out of a dead end

    def restart(self, point: Point) -> None:
        self.lowest_loss, self.lowest_gradient_norm = point.loss, point.gradient_norm
        self.idle_iterations, self.dead_end, self.noise, self.checks = 0, None, 0.0, 0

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
    """One run's stop tests. Each returns the reason to stop, or None to go on."""

    def __init__(
        self,
        iterate: Iterate,
        rule: Rule,
        setting: Setting,
        progress: Progress,
        path: PathRecord,
        first: Point,
    ) -> None:
        self._iterate, self._view, self._rule, self._objective = (
            iterate,
            iterate.view,
            rule,
            setting.objective,
        )
        self._setting, self._progress, self._path, self._first = setting, progress, path, first
        # A negative tolerance is torch's way to say "never", and so is 0 here.
        tolerance = setting.options["tolerance_grad"]
        self._tolerance_grad = None if tolerance is None else max(tolerance, 0.0)
        self._tolerance_change = max(setting.options["tolerance_change"] or 0.0, 0.0)
        self._tolerance_relative = setting.options.get("tolerance_relative") or 0.0
        self._finding, self._otherwise = Finding(False), StopReason.STALLED

    @property
    def way_on(self) -> Direction | None:
        """The direction that the last test of a minimum has found for the next iteration."""
        return self._finding.way_on

    def on_entry(self) -> StopReason | None:
        if not self._setting.lr:
            return StopReason.ZERO_LR
        if self._is_within_tolerance(self._first):
            return StopReason.TOLERANCE_GRAD
        if self._progress.dead_end:
            return StopReason(self._progress.dead_end)
        return self._by_gradient(self._first)

    def before_iteration(self, point: Point) -> StopReason | None:
        if self._progress.checks and not self.way_on:
            return self._at_dead_end(point, StopReason.STALLED)
        return None

    def before_search(self, direction: Direction) -> StopReason | None:
        """Under a constraint the gradient need not vanish, but the feasible part of it does."""
        if self._rule.constraint is None:
            return None
        is_settled = self._view.is_within(direction.vector, direction.length, self._tolerance_grad or 0.0)
        return StopReason.TOLERANCE_GRAD if is_settled else None

    def after_move(self, move: Move) -> StopReason | None:
        point, progress, is_half = move.new, self._progress, self._objective.epsilon > FLOAT32_EPSILON
        if (reason := self._by_gradient(point)) or self.way_on:
            return reason
        if point is not move.old and self._is_small(move):
            return StopReason.TOLERANCE_CHANGE
        if self._has_vanished(move) and self._is_minimum(point):
            return self._end(StopReason.TOLERANCE_GRAD)
        progress.futile_moves = progress.futile_moves + 1 if not is_half and self._is_futile(move) else 0
        if progress.futile_moves == _FUTILE_MOVES and not self.way_on and self._is_minimum(point):
            return self._end(StopReason.PRECISION)
        idle = progress.count_idle(point) if self._rule.descends and not self.way_on else 0
        if idle == _PATIENCE and not is_half and self._is_minimum(point):
            return self._end(StopReason.PRECISION)
        if idle == 2 * _PATIENCE:
            progress.idle_iterations = 0
            if is_half:  # such a loss can stand still for this long while the fit goes on improving
                progress.restart(point)
                return StopReason.STALLED
            return self._at_dead_end(point, StopReason.STALLED)
        return None

    def after_way_on(self, move: Move) -> StopReason | None:
        """Each time that the rule gets stuck, twice as many iterations are left to Newton's method."""
        finding, self._finding, progress = self._finding, Finding(False), self._progress
        if move.old.loss - move.new.loss <= finding.least_gain:
            progress.checks = 0
            return self._end(StopReason.PRECISION if finding.is_near else self._otherwise)
        left = progress.checks - 1 if finding.is_complete else 0
        progress.restart(move.new)
        progress.checks, progress.futile_moves, progress.rescues = left, 0, progress.rescues + (not left)
        return self._by_gradient(move.new)

    def after_first_failure(self, line: SearchLine, point: Point) -> StopReason | None:
        """The rule gets another try, from nothing, unless it had already come down to rounding errors."""
        direction, step = line.direction, line.first_step
        is_hidden = abs(direction.slope) * step <= _WELL_HIDDEN * self._noise(point)
        if (is_hidden or step * direction.length <= 4 * self._iterate.resolution) and self._is_minimum(point):
            return self._end(StopReason.PRECISION)
        self._rule.reset()
        return None

    def after_failure(self, line: SearchLine, point: Point) -> StopReason | None:
        """Say why a search has failed even though the rule had been reset."""
        if line.met_non_finite and not line.met_finite:
            return StopReason.NON_FINITE
        reason = self._at_dead_end(point, StopReason.LINE_SEARCH_FAILED)
        if line.met_non_finite or line.best.step:
            self._progress.dead_end = None  # the next run may fare otherwise
        return reason

    def _by_gradient(self, point: Point) -> StopReason | None:
        """A gradient of exactly 0 may have underflowed on a plateau."""
        if self._is_within_tolerance(point):
            return StopReason.TOLERANCE_GRAD
        if point.gradient_norm:
            return None
        return self._at_dead_end(point, StopReason.STALLED, StopReason.TOLERANCE_GRAD)

    def _at_dead_end(
        self, point: Point, otherwise: StopReason, converged: StopReason = StopReason.PRECISION
    ) -> StopReason | None:
        if self._is_minimum(point, otherwise):
            return self._end(converged)
        return None if self.way_on else self._end(otherwise)

    def _is_minimum(self, point: Point, otherwise: StopReason = StopReason.STALLED) -> bool:
        """Test it. If the calls or the iterations run out, the next run does that again."""
        progress, setting = self._progress, self._setting
        may_help = self._rule.takes_help and setting.arrival is not Arrival.NEW_BATCH
        checks = progress.checks or min(2**progress.rescues, _MOST_CHECKS)
        progress.checks, self._otherwise = checks * may_help, otherwise
        finding = examine(Prober(self._iterate, self._rule, setting, point, progress.noise), self._path)
        self._finding = finding if may_help else Finding(finding.is_minimum)
        progress.checks = checks if self.way_on else 0
        return finding.is_minimum

    def _end(self, reason: StopReason) -> StopReason:
        # What is not convergence may come from a setting, such as lr, that the next run changes.
        if reason is not StopReason.STALLED:
            self._progress.dead_end = reason.value
        return reason

    def _noise(self, point: Point) -> float:
        return max(2 * self._objective.epsilon * abs(point.loss), self._progress.noise)

    def _is_futile(self, move: Move) -> bool:
        old, new, direction, step = move
        noise = self._noise(old)
        return (self._rule.descends and abs(new.loss - old.loss) <= noise) and (
            step * direction.length <= self._iterate.resolution
            or -direction.slope * step <= self._objective.epsilon**0.75 * noise
        )

    def _is_within_tolerance(self, point: Point) -> bool:
        if not self._tolerance_grad:
            return False
        tolerance = 0.0 if self._rule.constraint else self._tolerance_grad
        return self._view.is_within(point.projected, point.gradient_norm, tolerance)

    def _has_vanished(self, move: Move) -> bool:
        """With no tolerance given: whether the gradient has shrunk to a rounding error of what it was."""
        epsilon = self._view.limits.eps
        return (
            self._tolerance_grad is None
            and move.new.gradient_norm <= epsilon * self._first.gradient_norm
            # A small gradient alone proves little after a start high up a steep wall.
            and move.step * move.direction.length <= epsilon * self._setting.x_norm
            and move.old.loss - move.new.loss <= 0.01 * abs(move.old.loss)
        )

    def _is_small(self, move: Move) -> bool:
        old, new, direction, step = move
        change, relative = self._tolerance_change, self._tolerance_relative
        if relative > 0 and is_small_fall(old.loss, new.loss, relative):
            return True
        return change > 0 and (
            abs(new.loss - old.loss) < change
            or self._view.is_within(direction.vector, direction.length, change / step)
        )
