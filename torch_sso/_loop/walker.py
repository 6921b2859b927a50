"""The current point, the trials around it, and the buffers that hold them."""

import math

import torch
from torch import Tensor

from torch_sso._loop.objective import Objective, Point, scalar_loss
from torch_sso._loop.rule import Direction, Rule, Setting
from torch_sso._vector.flat import Buffer, FlatView
from torch_sso.line_search import Trial


class Walker:
    """Holds the last accepted point, to which the parameters return whatever happens to a trial.

    `x` is at least float32, so parameters of a narrower dtype accumulate steps below their resolution.
    """

    def __init__(self, view: FlatView) -> None:
        self.view = view
        self.x, self.trial = view.buffer(), view.buffer()
        self.away = False  # whether the parameters hold anything but `x`
        self.reach = 0.0  # a bound on the norm of `x`
        self.caution = 1.0  # a factor on the first trial, below 1 after a search was cut short
        self._gradients: list[Buffer] = []

    def adopt_parameters(self) -> Tensor:
        """Take over changes made from outside. Return 1 if there were any, else 0, without a sync."""
        self.view.read(self.trial)
        if self.view.rounds:
            for held, given, tensor in zip(self.x.pieces, self.trial.pieces, self.view.tensors()):
                torch.where(held.to(tensor.dtype) == tensor, held, given, out=given)
        moved = (self.x.vector != self.trial.vector).any().to(self.view.dtype)
        self.x, self.trial = self.trial, self.x
        return moved

    def come_back(self) -> None:
        if self.away:
            self.view.write(self.x)
            self.away = False

    def tread_carefully(self) -> None:
        """Make the next first trial shorter, so that the next step does not repeat this one."""
        self.caution = max(0.1 * self.caution, 1e-30)

    def spare_gradient(self, *in_use: Tensor) -> Buffer:
        for buffer in self._gradients:
            if all(buffer.vector is not vector for vector in in_use):
                return buffer
        self._gradients.append(self.view.buffer())
        return self._gradients[-1]


class ClosureLine:
    """A `line_search.Line` that evaluates the closure. It keeps the gradients of the best and last trials."""

    def __init__(
        self, walker: Walker, rule: Rule, setting: Setting, origin: Point, direction: Direction
    ) -> None:
        self._walker, self._rule, self.origin, self.direction = walker, rule, origin, direction
        self._objective: Objective = setting.objective
        self.start = self.best = Trial(0.0, origin.loss, direction.slope)
        self.max_step = direction.max_step
        self.first_step = min(setting.lr * direction.step * walker.caution, self.max_step)
        self.epsilon = self._objective.epsilon
        self.first_finite: Trial | None = None
        self.met_non_finite = False
        self._kept = {0.0: origin}
        self._placed = math.nan
        self._shift = direction.vector
        if self._objective.scales:
            self._shift = walker.view.scale(direction.vector.clone(), self._objective.scales)

    def __call__(self, step: float) -> Trial:
        walker, objective = self._walker, self._objective
        objective.check_budget()
        if self._place(step):
            self._kept = {self.best.step: self._kept[self.best.step]}
            gradient = walker.spare_gradient(self.origin.gradient, self._kept[self.best.step].gradient)
            walker.away = True
            walker.view.write(walker.trial)
            returned = scalar_loss(objective.call(), walker.view)
            objective.read_gradient(gradient)
            loss, norm, (slope,) = objective.measure(
                returned, gradient, torch.dot(gradient.vector, self.direction.vector)
            )
            if math.isfinite(loss) and math.isfinite(norm) and math.isfinite(slope):
                trial = Trial(step, loss, slope)
                self.first_finite = self.first_finite or trial
                self._kept[step] = Point(walker.trial.vector, gradient.vector, loss, norm)
                if loss < self.best.loss:
                    self.best = trial
                return trial
        self.met_non_finite = True
        return Trial(step, math.inf, math.nan)

    def point_at(self, trial: Trial) -> Point | None:
        """The point of a trial, or None if it is not finite. One that was not kept costs another call."""
        if trial.step not in self._kept and not math.isfinite(self(trial.step).loss):
            return None
        if trial.step != self._placed:
            self._place(trial.step)
            self._walker.away = True
            self._walker.view.write(self._walker.trial)
        return self._kept[trial.step]

    def accept(self, step: float) -> None:
        """Make the point last returned by `point_at` the current one."""
        walker = self._walker
        walker.x, walker.trial = walker.trial, walker.x
        walker.away = False
        walker.reach += abs(step) * self.direction.length

    def _place(self, step: float) -> bool:
        """Compute a trial's position, and return whether the parameters' dtypes can hold it."""
        walker, view = self._walker, self._walker.view
        self._placed = math.nan
        if not abs(step) < torch.finfo(view.dtype).max:
            return False
        torch.add(walker.x.vector, self._shift, alpha=step, out=walker.trial.vector)
        surely_fits = walker.reach + abs(step) * self.direction.length < view.largest / 2
        if not surely_fits and view.overflows(walker.trial.vector, walker.x.vector):
            return False
        if self._rule.constrained:
            self._rule.project(walker.trial.vector)
            if view.anywhere(~walker.trial.vector.isfinite()):
                return False
        self._placed = step
        return True
