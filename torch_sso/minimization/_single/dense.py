"""LQNSSO's iteration for a few entries, where the overhead of torch's operations would decide the race."""

import math

import numpy as np
from torch import Tensor

from torch_sso._loop.entry import require_finite
from torch_sso._loop.objective import BudgetSpent
from torch_sso._loop.rule import first_length
from torch_sso._loop.survey import is_level
from torch_sso._vector.matrices import Array
from torch_sso.line_search import StrongWolfe
from torch_sso.lqnsso._pace import Pace
from torch_sso.lqnsso._rule import GROWTH, SOUND_DROP
from torch_sso.lqnsso._subspace.curvature import Secant
from torch_sso.minimization._single.line import HostFunction, HostLine, Stuck
from torch_sso.minimization._single.run import Run
from torch_sso.minimization._single.space import WholeSpace
from torch_sso.report import StopReason

_PATIENCE = 3  # iterations with neither a lower loss nor a smaller gradient


class Dense:
    """It has the optimizer's formulas and line search, and leaves to the optimizer whatever gets it stuck."""

    def __init__(self, run: Run, sides: list[Tensor] | None) -> None:
        self._run, self._function = run, HostFunction(run)
        self._box = [side.flatten().cpu().double().numpy() for side in sides] if sides else None
        self.space = WholeSpace(run.start.numel())
        self._pace, self._search = Pace(self.space), StrongWolfe()
        self._pace.reset()
        self._longest, self._idle, self._lowest, self._least = math.inf, 0, math.inf, math.inf

    def descend(self) -> StopReason | None:
        """None if it is stuck."""
        run = self._run
        with self._function, np.errstate(all="ignore"):
            run.x = run.start.flatten().cpu().double().numpy()
            run.loss, run.gradient = self._function(run.x)
            self._measure()
            require_finite(run.loss, self._norm)
            self._first_slopes = np.abs(run.gradient)
            if self._is_stationary():
                return StopReason.TOLERANCE_GRAD
            length = first_length(run.loss, self._norm, _norm(run.x), self._function.spacing)
            self.space.model.unexplored_scale = length / self._norm
            try:
                while (reason := self._iterate()) is None:
                    pass
            except BudgetSpent:
                return StopReason.MAX_EVAL
            except Stuck:
                return StopReason.PRECISION if self._is_level() else None
        return reason

    def _iterate(self) -> StopReason | None:
        run, epsilon = self._run, self._function.epsilon
        x, loss, gradient = run.x, run.loss, run.gradient
        direction, pull = self.space.direction(x, self._projected, self._held, self._box)
        slope, length = float(direction @ gradient), _norm(direction)
        if not (slope < 0 and length < math.inf):
            raise Stuck
        if -slope <= epsilon * abs(loss) and self._is_level():
            return StopReason.PRECISION
        line = HostLine(self._function, run, direction, slope, self._box, self._longest / length)
        if (trial := line.search(self._search)) is None:
            raise Stuck
        run.loss, (run.x, run.gradient) = trial.loss, line.points[trial.step]
        run.iterations += 1
        self._measure()
        if run.should_stop():
            return StopReason.CALLBACK
        if self._is_stationary():
            return StopReason.TOLERANCE_GRAD
        shift, drop = run.x - x, loss - run.loss
        if self._is_small(shift, drop, loss):
            return StopReason.TOLERANCE_CHANGE
        reach = GROWTH * trial.step * length
        self._longest = max(self._longest, reach) if run.iterations > 1 else reach
        expected = -trial.step * pull
        change = run.gradient - gradient
        if self._box and not math.isfinite(change @ change):
            change[~np.isfinite(change)] = 0  # a held gradient may be infinite
        secant = Secant(shift, change, expected, -trial.step * slope, float(shift @ expected))
        if 1e-290 < secant.predicted < math.inf:
            secant = secant._replace(was_too_long=trial.step < line.first_step)
            self._pace.learn(secant, drop if drop > SOUND_DROP * epsilon * abs(loss) else None, False)
        self._count_idle()
        return None

    def _measure(self) -> None:
        run, self._held = self._run, None
        self._projected: Array = run.gradient
        if self._box:
            held = run.x == np.where(run.gradient > 0, *self._box)
            if np.count_nonzero(held):
                self._held, self._projected = held, np.where(held, 0, run.gradient)
        self._norm = _norm(self._projected)

    def _count_idle(self) -> None:
        loss = self._run.loss
        self._idle += 1
        if loss < self._lowest - 2 * self._function.epsilon * abs(loss):
            self._idle, self._lowest, self._least = 0, loss, self._norm
        elif self._norm < self._least / 2:
            self._idle, self._least = 0, self._norm
        if self._idle == _PATIENCE:
            raise Stuck

    def _is_stationary(self) -> bool:
        tolerance = self._run.limits.tolerance_grad
        return not self._norm or bool(tolerance and np.abs(self._projected).max() <= tolerance)

    def _is_small(self, shift: Array, drop: float, before: float) -> bool:
        change, relative = self._run.limits.tolerance_change, self._run.limits.tolerance_relative
        if relative and abs(drop) <= relative * max(abs(before), abs(self._run.loss), 1):
            return True
        return bool(change and (abs(drop) < change or np.abs(shift).max() <= change))

    def _is_level(self) -> bool:
        def has_fallen_by(share: float) -> bool:
            return bool((np.abs(self._projected) <= share * self._first_slopes).all())

        run = self._run
        return is_level(run.loss, self._norm, _norm(run.x), self._function.epsilon, has_fallen_by)


def _norm(vector: Array) -> float:
    square = float(vector @ vector)
    return math.sqrt(square) if 1e-290 < square < math.inf else math.hypot(*vector)
