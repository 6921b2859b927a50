"""The closure along one direction, as a line search sees it."""

import math

import torch

from torch_sso._loop.errors import is_numerical
from torch_sso._loop.objective import Objective, Outdated, Point, scalar_loss
from torch_sso._loop.roughness import Roughness, slight
from torch_sso._loop.rule import Direction, Rule, Setting
from torch_sso._loop.walker import Walker
from torch_sso.line_search import Trial

_BLOCKED = 0.5  # of the slope; if held entries take more than this, the iteration starts again


class ClosureLine:
    """A `line_search.Line` that evaluates the closure. It keeps the gradients of the best and last trials."""

    def __init__(
        self, walker: Walker, rule: Rule, setting: Setting, origin: Point, direction: Direction
    ) -> None:
        self._walker, self._rule, self.origin, self.direction = walker, rule, origin, direction
        self._objective: Objective = setting.objective
        self.start = self.best = Trial(0.0, origin.loss, direction.slope)
        self.rounding = self.epsilon = self._objective.epsilon
        self.slack = setting.ceiling - origin.loss
        self._allow_for(self._objective.noise)
        self.met_finite = self.met_non_finite = False
        self.error: BaseException | None = None  # the last numerical one that a trial raised
        self._trials = 0
        self._kept = {0.0: origin}
        self._placed = math.nan
        self._tangent = direction.vector  # of the path at the placed trial, which bounds may have bent
        self._objective.edits.mask_direction(direction.vector, origin.gradient)
        self._shift = direction.vector
        if self._objective.scales:
            self._shift = walker.view.scale(direction.vector.clone(), self._objective.scales)
        self._reach = self._longest_step(setting.options.get("max_step"))
        self.max_step = min(direction.max_step, self._reach)
        self.roughness = Roughness()
        full_step = setting.lr * direction.step
        self.first_step = min(full_step * walker.caution_for(full_step * direction.length), self.max_step)

    def _longest_step(self, limit: float | None) -> float:
        """At which an entry has moved by `limit`."""
        largest = self._walker.view.largest_entry(self._shift) if limit else 0.0
        return limit / largest if limit and largest > 0 else math.inf

    def _allow_for(self, noise: float) -> None:
        """Within noise a search goes by the slopes, provided that the step as a whole cannot end higher."""
        if noise and self.start.loss:
            self.epsilon = max(self.epsilon, min(noise, self.slack / 2) / abs(self.start.loss))

    def __call__(self, step: float) -> Trial:
        self._objective.check_budget()
        self._trials += 1
        step = min(max(step, -self._reach), self._reach)  # a user's search need not look at `max_step`
        trial = self._evaluate(step) if self._place(step) else None
        if trial is None:
            self.met_non_finite = True
            return Trial(step, math.inf, math.nan)
        # A step too short to change anything is no sign that the loss can be evaluated elsewhere.
        walker = self._walker
        self.met_finite |= step * self.direction.length > walker.resolution or trial.loss != self.start.loss
        if trial.loss < self.best.loss:
            self.best = trial
        elif self._rule.descends and not self.best.step:
            self.roughness.check(self, trial)
            self._allow_for(self.roughness.noise)
        return trial

    def probe(self, step: float) -> Point | None:
        """The point at `step`, outside any search, or None if it is not finite."""
        self._objective.check_budget()
        return self._kept[step] if self._place(step) and self._evaluate(step) else None

    def is_slight(self, step: float, in_each_entry: bool) -> bool:
        """Whether it changes the parameters only slightly: as a whole, or also `in_each_entry`."""
        walker, share = self._walker, slight(self.rounding)
        if step * self.direction.length > share * walker.reach:
            return False
        return not (
            in_each_entry and walker.view.anywhere(step * self._shift.abs() > share * walker.x.vector.abs())
        )

    def repeat_start(self) -> float | None:
        """The start's loss by another call, or None if that is not allowed."""
        if self._objective.calls_left < 2 or not self._objective.may_start_again():
            return None
        self._walker.come_back()
        self._placed = math.nan
        return self._objective.loss_here()

    def point_at(self, trial: Trial) -> Point | None:
        """The point of a trial, or None if it is not finite. One that was not kept costs another call."""
        # Where the closure edits trials, only a call can say where an earlier one ended up.
        lost = trial.step not in self._kept or (self._objective.edits.seen and trial.step != self._placed)
        if lost and not self.probe(trial.step):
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

    def take_unseen(self) -> bool:
        """Accept the first trial without evaluating it, if the parameters can hold it."""
        if placed := self._place(self.first_step):
            self._walker.go_to(self._walker.trial.vector)
        return placed

    def _evaluate(self, step: float) -> Trial | None:
        """The trial that has just been placed, or None if it is not finite."""
        walker, objective, edits = self._walker, self._objective, self._objective.edits
        self._kept = {key: point for key, point in self._kept.items() if key == self.best.step}
        gradient = walker.spare_gradient(
            self.origin.gradient, *[point.gradient for point in self._kept.values()]
        )
        walker.away = True
        walker.view.write(walker.trial)
        try:
            returned = scalar_loss(objective.call(), walker.view)
        except BaseException as error:
            # One rank's error has left the others inside a collective, so it cannot be retried.
            if not is_numerical(error) or walker.view.ranks.size > 1:
                walker.tread_carefully()
                raise
            self.error = error
            return None
        # Looking for the closure's edits takes two passes, so it is done first, and on a sign of trouble.
        looks = edits.seen or self._trials == 2 or objective.calls == 2
        edited = [walker.read_parameters(walker.trial, gradient)] if looks else []
        objective.read_gradient(gradient)
        foresee = None if edits.seen or self._rule.box else self.direction.foresee
        if foresee:  # it overwrites what it gave for earlier trials
            self._kept = {key: point._replace(foreseen=None) for key, point in self._kept.items()}
        sums = [*edited, foresee(gradient.vector)] if foresee else edited
        point, (slope, *totals) = objective.measure(
            returned, walker.trial.vector, gradient.vector, *sums, along=self._tangent
        )
        changed = any(totals[: len(edited)])
        if not (point.is_finite() and math.isfinite(slope)):
            return None
        self._kept[step] = (
            point._replace(foreseen=totals[len(edited) :]) if foresee and not changed else point
        )
        return Trial(step, point.loss, self._follow_edits(step) if changed else slope)

    def _follow_edits(self, step: float) -> float:
        """Take the trial to be where the closure put it, and return the slope of the entries left alone."""
        walker, edits, point = self._walker, self._objective.edits, self._kept[step]
        actual = walker.view.buffer()
        walker.read_parameters(walker.trial, actual)
        unnoticed = not edits.seen and self._objective.calls > 2  # the origin may have been edited too
        edits.seen = True
        held = edits.hold(walker.x.vector, self.origin.gradient, point.x, actual.vector)
        edits.mask_gradient(point.gradient)
        vector = self.direction.vector
        slope, lost = walker.view.dots(
            (point.gradient, vector * (point.x == actual.vector)), (self.origin.gradient, vector * held)
        )
        if unnoticed or lost < _BLOCKED * self.direction.slope:
            raise Outdated
        point.x.copy_(actual.vector)
        if point.free_gradient is not None:
            edits.mask_gradient(point.free_gradient)
        self._kept[step] = point._replace(gradient_norm=walker.view.norm(point.projected))
        return slope

    def _place(self, step: float) -> bool:
        """Compute a trial's position, and return whether the parameters' dtypes can hold it."""
        walker, view = self._walker, self._walker.view
        self._placed = math.nan
        if not abs(step) < view.limits.max:
            return False
        torch.add(walker.x.vector, self._shift, alpha=step, out=walker.trial.vector)
        if box := self._rule.box:
            x, self._tangent = walker.trial.vector, self.direction.vector
            if step > self.direction.straight:
                self._tangent = torch.where((x < box.low) | (x > box.high), 0, self._tangent)
            box.clamp(x)
        surely_fits = walker.reach + abs(step) * self.direction.length < view.largest / 2
        if not surely_fits and view.overflows(walker.trial.vector, walker.x.vector):
            return False
        if self._rule.constrained:
            self._rule.project(walker.trial.vector)
            if view.anywhere(~walker.trial.vector.isfinite()):
                return False
        self._placed = step
        return True
