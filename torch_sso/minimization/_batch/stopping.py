"""Which trials are accepted, and why each problem ends.

Armijo's test accepts a trial. Within the loss's noise the slopes decide, but never above the first loss. Two
trials that promise nothing start the curvature check of docs/stopping.md.
"""

import math

import torch
from torch import Tensor

from torch_sso._solver.criteria import have_fallen, hidden_gain, is_level, is_small_fall, is_within, slight
from torch_sso.minimization._batch.points import Points, Trial
from torch_sso.minimization._batch.rows import Rowwise, fill, unless
from torch_sso.minimization._problem import Limits
from torch_sso.report import StopReason

REASONS = [StopReason.RUNNING, *(reason for reason in StopReason if reason is not StopReason.RUNNING)]
CODES = {reason: code for code, reason in enumerate(REASONS)}
_PATIENCE = 2  # trials that promise nothing, and bring nothing


class Stopping(Rowwise):
    """`reason` is an index into `REASONS`, and `epsilon` is the rounding of the loss."""

    def __init__(self, points: Points, limits: Limits, epsilon: float) -> None:
        self.points, self._limits, self.epsilon = points, limits, epsilon
        self.reason = torch.zeros_like(points.loss, dtype=torch.long)
        self._endings: list[tuple[Tensor, StopReason]] = []
        self.noise, self.idle = torch.zeros_like(points.loss), torch.zeros_like(points.loss)
        self.steepest = points.projected.abs()  # each entry's slope so far
        self.least = points.gradient_norm  # since the last gain
        self.checked_at, self.offered = torch.full_like(self.noise, math.inf), torch.zeros_like(self.noise)
        self.is_walled = torch.zeros_like(self.noise, dtype=torch.bool)  # by trials that are not finite
        self.nothing, self._has_checked = points.loss.abs().clamp_max(1), False  # the scale of a loss of 0
        self.end(~(points.loss + points.gradient_norm).isfinite(), StopReason.NON_FINITE)
        self._look_at_points()

    def end(self, mask: Tensor, reason: StopReason) -> None:
        """It takes effect in `find_live`, where the first reason holds."""
        self._endings = [*self._endings, (mask, reason)]

    def find_live(self) -> Tensor:
        for mask, reason in reversed(self._endings):
            self.reason.masked_fill_(mask, CODES[reason])
        self._endings = []
        return self.reason == 0

    def is_unexplained(self) -> Tensor:
        """The problems that have ended at no limit or tolerance of the user's, and so may be on a plateau."""
        has_no_slope = (self.reason == CODES[StopReason.TOLERANCE_GRAD]) & (not self._limits.tolerance_grad)
        return (
            has_no_slope
            | (self.reason == CODES[StopReason.PRECISION])
            | (self.reason == CODES[StopReason.STALLED])
        )

    def accepts(self, trial: Trial, is_tried: Tensor) -> Tensor:
        """By Armijo's test, or within noise by the slopes, but then never above the start."""
        points, descent, rise, size = self.points, trial.descent, trial.rise, self.size
        slope, rounding = trial.bend - descent, 2 * self.epsilon * size
        is_slight = is_within(trial.shift.abs(), slight(self.epsilon), points.x.abs())
        is_rough = rise > torch.add(rounding, descent.maximum(slope.abs()), alpha=2)
        is_straight = trial.is_finite & (trial.bend.abs() < descent / 2)
        is_noise = is_rough & (is_slight | (is_straight & (rise < 0.01 * size)))
        unseen = (is_straight & (rise == 0)) * descent.clamp_max(self.epsilon)
        self.noise = self.noise.maximum(torch.where(is_noise, rise, unseen) * is_tried)
        is_flat = (rise.abs() <= rounding + self.noise) & (trial.loss <= points.first_loss + rounding)
        excess = torch.where(is_flat, slope.sub_(descent, alpha=0.8), rise.add(descent, alpha=1e-4))
        return is_tried & trial.is_finite & (descent > 0) & (excess <= 0)

    def after_trial(self, trial: Trial, is_accepted: Tensor, is_tried: Tensor) -> None:
        """The points have taken in the trial. What is not `is_tried` was a probe."""
        points, before = self.points, self.size
        change, relative = self._limits.tolerance_change, self._limits.tolerance_relative
        self._look_at_points()
        fall, hidden = trial.rise.abs(), self.hidden
        if relative and relative > 0:
            is_small = is_small_fall(points.loss - trial.rise, points.loss, relative)
            self.end(is_accepted & is_small, StopReason.TOLERANCE_CHANGE)
        if change and change > 0:
            is_small = (fall < change) | (trial.shift.abs().amax(1) <= change)
            self.end(is_accepted & is_small, StopReason.TOLERANCE_CHANGE)
        has_gained, promises = is_accepted & (fall > hidden / 8), trial.descent > hidden
        has_progressed = has_gained | (points.gradient_norm < self.least / 2)
        self.least = torch.where(has_progressed, points.gradient_norm, self.least)
        self.idle = (self.idle + unless(is_tried, promises)).masked_fill_(has_progressed, 0)
        fading = (self.size / before).nan_to_num_(0).clamp_max_(0.9)
        self.noise = torch.where(has_gained, self.noise * fading, self.noise)
        self._measure_rounding()
        self.is_walled = torch.where(promises, ~trial.is_finite, self.is_walled)

    def before_trial(self, move: Tensor, promise: Tensor) -> Tensor:
        """Look at the models' moves, whose `promise` is -dᵀg. Return which problems are stuck."""
        points, epsilon, hidden, size = self.points, self.epsilon, self.hidden, self.size
        slopes, sizes = points.projected.abs(), points.x.abs()
        is_settled = (promise <= hidden) & is_level(slopes, sizes, size, epsilon)
        is_found = is_within(move.abs(), math.sqrt(epsilon), sizes)
        zero = torch.addcmul(self.nothing * epsilon**2.5, self.nothing, is_found, value=epsilon**1.5)
        is_minimum = have_fallen(slopes, self.steepest, epsilon) & (
            is_settled | (size.maximum(promise) <= zero)
        )
        self.end(is_minimum, StopReason.PRECISION)
        is_stuck = self.idle >= _PATIENCE
        if self._has_checked:
            is_final = is_stuck & (self.checked_at - points.loss <= hidden)
            is_spent = (
                size.maximum(points.gradient_norm) <= epsilon * self.nothing
            )  # as with separated classes
            self.end(is_final & ((self.offered <= 4 * hidden) | is_spent), StopReason.PRECISION)
            self.end(is_final & self.is_walled, StopReason.NON_FINITE)
            self.end(is_final, StopReason.STALLED)
        return is_stuck

    def after_check(self, rows: Tensor, gain: Tensor, is_minimum: Tensor) -> None:
        self.checked_at[rows], self.offered[rows], self._has_checked = self.points.loss[rows], gain, True
        fill(rows, 0, self.idle)
        self.end(torch.zeros_like(self.is_walled).index_put_((rows,), is_minimum), StopReason.PRECISION)

    def _look_at_points(self) -> None:
        points = self.points
        self.size, slopes = points.loss.abs(), points.projected.abs()
        self.steepest = self.steepest.maximum(slopes)
        self._measure_rounding()
        tolerance = max(self._limits.tolerance_grad or 0.0, 0.0)
        self.end(slopes.amax(1) <= tolerance, StopReason.TOLERANCE_GRAD)

    def _measure_rounding(self) -> None:
        """`hidden` is the largest gain that rounding could account for."""
        self.hidden = hidden_gain(self.size, self.epsilon, self.noise)
