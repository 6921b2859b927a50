"""Levenberg and Marquardt's method, on all the unfinished problems of a block at once.

The columns are scaled as in Moré's "The Levenberg-Marquardt algorithm: implementation and theory", and the
damping follows Nielsen's "Damping parameter in Marquardt's method".
"""

import torch
from torch import Tensor

from torch_sso.fitting._normal_matrix import Inverse
from torch_sso.fitting._points import Points
from torch_sso.fitting._records import Records
from torch_sso.fitting._residuals import Curved, Linearised, Residuals
from torch_sso.fitting._robust import Loss
from torch_sso.fitting._stopping import Stopping
from torch_sso.minimization._batch.function import Function
from torch_sso.minimization._batch.rows import Rowwise, choose, dot, keep_each, norm, times
from torch_sso.minimization._problem import Limits
from torch_sso.report import StopReason

_FIRST_DAMPING, _FASTEST_FALL = 0.1, 0.1
_LONGEST_CORRECTION = 0.75  # of the step
_SWITCHED_OFF = 0.1  # the share of a column's norm that a step has to leave
_BOX_ROUNDS = 4
_PLAIN_CALLS = 60  # after which the problems that are left get their Hessians too


class Damping(Rowwise):
    """It adds `value` times the squares of the `largest` norms that the columns have had to JᵀJ."""

    def __init__(self, points: Points) -> None:
        self.largest, self.value = points.norms, torch.full_like(points.loss, _FIRST_DAMPING)
        self.prefers_newton = torch.zeros_like(points.is_finite)
        self.growth, self.iterations = torch.full_like(self.value, 2), torch.zeros_like(self.value).long()

    def update(self, points: Points, ratio: Tensor, is_accepted: Tensor) -> None:
        """`ratio` is the gain over the promised one."""
        fall = (1 - (2 * ratio - 1) ** 3).clamp_min_(_FASTEST_FALL)
        limits = torch.finfo(self.value.dtype)
        self.value = (self.value * torch.where(is_accepted, fall, self.growth)).clamp_(limits.tiny, 1e30)
        self.growth = (2 * self.growth).masked_fill_(is_accepted, 2)
        self.largest, self.iterations = self.largest.maximum(points.norms), self.iterations + is_accepted


class Block:
    """A round makes one call to correct the step for what the linear model misses, and one to judge it."""

    def __init__(
        self,
        function: Function,
        measures: tuple[Residuals, Linearised],
        points: Points,
        loss: Loss,
        limits: Limits,
        records: Records,
    ) -> None:
        self._function, (self._residuals, self._linearised) = function, measures
        self._loss, self._limits, self._records, self.calls = loss, limits, records, 2
        self._curved = Curved(*measures, loss)
        found = function(points.x, self._linearised)
        if Residuals.differ(found, points, points.epsilon**0.5).any():
            raise ValueError("fun gives other residuals at the same x. Draw any random numbers beforehand.")
        self._points = points.at(points.x, *found)
        self._damping, self._stopping = Damping(self._points), Stopping(self._points, limits)
        self._drop_finished()

    def write(self) -> None:
        self._write(self._function.ids, self._points, self._damping, self._stopping)

    def go_on(self, is_told_to_stop: bool) -> int:
        """Make a round, and return how many problems are not finished."""
        points, stopping = self._points, self._stopping
        if not len(points.x):
            return 0
        step, inverse, is_newton = self._step()
        promise = torch.where(is_newton, (promises := points.promises(step))[1], promises[0])
        stopping.before_trial(points, promise, self._damping.value, self._damping.largest)
        if is_told_to_stop or self.calls + 2 > (self._limits.max_eval or 0):
            stopping.end(points.is_finite, StopReason.CALLBACK if is_told_to_stop else StopReason.MAX_EVAL)
        rows = self._drop_finished()
        if len(self._points.x):
            self._try(step[rows], Inverse(inverse.root[rows]), is_newton[rows], promises[:, rows])
        return len(self._points.x)

    def _step(self) -> tuple[Tensor, Inverse, Tensor]:
        """Also return where it is Newton's. Each further solve fixes what the last took out of bounds."""
        points, is_fixed = self._points, self._points.active
        inverse, is_newton = self._inverse(is_fixed)
        step = -inverse.times(points.gradient)
        if not points.has_box:
            return step, inverse, is_newton
        # A little too far, so that rounding cannot leave an unknown just short of its bound.
        low, high = ((side - points.x) * (1 + 4 * points.epsilon) for side in (points.low, points.high))
        for _ in range(_BOX_ROUNDS):
            if not (outside := (step < low) | (step > high)).any():
                break
            inverse, is_newton = self._inverse(is_fixed := is_fixed | outside)
            forced = step.clamp(low, high) * is_fixed
            curvature = (
                points.gram if points.hessian is None else choose(is_newton, points.hessian, points.gram)
            )
            step = forced - inverse.times(points.gradient + times(forced, curvature))
        return step.clamp_(low, high), inverse, is_newton

    def _inverse(self, is_fixed: Tensor) -> tuple[Inverse, Tensor]:
        points, damping = self._points, self._damping
        added = damping.value[:, None] * damping.largest.square()
        inverse, _ = points.inverse(added, is_fixed)
        if points.hessian is None:
            return inverse, damping.prefers_newton
        newton, is_definite = points.newton(added, is_fixed)
        is_newton = is_definite & damping.prefers_newton
        return Inverse(choose(is_newton, newton.root, inverse.root)), is_newton

    def _try(self, step: Tensor, inverse: Inverse, is_newton: Tensor, promises: Tensor) -> None:
        old, damping, stopping = self._points, self._damping, self._stopping
        promise = torch.where(is_newton, promises[1], promises[0]).abs_()
        first, is_hidden = old.placed(step), promise <= stopping.hidden
        misfit = self._loss.residuals(self._function(first, self._residuals)[0])
        miss = misfit - old.misfit - times(first - old.x, old.slopes)
        stopping.note_miss(old, step, miss)
        correction = choose(
            is_hidden | is_newton, torch.zeros_like(step), -inverse.times(times(miss, old.slopes.mT))
        )
        is_gentle = norm(correction * damping.largest) <= _LONGEST_CORRECTION * norm(step * damping.largest)
        x, self.calls = old.placed(step + choose(is_gentle, correction, 0)), self.calls + 2
        new = old.at(x, *self._function(x, self._curved if self.calls > _PLAIN_CALLS else self._linearised))
        gain = old.loss - new.loss
        is_good = is_gentle & (gain > 1e-4 * promise) & ~self._switches_off(old, new, gain)
        # What rounding hides is taken on the model's word, since the gradient is more accurate than the loss.
        is_accepted = new.is_finite & torch.where(is_hidden, gain >= -stopping.hidden, is_good)
        if old.hessian is not None:
            # The Hessian has to promise better than Gauss and Newton's step does with its correction.
            errors = (promises - torch.stack([gain, old.loss - dot(misfit, misfit) / 2])).abs_()
            is_better = errors[1] < errors[0] / 2
            damping.prefers_newton = torch.where(
                is_hidden, damping.prefers_newton | stopping.has_struck, is_better
            )
        elif new.hessian is not None:
            old.hessian = torch.full_like(new.hessian, torch.nan)
        new.take_back((~is_accepted).nonzero()[:, 0], old)
        self._points = new
        damping.update(new, (gain / promise).masked_fill_(is_hidden, 1), is_accepted)
        stopping.after_trial(old, new, is_accepted)

    @staticmethod
    def _switches_off(old: Points, new: Points, gain: Tensor) -> Tensor:
        """Whether an unknown all but stops mattering. Such a step gains much, and lands on a plateau.

        A bound may do that for good, as to the rate of a term whose height is 0, once little else is to gain.
        """
        has_faded = (new.norms < _SWITCHED_OFF * old.norms * (new.loss / old.loss).sqrt()[:, None]).any(1)
        if not old.has_box:
            return has_faded
        return has_faded & ~((old.at_bounds(new.x) > old.at_bounds(old.x)).any(1) & (gain < 0.01 * old.loss))

    def _drop_finished(self) -> Tensor | slice:
        """Return the rows of the others."""
        is_live = self._stopping.reason == 0
        if len(rows := is_live.nonzero()[:, 0]) == len(is_live):
            return slice(None)
        finished, parts = (~is_live).nonzero()[:, 0], (self._points, self._damping, self._stopping)
        self._write(self._function.ids[finished], *(part.only(finished) for part in parts))  # type: ignore[arg-type]
        if len(rows):
            self._function.keep(rows, self._points)
        keep_each(list(parts), rows)
        return rows

    def _write(self, ids: Tensor, points: Points, damping: Damping, stopping: Stopping) -> None:
        if len(points.x):
            self._records.write(ids, points, stopping.reason, damping.iterations, self.calls)
