"""The objective along one direction, as a line search sees it."""

import math

import torch

from torch_sso._solver.criteria import slight
from torch_sso._solver.errors import is_numerical
from torch_sso._solver.iterate import Iterate
from torch_sso._solver.noise import NoiseEstimate
from torch_sso._solver.objective import Outdated, Point
from torch_sso._solver.rule import Direction, Rule, Setting
from torch_sso.line_search import Trial

_BLOCKED = 0.5  # of the slope; if implicit bounds take more than this, the iteration starts again


class SearchLine:
    """A `line_search.Line` from the iterate. It keeps the gradients of the best and the last trial."""

    def __init__(
        self, iterate: Iterate, rule: Rule, setting: Setting, origin: Point, direction: Direction
    ) -> None:
        self._iterate, self._rule, self.origin, self.direction = iterate, rule, origin, direction
        self._objective = objective = setting.objective
        self.start = self.best = Trial(0.0, origin.loss, direction.slope)
        self.rounding = self.epsilon = objective.epsilon
        self.slack = setting.ceiling - origin.loss
        self._allow_for(objective.noise)
        self.met_finite = self.met_non_finite = False
        self.error: BaseException | None = None  # the last numerical one that a trial raised
        self._trials = 0
        self._kept = {0.0: origin}
        self._placed = self._evaluated = math.nan  # the last steps
        self._tangent = self._shift = direction.vector  # bounds may bend the path at the placed trial
        objective.implicit_bounds.mask_direction(direction.vector, origin.gradient)
        if objective.scales:
            self._shift = iterate.view.scale(direction.vector.clone(), objective.scales)
        self._reach = self._longest_step(setting.options.get("max_step"))
        self.max_step = min(direction.max_step, self._reach)
        self.estimate = NoiseEstimate()
        full_step = setting.lr * direction.step
        self.first_step = min(full_step * iterate.caution_for(full_step * direction.length), self.max_step)

    @property
    def is_usable(self) -> bool:
        # The way off a plateau may have no slope at all.
        descends = self.direction.slope < 0 or not (self._rule.descends and self.direction.is_the_rules)
        return descends and 0 < self.direction.length < math.inf and self.first_step > 0

    def __call__(self, step: float) -> Trial:
        self._objective.function.check_budget()
        self._trials += 1
        step = min(max(step, -self._reach), self._reach)  # a user's search need not look at `max_step`
        trial = self._evaluate(step) if self._place(step) else None
        if trial is None:
            self.met_non_finite = True
            return Trial(step, math.inf, math.nan)
        # A step too short to change anything is no sign that the loss can be evaluated elsewhere.
        has_moved = step * self.direction.length > self._iterate.resolution
        self.met_finite |= has_moved or trial.loss != self.start.loss
        if trial.loss < self.best.loss:
            self.best = trial
        elif self._rule.descends and not self.best.step:
            self.estimate.check(self, trial)
            self._allow_for(self.estimate.noise)
        return trial

    def probe(self, step: float) -> Point | None:
        """Return the point at `step`, outside any search, or None if it is not finite."""
        self._objective.function.check_budget()
        return self._kept[step] if self._place(step) and self._evaluate(step) else None

    def is_slight(self, step: float, in_each_entry: bool) -> bool:
        """Whether it changes x only slightly: as a whole, or also `in_each_entry`."""
        iterate, share = self._iterate, slight(self.rounding)
        if step * self.direction.length > share * iterate.reach:
            return False
        return not (
            in_each_entry and iterate.view.anywhere(step * self._shift.abs() > share * iterate.x.vector.abs())
        )

    def repeat_start(self) -> float | None:
        """Return the start's loss by another call, or None if that is not allowed."""
        if self._objective.function.calls_left < 2 or not self._objective.may_start_again():
            return None
        self._placed = self._evaluated = math.nan
        return self._iterate.repeat_loss(self._objective)

    def point_at(self, trial: Trial) -> Point | None:
        """Return a trial's point, or None if it is not finite. One that was not kept costs another call."""
        # Where the function moves trials, only a call can say where an earlier one ended up.
        is_moved = self._objective.implicit_bounds.seen and trial.step != self._placed
        if (trial.step not in self._kept or is_moved) and not self.probe(trial.step):
            return None
        if trial.step != self._placed:
            self._place(trial.step)
        return self._kept[trial.step]

    def accept(self, step: float) -> None:
        """Make the point last returned by `point_at` the iterate."""
        iterate = self._iterate
        iterate.away = True
        iterate.x, iterate.trial = iterate.trial, iterate.x
        iterate.away = step != self._evaluated
        iterate.reach += abs(step) * self.direction.length

    def take_unseen(self) -> bool:
        """Accept the first trial without evaluating it, if it is finite."""
        if placed := self._place(self.first_step):
            self._iterate.go_to(self._iterate.trial.vector)
        return placed

    def _longest_step(self, limit: float | None) -> float:
        """The step at which an entry has moved by `limit`."""
        largest = self._iterate.view.largest_entry(self._shift) if limit else 0.0
        return limit / largest if limit and largest > 0 else math.inf

    def _allow_for(self, noise: float) -> None:
        """Within noise a search goes by the slopes, provided that the run as a whole cannot end higher."""
        if noise and self.start.loss:
            self.epsilon = max(self.epsilon, min(noise, self.slack / 2) / abs(self.start.loss))

    def _evaluate(self, step: float) -> Trial | None:
        """Evaluate the trial that has just been placed. Return None if it is not finite."""
        iterate, objective = self._iterate, self._objective
        function, is_moving, best = objective.function, objective.implicit_bounds.seen, self.best.step
        self._kept = {best: self._kept[best]} if best in self._kept else {}
        gradient = iterate.spare_gradient(
            self.origin.gradient, *[each.gradient for each in self._kept.values()]
        )
        iterate.away, self._evaluated = True, step
        try:
            loss = function.loss(iterate.trial)
        except BaseException as error:
            # One rank's error has left the others inside a collective, so it cannot be retried.
            if not is_numerical(error) or iterate.view.ranks.size > 1:
                iterate.shorten_next_trial()
                raise
            self.error = error
            return None
        # Looking whether the point has moved takes two passes, so it is done first, and on a sign of trouble.
        looks = is_moving or self._trials == 2 or function.calls == 2
        moved = function.read_point(iterate.trial, gradient) if looks else None
        flags = [] if moved is None else [moved]
        objective.read_gradient(gradient)
        foresee = None if is_moving or self._rule.box else self.direction.foresee
        if foresee:  # it overwrites what it gave for earlier trials
            self._kept = {key: point._replace(foreseen=None) for key, point in self._kept.items()}
        sums = [*flags, foresee(gradient.vector)] if foresee else flags
        point, (slope, *totals) = objective.measure(
            loss, iterate.trial.vector, gradient.vector, *sums, along=self._tangent
        )
        if not (point.is_finite() and math.isfinite(slope)):
            return None
        has_moved = bool(flags and totals.pop(0))
        self._kept[step] = point._replace(foreseen=totals) if foresee and not has_moved else point
        return Trial(step, point.loss, self._follow_function(step) if has_moved else slope)

    def _follow_function(self, step: float) -> float:
        """Take the trial to be where the function put it, and return the slope of the entries left alone."""
        iterate, function, point = self._iterate, self._objective.function, self._kept[step]
        bounds, actual = self._objective.implicit_bounds, iterate.view.buffer()
        function.read_point(iterate.trial, actual)
        unnoticed = not bounds.seen and function.calls > 2  # the origin may have been moved too
        bounds.seen = True
        active = bounds.activate(iterate.x.vector, self.origin.gradient, point.x, actual.vector)
        bounds.mask_gradient(point.gradient)
        vector = self.direction.vector
        slope, lost = iterate.view.dots(
            (point.gradient, vector * (point.x == actual.vector)), (self.origin.gradient, vector * active)
        )
        if unnoticed or lost < _BLOCKED * self.direction.slope:
            raise Outdated
        point.x.copy_(actual.vector)
        if point.free_gradient is not None:
            bounds.mask_gradient(point.free_gradient)
        self._kept[step] = point._replace(gradient_norm=iterate.view.norm(point.projected))
        return slope

    def _place(self, step: float) -> bool:
        """Compute a trial's position, and return whether the parameters' dtypes can hold it."""
        iterate, view, trial = self._iterate, self._iterate.view, self._iterate.trial.vector
        self._placed = math.nan
        if not abs(step) < view.limits.max:
            return False
        torch.add(iterate.x.vector, self._shift, alpha=step, out=trial)
        if box := self._rule.box:
            self._tangent = self.direction.vector
            if step > self.direction.straight:
                self._tangent = self._tangent.masked_fill((trial < box.low) | (trial > box.high), 0)
            box.clamp(trial)
        surely_fits = iterate.reach + abs(step) * self.direction.length < view.largest / 2
        if not surely_fits and view.overflows(trial, iterate.x.vector):
            return False
        if constraint := self._rule.constraint:
            constraint.project(trial)
            if view.anywhere(~trial.isfinite()):
                return False
        self._placed = step
        return True
